"""`jaxcycles describe`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxcycles._files import write_csv
from jaxcycles.cli._data import reads_data
from jaxcycles.cli._options import Census, Json, PeakAbove
from jaxcycles.cli._output import check_destination, print_json, save_plot

if TYPE_CHECKING:
    from jaxcycles import Panel

_REPORTED = (
    *("values", "zeros", "sum", "sites", "missing", "name", "census", "years", "density"),
    *("acf_period", "spectral_period", "amplitude", "s_index", "synchrony", "growth"),
    *("autocorrelation", "partial_autocorrelation", "peak_above", "phases", "time_unit"),
)


@reads_data
def describe(
    panel: "Panel",
    census: Census = None,
    peak_above: PeakAbove = None,
    out: Annotated[Path | None, typer.Option(help="Write the data as a tidy CSV.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the description to this file.")] = None,
    as_json: Json = False,
) -> None:
    """Say how the data were read, then describe the cycle: period, amplitude, phases, synchrony."""
    import jaxcycles as jc

    check_destination(out)
    check_destination(plot, picture=True)
    result = jc.describe(panel, census=census, peak_above=peak_above)
    if out:
        write_csv(panel.to_pandas(), out, na_rep="NA")
    if plot:
        save_plot(result.plot(), plot)
    if as_json:
        labels = {
            "site_names": panel.sites,
            "seasons": panel.seasons,
            "season_times": panel.season_times,
        }
        notes = {"notes": panel.notes + result.notes}
        print_json({name: getattr(result, name) for name in _REPORTED} | labels | notes)
    else:
        print(result)
