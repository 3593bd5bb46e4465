from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcycles as jc

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def saved():
    return jc.load_posterior(Path(__file__).parents[1] / "bayes" / "posterior_format_1.nc")


def test_each_parameter_has_a_panel_and_doubt_is_shown(saved):
    figure = saved.plot().figure
    assert [ax.get_xlabel() for ax in figure.axes] == list(saved.priors)
    assert "Not converged" in figure.get_suptitle()


def test_a_trace_holds_the_draws(saved):
    ax = plt.subplots()[1]
    assert saved.plot(ax, parameter="sigma", trace=True) is ax
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), saved["sigma"][1])


def test_the_predictive_check_shows_one_sites_data(saved):
    ax = jc.plot.posterior_predictive(saved, key=KEY, site=saved.panel.sites[1])
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), saved.panel.abundance[:, 1].ravel())
    with pytest.raises(jc.InputError, match="Unknown site"):
        jc.plot.posterior_predictive(saved, key=KEY, site="elsewhere")
