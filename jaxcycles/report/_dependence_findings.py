"""The sentences on density dependence: its kind, and its season."""

import numpy as np

from jaxcycles.report import _verdicts, _words
from jaxcycles.report._analysis import Analysis
from jaxcycles.report._evidence._dependence import Effect
from jaxcycles.report._findings import CANNOT_TELL, SHORT_RECORD, Finding
from jaxcycles.report._verdicts import SHOWN
from jaxcycles.report._words import p_value

_MANY_ZEROS = 0.2
_RELATIONS = {"clear": "falls with", "weak": "may fall with"}


def dependence(analysis: Analysis) -> Finding:
    """Whether growth depends on this year's density, or on last year's."""
    question, noun = "Is density dependence direct or delayed?", analysis.noun
    if (test := analysis.evidence.dependence) is None:
        return Finding(question, CANNOT_TELL, [analysis.not_done["dependence"]])
    found = _verdicts.verdicts(analysis.evidence)
    direct, delayed, over = found["direct"], found["delayed"], found["overcompensation"]
    reasons = [
        _slope(direct, "the current", test.direct),
        _slope(delayed, f"the previous {noun}'s", test.delayed),
    ]
    if direct == "unknown":
        reasons.append(
            "High counts do tend to be followed by lower ones, but counting error alone gives "
            "that too. Counts at more sites, or a longer record, could tell the two apart."
        )
    if over in SHOWN:
        reasons.append(
            f"A direct slope below -1 is overcompensation: a high {noun} is followed by one below "
            f"the usual level, not just by a return to it ({p_value(test.p_overcompensation)})."
        )
    if over == "weak" and len(analysis.panel.sites) > 1:
        reasons.append(
            f"The sites share their good and bad {noun}s, so they count as one series of "
            f"{analysis.years}; taken as independent, they would make this look surer."
        )
    if delayed == "clear":
        reasons.append(
            "Random counting error gives no delayed effect. Predators, food, disease or a rhythm "
            "in the environment can each cause one, and counts alone cannot say which."
        )
    elif analysis.years < SHORT_RECORD:
        reasons.append(f"In only {analysis.years} {noun}s, a delayed effect is easily missed.")
    if analysis.zero_years > _MANY_ZEROS * analysis.years:
        reasons.append("With so many zeros, the slopes depend on the value put in their place.")
    return Finding(question, _kind(direct, delayed, over), [*reasons, _triangle(analysis)])


def _slope(strength: str, when: str, effect: Effect) -> str:
    return (
        f"Growth {_RELATIONS.get(strength, 'does not clearly fall with')} {when} density (slope "
        f"{effect.estimate:z.2f} on log scales, 95% interval {effect.low:z.2f} to "
        f"{effect.high:z.2f}, {p_value(effect.p)})."
    )


def _kind(direct: str, delayed: str, over: str) -> str:
    if delayed == "clear":
        return "Both direct and delayed." if direct == "clear" else "Delayed."
    answer = {
        "clear": "Direct",
        "weak": "Perhaps direct",
        "unknown": "It looks direct, but that could be counting error",
        "none": "No direct effect shows",
    }[direct]
    answer += {"clear": ", and overcompensating.", "weak": ", and perhaps overcompensating."}.get(
        over, "."
    )
    if delayed == "weak":
        return f"{answer} A delayed effect is possible, but not shown."
    return "Neither shows." if direct == "none" else f"{answer} No delayed effect shows."


def _triangle(analysis: Analysis) -> str:
    surface = analysis.evidence.surface
    assert surface is not None
    first, second, deviance = surface.profile
    cycles = (first**2 + 4 * second < 0)[deviance <= surface.limit(2)]
    if cycles.all():
        return "In Royama's triangle, the whole 95% region lies under the arc, among the cycles."
    first, second = np.median(surface.first), np.median(surface.second)
    if first**2 + 4 * second < 0:
        return "In Royama's triangle it lies among the cycles, but its 95% region reaches beyond."
    place = "returns smoothly" if first > 0 else "alternates high and low"
    reach = ", though its 95% region reaches the cycles" * bool(cycles.any())
    return f"In Royama's triangle it lies where a population {place}{reach}."


def seasons(analysis: Analysis) -> Finding | None:
    """Whether growth depends on density in summer or in winter, where there are seasons."""
    evidence, question = analysis.evidence, "Is it in summer or in winter?"
    if len(analysis.panel.seasons) == 1:
        return None
    if evidence.censuses is None:
        return Finding(question, CANNOT_TELL, [analysis.not_done["seasons"]])
    found, (early, late) = _verdicts.verdicts(evidence), evidence.censuses
    spans = {"summer": f"{early} to {late}", "winter": f"{late} to {early}"}
    reasons = [
        f"In {name} ({spans[name]}), the slope of growth on the count at its start is "
        f"{test.slope:z.2f}; against no dependence, {p_value(test.p)}."
        for name, test in evidence.seasons.items()
    ]
    reasons.append(
        "Counting error makes such slopes too steep, so each test uses the census before, whose "
        "error is not in the growth rate."
    )
    answers = [
        form.format(_words.listing(names))
        for strength, form in (
            ("clear", "In {}."),
            ("weak", "Perhaps in {}."),
            ("unknown", "What shows in {} could be counting error."),
        )
        if (names := [name for name in spans if found[name] == strength])
    ]
    return Finding(question, " ".join(answers) or "It shows in neither.", reasons)
