"""The backend that goes through CVXPY, to any of its QP solvers."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError, SolverWarning, warn
from aa_cvx.backends.interface import Answer, Backend, joined
from aa_cvx.backends.options import SOLVERS, SolverEntry
from aa_cvx.qp.kkt import Duals
from aa_cvx.qp.problem import FORMS, SimplexQP
from aa_cvx.qp.rowwise import RowwiseQP

_MOST_BATCH_ENTRIES = 400_000
# A Gram form this small costs little more than the call itself, so "auto" always takes it.
_SMALL_GRAM_ENTRIES = 1225
# These are for CVXPY itself, so a problem that has one is compiled anew.
_FOR_COMPILING = ("canon_backend", "enforce_dpp", "ignore_dpp")
_OPTIONS_FOR_CVXPY = frozenset([*_FOR_COMPILING, "solver_verbose", "use_quad_obj"])
# What solvers raise for an option that they do not know, or for a value that they do not take.
_REFUSALS = (TypeError, ValueError, AttributeError)


class CvxpyBackend(Backend):
    """A QP solver reached through CVXPY.

    Parameters
    ----------
    solver : str
        Its name, in any letter case.
    form : {"auto", "gram", "least-squares"}
        The form of `SimplexQP.to_cvxpy` that the solver is given. "auto" takes the one that is
        usually faster for this solver and the problem's shape.
    **options
        As for ``cvxpy.Problem.solve``. They override those that the accuracy and
        the time limit would set.

    Examples
    --------
    >>> CvxpyBackend("osqp", max_iter=50_000)
    CvxpyBackend('osqp', max_iter=50000)
    """

    form = "auto"  # Backends that were pickled without a form get this one.

    def __init__(self, solver: str = "osqp", *, form: str = "auto", **options: Any) -> None:
        if form not in ("auto", *FORMS):
            raise InputError(f"form must be 'auto', 'gram' or 'least-squares', but is {form!r}.")
        self.name = self.solver = solver.lower()
        self.form, self.options = form, options
        if options and self.entry.known_options:
            with suppress(ImportError):  # get_backend says how to install the solver.
                self._warn_of_dropped_options(set(self.entry.known_options()))

    @property
    def entry(self) -> SolverEntry:
        """How this solver is driven."""
        return SOLVERS.get(self.solver, SolverEntry())

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that the user chose: the options, and the form unless it is "auto"."""
        return ({} if self.form == "auto" else {"form": self.form}) | self.options

    def __repr__(self) -> str:
        settings = "".join(f", {key}={value!r}" for key, value in self.settings.items())
        return f"CvxpyBackend({self.solver!r}{settings})"

    def form_for(self, qp: SimplexQP) -> str:
        """Name the form in which `solve` gives this problem to the solver."""
        if self.form != "auto":
            return self.form
        (m, q), d = qp.shape, qp.points.shape[1]
        is_tall = q > self.entry.most_gram_points(d) and m * q * q > _SMALL_GRAM_ENTRIES
        return "least-squares" if is_tall else "gram"

    def solve(
        self,
        qp: SimplexQP,
        *,
        accuracy: float,
        time_limit: float | None = None,
        start: Floats | None = None,
    ) -> Answer:
        """Solve the normalised problem in block-diagonal batches of bounded size."""
        unit, form = qp.normalized(), self.form_for(qp)
        (m, q), d = qp.shape, qp.points.shape[1]
        radius = 1.0 if form == "gram" else self.entry.least_squares_radius
        # A solver has one tolerance for the batch, so a far target must not outweigh the near ones.
        distances = np.linalg.norm(unit.targets, axis=1)
        factors = 1 / (1 + distances)

        variables, entries = (q, q * q) if form == "gram" else (q + d, q * d)
        batches = _Batches((m, q), self._batch_size(variables, entries), time_limit)
        for rows, left in batches:
            P, U, f = radius * unit.points, radius * unit.targets[rows], factors[rows] / radius
            if form == "gram":
                numbers: tuple[Floats, ...] = f[:, None, None] * (P @ P.T), f[:, None] * (U @ P.T)
            else:
                reach = self.entry.least_squares_reach
                near = U * (reach / np.maximum(distances[rows, None], reach))
                numbers = P, near, f, f[:, None] * ((U - near) @ P.T)
            own_start = None if start is None else start[rows]
            batches.add(rows, self._solve_batch(form, numbers, accuracy, left, own_start))

        answer, duals = batches.answer(), batches.duals
        stretch = radius * factors  # What each target's cost was multiplied by.
        duals = Duals(duals.multipliers / stretch[:, None], duals.sum_multiplier / stretch)
        return replace(answer, duals=qp._duals_from_normalized(duals, answer.weights))

    def _solve_rowwise(self, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
        """Solve rows that each have their own Gram matrix, in the Gram form."""
        m, q = start.shape
        batches = _Batches((m, q), self._batch_size(q, q * q), None)
        for rows, _ in batches:
            numbers = qp.gram[rows], qp.linear[rows]
            batches.add(rows, self._solve_batch("gram", numbers, accuracy, None, start[rows]))
        return batches.answer()

    def _batch_size(self, variables: int, entries: int) -> int:
        """Count the rows of a batch, if each takes so many variables and matrix entries."""
        return max(1, min(self.entry.batch_variables // variables, _MOST_BATCH_ENTRIES // entries))

    def _solve_batch(
        self,
        form: str,
        numbers: tuple[Floats, ...],
        accuracy: float,
        time_limit: float | None,
        start: Floats | None,
    ) -> Answer:
        """Put the numbers into the form as it was compiled, or else write it out for CVXPY."""
        from aa_cvx.backends.compiled_form import KINDS, compiled_form

        kind, options = KINDS[form], self.entry.options(accuracy, time_limit, form) | self.options
        with exclusive_cvxpy():
            can_reuse = _OPTIONS_FOR_CVXPY.isdisjoint(options)
            compiled = compiled_form(kind, self.solver, *kind.sizes(numbers)) if can_reuse else None
            if compiled is None:
                problem, w = kind.written(numbers)
                return self._run_with_duals(problem, w, options)
            try:
                return compiled.solve(numbers, options, start)
            except Exception as raised:
                return self._failure(raised, compiled.shape)

    def run(
        self,
        problem: Any,
        w: Any,
        accuracy: float,
        time_limit: float | None = None,
        general: bool = False,
        **more: Any,
    ) -> Answer:
        """Give one CVXPY problem to the solver, and return the value of its variable `w`.

        A `general` problem is no plain simplex QP, so it needs the solver's own polish. `more`
        are further options, which the user's own override.
        """
        options = self.entry.options(accuracy, time_limit)
        if general and "polishing" in options:
            options["polishing"] = True
        return self._run(problem, w, options | more | self.options)

    def _warn_of_dropped_options(self, known: set[str]) -> None:
        if dropped := set(self.options) - known - _OPTIONS_FOR_CVXPY - {"verbose", "warm_start"}:
            warn(
                f"{self!r} will run without {', '.join(sorted(dropped))}, since only these options "
                f"reach that solver through CVXPY: {', '.join(sorted(known))}.",
                SolverWarning,
            )

    def _run(self, problem: Any, w: Any, options: dict[str, Any]) -> Answer:
        """Take the three steps of ``Problem.solve``, which would drop the solver's own status."""
        # A warm start from whichever problem came before would make runs differ.
        verbose, warm = options.pop("verbose", False), options.pop("warm_start", False)
        verbose = options.pop("solver_verbose", verbose)
        compiling = {name: options.pop(name) for name in _FOR_COMPILING if name in options}
        words = ""
        try:
            data, chain, inverse = problem.get_problem_data(
                self.solver.upper(), solver_opts=options, **compiling
            )
            began = time.perf_counter()
            raw = chain.solve_via_data(problem, data, warm, verbose, options)
            elapsed, words = time.perf_counter() - began, self.entry.status_of(raw)
            problem.unpack_results(raw, chain, inverse)
        except Exception as raised:
            return self._failure(raised, w.shape, words)
        weights = np.full(w.shape, np.nan) if w.value is None else np.array(w.value)
        status, count = problem.status, problem.solver_stats.num_iters
        message = "" if status == "optimal" else words
        return Answer(weights, status, count and int(count), elapsed, message)

    def _run_with_duals(self, problem: Any, w: Any, options: dict[str, Any]) -> Answer:
        answer = self._run(problem, w, options)
        of_bounds, of_sums = (constraint.dual_value for constraint in problem.constraints)
        if of_bounds is None or w.value is None:
            return answer
        return replace(answer, duals=Duals(np.reshape(of_bounds, w.shape), np.ravel(of_sums)))

    def _failure(self, raised: Exception, shape: tuple[int, ...], words: str = "") -> Answer:
        """Turn a solver's failure into a status, and its refusal of an option into an error."""
        import cvxpy as cp
        import osqp

        if not isinstance(raised, (cp.SolverError, osqp.OSQPException, *_REFUSALS)):
            raise raised
        wrapped = raised.args[0] if raised.args else None  # CVXPY wraps OSQP's errors.
        error = wrapped if isinstance(wrapped, Exception) else raised
        words, is_refusal = words or str(error), isinstance(error, _REFUSALS)
        if isinstance(error, osqp.OSQPException) and error.args:  # It holds only a number.
            words = osqp.SolverError(error.args[0]).name
            is_refusal = "SETTINGS" in words
        if is_refusal and self.options:
            raise InputError(
                f"{self!r} failed: {words}. Check the options against the solver's manual."
            ) from raised
        if isinstance(raised, _REFUSALS):
            raise raised
        return Answer(np.full(shape, np.nan), "solver_error", solver_time=0.0, message=words)


class _Batches:
    """Hands out a problem's rows in batches while there is time left, and collects the answers."""

    def __init__(self, shape: tuple[int, int], size: int, time_limit: float | None) -> None:
        self._weights, self.duals = np.full(shape, np.nan), Duals.unknown(shape)
        self._size, self._time_limit = size, time_limit
        self._answers: list[Answer] = []

    def __iter__(self) -> Iterator[tuple[slice, float | None]]:
        began, limit = time.perf_counter(), self._time_limit
        for first in range(0, len(self._weights), self._size):
            left = None if limit is None else limit - (time.perf_counter() - began)
            if left is not None and left <= 0:
                self._answers.append(Answer(self._weights[:0], "time_limit"))
                return
            yield slice(first, first + self._size), left

    def add(self, rows: slice, answer: Answer) -> None:
        self._answers.append(answer)
        self._weights[rows] = answer.weights
        if answer.duals:
            self.duals.multipliers[rows] = answer.duals.multipliers
            self.duals.sum_multiplier[rows] = answer.duals.sum_multiplier

    def answer(self) -> Answer:
        return joined(self._weights, self._answers)
