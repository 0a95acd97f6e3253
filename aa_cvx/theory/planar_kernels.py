"""The compiled inner loops of `planar_optimum`: the cost of chords, and the cheapest cycles."""

import numpy as np

from aa_cvx._util.checks import Floats, Indices
from aa_cvx._util.compiling import compiled


@compiled()
def chord_costs(
    tails: Floats, heads: Floats, margins: Floats, rows: Floats, times_beyond: Floats
) -> Floats:
    """Sum the weighted squared distances to each chord, over the rows that lie beyond it.

    `rows` has shape (3, n): two coordinates and a weight. A row is beyond a chord if it is on its
    right, with a cross product above the chord's margin. `times_beyond` counts that for each row.
    """
    xs, ys, shares = rows[0], rows[1], rows[2]
    costs = np.empty(len(tails))
    for chord in range(len(tails)):
        x0, y0, margin = tails[chord, 0], tails[chord, 1], margins[chord]
        dx, dy = heads[chord, 0] - x0, heads[chord, 1] - y0
        inverse = 1 / max(dx * dx + dy * dy, 1e-300)
        cost = 0.0
        for i in range(len(xs)):
            x, y = xs[i] - x0, ys[i] - y0
            beyond = 1.0 if x * dy - y * dx > margin else 0.0
            along = min(max((x * dx + y * dy) * inverse, 0.0), 1.0)
            cost += beyond * shares[i] * ((x - along * dx) ** 2 + (y - along * dy) ** 2)
            times_beyond[i] += beyond
        costs[chord] = cost
    return costs


@compiled()
def cheapest_cycles(
    starts: Indices, tails: Indices, heads: Indices, costs: Floats, n_nodes: int, through: Floats
) -> None:
    """Lower `through`, for each edge, to the cost of the cheapest cycle from one of the starts.

    The edges are in the order of their layers. A cycle from node s ends at its copy, n_nodes + s.
    """
    size = max(heads.max(), n_nodes + starts.max()) + 1
    before, after = np.empty(size), np.empty(size)
    for start in starts:
        before[:] = np.inf
        after[:] = np.inf
        before[start] = after[n_nodes + start] = 0.0
        for edge in range(len(costs)):
            if before[tails[edge]] < np.inf:
                before[heads[edge]] = min(before[heads[edge]], before[tails[edge]] + costs[edge])
        for edge in range(len(costs) - 1, -1, -1):
            if before[tails[edge]] < np.inf:
                rest = costs[edge] + after[heads[edge]]
                after[tails[edge]] = min(after[tails[edge]], rest)
                through[edge] = min(through[edge], before[tails[edge]] + rest)
