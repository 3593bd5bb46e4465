"""Several visits in one census: whose effort is added, and which of them are zeros."""

import datetime

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcycles.data import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error::jaxcycles.data.ReadingWarning")

LOG = {"count_rows": True, "effort": "traps"}


def rows(header, *lines):
    return "\n".join([header, *lines]) + "\n"


def test_captures_at_several_hours_of_one_day_share_its_effort(read):
    times = ["2001-09-10 06:10", "2001-09-10 07:45", "2001-09-11 06:20", "2002-09-10 06:00"]
    panel = read(rows("date,traps", *(f"{time},50" for time in times)), **LOG)
    assert_array_equal(panel.abundance.ravel(), [3, 1])
    assert_array_equal(panel.effort.ravel(), [100, 50])
    assert any("over its dates that have a row" in note for note in panel.notes)


@pytest.mark.parametrize(
    "text",
    [
        "date,site,traps\n2001-09-10,Birch,50\n2001-09-10,birch.,50\n2002-09-10,Birch,50\n",
        "year,month,day,traps\n2001,9,10,50\n2001,09,10,50\n2002,9,10,50\n",
    ],
)
def test_another_spelling_makes_no_other_visit(read, text):
    assert_array_equal(read(text, **LOG).effort.ravel(), [50, 50])


def test_dates_beside_the_year_tell_the_visits_apart(read):
    dates = ["2001-09-10", "2001-09-10", "2001-09-11", "2002-09-10"]
    panel = read(rows("year,date,traps", *(f"{x[:4]},{x},50" for x in dates)), **LOG)
    assert_array_equal(panel.effort.ravel(), [100, 50])


def test_an_effort_given_once_holds_for_its_visit(read):
    text = rows("date,tag,traps", "2001-09-10,a,50", "2001-09-10,b,", "2002-09-10,c,40")
    assert_allclose(read(text, **LOG).density.ravel(), [2 / 50, 1 / 40])


def test_an_effort_that_changes_within_a_visit_warns(read):
    text = rows("date,traps", "2001-09-10,50", "2001-09-10,30", "2002-09-10,40")
    with pytest.warns(ReadingWarning, match="changes within one visit.*line 3"):
        assert_array_equal(read(text, **LOG).effort.ravel(), [80, 40])


def test_trap_nights_on_every_date_may_be_the_total_of_the_census(read):
    text = rows("date,trap nights", "2001-09-10,100", "2001-09-11,100", "2002-09-10,100")
    with pytest.warns(ReadingWarning, match="If each row has the total"):
        read(text, count_rows=True, effort="trap nights")


def test_a_year_that_merges_spring_and_autumn_warns_and_its_advice_parts_them(read):
    dates = ["2001-04-10", "2001-09-10", "2001-09-11", "2002-04-10", "2002-09-10"]
    text = rows("year,date", *(f"{x[:4]},{x}" for x in dates))
    with pytest.warns(ReadingWarning, match='whatever their dates.*time="date"'):
        assert_array_equal(read(text, count_rows=True).abundance.ravel(), [3, 2])
    assert_array_equal(read(text, count_rows=True, time="date").abundance[:, 0], [[1, 2], [1, 1]])


def test_a_census_of_recaptures_alone_has_no_new_animals(read):
    text = rows("year,recapture", "2001,no", "2001,no", "2002,yes", "2003,no", "2003,yes")
    panel = read(text, count_rows=True, where={"recapture": "no"})
    assert_array_equal(panel.abundance.ravel(), [2, 0, 1])


@pytest.mark.parametrize(
    ("how", "count", "effort"),
    [("mean", [3, 0, 4], [50, 50, 50]), ("sum", [6, 0, 4], [100, 50, 50])],
)
def test_a_visit_that_found_only_other_species_is_a_zero_of_its_census(read, how, count, effort):
    text = rows(
        "date,species,count,traps",
        "2001-09-10,vole,6,50",
        "2001-09-10,shrew,1,50",
        "2001-09-12,shrew,2,50",
        "2001-09-12,mouse,2,50",
        "2002-09-10,shrew,1,50",
        "2003-09-10,vole,4,50",
    )
    panel = read(text, where={"species": "vole"}, absent="zero", duplicates=how, effort="traps")
    assert_array_equal(panel.abundance.ravel(), count)
    assert_array_equal(panel.effort.ravel(), effort)


def test_samples_without_dates_cannot_show_their_zeros_and_say_so(read):
    text = rows("year,species,count", "2001,vole,6", "2001,vole,2", "2001,shrew,1", "2002,vole,4")
    with pytest.warns(ReadingWarning, match="No date tells the records of a visit apart"):
        read(text, where={"species": "vole"}, absent="zero", duplicates="mean")


def test_weeks_that_begin_on_sunday_have_their_own_53rd(read):
    # 2014 has 53 epidemiological weeks and 52 of ISO's.
    weeks = [(2014, 51), (2014, 52), (2014, 53), (2015, 1), (2015, 2)]
    assert datetime.date(2014, 12, 28).isocalendar().week == 52
    text = rows("year,week,count", *(f"{y},{w},{n}" for n, (y, w) in enumerate(weeks)))
    assert_array_equal(read(text, time_unit="week").abundance.ravel(), range(5))
