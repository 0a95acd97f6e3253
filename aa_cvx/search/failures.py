"""Tell the user of a fit without its certificate, or of a backend that failed on the way."""

from aa_cvx._util.errors import SolverWarning, warn
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx.certify.certificate import FitCertificate
from aa_cvx.certify.resolution import rounding_cause
from aa_cvx.fitting.loop import Descent


def warn_of_failures(descent: Descent, reported: FitCertificate | None = None) -> None:
    """Warn about a finished descent, with the cause and the remedy."""
    solver, settings, state = descent.solver, descent.settings, descent.state
    assert state.proof is not None
    certificate, backend = state.proof.certificate, f"Backend {settings.backend.name!r}"
    if certificate.ok:
        if failed := solver.n_failed:
            message = (
                f"{backend} left {failed} subproblems uncertified on the way, even with tighter "
                "retries. The final fit is certified all the same."
            )
            warn(message, SolverWarning)
        return
    if rounding := rounding_cause(solver.problem, state.proof.quadratic, state.proof.size):
        cause = rounding
    elif state.n_iter >= settings.max_iter:
        cause = f"The fit reached max_iter={settings.max_iter}; raise it, or loosen tol."
    elif solver.problem.trouble:
        cause = solver.problem.trouble
    else:
        cause = (
            f"{backend} could not solve the subproblems accurately enough, even with tighter "
            "retries; try another backend, or loosen tol."
        )
    verdict = reported or certificate.rescaled(solver.problem.unit**0.5)
    warn(f"{verdict} {cause}", NotCertifiedWarning)
