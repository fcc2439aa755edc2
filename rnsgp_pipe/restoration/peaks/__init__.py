"""Rebuild saturated peaks: fit a bank of oscillators around them, and weigh its answer against the recording."""

from rnsgp_pipe.restoration.peaks.rebuild import peaks_in, rebuild_peaks

__all__ = ["peaks_in", "rebuild_peaks"]
