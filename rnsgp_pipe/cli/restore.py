"""`rnsgp restore`: `run` with the defaults that suit most studies, followed by the tables and the report."""

import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from rnsgp_pipe.cli import run
from rnsgp_pipe.cli.arguments import SOME_FAILED, Arguments, Parser, sensor_argument
from rnsgp_pipe.cli.export import plain_warnings
from rnsgp_pipe.cli.summarise import write_table
from rnsgp_pipe.errors import InputError, RnsgpError

if TYPE_CHECKING:
    import pandas as pd

    from rnsgp_pipe.files.location import Location

DESCRIPTION = (
    "Restore the recordings of a study, and write a folder with the results (results.zarr), tables by person and by "
    "day (people.csv, days.csv), a report (report.html) and a paragraph for a paper (methods.md). If it is "
    "interrupted, or recordings are added, the same command does only what is left."
)

Progress = Callable[..., None]


def add_arguments(parser: Parser) -> None:
    run.add_arguments(parser, "FOLDER", "The folder for the results, the tables and the report, as a path or URL.")
    sensor_argument(parser, "the tables")
    parser.epilog = (
        "Unlike `rnsgp run`, this command turns on --fill, --join and --lean by default, and also joins the files of "
        "synchronised sensors."
    )


def main(arguments: Arguments) -> int:
    """Restore a study, and write its results, tables and report into a folder. Start here."""
    from rnsgp_pipe.catalog.settings import Settings
    from rnsgp_pipe.catalog.specs import Output
    from rnsgp_pipe.cli import terminal
    from rnsgp_pipe.files.location import locate
    from rnsgp_pipe.store.root import RESTORED_STORE
    from rnsgp_pipe.store.summary import DONE

    folder = locate(arguments.output)
    _check_folder(folder)
    store = folder.child(RESTORED_STORE)
    defaults = Settings(output=Output(fill=True, lean=True), join=True, join_synchronised=True)
    outcome = run.run_and_print(arguments, store.url, defaults)
    code = run.exit_status(outcome, arguments.allow_failures)
    if not outcome.is_complete:
        if not arguments.quiet:
            print("the tables and the report are left to the shard that ends last, or to a call without --shard")
        return code
    if not any(row.status == DONE for row in outcome.store.rows.values()):
        return code

    files = _FolderFiles(store, arguments.sensor)
    writers = {
        "people.csv": files.write_people,
        "days.csv": files.write_days,
        "report.html": files.write_report,
        "methods.md": files.write_methods,
    }
    with plain_warnings():
        for name, write in writers.items():
            target = folder.child(name)
            try:
                with terminal.progress(f"writing {name}", quiet=arguments.quiet) as progress:
                    write(target, progress)
            except RnsgpError as error:
                # The other files are still worth having.
                print(terminal.plain(f"rnsgp: error: {name} was not written: {error}"), file=sys.stderr)
                code = SOME_FAILED
            else:
                if not arguments.quiet:
                    print(terminal.plain(str(target)))
    return code


def _check_folder(folder: "Location") -> None:
    """Refuse a mistaken output before the work, not after it."""
    from rnsgp_pipe.files.location import file_system, reading

    if folder.name.lower().endswith(".zarr"):
        raise InputError(f"{folder}: restore writes a folder that holds the store; leave out .zarr, or use `rnsgp run`")
    with reading(folder):
        fs, path = file_system(folder)
        is_file = fs.isfile(path)
    if is_file:
        raise InputError(f"{folder}: this is a file; name a folder for the results")


def _warn_of_missing_accelerometers(people: "pd.DataFrame") -> None:
    """Name the subjects of whom no recording has a usable accelerometer, since their rows are largely empty."""
    from rnsgp_pipe.analysis.selection import listed

    subjects = people["subject"][people["recorded_hours"].isna()]
    if len(subjects):
        warnings.warn(
            f"{listed(subjects)}: no ENMO or wear time, as there is no accelerometer in a known unit; if the files "
            "have one, name its columns acc_x,acc_y,acc_z among --names, and give --units such as 'acc_*=g'; raw "
            "counts must first be converted to g",
            stacklevel=2,
        )


class _FolderFiles:
    """Writes the files beside a store. The table of people is computed once, for its own file and for the methods."""

    def __init__(self, store: "Location", sensor: str | None) -> None:
        self._store = store.url
        self._sensor = sensor
        self._people: pd.DataFrame | None = None

    def write_people(self, target: "Location", progress: Progress) -> None:
        people = self._table_of_people(progress)
        _warn_of_missing_accelerometers(people)
        self._write_table(people, target)

    def write_days(self, target: "Location", progress: Progress) -> None:
        from rnsgp_pipe.analysis.summarise import summarise

        self._write_table(summarise(self._store, "day", sensor=self._sensor, progress=progress), target)

    def write_report(self, target: "Location", progress: Progress) -> None:
        from rnsgp_pipe.analysis.report.page import write_report

        write_report(self._store, target.url, progress=progress)

    def write_methods(self, target: "Location", progress: Progress) -> None:
        from rnsgp_pipe.analysis.methods import write_methods
        from rnsgp_pipe.analysis.selection import select

        write_methods(select(self._store), self._table_of_people(progress), target)

    def _table_of_people(self, progress: Progress) -> "pd.DataFrame":
        from rnsgp_pipe.analysis.summarise import summarise

        if self._people is None:
            self._people = summarise(self._store, sensor=self._sensor, progress=progress)
        return self._people

    def _write_table(self, table: "pd.DataFrame", target: "Location") -> None:
        from rnsgp_pipe.analysis.export.replacing import check_replaceable
        from rnsgp_pipe.analysis.selection import select

        check_replaceable(target, select(self._store), overwrite=True)
        write_table(table, target)
