"""Switches: comparisons, floors and the like, by which a derivative jumps where no break is named.

An adaptive solver crosses one in a very short step, so its path is right. But differentiating its
steps misses that the time of the crossing moves too, which `SwitchingTsit5` puts back.
"""

from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcycles.solvers._breaks import has_breaks
from jaxcycles.solvers._field import Field, rates_of_change
from jaxcycles.structure import (
    Sources,
    as_usual,
    doubt,
    inner_equations,
    interpret,
    is_continuous_call,
    sources,
)

_COMPARISONS = ("lt", "le", "gt", "ge")
_ROUNDINGS = ("floor", "ceil", "round", "sign", "rem")


def switches(flow: Any) -> tuple[list[Sources], list[Sources]]:
    """Where `derivative` may jump between breaks: what moves each plain switch, and each hidden.

    Hidden ones lie inside a loop or a branch, where no crossing can be followed. A flow that names
    its breaks is trusted to have named every switch that depends on the time alone.
    """
    size = len(getattr(flow, "_species", flow.variables))
    states = [jnp.ones(size)] * (2 if hasattr(flow, "_species") else 1)
    arrays, rest = eqx.partition(flow, eqx.is_array)
    program = jax.make_jaxpr(lambda own, *at: rates_of_change(eqx.combine(own, rest), *at))(
        arrays, 0.0, *states
    )
    moving = {"state"} if has_breaks(flow) else {"state", "time"}
    plain, hidden = [], []

    def visit(equation: Any, found: Sources) -> None:
        if not found & moving or is_continuous_call(equation):
            return
        if _is_switch(equation):
            plain.append(found)
        elif equation.primitive.name in ("argmax", "argmin") or (
            "state" in found and any(map(_is_switch, inner_equations(equation)))
        ):
            hidden.append(found)

    parameters = ["parameter"] * len(jax.tree.leaves(arrays))
    sources(program, [*parameters, "time", *["state"] * len(states)], visit)
    return plain, hidden


def smooth_between_breaks(flow: Any) -> bool:
    """Whether differentiating a solver's steps gives a flow's true derivatives."""
    return not any(switches(flow))


def warn_of_switches(model: Any, noisy: bool = False) -> None:
    """Warn if a model's derivatives may miss a jump. A `noisy` path follows no crossing at all.

    A solve calls this when it is differentiated. Any model but a flow or delay equation passes.
    """
    if not hasattr(model, "_within_year"):
        return
    plain, hidden = switches(model)
    wrong = "If it jumps there, gradients, standard errors, multipliers and exponents are wrong."
    if hidden:
        what = "switches inside a loop, a branch or an argmax"
        doubt(model, "derivative", what, f"{wrong} Write the switch with jnp.where.")
    elif noisy and any(found != {"time"} for found in plain):
        cure = "Name a time in break_times, and smooth a threshold with jax.nn.sigmoid."
        doubt(model, "derivative", "has a switch as well as noise", f"{wrong} {cure}")


def solver_for(flow: Any, differentiated: bool) -> diffrax.Tsit5:
    """The solver that a flow needs. Only its derivatives pay for its switches."""
    if not differentiated:
        return diffrax.Tsit5()
    warn_of_switches(flow)
    return SwitchingTsit5() if switches(flow)[0] else diffrax.Tsit5()


class SwitchingTsit5(diffrax.Tsit5):
    """Tsit5, with the same path, and derivatives that are right across a switch to second order."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, *rest: Any) -> Any:  # type: ignore[override]
        y1, *others = super().step(terms, t0, t1, y0, args, *rest)
        return _crossed(lambda t, y: terms.vf(t, y, args), t0, y0, t1, y1), *others


def _crossed(field: Field, t0: Array, y0: Array, t1: Array, y1: Array) -> Array:
    """`y1`, unchanged in value, with the derivatives of a path that crossed at a moving time.

    A nearby path meets the switch a `delay` later. So it goes on for that long by the old
    equations, and comes back by the new. The delay is zero, and only its derivatives count.
    """
    program = jax.make_jaxpr(field)(t1, y1)
    old, new = _evaluate(program, t0, y0)[2], _evaluate(program, t1, y1)[2]
    changed = jnp.concatenate([jnp.ravel(a != b) for a, b in zip(old, new, strict=True)])

    def moved(sides: list[Array], t: Array, y: Array, time: Array) -> Array:
        halfway = y + time / 2 * _evaluate(program, t, y, sides)[0]
        return y + time * _evaluate(program, t + time / 2, halfway, sides)[0]

    def gap(time: Array) -> Array:
        # The first switch to change is the cause of any others that change with it.
        return _evaluate(program, t1 + time, moved(old, t1, y1, time), old)[1][changed.argmax()]

    def cross() -> Array:
        zero = jnp.zeros_like(t1)
        level, speed = jax.lax.stop_gradient(jax.jvp(gap, (zero,), (zero + 1,)))

        def closer(delay: Array, _: None) -> tuple[Array, None]:
            change = (gap(delay) - level) / speed
            return delay - (change - jax.lax.stop_gradient(change)), None

        delay = jax.lax.scan(closer, zero, length=2)[0]
        return moved(new, t1 + delay, moved(old, t1, y1, delay), -delay)

    crossed = jax.lax.cond(changed.any(), cross, lambda: y1)
    return jnp.where(jnp.isfinite(crossed).all(), crossed, y1)


def _evaluate(
    program: Any, t: Array, y: Array, held: list[Array] | None = None
) -> tuple[Array, Array, list[Array]]:
    """The slope, each switch's argument, and the side that each takes or is `held` to."""
    arguments: list[Array] = []
    sides: list[Array] = []

    def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if not _is_switch(equation):
            return as_usual(equation, operands)
        name = equation.primitive.name
        if name == "rem":
            argument = operands[0] / operands[1]
            side = jnp.trunc(argument)
        else:
            argument = operands[0] - operands[1] if name in _COMPARISONS else operands[0]
            side = as_usual(equation, operands)[0]
        arguments.append(jnp.ravel(argument))
        sides.append(side if held is None else held[len(sides)])
        if name == "rem" and held is not None:
            return [operands[0] - operands[1] * sides[-1]]
        return as_usual(equation, operands) if name == "rem" else [sides[-1]]

    (slope,) = interpret(program, [t, y], rule)
    return slope, jnp.concatenate(arguments), sides


def _is_switch(equation: Any) -> bool:
    name = equation.primitive.name
    rounds = name == "convert_element_type" and equation.params["new_dtype"].kind == "i"
    if not (rounds or name in _COMPARISONS or name in _ROUNDINGS):
        return False
    return jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
