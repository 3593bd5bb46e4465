"""Arrays of draws as datasets, named and laid out as ArviZ expects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxcycles.inference._bayes._form import Layout

SAMPLE = ("chain", "draw")


def to_groups(
    draws: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    parameters: Sequence[str],
    layout: Layout,
) -> dict[str, xr.Dataset]:
    """The groups that a run of the sampler fills."""
    ordered = {name: draws[name] for name in parameters} | dict(draws)
    observed = layout.observed["value"].to_numpy()
    return {
        "posterior": labelled(ordered, layout),
        "sample_stats": labelled(stats, layout),
        "observed_data": by_observation(observed, layout),
    }


def labelled(draws: Mapping[str, Any], layout: Layout) -> xr.Dataset:
    """A dataset of arrays that start with the axes (chain, draw)."""
    dataset = xr.Dataset(
        {name: ((*SAMPLE, *layout.dims.get(name, ())), x) for name, x in draws.items()}
    )
    labels = {dim: layout.coords.get(str(dim), range(size)) for dim, size in dataset.sizes.items()}
    dataset = dataset.assign_coords({dim: _plain(values) for dim, values in labels.items()})
    if layout.clock.yearly or "year" not in labels or "time" in labels:
        return dataset
    return dataset.assign_coords(time=("year", layout.clock.time(dataset["year"].to_numpy())))


def by_observation(values: np.ndarray, layout: Layout) -> xr.Dataset:
    """A dataset of the observed quantity, with (chain, draw) in front if the values have them."""
    dims = (*SAMPLE[: values.ndim - 1], "observation")
    about = layout.observed.drop(columns="value")
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    labels = {name: ("observation", _plain(column)) for name, column in about.items()}
    return xr.Dataset({layout.quantity: (dims, values)}, coords=coords | labels)


def as_columns(dataset: xr.Dataset) -> tuple[np.ndarray, pd.Index]:
    """Every number as a column of (chains, draws, columns), with names such as "r_site[A]"."""
    names = []
    for name, variable in dataset.items():
        axes = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        cells = pd.MultiIndex.from_product(axes) if axes else [()]
        names += [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]
    arrays = [x.to_numpy().reshape(*x.shape[:2], -1) for x in dataset.values()]
    return np.concatenate(arrays, axis=-1), pd.Index(names, name="parameter")


def _plain(labels: Any) -> np.ndarray:
    """NumPy's own types, which netCDF can hold, in place of pandas' string arrays."""
    return np.array(list(labels))
