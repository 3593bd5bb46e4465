"""The panel of abundances, and its reader."""

from jaxcycles.data._clock import UNITS, Clock
from jaxcycles.data._pairs import growth_pairs
from jaxcycles.data._panel import Panel, as_floats
from jaxcycles.data._read import read_panel, read_panels
from jaxcycles.data._reader._messages import ReadingWarning
from jaxcycles.data._steps import at_own_step, counted_rows, on_one_clock, usual_interval

__all__ = [
    "UNITS",
    "Clock",
    "Panel",
    "ReadingWarning",
    "as_floats",
    "at_own_step",
    "counted_rows",
    "growth_pairs",
    "on_one_clock",
    "read_panel",
    "read_panels",
    "usual_interval",
]
