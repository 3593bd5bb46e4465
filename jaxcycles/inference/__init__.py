"""`fit`, `infer`, and what follows from either.

`_fitting` and `_bayes` know nothing of each other. Both may use `_futures` and `_tables`, below
them; `_forecast` and `_compare` lie above.
"""
