"""One solved step of a descent, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx.fitting.loop import Solved, total_penalty
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import StretchedArchetype
from aa_cvx.model.steps.solver import StepSolver
from aa_cvx.model.written_out import written_out
from aa_cvx.qp import SimplexQP


@dataclass(frozen=True, repr=False, eq=False)
class Step:
    """One solved subproblem of a fit.

    Attributes
    ----------
    kind : {"B", "A"}
        Whether this is a B-step or an A-step.
    iteration : int
        Counted from 0. An iteration whose look-ahead is rejected runs a second time.
    index : int or None
        Which archetype an A-step moved; None if it moved them all together.
    qp : SimplexQP or None
        The B-step, or the A-step on its working set, without any rules. Its columns are divided by
        `scale`. Under a likelihood, an A-step is one Newton step, and this is its quadratic. A
        joint A-step has none, and nor has a B-step in which rows weigh the columns differently.
    weights : ndarray
        The fit's answer: (n, k) for a B-step, (1, q) for an A-step, and (k − f, q) for a joint one.
    archetypes : ndarray of shape (k, d)
        After the step, in the data's units. With a look-ahead, those that await their A-step may
        be outside the hull.
    objective : float
        At these archetypes and the latest coefficients; an upper bound if the loss reweights rows.
    working_set : ndarray of shape (q,), or None
        The rows of X that are an A-step's points.
    scale : ndarray of shape (d,), or float
        The columns' standard deviations if the model standardises them, and otherwise ones; divided
        by the roots of any weights or curvatures that the step gives the columns.
    """

    kind: Literal["B", "A"]
    iteration: int
    index: int | None
    qp: SimplexQP | None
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
            from the model's terms, with everything but this step's weights held fixed. That is also
            the default for a step without a `qp`, and for a B-step under rules.

        Returns
        -------
        problem : cvxpy.Problem
        w : cvxpy.Expression
            Of the shape of `weights`.
        """
        if form not in ("least-squares", "gram", "model"):
            raise InputError(f"form must be 'least-squares', 'gram' or 'model', but is {form!r}.")
        if form == "gram" and "least-squares" in self._forms:
            raise InputError(
                "A step that is not a plain simplex QP has no Gram form. Use the default form."
            )
        return self._forms[form]() if form in self._forms or not self.qp else self.qp.to_cvxpy(form)

    @property
    def _title(self) -> str:
        whose = "all archetypes" if self.index is None else f"archetype {self.index}"
        return "B-step" if self.kind == "B" else f"A-step for {whose}"

    def __repr__(self) -> str:
        return f"Step({self._title}, iteration {self.iteration}, objective {self.objective:.8g})"


def describe(solved: Solved, solver: StepSolver, iteration: int, W: Floats) -> Step:
    """Take a solved step, and the latest coefficients W, to the data's units."""
    problem, j, quadratic = solver.problem, solved.index, solved.quadratic
    X, units, archetypes = problem.local.source, problem.data.units, solved.archetypes
    Z, scale = units.restore(solved.Z), units.column_scale
    objective = (quadratic.value(solved.Z) + total_penalty(archetypes, quadratic)) * problem.unit
    if solved.kind == "B":
        whole = partial(written_out, problem, Z)
        qp = None if problem.entry_loss else SimplexQP(Z / scale, X / scale)
        is_plain = qp and not problem.coefficient_rule
        forms = dict.fromkeys(["model"] if is_plain else ["model", "least-squares"], whole)
        return Step("B", iteration, None, qp, W, Z, objective, None, scale, forms)
    if j is None or solved.target is None:
        moved = range(len(problem.fixed), len(Z))
        rows = np.unique(np.concatenate([archetypes[i].index for i in moved]))
        weights = np.zeros((len(moved), len(rows)))
        for own, i in zip(weights, moved, strict=True):
            own[np.searchsorted(rows, archetypes[i].index)] = archetypes[i].weights
        whole = partial(written_out, problem, Z, W, moved, rows)
        forms = dict.fromkeys(["model", "least-squares"], whole)
        return Step("A", iteration, None, None, weights, Z, objective, rows, scale, forms)
    archetype = archetypes[j]
    if isinstance(archetype, StretchedArchetype):
        scale = scale / np.maximum(archetype.stretch, 1e-100)
    rows, weights = archetype.index.copy(), np.array([archetype.weights])
    points = problem.model.hull.value(X[rows], units.mean)
    qp = SimplexQP(points / scale, units.restore(solved.target) / scale)
    forms = {"model": partial(written_out, problem, Z, W, [j], rows)}
    if j in problem.rules:
        forms["least-squares"] = partial(_under_rules, problem, qp, j, quadratic.curvatures[j])
    return Step("A", iteration, j, qp, weights, Z, objective, rows, scale, forms)


def _under_rules(problem: Problem, qp: SimplexQP, index: int, curvature: float) -> tuple[Any, Any]:
    import cvxpy as cp

    from aa_cvx.qp import forms

    a, scale = cp.Variable(qp.points.shape[1], name="a"), problem.data.units.column_scale
    penalty, constraints = problem.model.rules.expression(cp.multiply(scale, a), index)
    return forms.with_rules(qp.points, qp.targets[0], a, penalty / curvature, constraints)
