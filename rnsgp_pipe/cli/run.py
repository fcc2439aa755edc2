"""`rnsgp run`."""

import argparse
import logging
import sys

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser, picked, read_options, reader_arguments


def add_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s SOURCE... -o OUT.zarr [options]"
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="a catalog, a file, a glob, or a folder with a folder a subject")
    add("-o", "--output", required=True, metavar="OUT.zarr", help="the store to make or to resume, as a path or URL")
    add("--overwrite", action="store_true", help="redo results that are damaged, of an earlier method, or out of date")
    add("--join", action="store_true", default=None, help="make one recording of files that differ only in the sensor")
    add("-q", "--quiet", action="store_true", help="print only failures")

    where = parser.add_argument_group(
        "where to run (default: a thread on each core, or a process for many short files)"
    )
    add = where.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="start N worker processes on this machine")
    add("--threads", type=int, metavar="N", help="use N threads of this process")
    add("--scheduler", metavar="ADDRESS", help="use an existing Dask scheduler")

    add = parser.add_argument_group("model (default: calibrated for each channel)").add_argument
    add("--model", metavar="FILE", help="a model file from save_model, so that all subjects are treated alike")
    add(
        "--restore",
        action=argparse.BooleanOptionalAction,
        help="refit around lost samples, and find rhythm (the default, unless a model file says otherwise)",
    )
    add("--outliers", action="store_true", default=None, help="down-weight and flag all wild samples")
    add("--still", nargs=2, type=float, metavar=("START", "END"), help="take the noise from these seconds of rest")
    add("--window", type=int, metavar="N", help="samples in the core of a window")
    add("--overlap", type=int, metavar="N", help="further samples on either side of a window")

    add = parser.add_argument_group("output").add_argument
    add("--rate", type=float, metavar="HZ", help="give results on an even grid instead of at the input's times")
    add("--max-gap", type=float, metavar="SECONDS", help="with --rate, leave longer gaps missing (default: 1)")
    add("--derivative", action="store_true", default=None, help="add the signal's time derivative, with its error")
    reader_arguments(parser)


def main(arguments: Arguments) -> int:
    """Smooth recordings into a Zarr store, or resume doing so."""
    from rnsgp_pipe.catalog.study import load_study
    from rnsgp_pipe.cli import terminal
    from rnsgp_pipe.files.folder import folder_at
    from rnsgp_pipe.pipeline.run import Resources, run_study
    from rnsgp_pipe.store.summary import FAILED

    resources = Resources(**picked(arguments, "scheduler", "workers", "threads"))
    study = load_study(
        arguments.sources,
        model=arguments.model,
        pins=picked(arguments, "restore", "outliers", "still"),
        windows=picked(arguments, "window", "overlap"),
        read=read_options(arguments),
        output=picked(arguments, "rate", "max_gap", "derivative"),
        join=arguments.join,
    )
    with (
        terminal.notices(logging.WARNING if arguments.quiet else logging.INFO),
        terminal.progress("checking the store", quiet=arguments.quiet, delay=0) as report,
    ):
        folder = folder_at(arguments.output)
        outcome = run_study(study, folder, resources, arguments.overwrite, report, may_spawn=arguments.is_own_process)
    terminal.print_outcome(outcome.rows, outcome.kept, outcome.store, arguments.quiet)
    for text in outcome.warnings:
        print(terminal.plain(f"warning: {text}"), file=sys.stderr)
    return SOME_FAILED if any(row.status == FAILED for row in outcome.rows) else DONE
