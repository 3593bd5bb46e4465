"""The engines that score a problem. Each is an `AbstractLikelihood`, listed in `_choice.py`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
