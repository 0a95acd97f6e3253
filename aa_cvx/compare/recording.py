"""The problems of a comparison, recorded from a real fit."""

from dataclasses import dataclass

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.errors import InputError
from aa_cvx.compare.problem_set import Problem, exact_weights
from aa_cvx.qp import SimplexQP

B_STEP, WHOLE_A_STEP, WORKING_SET = "B-step", "whole A-step", "working-set A-step"
_FEWEST_ROWS = 5


@dataclass(frozen=True, eq=False)
class Recording:
    """A fit's subproblems, the same at growing n, and where that fit began and ended."""

    problems: list[Problem]
    growing: list[Problem]
    start: Floats
    archetypes: Floats


def record(X: Floats, k: int, alpha: float, rng: np.random.Generator) -> Recording:
    """Fit X with the exact backend, and keep an early, a middle and a late iteration."""
    from aa_cvx.search.step_by_step import iter_steps

    # Only what defines each problem is kept, since a B-step holds a copy of X.
    b_steps: list[Floats] = []
    a_steps: list[list[tuple[Indices, Floats]]] = []
    for step in iter_steps(X, k, alpha=alpha, backend="active-set", random_state=rng):
        if step.kind == "B":
            b_steps.append(step.archetypes)
            a_steps.append([])
        elif step.qp is not None and step.working_set is not None:
            a_steps[-1].append((step.working_set, step.qp.targets))
    if any(len(own) != k for own in a_steps):
        raise InputError(
            "Only a fit whose A-steps are simplex QPs, one for each archetype, can be recorded. "
            "Give the QPs of any other to compare_on_problems."
        )

    def steps(position: int, index: int, rows: Indices) -> dict[str, SimplexQP]:
        target = a_steps[position][index][1]
        return {
            B_STEP: SimplexQP(b_steps[position], X),
            WHOLE_A_STEP: SimplexQP(X, target),
            WORKING_SET: SimplexQP(X[rows], target),
        }

    problems, last = [], len(b_steps) - 1
    stages = {"early": 0, "middle": len(b_steps) // 2, "late": last}
    for turn, (stage, position) in enumerate(stages.items()):
        rows, target = a_steps[position][turn % k]
        # A fit starts each step from the iteration before. For the first, the second stands in.
        before = steps(position - 1 if position else min(1, last), turn % k, rows)
        problems += [
            Problem(f"{stage} {kind}", kind, qp, exact_weights(before[kind]))
            for kind, qp in steps(position, turn % k, rows).items()
        ]

    shuffled = X[rng.permutation(len(X))]
    sizes = [n for part in (27, 9, 3) if (n := len(X) // part) >= _FEWEST_ROWS]
    on_all_rows = problems[-3:-1]
    growing = growing_problems(shuffled, b_steps[-1], target, sizes) + on_all_rows
    return Recording(problems, growing, b_steps[0], step.archetypes)


def growing_problems(
    X: Floats, archetypes: Floats, target: Floats, sizes: list[int]
) -> list[Problem]:
    """Pose a B-step and a whole A-step on the first n rows, for each n in `sizes`."""
    problems = []
    for n in sizes:
        problems += [
            Problem(f"{B_STEP}, n = {n}", B_STEP, SimplexQP(archetypes, X[:n])),
            Problem(f"{WHOLE_A_STEP}, n = {n}", WHOLE_A_STEP, SimplexQP(X[:n], target)),
        ]
    return problems
