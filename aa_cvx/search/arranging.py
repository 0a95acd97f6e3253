"""Rules tell the archetypes apart by position, so a start is put in the order that suits them."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.model.problem import Problem
from aa_cvx.model.steps.archetype import Archetype, points_of


def in_best_order(
    problem: Problem, start: Sequence[Archetype], W: Floats | None = None
) -> list[Archetype]:
    """Exchange archetypes while that lowers the rules' violation, or else their penalty.

    Rules on the coefficients count if the start's coefficients W are given. Rules that have helper
    variables do not, since each of their values would take a solve.
    """
    points, joint, on_rows = points_of(start), problem.joint_rule, problem.coefficient_rule
    singles = {place: rule for place, rule in problem.rules.items() if not rule.auxiliary}

    @cache
    def alone(place: int, archetype: int) -> tuple[float, float]:
        return singles[place].value(points[archetype], total=True)

    def unsuitability(order: list[int]) -> tuple[float, float]:
        values = [(0.0, 0.0), *(alone(place, order[place]) for place in singles)]
        if joint and not joint.auxiliary:
            values.append(joint.value(problem.fixed.value(points[order]), total=True))
        if on_rows and W is not None:
            penalty, violation = on_rows.value(W[:, order], total=True)
            values.append((penalty / len(W), violation / len(W)))
        penalty, violation = np.sum(values, axis=0).round(9)
        return violation, penalty

    best, before = list(range(len(start))), None
    score = unsuitability(best)
    while before is not best:
        before = best
        for i, j in combinations(range(len(problem.fixed), len(best)), 2):
            trial = list(best)
            trial[i], trial[j] = best[j], best[i]
            if (new := unsuitability(trial)) < score:
                best, score = trial, new
    return [start[archetype] for archetype in best]
