"""The one table that turns an accuracy and a time limit into each solver's options."""

import ctypes
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter, itemgetter
from typing import Any

# A solver stops on residuals of its own, and the certificate's gap is often a few times those.
_MARGIN = 10
_NO_CAP = 2**31 - 1  # The largest count that every solver accepts.


@dataclass(frozen=True)
class SolverEntry:
    """How to drive one CVXPY solver.

    Attributes
    ----------
    package : str or None
        The distribution that provides it.
    tolerances : tuple of str
        The options that are set to a tenth of the accuracy.
    margin : float
        What the accuracy is divided by instead, for a simplex QP without rules.
    tightest : float
        The least tolerance that the solver accepts or can reach.
    capped : mapping
        Options that follow the accuracy too, but never rise above the value given here.
    time_limit : str or None
        Its option for a limit in seconds, if it has one.
    iteration_cap : mapping
        An option that makes it stop where no time limit would. A time limit lifts it.
    fixed : mapping
        Options that are always set.
    for_least_squares : mapping
        Options that are set as well, or instead, in the least-squares form.
    least_squares_radius : float
        The radius to which the points are scaled in that form. In the Gram form it is 1.
    least_squares_reach : float
        Solvers' tolerances grow with the residuals. So in that form a target is brought within this
        many radii of the points' mean, and a linear term makes up for the rest of the way.
    most_gram_points : callable
        For d columns, the number of points above which the least-squares form is the faster one.
        examples/benchmarks/forms.py checks these figures.
    batch_variables : int
        How many variables go into one block-diagonal problem.
    retries : tuple of mappings
        Options to try in turn on a problem with users' rules, if the usual ones fail.
    known_options : callable
        Lists the options that reach the solver, if any other is dropped without a word.
    own_status : callable
        Finds the solver's own status in its raw result, for which CVXPY has only a few words.
    was_interrupted : callable
        Tells from that result whether the solver caught a Ctrl-C, which Python then never saw.
    """

    package: str | None = None
    tolerances: tuple[str, ...] = ()
    margin: float = _MARGIN
    tightest: float = 1e-12
    capped: Mapping[str, float] = field(default_factory=dict)
    time_limit: str | None = None
    iteration_cap: Mapping[str, int] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    for_least_squares: Mapping[str, Any] = field(default_factory=dict)
    least_squares_radius: float = 1.0
    least_squares_reach: float = 4.0
    most_gram_points: Callable[[int], float] = field(default=lambda d: 3 * d)
    batch_variables: int = 8000
    retries: tuple[Mapping[str, Any], ...] = ()
    known_options: Callable[[], Iterable[str]] | None = None
    own_status: Callable[[Any], str] = field(default=lambda raw: "")
    was_interrupted: Callable[[Any], bool] = field(default=lambda raw: False)

    def status_of(self, raw: Any) -> str:
        """Return the solver's own status, or pass on the Ctrl-C that it caught."""
        if self.was_interrupted(raw):
            raise KeyboardInterrupt
        return self.own_status(raw)

    def options(self, accuracy: float, time_limit: float | None, form: str = "") -> dict[str, Any]:
        """Return the keywords of ``cvxpy.Problem.solve``. A problem with rules has no `form`."""
        tolerance = accuracy / (self.margin if form else _MARGIN)
        options = {**self.fixed, **dict.fromkeys(self.tolerances, max(tolerance, self.tightest))}
        options |= {name: min(tolerance, cap) for name, cap in self.capped.items()}
        if form == "least-squares":
            options |= self.for_least_squares
        if time_limit is None:
            return options | dict(self.iteration_cap)
        if self.time_limit is None:  # It cannot watch the clock, so its own default cap stays.
            return options
        return (
            options
            | dict.fromkeys(self.iteration_cap, _NO_CAP)
            | {self.time_limit: float(time_limit)}
        )


def _osqp_was_interrupted(raw: Any) -> bool:
    """A Ctrl-C after OSQP's last iteration does not reach its status, but stays in its flag."""
    import osqp

    return raw.info.status_val == osqp.SolverStatus.OSQP_SIGINT or bool(_osqp_flag()())


@cache
def _osqp_flag() -> Callable[[], int]:
    import osqp

    try:
        return ctypes.CDLL(osqp.OSQP().ext.__file__).osqp_is_interrupted
    except (AttributeError, OSError):  # Not every build exports it.
        return lambda: 0


def _scs_was_interrupted(raw: Any) -> bool:
    import scs

    return raw["info"]["status_val"] == scs.SIGINT


def _options_of_daqp() -> Iterable[str]:
    from cvxpy.reductions.solvers.qp_solvers.daqp_qpif import DAQP

    return DAQP.ALLOWED_SOLVER_OPTS


def _options_of_qoco() -> Iterable[str]:
    import qoco

    settings = (name for name in vars(qoco.QOCO().ext.QOCOSettings) if not name.startswith("_"))
    return *settings, "algebra", "dump_problem"


SOLVERS = {
    "osqp": SolverEntry(
        "osqp",
        ("eps_abs", "eps_rel"),
        margin=2 * _MARGIN,  # It adds its two tolerances up, and often stops just within their sum.
        time_limit="time_limit",
        iteration_cap={"max_iter": 10_000},
        # Its polishing prints even when quiet. A fixed interval keeps rho off the clock.
        fixed={"polishing": False, "adaptive_rho_interval": 25},
        # The weights have no curvature in this form. With the default sigma, rounding stalls it
        # near 1e-9, and a rho that starts low and adapts early can cost 50 times the iterations.
        for_least_squares={"sigma": 3e-5, "rho": 1.0, "adaptive_rho_interval": 200},
        most_gram_points=lambda d: max(2 * d, 6),
        # Adapting rho can go round in circles where a rule leaves almost no room.
        retries=({"adaptive_rho": 0, "rho": 30.0, "max_iter": 100_000}, {"max_iter": 400_000}),
        own_status=attrgetter("info.status"),
        was_interrupted=_osqp_was_interrupted,
    ),
    "clarabel": SolverEntry(
        "clarabel",
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
        time_limit="time_limit",
        # It would choose its supernodal factorisation, which is slow on this form but makes the
        # Gram form gain as the columns grow many.
        for_least_squares={"direct_solve_method": "qdldl"},
        most_gram_points=lambda d: d * min(max(2.7, d / 50), 10),
        own_status=lambda raw: str(raw.status),
    ),
    "scs": SolverEntry(
        "scs",
        ("eps_abs", "eps_rel"),
        time_limit="time_limit_secs",
        iteration_cap={"max_iters": 10_000},
        most_gram_points=lambda d: 2.5 * d,
        retries=({"max_iters": 200_000},),
        own_status=lambda raw: raw["info"]["status"],
        was_interrupted=_scs_was_interrupted,
    ),
    "highs": SolverEntry(
        "highspy",
        ("primal_feasibility_tolerance", "dual_feasibility_tolerance"),
        tightest=1e-10,
        # It solves the problem with this ridge added, which leaves a gap of about that size.
        capped={"qp_regularization_value": 1e-7},
        time_limit="time_limit",
        # It can cycle on a singular QP, and its null-space factor is dense.
        iteration_cap={"qp_iteration_limit": 3000},
        # It takes a first residual below 1e-4 for zero, and then rejects its own answer as
        # infeasible. A large radius makes that error negligible, and the tolerance lets it pass.
        for_least_squares={"primal_feasibility_tolerance": 2e-4},
        least_squares_radius=1000.0,
        least_squares_reach=1e4,  # Its ridge on the residuals would not reach a linear term.
        most_gram_points=lambda d: 6 * d,
        batch_variables=300,
        own_status=itemgetter("model_status"),
    ),
    "piqp": SolverEntry(
        "piqp",
        ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"),
        most_gram_points=lambda d: 2.5 * d,
        own_status=attrgetter("info.status.name"),
    ),
    # DAQP and ProxQP work on dense matrices. CVXPY passes on only some of their options, and
    # DAQP's time limit is not among those.
    "daqp": SolverEntry(
        "daqp",
        ("primal_tol", "eta_prox"),
        # CVXPY turns the proximal steps on only if a Cholesky factorisation fails, and rounding
        # lets some singular matrices through.
        fixed={"eps_prox": 1e-4},
        most_gram_points=lambda d: 5 * d,
        batch_variables=150,
        known_options=_options_of_daqp,
        own_status=lambda raw: f"exit flag {raw[2]}",
    ),
    "proxqp": SolverEntry(
        "proxsuite",
        ("eps_abs",),
        iteration_cap={"max_iter": 200},
        most_gram_points=lambda d: 10 * d,
        batch_variables=100,
        known_options=lambda: (
            "backend",
            "eps_abs",
            "eps_rel",
            "max_iter",
            "mu_eq",
            "mu_in",
            "rho",
        ),
        own_status=attrgetter("info.status.name"),
    ),
    "qoco": SolverEntry(
        "qoco",
        ("abstol", "reltol"),
        most_gram_points=lambda d: 2.5 * d,
        known_options=_options_of_qoco,
        own_status=lambda raw: str(raw.status),
    ),
}
"""Any other installed CVXPY solver of QPs runs with its own defaults."""
