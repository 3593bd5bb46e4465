"""The examples, and the code in the README and the manual, run as a user would run them."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcycles as jc
from jaxcycles.cli._app import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(arguments, folder, field_data):
    environment = os.environ | {"JAXCYCLES_DATA": str(field_data), "MPLBACKEND": "Agg"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs(example, tmp_path, field_data):
    assert run([example, "--quick", "--out", tmp_path / "new"], tmp_path, field_data).strip()


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_the_code_of_a_page_runs(page, tmp_path, field_data):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    run(["page.py"], tmp_path, field_data)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_page_links_to_files_and_flags_that_exist(page, cli):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    shell = "".join(blocks(page, "sh"))
    for command, rest in re.findall(r"^(?:\$ )?jaxcycles ([\w-]+) (.*)", shell, re.MULTILINE):
        assert command in COMMANDS
        known = cli(command, "--help").out.split()
        flags = [word for word in shlex.split(rest.rstrip("\\"), True) if word.startswith("--")]
        assert set(flags) <= set(known)


def test_every_public_name_exists_and_is_in_the_api_page():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text()))
    for module in (jc, jc.models, jc.plot, jc.cycles, jc.datasets):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert name in listed, f"{module.__name__}.{name}"
