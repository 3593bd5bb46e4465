"""The lines of a cobweb plot."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcycles._errors import InputError, check_count
from jaxcycles.dynamics._bifurcation._checks import check_single
from jaxcycles.dynamics._bifurcation._starts import a_year_on
from jaxcycles.models._base import AbstractDensityModel, AbstractModel
from jaxcycles.models._covariates import check_bound
from jaxcycles.runs._simulation._starts import log_starts

_POINTS = 400
_MOST_YEARS = 10_000


def cobweb_lines(
    model: AbstractModel, start: float | None, years: int, log: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Densities that span a noise-free run, those a year after them, and the run itself."""
    check_single(model)
    check_bound(model)
    if not isinstance(model, AbstractDensityModel) or len(model.variables) != 1:
        raise InputError(
            f"A cobweb needs a model of one density with no delay, and {type(model).__name__} is "
            "not one. Draw an orbit diagram instead."
        )
    state = model.initial_state() - np.log(5) if start is None else log_starts(model, start)
    if state.shape != (1,):
        raise InputError(f"A cobweb has one start, not {start!r}.")
    if state[0] == -np.inf:
        raise InputError("A cobweb needs a start above zero.")
    run = np.asarray(_run(model, state, check_count("years", years, maximum=_MOST_YEARS)))
    low, high = run[np.isfinite(run) & (run > 0)].min(), 1.15 * run[np.isfinite(run)].max()
    now = np.geomspace(low / 2, high, _POINTS) if log else np.linspace(1e-9 * high, high, _POINTS)
    return now, np.exp(a_year_on(model, np.log(now)[:, None]))[:, 0], run


@eqx.filter_jit
def _run(model: AbstractDensityModel, state: Array, years: int) -> Array:
    path = jax.lax.scan(lambda x, _: (model.step(x), x[0]), state, length=years + 1)[1]
    return jnp.exp(path)
