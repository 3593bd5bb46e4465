"""The one exception for bad input, and the checks that every layer shares."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and, where there is one, the fix."""


def unknown_name(kind: str, name: str, known: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not among the `known` ones, with the nearest as a hint."""
    by_folded = {str(option).casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    hint = f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""
    place = f" {where}" if where else ""
    options = ", ".join(map(str, by_folded.values()))
    choice = f"Choose from: {options}." if options else "There are none."
    return InputError(f'Unknown {kind} "{name}"{place}.{hint} {choice}')


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
