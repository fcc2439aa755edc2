"""Records of JSON that each hold several samples and the time of the first, as Movesense writes them."""

import statistics
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from typing import Any, NamedTuple

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers.formats.json_records import Record, time_key
from rnsgp_pipe.readers.names import sensor_named

# So many packets show the usual step, even if some among them are lost.
_FIRST_PACKETS = 64
# A packet that comes later than its length by more than this share follows a loss, and is not stretched to reach it.
_STEP_TOLERANCE = Decimal("0.25")
# The times within a packet are written to this many digits of a step.
_STEP_DIGITS = 5
# A message quotes so much of a bad stamp.
_QUOTED_CHARACTERS = 60


class Packet(NamedTuple):
    """Samples of one sensor, with the name and the value of the first one's stamp."""

    sensor: str
    time_name: str
    stamp: str
    samples: list[Record]


def packets_in(record: Record) -> list[Packet]:
    """A packet for each length that the record's lists of samples have. An ordinary record has none."""
    by_length: dict[int, dict[str, list[Any]]] = defaultdict(dict)
    for key, value in record.items():
        if isinstance(value, dict) and (inner := packets_in(_with_stamp(value, record))):
            return inner
        if isinstance(value, list) and value and all(map(_axes, value)):
            by_length[len(value)][key] = value
    if not by_length or (time_name := time_key(record)) is None:
        return []

    packets = []
    for length, lists in by_length.items():
        samples: list[Record] = [{} for _ in range(length)]
        for key, items in lists.items():
            prefix = f"{key}_" if len(lists) > 1 or sensor_named(key) else ""
            for sample, item in zip(samples, items, strict=True):
                sample.update({prefix + axis: value for axis, value in _axes(item).items()})
        packets.append(Packet(next(iter(lists)), time_name, record[time_name], samples))
    return packets


def _with_stamp(inner: Record, outer: Record) -> Record:
    """An inner object that holds lists, with the stamp of the object around it unless it has its own."""
    if not any(isinstance(value, list) for value in inner.values()) or (name := time_key(outer)) is None:
        return inner
    return {**inner, name: inner.get(name, outer[name])}


def _axes(item: Any) -> Record:
    """A sample's values by axis. It is empty for anything that is no sample."""
    if isinstance(item, list) and len(item) == 3 and not any(isinstance(value, list | dict) for value in item):
        return dict(zip("xyz", item, strict=True))
    return item if isinstance(item, dict) and set("xyz") <= {key.lower() for key in item} else {}


class PacketTimer:
    """Gives each sample of one sensor's packets its own time: they reach evenly to the next packet, if none is lost."""

    def __init__(self) -> None:
        self._waiting: list[Packet] = []
        self._usual_step: Decimal | None = None

    def push(self, packet: Packet) -> Iterator[Record]:
        """Take the next packet, and give the samples of the earlier ones that can now be timed."""
        self._waiting.append(packet)
        if self._usual_step is not None or len(self._waiting) >= _FIRST_PACKETS:
            yield from self._all_but_last()

    def finish(self) -> Iterator[Record]:
        """Give the samples that are left. Those of the last packet are spaced by the usual step."""
        yield from self._all_but_last()
        assert self._usual_step
        yield from _timed(self._waiting.pop(), self._usual_step)

    def _all_but_last(self) -> Iterator[Record]:
        """Time the waiting packets whose successor is known. The first call settles the usual step."""
        steps = [_step(packet, following) for packet, following in pairwise(self._waiting)]
        if self._usual_step is None:
            self._usual_step = _usual(steps)
        for packet, step in zip(self._waiting, steps, strict=False):
            is_usual = abs(step - self._usual_step) <= _STEP_TOLERANCE * self._usual_step
            yield from _timed(packet, step if is_usual else self._usual_step)
        del self._waiting[:-1]


def _usual(steps: list[Decimal]) -> Decimal:
    """The median of the steps that go forward."""
    forward = [step for step in steps if step > 0]
    if not forward:
        raise InputError("the packets' stamps never advance, so their samples cannot be timed; save them as CSV")
    return statistics.median_low(forward)


def _step(packet: Packet, following: Packet) -> Decimal:
    """The time between the samples of a packet, if they reach evenly to the `following` one."""
    return (_start(following) - _start(packet)) / len(packet.samples)


def _start(packet: Packet) -> Decimal:
    """A packet's stamp as an exact number."""
    try:
        if (start := Decimal(packet.stamp)).is_finite():
            return start
    except InvalidOperation:
        pass
    raise InputError(
        f"a packet's stamp must be a number, not {packet.stamp[:_QUOTED_CHARACTERS]!r}; save the samples as CSV"
    )


def _timed(packet: Packet, step: Decimal) -> Iterator[Record]:
    """The samples of a packet, `step` apart, each with its time as a first field."""
    start = _start(packet)
    decimals = max(0, _STEP_DIGITS - step.adjusted())
    for position, sample in enumerate(packet.samples):
        yield {packet.time_name: f"{start + position * step:.{decimals}f}", **sample}
