import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import Logistic, MultiSite, Ricker

SURVIVAL = 0.6


class Culled(Logistic):
    def step(self, state, key=None):
        return super().step(state, key) + jnp.log(SURVIVAL)


class CulledFirst(Logistic):
    def step(self, state, key=None):
        return super().step(state + jnp.log(SURVIVAL), key)


class Twice(Logistic):
    def step(self, state, key=None):
        return super().step(super().step(state, key), key)


class CulledRicker(Ricker):
    def step(self, state, key=None):
        return super().step(state, key) + jnp.log(SURVIVAL)


@pytest.mark.parametrize(("kind", "last"), [(Culled, SURVIVAL), (CulledFirst, 1)])
def test_records_within_the_year_follow_a_flows_own_step(kind, last):
    after_cull, t = 0.367209, np.arange(1, 5) / 4
    right = after_cull * np.exp(t) / (1 + after_cull * np.expm1(t)) * [1, 1, 1, last]
    found = jc.simulate(kind(r=1), 60, per_year=4)["density"][-4:]
    np.testing.assert_allclose(found, right, rtol=1e-5)


def test_a_step_of_two_solves_has_no_records_within_the_year():
    with pytest.raises(jc.InputError, match="per_year must be 1"):
        jc.simulate(Twice(), 2, per_year=4)


def test_every_site_takes_a_maps_own_step_with_its_own_noise():
    region = MultiSite(CulledRicker(r=1, K=1, sigma=np.array([0, 0.1])), 3)
    calm, noisy = jc.simulate(region, 60, key=jax.random.key(0))["site_density"][:, -1]
    np.testing.assert_allclose(calm, 1 + np.log(SURVIVAL))
    assert len(set(noisy.tolist())) == 3
