"""Each process of the vole model alone, on many copies of one enclosure, against its rule."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, special

from jaxcycles.models import VoleIBM
from jaxcycles.models._vole_ibm import _dispersal, _summer, _winter
from jaxcycles.models._vole_ibm._draws import Stream
from jaxcycles.models._vole_ibm._state import (
    AGED_3,
    AGED_4,
    EMPTY,
    FEMALE,
    IMMATURE,
    MALE,
    MATURE,
    OLD,
    Summer,
    Winter,
)

RUNS = 4000
STREAM = Stream(np.random.default_rng(1).integers(0, 2**32, (2, RUNS), dtype=np.uint32))
NO_TURNOVER = np.zeros((6, RUNS), bool)

disperse = jax.jit(_dispersal.disperse)
give_birth = jax.jit(_summer.give_birth)
survive = jax.jit(_summer.survive)
grow_older = jax.jit(_summer.grow_older)
winter_week = jax.jit(_winter.winter_week)
head_count = jax.jit(lambda voles: voles.head_count())


def model(**settings):
    return jax.tree.map(lambda x: np.full(RUNS, x, np.float32), VoleIBM(**settings))


def zeros(*shape):
    return np.zeros((*shape, 6, RUNS), np.int32)


def empty_summer():
    return Summer(zeros(5, 2), zeros(), zeros(2), zeros(2), zeros(2), zeros(2))


def on_host(values):
    return jax.tree.map(np.asarray, values)


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) <= 4.5 * draws.std() / math.sqrt(draws.size) + 1e-12


@pytest.mark.parametrize("noise", [0.814, 0.0])
def test_emigration_chance_is_the_mean_over_the_random_effect(noise):
    adult = np.array([False, True]).reshape(2, 1, 1, 1)
    chance = jax.jit(lambda model, count: _dispersal.emigration_chance(model, count, adult))
    found = np.asarray(chance(model(emigration_noise=noise), zeros() + 20))
    for stage, sex in np.ndindex(2, 2):
        s = sex == FEMALE
        logit = -1.247 - 0.554 * s + 0.221 * stage - 1.502 * s * stage
        logit += (-0.846 + 0.493 * stage + 0.287 * s) * math.log(20)
        expected = integrate.quad(lambda u, e=logit: special.expit(e + noise * u), 0, 1)[0]
        assert found[stage, sex, 0, 0] == pytest.approx(expected, abs=2e-5)


def test_emigrants_fill_vacancies_in_order_and_the_rest_go_home():
    voles = empty_summer()
    voles.others[AGED_3, FEMALE, 0] = 3
    voles.others[OLD, MALE, 0] = 7
    voles.breeders[1, 1] = OLD
    restless = model(emigration_intercept=40, dispersal_survival=1)
    after, turnover, dead = on_host(disperse(restless, voles, STREAM))
    # Patch 0 has no adult female either, but its own cannot settle there.
    assert (after.breeders[0].T == [EMPTY, EMPTY, MATURE, MATURE, MATURE, EMPTY]).all()
    assert (after.breeders[1].T == [EMPTY, OLD, EMPTY, EMPTY, EMPTY, EMPTY]).all()
    assert (after.dominant.T == [EMPTY, OLD, OLD, OLD, OLD, OLD]).all()
    assert (after.others[OLD, MALE, 0] == 2).all()
    assert set(np.unique(after.litters_left[0, 2:5])) == {1, 2, 3, 4, 5}
    assert not turnover.any()
    assert not dead.any()


def test_a_settler_is_picked_evenly_and_a_dominant_male_leaves_a_turnover():
    voles = empty_summer()
    voles.dominant[0] = OLD
    voles.others[IMMATURE, MALE, 1:5] = 1
    restless = model(emigration_intercept=40, dispersal_survival=1)
    after, turnover, _ = on_host(disperse(restless, voles, STREAM))
    assert_mean(turnover[0], 1 / 5)
    assert (turnover[0] == (after.dominant[5] == OLD)).all()
    assert (turnover[0] == (after.dominant[0] == EMPTY)).all()


def test_emigrants_die_on_the_way_even_with_nowhere_to_go():
    voles = empty_summer()
    voles.others[MATURE] = 10
    voles.breeders[:] = OLD
    half_leave = {name: 0 for name in VoleIBM().parameters if name.startswith("emigration")}
    after, _, dead = on_host(disperse(model(**half_leave), voles, STREAM))
    assert_mean(dead, 20 * 0.5 * 0.06)
    assert (head_count(after) == 22 - dead).all()
    assert (after.breeders == OLD).all()


def test_no_patch_gets_more_than_two_breeders_and_one_dominant_male():
    voles = empty_summer()
    voles.others[MATURE, :, :3] = 6
    voles.others[OLD, :, :3] = 2
    voles.others[IMMATURE] = 4
    voles.others[OLD, FEMALE, 3] = 1
    voles.breeders[0, 1] = voles.breeders[:, 2] = OLD
    after = on_host(jax.jit(_summer.fill_roles)(model(), voles, STREAM))
    promoted = (voles.others - after.others).sum(axis=0)
    assert (promoted[FEMALE].T == [2, 1, 0, 1, 0, 0]).all()
    assert (promoted[MALE].T == [1, 1, 1, 0, 0, 0]).all()
    assert ((after.breeders != EMPTY).sum(axis=0).T == [2, 2, 2, 1, 0, 0]).all()
    assert (head_count(after) == head_count(voles)).all()
    assert_mean(after.breeders[:, 0] == OLD, 2 / 8)
    assert not after.litters_left[:, 2].any()


@pytest.mark.parametrize("sociality", [True, False])
def test_litter_sizes_follow_equation_1(sociality):
    voles = empty_summer()
    voles.breeders[0, :4] = voles.breeders[1, 1] = OLD
    voles.litters_left[0, :3] = 2
    voles.weeks_since_litter[0] = np.array([3, 3, 2, 3, 3, 3])[:, None]
    after, born = on_host(give_birth(model(female_sociality=sociality), voles, STREAM))
    effect = np.linspace(0, 0.45, 10_001)
    # A spent breeder still shares her range.
    for patch, overlap in enumerate([0, 50 * sociality]):
        assert_mean(
            born[patch], np.minimum(np.exp(0.775 + 0.011 * overlap + effect).round(), 6).mean()
        )
    assert not born[2:].any()
    assert (after.litters_left[0].T == [1, 1, 2, 0, 0, 0]).all()
    assert (after.weanlings[0] == born).all()


@pytest.mark.parametrize("infanticide", [True, False])
def test_survival_with_and_without_a_turnover(infanticide):
    voles, turnover = empty_summer(), NO_TURNOVER.copy()
    voles.others[:], voles.breeders[:], voles.weanlings[:] = 3, OLD, 5
    voles.dominant[1], turnover[2] = MATURE, True
    after, dead = on_host(
        survive(model(ssum=0.9, infanticide=infanticide), voles, turnover, STREAM)
    )
    assert (head_count(after) == head_count(voles) - dead).all()
    assert_mean(after.others, 3 * 0.9)
    assert_mean(after.dominant[1] != EMPTY, 0.9)
    assert not after.weanlings[after.breeders == EMPTY].any()
    for patch, attacked in enumerate(np.array([0, 0.1, 1]) * infanticide):
        assert_mean(after.breeders[0, patch] != EMPTY, attacked * 0.87 + (1 - attacked) * 0.9)
        litter = attacked * 0.87 * 0.38 + (1 - attacked) * 0.9 * 0.9
        assert_mean(after.weanlings[0, patch], 5 * litter)


@pytest.mark.parametrize(("week", "maturing"), [(17, 1), (28, 0.5), (39, 0), (43, 0)])
def test_ageing(week, maturing):
    voles = empty_summer()
    voles.others[AGED_3], voles.others[AGED_4], voles.weanlings[:] = 1, 4, 6
    voles.weeks_since_litter[0], voles.weeks_since_litter[1] = 2, 1
    after = on_host(grow_older(voles, week, STREAM))
    assert (after.others[AGED_3].sum(axis=0) == 6).all()
    assert_mean(after.others[AGED_3, FEMALE], 3)
    assert (after.weanlings.T == [0, 6]).all()
    assert (after.others[AGED_4] == 1).all()
    assert (after.others[IMMATURE] + after.others[MATURE] == 4).all()
    assert_mean(after.others[MATURE], 4 * maturing)


def test_predators_follow_equations_2_and_3():
    predators, density = np.array([1.0, 1.0, 0.1, 1.0]), np.array([200.0, 30.0, 30.0, 0.0])
    expected = [math.exp(2.8 * (1 - 42 / 200)), math.exp(-4), 0.005, math.exp(-4)]
    found = jax.jit(_winter.predator_response)(VoleIBM(), predators, density)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        # exp(200 P / 206) / 2 for P = 0.1 and 5; then more than there are; then too few voles.
        ("printed", [1, 64, 85, 0]),
        # 200 P 200 / 206 / 2 for P = 0.1.
        ("type2", [10, 85, 85, 0]),
    ],
)
def test_kills_follow_equation_4(rule, expected):
    predators, heads = np.array([0.1, 5, 1e6, 5]), np.array([100, 100, 100, 15])
    assert jax.jit(_winter.kills)(VoleIBM(kill_rule=rule), predators, heads).tolist() == expected


@pytest.mark.parametrize(("unit", "rate"), [("winter", 0.4 / 25), ("week", 0.4)])
def test_winter_survival_falls_with_crowding(unit, rate):
    voles = Winter(zeros(2), zeros(2) + 1, zeros(2), zeros())
    voles.others[:, 0], voles.others[:, 1] = 2, 12
    after, dead = on_host(winter_week(model(winter_growth_per=unit), voles, True, STREAM))
    survival = math.exp(rate * (1 - 26 / 6.5))
    assert not dead[0].any()
    assert_mean(after.others[:, 1], 12 * survival)
    assert_mean(after.breeders[:, 1], survival)
    assert (head_count(after) == head_count(voles) - dead).all()


def test_only_the_young_see_spring_and_a_breeder_keeps_her_litters():
    voles = empty_summer()
    voles.others[:], voles.weanlings[:], voles.litters_left[:] = 1, 2, 3
    voles.dominant[:], voles.breeders[0], voles.breeders[1] = MATURE, MATURE, OLD

    @jax.jit
    def overwinter(voles):
        autumn = _winter.end_summer(voles, STREAM)
        young, aged = _winter.die_of_age(autumn)
        return autumn.head_count(), aged, _winter.start_summer(VoleIBM(), young)

    census, aged, spring = on_host(overwinter(voles))
    assert (census == 17).all()
    assert (aged == 3).all()
    assert (spring.others[OLD].sum(axis=0) == 13).all()
    assert (spring.breeders.T == [OLD, EMPTY]).all()
    assert (spring.litters_left[0] == 3).all()
    assert not spring.dominant.any()
