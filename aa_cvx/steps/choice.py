"""Which B-step and which A-steps a model takes. This is the one place that chooses."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend
from aa_cvx.backends.assistance import Solver
from aa_cvx.data import Data, LocalData
from aa_cvx.model.problem import Problem
from aa_cvx.steps.archetypes.all_at_once import AllAtOnce
from aa_cvx.steps.archetypes.by_newton import OneByOneByNewton
from aa_cvx.steps.archetypes.one_by_one import OneByOne, SingleRows
from aa_cvx.steps.coefficients.entrywise import EntrywiseMixes
from aa_cvx.steps.coefficients.nearest import NearestMixes
from aa_cvx.steps.coefficients.on_polytopes import MixesOnPolytopes
from aa_cvx.steps.coefficients.ruled import RuledMixes
from aa_cvx.steps.interfaces import ArchetypeStep, CoefficientStep, new_key
from aa_cvx.steps.rules.alike import first_alike
from aa_cvx.steps.rules.linear import LinearRule
from aa_cvx.steps.rules.on_coefficients import CoefficientRule
from aa_cvx.steps.rules.rule import RULE_ACCURACY, Frame, Rule, rules_of_each


@dataclass(frozen=True, eq=False)
class Steps:
    """The two steps of one descent or one audit. Each counts its own work."""

    coefficients: CoefficientStep
    archetypes: ArchetypeStep

    @classmethod
    def of(cls, problem: Problem, solver: Solver) -> "Steps":
        """Choose the steps, and write any rules in normalised units."""
        on_archetypes = archetype_step(problem, solver)
        return cls(coefficient_step(problem, solver, is_fitted_table=True), on_archetypes)

    def on(self, data: Data, solver: Solver | None = None, key: str | None = None) -> "Steps":
        """Return the same steps for other rows or another solver, with no work done yet.

        They start from the coefficients under `key`, or else from none.
        """
        problem, solver = replace(self.problem, data=data), solver or self.solver
        return Steps(
            replace(self.coefficients, problem=problem, solver=solver, key=key or new_key()),
            replace(self.archetypes, problem=problem, solver=solver),
        )

    @property
    def problem(self) -> Problem:
        """The model and the data."""
        return self.coefficients.problem

    @property
    def solver(self) -> Solver:
        """The backend, with the help that it gets."""
        return self.coefficients.solver

    @property
    def rules(self) -> list[Rule]:
        """The users' rules that go to CVXPY."""
        return [*self.archetypes.rules, *self.coefficients.rules]

    def are_quick_with(self, backend: Backend) -> bool:
        """Say whether no step would go to CVXPY under a rule, if this backend solved them."""
        is_quick = all(rule.quick_form(backend) for rule in self.archetypes.rules)
        return is_quick and not self.coefficients.rules

    @property
    def is_ruled(self) -> bool:
        """Whether users' rules of any kind bear on either step."""
        return bool(self.archetypes.rules) or self.coefficients.is_ruled

    @property
    def order_matters(self) -> bool:
        """Whether the rules may tell the learned archetypes apart."""
        return self.coefficients.is_ruled or self.archetypes.order_matters

    @property
    def resolution(self) -> float:
        """The least gain that both steps can find, beyond rounding."""
        return max(self.coefficients.resolution, RULE_ACCURACY if self.rules else 0.0)

    @property
    def least_objective(self) -> float:
        """What no part of the objective can fall below. Users' penalties can be anything."""
        return -np.inf if self.is_ruled else 0.0

    @property
    def n_failed(self) -> int:
        """How many subproblems the backend has left uncertified."""
        return self.coefficients.work.failed + self.archetypes.work.failed

    @property
    def are_failing(self) -> bool:
        """Whether the backend has missed on most of what it was given of either step."""
        of_rows, of_archetypes = self.coefficients.work, self.archetypes.work
        return of_rows.failed > of_rows.solved or of_archetypes.failed > of_archetypes.solved

    @property
    def trouble(self) -> str:
        """Why a step under some rule failed; empty if none did."""
        return next((rule.trouble for rule in self.rules if rule.trouble), "")


def coefficient_step(problem: Problem, solver: Solver, is_fitted_table: bool) -> CoefficientStep:
    """Choose the B-step. Rules can single out rows of the fitted table, but no new ones."""
    unruled = EntrywiseMixes if problem.entry_loss else NearestMixes
    model, data = problem.model, problem.data
    if not model.rules.coefficient_rules:
        return unruled(problem, solver)
    shape, rules = (data.shape[0], model.k), model.rules
    if not problem.entry_loss:
        linear = LinearRule.for_all_rows(rules, shape, is_fitted_table, problem.unit)
        if linear and _leaves_a_simplex_qp(linear, problem, is_fitted_table):
            is_empty = not (
                linear.has_penalty or linear.slopes.any() or len(linear.kinds[0].limits)
            )
            return (
                unruled(problem, solver) if is_empty else MixesOnPolytopes(problem, solver, linear)
            )
    if not isinstance(data, LocalData):
        raise InputError(
            "On a Dask array, coefficient_rules must be the same for all rows, and leave the "
            "B-step a simplex QP, as a few linear constraints or a ridge do under the squared "
            "loss. These need one CVXPY problem for all rows. Load the array with compute(), or "
            "fit a sample of it."
        )
    rows = np.arange(shape[0]) if is_fitted_table else None
    rule = CoefficientRule(rules, shape, rows, data.shares, problem.unit)
    if not rule:
        return unruled(problem, solver)
    if rows is not None and not problem.entry_loss:
        linear = LinearRule.row_by_row(rules, rule, data.shares_of(rows), problem.unit)
        if linear and _leaves_a_simplex_qp(linear, problem, is_fitted_table):
            return MixesOnPolytopes(problem, solver, linear)
    return RuledMixes(problem, solver, rule, unruled)


def _leaves_a_simplex_qp(rule: LinearRule, problem: Problem, is_fitted_table: bool) -> bool:
    """A penalty must be weighed against plain squares, and slope only where something curves.

    Its rounding error must not swamp the gains that a fit's certificate has to resolve.
    """
    if problem.loss and rule.has_penalty:
        return False
    if is_fitted_table and rule.rounding_error > RULE_ACCURACY:
        return False
    return problem.model.k <= problem.data.shape[1] + 1 or not rule.slopes_where_flat


def archetype_step(problem: Problem, solver: Solver) -> ArchetypeStep:
    """Choose the A-steps."""
    model, rules, n_fixed = problem.model, problem.model.rules, len(problem.fixed)
    if model.hull.rows_only:
        return SingleRows(problem, solver, {})
    of_each: dict[int, Rule] = {}
    if problem.n_learned and (rules.constraints or rules.penalty or rules.archetype_rules):
        frame = Frame.of_an_archetype(problem.data, 1 + model.hull.relax, problem.unit)
        if rules.archetype_rules or problem.entry_loss:
            write = partial(rules.on_archetypes, n_fixed=n_fixed)
            if shared := Rule("the archetypes", write, frame.repeated(model.k)):
                return AllAtOnce(problem, solver, shared)
        else:
            firsts = first_alike(rules, problem.data.shape[1], range(n_fixed, model.k))
            written = rules_of_each(rules, frame, sorted(set(firsts.values())))
            of_each = {j: written[first] for j, first in firsts.items() if first in written}
    return (OneByOne if problem.is_quadratic else OneByOneByNewton)(problem, solver, of_each)
