"""A solution, as a notebook shows it."""

from typing import TYPE_CHECKING

from aa_cvx._util.display import Grid, card
from aa_cvx.qp.display import conditions, verdict

if TYPE_CHECKING:
    from aa_cvx.backends.solution import Solution


def of_solution(solution: "Solution") -> str:
    """Show the certificate's verdict, and then what the solver claimed and what it took."""
    certificate = solution.certificate
    run = {
        "backend": solution.backend,
        "its own claim": solution.status,
        "objective": f"{solution.objective:.8g}",
        "iterations": "-" if solution.iterations is None else f"{solution.iterations:,}",
        "time (ms)": f"{1000 * solution.timing.total:,.2f}",
    }
    return card(
        verdict(certificate),
        certificate.ok,
        conditions(certificate),
        Grid([list(run), list(run.values())], left=2),
        solution.message and f"The solver said: {solution.message}",
    )
