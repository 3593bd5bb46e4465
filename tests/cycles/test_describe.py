import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcycles as jc

nan = np.nan


def test_lynx():
    result = jc.describe(jc.datasets.lynx())
    assert (result.values, result.zeros, result.sum, result.sites) == (114, 0, 175334, 1)
    assert result.acf_period == 10
    # The series' well-known period of 9.6 years, and its range in R: 39 to 6991.
    assert result.spectral_period == pytest.approx(9.6, abs=0.05)
    assert result.amplitude == pytest.approx(6991 / 39)
    assert result.growth["mean"] == pytest.approx(np.log(3396 / 269) / 113)
    assert "period, ACF rule  10 years" in repr(result)
    assert len(result.to_pandas()) == 1


@pytest.mark.usefixtures("field_data")
def test_chize_has_the_phases_of_the_paper():
    result = jc.describe(jc.datasets.chize(seasonal=True), peak_above=5)
    assert result.census == "June"
    # Barraquand et al. 2014: five peaks, and 30, 35 and 37 growth rates from I, L and P.
    assert result.years[result.phases == "P"].tolist() == [1996, 1999, 2002, 2005, 2007]
    pairs = (~np.isnan(result.growth_rates)).sum(axis=0)
    assert [pairs[result.phases[:-1] == phase].sum() for phase in "ILP"] == [30, 35, 37]
    assert round(float(result.spectral_period)) == 3


def test_zeros_keep_their_troughs_and_are_named():
    result = jc.describe(jc.Panel.from_array([0, 2, 20] * 6))
    assert (result.acf_period, result.amplitude, result.growth["n"]) == (3, 20, 6)
    assert "Zeros in the series (6)" in repr(result)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[5], [0, 0, 0, 0], [3, 3, nan, 3]])
def test_a_series_without_a_cycle_still_prints(values):
    text = repr(jc.describe(jc.Panel.from_array(values)))
    assert "no cycle" in text or "too few values" in text


@pytest.mark.slow
def test_each_run_of_a_batch_is_described_as_its_own_panel():
    model = jc.models.MultiSite(jc.models.Ricker(r=2.2, sigma=0.1), sites=3, sigma_year=0.2)
    runs = jc.simulate(model, 18, replicates=4, key=jax.random.key(0))
    batch = jc.describe(runs)
    one = jc.describe(jc.Panel.from_array(runs["site_density"][2]))
    assert_allclose(
        batch.to_pandas().iloc[2, 1:-1].astype(float), one.to_pandas().iloc[0, :-1].astype(float)
    )
    assert batch.to_xarray()["autocorrelation"].dims == ("replicate", "lag")
    assert "4 series of 18 years, 0 failed" in repr(batch)


def test_a_failed_run_is_not_shown_as_no_cycle():
    density = np.array([[1.0, 4] * 9, [1.0, 4] * 8 + [nan, nan]])
    runs = jc.Simulation({"density": density}, np.array([False, True]), {}, ("density",), True, 1)
    result = jc.describe(runs)
    assert_allclose(result.acf_period, [2, nan])
    assert result.to_pandas()["failed"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, -1, 2], {}, "not logs"),
        ("voles.csv", {}, "read_panel"),
        ([1, 2, 3], {"peak_above": 0}, "peak_above"),
        ([1, 2, 3], {"census": "June"}, "season of a panel"),
        (jc.Panel.from_array([1, 2]), {"census": "June"}, "Unknown season"),
        (jc.Panel.from_array([nan, nan]), {}, "no values"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.describe(data, **options)
