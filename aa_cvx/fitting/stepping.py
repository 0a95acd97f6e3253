"""One solved step of a descent, as users see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx.data import LocalData
from aa_cvx.fitting.loop import Solved
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.qp import SimplexQP


@dataclass(frozen=True, repr=False, eq=False)
class Step:
    """One solved subproblem of a fit.

    Attributes
    ----------
    kind : {"B", "A"}
    iteration : int
        Counted from 0. An iteration whose look-ahead is rejected runs a second time.
    index : int or None
        Which archetype an A-step moved.
    qp : SimplexQP
        The B-step, or the A-step on its working set without any rules. Its columns are divided by
        `scale`.
    weights : ndarray
        The fit's answer: (n, k) for a B-step and (1, q) for an A-step.
    archetypes : ndarray of shape (k, d)
        After the step, in the data's units. With a look-ahead, those that await their A-step may
        be outside the hull.
    objective : float
        At these archetypes and the latest coefficients; an upper bound if the loss reweights rows.
    working_set : ndarray of shape (q,), or None
        The rows of X that are an A-step's points.
    scale : ndarray of shape (d,), or float
        The columns' standard deviations if the model standardises them, and otherwise ones.
    """

    kind: Literal["B", "A"]
    iteration: int
    index: int | None
    qp: SimplexQP
    weights: Floats
    archetypes: Floats
    objective: float
    working_set: Indices | None
    scale: Floats | float = 1.0
    _forms: Mapping[str, Callable[[], Any]] = field(default_factory=dict)

    def to_cvxpy(self, form: str = "least-squares") -> tuple[Any, Any]:
        """Write the step in CVXPY.

        Parameters
        ----------
        form : {"least-squares", "gram", "model"}
            The first two are what a backend solves: a form of `qp`. Under rules that is the
            least-squares form with the rules added. ``"model"`` is the whole objective, written
            from the model's terms, with everything but this step's weights held fixed.

        Returns
        -------
        problem : cvxpy.Problem
        w : cvxpy.Expression
            Of the shape of `weights`.
        """
        if form not in ("least-squares", "gram", "model"):
            raise InputError(f"form must be 'least-squares', 'gram' or 'model', but is {form!r}.")
        if form == "gram" and "least-squares" in self._forms:
            raise InputError("A step under rules has no Gram form. Use form='least-squares'.")
        return self._forms[form]() if form in self._forms else self.qp.to_cvxpy(form)

    def __repr__(self) -> str:
        what = "B-step" if self.index is None else f"A-step for archetype {self.index}"
        return f"Step({what}, iteration {self.iteration}, objective {self.objective:.8g})"


def describe(solved: Solved, solver: StepSolver, iteration: int, W: Floats) -> Step:
    """Take a solved step, and the latest coefficients W, to the data's units."""
    problem, j = solver.problem, solved.index
    assert isinstance(problem.data, LocalData)
    X, units = problem.data.source, problem.data.units
    Z, scale = units.restore(solved.Z), units.column_scale
    penalty = sum(archetype.penalty for archetype in solved.archetypes)
    objective = (solved.quadratic.value(solved.Z) + penalty) * units.scale**2
    if j is None or solved.target is None:
        forms = {"model": partial(_from_terms, problem, Z)}
        qp = SimplexQP(Z / scale, X / scale)
        return Step("B", iteration, None, qp, W, Z, objective, None, scale, forms)
    rows, weights = solved.archetypes[j].index.copy(), np.array([solved.archetypes[j].weights])
    points = problem.model.hull.value(X[rows], units.mean)
    qp = SimplexQP(points / scale, units.restore(solved.target) / scale)
    forms = {"model": partial(_from_terms, problem, Z, W, j, rows)}
    if j in problem.rules:
        curvature = solved.quadratic.curvatures[j]
        forms["least-squares"] = partial(_under_rules, problem, qp, j, curvature)
    return Step("A", iteration, j, qp, weights, Z, objective, rows, scale, forms)


def _under_rules(problem: Problem, qp: SimplexQP, index: int, curvature: float) -> tuple[Any, Any]:
    import cvxpy as cp

    from aa_cvx.qp import forms

    a, scale = cp.Variable(qp.points.shape[1], name="a"), problem.data.units.column_scale
    penalty, constraints = problem.model.rules.expression(cp.multiply(scale, a), index)
    return forms.with_rules(qp.points, qp.targets[0], a, penalty / curvature, constraints)


def _from_terms(
    problem: Problem, Z: Floats, W: Any = None, index: int = 0, rows: Indices | None = None
) -> tuple[Any, Any]:
    """Write the objective over W, or, if W is given, over one archetype's weights on `rows`."""
    import cvxpy as cp

    model, data = problem.model, problem.data
    everything, units = np.arange(data.shape[0]), data.units
    archetypes = [cp.Constant(point) for point in Z]
    if rows is None:
        W = w = cp.Variable((data.shape[0], model.k), name="w")
        constraints = [w >= 0, cp.sum(w, axis=1) == 1]
    else:
        archetypes[index], w, constraints = model.hull.expression(data.raw_rows(rows), units.mean)
    scaled = cp.multiply(
        model.fixed.expression(cp.vstack(archetypes)), 1 / units.column_scale[None]
    )
    residuals = data.raw_rows(everything) / units.column_scale - W @ scaled
    cost = data.shares_of(everything) @ model.loss.expression(residuals)
    cost += model.variance.expression(scaled)
    for j in problem.rules:
        if rows is not None and j == index:
            penalty, rules = model.rules.expression(archetypes[j], j)
            cost, constraints = cost + penalty, constraints + rules
        else:
            cost += problem.rules[j].value(units.normalize(Z[j]))[0] * units.scale**2
    return cp.Problem(cp.Minimize(cost), constraints), w
