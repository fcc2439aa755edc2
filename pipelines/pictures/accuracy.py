"""Plots of the benchmarks' longer tables.

Each is drawn from a benchmark's saved output, which the docs link to for the exact numbers. To renew those files:

    python -m benchmarks.restoration gaps > docs/tables/gaps.txt
    python -m benchmarks.accuracy > docs/tables/noise.txt
    python -m benchmarks.downstream > docs/tables/downstream.txt
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipelines.pictures.drawing import ROOT, add_credit

OURS: dict[str, Any] = {"color": "#0b62a4", "marker": "o", "markersize": 7, "zorder": 3}
PEER: dict[str, Any] = {"color": "#d9730d", "marker": "s"}
REFERENCE_LINE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "linestyle": "--"}
FILTERS: dict[str, dict[str, Any]] = {
    "Butterworth": PEER,
    "Savitzky–Golay": {"color": "#8c6bb1", "marker": "D", "markersize": 5},
    "total variation": {"color": "#2e8b57", "marker": "^"},
    "wavelets": {"color": "#5c6670", "marker": "x"},
}
REAL_DATA = ("waist, held out", "cohort", "foot")


def _printed_table(name: str) -> pd.DataFrame:
    """The one Markdown table in a benchmark's saved output, with its cells as text."""
    lines = (ROOT / "docs/tables" / f"{name}.txt").read_text("utf-8").splitlines()
    header, _rule, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|"))
    return pd.DataFrame(rows, columns=header)


def _draw_dots(ax: Axes, cells: pd.Series, **style: Any) -> None:
    """Draw a column of the table as one dot in each row of the plot. An empty cell gets none."""
    values = pd.to_numeric(cells.str.rstrip("%"))
    ax.plot(values, np.arange(len(values)), linestyle="none", **style)


def _label_rows(ax: Axes, rows: pd.Series, x_label: str) -> None:
    ax.set_yticks(np.arange(len(rows)), rows)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(x_label)
    ax.grid(axis="y", color="#e3e6e9")
    ax.spines[["top", "right"]].set_visible(False)


def gap_errors() -> Figure:
    """The error and the coverage in gaps, for the held-out recordings and for those that were used in tuning."""
    table = _printed_table("gaps")
    figure = Figure(figsize=(8.5, 3.9), layout="constrained")
    errors, coverage = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    for group, label, fill in (("held out", "held out", "full"), ("tuning", "used in tuning", "none")):
        rows = table[table["recordings"] == group]
        _draw_dots(errors, rows["error"], label=f"rnsgp-pipe, {label}", fillstyle=fill, **OURS)
        _draw_dots(errors, rows["Janssen"], label=f"Janssen's method, {label}", fillstyle=fill, **PEER)
        _draw_dots(coverage, rows["band covers"], fillstyle=fill, **OURS)
    errors.axvline(1, **REFERENCE_LINE)
    errors.set_xlim(0, 1.1)
    coverage.axvline(95, **REFERENCE_LINE)
    coverage.set_xlim(85, 100)
    losses = table["loss"].drop_duplicates()
    _label_rows(errors, losses, "error divided by a straight line's (lower is better)")
    _label_rows(coverage, losses, "coverage of 95% interval (%)")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    add_credit(figure, "Scores on ClassyGlass (CC BY 4.0), UCI HAPT, SisFall, BROAD and other public recordings")
    return figure


def noise_errors() -> Figure:
    """The error of each filter after white noise was added, and the coverage of our interval."""
    table = _printed_table("noise")
    is_real = table["data"].isin(REAL_DATA)
    table["label"] = table["data"].where(~is_real, table["data"] + ", noise of " + table["noise"] + " g")
    table = pd.concat([*(table[table["data"] == name] for name in REAL_DATA), table[~is_real]])

    figure = Figure(figsize=(9, 5.4), layout="constrained")
    errors, coverage = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    _draw_dots(errors, table["rnsgp"], label="rnsgp-pipe", **OURS)
    for name, style in FILTERS.items():
        _draw_dots(errors, table[name], label=name, **style)
    errors.axvline(1, **REFERENCE_LINE)
    errors.set_xlim(0, 1.2)
    _draw_dots(coverage, table["coverage"], label="mean", **OURS)
    _draw_dots(coverage, table["least coverage"], label="lowest", fillstyle="none", **OURS)
    coverage.axvline(95, **REFERENCE_LINE)
    _label_rows(errors, table["label"], "error divided by the stationary GP's (lower is better)")
    _label_rows(coverage, table["label"], "coverage of 95% interval (%)")
    for ax in (errors, coverage):
        ax.legend(loc="upper left")
    add_credit(figure, "Scores on UCI HAPT (waist), ClassyGlass (cohort, CC BY 4.0), x-io (foot) and simulated signals")
    return figure


def study_errors() -> Figure:
    """The error in ENMO, MAD and orientation, with a row of panels for each place on the body."""
    table = _printed_table("downstream")
    units = {"ENMO": "mg", "MAD": "mg", "orientation": "degrees"}
    places = table["sensor on"].unique()
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    panels = figure.subplots(len(places), len(units), sharey=True)
    for place, row_of_panels in zip(places, panels, strict=True):
        rows = table[table["sensor on"] == place]
        row_of_panels[0].set_title(f"Sensor on the {place}", loc="left", size=10.5, weight="bold")
        for (measure, unit), ax in zip(units.items(), row_of_panels, strict=True):
            if (rows[f"{measure}, ours"] == "").all():
                ax.text(0.5, 0.5, "no gyroscope", transform=ax.transAxes, ha="center", color="#5c6670")
                ax.set_axis_off()
                continue
            _draw_dots(ax, rows[f"{measure}, line"], label="straight line", clip_on=False, **PEER)
            _draw_dots(ax, rows[f"{measure}, ours"], label="rnsgp-pipe", clip_on=False, **OURS)
            ax.set_xlim(left=0)
            _label_rows(ax, rows["damage"].replace("none", "no damage"), f"error in {measure} ({unit})")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    add_credit(figure, "Scores on ClassyGlass (CC BY 4.0), UCI HAPT, BROAD and other public recordings")
    return figure
