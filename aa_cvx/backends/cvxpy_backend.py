"""The backend that goes through CVXPY, to any of its QP solvers."""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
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

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def exclusive_cvxpy() -> Iterator[None]:
    """Use CVXPY, which is not thread-safe, alone and without its warnings about accuracy."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        # Filters are shared by all threads, so this one goes by where a warning comes from. CVXPY
        # attributes its own to the module that called it.
        warnings.filterwarnings("ignore", module=rf"(cvxpy|osqp|scs|qoco|{__name__})\b")
        yield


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

        def solve_batch(rows: slice, left: float | None) -> Answer:
            options = self.entry.options(accuracy, left, form) | self.options
            P, U, f = radius * unit.points, radius * unit.targets[rows], factors[rows] / radius
            own_start = None if start is None else start[rows]
            if form == "least-squares":
                reach = self.entry.least_squares_reach
                near = U * (reach / np.maximum(distances[rows, None], reach))
                numbers = P, near, f, f[:, None] * ((U - near) @ P.T)
                return self._solve_least_squares(numbers, options, own_start)
            grams, linear = f[:, None, None] * (P @ P.T), f[:, None] * (U @ P.T)
            return self._solve_grams(grams, linear, options, own_start)

        variables, entries = (q, q * q) if form == "gram" else (q + d, q * d)
        answer, duals = self._in_batches(solve_batch, (m, q), variables, entries, time_limit)
        stretch = radius * factors  # What each target's cost was multiplied by.
        duals = Duals(duals.multipliers / stretch[:, None], duals.sum_multiplier / stretch)
        return replace(answer, duals=qp._duals_from_normalized(duals, answer.weights))

    def _solve_rowwise(self, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
        """Solve rows that each have their own Gram matrix, in the Gram form."""

        def solve_batch(rows: slice, _: float | None) -> Answer:
            options = self.entry.options(accuracy, None, "gram") | self.options
            return self._solve_grams(qp.gram[rows], qp.linear[rows], options, start[rows])

        m, q = start.shape
        return self._in_batches(solve_batch, (m, q), q, q * q, None)[0]

    def _in_batches(
        self,
        solve_batch: Callable[[slice, float | None], Answer],
        shape: tuple[int, int],
        variables: int,
        entries: int,
        time_limit: float | None,
    ) -> tuple[Answer, Duals]:
        """Solve rows that each take so many variables and matrix entries, and join the answers."""
        size = max(1, min(self.entry.batch_variables // variables, _MOST_BATCH_ENTRIES // entries))
        weights, duals = np.full(shape, np.nan), Duals.unknown(shape)
        began = time.perf_counter()
        answers = []
        for rows in (slice(first, first + size) for first in range(0, shape[0], size)):
            left = None if time_limit is None else time_limit - (time.perf_counter() - began)
            if left is not None and left <= 0:
                answers.append(Answer(weights[:0], "time_limit"))
                break
            with exclusive_cvxpy():
                answers.append(answer := solve_batch(rows, left))
            weights[rows] = answer.weights
            if answer.duals:
                duals.multipliers[rows] = answer.duals.multipliers
                duals.sum_multiplier[rows] = answer.duals.sum_multiplier
        return joined(weights, answers), duals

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
        import cvxpy as cp

        def solve() -> Answer:
            # A warm start from whichever problem came before would make runs differ.
            verbose, warm = options.pop("verbose", False), options.pop("warm_start", False)
            verbose = options.pop("solver_verbose", verbose)
            compiling = {name: options.pop(name) for name in _FOR_COMPILING if name in options}
            data, chain, inverse = problem.get_problem_data(
                self.solver.upper(), solver_opts=options, **compiling
            )
            began = time.perf_counter()
            raw = chain.solve_via_data(problem, data, warm, verbose, options)
            elapsed, words = time.perf_counter() - began, self.entry.own_status(raw)
            try:
                problem.unpack_results(raw, chain, inverse)
            except cp.SolverError as error:
                raise cp.SolverError(words or error) from error
            weights = np.full(w.shape, np.nan) if w.value is None else np.array(w.value)
            status, count = problem.status, problem.solver_stats.num_iters
            message = "" if status == "optimal" else words
            return Answer(weights, status, count and int(count), elapsed, message)

        return self._guarded(solve, w.shape)

    def _solve_grams(
        self, grams: Floats, linear: Floats, options: dict[str, Any], start: Floats | None
    ) -> Answer:
        from aa_cvx.backends.compiled_form import Gram, compiled_form
        from aa_cvx.qp import forms

        m, q = linear.shape
        if _OPTIONS_FOR_CVXPY.isdisjoint(options) and (
            form := compiled_form(Gram, self.solver, m, q)
        ):
            return self._guarded(lambda: form.solve(grams, linear, options, start), (m, q))
        written = forms.gram(forms.block_diagonal(grams), linear.ravel(), 0.0, (m, q))
        return self._run_with_duals(*written, options)

    def _solve_least_squares(
        self,
        numbers: tuple[Floats, Floats, Floats, Floats],
        options: dict[str, Any],
        start: Floats | None,
    ) -> Answer:
        from aa_cvx.backends.compiled_form import LeastSquares, compiled_form
        from aa_cvx.qp import forms

        m, (q, d) = len(numbers[1]), numbers[0].shape
        if _OPTIONS_FOR_CVXPY.isdisjoint(options) and (
            form := compiled_form(LeastSquares, self.solver, m, q, d)
        ):
            return self._guarded(lambda: form.solve(*numbers, options, start), (m, q))
        return self._run_with_duals(*forms.least_squares(*numbers), options)

    def _run_with_duals(self, problem: Any, w: Any, options: dict[str, Any]) -> Answer:
        answer = self._run(problem, w, options)
        of_bounds, of_sums = (constraint.dual_value for constraint in problem.constraints)
        if of_bounds is None or w.value is None:
            return answer
        return replace(answer, duals=Duals(np.reshape(of_bounds, w.shape), np.ravel(of_sums)))

    def _guarded(self, solve: Callable[[], Answer], shape: tuple[int, ...]) -> Answer:
        """Turn a solver's failure into a status, and its refusal of an option into an error."""
        import cvxpy as cp
        import osqp

        try:
            return solve()
        except (cp.SolverError, osqp.OSQPException, *_REFUSALS) as raised:
            wrapped = raised.args[0] if raised.args else None  # CVXPY wraps OSQP's errors.
            error = wrapped if isinstance(wrapped, Exception) else raised
            words, is_refusal = str(error), isinstance(error, _REFUSALS)
            if isinstance(error, osqp.OSQPException) and error.args:  # It holds only a number.
                words = osqp.SolverError(error.args[0]).name
                is_refusal = "SETTINGS" in words
            if is_refusal and self.options:
                raise InputError(
                    f"{self!r} failed: {words}. Check the options against the solver's manual."
                ) from raised
            if isinstance(raised, _REFUSALS):
                raise
            return Answer(np.full(shape, np.nan), "solver_error", solver_time=0.0, message=words)
