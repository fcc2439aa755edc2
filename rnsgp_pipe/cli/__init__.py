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
    """Run the command in `argv`, and return its exit status.

    Without `argv` this is the `rnsgp` program itself, which may tune the process, start children and exit at once.
    """
    arguments = build_parser().parse_args(argv)
    arguments.is_own_process = argv is None
    if argv is None:
        process.dedicate()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with interrupted_once():
        return _exit_status_of(arguments)


def _exit_status_of(arguments: Arguments) -> int:
    """Run the chosen command. An error or an interruption becomes one line on standard error, and an exit status."""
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
        # A reader such as `head` has gone. Python's own flush at exit must not fail on it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return SOME_FAILED
    return code


def build_parser() -> Parser:
    """The parser of all commands. Each is a module with `add_arguments`, `main` and a `DESCRIPTION` for its help.

    The docstring of `main` is the command's line in the list of commands.
    """
    parser = Parser(
        prog="rnsgp",
        description="Restore noisy and damaged IMU recordings, with error bars and no tuning. "
        "To begin, try `rnsgp restore FOLDER -o RESULTS`. `rnsgp COMMAND --help` explains a command.",
        epilog="The exit status is 0 if all was done, 1 if some recordings failed or the command had to stop, "
        "and 2 if it was called wrongly.",
    )
    parser.add_argument("--version", action="version", version=f"rnsgp-pipe {__version__}", help="Print the version.")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        name = module.__name__.rpartition(".")[2]
        # An abbreviation that works today would break when a flag is added.
        command = commands.add_parser(
            name, help=module.main.__doc__, description=module.DESCRIPTION, allow_abbrev=False
        )
        command.set_defaults(command=module.main)
        module.add_arguments(command)
    return parser


def _complain(message: str) -> None:
    """Print a message on standard error, without credentials or control characters."""
    from rnsgp_pipe.cli.terminal import plain
    from rnsgp_pipe.files.credentials import scrub

    # The terminal may be gone, which must not change the exit status.
    with suppress(OSError):
        print(f"rnsgp: {plain(scrub(message), lines=True)}", file=sys.stderr, flush=True)
