"""`rnsgp export`."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rnsgp_pipe.cli.arguments import (
    DONE,
    Arguments,
    Parser,
    picked,
    selection_argument,
    sensor_argument,
    store_argument,
)

DESCRIPTION = (
    "Write the finished recordings of a store as files that R, MATLAB or a spreadsheet can open. By default each "
    "recording becomes one Parquet file, with a row for each time and channel."
)


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    store_argument(parser)
    add(
        "-o",
        "--output",
        metavar="PATH",
        help="Write one file if this ends in .parquet, .csv or .nc, and otherwise a folder with a file for each "
        "recording. By default the output goes beside the store.",
    )
    add(
        "--format",
        choices=("parquet", "csv", "netcdf"),
        help="Write this file format. By default it follows the ending of --output, or else is Parquet.",
    )
    selection_argument(parser, "subject")
    selection_argument(parser, "recording")
    add(
        "--variable",
        action="append",
        dest="variables",
        metavar="NAME",
        help="Include only this result, such as signal or signal_std. Repeat the option to name several.",
    )
    add("--wide", action="store_true", help="Write a row for each time, with the signal in a column for each channel.")
    add(
        "--bouts",
        action="store_true",
        help="Instead of the samples, write the table of bouts, which are stretches of rhythmic movement.",
    )
    add(
        "--events",
        action="store_true",
        help="Instead of the samples, write the table of events, which are impacts and other sudden movements.",
    )
    add(
        "--epochs",
        nargs="?",
        const=True,
        default=False,
        metavar="LENGTH",
        help="Instead of the samples, write wear and the intensity of movement (ENMO and MAD) for epochs of this "
        "length, such as 5s. Without a length, an epoch is one minute.",
    )
    add(
        "--time-zone",
        metavar="ZONE",
        help="For recordings that are stamped in UTC, put the epochs on this local clock, such as Europe/Helsinki.",
    )
    sensor_argument(parser, "the epochs")
    add(
        "--start",
        metavar="TIME",
        help="Leave out what comes before this time. Give a date and time, such as 2024-05-01T09:30, or seconds as in "
        "the exported column `seconds`.",
    )
    add("--end", metavar="TIME", help="Leave out what comes after this time, which is a date and time, or seconds.")
    add("--overwrite", action="store_true", help="Replace earlier exports. A source file is never replaced.")


def main(arguments: Arguments) -> int:
    """Write results as Parquet, CSV or netCDF files."""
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
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"rnsgp: warning: {plain(message)}", file=sys.stderr)
