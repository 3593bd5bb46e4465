"""Each model of the gallery shows what it is known for, and agrees with a plain solution."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import find_peaks

import jaxcycles as jc

GALLERY = Path(__file__).parents[2] / "examples" / "gallery"
EXACT = {"rtol": 1e-11, "atol": 1e-13, "method": "DOP853"}


@pytest.fixture
def shown(tmp_path, monkeypatch):
    def run(name):
        names = runpy.run_path(str(GALLERY / f"{name}.py"))
        plt.close("all")
        assert (tmp_path / f"{name}.png").exists()
        return names

    monkeypatch.chdir(tmp_path)
    return run


def test_five_scripts_have_under_25_lines_each():
    lengths = [len(path.read_text().splitlines()) for path in GALLERY.glob("*.py")]
    assert len(lengths) == 5
    assert max(lengths) < 25


@pytest.mark.slow
def test_voles_crash_every_four_to_six_years(shown):
    model = shown("voles_and_weasels")["VolesAndWeasels"]()

    def rates(t, z, r, s):
        n, p = z
        weasels = s - 2.8 * p / n if n > 0.1 else -3
        return [r * n * (1 - n) - 8 * n * p / (n + 0.04), p * weasels]

    z = [0.5, 0.5]
    for season in [(5.4, 2.8), (2.7, 0)] * 5:
        z = solve_ivp(rates, (0, 0.5), z, args=season, **EXACT).y[:, -1]
    voles = np.asarray(jc.simulate(model, 200)["voles"])
    assert voles[4] == pytest.approx(z[0], rel=1e-5)
    assert 4 < np.diff(find_peaks(-np.log(voles), prominence=1)[0]).mean() < 6


@pytest.mark.slow
def test_blowflies_have_a_double_peak(shown):
    adults = np.asarray(shown("blowflies")["runs"]["adults"])
    pieces = [lambda day: np.array([1000.0])]
    for begun in 14.8 * np.arange(74):

        def rates(day, n, past=pieces[-1]):
            delayed = past(day - 14.8)
            return 8 * delayed * np.exp(-delayed / 600) - 0.2 * n

        span = begun, begun + 14.8
        pieces.append(solve_ivp(rates, span, pieces[-1](begun), dense_output=True, **EXACT).sol)
    right = [pieces[int(day / 14.8) + 1](day)[0] for day in 730 + np.arange(1, 731) / 2]
    np.testing.assert_allclose(adults, right, rtol=1e-3)
    cycles = np.split(adults, find_peaks(-adults, prominence=3000)[0])[1:-1]
    assert {len(find_peaks(cycle)[0]) for cycle in cycles} == {2}


@pytest.mark.slow
def test_cannibalism_takes_the_beetle_through_chaos_to_a_three_cycle(shown):
    beetle = shown("flour_beetle")["FlourBeetle"]
    larvae = jc.simulate(beetle(c_pa=1), 6, start=[250, 5, 100], burn_in=500)["larvae"]
    np.testing.assert_allclose(larvae[:3], larvae[3:])
    assert np.ptp(larvae) > 100
    assert jc.Lyapunov(5000, start=[250, 5, 100])(beetle())["lyapunov"] > 0.05


@pytest.mark.slow
def test_host_and_parasitoid_coexist_in_chaos(shown):
    names = shown("host_and_parasitoid")
    assert names["runs"]["parasitoid"][-100:].max() > 0.1
    assert jc.Lyapunov(5000, start=[0.45, 0.3])(names["HostAndParasitoid"]())["lyapunov"] > 0.02


@pytest.mark.slow
def test_the_food_chain_is_chaotic(shown):
    chain = shown("food_chain")["FoodChain"]()
    assert jc.Lyapunov(20_000, burn_in=1000, start=[0.8, 0.2, 9])(chain)["lyapunov"] > 0.005
