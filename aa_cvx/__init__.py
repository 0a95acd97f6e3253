"""Archetypal analysis with pluggable QP solvers and a certificate for every answer."""

import lazy_loader

from aa_cvx._util.version import __version__ as __version__

# The names in __init__.pyi load on first use, so that the command line starts without NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
