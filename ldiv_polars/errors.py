"""The package's errors. Each takes a message only, so that Polars can rebuild it from its text."""


class LdivError(ValueError):
    """Anything that this package refuses to do."""


class InputError(LdivError):
    """The table, a file or an option is unusable as given."""


class InfeasibleError(LdivError):
    """The table has no valid clustering at this l."""


class AuditError(LdivError):
    """A release failed its check, and was not published."""


class LdivWarning(UserWarning):
    """The work was done, but something about it deserves a look."""
