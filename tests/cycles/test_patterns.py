import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import AbstractModel, Gompertz, MultiSite

KEY = jax.random.key(0)
NOISY = Gompertz(r0=1.0, alpha=-1.8, sigma=0.3)
THREE_YEAR = [10.0, 40.0, 160.0] * 10


class Replay(AbstractModel):
    """Records a given series. A NaN in it is a failure."""

    series: jax.Array = eqx.field(converter=jnp.asarray)

    def initial_state(self):
        return jnp.array(-1)

    def step(self, state, key=None):
        return state + 1

    def record(self, state):
        return {"voles": self.series[state]}

    def failed(self, state):
        return jnp.isnan(self.series[state])


def replay(series, panel=None, **options):
    return jc.patterns({"m": Replay(series)}, panel, replicates=2, burn_in=0, **options)


def panel_of(*sites):
    return jc.Panel.from_array(np.array(sites, float).T)


def test_a_known_cycle_beside_the_field_values():
    result = replay(THREE_YEAR)
    table, pooled = result.to_pandas(), np.tile(THREE_YEAR, 2)
    rates = np.tile(np.diff(np.log(THREE_YEAR)), 2)
    ours = table["m"]
    assert ours["density"].tolist() == pytest.approx([70, pooled.std(ddof=1), 10, 160, 160])
    assert ours["period"].tolist() == [0, 0, 100, 0, 0, 0]
    assert ours["amplitude"].tolist() == pytest.approx([16, 0, 16, 16, 16])
    growth = [math.log(4), rates.std(ddof=1), -math.log(16), math.log(4)]
    assert ours["growth"].tolist() == pytest.approx(growth)
    assert ours["series"].tolist() == [2, 100, 0, 0]
    # Radchuk et al. (2016), Table 2.
    assert table["field"]["amplitude"].tolist() == [20.1, 14.2, 13.5, 7, 40.8]
    assert "Patterns of voles" in repr(result)
    assert "70 to 200" in repr(result)


@pytest.mark.parametrize(
    ("rate", "status"), [(0.099, "stationary"), (0.101, "trending"), (-0.101, "trending")]
)
def test_the_stationarity_filter(rate, status):
    series = np.exp(rate * np.arange(30))
    result = replay(series)
    assert (result.series["status"] == status).all()
    assert ("No run of m counts." in result.notes) == (status == "trending")
    assert np.isnan(result.to_pandas()["m"]["density", "mean"]) == (status == "trending")
    unfiltered = replay(series, max_trend=math.inf).to_pandas()
    assert unfiltered["m"]["density", "mean"] == pytest.approx(series.mean())


def test_a_run_is_cut_off_where_it_dies_out():
    result = replay(THREE_YEAR[:13] + [0.0] * 17)
    run = result.series.iloc[0]
    assert (run["status"], run["extinct"], run["years"]) == ("stationary", True, 13)
    assert run["amplitude"] == pytest.approx(16)
    assert (replay([5.0, 5.0] + [0.0] * 28).series["status"] == "too short").all()


def test_a_failed_run_is_counted_and_is_not_a_run_without_a_cycle():
    result = replay([*THREE_YEAR[:29], math.nan])
    column = result.to_pandas()["m"]
    assert (result.series["status"] == "failed").all()
    assert column["series", "failed %"] == 100
    assert column["period"].isna().all()


def test_growth_rates_come_only_from_runs_with_a_cycle():
    column = replay([7.0] * 30).to_pandas()["m"]
    assert column["period", "none %"] == 100
    assert column["growth"].isna().all()


def test_runs_take_the_gaps_of_the_panel_and_zeros_get_an_offset():
    observed = np.array(THREE_YEAR)
    observed[2::3], observed[3] = np.nan, 0
    result = replay(THREE_YEAR, panel_of(observed))
    table = result.to_pandas()
    assert table["m"]["density", "maximum"] == 40
    assert table.loc["amplitude", "median"].tolist() == pytest.approx([45 / 15, 45 / 5])
    assert any(note.startswith("5 is added") for note in result.notes)
    with pytest.raises(jc.InputError, match="offset above 0"):
        replay(THREE_YEAR, panel_of(observed), offset=0)


def test_an_observed_trend_is_reported_and_kept():
    table = replay(THREE_YEAR, panel_of(np.exp(0.2 * np.arange(30)))).to_pandas()
    assert table["observed"]["series", "stationary %"] == 0
    assert table["observed"]["amplitude", "mean"] == pytest.approx(math.exp(0.2 * 29))


def test_a_noisy_map_has_the_growth_rates_of_its_autoregression():
    table = jc.patterns(NOISY, key=KEY, burn_in=30).to_pandas()["gompertz"]
    # ln N is an AR(1) with phi = 1 + alpha, whose differences have variance 2 sigma^2 / (1 + phi).
    assert table["growth", "SD"] == pytest.approx(0.3 * math.sqrt(2 / 0.2), rel=0.04)
    assert table["period", "2 %"] > 90


def test_check_passes_the_true_model_and_fails_a_wrong_one():
    panel = jc.simulate(NOISY, 30, burn_in=50, key=jax.random.key(1)).to_panel()
    models = {"true": NOISY, "calm": NOISY.replace(sigma=0.03)}
    check = jc.patterns(models, panel, key=KEY, burn_in=30, progress=False).check()
    assert (check.loc["true", "p"] > 0.01).all()
    assert check.loc[("calm", "amplitude"), "p"] == pytest.approx(2 / 1001)
    assert check.loc[("true", "mean"), "observed"] == pytest.approx(panel.density.mean())


@pytest.mark.slow
def test_sites_are_compared_one_by_one_or_as_a_region():
    model = MultiSite(NOISY, sites=3, sigma_year=0.2)
    run = jc.simulate(model, 30, key=KEY)
    panel, options = run.to_panel(), {"key": KEY, "replicates": 20, "progress": False}
    by_site = jc.patterns({"a": model, "b": NOISY}, panel, by_site=True, **options)
    assert by_site.to_pandas().loc["series", "number"].tolist() == [60, 60, 3]
    assert (by_site.check()["runs"] == 20).all()
    region = jc.patterns(model, panel, **options).to_pandas()
    assert region["observed"]["density", "maximum"] == pytest.approx(float(run["density"].max()))
    with pytest.raises(jc.InputError, match="3 sites, and the panel 1"):
        jc.patterns(model, panel_of(THREE_YEAR), by_site=True, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.patterns(NOISY), "needs a key"),
        (lambda: jc.patterns(Gompertz), "not its class"),
        (lambda: jc.patterns({}), "at least one model"),
        (lambda: jc.patterns({"field": NOISY}), "Rename"),
        (lambda: jc.patterns(Gompertz(r0=[1, 2])), "r0 is an array"),
        (lambda: jc.patterns(NOISY, [1, 2, 3]), "must be a Panel"),
        (lambda: jc.patterns(NOISY, panel_of([1, np.nan, 2])), "at least 3 years"),
        (lambda: jc.patterns(NOISY, panel_of([0, 0, 0])), "is zero"),
        (lambda: jc.patterns(NOISY, panel_of(THREE_YEAR), years=5), "leave out years"),
        (lambda: jc.patterns(NOISY, census="June"), "no panel"),
        (lambda: jc.patterns(NOISY, max_trend=-1), "max_trend"),
        (lambda: replay([-1.0] * 30), "negative"),
        (lambda: replay(THREE_YEAR).check(), "pass a panel"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
