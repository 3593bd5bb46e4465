"""The report's figures, as SVG images that a page can hold."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from jaxcycles import plot
from jaxcycles.cycles._evidence import CycleTest
from jaxcycles.plot._style import BLUE, VERMILION, axes
from jaxcycles.report._analysis import Analysis

_WIDE, _HALF = (9.0, 3.4), (4.6, 3.4)
# Text is left to the browser, whose fonts cover more scripts. The salt makes pages repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxcycles", "text.usetex": False}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Drawer = Callable[[Axes], object]


class Picture(NamedTuple):
    """A figure as a data URI; one that spans the page has a `wide` version too."""

    caption: str
    image: str
    wide: str | None = None


def figures(analysis: Analysis) -> dict[str, list[Picture]]:
    """The pictures of each section of the page."""
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        return {
            "data": _data(analysis),
            "cycle": _cycle(analysis),
            "models": _models(analysis),
            "check": _check(analysis),
            "forecast": _forecast(analysis),
        }


def _data(analysis: Analysis) -> list[Picture]:
    caption = "All the counts."
    if analysis.description.zeros and analysis.description.sum:
        caption += " A triangle on the lower edge is a zero."
    return [_picture(caption, analysis.panel.plot, wide=True)]


def _cycle(analysis: Analysis) -> list[Picture]:
    if analysis.cycle is None:
        return []
    return [
        _picture(
            "The strength of each period, once the trend is removed. Without a cycle, only one "
            "series in 20 would cross the dashed line anywhere.",
            partial(_spectrum, analysis.cycle),
        ),
        _picture(
            "The correlation of log density with that of earlier years. A cycle shows as a wave. "
            "Pure noise stays mostly within the grey band.",
            partial(plot.correlogram, analysis.description),
        ),
    ]


def _spectrum(test: CycleTest, ax: Axes) -> None:
    axes(ax, "Period (years)", "Power")
    ax.plot(test.periods, test.power, color=BLUE)
    ax.plot(test.periods, test.threshold, "--", color=VERMILION, linewidth=1)
    longest = test.periods.max()
    at_peak = test.threshold[abs(test.periods - test.period).argmin()]
    ax.set(xscale="log", ylim=(0, 1.2 * max(test.power.max(), at_peak)))
    ax.set_xticks([tick for tick in (2, 3, 4, 5, 7, 10, 20, 50, 100, 1000) if tick <= longest])
    ax.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())


def _models(analysis: Analysis) -> list[Picture]:
    if analysis.bootstrap is None or analysis.validation is None:
        return []
    refits = analysis.bootstrap
    return [
        _picture(
            "Growth rates against density, with the best model's curve and its 95% band.",
            partial(refits.fit.plot, bootstrap=refits),
        ),
        _picture(
            f"All {refits.fit.n} growth rates that this model can use, each against its prediction "
            "from the other years.",
            analysis.validation.plot,
        ),
    ]


def _check(analysis: Analysis) -> list[Picture]:
    if analysis.patterns is None:
        return []
    return [
        _picture(caption, partial(analysis.patterns.plot, kind=kind))
        for kind, caption in (
            (
                "period",
                "Periods by the autocorrelation rule, which can miss a cycle or multiply it.",
            ),
            ("growth", "Growth rates in the simulated series, and in the observed one."),
        )
    ]


def _forecast(analysis: Analysis) -> list[Picture]:
    if analysis.forecast is None:
        return []
    caption = "The latest years, and the forecast with its 95% interval."
    return [_picture(caption, analysis.forecast.plot, wide=True)]


def _picture(caption: str, draw: Drawer, wide: bool = False) -> Picture:
    return Picture(caption, _image(draw, _HALF), _image(draw, _WIDE) if wide else None)


def _image(draw: Drawer, size: tuple[float, float]) -> str:
    figure = Figure(figsize=size, layout="constrained")
    ax = figure.add_subplot()
    draw(ax)
    legend = ax.get_legend()
    if size == _HALF and legend and len(legend.texts) > 3:
        # A row of entries that suits a wide figure would squeeze a narrow one.
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "small"}
        labels = [text.get_text() for text in legend.texts]
        ax.legend(legend.legend_handles, labels, frameon=False, ncols=2, **above)  # type: ignore[call-overload]
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    encoded = base64.b64encode(_NOT_XML.sub("\ufffd", svg.getvalue()).encode())
    return f"data:image/svg+xml;base64,{encoded.decode()}"
