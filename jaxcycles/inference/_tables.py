"""Tables and intervals, as results sum them up and print them."""

import numpy as np
import pandas as pd

from jaxcycles._errors import InputError


def format_table(table: pd.DataFrame, digits: int = 5) -> str:
    """Numbers to so many significant digits, a blank for NaN, and no heading over the index."""
    text = table.rename_axis(None).to_string(na_rep="", float_format=f"{{:.{digits}g}}".format)
    return "\n".join(line.rstrip() for line in text.splitlines())


def explained(table: pd.DataFrame, squares: float) -> float:
    """One less `squares` over the sum of squares of "observed" about each variable's mean."""
    observed = table["observed"]
    means = observed.groupby(table.get("variable", np.zeros(len(table)))).transform("mean")
    total = float(((observed - means) ** 2).sum())
    return 1 - squares / total if total else np.nan


def check_level(level: float) -> float:
    """Return the coverage of an interval, if it is a share."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return level


def percent_labels(level: float) -> dict[str, str]:
    """Headings for the columns "low" and "high" of an interval."""
    return {"low": f"{50 * (1 - level):.4g}%", "high": f"{50 * (1 + level):.4g}%"}
