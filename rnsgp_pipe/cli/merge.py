"""`rnsgp merge`."""

import sys
from collections import Counter

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser

DESCRIPTION = (
    "Copy the results of several stores into one, for example those of two sites. If two recordings have the same "
    "subject and name but different results, nothing is copied."
)


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("stores", nargs="+", metavar="STORE.zarr", help="The stores of results to combine. They are not changed.")
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT.zarr",
        help="The store to copy them into. It may be new, or hold results already.",
    )


def main(arguments: Arguments) -> int:
    """Combine several stores of results into one."""
    from rnsgp_pipe.cli import terminal
    from rnsgp_pipe.files.folder import folder_at
    from rnsgp_pipe.pipeline.merge import merge
    from rnsgp_pipe.store import summary

    output = folder_at(arguments.output)
    with terminal.progress("copying") as report:
        outcome = merge([folder_at(store) for store in arguments.stores], output, report)
    for text in outcome.warnings:
        print(terminal.plain(f"warning: {text}"), file=sys.stderr)
    counts = Counter(row.status for row in outcome.rows)
    totals = ", ".join(f"{counts[status]} {status}" for status in (summary.DONE, summary.PENDING, summary.FAILED))
    print(terminal.plain(f"{outcome.copied} copied; {totals}: {output.location}"))
    return DONE
