"""Where the lines are drawn between clear evidence, weak evidence and none."""

from typing import Any

from jaxcycles.report._analysis import Analysis

CLEAR, WEAK = 0.05, 0.2
REPEATS = 3
# Voles' highest density is 7 to 41 times their lowest (Radchuk et al. 2016, Table 2).
SMALL_SWING = 5.0


def repeats(analysis: Analysis, period: float) -> float:
    """How many cycles of this period fit in the record."""
    return len(analysis.description.years) / period


def cycle(analysis: Analysis) -> tuple[str, float | None]:
    """The evidence for a cycle, and its period if there is any."""
    test, dependence = analysis.cycle, analysis.dependence
    if test is None:
        return "unknown", None
    repeated = repeats(analysis, test.period) >= REPEATS
    if test.p <= CLEAR:
        return ("clear" if repeated else "weak"), test.period
    # A loose cycle spreads over many periods, and shows better as a delayed effect.
    if dependence and dependence.delayed.p <= CLEAR and repeats(analysis, dependence.period) >= 2:
        return "weak", test.period if test.p <= WEAK else dependence.period
    if test.p <= WEAK and repeated and analysis.description.amplitude >= SMALL_SWING:
        return "weak", test.period
    return "none", None


def verdicts(analysis: Analysis) -> dict[str, Any]:
    """Each kind of evidence as "clear", "weak", "none" or "unknown", and the period."""
    found: dict[str, Any] = dict(zip(("cycle", "period"), cycle(analysis), strict=True))
    if (test := analysis.dependence) is None:
        return found | dict.fromkeys(("direct", "delayed", "overcompensation"), "unknown")
    direct, beyond = _strength(test.direct.p), (-1 - test.direct.estimate) / test.direct.se
    over = "clear" if beyond > 2.5 else "weak" if beyond > 1 else "none"
    return found | {
        "direct": direct,
        "delayed": _strength(test.delayed.p),
        "overcompensation": over if direct == "clear" else "none",
    }


def _strength(p: float) -> str:
    return "clear" if p <= CLEAR else "weak" if p <= WEAK else "none"
