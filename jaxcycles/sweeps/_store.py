"""A sweep's result as a Zarr store that survives being interrupted at any moment.

A store appears whole, by a rename. Zarr replaces each chunk's file atomically, and a chunk's `done`
is written after its values. So whatever is marked done is complete.
"""

import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxcycles._errors import InputError
from jaxcycles.sweeps._plan import DONE, Plan, Region
from jaxcycles.sweeps._provenance import FORMAT, FORMAT_VERSION, differences

_LOADED_UP_TO_BYTES = 2**27


class StoredResult:
    """The arrays of an open store."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self._path = path
        group = zarr.open_group(path, mode="r+")
        self._arrays: dict[str, Any] = {name: group[name] for name in plan.variables}
        self.chunk_shape: tuple[int, ...] = self._arrays[DONE].chunks

    def is_done(self, region: Region) -> bool:
        return bool(self._arrays[DONE][region].all())

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        try:
            self._arrays[name][region] = values
        except OSError as error:
            advice = "What is finished is kept, and the same call will do the rest"
            raise OSError(error.errno, f"{error.strerror}. {advice}.", str(self._path)) from error

    def dataset(self) -> xr.Dataset:
        dataset = xr.open_zarr(self._path, chunks=None)[list(self._arrays)]
        return dataset.load() if dataset.nbytes <= _LOADED_UP_TO_BYTES else dataset


@contextmanager
def open_store(
    path: Path,
    plan: Plan,
    attributes: dict[str, Any],
    chunk_shape: tuple[int, ...],
    overwrite: bool,
) -> Iterator[StoredResult]:
    """The store at `path`, new or to be finished, locked against other sweeps."""
    path = path.expanduser().resolve()
    if not path.parent.is_dir():
        raise InputError(f'Cannot write "{path}": there is no folder "{path.parent}".')
    # The system releases this kind of lock when its holder dies, even by kill -9.
    lock = filelock.FileLock(path.with_name(f"{path.name}.lock"))
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f'Another sweep is writing to "{path}". Wait for it, or choose another store.'
        ) from None
    try:
        stored = _stored_attributes(path)
        if stored is None or overwrite:
            _create(path, plan, attributes, chunk_shape)
        else:
            _check_same_sweep(path, stored, attributes)
            for leftover in path.rglob("*.partial"):
                leftover.unlink()
        yield StoredResult(path, plan)
    finally:
        lock.release()


def _stored_attributes(path: Path) -> dict[str, Any] | None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    try:
        attributes = dict(zarr.open_group(path, mode="r").attrs) if path.is_dir() else {}
    except (FileNotFoundError, ValueError):
        attributes = {}
    if attributes.get("format") != FORMAT:
        raise InputError(f'"{path}" exists and is not a sweep store. Choose another name.')
    return attributes


def _check_same_sweep(path: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(
            f'"{path}" has format version {stored["format_version"]}, from jaxcycles '
            f"{stored['jaxcycles_version']}. Upgrade jaxcycles to continue it."
        )
    if changed := differences(stored, wanted):
        raise InputError(
            f'"{path}" holds a different sweep: {"; ".join(changed)}. Choose another store, or '
            "replace it with overwrite=True (--overwrite)."
        )


def _create(
    path: Path, plan: Plan, attributes: dict[str, Any], chunk_shape: tuple[int, ...]
) -> None:
    draft, old = (path.with_name(f".{path.name}.{suffix}") for suffix in ("new", "old"))
    for leftover in (draft, old):
        shutil.rmtree(leftover, ignore_errors=True)
    frame = xr.Dataset(coords=plan.coordinates, attrs=attributes)
    frame.to_zarr(draft, zarr_format=3, consolidated=False)
    group = zarr.open_group(draft, mode="r+")
    # Naming the swept values on each variable is how xarray knows them for coordinates.
    beside = " ".join(name for name in plan.design.values if name not in plan.sizes)
    for name, output in plan.variables.items():
        group.create_array(
            name,
            shape=(*plan.shape, *output.sizes.values()),
            chunks=(*chunk_shape, *(max(1, size) for size in output.sizes.values())),
            dtype=output.dtype,
            fill_value=_unfinished(output.dtype),
            dimension_names=(*plan.sizes, *output.sizes),
            attributes={"coordinates": beside} if beside else {},
        )
    with warnings.catch_warnings():
        # Without consolidated metadata, it is every reader who would get a warning.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(draft)
    if path.exists():
        path.rename(old)
    draft.rename(path)
    shutil.rmtree(old, ignore_errors=True)


def _unfinished(dtype: np.dtype) -> Any:
    """What a point holds until it is done: as far from a result as its type allows."""
    match dtype.kind:
        case "i":
            return np.iinfo(dtype).min
        case "u":
            return np.iinfo(dtype).max
        case "b":
            return False
    return np.nan
