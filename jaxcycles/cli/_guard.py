"""The one check, around every command, that no output takes the place of an input.

An option of type `Path` is an output, unless it is declared with `exists=True`.
"""

import functools
import inspect
import itertools
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxcycles._errors import InputError

# The running command's outputs that exist already, as they were when it began.
_watched: dict[Path, os.stat_result] = {}


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, refused if a file that it would write is one that it names or reads."""
    read_only = {
        name
        for name, parameter in inspect.signature(command).parameters.items()
        for about in getattr(parameter.annotation, "__metadata__", ())
        if getattr(about, "exists", False)
    }

    @functools.wraps(command)
    def run(**options: Any) -> None:
        outputs, inputs = [], []
        for name, value in _each(options):
            if isinstance(value, Path) and name not in read_only:
                outputs.append(value.expanduser())
            elif isinstance(value, str | Path):
                inputs.append(str(value))
        _check_names(outputs, inputs)
        with _watching(outputs):
            if "-" in inputs:
                _check_read(0)
            command(**options)

    return run


def _each(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in options.items():
        yield from ((name, x) for x in (value if isinstance(value, list | tuple) else [value]))


def _check_names(outputs: list[Path], inputs: list[str]) -> None:
    for first, second in itertools.combinations(outputs, 2):
        if _same(first, second) and not first.is_char_device():
            raise InputError(f'Two outputs would both be "{first}". Give each its own name.')
    for output, source in itertools.product(outputs, [x for text in inputs for x in _files(text)]):
        if any(_same(output, place) for place in (source, *source.resolve().parents)):
            raise _would_replace(output)


def _files(text: str) -> Iterator[Path]:
    """The files in DATA, `file.py:Class`, `NAME=file` or a list of these."""
    pieces = {text, *re.split("[,=]", text), text.partition("=")[2]}
    for piece in pieces | {piece.rpartition(":")[0] for piece in pieces}:
        # A bare word is more likely a model or a column. If it is a file, reading it is noticed.
        with suppress(OSError, RuntimeError, ValueError):
            if (
                not piece.replace("-", "").isalnum()
                and (path := Path(piece).expanduser()).is_file()
            ):
                yield path


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


@contextmanager
def _watching(outputs: list[Path]) -> Iterator[None]:
    """Not every input is named: a data set has a file, and a model's own code may load one."""
    _watched.update({path: path.stat() for path in outputs if path.is_file()})
    if _watched:
        _listen()
    try:
        yield
    finally:
        _watched.clear()


@functools.cache
def _listen() -> None:
    def on_event(event: str, details: tuple) -> None:
        if _watched and event == "open" and not details[2] & (os.O_WRONLY | os.O_RDWR):
            _check_read(details[0])

    sys.addaudithook(on_event)


def _check_read(file: Any) -> None:
    for output, before in list(_watched.items()):
        with suppress(OSError):
            if all(os.path.samestat(before, os.stat(x)) for x in (file, output)):  # noqa: PTH116
                raise _would_replace(output)


def _would_replace(output: Path) -> InputError:
    return InputError(
        f'The command would replace its data or another input, "{output}". Give the output '
        "another name."
    )
