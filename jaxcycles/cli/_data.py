"""DATA, and the options that say how to read it."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxcycles._errors import InputError
from jaxcycles.cli._options import assignments, number

if TYPE_CHECKING:
    from jaxcycles.data import Panel

DATA_SETS = ("lynx", "chize", "chize-seasonal")

Text = str | None
Texts = list[str] | None


def _column(text: str, *names: str) -> Any:
    return typer.Option(*names, metavar="COLUMN", help=text)


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def load_panel(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A file, or lynx, chize or chize-seasonal.")
    ],
    time: Annotated[Text, _column("The years or dates.")] = None,
    site: Annotated[Texts, _column("The sites. Repeat it where two columns name a site.")] = None,
    season: Annotated[Text, _column("The seasons or months.")] = None,
    abundance: Annotated[
        Texts, _column("The abundances. For sites or seasons as columns: A,B or June=N6,May=N5.")
    ] = None,
    effort: Annotated[Texts, _column("The trap effort.")] = None,
    covariate: Annotated[Texts, _column("A covariate. Repeatable.")] = None,
    region: Annotated[Text, _column("The regions that the sites lie in.")] = None,
    wide: Annotated[Text, _flag("sites|seasons|years", "What the abundance columns are.")] = None,
    where: Annotated[Texts, _flag("COLUMN=A[,B]", "Keep only these rows. Repeatable.")] = None,
    between: Annotated[Text, _flag("FIRST:LAST", "Keep only these years.")] = None,
    duplicates: Annotated[Text, _flag("sum|mean", "Combine the records of one census.")] = None,
    logged: Annotated[Text, _flag("e|10|2|no", "The base, if the abundances are logs.")] = None,
    season_time: Annotated[
        Texts, _flag("SEASON=FRACTION", "A season's time of year. Repeatable.")
    ] = None,
    missing: Annotated[Texts, _flag("TEXT", "A spelling of missing. Repeatable.")] = None,
    sheet: Annotated[Text, _flag("NAME", "The workbook's sheet.")] = None,
    header: Annotated[int | None, _flag("LINE", "The header's line, or 0 for none.")] = None,
    decimal: Annotated[Text, _flag("MARK", 'The decimal mark, "." or ",".')] = None,
    date_format: Annotated[Text, _flag("FORMAT", "The dates' format, as %d/%m/%Y.")] = None,
    encoding: Annotated[Text, _flag("NAME", "The text's encoding, as cp1252.")] = None,
) -> "Panel":
    """The panel for DATA. The reader's warnings go to standard error."""
    times = assignments(season_time, "--season-time")
    options: dict[str, Any] = {
        "time": time,
        "site": site,
        "season": season,
        "abundance": abundance,
        "effort": effort,
        "covariates": covariate,
        "region": region,
        "wide": wide,
        "where": {name: x.split(",") for name, x in assignments(where, "--where").items()},
        "duplicates": duplicates,
        "logged": logged,
        "season_times": {name: number(x, "--season-time") for name, x in times.items()},
        "missing": missing,
        "sheet": sheet,
        "header": header,
        "decimal": decimal,
        "date_format": date_format,
        "encoding": encoding,
    }
    given = {name: value for name, value in options.items() if value not in (None, [], {})}
    years = None if between is None else _years(between)
    panel = _data_set(data, given) if data in DATA_SETS else _read(data, given)
    return panel if years is None else panel.select(years=years)


def _years(text: str) -> tuple[int | None, int | None]:
    try:
        first, last = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(f'--between takes FIRST:LAST, as in 1995:2005, not "{text}".') from None
    return first, last


def _data_set(name: str, options: dict[str, Any]) -> "Panel":
    from jaxcycles import datasets

    if options:
        raise InputError(
            f"{name} is a built-in data set, and takes no option for reading a file "
            f"({', '.join(options)}). For a file of that name, write ./{name}."
        )
    return datasets.lynx() if name == "lynx" else datasets.chize(seasonal=name != "chize")


def _read(path: str, options: dict[str, Any]) -> "Panel":
    from jaxcycles.data import ReadingWarning, read_panel

    if path.replace("-", "").isalpha() and len(path) < 50 and not Path(path).exists():
        raise InputError(f'"{path}" is not a file, nor a data set ({", ".join(DATA_SETS)}).')
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReadingWarning)
        panel = read_panel(sys.stdin.buffer if path == "-" else path, **options)
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
    return panel


def _by_variable(how: dict[str, Any], observe: list[str]) -> "dict[str, Panel]":
    if how["abundance"]:
        raise InputError("--observe names the abundance columns, so leave --abundance out.")
    if how["covariate"]:
        raise InputError("--observe goes with a flow, which takes no --covariate.")
    columns = assignments(observe, "--observe")
    if how["data"] == "-" and len(columns) > 1:
        raise InputError("With several --observe, DATA must be a file, not standard input.")
    rest = {option: value for option, value in how.items() if option != "abundance"}
    return {name: load_panel(abundance=[column], **rest) for name, column in columns.items()}


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command DATA and the reading options, in place of its first parameter, a panel.

    A parameter of the command's that is named like a reading option gets that option's value. A
    command that has `observe` gets a panel for each variable named there.
    """
    reading = inspect.signature(load_panel).parameters
    parameters = list(inspect.signature(command).parameters.values())[1:]
    own = [each for each in parameters if each.name not in reading]

    @functools.wraps(command)
    def with_data(**options: Any) -> None:
        how = {name: options[name] for name in reading}
        panel = (
            _by_variable(how, options["observe"]) if options.get("observe") else load_panel(**how)
        )
        command(panel, **{each.name: options[each.name] for each in parameters})

    data, *columns = reading.values()
    merged = [each.replace(kind=each.KEYWORD_ONLY) for each in (data, *own, *columns)]
    with_data.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
    with_data.__annotations__ = {each.name: each.annotation for each in merged}
    return with_data
