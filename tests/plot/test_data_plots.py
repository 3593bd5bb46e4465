import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcycles as jc


def test_a_gap_breaks_the_line_and_a_zero_is_marked():
    ax = jc.Panel.from_array([1, 0, 3, np.nan, 5], years=2000, name="$ voles").plot()
    line, zeros = ax.lines
    assert_array_equal(line.get_ydata(), [1, np.nan, 3, np.nan, 5])
    assert zeros.get_xdata().tolist() == [2001]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", r"\$ voles")


def test_seasons_stand_at_their_time_of_year():
    panel = jc.Panel.from_array(np.ones((1, 2, 2)), years=2000, season_times=[0.25, 0.75])
    assert panel.plot().lines[-1].get_xdata().tolist() == [2000.25, 2000.75]


def test_the_correlogram_and_the_spectrum_show_the_description():
    result = jc.describe(jc.datasets.lynx())
    bars = jc.plot.correlogram(result, partial=True).containers[0]
    assert_allclose([bar.get_height() for bar in bars], result.partial_autocorrelation[1:])
    period, power = jc.plot.spectrum(jc.datasets.lynx()).lines[0].get_data()
    assert period[power.argmax()] == pytest.approx(result.spectral_period, rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", [[5.0], [0, 0, 0, 0], np.random.default_rng(0).random((2, 18))])
def test_the_description_has_five_labelled_parts(data):
    figure = jc.describe(data).plot().figure
    figure.canvas.draw()
    assert [bool(ax.get_xlabel() and ax.get_ylabel()) for ax in figure.axes] == [True] * 5
