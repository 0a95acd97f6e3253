"""From rows to a ranking, a performance profile and a recommendation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from aa_cvx.compare.rows import FitRow, SolveRow

_CLOCK_TICK = 1e-9


@dataclass(frozen=True)
class Standing:
    """One backend's record over all problems and accuracies.

    Attributes
    ----------
    backend : str
        The backend's label.
    certified, total : int
        How many of its rows were certified, and how many it has.
    certified_share : float
        ``certified / total``.
    false_claims : int
        The rows where it claimed an optimum that the certificate refused.
    no_answer : int
        The rows where it raised, hung, crashed, was skipped or gave NaN.
    time : float
        The geometric mean of its rows' seconds, with each failure charged the whole time limit.
    solver_time : float
        The same of the seconds inside the solver, which leave out CVXPY's modelling.
    """

    backend: str
    certified: int
    total: int
    certified_share: float
    false_claims: int
    no_answer: int
    time: float
    solver_time: float = math.nan


def rank(rows: Sequence[SolveRow], time_limit: float, by: str = "time") -> tuple[Standing, ...]:
    """Order the backends by certified share, and then by "time" or by "solver_time"."""

    def mean(own: list[SolveRow], clock: str) -> float:
        return geometric_mean(
            max(getattr(row, clock), _CLOCK_TICK) if row.certified else time_limit for row in own
        )

    standings = []
    for backend in dict.fromkeys(row.backend for row in rows):
        own = [row for row in rows if row.backend == backend]
        certified = sum(row.certified for row in own)
        standings.append(
            Standing(
                backend,
                certified=certified,
                total=len(own),
                certified_share=certified / len(own),
                false_claims=sum(row.false_claim for row in own),
                no_answer=sum(not math.isfinite(row.gap) for row in own),
                time=mean(own, "time"),
                solver_time=mean(own, "solver_time"),
            )
        )
    return tuple(sorted(standings, key=lambda s: (-s.certified_share, getattr(s, by))))


def performance_ratios(rows: Sequence[SolveRow]) -> dict[str, list[float]]:
    """Divide each row's time by the best certified time on its problem; a failure is infinite."""
    times = [max(row.time, _CLOCK_TICK) if row.certified else math.inf for row in rows]
    best: dict[tuple[str, float], float] = {}
    for row, time in zip(rows, times, strict=True):
        best[row.problem, row.accuracy] = min(time, best.get((row.problem, row.accuracy), time))
    ratios: dict[str, list[float]] = {}
    for row, time in zip(rows, times, strict=True):
        ratio = time / best[row.problem, row.accuracy] if row.certified else math.inf
        ratios.setdefault(row.backend, []).append(ratio)
    return ratios


def choose(ranking: Sequence[Standing], fits: Sequence[FitRow]) -> Standing | None:
    """Return the first backend that certified something, and whose whole fit did not fail."""
    failed = {fit.backend for fit in fits if not fit.certified}
    return next((s for s in ranking if s.certified and s.backend not in failed), None)


def advise(ranking: Sequence[Standing], fits: Sequence[FitRow], cvxpy: Sequence[Standing]) -> str:
    """Say which backend to use and why, and which is the best of the `cvxpy` ones."""
    best, for_rules = choose(ranking, fits), choose(cvxpy, fits)
    if best is None:
        and_fit = " and a certified fit" if ranking[0].certified else ""
        return f"No backend can be recommended here: none gave a certified answer{and_fit}."
    advice = _reason(best, ranking)
    if not cvxpy:
        return advice
    if for_rules is None:
        return f"{advice} Rules need a CVXPY solver, and none can be recommended."
    record = "" if for_rules == best else f" ({for_rules.certified} of {for_rules.total} certified)"
    return f"{advice} Rules need a CVXPY solver, and the best is {for_rules.backend}{record}."


def _reason(best: Standing, ranking: Sequence[Standing]) -> str:
    if best is not ranking[0]:
        reason = ", and those ranked above it did not finish a certified fit"
    elif len(ranking) == 1:
        reason = ", but it had no rival"
    elif best.certified > ranking[1].certified:
        reason = ", more than any other"
    elif (lead := ranking[1].time / best.time) < 1.2:
        reason = f", though {ranking[1].backend} did as well in about the same time"
    else:
        reason = f", and it was {lead:.1f} times as fast as the runner-up, {ranking[1].backend}"
    record = f"{best.certified} of its {best.total} answers were certified"
    return f"Use {best.backend} here: {record}{reason}."
