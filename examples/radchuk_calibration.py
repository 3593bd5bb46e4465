"""Does any setting within Table 1's ranges give the periods of Radchuk et al. (2016)?

    python examples/radchuk_calibration.py [--quick] [--out DIR]

The 22 parameters are fitted to Table 2's column for the full model: to all its patterns, to its
periods alone, and to its share of 3-year cycles alone. Each setting is then run afresh in all four
variants, three of which the fit never saw. The paper gives summaries and no series, so there is no
likelihood to maximise. A small neural network learns the patterns from single runs at thousands of
settings, and each round adds runs where it thinks that the paper is met, which corrects it there.
docs/validation.md has the answer.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from radchuk_2016 import TABLE_2

import jaxcycles as jc
from jaxcycles.models import VoleIBM

RANGES = {
    field.name: field.metadata["declaration"].plausible
    for field in VoleIBM.__dataclass_fields__.values()
    if getattr(field.metadata.get("declaration"), "plausible", None)
}
LOW, HIGH = np.array(list(RANGES.values())).T
TABLE_1 = (np.array([VoleIBM().parameters[name] for name in RANGES]) - LOW) / (HIGH - LOW)

# For each pattern: the paper's value, and the miss that counts as one unit.
PERIODS = {
    f"period {label}": (share / 100, 0.03)
    for label, share in zip(("none", 2, 3, 4, 5, ">5"), TABLE_2["full"][5:11], strict=True)
} | {"stationary": (0.934, 0.05)}
ALL_PATTERNS = PERIODS | {
    "mean": (158, 15.8),
    "mean square": (158**2 + 108.4**2, 0.2 * (158**2 + 108.4**2)),
    "log amplitude": (np.log(11.5), 0.1),
    "growth square": (1.6868**2, 0.2 * 1.6868**2),
}
GOALS = {
    "all patterns": list(ALL_PATTERNS),
    "periods alone": list(PERIODS),
    "3 years alone": ["period 3", "stationary"],
}
WANTED, UNITS = np.array(list(ALL_PATTERNS.values())).T
# A move over a whole range costs this many units, so what makes no difference stays as published.
PULL = 0.5


def setting(shares: np.ndarray) -> dict[str, np.ndarray]:
    """Parameters, from how far along its range each is."""
    return dict(zip(RANGES, (LOW + shares * (HIGH - LOW)).T, strict=True))


def run_once_at_each(shares: np.ndarray, key: jax.Array) -> pd.DataFrame:
    """Each run's patterns by the paper's rules, or NaN where a run does not count."""
    runs = jc.simulate(VoleIBM(**setting(shares)), 35, key=key)
    density = np.asarray(runs["density"]).reshape(len(shares), -1)[:, -30:]
    density = pd.DataFrame(np.where(density > 0, density, np.nan))
    growth = np.log(density).diff(axis=1)
    period = np.minimum(jc.cycles.acf_period(np.log(density.to_numpy())), 6)
    table = pd.DataFrame(period[:, None] == [0, 2, 3, 4, 5, 6], columns=list(PERIODS)[:6]) * 1.0
    table["mean"], table["mean square"] = density.mean(axis=1), (density**2).mean(axis=1)
    table["log amplitude"] = np.log(density.max(axis=1) / density.min(axis=1))
    table["growth square"] = (growth**2).mean(axis=1).where(period > 0)
    stationary = (density.count(axis=1) >= 3) & (growth.mean(axis=1).abs() <= 0.1)
    return table.where(stationary, axis=0).assign(stationary=1.0 * stationary)


def misses(net: eqx.nn.MLP, shares: jax.Array) -> jax.Array:
    """How far each pattern is expected to be from the paper's, in its units."""
    out = net(4 * shares - 2)
    chances = jnp.append(jax.nn.softmax(out[:6]), jax.nn.sigmoid(out[6]))
    return jnp.append((chances - WANTED[:7]) / UNITS[:7], 3 * out[7:])


@eqx.filter_jit
def trained(shares: jax.Array, found: jax.Array, key: jax.Array) -> eqx.nn.MLP:
    """Six outputs for the period, one for whether a run is stationary, and one for each other."""
    net, rest = eqx.partition(eqx.nn.MLP(len(RANGES), len(WANTED), 48, 2, key=key), eqx.is_array)
    optimiser = optax.adamw(optax.cosine_decay_schedule(0.01, 4000), weight_decay=0.1)

    def loss(net: eqx.nn.MLP, rows: jax.Array) -> jax.Array:
        out, seen = jax.vmap(eqx.combine(net, rest))(4 * shares[rows] - 2), found[rows]
        known, seen = ~jnp.isnan(seen), jnp.nan_to_num(seen)
        others = optax.huber_loss(out[:, 7:], (seen - WANTED)[:, 7:] / UNITS[7:] / 3)
        total = optax.softmax_cross_entropy(out[:, :6], seen[:, :6])
        total += optax.sigmoid_binary_cross_entropy(out[:, 6], seen[:, 6])
        return (total + (others * known[:, 7:]).mean(axis=1)).mean()

    def step(carry: tuple, rows: jax.Array) -> tuple:
        net, state = carry
        updates, state = optimiser.update(jax.grad(loss)(net, rows), state, net)
        return (optax.apply_updates(net, updates), state), None

    # Rows that are yet to be run are NaN, so that every round has one shape.
    batches = jax.random.randint(key, (4000, 128), 0, jnp.isfinite(found[:, 6]).sum())
    return eqx.combine(jax.lax.scan(step, (net, optimiser.init(net)), batches)[0][0], rest)


@eqx.filter_jit
def nearest(net: eqx.nn.MLP, counted: jax.Array, starts: jax.Array) -> jax.Array:
    """The settings that descents from `starts` end at, the best first."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 300))

    def cost(x: jax.Array) -> jax.Array:
        return counted @ misses(net, x) ** 2 + ((PULL * (x - TABLE_1)) ** 2).sum()

    def step(_: int, carry: tuple) -> tuple:
        updates, state = optimiser.update(jax.vmap(jax.grad(cost))(carry[0]), carry[1])
        return jnp.clip(carry[0] + updates, 0, 1), state

    ends = jax.lax.fori_loop(0, 300, step, (starts, optimiser.init(starts)))[0]
    return ends[jnp.argsort(jax.vmap(cost)(ends))]


def calibrate(rounds: int, runs: int, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """For each goal, the nearest setting. The first third of the rounds cover all of the ranges."""
    shares = rng.random((rounds, runs, len(RANGES)))
    found = np.full((rounds, runs, len(WANTED)), np.nan)
    for at, key in enumerate(jax.random.split(jax.random.key(rng.integers(2**31)), rounds)):
        found[at] = run_once_at_each(shares[at], key)[list(ALL_PATTERNS)]
        if at + 1 < rounds // 3:
            continue
        net = trained(np.concatenate(shares), np.concatenate(found), key)
        starts = np.vstack([TABLE_1, rng.random((63, len(RANGES)))])
        ends = np.array(
            [nearest(net, 1.0 * np.isin(list(ALL_PATTERNS), x), starts) for x in GOALS.values()]
        )
        share = np.nanmean(found[at, :, 2])
        print(f"Round {at + 1}: {share:.0%} of its stationary runs have 3-year cycles", flush=True)
        if at + 1 < rounds:
            centres = rng.choice(np.concatenate(ends[:, : 64 - 56 * at // rounds]), runs)
            spread = 0.2 - 0.15 * at / rounds
            shares[at + 1] = np.clip(rng.normal(centres, spread), 0, 1)
    return {
        goal: {name: float(f"{value:.3g}") for name, value in setting(best).items()}
        for goal, best in zip(GOALS, ends[:, 0], strict=True)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few runs of the full model only")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the tables")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    rounds, runs, checks = (1, 128, 128) if options.quick else (12, 3000, 1000)
    rng, published = np.random.default_rng(0), VoleIBM().parameters
    settings = {"Table 1": {name: float(published[name]) for name in RANGES}}
    settings |= calibrate(rounds, runs, rng)
    print(pd.DataFrame(settings).assign(low=LOW, high=HIGH).to_string(), flush=True)
    pd.DataFrame(settings).to_csv(options.out / "radchuk_settings.csv")
    for variant in list(TABLE_2)[: 1 if options.quick else None]:
        models = {label: VoleIBM.variant(variant, **values) for label, values in settings.items()}
        table = jc.patterns(models, key=jax.random.key(1), replicates=checks).to_pandas()
        table = table.drop([("series", row) for row in ("number", "extinct %", "failed %")])
        table = table.drop(columns="field").assign(paper=TABLE_2[variant])
        periods = table.loc["period"]
        # The share of runs that would have to change their period to give the paper's.
        table.loc[("period", "misplaced %"), :] = periods.sub(periods["paper"], 0).abs().sum() / 2
        print(f"\n{variant}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)


if __name__ == "__main__":
    main()
