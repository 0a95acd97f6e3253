"""A comparison's tables and their legends, as blocks of its description."""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean

from aa_cvx._util.description import (
    Grid,
)
from aa_cvx.compare.ranking import rank
from aa_cvx.compare.rows import FitRow, SolveRow


def ranking_table(rows: Sequence[SolveRow], time_limit: float, best: str | None) -> Grid:
    """Give a line for each backend, with its certified count by accuracy."""
    ranking = rank(rows, time_limit)
    accuracies = list(dict.fromkeys(row.accuracy for row in rows))
    passed = Counter((row.backend, row.accuracy) for row in rows if row.certified)
    header = ["backend", "certified", *(f"at {accuracy_text(a)}" for a in accuracies)]
    header += ["false claims", "no answer", "time (ms)", "solver (ms)"]
    lines = [
        [
            s.backend,
            f"{s.certified}/{s.total}",
            *(str(passed[s.backend, accuracy]) for accuracy in accuracies),
            str(s.false_claims),
            str(s.no_answer),
            milliseconds(s.time),
            milliseconds(s.solver_time),
        ]
        for s in ranking
    ]
    bold = [place for place, standing in enumerate(ranking) if standing.backend == best]
    return Grid(header, lines, _ranking_legend(rows, time_limit), bold=bold)


def _ranking_legend(rows: Sequence[SolveRow], time_limit: float) -> str:
    """Explain the ranking's columns, give the order by solver time, and name any working sets."""
    order = ", ".join(s.backend for s in rank(rows, time_limit, "solver_time"))
    legend = (
        "False claims: claimed optimal but was not certified. Times: geometric means, in all and "
        f"inside the solver, with each failure charged the time limit of {time_limit:g} s. By "
        f"solver time alone the order is: {order}."
    )
    for backend, count in Counter(row.backend for row in rows if row.used_working_sets).items():
        legend += f" For {count} of its answers, {backend} used working sets of its own."
    return legend


def warm_table(cold: Sequence[SolveRow], warm: Sequence[SolveRow], time_limit: float) -> Grid:
    """Give a line for each backend, with its warm runs beside its cold ones."""
    cold_rows = {(row.backend, row.problem, row.accuracy): row for row in cold}
    warm_standings = {s.backend: s for s in rank(warm, time_limit)}

    def iterations(backend: str) -> str:
        pairs = [
            (cold_rows[backend, w.problem, w.accuracy], w) for w in warm if w.backend == backend
        ]
        # A start that is optimal already may take no iteration, which counts as one.
        ratios = [
            (w.iterations or 1) / c.iterations
            for c, w in pairs
            if c.certified and w.certified and c.iterations
        ]
        return number_text(geometric_mean(ratios) if ratios else None, ".0%")

    lines = []
    for c in rank(cold, time_limit):
        both = c, warm_standings[c.backend]
        counts = (f"{s.certified}/{s.total}" for s in both)
        times = (milliseconds(s.time) for s in both)
        lines.append([c.backend, *counts, *times, iterations(c.backend)])
    header = ["backend", "certified cold", "warm", "cold (ms)", "warm (ms)", "iterations"]
    legend = (
        "Warm: started from the answer to a nearby problem. Iterations: warm as a share of cold, "
        "where both were certified. It is 100% for a solver that takes no start."
    )
    return Grid(header, lines, legend)


def fit_table(fits: Sequence[FitRow]) -> Grid:
    """Give a line for each fit, the certified and the fast ones first."""
    header = ["backend", "status", "time (ms)", "iterations", "objective", "distance"]
    ordered = sorted(fits, key=lambda fit: (not fit.certified, not fit.repeats, fit.time))
    lines = [
        [
            fit.backend,
            fit.status,
            milliseconds(fit.time),
            number_text(fit.iterations, ","),
            number_text(fit.objective, "#.8g"),
            number_text(fit.archetype_distance, ".1e"),
            number_text(fit.b_step_share, ".1%"),
            number_text(fit.a_step_share, ".1%"),
        ]
        for fit in ordered
    ]
    legend = (
        "Distance: from the archetypes of the recorded fit. Shares: the rows of each step that "
        "the backend itself solved."
    )
    if any(fit.status == "skipped" for fit in fits):
        legend += " Skipped: most of its raw answers were not certified."
    return Grid([*header, "B share", "A share"], lines, legend)


def failures(rows: Sequence[SolveRow | FitRow]) -> list[str]:
    """Describe each different reason that is known for a failure."""
    places: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if row.message and row.status != "skipped":
            place = row.problem if isinstance(row, SolveRow) else "the whole fit"
            places.setdefault((row.backend, row.message), []).append(place)
    lines = []
    for (backend, message), found in places.items():
        first, *others = dict.fromkeys(found)
        more = f" and {len(others)} more" if others else ""
        lines.append(f"{backend}, on {first}{more}: {message}")
    return lines


def milliseconds(seconds: float) -> str:
    """Write a time in milliseconds, to three digits or all the whole ones."""
    return number_text(1000 * seconds, ",.0f" if seconds >= 0.09995 else "#.3g")


def accuracy_text(accuracy: float) -> str:
    """Write 1e-3, not 0.001 or 1e-03."""
    digits, exponent = f"{accuracy:e}".split("e")
    return f"{float(digits):g}e{int(exponent)}"


def number_text(value: float | None, style: str) -> str:
    """Format a number, or write a dash for an unknown or infinite one."""
    return "-" if value is None or not math.isfinite(value) else format(value, style)
