"""What all checks share: calling a student's code, and comparing what it returns.

A check takes the answer, and returns a sentence on what it tried, or raises `Mistake` or `Blank`.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends import solve
from aa_cvx.qp import SimplexQP

Check = Callable[[Any], str]
# Students' answers may come from a solver at its default accuracy.
SOLVER_TOL = 1e-4


class Mistake(Exception):
    """The answer is wrong. The message is for the student."""


class Blank(Exception):
    """There is no answer yet."""


def require(condition: Any, message: str) -> None:
    """Raise `Mistake` unless the condition holds."""
    if not condition:
        raise Mistake(message)


def call(function: Any, *arguments: Any) -> Any:
    """Call a student's function on copies of the arrays, which it may change."""
    require(callable(function), "Pass the function itself, without brackets after its name.")
    try:
        result = function(*(a.copy() if isinstance(a, np.ndarray) else a for a in arguments))
    except Exception as error:
        raise Mistake(
            f"Your code raised {type(error).__name__}: {str(error).rstrip('.')}."
        ) from error
    if result is None or result is ...:
        raise Blank("Your function returns nothing. Write its body, and end it with return.")
    return result


def numbers(result: Any, shape: tuple[int, ...], what: str = "The result") -> Floats:
    """Convert to finite numbers of this shape, in which −1 stands for any length."""
    hint = " A CVXPY variable has its numbers in .value." * hasattr(result, "is_dcp")
    try:
        require(not hint and not np.iscomplexobj(result), f"{what} must be real numbers.{hint}")
        array = np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        raise Mistake(f"{what} must be numbers, but is a {type(result).__name__}.") from None
    fits = array.ndim == len(shape) and all(
        length in (-1, own) for length, own in zip(shape, array.shape, strict=True)
    )
    wanted = f"have the shape {shape}".replace("-1", "any") if shape else "be a single number"
    require(fits, f"{what} must {wanted}, but has the shape {array.shape}.")
    require(np.isfinite(array).all(), f"{what} holds NaN or infinity. Look for a division by zero.")
    return array


def pair(result: Any, names: str) -> tuple[Any, Any]:
    """Unpack a result that must be two things."""
    try:
        first, second = result
    except (TypeError, ValueError):
        raise Mistake(f"The answer must be two things: {names}.") from None
    return first, second


class Case(NamedTuple):
    """What an answer gave and should have given. `slips` has the advice for known wrong values."""

    result: Any
    right: Any
    text: str
    slips: Mapping[str, Any]
    tol: float = 1e-6

    def gave(self, value: Any) -> bool:
        """Tell whether the result is this value."""
        found = numbers(self.result, np.shape(self.right))
        return bool(np.allclose(found, value, rtol=self.tol, atol=self.tol))


def by_cases(success: str) -> Callable[[Callable[[Any], Iterator[Case]]], Check]:
    """Make a check of a function that yields cases. `success` is said if all are right.

    Two slips can give one value in one case, so a slip is named only if it explains every wrong
    case of its kind.
    """

    def check(cases: Callable[[Any], Iterator[Case]], answer: Any) -> str:
        wrong = []
        try:
            for case in cases(answer):
                if not case.gave(case.right):
                    wrong.append(case)
        except (Mistake, Blank):
            if not wrong:  # Otherwise the earlier mistake comes first.
                raise
        if not wrong:
            return success
        first = wrong[0]
        alike = [case for case in wrong if case.slips.keys() == first.slips.keys()]
        advice = [text for text in first.slips if all(c.gave(c.slips[text]) for c in alike)]
        found = f"the answer is {shown(first.right)}, but yours is {shown(first.result)}."
        raise Mistake(" ".join([f"{first.text}, {found}", *advice[:1]]))

    return lambda cases: partial(check, cases)


def expect_truth(result: Any, right: bool, case: str) -> None:
    """Require the right one of True and False. `case` says what was given, and why it is so."""
    require(
        isinstance(result, bool | np.bool_),
        f"The result must be True or False, but is a {type(result).__name__}.",
    )
    require(result == right, f"{case}, so the answer is {right}, but yours is {result}.")


def require_simplex(weights: Floats) -> None:
    """Require weights that are not negative and sum to one in each row."""
    require(weights.min() >= -SOLVER_TOL, f"A weight is negative: {weights.min():.3g}.")
    sums = np.atleast_1d(weights.sum(axis=-1))
    worst = sums[np.abs(sums - 1).argmax()]
    require(
        abs(worst - 1) <= SOLVER_TOL,
        f"Each mix's weights must sum to 1, but one sums to {worst:.5g}.",
    )


def shown(value: Any) -> str:
    """Write a number or a small array on one line."""
    style: Any = {"all": lambda x: f"{x:z.6g}"}
    text = np.array2string(np.asarray(value, float), separator=", ", formatter=style, threshold=12)
    return " ".join(text.split())


def nearest_weights(points: Floats, targets: Floats) -> Floats:
    """Solve a simplex QP to rounding."""
    return solve(SimplexQP(points, targets), "active-set").weights


def fits_in_progress() -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield X, W and Z of several shapes. W is optimal for Z, which lies in the data's hull."""
    rng = np.random.default_rng(0)
    for n, d, k in (20, 2, 3), (30, 3, 4), (25, 4, 2):
        X = rng.normal(size=(n, d)) + 1
        Z = (3 * X[:k] + X.mean(axis=0)) / 4
        yield X, nearest_weights(Z, X), Z
