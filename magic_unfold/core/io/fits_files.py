"""Reading any table or image of a FITS file, through astropy. Null cells become NaN."""

import gzip
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.caps import MAX_FITS_BYTES, require_at_most
from magic_unfold.core.errors import reading
from magic_unfold.core.io.files import first_bytes
from magic_unfold.core.io.fits_tables import IMAGE, FitsTable, Header
from magic_unfold.core.parallel.threads import muted

GZIP, FITS = b"\x1f\x8b", b"SIMPLE  ="
UNIT_IN_COMMENT = re.compile(r"\s*\[([^\]]+)\]")


def read_content(path: Path) -> bytes:
    """Return the bytes of a FITS file, unpacked if it is gzipped."""
    stored = first_bytes(path, cap=MAX_FITS_BYTES)
    return _gunzip(stored) if stored.startswith(GZIP) else stored


def _gunzip(content: bytes) -> bytes:
    """Decompress with libdeflate, three times as fast as zlib, unless there are several members."""
    import deflate

    checksum, size = (int.from_bytes(each, "little") for each in (content[-8:-4], content[-4:]))
    if size <= MAX_FITS_BYTES:
        try:
            whole = deflate.gzip_decompress(content)
            if deflate.crc32(whole) == checksum:
                return whole
        except (deflate.DeflateError, ValueError):
            pass  # zlib reads it, or says what is wrong
    whole = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FITS_BYTES + 1)
    require_at_most(len(whole), MAX_FITS_BYTES, "bytes", "Is it the right file?")
    return whole


def read_extensions(path: Path) -> list[FitsTable]:
    """Read every table and image extension of a FITS file, which may be gzipped."""
    from astropy.io import fits

    with reading(path, "a FITS file"), muted(Warning):
        content = read_content(path)
        found = []
        with fits.open(io.BytesIO(content)) as hdus:
            for number, hdu in enumerate(hdus):
                place = hdu.fileinfo()
                if place["datLoc"] + place["datSpan"] > len(content):
                    raise EOFError(f"it ends inside extension {number}")
                is_image = isinstance(hdu, fits.ImageHDU) and hdu.size > 0
                if is_image or isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                    found.append(_extension(path, number, hdu))
        return found


def parse_header(blocks: bytes, path: Path) -> Header:
    """Read a header from its bytes, which lie in the file `path`."""
    from astropy.io import fits

    with reading(path, "a FITS file"), muted(Warning):
        return _header(fits.Header.fromfile(io.BytesIO(blocks)), path)


def _header(header: Any, path: Path) -> Header:
    """Convert astropy's header. Of two cards with one keyword the first counts."""
    from astropy.io.fits import Undefined

    values, unit_of = {}, {}
    for card in header.cards:
        card.verify("silentfix+ignore")  # text without quotes, say
        if (keyword := card.rawkeyword.upper()) not in values:
            is_blank = isinstance(card.rawvalue, Undefined)
            values[keyword] = None if is_blank else card.rawvalue
            if unit := UNIT_IN_COMMENT.match(card.comment):
                unit_of[keyword] = unit[1]
    return Header(values, unit_of.get, path)


def _extension(path: Path, number: int, hdu: Any) -> FitsTable:
    header = _header(hdu.header, path)
    if hdu.is_image:
        return FitsTable(number, header, {IMAGE: hdu.data})
    columns = {column.name.upper(): _cells(hdu.data, column) for column in hdu.columns}
    return FitsTable(number, header, columns)


def _cells(data: Any, column: Any) -> Any:
    """Return a column, with NaN where it holds its TNULL."""
    values = data[column.name]
    if column.null is None or column.null == "" or values.dtype.kind in "SU":
        return values
    if values.dtype == object:  # arrays of variable length
        return [np.where(cell == column.null, np.nan, cell) for cell in values]
    stored = data.view(np.ndarray)[column.name]  # before TSCAL and TZERO
    if stored.dtype.kind == "S":
        is_null = np.char.strip(stored) == str(column.null).strip().encode()
    else:
        is_null = (stored == column.null).reshape(values.shape)
    return np.where(is_null, np.nan, values) if is_null.any() else values
