"""The panel of abundances, its readers and the data sets."""

from jaxcycles.data._panel import Panel

__all__ = ["Panel"]
