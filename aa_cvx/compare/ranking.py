"""From rows to a ranking, a performance profile and a recommendation."""

import math
from collections import Counter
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
        standings = [s for a in accuracies for s in rank(rows_at(rows, a), time_limit)]
        where = _at(accuracies)
        if backend is None:
            and_fit = " and a certified fit" if any(s.certified for s in standings) else ""
            sentences.append(
                f"No backend can be recommended {where}: none gave a certified answer{and_fit}."
            )
        else:
            sentences.append(
                f"Use {backend} here {where}: {_reason(backend, standings, eligible)}."
            )
    if len(choices.keys() - {None}) > 1:
        overall = choose(rank(rows, time_limit), eligible)
        sentences.append(f"Over all the accuracies together, the best is {overall}.")
    return " ".join(sentences)


def advise_for_rules(rows: Sequence[SolveRow], time_limit: float, cvxpy: Collection[str]) -> str:
    """Say which of these CVXPY solvers is the best at each accuracy."""
    choices, parts = _choices(rows, time_limit, cvxpy), []
    if list(choices) == [None]:
        return "Most rules need a CVXPY solver, and none can be recommended."
    for backend, accuracies in choices.items():
        own = [row for row in rows_at(rows, *accuracies) if row.backend == backend]
        certified = sum(row.certified for row in own)
        record = f" ({certified} of {len(own)} certified)" if certified < len(own) else ""
        parts.append(f"{backend or 'none'} {_at(accuracies)}{record}")
    return f"Most rules need a CVXPY solver, and the best is {', and '.join(parts)}."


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


def _reason(backend: str, standings: Sequence[Standing], eligible: Collection[str]) -> str:
    """Say why it was chosen, from the rankings at those accuracies, so that the tables show it."""
    own = {s.accuracy: s for s in standings if s.backend == backend}
    certified, total = sum(s.certified for s in own.values()), sum(s.total for s in own.values())
    record = f"{certified} of its {total} answers were certified"
    if near_misses := sum(s.near_misses for s in own.values()):
        record += f" and {near_misses} narrowly missed"
    rivals = [s for s in standings if s.backend != backend]
    if not rivals:
        return f"{record}, but it had no rival"
    if above := [s for s in rivals if standings.index(s) < standings.index(own[s.accuracy])]:
        if all(s.backend not in eligible for s in above):
            return f"{record}, and those ranked above it did not finish a certified fit"
        return f"{record}, and none ranked above it can be recommended"
    theirs = Counter[str]()
    for s in rivals:
        theirs[s.backend] += s.certified
    if certified > max(theirs.values()):
        return f"{record}, more than any other"
    equals = [s for s in rivals if _shortfall(s) == _shortfall(own[s.accuracy])]
    if not equals:
        return f"{record}, and the others missed by more"
    rival = min(equals, key=lambda s: s.time / own[s.accuracy].time)
    lead = rival.time / own[rival.accuracy].time
    where = f" at {accuracy_text(rival.accuracy)}" if len(own) > 1 else ""
    if lead < _SAME_TIME:
        return f"{record}, though {rival.backend} did as well in about the same time{where}"
    who = "its closest rival" if len(own) > 1 else "the runner-up"
    return f"{record}, and it was {lead:.1f} times as fast as {who}, {rival.backend}{where}"
