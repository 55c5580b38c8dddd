"""Publish a table about people as l-diverse clusters. Importing the package registers `df.ldiv`."""

from ldiv_polars import demo
from ldiv_polars import namespace as _namespace  # noqa: F401
from ldiv_polars.api import Solution, anonymize, audit, cluster, feasibility, solve
from ldiv_polars.errors import AuditError, InfeasibleError, InputError, LdivError, LdivWarning
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.policy import Policy, read_policy
from ldiv_polars.jobs.publish import publish
from ldiv_polars.release.audit import Audit
from ldiv_polars.rules.feasibility import Feasibility
from ldiv_polars.space.kinds import Categorical, Geo, Hierarchy, Numeric, Ordinal

__all__ = [
    "Audit",
    "AuditError",
    "Categorical",
    "Feasibility",
    "Geo",
    "Hierarchy",
    "InfeasibleError",
    "InputError",
    "LdivError",
    "LdivWarning",
    "Manifest",
    "Numeric",
    "Ordinal",
    "Policy",
    "Solution",
    "anonymize",
    "audit",
    "cluster",
    "demo",
    "feasibility",
    "publish",
    "read_policy",
    "solve",
]
