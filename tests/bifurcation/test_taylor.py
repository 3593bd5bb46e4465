"""The seasonal model of Taylor, White & Sherratt (2013). Values are from AUTO-07p 0.9.2."""

import jax
import numpy as np
import pytest

import jaxcycles as jc

MODEL = jc.models.SeasonalPredation(l=1.0)
NEIMARK_SACKER = {1.5: 0.228018, 2: 0.183735, 3: 0.129651, 4: 0.0975369, 5: 0.0758123}


@pytest.fixture(scope="module")
def diagram():
    return jc.bifurcate(MODEL, {"g": (0, 1)}, periods=(1, 3))


def test_bifurcations_are_found_with_no_starting_orbit(diagram):
    assert [(point.period, point.kind, point.parameters["g"]) for point in diagram.points] == [
        (1, "neimark-sacker", pytest.approx(0.295004, abs=1e-5)),
        (3, "fold", pytest.approx(0.197496, abs=1e-5)),
        (3, "period-doubling", pytest.approx(0.300110, abs=1e-5)),
        (3, "period-doubling", pytest.approx(0.446066, abs=1e-5)),
        (3, "fold", pytest.approx(0.513685, abs=1e-5)),
    ]
    assert [branch.closed for branch in diagram.branches] == [False, True]


def test_neimark_sacker_curve(diagram):
    curve = jc.follow(diagram.points[0], {"l": (0, 5), "g": (0, 1)})
    for l, g in NEIMARK_SACKER.items():
        (point,) = curve.at(l=l)
        assert point.parameters["g"] == pytest.approx(g, abs=1e-5)
    assert not curve.stalled


def test_the_six_year_branch_joins_the_two_period_doublings(diagram):
    doubled = jc.follow(diagram.points[3], {"g": (0, 1)}, switch=True)
    assert doubled.period == 6
    assert sorted(doubled.parameters["g"][[0, -1]]) == pytest.approx([0.300110, 0.446066], abs=1e-4)


def check_regions_against_a_sweep(result, l, g):
    runs = jc.sweep(MODEL, jc.grid(l=l, g=g), jc.Attractors(starts=24), key=jax.random.key(0))
    l, g = np.meshgrid(l, g, indexing="ij")
    for period in result.periods:
        reached = (runs["period"] == period).any("start").values
        stable = result.stable(period, l=l, g=g)
        assert reached.any()
        assert not (reached & ~stable).any(), np.c_[l[reached & ~stable], g[reached & ~stable]]
        # Random starts can miss a stable cycle's basin, so each such point is tried from the cycle.
        for place in zip(l[stable & ~reached], g[stable & ~reached], strict=True):
            model = MODEL.replace(l=place[0], g=place[1])
            orbit = jc.find_cycles(model, period)[0]
            assert orbit.stable, place
            run = jc.simulate(model, 60 * period, start=1.0001 * orbit.densities[0])
            assert run["prey"][-1] == pytest.approx(orbit.densities[0, 0], rel=5e-3), place


@pytest.mark.slow
def test_stable_regions_agree_with_a_sweep():
    result = jc.bifurcate(MODEL, {"l": (0.9, 1.3), "g": (0.25, 0.6)}, periods=(1, 3), starts=16)
    check_regions_against_a_sweep(result, np.linspace(0.92, 1.28, 7), np.linspace(0.27, 0.57, 7))


@pytest.mark.slow
def test_the_whole_of_figure_4_agrees_with_a_sweep():
    result = jc.bifurcate(MODEL, {"l": (0, 5), "g": (0, 1)})
    assert not any(curve.stalled for curve in result.curves)
    check_regions_against_a_sweep(result, np.linspace(0.1, 3.3, 21), np.linspace(0.02, 0.98, 17))
