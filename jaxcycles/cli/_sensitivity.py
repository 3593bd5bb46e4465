"""`jaxcycles sensitivity`."""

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
    interval,
    key_from,
)
from jaxcycles.cli._output import check_destination, print_json, save_plot

if TYPE_CHECKING:
    from jaxcycles.models import AbstractModel

_MEASURES = ("attractors", "statistics", "lyapunov")
_VARY = "A parameter to vary. Repeatable. Default: all with a published range, less those in --set."
_MEASURE = (
    f"{', '.join(_MEASURES)} or file.py:function. Default: a run's mean, SD, period and amplitude."
)


def sensitivity(
    model: ModelArgument,
    vary: Annotated[list[str] | None, typer.Option(metavar="NAME[=LOW:HIGH]", help=_VARY)] = None,
    method: Annotated[
        Literal["morris", "sobol"], typer.Option(help="Elementary effects, or shares of variance.")
    ] = "morris",
    trajectories: Annotated[int | None, typer.Option(help="For Morris. Default: 50.")] = None,
    levels: Annotated[int | None, typer.Option(help="For Morris. Default: 5.")] = None,
    samples: Annotated[int | None, typer.Option(help="For Sobol. Default: 1024.")] = None,
    centred: Annotated[
        bool, typer.Option("--centred", help="Put the middle of each range at the model's value.")
    ] = False,
    measure: Annotated[str | None, typer.Option(help=_MEASURE)] = None,
    years: Annotated[int | None, typer.Option(help="Years that count. Default: 30.")] = None,
    burn_in: Annotated[int | None, typer.Option(help="Years to run first. Default: 5.")] = None,
    replicates: Annotated[int | None, typer.Option(help="Runs to average at each point.")] = None,
    settings: Settings = None,
    peak_above: PeakAbove = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(help="Write all the indices to this CSV.")] = None,
    store: Annotated[
        Path | None, typer.Option(help="Keep the runs in this .zarr, to finish them if stopped.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the indices to this file.")] = None,
    as_json: Json = False,
) -> None:
    """Rank a model's parameters by how much they change its output."""
    import jaxcycles as jc

    check_destination(out)
    check_destination(plot, picture=True)
    chosen, fixed = load_model(model, settings, peak_above)
    if measure is not None and (years is not None or burn_in is not None):
        raise InputError("--years and --burn-in go with the default measure.")
    result = jc.sensitivity(
        chosen,
        None if measure is None else _measure(measure),
        key=key_from(seed),
        ranges=_ranges(vary or [], chosen, fixed),
        method=method,
        trajectories=trajectories,
        levels=levels,
        centred=centred,
        samples=samples,
        replicates=replicates,
        years=years,
        burn_in=burn_in,
        store=store,
        overwrite=overwrite,
    )
    if out:
        result.to_pandas().to_csv(out)
    if plot:
        save_plot(result.plot(), plot)
    if as_json:
        indices = {name: result.ranking(name).to_dict("index") for name in result.outputs}
        summary = {"method": method, "points": result.runs.sizes["point"], "ranges": result.ranges}
        print_json(summary | {"indices": indices, "noise": result.noise, "notes": result.notes})
    else:
        print(result)


def _ranges(texts: list[str], model: "AbstractModel", fixed: dict[str, float]) -> dict[str, Any]:
    from jaxcycles.sweeps._sensitivity_ranges import varied_by_default

    if not texts:
        return {name: None for name in varied_by_default(model) if name not in fixed}
    ranges: dict[str, Any] = {}
    for text in texts:
        name, equals, span = (part.strip() for part in text.partition("="))
        if name in ranges:
            raise InputError(f"--vary gives {name} twice.")
        ranges[name] = interval(span, f"--vary {name}") if equals else None
    return ranges


def _measure(text: str) -> Any:
    import jaxcycles as jc

    path, _, name = text.rpartition(":")
    if path:
        functions = {n: value for n, value in run_user_file(path).items() if callable(value)}
        if name not in functions:
            raise unknown_name("measure", name, functions, f"in {path}")
        return functions[name]
    if name not in _MEASURES:
        raise unknown_name("measure", name, _MEASURES)
    return getattr(jc, name.capitalize())()
