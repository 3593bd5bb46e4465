"""Models of population cycles in JAX: write one once, then simulate, fit, sweep and continue it.

The public names are listed in `__init__.pyi`, and each is imported when it is first used.
"""

import os
import sys

import lazy_loader

__version__ = "0.2.0"

if "JAX_ENABLE_X64" not in os.environ:
    # The variable reaches a JAX that is imported later, so `--help` need not import it now.
    os.environ["JAX_ENABLE_X64"] = "1"
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
