import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxcycles as jc
from jaxcycles import cycles

nan = np.nan
LYNX = jc.datasets.lynx().regional()


def both_correlations(x):
    return cycles.autocorrelation(x, 5), cycles.partial_autocorrelation(x, 5)


def test_correlations_of_the_lynx_are_those_of_r():
    # R's acf(log(lynx)) and pacf(log(lynx)), then with na.pass and four years missing.
    logs = np.log([LYNX, LYNX])
    logs[1, [3, 9, 10, 49]] = nan
    with jax.numpy_rank_promotion("raise"):
        acf, pacf = jax.jit(both_correlations)(logs)
    assert_allclose(acf[0], [1, 0.785124045, 0.340230148, -0.132281591, -0.4938838, -0.620541954])
    assert_allclose(
        pacf[0, 1:], [0.785124045, -0.72003089, -0.143072241, -0.206169968, 0.115215978]
    )
    assert_allclose(acf[1, 1:], [0.795268394, 0.35733918, -0.1304883, -0.504568941, -0.632187824])
    assert_allclose(
        pacf[1, 1:], [0.795268394, -0.748507686, -0.198705822, -0.101571874, 0.149943256]
    )


def radchuk_period(x):
    m, centred = len(x), x - x.mean()
    lags = min(m - 1, int(10 * np.log10(m)))
    acf = np.correlate(centred, centred, "full")[m - 1 : m + lags] / (centred @ centred)
    high, low = 2 + acf[2:].argmax(), 1 + acf[1:].argmin()
    if max(acf[high], -acf[low]) <= 2 / np.sqrt(m):
        return 0
    return high if acf[high] >= -acf[low] else 2 * low


def test_the_acf_rule_on_series_cut_to_any_length():
    random = np.random.default_rng(0)
    runs = scipy.signal.lfilter([1], [1, -0.3, 0.5], random.normal(size=(300, 30)))
    lengths = random.integers(3, 31, 300)
    expected = [radchuk_period(run[:m]) for run, m in zip(runs, lengths, strict=True)]
    runs[np.arange(30) >= lengths[:, None]] = nan
    assert_array_equal(jax.jit(jax.vmap(cycles.acf_period))(runs), expected)
    assert len(set(expected)) > 3


def test_the_spectral_period_of_sine_waves_with_gaps():
    periods = np.array([2, 3, 3.77, 4.5, 9.6, 20])
    waves = np.cos(2 * np.pi * np.arange(200) / periods[:, None] + 0.3)
    waves[:, [5, 40, 41, 150]] = nan
    assert_allclose(jax.jit(cycles.spectral_period)(waves), periods, rtol=2e-3)


def test_the_periodogram_is_scipys():
    frequency, power = jax.jit(cycles.periodogram)(LYNX)
    theirs = scipy.signal.periodogram(LYNX, nfft=8 * len(LYNX))
    assert_allclose(frequency, theirs[0])
    assert_allclose(2 * power[1:-1], theirs[1][1:-1])


@pytest.mark.parametrize("period", [cycles.acf_period, cycles.spectral_period])
def test_no_cycle_is_not_the_same_as_no_data(period):
    series = [[0.1] * 7, [nan] * 7, [1, 2] + [nan] * 5, [1, 2, 1, 2, 1, 2, -np.inf]]
    assert_array_equal(jax.jit(period)(np.array(series)), [0, nan, nan, nan])


def test_amplitude_and_s_index():
    # R's sd(log10(lynx)).
    assert cycles.s_index(LYNX) == pytest.approx(0.558408661)
    series = np.array([[1, nan, 100], [0, 1, 2], [nan, nan, nan]])
    assert_allclose(cycles.amplitude(series), [100, np.inf, nan])
    assert_allclose(cycles.s_index(series), [np.sqrt(2), np.inf, nan])


def test_neither_a_zero_nor_a_gap_makes_a_growth_rate():
    rates = cycles.growth_rates([1, 2, 0, 3, nan, 4, 2])
    assert_allclose(rates, np.log([2, nan, nan, nan, nan, 0.5]))


def test_synchrony_is_the_mean_of_pandas_pairwise_correlations():
    random = np.random.default_rng(1)
    sites = random.normal(size=(2, 6, 14)) + random.normal(size=14)
    sites[random.random(sites.shape) < 0.35] = nan
    sites[0, 0] = 0.1
    matrices = [pd.DataFrame(each.T).corr(min_periods=5).to_numpy() for each in sites]
    expected = [np.nanmean(matrix[np.triu_indices(6, 1)]) for matrix in matrices]
    assert_allclose(jax.jit(cycles.synchrony)(sites), expected)


def test_phases():
    assert cycles.phase_codes(np.array([1, 9, 2, 3, nan, 1, 9]), 5).tolist() == [
        0,
        2,
        1,
        0,
        -1,
        -1,
        2,
    ]


def test_bad_input():
    with pytest.raises(jc.InputError, match="last axis"):
        cycles.amplitude(3.0)
    with pytest.raises(jc.InputError, match="lags must be"):
        cycles.autocorrelation(LYNX, -1)
