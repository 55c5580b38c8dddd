"""The package's errors. Each takes a message only, so that Polars can rebuild it from its text."""


class LdivError(ValueError):
    """Anything that this package refuses to do: the base of its other errors, and a `ValueError`.

    A message names the column, the cause and the way out. It never quotes a row. Where it names values of a
    column, they stand last, after "From the data:".

    Examples:
        >>> import ldiv_polars
        >>> try:
        ...     ldiv_polars.demo.patients(60).ldiv.anonymize(["age"], "diagnosis", l=1)
        ... except ldiv_polars.LdivError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(LdivError):
    """The table, a file or an option is unusable as given.

    Examples:
        >>> import ldiv_polars
        >>> ldiv_polars.Numeric(weight=0)
        Traceback (most recent call last):
        ldiv_polars.errors.InputError: A weight must be a finite number above 0, not 0.
    """


class InfeasibleError(LdivError):
    """The table has no valid clustering at this l.

    The message gives the commonest value, the largest l that works, and the number of rows that would have
    to be suppressed. A table with fewer than l rows raises an error that is an `InputError` too.

    Examples:
        >>> import polars as pl
        >>> import ldiv_polars
        >>> table = pl.DataFrame({"age": [20, 30, 40], "diagnosis": ["flu", "flu", "gout"]})
        >>> try:
        ...     table.ldiv.solve(["age"], "diagnosis", l=2)
        ... except ldiv_polars.InfeasibleError:
        ...     print(table.ldiv.solve(["age"], "diagnosis", l=2, outliers="suppress").suppressed)
        1
    """


class AuditError(LdivError):
    """A release or its certificate failed its check, so nothing was returned or published.

    The command line exits with status 1 for this error, and with status 2 for the others.

    Examples:
        >>> import ldiv_polars
        >>> issubclass(ldiv_polars.AuditError, ldiv_polars.LdivError)
        True
    """


class LdivWarning(UserWarning):
    """The work was done, but something about it deserves a look before the release is shared.

    Examples:
        To make every such warning stop the run, turn it into an error:

        >>> import warnings
        >>> import ldiv_polars
        >>> patients = ldiv_polars.demo.patients(200)
        >>> with warnings.catch_warnings(action="error", category=ldiv_polars.LdivWarning):
        ...     patients.ldiv.anonymize(["age", "sex"], "diagnosis", l=3, keep="patient_id")
        Traceback (most recent call last):
        ldiv_polars.errors.LdivWarning: The keep column 'patient_id' ...
    """


def with_causes(error: BaseException) -> list[BaseException]:
    """An error, its cause, the cause of that, and so on."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None and cause not in chain:
        chain.append(cause)
    return chain
