"""`rnsgp inspect`."""

import json
import os
import sys
from typing import Any

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser, read_options, reader_arguments
from rnsgp_pipe.errors import InputError


def add_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s SOURCE [SOURCE ...] [--json] [options]"
    parser.add_argument(
        "sources", metavar="SOURCE", nargs="+", help="a recording, or as for `run` a folder, glob or catalog"
    )
    parser.add_argument(
        "--join", action="store_true", default=None, help="join the files of one wearing, as `run` does"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    reader_arguments(parser)


def main(arguments: Arguments) -> int:
    """Show what is understood of a file, or a line for each recording of a study."""
    from rnsgp_pipe.cli.terminal import plain
    from rnsgp_pipe.readers import ReadOptions, inspection

    if len(arguments.sources) == 1 and _is_one_file(arguments.sources[0]):
        found = inspection.inspect(arguments.sources[0], ReadOptions(**read_options(arguments)))
        print(json.dumps(found, indent=2) if arguments.json else plain(inspection.render_inspection(found), lines=True))
        return DONE
    rows = _overview(arguments)
    inspection.mark_odd(rows)
    print(json.dumps(rows, indent=2) if arguments.json else plain(inspection.render_overview(rows), lines=True))
    return SOME_FAILED if any("error" in row for row in rows) else DONE


def _is_one_file(source: str) -> bool:
    from rnsgp_pipe.files.location import file_system, is_folder, locate, reading

    location = locate(source)
    suffix = os.path.splitext(location.name)[1].lower()
    if suffix in (".yaml", ".yml", ".zarr") or location.is_web:
        return suffix not in (".yaml", ".yml")
    with reading(location):
        fs, path = file_system(location)
        if is_folder(location):
            return fs.exists(f"{path}/zarr.json") or fs.exists(f"{path}/.zgroup")
        return fs.exists(path) or not any(mark in path for mark in "*?[")


def _overview(arguments: Arguments) -> list[dict[str, Any]]:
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
