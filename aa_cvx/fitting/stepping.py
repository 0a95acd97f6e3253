"""One solved step of a descent, as users see it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx.fitting.state import Solved
from aa_cvx.qp import SimplexQP
from aa_cvx.steps.choice import Steps
from aa_cvx.steps.hull.archetype import penalties_of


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
        `scale`. Under a likelihood, an A-step is one Newton step, and this is its quadratic. A step
        of all archetypes has none, nor has a B-step in which rows weigh the columns differently.
    weights : ndarray
        The fit's answer: (n, k) for a B-step, (1, q) for an A-step, or (k − f, q) if all move.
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


def as_step(solved: Solved, steps: Steps, iteration: int, W: Floats) -> Step:
    """Take a solved step, and the latest coefficients W, to the data's units."""
    problem, block, quadratic = steps.problem, solved.block, solved.quadratic
    Z, penalty = problem.data.units.restore(solved.Z), quadratic.penalty(solved.archetypes)
    objective = (quadratic.value(solved.Z) + penalty) * problem.unit
    if block is None:
        posed, index = steps.coefficients.posed(Z, W), None
        others = (penalty - quadratic.sums.penalty) * problem.unit
        whole = with_rules = partial(steps.coefficients.to_cvxpy, Z, others)
    else:
        posed = steps.archetypes.posed(block, solved.archetypes)
        assert posed.working_set is not None
        others = (penalty - penalties_of(solved.archetypes[block]).sum()) * problem.unit
        whole = partial(steps.archetypes.to_cvxpy, block, Z, W, posed.working_set, others)
        index, with_rules = None, whole
        if posed.qp:
            index = block.start
            with_rules = partial(steps.archetypes.with_rules, block, posed.qp, quadratic)
    forms = {"model": whole} if posed.is_plain else {"model": whole, "least-squares": with_rules}
    return Step(
        kind="B" if block is None else "A",
        iteration=iteration,
        index=index,
        qp=posed.qp,
        weights=posed.weights,
        archetypes=Z,
        objective=objective,
        working_set=posed.working_set,
        scale=posed.scale,
        _forms=forms,
    )
