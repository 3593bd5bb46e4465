import functools
import http.server
import threading

import numpy as np
import pytest

import jaxcycles as jc
from jaxcycles import datasets
from jaxcycles.data import growth_pairs

FILE = "PGR_Abondance_both_OK.txt"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """An empty cache, and a folder on a loopback server in place of the authors' copy."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_CHIZE_URL", f"http://127.0.0.1:{server.server_port}/{FILE}")
        monkeypatch.setattr(datasets.platformdirs, "user_cache_path", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXCYCLES_DATA", raising=False)
        yield folder
        server.shutdown()


def test_lynx_is_as_in_r():
    panel = datasets.lynx()
    assert (panel.years[0], panel.years[-1], panel.abundance.sum()) == (1821, 1934, 175334)


@pytest.mark.usefixtures("field_data")
def test_chize_has_the_papers_growth_rates():
    # Barraquand et al. 2014 fit 102 growth rates.
    growth = growth_pairs(datasets.chize()).growth
    assert len(growth) == 102
    assert ((growth - growth.mean()) ** 2).sum() == pytest.approx(521.22, abs=0.005)


@pytest.mark.usefixtures("field_data")
def test_seasonal_chize_adds_april():
    panel = datasets.chize(seasonal=True)
    assert panel.seasons == ("April", "June")
    assert panel.season_times == pytest.approx((3.5 / 12, 5.5 / 12))
    np.testing.assert_array_equal(panel.abundance[..., 1:], datasets.chize().abundance)


def test_chize_is_downloaded_once(field_data, served):
    (served / FILE).write_bytes((field_data / FILE).read_bytes())
    first = datasets.chize()
    (served / FILE).unlink()
    np.testing.assert_array_equal(datasets.chize().abundance, first.abundance)


def test_a_damaged_download_is_not_kept(served, tmp_path):
    (served / FILE).write_text("something else")
    with pytest.raises(jc.InputError, match="wrong SHA-256"):
        datasets.chize()
    assert not list((tmp_path / "cache").rglob(FILE))


@pytest.mark.usefixtures("served")
def test_a_failed_download_says_where_to_put_the_file():
    with pytest.raises(jc.InputError, match=r"Could not download.*JAXCYCLES_DATA"):
        datasets.chize()


def test_an_edited_local_copy_is_refused(served, monkeypatch):
    (served / FILE).write_text("edited")
    monkeypatch.setenv("JAXCYCLES_DATA", str(served))
    with pytest.raises(jc.InputError, match="not the published file"):
        datasets.chize()
