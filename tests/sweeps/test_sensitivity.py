import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.dynamics._cycle_outputs import CycleOutputs
from jaxcycles.dynamics._sensitivity._methods import Morris
from jaxcycles.dynamics._sensitivity._ranges import choose_ranges
from jaxcycles.models import AbstractMap, Ricker, Scalar, parameter, unit_interval

KEY = jax.random.key(0)


class Inputs(AbstractMap):
    x: Scalar = parameter(1.0, plausible=(0, 2))
    y: Scalar = parameter(0.9, unit_interval, plausible=(0, 1))
    z: Scalar = parameter(1.0, plausible=(-5, 5))

    def growth(self, n):
        return 0 * n


def analyse(measure, model=None, **options):
    return jc.sensitivity(model or Inputs(), measure, key=KEY, progress=False, **options)


def polynomial(model, key):
    return {"linear": 3 * model.x - 10 * model.y, "product": model.x * model.z, "fixed": 1.0}


@pytest.mark.parametrize("levels", [4, 5])
def test_morris_recovers_slopes_and_interactions(levels):
    result = analyse(polynomial, levels=levels, trajectories=400)
    linear, product = (result.to_pandas().loc[name] for name in ("linear", "product"))
    np.testing.assert_allclose(linear["mu"], [6, -10, 0], atol=1e-12)
    np.testing.assert_allclose(linear["mu_star"], [6, 10, 0], atol=1e-12)
    np.testing.assert_allclose(linear["sigma"], 0, atol=1e-12)
    # The effect of x is 2 z, and z is on each level equally often.
    effects = 2 * np.linspace(-5, 5, levels)
    error = 4 * np.abs(effects).std() / math.sqrt(400)
    assert product.loc["x", "mu_star"] == pytest.approx(np.abs(effects).mean(), abs=error)
    assert product.loc["x", "sigma"] == pytest.approx(effects.std(), rel=0.1)
    assert product.loc["x", "mu_star_conf"] == pytest.approx(1.96 * error / 4, rel=0.2)
    assert list(result.ranking().index) == ["y", "x", "z"]
    assert result.to_xarray()["mu"].sel(output="linear").values == pytest.approx([6, -10, 0])


def test_the_papers_design_has_1150_points_spread_evenly_over_five_levels():
    design = Morris(50, 5).design(22, seed=1)
    assert design.shape == (1150, 22)
    moves = np.diff(design.reshape(50, 23, 22), axis=1) != 0
    assert (moves.sum(axis=1) == 1).all()
    assert (moves.sum(axis=2) == 1).all()
    levels, counts = np.unique(design, return_counts=True)
    assert levels.tolist() == [0, 0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(counts / design.size, 0.2, atol=0.04)
    assert len(choose_ranges(jc.models.VoleIBM(), None)[0]) == 22


def test_centred_levels_lie_either_side_of_the_models_value():
    runs = analyse(polynomial, centred=True).runs
    np.testing.assert_allclose(np.unique(runs["y"]), [0, 0.45, 0.9, 0.95, 1])


def test_sobol_recovers_the_indices_of_the_ishigami_function():
    def ishigami(model, key):
        value = jnp.sin(model.x) * (1 + 0.1 * model.z**4) + 7 * jnp.sin(math.tau * model.y) ** 2
        return {"f": value, "fixed": 1.0}

    ranges = {"x": (-math.pi, math.pi), "y": None, "z": (-math.pi, math.pi)}
    table = analyse(ishigami, method="sobol", samples=4096, vary=ranges).to_pandas()
    shares = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
    of_x, of_y, of_x_and_z = shares / shares.sum()
    np.testing.assert_allclose(table.loc["f", "S1"], [of_x, of_y, 0], atol=0.02)
    np.testing.assert_allclose(
        table.loc["f", "ST"], [of_x + of_x_and_z, of_y, of_x_and_z], atol=0.02
    )
    assert table.loc["fixed", "ST"].isna().all()


def noisy(model, key):
    return {"f": model.x + jax.random.normal(key)}


@pytest.mark.parametrize(
    ("options", "index"),
    [({"trajectories": 512}, "mu_star"), ({"method": "sobol", "samples": 512}, "ST")],
)
def test_replicates_give_the_index_of_a_parameter_with_no_effect(options, index):
    result = analyse(noisy, replicates=16, **options)
    idle = result.to_pandas().loc["f"].loc[["y", "z"], index]
    assert result.noise["f"] == pytest.approx(idle.mean(), rel=0.15)
    assert result.ranking().index[0] == "x"
    assert "(noise alone)" in repr(result)


def partly_failing(model, key):
    return {"f": jnp.where(model.z == 5, 1e9, model.x), "failed": model.z == 5, "all": jnp.ones(2)}


def test_failed_runs_are_counted_and_left_out():
    result = analyse(partly_failing)
    table, failures = result.ranking(), int(result.runs["failed"].sum())
    np.testing.assert_allclose(table["mu_star"], [2, 0, 0], atol=1e-12)
    assert table["n"].between(2, 49).all()
    assert result.outputs == ("f",)
    assert f"{failures} of 200 runs failed." in result.notes
    assert f"Left out: {failures} of 200 runs with no finite f." in result.notes
    assert "Not analysed, as they are arrays: all." in result.notes


def test_the_default_measure():
    # The Ricker map's 2-year cycle has mean K, and its log amplitude is r times its half-range.
    found = jax.jit(CycleOutputs(30, 200))(Ricker(r=2.3, K=50.0), None)
    assert (found["mean"], found["period"]) == (pytest.approx(50), 2)
    assert math.log(found["amplitude"]) == pytest.approx(2.3 * found["sd"] / 50 * (29 / 30) ** 0.5)

    result = analyse(None, Ricker(r=1.2, K=8.0), burn_in=100, trajectories=4)
    assert result.outputs == ("mean", "sd", "period", "amplitude")
    assert result.ranking("mean")["mu"].to_dict() == pytest.approx({"K": 4, "r": 0}, abs=1e-9)
    assert "With no range given, r, K varied by up to 25%." in result.notes


@pytest.mark.slow
def test_attractors_are_averaged_over_starts():
    result = analyse(jc.Attractors(starts=3, years=200), Ricker(r=1.2, K=8.0), trajectories=4)
    assert result.ranking("mean")["mu"].to_dict() == pytest.approx({"K": 4, "r": 0}, abs=1e-4)


def test_an_assumed_range_stays_within_what_is_allowed():
    class Survival(AbstractMap):
        s: Scalar = parameter(0.9, unit_interval)

        def growth(self, n):
            return jnp.log(self.s)

    assert choose_ranges(Survival(), None)[0] == {"s": pytest.approx((0.675, 1))}


def test_a_store_gives_the_same_indices_again(tmp_path):
    first, second = (analyse(noisy, store=tmp_path / "runs.zarr") for _ in range(2))
    assert first.to_pandas().equals(second.to_pandas())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "moris"}, 'Did you mean "morris"'),
        ({"method": "sobol", "samples": 1000}, "such as 1024"),
        ({"method": "sobol", "levels": 4}, "go with Morris"),
        ({"samples": 64}, "goes with the Sobol"),
        ({"trajectories": 1}, "at least 2"),
        ({"vary": ["w"]}, 'Unknown parameter "w"'),
        ({"vary": {}}, "no parameter to vary"),
        ({"vary": {"x": (2, 1)}}, "from low to high"),
        ({"vary": {"x": 2}}, r"must be \(low, high\)"),
        ({"vary": {"y": (0, 2)}}, "y must be"),
        ({"vary": ["sigma"]}, "sigma is 0"),
        ({"vary": {"x": (2, 3)}, "centred": True}, "inside its range"),
        ({"years": 10}, "default measure"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jc.InputError, match=message):
        analyse(polynomial, **options)
