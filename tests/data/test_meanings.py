"""What rows and times mean: small invented files, each with a known right reading."""

import ast
import io
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcycles as jc
from jaxcycles.data import ReadingWarning

CASES = Path(__file__).parent / "cases"
VOLES = {"where": {"species": "vole"}}


def read(name, **options):
    """The panel, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReadingWarning)
        panel = jc.read_panel(CASES / name, **options)
    return panel, " ".join(str(each.message) for each in caught)


def check(panel):
    values = panel.abundance[~np.isnan(panel.abundance)]
    return len(values), (values == 0).sum(), round(values.sum(), 6)


def first_advice(message):
    name, value = re.search(r"pass (\w+)=(.+?) \(--", message).groups()
    return {name: ast.literal_eval(value)}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("absent_species.csv", VOLES | {"absent": "zero"}, (16, 8, 149)),
        ("time_in_days.csv", {}, (28, 0, 708.4)),
        ("every_second_year.csv", {}, (21, 0, 1691)),
        ("title_then_comments.txt", {}, (7, 0, 633)),
        ("units_in_heading.csv", {"abundance": "voles"}, (4, 0, 246)),
        ("small.ods", {}, (4, 1, 44)),
        ("small.rds", {}, (4, 1, 44)),
        ("polish_sites.csv", {}, (6, 0, 71)),
    ],
)
def test_files_that_read_without_a_warning(name, options, expected):
    panel, warned = read(name, **options)
    assert (check(panel), warned) == (expected, "")


@pytest.mark.parametrize(
    ("name", "advice", "expected", "shape"),
    [
        ("one_row_per_capture.csv", "count_rows", (12, 4, 20), (3, 2, 2)),
        ("year_and_date.csv", "time", (6, 0, 80), (3, 1, 2)),
        ("running_session.csv", "season", (16, 0, 140), (8, 1, 2)),
        ("weekly_dates.csv", "time_unit", (26, 0, 1689), (26, 1, 1)),
        ("us_short_dates.csv", "date_format", (6, 0, 114), (6, 1, 1)),
        ("months_across_no_years.txt", "time_unit", (36, 2, 509), (36, 1, 1)),
    ],
)
def test_the_advice_of_an_error_leads_to_the_right_panel(name, advice, expected, shape):
    with pytest.raises(jc.InputError) as error:
        read(name)
    options = first_advice(str(error.value))
    panel, _ = read(name, **options)
    assert ([*options], check(panel), panel.abundance.shape) == ([advice], expected, shape)


def test_a_filter_that_drops_zeros_warns_and_its_advice_restores_them():
    panel, _ = read(
        "absent_species.csv", **VOLES, **first_advice(read("absent_species.csv", **VOLES)[1])
    )
    assert panel.regional().tolist() == [4.5, 26.5, 1.5, 0, 6, 33.5, 2.5, 0]


def test_a_misspelt_species_is_not_a_silent_zero():
    def with_one(spelling, **options):
        text = (CASES / "absent_species.csv").read_text().replace("vole", spelling, 1)
        return check(jc.read_panel(io.StringIO(text), **VOLES | options, absent="zero"))

    assert with_one("Vole.") == (16, 8, 149)
    with pytest.warns(ReadingWarning, match='"voles" was taken as another kind: line 2') as caught:
        assert with_one("voles") == (16, 9, 140)
    assert with_one("voles", **first_advice(str(caught[0].message))) == (16, 8, 149)
    assert '(--where "species=vole,voles")' in str(caught[0].message)
    for marked in ("cf. vole", "vole?", "<i>vole</i>", "_vole_", "vole juv"):
        with pytest.warns(ReadingWarning, match="was taken as another kind: line 2"):
            with_one(marked)
    with warnings.catch_warnings(action="error"):
        assert with_one("mole") == (16, 9, 140)


def test_a_census_that_was_not_made_stays_missing():
    text = "year,plot,species,n\n2001,A,vole,3\n2001,B,shrew,1\n2002,A,shrew,2\n2003,B,vole,5\n"
    panel = jc.read_panel(io.StringIO(text), **VOLES, absent="zero")
    assert_array_equal(panel.abundance[..., 0], [[3, 0], [0, np.nan], [np.nan, 5]])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("n_is_sample_size.csv", '"Owls", "Voles"'),
        ("mixed_units.csv", "differ in scale and in years"),
        ("mixed_units.csv", "unlike units"),
        ("log_in_units_column.csv", 'says "log e of birds"'),
    ],
)
def test_a_doubtful_reading_warns(name, words):
    assert words in read(name)[1]


def test_logs_named_in_a_column_of_units():
    options = first_advice(read("log_in_units_column.csv")[1])
    panel, warned = read("log_in_units_column.csv", **options)
    assert (jc.describe(panel).amplitude, warned) == (pytest.approx(7.39, abs=0.01), "")


@pytest.mark.parametrize(
    ("name", "options", "period", "unit"),
    [
        ("time_in_days.csv", {}, 7, "day"),
        ("weekly_dates.csv", {"time_unit": "week"}, 6, "week"),
        ("one_december_visit.csv", {}, 4, "year"),
    ],
)
def test_periods_are_in_the_unit_of_the_data(name, options, period, unit):
    found = jc.describe(read(name, **options)[0])
    assert (found.spectral_period, found.time_unit) == (pytest.approx(period, rel=0.05), unit)
    assert f"{found.spectral_period:.2f} {unit}s" in repr(found)


def test_a_trend_counted_every_second_year_has_no_short_period():
    found = jc.describe(read("every_second_year.csv")[0])
    assert found.acf_period == 0
    assert "no cycle" in repr(found) and "no period under 4 years" in repr(found)


def test_uneven_times_get_the_periodogram_of_scipy():
    from scipy.signal import lombscargle

    from jaxcycles.cycles._periods import frequencies, lomb_scargle

    rng = np.random.default_rng(0)
    days = rng.integers(1, 9, 60).cumsum()
    logs = np.sin(2 * np.pi * days / 37) + rng.normal(0, 0.2, 60)
    tried = frequencies(days)
    expected = lombscargle(days, logs, 2 * np.pi * tried, floating_mean=True, normalize=True)
    assert_allclose(lomb_scargle(days, logs, tried) / (30 * logs.var()), expected, atol=1e-9)
    found = jc.describe(jc.Panel.from_array(np.exp(logs), years=days, time_unit="day"))
    assert found.spectral_period == pytest.approx(37, abs=0.5)
    assert found.growth["n"] == 0 and "Lomb-Scargle" in repr(found)
    assert found.plot().get_xlabel() == "Day"


def test_a_stray_visit_does_not_stand_for_the_year():
    panel, _ = read("one_december_visit.csv")
    assert check(panel.select(seasons=jc.describe(panel).census)) == (12, 0, 224)
    panel, _ = read("year_month_day.csv")
    assert np.isfinite(panel.regional()).sum() == 6 and check(panel)[0] == 7


def test_the_end_of_a_winter_is_in_its_second_year():
    for options in ({}, {"season_times": {"March": 1.2}}):
        panel, _ = read("winter_years.csv", time="winter", **options)
        assert_array_equal(panel.regional("March"), [np.nan, 40, 70, 20, 10])
        assert_array_equal(panel.regional("October"), [80, 120, 50, 20, np.nan])


def test_species_in_columns():
    with pytest.raises(jc.InputError, match="read_panels"):
        read("two_species.csv")
    panels = jc.read_panels(CASES / "two_species.csv", {"prey": "hare", "predator": "fox"})
    assert {k: check(x) for k, x in panels.items()} == {
        "prey": (8, 0, 33100),
        "predator": (8, 0, 251),
    }


def test_species_in_rows_share_their_censuses():
    panels = jc.read_panels(CASES / "absent_species.csv", absent="zero")
    assert set(panels) == {"vole", "shrew"} and check(panels["vole"]) == (16, 8, 149)
    assert_array_equal(panels["vole"].years, panels["shrew"].years)


@pytest.mark.parametrize(
    "text", ["date,count\n2 Mar 2020,5\n3 Mar 2020,7\n", "day,count\n0E-02,5\n1.0E+00,7\n"]
)
def test_days_as_a_spreadsheet_may_write_them(text):
    assert jc.read_panel(io.StringIO(text), time_unit="day").regional().tolist() == [5, 7]


def test_a_near_miss_is_sought_among_all_values():
    text = "year,species,n\n" + "".join(f"2001,kind {k},1\n" for k in range(70)) + "2001,lemming,2"
    with pytest.raises(jc.InputError, match='Did you mean "lemming"'):
        jc.read_panel(io.StringIO(text), where={"species": "leming"})
