"""Delayed maps, phases and many sites, against their equations written out in NumPy."""

import jax
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.data._pairs import growth_pairs
from jaxcycles.models import (
    DelayedMSS,
    Gompertz,
    MultiSite,
    PhaseDependent,
    Ricker,
    SmoothSwitch,
    ThresholdAR2,
)

N, LAG = np.array([0.2, 3.0, 9.0]), np.array([12.0, 0.5, 4.0])


def test_delayed_mss_is_eqn_3():
    expected = np.exp(2 - 0.3 * LAG / (1 + 0.7 * N)) / (1 + (N / 1.5) ** 2.2)
    assert np.exp(DelayedMSS(2, 1.5, 2.2, 0.3, 0.7).growth(N, LAG)) == pytest.approx(expected)


def test_smooth_switch_is_eqn_4():
    psi = 1 / (1 + (LAG / 5) ** 3)
    expected = psi * np.exp(2.5) / (1 + (N / 1.2) ** 2) + (1 - psi) * np.exp(1.1 * (1 - N / 2.4))
    model = SmoothSwitch(r1=2.5, K1=1.2, gamma=2, r2=1.1, K2=2.4, eta=3)
    assert np.exp(model.growth(N, LAG)) == pytest.approx(expected)
    assert np.isfinite(model.replace(eta=1e4).growth(N, LAG)).all()


@pytest.mark.parametrize(("delay", "high"), [(1, [0, 0, 1]), (2, [1, 0, 1])])
def test_the_regime_follows_the_delay(delay, high):
    model = ThresholdAR2(0, 1, 0, 1, 1, 0, threshold=3.0, delay=delay)
    assert model.growth(N, LAG) == pytest.approx(high)
    with pytest.raises(jc.InputError, match="delay must be 1 or 2"):
        ThresholdAR2(delay=3)


def test_the_phase_follows_the_simulated_densities():
    rates = {"I": 1.0, "P": -2.0, "L": -0.1}
    model = PhaseDependent({phase: Gompertz(r, 0.0) for phase, r in rates.items()}, peak_above=5)
    series = [1.0, 1.0]
    for _ in range(20):
        phase = "P" if series[-1] > 5 else "L" if series[-2] > 5 else "I"
        series.append(series[-1] * np.exp(rates[phase]))
    assert jc.simulate(model, 20, start=1.0)["density"] == pytest.approx(series[2:])


def test_sites_share_the_year_effect():
    model = MultiSite(Gompertz(0.0, -1.0, sigma=0.6), sites=3, sigma_year=0.8)
    logs = np.log(jc.simulate(model, 20_000, key=jax.random.key(0))["site_density"])
    assert np.cov(logs.T) == pytest.approx(0.36 * np.eye(3) + 0.64, abs=0.04)


def test_groups_must_name_each_phase_once():
    with pytest.raises(jc.InputError, match="each of the phases"):
        PhaseDependent({"IP": Ricker(), "PL": Ricker()})


def test_every_pair_is_used_or_accounted_for():
    panel = jc.Panel.from_array([np.nan, 1, 2, 4, 0, 3, 6, np.nan, 5, 10, 30], years=range(11))
    pairs = growth_pairs(panel, order=2)
    assert (pairs.year.tolist(), pairs.history.tolist()) == ([2, 9], [[2, 1], [10, 5]])
    assert pairs.left_out["year"].tolist() == [1, 3, 4, 5, 6, 7, 8]
    assert pairs.left_out["reason"].tolist() == ["lag"] + ["zero"] * 3 + ["gap"] * 3


def test_seasonal_pairs_end_at_the_next_sampling():
    counts = np.array([[1.0, 2.0], [8.0, 24.0], [120.0, 840.0]])[:, None]
    panel = jc.Panel.from_array(counts, seasons=["spring", "autumn"], season_times=[0.3, 0.7])
    summer, winter = (
        growth_pairs(panel, 1, "spring", "autumn"),
        growth_pairs(panel, 2, "autumn", "spring"),
    )
    assert np.exp(summer.growth) == pytest.approx([2, 3, 7])
    assert (np.exp(winter.growth), winter.history.tolist()) == (pytest.approx([5]), [[24, 2]])
