"""Random recordings, written in random dialects."""

import gzip
import random
from dataclasses import dataclass

import numpy as np

from tests.readers.helpers import ACC, GYR

# name: (header, whether dated, the cell for a number of nanoseconds)
CLOCKS = {
    "elapsed s": ("time (s)", False, lambda ns: f"{ns / 1e9:.3f}"),
    "elapsed ms": ("Elapsed [ms]", False, lambda ns: f"{ns // 10**6}"),
    "elapsed us": ("time_us", False, lambda ns: f"{ns // 10**3}"),
    "Unix s": ("timestamp", True, lambda ns: f"{ns // 10**9}.{ns % 10**9:09}"),
    "Unix ms": ("epoch (ms)", True, lambda ns: f"{ns // 10**6}"),
    "Unix ns": ("timestamp", True, str),
    "ISO": ("time", True, lambda ns: str(np.datetime64(ns // 10**6, "ms"))),
    "ISO with a space": ("datetime", True, lambda ns: str(np.datetime64(ns // 10**3, "us")).replace("T", " ")),
    "ISO with an offset": ("time", True, lambda ns: f"{np.datetime64(ns // 10**6 - 18_000_000, 'ms')}-05:00"),
}
HEADERS = ("{short}_{axis}", "{letter}{axis}", "{long} {axis} ({unit})", "{short}.{axis} [{unit}]", "{axis}_{long}")
SENSORS = {
    "acc": {"short": "acc", "letter": "a", "long": "Accelerometer", "unit": "m/s²"},
    "gyr": {"short": "gyro", "letter": "g", "long": "Gyroscope", "unit": "°/s"},
}
ABOVE = (
    "Gait study, visit 2",
    "# logger v1.4",
    "",
    "Opérateur: Zoë",
    "// 3 axes",
    "Serial{0}4711",
    "Date{0}2024-03-15",
)
BELOW = ("", "End of data", "# 2 packets lost", "Notes: sat down after 30 s")
AWKWARD = (
    "a clock for each sensor",
    "a clock for each channel",
    "a row of rates",
    "a subject number first",
    "a logging time",
    "unpadded fractions",
    "bursts",
    "a time with no values",
    "labelled cells",
    "a serial monitor",
)


@dataclass
class Written:
    lines: list[str]
    first_row: int  # in `lines`
    delimiter: str
    line_end: str
    encoding: str
    packed: bool
    channels: list[str]
    time: np.ndarray  # ns
    values: np.ndarray

    def __repr__(self):
        return f"Written({self.encoding}, {self.line_end!r}, {len(self.time)} rows, {self.lines[: self.first_row + 3]})"

    def to_bytes(self, lines=None):
        data = self.line_end.join(lines or self.lines).encode(self.encoding)
        return gzip.compress(data, mtime=0) if self.packed else data


def written(seed, rows=(2, 3, 10, 50, 300)):
    """A table with one time column and a header."""
    choose, rng = random.Random(seed), np.random.default_rng(seed)
    count, delimiter = choose.choice(rows), choose.choice(",;\t| ")
    time_header, dated, spell_time = CLOCKS[choose.choice(list(CLOCKS))]
    steps = choose.choice([1, 5, 10, 40]) * rng.choice([1, 2, 150], count, p=[0.9, 0.08, 0.02])
    # A recording that is mostly breaks would leave the unit of its time in real doubt.
    steps[:3] = steps[:3].clip(max=40)
    time = (np.cumsum(steps) + dated * choose.randrange(10**12, 2 * 10**12)) * 10**6

    channels = choose.choice([ACC, GYR, ACC + GYR])
    style = choose.choice(["{:.17g}", "{:.6f}", "{:.4f}", "{:+.2f}", "{:.8e}", "{:.5E}", "{:.0f}"])
    size = 3000 if style == "{:.0f}" else choose.choice([0.5, 10, 3000])
    texts = [[style.format(value) for value in rng.normal(0, size, count)] for _ in channels]
    values = np.array([[float(text) for text in column] for column in texts]).T
    for _ in range(choose.choice([0, count // 10])):
        row, column = choose.randrange(count), choose.randrange(len(channels))
        texts[column][row] = choose.choice(["NaN", "NA", "nan"] + [""] * (delimiter != " "))
        values[row, column] = np.nan

    naming, case = choose.choice(HEADERS), choose.choice([str, str.lower, str.upper])
    columns = [[time_header, *map(spell_time, time.tolist())]]
    columns += [[naming.format(**SENSORS[n[:3]], axis=n[-1]), *own] for n, own in zip(channels, texts, strict=True)]
    if delimiter != "," and choose.random() < 0.4:
        columns = [[header, *(cell.replace(".", ",") for cell in cells)] for header, *cells in columns]
    columns += choose.choice([[], [["label", *["walk"] * count]], [["packet", *map(str, range(count))]]])
    if choose.random() < 0.5:
        choose.shuffle(columns)

    quoted, between = choose.random() < 0.2, delimiter + choose.choice(["", "", " "])
    trailing = choose.choice(["", "", delimiter])
    table = [
        between.join(f'"{cell}"' if quoted or (delimiter == " " and " " in cell) else cell for cell in row) + trailing
        for row in zip(*columns, strict=True)
    ]
    above = [line.format(delimiter) for line in choose.sample(ABOVE, choose.choice([0, 0, 1, 3]))]
    below = choose.sample(BELOW, choose.choice([0, 0, 1, 2])) + [""] * (choose.random() < 0.8)
    return Written(
        [*above, case(table[0]), *table[1:], *below],
        len(above) + 1,
        delimiter,
        choose.choice(["\n", "\r\n", "\r"]),
        choose.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        choose.random() < 0.1,
        channels,
        time,
        values,
    )


def awkward(seed):
    """One of the layouts that are no plain table, with its right times and values."""
    choose, rng = random.Random(seed), np.random.default_rng(seed)
    count, step, delimiter = choose.choice([120, 240]), choose.choice([5, 10, 20]), choose.choice(",;\t")
    ms, values = step * np.arange(count), rng.normal(0, choose.choice([0.5, 10]), (count, 6)).round(4)
    naming = choose.choice(HEADERS[:4])
    names = [naming.format(**SENSORS[name[:3]], axis=name[-1]) for name in ACC + GYR]
    texts, elapsed = [[f"{value:.4f}" for value in row] for row in values], [f"{each / 1000:.3f}" for each in ms]
    channels, time, first_row = ACC + GYR, ms * 10**6, 1
    kind = AWKWARD[seed % len(AWKWARD)]

    if kind in ("a clock for each sensor", "a clock for each channel", "a row of rates"):
        slow = choose.choice([2, 3, 5])
        own = [(elapsed[n * slow], *texts[n * slow][3:]) if n * slow < count else ("",) * 4 for n in range(count)]
        values[np.arange(count) % slow > 0, 3:] = np.nan
        sensors = [[["acc_time", *names[:3]], ["gyro_time", *names[3:]]]]
        sensors += [[[elapsed[n], *texts[n][:3]], list(own[n])] for n in range(count)]
        if kind == "a clock for each sensor":
            rows = [fast + other for fast, other in sensors]
        elif kind == "a clock for each channel":
            sensors[0][0][0] = sensors[0][1][0] = choose.choice(["X [s]", "Time (s)", "t"])
            rows = [[cell for clock, *cells in row for each in cells for cell in (clock, each)] for row in sensors]
        else:
            rows, first_row = [fast[1:] + other[1:] for fast, other in sensors], 2
            rows.insert(1, [f"{1000 / step} Hz"] * 3 + [f"{1000 / step / slow!r} Hz"] * 3)
    elif kind == "a subject number first":
        rows, first_row = [[str(seed % 30 + 1), elapsed[n], *texts[n]] for n in range(count)], 0
        channels = [f"column_{n}" for n in range(2, 8)]
    elif kind == "a logging time":
        late = (ms + rng.uniform(0, 0.9 * step, count) * (ms > 0)) / 1000 + 1_700_000_000
        rows = [
            ["logged time", "sensor time (s)", *names],
            *([f"{late[n]:.6f}", elapsed[n], *texts[n]] for n in range(count)),
        ]
        time = time + 1_700_000_000 * 10**9
    elif kind == "unpadded fractions":
        time = time + 1_700_000_000 * 10**9 + 1234
        rows = [["stamp", *names], *([f"{time[n] // 10**9}.{time[n] % 10**9}", *texts[n]] for n in range(count))]
    elif kind == "bursts":
        size = choose.choice([3, 4, 8])
        rows = [
            ["time (ms)", *names],
            *([f"{n // size * size * step + n % size / 5:.1f}", *texts[n]] for n in range(count)),
        ]
    elif kind == "a time with no values":
        rows = [["time (s)", *names], *([elapsed[n], *texts[n]] for n in range(count))]
        rows.insert(choose.randint(2, count + 1), ["0"] + [""] * 6)
    else:
        mark = choose.choice([":", ": ", " = "])
        rows = [
            ["t (s)", *(name[0] + name[-1] for name in ACC + GYR)],
            *([elapsed[n], *texts[n]] for n in range(count)),
        ]
        if kind == "labelled cells":
            rows, first_row = (
                [[name + mark + cell for name, cell in zip(rows[0], row, strict=True)] for row in rows[1:]],
                0,
            )
        else:
            rows = [[f"00:00:{max(0, n - 1) * step / 1000:06.3f} -> {row[1]}", *row[2:]] for n, row in enumerate(rows)]

    if delimiter != "," and kind not in ("labelled cells", "a serial monitor") and choose.random() < 0.3:
        rows[first_row:] = [[cell.replace(".", ",") for cell in row] for row in rows[first_row:]]
    lines = [*map(delimiter.join, rows), ""]
    line_end, encoding = choose.choice(["\n", "\r\n"]), choose.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return Written(lines, first_row, delimiter, line_end, encoding, choose.random() < 0.1, channels, time, values)
