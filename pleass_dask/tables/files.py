"""Find the files that a path means, and open each by what it holds, whatever its name says."""

import os
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import fsspec
import pyarrow as pa

from pleass_dask.errors import InputError, listing
from pleass_dask.storage.places import Options, Path, Place

_COMPRESSED = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_COMPRESSED |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 9)}
_FORMATS = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "sheet",
    b"\xd0\xcf\x11\xe0": "sheet",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_WORKBOOK_PARTS = ("xl/", "content.xml")


def find_files(paths: Path | Sequence[Path], storage_options: Options) -> list[Place]:
    """Expand patterns and folders. A name that exists is never a pattern."""
    found = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        place = Place.of(path, storage_options)
        fs, names = place.fs, [place.path]
        if not place.exists():
            names = [name for name in fs.glob(place.path) if fs.isfile(name)]
        elif not fs.isfile(place.path):
            # Writers of Parquet leave markers and checksums beside the parts.
            names = [
                n for n in fs.find(place.path) if not os.path.basename(n).startswith(("_", "."))
            ]
        if not names:
            raise InputError(f"There is no file at {os.fspath(path)!r}.")
        found += [Place(fs, name) for name in sorted(names)]
    if not found:
        raise InputError("No file is named.")
    return found


def _kind(file: Any, signatures: dict[bytes, str]) -> str | None:
    start = file.read(32)
    file.seek(0)
    return next((kind for mark, kind in signatures.items() if start.startswith(mark)), None)


@contextmanager
def opened(place: Place) -> Iterator[tuple[str, Any]]:
    """Yield a file's format and its decompressed bytes."""
    with ExitStack() as stack:
        if "http" in place.fs.protocol:  # A web server need not serve parts of a file.
            copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "download")
            place.fs.get_file(place.path, copy)
            file = stack.enter_context(open(copy, "rb"))
        else:
            file = stack.enter_context(place.fs.open(place.path, "rb"))
        if compression := _kind(file, _COMPRESSED):
            file = stack.enter_context(_decompressed(file, compression))
            yield "text", file
            return
        kind = _kind(file, _FORMATS)
        if kind == "sheet" and zipfile.is_zipfile(file):
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if not any(name.startswith(_WORKBOOK_PARTS) for name in names):
                if len(names) != 1:
                    raise InputError(f"{place} must hold one table, not {listing(names)}.")
                yield "text", stack.enter_context(archive.open(names[0]))
                return
        file.seek(0)
        # Old Stata files have no signature.
        yield kind or ("stata" if place.path.lower().endswith(".dta") else "text"), file


def _decompressed(file: Any, compression: str) -> Any:
    if compression == "zstd":
        return pa.CompressedInputStream(file, "zstd")
    return fsspec.compression.compr[compression](file, mode="rb")
