"""Who did the work of a fit, in words. A backend is credited with its own part alone."""

import math
from collections.abc import Iterator
from typing import Any

from aa_cvx._util.text import counted
from aa_cvx.backends import Work
from aa_cvx.fitting.history import LastDescent

# A last descent that gains less than this share of the objective has only confirmed the search.
_CONFIRMING = 1e-4


def last_descent_of(model: Any) -> LastDescent:
    """Return how a model's last descent was solved. An older model knows only its parameter."""
    backend = model.backend
    name = getattr(backend, "name", None) or getattr(backend, "__name__", str(backend))
    return model.last_descent_ or LastDescent(name)


def who_solved(model: Any) -> list[str]:
    """Say in a few sentences which solver found the start, and who solved the last descent."""
    how, on_rows, on_archetypes = last_descent_of(model), model.b_step_work_, model.a_step_work_
    search = "There was no search."
    if model.search_ is not None:
        search = f"{model.search_} {_after_the_search(model)}"
    shares = _shares(how.backend, on_rows, on_archetypes)
    return [search, " ".join([shares, *_help(how, on_rows + on_archetypes)])]


def _after_the_search(model: Any) -> str:
    if model.archetypoid_rows_ is not None:
        return "The last descent began there, and exchanges of rows then found the archetypoids."
    length = counted(model.n_iter_, "iteration")
    fall = (model.search_.objective - model.objective_) / (abs(model.search_.objective) or 1.0)
    if fall > _CONFIRMING and not model.certificate_.exact:
        return f"The last descent lowered the objective by {fall:.2%} more, in {length}."
    if model.converged_:
        return f"The last descent only confirmed that result, in {length}."
    return f"The last descent could not confirm that result in {length}."


def _shares(name: str, on_rows: Work, on_archetypes: Work) -> str:
    if not (on_rows.reused or on_archetypes.reused):
        return f"In the last descent, {name} was given every row of every step."
    shares = f"{_percent(on_rows)} of the B-steps' rows"
    if on_archetypes != Work():
        shares += f" and {_percent(on_archetypes)} of the A-steps"
    return f"In the last descent, {name} was given {shares}; we settled the rest on known supports."


def _help(how: LastDescent, work: Work) -> Iterator[str]:
    answers = counted(work.solved + work.failed, "answer")
    if work.polished:
        yield f"Of its {answers}, {work.polished:,} passed only after our polishing."
    elif how.raw and 0 < work.projection < math.inf:
        yield (
            f"We polished none of its {answers}. Projecting them onto the simplex moved them by at "
            f"most {work.projection:.1g}."
        )
    elif how.raw:
        yield f"We polished none of its {answers}."
    if how.raw and how.line_search:
        yield "They were Newton steps, which our line search could shorten."
    if work.failed:
        yield f"On {work.failed:,} it missed the accuracy that was asked for."
    if how.cvxpy_rules:
        yield "Under the rules we checked and tidied its answers, and Clarabel bounded the steps."


def _percent(work: Work) -> str:
    """Write the backend's share, and never round it to none or to all."""
    share = work.backend_share
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"
