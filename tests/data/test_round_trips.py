"""Random panels, written in every layout and unit of time, read back whole."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxcycles as jc

pytestmark = pytest.mark.filterwarnings("ignore::jaxcycles.data.ReadingWarning")

SITES, SPECIES = ["Fen", "Heath", "Ridge"], ["vole", "shrew"]
UNITS = ["year", "month", "week", "day", "hour", "generation"]
LAYOUTS = ["long", "sites across", "times across", "no zeros", "captures", "species across"]


def written(counts, heading, times, layout, rng):
    """A table of counts by time, site and species, and the options that read it."""
    index = pd.MultiIndex.from_product(
        [times, SITES[: counts.shape[1]], SPECIES], names=[heading, "site", "species"]
    )
    long = pd.Series(counts.ravel(), index, name="count")
    table, options = long.reset_index(), {}
    if layout == "sites across":
        table, options = long.unstack("site").reset_index(), {"wide": "sites"}
    elif layout == "times across":
        table = long.unstack(heading)
        if heading not in ("year", "date"):
            table.columns = [f"{heading} {time}" for time in table]
        table = table.reset_index()
    elif layout == "no zeros":
        table, options = table[table["count"] > 0], {"absent": "zero"}
    elif layout == "captures":
        table, options = table.loc[table.index.repeat(table.pop("count"))], {"count_rows": True}
        table = table.assign(mass=rng.integers(15, 50, len(table)))
    elif layout == "species across":
        table = long.unstack("species").reset_index()
    return table.sample(frac=1, random_state=rng).to_csv(index=False), options


@settings(max_examples=120)
@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from(UNITS),
    st.sampled_from([1, 2, 5, "uneven"]),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_panels_read_back(layout, unit, step, dated, seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(6, 15))
    gaps = rng.integers(1, 12, rows) if step == "uneven" else np.full(rows, step)
    steps = gaps.cumsum() - gaps[0]
    # Shrews are always caught, which shows that each census was made.
    counts = rng.integers([0, 1], 6, (rows, rng.integers(1, 4), 2))
    counts[0, :, 0] += 1
    heading, times, given = unit, steps + (1950 if unit == "year" else 0), {}
    if dated and unit != "generation":
        moments = [
            pd.Timestamp("1950-06-05") + pd.DateOffset(**{f"{unit}s": int(k)}) for k in steps
        ]
        heading = "date"
        times = [f"{x:%Y-%m-%d %H:%M}" if unit == "hour" else f"{x:%Y-%m-%d}" for x in moments]
        given = {} if unit == "year" else {"time_unit": unit}
    text, options = written(counts, heading, times, layout, rng)
    panels = jc.read_panels(io.StringIO(text), SPECIES, **options, **given)
    for at, name in enumerate(SPECIES):
        panel = panels[name]
        counted = ~np.isnan(panel.abundance).all(axis=(1, 2))
        assert panel.time_unit == unit
        assert_array_equal(panel.times[counted] - panel.times[0], steps)
        assert_array_equal(panel.abundance[counted, :, 0], counts[..., at])
