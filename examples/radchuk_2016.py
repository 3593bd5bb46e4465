"""Radchuk, Ims and Andreassen (2016), Ecology 97: 720-732: Table 2, and Figures 3 to 6.

    python examples/radchuk_2016.py [--quick] [--out DIR]

docs/validation.md says which of the paper's results the model reproduces, and which it does not.
"""

import argparse
from pathlib import Path

import jax
import pandas as pd
from matplotlib.axes import Axes

import jaxcycles as jc
from jaxcycles.models import VoleIBM

# The paper's Table 2, row by row as `Patterns.to_pandas` has them, then its stationary shares.
TABLE_2 = {
    "full": [
        *(158, 108.4, 30, 248, 446),
        *(10.5, 40.8, 28.1, 17, 0.5, 3.1),
        *(12.4, 4.9, 11.5, 9.9, 16.9),
        *(0.2064, 1.6868, -2.3354, 2.1823),
        93.4,
    ],
    "predation": [
        *(30.5, 10.2, 26, 32, 102),
        *(46, 18.5, 2.5, 5.5, 6, 21.5),
        *(6.6, 6.1, 4.3, 2.4, 23.0),
        *(0, 0.4316, -0.6931, 0.6242),
        71.4,
    ],
    "predation+dispersal": [
        *(87.5, 55.8, 30, 136, 250),
        *(5.7, 70.5, 19.9, 1, 2.4, 0.5),
        *(8.4, 6.1, 6.5, 5.5, 17.5),
        *(0.1391, 1.3203, -1.7693, 1.6740),
        96.2,
    ],
    "predation+sociality": [
        *(46.1, 27.3, 30, 56, 294),
        *(15.9, 53, 21.1, 1.9, 4, 4.1),
        *(7.5, 7.2, 5.6, 2.9, 17.7),
        *(0, 0.6978, -1.2234, 1.0296),
        82,
    ],
}
SOCIAL_VARIANTS = ["full", "no-infanticide", "no-female-sociality"]
PROCESSES = {
    "survival": (0, 5),
    "dispersal": (5, 13),
    "reproduction": (13, 16),
    "predation": (16, 22),
}


def beside_the_paper(result: jc.Patterns) -> pd.DataFrame:
    """Each variant's column of Table 2, as published and as simulated."""
    ours = result.to_pandas().drop([("series", row) for row in ("number", "extinct %", "failed %")])
    columns = {}
    for name in ours.columns.drop("field"):
        columns[name, "paper"] = pd.Series(TABLE_2[name], ours.index)
        columns[name, "here"] = ours[name]
    return pd.DataFrame(columns | {("field", ""): ours["field"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few runs of the full model only")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    key = jax.random.key(0)

    def compare(names: list[str]) -> jc.Patterns:
        variants = {name: VoleIBM.variant(name) for name in names[: 1 if options.quick else None]}
        return jc.patterns(variants, key=key, replicates=16 if options.quick else 1000, per_year=12)

    def save(number: int, ax: Axes) -> None:
        ax.figure.savefig(options.out / f"radchuk_figure_{number}.png", dpi=150)

    factorial = compare(list(TABLE_2))
    print("Table 2")
    print(beside_the_paper(factorial).to_string(float_format="{:.3g}".format, na_rep=""))
    save(3, factorial.plot())
    save(4, factorial.plot(kind="runs"))

    social = compare(SOCIAL_VARIANTS)
    print(f"\nFigure 6\n{social}")
    save(6, social.plot())

    morris = jc.sensitivity(
        VoleIBM(), key=key, trajectories=2 if options.quick else 50, centred=True
    )
    print(f"\nFigure 5\n{morris}")
    print("For mean and sd, the paper has ssum, Q, litter_sociality and litters in the lead.")
    groups = {process: list(morris.ranges)[slice(*span)] for process, span in PROCESSES.items()}
    save(5, morris.plot(groups=groups))


if __name__ == "__main__":
    main()
