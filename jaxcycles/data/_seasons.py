"""When in the year a season's name falls."""

import re
import unicodedata
from collections.abc import Sequence

# English first, then French, German, Spanish, Scandinavian and Finnish, without their accents.
_MONTH_NAMES = (
    "january jan janvier janv januar enero januari tammikuu",
    "february feb fevrier fevr februar febrero februari helmikuu",
    "march mar mars marz marzo marts maaliskuu",
    "april apr avril avr abril huhtikuu",
    "may mai mayo maj toukokuu",
    "june jun juin juni junio kesakuu",
    "july jul juillet juil juli julio heinakuu",
    "august aug aout agosto augusti elokuu",
    "september sep sept septembre septiembre syyskuu",
    "october oct octobre oktober okt octubre lokakuu",
    "november nov novembre noviembre marraskuu",
    "december dec decembre dezember dez diciembre desember joulukuu",
)
# A northern season stands at its middle month.
_SEASON_NAMES = {
    1: "winter win hiver invierno vinter talvi",
    4: "spring spr printemps fruhling fruhjahr primavera var forar kevat",
    7: "summer ete sommer verano sommar kesa",
    10: "autumn aut fall automne herbst otono host høst efterar syksy",
}
_SHIFTS = {"early": -1, "late": 1}

MONTHS = tuple(names.split()[0].title() for names in _MONTH_NAMES)
MONTH_NUMBERS = {
    name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()
}
_MIDDLE_MONTHS = {name: month for month, names in _SEASON_NAMES.items() for name in names.split()}


def words(label: str) -> list[str]:
    """The words and numbers of a label, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKD", label))
    plain = "".join(letter for letter in spaced if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+|\d+", plain.casefold())


def mid_month(month: float) -> float:
    """The middle of a month, numbered from 1, as a fraction of the year."""
    return (month - 0.5) / 12


def season_words(label: str) -> list[str]:
    """The words of a label that say when in the year it is: "late spring" of "N_late_spring"."""
    return [x for x in words(label) if x in MONTH_NUMBERS or x in _MIDDLE_MONTHS or x in _SHIFTS]


def time_of_year(label: str) -> float | None:
    """The fraction of the year that a month's or a season's name stands for, if it is known."""
    found = season_words(label)
    shift = sum(_SHIFTS.get(word, 0) for word in found)
    months = [MONTH_NUMBERS[word] for word in found if word in MONTH_NUMBERS]
    middles = [_MIDDLE_MONTHS[word] for word in found if word in _MIDDLE_MONTHS]
    if months and max(months) - min(months) < 6:
        return mid_month(sum(months) / len(months) + shift / 3) % 1
    return mid_month(middles[0] + shift) % 1 if len(middles) == 1 else None


def default_times(labels: Sequence[str]) -> tuple[float, ...]:
    """Times for seasons that are in order: those of their names, or else evenly spaced."""
    known = [time for label in labels if (time := time_of_year(label)) is not None]
    if len(known) == len(labels) == len(set(known)):
        return tuple(known)
    return tuple(index / len(labels) for index in range(len(labels)))
