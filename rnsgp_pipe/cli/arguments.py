"""What the commands share: exit statuses, and the arguments that several of them take."""

import argparse
import signal
from collections.abc import Callable
from typing import Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import OPTIONS

DONE = 0
SOME_FAILED = 1
WRONG_CALL = 2
# A shell gives this status to a program that Ctrl-C has ended.
INTERRUPTED = 128 + signal.SIGINT

Arguments = argparse.Namespace
Parser = argparse.ArgumentParser


def store_argument(parser: Parser) -> None:
    """Add the store that a command reads."""
    parser.add_argument(
        "store",
        metavar="OUT.zarr",
        help="The store of results, as a path or URL: the output of `rnsgp run`, or results.zarr in the folder that "
        "`rnsgp restore` wrote.",
    )


def selection_argument(parser: Parser, noun: str) -> None:
    """Add a flag such as --subject, whose values are collected under the plural, such as `subjects`."""
    parser.add_argument(
        f"--{noun}",
        action="append",
        dest=f"{noun}s",
        metavar="NAME",
        help=f"Include only the {noun} of this name. Repeat the option to name several.",
    )


def sensor_argument(parser: Parser, purpose: str) -> None:
    """Add --sensor. `purpose` says what is computed from it."""
    parser.add_argument(
        "--sensor",
        metavar="NAME",
        help=f"If a recording has several accelerometers, use this one for {purpose}. Give its channels' name without "
        "the axis, such as left_acc. The default is the first.",
    )


def reader_arguments(parser: Parser, variable_flag: str = "--variable") -> None:
    """Add a flag for each option of the readers. A command that has its own --variable gives another name for that."""
    group = parser.add_argument_group(
        "reading the files", "These are worked out from each file. Give one only if that fails or comes out wrong."
    )
    for option in OPTIONS:
        flag = variable_flag if option.name == "variable" else "--" + option.name.replace("_", "-")
        last_word = option.name.rpartition("_")[2]
        group.add_argument(
            flag,
            dest=option.name,
            type=_checked(option.parse),
            metavar=last_word.upper(),
            help=_as_sentence(option.help).replace("%", "%%"),
        )


def _as_sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _checked(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Wrap an option's parser, so that argparse shows its own message for a wrong value."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def picked(arguments: Arguments, *names: str) -> dict[str, Any]:
    """Some of the arguments by name, to pass on as keywords."""
    return {name: getattr(arguments, name) for name in names}


def read_options(arguments: Arguments) -> dict[str, Any]:
    return picked(arguments, *(option.name for option in OPTIONS))
