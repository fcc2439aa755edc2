"""`rnsgp verify`."""

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser


def add_arguments(parser: Parser) -> None:
    parser.add_argument("store", metavar="OUT.zarr")


def main(arguments: Arguments) -> int:
    """Check every value of a store against its checksum; exit 1 if anything is lost or damaged."""
    from rnsgp_pipe.cli import terminal
    from rnsgp_pipe.files.folder import folder_at
    from rnsgp_pipe.store.root import UNLISTED_REMEDY
    from rnsgp_pipe.store.verify import verify

    folder = folder_at(arguments.store)
    with terminal.progress("verifying") as report:
        findings = verify(folder, report)
    for path, problem in findings.problems.items():
        print(terminal.plain(f"damaged: {path}: {problem}"))
    for path in findings.unlisted:
        print(terminal.plain(f"not in the summary: {path}"))
    if findings.format == 1:
        print(
            "this store has no checksums until it is run again: a lost or cut file is found, a changed value may not be"
        )
    outcome = "all is whole"
    if findings.problems:
        outcome = "run the `rnsgp run` command again with --overwrite to mend it"
    elif findings.unlisted:
        outcome = UNLISTED_REMEDY
    print(terminal.plain(f"{findings.recordings} recordings checked in {folder.location}; {outcome}"))
    return SOME_FAILED if findings.problems or findings.unlisted else DONE
