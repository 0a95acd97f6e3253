"""Users' rules on the coefficients, and the check that they rule each row on its own."""

from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.model.rules import RULE_FAILURES, Rules, affine_arguments
from aa_cvx.steps.rules.rule import PROBES, Frame, Rule

_ROUNDING = 1e-9
_TINY = 1e-300
# A solver is given at most so many coefficients at a time.
_MOST_COEFFICIENTS = 8000
_FOR_ANY_SELECTION = (
    "Row i of W is row rows[i] of X, so look up your own tables with rows, as in prior[rows], and "
    "select from W with a test of rows, as in W[np.isin(rows, known)]."
)


class CoefficientRule(Rule):
    """The rules on all rows' coefficients. `penalty` is their plain sum over the rows.

    A row's share multiplies its loss and its penalty alike, so its best coefficients do not depend
    on it. Only `mean_penalty` needs the shares.

    Parameters
    ----------
    rows : ndarray of shape (n,), or None for new rows
    """

    limits = None  # Linear rules that are worth reading as matrices are read by `LinearRule`.

    def __init__(
        self,
        rules: Rules,
        shape: tuple[int, int],
        rows: Indices | None,
        shares: Floats | None,
        objective_unit: float,
    ) -> None:
        n, k = shape
        probes = np.random.default_rng(0).dirichlet(np.ones(k), (PROBES // 2, n))
        frame = Frame(0.0, 1.0, np.ones(shape), probes, objective_unit)
        super().__init__("the coefficients", partial(rules.on_coefficients, rows=rows), frame)
        self._rules, self._rows, self._unit = rules, rows, objective_unit
        self._groups: list[tuple[float, Indices, Any, Any]] = []
        if self.auxiliary:
            raise InputError(
                "coefficient_rules creates a CVXPY variable, which could tie rows together. Write "
                "the rules in W alone, with atoms such as cp.abs, cp.maximum and cp.norm."
            )
        with exclusive_cvxpy():
            self._refuse_ties(*probes[:2])
            if self.has_penalty and rows is not None and n > 1:
                self._refuse_means(probes[0])
            if self.has_penalty and shares is not None:
                self._groups = [
                    (share, *self._written_for(np.flatnonzero(shares == share), k))
                    for share in np.unique(shares[shares > 0])
                ]

    def value(self, point: Floats, total: bool = False) -> tuple[float, float]:
        """Do as `Rule.value` does, but count 0·log 0 as zero."""
        penalty, violation = super().value(point, total)
        if penalty == np.inf:
            with exclusive_cvxpy():
                penalty = _at(point, self.position, self.penalty)
        return penalty, violation

    @cached_property
    def parts(self) -> list[tuple[slice, "CoefficientRule"]]:
        """Runs of rows with their rules; all rows at once if the function cannot be given fewer."""
        n, k = self.widths.shape
        size, rows = _MOST_COEFFICIENTS // k + 1, self._rows
        spans = [slice(first, min(first + size, n)) for first in range(0, n, size)]
        try:
            if len(spans) > 1 and self._is_the_same_on(spans):
                return [
                    (
                        s,
                        CoefficientRule(
                            self._rules, (s.stop - s.start, k), _of(rows, s), None, self._unit
                        ),
                    )
                    for s in spans
                ]
        except RULE_FAILURES:
            pass
        return [(slice(0, n), self)]

    def mean_penalty(self, W: Floats) -> float:
        """Return Σ share·penalty over the rows."""
        if not self._groups:
            return self.value(W)[0] / len(W)
        with exclusive_cvxpy():
            return sum(share * _at(W[rows], *written) for share, rows, *written in self._groups)

    def _is_the_same_on(self, spans: list[slice]) -> bool:
        """Say whether the rules of some runs of rows, taken together, are those of all rows."""
        import cvxpy as cp

        def written(spans: list[slice]) -> list[tuple[slice, Any, Any, list[Any]]]:
            variables = [cp.Variable(self.widths[span].shape) for span in spans]
            return [
                (span, W, *self._rules.on_coefficients(W, _of(self._rows, span)))
                for span, W in zip(spans, variables, strict=True)
            ]

        def measured(parts: list[tuple[slice, Any, Any, list[Any]]], probe: Floats) -> Floats:
            total, excesses = 0.0, [np.zeros(0)]
            for span, W, penalty, constraints in parts:
                W.value = probe[span]
                total += float(penalty.value)
                excesses += [np.ravel(_excess(constraint)) for constraint in constraints]
            return np.append(np.sort(np.concatenate(excesses)), total)

        # A hinge may be flat at a random mix. But it is convex, so it is highest at some corner.
        random = self._probes[0]
        near_corners = (0.999999 * corner + 1e-6 * random for corner in np.eye(random.shape[1]))
        with exclusive_cvxpy():
            whole, in_parts = written([slice(None)]), written(spans)
            for probe in chain([random], near_corners):
                wanted, found = measured(whole, probe), measured(in_parts, probe)
                if wanted.shape != found.shape or not np.allclose(wanted, found, _ROUNDING, 0):
                    return False
        return True

    def _written_for(self, rows: Indices, k: int) -> tuple[Indices, Any, Any]:
        import cvxpy as cp

        W = cp.Variable((len(rows), k))
        try:
            return rows, W, self._rules.on_coefficients(W, rows)[0] / self._unit
        except RULE_FAILURES as error:
            raise InputError(
                f"coefficient_rules failed when it was given only some of the rows ({error}). "
                + _FOR_ANY_SELECTION
            ) from error

    def _refuse_ties(self, first: Floats, second: Floats) -> None:
        """Exchange some rows between two sets of coefficients, and see what that changes.

        A sum over rows keeps its total, and a limit on each row keeps its worse value. Any two rows
        differ in some bit of their numbers, so one exchange for each bit tries every pair.
        The atoms' arguments are tried too, since a hinge hides a tie wherever it is flat.
        """
        arguments = list(affine_arguments(self.penalty, self.constraints))

        def measured(*pair: Floats) -> list[Floats]:
            penalties, excesses = [], []
            for W in pair:
                self.position.value = W
                penalties.append(self.penalty.value)
                excesses.append([*map(_excess, self.constraints), *(a.value for a in arguments)])
            return [np.sum(penalties), *map(np.maximum, *excesses)]

        expected, numbers = measured(first, second), np.arange(len(first))[:, None]
        for bit in range((len(first) - 1).bit_length()):
            half = numbers >> bit & 1
            found = measured(np.where(half, first, second), np.where(half, second, first))
            for number, (value, wanted) in enumerate(zip(found, expected, strict=True)):
                noise = _ROUNDING * (1.0 if number else np.abs(wanted) + _ROUNDING)
                if (np.abs(value - wanted) > noise + _ROUNDING * np.abs(wanted)).any():
                    raise InputError(
                        "A rule in coefficient_rules ties rows together, so a row's mix would "
                        "depend on the other rows. Constrain each row on its own, and write "
                        "penalties as sums over the rows."
                    )

    def _refuse_means(self, W: Floats) -> None:
        halves = np.array_split(np.arange(len(W)), 2)
        parts = [_at(W[rows], *self._written_for(rows, W.shape[1])[1:]) for rows in halves]
        whole = _at(W, self.position, self.penalty)
        if abs(whole - sum(parts)) > 1e-6 * np.abs(parts).sum():
            raise InputError(
                "A penalty in coefficient_rules changes when the rows are given in two halves. "
                "Write it as a plain sum over the rows; the fit divides it by n, like the loss. "
                + _FOR_ANY_SELECTION
            )


def _of(rows: Indices | None, span: slice) -> Indices | None:
    return None if rows is None else rows[span]


def _excess(constraint: Any) -> Any:
    """Return how far a constraint is from holding; negative where an inequality has slack."""
    from cvxpy.constraints import Equality, Inequality

    if isinstance(constraint, Inequality):
        return constraint.expr.value
    if isinstance(constraint, Equality):
        return np.abs(constraint.expr.value)
    return constraint.violation()


def _at(W: Floats, variable: Any, penalty: Any) -> float:
    """Evaluate a penalty, in which 0·log 0 is zero. Outside its domain it is infinite."""
    for value in W, np.where(W, W, _TINY):
        variable.value = value
        if not np.isnan(found := float(penalty.value)):
            return found
    return np.inf
