"""Published series, as panels."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import platformdirs

from jaxcycles._errors import InputError
from jaxcycles.data import Panel, read_panel

__all__ = ["chize", "lynx"]

_CHIZE_FILE = "PGR_Abondance_both_OK.txt"
_CHIZE_URL = (
    "https://raw.githubusercontent.com/fbarraquand/overcompensating-popdyn-models/"
    f"7a0fb32cb2cce640931e764baaf1a5e90b83e8d7/vole_data/{_CHIZE_FILE}"
)
_CHIZE_SHA256 = "7db98a42bf25894a47c3bcd071e7f97894420301116e2c7a20c4e7045f9ec441"


def lynx() -> Panel:
    """Canada lynx pelts from the Mackenzie River, 1821 to 1934 (Elton & Nicholson 1942)."""
    panel = read_panel(Path(__file__).parent / "data" / "lynx.csv", time="year", abundance="pelts")
    return replace(panel, notes=("Mackenzie River lynx, from Elton & Nicholson (1942).",))


def chize(*, seasonal: bool = False) -> Panel:
    """Common voles per 100 trap-nights in nine sectors at Chizé, France, in June 1995 to 2010.

    `seasonal=True` adds April. The file is taken from the folder that `JAXCYCLES_DATA` names, or
    from the cache, or else downloaded. Cite Barraquand, Pinot, Yoccoz & Bretagnolle (2014) and
    Dryad doi:10.5061/dryad.2hk46.
    """
    path = _locate(_CHIZE_FILE, _CHIZE_URL, _CHIZE_SHA256)
    columns = {"April": "NtSp", "June": "NtSu"} if seasonal else {"June": "NtSu"}
    panel = read_panel(path, time="Date", site="Sect", abundance=columns)
    # The paper uses one census that the file holds only as the previous row's "next June".
    next_june = read_panel(path, time="Date", site="Sect", abundance="NtSu_plus1")
    row, sector = 2010 - panel.years[0], panel.sites.index("V")
    abundance = panel.abundance[: row + 1].copy()
    abundance[row, sector, -1] = next_june.abundance[row - 1, sector, 0]
    return replace(
        panel,
        abundance=abundance,
        years=panel.years[: row + 1],
        name="voles per 100 trap-nights",
        notes=(
            "Chizé voles, from Barraquand et al. (2014), Dryad doi:10.5061/dryad.2hk46.",
            'June 2010 in sector V comes from the column "NtSu_plus1", as in the paper.',
        ),
    )


def _locate(name: str, url: str, sha256: str) -> Path:
    """The file in JAXCYCLES_DATA, or in the cache, to which it is downloaded if need be."""
    folder = os.environ.get("JAXCYCLES_DATA")
    if folder and (path := Path(folder).expanduser() / name).is_file():
        if hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
            raise InputError(
                f"{path} is not the published file: its SHA-256 differs. Replace it with {url}, "
                "or read your own version with read_panel."
            )
        return path

    import pooch

    cache = platformdirs.user_cache_path("jaxcycles") / "data"
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", fname=name, path=cache))
    except (OSError, ValueError) as error:
        damaged = not isinstance(error, OSError)
        cause = "what arrived has the wrong SHA-256" if damaged else type(error).__name__
        raise InputError(
            f"Could not download {url} ({cause}). Try again, or save that file in a folder and "
            "name the folder in the environment variable JAXCYCLES_DATA."
        ) from error
