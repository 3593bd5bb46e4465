"""The panel of abundances, and its reader."""

from jaxcycles.data._panel import Panel
from jaxcycles.data._read import read_panel

__all__ = ["Panel", "read_panel"]
