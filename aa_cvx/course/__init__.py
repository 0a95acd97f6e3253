"""What the course's notebooks use: the check of an exercise, and a fit to step through."""

import lazy_loader

# Loaded on first use: writing the notebooks needs no NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
