"""The jobs whose files are kept in `0.1.0.zip`, with what that release then said of them.

Run as a script, with a release installed, it writes that release's archive. An archive is never
written again, and these classes are never edited, as the stores record their source.
"""

import json
import shutil
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import zarr

import jaxcycles as jc
from jaxcycles import models
from jaxcycles.models import AbstractFlow, AbstractMap, Scalar, parameter, positive

KEY = jax.random.key(0)


class Saturating(AbstractMap):
    r: Scalar = parameter(1.0)
    K: Scalar = parameter(20.0, positive, units="density")

    def growth(self, n):
        return self.r - jnp.log1p(jnp.expm1(self.r) * n / self.K)


class Seasonal(AbstractFlow):
    r: Scalar = parameter(0.6, positive)

    def derivative(self, t, densities):
        return densities * (self.r * (1 - densities) + jnp.cos(2 * jnp.pi * t))


def voles(counted=False):
    """Hassell's map at three sites, with year effects, an effect of snow, a gap and a zero."""
    random = np.random.default_rng(1)
    snow, n = random.normal(size=(20, 1, 1)), [np.array([5.0, 10.0, 20.0])]
    for depth in snow.ravel()[:-1]:
        shocks = 0.3 * depth + random.normal(0, 0.3) + random.normal(0, 0.2, 3)
        n.append(n[-1] * np.exp(1.5 + shocks) / (1 + n[-1] / 10) ** 2)
    values = (random.poisson(n).astype(float) if counted else np.array(n))[..., None]
    values[4, 1], values[9, 2], values[-1, 0] = np.nan, 0, np.nan
    covariates = {"snow": snow * np.ones((3, 1))}
    return jc.Panel(values, np.arange(1990, 2010), sites=("x", "y", "z"), covariates=covariates)


def seasonal_counts():
    run = jc.simulate(Seasonal(), 8, per_year=2, start=[0.1])
    counts = np.random.default_rng(2).poisson(50 * run[run.names[0]]).reshape(8, 1, 2)
    return jc.Panel(counts, np.arange(2000, 2008), seasons=("a", "b"), season_times=(0.25, 0.75))


def pelts():
    run = jc.simulate(models.LotkaVolterra(), 12)
    error = np.exp(np.random.default_rng(3).normal(0, 0.1, (2, 12)))
    return {
        name: jc.Panel(np.reshape(run[name] * each, (12, 1, 1)), np.arange(1900, 1912))
        for name, each in zip(run.names, error, strict=True)
    }


# Each is a model, its data, and the options of `infer`.
POSTERIORS = {
    "growth": (Saturating(), voles, {"covariates": ["snow"]}),
    "year_effects": (models.Hassell(), voles, {"year_effects": True, "by_site": ["r"]}),
    "lognormal": (models.AR2(), voles, {"observation": "lognormal", "fixed": {"sigma_obs": 0.1}}),
    "poisson": (models.Ricker(), partial(voles, counted=True), {"observation": "poisson"}),
    "flow": (models.LotkaVolterra(), pelts, {}),
    "noisy_flow": (
        Seasonal(),
        seasonal_counts,
        {"observation": "poisson", "process_error": True, "fixed": {"sigma_process": 0.1}},
    ),
}

sweep = partial(jc.sweep, chunk=2, progress=False)
SWEEPS = {
    "attractors": partial(
        sweep, models.Ricker(), jc.grid(r=[1.5, 2.2, 2.6, 1.0]), jc.Attractors(2, 300), key=KEY
    ),
    "flow": partial(
        sweep,
        models.SeasonalPredation(),
        jc.grid(g=[0.7, 0.8, 0.9, 1.0]),
        jc.Attractors(2, 300),
        key=KEY,
    ),
    "noisy": partial(
        sweep,
        Saturating(sigma=0.2),
        jc.grid(r=[0.5, 1.0, 1.5, 2.0]),
        jc.Statistics(30),
        replicates=3,
        key=KEY,
    ),
}


def reopen(folder, name):
    model = POSTERIORS[name][0]
    own = isinstance(model, Saturating | Seasonal)
    return jc.load_posterior(folder / f"{name}.nc", model=model if own else None)


def random_answers(posterior, repeats):
    """Forecasts and replicated data, with a row for each of `repeats` runs from every draw."""
    keys = jax.random.split(KEY, repeats)
    forecasts = [np.log(posterior.forecast(2, key=key).draws) for key in keys]
    replicas = [posterior.posterior_predictive(key=key) for key in keys]
    data = [x.to_numpy().reshape(-1, x.shape[-1]) for each in replicas for x in each.values()]
    return {"forecast": np.concatenate(forecasts), "predictive": np.concatenate(data)}


def write_archive(folder):
    said = {}
    for name, (model, data, options) in POSTERIORS.items():
        short = {"chains": 2, "warmup": 150, "draws": 30, "progress": False}
        jc.infer(model, data(), key=KEY, **short, **options).save(folder / f"{name}.nc")
        posterior = reopen(folder, name)
        forecast = posterior.forecast(2, key=KEY)
        said[name] = {
            "table": posterior.to_pandas(latent=True).iloc[:, :2].round(9).to_dict("split"),
            "years": forecast.years.tolist(),
            "sites": forecast.sites,
        }
        for what, runs in random_answers(posterior, 200).items():
            said[name][what] = np.round([runs.mean(0), runs.std(0)], 5).tolist()
    for name, run in SWEEPS.items():
        run(store=folder / f"{name}.zarr")
        # As a job that is killed leaves it: without the files of its last chunks.
        unfinished = shutil.copytree(folder / f"{name}.zarr", folder / f"{name}-unfinished.zarr")
        for output, array in zarr.open_group(unfinished).arrays():
            if output not in array.metadata.dimension_names:
                last = unfinished / output / "c" / str(array.cdata_shape[0] - 1)
                shutil.rmtree(last) if last.is_dir() else last.unlink(missing_ok=True)
    (folder / "said.json").write_text(json.dumps(said))
    shutil.make_archive(Path(__file__).with_name(jc.__version__), "zip", folder)


if __name__ == "__main__":
    import runpy

    # A store records the module of a user's class.
    with tempfile.TemporaryDirectory() as scratch:
        runpy.run_path(__file__, run_name="jobs")["write_archive"](Path(scratch))
