"""`result.plot()`, without the numerical layers importing Matplotlib."""

from typing import TYPE_CHECKING, Any, ClassVar

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plottable:
    """A result that draws itself with the function of `jaxcycles.plot` named by `_plotter`."""

    _plotter: ClassVar[str]

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw this result on `ax`, or on a new figure, and return the axes."""
        import jaxcycles.plot

        return getattr(jaxcycles.plot, self._plotter)(self, ax=ax, **options)
