"""How far apart the censuses of a panel are."""

from dataclasses import replace

import numpy as np

from jaxcycles.data._panel import Panel


def counted_rows(panel: Panel, census: str | None = None) -> np.ndarray:
    """The indices of the rows in which some site has a density."""
    return np.flatnonzero(~np.isnan(panel.density[:, :, panel.census_index(census)]).all(axis=1))


def usual_interval(rows: np.ndarray) -> int:
    """The lower quartile of the steps between censuses. No period under twice this can be seen."""
    return int(np.quantile(np.diff(rows), 0.25, method="lower")) if len(rows) > 1 else 1


def at_own_step(panel: Panel, census: str | None = None) -> Panel:
    """A panel counted every second or fifth row, with a row for each census; any other as it is."""
    rows = counted_rows(panel, census)
    every = int(np.gcd.reduce(np.diff(rows))) if len(rows) > 2 else 1
    if every == 1 or panel.clock.irregular:
        return panel
    kept = slice(rows[0] % every, None, every)
    clock, steps, shift = panel.clock, panel.years[kept] // every, int(panel.years[rows[0]] % every)
    visits = tuple((k // every, time) for k, time in clock.visits if k % every == shift)
    origin = clock.origin + shift * clock.step
    return replace(
        panel,
        abundance=panel.abundance[kept],
        years=steps,
        effort=None if panel.effort is None else panel.effort[kept],
        covariates={name: values[kept] for name, values in panel.covariates.items()},
        clock=replace(clock, step=clock.step * every, origin=origin, visits=visits),
    )
