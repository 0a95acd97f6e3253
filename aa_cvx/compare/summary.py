"""A comparison's tables and their legends, as blocks of its description."""

import math
from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean

from aa_cvx._util.description import Block, Grid, Terms
from aa_cvx.compare.ranking import Standing, accuracy_text, rank
from aa_cvx.compare.rows import NEAR_MISS_FACTOR, FitRow, SolveRow


def ranking_table(ranking: Sequence[Standing], best: str | None) -> Grid:
    """Give a line for each backend at one accuracy, and the order by solver time if it differs."""
    header = ["backend", "certified", "worst gap", "time (ms)", "spread (ms)", "solver (ms)"]
    lines = [
        [
            s.backend,
            f"{s.certified}/{s.total}",
            number_text(s.worst_gap, ".2e"),
            milliseconds(s.time),
            _spread(s),
            milliseconds(s.solver_time),
        ]
        for s in ranking
    ]
    if any(s.certified < s.total for s in ranking):
        header.append("not certified")
        lines = [[*line, _misses(s)] for line, s in zip(lines, ranking, strict=True)]
    by_solver, caption = sorted(ranking, key=lambda s: s.solver_time), ""
    if by_solver != list(ranking):
        caption = f"By solver time alone the order is: {', '.join(s.backend for s in by_solver)}."
    title = f"At accuracy {accuracy_text(ranking[0].accuracy)}"
    bold = [place for place, standing in enumerate(ranking) if standing.backend == best]
    return Grid(header, lines, caption, title, bold)


def _spread(standing: Standing) -> str:
    ends = milliseconds(standing.shortest_time), milliseconds(standing.longest_time)
    return " to ".join(dict.fromkeys(ends))


def _misses(standing: Standing) -> str:
    kinds = [
        (standing.near_misses, "near miss", "near misses"),
        (standing.false_claims, "false claim", "false claims"),
        (standing.other_misses, "far off or late", "far off or late"),
        (standing.no_answer, "without an answer", "without an answer"),
    ]
    return ", ".join(f"{n} {one if n == 1 else many}" for n, one, many in kinds if n)


def ranking_terms(rows: Sequence[SolveRow], time_limit: float) -> list[tuple[str, str]]:
    """Explain the rankings' order and their columns, and name any working sets."""
    terms = {
        "Order": "Fewest failures, then fewest near misses, then the smaller worst failure, then "
        f"time. A near miss is within {NEAR_MISS_FACTOR} times the accuracy. Anything else that is "
        "not certified is a failure, and a false claim if the solver called it optimal.",
        "Worst gap": "The largest relative gap or infeasibility of any answer.",
        "Times": "Geometric means over the problems, in all and inside the solver, with each "
        f"failure charged the time limit of {time_limit:g} s. The spread is from the quickest "
        "problem to the slowest, without the failures.",
    }
    if counts := Counter(row.backend for row in rows if row.used_working_sets):
        terms["Working sets"] = " ".join(
            f"For {count} of its answers, {backend} used working sets of its own."
            for backend, count in counts.items()
        )
    return list(terms.items())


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


def fit_tables(assisted: Sequence[FitRow], raw: Sequence[FitRow]) -> list[Block]:
    """Tabulate both kinds of fit, and say which part of the work was the backend's."""
    title = "Assisted: we ask for rough answers, polish them, and ask again where they fall short"
    blocks: list[Block] = [_fit_table(assisted, title, "polished", ",")]
    terms = {
        "Distance": "From the archetypes of the recorded fit, which active-set made.",
        "Answers": f"One for each target. {_given([*assisted, *raw])} Its own share passed without "
        "our polishing, and the missed ones never reached the accuracy that their step needed.",
        "Our part": "In every fit, we choose the A-steps' working sets, speed up the descent "
        "between the steps, and work out the certificate.",
    }
    if raw:
        title = "Raw: we ask for the accuracy that the fit needs, and only project onto the simplex"
        blocks.append(_fit_table(raw, title, "projection", ".0e"))
        terms["Projection"] = "The farthest that an answer was moved."
    if any(fit.status == "unfinished" for fit in raw):
        terms["Unfinished"] = (
            "It used up its iterations, which can happen with exact answers too. By default a raw "
            "fit is kept short, and --fits (fits=True) lets it go on."
        )
    if reasons := dict.fromkeys(fit.message for fit in assisted if fit.status == "skipped"):
        terms["Skipped"] = " ".join(reasons)
    return [*blocks, Terms(list(terms.items()))]


def _given(fits: Sequence[FitRow]) -> str:
    """Say how much the backends were given. Some stored fits spared them rows."""
    spared = [
        f"{fit.backend} was given {fit.b_step_share:.1%} of the B-steps' rows and "
        f"{fit.a_step_share:.1%} of the A-steps."
        for fit in fits
        if fit.b_step_share < 1 or fit.a_step_share < 1
    ]
    return " ".join(spared) or "A backend is given every row of every step."


def _fit_table(fits: Sequence[FitRow], title: str, repair: str, style: str) -> Grid:
    """Give a line for each fit, the certified and fast ones first. It ends with our `repair`."""
    header = ["backend", "status", "time (ms)", "iterations", "objective", "distance", "answers"]
    ordered = sorted(fits, key=lambda fit: (not fit.certified, not fit.repeats, fit.time))
    lines = [
        [
            fit.backend,
            fit.status,
            milliseconds(fit.time),
            number_text(fit.iterations, ","),
            number_text(fit.objective, "#.8g"),
            number_text(fit.archetype_distance, ".1e"),
            number_text(fit.answers, ","),
            _own_share(fit),
            number_text(fit.missed, ","),
            number_text(getattr(fit, repair), style),
        ]
        for fit in ordered
    ]
    return Grid([*header, "own share", "missed", repair], lines, title=title)


def _own_share(fit: FitRow) -> str:
    """Write the share of answers that passed unpolished, rounded down so that 100% means all."""
    if not fit.answers or fit.polished is None or fit.missed is None:
        return "-"
    thousandths = 1000 * (fit.answers - fit.polished - fit.missed) // fit.answers
    return f"{thousandths / 1000:.1%}"


def wrong_answers(rows: Sequence[SolveRow]) -> list[str]:
    """Name each backend whose answers came in time and were far off, and describe its worst."""
    lines = []
    for backend in dict.fromkeys(row.backend for row in rows):
        own = [row for row in rows if row.backend == backend]
        answers = [row for row in own if math.isfinite(row.gap) and row.status != "timeout"]
        wrong = [row for row in answers if row.failed]
        if not wrong:
            continue
        worst = max(wrong, key=lambda row: (row.reached, -row.accuracy))
        line = (
            f"{backend} was far off in {len(wrong)} of its {len(own)} answers. The worst, on "
            f"{worst.problem} at {accuracy_text(worst.accuracy)}, "
        )
        if worst.infeasibility > worst.relative_gap:
            line += f"breaks a constraint (w ≥ 0 or Σw = 1) by {worst.infeasibility:.1e}."
        else:
            line += f"has a relative gap of {worst.relative_gap:.1e}."
        reached = [row.reached for row in answers if row.problem == worst.problem]
        if len(reached) > 1 and math.isclose(min(reached), max(reached), rel_tol=0.01):
            line += (
                " It is the same at each accuracy, so look for a fixed number of iterations, or "
                "for a difference between the problem that it solves and the one that it is given."
            )
        lines.append(line)
    return lines


def messages(
    rows: Sequence[SolveRow], fits: Sequence[FitRow], raw_fits: Sequence[FitRow]
) -> list[str]:
    """Give each different message of a backend once, with the places where it arose."""
    placed: list[tuple[SolveRow | FitRow, str]] = [(row, row.problem) for row in rows]
    placed += [(fit, "the assisted fit") for fit in fits]
    placed += [(fit, "the raw fit") for fit in raw_fits]
    places: dict[tuple[str, str], list[str]] = {}
    for row, place in placed:
        if row.message and row.status != "skipped":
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


def number_text(value: float | None, style: str) -> str:
    """Format a number, or write a dash for an unknown or infinite one."""
    return "-" if value is None or not math.isfinite(value) else format(value, style)
