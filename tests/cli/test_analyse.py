import hashlib
import html
import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcycles as jc

SHORT = "year,june,may\n2001,3,1\n2002,9,2\n2003,1,x\n2004,4,1\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_lynx(cli):
    outcome = cli("analyse", "lynx", "--model", "ar2", "--forecast", 2, "--json")
    result = outcome.json
    assert (result["cycle"], result["delayed"], result["model"]) == ("clear", "clear", "ar2")
    assert [row["year"] for row in result["forecast"]] == [1935, 1936]
    assert "about 10 years" in Path("report.html").read_text(encoding="utf-8")
    assert Path("report_tables/forecast.csv").exists()
    assert "Saved report.html" in outcome.err


def counts(times, period):
    rng = np.random.default_rng(0)
    return rng.poisson(20 * np.exp(np.sin(2 * np.pi * times / period)))


def weekly():
    weeks = np.arange(30)
    dates = pd.Timestamp("2020-03-02") + pd.to_timedelta(7 * weeks, "D")
    return pd.DataFrame({"date": dates, "count": counts(weeks, 6)})


def irregular():
    days = np.random.default_rng(1).integers(1, 9, 60).cumsum()
    return pd.DataFrame({"day": days, "count": counts(days, 37)})


def captures():
    years = np.repeat(np.arange(1990, 2020), counts(np.arange(30), 4))
    return pd.DataFrame({"year": years, "sex": np.resize(["F", "M"], len(years))})


def biennial():
    years = np.arange(1950, 2010, 2)
    return pd.DataFrame({"year": years, "count": counts(years, 10)})


@pytest.mark.parametrize(
    ("table", "flags", "period", "unit", "following"),
    [
        (weekly, ["--time-unit", "week"], 6, "week", [30]),
        (irregular, [], 37, "day", []),
        (captures, ["--count-rows"], 4, "year", [2020]),
        (biennial, [], 10, "year", [2010]),
    ],
)
def test_from_file_to_report_in_its_own_unit(cli, table, flags, period, unit, following):
    table().to_csv(name := f"{table.__name__}.csv", index=False)
    quick = ["--model", "ar2", "--replicates", 99, "--forecast", 1, "--json"]
    result = cli("analyse", name, *flags, *quick).json
    assert (result["cycle"], result["time_unit"]) == ("clear", unit)
    assert result["period"] == pytest.approx(period, rel=0.03)
    assert [row[unit] for row in result["forecast"] or []] == following
    assert f"about {period} {unit}s" in Path("report.html").read_text(encoding="utf-8")


def test_a_reports_forecast_is_drawn_at_the_times_of_the_data():
    panel = jc.read_panel(biennial())
    report = jc.analyse(panel, key=jax.random.key(0), models=[jc.models.AR2()], replicates=99)
    assert report.forecast.to_pandas().index.tolist() == [2010, 2012, 2014]
    assert report.forecast.plot().lines[0].get_xdata()[-1] == 2008


def test_the_ends_of_a_narrow_interval_differ(cli):
    irregular().to_csv("days.csv", index=False)
    text = " ".join(cli("analyse", "days.csv").out.split())
    found = re.search(r"period is (\S+) days \(95% interval (\S+) to (\S+)\)", text)
    period, low, high = map(float, found.groups())
    assert low < period < high


def test_the_command_in_the_page_repeats_it(cli):
    Path("my <voles>.csv").write_text(SHORT)
    options = ["--abundance", "may", "--missing", "x", "--seed", 3, "--out", "a b.html"]
    command = cli("analyse", "my <voles>.csv", *options, "--json").json["command"]
    page = Path("a b.html").read_text(encoding="utf-8")
    assert command in html.unescape(page) and "<voles>" not in page
    assert hashlib.sha256(Path("my <voles>.csv").read_bytes()).hexdigest() in page
    Path("a b.html").unlink()
    again = cli(*shlex.split(command)[1:])
    assert "Does the population cycle?" in again.out
    assert Path("a b.html").read_text(encoding="utf-8") == page


def test_the_data_are_never_overwritten(cli):
    Path("voles.html").write_text(SHORT)
    refused = cli("analyse", "voles.html", "--abundance", "june", "--out", "./voles.html")
    assert refused.code == 2 and "would replace its data" in refused.err
    assert Path("voles.html").read_text() == SHORT
    assert cli("analyse", "voles.html", "--abundance", "june").code == 0
    refused = cli("analyse", "report_tables/data.csv")
    assert refused.code == 2 and "would replace its data" in refused.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "lynx.csv"], "end its name in .html"),
        (["--out", "absent/report.html"], "no folder"),
        (["--model", "logistic"], "Use a map"),
        (["--forecast", "0"], "at least 1"),
    ],
)
def test_bad_input_writes_nothing(cli, arguments, message):
    outcome = cli("analyse", "lynx", *arguments)
    assert outcome.code == 2 and message in outcome.err
    assert not list(Path().iterdir())
