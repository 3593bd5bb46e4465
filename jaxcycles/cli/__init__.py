"""The `jaxcycles` command. Commands import the numerical layers only when they run."""

from jaxcycles.cli._app import main

__all__ = ["main"]
