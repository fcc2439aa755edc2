"""Small binary files, written field by field from the makers' descriptions of their formats."""

import datetime
import functools
import io
import json
import math
import operator
import struct
import zipfile

import numpy as np

MOMENT = datetime.datetime(2024, 3, 15, 10)
SECOND = 1_710_496_800


def cwa_block(data, count, seconds=0.0, *, axes=3, size=2, rate=0x4A, scales=0, early_rate=None):
    """512 bytes, whose first sample is `seconds` after MOMENT. The rate code 0x4A is 100 Hz and ±8 g."""
    at = MOMENT + datetime.timedelta(seconds=math.floor(seconds) if early_rate else math.ceil(seconds))
    fields = (at.year - 2000, 26), (at.month, 22), (at.day, 17), (at.hour, 12), (at.minute, 6), (at.second, 0)
    stamp = sum(value << shift for value, shift in fields)
    offset = early_rate or round((math.ceil(seconds) - seconds) * 3200 / 2 ** (15 - (rate & 15)))
    head = (b"AX", 508, 7, 1, 0, stamp, scales | 300, 256, 0, 0, 0 if early_rate else rate, axes << 4 | size)
    block = struct.pack("<2sHHIIIHHBBBBhH", *head, offset, count) + data.ljust(480, b"\0")
    return block + struct.pack("<H", 0 if early_rate else -sum(struct.unpack("<255H", block)) % 65536)


def cwa(counts, per_block=80, hz=100, **settings):
    """`counts` is (sample, axis) of int16, or with size=0 one packed word for each sample."""
    starts = range(0, len(counts), per_block)
    pieces = [counts[start : start + per_block].astype("<i2" if counts.ndim == 2 else "<u4") for start in starts]
    blocks = [cwa_block(own.tobytes(), len(own), at / hz, **settings) for at, own in zip(starts, pieces, strict=True)]
    return b"MD\xfc\x03".ljust(1024, b"\xff") + b"".join(blocks)


def twelve_bit(counts):
    digits = "".join(f"{value & 0xFFF:03x}" for value in np.ravel(counts).tolist())
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def gt3x_record(kind, second, payload):
    record = struct.pack("<BBIH", 0x1E, kind, SECOND + second, len(payload)) + payload
    return record + bytes([~functools.reduce(operator.xor, record) & 0xFF])


def gt3x_log(counts, kind=0, rate=30):
    """A record for each second: type 0 has 12 bits as y, x, z; 26 has 16 bits, and 27 has 12, as x, y, z."""
    pack = {0: lambda own: twelve_bit(own[:, [1, 0, 2]]), 26: lambda own: own.astype("<i2").tobytes(), 27: twelve_bit}
    return b"".join(gt3x_record(kind, n, pack[kind](counts[rate * n :][:rate])) for n in range(len(counts) // rate))


def gt3x(log, serial="MOS2E1", firmware="1.9.2", extra="", calibration=None, member="log.bin"):
    ticks = (SECOND + 62_135_596_800) * 10**7
    info = f"Serial Number: {serial}\r\nFirmware: {firmware}\r\nSample Rate: 30\r\nStart Date: {ticks}\r\n{extra}"
    members = {"info.txt": info, member: log} | ({"calibration.json": json.dumps(calibration)} if calibration else {})
    return archive(members)


def archive(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in members.items():
            target.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def geneactiv(counts, gains=(25_000, 25_500, 26_000), offsets=(100, -200, 300)):
    """Pages of 300 samples at 100 Hz. Each sample is x, y and z in 12 bits, then light and the button in 12."""
    lines = ["Device Identity", "Accelerometer Range:-8 to 8", "Measurement Frequency:100 Hz", "Time Zone:GMT +01"]
    for axis, gain, offset in zip("xyz", gains, offsets, strict=True):
        lines += [f"{axis} gain:{gain}", f"{axis} offset:{offset}"]
    lines += ["Volts:300", "Lux:600", ""]
    for page in range(len(counts) // 300):
        samples = np.column_stack([counts[300 * page :][:300], np.full(300, 25 << 2 | 2)])
        lines += ["Recorded Data", f"Sequence Number:{page}", f"Page Time:2024-03-15 10:00:{3 * page:02}:000"]
        lines += ["Temperature:21.5", "Measurement Frequency:100.0", twelve_bit(samples).hex().upper()]
    return "\r\n".join([*lines, ""]).encode()


def edf(signals, onsets=None, bdf=False, date="15.03.24", recording=""):
    """Records of one second. `signals` maps labels to (record, sample) counts, of which 1,000 are 1 g."""
    width, records = 3 if bdf else 2, len(next(iter(signals.values())))
    rows = [(label, "", "g", -8, 8, -8000, 8000, "", own.shape[1], "") for label, own in signals.items()]
    if onsets is not None:
        rows.append((f"{'B' if bdf else 'E'}DF Annotations", "", "", -1, 1, -32768, 32767, "", 10, ""))
    kind = "" if onsets is None else f"{'B' if bdf else 'E'}DF+D"
    fixed = ("X", recording, date, "10.00.00", 256 * (len(rows) + 1), kind, records, 1, len(rows))
    header = "".join(str(each).ljust(size) for each, size in zip(fixed, (80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    sizes = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
    header += "".join(str(row[field]).ljust(size) for field, size in enumerate(sizes) for row in rows)
    data = (b"\xffBIOSEMI" if bdf else b"0       ") + header.encode()
    for record in range(records):
        data += b"".join(int(n).to_bytes(width, "little", signed=True) for own in signals.values() for n in own[record])
        data += b"" if onsets is None else f"+{onsets[record]}\x14\x14".encode().ljust(10 * width, b"\0")
    return data


def xlsx(**sheets):
    import openpyxl

    book, saved = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def ods(**sheets):
    import pandas as pd

    with pd.ExcelWriter(saved := io.BytesIO(), engine="odf") as writer:
        for name, rows in sheets.items():
            pd.DataFrame([dict(enumerate(row)) for row in rows]).to_excel(
                writer, sheet_name=name, header=False, index=False
            )
    return saved.getvalue()
