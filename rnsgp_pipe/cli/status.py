"""`rnsgp status`."""

import json

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser, store_argument

DESCRIPTION = (
    "Count the recordings of a store that are done, pending and failed, and show how far the pending ones have come "
    "and why the others failed. It changes nothing, and may be used while a run is going."
)


def add_arguments(parser: Parser) -> None:
    store_argument(parser)
    parser.add_argument("--json", action="store_true", help="Print JSON that lists every recording, instead of text.")


def main(arguments: Arguments) -> int:
    """Show which recordings are done, pending and failed, also during a run."""
    from rnsgp_pipe.cli.outcome import describe_status
    from rnsgp_pipe.files.folder import folder_at
    from rnsgp_pipe.pipeline.status import read_status

    status = read_status(folder_at(arguments.store))
    print(json.dumps(status.to_mapping(), indent=2) if arguments.json else describe_status(status))
    return DONE
