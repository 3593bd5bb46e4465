"""The options by which `fit` and `infer` take a flow."""

from typing import Annotated

import typer

Observe = Annotated[
    list[str] | None,
    typer.Option(
        metavar="VARIABLE=COLUMN",
        help="For a flow: the column that observes a variable, in place of --abundance. "
        "Repeatable: --observe prey=Hare --observe predator=Lynx.",
    ),
]
Free = Annotated[
    str | None,
    typer.Option(metavar="NAME[,NAME]", help="For a flow: estimate only these of its parameters."),
]
ProcessError = Annotated[
    bool, typer.Option("--process-error", help="For a flow: add random shocks between censuses.")
]
YearStart = Annotated[
    float | None,
    typer.Option(help="For a flow: the fraction of the year at which its own time is zero."),
]


def free_names(text: str | None) -> list[str] | None:
    """The names in `--free`."""
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def added_for_flow(name: str) -> bool:
    """Whether `--set NAME=...` is of a quantity that joins a flow to its data."""
    added = ("scale", "dispersion", "sigma_process")
    return name in added or name.startswith(("scale_", "start_"))
