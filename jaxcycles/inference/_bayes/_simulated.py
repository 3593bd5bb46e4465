"""A problem with priors, whose likelihood is only an estimate from random runs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcycles._errors import InputError
from jaxcycles.engines import (
    ParticleFilter,
    Problem,
    State,
    describe_left_out,
    new_records,
    one_path,
    tracked,
)
from jaxcycles.inference._bayes._defaults import Scale, common_fields
from jaxcycles.inference._bayes._form import (
    AbstractForm,
    Draw,
    Layout,
    layout_of,
    place_axis,
    seen_with,
)
from jaxcycles.inference._bayes._priors import Priors

_FORECAST_DRAWS = 200


class Simulated(AbstractForm):
    """With a particle filter, a draw has a path of the densities. With statistics it has none.

    Attributes:
        cells: the census, site and quantity of each observation.
    """

    engine: Any = eqx.field(static=True)
    cells: tuple[np.ndarray, ...]

    @property
    def filters(self) -> bool:
        return isinstance(self.engine, ParticleFilter)

    def __call__(self) -> None:
        raise InputError(
            f"{type(self.engine).__name__} is random and has no gradient, so it makes no NumPyro "
            "model. Use infer."
        )

    def hidden(self, aside: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """What a draw keeps of the runs behind its likelihood."""
        if not self.filters:
            return {}
        densities = np.exp(one_path(aside, rng))
        return {"density": densities if self.problem.places > 1 else densities[:, 0]}

    def log_likelihood(self, draw: Draw) -> Array:
        if not self.filters:
            # No number here, so that nothing can rank it against a likelihood of the records.
            return jnp.full(len(self.cells[0]), jnp.nan)
        data, values = self.problem.censuses, self.fixed | draw
        terms = self.problem.log_probs(values, self._expected(values), data.value, data.weight)
        return terms[self.cells]

    def replicate(self, draw: Draw, key: PRNGKeyArray) -> Array:
        values = self.fixed | draw
        if "density" in draw:
            return self.problem.record(values, self._expected(values), key)[self.cells]
        return new_records(self.problem, values, key, 1, self.engine.burn_in)[0][self.cells]

    def last_states(self, draws: Draw, rng: np.random.Generator) -> tuple[Draw, State, list[str]]:
        # A path is not the whole of a state, so some of the draws are filtered again.
        engine = self.engine if self.filters else self.engine.filter_for(self.problem)
        runs = len(next(iter(draws.values())))
        some = np.unique(np.linspace(0, runs - 1, _FORECAST_DRAWS, dtype=int))
        own = {name: x for name, x in draws.items() if name != "density"}
        values = [self.fixed | {name: x[at] for name, x in own.items()} for at in some]
        rows, states, notes = engine.last_states(self.problem, values, runs, rng, not self.filters)
        return {name: x[some[rows]] for name, x in own.items()}, states, notes

    def _expected(self, values: Draw) -> Array:
        problem, names = self.problem, tracked(self.problem)
        logs = jnp.log(values["density"]).reshape(-1, problem.places, len(names))
        columns = np.array([names.index(name) for name in problem.process.observed])
        return problem.expected(values, logs[..., columns])


def simulated_form(
    problem: Problem, engine: Any, priors: Priors | None
) -> tuple[Simulated, Layout]:
    """The form and its labels. Nothing is run until the sampler asks."""
    survey, logs = problem.survey, problem.survey.rough_logs()
    fields = common_fields(problem, priors, Scale.of(logs, np.diff(logs, axis=0)))
    form = Simulated(**fields, engine=engine, cells=survey.cells)
    kind = "by particle MCMC" if form.filters else "by synthetic likelihood"
    observed = survey.table.drop(columns=["effort", *["variable"] * (len(survey.panels) == 1)])
    return form, layout_of(
        form,
        kind if problem.exact else f"with {seen_with(problem)}, {kind}",
        quantity="abundance",
        observed=observed.assign(time=survey.time_of(survey.cells[0])),
        dims={"density": ("time", *[place_axis(problem)] * (problem.places > 1), "variable")},
        coords={"time": survey.time_of(), "variable": tracked(problem)},
        notes=[f"Left out: {describe_left_out(survey.left_out)}."] * bool(len(survey.left_out)),
    )
