"""Whole runs of the vole model."""

import functools

import jax
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.cycles._patterns import _as_sampled
from jaxcycles.models import VoleIBM
from jaxcycles.models._base import declarations

KEY = jax.random.key(0)
VARIANTS = ("full", "predation", "predation+dispersal", "predation+sociality")

# For each variant, the mean of 12 batches of 1,000 runs of a separate Numba program with a record
# for each vole, and the tolerance for one batch: 4.5 SDs between batches, with a small floor.
REFERENCE = {
    ("density", "mean"): [(162.3, 2.1), (31.7, 1.1), (95.6, 1.2), (48.4, 1.2)],
    ("density", "SD"): [(102.5, 1.5), (12.4, 1.1), (55.7, 1), (28.9, 1.4)],
    ("density", "25th percentile"): [(30, 2), (26, 2), (30, 2), (30, 2)],
    ("density", "75th percentile"): [(244, 5), (34, 4), (141, 5), (61, 5)],
    ("density", "maximum"): [(477, 72), (114, 30), (277, 63), (211, 50)],
    ("period", "none %"): [(13.4, 4), (86.9, 5.7), (11, 4.2), (70.9, 5.1)],
    ("period", "2 %"): [(49.9, 7.3), (3.9, 4), (71.9, 7.4), (14.8, 5.8)],
    ("period", "3 %"): [(6.3, 4.2), (1.8, 3), (5.6, 3), (4.3, 3.3)],
    ("period", "4 %"): [(18.6, 8.1), (1.7, 3), (4.4, 3), (2.3, 3)],
    ("period", "5 %"): [(0, 2), (0.7, 2), (0.2, 2), (1, 2)],
    ("period", ">5 %"): [(11.7, 3.4), (5.1, 4.2), (6.9, 4.5), (6.5, 3)],
    ("amplitude", "mean"): [(13.5, 1.2), (6.9, 1.2), (8.5, 0.9), (9.6, 1.3)],
    ("amplitude", "SD"): [(11.1, 8.4), (5, 2.4), (7.5, 3), (8.5, 3.6)],
    ("amplitude", "median"): [(11.5, 0.4), (5.3, 1), (6.7, 0.3), (6.9, 1)],
    ("amplitude", "5th percentile"): [(9.8, 0.3), (2.7, 0.3), (5.6, 0.3), (3.6, 0.6)],
    ("amplitude", "95th percentile"): [(21.5, 5.2), (15.8, 7.6), (17.9, 5.4), (24.2, 8.7)],
    ("growth", "median"): [(0.25, 0.03), (0, 0.03), (0.15, 0.03), (0, 0.03)],
    ("growth", "SD"): [(1.58, 0.03), (0.51, 0.07), (1.26, 0.03), (0.81, 0.06)],
    ("growth", "5th percentile"): [(-2.33, 0.05), (-0.85, 0.14), (-1.78, 0.05), (-1.38, 0.09)],
    ("growth", "95th percentile"): [(2.1, 0.05), (0.81, 0.11), (1.66, 0.05), (1.26, 0.13)],
    ("series", "stationary %"): [(93.2, 3), (45, 6.7), (90.3, 5), (68, 5.8)],
    ("alive %", 35): [(93.4, 3.3), (28.8, 4.6), (90.3, 5), (62.8, 5.8)],
    ("mean", 1): [(166.6, 8.6), (62.8, 2.8), (124.4, 4.5), (103.5, 3.9)],
    ("mean", 2): [(241.5, 8.4), (66.9, 2.9), (148.9, 4.8), (111.8, 5.5)],
    ("mean", 4): [(304.4, 4.7), (62.9, 3.1), (176.9, 4.3), (111.9, 4.4)],
    ("mean", 5): [(31.7, 2.9), (27.8, 1), (30, 1), (29.7, 1)],
    ("mean", 6): [(190.6, 6.5), (42.3, 3.3), (127.8, 4.1), (83.8, 4.9)],
}


@functools.cache
def runs_of(variant):
    result = jc.simulate(VoleIBM.variant(variant), 35, replicates=1000, key=KEY)
    return {name: np.asarray(result[name]) for name in result.names} | {"failed": result.failed}


@pytest.fixture(
    params=[*VARIANTS[:2], *(pytest.param(name, marks=pytest.mark.slow) for name in VARIANTS[2:])]
)
def variant(request):
    return request.param


@pytest.mark.slow
def test_the_patterns_agree_with_a_program_of_individuals(variant):
    runs = runs_of(variant)
    density, failed = runs["density"], np.asarray(runs["failed"])
    found = _as_sampled(density[:, 5:, None], failed, None, 0.1).column()
    found["alive %", 35] = 100 * (density[:, -1] > 0).mean()
    found |= {("mean", year): density[:, year - 1].mean() for year in range(1, 7)}
    assert not failed.any()
    expected = {row: cells[VARIANTS.index(variant)] for row, cells in REFERENCE.items()}
    assert {row: found[row] for row in expected} == {
        row: pytest.approx(mean, abs=tolerance) for row, (mean, tolerance) in expected.items()
    }


def test_head_counts_balance(variant):
    runs = runs_of(variant)
    change = np.diff(runs["density"] / 2, axis=1, prepend=8)
    np.testing.assert_array_equal(change, runs["births"] - runs["deaths"])
    assert (runs["killed"] <= runs["deaths"]).all()


def test_predators_arrive_in_year_5_and_extinction_is_for_good(variant):
    runs = runs_of(variant)
    assert not runs["killed"][:, :4].any()
    assert not runs["predators"][:, :4].any()
    assert (runs["predators"][:, 4:] >= 0.005).all()
    gone = np.logical_or.accumulate(runs["density"] == 0, axis=1)
    assert gone.any()
    assert not runs["density"][gone].any()


def test_one_run_by_the_week_is_the_first_of_a_batch_by_the_year():
    weekly = jc.simulate(VoleIBM.variant("predation"), 6, per_year=52, key=KEY)
    by_week = {name: np.asarray(weekly[name]).reshape(6, 52) for name in weekly.names}
    for name, values in by_week.items():
        np.testing.assert_allclose(values[:, -1], runs_of("predation")[name][0, :6])
    heads = by_week["density"] / 2
    at_last_census = np.append(8, heads[:-1, -1])[:, None]
    np.testing.assert_array_equal(heads, at_last_census + by_week["births"] - by_week["deaths"])
    assert (heads[0, :25] == 8).all()
    assert not by_week["births"][:, :25].any()
    assert by_week["births"][0, 25] > 0


@pytest.mark.slow
def test_the_most_crowded_enclosure_loses_no_vole_and_parameters_batch():
    crowded = VoleIBM(
        ssum=np.array([1.0, 0.0]),
        litter_intercept=5,
        litters=50,
        max_litters=9,
        max_litter_size=12,
        winter_growth=0,
        dispersal_survival=1,
        predation=False,
    )
    result = jc.simulate(crowded, 6, replicates=8, key=KEY)
    heads = np.asarray(result["density"]) / 2
    np.testing.assert_array_equal(np.diff(heads, prepend=8), result["births"] - result["deaths"])
    # Two breeders in each of six patches bear nine litters of twelve, and no more.
    assert result["births"][0].max() == 2 * 6 * 9 * 12
    assert not heads[1].any()
    assert not result["killed"].any()


def test_table_1():
    ranges = {name: x.plausible for name, x in declarations(VoleIBM()).items() if x.plausible}
    assert len(ranges) == 22
    assert [ranges[name] for name in ("ssum", "Q", "Ncrit")] == [(0.96, 1), (40, 100), (20, 80)]
    assert all(low < VoleIBM().parameters[name] < high for name, (low, high) in ranges.items())


def test_variants_set_switches():
    model = VoleIBM.variant("no-infanticide", Q=50)
    assert (model.infanticide, model.female_sociality, model.dispersal) == (False, True, True)
    assert model.Q == 50


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: VoleIBM(ssum=1.1), "ssum must be"),
        (lambda: VoleIBM(max_litter_size=13), "at most 12"),
        (lambda: VoleIBM(litter_interval=2), "at least 3"),
        (lambda: VoleIBM(min_litters=6), "max_litters"),
        (lambda: VoleIBM(dispersal="no"), "True or False"),
        (lambda: VoleIBM(kill_rule="type 2"), 'Did you mean "type2"'),
        (lambda: VoleIBM.variant("ful"), 'Did you mean "full"'),
        (lambda: jc.simulate(VoleIBM(), 5), "needs a key"),
        (lambda: VoleIBM().step(VoleIBM().initial_state()), "no noise-free step"),
        (lambda: jc.simulate(VoleIBM(), 5, per_year=53, key=KEY), "at most 52"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(jc.InputError, match=message):
        make()
