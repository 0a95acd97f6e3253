"""One A-step for all archetypes together, since single steps would jam on a rule that they share.

Each archetype keeps its own working set. For any multipliers y_l of z_l = Xᵀw_l, a row can lower
the optimum by no more than y_l·(z_l − x). So pricing with them is exact, as for a single step.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.backends import Backend, CvxpyBackend, Work
from aa_cvx.backends.column_generation import generate_columns
from aa_cvx.qp.certificate import FEASIBILITY_TOL
from aa_cvx.qp.support import Mask
from aa_cvx.steps.archetypes.ruled import ConstrainedArchetype
from aa_cvx.steps.hull.archetype import Archetype, FixedArchetype, points_of
from aa_cvx.steps.hull.working_sets import price
from aa_cvx.steps.interfaces import Accuracy, ArchetypeStep, Claim, Moves, Posed
from aa_cvx.steps.quadratic import MOST_NEWTON_STEPS, Quadratic, Sweep
from aa_cvx.steps.rules.program import (
    RuledProgram,
    backend_for_rules,
    note_trouble,
    without_strays,
)
from aa_cvx.steps.rules.rule import ACCURATE_BACKEND, Rule

Archetypes = list[Archetype]

# In the search for a first allowed point, a row must come so much nearer to the allowed set.
_LEAST_APPROACH = 1e-10


@dataclass(slots=True)
class TiedArchetype(ConstrainedArchetype):
    """An archetype that moves only with the others. `dual` is half its multiplier."""

    def stretched(self, stretch: Floats) -> Archetype:
        return self


@dataclass
class AllAtOnce(ArchetypeStep):
    """The A-step under a rule on all archetypes. The last archetype carries the whole penalty."""

    rule: Rule

    @property
    def blocks(self) -> list[slice]:
        return [slice(0, self.problem.model.k)]

    def solve(
        self, block: slice, sweep: Sweep, starts: Archetypes, accuracy: Accuracy
    ) -> Archetypes:
        enough = np.inf if accuracy.pricing == "never" else accuracy.of_a_steps
        quadratic, backend = sweep.quadratic, self.solver.backend
        moved, work = self._solved(starts, quadratic, backend, accuracy.gap, enough)
        self.work += work
        return moved

    def priced(
        self, archetypes: Sequence[Archetype], quadratic: Quadratic, accuracy: Accuracy
    ) -> tuple[Archetypes, float]:
        tolerances = np.full(len(archetypes), accuracy.of_a_steps / len(archetypes))
        renewed, gaps = price(self.problem, archetypes, points_of(archetypes), tolerances)
        return renewed, float(gaps.sum())

    def bound(self, claim: Claim, starts: Sequence[Archetype]) -> Moves:
        """Solve the one step, whose gain and bound then stand for every learned archetype."""
        quadratic, gap, is_tangent = claim.held, claim.gap, not self.problem.is_quadratic
        before = quadratic.value(quadratic.origin) + claim.penalties.sum()
        archetypes, gain, bound = list(starts), -np.inf, np.inf
        for _ in range(MOST_NEWTON_STEPS if is_tangent else 1):
            for model in chain([quadratic], quadratic.stiffer()):
                moved, _ = self._solved(archetypes, model, ACCURATE_BACKEND, gap, gap)
                if before - model.value(points_of(moved)) - moved[-1].penalty >= gain - gap:
                    break
            archetypes = moved
            if is_tangent:
                quadratic = claim.about(points_of(moved))
            gain = before - quadratic.value(points_of(moved)) - moved[-1].penalty
            least = self._least_change(moved, quadratic, gap, is_tangent)
            bound = min(bound, before - quadratic.value(quadratic.origin) - least)
            if least == -np.inf or claim.is_settled(gain, bound):
                break
        is_learned = np.arange(len(archetypes)) >= len(self.problem.fixed)
        return Moves(archetypes, *(np.where(is_learned, value, 0.0) for value in (gain, bound)))

    def judged(self, Z: Floats) -> tuple[Floats, Floats]:
        penalties, violations = np.zeros((2, len(Z)))
        penalties[-1], violations[len(self.problem.fixed) :] = self.rule.value(Z)
        return penalties, violations

    def cost_of_orders(self, points: Floats) -> Callable[[list[int]], Floats]:
        if self.rule.auxiliary:
            return lambda order: np.zeros(2)
        placed = self.problem.fixed.value
        return lambda order: np.array(self.rule.value(placed(points[order]), total=True))

    def posed(self, block: slice, archetypes: Sequence[Archetype]) -> Posed:
        moved = archetypes[len(self.problem.fixed) :]
        rows = np.unique(np.concatenate([archetype.index for archetype in moved]))
        weights = np.zeros((len(moved), len(rows)))
        for own, archetype in zip(weights, moved, strict=True):
            own[np.searchsorted(rows, archetype.index)] = archetype.weights
        return Posed(None, weights, rows, self.problem.data.units.column_scale, is_plain=False)

    def gain_of(
        self,
        backend: CvxpyBackend,
        block: slice,
        quadratic: Quadratic,
        archetypes: Sequence[Archetype],
        tolerance: float,
    ) -> float:
        current = list(archetypes)
        for answer in self._answers(current, quadratic, backend, tolerance):
            if _is_allowed(moved := self._with_penalty(answer)):
                return _value(quadratic, current) - _value(quadratic, moved)
        return np.nan

    @property
    def rules(self) -> list[Rule]:
        return [self.rule]

    @property
    def is_simplex_qp(self) -> Mask:
        return np.zeros(self.problem.model.k, dtype=bool)

    def admitted(self, plain: Sequence[Archetype]) -> Archetypes:
        import cvxpy as cp

        def approach(current: Archetypes) -> Archetypes:
            if _is_allowed(current):
                return current
            with exclusive_cvxpy():
                offset = cp.Variable(self.rule.position.size)
                hull = _Hulls(self.rule, current, 1.0)
                start = (points_of(current) / self.rule.widths).ravel()
                links = hull.reaching(cp.vec(self.rule.position, order="C") - start + offset)
                self.rule.least(cp.norm(offset), *links)
            if hull.weights.value is None:
                raise InputError(
                    "No archetypes at all meet the rules on them: the constraints contradict each "
                    "other. Loosen them."
                )
            return self._with_penalty(hull.archetypes(hull.weights.value))

        def approach_quickly(current: Archetypes) -> Archetypes:
            if _is_allowed(current):
                return current
            back = points_of(first) - points_of(current)
            moved = self._by_least_squares(current, np.eye(len(current)), back)
            return self._with_penalty(moved) if moved else current

        first = [
            a if isinstance(a, FixedArchetype) else TiedArchetype(*a.parts())
            for a in super().admitted(plain)
        ]
        found = self._with_penalty(first)
        if self.rule.quick_form(self.solver.backend):
            found, _ = self._generate(found, approach_quickly, _LEAST_APPROACH, _is_allowed)
        found, _ = self._generate(found, approach, _LEAST_APPROACH, _is_allowed)
        if not _is_allowed(found):
            message = (
                "No points of the data's hull meet the rules on the archetypes. Loosen them, or "
                "inflate the hull with relax."
            )
            if isinstance(found[0], FixedArchetype):
                message += " The fixed archetypes are the first rows of Z, and must meet them too."
            raise InputError(message)
        return found

    def _rule_of(self, block: slice) -> Rule | None:
        return self.rule

    def _written_rules(self, block: slice, Z: Any) -> tuple[Any, list[Any]]:
        return self.problem.model.rules.on_archetypes(Z, len(self.problem.fixed))

    def _solved(
        self,
        archetypes: Archetypes,
        quadratic: Quadratic,
        backend: Backend,
        tolerance: float,
        enough: float,
    ) -> tuple[Archetypes, Work]:
        """Solve the step to `tolerance`, adding rows while they could gain more than `enough`."""
        work = Work()

        def step(current: Archetypes) -> Archetypes:
            nonlocal work
            value = _value(quadratic, current)
            for moved in self._answers(current, quadratic, backend, tolerance):
                moved = self._with_penalty(moved)
                gain = value - _value(quadratic, moved)
                is_better = _is_allowed(moved) and gain >= -min(1e-9, tolerance)
                # If nothing is gained, `current` is optimal within the constraints' slack.
                if is_better or gain <= tolerance:
                    work += Work(solved=1)
                    kept = moved if is_better else _with_duals(current, [a.dual for a in moved])
                    return _stalled(kept, gain <= tolerance)
            work += Work(failed=1)
            return _stalled(current, True)

        if enough == np.inf:
            return step(archetypes), work
        return self._generate(archetypes, step, enough)[0], work

    def _answers(
        self, current: Archetypes, quadratic: Quadratic, backend: Backend, tolerance: float
    ) -> Iterator[Archetypes]:
        """Yield the archetypes of each attempt at the step that claims an optimum."""
        if self.rule.quick_form(backend):
            descent = quadratic.descent_at(points_of(current))
            if moved := self._by_least_squares(current, quadratic.Q, descent):
                yield moved
            return
        backend = backend_for_rules(backend)
        program, hull = self._program(current, quadratic, tolerance)
        for answer in program.answers(backend, hull.weights):
            moved = hull.archetypes(answer.weights)
            if answer.status == "optimal" and np.isfinite(points_of(moved)).all():
                yield moved
        note_trouble(self.rule, backend, answer.account)

    def _by_least_squares(
        self, current: Archetypes, Q: Floats, descent: Floats
    ) -> Archetypes | None:
        form = self.rule.least_squares
        assert form
        edges = [_edges(a) for a in current]
        if (found := form.solve(edges, points_of(current), Q, descent)) is None:
            return None
        return _with_duals(_with_weights(current, found[0]), found[1] / 2)

    def _least_change(
        self, archetypes: Archetypes, quadratic: Quadratic, tolerance: float, tangent: bool = False
    ) -> float:
        """Bound the quadratic's change plus the penalty from below, over the whole hull.

        With `tangent` it has no curvature, and the archetypes must be at its origin.
        """
        bounds: list[float] = []
        change = quadratic.change(points_of(archetypes))

        def step(current: Archetypes) -> Archetypes:
            program, hull = self._program(current, quadratic, tolerance, tangent)
            bounds.append(program.lower_bound(current[-1].penalty))
            return _stalled(hull.with_multipliers(current), True)

        # The points stay put, so each gap is counted from the best candidate instead.
        _, gaps = self._generate(archetypes, step, tolerance, from_candidates=True)
        return change + bounds[-1] - float(gaps.sum())

    def _generate(
        self,
        start: Archetypes,
        step: Callable[[Archetypes], Archetypes],
        tolerance: float,
        is_done: Callable[[Archetypes], bool] = lambda _: False,
        from_candidates: bool = False,
    ) -> tuple[Archetypes, Floats]:
        """Alternate a step with pricing; return the archetypes, and the gaps of the last step."""
        gaps = np.zeros(len(start))

        def add_rows(_: list[int], sets: list[Archetypes]) -> list[Archetypes]:
            (current,) = sets
            if is_done(current):
                return sets
            slack = np.array([_slack(a) if from_candidates else 0.0 for a in current])
            renewed, found = price(
                self.problem, current, points_of(current), slack + tolerance / len(start)
            )
            gaps[:] = np.maximum(found - slack, 0)
            return sets if all(a is b for a, b in zip(renewed, current, strict=True)) else [renewed]

        return generate_columns([start], lambda _, current: step(current), add_rows)[0], gaps

    def _program(
        self, archetypes: Archetypes, quadratic: Quadratic, tolerance: float, tangent: bool = False
    ) -> tuple[RuledProgram, "_Hulls"]:
        Z, matrix = points_of(archetypes), None if tangent else quadratic.matrix()
        with exclusive_cvxpy():
            program = RuledProgram(self.rule, Z, matrix, quadratic.descent_at(Z), tolerance)
            hull = _Hulls(self.rule, archetypes, program.zoom)
            program.links += hull.reaching(program.move)
        return program, hull

    def _with_penalty(self, archetypes: Sequence[Archetype]) -> Archetypes:
        penalty, violation = self.rule.value(points_of(archetypes))
        *others, last = (
            replace(a, penalty=0.0, violation=violation) if isinstance(a, TiedArchetype) else a
            for a in archetypes
        )
        return [*others, replace(last, penalty=penalty)]


class _Hulls:
    """The weights of all archetypes on their working sets, as one CVXPY variable."""

    def __init__(self, rule: Rule, archetypes: Archetypes, zoom: float) -> None:
        import cvxpy as cp

        self._archetypes, self._unit = archetypes, rule.widths[0] / zoom
        self._factor = 1 / (rule.widths[0] * zoom)  # The cost is magnified by the square of zoom.
        self._sizes = [len(a.index) for a in archetypes]
        self.weights = cp.Variable(sum(self._sizes), name="w")

    def reaching(self, move: Any) -> list[Any]:
        """Return the constraints under which the weights make this move, listed row by row."""
        edges = [(_edges(a) / self._unit).T for a in self._archetypes]
        sums = sparse.block_diag([np.ones((1, size)) for size in self._sizes], format="csr")
        self._link = sparse.block_diag(edges, format="csr") @ self.weights == move
        return [self._link, self.weights >= 0, sums @ self.weights == 1]

    def archetypes(self, weights: Floats) -> Archetypes:
        """Return the archetypes at a solver's weights, with its multipliers."""
        parts = map(without_strays, np.split(weights, np.cumsum(self._sizes)[:-1]))
        return self.with_multipliers(_with_weights(self._archetypes, parts))

    def with_multipliers(self, archetypes: Archetypes) -> Archetypes:
        """Give archetypes the last solve's multipliers, in normalised units."""
        if self._link.dual_value is None:
            return archetypes
        multipliers = np.reshape(self._link.dual_value, (len(archetypes), -1)) * self._factor
        return _with_duals(archetypes, multipliers / 2)


def _edges(archetype: Archetype) -> Floats:
    """Return the move to each row of the working set. A fixed archetype has only zeros."""
    rows = archetype.rows.dense()
    return rows - archetype.point if isinstance(archetype, TiedArchetype) else np.zeros(rows.shape)


def _with_weights(archetypes: Archetypes, weights: Iterable[Floats]) -> Archetypes:
    return [
        replace(a, weights=w, point=a.rows.mix(w)) if isinstance(a, TiedArchetype) else a
        for a, w in zip(archetypes, weights, strict=True)
    ]


def _with_duals(archetypes: Archetypes, duals: Iterable[Floats | None]) -> Archetypes:
    return [
        replace(a, dual=y) if isinstance(a, TiedArchetype) else a
        for a, y in zip(archetypes, duals, strict=True)
    ]


def _slack(archetype: Archetype) -> float:
    """Return by how much the best candidate is priced below the archetype's point."""
    if archetype.dual is None:
        return 0.0
    return 2 * float(archetype.dual @ archetype.point - archetype.rows.dot(archetype.dual).min())


def _value(quadratic: Quadratic, archetypes: Archetypes) -> float:
    return quadratic.change(points_of(archetypes)) + archetypes[-1].penalty


def _is_allowed(archetypes: Archetypes) -> bool:
    return archetypes[-1].infeasibility() <= FEASIBILITY_TOL and archetypes[-1].penalty < np.inf


def _stalled(archetypes: Archetypes, stalled: bool) -> Archetypes:
    return [
        replace(a, has_stalled=stalled) if isinstance(a, TiedArchetype) else a for a in archetypes
    ]
