"""Each field file against its check figures: values present, zeros and their sum."""

import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles.data import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error")


def figures(values):
    return (~np.isnan(values)).sum(), (values == 0).sum(), round(np.nansum(values), 3)


@pytest.mark.parametrize(
    ("name", "abundance", "shape", "check"),
    [
        ("lynx.csv", None, (114, 1, 1), (114, 0, 175334)),
        ("PGR_Abondance_both_OK.txt", "NtSu", (17, 9, 1), (122, 8, 641.160)),
        ("kilpisjarvi_voles.csv", None, (45, 1, 2), (90, 1, 691.433)),
        ("porsanger_voles.csv", "rufocanus", (25, 1, 2), (50, 3, 1229)),
        ("soay_sheep.txt", None, (31, 1, 1), (31, 0, 14473)),
        ("parus.csv", None, (27, 1, 1), (27, 0, 5296)),
        ("redstart.csv", None, (30, 1, 1), (30, 0, 229)),
        ("hudson_bay_lynx_hare.csv", "Hare", (21, 1, 1), (21, 0, 715.7)),
        ("isle_royale.xlsx", "moose", (61, 1, 1), (61, 0, 62258.295)),
    ],
)
def test_check_figures(field_data, name, abundance, shape, check):
    panel = jc.read_panel(field_data / name, abundance=abundance)
    assert panel.abundance.shape == shape
    assert figures(panel.abundance) == check


def test_varanger_keeps_the_two_records_without_a_plot(field_data):
    with pytest.warns(ReadingWarning, match="lines 1331, 2256"):
        panel = jc.read_panel(
            field_data / "varanger_rodents.txt", abundance="Mruf", region="region"
        )
    assert figures(panel.abundance) == (4249, 2235, 7476)
    assert panel.seasons == ("spring", "fall")
    assert len(set(panel.regions)) == 6
    assert sum(not site.endswith("/NA") for site in panel.sites) == 120


def test_varanger_summed_by_region(field_data):
    path = field_data / "varanger_rodents.txt"
    panel = jc.read_panel(path, abundance="Mruf", site="region", duplicates="sum")
    assert (len(panel.sites), np.nansum(panel.abundance)) == (6, 7476)


def test_porsanger_has_spring_first(field_data):
    panel = jc.read_panel(field_data / "porsanger_voles.csv", abundance="rufocanus")
    assert panel.seasons == ("SPRING", "FALL")
    assert panel.abundance[1, 0].tolist() == [13, 51]


def test_finland_is_named_as_logs_and_read_once_that_is_said(field_data):
    path = field_data / "finland_voles_log.csv"
    with pytest.raises(jc.InputError, match=r"line 7.*look like logs.*--logged"):
        jc.read_panel(path, abundance="vole_autumn")
    with pytest.warns(ReadingWarning, match='"east" equals "north"'):
        panel = jc.read_panel(path, wide="seasons", logged="e")
    assert panel.seasons == ("spring", "autumn")
    assert figures(np.log(panel.abundance[:, :, 1])) == (89, 0, 42.877)


def test_two_species_are_listed_not_guessed(field_data):
    with pytest.raises(jc.InputError, match='candidates are "Lynx", "Hare"'):
        jc.read_panel(field_data / "hudson_bay_lynx_hare.csv")


def test_soay_covariate(field_data):
    panel = jc.read_panel(field_data / "soay_sheep.txt", covariates="nao djfm")
    assert panel.covariates["NAO_djfm"][:2].ravel().tolist() == [0.5, -0.75]
