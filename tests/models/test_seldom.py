"""Gathering the runs that need more work changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcycles.runtime._seldom import only_where


@pytest.mark.parametrize("share", [0, 0.02, 0.6, 1])
@pytest.mark.parametrize("shape", [(300, 2), (2, 300)])
def test_only_the_runs_that_want_it_are_changed_and_each_once(shape, share):
    x, y, chance = np.random.default_rng(0).random((3, *shape))
    by_row = np.arange(shape[0], dtype=float)

    def one(wanted, x, y, step):
        return only_where(wanted, lambda own: [own[0] * y + step, own[1] + 1], [x, jnp.zeros(())])

    found, times = jax.jit(jax.vmap(jax.vmap(one, (0, 0, 0, None))))(chance < share, x, y, by_row)
    assert np.allclose(found, np.where(chance < share, x * y + by_row[:, None], x))
    assert np.array_equal(times, chance < share)
