"""The lines of a kernel as they are written, and the values that they name."""

import itertools
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcycles._errors import NoKernel
from jaxcycles.structure._jaxprs import as_usual, interpret

Names = np.ndarray
"""An array of the C expressions that stand for its elements. None of them ever changes."""
Rule = Callable[..., Sequence[Any]]
"""From the writer, an equation and its operands, to its results."""

# A key's two words are packed into one, so that it moves as any number does.
KEY = "u64"
TYPES = {"bool": "bool", "float32": "float", "float64": "double", "key<fry>": KEY} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# A constant with more elements is handed to the kernel, and not written in it.
_LONGEST_LITERAL = 256
_LARGEST_TABLE = 2**20
# NVRTC takes about a second for 5,000 lines.
_MOST_LINES = 40_000


class Literal(str):
    """The text of a constant."""


@dataclass(frozen=True)
class Sheet:
    """A large result in the device's memory, NaN at first, which a run writes and never reads."""

    name: str


def c_type(dtype: Any) -> str:
    """The name in C of one of JAX's types."""
    if str(dtype) not in TYPES:
        raise NoKernel(f"there is no rule for numbers of type {dtype}")
    return TYPES[str(dtype)]


def literal(value: Any, dtype: Any) -> Literal:
    """A constant, to its last bit."""
    if np.dtype(dtype).kind != "f":
        return Literal(f"(({c_type(dtype)}){int(value) % 2**64}ULL)")
    if np.isfinite(value):
        return Literal(f"(({c_type(dtype)}){float(value).hex()})")
    bits = np.float64(value).view(np.uint64)
    return Literal(f"(({c_type(dtype)})bits_as<double>({bits}ULL))")


def is_constant(value: Any) -> bool:
    """Whether a value is still numbers, and not yet `Names`."""
    return not isinstance(value, Sheet) and getattr(value, "dtype", None) != np.dtype(object)


def numbers(value: Any, dtype: Any) -> np.ndarray:
    """A constant as NumPy's, with a key as one word."""
    if not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return np.asarray(value, dtype)
    if not isinstance(value, jax.Array):
        return value
    words = np.asarray(jax.random.key_data(value), np.uint64)
    return np.asarray(words[..., 0] << np.uint64(32) | words[..., 1])


def named(texts: Any, shape: Sequence[int]) -> Names:
    """Expressions as an array."""
    return np.fromiter(texts, object).reshape(shape)


class Writer:
    """Runs a traced program by `rules`, each of which writes its lines here.

    Attributes:
        tables: the large constants that the lines read, by name.
        logs: for each name that is the exp of another, that other.
    """

    def __init__(self, rules: dict[str, Rule]) -> None:
        self.lines: list[str] = []
        self.tables: dict[str, np.ndarray] = {}
        self.logs: dict[str, str] = {}
        self._rules, self._count = rules, itertools.count()
        self._table_names: dict[tuple, Names] = {}
        self._known: ChainMap[Any, str] = ChainMap()

    def call(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        """Write a closed jaxpr, and give its results."""
        return interpret(program, arguments, self._equation)

    def _equation(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        rule = self._rules.get(name)
        if rule is None:
            raise NoKernel(f'there is no rule for JAX\'s operation "{name}"')
        return rule(self, equation, *operands)

    def folded(self, equation: Any, operands: Sequence[Any]) -> Sequence[Any] | None:
        """An equation's results, if they are a table that need not be made in every thread."""
        large = any(np.size(x) > _LONGEST_LITERAL for x in operands)
        if large and all(map(is_constant, operands)):
            types = (variable.aval.dtype for variable in equation.invars)
            return as_usual(equation, list(map(np.asarray, operands, types)))
        return None

    def write(self, line: str) -> None:
        if len(self.lines) == _MOST_LINES:
            raise NoKernel(f"one run is too large for a thread: over {_MOST_LINES:,} operations")
        self.lines.append(line)

    def fresh(self, prefix: str = "v") -> str:
        return f"{prefix}{next(self._count)}"

    @contextmanager
    def block(self, opening: str) -> Iterator[None]:
        """What is named inside is forgotten after it."""
        self.write(opening + " {")
        self._known = self._known.new_child()
        yield
        self._known = self._known.parents
        self.write("}")

    def let(self, kind: str, text: str) -> str:
        """The name of an expression, which is worked out once."""
        if (kind, text) not in self._known:
            name = self._known[kind, text] = self.fresh()
            self.write(f"const {kind} {name} = {text};")
        return self._known[kind, text]

    def each(self, dtype: Any, form: str, *operands: Names) -> Names:
        """`form` on the elements of the operands, which are broadcast together."""
        kind, columns = c_type(dtype), np.broadcast_arrays(*operands)
        rows = zip(*(column.flat for column in columns), strict=True)
        return named((self.let(kind, form.format(*row)) for row in rows), columns[0].shape)

    def names(self, value: Any, aval: Any) -> Names:
        """Any value as `Names`."""
        if isinstance(value, Sheet):
            raise NoKernel("a run reads its own record")
        if not is_constant(value):
            return value
        c_type(aval.dtype)
        known = numbers(value, aval.dtype)
        if known.size <= _LONGEST_LITERAL or not any(known.strides):
            return named((literal(x, known.dtype) for x in known.flat), known.shape)
        identity = known.dtype, known.tobytes()
        if identity not in self._table_names:
            name = self.fresh("table")
            self.tables[name] = known.ravel()
            self._table_names[identity] = self.elements(name, known.size, everywhere=True)
        return self._table_names[identity].reshape(known.shape)

    def operands(self, equation: Any, values: Sequence[Any]) -> list[Names]:
        """An equation's first operands as `Names`."""
        return [self.names(x, v.aval) for x, v in zip(values, equation.invars, strict=False)]

    def elements(self, array: str, size: int, everywhere: bool = False) -> Names:
        """The elements of a C array that will not change again."""
        if size > _LARGEST_TABLE:
            raise NoKernel(f"a table of {size:,} numbers is too large to name each of them")
        names = named((f"{array}[{place}]" for place in range(size)), [size])
        (self._known.maps[-1] if everywhere else self._known)[tuple(names)] = array
        return names

    def indexable(self, names: Names, dtype: Any) -> str:
        """A C array of these elements, for an index that is known only as the kernel runs."""
        elements = tuple(names.flat)
        if elements not in self._known:
            fixed = all(isinstance(x, Literal) and "bits_as" not in x for x in elements)
            self._known[elements] = self.array(names, dtype, "static const " if fixed else "const ")
        return self._known[elements]

    def array(self, names: Names, dtype: Any, qualifiers: str = "") -> str:
        """A new C array that begins with these elements."""
        if names.size > _MOST_LINES:
            raise NoKernel(f"an array of {names.size:,} numbers is too large for a thread")
        name = self.fresh("a")
        self.write(f"{qualifiers}{c_type(dtype)} {name}[] = {{{', '.join(names.flat) or 0}}};")
        return name
