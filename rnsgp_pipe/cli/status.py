"""`rnsgp status`."""

import json

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser


def add_arguments(parser: Parser) -> None:
    parser.add_argument("store", metavar="OUT.zarr")
    parser.add_argument("--json", action="store_true", help="print JSON, with every recording")


def main(arguments: Arguments) -> int:
    """Show which recordings are done, pending and failed, also during a run."""
    from rnsgp_pipe.cli.outcome import describe_status
    from rnsgp_pipe.files.folder import folder_at
    from rnsgp_pipe.pipeline.status import read_status

    status = read_status(folder_at(arguments.store))
    print(json.dumps(status.to_mapping(), indent=2) if arguments.json else describe_status(status))
    return DONE
