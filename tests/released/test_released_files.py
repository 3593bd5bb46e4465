"""Posteriors and stores that a release wrote open whole, and give the answers that it gave."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxcycles as jc

HERE = Path(__file__).parent
JOBS = runpy.run_path(str(HERE / "jobs.py"), run_name="jobs")
REPEATS = 20


def slow_but(names, *quick):
    return [pytest.param(n, marks=[] if n in quick else pytest.mark.slow) for n in names]


@pytest.fixture(params=sorted(HERE.glob("*.zip")), ids=lambda path: path.stem)
def folder(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def said(folder, name):
    return json.loads((folder / "said.json").read_text())[name]


@pytest.mark.parametrize("name", JOBS["POSTERIORS"])
def test_a_posterior_opens_whole(folder, name):
    posterior, then = JOBS["reopen"](folder, name), said(folder, name)["table"]
    table = posterior.to_pandas(latent=True)
    assert_allclose(table.loc[then["index"], then["columns"]], then["data"], atol=1e-8)
    now = posterior.to_xarray()
    with xr.open_datatree(folder / f"{name}.nc", engine="h5netcdf") as saved:
        for group, node in saved.children.items():
            xr.testing.assert_equal(now[group].to_dataset()[list(node)], node.to_dataset())


@pytest.mark.parametrize("name", slow_but(JOBS["POSTERIORS"], "growth", "poisson"))
def test_a_posterior_predicts_as_it_did_after_it_is_saved_again(folder, name):
    JOBS["reopen"](folder, name).save(folder / f"{name}.nc")
    posterior, then = JOBS["reopen"](folder, name), said(folder, name)
    forecast = posterior.forecast(2, key=JOBS["KEY"])
    assert (list(forecast.years), list(forecast.sites)) == (then["years"], then["sites"])
    for what, runs in JOBS["random_answers"](posterior, REPEATS).items():
        mean, sd = np.array(then[what])
        assert runs.shape[1:] == mean.shape
        assert (np.abs(runs.mean(0) - mean) < 4.5 * sd / np.sqrt(len(runs))).all(), what
        assert_allclose(runs.std(0), sd, rtol=0.15, err_msg=what)


@pytest.mark.filterwarnings("ignore:.*returned as it is")
@pytest.mark.parametrize("name", JOBS["SWEEPS"])
def test_a_finished_store_is_returned_as_it_is(folder, name):
    old = xr.open_zarr(folder / f"{name}.zarr").load()
    assert old["done"].all() and old.attrs["format_version"] == 1
    xr.testing.assert_equal(JOBS["SWEEPS"][name](store=folder / f"{name}.zarr"), old)


@pytest.mark.filterwarnings("ignore:.*redone")
@pytest.mark.parametrize("name", slow_but(JOBS["SWEEPS"], "attractors", "noisy"))
def test_an_unfinished_store_is_finished_with_one_meaning_and_one_set_of_draws(folder, name):
    store, run = folder / f"{name}-unfinished.zarr", JOBS["SWEEPS"][name]
    old = xr.open_zarr(store).load()
    assert old["done"].any() and not old["done"].all()
    # A run may be stopped sooner than it was, and so elsewhere on its cycle.
    outputs = [output for output in old if output not in ("state", "years_run")]
    xr.testing.assert_allclose(run(store=store)[outputs], run()[outputs], rtol=1e-4)


def test_a_store_is_not_finished_by_another_sweep(folder):
    with pytest.raises(jc.InputError, match="different sweep"):
        JOBS["SWEEPS"]["noisy"](store=folder / "noisy-unfinished.zarr", replicates=4)
