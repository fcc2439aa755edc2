"""`rnsgp summarise`."""

from typing import TYPE_CHECKING

from rnsgp_pipe.cli.arguments import (
    DONE,
    Arguments,
    Parser,
    picked,
    selection_argument,
    sensor_argument,
    store_argument,
)
from rnsgp_pipe.cli.export import plain_warnings

if TYPE_CHECKING:
    import pandas as pd

    from rnsgp_pipe.files.location import Location


DESCRIPTION = (
    "Make a table with a row for each subject, day or recording of a store. It gives wear time, the intensity of "
    "movement as ENMO (the size of the acceleration minus 1 g), time above thresholds, bouts of rhythmic movement, "
    "and how much was lost and restored."
)


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    store_argument(parser)
    add("-o", "--output", metavar="FILE", help="Write the table to this .csv or .parquet file instead of printing it.")
    add(
        "--by",
        choices=("subject", "day", "recording"),
        default="subject",
        help="Give a row for each subject, which is the default, for each day of each subject, or for each recording.",
    )
    selection_argument(parser, "subject")
    selection_argument(parser, "recording")
    add(
        "--threshold",
        action="append",
        type=float,
        metavar="MG",
        help="Count the minutes in which ENMO reaches this many thousandths of g. Repeat the option for several "
        "thresholds. The defaults are 40, 100 and 400.",
    )
    add(
        "--valid-hours",
        type=float,
        default=16.0,
        metavar="H",
        help="Count a day as valid if the sensor was worn for at least this many hours. The default is 16.",
    )
    add(
        "--time-zone",
        metavar="ZONE",
        help="For recordings stamped in UTC, begin each day at midnight in this zone, such as Europe/Helsinki.",
    )
    sensor_argument(parser, "the table")
    add(
        "--no-gravity-calibration",
        action="store_false",
        dest="gravity_calibration",
        help="Do not correct the accelerometer's gain and offset. By default they are corrected so that still periods "
        "measure 1 g, where those periods allow it.",
    )
    add("--overwrite", action="store_true", help="Replace an earlier table at --output.")


def main(arguments: Arguments) -> int:
    """Tabulate wear time and activity for each subject, day or recording."""
    from rnsgp_pipe.analysis.summarise import THRESHOLDS, summarise
    from rnsgp_pipe.cli import terminal

    target = None if arguments.output is None else _checked_target(arguments)
    options = picked(arguments, "by", "subjects", "recordings", "time_zone", "sensor", "gravity_calibration")
    options["valid_hours"] = arguments.valid_hours
    with plain_warnings(), terminal.progress("summarising") as report:
        table = summarise(arguments.store, thresholds=arguments.threshold or THRESHOLDS, progress=report, **options)
    if target is None:
        text = _with_plain_dates(table).to_string(index=False, float_format="{:.4g}".format, na_rep="-")
        print(terminal.plain(text, lines=True))
    else:
        write_table(table, target)
        print(terminal.plain(str(target)))
    return DONE


def _checked_target(arguments: Arguments) -> "Location":
    """Where the table is to go. A place that will not do is refused before the work."""
    from rnsgp_pipe.analysis.export.replacing import check_replaceable
    from rnsgp_pipe.analysis.export.write import table_format
    from rnsgp_pipe.analysis.selection import select

    selection = select(arguments.store)
    target = selection.output(arguments.output, "")
    table_format(target)
    check_replaceable(target, selection, arguments.overwrite)
    return target


def write_table(table: "pd.DataFrame", target: "Location") -> None:
    """Write what `summarise` returned, in the format that the file's name asks for."""
    from rnsgp_pipe.analysis.export.tables import write_frame
    from rnsgp_pipe.analysis.export.write import table_format
    from rnsgp_pipe.files.output import published

    with published(target) as partial:
        write_frame(partial, table_format(target), _with_plain_dates(table))


def _with_plain_dates(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with its column `day` as dates, so that they are not written with a time of midnight."""
    if "day" not in table or table["day"].dtype.kind != "M":
        return table
    return table.assign(day=table["day"].dt.date.where(table["day"].notna(), None))
