"""The one look of every plot."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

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


def literal(text: object) -> str:
    """A user's label, with its dollar signs kept from being read as mathematics."""
    return str(text).replace("$", r"\$")
