"""The individual-based vole model of Radchuk, Ims and Andreassen (2016).

Voles of one patch, sex and class are exchangeable, so counts of them follow the same distribution
as a record for each vole would. `_summer`, `_dispersal` and `_winter` hold the processes, which
work on many runs at once: the last axis of every array, parameters included, is the run.
"""

from jaxcycles.models._vole_ibm._model import VoleIBM

__all__ = ["VoleIBM"]
