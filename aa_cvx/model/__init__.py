"""What is minimised: a `Model` and its terms. Nothing here solves anything."""

import lazy_loader

# Loaded on first use: the command line needs `options` before it needs NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
