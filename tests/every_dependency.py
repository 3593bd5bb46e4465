"""A small job for each dependency, with its answer. It imports nothing that only tests need."""

import contextlib
import io
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import rdata
import xarray as xr
from numpy.testing import assert_allclose

import jaxcycles as jc
from jaxcycles.cli import main


def ask(command):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main([*command.split(), "--json"])
        except SystemExit as stop:
            assert not stop.code, command
    return json.loads(printed.getvalue())


counts = 3.0 + np.arange(30) * 7 % 5
table = pd.DataFrame({"year": np.arange(1990.0, 2020), "site": "Sør-Varanger", "count": counts})
table.to_csv("a.csv", index=False, encoding="cp1252")
table.to_excel("a.xlsx", index=False)
rdata.write_rds("a.rds", table)
for name in ("a.csv", "a.xlsx", "a.rds"):
    assert_allclose(jc.read_panel(name).abundance.ravel(), counts)

assert_allclose(ask("fit lynx --model ar2 --plot a.png")["parameters"]["a1"], 1.384238, atol=1e-6)
ask("analyse lynx --model ar2 --out a.html")
assert "image/svg" in Path("a.html").read_text()

for _ in range(2):
    found = ask("sweep ricker --vary r=1.5,2.2 --starts 2 --out a.zarr")
    assert found["runs_by_period"] == {"1": 2, "2": 2}
assert xr.open_zarr("a.zarr")["done"].all()

spans, key = {"r": (0.5, 1), "K": (1, 2)}, jax.random.key(0)
for size in ({"trajectories": 4}, {"method": "sobol", "samples": 16}):
    found = jc.sensitivity(jc.models.Ricker(), vary=spans, key=key, **size)
    assert found.ranking("mean").index[0] == "K"

run = jc.simulate(jc.models.LotkaVolterra(), 5)
assert np.isfinite(run[run.names[0]]).all()
(flip,) = jc.bifurcate(jc.models.Ricker(), {"r": (1, 2.2)}, periods=1).points
assert_allclose(flip.parameters["r"], 2, 1e-6)

ask("infer lynx --model ar2 --chains 2 --warmup 100 --draws 200 --out a.nc")
assert_allclose(jc.load_posterior("a.nc")["a1"].mean(), 1.384, atol=0.05)
shutil.unpack_archive(Path(__file__).parent / "released/0.1.0.zip")
assert jc.load_posterior("year_effects.nc")["year_effect"].shape == (2, 30, 20)
