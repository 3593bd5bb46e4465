import numpy as np
import pandas as pd
import pytest

import jaxcycles as jc
from jaxcycles.report import _choice


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((8, 1), set()),
        ((9, 1), {"gompertz", "ricker"}),
        ((5, 50), {"gompertz", "ricker"}),
        ((14, 1), {"gompertz", "ricker", "hassell", "mss", "ar2"}),
    ],
)
def test_models_need_data_for_their_parameters(shape, expected):
    usual, _ = _choice.usual(cyclic=True, peak_above=None)
    kept, lacking = _choice.supported(usual, jc.Panel.from_array(np.ones(shape)), covariates=0)
    assert set(kept) == expected
    assert set(lacking) == set(usual) - expected


def test_phases_are_modelled_only_in_a_cycle():
    tried, not_tried = _choice.usual(cyclic=False, peak_above=None)
    assert "IP=mss,L=ricker" in not_tried.keys() - tried.keys()


def test_sites_with_many_zeros_are_pooled_and_the_lows_kept():
    counts = np.array([[0, 4], [2, 6], [0, 0], [8, 0]])
    series, notes = _choice.series_to_fit(jc.Panel.from_array(counts), None)
    assert series.regional().tolist() == [2, 4, 1, 4]
    assert "mean of the 2 sites" in notes[0] and "counts as 1" in notes[1]
    series, notes = _choice.series_to_fit(jc.Panel.from_array(counts + 1), None)
    assert (len(series.sites), notes) == (2, [])


def test_the_best_is_the_simplest_sound_model_among_equals():
    rows = {
        "poor": (2, 0.40, "converged"),
        "simple": (3, 0.595, "converged"),
        "complex": (6, 0.60, "converged"),
        "ridge": (3, 0.70, "not identified"),
        "failed": (2, np.nan, "failed: too few pairs"),
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["parameters", "r2_pred", "status"])
    assert _choice.best(table) == "simple"
    assert _choice.best(table.loc[["ridge", "failed"]]) == "ridge"
    with pytest.raises(jc.InputError, match="No model"):
        _choice.best(table.loc[["failed"]])
