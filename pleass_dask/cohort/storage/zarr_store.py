"""Write a labelled dataset as a versioned zarr group, and open one."""

import json
import os
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from pandas.api.types import infer_dtype
from zarr.storage import MemoryStore

from pleass_dask.cohort.storage.chunks import CODECS, StoredArray, checksum, damaged, fill
from pleass_dask.cohort.storage.outputs import (
    CLAIM,
    MARKER,
    current_store,
    is_vacant,
    refuse_existing,
    replacing_folder,
    written_by_workers,
)
from pleass_dask.cohort.storage.places import Options, Path, Place
from pleass_dask.errors import InputError, OutputExistsError, StoreError, listing
from pleass_dask.kernels.jit import Array

FORMAT_VERSIONS = {"cohort": 4, "model": 4, "scores": 1}

_CHUNK_CELLS = {"obs": 2**17}
_OTHER_CHUNK_CELLS = 2**15
_INDEX = "pleass_index"
_FORMAT_ATTRS = ("pleass_format", "pleass_format_version", "pleass_write_id", "pleass_arrays")


@dataclass(frozen=True)
class Store:
    """An open store whose metadata has been checked. No data is read yet."""

    write_id: str
    arrays: dict[str, StoredArray]
    index: StoredArray | None
    coordinates: list[str]
    attrs: dict[str, Any]

    def dataset(self, data: Mapping[str, Any]) -> xr.Dataset:
        """Label each array's data, building no index, which would load its labels."""
        variables = {n: xr.Variable(a.dims, data[n], a.attrs) for n, a in self.arrays.items()}
        coords = {name: variables.pop(name) for name in self.coordinates}
        return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), self.attrs)


def write_store(
    dataset: xr.Dataset,
    kind: str,
    path: Path,
    overwrite: bool,
    storage_options: Options,
    index: Array | None = None,
) -> None:
    """Write `dataset` as a store of one `kind`: whole, or not at all.

    `index` is a cohort's table of cuts. It goes in a subgroup, which plain xarray does not show.
    """
    place = Place.of(path, storage_options)
    variables = {_key(str(name)): variable for name, variable in dataset.variables.items()}
    if index is not None:
        variables[f"{_INDEX}/cuts"] = xr.Variable(("cut", "axis"), index)
    with replacing_folder(place, lambda: check_replaceable(place, kind, overwrite)) as staging:
        # zarr writes the metadata, into memory.
        metadata: dict[str, Any] = {}
        group, targets, lazy = zarr.create_group(MemoryStore(metadata), zarr_format=3), {}, {}
        for key, variable in variables.items():
            data, attrs = _encode(key, variable)
            _create(group, key, data, attrs, variable.dims)
            target = StoredArray.describe(staging, "", key, metadata[f"{key}/{MARKER}"].to_bytes())
            target = replace(target.bare(), dtype=data.dtype.newbyteorder("<"))
            if isinstance(data, da.Array) and data.size:
                targets[key], lazy[key] = target, data
            elif data.size:
                target.write(data, 0)
        if lazy:
            chunks = [name for target in targets.values() for name in target.chunk_names()]
            with written_by_workers(staging, chunks, place):
                fill(targets, lazy)
        attrs = {k: v for k, v in _json(dataset.attrs).items() if k not in _FORMAT_ATTRS}
        attrs["coordinates"] = " ".join(
            _key(str(name)).replace(" ", "%20") for name in dataset.coords
        )
        arrays = [[key, checksum(metadata[f"{key}/{MARKER}"].to_bytes())] for key in variables]
        format_values = kind, FORMAT_VERSIONS[kind], uuid.uuid4().hex, json.dumps(arrays)
        attrs |= dict(zip(_FORMAT_ATTRS, format_values, strict=True))
        group.attrs.put(attrs | {"pleass_checksum": _digest(attrs)})
        for name in sorted(metadata, key=lambda name: name == MARKER):
            (staging / name).write(metadata[name].to_bytes())


def _key(name: str) -> str:
    """Escape what cannot be in a folder's name, such as the slash in 'U/L'."""
    unsafe = rf'[/\\%:*?"<>|\[\]\x00-\x1f]|^[._]|^z(?=arr\.json$)|^p(?={_INDEX[1:]}$)'
    return re.sub(unsafe, lambda match: f"%{ord(match[0]):02X}", name)


def _json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise InputError(f"The attribute value {value!r} cannot be stored; use text or numbers.")

    result: dict[str, Any] = json.loads(json.dumps(dict(attrs), default=plain))
    result.pop("pleass_checksum", None)
    return result


def _digest(attrs: Mapping[str, Any]) -> int:
    return checksum(json.dumps(attrs, sort_keys=True).encode())


def _as_text(values: Array, key: str) -> Array:
    if values.dtype == object and infer_dtype(values.ravel(), skipna=False) not in (
        "string",
        "empty",
    ):
        raise InputError(f"{key!r} mixes text with other objects. Use '' for missing text.")
    return values.astype(object, copy=False)


def _encode(key: str, variable: xr.Variable) -> tuple[Any, dict[str, Any]]:
    """A variable's data and attributes in the types that are stored."""
    data: Any = variable.data if isinstance(variable.data, da.Array) else variable.to_numpy()
    attrs, kind = _json(variable.attrs), data.dtype.kind
    if data.ndim == 0 or kind not in "biufOUTM":
        raise InputError(f"{key!r} cannot be stored: only arrays of numbers, text or dates can.")
    if kind == "M":
        attrs |= {"units": "microseconds since 1970-01-01", "pleass_dtype": "datetime64[us]"}
        data = data.astype("datetime64[us]").astype(np.int64)
    elif kind in "OUT":
        data = (
            data.map_blocks(_as_text, key, dtype=object) if variable.chunks else _as_text(data, key)
        )
    return data, attrs


def _create(group: Any, key: str, data: Any, attrs: dict[str, Any], dims: Any) -> None:
    rest = [max(size, 1) for size in data.shape[1:]]
    rows = _CHUNK_CELLS.get(dims[0], _OTHER_CHUNK_CELLS) * (8 if rest else 1) // int(np.prod(rest))
    kind = data.dtype.kind
    group.create_array(
        key,
        shape=data.shape,
        chunks=(max(min(rows, data.shape[0]), 1), *rest),
        dtype=str if kind in "OT" else data.dtype.newbyteorder("<"),
        fill_value=np.nan if kind == "f" else np.iinfo(data.dtype).min if kind == "i" else None,
        compressors=CODECS,
        attributes=attrs,
        dimension_names=dims,
    )


def _root_attrs(place: Place) -> dict[str, Any]:
    try:
        return dict(json.loads((place / MARKER).read())["attributes"])
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, KeyError, TypeError):
        raise damaged(place, f"{MARKER} cannot be read") from None


def store_kind(path: Path, storage_options: Options = None) -> str | None:
    """What one of our stores holds: "cohort", "model" or "scores". None for anything else."""
    return _root_attrs(current_store(Place.of(path, storage_options))).get("pleass_format")


def check_replaceable(place: Place, kind: str, overwrite: bool) -> None:
    """Refuse to replace anything but an empty folder, or on request one of our stores."""
    place.check_writable()
    if is_vacant(place):
        return
    attrs = _root_attrs(place)
    if attrs.get("pleass_format") != kind:
        raise OutputExistsError(
            f"{place} exists and is not a finished pleass {kind} store, so it is never replaced. "
            "Choose another path, or remove it yourself."
        )
    if not overwrite:
        raise refuse_existing(place)
    ours = {key.split("/")[0] for key, _ in json.loads(attrs.get("pleass_arrays", "[]"))}
    names = os.listdir(place.path) if place.is_local else [n.split("/")[0] for n in place.files()]
    if foreign := sorted(set(names) - ours - {MARKER, CLAIM, ".DS_Store", "Thumbs.db"}):
        raise OutputExistsError(
            f"{place} also holds {listing(foreign)}, which replacing the store would delete."
        )


def open_store(kind: str, path: Path, storage_options: Options) -> Store:
    """Open a store of one `kind`, after checking its format, version and metadata."""
    place = current_store(Place.of(path, storage_options))
    attrs = _root_attrs(place)
    found, version = attrs.get("pleass_format"), attrs.get("pleass_format_version")
    if found is None:
        state = "is unfinished, or is not a pleass store" if place.exists() else "does not exist"
        raise StoreError(f"{place} {state}.")
    if found != kind:
        raise StoreError(f"{place} is a {found!r} store, not a {kind!r} store.")
    if isinstance(version, int) and version > FORMAT_VERSIONS[kind]:
        raise StoreError(
            f"{place} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSIONS[kind]}). Upgrade pleass_dask."
        )
    if attrs.pop("pleass_checksum", None) != _digest(attrs):
        raise damaged(place, f"{MARKER} fails its checksum")
    _, _, write_id, listed = (attrs.pop(name) for name in _FORMAT_ATTRS)
    arrays = {}
    for key, expected in json.loads(listed):
        try:
            metadata = (place / key / MARKER).read()
        except FileNotFoundError:
            raise damaged(place, f"{key}/{MARKER} is missing") from None
        if checksum(metadata) != expected:
            raise damaged(place, f"{key}/{MARKER} fails its checksum")
        arrays[key] = StoredArray.describe(place, write_id, key, metadata)
    index = arrays.pop(f"{_INDEX}/cuts", None)
    coordinates = [unquote(key) for key in attrs.pop("coordinates").split()]
    return Store(write_id, {unquote(k): a for k, a in arrays.items()}, index, coordinates, attrs)
