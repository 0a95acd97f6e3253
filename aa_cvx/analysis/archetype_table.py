"""The table of the archetypes' values, which the summary, the report and a bootstrap all show."""

import math
from collections.abc import Sequence

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.description import Grid


def archetype_table(
    archetypes: Floats,
    names: Sequence[str],
    columns: Sequence[str],
    *,
    mean: Floats | None = None,
    intervals: tuple[Floats, Floats] | None = None,
) -> Grid:
    """Give each column a row: the archetypes' values, as "value [lower, upper]", and the mean."""
    rows = []
    for j, column in enumerate(columns):
        values, means = archetypes[:, j], [] if mean is None else [mean[j]]
        ends = [end[:, j] for end in intervals or ()]
        style = _style_that_tells_apart(np.concatenate([values, means, *ends]))
        cells = [format(value, style) for value in values]
        if ends:
            triples = zip(cells, *ends, strict=True)
            cells = [f"{cell} [{low:{style}}, {high:{style}}]" for cell, low, high in triples]
        rows.append([column, *cells, *(format(value, style) for value in means)])
    return Grid(["", *names] if mean is None else ["", *names, "mean"], rows)


def _style_that_tells_apart(values: Floats) -> str:
    """Show four digits of the values' size and three of their spread, so that years stay years."""
    size, spread = float(np.abs(values).max()), float(np.ptp(values))
    if size == 0:
        return "z.0f"
    unit = min(size / 1000, spread / 100 if spread > 1e-12 * size else size)
    last = math.floor(math.log10(unit))
    if 1e-3 <= size < 1e12:
        return f"z.{max(0, -last)}f"
    return f"z.{math.floor(math.log10(size)) - last}e"
