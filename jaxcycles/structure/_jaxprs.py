"""Reading a traced function: running it with other rules, and what its results depend on."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

Rule = Callable[[Any, list[Any]], Sequence[Any]]
"""An equation's results, from its operands."""

Sources = frozenset[str]

# These compare their arguments, but give a continuous result.
_CONTINUOUS = {"_interp", "interp", "_sinc", "sinc"}
_LAPACK_NAMES = """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
"""
_LAPACK = frozenset(_LAPACK_NAMES.split())
_ZERO: Any = frozenset({"a literal zero"})


def interpret(
    program: Any, arguments: Sequence[Any], rule: Rule, constant: Callable[[Any], Any] = lambda x: x
) -> list[Any]:
    """Run a closed jaxpr by `rule`, also inside its `jit`s. `constant` converts its constants."""
    body = program.jaxpr
    inputs = [*map(constant, program.consts), *arguments]
    known = dict(zip([*body.constvars, *body.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, core.Literal) else known[variable]

    for equation in body.eqns:
        operands = [read(variable) for variable in equation.invars]
        if equation.primitive.name == "jit" and not is_continuous_call(equation):
            results: Sequence[Any] = interpret(equation.params["jaxpr"], operands, rule, constant)
        else:
            results = rule(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in body.outvars]


def as_usual(equation: Any, operands: list[Any]) -> Sequence[Any]:
    """The rule by which JAX itself runs an equation."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def is_continuous_call(equation: Any) -> bool:
    """Whether a call is of a function that has its own derivative, or is known to have no jump."""
    name = equation.primitive.name
    return name.startswith("custom_") or (name == "jit" and equation.params["name"] in _CONTINUOUS)


def is_lapack(equation: Any) -> bool:
    """Whether a CPU hands this equation to LAPACK."""
    return equation is not None and equation.primitive.name in _LAPACK


def inner_equations(equation: Any) -> Iterator[Any]:
    """The equations in the loops, branches and calls of an equation, at any depth."""
    for body in core.jaxprs_in_params(equation.params):
        for inner in body.eqns:
            yield inner
            if not is_continuous_call(inner):
                yield from inner_equations(inner)


def sources(
    program: Any, labels: Sequence[str], visit: Callable[[Any, Sources], None] = lambda *_: None
) -> Sources:
    """The `labels` of the arguments on which the results depend. `visit` gets each equation's."""

    def rule(equation: Any, operands: list[Sources]) -> list[Sources]:
        name, zeros = equation.primitive.name, [x is _ZERO for x in operands]
        if any(zeros) and name in ("mul", "convert_element_type", "broadcast_in_dim"):
            return [_ZERO]
        found = frozenset().union(*operands) - _ZERO
        visit(equation, found)
        return [found] * len(equation.outvars)

    def constant(value: Any) -> Sources:
        plain = not isinstance(value, jax.Array) and np.ndim(value) == 0
        return _ZERO if plain and value == 0 else frozenset()

    results = interpret(program, [frozenset({label}) for label in labels], rule, constant)
    return frozenset().union(*results) - _ZERO


def contents(program: Any) -> list[tuple[Any, bytes]]:
    """Each equation, with a digest of its operation, its wiring and the constants that it reads."""
    found: list[tuple[Any, bytes]] = []
    _digest_body(program, found)
    return found


def _digest_body(program: Any, found: list[tuple[Any, bytes]]) -> None:
    body = getattr(program, "jaxpr", program)
    names = dict(zip(body.constvars, map(_bytes, getattr(program, "consts", ())), strict=False))

    def name(variable: Any) -> bytes:
        if isinstance(variable, core.Literal):
            return _bytes(variable.val)
        return names.setdefault(variable, b"%d" % len(names))

    for variable in body.invars:
        name(variable)
    for equation in body.eqns:
        options = []
        for value in equation.params.values():
            for option in value if isinstance(value, tuple) else (value,):
                if isinstance(option, core.Jaxpr | core.ClosedJaxpr):
                    _digest_body(option, found)
                elif isinstance(option, int | float | str | tuple | np.dtype):
                    options.append(str(option).encode())
        wiring = map(name, [*equation.invars, *equation.outvars])
        found.append((equation, b" ".join([equation.primitive.name.encode(), *options, *wiring])))
    found.append((None, b" ".join(map(name, body.outvars))))


def _bytes(value: Any) -> bytes:
    if isinstance(value, jax.core.Tracer):
        return b"traced"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return hashlib.sha1(np.asarray(value).tobytes(), usedforsecurity=False).digest()
