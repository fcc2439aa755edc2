"""How many of a result's samples were lost, day by day, by the readers' own rule."""

import json
from collections import defaultdict

import numpy as np
import xarray as xr

from rnsgp_pipe.activity.wear import QUARTER
from rnsgp_pipe.analysis import times
from rnsgp_pipe.analysis.times import BLOCK_SAMPLES, Ints
from rnsgp_pipe.readers.repair.idle import device_sleeps
from rnsgp_pipe.readers.repair.losses import Losses
from rnsgp_pipe.store.nodes import SumsName
from rnsgp_pipe.store.sums import StoredSums, sums_of


def lost_by_day(result: xr.Dataset, days: Ints) -> dict[str, np.ndarray]:
    """For each day between the edges `days`, the samples that were `due` and those of them that were `lost`.

    Both add up over days and recordings. Every channel of a recording weighs the same, as in the summary's `lost`.
    """
    if "observed" not in result:
        return {}
    shares: dict[int, list[float]] = defaultdict(list)
    measured = np.zeros(len(days) - 1)
    for (day, _), losses in _count_losses(result, days, measured).items():
        shares[day] += [share for share in losses.shares(device_sleeps(result.attrs)) if share is not None]
    lost_share = np.zeros(len(measured))
    for day, channel_shares in shares.items():
        lost_share[day] = np.mean(channel_shares or 0.0)
    # A recording within one day takes the summary's figure, so that the two agree.
    if len(shares) == 1 and (stated := _stated_share(result)) is not None:
        lost_share[list(shares)] = stated
    due = np.divide(measured, 1 - lost_share, out=np.zeros(len(measured)), where=lost_share < 1)
    return {"due": due, "lost": due * lost_share}


def _count_losses(result: xr.Dataset, days: Ints, measured: np.ndarray) -> dict[tuple[int, int], Losses]:
    """The losses by day and joined sensor. Each day's number of values is added to `measured`."""
    if (sums := sums_of(result)) is not None and "sensor" not in result.coords:
        return _count_from_sums(sums, result.sizes["channel"], days, measured)
    dim = str(result["observed"].dims[0])
    # Where `observed` keeps a filler, such as a row of zeros, only `bridged` shows that nothing was measured.
    names = ["observed", "bridged"] if "bridged" in result and dim in result["bridged"].dims else ["observed"]
    labels = result["sensor"].values if "sensor" in result.coords else ""
    labels = np.broadcast_to(labels, result.sizes["channel"]).astype(str)
    sensors = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    counted: dict[tuple[int, int], Losses] = {}
    for stamps, block in times.blocks(result[names], dim, BLOCK_SAMPLES):
        time = times.nanoseconds(stamps)
        is_empty = np.isnan(block["observed"])
        missing = is_empty | (block.get("bridged", 0) > 0)
        for day, start, count in zip(*times.rows_by_epoch(time, days), strict=True):
            rows = slice(start, start + count)
            measured[day] += np.count_nonzero(~missing[rows])
            for number, channels in enumerate(sensors):
                losses = counted.setdefault((int(day), number), Losses(len(channels)))
                if len(sensors) == 1:
                    losses.add(time[rows], missing[rows])
                else:
                    # A row in which this sensor has no value at all belongs to another sensor.
                    is_its_row = ~is_empty[rows, channels].all(axis=1)
                    losses.add(time[rows][is_its_row], missing[rows, channels][is_its_row])
    return counted


def _count_from_sums(
    sums: StoredSums, channels: int, days: Ints, measured: np.ndarray
) -> dict[tuple[int, int], Losses]:
    """`_count_losses` for a single sensor, from the histograms of steps that a store keeps for each quarter hour."""
    table = np.vstack(list(sums.batches(SumsName.STEPS)))
    day_of_row = np.searchsorted(days[1:-1], table[:, 0] * QUARTER, "right")
    counted = {}
    for day in np.unique(day_of_row).tolist():
        losses = counted[day, 0] = Losses.from_table(table[day_of_row == day], channels)
        measured[day] += sum(histogram.samples for histogram in losses.histograms())
    return counted


def _stated_share(result: xr.Dataset) -> float | None:
    """The summary's figure for a stored recording, unless it is of an earlier release or only a part was selected."""
    figures = result.attrs.get("summary", {})
    if isinstance(figures, str) and figures.startswith("{"):
        figures = json.loads(figures)
    if not isinstance(figures, dict):
        return None
    if (figures.get("samples"), figures.get("channels")) != result["observed"].shape:
        return None
    return figures.get("lost")
