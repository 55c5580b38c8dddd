"""`df.ldiv`, `lf.ldiv` and `pl.col(...).ldiv`: thin doors to the functions of `api`."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar, Unpack

import polars as pl
import polars.selectors as cs

from ldiv_polars import advice, api, pipeline
from ldiv_polars.advice import Levels
from ldiv_polars.api import Frame, Solution
from ldiv_polars.errors import InfeasibleError, InputError
from ldiv_polars.insight.assessment import Assessment
from ldiv_polars.options import (
    ClusterOptions,
    Columns,
    Options,
    QuasiIdentifiers,
    ReleaseOptions,
    Repeats,
    SensitiveColumns,
)
from ldiv_polars.release.audit import Audit
from ldiv_polars.rules.feasibility import Feasibility
from ldiv_polars.rules.sensitive import Sensitive
from ldiv_polars.space.roles import named_columns, require_columns

Method = TypeVar("Method")


def _documented_as(function: object) -> Callable[[Method], Method]:
    """Give a method the docstring of its function, less the parameter `frame`."""

    def document(method: Method) -> Method:
        method.__doc__ = re.sub(r"\n *frame: .*", "", function.__doc__ or "")
        return method

    return document


@pl.api.register_dataframe_namespace("ldiv")
@pl.api.register_lazyframe_namespace("ldiv")
class FrameNamespace(Generic[Frame]):
    """On a LazyFrame, `cluster` and `anonymize` stay lazy; the others run the query."""

    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    @_documented_as(api.cluster)
    def cluster(
        self,
        qi: QuasiIdentifiers,
        sensitive: SensitiveColumns,
        l: int | None = None,
        **options: Unpack[ClusterOptions],
    ) -> Frame:
        return api.cluster(self._frame, qi, sensitive, l, **options)

    @_documented_as(api.anonymize)
    def anonymize(
        self,
        qi: QuasiIdentifiers,
        sensitive: SensitiveColumns,
        l: int | None = None,
        **options: Unpack[ReleaseOptions],
    ) -> Frame:
        return api.anonymize(self._frame, qi, sensitive, l, **options)

    @_documented_as(api.solve)
    def solve(
        self,
        qi: QuasiIdentifiers,
        sensitive: SensitiveColumns,
        l: int | None = None,
        **options: Unpack[ClusterOptions],
    ) -> Solution:
        return api.solve(self._frame, qi, sensitive, l, **options)

    @_documented_as(api.feasibility)
    def feasibility(
        self,
        sensitive: SensitiveColumns,
        l: int | None = None,
        *,
        k: int | None = None,
        by: Columns | None = None,
        id: str | None = None,
        repeats: Repeats = "refuse",
        fold_spellings: bool = True,
    ) -> Feasibility:
        return api.feasibility(
            self._frame, sensitive, l, k=k, by=by, id=id, repeats=repeats, fold_spellings=fold_spellings
        )

    @_documented_as(api.audit)
    def audit(
        self,
        qi: QuasiIdentifiers,
        sensitive: SensitiveColumns,
        *,
        by: Columns | None = None,
        fold_spellings: bool = True,
    ) -> Audit:
        return api.audit(self._frame, qi, sensitive, by=by, fold_spellings=fold_spellings)

    @_documented_as(advice.scan)
    def scan(self) -> pl.DataFrame:
        return advice.scan(self._frame)

    @_documented_as(advice.assess)
    def assess(
        self,
        qi: QuasiIdentifiers,
        sensitive: SensitiveColumns,
        l: int | None = None,
        **options: Unpack[ReleaseOptions],
    ) -> Assessment:
        return advice.assess(self._frame, qi, sensitive, l, **options)

    @_documented_as(advice.sweep)
    def sweep(
        self,
        qi: QuasiIdentifiers,
        sensitive: SensitiveColumns,
        l: Levels = None,
        k: Levels = None,
        **options: Any,
    ) -> pl.DataFrame:
        return advice.sweep(self._frame, qi, sensitive, l, k, **options)


@pl.api.register_expr_namespace("ldiv")
class ExpressionNamespace:
    def __init__(self, sensitive: pl.Expr) -> None:
        self._sensitive = sensitive

    def cluster(self, qi: QuasiIdentifiers, l: int | Sensitive, **options: Unpack[ClusterOptions]) -> pl.Expr:
        """Cluster the rows, with this expression as the sensitive column.

        Under `.over(...)` each group is a table of its own, with its own scales, and its labels start at 0.

        Args:
            qi: The quasi-identifiers, as for `anonymize`.
            l: The diversity, as for `anonymize`; or a `Sensitive`, which states the column's whole rule.
            **options: The options of `anonymize`, except `form` and `keep`.

        Returns:
            An expression named `cluster`, which is null where a row is suppressed. With
            `outliers="suppress"`, it is null for a whole group that cannot fill one cluster.

        Raises:
            InputError: A column or an option is unusable.
            InfeasibleError: No valid clustering exists. It is raised when the expression is evaluated.

        Examples:
            >>> import polars as pl
            >>> import ldiv_polars
            >>> labels = pl.col("diagnosis").ldiv.cluster(["age", "sex"], l=3)
            >>> ldiv_polars.demo.patients(60).select(labels).shape
            (60, 1)
        """
        name = self._sensitive.meta.output_name(raise_if_undetermined=False)
        if name is None or self._sensitive.meta.has_multiple_outputs():
            raise InputError(
                "The expression protects only one sensitive column. Call .ldiv.cluster on a single column; "
                "or for several, give their names to df.ldiv.cluster."
            )
        own, shared = (l, None) if isinstance(l, Sensitive) else (None, l)
        checked = api.clustering_options(qi, {name: own}, shared, options)
        entries = [*checked.qi, *((by, None) for by in (*checked.by, checked.id) if by is not None)]
        names = [name for entry in entries for name in named_columns(entry)]
        inputs = cs.by_name(names, require_all=False)
        for selector in (entry[0] for entry in entries if isinstance(entry[0], pl.Expr)):
            inputs |= selector.meta.as_selector()
        table = pl.struct(self._sensitive, (inputs - cs.by_name(name, require_all=False)).as_expr())
        every_name = pl.dtype_of(pl.struct(pl.all())).struct.field_names().implode()

        def labels(batch: Sequence[pl.Series]) -> pl.Series:
            rows = batch[0].struct.unnest()
            if not set(names) <= set(rows.columns):
                require_columns(dict.fromkeys(batch[1][0], pl.Null()), names)
            return _labels(rows, checked)

        return pl.map_batches([table, every_name], labels, return_dtype=pl.UInt32).alias("cluster")


def _labels(rows: pl.DataFrame, options: Options) -> pl.Series:
    try:
        return pipeline.solve_table(rows, options).series()
    except InfeasibleError:
        if options.outliers == "raise":
            raise
        # The rows may be one group of many, and a stratum without a cluster is suppressed whole.
        return pl.Series(dtype=pl.UInt32).clear(rows.height)
