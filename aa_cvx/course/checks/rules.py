"""The exercises on rules: lesson 10. A rule is tried on values that it must allow or forbid."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from aa_cvx._util.errors import InputError
from aa_cvx.course.checks.marking import Case, Check, Mistake, by_cases, call, require, shown
from aa_cvx.model.rules import Rules


def _judge(answer: Any, option: str, value: Any, *more: Any) -> tuple[bool, float]:
    """Read a rule as a fit does. Return whether it allows the value, and its penalty there."""
    variable = cp.Variable(np.shape(value), value=np.array(value, float))
    written = call(answer, variable, *more)
    rules = Rules(**{option: lambda *_: written})
    try:
        if option == "constraints":
            penalty, constraints = rules.expression(variable, *more)
        elif option == "archetype_rules":
            penalty, constraints = rules.on_archetypes(variable, 0)
        else:
            penalty, constraints = rules.on_coefficients(variable, *more)
    except InputError as error:
        raise Mistake(str(error)) from None
    require(
        all(v is variable for part in (penalty, *constraints) for v in part.variables()),
        "Write the rule in the function's first argument alone. It needs no new variable.",
    )
    return all(constraint.value() for constraint in constraints), float(penalty.value)


def _expect_allowed(allowed: bool, fault: str, case: str) -> None:
    require(allowed or fault, f"Your rules forbid {case}, which should be allowed.")
    require(not (allowed and fault), f"Your rules allow {case}, although {fault}.")


def _limits(answer: Any) -> str:
    for a, j, fault in [
        ([13, 9], 1, ""),
        ([12, 4], 2, ""),
        ([14, 3], 0, ""),
        ([11.9, 2], 0, "its alcohol is below 12"),
        ([11.9, 5], 1, "its alcohol is below 12"),
        ([14.1, 2], 0, "its alcohol is above 14"),
        ([14.1, 5], 2, "its alcohol is above 14"),
        ([13, 3.1], 0, "its colour is above 3"),
    ]:
        _expect_allowed(_judge(answer, "constraints", a, j)[0], fault, f"archetype {j} at {a}")
    return "Your constraints allow and forbid the right places for each archetype."


@by_cases("Your rules order three or four archetypes, and charge for their range of colour.")
def _ladder(answer: Any) -> Iterator[Case]:
    for alcohol, colour, fault in [
        ([12, 12.5, 13], [3, 3, 3], ""),
        ([11, 13, 14.5], [2, 9, 4], ""),
        ([11, 12, 13, 14], [5, 1, 2, 8], ""),
        ([12, 12.4, 14], [3, 3, 3], "the first two are less than 0.5 apart"),
        ([11, 12, 13, 13.4], [3, 3, 3, 3], "the last two are less than 0.5 apart"),
        ([14, 13, 12], [3, 3, 3], "they fall"),
    ]:
        allowed, penalty = _judge(answer, "archetype_rules", np.transpose([alcohol, colour]))
        _expect_allowed(allowed, fault, f"archetypes with the alcohol {alcohol}")
        slips = {"Add the penalty to the list.": 0, "Multiply it by 0.01.": np.ptp(colour)}
        yield Case(
            penalty, 0.01 * np.ptp(colour), f"For the penalty on the colours {colour}", slips
        )


def _mixing(answer: Any) -> str:
    fine, with_last, pure = [0.8, 0.2, 0], [0.3, 0.3, 0.4], [0.1, 0.9, 0]
    for W, rows, fault in [
        ([fine, with_last], [9, 10], ""),
        ([with_last, fine], [50, 0], ""),
        ([with_last, with_last], [20, 21], ""),
        ([fine, pure], [20, 21], "a coefficient is above 0.8"),
        ([fine, with_last], [30, 9], "row 9 uses archetype 2"),
        ([with_last, fine], None, ""),
        ([pure, fine], None, "a coefficient is above 0.8"),
    ]:
        whose = "new rows, where rows is None" if rows is None else f"the rows {rows}"
        try:
            allowed, _ = _judge(answer, "coefficient_rules", W, rows and np.array(rows))
        except Mistake as mistake:
            raise Mistake(f"This is for {whose}. {mistake}") from mistake.__cause__
        _expect_allowed(allowed, fault, f"the coefficients {shown(W)} for {whose}")
    return "Your rules hold for any rows of the fit, and for new rows."


CHECKS: dict[str, Check] = {"10.1": _limits, "10.2": _ladder, "10.3": _mixing}
