"""The Monte Carlo tests: against least squares, known series, and their own nominal level."""

import numpy as np
import pytest
from scipy import signal

import jaxcycles as jc
from jaxcycles.cycles._evidence import cycle_test, dependence_test, trend

YEARS = 30


def autoregression(rng, *slopes):
    return signal.lfilter([1.0], [1.0, *-np.array(slopes)], rng.normal(size=YEARS + 100))[100:]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_sine_is_found_through_a_trend_and_gaps(rng):
    time = np.arange(YEARS)
    logs = np.sin(2 * np.pi * time / 4.4) + 0.3 * time + rng.normal(0, 0.3, YEARS)
    logs[[3, 11, 12]] = np.nan
    test = cycle_test(logs, rng)
    assert test.period == pytest.approx(4.4, abs=0.1)
    assert test.shortest < 4.4 < test.longest
    assert test.p < 0.01
    assert (test.power > test.threshold).any()
    assert trend(logs)[0] == pytest.approx(0.3, abs=0.03)


def test_counts_in_alternate_years_give_no_period_under_four(rng):
    logs = np.sin(2 * np.pi * np.arange(YEARS) / 7) + rng.normal(0, 0.1, YEARS)
    logs[1::2] = np.nan
    test = cycle_test(logs, rng)
    assert test.periods.min() >= 4
    assert test.period == pytest.approx(7, abs=0.4)
    with pytest.raises(jc.InputError, match="three consecutive years"):
        dependence_test(logs, rng)


def test_coefficients_are_those_of_least_squares(rng):
    logs = np.log(jc.datasets.lynx().regional())
    design = np.column_stack([logs[1:-1], logs[:-2], np.ones(112), np.arange(112)])
    slopes, rss, *_ = np.linalg.lstsq(design, np.diff(logs)[1:])
    errors = np.sqrt(rss / 108 * np.diag(np.linalg.inv(design.T @ design)))
    test = dependence_test(logs, rng)
    assert [test.direct.estimate, test.delayed.estimate] == pytest.approx(slopes[:2])
    assert [test.direct.se, test.delayed.se] == pytest.approx(errors[:2])
    assert test.delayed.p < 0.001 and test.direct.p > 0.5
    assert test.period == pytest.approx(9.8, abs=0.1)


@pytest.mark.parametrize("test", [cycle_test, dependence_test])
@pytest.mark.parametrize(
    ("logs", "message"), [(np.arange(9.0), "at least 10"), (np.arange(30.0), "not fluctuate")]
)
def test_what_cannot_be_tested(rng, test, logs, message):
    with pytest.raises(jc.InputError, match=message):
        test(logs, rng)


@pytest.mark.slow
def test_false_alarms_come_at_the_nominal_rate(rng):
    """200 series of each null. Under 3 or over 21 alarms at 5% has a chance of about 0.3%."""
    red = [autoregression(rng, 0.5) for _ in range(200)]
    walks = rng.normal(0.1, 1, (200, YEARS)).cumsum(axis=1)
    alarms = {
        "cycle": sum(cycle_test(x, rng).p <= 0.05 for x in red),
        "delayed": sum(dependence_test(x, rng).delayed.p <= 0.05 for x in red),
        "direct": sum(dependence_test(x, rng).direct.p <= 0.05 for x in walks),
    }
    print(alarms)
    assert all(3 <= count <= 21 for count in alarms.values()), alarms
