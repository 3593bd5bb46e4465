import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxcycles as jc
from jaxcycles.data import growth_pairs

nan = np.nan


@pytest.fixture
def panel():
    return jc.Panel.from_array(
        [[[1, 2], [3, nan]], [[0, 6], [7, 8]], [[9, 10], [nan, nan]]],
        years=2000,
        sites=["east", "west"],
        seasons=["spring", "autumn"],
        effort=[1, 2, 2],
        covariates={"snow": [5, 6, 7]},
        regions=["coast", "hills"],
    )


def test_from_array_sorts_years_and_fills_gaps():
    panel = jc.Panel.from_array([4, 1, 0], years=[2003, 2000, 2001])
    assert panel.years.tolist() == [2000, 2001, 2002, 2003]
    assert_array_equal(panel.abundance.ravel(), [1, 0, nan, 4])


def test_a_zero_and_a_gap_give_no_growth_rate():
    pairs = growth_pairs(jc.Panel.from_array([1, 2, 0, 3, nan, 5, 10]))
    assert pairs.growth == pytest.approx(np.log([2, 2]))
    assert pairs.left_out["reason"].tolist() == ["zero", "zero", "gap", "gap"]


def test_select(panel):
    part = panel.select(years=(2001, None), sites="WEST", seasons="autumn")
    assert (part.years.tolist(), part.sites, part.regions) == ([2001, 2002], ("west",), ("hills",))
    assert part.season_times == (9.5 / 12,)
    assert_array_equal(part.density.ravel(), [4, nan])
    assert part.covariates["snow"].ravel().tolist() == [6, 7]
    assert panel.select(years=range(2000, 2002)).years.tolist() == [2000, 2001]
    assert panel.select(seasons=["autumn", "spring"]).seasons == panel.seasons


def test_means_are_over_the_sampled_sites(panel):
    assert panel.regional().tolist() == [2, 3.5, 5]
    assert panel.pooled().density[:, 0, 0].tolist() == [2, 1.75, 4.5]


@pytest.mark.parametrize("convert", ["to_pandas", "to_xarray"])
def test_tables_read_back(panel, convert):
    back = jc.read_panel(
        getattr(panel, convert)(), effort="effort", covariates="snow", region="region"
    )
    assert_array_equal(back.density, panel.density)
    assert_array_equal(back.covariates["snow"], panel.covariates["snow"])
    assert (back.sites, back.seasons, back.regions) == (panel.sites, panel.seasons, panel.regions)


def test_repr(panel):
    assert "2000 to 2002: 9 values, 1 zeros, 3 missing" in repr(panel)
    assert "with: effort, snow" in repr(panel)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, -2], {}, "negative in year 2"),
        ([1, np.inf], {}, "infinite"),
        (["a"], {}, "not an array of numbers"),
        ([], {}, "needs values"),
        ([1, 2], {"years": [2000, 2000]}, "different year"),
        ([1, 2], {"years": [2000, 2000.5]}, "whole numbers"),
        ([1, 2], {"effort": [1, 0]}, "effort is not above 0"),
        ([1, 2], {"effort": [1, 2, 3]}, "effort has the shape"),
        ([[1, 2]], {"sites": ["a", "a"]}, '"a" twice'),
        ([[1, 2]], {"sites": ["a"]}, "must have the shape"),
        ([[1, 2]], {"regions": ["a"]}, "each of the 2 sites"),
        ([[[1, 2]]], {"seasons": ["autumn", "spring"]}, "calendar order"),
    ],
)
def test_bad_arrays(values, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Panel.from_array(values, **options)


def test_bad_selections(panel):
    with pytest.raises(jc.InputError, match='Did you mean "west"'):
        panel.select(sites="wets")
    with pytest.raises(jc.InputError, match="run from 2000 to 2002"):
        panel.select(years=(1990, 1995))
    with pytest.raises(jc.InputError, match="consecutive"):
        jc.Panel(np.ones((2, 1, 1)), np.array([2000, 2002]))
