"""Statistics of a series, simulated or observed."""

from typing import TYPE_CHECKING

import lazy_loader

from jaxcycles.cycles._describe import describe as describe
from jaxcycles.cycles._description import Description as Description
from jaxcycles.cycles._pattern_result import Patterns as Patterns
from jaxcycles.cycles._patterns import patterns as patterns
from jaxcycles.cycles._phases import phase_codes as phase_codes
from jaxcycles.cycles._series import acf_period as acf_period
from jaxcycles.cycles._series import amplitude as amplitude
from jaxcycles.cycles._series import autocorrelation as autocorrelation
from jaxcycles.cycles._series import growth_rates as growth_rates
from jaxcycles.cycles._series import partial_autocorrelation as partial_autocorrelation
from jaxcycles.cycles._series import periodogram as periodogram
from jaxcycles.cycles._series import s_index as s_index
from jaxcycles.cycles._series import spectral_period as spectral_period
from jaxcycles.cycles._synchrony import synchrony as synchrony

if TYPE_CHECKING:
    from jaxcycles.cycles._lyapunov import Lyapunov as Lyapunov
else:
    # It needs Diffrax, which is slow to import, and which no description of data does.
    __getattr__ = lazy_loader.attach(__name__, submod_attrs={"_lyapunov": ["Lyapunov"]})[0]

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
