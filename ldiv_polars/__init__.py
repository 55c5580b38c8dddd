"""Publish a table about people as l-diverse clusters.

Start with `anonymize` for a frame, or with `publish` for files. Importing the package also registers the
namespace `ldiv` on Polars frames and expressions.

These are public, and keep working from one version to the next:

- the names in `__all__`, `__version__`, the tables of `demo`, and the methods of the namespace `ldiv`;
- the names in `ldiv_polars.dagster.__all__`;
- `make_job` in `ldiv_polars.jobs.job`, and `stage`, `check`, `commit`, `published` and `StaleError` in
  `ldiv_polars.jobs.history`;
- `ldiv_polars.graph.ROW_LIMIT`.

Every other module and name is private, even without a leading underscore, and may move or change.

Examples:
    >>> import ldiv_polars
    >>> patients = ldiv_polars.demo.patients(100)
    >>> patients.ldiv.anonymize(["age", "sex"], "diagnosis", l=3).columns
    ['cluster', 'age_min', 'age_max', 'sex', 'diagnosis']
"""

from ldiv_polars import demo
from ldiv_polars import namespace as _namespace  # noqa: F401
from ldiv_polars.advice import assess, scan, sweep
from ldiv_polars.api import Solution, anonymize, audit, cluster, feasibility, solve
from ldiv_polars.errors import AuditError, InfeasibleError, InputError, LdivError, LdivWarning
from ldiv_polars.insight.assessment import Assessment
from ldiv_polars.insight.reader import Release
from ldiv_polars.jobs.manifest import Manifest
from ldiv_polars.jobs.policy import Policy, read_policy
from ldiv_polars.jobs.publish import publish
from ldiv_polars.jobs.read_release import read_release
from ldiv_polars.release.audit import Audit
from ldiv_polars.rules.feasibility import Feasibility
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.kinds import Categorical, Geo, Hierarchy, Numeric, Ordinal

__version__ = "0.1.0"

__all__ = [
    "Assessment",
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
    "Release",
    "Sensitive",
    "Solution",
    "anonymize",
    "assess",
    "audit",
    "cluster",
    "demo",
    "feasibility",
    "publish",
    "read_policy",
    "read_release",
    "scan",
    "solve",
    "sweep",
]
