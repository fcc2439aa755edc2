"""`rnsgp export`."""

from rnsgp_pipe.cli.arguments import DONE, Arguments, Parser, picked


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("store", metavar="OUT.zarr")
    add("-o", "--output", metavar="PATH", help="a file or a folder; default: beside the store")
    add("--format", choices=("parquet", "csv", "netcdf"), help="default: from the output's ending, or else parquet")
    add("--subject", action="append", dest="subjects", metavar="NAME", help="only this subject; may be repeated")
    add("--recording", action="append", dest="recordings", metavar="NAME", help="only this recording; may be repeated")
    add("--variable", action="append", dest="variables", metavar="NAME", help="only this variable; may be repeated")
    add("--events", action="store_true", help="write the table of events instead of the samples")
    add("--start", metavar="TIME", help="an ISO time, or seconds as in the seconds column")
    add("--end", metavar="TIME", help="likewise")
    add("--overwrite", action="store_true", help="replace files that exist")


def main(arguments: Arguments) -> int:
    """Write results as Parquet, CSV or netCDF."""
    from rnsgp_pipe.analysis.export.write import export

    chosen = picked(arguments, "subjects", "recordings", "variables", "events", "start", "end")
    options = picked(arguments, "format", "overwrite")
    print(*export(arguments.store, arguments.output, **chosen, **options), sep="\n")
    return DONE
