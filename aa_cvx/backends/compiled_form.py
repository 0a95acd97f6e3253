"""The Gram form, compiled by CVXPY once for a solver and a shape. Only its numbers then change."""

import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx.backends.interface import Answer
from aa_cvx.qp import forms

# OSQP's own words for the statuses that come with weights, and CVXPY's.
_OSQP_STATUSES = {
    "solved": "optimal",
    "solved inaccurate": "optimal_inaccurate",
    "maximum iterations reached": "user_limit",
    "run time limit reached": "user_limit",
}


@dataclass(frozen=True, eq=False)
class CompiledForm:
    """What ``Problem.get_problem_data`` returns for `forms.gram`.

    The constraints depend on the shape alone, and the cost is ½wᵀ(2G)w − 2c·w.
    """

    solver: str
    shape: tuple[int, int]
    data: dict[str, Any]
    chain: Any
    inverse: Any

    def solve(self, G: Any, c: Floats, options: dict[str, Any], start: Floats | None) -> Answer:
        """Solve with these numbers. Nothing is kept between calls, so the bits never vary."""
        data = self.data | {"P": sparse.csc_array(2 * G), _linear_key(self.data): -2 * c}
        options, warm = {"verbose": False} | options, None
        if start is not None and self.solver in ("osqp", "scs"):
            # The multipliers of the sums and then of w ≥ 0, as in the KKT table.
            # CVXPY lists a matrix of constraints by columns.
            gradient = (2 * (G @ start.ravel() - c)).reshape(self.shape)
            level = (gradient * start).sum(axis=1, keepdims=True)
            warm = start.ravel(), level.ravel(), np.maximum(gradient - level, 0).ravel("F")
        options.pop("warm_start", None)
        began = time.perf_counter()
        solve = self._by_osqp if self.solver == "osqp" else self._by_cvxpys_interface
        weights, status, iterations = solve(data, options, warm)
        weights = np.full(self.shape, np.nan) if weights is None else weights.reshape(self.shape)
        return Answer(weights, status, iterations and int(iterations), time.perf_counter() - began)

    def _by_cvxpys_interface(self, data: Any, options: dict[str, Any], warm: Any) -> tuple:
        cache = {}
        if warm:  # CVXPY has no public way to give SCS a start, so this is its cache's layout.
            w, level, multipliers = warm
            slack = data["b"] - data["A"] @ w
            cache["SCS"] = {"x": w, "y": np.r_[-level, multipliers], "s": slack}
        verbose = options.pop("verbose")
        raw = self.chain.solver.solve_via_data(data, bool(warm), verbose, options, cache)
        found = self.chain.invert(raw, self.inverse)
        weights = next(map(np.array, (found.primal_vars or {}).values()), None)
        return weights, found.status, found.attr.get("num_iters")

    def _by_osqp(self, data: Any, options: dict[str, Any], warm: Any) -> tuple:
        """Hand CVXPY's matrices to OSQP itself, since its interface takes no start."""
        import osqp

        solver = osqp.OSQP()
        solver.setup(sparse.csc_matrix(data["P"]), data["q"], *data["stacked"], **options)
        if warm:
            solver.warm_start(warm[0], np.r_[-warm[1], warm[2]])
        found = solver.solve(raise_error=False)
        status = _OSQP_STATUSES.get(found.info.status)
        return np.array(found.x) if status else None, status or found.info.status, found.info.iter


@lru_cache(maxsize=256)
def compiled_form(solver: str, shape: tuple[int, int]) -> CompiledForm | None:
    """Compile the form; None if CVXPY gives this solver the cost in some other way."""
    marks = np.arange(1.0, shape[0] * shape[1] + 1)
    problem, _ = forms.gram(sparse.diags_array(marks, format="csc"), marks, 0.0, shape)
    data, chain, inverse = problem.get_problem_data(solver.upper(), solver_opts={})
    seen = data.get("P"), data[_linear_key(data)]
    if seen[0] is None or not np.array_equal([seen[0].diagonal(), -seen[1]], [2 * marks] * 2):
        return None
    if solver == "osqp":
        rows = sparse.csc_matrix(sparse.vstack([data["A"], data["F"]]))
        lower, upper = np.r_[data["b"], -np.inf * marks], np.r_[data["b"], data["G"]]
        data["stacked"] = rows, lower, upper
    return CompiledForm(solver, shape, data, chain, inverse)


def _linear_key(data: dict[str, Any]) -> str:
    return "q" if "q" in data else "c"  # For QP solvers and for conic ones.
