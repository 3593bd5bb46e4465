import io
import sys
from pathlib import Path

import pytest


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "voles.csv").write_text(text)
        return tmp_path / "voles.csv"

    return write


def figures(outcome):
    return [outcome.json[key] for key in ("values", "zeros", "sum", "sites")]


def test_lynx(cli, tmp_path):
    assert figures(cli("describe", "lynx", "--json")) == [114, 0, 175334, 1]
    outcome = cli("describe", "lynx", "--plot", tmp_path / "a.png", "--out", tmp_path / "a.csv")
    assert "period, ACF rule  10 years" in outcome.out
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert figures(cli("describe", tmp_path / "a.csv", "--json")) == [114, 0, 175334, 1]


def test_a_name_that_the_terminal_cannot_spell(cli, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    assert cli("describe", Path(__file__).parents[1] / "data/cases/polish_sites.csv").code == 0
    assert rb"\u01" in terminal.buffer.getvalue()


@pytest.mark.slow
def test_a_field_file(cli, field_data):
    path = field_data / "PGR_Abondance_both_OK.txt"
    outcome = cli(
        "describe", path, "--time", "Date", "--site", "Sect", "--abundance", "NtSu", "--json"
    )
    assert figures(outcome) == [122, 8, pytest.approx(641.160, abs=5e-4), 9]
    assert (
        cli("describe", "chize-seasonal", "--census", "april", "--json").json["census"] == "April"
    )


def test_the_flag_in_a_message_is_the_fix(cli, file):
    path = file("year;june\n2001;3,5\n2002;12,5*\n2004;1\n")
    refused = cli("describe", path)
    assert (refused.code, refused.out) == (2, "")
    assert 'line 3: "12,5*"' in refused.err and '--missing "12,5*"' in refused.err
    assert figures(cli("describe", path, "--missing", "12,5*", "--json")) == [2, 0, 4.5, 1]


def test_reading_options(cli, file):
    path = file("year,kind,a,b\n2001,vole,0,1\n2001,owl,5,5\n2004,vole,1,2\n2005,vole,-1,0\n")
    options = "--where kind=vole --abundance wet=a,dry=b --wide seasons --logged 10 --between :2004"
    times = "--season-time wet=0.8 --season-time dry=0.1"
    result = cli("describe", path, *options.split(), *times.split(), "--json").json
    assert (result["seasons"], result["sum"]) == (["dry", "wet"], pytest.approx(121))


def test_warnings_go_to_standard_error(cli, file):
    outcome = cli("describe", file("year,A,B,Total\n2001,1,2,3\n"), "--wide", "sites", "--json")
    assert outcome.err.startswith('Warning: voles.csv: "Total" was left out')
    assert figures(outcome) == [2, 0, 3, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["linx"], "not a file, nor a data set"),
        (["absent.csv"], "There is no file"),
        (["lynx", "--abundance", "hare"], "built-in data set"),
        (["lynx", "--between", "1900"], "FIRST:LAST"),
        (["lynx", "--census", "June"], "Unknown season"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli("describe", *arguments)
    assert outcome.code == 2
    assert message in outcome.err
