"""Selections, bootstraps and the two tests, as a notebook shows them."""

from typing import TYPE_CHECKING

import numpy as np

from aa_cvx._util.display import Grid, card
from aa_cvx._util.text import counted, listed

if TYPE_CHECKING:
    from aa_cvx.analysis.bootstrap import Bootstrap
    from aa_cvx.analysis.enrichment import Enrichment
    from aa_cvx.analysis.selection import Selection
    from aa_cvx.analysis.significance import Significance

_MOST_FEATURES = 5


def of_selection(selection: "Selection") -> str:
    """Show the suggestion, and the evidence for each k."""
    from aa_cvx.analysis.selection import evidence_table

    columns = evidence_table(selection)
    if not (has_ceiling := np.isfinite(selection.pca_ceiling).all()):
        del columns["PCA ceiling"]
    whole = "total variance" if selection.measure == "variance" else "loss at the columns' means"
    suggested = np.flatnonzero(selection.ks == selection.suggested_k).tolist()
    return card(
        selection.reason,
        selection.is_clear or None,
        Grid([list(columns), *zip(*columns.values(), strict=True)], bold=suggested),
        f"The percentages are shares of the {whole}. "
        + "No k archetypes can explain more than the PCA ceiling. " * bool(has_ceiling)
        + "The held-out error is that of rows which the fit did not see, and the stability is 1 if "
        "leaving them out never moves an archetype.",
    )


def of_bootstrap(result: "Bootstrap") -> str:
    """Show the least stable archetype, and each estimate with its interval."""
    from aa_cvx.analysis.bootstrap import describe_failures

    weakest, arrays = result.stability.argmin(), (result.archetypes, result.lower, result.upper)
    rows = [
        [column, *map(_interval, *(a[:, j] for a in arrays))]
        for j, column in enumerate(result.columns)
    ]
    stability = ["stability", *map("{:.2f}".format, result.stability)]
    return card(
        f"Over {counted(len(result.replicates), 'replicate')}, the least stable archetype is "
        f"{result.names[weakest]}, with a stability of {result.stability[weakest]:.2f}.",
        False if result.failures else None,
        describe_failures(result.failures, result.n_replicates),
        Grid([["", *result.names], stability, *rows], bold=[0]),
        f"The brackets hold {100 * result.confidence:g}% intervals. The stability is 1 for an "
        "archetype that never moves, and 0 for one that always moves as far as its nearest "
        "neighbour is.",
    )


def _interval(estimate: float, lower: float, upper: float) -> str:
    """Write at least four digits, and enough to tell the ends apart in a column such as years."""
    digits = next((n for n in range(3, 10) if f"{lower:.{n}g}" != f"{upper:.{n}g}"), 3) + 1
    return f"{estimate:z.{digits}g} ({lower:z.{digits}g} to {upper:z.{digits}g})"


def of_significance(result: "Significance") -> str:
    """Show whether the fit beats the shuffled tables, and each statistic."""
    from aa_cvx.analysis.enrichment import LEVEL
    from aa_cvx.analysis.significance import CAVEAT, statistic_rows

    rows, beats = statistic_rows(result), result.p_value <= LEVEL
    tested = "explained variance" if result.t_ratio is None else "t-ratio"
    return card(
        f"The fit's {tested} is {'' if beats else 'not '}significantly higher than in "
        f"{counted(len(result.null), 'table')} whose columns were shuffled separately "
        f"(p = {result.p_value:.3g}, at the level {LEVEL}).",
        beats or None,
        Grid([["statistic", "the data", "median when shuffled", "p"], *rows]),
        result.note,
        CAVEAT * beats,
    )


def of_enrichment(result: "Enrichment") -> str:
    """Show how many archetypes have something that sets them apart, and the surest findings."""
    from aa_cvx.analysis.enrichment import LEVEL, higher_features, strongest_rows

    counts, rows = list(map(len, higher_features(result))), strongest_rows(result, _MOST_FEATURES)
    header = ["archetype", "feature", "near it", "in the rest", "effect", "q"]
    hidden = sum(counts) - len(rows)
    where = f"{np.count_nonzero(counts)} of the {len(counts)} archetypes"
    finding = (
        f"Some feature is higher near {where}"
        if rows
        else "No feature is higher near any archetype"
    )
    return card(
        f"{finding} than in the other rows (q ≤ {LEVEL}, "
        f"{counted(len(result.columns), 'feature')} tested).",
        bool(rows) or None,
        Grid([header, *rows], left=2) if rows else "",
        f"to_frame(max_q={LEVEL}) has these and {hidden:,} more." * bool(hidden),
        f"Not tested, since no label occurs twice: {listed(result.untested)}."
        * bool(result.untested),
    )
