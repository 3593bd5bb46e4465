"""Rules for operations on single numbers.

C leaves overflow, division by zero and wide shifts undefined, and XLA does not. So those go through
the functions of prelude.h, which give what XLA gives.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcycles._errors import NoKernel
from jaxcycles.structure._kernel._writer import Names, Rule, Writer, c_type, literal, named

_LIBRARY = """
    acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc expm1 floor lgamma log
    log1p sin sinh sqrt tan tanh
"""
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FOR_ALL = {name: f"{{0}} {sign} {{1}}" for name, sign in _COMPARISONS.items()} | {
    "max": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "min": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "clamp": "clamped({0}, {1}, {2})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
}
_FOR_FLOATS = (
    {name: f"{name}({{0}})" for name in _LIBRARY.split()}
    | {f"{name}_to": f"rank({{0}}) {_COMPARISONS[name]} rank({{1}})" for name in ("lt", "le")}
    | {
        "add": "{0} + {1}",
        "sub": "{0} - {1}",
        "mul": "{0} * {1}",
        "div": "{0} / {1}",
        "neg": "-{0}",
        "abs": "fabs({0})",
        "square": "{0} * {0}",
        "rem": "fmod({0}, {1})",
        "exp": "flushed(exp({0}))",
        "exp2": "flushed(exp2({0}))",
        "pow": "flushed(pow({0}, (T){1}))",
        "atan2": "atan2({0}, {1})",
        "nextafter": "nextafter({0}, {1})",
        "rsqrt": "1 / sqrt({0})",
        "logistic": "1 / (1 + exp(-{0}))",
        "erf_inv": "erfinv({0})",
        "is_finite": "isfinite({0})",
    }
)
_BITWISE = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}"}
_FOR_INTEGERS = _BITWISE | {
    "add": "(U){0} + (U){1}",
    "sub": "(U){0} - (U){1}",
    "mul": "(U){0} * (U){1}",
    "square": "(U){0} * (U){0}",
    "neg": "0 - (U){0}",
    "abs": "{0} < 0 ? 0 - (U){0} : (U){0}",
    "div": "quotient({0}, {1})",
    "rem": "leftover({0}, {1})",
    "not": "~{0}",
    "shift_left": "(B){1} < 8 * sizeof(T) ? (U){0} << {1} : 0",
    "shift_right_logical": "(B){1} < 8 * sizeof(T) ? (B){0} >> {1} : 0",
    "shift_right_arithmetic": "(S){0} >> ((B){1} < 8 * sizeof(T) ? {1} : 8 * sizeof(T) - 1)",
}
_FORMS = {
    "f": _FOR_ALL | _FOR_FLOATS,
    "i": _FOR_ALL | _FOR_INTEGERS,
    "u": _FOR_ALL | _FOR_INTEGERS,
    "b": _FOR_ALL | _BITWISE | {"not": "!{0}"},
}
_ALIASES = {"add_any": "add"}


def form(name: str, dtype: Any) -> str:
    """The C of an operation on numbers of this type, with a place for each operand."""
    kind = c_type(dtype)
    found = _FORMS.get(getattr(dtype, "kind", "u"), {}).get(_ALIASES.get(name, name))
    if found is None:
        raise NoKernel(f'there is no rule for JAX\'s operation "{name}" on {dtype}')
    bits = 8 * dtype.itemsize
    # The type itself; signed and unsigned of its size; and an unsigned one that C does not promote.
    for mark, meant in zip(
        "TSBU", (kind, f"i{bits}", f"u{bits}", f"u{max(bits, 32)}"), strict=True
    ):
        found = found.replace(f"({mark})", f"({meant})")
    return found


def converted(writer: Writer, names: Names, source: Any, target: Any) -> Names:
    """`names` as another type. A float too large for an integer gives the nearest, and NaN 0."""
    if source == target:
        return names
    if source.kind != "f" or target.kind not in "iu":
        return writer.each(target, f"({c_type(target)}){{0}}", names)
    limits = np.iinfo(target)
    low, high = (literal(x, target) for x in (limits.min, limits.max))
    ends = f"{{0}} <= {low} ? {low} : {{0}} >= {high} ? {high}"
    return writer.each(target, f"{{0}} != {{0}} ? 0 : {ends} : ({c_type(target)}){{0}}", names)


def _on_elements(rule: Any) -> Rule:
    """`rule(writer, equation, *names)` gives one result. Large constants are worked out once."""

    def apply(writer: Writer, equation: Any, *operands: Any) -> Sequence[Any]:
        return writer.folded(equation, operands) or [
            rule(writer, equation, *writer.operands(equation, operands))
        ]

    return apply


def _types(equation: Any) -> tuple[Any, Any]:
    return equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype


def _plain(writer: Writer, equation: Any, *names: Names) -> Names:
    source, target = _types(equation)
    if equation.params.get("out_dtype") not in (None, source):
        raise NoKernel("there is no rule for a product in a wider type")
    return writer.each(target, form(equation.primitive.name, source), *names)


def _exp(writer: Writer, equation: Any, x: Names) -> Names:
    powers = _plain(writer, equation, x)
    writer.logs.update(zip(powers.flat, x.flat, strict=True))
    return powers


def _log(writer: Writer, equation: Any, x: Names) -> Names:
    """XLA cancels a log against an exp, so a density that underflows keeps its log."""
    logs = _plain(writer, equation, x)
    return named(map(writer.logs.get, x.flat, logs.flat), x.shape)


def _convert(writer: Writer, equation: Any, x: Names) -> Names:
    return converted(writer, x, *_types(equation))


def _bitcast(writer: Writer, equation: Any, x: Names) -> Names:
    source, target = _types(equation)
    if source.itemsize != target.itemsize:
        raise NoKernel("there is no rule for viewing a number as one of another size")
    return writer.each(target, f"bits_as<{c_type(target)}>({{0}})", x)


def _round(writer: Writer, equation: Any, x: Names) -> Names:
    to_even = equation.params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return writer.each(_types(equation)[1], "rint({0})" if to_even else "round({0})", x)


def _select(writer: Writer, equation: Any, which: Names, *cases: Names) -> Names:
    tests = "".join(f"{{0}} <= {n} ? {{{n + 1}}} : " for n in range(len(cases) - 1))
    return writer.each(_types(equation)[1], f"{tests}{{{len(cases)}}}", which, *cases)


def _integer_pow(writer: Writer, equation: Any, x: Names) -> Names:
    dtype, power = _types(equation)[1], equation.params["y"]
    result = x if power else writer.each(dtype, "1", x)
    for bit in bin(abs(power))[3:]:
        result = writer.each(dtype, form("mul", dtype), result, result)
        if bit == "1":
            result = writer.each(dtype, form("mul", dtype), result, x)
    return result if power >= 0 else writer.each(dtype, "1 / {0}", result)


_RULES = dict.fromkeys([*_ALIASES, *(name for forms in _FORMS.values() for name in forms)], _plain)
RULES = {
    name: _on_elements(rule)
    for name, rule in {
        **_RULES,
        "convert_element_type": _convert,
        "bitcast_convert_type": _bitcast,
        "exp": _exp,
        "log": _log,
        "round": _round,
        "select_n": _select,
        "integer_pow": _integer_pow,
    }.items()
}
