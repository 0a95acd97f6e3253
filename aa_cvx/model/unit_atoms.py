"""Rewrites a CVXPY expression, with the same value, so that its atoms see numbers near one.

CVXPY gives each atom a hidden variable as large as its argument, and solvers measure their
tolerances against the largest variable. In the data's units, that one could swamp the weights.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# The atoms with f(s·x) = s·f(x) for s > 0, by the names of their classes.
_HOMOGENEOUS = frozenset(
    [
        "abs",
        "norm1",
        "norm_inf",
        "Pnorm",
        "PnormApprox",
        "maximum",
        "minimum",
        "max",
        "min",
        "sum_largest",
    ]
)


def with_unit_atoms(expression: Any, probed: Callable[[Any], Any]) -> Any:
    """Write each f(x) of degree p as s^p·f(x/s), where s is the largest x that `probed` gives."""
    if not expression.args or expression.is_affine():
        return expression
    arguments = [with_unit_atoms(argument, probed) for argument in expression.args]
    degree, count = _degree(expression)
    size = max((np.ma.filled(abs(probed(a)), 0).max() for a in arguments[:count]), default=0)
    if not 1e-100 < size < 1e100:
        return expression.copy(arguments)
    scaled = [argument / size for argument in arguments[:count]]
    return size**degree * expression.copy(scaled + arguments[count:])


def _degree(atom: Any) -> tuple[float, int]:
    """Return an atom's degree, and in how many of its first arguments it has that degree."""
    name = type(atom).__name__
    if name in _HOMOGENEOUS:
        return 1, len(atom.args)
    if name in ("quad_over_lin", "QuadForm"):
        return 2, 1
    if name in ("power", "Power", "PowerApprox") and abs(atom.p.value) <= 2:
        return float(atom.p.value), 1
    return 1, 0
