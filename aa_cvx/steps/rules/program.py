"""What all steps under rules share: a quadratic in the block's move, and how solvers are asked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Answer, Backend, CvxpyBackend
from aa_cvx.steps.rules.rule import ACCURATE_BACKEND, Rule, options_for_rows

_TIGHT_ACCURACY, _ACCURACY, _LOOSE_ACCURACY = 1e-11, 1e-9, 1e-7
# Solvers' tolerances are absolute, and they reach about this one on a problem of unit size.
_SOLVER_REACH = 1e-8
_MOST_ZOOM = 1e4
# Interior-point solvers leave weights like these where they mean zero.
_STRAY_WEIGHT = 1e-11


class RuledProgram:
    """Minimise ΔᵀQΔ − 2·descent·Δ + penalty, for the move Δ from `start`, under a rule.

    Q is a sparse `matrix` on the block's entries, listed row by row, or None for no curvature. If
    the block is `n_rows` independent rows, `tolerance` is the gap for each.

    Attributes
    ----------
    move : cvxpy.Variable
        Δ in multiples of the rule's widths, magnified by `zoom`.
    links : list
        The constraints beside the rule's. The caller adds those that keep the block in its set.
    """

    def __init__(
        self,
        rule: Rule,
        start: Floats,
        matrix: Any,
        descent: Floats,
        tolerance: float,
        n_rows: int | None = None,
    ) -> None:
        import cvxpy as cp

        self._rule, widths = rule, rule.widths.ravel()
        self._accuracy: float | None
        if n_rows is None:
            self.zoom, self._n_rows, self._accuracy = zoom_for(tolerance), 1, None
        else:
            # Many rows move by very different amounts, so no one magnification would suit them.
            self.zoom, self._n_rows = 1.0, n_rows
            self._accuracy = min(max(10 * tolerance, 1e-10), 1e-8)
        self.move = cp.Variable(start.size, name="move")
        offset = cp.vec(rule.position, order="C") - start.ravel() / widths
        self.links = [self.move == self.zoom * offset]
        self._cost = (
            self.zoom**2 * rule.penalty - 2 * self.zoom * (descent.ravel() * widths) @ self.move
        )
        if matrix is not None:
            scaled = sparse.diags_array(widths) @ matrix @ sparse.diags_array(widths)
            self._cost += cp.quad_form(
                self.move, sparse.csc_array(scaled + scaled.T) / 2, assume_PSD=True
            )

    def answers(self, backend: CvxpyBackend, variable: Any) -> Iterator[Answer]:
        """Yield a variable's values after each of the solver's attempts."""
        import cvxpy as cp

        problem = cp.Problem(cp.Minimize(self._cost), [*self._rule.constraints, *self.links])
        for accuracy, options in attempts(backend, self._accuracy):
            options = options | options_for_rows(backend, accuracy, self._n_rows)
            with exclusive_cvxpy():
                answer = backend.run(problem, variable, accuracy, general=True, **options)
            yield answer

    def lower_bound(self, penalty: float, finer: float = 1.0) -> float:
        """Bound the least value from below, given the penalty at the start; −inf on failure.

        For independent rows, it first asks for an accuracy that is so many times `finer`.
        """
        constant = self.zoom**2 * penalty
        first = None if self._accuracy is None else max(self._accuracy / finer, _TIGHT_ACCURACY)
        with exclusive_cvxpy():
            least, error = self._rule.least(
                self._cost - constant, *self.links, first=first, n_rows=self._n_rows
            )
        # The solver's relative tolerance applies to its own objective, which has the constant.
        error *= 1 + abs(constant) / (self._n_rows + abs(least))
        return (least - error) / self.zoom**2 + penalty if error < np.inf else -np.inf


def require_support(backend: Backend, rule: Rule) -> None:
    """Refuse a backend that cannot solve a step under this rule."""
    import cvxpy as cp

    remedy = "Use backend='clarabel', which takes every convex rule."
    if not isinstance(backend, CvxpyBackend):
        raise InputError(
            f"Backend {backend.name!r} solves plain simplex QPs only, but there are constraints or "
            f"a penalty on {rule.name}. {remedy}"
        )
    with exclusive_cvxpy():
        cost = cp.sum_squares(rule.position) + rule.penalty
        try:
            cp.Problem(cp.Minimize(cost), rule.constraints).get_problem_data(backend.solver.upper())
        except cp.SolverError:
            raise InputError(
                f"Backend {backend.name!r} cannot take the cones that the rules of {rule.name} "
                f"need. {remedy}"
            ) from None


def backend_for_rules(backend: Backend) -> CvxpyBackend:
    """Return the backend itself. An audit's may know no rules, and then Clarabel stands in."""
    return backend if isinstance(backend, CvxpyBackend) else ACCURATE_BACKEND


def attempts(backend: CvxpyBackend, accuracy: float | None = None) -> list[tuple[float, Any]]:
    """List the accuracies and options to try in turn.

    A step of many rows gives its own `accuracy`, and for it patience comes last.
    """
    first = _ACCURACY if accuracy is None else accuracy
    retries = [(first, dict(options)) for options in backend.entry.retries]
    if accuracy is None:
        return [(first, {}), *retries, (_TIGHT_ACCURACY, {}), (_LOOSE_ACCURACY, {})]
    return [(first, {}), (10 * first, {}), (_LOOSE_ACCURACY, {}), *retries]


def note_trouble(rule: Rule, backend: CvxpyBackend, status: str) -> None:
    """Keep the reason for a failed step, for the warning."""
    rule.trouble = (
        f"{backend.name!r} gave no accurate answer that meets the rules of {rule.name}; its last "
        f"status was {status!r}. "
        + ("Loosen or rescale them." if backend.name == "clarabel" else "Try 'clarabel'.")
    )


def without_strays(weights: Floats) -> Floats:
    """Put a solver's weights exactly on the simplex; NaN if they are nowhere near it."""
    with np.errstate(invalid="ignore"):
        weights = np.where(weights <= _STRAY_WEIGHT, 0, weights)
        return weights / weights.sum(axis=-1, keepdims=True)


def zoom_for(tolerance: float) -> float:
    """Return the factor on lengths that brings a tolerance within a solver's reach."""
    return float(np.sqrt(np.clip(_SOLVER_REACH / max(tolerance, 1e-300), 1, _MOST_ZOOM**2)))
