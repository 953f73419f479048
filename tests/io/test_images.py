"""Grey levels come as they are stored. The files are put together here, byte by byte."""

import struct
import zlib

import numpy as np
import pytest

from fracdolfinx.io import read_image
from fracdolfinx.support.errors import InputError

pytestmark = pytest.mark.serial


def png(row, width, bits, colour_type):
    header = struct.pack(">IIBBBBB", width, 1, bits, colour_type, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"\0" + row), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def tiff(levels, kind, photometric, deflate=False):
    samples = 3 if photometric == 2 else 1
    data = np.repeat(levels, samples).astype(f"<{kind}").tobytes()
    data = zlib.compress(data) if deflate else data
    tags = {256: len(levels), 257: 1, 258: 8 * int(kind[1]), 259: 8 if deflate else 1}
    tags |= {262: photometric, 273: 8, 277: samples, 279: len(data), 339: 1 + (kind[0] == "i")}
    entries = b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in tags.items())
    start = b"II*\0" + struct.pack("<I", 8 + len(data))
    return start + data + struct.pack("<H", len(tags)) + entries + bytes(4)


def wide(*values):
    return struct.pack(f">{len(values)}H", *values)


FILES = {
    "rgb16.png": (png(wide(*[1000] * 3, *[46001] * 3), 2, 16, 2), [1000, 46001]),
    "rgba16.png": (png(wide(*[1000] * 3, 65535), 1, 16, 6), [1000]),
    "grey_alpha16.png": (png(wide(1000, 65535), 1, 16, 4), [1000]),
    "four_bits.png": (png(b"\x3f", 2, 4, 0), [3, 15]),
    "int8.tif": (tiff([-100, 50], "i1", 1), [-100, 50]),
    "uint32.tif": (tiff([1, 2**32 - 1], "u4", 1), [1, 2**32 - 1]),
    "white8.tif": (tiff([10, 70], "u1", 0), [10, 70]),
    "white8_deflated.tif": (tiff([10, 70], "u1", 0, deflate=True), [10, 70]),
    "white16.tif": (tiff([10, 7000], "u2", 0), [10, 7000]),
    "rgb16.tif": (tiff([1000, 46001], "u2", 2), [1000, 46001]),
    "rgb16_deflated.tif": (tiff([1000, 46001], "u2", 2, deflate=True), [1000, 46001]),
}


@pytest.mark.parametrize("name", FILES)
def test_levels_come_as_stored(comm, folder, name):
    content, levels = FILES[name]
    (folder / name).write_bytes(content)
    assert read_image(comm, folder / name).tolist() == [levels]


def test_a_colour_in_the_low_bytes_is_refused(comm, folder):
    (folder / "a.png").write_bytes(png(wide(1000, 1001, 1000), 1, 16, 2))
    with pytest.raises(InputError, match="colours"):
        read_image(comm, folder / "a.png")
