"""`read_panel`."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcycles.data._panel import Panel


def read_panel(
    source: Any,
    *,
    time: str | None = None,
    site: str | None = None,
    season: str | None = None,
    abundance: str | dict[str, str] | None = None,
    effort: str | None = None,
    covariates: Any = (),
    missing: Any = (),
    sheet: str | None = None,
) -> Panel:
    """Read a long table with named columns."""
    if isinstance(source, pd.DataFrame):
        table = source
    elif str(source).endswith(".xlsx"):
        table = pd.read_excel(source, sheet_name=sheet or 1, header=1).dropna(how="all")
    else:
        lines = [x for x in Path(source).read_text().splitlines() if not x.startswith("#")]
        sep = max("\t;,", key=lines[0].count)
        table = pd.read_csv(io.StringIO("\n".join(lines)), sep=sep, na_values=list(missing))
    table = table.rename(columns=str.strip)
    year = table[time or table.columns[0]].to_numpy(int)
    column = abundance or table.columns[-1]
    one = np.zeros(len(table), int)
    s, sites = pd.factorize(table[site].fillna("NA").astype(str)) if site else (one, ["all"])
    seasons = ["annual"]
    if season:
        seasons = sorted(set(table[season]), key=lambda x: x.lower() != "spring")
        one = table[season].map(seasons.index).to_numpy()
    if isinstance(column, dict):
        seasons = list(column)

    def cube(name: Any) -> np.ndarray:
        out = np.full((np.ptp(year) + 1, len(sites), len(seasons)), np.nan)
        if season:
            out[year - year.min(), s, one] = table[name]
        else:
            names = list(name.values()) if isinstance(name, dict) else [name]
            out[year - year.min(), s] = table[names].to_numpy(float)
        return out

    known = {"april": 3.5 / 12, "june": 5.5 / 12, "spring": 3.5 / 12, "annual": 0.0}
    return Panel(
        cube(column),
        np.arange(year.min(), year.max() + 1),
        tuple(x.strip() for x in sites),
        tuple(seasons),
        tuple(known.get(x.lower(), 9.5 / 12) for x in seasons),
        cube(effort) if effort else None,
        {name: cube(name) for name in covariates},
        column if isinstance(column, str) else "abundance",
    )
