"""The one table that turns an accuracy and a time limit into each solver's options."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# A solver stops on residuals of its own, and the certificate's gap is often a few times those.
_MARGIN = 10


@dataclass(frozen=True)
class SolverEntry:
    """How to drive one CVXPY solver.

    Attributes
    ----------
    package : str or None
        The distribution that provides it.
    tolerances : tuple of str
        The options that are set to a tenth of the accuracy.
    tightest : float
        The least tolerance that the solver accepts or can reach.
    capped : mapping
        Options that follow the accuracy too, but never rise above the value given here.
    time_limit : str or None
        Its option for a limit in seconds, if it has one.
    fixed : mapping
        Options that are always set.
    batch_variables : int
        How many weights go into one block-diagonal problem.
    retries : tuple of mappings
        Options to try in turn on a problem with users' rules, if the usual ones fail.
    """

    package: str | None = None
    tolerances: tuple[str, ...] = ()
    tightest: float = 1e-12
    capped: Mapping[str, float] = field(default_factory=dict)
    time_limit: str | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)
    batch_variables: int = 8000
    retries: tuple[Mapping[str, Any], ...] = ()

    def options(self, accuracy: float, time_limit: float | None) -> dict[str, Any]:
        """Return the keyword arguments for ``cvxpy.Problem.solve``."""
        tolerance = accuracy / _MARGIN
        options = {**self.fixed, **dict.fromkeys(self.tolerances, max(tolerance, self.tightest))}
        options |= {name: min(tolerance, cap) for name, cap in self.capped.items()}
        if time_limit is not None and self.time_limit is not None:
            options[self.time_limit] = float(time_limit)
        return options


SOLVERS = {
    "osqp": SolverEntry(
        "osqp",
        ("eps_abs", "eps_rel"),
        time_limit="time_limit",
        # Its polishing prints even when quiet. A fixed interval keeps rho off the clock.
        fixed={"polishing": False, "adaptive_rho_interval": 25, "max_iter": 10_000},
        # Adapting rho can go round in circles where a rule leaves almost no room.
        retries=({"adaptive_rho": 0, "rho": 30.0, "max_iter": 100_000}, {"max_iter": 400_000}),
    ),
    "clarabel": SolverEntry(
        "clarabel", ("tol_gap_abs", "tol_gap_rel", "tol_feas"), time_limit="time_limit"
    ),
    "scs": SolverEntry(
        "scs",
        ("eps_abs", "eps_rel"),
        time_limit="time_limit_secs",
        fixed={"max_iters": 10_000},
        retries=({"max_iters": 200_000},),
    ),
    "highs": SolverEntry(
        "highspy",
        ("primal_feasibility_tolerance", "dual_feasibility_tolerance"),
        tightest=1e-10,
        # It solves the problem with this ridge added, which leaves a gap of about that size.
        capped={"qp_regularization_value": 1e-7},
        time_limit="time_limit",
        # It can cycle on a singular QP, and its null-space factor is dense.
        fixed={"qp_iteration_limit": 3000},
        batch_variables=300,
    ),
    "piqp": SolverEntry(
        "piqp", ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
    ),
    # DAQP and ProxQP work on dense matrices. CVXPY passes on only some of their options, and
    # DAQP's time limit is not among those.
    "daqp": SolverEntry(
        "daqp",
        ("primal_tol", "eta_prox"),
        # CVXPY turns the proximal steps on only if a Cholesky factorisation fails, and rounding
        # lets some singular matrices through.
        fixed={"eps_prox": 1e-4},
        batch_variables=150,
    ),
    "proxqp": SolverEntry("proxsuite", ("eps_abs",), fixed={"max_iter": 200}, batch_variables=100),
    "qoco": SolverEntry("qoco", ("abstol", "reltol")),
}
"""Any other installed CVXPY solver of QPs runs with its own defaults."""
