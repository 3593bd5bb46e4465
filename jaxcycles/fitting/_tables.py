"""Tables as results print them."""

import pandas as pd


def format_table(table: pd.DataFrame, digits: int = 5) -> str:
    """Numbers to so many significant digits, a blank for NaN, and no heading over the index."""
    text = table.rename_axis(None).to_string(na_rep="", float_format=f"{{:.{digits}g}}".format)
    return "\n".join(line.rstrip() for line in text.splitlines())


def percent_labels(level: float) -> dict[str, str]:
    """Headings for the columns "low" and "high" of an interval."""
    return {"low": f"{50 * (1 - level):.4g}%", "high": f"{50 * (1 + level):.4g}%"}
