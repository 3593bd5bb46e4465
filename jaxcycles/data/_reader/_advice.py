"""Errors whose advice is tried on the file before it is given."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxcycles._errors import InputError
from jaxcycles.data._panel import Panel
from jaxcycles.data._reader._messages import spelled
from jaxcycles.data._reader._options import Options

# A file may have several faults, each of which takes an option of its own.
_FAULTS_AHEAD = 2


class Fix(NamedTuple):
    """Options that may settle a problem.

    Attributes:
        sentence: the advice, with {} in place of the options.
        suits: whether the panel that the options give makes sense.
        final: whether no later fix is worth a mention if this one works.
    """

    sentence: str
    options: dict[str, Any]
    suits: Callable[[Panel], bool] = lambda panel: True
    final: bool = False


class Unsettled(InputError):
    """A problem, the fixes to try, and what to say if none works."""

    def __init__(
        self,
        problem: str,
        fixes: Sequence[Fix] = (),
        otherwise: str = "",
        column: int | None = None,
    ) -> None:
        super().__init__(f"{problem} {otherwise}".strip())
        self.problem, self.fixes, self.column = problem, fixes, column


Reader = Callable[[Options], Panel]


def advised(error: Unsettled, options: Options, read: Reader) -> InputError:
    """The error, with those of its fixes that lead to a panel."""
    fixes = _working(error, options, read, 0) or _working(error, options, read, _FAULTS_AHEAD)
    advice = [fix.sentence.replace("{}", spelled(fix.options)) for fix in fixes]
    return InputError(" ".join([error.problem, *advice]) if advice else str(error))


def _working(error: Unsettled, options: Options, read: Reader, ahead: int) -> list[Fix]:
    found = []
    for fix in error.fixes:
        try:
            amended = _amended(options, fix)
            works = fix.suits(read(amended))
        except Unsettled as later:
            works = ahead > 0 and _is_another_fault(error, later, amended, read, ahead)
        except InputError:
            works = False
        if works:
            found.append(fix)
            if fix.final:
                break
    return found


def _is_another_fault(
    error: Unsettled, later: Unsettled, options: Options, read: Reader, ahead: int
) -> bool:
    if error.column is not None and later.column is not None:
        return later.column != error.column
    fixes = [fix._replace(final=True) for fix in later.fixes]
    solvable = Unsettled(later.problem, fixes, column=later.column)
    return later.problem != error.problem and bool(_working(solvable, options, read, ahead - 1))


def _amended(options: Options, fix: Fix) -> Options:
    """The options as the user would have them after following the advice."""
    changes = dict(fix.options)
    if "where" in changes:
        changes["where"] = {**options.where, **changes["where"]}
    return replace(options, **changes)
