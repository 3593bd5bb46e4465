import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.dynamics._attractors._stepper import Stepper
from jaxcycles.runs._sweeps._engine import Engine

KEY = jax.random.key(0)
TAYLOR = models.SeasonalPredation()


def outcomes(model, starts=3, years=2000, early_stop=True, **values):
    measure = jc.Attractors(starts, years, early_stop=early_stop)
    return jc.sweep(model, jc.points(**values), measure, key=KEY, progress=False)


def test_figure_2_of_taylor_et_al():
    # States at whole years from LSODA, at tolerances of 1e-9 or tighter.
    result = outcomes(TAYLOR, [[0.642, 0.720], [0.686, 0.708]], l=1, g=[0.25, 0.4, 0.5, 0.6])
    assert result["period"].values.tolist() == [[0, 0], [1, 1], [1, 3], [1, 1]]
    np.testing.assert_allclose(result["dominant_period"][0], 3.77, rtol=0.005)
    annual = [[0.0090686, 0.0171977], [0.0085161, 0.0159200], [0.0080548, 0.0148227]]
    np.testing.assert_allclose(result["state"][1:, 0], annual, atol=1e-7)
    cycle = np.array([0.00291786, 0.02314542, 0.0357507])
    assert result["mean"][2, 1] == pytest.approx(cycle.mean(), rel=1e-5)
    assert result["amplitude"][2, 1] == pytest.approx(cycle.max() / cycle.min(), rel=1e-5)
    assert result["share"].sel(outcome=[1, 3])[2].values.tolist() == [0.5, 0.5]


def test_a_shorter_season_lengthens_the_cycle():
    result = outcomes(TAYLOR, [[0.5, 0.5]], l=[0.5, 1, 2, 3, 4], g=0.05)
    np.testing.assert_allclose(result["dominant_period"][:, 0], [3, 3.67, 5, 6, 6.5], rtol=0.02)


def test_cycles_of_4_and_9_years_coexist():
    result = outcomes(TAYLOR, 60, l=1.5, g=0.2)
    assert set(result["period"].values.ravel()) == {4, 9}
    assert ((result["initial"] > 0) & (result["initial"] <= 1)).all()


def test_the_sweep_agrees_with_an_independent_solver_over_the_plane(field_data):
    reference = pd.read_csv(field_data.parent / "reference" / "attractors.csv")
    starts = reference[["x0", "y0"]].to_numpy()[:4]
    result = outcomes(TAYLOR, starts, l=reference["l"][::4], g=reference["g"][::4])
    period, dominant = (result[name].values.ravel() for name in ("period", "dominant_period"))
    agrees = (period == reference["period"]) & ~(
        abs(dominant / reference["dominant_period"] - 1) > 0.02
    )
    assert agrees[reference["clear"] == 1].mean() >= 0.99


@pytest.mark.parametrize(("tolerance", "error"), [(1e-6, 1e-4), (1e-9, 1e-7)])
def test_the_lanes_follow_diffrax_from_stiff_starts(tolerance, error):
    rng = np.random.default_rng(0)
    values = {"l": rng.uniform(0, 5, 64), "g": rng.uniform(0, 1, 64)}
    starts = np.column_stack([10 ** rng.uniform(-4, 0, 64), rng.uniform(0.01, 1, 64)])
    stepper = Stepper(TAYLOR, values, np.arange(64), Engine(jax.devices()[0], x64=True))
    path = stepper.advance(np.arange(64), np.log(starts), 2, tolerance)
    exact = jc.simulate(TAYLOR.replace(**values), 2, start=starts)
    np.testing.assert_allclose(np.exp(path[..., 0]), exact["prey"], rtol=error)


class Relaxing(models.AbstractFlow):
    """Relaxes at any rate to a level that is 1 in summer and 2 in winter."""

    rate: models.Scalar = models.parameter(1.0)

    def derivative(self, t, densities):
        return self.rate * (jnp.where(t % 1 < 0.5, 1.0, 2.0) - densities)


@pytest.mark.slow
def test_a_jump_in_the_forcing_is_resolved_and_diffrax_takes_what_is_too_stiff():
    rates = np.array([1.0, 4.0, 15_000.0])
    result = outcomes(Relaxing(), [[0.5]], years=40, rate=rates)
    kept = np.exp(-rates / 2)
    assert (result["period"] == 1).all()
    np.testing.assert_allclose(result["mean"][:, 0], (2 + kept) / (1 + kept), rtol=1e-6)


def test_the_ricker_map_has_its_known_cycles_with_or_without_early_stopping():
    r = [1.0, 2.3, 2.6, 2.68, 3.0, 3.12]
    early, full = (outcomes(models.Ricker(), early_stop=stop, r=r) for stop in (True, False))
    assert (early["period"].T == [1, 2, 4, 8, 0, 3]).all()
    assert early["period"].equals(full["period"])
    assert (full["years_run"] == 2000).all()
    assert (early["years_run"][0] < 50).all()
    # Over any cycle of the Ricker map, the mean density is K.
    np.testing.assert_allclose(early["mean"].where(early["period"] > 0, 1), 1, rtol=1e-6)


def test_a_damped_oscillation_is_no_cycle():
    result = outcomes(models.Ricker(), r=[1.99, 1.999, 1.9999, 2.001])
    assert (result["period"].T == [1, 1, 1, 2]).all()


class Saddle(models.AbstractDensityModel):
    """Drawn quickly towards (1, 1), then pushed slowly from it into a 2-year cycle."""

    variables = ("fast", "slow")
    r: models.Scalar = models.parameter(2.05)

    def step(self, state, key=None):
        return jnp.array([0.1 * state[0], state[1] + self.r * (1 - jnp.exp(state[1]))])


def test_a_pass_near_a_saddle_is_not_convergence():
    result = outcomes(Saddle(), [[3.0, 1 + 1e-12]], r=2.05)
    assert result["period"].item() == 2
    assert result["years_run"].item() > 400


def test_failure_and_extinction_are_told_from_no_cycle():
    result = outcomes(models.LogisticMap(), [[0.3]], R=[0.5, 3.2, 3.9, 4.5])
    assert result["period"].values.ravel().tolist() == [1, 2, 0, -1]
    assert result["extinct"].values.ravel().tolist() == [True, False, False, False]
    assert np.isnan(result["mean"][3]).all()
    assert result["share"].sel(outcome=-1).values.tolist() == [0, 0, 0, 1]


def test_the_prey_settles_when_its_predator_dies_out():
    class Starving(models.AbstractFlow):
        variables = ("prey", "predator")
        m: models.Scalar = models.parameter(3.0)

        def derivative(self, t, densities):
            x, y = densities
            return [x * (1 - x - y), y * (x - self.m)]

    result = outcomes(Starving(), [[0.5, 0.5]], years=500, m=[0.5, 3.0])
    assert result["period"].values.ravel().tolist() == [1, 1]
    assert result["extinct"].values.ravel().tolist() == [False, True]
    np.testing.assert_allclose(result["state"][:, 0], [[0.5, 0.5], [1, 0]], atol=1e-6)


def test_basins_tell_two_equilibria_apart():
    class Bistable(models.AbstractMap):
        def growth(self, n):
            return jnp.tanh(2 * jnp.log(n)) - jnp.log(n)

    result = jc.basins(Bistable(), jc.grid(density=[0.2, 0.9, 1.1, 5]), progress=False)
    assert result["attractor"].values.tolist() == [1, 1, 2, 2]
    assert (result["period"] == 1).all()


def test_basins_of_figure_2c():
    design = jc.grid(prey=[0.642, 0.686], predator=[0.720, 0.708])
    result = jc.basins(TAYLOR.replace(g=0.5), design, progress=False)
    assert np.diag(result["period"]).tolist() == [1, 3]
    assert np.diag(result["attractor"]).tolist() == [1, 2]
    assert jc.plot.basins(result).get_xlabel() == "Starting prey"


def test_single_precision_finds_the_same_cycles():
    with jax.enable_x64(False):
        result = outcomes(TAYLOR, [[0.642, 0.720], [0.686, 0.708]], 400, l=1, g=[0.4, 0.5])
    assert result["mean"].dtype == np.float32
    assert result["period"].values.tolist() == [[1, 1], [1, 3]]
    assert result["mean"][0, 0] == pytest.approx(0.0090686, rel=1e-3)
