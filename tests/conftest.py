import json
import os
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

import jaxcycles  # noqa: F401  (switches double precision on before any test makes an array)
from jaxcycles.cli import main

from .surface.snapshot import missing_keys

# Workers and subprocesses share compiled code, and none of it lands in the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field_data():
    """The folder of other people's field files. Where JAXCYCLES_DATA is unset, the test skips."""
    folder = os.environ.get("JAXCYCLES_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXCYCLES_DATA does not name the folder of field data")
    return Path(folder).resolve()


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run `jaxcycles ARGUMENTS...` in this process, and check that its JSON keeps its keys."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        outcome = Outcome(stop.value.code or 0, *capsys.readouterr())
        if "--json" in arguments and outcome.code == 0:
            lost = missing_keys(arguments, outcome.json)
            assert not lost, f"The JSON of a release had these keys: {lost}"
        return outcome

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """In CI everything is at hand, so a test that skips has failed."""
    report = yield
    if report.skipped and os.environ.get("JAXCYCLES_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped: {report.longrepr}"
    return report
