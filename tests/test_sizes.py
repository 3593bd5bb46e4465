"""A size that no machine could hold is refused at once, and the message states the limit."""

from functools import cache

import jax
import pytest

import jaxcycles as jc
from jaxcycles.models import MultiSite, Ricker

KEY, HUGE = jax.random.key(0), 2**30
NOISY, LYNX, POINT = Ricker(sigma=0.1), jc.datasets.lynx(), jc.grid(r=[1.0])


@cache
def fitted():
    return jc.fit(Ricker(), LYNX)


JOBS = {
    "sites": lambda: jc.simulate(MultiSite(NOISY, HUGE), 10, key=KEY),
    "starts of a fit": lambda: jc.fit(Ricker(), LYNX, starts=HUGE),
    "bootstrap": lambda: jc.bootstrap(fitted(), HUGE, key=KEY),
    "surface": lambda: jc.rss_surface(fitted(), "r", "K", points=HUGE),
    "forecast": lambda: jc.forecast(fitted(), HUGE, key=KEY),
    "chains": lambda: jc.infer(Ricker(), LYNX, key=KEY, chains=HUGE),
    "draws": lambda: jc.infer(Ricker(), LYNX, key=KEY, draws=HUGE),
    "starts of a sweep": lambda: jc.sweep(Ricker(), POINT, jc.Attractors(HUGE), key=KEY),
    "replicates": lambda: jc.sweep(NOISY, POINT, jc.Statistics(), replicates=HUGE, key=KEY),
    "trajectories": lambda: jc.sensitivity(Ricker(), trajectories=HUGE, key=KEY),
    "Sobol samples": lambda: jc.sensitivity(Ricker(), method="sobol", samples=HUGE, key=KEY),
    "patterns": lambda: jc.patterns(NOISY, replicates=HUGE, key=KEY),
    "exponent": lambda: jc.Lyapunov(HUGE)(Ricker()),
    "starts of a search": lambda: jc.find_cycles(Ricker(), 1, starts=HUGE),
    "period": lambda: jc.find_cycles(Ricker(), HUGE),
    "orbit diagram": lambda: jc.orbit_diagram(Ricker(), {"r": (1, 3)}, years=HUGE),
    "lags": lambda: jc.cycles.autocorrelation(LYNX.abundance.ravel(), HUGE),
    "report": lambda: jc.analyse(LYNX, key=KEY, replicates=HUGE),
}


@pytest.mark.parametrize("job", JOBS)
def test_a_huge_size_is_refused(job, monkeypatch):
    monkeypatch.setattr("jaxcycles.runtime._memory.available_memory", lambda: 8 * 10**9)
    with pytest.raises(jc.InputError, match=r"at most \d|the limit is"):
        JOBS[job]()
