"""Tables in and out."""

import lazy_loader

# Loaded on first use: the command line needs `names` before it needs NumPy or Arrow.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
