"""Comparisons made of given rows, so that what follows from them is known exactly."""

from aa_cvx.compare import Comparison
from aa_cvx.compare.rows import SolveRow


def row(backend, problem, time, certified=True, **more):
    gap = 1e-8 if certified else 1e-2
    values = {"kind": "B-step", "n_targets": 10, "n_points": 3, "accuracy": 1e-6}
    values |= {"status": "optimal", "gap": gap, "relative_gap": gap, "infeasibility": 0.0}
    values |= {"solver_time": time, "overhead_time": 0.0, "repeats": 3}
    return SolveRow(backend, problem, certified=certified, time=time, **values | more)


def no_answer(backend, problem, message="boom"):
    return SolveRow(backend, problem, "B-step", 10, 3, 1e-6, "error", message=message)


def comparison_of(rows, *, fits=(), scaling=()):
    environment = {"processor": "abacus", "numpy": "2.0"}
    return Comparison("some problems", (*rows,), (*scaling,), (*fits,), 5.0, "exact", environment)


def three_backends(**more):
    """`slow` always succeeds, `hasty` is fast but wrong once, and `broken` never answers."""
    return comparison_of(
        [
            *(no_answer("broken", "p"), row("hasty", "p", 0.001), row("slow", "p", 0.004)),
            *(no_answer("broken", "q"), row("hasty", "q", 0.001, False), row("slow", "q", 0.016)),
        ],
        **more,
    )
