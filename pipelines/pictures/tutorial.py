"""What the tutorial's reader sees of the five Xsens DOTs."""

import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import rnsgp_pipe as rp
from pipelines.pictures.drawing import DATA, DOT_CREDIT, add_credit
from pipelines.pictures.reports import in_browser
from rnsgp_pipe.cli import main as rnsgp

_SHORTEN_PATHS = """folder => {
    const texts = document.createTreeWalker(document.getElementById("recording"), NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) texts.currentNode.data = texts.currentNode.data.replaceAll(folder, "data");
}"""


def legs() -> Figure:
    """The thigh that lost packets, as `rp.plot` draws it."""
    with tempfile.TemporaryDirectory() as scratch:
        store = _restored(scratch) / "results.zarr"
        walk = rp.open_results(store)["subjects/dot_legs/20210820_202113"].to_dataset().load()
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    rp.plot(walk, channel="LFemur_acc_x", figure=figure)
    add_credit(figure, DOT_CREDIT)
    return figure


def legs_report() -> bytes:
    """The report's first screen, with the files named as the tutorial names them."""

    def first_screen(page: Any) -> bytes:
        page.evaluate(_SHORTEN_PATHS, str(DATA.absolute()))
        return page.screenshot()

    with tempfile.TemporaryDirectory() as scratch:
        return in_browser(str(_restored(scratch) / "report.html"), first_screen)


def _restored(scratch: str) -> Path:
    output = Path(scratch, "legs")
    rnsgp(["restore", str(DATA / "damaged/dot_legs"), "-o", str(output), "--quiet"])
    return output
