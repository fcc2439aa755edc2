"""The `rnsgp` command: argument parsing and printing. Each command imports what it needs, so help comes at once."""

import argparse
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.pipeline import process
from rnsgp_pipe.readers import OPTIONS
from rnsgp_pipe.version import __version__

DONE, SOME_FAILED, WRONG_CALL = 0, 1, 2
INTERRUPTED = 128 + signal.SIGINT

Arguments = argparse.Namespace
Parser = argparse.ArgumentParser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None:
        process.dedicate()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _stopped_by_sigterm():
            status = arguments.command(arguments)
        sys.stdout.flush()
    except RnsgpError as error:
        _complain(f"error: {error}")
        return WRONG_CALL if isinstance(error, InputError) else SOME_FAILED
    except KeyboardInterrupt:
        _complain("interrupted" + ("; run the same command again to resume" if arguments.command is _run else ""))
        if argv is None:
            # Threads may be deep in a compiler or a reader, and everything that they write is atomic.
            os._exit(INTERRUPTED)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return SOME_FAILED
    return status


def _parser() -> Parser:
    parser = Parser(
        prog="rnsgp",
        description="Denoise IMU recordings with non-stationary Gaussian processes, with error bars and no tuning.",
        epilog="Exit status: 0 all done, 1 some recordings failed or the run had to stop, 2 wrong call.",
    )
    parser.add_argument("--version", action="version", version=f"rnsgp-pipe {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, handler, add_arguments in (
        ("run", _run, _run_arguments),
        ("inspect", _inspect, _inspect_arguments),
        ("status", _status, _status_arguments),
        ("report", _report, _report_arguments),
        ("export", _export, _export_arguments),
    ):
        summary = (handler.__doc__ or "").rstrip(".")
        # An abbreviation that works today would break when a flag is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=handler)
        add_arguments(command)
    return parser


def _run_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s SOURCE... -o OUT.zarr [options]"
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="a catalog, a file, a glob, or a folder with a folder a subject")
    add("-o", "--output", required=True, metavar="OUT.zarr", help="the store to make or to resume, as a path or URL")
    add("--overwrite", action="store_true", help="replace finished results whose source or settings have changed")
    add("-q", "--quiet", action="store_true", help="print only failures")

    where = parser.add_argument_group("where to run (default: a thread on each core)")
    add = where.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start N worker processes on this machine")
    add("--threads", type=int, metavar="N", help="use N threads of this process")
    add("--scheduler", metavar="ADDRESS", help="use an existing Dask scheduler")

    add = parser.add_argument_group("model (default: calibrated for each channel)").add_argument
    add("--model", metavar="FILE", help="a model file from save_model, so that all subjects are treated alike")
    add("--outliers", action="store_true", default=None, help="down-weight and flag wild samples and clipped stretches")
    add("--still", nargs=2, type=float, metavar=("START", "END"), help="take the noise from these seconds of rest")
    add("--window", type=int, metavar="N", help="samples in the core of a window")
    add("--overlap", type=int, metavar="N", help="further samples on either side of a window")

    add = parser.add_argument_group("output").add_argument
    add("--rate", type=float, metavar="HZ", help="give results on an even grid instead of at the input's times")
    add("--max-gap", type=float, metavar="SECONDS", help="with --rate, leave longer gaps missing (default: 1)")
    add("--derivative", action="store_true", default=None, help="add the signal's time derivative, with its error")
    _reader_arguments(parser)


def _inspect_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s FILE [--json] [options]"
    parser.add_argument("file", metavar="FILE", help="a recording, as a path or URL")
    parser.add_argument("--json", action="store_true", help="print JSON")
    _reader_arguments(parser)


def _reader_arguments(parser: Parser) -> None:
    group = parser.add_argument_group("reading (default: worked out from each file)")
    for option in OPTIONS:
        flag, metavar = "--" + option.name.replace("_", "-"), option.name.rpartition("_")[2].upper()
        group.add_argument(flag, type=_checked(option.parse), metavar=metavar, help=option.help.replace("%", "%%"))


def _checked(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _status_arguments(parser: Parser) -> None:
    parser.add_argument("store", metavar="OUT.zarr")
    parser.add_argument("--json", action="store_true", help="print JSON, with every recording")


def _report_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("store", metavar="OUT.zarr")
    add("-o", "--output", metavar="FILE.html", help="default: beside the store")
    add("--subject", action="append", dest="subjects", metavar="NAME", help="only this subject; may be repeated")


def _export_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("store", metavar="OUT.zarr")
    add("-o", "--output", metavar="PATH", help="a file or a folder; default: beside the store")
    add("--format", choices=("parquet", "csv", "netcdf"), help="default: from the output's ending, or else parquet")
    add("--subject", action="append", dest="subjects", metavar="NAME", help="only this subject; may be repeated")
    add("--recording", action="append", dest="recordings", metavar="NAME", help="only this recording; may be repeated")
    add("--variable", action="append", dest="variables", metavar="NAME", help="only this variable; may be repeated")
    add("--events", action="store_true", help="write the table of events instead of the samples")
    add("--start", metavar="TIME", help="an ISO time, or seconds as in the seconds column")
    add("--end", metavar="TIME", help="likewise")
    add("--overwrite", action="store_true", help="replace files that exist")


def _run(arguments: Arguments) -> int:
    """Smooth recordings into a Zarr store, or resume doing so."""
    from rnsgp_pipe.pipeline import terminal
    from rnsgp_pipe.pipeline.catalog import load_study
    from rnsgp_pipe.pipeline.running import Resources, run_study
    from rnsgp_pipe.pipeline.storage import folder_at
    from rnsgp_pipe.pipeline.summary import FAILED

    resources = Resources(**_picked(arguments, "scheduler", "workers", "threads"))
    study = load_study(
        arguments.sources,
        model=arguments.model,
        pins=_picked(arguments, "outliers", "still"),
        windows=_picked(arguments, "window", "overlap"),
        read=_read_options(arguments),
        output=_picked(arguments, "rate", "max_gap", "derivative"),
    )
    with terminal.progress_display(logging.WARNING if arguments.quiet else logging.INFO) as report:
        outcome = run_study(study, folder_at(arguments.output), resources, arguments.overwrite, report)
    terminal.print_outcome(outcome.rows, outcome.kept, outcome.store, arguments.quiet)
    return SOME_FAILED if any(row.status == FAILED for row in outcome.rows) else DONE


def _inspect(arguments: Arguments) -> int:
    """Show what is understood of a file, and what would be repaired."""
    from rnsgp_pipe.pipeline.terminal import plain
    from rnsgp_pipe.readers import ReadOptions, inspect, render_inspection

    found = inspect(arguments.file, ReadOptions(**_read_options(arguments)))
    print(json.dumps(found, indent=2) if arguments.json else plain(render_inspection(found), lines=True))
    return DONE


def _status(arguments: Arguments) -> int:
    """Show which recordings are done, pending and failed, also during a run."""
    from rnsgp_pipe.pipeline import terminal
    from rnsgp_pipe.pipeline.status import read_status
    from rnsgp_pipe.pipeline.storage import folder_at

    status = read_status(folder_at(arguments.store))
    print(json.dumps(status.to_mapping(), indent=2) if arguments.json else terminal.describe_status(status))
    return DONE


def _report(arguments: Arguments) -> int:
    """Write a self-contained HTML report of a store."""
    from rnsgp_pipe.report.page import write_report

    print(write_report(arguments.store, arguments.output, subjects=arguments.subjects))
    return DONE


def _export(arguments: Arguments) -> int:
    """Write results as Parquet, CSV or netCDF."""
    from rnsgp_pipe.report.export import export

    chosen = _picked(arguments, "subjects", "recordings", "variables", "events", "start", "end")
    options = _picked(arguments, "format", "overwrite")
    print(*export(arguments.store, arguments.output, **chosen, **options), sep="\n")
    return DONE


def _picked(arguments: Arguments, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _read_options(arguments: Arguments) -> dict[str, Any]:
    return _picked(arguments, *(option.name for option in OPTIONS))


def _complain(message: str) -> None:
    from rnsgp_pipe.pipeline.credentials import scrub
    from rnsgp_pipe.pipeline.terminal import plain

    print(f"rnsgp: {plain(scrub(message), lines=True)}", file=sys.stderr, flush=True)


@contextmanager
def _stopped_by_sigterm() -> Iterator[None]:
    """A batch system's warning shot stops the run as Ctrl-C does, so that its workers and its lock go too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
