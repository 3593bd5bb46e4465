"""The one place that decides where work goes: small work to the CPU, and wide work to a GPU.

A user's own `jax.default_device` comes first, then JAXCYCLES_DEVICE, then the size of the work.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxcycles._errors import InputError, unknown_name

Function = TypeVar("Function", bound=Callable[..., Any])

# Both sizes are estimates on paper, and neither is measured. A step on a GPU costs some tens of
# microseconds in launches however few its runs, in which a CPU advances about 10,000 runs of a map.
WIDE_RUNS = 2**14
# A GPU takes some seconds longer to compile, in which a CPU takes about this many steps of a map.
LONG_WORK = 2**26
_USABLE_SHARE = 0.5
_CHOICE = "JAXCYCLES_DEVICE"


class _Placement(NamedTuple):
    """`by_size` says that nobody asked for this device, so that wide work may leave it."""

    device: Any
    by_size: bool


# JAX keys its traces by this, so one with the CPU's tricks is never reused in a user's program.
_placement = jax.make_user_context(None)


def is_accelerator(device: Any) -> bool:
    """Whether a device wants many runs at once, and has a memory of its own."""
    return device.platform != "cpu"


def wide_devices() -> list[Any]:
    """The local devices that share a sweep: those asked for, or else the GPUs, or else the CPU."""
    return _asked_for() or _accelerators() or _cpus()


def host_device() -> Any:
    """The CPU, unless JAX was started without one."""
    return (_cpus() or _accelerators())[0]


def current_device() -> Any:
    """The device on which this thread's new arrays are made, and its programs compiled."""
    device = _default_device()
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


def works_on_cpu() -> bool:
    """Whether what is now being traced or compiled is certain to run on a CPU."""
    if placement := _in_force():
        return not is_accelerator(placement.device)
    # A user's `jit` goes where its arguments are, and a trace cannot see that.
    return not _accelerators() or not (is_accelerator(current_device()) or is_traced())


def is_traced(*values: Any) -> bool:
    """Whether this is inside `jit`, where even a new array is traced, or `grad` or `vmap`."""
    return any(isinstance(x, jax.core.Tracer) for x in _arrays((jax.device_put(0), values)))


def small_work(function: Function) -> Function:
    """A tool that runs on the CPU, unless the user asked for another device."""

    def choose() -> _Placement:
        asked = _asked_for()
        return _Placement(asked[0] if asked else host_device(), by_size=not asked)

    return _placed(function, lambda: _in_force() or choose())


def wide_work(
    runs: int, steps: float = math.inf, nbytes: float = 0
) -> Callable[[Function], Function]:
    """What puts a function on a GPU if that should be quicker, and otherwise is `small_work`.

    Args:
        runs: how many advance side by side.
        steps: the whole job, in steps of one variable of a map. The default is a job that repeats.
        nbytes: the memory that it needs.
    """
    if runs < WIDE_RUNS or steps < LONG_WORK or _asked_for() or not _accelerators():
        return small_work
    device = _accelerators()[0]
    # The card's size, and not what is free, so that a job goes to the same device each time.
    if nbytes > _USABLE_SHARE * (device.memory_stats() or {}).get("bytes_limit", math.inf):
        return small_work
    return lambda function: _placed(function, lambda: _Placement(device, by_size=False))


def placed_on(device: Any) -> AbstractContextManager[None]:
    """All work inside stays on `device`, with the CPU's fast paths if it is one."""
    return _entered(_Placement(device, by_size=False))


def as_in_this_thread(function: Function) -> Function:
    """`function` for another thread, with this one's device and precision."""
    x64, device, placement = jax.enable_x64.value, _default_device(), _placement.value

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), _placement(placement):
            return function(*arguments)

    return cast(Function, call)


@contextmanager
def restricted_to(kind: str | None, *, may_be_wide: bool = True) -> Iterator[None]:
    """A command's process on the "cpu" or "gpu". With None, JAXCYCLES_DEVICE or the size decides.

    It comes before JAX starts its backends, so that a GPU which will not be used is not started.
    """
    kind, settings = kind or _kind(), {}
    if kind:
        settings[_CHOICE] = kind
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if kind == "cpu" or not (kind or may_be_wide or platforms):
        settings["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)  # worker processes inherit them
    try:
        yield
    finally:
        jax.config.update("jax_platforms", platforms)
        for name, value in before.items():
            del os.environ[name]
            if value is not None:
                os.environ[name] = value


def _placed(function: Function, choose: Callable[[], _Placement]) -> Function:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        # Under a user's transformation the program is theirs, and so is its place.
        stays = not (_kind() == "gpu" or _accelerators()) or is_traced(arguments, options)
        with nullcontext() if stays else _entered(choose()):
            if not stays:
                arguments, options = _moved((arguments, options), current_device())
            return function(*arguments, **options)

    return cast(Function, call)


@contextmanager
def _entered(placement: _Placement) -> Iterator[None]:
    with jax.default_device(placement.device), _placement(placement):
        yield


def _in_force() -> _Placement | None:
    """Our placement, unless a `jax.default_device` inside it has chosen another."""
    placement = _placement.value
    return placement if placement and placement.device == _default_device() else None


def _default_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _kind() -> str:
    kind = os.environ.get(_CHOICE, "").strip().lower()
    if kind not in ("", "cpu", "gpu"):
        raise unknown_name("device", kind, ["cpu", "gpu"], f"in {_CHOICE}")
    return kind


def _asked_for() -> list[Any]:
    """The devices that the user chose; none if the choice is left to us."""
    placement, default = _in_force(), _default_device()
    if default is not None and not (placement and placement.by_size):
        return jax.local_devices(backend=default) if isinstance(default, str) else [default]
    if not (kind := _kind()):
        return []
    if devices := _accelerators() if kind == "gpu" else _cpus():
        return devices
    cure = 'Run pip install ".[cuda]" where there is an NVIDIA card, and see' * (kind == "gpu")
    raise InputError(
        f"A {kind.upper()} was asked for, by --device or {_CHOICE}, and JAX sees none. "
        f"{cure or 'See'} that JAX_PLATFORMS does not leave it out."
    )


def _accelerators() -> list[Any]:
    return [device for device in jax.local_devices() if is_accelerator(device)]


def _cpus() -> list[Any]:
    with suppress(RuntimeError):  # JAX_PLATFORMS=cuda starts no CPU backend
        return [device for device in jax.local_devices(backend="cpu") if not is_accelerator(device)]
    return []


def _arrays(value: Any) -> Iterator[Any]:
    # JAX would sort a dict's keys, which a user's need not allow.
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _arrays(each)
    else:
        yield from (leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array))


def _moved(value: Any, device: Any) -> Any:
    """`value` with its arrays on `device`, and its dicts in their own order."""
    if all(_is_free_on(array, device) for array in _arrays(value)):
        return value
    if isinstance(value, dict):
        return {name: _moved(each, device) for name, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_moved(each, device) for each in value)
    if isinstance(value, jax.Array):
        return _copied(value)
    return jax.tree.map(lambda leaf: _moved(leaf, device), value)


def _is_free_on(array: Any, device: Any) -> bool:
    return not array.committed and array.devices() == {device}


def _copied(array: Any) -> jax.Array:
    """By way of the host, as naming a device would commit it, and all results, to that one."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        words = _copied(jax.random.key_data(array))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(array))
    return jax.device_put(array.item() if array.weak_type and not array.ndim else np.asarray(array))
