"""`rnsgp report`."""

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("store", metavar="OUT.zarr")
    add(
        "-o",
        "--output",
        metavar="FILE.html",
        help="default: beside the store; with --subject, never over the whole study's report",
    )
    add("--subject", action="append", dest="subjects", metavar="NAME", help="only this subject; may be repeated")


def main(arguments: Arguments) -> int:
    """Write a self-contained HTML report of a store."""
    from rnsgp_pipe.analysis.report.page import write_report
    from rnsgp_pipe.cli import terminal

    with terminal.progress("drawing") as report:
        path = write_report(arguments.store, arguments.output, subjects=arguments.subjects, progress=report)
    print(terminal.plain(path))
    return DONE
