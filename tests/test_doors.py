"""A folder is entered by its door, its `__init__`. `lint-imports` checks the layers and circles."""

import ast
import importlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxcycles"
DOORS = sorted(stub.parent.name for stub in PACKAGE.glob("*/__init__.pyi"))


def imports():
    """(file, folder, the rest of the path) for each name taken from a folder with a door."""
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    top, *path = (prefix + alias.name).split(".")
                    if top == "jaxcycles" and len(path) > 1 and path[0] in DOORS:
                        yield file.relative_to(PACKAGE), path[0], path[1:]


def test_no_file_reaches_behind_another_folders_door_or_goes_round_by_its_own():
    wrong = [
        f"{file}: {folder}.{'.'.join(rest)}"
        for file, folder, rest in imports()
        if (file.parts[0] == folder) != rest[0].startswith("_")
    ]
    assert not wrong


@pytest.mark.parametrize("folder", DOORS)
def test_every_name_on_a_door_is_behind_it(folder):
    door = importlib.import_module(f"jaxcycles.{folder}")
    for node in ast.parse((PACKAGE / folder / "__init__.pyi").read_text()).body:
        for alias in node.names:
            assert hasattr(door, alias.name)


def test_only_the_runtime_names_an_option_of_xla_or_a_private_part_of_jax():
    for file in PACKAGE.rglob("*.py"):
        if file.relative_to(PACKAGE).parts[0] != "runtime":
            assert not any(mark in file.read_text() for mark in ('"xla_', "jax._src")), file
