import subprocess
import sys
from pathlib import Path

import pytest

import jaxcycles as jc
from jaxcycles.checks._fingerprint import edited, fingerprint
from jaxcycles.models import AbstractFlow, AbstractMap, Scalar, parameter
from jaxcycles.storage import _posteriors

SAVED = Path(__file__).with_name("posterior_format_1.nc")


def users_model(power):
    class Mine(AbstractMap):
        r: Scalar = parameter(1.0)
        extra: Scalar = parameter(0.0)

        def growth(self, n):
            return self.r * (1 - n) - self.extra * n**power

    return Mine()


def test_an_edited_equation_is_refused_even_in_a_term_that_defaults_to_zero():
    saved = _posteriors._identify(users_model(2))
    assert _posteriors._as_saved(users_model(2).replace(r=5), saved).r == 1
    with pytest.raises(jc.InputError, match=r"Mine has changed.*growth"):
        _posteriors._as_saved(users_model(3), saved)


def test_a_built_in_model_must_have_the_saved_options_and_an_older_file_has_no_tau():
    saved = _posteriors._identify(jc.models.SeasonalPredation())
    saved["parameters"].pop("tau", None)
    model = _posteriors._as_saved(jc.models.SeasonalPredation(), saved)
    assert model.parameters.get("tau", 0) == 0
    with pytest.raises(jc.InputError, match="forced_predator"):
        _posteriors._as_saved(jc.models.SeasonalPredation(forced_predator=False), saved)


def test_a_changed_draw_and_a_cut_file_are_refused(tmp_path):
    path, posterior = tmp_path / "p.nc", jc.load_posterior(SAVED)
    posterior.save(path)
    content = path.read_bytes()
    draw = posterior["r"].to_numpy()[0, 0].tobytes()
    assert draw in content
    for damaged in (content.replace(draw, bytes(8)), content[: len(content) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(jc.InputError, match="damaged"):
            jc.load_posterior(path)


FULL_DISK = """
import resource, sys
import jaxcycles as jc

posterior = jc.load_posterior(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    posterior.save(sys.argv[2])
except OSError as error:
    print(error.filename, float(posterior["r"].mean()))
"""


@pytest.mark.slow
def test_a_full_disk_leaves_the_posterior_and_the_older_file(tmp_path):
    (path := tmp_path / "p.nc").write_text("older")
    printed = subprocess.check_output([sys.executable, "-c", FULL_DISK, SAVED, path], text=True)
    assert printed.split() == [str(path), str(float(jc.load_posterior(SAVED)["r"].mean()))]
    assert path.read_text() == "older" and list(tmp_path.iterdir()) == [path]


def users_flow(rate=1.0, date=0.5, kept=0.7, noise=0.1):
    class Mine(AbstractFlow):
        def derivative(self, t, densities, *, snow):
            return densities * (rate * snow - densities)

        def break_times(self):
            return [date]

        def after_break(self, t, densities):
            return kept * densities

        def log_noise(self, t, densities):
            return [noise]

    return Mine()


@pytest.mark.parametrize(
    ("edit", "part"),
    [
        ("rate", "derivative"),
        ("date", "break_times"),
        ("kept", "after_break"),
        ("noise", "log_noise"),
    ],
)
def test_each_part_of_a_flow_is_in_its_fingerprint(edit, part):
    assert edited(users_flow(**{edit: 0.501}), fingerprint(users_flow())) == [part]
