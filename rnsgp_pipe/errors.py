"""The errors and warnings that the package raises on purpose."""


class RnsgpError(Exception):
    """Base of every error whose message is meant for the user.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> try:
    ...     rp.read("absent.csv")
    ... except rp.RnsgpError as error:
    ...     print(error)
    absent.csv...
    """


class InputError(RnsgpError, ValueError):
    """Data or a setting that cannot be used as given. The message names the place and the remedy.

    Examples
    --------
    >>> import rnsgp_pipe as rp
    >>> rp.L1(-1.0)
    Traceback (most recent call last):
    rnsgp_pipe.errors.InputError: L1...
    """


class ConvergenceWarning(UserWarning):
    """A solver stopped at its iteration limit.

    Examples
    --------
    >>> import warnings
    >>> import rnsgp_pipe as rp
    >>> with warnings.catch_warnings(action="error", category=rp.ConvergenceWarning):
    ...     rp.smooth(rp.simulate(seed=1, duration=5), algorithm=rp.ADMM(max_iterations=1))
    Traceback (most recent call last):
    rnsgp_pipe.errors.ConvergenceWarning: ...
    """


class SaturationWarning(UserWarning):
    """A sensor's limit is blurred, or is not where `sensor_range` puts it.

    Examples
    --------
    >>> import warnings
    >>> import rnsgp_pipe as rp
    >>> with warnings.catch_warnings(action="error", category=rp.SaturationWarning):
    ...     rp.smooth(rp.simulate(seed=1, duration=20), sensor_range=0.8)
    Traceback (most recent call last):
    rnsgp_pipe.errors.SaturationWarning: ...
    """
