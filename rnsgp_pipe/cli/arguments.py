"""What the commands share: exit statuses, and the flags of the readers."""

import argparse
import signal
from collections.abc import Callable
from typing import Any

from rnsgp_pipe.errors import InputError
from rnsgp_pipe.readers import OPTIONS

DONE, SOME_FAILED, WRONG_CALL = 0, 1, 2
INTERRUPTED = 128 + signal.SIGINT

Arguments = argparse.Namespace
Parser = argparse.ArgumentParser


def reader_arguments(parser: Parser, variable_flag: str = "--variable") -> None:
    group = parser.add_argument_group("reading (default: worked out from each file)")
    for option in OPTIONS:
        flag, metavar = "--" + option.name.replace("_", "-"), option.name.rpartition("_")[2].upper()
        flag = variable_flag if option.name == "variable" else flag
        described = option.help.replace("%", "%%")
        group.add_argument(flag, dest=option.name, type=_checked(option.parse), metavar=metavar, help=described)


def _checked(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def picked(arguments: Arguments, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def read_options(arguments: Arguments) -> dict[str, Any]:
    return picked(arguments, *(option.name for option in OPTIONS))
