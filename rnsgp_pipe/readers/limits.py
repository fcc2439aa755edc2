"""Sizes beyond which a file is refused. Each lies far above real use."""

LINE_BYTES = 1 << 20
HEADER_LINES = 10_000
COLUMNS = 10_000
SUBJECTS = 100_000
ROWS_ON_ONE_STAMP = 1_000_000
# An archive may unpack to this many times its size, and any archive to UNPACKED_BYTES.
UNPACKED_RATIO = 200
UNPACKED_BYTES = 256 << 20
# Of the rectangle that a workbook's sheet spans, where most of it is empty.
EMPTY_CELLS = 5_000_000
