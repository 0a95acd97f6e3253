"""Users' own convex constraints and penalties, as they wrote them, in the data's units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from aa_cvx._util.checks import Indices
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError

RuleFunction = Callable[..., Any]
Written = tuple[Any, list[Any]]  # A CVXPY penalty, and a list of constraints.

RULE_OPTIONS = {
    "constraints": "the archetype a and its number j, such as lambda a, j: [a[0] >= 0]",
    "penalty": "the archetype a and its number j, such as lambda a, j: cp.norm1(a - prior[j])",
    "archetype_rules": "the archetypes Z, such as lambda Z: [Z[0, 0] <= Z[1, 0]]",
    "coefficient_rules": "the coefficients W and their rows, such as lambda W, rows: [W <= 0.8]",
}
# What a user's function raises when `rows` is not what it expects.
RULE_FAILURES = (AttributeError, LookupError, TypeError, ValueError)
_FOR_ANY_ROW = (
    "For those, rows is None: test for that, and return only the rules that hold for any row, or "
    "an empty list."
)


@dataclass(frozen=True)
class Rules:
    """The functions of the four options. Each method calls them on CVXPY expressions."""

    constraints: RuleFunction | None = None
    penalty: RuleFunction | None = None
    archetype_rules: RuleFunction | None = None
    coefficient_rules: RuleFunction | None = None

    def __post_init__(self) -> None:
        for name, usage in RULE_OPTIONS.items():
            if (rule := getattr(self, name)) is not None and not callable(rule):
                raise InputError(f"{name} must be a function of {usage}, but is {rule!r}.")

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in RULE_OPTIONS)

    def expression(self, a: Any, index: int) -> Written:
        """Write the rules of archetype `index` alone, which is the expression `a`."""
        constraints = _as_constraints(self.constraints and self.constraints(a, index), index)
        penalty = _as_penalty(self.penalty and self.penalty(a, index), index)
        return _ready(penalty, constraints, f"archetype {index}")

    def on_archetypes(self, Z: Any, n_fixed: int) -> Written:
        """Write every rule on archetypes, for the expression Z of shape (k, d)."""
        rule = self.archetype_rules
        penalty, constraints = _sorted_out(rule and rule(Z), "archetype_rules")
        for index in range(n_fixed, Z.shape[0]):
            cost, limits = self.expression(Z[index], index)
            penalty, constraints = penalty + cost, constraints + limits
        return penalty, constraints

    def on_coefficients(self, W: Any, rows: Indices | None) -> Written:
        """Write the rules on the coefficients of some rows of the fitted X, or of new rows."""
        try:
            written = list(_items(self.coefficient_rules and self.coefficient_rules(W, rows)))
        except RULE_FAILURES as error:
            if rows is not None:
                raise
            raise InputError(
                f"coefficient_rules failed on a trial with {W.shape[0]} new rows ({error}). "
                + _FOR_ANY_ROW
            ) from error
        return _sorted_out(written, "coefficient_rules")


def require_same_for_all_rows(rules: Rules, n_fitted: int, k: int) -> None:
    """Refuse rules for new rows that single out some of them by position.

    NumPy takes None for a new axis, so ``prior[rows]`` does not fail by itself. It does on one more
    row than was fitted.
    """
    if singles_out_rows(rules, None, (n_fitted + 1, k)):
        raise InputError(
            f"coefficient_rules singles out particular rows, but these are new ones. {_FOR_ANY_ROW}"
        )


def singles_out_rows(rules: Rules, rows: Indices | None, shape: tuple[int, int]) -> bool:
    """Say whether the rules notice when all rows of W move on by one place, as ``W[:10]`` does."""
    import cvxpy as cp

    n, k = shape
    probe = np.random.default_rng(0).dirichlet(np.ones(k), n)
    with exclusive_cvxpy():
        W, found = cp.Variable(shape), []
        penalty, constraints = rules.on_coefficients(W, rows)
        parts = [penalty, *affine_arguments(penalty, constraints)]
        parts += [part for c in constraints for part in _measures(c)]
        parts = [part for part in parts if all(v is W for v in part.variables())]
        for shift in 0, 1:
            W.value = np.roll(probe, shift, axis=0)
            found.append([np.ravel(part.value) for part in parts if part.size])
    before, after = (np.sort(np.concatenate([[0.0], *values])) for values in found)
    return not np.allclose(before, after, rtol=1e-11, atol=1e-12, equal_nan=True)


def affine_arguments(penalty: Any, constraints: list[Any]) -> Iterator[Any]:
    """Yield the affine expressions of W to which the rules apply an atom that is not affine."""
    from cvxpy.atoms.affine.affine_atom import AffAtom

    left = [penalty, *(side for constraint in constraints for side in constraint.args)]
    while left:
        atom = left.pop()
        for argument in atom.args:
            if not argument.is_affine():
                left.append(argument)
            elif not (isinstance(atom, AffAtom) or argument.is_constant()) and argument.size:
                yield argument


def _measures(constraint: Any) -> list[Any]:
    """Return the expressions whose values decide whether a constraint holds."""
    from cvxpy.constraints import Equality, Inequality

    return [constraint.expr] if isinstance(constraint, Equality | Inequality) else constraint.args


def _sorted_out(written: Any, name: str) -> Written:
    """Split a rule's list into the sum of its expressions, and its constraints."""
    import cvxpy as cp

    penalty, constraints = cp.Constant(0.0), []
    for item in _items(written):
        if isinstance(item, cp.Constraint):
            constraints += [_convex_constraint(item, f"in {name}")] * (item.size > 0)
        elif isinstance(item, cp.Expression) and item.size <= 1:
            penalty = penalty + _convex_penalty(item, f"in {name}")
        elif isinstance(item, Real) and not isinstance(item, bool):
            penalty = penalty + float(item)
        elif item is not None:
            what = f"an expression of shape {item.shape}" if hasattr(item, "is_dcp") else repr(item)
            raise InputError(
                f"{name} must return a list of CVXPY constraints and scalar expressions, but it "
                f"holds {what}. Add up a vector with cp.sum."
            )
    return _ready(penalty, constraints, name)


def _items(written: Any) -> Iterator[Any]:
    """Yield what a rule returned, from any nesting of lists and generators."""
    is_numbers = isinstance(written, np.ndarray) and written.dtype != object
    is_single = is_numbers or hasattr(written, "is_dcp") or isinstance(written, str)
    if is_single or not hasattr(written, "__iter__"):
        yield written
    else:
        for item in written:
            yield from _items(item)


def _ready(penalty: Any, constraints: list[Any], name: str) -> Written:
    """Refuse parameters that have no value, and spell out the zeros that the penalty implies."""
    for parameter in (p for part in (penalty, *constraints) for p in part.parameters()):
        if parameter.value is None:
            raise InputError(
                f"The CVXPY parameter {parameter.name()} in the rules ({name}) has no value. Set "
                "its value first."
            )
    penalty, zeros = _with_zeros_as_constraints(penalty)
    return penalty, constraints + zeros


def _with_zeros_as_constraints(penalty: Any) -> tuple[Any, list[Any]]:
    """Return the penalty without the terms whose prior is zero, and the constraints for those.

    A divergence is infinite unless it is zero wherever its prior is, and no solver returns exact
    zeros by itself.
    """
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


def _as_constraints(written: Any, index: int) -> list[Any]:
    import cvxpy as cp

    if written is None:
        return []
    constraints = list(written) if hasattr(written, "__iter__") else [written]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"constraints(a, {index}) must return a list of CVXPY constraints on archetype "
                f"{index}, such as [a[0] >= 0], but it holds {constraint!r}."
            )
    return [_convex_constraint(constraint, f"on archetype {index}") for constraint in constraints]


def _as_penalty(written: Any, index: int) -> Any:
    import cvxpy as cp

    if written is None or isinstance(written, int | float):
        return cp.Constant(written or 0.0)
    if not (isinstance(written, cp.Expression) and written.is_scalar()):
        raise InputError(
            f"penalty(a, {index}) must return one number for archetype {index}, as a CVXPY "
            "expression such as cp.norm1(a - prior). Add up a vector with cp.sum."
        )
    return _convex_penalty(written, f"on archetype {index}")


def _convex_constraint(constraint: Any, place: str) -> Any:
    if not constraint.is_dcp():
        raise InputError(
            f"A constraint {place} is not convex by CVXPY's rules (DCP). Write it as "
            "convex <= concave, or as affine == affine."
        )
    return constraint


def _convex_penalty(penalty: Any, place: str) -> Any:
    import cvxpy as cp

    if not penalty.is_convex():
        raise InputError(
            f"The penalty {place} is not convex by CVXPY's rules (DCP). Build it from convex atoms "
            "with non-negative factors."
        )
    return cp.sum(penalty)
