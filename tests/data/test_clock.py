"""Times of any spacing as whole steps."""

import dataclasses
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcycles as jc
from jaxcycles.data import Clock, at_own_step


def at(times, unit="day"):
    return jc.Panel.from_array(np.arange(1.0, len(times) + 1), years=times, time_unit=unit)


@pytest.mark.parametrize(
    ("times", "step", "rows", "irregular"),
    [
        ([3, 4, 5, 7], 1, 5, False),
        ([1, 3, 5, 9], 2, 5, False),
        ([-1, -0.5, 0, 0.5], 0.5, 4, False),
        ([0, 0.96, 2.08, 3.02, 3.93], 1, 5, False),
        ([0, 7, 15, 21, 27, 42], 7, 7, False),
        ([0, 0.333, 0.667, 1, 1.333], 1 / 3, 5, False),
        ([0, 2, 9, 12, 23, 24, 40], 1, 41, True),
        ([0.1234, 0.2701, 3.5, 4.77, 9.031], 0.1, 90, True),
    ],
)
def test_times_keep_their_values(times, step, rows, irregular):
    panel = at(times)
    assert (panel.time_step, len(panel.years)) == (pytest.approx(step), rows)
    assert panel.clock.irregular == irregular
    assert_allclose(panel.times[~np.isnan(panel.regional())], times, atol=1e-5)
    assert Clock(**json.loads(json.dumps(dataclasses.asdict(panel.clock)))) == panel.clock


def test_a_panel_says_its_unit():
    panel = at([1, 3, 5, 9])
    assert "day 1 to day 9, every 2 days" in repr(panel)
    assert panel.select(years=(3, 5)).to_pandas()["day"].tolist() == [3, 5]
    assert panel.pooled().to_xarray()["day"].values.tolist() == [1, 3, 5, 7, 9]
    assert panel.clock.label(panel.years[-1] + 1) == "day 11"
    assert Clock("week", start="2020-03-02").label(27) == "week 27 (2020-09-07)"
    assert Clock("month", start="2020-11").label(2) == "month 2 (2021-01)"


def test_a_count_every_fifth_year_has_a_step_of_its_own():
    panel = jc.Panel.from_array([1, 2, 3, 4], years=[1971, 1976, 1981, 1991])
    assert panel.clock.yearly
    own = at_own_step(panel)
    assert (own.time_step, own.times.tolist()) == (5, [1971, 1976, 1981, 1986, 1991])
    assert_array_equal(own.regional(), [1, 2, 3, np.nan, 4])


@pytest.mark.parametrize(
    ("times", "unit", "message"),
    [
        ([1, 2], "fortnight", "Choose from: year, month"),
        ([1, 2], "0 days", "must be from"),
        ([1, 2], "5 days", "a different step"),
        ([1, np.nan], "day", "finite"),
        ([0, 1, 1e11], "day", "Round them"),
    ],
)
def test_bad_times(times, unit, message):
    with pytest.raises(jc.InputError, match=message):
        at(times, unit)
