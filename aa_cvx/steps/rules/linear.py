"""Linear constraints and quadratic penalties on the coefficients, as plain matrices.

Such constraints cut the simplex down to a polytope. If the rows of V are its vertices, then
w = Vᵀv for a v on a simplex, so the ruled B-step is a plain simplex QP with the points VZ.

The matrices are read from CVXPY's canonical form of the rule, and then checked against CVXPY's own
values of it. A rule that does not pass is left to `RuledMixes`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from aa_cvx._util.checks import EPSILON, Floats, Indices
from aa_cvx._util.cvxpy_lock import exclusive_cvxpy
from aa_cvx._util.errors import InputError
from aa_cvx.model.rules import Rules
from aa_cvx.steps.rules.canonical import canonical_qp
from aa_cvx.steps.rules.on_coefficients import CoefficientRule

# Beyond these, one CVXPY problem for all rows is the faster way.
MOST_VERTICES, _MOST_KINDS = 1000, 256
# A vertex this near a limit, as a share of the limit's range over the simplex, lies on it.
ON_THE_LIMIT = 1e-12
# Values that differ by this share of the numbers that went into them are the same.
_ROUNDING = 1e-12
_ROWS_CHECKED_AT_A_TIME = 2**17
CONTRADICTION = (
    "For some row, no coefficients meet coefficient_rules: they contradict each other, or that "
    "coefficients are not negative and add up to one. Loosen them."
)


@dataclass(frozen=True, eq=False)
class Kind:
    """What some rows have in common: limits·w ≤ 0, its `vertices`, and wᵀ·curvature·w."""

    limits: Floats
    vertices: Floats
    curvature: Floats

    def as_mixes(self, W: Floats) -> Floats:
        """Write allowed rows as mixes of at most k vertices. A row of zeros stays one.

        Each round takes as much as it can of a vertex of the row's face, and so leaves the rest of
        the row on a smaller face.
        """
        at_vertices, left = (np.c_[each, -each @ self.limits.T] for each in (self.vertices, W))
        is_clear, rows = at_vertices > ON_THE_LIMIT, np.arange(len(W))
        mixes, nearness = np.zeros((len(W), len(self.vertices))), W @ self.vertices.T
        for _ in range(W.shape[1]):
            is_on_face = (left <= ON_THE_LIMIT) @ is_clear.T.astype(float) == 0
            best = np.where(is_on_face, nearness, -1).argmax(axis=1)
            room = np.divide(left, at_vertices[best], np.ones(left.shape), where=is_clear[best])
            taken = room.min(axis=1) * is_on_face[rows, best]
            mixes[rows, best] += taken
            left -= taken[:, None] * at_vertices[best]
        return mixes / np.maximum(mixes.sum(axis=1, keepdims=True), ON_THE_LIMIT)


@dataclass(frozen=True, eq=False)
class LinearRule:
    """Each row's kind, and the linear part slopes·w of its penalty, in normalised units.

    Attributes
    ----------
    kind_of : ndarray of shape (n,), or None if the rule is the same for all rows
    slopes : ndarray of shape (n, k), or (1, k) in that case
        On the simplex, a constant is a slope too.
    """

    kinds: list[Kind]
    kind_of: Indices | None
    slopes: Floats

    @classmethod
    def for_all_rows(
        cls, rules: Rules, shape: tuple[int, int], has_rows: bool, unit: float
    ) -> "LinearRule | None":
        """Read the rule from one row; None unless it is linear, and the same for all n of them."""
        n, k = shape
        try:
            form = _Form.of(rules, np.arange(1) if has_rows else None, (1, k))
            if form is None:
                return None
            for first in range(0, n, _ROWS_CHECKED_AT_A_TIME):
                rows = np.arange(first, min(first + _ROWS_CHECKED_AT_A_TIME, n))
                if not form.holds(rules, rows if has_rows else None, (len(rows), k)):
                    return None
            # A constraint between two rows of different runs shows only when it is given both.
            if _n_constraints(rules, shape, has_rows) != n * (len(form.b) + len(form.h)):
                return None
        except Exception:  # It was written for the whole table alone.
            return None
        return form.by_row(k, unit)

    @classmethod
    def row_by_row(
        cls, rules: Rules, checked: CoefficientRule, shares: Floats, unit: float
    ) -> "LinearRule | None":
        """Read a rule that singles out rows, and that has been `checked` to tie none together."""
        n, k = checked.widths.shape
        form = _Form.of(rules, np.arange(n), (n, k))
        if form is None or not form.holds(rules, np.arange(n), (n, k)):
            return None
        if (rule := form.by_row(k, unit)) is None:
            return None
        # The canonical form does not say whose its constant is, but only the weighted mean matters.
        even = np.full((n, k), 1 / k)
        missing = checked.mean_penalty(even) - shares @ rule.penalties(even, slice(0, n))
        return replace(rule, slopes=rule.slopes + missing)

    @property
    def has_penalty(self) -> bool:
        """Whether the penalty depends on the coefficients."""
        return self.rounding_error > 0

    @property
    def slopes_where_flat(self) -> bool:
        """Whether some row's penalty slopes in a direction in which it does not curve."""
        for kind, rows in self.groups(slice(None)):
            slopes, centring = self.slopes[rows], np.eye(len(kind.curvature))
            centring -= centring.mean()
            flat = linalg.null_space(centring @ kind.curvature @ centring, rcond=_ROUNDING)
            if np.abs(slopes @ centring @ flat).max(initial=0) > _ROUNDING * np.abs(slopes).max():
                return True
        return False

    @property
    def rounding_error(self) -> float:
        """What the penalty adds to the rounding error of a row's gap."""
        curvature = max(kind.curvature.max() for kind in self.kinds)
        return 16 * EPSILON * float(curvature + np.ptp(self.slopes, axis=1).max())

    def groups(self, span: slice) -> Iterator[tuple[Kind, Any]]:
        """Yield each kind among the rows of a span, with those rows' positions in the span."""
        if self.kind_of is None:
            yield self.kinds[0], slice(None)
            return
        for number in np.unique(self.kind_of[span]):
            yield self.kinds[number], np.flatnonzero(self.kind_of[span] == number)

    def slopes_of(self, span: slice) -> Floats:
        """Return the slopes of the rows of a span, or the one row that they share."""
        return self.slopes if self.kind_of is None else self.slopes[span]

    def penalties(self, W: Floats, span: slice) -> Floats:
        """Return the penalty of each row of a span."""
        values = np.einsum("ij,ij->i", W, np.broadcast_to(self.slopes_of(span), W.shape))
        for kind, rows in self.groups(span):
            if kind.curvature.any():
                values[rows] += np.einsum("ij,ij->i", W[rows] @ kind.curvature, W[rows])
        return values

    def violations(self, W: Floats, span: slice) -> Floats:
        """Return how far each row of a span breaks its worst limit, as a share of that's range."""
        values = np.zeros(len(W))
        for kind, rows in self.groups(span):
            values[rows] = (kind.limits @ W[rows].T).max(axis=0, initial=0)
        return values


def polytope_vertices(limits: Floats) -> Floats | None:
    """Cut the simplex by each limit·w ≤ 0 in turn; None if the vertices are too many, or in doubt.

    This is the double description method. A cut puts a new vertex on each edge that it crosses.
    It would lose edges if it took one vertex to lie on a limit, but not another that is about as
    near. So all other vertices must be far clear of the limits, compared with those on them.
    """
    k = limits.shape[1]
    vertices, is_tight = np.eye(k), ~np.eye(k, dtype=bool)
    blur, clearance = 0.0, np.inf
    for limit in limits:
        values = vertices @ limit
        is_on = np.abs(values) <= ON_THE_LIMIT
        blur = np.abs(values[is_on]).max(initial=blur)
        clearance = np.abs(values[~is_on]).min(initial=clearance)
        inside, is_kept = np.flatnonzero(values < -ON_THE_LIMIT), values <= ON_THE_LIMIT
        points = [vertices[is_kept]]
        tight = [np.c_[is_tight[is_kept], is_on[is_kept]]]
        for outer in np.flatnonzero(~is_kept):
            # Two vertices span an edge if no third lies on all the faces that they share.
            shared = is_tight[inside] & is_tight[outer]
            near = np.flatnonzero(shared.sum(axis=1) >= k - 2)
            on_edge = near[(shared[near] @ (~is_tight.T).astype(float) == 0).sum(axis=1) == 2]
            inner = inside[on_edge]
            share = (values[inner] / (values[inner] - values[outer]))[:, None]
            points.append((1 - share) * vertices[inner] + share * vertices[outer])
            tight.append(np.c_[shared[on_edge], np.ones(len(inner), dtype=bool)])
        vertices, is_tight = np.concatenate(points), np.concatenate(tight)
        if len(vertices) > MOST_VERTICES or clearance < 1e4 * blur:
            return None
    return vertices


@dataclass(frozen=True, eq=False)
class _Form:
    """wᵀHw + g·w + constant under Aw = b and Fw ≤ h, for W's entries listed row by row."""

    H: Any
    g: Floats
    constant: float
    A: Any
    b: Floats
    F: Any
    h: Floats

    @classmethod
    def of(cls, rules: Rules, rows: Indices | None, shape: tuple[int, int]) -> "_Form | None":
        import cvxpy as cp

        with exclusive_cvxpy():
            W = cp.Variable(shape)
            penalty, constraints = rules.on_coefficients(W, rows)
            if not _is_linear(W, penalty, constraints):
                return None
            canonical = canonical_qp(W, penalty, constraints)
            if canonical is None:  # Some atoms are quadratic only within their domain.
                return None
            W.value = np.zeros(shape)
            constant = float(penalty.value)
        if not np.isfinite(constant):
            return None
        data, ours, theirs = canonical
        P, A, F = (sparse.csr_array(data[name]) for name in "PAF")

        # CVXPY gives each square's argument a variable, and an equation: x = T·w + x0.
        defining = abs(A[:, theirs]).sum(axis=1) > 0
        if np.count_nonzero(defining) != len(theirs) or F[:, theirs].count_nonzero():
            return None
        T, x0 = sparse.eye_array(len(data["q"]), format="csc")[:, ours], np.zeros(len(data["q"]))
        if len(theirs):
            factors = sparse.csc_array(A[defining][:, theirs])
            if (factors - sparse.diags_array(factors.diagonal())).count_nonzero():
                return None
            inverse = sparse.diags_array(1 / factors.diagonal())
            placed = sparse.eye_array(len(data["q"]), format="csc")[:, theirs] @ inverse
            T, x0 = T - placed @ A[defining][:, ours], placed @ data["b"][defining]
        H, g = sparse.csr_array(T.T @ P @ T / 2), T.T @ (data["q"] + P @ x0)
        equations = A[~defining][:, ours], data["b"][~defining]
        return cls(H, g, constant, *equations, F[:, ours], data["G"])

    def holds(self, rules: Rules, rows: Indices | None, shape: tuple[int, int]) -> bool:
        """Say whether the form, repeated to this shape, has the rule's values at a random W."""
        import cvxpy as cp
        from cvxpy.constraints import Equality

        probe = np.random.default_rng(0).dirichlet(np.ones(shape[1]), shape[0])
        with exclusive_cvxpy():
            W = cp.Variable(shape)
            penalty, constraints = rules.on_coefficients(W, rows)
            if not _is_linear(W, penalty, constraints):
                return False
            W.value = probe
            equations = [abs(c.expr.value) for c in constraints if isinstance(c, Equality)]
            limits = [c.expr.value for c in constraints if not isinstance(c, Equality)]
            value = float(penalty.value)
        w = probe.reshape(-1, len(self.g)).T  # A column for each repetition.
        parts = float(np.vdot(w, self.H @ w)), float((self.g @ w).sum()), w.shape[1] * self.constant
        return (
            abs(value - sum(parts)) <= _ROUNDING * np.abs(parts).sum()
            and _are_same(equations, abs(self.A @ w - self.b[:, None]), _sizes(self.A, self.b))
            and _are_same(limits, self.F @ w - self.h[:, None], _sizes(self.F, self.h))
        )

    def by_row(self, k: int, unit: float) -> LinearRule | None:
        """Hand each row its own limits and curvature, and put rows that agree together."""
        n = len(self.g) // k
        system = sparse.coo_array(sparse.vstack([self.F, self.A, -self.A]))
        system.eliminate_zeros()
        limits, owners = np.zeros((system.shape[0], k)), np.zeros(system.shape[0], dtype=np.intp)
        limits[system.row, system.col % k], owners[system.row] = system.data, system.col // k
        bounds = np.concatenate([self.h, self.b, -self.b])
        limits -= bounds[:, None]  # Since Σw = 1.
        H, curvatures = self.H.tocoo(), np.zeros((n, k, k))
        H.eliminate_zeros()
        if (H.row // k != H.col // k).any() or (owners[system.row] != system.col // k).any():
            return None
        curvatures[H.row // k, H.row % k, H.col % k] = H.data / unit

        # A limit that every mix meets goes, as does one that they all meet but for rounding.
        sizes = _sizes(system, bounds)
        binds = limits.max(axis=1) > _ROUNDING * sizes
        spreads = np.ptp(limits, axis=1)
        limits = limits[binds] / np.where(spreads > _ROUNDING * sizes, spreads, sizes)[binds, None]
        order = np.argsort(owners[binds], kind="stable")
        of_rows = np.split(limits[order], np.searchsorted(owners[binds][order], np.arange(1, n)))

        numbers: dict[bytes, int] = {}
        kinds: list[Kind] = []
        kind_of = np.empty(n, dtype=np.intp)
        for row, (own, curvature) in enumerate(zip(of_rows, curvatures, strict=True)):
            kind_of[row] = numbers.setdefault(own.tobytes() + curvature.tobytes(), len(kinds))
            if kind_of[row] == len(kinds):
                vertices = polytope_vertices(own)
                if vertices is not None and not len(vertices):
                    _refuse_unless_nearly_met(own)
                    return None
                if vertices is None or len(kinds) == _MOST_KINDS:
                    return None
                kinds.append(Kind(own, vertices, curvature))
        slopes = (self.g.reshape(n, k) + self.constant / n) / unit
        return LinearRule(kinds, kind_of if n > 1 else None, slopes)


def _n_constraints(rules: Rules, shape: tuple[int, int], has_rows: bool) -> int:
    import cvxpy as cp

    with exclusive_cvxpy():
        rows = np.arange(shape[0]) if has_rows else None
        return sum(each.size for each in rules.on_coefficients(cp.Variable(shape), rows)[1])


def _sizes(matrix: Any, bounds: Floats) -> Floats:
    """Bound the terms of each constraint, for coefficients between 0 and 1."""
    return abs(matrix) @ np.ones(matrix.shape[1]) + np.abs(bounds)


def _are_same(written: list[Any], read: Floats, sizes: Floats) -> bool:
    """Compare values in any order, each on the scale of its own constraint: a row of `read`."""
    values = np.concatenate([np.empty(0), *map(np.ravel, written)])
    if len(values) != read.size:
        return False
    order = np.argsort(read, axis=None)
    values.sort()
    values -= read.flat[order]
    order //= read.shape[1]
    return bool((np.abs(values, out=values) <= (_ROUNDING * sizes)[order]).all())


def _refuse_unless_nearly_met(limits: Floats) -> None:
    """Raise an error for limits that no mix meets. A narrow miss is for a solver to judge."""
    nearly = polytope_vertices(limits - 1e-6)
    if nearly is not None and not len(nearly):
        raise InputError(CONTRADICTION)


def _is_linear(W: Any, penalty: Any, constraints: list[Any]) -> bool:
    """Say whether the constraints are linear and the penalty is quadratic, in W alone."""
    from cvxpy.constraints import Equality, Inequality

    if any(v is not W for part in (penalty, *constraints) for v in part.variables()):
        return False
    are_linear = (isinstance(c, Equality | Inequality) and c.expr.is_affine() for c in constraints)
    return penalty.is_quadratic() and all(are_linear)
