"""From the stamps of a local clock to UTC."""

import datetime

import numpy as np
import pandas as pd

from rnsgp_pipe.damage.runs import LONGEST_LOSS_S
from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.notes import Notes
from rnsgp_pipe.readers.options import spell
from rnsgp_pipe.readers.table import SECOND, Ints


class LocalZone:
    """Turns one subject's stamps, batch after batch, into UTC."""

    def __init__(self, zone: datetime.tzinfo, notes: Notes) -> None:
        self._zone = zone
        self._notes = notes
        self._last_local: int | None = None
        self._last_offset: int | None = None
        self._in_second_hour = False
        self._began_in_repeated_hour = False
        self._kept_offset: int | None = None  # of a clock that has not followed the zone

    def in_utc(self, local: Ints) -> Ints:
        """The next stamps in UTC. A stamp that the start of summer time skips is refused."""
        if self._kept_offset is not None:
            return local - self._kept_offset
        steps = np.diff(local, prepend=local[0] if self._last_local is None else self._last_local)
        offsets, exists = self._offsets(local, steps)
        before = np.append(offsets[0] if self._last_offset is None else self._last_offset, offsets[:-1])
        # Summer time has ended, and yet the clock has run on with no step back and no break.
        ran_on = np.flatnonzero(exists & (offsets < before) & (steps >= 0) & (steps <= LONGEST_LOSS_S * SECOND))
        if len(ran_on):
            self._keep_offset(int(local[ran_on[0]]), int(before[ran_on[0]]))
        if self._kept_offset is not None:
            offsets[ran_on[0] :] = self._kept_offset
            exists[ran_on[0] :] = True
        if not exists.all():
            raise InputError(
                f"{pd.Timestamp(local[~exists][0])} does not exist in {self._zone}, so the clock did not follow summer "
                f"time; give {spell('time_zone')} as the fixed offset that it kept, such as +01:00"
            )
        self._last_local = int(local[-1])
        self._last_offset = int(offsets[-1])
        return local - offsets

    def _keep_offset(self, stamp: int, offset: int) -> None:
        """Keep `offset` for good, as the clock did not go back at `stamp`, and warn of it.

        If the recording began in the hour that occurs twice, the clock may have gone back before. Then only warn.
        """
        moment = np.datetime64(stamp, "ns").astype("M8[s]")
        remedy = f"give {spell('time_zone')} as a fixed offset, such as +01:00"
        if self._began_in_repeated_hour:
            self._notes.warn(
                f"the recording begins in an hour that occurs twice in {self._zone}, and was put in the first, which "
                f"leaves a gap before {moment}; if there was none, {remedy}"
            )
            return
        self._kept_offset = offset
        self._notes.warn(
            f"the clock ran on through the end of summer time at {moment}, so the later stamps were read in summer "
            f"time too; if that is wrong, {remedy}"
        )

    def _offsets(self, local: Ints, steps: Ints) -> tuple[Ints, np.ndarray]:
        """How far each stamp is ahead of UTC, and whether the zone has such a time at all.

        An hour that occurs twice is the first until the stamps step back within it.
        """
        index = pd.DatetimeIndex(local.view("M8[ns]"))
        readings = [index.tz_localize(self._zone, np.full(len(local), summer), "NaT") for summer in (True, False)]
        exists = ~readings[0].isna()
        utc = np.where(exists, [reading.to_numpy("M8[ns]").view(np.int64) for reading in readings], local)
        earlier_utc = utc.min(axis=0)
        later_utc = utc.max(axis=0)
        occurs_twice = later_utc > earlier_utc
        if self._last_local is None:
            self._began_in_repeated_hour = bool(occurs_twice[0])
        turned_back = occurs_twice & (steps < (earlier_utc - later_utc) // 2)

        # Rows are numbered from 1, so that 0 can stand for an earlier batch and -1 for never.
        rows = np.arange(1, len(local) + 1)
        last_turn = np.maximum.accumulate(np.where(turned_back, rows, 0 if self._in_second_hour else -1))
        last_plain_row = np.maximum.accumulate(np.where(occurs_twice, -1, rows))
        in_second_hour = last_turn > last_plain_row
        self._notes.count("summer_time_changes", int(turned_back.sum()))
        self._in_second_hour = bool(in_second_hour[-1])
        return local - np.where(in_second_hour, later_utc, earlier_utc), exists
