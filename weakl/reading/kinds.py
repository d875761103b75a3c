"""Tell a file's format by its start, and call a file that holds no table by its name."""

import re

from weakl.errors import InputError
from weakl.reading import nem12, records, workbooks
from weakl.reading.source import Format
from weakl.storage.location import Location

PARQUET = b"PAR1"
_AS_CSV, _UNPACK = "Export the data as CSV, Excel or Parquet.", "Unpack it, and give its files."
_NO_TABLES = {
    rb"\s*%PDF-": ("a PDF document", _AS_CSV),
    rb"\{\\rtf": ("an RTF document", _AS_CSV),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("a picture", _AS_CSV),
    rb"SQLite format 3\0|.{4}Standard (Jet|ACE) DB": ("a database", _AS_CSV),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("a NetCDF or HDF5 file", _AS_CSV),
    rb"GRIB...[\x01\x02]": ("a GRIB file", _AS_CSV),
    rb"ARROW1\0|FEA1\0": ("an Arrow or Feather file", _AS_CSV),
    rb"\x80[\x04\x05]\x95": ("a Python pickle", _AS_CSV),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
}


def binary_kind(file: Location, start: bytes) -> str | None:
    """Either "parquet" or "workbook", or None for what may be text. A file that is known to be neither is refused."""
    for mark, (name, remedy) in _NO_TABLES.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{file} is {name}, which cannot be read as a table. {remedy}")
    return "parquet" if start.startswith(PARQUET) else "workbook" if start.startswith(workbooks.MARKS) else None


def text_kind(start: str, form: Format) -> str:
    """One of "json", "nem12", "markup" and "delimited"."""
    if records.is_json(start) and not form.delimiter:
        return "json"
    if nem12.START.match(start):
        return "nem12"
    return "markup" if workbooks.is_markup(start) else "delimited"
