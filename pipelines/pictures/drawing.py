"""What all pictures share: the public recordings, the look of the axes, and saving."""

import io
import os
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import rnsgp_pipe as rp
from rnsgp_pipe.models import Floats

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("RNSGP_DATA") or ROOT / "data")
CREDIT = "Data: ClassyGlass (github.com/MU-Smart/ClassyGlass), CC BY 4.0"
DOT_CREDIT = "Data: XsensDot2Mtw4OpenSense (github.com/Allwillcome/XsensDot2Mtw4OpenSense), MIT licence"
# Patterns of two recordings in the public cohort.
RUNNING = "1A-User9/98_*"
WALKS = "2-User2/12_*"


def public_recording(pattern: str) -> xr.DataArray | None:
    """An accelerometer of the public cohort, if the public recordings are here."""
    return next(map(rp.read, sorted(DATA.glob(f"cohort/{pattern}Accelerometer*.csv"))), None)


def required_recording(pattern: str) -> xr.DataArray:
    if (recording := public_recording(pattern)) is None:
        raise SystemExit("this picture needs the public recordings: run `make data`, or set RNSGP_DATA")
    return recording


def seconds_of(result: xr.Dataset | xr.DataArray) -> Floats:
    return (result["time"].values - result["time"].values[0]) / np.timedelta64(1, "s")


def tidy_axes(ax: Axes, label: str) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.005)
    ax.set_xlabel(label)


def add_credit(figure: Figure, text: str) -> None:
    figure.supxlabel(text, x=0.01, ha="left", size=8, color="#5c6670")


def save(picture: Figure | bytes, path: Path) -> None:
    """With a palette, which makes the file a third of the size."""
    file = io.BytesIO(picture if isinstance(picture, bytes) else b"")
    if isinstance(picture, Figure):
        picture.savefig(file, dpi=130)
    Image.open(file).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
