"""`rnsgp verify`."""

from rnsgp_pipe.cli.arguments import DONE, SOME_FAILED, Arguments, Parser, store_argument

DESCRIPTION = (
    "Check every value of a store against the checksum that was taken when it was written, for example after copying "
    "the store. It changes nothing. The exit status is 1 if anything is lost or damaged."
)


def add_arguments(parser: Parser) -> None:
    store_argument(parser)


def main(arguments: Arguments) -> int:
    """Check that nothing in a store of results is lost or damaged."""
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
            "this store is from an earlier release, and has no checksums until it is run again; "
            "a lost or shortened file is noticed, but a changed value may not be"
        )
    outcome = "all is whole"
    if findings.problems:
        outcome = "to mend it, repeat the `rnsgp run` or `rnsgp restore` command that made it, with --overwrite"
    elif findings.unlisted:
        outcome = UNLISTED_REMEDY
    print(terminal.plain(f"{findings.recordings} recordings checked in {folder.location}; {outcome}"))
    return SOME_FAILED if findings.problems or findings.unlisted else DONE
