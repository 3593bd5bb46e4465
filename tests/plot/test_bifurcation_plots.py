import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcycles as jc

MODEL = jc.models.Hassell(beta=5.0)
RANGES = {"r": (1, 4), "beta": (3, 6)}
DOUBLING = -5 * np.log(1 - 2 / 5)


@pytest.fixture(scope="module")
def diagram():
    return jc.bifurcate(MODEL, {"r": (1, 4)}, periods=(1, 2))


@pytest.fixture(scope="module")
def plane():
    return jc.bifurcate(MODEL, RANGES, periods=(1, 2))


def styled(ax, style):
    return [line for line in ax.lines if line.get_linestyle() == style]


def test_stable_parts_are_solid_and_unstable_parts_dashed(diagram):
    ax = diagram.branches[0].plot()
    (solid,), (dashed,) = styled(ax, "-"), styled(ax, "--")
    assert solid.get_xdata()[[0, -1]] == pytest.approx([1, DOUBLING])
    assert dashed.get_xdata()[[0, -1]] == pytest.approx([DOUBLING, 4])
    labels = [text.get_text() for text in diagram.plot().get_legend().get_texts()]
    assert labels == ["1 year", "2 years", "Period doubling"]
    with pytest.raises(jc.InputError, match="Unknown variable"):
        diagram.plot(variable="prey")


def test_regions_are_filled_where_the_map_says(plane):
    ax = plane.plot(period=2)
    exists, stable = (patch.get_path() for patch in ax.patches)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("r", "beta")
    assert [exists.contains_point((r, 5)) for r in (2, 3, 3.9)] == [False, True, True]
    assert [stable.contains_point((r, 5)) for r in (2, 3, 3.9)] == [False, True, False]


def test_results_draw_on_a_sweeps_map_in_its_order_and_within_its_limits(diagram, plane):
    design = jc.grid(beta=np.linspace(4, 6, 3), r=np.linspace(2, 3, 3))
    runs = jc.sweep(MODEL, design, jc.Attractors([0.5], years=200), progress=False)
    ax = jc.plot.attractors(runs)
    limits, patches = ax.axis(), len(ax.patches)
    plane.plot(ax)
    beta, r = ax.lines[0].get_data()
    np.testing.assert_allclose(r, -beta * np.log(1 - 2 / beta), atol=1e-3)
    diagram.plot(ax)
    assert set(ax.lines[-1].get_xdata()) == {5}
    assert (ax.axis(), len(ax.patches), ax.get_xlabel()) == (limits, patches, "beta")


def test_a_diagram_draws_over_an_orbit_diagram(diagram):
    ax = jc.orbit_diagram(MODEL, {"r": (1, 4)}, points=5, years=3).plot()
    assert len(ax.lines[0].get_xdata()) == 15
    assert diagram.plot(ax) is ax
    assert ax.get_xlabel() == "r"


def test_a_cobweb_steps_between_the_map_and_the_diagonal():
    _, ax = plt.subplots()
    jc.plot.cobweb(jc.models.LogisticMap(R=3.0), ax, start=0.1, years=2)
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(y, 3 * x * (1 - x))
    corners = [(0.1, 0.1), (0.1, 0.27), (0.27, 0.27), (0.27, 0.5913), (0.5913, 0.5913)]
    np.testing.assert_allclose(ax.lines[2].get_xydata(), corners)
    with pytest.raises(jc.InputError, match="one density"):
        jc.plot.cobweb(jc.models.AR2())
