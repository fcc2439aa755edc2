"""The `rnsgp` command: argument parsing and printing. Each command imports what it needs, so help comes at once."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from rnsgp_pipe.cli import export, inspect, merge, report, restore, run, status, summarise, verify
from rnsgp_pipe.cli.arguments import INTERRUPTED, SOME_FAILED, WRONG_CALL, Arguments, Parser
from rnsgp_pipe.errors import InputError, RnsgpError
from rnsgp_pipe.pipeline import process
from rnsgp_pipe.pipeline.signals import interrupted_once
from rnsgp_pipe.version import __version__

COMMANDS = (restore, run, inspect, status, verify, merge, report, summarise, export)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    arguments.is_own_process = argv is None
    if argv is None:
        process.dedicate()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with interrupted_once():
        return _exit_status_of(arguments)


def _exit_status_of(arguments: Arguments) -> int:
    try:
        code = arguments.command(arguments)
        sys.stdout.flush()
    except RnsgpError as error:
        _complain(f"error: {error}")
        return WRONG_CALL if isinstance(error, InputError) else SOME_FAILED
    except KeyboardInterrupt:
        resumes = arguments.command in (restore.main, run.main)
        _complain("interrupted" + ("; run the same command again to resume" if resumes else ""))
        if arguments.is_own_process:
            # Threads may be deep in a compiler or a reader, and everything that they write is atomic.
            os._exit(INTERRUPTED)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return SOME_FAILED
    return code


def _parser() -> Parser:
    parser = Parser(
        prog="rnsgp",
        description="Restore noisy and damaged IMU recordings, with error bars and no tuning.",
        epilog="Exit status: 0 all done, 1 some recordings failed or the run had to stop, 2 wrong call.",
    )
    parser.add_argument("--version", action="version", version=f"rnsgp-pipe {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], (module.main.__doc__ or "").rstrip(".")
        # An abbreviation that works today would break when a flag is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=module.main)
        module.add_arguments(command)
    return parser


def _complain(message: str) -> None:
    from rnsgp_pipe.cli.terminal import plain
    from rnsgp_pipe.files.credentials import scrub

    # The terminal may be gone, which must not change the exit status.
    with suppress(OSError):
        print(f"rnsgp: {plain(scrub(message), lines=True)}", file=sys.stderr, flush=True)
