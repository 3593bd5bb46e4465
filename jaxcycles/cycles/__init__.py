"""Statistics of a series, simulated or observed."""

from jaxcycles.cycles._describe import describe as describe
from jaxcycles.cycles._description import Description as Description
from jaxcycles.cycles._pattern_result import Patterns as Patterns
from jaxcycles.cycles._patterns import patterns as patterns
from jaxcycles.cycles._periods import acf_period as acf_period
from jaxcycles.cycles._periods import periodogram as periodogram
from jaxcycles.cycles._periods import spectral_period as spectral_period
from jaxcycles.cycles._series import amplitude as amplitude
from jaxcycles.cycles._series import autocorrelation as autocorrelation
from jaxcycles.cycles._series import growth_rates as growth_rates
from jaxcycles.cycles._series import partial_autocorrelation as partial_autocorrelation
from jaxcycles.cycles._series import phase_codes as phase_codes
from jaxcycles.cycles._series import s_index as s_index
from jaxcycles.cycles._series import synchrony as synchrony

__all__ = [
    "acf_period",
    "amplitude",
    "autocorrelation",
    "growth_rates",
    "partial_autocorrelation",
    "periodogram",
    "phase_codes",
    "s_index",
    "spectral_period",
    "synchrony",
]
