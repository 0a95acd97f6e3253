"""Which archetypes are under the very same rule, so that it is compiled once for all of them."""

import pickle
from collections.abc import Hashable
from typing import Any

from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx.model.rules import Rules


def first_alike(rules: Rules, n_columns: int, indices: range) -> dict[int, int]:
    """Map each archetype to the first one whose rule is written just as its own is."""
    import cvxpy as cp

    firsts: dict[Hashable, int] = {}
    with exclusive_cvxpy():
        a = cp.Variable(n_columns)

        def first(index: int) -> int:
            penalty, constraints = rules.expression(a, index)
            return firsts.setdefault(tuple(_tree(e, a) for e in (penalty, *constraints)), index)

        return {index: first(index) for index in indices}


def _tree(node: Any, a: Any) -> Hashable:
    """Describe an expression or a constraint. One with a helper variable equals no other."""
    import cvxpy as cp

    if isinstance(node, cp.Variable | cp.Parameter):
        return "a" if node is a else object()
    if isinstance(node, cp.Constant):
        return pickle.dumps(node.value)
    settings = node.get_data() or []
    if isinstance(node, cp.Constraint):
        settings = [value for value in settings if value is not node.id]
    return type(node).__name__, pickle.dumps(settings), tuple(_tree(part, a) for part in node.args)
