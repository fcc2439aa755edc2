"""Tell the user which option gives a variable that a run was told not to store."""

from collections.abc import Iterable

import xarray as xr

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.models.variables import NOT_STORED


def not_stored(result: xr.Dataset, names: Iterable[str]) -> str:
    """Which of these variables the run left out, and the remedy. It is empty if the run left out none of them."""
    left_out = result.attrs.get(NOT_STORED, ())
    missing = [name for name in names if name in left_out and name not in result.variables]
    if not missing:
        return ""
    flags = " ".join(f"--variable {name}" for name in missing)
    return (
        f"the run did not store {', '.join(missing)}; run it again with --overwrite, and add `{flags}` "
        "to the variables that it stores, or store all of them (no --variable, and --no-lean)"
    )


def require_stored(result: xr.Dataset, names: Iterable[str], purpose: str) -> None:
    """Refuse a recording whose run left out a variable that `purpose`, such as "a report", needs."""
    if reason := not_stored(result, names):
        label = "/".join(str(result.attrs[key]) for key in ("subject", "recording") if key in result.attrs)
        raise InputError(f"{label or 'this recording'} lacks what {purpose} needs: {reason}")


def damage_note(result: xr.Dataset) -> str:
    """A warning if the recording cannot show which of its samples were lost or saturated, and else nothing."""
    reason = not_stored(result, ["observed", "bridged", "clipped"])
    return f"lost and saturated samples may pass for measured ones: {reason}" if reason else ""
