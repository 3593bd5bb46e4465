"""`fit`, `infer`, and what follows from either.

`_fitting` and `_bayes` know nothing of each other. Both may use `_futures` and `_tables`, below
them; `_forecast` and `_compare` lie above.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
