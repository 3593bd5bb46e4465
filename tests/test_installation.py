import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_both_main_jobs_run_from_a_wheel_outside_the_checkout(tmp_path):
    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    run("-m", "zipfile", "-e", next(tmp_path.glob("*.whl")), "site")
    assert run("-c", "import jaxcycles; print(jaxcycles.__file__)").startswith(str(tmp_path))

    def ask(command):
        return json.loads(run("-m", "jaxcycles", *command.split(), "--json"))

    assert ask("fit lynx --model ar2")["parameters"]["a1"] == pytest.approx(1.384238, abs=1e-6)
    assert ask("sweep seasonal-predation --vary g=0.8,1 --starts 2")["runs_by_period"] == {"1": 4}
    run("-m", "jaxcycles", "analyse", "lynx", "--out", "lynx.html")
    assert "<html" in (tmp_path / "lynx.html").read_text()
