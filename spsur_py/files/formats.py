"""Name the format of a file that is not what the reader expects."""

from __future__ import annotations

import re
from pathlib import Path

from spsur_py.errors import DataError

_EXPORT = "which cannot be read. Export it as .csv or .xlsx"
_UNPACK = "which cannot be read. Unpack it first"
_STATA_WEIGHTS = (
    "Stata's own binary weights, which cannot be read. In Stata, write them as text with "
    "spmatrix export or spmat export"
)
_OURS = {
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[n-s][\x01\x02]\x01\0",
    "parquet": rb"PAR1\x15",
    "r": rb"RD[XAB][23]\n|X\n\0\0\0",
    "map": rb"\0\0\x27\x0a|SQLite format 3",
    "mat": rb"MATLAB 5\.0",
}
# What a file starts with, and what to say about it.
_SIGNATURES = {
    _OURS[
        "excel"
    ]: "an Excel workbook or a zip archive, whose name should end in .xlsx, .xls or .zip",
    _OURS["stata"]: "a Stata file, whose name should end in .dta",
    _OURS["parquet"]: "a Parquet file, whose name should end in .parquet",
    _OURS["r"]: "an R data file, whose name should end in .RData or .rds",
    _OURS["map"]: "a map, whose name should end in .shp or .gpkg",
    _OURS["mat"]: "a MATLAB file, which only read_weights reads, under a name that ends in .mat",
    rb"MATLAB 7\.3": "in MATLAB's format 7.3, which cannot be read. In MATLAB, save it with -v7",
    rb"\$FL[23]": f"an SPSS file, {_EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file, {_EXPORT}",
    rb"ARROW1\0|FEA1\0": f"a Feather file, {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file, {_EXPORT}",
    rb"\x93NUMPY": "a NumPy file, which cannot be read here. Open it with numpy.load",
    rb"\x80[\x02-\x05]": f"a Python pickle, {_EXPORT}",
    rb"\0\0[\x02\x1a]\0[\0-\x06][\x04\x10]": f"a Lotus worksheet, {_EXPORT}",
    rb"\0\x01\0\0Standard (Jet|ACE)": f"an Access database, {_EXPORT}",
    rb"New MicroTSP": f"an EViews workfile, {_EXPORT}",
    rb"# (Created by Octave|name: \w+\r?\n# type:)": "Octave's text. In Octave, save it with -v7",
    rb"list\( *(N *=|num *=|adj *=)": "a GeoBUGS list, which cannot be read. Export it as .gal",
    rb"%PDF-": "a PDF document, not a table",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture, not a table",
    rb"7z\xbc\xaf|Rar!\x1a": f"a 7-Zip or RAR archive, {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard, {_UNPACK}, or compress it with gzip",
    rb"(?s:.{257})ustar[\0 ]": f"a tar archive, {_UNPACK}",
    rb"version https://git-lfs": "a Git LFS pointer. Download the file that it stands for",
    rb"(\xef\xbb\xbf)?\s*(?i:<!doctype html|<html|<table|<\?xml)": (
        "a web page or XML, not a table. Download the file itself, or save it as .csv or .xlsx"
    ),
}
_ENDINGS = {
    **dict.fromkeys(["sav", "zsav", "por"], f"an SPSS file, {_EXPORT}"),
    **dict.fromkeys(["sas7bdat", "xpt"], f"a SAS file, {_EXPORT}"),
    **dict.fromkeys(["pkl", "pickle"], f"a Python pickle, {_EXPORT}"),
    **dict.fromkeys(["stswm", "spmat"], _STATA_WEIGHTS),
    **dict.fromkeys(["gdt", "gdtb"], f"a gretl file, {_EXPORT}"),
    **dict.fromkeys(["docx", "doc", "odt"], "a document, not a table"),
    "npz": "a NumPy file, which cannot be read here. Use numpy.load or scipy.sparse.load_npz",
    "numbers": f"a Numbers workbook, {_EXPORT}",
}
SIGNATURE_BYTES = 1024


def refuse_known_format(start: bytes, expected: str = "csv") -> None:
    """If a file's first bytes show another format than the expected one, say which."""
    if expected in _OURS and re.match(_OURS[expected], start):
        return
    for signature, what in _SIGNATURES.items():
        if re.match(signature, start):
            raise DataError(f"It is {what}.")
    is_text = re.fullmatch(rb"[^\0-\x08]*[,;\t][^\0-\x08]*", start) and start.lstrip()[:1] != b"{"
    if is_text and expected in _OURS:
        raise DataError(
            "It cannot be read as its name says: it is text. Let the name end in .csv.",
            code="unreadable",
        )


def refuse_known_ending(path: Path) -> None:
    """Formats that have no signature, or share one."""
    what = _ENDINGS.get(path.suffix[1:].lower())
    if what:
        raise DataError(f"It is {what}.")
