"""The solve on a known support: one small linear system, shared by the rows that have it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from aa_cvx._util.checks import Floats, Indices, generic_vector
from aa_cvx.qp.certificate import duality_gaps, row_minima, row_sums

Mask = NDArray[np.bool_]

# A ridge makes singular supports solvable, and refinement removes its effect. The finer one is
# for the rows that need it, since on a singular support it magnifies rounding more.
_RIDGE, _FINE_RIDGE = 1e-10, 1e-13
_REFINEMENTS = 3
_MOST_MATRIX_ENTRIES = 2**21


class InnerProducts(Protocol):
    """What the solves here need of a simplex QP. A `GramQP` has it."""

    gram: Floats

    def subset(self, rows: Indices) -> "InnerProducts":
        """Keep some of the targets."""

    def gradient(self, weights: Floats) -> Floats:
        """Return the gradient for each target."""


def solve_on_support(
    qp: InnerProducts, weights: Floats, tolerance: float, corrections: int = 0
) -> tuple[Floats, Floats]:
    """Do what `GramQP.solve_on_support` says, by Newton steps in inner products."""
    weights, gaps = _descend(qp, weights, tolerance, corrections, _RIDGE)
    rows = np.flatnonzero(gaps > tolerance)
    steepest = qp.subset(rows).gradient(weights[rows]).argmin(axis=1)
    rows = rows if corrections else rows[weights[rows, steepest] > 0]
    if len(rows):
        weights[rows], gaps[rows] = _descend(
            qp.subset(rows), weights[rows], tolerance, corrections, _FINE_RIDGE
        )
    return weights, gaps


def _descend(
    qp: InnerProducts, weights: Floats, tolerance: float, corrections: int, ridge: float
) -> tuple[Floats, Floats]:
    weights = weights.copy()
    gaps = np.empty(len(weights))
    rows = np.arange(len(weights))
    current, support, gradient = weights, weights > 0, qp.gradient(weights)
    steps_left = np.full(len(rows), corrections + _REFINEMENTS)
    while len(rows):
        level = row_sums(gradient * current)[:, None]
        step = _newton_steps(qp.gram, gradient - level, support, ridge)
        current, blocked = advance(current, step)
        gradient = qp.gradient(current)
        weights[rows] = current
        gaps[rows] = gap = duality_gaps(gradient, current)

        failed = np.flatnonzero(gap > tolerance)
        support, blocked = current[failed] > 0, blocked[failed]
        steps_left = steps_left[failed] - ~blocked  # Blocked steps end, as each drops a point.
        steepest = np.arange(len(failed)), gradient[failed].argmin(axis=1)
        support[steepest] |= ~blocked & (steps_left >= _REFINEMENTS)
        go_on = (blocked | support[steepest]) & (steps_left > 0)
        failed, support, steps_left = failed[go_on], support[go_on], steps_left[go_on]
        rows, current, gradient = rows[failed], current[failed], gradient[failed]
        qp = qp.subset(failed)
    return weights, gaps


def with_independent_support(qp: InnerProducts, weights: Floats) -> Floats:
    """Write one target's mix with affinely independent points, so at most d + 1 (Carathéodory).

    Solvers spread weight over every point that can take some, which would let working sets grow.
    """
    used = np.flatnonzero(weights)
    w, gram = weights[used], qp.gram[..., used[:, None], used].reshape(len(used), -1)
    eigenvalues, vectors = np.linalg.eigh(gram + (gram.trace() / len(used) or 1.0))
    null = vectors[:, eigenvalues < _FINE_RIDGE * eigenvalues[-1]]  # These moves keep the point.
    # Their projector, unlike their basis, does not depend on rounding.
    projector, preference = null @ null.T, generic_vector(len(w))
    for _ in range(null.shape[1]):
        move = projector @ preference
        shrinks = move < -1e-6 * np.abs(move).max()
        if not shrinks.any():
            break
        reach = np.divide(w, -move, out=np.full(len(w), np.inf), where=shrinks)
        leaving = reach.argmin()
        w = np.maximum(w + reach[leaving] * move, 0)
        projector -= np.outer(projector[leaving], projector[leaving] / projector[leaving, leaving])
        w[leaving] = projector[leaving] = projector[:, leaving] = 0
    reduced = np.zeros(len(weights))
    reduced[used] = w / w.sum()
    return reduced


def group_supports(support: Mask) -> tuple[Mask, Indices]:
    """Return the distinct rows of a mask, and which of them each row is."""
    n_rows, q = support.shape
    if n_rows == 1:
        return support, np.zeros(1, dtype=np.intp)
    if q <= 12:  # Counting is much faster than sorting.
        codes = (support @ 2.0 ** np.arange(q)).astype(np.intp)
        present = np.bincount(codes) > 0
        distinct = (np.flatnonzero(present)[:, None] >> np.arange(q) & 1).astype(bool)
        return distinct, (np.cumsum(present) - 1)[codes]
    packed = np.ascontiguousarray(np.packbits(support, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return support[first], group


def _newton_steps(gram: Floats, gradient: Floats, support: Mask, ridge: float) -> Floats:
    """Return the steps to the optimum on each row's support, which keep Σw."""
    q, is_shared = gram.shape[-1], gram.ndim == 2
    width = q if q <= 4 else int(row_sums(support.astype(np.float64)).max())
    size = (float(gram.trace()) / q or 1.0) if is_shared else 1.0
    steps = np.zeros(gradient.shape)
    chunk = max(1, _MOST_MATRIX_ENTRIES // width**2)
    for start in range(0, len(steps), chunk):
        rows = slice(start, start + chunk)
        own = support[rows], np.arange(len(support[rows]))
        distinct, group = group_supports(support[rows]) if is_shared else own
        slots = np.argsort(~distinct, axis=1, kind="stable")[:, :width]
        used = np.take_along_axis(distinct, slots, axis=1)
        pairs = used[:, :, None] & used[:, None, :]

        # Adding a constant to G changes nothing on the simplex, and makes it definite on
        # affinely independent points.
        which = () if is_shared else (start + group[:, None, None],)
        system = (gram[*which, slots[:, :, None], slots[:, None, :]] + size) * pairs
        diagonal = np.einsum("gii->gi", system)
        diagonal[:] = np.where(used, diagonal * (1 + ridge), 1.0)
        inverse = np.linalg.inv(system) * pairs
        pull = inverse.sum(axis=2)
        inverse -= pull[:, :, None] * (pull / pull.sum(axis=1, keepdims=True))[:, None, :]

        cells = slots[group] + q * np.arange(start, start + len(group))[:, None]
        steps.ravel()[cells] = np.einsum("ris,rs->ri", inverse[group], gradient.ravel()[cells])
    return steps / -2


def advance(weights: Floats, step: Floats) -> tuple[Floats, Mask]:
    """Take each step as far as w ≥ 0 allows; also say which rows were stopped short."""
    moved = weights + step
    blocked = row_minima(moved) < 0
    if blocked.any():
        start, step = weights[blocked], step[blocked]
        reach = np.divide(start, -step, out=np.full(step.shape, np.inf), where=step < 0)
        length = reach.min(axis=1, keepdims=True)
        moved[blocked] = np.where(reach > length, np.maximum(start + length * step, 0), 0)
    return moved / row_sums(moved)[:, None], blocked
