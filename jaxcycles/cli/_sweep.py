"""`jaxcycles sweep`."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxcycles._errors import InputError, unknown_name
from jaxcycles.cli._models import load_model, run_user_file
from jaxcycles.cli._options import (
    Json,
    ModelArgument,
    PeakAbove,
    Seed,
    Settings,
    assignments,
    interval,
    key_from,
    number,
)
from jaxcycles.cli._output import check_destination, print_json

if TYPE_CHECKING:
    from jaxcycles.models import AbstractModel
    from jaxcycles.sweeps import Design

_MEASURES = ("attractors", "statistics", "lyapunov")
_MOST_PRINTED_POINTS = 10**5
_VARY = "LOW:HIGH:COUNT or a list A,B,C; with --sample, LOW:HIGH. Repeatable."
_MEASURE = (
    f"{', '.join(_MEASURES)} or file.py:function. Default: attractors, or statistics with noise."
)
_OUT = "A .zarr store, which the same command finishes if it is stopped, or a .csv table."


def sweep(
    model: ModelArgument,
    vary: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUES", help=_VARY)] = None,
    sample: Annotated[int | None, typer.Option(help="Sample this many points, no grid.")] = None,
    sampler: Annotated[
        Literal["sobol", "latin-hypercube"], typer.Option(help="How --sample spreads them.")
    ] = "sobol",
    measure: Annotated[str | None, typer.Option(help=_MEASURE)] = None,
    starts: Annotated[
        int | None, typer.Option(help="Random starts at each point, for attractors. Default: 50.")
    ] = None,
    years: Annotated[
        int | None, typer.Option(help="Years in a run. Default: 2000 for attractors.")
    ] = None,
    replicates: Annotated[int | None, typer.Option(help="Repeats of each point.")] = None,
    settings: Settings = None,
    peak_above: PeakAbove = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help=_OUT)] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the map to this file.")] = None,
    chunk: Annotated[int | None, typer.Option(help="The most points in a chunk.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure a model over many parameter sets, and print a row for each."""
    import jaxcycles as jc
    from jaxcycles.cli._sweep_output import count_outcomes, draw, table_of

    store = out if out and out.suffix.lower() != ".csv" else None
    check_destination(None if store else out)
    check_destination(plot, picture=True)
    chosen, fixed = load_model(model, settings, peak_above)
    ranges = assignments(vary, "--vary")
    if both := sorted(ranges.keys() & fixed.keys()):
        raise InputError(f"{both[0]} is given to both --set and --vary.")
    design = _design(ranges, sample, sampler, seed)
    if plot and sum(x.min() < x.max() for x in design.values.values()) not in (1, 2):
        raise InputError("--plot draws one or two varied parameters.")
    if not store and len(design) > _MOST_PRINTED_POINTS and not (out or plot):
        raise InputError(f"{len(design):,} points are too many to print. Add --out NAME.zarr.")
    with _cluster(scheduler) as client:
        result = jc.sweep(
            chosen,
            design,
            _measure(measure, chosen, design, starts, years),
            key=key_from(seed),
            replicates=replicates,
            store=store,
            overwrite=overwrite,
            client=client,
            chunk=chunk,
        )
    if plot:
        draw(result, plot)
    if out and not store:
        table_of(result, design).to_csv(out, index=False)
    table = None if out or len(design) > _MOST_PRINTED_POINTS else table_of(result, design)
    summary = {"points": len(design), "outputs": [*result.drop_vars("done").data_vars]}
    if as_json:
        rows = {} if table is None else {"rows": table.to_dict("records")}
        print_json(summary | count_outcomes(result) | rows)
    elif table is None or plot:
        print(
            f"Swept {len(design):,} points. Wrote {' and '.join(str(p) for p in (out, plot) if p)}."
        )
        for name, counts in count_outcomes(result).items():
            listing = ", ".join(f"{outcome}: {count:,}" for outcome, count in counts.items())
            print(f"{name.replace('_', ' ').capitalize()}: {listing}")
    else:
        print(table.to_string(index=False, float_format="{:.4g}".format))


def _design(ranges: dict[str, str], sample: int | None, sampler: str, seed: int) -> "Design":
    import numpy as np

    import jaxcycles as jc

    if sample is not None:
        spans = {name: interval(text, f"--vary {name}") for name, text in ranges.items()}
        make = jc.sobol if sampler == "sobol" else jc.latin_hypercube
        return make(sample, key=key_from(seed), **spans)
    axes: dict[str, Any] = {}
    for name, text in ranges.items():
        where = f"--vary {name}"
        span, _, count = text.rpartition(":")
        if not span:
            axes[name] = [number(value, where) for value in text.split(",")]
        elif ":" in span and count.strip().isdecimal() and 2 <= int(count) <= 10**8:
            axes[name] = np.linspace(*interval(span, where), int(count))
        else:
            raise InputError(f'{where} takes LOW:HIGH:COUNT with a count from 2, not "{text}".')
    return jc.grid(**axes)


def _measure(
    text: str | None,
    model: "AbstractModel",
    design: "Design",
    starts: int | None,
    years: int | None,
) -> Any:
    import jaxcycles as jc

    if text is None:
        swept = {name: x.max() for name, x in design.values.items() if name in model.parameters}
        repeats = isinstance(model, jc.models.AbstractDensityModel)
        text = "attractors" if repeats and not model.replace(**swept).stochastic else "statistics"
    path, _, name = text.rpartition(":")
    if starts is not None and text != "attractors":
        raise InputError(f"--starts goes with attractors. For {text}, use --replicates.")
    if path:
        if years is not None:
            raise InputError("--years goes with a built-in measure; yours sets its own.")
        functions = {n: value for n, value in run_user_file(path).items() if callable(value)}
        if name not in functions:
            raise unknown_name("measure", name, functions, f"in {path}")
        return functions[name]
    if name not in _MEASURES:
        raise unknown_name("measure", name, _MEASURES)
    options = {"starts": starts, "years": years}
    return getattr(jc, name.capitalize())(**{n: x for n, x in options.items() if x is not None})


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install with pip install ".[dask]".') from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'No Dask scheduler answers at "{address}": {error}') from None
