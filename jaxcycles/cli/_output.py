"""What commands print and save."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcycles._errors import InputError
from jaxcycles._files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def print_json(payload: Mapping[str, Any]) -> None:
    """Print one object of strict JSON, in which NaN and infinity are null."""
    print(json.dumps(_plain(payload), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_destination(path: Path | None, *, picture: bool = False) -> None:
    """Refuse, before any work is done, an output path that could not be written."""
    if path is None:
        return
    path = path.expanduser()
    if not path.parent.is_dir():
        raise InputError(f'Cannot write "{path}": there is no folder "{path.parent}".')
    if path.is_dir():
        raise InputError(f'Cannot write "{path}": it is a folder.')
    if picture and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f'Cannot draw "{path}": end its name in .png, .pdf, .svg or .jpg.')


def save_plot(ax: "Axes", path: Path) -> None:
    """Save the whole figure that `ax` is part of."""
    import matplotlib.pyplot as plt

    figure = ax.get_figure(root=True)
    assert figure is not None
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)
    plt.close(figure)
