"""From an untidy trapping file to a report.

    python examples/your_own_data.py [--quick] [--out DIR]

The file is simulated, so the answer is known: delayed density dependence, and cycles of 4 to 5
years. To use your own, leave out `write_field_file` and name your columns in `read_panel`.
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxcycles as jc

SITES = ("North meadow", "Riverside", "Old orchard")
TRUTH = jc.models.AR2(a0=2.8, a1=0.3, a2=-0.7, sigma=0.2)
FIRST_YEAR, YEARS = 1994, 30


def write_field_file(path: Path) -> None:
    """Semicolons, day-first dates, a comment, uneven effort, and a census lost to a flood."""
    model = jc.models.MultiSite(TRUTH, len(SITES), sigma_year=0.5)
    run = jc.simulate(model, YEARS + 20, key=jax.random.key(1))
    per_100_nights = np.asarray(run["site_density"]).reshape(-1, len(SITES))[-YEARS:]
    rng = np.random.default_rng(1)
    lines = ["# Autumn trapping, simulated", "Date;Meadow;Voles caught;Trap nights"]
    for year, densities in enumerate(per_100_nights, FIRST_YEAR):
        for site, density in zip(SITES, densities, strict=True):
            nights = rng.choice([300, 400, 600])
            flooded = (year, site) == (2002, "Riverside")
            caught = "flooded" if flooded else rng.poisson(density * nights / 100)
            lines.append(f"{rng.integers(14, 29)}/09/{year};{site} ;{caught};{nights}")
    path.write_text("\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description="From an untidy trapping file to a report.")
    parser.add_argument("--quick", action="store_true", help="compare only two models")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder to write to")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "simulated_trapping.csv"
    write_field_file(path)

    panel = jc.read_panel(
        path,
        time="Date",
        site="Meadow",
        abundance="Voles caught",
        effort="Trap nights",
        missing=["flooded"],
    )
    print(jc.describe(panel), end="\n\n")

    print(jc.fit(jc.models.AR2(), panel))
    print(f"The truth: a1 = {TRUTH.a1:g}, a2 = {TRUTH.a2:g}", end="\n\n")

    models = [jc.models.Gompertz(), jc.models.AR2()] if options.quick else None
    report = jc.analyse(panel, key=jax.random.key(0), models=models)
    print(report, end="\n\n")
    print("Open", report.save(options.out / "simulated_trapping.html"))


if __name__ == "__main__":
    main()
