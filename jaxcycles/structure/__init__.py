"""Traced programs: reading what they do, and writing them as kernels for a GPU."""

from jaxcycles.structure._jaxprs import (
    Sources,
    as_usual,
    contents,
    inner_equations,
    interpret,
    is_continuous_call,
    is_lapack,
    sources,
)
from jaxcycles.structure._kernel._source import Source, sheet, write_kernel

__all__ = [
    "Source",
    "Sources",
    "as_usual",
    "contents",
    "inner_equations",
    "interpret",
    "is_continuous_call",
    "is_lapack",
    "sheet",
    "sources",
    "write_kernel",
]
