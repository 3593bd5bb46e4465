"""`--device`, which every command takes."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

Device = Annotated[
    Literal["cpu", "gpu"] | None,
    typer.Option(help="Where to compute. Default: wide work on a GPU, and the rest on the CPU."),
]

# These have no work for a GPU, and starting one takes time.
_NEVER_WIDE = ("analyse", "describe", "limit_cycles")
_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


def with_device(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with the option added to its own."""

    @functools.wraps(command)
    def run(device: str | None = None, **options: Any) -> None:
        from jaxcycles.runtime import restricted_to, small_work

        with restricted_to(device, may_be_wide=command.__name__ not in _NEVER_WIDE):
            small_work(command)(**options)

    own = inspect.signature(command)
    added = inspect.Parameter(
        "device", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Device
    )
    run.__signature__ = own.replace(parameters=[*own.parameters.values(), added])  # type: ignore[attr-defined]
    run.__annotations__ = command.__annotations__ | {"device": Device}
    return run


def take_memory_as_needed() -> None:
    """JAX would take 75% of a card at once, and leave too little for a second command."""
    if not any(name in os.environ for name in _MEMORY_SETTINGS):
        os.environ[_MEMORY_SETTINGS[0]] = "false"
