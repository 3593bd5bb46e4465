"""How far apart the censuses of a panel are, and which of several panels' go together."""

from dataclasses import replace

import numpy as np

from jaxcycles._errors import InputError
from jaxcycles.data._clock import DIGITS, LEEWAY
from jaxcycles.data._panel import Panel

_SAME_TIME = 2 * 10.0**-DIGITS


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


def on_one_clock(panels: dict[str, Panel], exactly: bool) -> dict[str, Panel]:
    """Panels that were read apart, with their steps numbered alike.

    The censuses of one step must fall `exactly` together, or else nearly so.
    """
    clocks = [panel.clock for panel in panels.values()]
    clock = clocks[0]
    if len(set(clocks)) == 1:
        return panels
    if len({(each.unit, each.step) for each in clocks}) > 1:
        raise InputError("The panels differ in their steps of time. Read them with one time_unit.")
    if len({each.start is None for each in clocks}) > 1:
        raise InputError("One panel has dates and another has only numbers. Give both one kind.")
    allowed = _SAME_TIME if exactly else 2 * LEEWAY * clock.step
    steps, visited = {}, {}  # type: ignore[var-annotated]
    for name, panel in panels.items():
        lead = panel.clock.lead_over(clock)
        steps[name] = panel.years + round((lead + panel.clock.origin - clock.origin) / clock.step)
        seen = ~np.isnan(panel.abundance).all(axis=(1, 2))
        for step, time in zip(steps[name][seen], panel.times[seen] + lead, strict=True):
            if abs(visited.setdefault(step, time) - time) > allowed:
                raise InputError(
                    f"The census of {name} at {clock.label_time(time)} falls in one step with "
                    f"another panel's at {clock.label_time(visited[step])}. Read all the panels "
                    'with a step that keeps them apart, such as time_unit="1 day".'
                )
    on_time = replace(clock, visits=(), irregular=any(each.irregular for each in clocks))
    visits = sorted((k, t) for k, t in visited.items() if abs(t - on_time.time(k)) > _SAME_TIME)
    common = replace(on_time, visits=tuple(visits))
    return {name: replace(x, years=steps[name], clock=common) for name, x in panels.items()}
