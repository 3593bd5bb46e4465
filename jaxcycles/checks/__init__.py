"""What is asked of a user's model before a tool takes it, and whether it has been edited."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
