"""`rnsgp inspect`."""

import json

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser, read_options, reader_arguments


def add_arguments(parser: Parser) -> None:
    parser.usage = "%(prog)s FILE [--json] [options]"
    parser.add_argument("file", metavar="FILE", help="a recording, as a path or URL")
    parser.add_argument("--json", action="store_true", help="print JSON")
    reader_arguments(parser)


def main(arguments: Arguments) -> int:
    """Show what is understood of a file, and what would be repaired."""
    from rnsgp_pipe.cli.terminal import plain
    from rnsgp_pipe.readers import ReadOptions, inspect, render_inspection

    found = inspect(arguments.file, ReadOptions(**read_options(arguments)))
    print(json.dumps(found, indent=2) if arguments.json else plain(render_inspection(found), lines=True))
    return DONE
