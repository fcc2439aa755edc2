"""`rnsgp report`."""

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser, selection_argument, store_argument

DESCRIPTION = (
    "Write a report on the recordings of a store, with pictures of their damage and their restoration. It is one HTML "
    "file, which opens in a browser without a network."
)


def add_arguments(parser: Parser) -> None:
    store_argument(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE.html",
        help="The file to write. By default it goes beside the store, and a report on chosen subjects then gets a "
        "name of its own, so that it does not replace the whole study's.",
    )
    selection_argument(parser, "subject")


def main(arguments: Arguments) -> int:
    """Write a report on a store of results, as one HTML file."""
    from rnsgp_pipe.analysis.report.page import write_report
    from rnsgp_pipe.cli import terminal

    with terminal.progress("drawing") as report:
        path = write_report(arguments.store, arguments.output, subjects=arguments.subjects, progress=report)
    print(terminal.plain(path))
    return DONE
