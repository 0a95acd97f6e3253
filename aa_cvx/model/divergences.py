"""A divergence from a prior is infinite unless it is zero wherever the prior is.

No solver returns exact zeros by itself, so they are asked for as constraints.
"""

from typing import Any

import numpy as np


def with_zeros_as_constraints(penalty: Any) -> tuple[Any, list[Any]]:
    """Return the penalty without the terms whose prior is zero, and the constraints for those."""
    import cvxpy as cp

    constraints = []

    def rewritten(expression: Any) -> Any:
        if not expression.args or expression.is_affine():
            return expression
        arguments = [rewritten(argument) for argument in expression.args]
        if isinstance(expression, cp.kl_div | cp.rel_entr) and arguments[1].is_constant():
            x, prior = arguments
            if (is_zero := np.broadcast_to(prior.value == 0, expression.shape) * 1.0).any():
                constraints.append(cp.multiply(is_zero, x) == 0)
                # Both atoms are zero at (1, 1).
                arguments = [cp.multiply(1 - is_zero, x) + is_zero, prior + is_zero]
        is_same = all(new is old for new, old in zip(arguments, expression.args, strict=True))
        return expression if is_same else expression.copy(arguments)

    return rewritten(penalty), constraints
