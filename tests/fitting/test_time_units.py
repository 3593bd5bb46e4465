"""Fits to series in days and weeks, held to SciPy's solution at the true times."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jaxcycles as jc
from jaxcycles.models import (
    AbstractDelayEquation,
    AbstractFlow,
    Logistic,
    Ricker,
    Scalar,
    parameter,
    positive,
)

KEY = jax.random.key(0)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.3, 2.9, 12)).round(2)


class Rotifers(AbstractFlow):
    """They graze by day, so the time of day matters, and faster in warm water."""

    variables = ("algae", "rotifers")
    r: Scalar = parameter(0.4, positive)
    m: Scalar = parameter(0.2, positive)

    def derivative(self, t, x, *, warmth):
        eaten = 0.02 * warmth * (1 + jnp.sin(2 * jnp.pi * t)) * x[0] * x[1]
        return [self.r * x[0] - eaten, eaten / 4 - self.m * x[1]]


def by_scipy(times, warmth, r=0.5, m=0.3):
    def slopes(t, x, warmth):
        eaten = 0.02 * warmth * (1 + np.sin(2 * np.pi * t)) * x[0] * x[1]
        return [r * x[0] - eaten, eaten / 4 - m * x[1]]

    states = [[80.0, 15.0]]
    for span, each in zip(np.column_stack([times[:-1], times[1:]]), warmth, strict=False):
        states.append(
            solve_ivp(slopes, span, states[-1], args=(each,), rtol=1e-10, atol=1e-14).y[:, -1]
        )
    return np.array(states)


@pytest.mark.parametrize(
    "times",
    [
        pytest.param(UNEVEN, id="irregular", marks=pytest.mark.slow),
        pytest.param(1 + 3 * np.arange(12), id="every third day"),
        pytest.param(0.75 * np.arange(12), id="within the day", marks=pytest.mark.slow),
        pytest.param([0, 2, 4.3, 6, 7.8, 10, 12, 14, 16.2, 18], id="late", marks=pytest.mark.slow),
    ],
)
def test_a_flow_runs_in_the_unit_of_its_data_and_to_their_true_times(times):
    warmth = 1 + 0.3 * np.cos(np.arange(len(times)))
    panels = {
        name: jc.Panel.from_array(x, years=times, time_unit="day", covariates={"warmth": warmth})
        for name, x in zip(Rotifers.variables, by_scipy(times, warmth).T, strict=True)
    }
    fit = jc.fit(Rotifers(), panels, fixed={"scale_algae": 1, "scale_rotifers": 1}, starts=2)
    assert_allclose([fit.parameters["r"], fit.parameters["m"]], [0.5, 0.3], 1e-5)
    assert "rates are per day" in repr(fit)
    assert_allclose(np.unique(fit.residuals["time"]), times)
    assert_allclose(fit.states["time"].agg(["min", "max"]), [times[0], times[-1]])

    ahead = jc.forecast(fit, 2, key=KEY, replicates=20, covariates={"warmth": [0.5, 2]}).to_pandas()
    usual = np.quantile(np.diff(times), 0.5, method="lower")
    assert ahead.index.name == "day"
    assert_allclose(ahead.index, times[-1] + usual * np.array([1, 2]), atol=0.31)
    expected = by_scipy(np.append(times, ahead.index), [*warmth[:-1], 0.5, 2])
    assert_allclose(ahead["median"], expected[-2:, 0], 1e-4)


def weekly(first, values, unit="week"):
    dates = pd.date_range(first, periods=len(values), freq="7D")
    return jc.read_panel(pd.DataFrame({"date": dates, "count": values}), time_unit=unit)


class Parasitised(jc.models.AbstractDensityModel):
    variables = ("host", "wasp")
    r: Scalar = parameter(0.5)
    a: Scalar = parameter(0.05, positive)

    def step(self, state, key=None):
        host, wasp = jnp.exp(state)
        grown = state[0] + self.r * (1 - host / 60) - self.a * wasp
        return jnp.array([grown, state[0] + jnp.log(1 - jnp.exp(-self.a * wasp))])


def test_panels_that_begin_on_other_dates_are_matched_by_date():
    run = jc.simulate(Parasitised(r=1.0, a=0.04), 20, start=[20, 10])
    panels = {
        "host": weekly("2020-03-02", run["host"]),
        "wasp": weekly("2020-03-24", run["wasp"][3:]),  # three weeks and a day later
    }
    fit = jc.fit(Parasitised(), panels, observation="exact")
    assert_allclose([fit.parameters["r"], fit.parameters["a"]], [1.0, 0.04], 1e-5)
    assert fit.residuals["time"].min() == 3
    with pytest.raises(jc.InputError, match=r"2020-03-24.*2020-03-23.*1 day"):
        jc.fit(
            jc.models.LotkaVolterra(), dict(zip(("prey", "predator"), panels.values(), strict=True))
        )
    numbered = jc.Panel.from_array(run["wasp"], time_unit="week")
    with pytest.raises(jc.InputError, match="dates and another has only numbers"):
        jc.fit(Parasitised(), panels | {"wasp": numbered})


def test_times_are_given_and_taken_in_the_unit_of_the_data():
    density = jc.simulate(Ricker(r=1.5, sigma=0.2), 20, key=KEY)["density"]
    panel = jc.Panel.from_array(density, years=3 + 2 * np.arange(20), time_unit="week")
    fit = jc.fit(Ricker(), panel)
    validated = jc.cross_validate(fit)
    for table in (fit.residuals, validated.predictions, validated.folds):
        assert_array_equal(table["time"], panel.times[:-1])
    ahead = jc.forecast(fit, 2, key=KEY, origin=11)
    assert_array_equal(ahead.to_xarray()["time"], [13, 15])
    expected = density[4] * np.exp(fit.model.growth(density[4]))
    assert ahead.to_pandas()["median"][13] == pytest.approx(float(expected), rel=0.03)
    with pytest.raises(jc.InputError, match="from week 3 to week 41"):
        jc.forecast(fit, key=KEY, origin=2)


def test_a_fit_to_every_second_year_can_be_compared():
    density = jc.simulate(Ricker(r=1.5, sigma=0.2), 20, key=KEY)["density"]
    panel = jc.Panel.from_array(density, years=1950 + 2 * np.arange(20))
    fit = jc.fit(Ricker(), panel)
    table = jc.compare([fit], panel)
    assert table["rss"].item() == pytest.approx(fit.rss) and "1950 to 1986" in table.attrs["note"]
    with pytest.raises(jc.InputError, match="other data"):
        jc.compare([fit], jc.Panel.from_array(density))


def test_what_has_no_step_or_too_many_is_refused():
    counts = jc.Panel.from_array(np.arange(5, 17), years=UNEVEN, time_unit="day")
    with pytest.raises(jc.InputError, match="times are irregular"):
        jc.fit(Ricker(), counts, observation="poisson")
    hours = jc.Panel.from_array(np.arange(5, 17), years=1e6 * np.arange(12), time_unit="hour")
    with pytest.raises(jc.InputError, match="longer unit"):
        jc.fit(Logistic(), hours)


class Ring(AbstractFlow):
    """In logs, a circle that takes 18 units of time."""

    variables = ("a", "b")

    def derivative(self, t, densities):
        z = jnp.log(densities)
        return densities * ((1 - z @ z) * z + jnp.pi / 9 * jnp.array([-z[1], z[0]]))


@pytest.mark.parametrize("step", [3, 1.5])
def test_patterns_record_a_flow_as_often_as_the_data_and_give_periods_in_their_unit(step):
    days = step * np.arange(60)
    panel = jc.read_panel(pd.DataFrame({"day": days, "count": np.exp(np.cos(np.pi * days / 9))}))
    found = jc.patterns(Ring(), panel, replicates=1, start=[2, 1], max_trend=np.inf)
    check = found.check().droplevel("model")
    assert check.loc["period", ["observed", "median"]].tolist() == [18, 18]
    assert_allclose(check.loc["growth_sd", "median"], check.loc["growth_sd", "observed"], rtol=0.02)
    assert found.plot(kind="period").get_xlabel() == f"Period (steps of {step} days)"


@pytest.mark.slow
def test_a_posteriors_hidden_densities_have_their_days(tmp_path):
    days = 100 + 3 * np.arange(20)
    counts = np.random.default_rng(0).poisson(np.resize([30, 90], 20))
    panel = jc.read_panel(pd.DataFrame({"day": days, "count": counts}))
    jc.infer(Ricker(), panel, observation="poisson", key=KEY).save(tmp_path / "days.nc")
    again = jc.load_posterior(tmp_path / "days.nc")
    assert_array_equal(again["log_density"]["time"], days)
    assert again.forecast(1, key=KEY).to_pandas().index.tolist() == [160]
    assert len(again.to_pandas(latent=True)) == 23


class Daphnia(AbstractDelayEquation):
    r: Scalar = parameter(0.2, positive)
    K: Scalar = parameter(100.0, positive, units="density")
    tau: Scalar = parameter(9.0, positive)

    def derivative(self, t, n, delayed):
        return self.r * n * (1 - delayed / self.K)


@pytest.mark.slow
def test_a_delay_fit_is_not_steered_by_spikes_that_its_history_drops():
    # Poisson counts of an Euler run with r = 0.23, K = 150 and tau = 8. With a long delay and a
    # huge r, tiny jumps between pieces could raise a spike to every count.
    # fmt: off
    days = [0, 4, 8, 11, 13, 16, 20, 22, 26, 30, 34, 36, 39, 41, 44, 47,
            49, 53, 55, 57, 60, 63, 67, 70, 74, 77, 80, 84, 88, 90, 93]
    counts = [25, 59, 125, 227, 305, 372, 285, 171, 47, 23, 25, 51, 78, 122, 187, 279,
              355, 323, 211, 147, 44, 27, 31, 40, 116, 158, 255, 348, 255, 155, 66]
    # fmt: on
    panel = jc.read_panel(pd.DataFrame({"day": days, "count": counts}))
    fit = jc.fit(Daphnia(), panel, observation="poisson")
    assert fit.status == "converged"
    for name, truth in {"r": 0.23, "K": 150, "tau": 8}.items():
        assert fit.intervals[name][0] < truth < fit.intervals[name][1]
    assert not any("Another optimum" in note for note in fit.notes)


def test_patterns_step_a_map_as_its_fit_did_on_counts_of_every_second_year():
    years = 1950 + 2 * np.arange(40)
    logs = np.sin(2 * np.pi * years / 12) + 0.05 * np.random.default_rng(0).normal(size=40)
    panel = jc.read_panel(pd.DataFrame({"year": years, "count": np.exp(3 + logs)}))
    found = jc.patterns(jc.fit(jc.models.AR2(), panel).model, panel, replicates=20, key=KEY)
    assert found.check().droplevel("model").loc["period", ["observed", "median"]].tolist() == [
        12,
        12,
    ]
