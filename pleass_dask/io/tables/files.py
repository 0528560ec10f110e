"""Find the files that a path means, and open each by what it holds, whatever its name says."""

import io
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa

from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.errors import InputError, listing

_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_COMPRESSED |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 9)}
_FORMATS = {
    rb"PAR1": "parquet",
    rb"ARROW1|FEA1|\xff\xff\xff\xff": "feather",
    rb"PK\x03\x04": "zip",
    rb"\xd0\xcf\x11\xe0": "sheet",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "dta",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"\$FL[23]@": "sav",
}
_OTHER_FORMATS = {
    rb"[XAB]\n(\x00\x00\x00[23\x02\x03]|[\x02\x03]\x00\x00\x00|[23]\n)": "an R object (.rds)",
    rb"RD[XAB][23]\n": "an R workspace (.RData)",
    rb"\x89HDF": "an HDF5 or NetCDF file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK": "a DuckDB database",
    rb".{4}Standard (Jet|ACE) DB": "an Access database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d": "a MATLAB file",
    rb"ORC[^\w,;| \t]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a 7z, RAR or tar archive",
    rb".{0,200}SPSS PORT FILE": "an SPSS portable file (.por)",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"""(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:""": "JSON",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE|!doctype|html)": "a web page or XML",
}
_WORKBOOK_PARTS = ("xl/", "content.xml")
_MOST_LAYERS = 3


@dataclass(frozen=True)
class File:
    """A file, with the columns that its folders' names give, as in `site=a/`."""

    place: Place
    size: int
    keys: dict[str, Any] = field(default_factory=dict)
    is_part: bool = False
    """Whether it was found in a folder or by a pattern, where an empty one does no harm."""


def find_files(paths: Path | Sequence[Path], storage_options: Options) -> list[File]:
    """Expand patterns and folders. A name that exists is never a pattern."""
    found = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not (files := _expand(Place.of(path, storage_options))):
            raise InputError(f"There is no file at {os.fspath(path)!r}.")
        found += files
    if not found:
        raise InputError("No file is named.")
    return found


def _expand(place: Place) -> list[File]:
    fs, root = place.fs, place.path
    if place.on_web and (place.query or "*" not in root):
        return [File(place, 0)]
    if not place.exists():
        root = re.split(r"[*?\[]", root)[0].rpartition("/")[0]
        found = fs.glob(place.path, detail=True)
    elif fs.isfile(root) and ((size := fs.size(root)) or place.is_local):
        return [File(place, size)]
    else:  # On object storage an empty file may stand for a folder.
        found = fs.find(f"{root}/", detail=True)
    within = {
        name.removeprefix(f"{root}/"): facts["size"] or 0
        for name, facts in sorted(found.items())
        if name.startswith(f"{root}/") and (facts["type"] == "file" or fs.isfile(name))
    }
    if any(name.startswith("_delta_log/") for name in within):
        raise InputError(
            f"{place} is a Delta table, whose folder also holds deleted rows. Read it with a Delta "
            "library, and pass the table to from_dataframe."
        )
    # A pattern that asks for a hidden name, such as "_v*.csv", gets it.
    asked = sum(map(_is_hidden, place.path.removeprefix(root).split("/")))
    names = [n for n in within if sum(map(_is_hidden, n.split("/"))) <= asked and n[-1:] not in "/"]
    keys = _typed([dict(re.findall(r"([^/=]+)=([^/]*)/", name)) for name in names])
    return [
        File(replace(place, path=f"{root}/{name}"), within[name], file_keys, is_part=True)
        for name, file_keys in zip(names, keys, strict=True)
    ]


def _is_hidden(name: str) -> bool:
    """Writers leave markers, checksums, checkpoints and failed attempts beside the parts."""
    return (name.startswith(("_", ".")) and "=" not in name) or name.endswith("_$folder$")


def _typed(keys: list[dict[str, str]]) -> list[dict[str, Any]]:
    """Parse the Hive partition keys of each file.

    A key's values become whole numbers only if all of them are, so `007` keeps its zeros.
    """
    blank = "__HIVE_DEFAULT_PARTITION__"
    text = {
        k
        for file_keys in keys
        for k, v in file_keys.items()
        if not re.fullmatch(rf"0|-?[1-9]\d{{0,17}}|{blank}", v)
    }
    return [
        {
            unquote(k): None if v == blank else unquote(v) if k in text else int(v)
            for k, v in file_keys.items()
        }
        for file_keys in keys
    ]


def _match(start: bytes, signatures: dict[bytes, str]) -> str | None:
    return next((kind for mark, kind in signatures.items() if re.match(mark, start, re.S)), None)


@contextmanager
def opened(place: Place, unpack: bool = True) -> Iterator[tuple[str, Any, bool]]:
    """Yield a file's format, a stream of its unpacked bytes, and whether that is the raw file.

    Without `unpack`, a compressed file stays as it is, with the format "packed" or "zip".
    """
    with ExitStack() as stack:
        if place.on_web:  # A web server need not serve parts of a file.
            copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "download")
            try:
                with place.requesting():
                    place.fs.get_file(place.path, copy)
            except FileNotFoundError:
                raise InputError(f"There is no file at {str(place)!r}.") from None
        if place.on_web or place.is_local:
            raw = stack.enter_context(open(copy if place.on_web else place.path, "rb"))
        else:
            raw = stack.enter_context(place.fs.open(place.path, "rb"))
        file: Any = raw
        for _ in range(_MOST_LAYERS):
            start = file.peek(512)[:512] if hasattr(file, "peek") else _peek(file)
            codec = next((c for mark, c in _COMPRESSED.items() if start.startswith(mark)), None)
            kind = "packed" if codec else _match(start, _FORMATS) or "text"
            if kind in ("packed", "zip") and not unpack:
                break
            if codec:
                file = stack.enter_context(io.BufferedReader(_decompressed(file, codec)))
                continue
            if kind != "text" and file is not raw:  # These formats jump about in their file.
                spool = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(file, spool)
                file = spool
                file.seek(0)
            if kind == "zip":
                member = _member(stack.enter_context(zipfile.ZipFile(file)), place)
                if member is not None:
                    file = stack.enter_context(member)
                    continue
                kind = "sheet"
                file.seek(0)
            break
        else:
            raise InputError(f"{place} is compressed over and over. Unpack it first.")
        if kind == "text" and (other := _match(start, _OTHER_FORMATS)):
            raise InputError(
                f"{place} is {other}, a format that read_table does not read. Save the table as "
                "CSV or Parquet, or load it yourself and pass it to from_dataframe."
            )
        yield kind, file, file is raw


def _peek(file: Any) -> bytes:
    start = bytes(file.read(512))
    file.seek(0)
    return start


def _member(archive: zipfile.ZipFile, place: Place) -> Any:
    """The one file in an archive, or None if the archive is a workbook."""
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if any(name.startswith(_WORKBOOK_PARTS) for name in names):
        return None
    if len(names) != 1:
        raise InputError(f"{place} must hold one table, not {listing(names)}.")
    return archive.open(names[0])


def _decompressed(file: Any, compression: str) -> Any:
    if compression == "zstd":
        return pa.CompressedInputStream(file, "zstd")
    return fsspec.compression.compr[compression](file, mode="rb")
