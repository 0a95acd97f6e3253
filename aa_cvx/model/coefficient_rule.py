"""Users' rules on the coefficients, and the check that they rule each row on its own."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx.backends.cvxpy_backend import exclusive_cvxpy
from aa_cvx.model.rule import PROBES, Frame, Rule
from aa_cvx.model.rules import FOR_ANY_ROW, RULE_FAILURES, Rules

_ROUNDING = 1e-9
_TINY = 1e-300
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
        self._rules, self._unit = rules, objective_unit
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

    def mean_penalty(self, W: Floats) -> float:
        """Return Σ share·penalty over the rows."""
        if not self._groups:
            return self.value(W)[0] / len(W)
        with exclusive_cvxpy():
            return sum(share * _at(W[rows], *written) for share, rows, *written in self._groups)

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
        arguments = list(_affine_arguments(self.penalty, self.constraints))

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


def require_same_for_all_rows(rules: Rules, n_fitted: int, k: int) -> None:
    """Refuse rules for new rows that single out some of them by position.

    NumPy takes None for a new axis, so ``prior[rows]`` does not fail by itself. It does on one more
    row than was fitted.
    """
    if singles_out_rows(rules, None, (n_fitted + 1, k)):
        raise InputError(
            f"coefficient_rules singles out particular rows, but these are new ones. {FOR_ANY_ROW}"
        )


def singles_out_rows(rules: Rules, rows: Indices | None, shape: tuple[int, int]) -> bool:
    """Say whether the rules notice when all rows of W move on by one place, as ``W[:10]`` does."""
    import cvxpy as cp

    n, k = shape
    probe = np.random.default_rng(0).dirichlet(np.ones(k), n)
    with exclusive_cvxpy():
        W, found = cp.Variable(shape), []
        penalty, constraints = rules.on_coefficients(W, rows)
        parts = [penalty, *_affine_arguments(penalty, constraints)]
        parts += [part for c in constraints for part in _measures(c)]
        parts = [part for part in parts if all(v is W for v in part.variables())]
        for shift in 0, 1:
            W.value = np.roll(probe, shift, axis=0)
            found.append([np.ravel(part.value) for part in parts if part.size])
    before, after = (np.sort(np.concatenate([[0.0], *values])) for values in found)
    return not np.allclose(before, after, rtol=1e-11, atol=1e-12, equal_nan=True)


def _excess(constraint: Any) -> Any:
    """Return how far a constraint is from holding; negative where an inequality has slack."""
    from cvxpy.constraints import Equality, Inequality

    if isinstance(constraint, Inequality):
        return constraint.expr.value
    if isinstance(constraint, Equality):
        return np.abs(constraint.expr.value)
    return constraint.violation()


def _measures(constraint: Any) -> list[Any]:
    """Return the expressions whose values decide whether a constraint holds."""
    from cvxpy.constraints import Equality, Inequality

    return [constraint.expr] if isinstance(constraint, Equality | Inequality) else constraint.args


def _affine_arguments(penalty: Any, constraints: list[Any]) -> Iterator[Any]:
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


def _at(W: Floats, variable: Any, penalty: Any) -> float:
    """Evaluate a penalty, in which 0·log 0 is zero. Outside its domain it is infinite."""
    for value in W, np.where(W, W, _TINY):
        variable.value = value
        if not np.isnan(found := float(penalty.value)):
            return found
    return np.inf
