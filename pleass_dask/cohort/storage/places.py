"""Paths and URLs, each taken literally, and never as a pattern."""

import contextlib
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import quote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from pleass_dask.errors import InputError, StoreError, missing_extra, redacted

Path = str | os.PathLike[str]
Options = Mapping[str, Any] | None

_REQUESTS_AT_ONCE = 16


def _resolve(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    if "://" not in url:
        return LocalFileSystem(), os.path.expanduser(url)
    if re.search(r"::\w+://", url):  # A chain of file systems. Any other "::" is part of a name.
        fs, path = fsspec.core.url_to_fs(url, **options)
        return fs, path
    kind = fsspec.get_filesystem_class(url.partition("://")[0])
    return kind(**kind._get_kwargs_from_urls(url) | dict(options)), kind._strip_protocol(url)


@dataclass(frozen=True, repr=False)
class Place:
    """A location on some file system.

    fsspec's `rm`, `copy` and `mv` expand `*`, `?` and `[...]`, and zarr's stores call them. So all
    writing goes through here, one named file at a time.
    """

    fs: Any
    path: str

    @classmethod
    def of(cls, path: Path, storage_options: Options = None) -> "Place":
        """Resolve a path or an fsspec URL."""
        url = os.fspath(path)
        try:
            fs, resolved = _resolve(url, storage_options or {})
        except ImportError as error:
            if url.startswith("s3"):
                raise missing_extra("s3fs", "s3") from error
            if url.startswith("http"):
                raise missing_extra("aiohttp", "http") from error
            raise
        if isinstance(fs, LocalFileSystem):
            resolved = os.path.realpath(resolved)
        place = cls(fs, resolved)
        return place if place.query else cls(fs, resolved.rstrip("/"))

    @property
    def is_local(self) -> bool:
        """Whether this is on the machine's own file system."""
        return isinstance(self.fs, LocalFileSystem)

    @property
    def on_web(self) -> bool:
        """Whether this is on a web server."""
        return "http" in self.fs.protocol

    @property
    def query(self) -> str:
        """The end of a web address, from its question mark."""
        return "".join(self.path.partition("?")[1:]) if self.on_web else ""

    @property
    def name(self) -> str:
        """The last part of the path."""
        return self.path.removesuffix(self.query).rstrip("/").rpartition("/")[2]

    def __repr__(self) -> str:
        if self.is_local:
            return self.path
        return redacted(self.fs.unstrip_protocol(self.path.removesuffix(self.query)))

    def __truediv__(self, name: str) -> "Place":
        query = self.query
        folder = self.path.removesuffix(query).rstrip("/")
        return Place(self.fs, f"{folder}/{quote(name) if self.on_web else name}{query}")

    def beside(self, suffix: str) -> "Place":
        """A sibling whose name adds `suffix`."""
        return replace(self, path=f"{self.path.removesuffix(self.query)}.{suffix}{self.query}")

    @contextlib.contextmanager
    def requesting(self) -> Iterator[None]:
        """Keep a web client's errors, which quote the whole address, out of messages."""
        try:
            yield
        except Exception as error:
            if not self.on_web:
                raise
            if isinstance(error, FileNotFoundError):
                raise FileNotFoundError(str(self)) from None
            cause = getattr(error, "status", type(error).__name__)
            raise StoreError(f"{self} cannot be fetched ({cause}).") from None

    def exists(self) -> bool:
        """Whether anything is here now."""
        self.fs.invalidate_cache()
        with self.requesting():
            return bool(self.fs.exists(self.path))

    def read(self) -> bytes:
        """The file's contents."""
        if self.is_local:  # fsspec would take longer than the read of a chunk.
            with open(self.path, "rb", buffering=0) as file:
                return file.readall()
        with self.requesting():
            return bytes(self.fs.cat_file(self.path))

    def write(self, data: bytes) -> None:
        """Make this a file with these contents."""
        if self.is_local:
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
        elif not self.fs.async_impl:  # Object stores have no folders to make.
            self.fs.makedirs(self.path.rpartition("/")[0], exist_ok=True)
        self.fs.pipe_file(self.path, data)

    def check_writable(self) -> None:
        """Refuse a name that its file system would take for another."""
        if self.on_web:
            raise InputError(f"{self} is on a web server, which can only be read.")
        if not self.is_local and "?versionId=" in self.path:
            raise InputError(f"{self} names a version of an object, which cannot be written.")

    def files(self) -> list[str]:
        """The files below this folder, by their paths within it, without folders' marker keys."""
        self.fs.invalidate_cache()
        start, found = f"{self.path}/", self.fs.find(self.path, detail=True)
        names = [n for n, facts in found.items() if facts["type"] != "directory"]
        return sorted(n.removeprefix(start) for n in names if n.startswith(start) and n[-1] != "/")

    def remove(self) -> None:
        """Delete whatever is here."""
        if self.is_local and os.path.isdir(self.path):
            shutil.rmtree(self.path)
            return
        for_each(lambda name: self.fs.rm_file((self / name).path), self.files())
        if self.exists() and self.fs.isfile(self.path):
            self.fs.rm_file(self.path)
        elif self.exists():  # A file system with real folders keeps the empty ones.
            for folder, _, _ in list(self.fs.walk(self.path))[::-1]:
                with contextlib.suppress(OSError, ValueError):
                    self.fs.rmdir(folder)

    def copy(self, target: "Place") -> None:
        """Copy this file."""
        if self.fs.async_impl:
            self.fs.cp_file(self.path, target.path)
        else:
            target.write(self.read())


def for_each(function: Callable[[str], None], names: Iterable[str]) -> None:
    """Make many small requests at once. All have ended when this returns or raises."""
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(function, names))
