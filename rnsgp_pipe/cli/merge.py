"""`rnsgp merge`."""

import sys
from collections import Counter

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser


def add_arguments(parser: Parser) -> None:
    parser.add_argument("stores", nargs="+", metavar="STORE.zarr", help="the stores to join, which are only read")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.zarr", help="a new store, or one to add to")


def main(arguments: Arguments) -> int:
    """Join stores that were made apart, unless recordings that differ have the same name."""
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
