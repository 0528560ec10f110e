"""Paths and URLs, and writing to them so that an output is whole or absent."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from pleass_dask.errors import OutputExistsError, StoreError, missing_extra

Path = str | os.PathLike[str]
Options = Mapping[str, Any] | None

MARKER = "zarr.json"
"""A store's root metadata. It is written last and removed first."""


@dataclass(frozen=True)
class Place:
    """A location on some file system."""

    fs: Any
    path: str

    @classmethod
    def of(cls, path: Path, storage_options: Options = None) -> "Place":
        """Resolve a path or an fsspec URL."""
        try:
            fs, resolved = fsspec.core.url_to_fs(os.fspath(path), **(storage_options or {}))
        except ImportError as error:
            if os.fspath(path).startswith("s3"):
                raise missing_extra("s3fs", "s3") from error
            if os.fspath(path).startswith("http"):
                raise missing_extra("aiohttp", "http") from error
            raise
        if isinstance(fs, LocalFileSystem):
            resolved = os.path.realpath(resolved)
        return cls(fs, resolved.rstrip("/"))

    @property
    def is_local(self) -> bool:
        """Whether this is on the machine's own file system."""
        return isinstance(self.fs, LocalFileSystem)

    def __str__(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> "Place":
        return replace(self, path=f"{self.path}/{name}")

    def beside(self, suffix: str) -> "Place":
        """A sibling whose name adds `suffix`."""
        return replace(self, path=f"{self.path}.{suffix}")

    @property
    def previous(self) -> "Place":
        """Where the old store waits while a new one moves in."""
        return self.beside("pleass-previous")

    def exists(self) -> bool:
        """Whether anything is here now."""
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path))

    def read(self) -> bytes:
        """The file's contents."""
        return bytes(self.fs.cat_file(self.path))

    def remove(self) -> None:
        """Delete whatever is here."""
        if (self / MARKER).exists():
            self.fs.rm_file((self / MARKER).path)
        if self.exists():
            self.fs.rm(self.path, recursive=True)

    def move_store(self, target: "Place") -> None:
        """Move a store. Where that is not one step, the target's marker arrives last."""
        if self.is_local:
            os.rename(self.path, target.path)
            return
        self.fs.invalidate_cache()
        names = [found[len(self.path) + 1 :] for found in self.fs.find(self.path)]
        for group in ([name for name in names if name != MARKER], [MARKER]):
            self.fs.copy([(self / n).path for n in group], [(target / n).path for n in group])
        self.remove()


def current_store(place: Place) -> Place:
    """The store that counts: the old one, if a writer died between moving it out and the new in."""
    waiting = not (place / MARKER).exists() and (place.previous / MARKER).exists()
    return place.previous if waiting else place


def _put_back(place: Place) -> None:
    if current_store(place) != place:
        if place.is_local and place.exists():
            raise StoreError(f"{place} is in the way of the store in {place.previous}.")
        place.remove()
        place.previous.move_store(place)


def refuse_existing(place: Place) -> OutputExistsError:
    """The error for an output that would replace something unasked."""
    return OutputExistsError(f"{place} exists. Pass overwrite=True (--overwrite) to replace it.")


@contextlib.contextmanager
def _staging(place: Place) -> Iterator[Place]:
    staging = place.beside(f"pleass-partial-{uuid.uuid4().hex[:8]}")
    if place.is_local:
        os.makedirs(os.path.dirname(place.path), exist_ok=True)
    try:
        yield staging
    finally:
        with contextlib.suppress(OSError):  # Failing to tidy up must not hide the real error.
            staging.remove()


@contextlib.contextmanager
def replacing_store(place: Place, check: Callable[[], None]) -> Iterator[Place]:
    """Yield a place to build a store, then swap it in. `check` may refuse what it would replace."""
    _put_back(place)
    check()
    with _staging(place) as staging:
        yield staging
        check()  # A long write leaves time for something else to appear.
        place.previous.remove()
        try:
            if (place / MARKER).exists():
                place.move_store(place.previous)
            elif place.is_local and place.exists():
                os.rmdir(place.path)
            staging.move_store(place)
        except BaseException:
            _put_back(place)
            raise
        place.previous.remove()


@contextlib.contextmanager
def replacing_file(place: Place, overwrite: bool) -> Iterator[Any]:
    """Yield a binary file to write, which takes its name only when it is complete."""
    check_file(place, overwrite)
    with _staging(place) as staging:
        with place.fs.open(staging.path, "wb") as file:
            yield file
        if place.is_local:
            os.replace(staging.path, place.path)
        else:
            place.fs.cp_file(staging.path, place.path)


def check_file(place: Place, overwrite: bool) -> None:
    """Refuse to write a file here, if that would lose something."""
    if place.exists():
        if place.fs.isdir(place.path):
            raise OutputExistsError(f"{place} is a folder, so no file is written in its place.")
        if not overwrite:
            raise refuse_existing(place)
