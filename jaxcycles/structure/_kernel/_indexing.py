"""Rules that read or write at an index that is known only as the kernel runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcycles._errors import NoKernel
from jaxcycles.structure._kernel._scalars import form
from jaxcycles.structure._kernel._writer import Names, Rule, Sheet, Writer, c_type, literal, named

_UPDATES = {f"scatter-{name}": name for name in ("add", "sub", "mul", "min", "max")}


class _Window(NamedTuple):
    """A block of a flat array: where it begins, whether it lies inside, and its own offsets."""

    first: str
    inside: str
    offsets: np.ndarray


def _window(
    writer: Writer, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Any]
) -> _Window:
    """One that would reach outside the array is moved back in, as XLA does."""
    terms, tests = ["0"], ["true"]
    for axis, start in starts.items():
        last = shape[axis] - sizes[axis]
        terms.append(f"(int)clamped<i64>(0, {start}, {last}) * {math.prod(shape[axis + 1 :])}")
        tests.append(f"(u64)(i64){start} <= {last}")
    offsets = np.zeros(sizes, int)
    for axis, places in enumerate(np.indices(sizes, sparse=True)):
        offsets += places * math.prod(shape[axis + 1 :])
    return _Window(writer.let("int", " + ".join(terms)), " && ".join(tests), offsets)


def _windows(
    writer: Writer,
    shape: Sequence[int],
    sizes: Sequence[int],
    indices: Names,
    axes: Sequence[int],
    paired: dict[int, int],
) -> list[_Window]:
    """A window for each row of `indices`. `paired` axes of the array follow axes of those."""
    return [
        _window(
            writer,
            shape,
            sizes,
            dict(zip(axes, indices[row], strict=True)) | {a: row[b] for a, b in paired.items()},
        )
        for row in np.ndindex(indices.shape[:-1])
    ]


def _read(writer: Writer, x: Names, dtype: Any, windows: list[_Window], fill: Any = None) -> list:
    array, values = writer.indexable(x, dtype), []
    for first, inside, offsets in windows:
        for offset in offsets.flat:
            text = f"{array}[{first} + {offset}]"
            if fill is not None:
                text = f"{inside} ? {text} : {literal(np.asarray(fill).astype(dtype), dtype)}"
            values.append(writer.let(c_type(dtype), text))
    return values


def _written(
    writer: Writer, equation: Any, x: Any, windows: list[_Window], updates: Names, drops: bool
) -> Any:
    """`x` with each window updated in turn. A sheet is changed where it lies."""
    aval = equation.outvars[0].aval
    operation = _UPDATES.get(equation.primitive.name)
    if isinstance(x, Sheet) and not operation:
        store = f"if ({{0}} < {x.name}_room) {x.name}[({{0}}) * lanes + lane] = {{1}};"
    else:
        array = writer.array(writer.names(x, aval), aval.dtype)
        new = form(operation, aval.dtype).format(f"{array}[{{0}}]", "{1}") if operation else "{1}"
        store = f"{array}[{{0}}] = {new};"
    values = iter(updates.flat)
    for first, inside, offsets in windows:
        with writer.block(f"if ({inside})" if drops else ""):
            for offset in offsets.flat:
                writer.write(store.format(f"{first} + {offset}", next(values)))
    return x if isinstance(x, Sheet) else writer.elements(array, aval.size).reshape(aval.shape)


def _starts(writer: Writer, equation: Any, starts: Sequence[Any]) -> dict[int, Any]:
    variables = equation.invars[len(equation.invars) - len(starts) :]
    return {n: writer.names(x, variables[n].aval).item() for n, x in enumerate(starts)}


def _dynamic_slice(writer: Writer, equation: Any, x: Any, *starts: Any) -> Sequence[Any]:
    (names,), result = writer.operands(equation, [x]), equation.outvars[0].aval
    window = _window(writer, names.shape, result.shape, _starts(writer, equation, starts))
    return [named(_read(writer, names, result.dtype, [window]), result.shape)]


def _dynamic_update(writer: Writer, equation: Any, x: Any, new: Any, *starts: Any) -> Sequence[Any]:
    updates, shape = writer.names(new, equation.invars[1].aval), equation.outvars[0].aval.shape
    window = _window(writer, shape, updates.shape, _starts(writer, equation, starts))
    return [_written(writer, equation, x, [window], updates, drops=False)]


def _gather(writer: Writer, equation: Any, *operands: Any) -> Sequence[Any]:
    (x, indices), result = writer.operands(equation, operands), equation.outvars[0].aval
    options = equation.params
    axes = options["dimension_numbers"]
    paired = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    windows = _windows(
        writer, x.shape, options["slice_sizes"], indices, axes.start_index_map, paired
    )
    fills = options["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    values = _read(writer, x, result.dtype, windows, options["fill_value"] if fills else None)
    batch, own = indices.shape[:-1], [result.shape[axis] for axis in axes.offset_dims]
    gathered = named(values, [*batch, *own])
    return [np.moveaxis(gathered, range(len(batch), gathered.ndim), axes.offset_dims)]


def _scatter(writer: Writer, equation: Any, x: Any, *operands: Any) -> Sequence[Any]:
    if equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None:
        raise NoKernel("there is no rule for applying a function at an index")
    indices, updates = map(writer.names, operands, (v.aval for v in equation.invars[1:]))
    axes, shape = equation.params["dimension_numbers"], equation.outvars[0].aval.shape
    paired = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    own = (updates.shape[axis] for axis in axes.update_window_dims)
    single = {*axes.inserted_window_dims, *paired}
    sizes = [1 if axis in single else next(own) for axis in range(len(shape))]
    windows = _windows(writer, shape, sizes, indices, axes.scatter_dims_to_operand_dims, paired)
    updates = np.moveaxis(updates, axes.update_window_dims, range(-len(axes.update_window_dims), 0))
    drops = equation.params["mode"] != jax.lax.GatherScatterMode.CLIP
    return [_written(writer, equation, x, windows, updates, drops)]


def _sort(writer: Writer, equation: Any, *operands: Any) -> Sequence[Any]:
    """Neighbours change places, which is stable, and short enough for a few numbers."""
    axis, types = equation.params["dimension"], [v.aval.dtype for v in equation.invars]
    rows = [list(np.moveaxis(x, axis, 0)[..., None]) for x in writer.operands(equation, operands)]
    for sweep in range(len(rows[0])):
        for left in range(sweep % 2, len(rows[0]) - 1, 2):
            swap = named(["false"], [])
            for key in reversed(rows[: equation.params["num_keys"]]):
                test = "before({1}, {0}) || (!before({0}, {1}) && {2})"
                swap = writer.each("bool", test, key[left], key[left + 1], swap)
            for row, dtype in zip(rows, types, strict=True):
                pair = row[left : left + 2]
                row[left : left + 2] = (
                    writer.each(dtype, "{0} ? {2} : {1}", swap, *pair[::way]) for way in (1, -1)
                )
    return [
        np.moveaxis(np.stack(row)[..., 0], 0, axis) if row else x
        for row, x in zip(rows, operands, strict=True)
    ]


RULES: dict[str, Rule] = dict.fromkeys(["scatter", *_UPDATES], _scatter) | {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "sort": _sort,
}
