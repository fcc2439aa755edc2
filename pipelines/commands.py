"""Write docs/commands.md from the parser of `rnsgp`: python -m pipelines.commands"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

from rnsgp_pipe.cli import build_parser

PAGE = Path(__file__).resolve().parents[1] / "docs/commands.md"
INTRODUCTION = """\
# Commands

<!-- Made by `python -m pipelines.commands`. Change the parser, not this page. -->

This page lists every command and option of `rnsgp`, in the words of `rnsgp COMMAND --help`. Most studies need only
`rnsgp restore FOLDER -o RESULTS`. [Running a study](running.md) says how the options work together.
"""


def page() -> str:
    """The page's Markdown. An option that an earlier command has too is named, but not described again."""
    parser = build_parser()
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    paragraphs = [INTRODUCTION.strip(), _as_text(parser.epilog)]
    described_under: dict[str, str] = {}
    for name, command in commands.choices.items():
        paragraphs += _command_paragraphs(name, command, described_under)
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _command_paragraphs(name: str, command: argparse.ArgumentParser, described_under: dict[str, str]) -> Iterator[str]:
    """`described_under` has the command under which each row of a table was printed, and gains this one's rows."""
    required = [_spelling(action) for action in command._actions if action.required]
    yield f"## rnsgp {name}"
    yield _as_text(command.description).rstrip(".") + "."
    yield f"```text\nrnsgp {name} {' '.join(required)} [options]\n```"
    yield _as_text(command.epilog)

    flags_shared_with: dict[str, list[str]] = {}
    for group in command._action_groups:
        rows = []
        for action in group._group_actions:
            if action.dest == "help" or action.help == argparse.SUPPRESS:
                continue
            row = _row(action)
            first_command = described_under.setdefault(row, name)
            if first_command == name or action.required:
                rows.append(row)
            else:
                flags_shared_with.setdefault(first_command, []).append(f"`{_flag(action)}`")
        if rows:
            heading = "argument" if group.title == "positional arguments" else _as_text(group.title)
            yield "\n".join([f"| {heading} | meaning |", "|---|---|", *rows])
    for other, flags in flags_shared_with.items():
        yield f"It also takes these options of [`rnsgp {other}`](#rnsgp-{other}): {', '.join(flags)}."


def _row(action: argparse.Action) -> str:
    spelling = _spelling(action).replace("|", "\\|")
    meaning = _as_text((action.help or "") % vars(action))
    return f"| `{spelling}` | {meaning} |"


def _flag(action: argparse.Action) -> str:
    return next(flag for flag in action.option_strings if flag.startswith("--"))


def _spelling(action: argparse.Action) -> str:
    """How an argument is typed, such as `--rate HZ`."""
    if action.nargs == 0:
        return ", ".join(action.option_strings)
    choices = "|".join(map(str, action.choices or ()))
    metavar = " ".join(action.metavar) if isinstance(action.metavar, tuple) else action.metavar
    value = metavar or choices or action.dest.upper()
    if action.nargs in ("+", "*"):
        value += " ..."
    if not action.option_strings:
        return value
    return f"{action.option_strings[0]} {value}" if action.required else f"{', '.join(action.option_strings)} {value}"


def _as_text(words: str | None) -> str:
    """Help on one line. Flags become code, lest their dashes be joined, and Markdown's marks stay plain text."""
    line = " ".join((words or "").split())
    parts = re.split(r"(`[^`]*`|--[a-z][a-z-]*)", line)
    parts[::2] = [re.sub(r"([*<|\[])", r"\\\1", prose) for prose in parts[::2]]
    parts[1::2] = [f"`{code.strip('`')}`" for code in parts[1::2]]
    return "".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
