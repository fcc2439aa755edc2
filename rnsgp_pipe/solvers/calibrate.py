"""Choose a model from the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models import L1, Calibration, Process, StateSpaceNSGP, from_mapping
from rnsgp_pipe.solvers.series import Series, checked_series, observed_mean


def sample_spans(samples: int) -> list[slice]:
    """The stretches of a recording that calibration sees: bounded in total, and spread over its whole length."""
    count = min(32, -(-samples // 1024))
    length = min(1024, -(-samples // count))
    starts = np.linspace(0, samples - length, count).round().astype(int).tolist()
    return [slice(start, start + length) for start in starts]


def choose_model(
    settings: Calibration | StateSpaceNSGP, stretches: Sequence[Series], still: Series | None = None
) -> StateSpaceNSGP:
    """The model for one channel, from its `sample_spans` and, if `settings.still` names one, that stretch.

    Each stretch's times may have any origin. A complete model comes back as it is, with its mean filled in.
    """
    y = np.concatenate([stretch.y for stretch in stretches])
    if isinstance(settings, StateSpaceNSGP):
        return replace(settings, mean=observed_mean(y)) if settings.mean is None else settings
    step = float(np.median(np.concatenate([stretch.steps for stretch in stretches])))
    y = y[np.isfinite(y)]
    noise = (float(np.median(np.diff(y, 2) ** 2)) / 2.73 if len(y) > 2 else 0.0) or 1e-12
    spread = max(float(np.var(y)) if len(y) else 0.0, noise)
    return StateSpaceNSGP(
        nu=settings.nu or 0.5,
        noise_variance=noise if settings.noise_variance is None else settings.noise_variance,
        mean=observed_mean(y),
        length_scale=Process(np.log(300 * step), magnitude=0.0),
        magnitude=Process(0.5 * np.log(spread), 100 * step, 1.5, L1(0.02)),
        outliers=settings.outliers,
    )


def calibrate(t: ArrayLike, y: ArrayLike, **pinned: Any) -> StateSpaceNSGP:
    series = checked_series(t, y)
    settings = from_mapping(pinned, "calibrate", Calibration)
    return choose_model(settings, [Series(series.t[span], series.y[span]) for span in sample_spans(len(series.y))])


def still_span(settings: Calibration | StateSpaceNSGP, steps: np.ndarray) -> slice | None:
    """The samples of the still stretch that `settings` names, if any."""
    if not isinstance(settings, Calibration) or settings.still is None:
        return None
    elapsed = np.append(0.0, np.cumsum(steps[:-1]))
    return slice(*np.searchsorted(elapsed, settings.still).tolist())


def can_differentiate(settings: Calibration | StateSpaceNSGP) -> Calibration | StateSpaceNSGP:
    """Settings whose model has a derivative."""
    if settings.nu == 0.5:
        raise InputError("a signal with nu = 0.5 has no derivative; use nu = 1.5 or 2.5")
    return replace(settings, differentiable=True) if isinstance(settings, Calibration) else settings
