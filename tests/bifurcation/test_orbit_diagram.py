import jax
import numpy as np
import pytest

import jaxcycles as jc


def test_logistic_map_settles_doubles_and_fails():
    result = jc.orbit_diagram(jc.models.LogisticMap(), {"R": (2.5, 4.3)}, points=7, years=8)
    density = result.records["density"][:, 0]
    np.testing.assert_allclose(density[0], 1 - 1 / 2.5)
    np.testing.assert_allclose(density[2, :-1] + density[2, 1:], 1 + 1 / 3.1)
    assert np.ptp(density[5]) > 0.1
    assert result.failed[:, 0].tolist() == [False] * 6 + [True]
    assert "1 of 7 runs failed" in repr(result)
    assert list(result.to_pandas()) == ["R", "start", "year", "density"]


def test_several_starts_and_noise():
    model, vary = jc.models.Ricker(sigma=0.1), {"r": (1, 2)}
    result = jc.orbit_diagram(model, vary, points=4, start=[0.1, 0.5, 2], key=jax.random.key(0))
    assert result.records["density"].shape == (4, 3, 100)
    with pytest.raises(jc.InputError, match="needs a key"):
        jc.orbit_diagram(model, vary)
