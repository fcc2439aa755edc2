"""A run's closing table and a store's status, as text for the terminal."""

import sys
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rnsgp_pipe.cli.terminal import plain
from rnsgp_pipe.damage.shares import percent
from rnsgp_pipe.pipeline.remarks import remarks
from rnsgp_pipe.pipeline.status import Status
from rnsgp_pipe.store.root import UNLISTED_REMEDY
from rnsgp_pipe.store.summary import DONE, FAILED, PENDING, Row
from rnsgp_pipe.store.writer import Store

# A run of more recordings than this prints no table, and a list of more lines than this is cut short.
LONGEST_TABLE = 60
LONGEST_LIST = 20

# In a file or a pipe, the table may be this wide, so that none of its rows is wrapped.
_UNWRAPPED_COLUMNS = 1000


def print_outcome(rows: Sequence[Row], kept: int, store: Store, quiet: bool) -> None:
    """Print the table of finished recordings, the warnings, the failures and the totals. If `quiet`, only failures."""
    done = [row for row in rows if row.status == DONE]
    failed = [row for row in rows if row.status == FAILED]
    if not quiet:
        if 0 < len(done) <= LONGEST_TABLE:
            width = None if sys.stdout.isatty() else _UNWRAPPED_COLUMNS
            Console(width=width).print(_table(done))
        for line in _shortened([f"warning: {text}" for text, _ in remarks(done, store)]):
            print(plain(line))
    for row in failed:
        print(plain(f"failed: {_named(row)}: {row.reason}"))
    if not quiet:
        counts = f"{len(done)} done ({len(done) - kept} solved, {kept} already current), {len(failed)} failed"
        print(plain(f"{counts}: {store.folder.location}"))


def _table(rows: Sequence[Row]) -> Table:
    """The main figures of finished recordings, with a row for each."""
    table = Table(box=None, pad_edge=False)
    for title in ("subject", "recording"):
        table.add_column(title, overflow="fold")
    for title in ("samples", "duration", "Hz", "lost", "reader's\nrepairs", "noise", "in events"):
        table.add_column(title, justify="right", no_wrap=True)
    for row in rows:
        figures = row.figures
        cells = (
            row.subject,
            row.name,
            f"{figures['samples']:,.0f}",
            str(timedelta(seconds=round(figures["duration"]))),
            f"{figures['rate']:.4g}" if "rate" in figures else "",
            percent(figures["lost"]) if "lost" in figures else "",
            f"{figures['repairs']:,.0f}",
            f"{figures['noise_std']:.2g} {figures['units']}".strip(),
            f"{figures['active']:.0%}",
        )
        table.add_row(*(Text(plain(cell)) for cell in cells))
    return table


def describe_status(status: Status) -> str:
    """The text of `rnsgp status`: the counts, who is writing, and what is pending, failed or unlisted."""
    counts = Counter(row.status for row in status.rows)
    lines = [", ".join(f"{counts[name]} {name}" for name in (DONE, PENDING, FAILED))]
    lines += _shortened([f"locked by process {run['pid']} on {run['host']}" for run in status.runs])
    shards = status.awaited_shards()
    for total in sorted({shard.total for shard in shards}):
        numbers = [shard.number for shard in shards if shard.total == total]
        lines.append(f"unfinished shards of {total}: {_as_ranges(numbers)}")
    if counts[PENDING] and not status.runs:
        lines.append("no run is going; run the same command again to resume")
    pending = [row for row in status.rows if row.status == PENDING]
    # Those that have been begun come first.
    pending.sort(key=lambda row: row.path not in status.progress)
    lines += _shortened([f"pending: {_named(row)}: {status.progress.get(row.path, 'not begun')}" for row in pending])
    lines += [f"failed: {_named(row)}: {row.reason}" for row in status.rows if row.status == FAILED]
    if status.unlisted:
        lines += _shortened([f"not in the summary: {path}" for path in status.unlisted])
        lines.append(UNLISTED_REMEDY)
    return "\n".join(plain(line) for line in lines)


def _as_ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers as `sbatch --array` takes them, such as 2,5-8."""
    ranges: list[list[int]] = []
    for number in numbers:
        if ranges and ranges[-1][-1] == number - 1:
            ranges[-1].append(number)
        else:
            ranges.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ranges)


def _named(row: Row) -> str:
    return f"{row.subject}/{row.name}"


def _shortened(lines: list[str]) -> list[str]:
    if len(lines) <= LONGEST_LIST:
        return lines
    return [*lines[:LONGEST_LIST], f"and {len(lines) - LONGEST_LIST} more"]
