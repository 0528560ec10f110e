"""Atomic outputs: build a file or a folder beside its target, and then move it into place."""

import contextlib
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pleass_dask.cohort.storage.places import Place, for_each
from pleass_dask.errors import OutputExistsError, StoreError
from pleass_dask.runtime import leftovers, settings

MARKER = "zarr.json"
"""A store's root metadata. A folder's marker is written last and removed first."""
CLAIM = ".pleass-unfinished"
"""Lists the files that a copy is bringing, so that a retry knows them from a user's."""


def _previous(place: Place) -> Place:
    """Where the old folder waits while a new one moves in."""
    return place.beside("pleass-previous")


def _discard(place: Place, marker: str) -> None:
    if (place / marker).exists():
        (place / marker).remove()
    place.remove()


def _move(source: Place, target: Place, marker: str) -> None:
    """Move a folder. Where that takes more than one step, the target's marker arrives last."""
    if source.is_local:
        os.rename(source.path, target.path)
        return
    names = [name for name in source.files() if name not in (marker, CLAIM)]
    (target / CLAIM).write(json.dumps(names).encode())
    for group in (names, [marker]):
        for_each(lambda name: (source / name).copy(target / name), group)
    (target / CLAIM).remove()
    _discard(source, marker)


def is_vacant(place: Place) -> bool:
    """Whether there is nothing here but an empty folder, or what a failed copy left."""
    if not place.exists():
        return True
    if place.is_local:
        return os.path.isdir(place.path) and not os.listdir(place.path)
    names = set(place.files())
    if CLAIM in names:
        return names <= {CLAIM, *json.loads((place / CLAIM).read())}
    return not names and not (place.fs.isfile(place.path) and place.fs.size(place.path))


def current_store(place: Place, marker: str = MARKER) -> Place:
    """The store that counts: the old one, if a writer died between moving it out and the new in."""
    waiting = not (place / marker).exists() and (_previous(place) / marker).exists()
    return _previous(place) if waiting else place


def restore_previous(place: Place, marker: str = MARKER) -> None:
    """Move the old store back, if a writer died before the new one was in place."""
    if current_store(place, marker) != place:
        if place.is_local and place.exists():
            raise StoreError(f"{place} is in the way of the store in {_previous(place)}.")
        place.remove()
        _move(_previous(place), place, marker)


def refuse_existing(place: Place) -> OutputExistsError:
    """The error for an output that would replace something unasked."""
    return OutputExistsError(f"{place} exists. Pass overwrite=True (--overwrite) to replace it.")


@contextlib.contextmanager
def _staging(place: Place) -> Iterator[Place]:
    staging = place.beside(f"pleass-partial-{uuid.uuid4().hex[:8]}")
    if place.is_local:
        os.makedirs(os.path.dirname(place.path), exist_ok=True)
        leftovers.register(staging.path)
    try:
        yield staging
    finally:
        with contextlib.suppress(OSError):  # Failing to tidy up must not hide the real error.
            staging.remove()
        leftovers.remove(staging.path)


def _unshared(place: Place, finding: str) -> StoreError:
    return StoreError(
        f"{place} was not written, and what was there is untouched: {finding}. Write to a file "
        "system or a bucket that all workers share, or compute the data first."
    )


@contextlib.contextmanager
def written_by_workers(staging: Place, names: Iterable[str], place: Place) -> Iterator[None]:
    """Check that the files `names`, which tasks write within this context, arrive in `staging`.

    A worker with a disk of its own would report no error. So workers are asked beforehand whether
    they see the folder, and the files are counted afterwards, as more workers may have joined.
    """
    client = settings.active_client()
    if client is not None and not staging.fs.async_impl:  # A bucket is the same for all.
        (probe := staging / CLAIM).write(b"[]")
        seen = client.run(Place.exists, probe, on_error="ignore")
        probe.remove()
        if n_unshared := sum(not sees for sees in seen.values()):
            raise _unshared(place, f"{n_unshared} of the {len(seen)} workers cannot see its folder")
    yield
    unlisted = set(names) - set(staging.files())  # A network's listing may lag behind.
    if lost := [name for name in unlisted if not (staging / name).exists()]:
        raise _unshared(
            place, f"{len(lost):,} parts never arrived, as when a worker cannot see the folder"
        )


@contextlib.contextmanager
def replacing_folder(
    place: Place, check: Callable[[], None], marker: str = MARKER
) -> Iterator[Place]:
    """Yield a place to build a folder, then swap it in. `check` may refuse what is there."""
    place.check_writable()
    restore_previous(place, marker)
    check()
    with _staging(place) as staging:
        yield staging
        check()  # A long write leaves time for something else to appear.
        _discard(_previous(place), marker)
        try:
            if (place / marker).exists():
                _move(place, _previous(place), marker)
            elif place.is_local and place.exists():
                os.rmdir(place.path)
            else:
                place.remove()
            _move(staging, place, marker)
        except BaseException:
            restore_previous(place, marker)
            raise
        _discard(_previous(place), marker)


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
            staging.copy(place)


def check_file(place: Place, overwrite: bool) -> None:
    """Refuse to write a file here, if that would lose something."""
    place.check_writable()
    if place.exists():
        if place.fs.isdir(place.path):
            raise OutputExistsError(f"{place} is a folder, so no file is written in its place.")
        if not overwrite:
            raise refuse_existing(place)
