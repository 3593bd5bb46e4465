"""A model of ten lines, through every tool."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcycles as jc
from jaxcycles.models import AbstractMap, Scalar, parameter, positive


class SquareRootRicker(AbstractMap):
    """Crowding acts through the square root of density. It starts to cycle at r = 4."""

    r: Scalar = parameter(3.0, positive, plausible=(2, 5))
    K: Scalar = parameter(20.0, positive, units="density", plausible=(10, 40))

    def growth(self, n: Scalar) -> Scalar:
        return self.r * (1 - jnp.sqrt(n / self.K))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--out", type=Path, default=Path())
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
size = 100 if options.quick else 1000
keys = iter(jax.random.split(jax.random.key(0), 6))
model, truth = SquareRootRicker(), SquareRootRicker(r=3.5, K=25, sigma=0.3)

panel = jc.simulate(truth, years=30, replicates=3, key=next(keys)).to_panel()
fit = jc.fit(model, panel)
refits = jc.bootstrap(fit, size, key=next(keys))
forecast = jc.forecast(refits, years=5, key=next(keys))
posterior = jc.infer(model, panel, key=next(keys))
periods = jc.sweep(model, jc.grid(r=np.linspace(3, 6, size)), jc.Attractors(3), key=next(keys))
diagram = jc.bifurcate(model, {"r": (3, 5.3)}, periods=(1, 2))
importance = jc.sensitivity(truth, jc.Statistics(), key=next(keys))
comparison = jc.compare([model, jc.models.Ricker(), jc.models.Gompertz()], panel).to_string()
print(truth, refits, comparison, forecast, posterior, diagram, importance, sep="\n\n")

figure, panels = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
fit.plot(panels[0, 0], bootstrap=refits)
forecast.plot(panels[0, 1])
jc.plot.attractors(periods, panels[1, 0])
diagram.plot(panels[1, 1])
figure.savefig(options.out / "your_own_model.png", dpi=110)
