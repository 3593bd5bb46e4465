"""The report's tables, with flat columns, as they are shown and saved."""

import pandas as pd

from jaxcycles.report._analysis import Analysis


def tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """Every table that the analysis gave, by the name of its file."""
    made = {"series": _series(analysis), "statistics": _statistics(analysis)}
    if analysis.cycle or analysis.dependence:
        made["tests"] = _tests(analysis)
    if analysis.description.sites > 1:
        made["sites"] = _sites(analysis)
    if analysis.comparison is not None:
        ranked = analysis.comparison.sort_values("r2_pred", ascending=False, kind="stable")
        columns = ["r2_pred", "r2", "parameters", "n", "rss", "aic", "delta_aic", "status"]
        made["models"] = ranked[columns].reset_index()
        made["models"].attrs = {}
    if analysis.bootstrap is not None:
        made["parameters"] = analysis.bootstrap.to_pandas().reset_index()
        if len(analysis.bootstrap.fit.left_out):
            made["left_out"] = analysis.bootstrap.fit.left_out.copy()
    if analysis.derived is not None:
        made["derived"] = analysis.derived.reset_index()
    if analysis.check is not None:
        made["check"] = analysis.check.reset_index()
    if analysis.forecast is not None:
        made["forecast"] = analysis.forecast.to_pandas().reset_index()
    return made | {"data": analysis.panel.to_pandas()}


def _series(analysis: Analysis) -> pd.DataFrame:
    description = analysis.description
    return pd.DataFrame(
        {
            "year": description.years,
            "density": description.density,
            "sites": analysis.sites_sampled,
            "phase": description.phases,
        }
    )


def _statistics(analysis: Analysis) -> pd.DataFrame:
    description = analysis.description
    names = ("values", "zeros", "missing", "sum", "sites", "acf_period", "spectral_period")
    names += ("amplitude", "s_index", "synchrony", "peak_above")  # type: ignore[assignment]
    values = [float(getattr(description, name)) for name in names]
    return pd.DataFrame({"statistic": names, "value": values})


def _tests(analysis: Analysis) -> pd.DataFrame:
    rows = []
    if analysis.cycle:
        rows.append({"test": "period", "estimate": analysis.cycle.period, "p": analysis.cycle.p})
    if analysis.dependence:
        rows.append({"test": "direct"} | vars(analysis.dependence.direct))
        rows.append({"test": "delayed"} | vars(analysis.dependence.delayed))
    return pd.DataFrame(rows, columns=["test", "estimate", "se", "p"])


def _sites(analysis: Analysis) -> pd.DataFrame:
    density, tests = (
        pd.DataFrame(analysis.by_site, None, analysis.panel.sites),
        analysis.site_cycles,
    )
    columns = {"years": density.count(), "zeros": (density == 0).sum(), "mean": density.mean()}
    table = pd.DataFrame(columns)
    table["period"] = pd.Series({site: test.period for site, test in tests.items()}, dtype=float)
    table["p"] = pd.Series({site: test.p for site, test in tests.items()}, dtype=float)
    return table.rename_axis("site").reset_index()
