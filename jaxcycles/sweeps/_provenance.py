"""The record of what a sweep was run on, by which a store knows its own sweep."""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxcycles
from jaxcycles.models._base import AbstractDensityModel, AbstractModel
from jaxcycles.models._flow import AbstractFlow
from jaxcycles.sweeps._plan import Plan

FORMAT = "jaxcycles-sweep"
FORMAT_VERSION = 1
_LISTED_VALUES = 16
_INPUTS = ("model", "design", "measure", "seed", "replicates", "precision")


def provenance(model: AbstractModel, plan: Plan, measure: Any, seed: Any) -> dict[str, Any]:
    """A result's attributes. The inputs are JSON text, which netCDF can hold too."""
    design = {"kind": plan.design.kind, "order": list(plan.design.values)}
    inputs = {
        "model": _describe(model),
        "design": design | {"values": _describe(dict(plan.design.values))},
        "measure": _describe(measure),
        "seed": None if seed is None else int(seed[0]) << 32 | int(seed[1]),
        "replicates": plan.replicates,
        "precision": 64 if jax.enable_x64.value else 32,
    }
    versions = {"jaxcycles_version": jaxcycles.__version__, "jax_version": jax.__version__}
    as_text = {name: json.dumps(value) for name, value in inputs.items()}
    return {"format": FORMAT, "format_version": FORMAT_VERSION} | versions | as_text


def code_digests(model: AbstractModel, measure: Any, has_key: bool) -> dict[str, str]:
    """Digests that change when a user edits a model or a measure but keeps its name."""
    in_model = [owner for owner in _classes(model) if not _is_built_in(owner)]
    in_measure = [] if _is_built_in(_owner(measure)) else [_owner(measure)]
    if not in_model + in_measure:
        return {"source_digest": "", "program_digest": ""}

    def program(model: Any, key: Any) -> list[Any]:
        results = [measure(model, key)] if in_measure else []
        if in_model:
            state = model.initial_state()
            results += [state, model.record(state), model.failed(state)]
            if isinstance(model, AbstractFlow):
                results.append(model.derivative(state[0], state))
            if type(model).step is not AbstractFlow.step:
                results.append(model.step(state, key))
            if has_key and isinstance(model, AbstractDensityModel):
                results.append(model.random_start(key))
        return results

    with _constants_in_text():
        traced = jax.jit(program).trace(model, jax.random.key(0) if has_key else None)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return {
        "source_digest": _digest("".join(map(_source, in_model + in_measure)).encode()),
        # The traced program also holds the globals and closures that the source only names.
        "program_digest": _digest(text.encode()),
    }


@contextmanager
def _constants_in_text() -> Iterator[None]:
    """From JAX 0.12, the values of a larger array are otherwise left out of a program's text."""
    option = "jax_embedded_constants_max_bytes"
    before = jax.config.values.get(option)
    if before is not None:
        jax.config.update(option, 2**62)
    try:
        yield
    finally:
        if before is not None:
            jax.config.update(option, before)


def _classes(module: eqx.Module) -> list[type]:
    """The class of a model, and those of the models inside it."""
    parts = jax.tree.leaves(module, is_leaf=lambda x: x is not module and isinstance(x, eqx.Module))
    inner = [kind for part in parts if isinstance(part, eqx.Module) for kind in _classes(part)]
    return [type(module), *inner]


def differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """How a stored sweep differs from the wanted one, in words."""
    found = [
        difference
        for name in _INPUTS
        for difference in _compare(name, json.loads(stored[name]), json.loads(wanted[name]))
    ]
    # Other versions may trace the same code to another program, so then the source decides.
    same_tools = all(stored[name] == wanted[name] for name in ("jaxcycles_version", "jax_version"))
    digest = "program_digest" if same_tools else "source_digest"
    if not found and stored[digest] != wanted[digest]:
        found.append("the code of the model or the measure has changed")
    return found


def _compare(name: str, stored: Any, wanted: Any) -> list[str]:
    if stored == wanted:
        return []
    both_parts = isinstance(stored, dict) and isinstance(wanted, dict)
    if both_parts and stored.get("type") == wanted.get("type") and "sha256" not in stored:
        # An option that a later release adds is absent from the store, and is no difference.
        return [
            d for part in stored for d in _compare(f"{name} {part}", stored[part], wanted.get(part))
        ]
    if both_parts and stored.get("type") != wanted.get("type"):
        stored, wanted = stored.get("type"), wanted.get("type")
    elif both_parts:
        return [f"its {name} differ"]
    return [f"its {name} is {stored}, not {wanted}"]


def _describe(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        fields = {f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__} | fields
    if isinstance(value, dict):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if eqx.is_array(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        array = np.asarray(value)
        if array.size <= _LISTED_VALUES and not np.isnan(array).any():
            return array.tolist()
        return {"shape": list(array.shape), "sha256": _digest(np.ascontiguousarray(array).data)}
    if isinstance(value, bool | int | float | str | None):
        return value
    return {"type": _owner(value).__name__}


def _owner(value: Any) -> Any:
    """The function or class that holds a value's code."""
    while isinstance(value, functools.partial):
        value = value.func
    value = inspect.unwrap(value)
    return value if inspect.isroutine(value) else type(value)


def _is_built_in(owner: Any) -> bool:
    return owner.__module__.startswith("jaxcycles.")


def _source(owner: Any) -> str:
    try:
        return inspect.getsource(owner)
    except (OSError, TypeError):
        # A class from `file.py:Class` has no module to look in, but its methods know their file.
        methods = filter(inspect.isfunction, getattr(owner, "__dict__", {}).values())
        return owner.__qualname__ + "".join(map(_source, methods))


def _digest(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()
