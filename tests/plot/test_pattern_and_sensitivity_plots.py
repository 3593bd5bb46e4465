import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.models import Gompertz

KEY = jax.random.key(0)
NOISY = Gompertz(alpha=-1.8, sigma=0.3)


@pytest.fixture(scope="module")
def compared():
    models = {"noisy": NOISY, "growing": NOISY.replace(alpha=0.0, r0=1.0)}
    return jc.patterns(models, key=KEY, replicates=50, progress=False)


@pytest.fixture(scope="module")
def ranked():
    def measure(model, key):
        return {"f": 2 * model.r0 + model.alpha, "undefined": model.r0 * np.nan}

    ranges = {"r0": (0, 1), "alpha": (0, 1)}
    return jc.sensitivity(Gompertz(), measure, vary=ranges, key=KEY, progress=False)


def test_four_patterns_are_drawn_even_if_no_run_of_a_model_counts(compared):
    figure = compared.plot().figure
    figure.canvas.draw()
    assert len(figure.axes) == 4
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    assert [text.get_text() for text in figure.legends[0].texts] == ["noisy", "growing", "field"]


def test_period_bars_are_the_shares_in_the_table(compared):
    _, ax = plt.subplots()
    assert compared.plot(ax) is ax
    heights = [bar.get_height() for bar in ax.containers[0]]
    assert heights == compared.to_pandas()["noisy"]["period"].tolist()


@pytest.mark.slow
def test_a_typical_run_is_drawn_over_the_observed_one():
    lynx = jc.datasets.lynx()
    result = jc.patterns(NOISY, lynx, key=KEY, replicates=10)
    result.plot().figure.canvas.draw()
    grid = result.plot(kind="runs").figure.axes
    assert [ax.get_title("left") for ax in grid[::2]] == ["gompertz", "observed"]
    np.testing.assert_allclose(grid[2].lines[0].get_ydata(), np.log(lynx.regional()))


@pytest.mark.slow
def test_records_within_the_year_get_a_third_column():
    result = jc.patterns(jc.models.Logistic(), replicates=1, years=5, per_year=4)
    assert len(result.plot(kind="runs").figure.axes[2].collections[0].get_offsets()) == 20


def test_a_circles_radius_is_proportional_to_its_index(ranked):
    ax = ranked.plot(groups={"growth": ["r0"]})
    ax.figure.canvas.draw()
    first, second = np.sqrt(ax.collections[0].get_sizes())
    assert first == pytest.approx(2 * second)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["r0", "alpha"]


def test_one_output_is_drawn_as_ranked_bars(ranked):
    ax = ranked.plot(output="f")
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([2, 1])


def test_bad_options(compared, ranked):
    with pytest.raises(jc.InputError, match='Did you mean "period"'):
        compared.plot(kind="periods")
    with pytest.raises(jc.InputError, match="leave out ax"):
        compared.plot(plt.gca(), kind="runs")
    with pytest.raises(jc.InputError, match="Unknown output"):
        ranked.plot(output="g")
    with pytest.raises(jc.InputError, match="Unknown parameter"):
        ranked.plot(groups={"growth": ["r"]})
