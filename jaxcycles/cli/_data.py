"""DATA, and the options that say how to read it."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from jaxcycles.data import Panel


def load_panel(
    data: Annotated[str, typer.Argument(metavar="DATA", help="A file, or lynx or chize.")],
    time: Annotated[str | None, typer.Option(help="The column of years or dates.")] = None,
    site: Annotated[str | None, typer.Option(help="The column of sites.")] = None,
    season: Annotated[str | None, typer.Option(help="The column of seasons.")] = None,
    abundance: Annotated[str | None, typer.Option(help="The column of abundances.")] = None,
    effort: Annotated[str | None, typer.Option(help="The column of trap effort.")] = None,
) -> "Panel":
    """The panel for DATA."""
    import jaxcycles as jc

    if data == "chize-seasonal":
        return jc.datasets.chize(seasonal=True)
    if data in ("lynx", "chize"):
        return getattr(jc.datasets, data)()
    return jc.read_panel(
        data, time=time, site=site, season=season, abundance=abundance, effort=effort
    )


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command DATA and the reading options, in place of its first parameter, a panel."""
    reading = inspect.signature(load_panel).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def with_data(**options: Any) -> None:
        command(load_panel(**{name: options.pop(name) for name in reading}), **options)

    data, *columns = reading.values()
    merged = [each.replace(kind=each.KEYWORD_ONLY) for each in (data, *own, *columns)]
    with_data.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
    with_data.__annotations__ = {each.name: each.annotation for each in merged}
    return with_data
