"""A sweep's result, gathered in memory."""

from typing import Any

import numpy as np
import xarray as xr

from jaxcycles.runs._sweeps._plan import Plan, Region
from jaxcycles.runtime import check_memory


class MemoryResult:
    """Arrays for the whole design. One that cannot fit is refused before any work is done."""

    is_empty = True

    def __init__(
        self, plan: Plan, attributes: dict[str, Any], chunk_shape: tuple[int, ...]
    ) -> None:
        check_memory(
            f"The result for {len(plan):,} points",
            len(plan) * sum(output.nbytes for output in plan.variables.values()),
            'Write it to disk with store="name.zarr" (--out on the command line).',
        )
        self.chunk_shape = chunk_shape
        self._plan = plan
        self._attributes = attributes
        self._arrays = {
            name: np.zeros((*plan.shape, *output.sizes.values()), output.dtype)
            for name, output in plan.variables.items()
        }

    def is_done(self, region: Region) -> bool:
        return False

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        self._arrays[name][region] = values

    def dataset(self) -> xr.Dataset:
        variables = {
            name: ((*self._plan.sizes, *output.sizes), self._arrays[name])
            for name, output in self._plan.variables.items()
        }
        return xr.Dataset(variables, self._plan.coordinates, self._attributes)
