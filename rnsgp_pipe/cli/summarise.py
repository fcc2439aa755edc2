"""`rnsgp summarise`."""

from typing import TYPE_CHECKING

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser, picked
from rnsgp_pipe.cli.export import plain_warnings

if TYPE_CHECKING:
    import pandas as pd

    from rnsgp_pipe.files.location import Location


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("store", metavar="OUT.zarr")
    add("-o", "--output", metavar="FILE", help="a .csv or .parquet file; default: print the table")
    add("--by", choices=("subject", "day", "recording"), default="subject", help="what a row is; default: subject")
    add("--subject", action="append", dest="subjects", metavar="NAME", help="only this subject; may be repeated")
    add("--recording", action="append", dest="recordings", metavar="NAME", help="only this recording; may be repeated")
    add("--threshold", action="append", type=float, metavar="MG", help="may be repeated; default: 40, 100 and 400")
    add("--valid-hours", type=float, default=16.0, metavar="H", help="the wear that makes a day valid; default: 16")
    add("--time-zone", metavar="ZONE", help="where days begin for recordings in UTC, such as Europe/Helsinki")
    add("--sensor", metavar="NAME", help="which of several accelerometers, such as left_acc; default: the first")
    add("--no-gravity-calibration", action="store_false", dest="gravity_calibration", help="keep gain and offset")
    add("--overwrite", action="store_true", help="replace an earlier table")


def main(arguments: Arguments) -> int:
    """Give wear time, ENMO and bouts for each person, day or recording."""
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
    if "day" not in table or table["day"].dtype.kind != "M":
        return table
    return table.assign(day=table["day"].dt.date.where(table["day"].notna(), None))
