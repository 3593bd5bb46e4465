import numpy as np
import pytest

import jaxcycles as jc


@pytest.fixture(scope="session")
def sites():
    """Nine synchronous sites of a Hassell population, for tests that pin no published value."""
    rng, density = np.random.default_rng(0), np.ones((16, 9))
    for year in range(15):
        noise = rng.normal(0, 0.8, 9) + rng.normal()
        density[year + 1] = density[year] * np.exp(2.5 + noise) / (1 + density[year]) ** 2
    return jc.Panel.from_array(density, years=1995)
