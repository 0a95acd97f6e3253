"""Who did the work of a fit, in words. A backend is credited with its own part alone."""

from typing import Any

from aa_cvx._util.text import counted
from aa_cvx.backends import Work
from aa_cvx.model.rules import RULE_OPTIONS

# A last descent that gains less than this share of the objective has only confirmed the search.
_CONFIRMING = 1e-4


def backend_name(model: Any) -> str:
    """Name the backend of a model's last descent. An older model knows only its parameter."""
    backend = model.backend_name_ or model.backend
    if isinstance(backend, str):
        return backend
    return getattr(backend, "name", None) or getattr(backend, "__name__", "custom")


def who_solved(model: Any) -> list[str]:
    """Say in a few sentences which solver found the start, and who solved the last descent."""
    name, search = backend_name(model), model.search_
    has_rules = any(getattr(model, o) or o in model.omitted_options_ for o in RULE_OPTIONS)
    if search is None:
        sentences = ["There was no search."]
    else:
        sentences = [str(search), _after_the_search(model, name)]
        if has_rules and not (model.backend_only or model.raw):
            sentences[0] += " Its first start was active-set's best fit without the rules."
    sentences.append(_shares(model, name))
    if has_rules and name != "clarabel":
        sentences.append("For the certificate, clarabel bounded the steps under rules.")
    return sentences


def _after_the_search(model: Any, name: str) -> str:
    if model.archetypoid_rows_ is not None:
        return "The last descent began there, and exchanges of rows then found the archetypoids."
    descent = f"The last descent, with {name},"
    length = counted(model.n_iter_, "iteration")
    fall = (model.search_.objective - model.objective_) / (abs(model.objective_) or 1.0)
    if fall > _CONFIRMING and not model.certificate_.exact:
        return f"{descent} lowered the objective by {fall / (1 + fall):.2%} in {length}."
    if model.converged_:
        return f"{descent} only confirmed that result, in {length}."
    return f"{descent} could not confirm that result in {length}."


def _shares(model: Any, name: str) -> str:
    on_rows, on_archetypes = model.b_step_work_, model.a_step_work_
    work = on_rows + on_archetypes
    if work.reused:
        text = (
            f"In the last descent, {name} was given {_percent(on_rows)} of the B-steps' rows and "
            f"{_percent(on_archetypes)} of the A-steps; we settled the rest on known supports."
        )
    else:
        text = f"In the last descent, {name} was given every row of every step."
    answers = counted(work.solved + work.failed, "answer")
    if model.raw and not work.projection:
        text += f" We used its {answers} as they came."
    elif model.raw:
        text += (
            f" We only projected its {answers} onto the simplex, which moved them by at most "
            f"{work.projection:.1g}."
        )
    elif work.polished:
        text += f" Of its {answers}, {work.polished:,} passed only after our polishing."
    if work.failed:
        text += f" On {work.failed:,} it missed the accuracy that was asked for."
    return text


def _percent(work: Work) -> str:
    """Write the backend's share, and never round it to none or to all."""
    share = work.backend_share
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"
