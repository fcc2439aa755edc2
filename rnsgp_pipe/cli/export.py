"""`rnsgp export`."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser, picked


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("store", metavar="OUT.zarr")
    add("-o", "--output", metavar="PATH", help="a file or a folder; default: beside the store")
    add("--format", choices=("parquet", "csv", "netcdf"), help="default: from the output's ending, or else parquet")
    add("--subject", action="append", dest="subjects", metavar="NAME", help="only this subject; may be repeated")
    add("--recording", action="append", dest="recordings", metavar="NAME", help="only this recording; may be repeated")
    add("--variable", action="append", dest="variables", metavar="NAME", help="only this variable; may be repeated")
    add("--wide", action="store_true", help="a row for each time, with the signal in a column for each channel")
    add("--bouts", action="store_true", help="write the table of bouts instead of the samples")
    add("--events", action="store_true", help="write the table of events instead of the samples")
    add(
        "--epochs",
        nargs="?",
        const=True,
        default=False,
        metavar="LENGTH",
        help="write ENMO, MAD and wear instead, for epochs such as 5s; default: 1min",
    )
    add("--time-zone", metavar="ZONE", help="the local clock of epochs, for recordings in UTC, such as Europe/Helsinki")
    add("--sensor", metavar="NAME", help="which of several accelerometers gives the epochs; default: the first")
    add("--start", metavar="TIME", help="an ISO time, or seconds as in the seconds column")
    add("--end", metavar="TIME", help="likewise")
    add("--overwrite", action="store_true", help="replace earlier exports")


def main(arguments: Arguments) -> int:
    """Write results as Parquet, CSV or netCDF."""
    from rnsgp_pipe.analysis.export.write import export
    from rnsgp_pipe.cli import terminal

    chosen = picked(arguments, "subjects", "recordings", "variables", "start", "end")
    options = picked(arguments, "format", "wide", "events", "bouts", "epochs", "time_zone", "sensor", "overwrite")
    with plain_warnings(), terminal.progress("exporting") as report:
        paths = export(arguments.store, arguments.output, **chosen, **options, progress=report)
    print(*map(terminal.plain, paths), sep="\n")
    return DONE


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the library's warnings as lines of the command, when its work is over."""
    from rnsgp_pipe.cli.terminal import plain

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(str(each.message) for each in caught):
        print(f"rnsgp: warning: {plain(message)}", file=sys.stderr)
