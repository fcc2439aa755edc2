"""The errors and warnings that the package raises on purpose."""


class RnsgpError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(RnsgpError, ValueError):
    """Data or a setting that cannot be used as given."""


class ConvergenceWarning(UserWarning):
    """A solver stopped at its iteration limit."""
