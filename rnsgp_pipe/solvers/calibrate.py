"""Choose a model from the data."""

from collections.abc import Sequence

from rnsgp_pipe.models import Calibration, StateSpaceNSGP
from rnsgp_pipe.solvers.series import Series


def sample_spans(samples: int) -> list[slice]:
    """The stretches of a recording that calibration sees: bounded in total, and spread over its whole length."""
    raise NotImplementedError


def choose_model(
    settings: Calibration | StateSpaceNSGP, stretches: Sequence[Series], still: Series | None = None
) -> StateSpaceNSGP:
    """The model for one channel, from its `sample_spans` and, if `settings.still` names one, that stretch.

    Each stretch's times may have any origin. A complete model comes back as it is, with its mean filled in.
    """
    raise NotImplementedError
