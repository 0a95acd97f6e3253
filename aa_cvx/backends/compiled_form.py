"""A form of the QP, compiled by CVXPY once for a solver and a shape. Only its numbers change."""

import time
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import osqp
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import SolverWarning, warn
from aa_cvx.backends.interface import Answer
from aa_cvx.backends.options import SOLVERS, SolverEntry
from aa_cvx.qp import forms
from aa_cvx.qp.kkt import Duals

# The codes of OSQP's statuses that come with weights, and CVXPY's words for them.
_OSQP_STATUSES = {
    osqp.SolverStatus.OSQP_SOLVED.value: "optimal",
    osqp.SolverStatus.OSQP_SOLVED_INACCURATE.value: "optimal_inaccurate",
    osqp.SolverStatus.OSQP_MAX_ITER_REACHED.value: "user_limit",
    osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED.value: "user_limit",
}
# The forms that are kept hold at most this many matrix entries in all, which is some 100 MB.
_MOST_KEPT_ENTRIES = 1_000_000
# A small form takes as much memory for its Python objects as for this many entries.
_ENTRIES_OF_OVERHEAD = 2000
# Marks start above the numbers that belong to a form's structure, which are 0 and ±1.
_FIRST_MARK = 2

Data = dict[str, Any]
Numbers = tuple[Floats, ...]


class CompiledForm(ABC):
    """What ``Problem.get_problem_data`` returns for a form, with marks in place of its numbers.

    The solver's variables end with the weights. Its constraints end with Σw = 1 and then w ≥ 0.
    """

    order: Any  # How CVXPY lists the matrix of weights: by rows ("C") or by columns ("F").

    def __init__(self, solver: str, problem: Any, shape: tuple[int, int]) -> None:
        self.solver, self.shape = solver, shape
        self.data, self.chain, self.inverse = problem.get_problem_data(
            solver.upper(), solver_opts={}
        )
        self.linear_key = "q" if "q" in self.data else "c"  # For QP solvers and for conic ones.
        self.ids = problem.variables()[0].id, *(c.id for c in problem.constraints)
        self.size = _ENTRIES_OF_OVERHEAD + sum(
            part.nnz for part in self.data.values() if sparse.issparse(part)
        )
        self._stacked: Any = None

    @staticmethod
    @abstractmethod
    def sizes(numbers: Numbers) -> tuple[int, ...]:
        """Return the sizes that the form is compiled for."""

    @staticmethod
    @abstractmethod
    def written(numbers: Numbers) -> tuple[Any, Any]:
        """Write the form with these numbers in CVXPY."""

    @staticmethod
    @abstractmethod
    def of_a_qp(points: Floats, targets: Floats) -> Numbers:
        """Return the numbers of a plain simplex QP."""

    @abstractmethod
    def is_as_expected(self) -> bool:
        """Tell whether the marks are where `filled` will put the problem's numbers."""

    @abstractmethod
    def filled(self, numbers: Numbers, start: Floats | None) -> tuple[Data, Any]:
        """Return the parts of the solver's data that change, and its x and y for a start."""

    def solve(self, numbers: Numbers, options: dict[str, Any], start: Floats | None) -> Answer:
        """Solve with these numbers. Nothing is kept between calls, so the bits never vary."""
        takes_start = self.solver in ("osqp", "scs") and options.get("warm_start", True)
        changes, warm = self.filled(numbers, start if takes_start else None)
        data, options = self.data | changes, {"verbose": False} | options
        options.pop("warm_start", None)
        began = time.perf_counter()
        solve = self._by_osqp if self.solver == "osqp" else self._by_cvxpys_interface
        x, duals, status, iterations, words = solve(data, options, warm)
        elapsed = time.perf_counter() - began
        weights = np.full(self.shape, np.nan)
        if x is not None:
            weights[:] = np.reshape(x, self.shape, order=self.order)
        message = "" if status == "optimal" else words
        return Answer(weights, status, iterations and int(iterations), elapsed, message, duals)

    def _by_cvxpys_interface(self, data: Data, options: dict[str, Any], warm: Any) -> tuple:
        solver_cache = {}
        if warm:  # CVXPY has no public way to give SCS a start, so this is its cache's layout.
            solver_cache["SCS"] = {"x": warm[0], "y": warm[1], "s": data["b"] - data["A"] @ warm[0]}
        verbose = options.pop("verbose")
        raw = self.chain.solver.solve_via_data(data, bool(warm), verbose, options, solver_cache)
        words = SOLVERS.get(self.solver, SolverEntry()).status_of(raw)
        found = self.chain.invert(raw, self.inverse)
        weights_id, *constraint_ids = self.ids
        x, duals = (found.primal_vars or {}).get(weights_id), None
        if x is not None and found.dual_vars:
            duals = self._duals(*(found.dual_vars[number] for number in constraint_ids))
        return x, duals, found.status, found.attr.get("num_iters"), words

    def _by_osqp(self, data: Data, options: dict[str, Any], warm: Any) -> tuple:
        """Hand CVXPY's matrices to OSQP itself, since its interface takes no start."""
        if self._stacked is None or data["A"] is not self.data["A"]:
            rows = sparse.csc_matrix(sparse.vstack([data["A"], data["F"]]))
            lower = np.concatenate([data["b"], np.full(len(data["G"]), -np.inf)])
            self._stacked = rows, lower, np.concatenate([data["b"], data["G"]])
        solver = osqp.OSQP()
        solver.setup(sparse.csc_matrix(data["P"]), data["q"], *self._stacked, **options)
        if warm:
            solver.warm_start(*warm)
        found = solver.solve(raise_error=False)
        (m, q), words = self.shape, SOLVERS["osqp"].status_of(found)
        if found.info.status_val not in _OSQP_STATUSES:
            return None, None, words, found.info.iter, words
        duals = self._duals(found.y[-m * q :], found.y[-m * q - m : -m * q])
        return (
            found.x[-m * q :],
            duals,
            _OSQP_STATUSES[found.info.status_val],
            found.info.iter,
            words,
        )

    def _duals(self, of_bounds: Any, of_sums: Any) -> Duals:
        return Duals(np.array(of_bounds).reshape(self.shape, order="F"), np.array(of_sums, ndmin=1))


class Gram(CompiledForm):
    """`forms.gram`: the sum of wᵀGw − 2c·w, for the numbers G of shape (m, q, q) and c.

    Its constraints depend on the shape alone, and the solver's cost is ½wᵀ(2G)w − 2c·w.
    """

    order = "C"

    def __init__(self, solver: str, m: int, q: int) -> None:
        self.marks = np.arange(1.0, m * q + 1)
        G = sparse.diags_array(self.marks, format="csc")
        super().__init__(solver, forms.gram(G, self.marks, 0.0, (m, q))[0], (m, q))

    def is_as_expected(self) -> bool:
        """Tell whether the solver gets the cost as it was written."""
        P, linear = self.data.get("P"), self.data[self.linear_key]
        return P is not None and np.array_equal([P.diagonal(), -linear], [2 * self.marks] * 2)

    @staticmethod
    def sizes(numbers: Numbers) -> tuple[int, ...]:
        return numbers[1].shape

    @staticmethod
    def of_a_qp(points: Floats, targets: Floats) -> Numbers:
        return np.tile(points @ points.T, (len(targets), 1, 1)), targets @ points.T

    @staticmethod
    def written(numbers: Numbers) -> tuple[Any, Any]:
        grams, linear = numbers
        return forms.gram(forms.block_diagonal(grams), linear.ravel(), 0.0, linear.shape)

    def filled(self, numbers: Numbers, start: Floats | None) -> tuple[Data, Any]:
        (grams, linear), warm = numbers, None
        if start is not None:
            gradient = 2 * ((grams @ start[:, :, None])[:, :, 0] - linear)
            warm = start.ravel(), _multipliers(gradient, start)
        return {"P": forms.block_diagonal(2 * grams), self.linear_key: -2 * linear.ravel()}, warm


class LeastSquares(CompiledForm):
    """`forms.least_squares`: the sum of f·‖u − Pᵀw‖² − 2c·w, for the numbers P, U, f and c.

    CVXPY adds the residuals as variables, and equations for them. Each number of P, U and f has a
    mark of its own, which shows where CVXPY puts it.
    """

    order = "F"

    def __init__(self, solver: str, m: int, q: int, d: int) -> None:
        marks = _FIRST_MARK + np.arange(q * d + m * d + m, dtype=float)
        points, targets, doubled_factors = np.split(marks, [q * d, q * d + m * d])
        c = np.arange(1.0, m * q + 1).reshape(m, q)
        self.marked = points.reshape(q, d), targets.reshape(m, d), doubled_factors / 2, c
        super().__init__(solver, forms.least_squares(*self.marked)[0], (m, q))

    def is_as_expected(self) -> bool:
        """Tell whether the residuals come first, with the cost and the equations on them."""
        if any(self.data.get(key) is None for key in "PAb"):
            return False
        (points, targets, factors, c), (m, q) = self.marked, self.shape
        curvature = np.concatenate([np.tile(2 * factors, points.shape[1]), np.zeros(m * q)])
        if not np.array_equal(self.data["P"].diagonal(), curvature):
            return False
        if not np.array_equal(self.data[self.linear_key], self._linear_cost(c)):
            return False
        # The first equations must say that the first variables are the residuals.
        weights = np.arange(m * q).reshape(m, q) % 3
        x = np.concatenate([(targets - weights @ points).ravel("F"), weights.ravel("F")])
        return not (self.data["A"] @ x - self.data["b"])[: targets.size].any()

    @staticmethod
    def sizes(numbers: Numbers) -> tuple[int, ...]:
        return len(numbers[1]), *numbers[0].shape

    @staticmethod
    def of_a_qp(points: Floats, targets: Floats) -> Numbers:
        return points, targets, np.ones(len(targets)), np.zeros((len(targets), len(points)))

    @staticmethod
    def written(numbers: Numbers) -> tuple[Any, Any]:
        return forms.least_squares(*numbers)

    def filled(self, numbers: Numbers, start: Floats | None) -> tuple[Data, Any]:
        points, targets, factors, c = numbers
        table = np.concatenate([range(_FIRST_MARK), points.ravel(), targets.ravel(), 2 * factors])

        def looked_up(marks: Floats) -> Floats:
            return np.sign(marks) * table[np.abs(marks).astype(np.intp)]

        P, A, warm = self.data["P"].copy(), self.data["A"].copy(), None
        P.data, A.data = looked_up(P.data), looked_up(A.data)
        if start is not None:
            residuals = targets - start @ points
            slopes = 2 * factors[:, None] * residuals  # The multipliers of their equations.
            gradient = -slopes @ points.T - 2 * c
            warm = (
                np.concatenate([residuals.ravel("F"), start.ravel("F")]),
                np.concatenate([slopes.ravel("F"), _multipliers(gradient, start)]),
            )
        b, linear = looked_up(self.data["b"]), self._linear_cost(c)
        return {"P": P, "A": A, "b": b, self.linear_key: linear}, warm

    def _linear_cost(self, c: Floats) -> Floats:
        return np.concatenate([np.zeros(self.marked[1].size), -2 * c.ravel("F")])


def _multipliers(gradient: Floats, weights: Floats) -> Floats:
    """Guess the multipliers of the sums and then of w ≥ 0, which CVXPY lists by columns."""
    level = (gradient * weights).sum(axis=1)
    return np.concatenate([-level, np.maximum(gradient - level[:, None], 0).ravel("F")])


KINDS: dict[str, Any] = {"gram": Gram, "least-squares": LeastSquares}
_kept: dict[tuple[Any, ...], Any] = {}


def compiled_form(kind: Any, solver: str, *sizes: int) -> CompiledForm | None:
    """Compile a form, or recall it; None if CVXPY writes it in some other way for this solver.

    Call it within `exclusive_cvxpy`, which also guards the forms that are kept.
    """
    key = kind, solver, sizes
    if key in _kept:
        return _kept.setdefault(key, _kept.pop(key))  # The least recently used stays first.
    if not _works(kind, solver):
        return None
    compiled = kind(solver, *sizes)
    found = _kept[key] = compiled if compiled.is_as_expected() else None
    while sum(kept.size for kept in _kept.values() if kept) > _MOST_KEPT_ENTRIES:
        del _kept[next(iter(_kept))]
    return found


@cache
def _works(kind: Any, solver: str) -> bool:
    """Compare the shortcut once with ``Problem.solve``, since it leans on CVXPY's internals."""
    points, targets = np.array([[0, 0], [1, 0.2], [0.1, 0.9]]), np.array([[1, 1], [0.4, -0.7]])
    numbers, form = kind.of_a_qp(points, targets), "gram" if kind is Gram else "least-squares"
    options = SOLVERS.get(solver, SolverEntry()).options(1e-7, None, form)
    try:
        compiled = kind(solver, *kind.sizes(numbers))
        if not compiled.is_as_expected():
            return False  # CVXPY writes it in another way for this solver, which is no fault.
        problem, w = kind.written(numbers)
        problem.solve(solver.upper(), **options)
        of_bounds, of_sums = (constraint.dual_value for constraint in problem.constraints)
        expected = np.column_stack([w.value, of_bounds, of_sums])
        answer = compiled.solve(numbers, options, np.full(compiled.shape, 1 / len(points)))
        found = np.column_stack(
            [answer.weights, answer.duals.multipliers, answer.duals.sum_multiplier]
        )
        trouble = "" if np.allclose(found, expected, atol=1e-3) else "its answer differs"
    except Exception as error:  # Changed internals can raise anything.
        trouble = f"{type(error).__name__}: {error}"
    if trouble:
        warn(
            f"With CVXPY {cp.__version__}, our way of compiling a QP once for {solver} fails its "
            f"check ({trouble}). CVXPY now compiles each problem anew, which is slower.",
            SolverWarning,
        )
    return not trouble
