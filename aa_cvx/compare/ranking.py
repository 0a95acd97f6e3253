"""From rows to a ranking, a performance profile and a recommendation."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from aa_cvx.compare.rows import SolveRow

_CLOCK_TICK = 1e-9
# Times within this factor of each other can change places from one run to the next.
_SAME_TIME = 1.2


@dataclass(frozen=True)
class Standing:
    """One backend's record over the problems, at one accuracy or at all of them together.

    Attributes
    ----------
    backend : str
        The backend's label.
    certified, total : int
        How many of its rows were certified, and how many it has.
    certified_share : float
        ``certified / total``.
    false_claims : int
        The rows where it claimed an optimum, and was neither certified nor near.
    no_answer : int
        The rows where it raised, hung, crashed, was skipped or gave NaN.
    time : float
        The geometric mean of its rows' seconds. A failure, which is a row that is neither
        certified nor a near miss, is charged the whole time limit.
    solver_time : float
        The same of the seconds inside the solver, which leave out CVXPY's modelling.
    accuracy : float
        The accuracy of its rows, or NaN if they have several.
    near_misses : int
        The rows that came in time, and missed the accuracy by at most a factor of ten.
    other_misses : int
        The answers that were late or farther off, and for which it claimed no optimum.
    worst_gap : float
        The largest relative gap or infeasibility among its answers, or NaN if it gave none.
    shortest_time, longest_time : float
        The spread of the seconds over its rows, without the failures.
    """

    backend: str
    certified: int
    total: int
    certified_share: float
    false_claims: int
    no_answer: int
    time: float
    solver_time: float = math.nan
    accuracy: float = math.nan
    near_misses: int = 0
    other_misses: int = 0
    worst_gap: float = math.nan
    shortest_time: float = math.nan
    longest_time: float = math.nan

    @property
    def failures(self) -> int:
        """How many of its rows were neither certified nor a near miss."""
        return self.total - self.certified - self.near_misses


def accuracies_of(rows: Sequence[SolveRow]) -> list[float]:
    """List the accuracies of the rows, the loosest first."""
    return sorted({row.accuracy for row in rows}, reverse=True)


def rows_at(rows: Sequence[SolveRow], *accuracies: float) -> list[SolveRow]:
    """Keep the rows of these accuracies."""
    return [row for row in rows if row.accuracy in accuracies]


def rank(rows: Sequence[SolveRow], time_limit: float, by: str = "time") -> tuple[Standing, ...]:
    """Order the backends by what they missed, and then by "time" or by "solver_time"."""
    standings = [
        _standing([row for row in rows if row.backend == backend], time_limit)
        for backend in dict.fromkeys(row.backend for row in rows)
    ]
    return tuple(sorted(standings, key=lambda s: (*_shortfall(s), getattr(s, by))))


def _standing(rows: Sequence[SolveRow], time_limit: float) -> Standing:
    def mean(clock: str) -> float:
        return geometric_mean(
            time_limit if row.failed else max(getattr(row, clock), _CLOCK_TICK) for row in rows
        )

    certified, accuracies = sum(row.certified for row in rows), accuracies_of(rows)
    answers = [row for row in rows if math.isfinite(row.gap)]
    times = [row.time for row in rows if not row.failed]
    return Standing(
        rows[0].backend,
        certified=certified,
        total=len(rows),
        certified_share=certified / len(rows),
        false_claims=sum(row.false_claim for row in rows),
        no_answer=len(rows) - len(answers),
        time=mean("time"),
        solver_time=mean("solver_time"),
        accuracy=accuracies[0] if len(accuracies) == 1 else math.nan,
        near_misses=sum(row.near_miss for row in rows),
        other_misses=sum(row.failed and not row.false_claim for row in answers),
        worst_gap=max((row.reached for row in answers), default=math.nan),
        shortest_time=min(times, default=math.nan),
        longest_time=max(times, default=math.nan),
    )


def _shortfall(standing: Standing) -> tuple[float, float, float]:
    """Return what counts before time: the failures, the near misses, and the worst failure."""
    worst = 0.0
    if standing.failures:
        worst = math.inf if standing.no_answer else standing.worst_gap
    return standing.failures / standing.total, standing.near_misses / standing.total, worst


def performance_ratios(rows: Sequence[SolveRow]) -> dict[str, list[float]]:
    """Divide each certified row's time by the best on its problem. The others get infinity."""
    times = [max(row.time, _CLOCK_TICK) if row.certified else math.inf for row in rows]
    best: dict[tuple[str, float], float] = {}
    for row, time in zip(rows, times, strict=True):
        best[row.problem, row.accuracy] = min(time, best.get((row.problem, row.accuracy), time))
    ratios: dict[str, list[float]] = {}
    for row, time in zip(rows, times, strict=True):
        ratio = time / best[row.problem, row.accuracy] if row.certified else math.inf
        ratios.setdefault(row.backend, []).append(ratio)
    return ratios


def choose(ranking: Sequence[Standing], eligible: Collection[str]) -> str | None:
    """Name the first of the eligible backends that certified something."""
    return next((s.backend for s in ranking if s.certified and s.backend in eligible), None)


def advise(rows: Sequence[SolveRow], time_limit: float, eligible: Collection[str]) -> str:
    """Say which of the eligible backends to use at each accuracy, and why."""
    sentences, choices = [], _choices(rows, time_limit, eligible)
    for backend, accuracies in choices.items():
        ranking, where = rank(rows_at(rows, *accuracies), time_limit), _at(accuracies)
        if backend is None:
            and_fit = " and a certified fit" if any(s.certified for s in ranking) else ""
            sentences.append(
                f"No backend can be recommended {where}: none gave a certified answer{and_fit}."
            )
        else:
            sentences.append(f"Use {backend} here {where}: {_reason(backend, ranking, eligible)}.")
    if len(choices.keys() - {None}) > 1:
        overall = choose(rank(rows, time_limit), eligible)
        sentences.append(f"Over all the accuracies together, the best is {overall}.")
    return " ".join(sentences)


def advise_for_rules(rows: Sequence[SolveRow], time_limit: float, cvxpy: Collection[str]) -> str:
    """Say which of these CVXPY solvers is the best at each accuracy."""
    choices, parts = _choices(rows, time_limit, cvxpy), []
    if list(choices) == [None]:
        return "Rules need a CVXPY solver, and none can be recommended."
    for backend, accuracies in choices.items():
        own = [row for row in rows_at(rows, *accuracies) if row.backend == backend]
        certified = sum(row.certified for row in own)
        record = f" ({certified} of {len(own)} certified)" if certified < len(own) else ""
        parts.append(f"{backend or 'none'} {_at(accuracies)}{record}")
    return f"Rules need a CVXPY solver, and the best is {', and '.join(parts)}."


def accuracy_text(accuracy: float) -> str:
    """Write 1e-3, not 0.001 or 1e-03."""
    digits, exponent = f"{accuracy:e}".split("e")
    return f"{float(digits):g}e{int(exponent)}"


def _choices(
    rows: Sequence[SolveRow], time_limit: float, eligible: Collection[str]
) -> dict[str | None, list[float]]:
    """Group the accuracies by the backend that is chosen at each."""
    choices: dict[str | None, list[float]] = {}
    for accuracy in accuracies_of(rows):
        backend = choose(rank(rows_at(rows, accuracy), time_limit), eligible)
        choices.setdefault(backend, []).append(accuracy)
    return choices


def _at(accuracies: Sequence[float]) -> str:
    *others, last = map(accuracy_text, accuracies)
    return f"at accuracies {', '.join(others)} and {last}" if others else f"at accuracy {last}"


def _reason(backend: str, ranking: Sequence[Standing], eligible: Collection[str]) -> str:
    best = next(s for s in ranking if s.backend == backend)
    record = f"{best.certified} of its {best.total} answers were certified"
    if best.near_misses:
        record += f" and {best.near_misses} narrowly missed"
    rival = next((s for s in ranking if s is not best), None)
    if rival is None:
        return f"{record}, but it had no rival"
    if above := ranking[: ranking.index(best)]:
        if all(s.backend not in eligible for s in above):
            return f"{record}, and those ranked above it did not finish a certified fit"
        return f"{record}, and it is the first that can be recommended"
    if all(best.certified > s.certified for s in ranking[1:]):
        return f"{record}, more than any other"
    if _shortfall(best) < _shortfall(rival):
        return f"{record}, and the others missed by more"
    if (lead := rival.time / best.time) < _SAME_TIME:
        return f"{record}, though {rival.backend} did as well in about the same time"
    return f"{record}, and it was {lead:.1f} times as fast as the runner-up, {rival.backend}"
