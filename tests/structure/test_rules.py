"""Each rule of the kernel writer against JAX, on the text that a GPU would run.

A compiler is slow to start, so a family of operations shares one kernel, each as a named result.
"""

import functools
import itertools
import re

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax

import jaxcycles as jc
from jaxcycles._errors import NoKernel
from jaxcycles.runs._sweeps._generated import run_generated
from jaxcycles.runtime._cuda import compile_for_gpu
from jaxcycles.runtime._host import Host
from jaxcycles.structure import sheet, write_kernel
from jaxcycles.structure._kernel._source import RULES

HOST, LANES = Host(), 16
FLOATS = ("float32", "float64")
INTEGERS = ("int8", "int32", "int64", "uint16", "uint32", "uint64")
FAMILIES = {}


def family(*dtypes, shapes, close=False):
    """Adds a function of one run. A shape may come with a type of its own, as ("int32", shape)."""

    def add(function):
        for dtype in dtypes:
            inputs = [s if s and isinstance(s[0], str) else (dtype, s) for s in shapes]
            FAMILIES[f"{function.__name__}-{dtype}"] = function, inputs, close
        return function

    return add


def named(names, *operands):
    return {name: getattr(lax, name)(*operands) for name in names.split()}


@family(*FLOATS, *INTEGERS, "bool", shapes=[(), (), ()])
def comparisons(x, y, z):
    converted = {kind: x.astype(kind) for kind in (*FLOATS, *INTEGERS, "bool")}
    return named("eq ne lt le gt ge max min", x, y) | converted | {"where": jnp.where(x < y, x, z)}


@family(*FLOATS, shapes=[(), (), ()])
def exact_floats(x, y, z):
    return (
        named("add sub mul div rem nextafter", x, y)
        | named("neg abs sign floor ceil round sqrt square is_finite stop_gradient", x)
        | {
            "to even": jnp.round(x),
            "clamp": lax.clamp(x, y, z),
            "bits": jnp.where(jnp.isnan(x), 0, x.view(f"int{8 * x.itemsize}")),
            "copy": jnp.array(x, copy=True),
            "put": jax.device_put(x),
            "barrier": lax.optimization_barrier(x),
            "add_any": jax.grad(lambda x: x + x * y)(x),
        }
    )


@family(*FLOATS, shapes=[(), (), ("int8", ())], close=True)
def library(x, y, n):
    # Far out, XLA's own approximations overflow or lose digits sooner than C's do.
    x, y = (jnp.where(jnp.isfinite(v) & (abs(v) > 30), v % 30, v) for v in (x, y))
    x, y = (jnp.where(abs(v) < 1e-4, 0, v) for v in (x, y))
    names = """acos acosh asin asinh atan atanh cbrt cos cosh erf erfc erf_inv exp exp2 expm1 lgamma
        log log1p logistic rsqrt sin sinh tan tanh"""
    powers = {f"power {k}": x**k for k in (0, 1, 2, 3, 6, -1, -3)}
    return named(names, x) | named("pow atan2", x, y) | powers | {"whole": lax.pow(x, n % 5)}


@family(*FLOATS, shapes=[()], close=True)
def underflow(x):
    """Logs from where a density is still a normal number, to where it is not even subnormal."""
    logs = np.log(jnp.finfo(x.dtype).tiny) + 5 - jnp.nan_to_num(x % 60) * 1.1
    return {"alive": jnp.exp(logs) > 0}


@family(*INTEGERS, shapes=[(), (), ()])
def integers(x, y, z):
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    return (
        named(f"add sub mul div rem bitwise_and bitwise_or bitwise_xor {shifts}", x, y)
        | {f"small {name}": value for name, value in named(shifts, x, y % 70).items()}
        | named("neg sign bitwise_not square", x)
        | {"abs": abs(x), "cube": x**3, "clamp": lax.clamp(x, y, z), "%": x % y, "//": x // y}
        | {"one of three": lax.select_n((x % 3).astype("int32"), x, y, z)}
    )


@family("bool", shapes=[(4,), (4,)])
def logic(x, y):
    found = named("bitwise_and bitwise_or bitwise_xor", x, y) | {"not": ~x, "dot": x @ y}
    return found | {name: getattr(lax, f"reduce_{name}")(x, [0]) for name in ("and", "or", "xor")}


@family("float64", "int32", shapes=[(2, 3), (3,)])
def moves(x, y):
    return {
        "broadcast": jnp.broadcast_to(y[:, None], (2, 3, 2)),
        "reshape": lax.reshape(x, (6,), (1, 0)),
        "slice": x[1:, ::2],
        "reverse": x[:, ::-1].T,
        "pad": lax.pad(x, y[0], [(1, -1, 1), (-1, 2, 2)]),
        "tile": jnp.tile(x, (2, 2)),
        "join": jnp.concatenate([x, jnp.stack([y, jnp.arange(3, dtype=y.dtype)])]),
        "split": jnp.split(x, [1], axis=1)[1],
        "unstack": jnp.unstack(x, axis=1)[2],
        "roll": jnp.roll(y, 1),
    }


@family("float64", "int32", shapes=[(2, 3), (3, 2)])
def reductions(x, y):
    # Whole numbers, so that the order of a sum is no matter.
    x, y = (jnp.where(jnp.isfinite(v), v // 1 % 7 - 3, v) for v in (x, y))
    found = {name: getattr(jnp, name)(x, axis=1) for name in ("sum", "prod", "argmax", "argmin")}
    found |= {name: getattr(lax, name)(x, 1, True) for name in ("cummax", "cummin")}
    return found | {
        "cumsum": jnp.cumsum(x, axis=0),
        "cumprod": jnp.cumprod(x, axis=1),
        "max": x.max(),
        "min": x.min(axis=0),
        "nothing": x[:0].sum(axis=0),
        "product": x @ y,
        "batched": jnp.einsum("ij,ji->i", x, y),
        "sort": jnp.sort(x, axis=1),
        "argsort": jnp.argsort(x.ravel()),
        "two keys": lax.sort((x.ravel(), y.ravel()), num_keys=2)[1],
    }


TABLE = np.sqrt(np.arange(1000.0))


@family("float64", "int32", shapes=[(4, 3), (2, 3), ("int32", (2,))])
def indexing(x, y, i):
    i = jnp.where(abs(i) < 2**30, i % 12 - 6, i)
    # Whole numbers and no NaN, as XLA may combine updates in any order.
    a, b = (jnp.nan_to_num(v // 1 % 7, posinf=1, neginf=2) for v in (x, y))
    updates = {
        name: getattr(a.at[i], name)(b) for name in ("add", "subtract", "multiply", "min", "max")
    }
    return updates | {
        "row": x[i[0]],
        "rows": x[i],
        "columns": x[:, i],
        "clipped": x.at[i, i[::-1]].get(mode="clip"),
        "filled": x.at[i].get(mode="fill", fill_value=7),
        "along": jnp.take_along_axis(y, i[:, None], axis=1),
        "window": lax.dynamic_slice(x, i, (2, 2)),
        "update": lax.dynamic_update_slice(x, y[:, :2], i),
        "set": x.at[i[0]].set(y[0], mode="drop"),
        "set a column": x.at[:2, i[0]].set(y[:, 0], mode="clip"),
        "set each": jax.vmap(lambda row, j: row.at[j].set(5))(y, i),
        "constant": jnp.array([3, 1, 4, 1, 5])[i],
        "table": (2 * jnp.asarray(TABLE))[i * 97 % 1000],
    }


@family(*FLOATS, shapes=[()], close=True)
def searching(x):
    places = jnp.asarray(TABLE, x.dtype)
    found = {side: jnp.searchsorted(places, x, side) for side in ("left", "right")}
    return found | {"interp": jnp.interp(x, places, places[::-1])}


@family("int32", "int64", shapes=[(), ("uint32", (2,))])
def draws(seed, words):
    key, other = jax.random.key(seed), jax.random.wrap_key_data(words)
    keys = jax.random.split(jax.random.fold_in(other, words[0]), (2, 2))
    bits = {kind: jax.random.bits(key, (3,), kind) for kind in ("uint8", "uint32", "uint64")}
    return bits | {
        "keys": jax.random.key_data(keys),
        "chosen": jax.random.key_data(keys[seed % 2, 1]),
        "constant": jax.random.bits(jax.random.fold_in(KEY, words[1])),
        "uniform": jax.random.uniform(other),
        "integer": jax.random.randint(key, (2,), -5, 12),
    }


KEY = jax.random.key(5)


@family("uint32", shapes=[(2,)], close=True)
def distributions(words):
    key = jax.random.wrap_key_data(words)
    return {
        "normal": jax.random.normal(key, (2,)),
        "single": jax.random.normal(key, dtype="float32"),
        "poisson": jc.random.poisson(key, jnp.array([3.0, 300.0])),
        "gamma": jc.random.gamma(key, 2.5),
        "binomial": jc.random.binomial(key, 80, 0.3),
    }


ZEROS = np.zeros(5, int)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
tripled = jax.custom_batching.custom_vmap(lambda x: 3 * x)
tripled.def_vmap(lambda size, axes, x: (3 * x, axes[0]))


@family("int32", shapes=[(), (5,)])
def control(n, x):
    def swap(carry):
        a, b, turns = carry
        return b, a + b, turns + 1

    def add(total, row):
        return total + row, (total, row * n)

    def chosen(shared):
        # The index is the same in every lane, so this stays a branch under vmap.
        return lax.switch(shared, [lambda: x, lambda: -x, lambda: x[::-1]])

    return {
        "while": lax.while_loop(lambda carry: carry[2] < n % 9, swap, (x[0], x[1], 0)),
        "scan": lax.scan(add, n, x),
        "backwards": lax.scan(add, n, x, reverse=True),
        "nested": lax.fori_loop(0, 3, lambda i, y: y + lax.scan(add, n, y)[1][0] + chosen(i), x),
        "calls": (doubled(x), tripled(x), jax.nn.relu(x), jax.checkpoint(lambda x: x + 1)(x)),
        "in every lane": (
            lax.fori_loop(
                0, 5, lambda i, y: y + lax.dynamic_update_slice(ZEROS, i[None], [i]), x + ZEROS
            ),
            lax.fori_loop(0, 2, lambda i, y: y + tripled(i), x),
            eqxi.while_loop(
                lambda carry: carry[0] < 3,
                lambda carry: (carry[0] + 1, carry[1].at[carry[0]].set(carry[0])),
                (0, jnp.zeros(4, int)),
                buffers=lambda carry: carry[1],
                kind="lax",
            ),
        ),
        "named": jax.ad_checkpoint.checkpoint_name(x, "mine"),
        "equinox": (eqxi.nontraceable(jnp.int32(1)), eqxi.nondifferentiable_backward(x)),
    }


@family("float64", shapes=[()], close=True)
def solves(rate):
    rate = jnp.nan_to_num(rate % 3)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: -rate * y),
        *(diffrax.Tsit5(), 0.0, 1.0, None, jnp.ones(2)),
        stepsize_controller=diffrax.PIDController(1e-12, 1e-12),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    return {"end": solution.ys}


def over_lanes(function, shared, inputs):
    return jax.vmap(function)(*inputs)


def generated(kernel, static, *inputs, **options):
    with jax.default_device(jax.devices("cpu")[0]):
        return run_generated(kernel, static, [], inputs, builder=HOST, **options)


def edge_values(dtype):
    if dtype == "bool":
        return [False, True]
    if dtype in FLOATS:
        return [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 2.0**66, -(2.0**66)]
    limits = np.iinfo(dtype)
    return [0, 1, 2, 7, limits.bits, limits.max, *([-1, -2, -7, limits.min] if limits.min else [])]


def elements(dtype):
    edges = st.sampled_from(edge_values(dtype))
    if dtype not in FLOATS:
        return (
            edges | st.integers(np.iinfo(dtype).min, np.iinfo(dtype).max)
            if dtype != "bool"
            else edges
        )
    # XLA takes a subnormal number for zero, so products and quotients are kept above them.
    width = np.finfo(dtype).bits
    sizes = st.floats(2.0**-30, 2.0**60, width=width) | st.floats(2.0**-5, 8, width=width)
    return edges | sizes | sizes.map(lambda x: -x)


@functools.cache
def by_xla(function):
    return jax.jit(jax.vmap(function))


def check(name, inputs):
    function, _, close = FAMILIES[name]
    with jax.default_device(jax.devices("cpu")[0]):
        found, expected = generated(over_lanes, function, *inputs), by_xla(function)(*inputs)
    for operation in expected:
        for a, b in zip(*(jax.tree.leaves(x[operation]) for x in (found, expected)), strict=True):
            assert a.dtype == b.dtype
            if close and a.dtype.kind == "f":
                # The last digits of XLA's approximations are their own.
                error = 1e-10 if a.dtype == "float64" else 2e-5
                np.testing.assert_allclose(a, b, error, error, err_msg=operation)
            else:
                np.testing.assert_array_equal(a, b, err_msg=operation)


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=12)
@given(st.data())
def test_rules_give_what_jax_gives(name, data):
    inputs = FAMILIES[name][1]
    check(
        name, [data.draw(arrays(t, (LANES, *shape), elements=elements(t))) for t, shape in inputs]
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_rules_give_what_jax_gives_at_the_edges(name):
    """Every pair of edge values meets in the first two inputs, and they are mixed in the rest."""
    types, rng = FAMILIES[name][1], np.random.default_rng(0)
    pairs = list(itertools.product(*(edge_values(dtype) for dtype, _ in types[:2])))
    for first in range(0, len(pairs), LANES):
        inputs = [rng.choice(np.array(edge_values(t), t), (LANES, *shape)) for t, shape in types]
        for lane, pair in enumerate(pairs[first : first + LANES]):
            for array, value in zip(inputs, pair, strict=False):
                array.reshape(LANES, -1)[lane, 0] = value
        check(name, inputs)


def traced(name):
    function, inputs, _ = FAMILIES[name]
    return jax.make_jaxpr(jax.vmap(function))(*(np.zeros((1, *shape), t) for t, shape in inputs))


def source_of(program):
    return write_kernel(program, [True] * len(program.in_avals))


def test_every_rule_is_tested(monkeypatch):
    used = set()
    for name, rule in RULES.items():
        monkeypatch.setitem(RULES, name, lambda *x, n=name, rule=rule: used.add(n) or rule(*x))
    for name in FAMILIES:
        source_of(traced(name))
    # JAX 0.12 searches by an operation that 0.10 does not have.
    assert sorted(RULES.keys() - used) in ([], ["call_hi_primitive"])


@pytest.mark.parametrize("name", [n for n in FAMILIES if not re.search("int8|uint16|uint64", n)])
def test_nvrtc_compiles_the_rules(name):
    assert compile_for_gpu(source_of(traced(name)).text, "sm_90").startswith(b"\x7fELF")


def test_a_log_undoes_an_exp_that_underflows():
    # Against the exact answer, which XLA gives under JAX 0.10 but not under 0.12.
    logs = np.array([1.5, -720.0, -901.0, -np.inf])
    np.testing.assert_array_equal(generated(over_lanes, lambda x: jnp.log(jnp.exp(x)), logs), logs)


def squares(_, shared, inputs):
    (counts,) = inputs

    def write(row, record):
        rows = jnp.where(row < counts, row, len(record))
        return record.at[rows, jnp.arange(len(counts))].set(row * counts * 1.0, mode="drop")

    return lax.fori_loop(0, counts.max(), write, sheet((1000, len(counts)), float))


def test_a_sheet_takes_each_lanes_writes_and_drops_those_past_its_rows():
    counts = np.array([0, 2, 900, 5])
    expected = np.asarray(squares(None, [], (jnp.asarray(counts),)))
    np.testing.assert_array_equal(generated(squares, None, counts), expected)
    np.testing.assert_array_equal(generated(squares, None, counts, rows=[3]), expected[:3])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (jax.scipy.special.digamma, 'no rule for JAX\'s operation "digamma"'),
        (lambda x: x.astype("float16"), "numbers of type float16"),
        (lambda x: lax.fori_loop(0, 9, lambda _, y: y * x, jnp.ones(600)), "thread's registers"),
        (lambda x: jnp.sin(x * np.arange(50_000.0)).sum(), "too large for a thread"),
        (lambda x: sheet((300, 1), float).sum() + x, "reads its own record"),
    ],
)
def test_what_cannot_be_written_is_refused_with_its_reason(function, reason):
    with pytest.raises(NoKernel, match=reason):
        source_of(jax.make_jaxpr(jax.vmap(function))(np.ones(1)))
