"""`rnsgp run`."""

import argparse
import logging
import sys
from typing import TYPE_CHECKING

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser, picked, read_options, reader_arguments

if TYPE_CHECKING:
    from rnsgp_pipe.catalog.settings import Settings
    from rnsgp_pipe.pipeline.run import StudyOutcome


DESCRIPTION = (
    "Restore recordings and write the results, with their error bars, into a store, which is a folder in the Zarr "
    "format. If it is interrupted, or recordings are added, the same command does only what is left. For tables and a "
    "report as well, use `rnsgp restore`."
)


def add_arguments(
    parser: Parser,
    output: str = "OUT.zarr",
    output_help: str = "The store for the results, as a path or URL. If it exists, its finished results are kept.",
) -> None:
    """Add the arguments that `run` and `restore` share. They differ in what --output is."""
    parser.usage = f"%(prog)s SOURCE... -o {output} [options]"
    parser.add_argument(
        "sources",
        nargs="+",
        metavar="SOURCE",
        help='The recordings: a file, a folder with a subfolder for each subject, a pattern such as "data/*.csv", or '
        "a YAML catalog that lists them.",
    )
    parser.add_argument("-o", "--output", required=True, metavar=output, help=output_help)
    _add_study_arguments(parser)
    _add_resource_arguments(parser)
    _add_model_arguments(parser)
    _add_output_arguments(parser)
    reader_arguments(parser, variable_flag="--file-variable")


def _add_study_arguments(parser: Parser) -> None:
    """Add the options that say which recordings there are, which are done, and how the command ends."""
    add = parser.add_argument
    add(
        "--overwrite",
        action="store_true",
        help="Redo finished results whose source file or settings have changed, that are damaged, or that come from "
        "an earlier version of the method. Results that are up to date are kept.",
    )
    add(
        "--join",
        action=argparse.BooleanOptionalAction,
        help="Make one recording of a subject's files whose names differ only in the sensor, such as walk_acc.csv and "
        "walk_gyr.csv. This is on by default in `restore`, and off in `run`.",
    )
    add(
        "--subject-from",
        choices=("folder", "file"),
        help="Name each subject after the folder that holds the files, which is the default, or after each file, if "
        "every file is another person's.",
    )
    add("-q", "--quiet", action="store_true", help="Print only failures and warnings about the run as a whole.")
    add(
        "--allow-failures",
        action="store_true",
        help="Exit with status 0 even if some recordings fail, so that a workflow tool such as Snakemake goes on.",
    )
    add(
        "--shard",
        metavar="I/N",
        help="Divide the recordings into N shares and do only share I, counted from 1, such as 2/8. The tasks of a "
        "job array can each do one share and write to the same output at once.",
    )


def _add_resource_arguments(parser: Parser) -> None:
    group = parser.add_argument_group(
        "where to run",
        "By default all cores of this machine are used, unless a catalog names a cluster. Give at most one option.",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="Do the work in N separate processes on this machine.")
    add("--threads", type=int, metavar="N", help="Do the work in N threads of one process, which use about N cores.")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="Do the work on a Dask cluster that is already running, whose scheduler has this address.",
    )


def _add_model_arguments(parser: Parser) -> None:
    group = parser.add_argument_group(
        "model", "By default each channel of each recording gets a model of its own, which is fitted to its data."
    )
    add = group.add_argument
    add(
        "--model",
        metavar="FILE",
        help="Use the model in this file for every recording, so that all subjects are treated alike. The Python "
        "function `rnsgp_pipe.save_model` writes such a file.",
    )
    add(
        "--restore",
        action=argparse.BooleanOptionalAction,
        help="Estimate lost samples from the movement around them, and look for rhythm. This is the default, unless a "
        "model file says otherwise. With --no-restore, gaps are bridged by the smoother alone.",
    )
    add(
        "--outliers",
        action="store_true",
        default=None,
        help="Give less weight to every sample that lies far from the signal, and flag it in the result `outlier`. "
        "By default only gross spikes are treated so.",
    )
    add(
        "--still",
        nargs=2,
        type=float,
        metavar=("START", "END"),
        help="Measure the sensor's noise between these two times, during which it lay still. They are seconds after "
        "the first sample.",
    )
    add(
        "--window",
        type=int,
        metavar="N",
        help="Solve a long recording in windows of N samples, which are then stitched together. The default is 4096.",
    )
    add(
        "--overlap",
        type=int,
        metavar="N",
        help="Solve each window with N more samples on either side, so that the seams do not show. The default is 128.",
    )


def _add_output_arguments(parser: Parser) -> None:
    add = parser.add_argument_group("what is stored").add_argument
    add(
        "--fill",
        action=argparse.BooleanOptionalAction,
        help="Put back the rows that a file has lost, with estimated values at the sensor's own sample times. This is "
        "on by default in `restore`, and off in `run`.",
    )
    add(
        "--rate",
        type=float,
        metavar="HZ",
        help="Give the results at evenly spaced times, this many a second, instead of at the file's own times.",
    )
    add(
        "--max-gap",
        type=float,
        metavar="SECONDS",
        help="With --fill or --rate, leave a gap empty if it is longer than this. The default is 10 s with --fill. "
        "With --rate alone it is 1 s, or ten sample steps if that is longer.",
    )
    add(
        "--derivative",
        action="store_true",
        default=None,
        help="Also store the signal's time derivative, such as jerk for an accelerometer, with its standard deviation.",
    )
    add(
        "--variable",
        action="append",
        dest="variable_names",
        metavar="NAME",
        help="Store only this result for each sample, such as signal, to save space. Repeat the option to name "
        "several. A name that is not a result's is taken as --file-variable.",
    )
    add(
        "--results",
        action="append",
        metavar="NAMES",
        help="Store only these results for each sample, such as signal,signal_std. Unlike with --variable, a name is "
        "never taken for a variable of the input file.",
    )
    add(
        "--lean",
        action=argparse.BooleanOptionalAction,
        help="Make the store smaller, by keeping fewer digits and only what the tables, error bars and report need. "
        "This is on by default in `restore`, and off in `run`.",
    )


def main(arguments: Arguments) -> int:
    """Restore recordings into a store of results, without tables or a report."""
    return exit_status(run_and_print(arguments, arguments.output), arguments.allow_failures)


def exit_status(outcome: "StudyOutcome", allow_failures: bool) -> int:
    """The status with which a run ends: an error if any recording failed, unless that is allowed."""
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
