"""The commands, and what surrounds each: the compilation cache and the reporting of errors."""

import importlib
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import platformdirs
import typer

import jaxcycles
from jaxcycles._errors import InputError

COMMANDS = (
    "analyse",
    "describe",
    "fit",
    "compare",
    "infer",
    "simulate",
    "sweep",
    "bifurcate",
    "sensitivity",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(jaxcycles.__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate, fit, infer, sweep and continue models of population cycles."""


def _build() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"jaxcycles.cli._{name}"), name))
    return app


def _set_up_environment() -> None:
    """Defaults that JAX and Matplotlib read when they are imported. The user's own settings win."""
    cache = platformdirs.user_cache_path("jaxcycles") / "compiled"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("MPLBACKEND", "Agg")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends in one message and exit status 2."""
    _set_up_environment()
    try:
        _build()(arguments, prog_name="jaxcycles")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"Error: {place}{error.strerror or error}", file=sys.stderr)
        sys.exit(1)
