"""A whole kernel: its arguments, one run's lines, and its results."""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from jaxcycles.structure._kernel import _arrays, _control, _draws, _indexing, _scalars
from jaxcycles.structure._kernel._writer import Sheet, Writer, c_type, named

RULES = _scalars.RULES | _arrays.RULES | _indexing.RULES | _control.RULES | _draws.RULES

_ENTRY = """
#ifdef __CUDACC__
extern "C" __global__ void run(const __grid_constant__ Arguments given) {
  const i64 lane = given.first + blockIdx.x * (i64)blockDim.x + threadIdx.x;
  if (lane < given.last) one_run(given, lane);
}
#else
extern "C" void run(const Arguments* given) {
  for (i64 lane = given->first; lane < given->last; lane++) one_run(*given, lane);
}
#endif
"""


class Source(NamedTuple):
    """A kernel, `run`, whose one argument is a record of 8-byte words.

    They are: the first lane to run, the lane to stop at, and how many the arrays have; each input,
    by value if it has no axis; each table; and each result, a sheet followed by how many numbers
    it has room for in each lane.

    Attributes:
        tables: constants that are too large for the text.
        results: the shape and type of each, for one lane.
        sheets: which of them are sheets. Those have their lanes last, and the others first.
    """

    text: str
    tables: list[np.ndarray]
    results: list[Any]
    sheets: list[bool]


def sheet(shape: Sequence[int], dtype: Any) -> Array:
    """NaN, with lanes last, for a run to write its record in with `.at[...].set`.

    Under XLA it is a plain array. A generated kernel keeps it out of its registers, and so can
    only write to it and return it.
    """
    return checkpoint_name(jnp.full(shape, jnp.nan, dtype), _control.SHEET)


def write_kernel(program: Any, has_lanes: Sequence[bool]) -> Source:
    """The kernel in which a thread is a lane, from a `program` that was traced for just one.

    `has_lanes` tells the inputs that have them, along their first axis, from those that all share.
    It raises `NoKernel` for a program that it cannot write.
    """
    writer, members, inputs = Writer(RULES), ["i64 first", "i64 last", "i64 lanes"], []

    def pointer(name: str, dtype: Any, qualifier: str = "") -> str:
        members.append(f"{qualifier}{c_type(dtype)}* {name}")
        return f"{qualifier}{c_type(dtype)}* __restrict__ const {name} = given.{name};"

    def of_lane(name: str, aval: Any) -> Any:
        return named((f"{name}[lane * {aval.size} + {n}]" for n in range(aval.size)), aval.shape)

    for number, (aval, own) in enumerate(zip(program.in_avals, has_lanes, strict=True)):
        name = f"input{number}"
        if not aval.ndim:
            members.append(f"{c_type(aval.dtype)} {name}")
            inputs.append(named([f"given.{name}"], []))
            continue
        writer.write(pointer(name, aval.dtype, "const "))
        if own:
            inputs.append(writer.each(aval.dtype, "{0}", of_lane(name, aval)))
        else:
            inputs.append(writer.elements(name, aval.size).reshape(aval.shape))

    values, stores = writer.call(program, inputs), []
    for number, (value, aval) in enumerate(zip(values, program.out_avals, strict=True)):
        if not isinstance(value, Sheet):
            pairs = zip(
                of_lane(f"result{number}", aval).flat, writer.names(value, aval).flat, strict=True
            )
            stores += [f"{place} = {name};" for place, name in pairs]
    for line in stores:
        writer.write(line)

    opening = ["const i64 lanes = given.lanes;"]
    opening += [pointer(name, table.dtype, "const ") for name, table in writer.tables.items()]
    for number, (value, aval) in enumerate(zip(values, program.out_avals, strict=True)):
        is_sheet = isinstance(value, Sheet)
        opening.append(pointer(value.name if is_sheet else f"result{number}", aval.dtype))
        if is_sheet:
            members.append(f"i64 {value.name}_room")
            opening.append(f"const i64 {value.name}_room = given.{value.name}_room;")
    text = [
        files(__package__).joinpath("prelude.h").read_text(),
        "struct Arguments {",
        *(f"alignas(8) {member};" for member in members),
        "};",
        "HELPER void one_run(const Arguments& given, const i64 lane) {",
        *opening,
        *writer.lines,
        "}",
        _ENTRY,
    ]
    sheets = [isinstance(value, Sheet) for value in values]
    return Source("\n".join(text), list(writer.tables.values()), list(program.out_avals), sheets)
