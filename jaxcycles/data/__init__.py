"""The panel of abundances, and its reader."""

from jaxcycles.data._panel import Panel
from jaxcycles.data._read import read_panel, read_panels
from jaxcycles.data._reader._messages import ReadingWarning

__all__ = ["Panel", "ReadingWarning", "read_panel", "read_panels"]
