"""The engines that score a problem. Each is an `AbstractLikelihood`, listed in `_choice.py`."""
