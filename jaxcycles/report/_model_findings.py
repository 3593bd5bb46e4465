"""The sentences on the best model and on its forecast."""

import math

from jaxcycles.fitting._prediction import rise_probability, skill
from jaxcycles.report import _choice, _words
from jaxcycles.report._analysis import Analysis
from jaxcycles.report._findings import CANNOT_TELL, Finding, has_trend
from jaxcycles.report._verdicts import CLEAR, cycle
from jaxcycles.report._words import chance, count, listing, number

_LITTLE_SKILL = 0.1
_LIKELY = 0.7
_MARGIN = 0.05  # an interval that only just misses zero could include it with another seed
_MANY_LOOSE_REFITS = 0.1


def model(analysis: Analysis) -> Finding:
    """Which model predicts best, how well, and whether its runs look like the data."""
    question = "Which model describes it best?"
    if analysis.bootstrap is None or analysis.chosen is None:
        return Finding(question, "None could be fitted.", [analysis.not_done["model"]])
    name = _words.sentence(_words.model(analysis.chosen))
    name += f" ({analysis.chosen})" * (analysis.chosen in _words.MODELS)
    answer = f"{name}, though it predicts little." if _unskilled(analysis) else f"{name}."
    parts = (_rivals, _skill, _shape, _covariates, _check, _doubts)
    return Finding(question, answer, [text for part in parts for text in part(analysis)])


def _unskilled(analysis: Analysis) -> bool:
    return analysis.validation is not None and skill(analysis.validation) < _LITTLE_SKILL


def _rivals(analysis: Analysis) -> list[str]:
    table = analysis.comparison
    assert table is not None
    if len(table) == 1:
        return ["It is the only model that was fitted."]
    rows, own = _choice.usable(table), table["r2_pred"][analysis.chosen]
    close = rows.index[rows["r2_pred"] >= own - _choice.AS_GOOD].drop(analysis.chosen)
    if close.empty:
        but = ", leaving aside unsound fits" * bool(own < table["r2_pred"].max())
        return [f"Of {len(table)} models, it best predicts years left out of the fit{but}."]
    return [
        f"Of {len(table)} models, it is the simplest of those that best predict left-out years. "
        f"The data do not separate it from {listing(close)}."
    ]


def _skill(analysis: Analysis) -> list[str]:
    if analysis.validation is None or math.isnan(share := skill(analysis.validation)):
        return []
    if share < 0.01:
        return ["It predicts next year's density no better than the long-term average does."]
    return [f"It predicts {chance(share)} of the variation in next year's log density."]


def _shape(analysis: Analysis) -> list[str]:
    derived = analysis.derived
    if derived is None or "equilibrium" not in derived.index:
        return []
    level, slope = derived.loc["equilibrium"], derived.loc["slope"]
    if math.isnan(level["estimate"]):
        return []
    sentences = [
        f"Its equilibrium is {number(level['estimate'], 3)} (95% interval "
        f"{number(level['low'], 3)} to {number(level['high'], 3)})."
    ]
    if "slope_lag1" not in derived.index and slope["estimate"] < 0:
        how = "overshoots" if slope["high"] < -_MARGIN else "may overshoot"
        sentences.append(
            f"The population {how} it: the slope of the map there is {slope['estimate']:.2f} "
            f"({slope['low']:.2f} to {slope['high']:z.2f}), and a negative slope is "
            "overcompensation."
        )
    return sentences


def _covariates(analysis: Analysis) -> list[str]:
    assert analysis.bootstrap is not None
    refits, sentences = analysis.bootstrap, []
    for name in analysis.panel.covariates:
        if ends := refits.intervals.get(f"effect_{name}"):
            low, high = ends
            how = "rises" if low > 0 else "falls" if high < 0 else "does not clearly change"
            sentences.append(
                f"Growth {how} with {name}: {number(refits.fit.parameters[f'effect_{name}'])} for "
                f"each unit ({number(low)} to {number(high)})."
            )
    return sentences


def _misses(analysis: Analysis) -> list[str]:
    if analysis.check is None:
        return []
    missed = analysis.check.index[analysis.check["p"] <= CLEAR]
    return [_words.STATISTICS[x] for x in missed if x != "period" or _period_counts(analysis)]


def _period_counts(analysis: Analysis) -> bool:
    """Whether the autocorrelation rule found the cycle, and not a multiple of it or nothing."""
    period = cycle(analysis)[1]
    return period is not None and abs(analysis.description.acf_period / period - 1) < 0.5


def _check(analysis: Analysis) -> list[str]:
    if analysis.check is None or analysis.check["p"].isna().all():
        return ["Its simulations could not be checked against the data."]
    if misses := _misses(analysis):
        return [f"Its simulations miss the observed {listing(misses)}, so it leaves something out."]
    agreed = ["level", "spread", *["period"] * bool(_period_counts(analysis)), "amplitude"]
    return [f"Its simulations agree with the data in {listing(agreed)}."]


def _doubts(analysis: Analysis) -> list[str]:
    assert analysis.bootstrap is not None
    refits = analysis.bootstrap
    if refits.fit.status != "converged":
        return [f"Its parameters mean little, since the fit is {refits.fit.status}."]
    if (loose := 1 - refits.identified.mean()) > _MANY_LOOSE_REFITS:
        return [f"Its parameters are loosely determined: {chance(loose)} of refits ran to a limit."]
    return []


def forecast(analysis: Analysis) -> Finding:
    """What the year after the data is likely to bring."""
    question = "What comes next year?"
    if (ahead := analysis.forecast) is None:
        why = analysis.not_done.get("forecast", "A forecast needs a fitted model.")
        return Finding(question, CANNOT_TELL, [why])
    year, first = int(ahead.years[0]), ahead.to_pandas().iloc[0]
    if math.isnan(first["median"]):
        return Finding(question, CANNOT_TELL, ["Every run of the model failed."])
    rise = rise_probability(ahead)
    way = "Probably a rise" if rise >= _LIKELY else "Probably a fall"
    if 1 - _LIKELY < rise < _LIKELY:
        way = "It could go either way"
    answer = (
        f"{way}: about {number(first['median'])} in {year}, with a 95% interval of "
        f"{number(first['low'])} to {number(first['high'])}."
    )
    assert ahead.peak_above is not None
    reasons = [
        f"The last value, in {year - 1}, was {number(analysis.description.density[-1], 3)}. The "
        f"chance of a rise is {chance(rise)}, and that of a high year, above "
        f"{number(ahead.peak_above, 3)}, is {chance(first['peak_probability'])}.",
        *ahead.notes,
    ]
    if analysis.forecaster != analysis.chosen:
        reasons.append(
            f"This is from {_words.model(str(analysis.forecaster))}, since the best model needs a "
            f"value for {year - 2}."
        )
    if _unskilled(analysis):
        reasons.append("The model predicts little, so this is hardly more than the usual range.")
    elif _misses(analysis):
        reasons.append("The model misses some of the data's patterns, so allow a wider margin.")
    if has_trend(analysis):
        reasons.append("The model has no term for the trend, so the forecast may miss it.")
    if ahead.failed:
        reasons.append(f"{count(ahead.failed, 'run')} failed; the figures are of the rest.")
    return Finding(question, answer, reasons)
