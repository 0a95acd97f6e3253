"""Branch and bound for the best polygon in a hull. docs/theory.md gives the proof.

A *position* on the hull's boundary is a corner's number plus a share of the edge that follows it.
An *arc* is a stretch of the boundary, and a *chord* joins two positions. The vertices of a polygon
are numbered by rising position, and its *side* l leads from vertex l to the next.

The search keeps the pairs of arcs that may still hold each side of an optimal polygon. Leaving a
row out, or understating a chord's cost, can only lower the bound, so rounding errs that way.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import EPSILON, Floats, Indices

# The rows lie within 1 of the origin. Rounding has moved no row, corner or point of the boundary
# by more than this, and so no cross product of their differences by more than the margin.
BLUR = 256 * EPSILON
_MARGIN = 8 * BLUR
# Below this, shorter arcs gain less than the blur loses.
_LEAST_ALLOWANCE = (2**13 * BLUR) ** 2
_MOST_PAIRS = 2_000_000  # They take about 600 MB.
_WORK_BETWEEN_CLOCKS = 30_000_000


class OutOfTimeError(Exception):
    """The deadline has passed."""


@dataclass(frozen=True)
class Bounds:
    """The best polygon so far as positions, its objective, and a floor under every polygon's."""

    positions: Floats
    upper: float
    lower: float


class Boundary:
    """The boundary of a convex polygon, whose corners are given anticlockwise."""

    def __init__(self, corners: Floats) -> None:
        self.corners, self.end = corners, len(corners)

    def mixes(self, positions: Floats) -> tuple[Indices, Indices, Floats]:
        """Return the corners before and after each position, and the share of the second."""
        before = positions.astype(np.intp)
        return before % self.end, (before + 1) % self.end, positions - before

    def points(self, positions: Floats) -> Floats:
        """Return the points at some positions."""
        before, after, share = self.mixes(positions)
        return self.corners[before] + share[:, None] * (self.corners[after] - self.corners[before])

    def measure(self, arcs: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each arc's chord length, its bulge over that chord, and where to cut it in two."""
        first, last = self.points(arcs[:, 0]), self.points(arcs[:, 1])
        bulges, cuts = np.zeros(len(arcs)), arcs.mean(axis=1)
        # An arc with corners inside is cut at a corner, so its own ends are corners too.
        for arc in np.flatnonzero(arcs[:, 1] - arcs[:, 0] > 1):
            inner = np.arange(int(arcs[arc, 0]) + 1, int(arcs[arc, 1]))
            squares = _squares_to_segment(self.corners[inner], first[arc], last[arc])
            bulges[arc], cuts[arc] = squares.max() ** 0.5, inner[squares.argmax()]
        return np.linalg.norm(last - first, axis=1), bulges, cuts


@dataclass(frozen=True)
class Candidates:
    """Arcs in rising order, and rows (side, tail's arc, head's arc) for the pairs still open."""

    k: int
    arcs: Floats
    pairs: Indices

    def cut(self, which: NDArray[np.bool_], cuts: Floats) -> Candidates:
        """Cut some arcs in two, and replace their pairs by those of their halves."""
        arcs = np.repeat(self.arcs, 1 + which, axis=0)
        first = np.arange(len(which)) + np.cumsum(which) - which
        arcs[first[which], 1] = arcs[first[which] + 1, 0] = cuts[which]
        pairs = self.pairs.copy()
        for end in 1, 2:
            is_cut = which[pairs[:, end]]
            pairs[:, end] = first[pairs[:, end]]
            pairs = np.concatenate([pairs, pairs[is_cut] + (np.arange(3) == end)])
        return Candidates(self.k, arcs, pairs[self.in_order(*pairs.T)])

    def keep(self, which: NDArray[np.bool_]) -> Candidates:
        """Keep some pairs, and the arcs that they use."""
        pairs = self.pairs[which]
        used, renumbered = np.unique(pairs[:, 1:], return_inverse=True)
        return Candidates(self.k, self.arcs[used], np.c_[pairs[:, 0], renumbered.reshape(-1, 2)])

    def in_order(self, sides: Indices, tails: Indices, heads: Indices) -> NDArray[np.bool_]:
        """Say which sides go once round: all lead forwards, but the last leads back."""
        return np.where(sides == self.k - 1, tails >= heads, tails <= heads)


def tightening_bounds(
    boundary: Boundary, points: Floats, shares: Floats, k: int, deadline: float
) -> Iterator[Bounds]:
    """Yield ever closer bounds, until rounding or memory ends the search.

    The first bounds come whatever the time. After that it raises OutOfTimeError at the deadline.
    """
    whole = np.array([[0.0, boundary.end]])
    candidates = Candidates(k, whole, np.c_[np.arange(k), np.zeros((k, 2), np.intp)])
    rows = np.vstack([points.T, shares])
    upper = polygon_objective(points, shares, boundary.points(np.zeros(k)))
    best = Bounds(np.zeros(k), upper, 0.0)
    yield best
    while finer := _refined(candidates, boundary, best.upper):
        grid = _Grid(finer, boundary, rows, deadline if candidates.arcs is not whole else np.inf)
        # A row that is beyond no open chord is inside every polygon that is left.
        rows = np.ascontiguousarray(rows[:, grid.times_beyond > 0])
        lengths, bulges, _ = boundary.measure(finer.arcs)
        mass = rows[2].sum()
        slack, shift = mass * lengths.max() ** 2 / 4, mass**0.5 * bulges.max()
        on_grid, inner = np.array(grid.cheapest_through_pairs()) * (1 - 2 * len(shares) * EPSILON)
        roots = np.maximum(np.sqrt(np.maximum(on_grid - slack, 0)) - shift, np.sqrt(inner))
        floors = np.maximum(roots - 8 * BLUR, 0) ** 2

        positions = grid.best_polygon()
        upper = polygon_objective(points, shares, boundary.points(positions))
        if upper >= best.upper:
            positions, upper = best.positions, best.upper
        best = Bounds(positions, upper, max(best.lower, float(floors.min())))
        yield best
        candidates = finer.keep(floors <= upper)


def polygon_objective(points: Floats, shares: Floats, vertices: Floats) -> float:
    """Return the mean squared distance to a convex polygon, which may be a segment or a point."""
    squares = np.full(len(points), np.inf)
    is_inside = np.full(len(points), np.ptp(vertices, axis=0).any())
    for tail, head in zip(vertices, np.roll(vertices, -1, axis=0), strict=True):
        squares = np.minimum(squares, _squares_to_segment(points, tail, head))
        dx, dy = head - tail
        if dx or dy:
            is_inside &= (points - tail) @ [dy, -dx] < -BLUR * np.hypot(dx, dy)
    return float(shares[~is_inside] @ squares[~is_inside])


def _squares_to_segment(points: Floats, tail: Floats, head: Floats) -> Floats:
    offsets, step = points - tail, head - tail
    along = np.clip(offsets @ step / (step @ step or 1.0), 0, 1)
    misses = offsets - along[:, None] * step
    return np.einsum("ij,ij->i", misses, misses)


def _refined(candidates: Candidates, boundary: Boundary, upper: float) -> Candidates | None:
    """Cut arcs until the bound allows for a third as much, or return None if that cannot be."""
    goal = None
    while len(candidates.pairs) <= _MOST_PAIRS:
        lengths, bulges, cuts = boundary.measure(candidates.arcs)
        allowances = lengths**2 / 4 + bulges * (bulges + 2 * upper**0.5)
        goal = goal or allowances.max() / 3
        if goal < _LEAST_ALLOWANCE:
            break
        if allowances.max() <= goal:
            return candidates
        candidates = candidates.cut(allowances > goal, cuts)
    return None


class _Grid:
    """The polygons whose vertices are ends of open arcs, as cycles through k layers of edges."""

    def __init__(
        self, candidates: Candidates, boundary: Boundary, rows: Floats, deadline: float
    ) -> None:
        self._k, self._pairs, self._deadline = candidates.k, candidates.pairs, deadline
        self._positions, ends = np.unique(candidates.arcs, return_inverse=True)
        ends, m = ends.reshape(-1, 2), len(self._positions)
        # Each pair of arcs has four chords between their ends.
        sides, tails, heads = candidates.pairs.T
        codes = (sides[:, None, None] * m + ends[tails][:, :, None]) * m + ends[heads][:, None, :]
        codes, self._edges_of_pairs = np.unique(codes.ravel(), return_inverse=True)
        self._sides, self._tails, self._heads = np.unravel_index(codes, (self._k, m, m))
        self.times_beyond = np.zeros(rows.shape[1])
        self._costs = np.full(len(codes), np.inf)
        valid = candidates.in_order(self._sides, self._tails, self._heads)
        self._costs[valid] = self._chord_costs(boundary, rows, valid)
        self._through = self._cheapest_cycles(self._sides, self._tails, self._heads, self._costs)

    def cheapest_through_pairs(self) -> tuple[Floats, Floats]:
        """Return, for each pair of arcs, two costs of the best cycle with a side between them.

        The first is among the grid's polygons. In the second, each side takes the inner chord of
        its pair, which cuts off least. That is a floor as it stands, and the one that counts while
        the arcs are longer than the table is wide.
        """
        edges = self._edges_of_pairs.reshape(-1, 2, 2)
        inner = np.nan_to_num(self._costs[edges[:, 1, 0]], posinf=0)  # One arc has none.
        sides, tails, heads = self._pairs.T
        on_grid = self._through[edges].min(axis=(1, 2))
        return on_grid, self._cheapest_cycles(sides, tails, heads, inner)

    def best_polygon(self) -> Floats:
        """Return the positions of the cheapest polygon's vertices."""
        m, start = len(self._positions), self._tails[self._through[self._sides == 0].argmin()]
        reached, steps = np.where(np.arange(m) == start, 0.0, np.inf), []
        for side in range(self._k):
            tails, heads, costs = (
                values[self._sides == side] for values in (self._tails, self._heads, self._costs)
            )
            totals, reached = reached[tails] + costs, np.full(m, np.inf)
            np.minimum.at(reached, heads, totals)
            is_best = totals == reached[heads]
            steps.append(dict(zip(heads[is_best].tolist(), tails[is_best].tolist(), strict=True)))
        vertices = [start]
        for step in reversed(steps):
            vertices.append(step[vertices[-1]])
        return self._positions[vertices[:0:-1]]

    def _chord_costs(self, boundary: Boundary, rows: Floats, which: NDArray[np.bool_]) -> Floats:
        from aa_cvx.theory.planar_kernels import chord_costs

        shape = (2, len(self._positions), len(self._positions))
        chords = self._sides[which] == self._k - 1, self._tails[which], self._heads[which]
        distinct, copies = np.unique(np.ravel_multi_index(chords, shape), return_inverse=True)
        is_last, tails, heads = np.unravel_index(distinct, shape)
        # If the rest of the way round lies on one edge of the hull, the chord is the whole polygon.
        # Then every row counts, even one on its line.
        rest = self._positions[heads], self._positions[tails] + np.where(is_last, 0, boundary.end)
        margins = np.where(np.ceil(rest[1]) - np.floor(rest[0]) <= 1, -np.inf, _MARGIN)
        points, costs = boundary.points(self._positions), np.empty(len(distinct))
        for part in self._batches(len(distinct), rows.shape[1]):
            ends = points[tails[part]], points[heads[part]]
            costs[part] = chord_costs(*ends, margins[part], rows, self.times_beyond)
        return costs[copies]

    def _cheapest_cycles(
        self, sides: Indices, tails: Indices, heads: Indices, costs: Floats
    ) -> Floats:
        from aa_cvx.theory.planar_kernels import cheapest_cycles

        # Every cycle is tried from its vertex in one layer, so take the layer with the fewest.
        k, m = self._k, len(self._positions)
        nodes = [np.unique(tails[sides == side]) for side in range(k)]
        first = int(np.argmin(list(map(len, nodes))))
        layers = (sides - first) % k
        order = np.argsort(layers, kind="stable")
        edges = (layers * m + tails)[order], ((layers + 1) * m + heads)[order], costs[order]
        through = np.full(len(order), np.inf)
        for part in self._batches(len(nodes[first]), len(order) + k * m):
            cheapest_cycles(nodes[first][part], *edges, k * m, through)
        return through[np.argsort(order)]

    def _batches(self, count: int, work_of_each: int) -> Iterator[slice]:
        size = 1 + _WORK_BETWEEN_CLOCKS // max(work_of_each, 1)
        for first in range(0, count, size):
            if time.monotonic() > self._deadline:
                raise OutOfTimeError
            yield slice(first, first + size)
