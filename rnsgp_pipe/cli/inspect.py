"""`rnsgp inspect`."""

import json
import os
import sys
from typing import Any

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser, read_options, reader_arguments
from rnsgp_pipe.errors import InputError

DESCRIPTION = (
    "Show how recordings will be read, without restoring them or writing anything. For one file this describes its "
    "channels, its times and what is lost or repaired. For a study it prints a line for each recording."
)


def add_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s SOURCE [SOURCE ...] [--json] [options]"
    add = parser.add_argument
    add(
        "sources",
        metavar="SOURCE",
        nargs="+",
        help='The recordings to look at: a file, a folder, a pattern such as "data/*.csv", or a YAML catalog.',
    )
    add(
        "--join",
        action="store_true",
        default=None,
        help="Treat a subject's files as one recording if their names differ only in the sensor, such as "
        "walk_acc.csv and walk_gyr.csv.",
    )
    add("--json", action="store_true", help="Print JSON instead of text, for use by other programs.")
    reader_arguments(parser)


def main(arguments: Arguments) -> int:
    """Show how a file, or each recording of a study, will be read."""
    from rnsgp_pipe.cli.terminal import plain
    from rnsgp_pipe.readers import ReadOptions, inspection

    if len(arguments.sources) == 1 and _is_one_file(arguments.sources[0]):
        facts = inspection.inspect(arguments.sources[0], ReadOptions(**read_options(arguments)))
        print(json.dumps(facts, indent=2) if arguments.json else plain(inspection.render_inspection(facts), lines=True))
        return DONE
    rows = _overview(arguments)
    inspection.mark_odd(rows)
    print(json.dumps(rows, indent=2) if arguments.json else plain(inspection.render_overview(rows), lines=True))
    return SOME_FAILED if any("error" in row for row in rows) else DONE


def _is_one_file(source: str) -> bool:
    """Whether a source is a single recording, and not a catalog, a folder or a pattern. A Zarr folder is one."""
    from rnsgp_pipe.files.location import file_system, is_folder, locate, reading

    location = locate(source)
    suffix = os.path.splitext(location.name)[1].lower()
    if suffix in (".yaml", ".yml"):
        return False
    if suffix == ".zarr" or location.is_web:
        return True
    with reading(location):
        fs, path = file_system(location)
        if is_folder(location):
            return fs.exists(f"{path}/zarr.json") or fs.exists(f"{path}/.zgroup")
        is_pattern = any(wildcard in path for wildcard in "*?[")
        return fs.exists(path) or not is_pattern


def _overview(arguments: Arguments) -> list[dict[str, Any]]:
    """Read every recording of a study, and give the rows of the overview. One that cannot be read has an `error`."""
    from rnsgp_pipe.catalog.specs import files_of
    from rnsgp_pipe.catalog.study import load_study, open_source
    from rnsgp_pipe.cli import terminal
    from rnsgp_pipe.files.credentials import scrub
    from rnsgp_pipe.readers.inspection import inspect_stream, overview_rows

    study = load_study(arguments.sources, read=read_options(arguments), join=arguments.join)
    for note in study.notes:
        print(terminal.plain(note), file=sys.stderr)
    rows = []
    with terminal.progress("reading") as report:
        for done, spec in enumerate(study.recordings):
            report(done, len(study.recordings))
            name = f"{spec.subject}/{spec.name}"
            try:
                with open_source(spec) as stream:
                    rows += overview_rows(name, inspect_stream(stream))
            except InputError as error:
                cause = scrub(str(error), *files_of(spec.source)).removeprefix(f"{spec.source}: ")
                rows.append({"recording": name, "source": str(spec.source), "error": cause})
    return rows
