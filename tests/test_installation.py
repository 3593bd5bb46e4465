import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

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


@pytest.mark.slow
def test_the_lowest_declared_versions_work(tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [
        f"{each.name}=={next(x.version for x in each.specifier if x.operator == '>=')}"
        for each in map(Requirement, declared)
    ]
    python = tmp_path / "lowest/bin/python"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", python.parents[1]], check=True)
    install = ["--python", python, "install", "--quiet", "--no-compile", "--only-binary", ":all:"]
    subprocess.run([sys.executable, "-m", "pip", *install, *lowest, "openpyxl"], check=True)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    script = ROOT / "tests/every_dependency.py"
    subprocess.run([python, script], cwd=tmp_path, env=environment, check=True)
