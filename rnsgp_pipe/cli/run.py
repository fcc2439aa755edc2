"""`rnsgp run`."""

import argparse
import logging
import sys
from typing import TYPE_CHECKING

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser, picked, read_options, reader_arguments

if TYPE_CHECKING:
    from rnsgp_pipe.catalog.settings import Settings
    from rnsgp_pipe.pipeline.run import StudyOutcome


def add_arguments(
    parser: Parser, output: str = "OUT.zarr", output_help: str = "the store to make or to resume, as a path or URL"
) -> None:
    parser.usage = f"%(prog)s SOURCE... -o {output} [options]"
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="a catalog, a file, a glob, or a folder with a folder a subject")
    add("-o", "--output", required=True, metavar=output, help=output_help)
    add("--overwrite", action="store_true", help="redo results that are damaged, of an earlier method, or out of date")
    add("--join", action=argparse.BooleanOptionalAction, help="make one recording of the files of a wearing's sensors")
    add("--subject-from", choices=("folder", "file"), help="whose name is the subject's (default: folder)")
    add("-q", "--quiet", action="store_true", help="print only failures")
    add("--allow-failures", action="store_true", help="exit 0 even if some recordings fail, as workflow tools need")
    add("--shard", metavar="I/N", help="do only the I-th of N shares of the recordings; shards can run at once")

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
        help="bridge lost samples, and find rhythm (the default, unless a model file says otherwise)",
    )
    add("--outliers", action="store_true", default=None, help="down-weight and flag all wild samples")
    add("--still", nargs=2, type=float, metavar=("START", "END"), help="take the noise from these seconds of rest")
    add("--window", type=int, metavar="N", help="samples in the core of a window")
    add("--overlap", type=int, metavar="N", help="further samples on either side of a window")

    add = parser.add_argument_group("output").add_argument
    add("--fill", action=argparse.BooleanOptionalAction, help="put back absent rows, at the sensor's own sample times")
    add("--rate", type=float, metavar="HZ", help="give results on an even grid instead of at the input's times")
    add("--max-gap", type=float, metavar="SECONDS", help="leave longer gaps missing (default: 10; with --rate, 1)")
    add("--derivative", action="store_true", default=None, help="add the signal's time derivative, with its error")
    add(
        "--variable",
        action="append",
        dest="variable_names",
        metavar="NAME",
        help="store only this result for each sample, such as signal; repeat it for more. Another name is taken as "
        "--file-variable",
    )
    add("--results", action="append", metavar="NAMES", help="likewise, but never taken as a variable of the file")
    add("--lean", action=argparse.BooleanOptionalAction, help="store fewer digits, in few files")
    reader_arguments(parser, variable_flag="--file-variable")


def main(arguments: Arguments) -> int:
    """Smooth recordings into a Zarr store, or resume doing so."""
    return exit_status(run_and_print(arguments, arguments.output), arguments.allow_failures)


def exit_status(outcome: "StudyOutcome", allow_failures: bool) -> int:
    from rnsgp_pipe.store.summary import FAILED

    has_failures = any(row.status == FAILED for row in outcome.rows)
    return SOME_FAILED if has_failures and not allow_failures else DONE


def run_and_print(arguments: Arguments, store: str, defaults: "Settings | None" = None) -> "StudyOutcome":
    """Bring a store up to date, and print the closing table. A catalog and the flags override the `defaults`."""
    from rnsgp_pipe.catalog.variable_names import load_study_with_variables
    from rnsgp_pipe.cli import terminal
    from rnsgp_pipe.cli.outcome import print_outcome
    from rnsgp_pipe.files.folder import folder_at
    from rnsgp_pipe.pipeline.run import Resources, run_study

    resources = Resources(**picked(arguments, "scheduler", "workers", "threads"))
    study = load_study_with_variables(
        arguments.sources,
        model=arguments.model,
        pins=picked(arguments, "restore", "outliers", "still"),
        windows=picked(arguments, "window", "overlap"),
        read=read_options(arguments),
        output=picked(arguments, "rate", "max_gap", "derivative", "fill", "lean"),
        variable=arguments.variable_names,
        results=arguments.results,
        file_variable=arguments.variable,
        join=arguments.join,
        subject_from=arguments.subject_from,
        defaults=defaults,
    )
    with (
        terminal.notices(logging.WARNING if arguments.quiet else logging.INFO),
        terminal.progress("checking the store", quiet=arguments.quiet, delay=0) as report,
    ):
        folder = folder_at(store)
        outcome = run_study(
            study,
            folder,
            resources,
            arguments.overwrite,
            report,
            may_spawn=arguments.is_own_process,
            shard=arguments.shard,
        )
    print_outcome(outcome.rows, outcome.kept, outcome.store, arguments.quiet)
    for text in outcome.warnings:
        print(terminal.plain(f"warning: {text}"), file=sys.stderr)
    return outcome
