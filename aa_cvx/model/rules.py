"""Users' own convex constraints and penalties, as they wrote them, in the data's units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from aa_cvx._util.checks import Indices
from aa_cvx._util.errors import InputError

RuleFunction = Callable[..., Any]
Written = tuple[Any, list[Any]]  # A CVXPY penalty, and a list of constraints.

RULE_OPTIONS = {
    "constraints": "the archetype a and its number j, such as lambda a, j: [a[0] >= 0]",
    "penalty": "the archetype a and its number j, such as lambda a, j: cp.norm1(a - prior[j])",
    "archetype_rules": "the archetypes Z, such as lambda Z: [Z[0, 0] <= Z[1, 0]]",
    "coefficient_rules": "the coefficients W and their rows, such as lambda W, rows: [W <= 0.8]",
}


@dataclass(frozen=True)
class Rules:
    """The functions of the four options. Each method calls them on CVXPY expressions."""

    constraints: RuleFunction | None
    penalty: RuleFunction | None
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
        return _as_penalty(self.penalty and self.penalty(a, index), index), constraints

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
            written = self.coefficient_rules and self.coefficient_rules(W, rows)
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            if rows is not None:
                raise
            raise InputError(
                f"coefficient_rules failed on new rows ({error}). For those, rows is None: return "
                "only the rules that hold for any row, or an empty list."
            ) from error
        return _sorted_out(written, "coefficient_rules")


def _sorted_out(written: Any, name: str) -> Written:
    """Split a rule's list into the sum of its expressions, and its constraints."""
    import cvxpy as cp

    is_single = written is None or isinstance(written, cp.Expression | cp.Constraint)
    penalty, constraints = cp.Constant(0.0), []
    for item in written if not is_single and hasattr(written, "__iter__") else [written]:
        if isinstance(item, cp.Constraint):
            constraints += [_convex_constraint(item, f"in {name}")] * (item.size > 0)
        elif isinstance(item, cp.Expression) and item.size <= 1:
            penalty = penalty + _convex_penalty(item, f"in {name}")
        elif isinstance(item, int | float) and not isinstance(item, bool):
            penalty = penalty + item
        elif item is not None:
            what = f"an expression of shape {item.shape}" if hasattr(item, "is_dcp") else repr(item)
            raise InputError(
                f"{name} must return a list of CVXPY constraints and scalar expressions, but it "
                f"holds {what}. Add up a vector with cp.sum."
            )
    return penalty, constraints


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
