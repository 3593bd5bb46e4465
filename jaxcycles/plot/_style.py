"""The one look of every plot."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
YELLOW = "#F0E442"
INK = "#222222"
GREY = "#999999"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, INK)
PHASE_COLOURS = {"I": GREEN, "P": VERMILION, "L": BLUE}
PHASE_NAMES = {"I": "Increase", "P": "Peak", "L": "Low"}
COLOUR_MAP = "viridis"


def axes(ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """`ax`, or the axes of a new figure, labelled and styled. Global settings are left alone."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    if not ax.has_data():
        ax.set_prop_cycle(color=PALETTE)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


class _PlainLog(LogFormatter):
    """Ticks such as 0.1 and 30, which are easier to read than powers, and do not collide."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def logarithmic(ax: Axes, which: str) -> None:
    """Give the axes named in `which`, "x", "y" or "xy", a log scale with plain numbers."""
    for name in which:
        ax.set(**{f"{name}scale": "log"})
        getattr(ax, f"{name}axis").set(major_formatter=_PlainLog(), minor_formatter=_PlainLog())


def literal(text: object) -> str:
    """A user's label, with its dollar signs kept from being read as mathematics."""
    return str(text).replace("$", r"\$")
