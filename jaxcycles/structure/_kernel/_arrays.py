"""Rules that move or combine the elements of arrays. A move writes nothing: it only renames."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcycles.structure._kernel._scalars import converted, form
from jaxcycles.structure._kernel._writer import (
    Names,
    Rule,
    Writer,
    is_constant,
    literal,
    named,
    numbers,
)


def _broadcast(x: Any, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: Any, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Any:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _pad(x: Any, filler: Any, *, padding_config: tuple) -> Any:
    for axis, (before, after, between) in enumerate(padding_config):
        size = x.shape[axis]
        sources = np.full(before + after + size + max(size - 1, 0) * between, size)
        places = before + np.arange(size) * (between + 1)
        kept = (places >= 0) & (places < len(sources))
        sources[places[kept]] = np.flatnonzero(kept)
        edge = np.broadcast_to(filler, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, edge], axis).take(sources, axis)
    return x


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "reshape": lambda x, *, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "tile": lambda x, *, reps: np.tile(x, reps),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "unstack": lambda x, *, axis: [x.take([n], axis).squeeze(axis) for n in range(x.shape[axis])],
    "iota": lambda *, dtype, shape, dimension, **_: np.indices(shape, dtype)[dimension],
}


def _move(writer: Writer, equation: Any, *operands: Any) -> Sequence[Any]:
    if all(map(is_constant, operands)):
        arrays = [numbers(x, v.aval.dtype) for x, v in zip(operands, equation.invars, strict=True)]
    else:
        arrays = writer.operands(equation, operands)
    moved = _MOVES[equation.primitive.name](*arrays, **equation.params)
    return moved if equation.primitive.multiple_results else [moved]


def _rows(x: Names, axes: Sequence[int]) -> list[Names]:
    """The parts of `x` that a reduction over these axes combines."""
    x = np.moveaxis(x, axes, range(len(axes)))
    return [x[(*place, ...)] for place in np.ndindex(x.shape[: len(axes)])]


def _identity(operation: str, dtype: np.dtype) -> Any:
    if operation in ("max", "min") and dtype.kind != "b":
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[operation == "min"]
    return {"mul": 1, "and": -1, "min": 1}.get(operation, 0)


def _combined(writer: Writer, operation: str, rows: list[Names], result: Any) -> Names:
    if not rows:
        empty = literal(_identity(operation, result.dtype), result.dtype)
        return named([empty] * result.size, result.shape)
    combine = functools.partial(writer.each, result.dtype, form(operation, result.dtype))
    return functools.reduce(combine, rows)


def _reduce(operation: str, writer: Writer, equation: Any, x: Any) -> Sequence[Any]:
    if folded := writer.folded(equation, [x]):
        return folded
    rows = _rows(writer.names(x, equation.invars[0].aval), equation.params["axes"])
    return [_combined(writer, operation, rows, equation.outvars[0].aval)]


def _accumulate(operation: str, writer: Writer, equation: Any, x: Any) -> Sequence[Any]:
    if folded := writer.folded(equation, [x]):
        return folded
    (names,), dtype = writer.operands(equation, [x]), equation.outvars[0].aval.dtype
    axis, order = equation.params["axis"], -1 if equation.params["reverse"] else 1
    combine = functools.partial(writer.each, dtype, form(operation, dtype))
    totals = list(itertools.accumulate(_rows(names, [axis])[::order], combine))
    return [np.stack(totals[::order], axis) if totals else names]


def _place_of_best(sign: str, writer: Writer, equation: Any, x: Any) -> Sequence[Any]:
    """The first of the best, where NaN is better than any number."""
    dtype, result = equation.invars[0].aval.dtype, equation.outvars[0].aval
    best, *others = _rows(writer.names(x, equation.invars[0].aval), equation.params["axes"])
    place = writer.each(result.dtype, "0", best)
    for number, row in enumerate(others, 1):
        wins = writer.each(
            "bool", f"{{0}} {sign} {{1}} || ({{0}} != {{0}} && {{1}} == {{1}})", row, best
        )
        place = writer.each(result.dtype, f"{{0}} ? {number} : {{1}}", wins, place)
        best = writer.each(dtype, "{0} ? {1} : {2}", wins, row, best)
    return [place]


def _dot(writer: Writer, equation: Any, *operands: Any) -> Sequence[Any]:
    if all(map(is_constant, operands)) and (folded := writer.folded(equation, operands)):
        return folded
    result, sides = equation.outvars[0].aval, []
    for names, variable, summed, batch in zip(
        writer.operands(equation, operands),
        equation.invars,
        *equation.params["dimension_numbers"],
        strict=True,
    ):
        free = [axis for axis in range(names.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(names.shape[axis] for axis in axes) for axes in (summed, batch, free)]
        names = converted(writer, names, variable.aval.dtype, result.dtype)
        sides.append(names.transpose(*summed, *batch, *free).reshape(sizes))
    times = "and" if result.dtype == bool else "mul"
    products = writer.each(
        result.dtype, form(times, result.dtype), sides[0][..., None], sides[1][:, :, None]
    )
    rows = _rows(products.reshape(len(products), *result.shape), [0])
    return [_combined(writer, "or" if result.dtype == bool else "add", rows, result)]


_REDUCED = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVES, _move),
    **{f"cum{name}": functools.partial(_accumulate, how) for name, how in _REDUCED.items()},
    **{
        f"reduce_{name}": functools.partial(_reduce, _REDUCED.get(name, name))
        for name in (*_REDUCED, "and", "or", "xor")
    },
    "argmax": functools.partial(_place_of_best, ">"),
    "argmin": functools.partial(_place_of_best, "<"),
    "dot_general": _dot,
}
