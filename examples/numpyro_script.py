"""The NumPyro model behind `infer`, in a script of your own: SVI, MCMC and predictive draws.

python examples/numpyro_script.py [--quick] [--out DIR]
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoMultivariateNormal

import jaxcycles as jc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="leave out MCMC")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figure")
    arguments = parser.parse_args()
    keys = jax.random.split(jax.random.key(0), 5)

    truth = jc.models.MultiSite(jc.models.Hassell(sigma=0.6), sites=8, sigma_year=0.8)
    panel = jc.simulate(truth, 25, key=keys[0]).to_panel()
    priors = {"beta": dist.Gamma(2.0, 1.0)}
    model = jc.numpyro_model(jc.models.Hassell(), panel, year_effects=True, priors=priors)

    guide = AutoMultivariateNormal(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 5000)), Trace_ELBO())
    fitted = svi.run(keys[1], 5000, progress_bar=False)
    draws = {"SVI": guide.sample_posterior(keys[2], fitted.params, sample_shape=(2000,))}
    if not arguments.quick:
        mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=500, num_samples=2000)
        mcmc.run(keys[3])
        draws["NUTS"] = mcmc.get_samples()
    table = {name: pd.DataFrame(own).agg(["mean", "std"]).T for name, own in draws.items()}
    table["truth"] = pd.Series(truth.parameters, dtype=float).to_frame("value")
    print(pd.concat(table, axis=1).round(2))

    # The model holds its data. Without them, it makes new growth rates from the same densities.
    made = Predictive(numpyro.handlers.uncondition(model), draws["SVI"])(keys[4])["growth"]
    _, ax = plt.subplots(layout="constrained")
    ax.hist(np.ravel(made), 40, density=True, alpha=0.4, label="Predicted")
    observed = np.diff(np.log(panel.density[..., 0]), axis=0)
    ax.hist(observed.ravel(), 20, density=True, histtype="step", color="black", label="Observed")
    ax.set(xlabel="Log growth rate", ylabel="Probability density")
    ax.legend(frameon=False)
    arguments.out.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(arguments.out / "numpyro_predictive.png", dpi=150)


if __name__ == "__main__":
    main()
