"""The sentences on the cycle and on density dependence, which follow from the tests."""

import math
from typing import NamedTuple

from jaxcycles.report import _verdicts, _words
from jaxcycles.report._analysis import Analysis
from jaxcycles.report._verdicts import CLEAR, REPEATS, SMALL_SWING, WEAK
from jaxcycles.report._words import count, number, p_value

CANNOT_TELL = "These data cannot tell."
_STRONG_TREND = 0.2
_MANY_ZEROS = 0.2
_SHORT_RECORD = 20


class Finding(NamedTuple):
    """A question, its short answer, and the sentences that support and qualify it."""

    question: str
    answer: str
    reasons: list[str]


def has_trend(analysis: Analysis) -> bool:
    """Whether a straight line accounts for much of the variation."""
    return analysis.trend is not None and analysis.trend[1] >= _STRONG_TREND


def cycle(analysis: Analysis) -> Finding:
    """Whether the population cycles, and with what period."""
    if analysis.cycle is None:
        answer, reasons = CANNOT_TELL, [analysis.not_done["cycle"]]
        if analysis.trend is None and analysis.description.amplitude > 1 + 1e-9:
            reasons += _swings(analysis)
        elif analysis.years >= _SHORT_RECORD / 2:
            answer = "No."
    else:
        answer, reasons = _periodicity(analysis)
        reasons += _swings(analysis) + _sites(analysis)
    if has_trend(analysis):
        assert analysis.trend is not None
        yearly = math.expm1(analysis.trend[0])
        reasons.append(
            f"Over the whole record, numbers {'rose' if yearly > 0 else 'fell'} by about "
            f"{number(100 * abs(yearly))}% a year."
        )
    return Finding("Does the population cycle?", answer, reasons)


def _periodicity(analysis: Analysis) -> tuple[str, list[str]]:
    test = analysis.cycle
    assert test is not None
    strength, period = _verdicts.cycle(analysis)
    turns = _verdicts.repeats(analysis, test.period)
    peak = (
        f"The strongest rhythm has a period of {test.period:.1f} years (the peak spans "
        f"{test.shortest:.1f} to {test.longest:.1f}). Fluctuations without a cycle give one as "
        f"strong in {_words.chance(test.p)} of series like this."
    )
    if period is None:
        answer, reasons = "No cycle shows in these data.", [peak]
        if test.p <= WEAK and turns >= REPEATS:
            answer = "Not as voles or lynx do: the swings are small, and at most loosely regular."
        elif test.p <= WEAK:
            reasons.append(f"The record holds only {turns:.1f} such swings, too few for a cycle.")
        if analysis.years < _SHORT_RECORD:
            reasons.append(f"In only {analysis.years} years, a real cycle is easily missed.")
        return answer, reasons
    about = f"about {_rounded(period)} years"
    if strength == "clear":
        return f"Yes, with a period of {about}.", [peak, f"The record holds {turns:.0f} cycles."]
    reasons = [peak]
    if analysis.dependence and analysis.dependence.delayed.p <= CLEAR and test.p > CLEAR:
        reasons.append(
            "The delayed effect of density, however, is of the kind that gives loose cycles, here "
            f"of {analysis.dependence.period:.1f} years."
        )
    turns = _verdicts.repeats(analysis, period)
    if turns < REPEATS:
        reasons.append(f"The record holds only {turns:.1f} cycles, too few to be sure they repeat.")
    elif analysis.years < _SHORT_RECORD:
        reasons.append(f"With only {analysis.years} years, even a real cycle is hard to prove.")
    return f"Perhaps, with a period of {about}, but the evidence is weak.", reasons


def _rounded(period: float) -> str:
    """Whole years, or the two on either side where it lies between them."""
    if period < 8 and abs(period - round(period)) > 0.3:
        return f"{math.floor(period)} to {math.ceil(period)}"
    return f"{period:.0f}"


def _swings(analysis: Analysis) -> list[str]:
    amplitude, zeros = float(analysis.description.amplitude), analysis.zero_years
    if zeros:
        return [f"Nothing was found in {zeros} of the {analysis.years} years."]
    small = " In cyclic voles it is typically 7 to 40 times." * (
        amplitude < SMALL_SWING and analysis.cycle is not None
    )
    return [
        f"The highest year is {number(amplitude, 2 + (amplitude < 2))} times the lowest.{small}"
    ]


def _sites(analysis: Analysis) -> list[str]:
    description, sentences = analysis.description, []
    if not math.isnan(synchrony := float(description.synchrony)):
        how = "rise and fall together" if synchrony > 0.5 else "are only partly in step"
        if synchrony < 0.2:
            how = "are not in step, so their mean may hide local cycles"
        sentences.append(f"The sites {how} (mean correlation of growth rates {synchrony:.2f}).")
    if tests := analysis.site_cycles:
        cyclic = sum(test.p <= CLEAR for test in tests.values())
        sentences.append(
            f"Of {count(len(tests), 'site')} tested singly, {cyclic or 'none'} "
            f"{'show' if cyclic > 1 else 'shows'} a cycle (p ≤ {CLEAR})."
        )
    return sentences


def dependence(analysis: Analysis) -> Finding:
    """Whether growth depends on this year's density, or on last year's."""
    question = "Is density dependence direct or delayed?"
    if (test := analysis.dependence) is None:
        return Finding(question, CANNOT_TELL, [analysis.not_done["dependence"]])
    found = _verdicts.verdicts(analysis)
    direct, delayed, over = found["direct"], found["delayed"], found["overcompensation"]
    reasons = [
        f"Growth {_relation(strength)} {when} density (slope {effect.estimate:.2f} ± "
        f"{effect.se:.2f} on log scales, {p_value(effect.p)})."
        for when, strength, effect in (
            ("the current", direct, test.direct),
            ("the previous year's", delayed, test.delayed),
        )
    ]
    if over != "none":
        reasons.append(
            "A direct slope below -1 is overcompensation: a high year leads to a crash, not just "
            "back to the average. Counting error alone would not give that"
            + ("." if over == "clear" else ", but the margin here is small.")
        )
    elif direct != "none":
        reasons.append(
            "Counting error alone gives a direct slope between 0 and -1, so the direct effect may "
            "be weaker than it looks, or absent."
        )
    if delayed == "clear":
        reasons.append(
            "Random counting error gives no delayed effect. Predators, food, disease or a rhythm "
            "in the environment can each cause one, and counts alone cannot say which."
        )
    elif analysis.years < _SHORT_RECORD:
        reasons.append(f"In only {analysis.years} years, a delayed effect is easily missed.")
    if analysis.zero_years > _MANY_ZEROS * analysis.years:
        reasons.append("With so many zeros, the slopes depend on the value put in their place.")
    return Finding(question, _kind_of_dependence(direct, delayed, over), reasons)


def _relation(strength: str) -> str:
    return {"clear": "falls with", "weak": "may fall with"}.get(
        strength, "does not clearly fall with"
    )


def _kind_of_dependence(direct: str, delayed: str, over: str) -> str:
    if delayed == "clear":
        return "Both direct and delayed." if direct == "clear" else "Delayed."
    if direct != "clear":
        hints = [name for name, x in (("direct", direct), ("delayed", delayed)) if x == "weak"]
        hint = f", though there is a hint of {_words.listing(hints)} dependence" if hints else ""
        return f"Neither is established{hint}."
    answer = {
        "clear": "Direct, and overcompensating.",
        "weak": "Direct, and probably overcompensating.",
        "none": "Apparently direct.",
    }[over]
    return answer + (
        " A delayed effect is possible, but not shown."
        if delayed == "weak"
        else " No delayed effect shows."
    )
