"""The simplex QP: the nearest point of a convex hull."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.atomic import PathLike
from aa_cvx._util.checks import Floats, as_floats, as_matrix, as_non_negative, as_sample_weight
from aa_cvx._util.errors import InputError
from aa_cvx.qp import printing
from aa_cvx.qp.certificate import (
    FEASIBILITY_TOL,
    Certificate,
    duality_gaps,
    infeasibility,
    squared_lengths,
)
from aa_cvx.qp.kkt import Duals, KKTTable

if TYPE_CHECKING:
    import cvxpy as cp

FORMS = ("least-squares", "gram")


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SimplexQP:
    """Minimise f(w) = ‖u − Pᵀw‖² over w ≥ 0, Σw = 1, for each target u.

    Parameters
    ----------
    points : array-like of shape (q, d)
        P, one point in each row.
    targets : array-like of shape (m, d) or (d,)
        One target u in each row. The m problems are independent.
    """

    points: Floats
    targets: Floats

    def __init__(self, points: ArrayLike, targets: ArrayLike) -> None:
        points = as_matrix(points, "points")
        targets = as_matrix(np.atleast_2d(as_floats(targets, "targets")), "targets")
        if points.shape[1] != targets.shape[1]:
            raise InputError(
                f"points have {points.shape[1]} columns but targets have {targets.shape[1]}. "
                "Both need one point in each row, with the same columns."
            )
        for name, values in ("points", points), ("targets", targets):
            own_copy = np.array(values, order="C")
            own_copy.flags.writeable = False
            object.__setattr__(self, name, own_copy)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (m, q) of the weights."""
        return len(self.targets), len(self.points)

    def to_cvxpy(
        self, form: str = "least-squares", *, target_weights: ArrayLike | None = None
    ) -> tuple[cp.Problem, cp.Expression]:
        """Write the problem in CVXPY, summed over the targets. CVXPY backends run these forms.

        Parameters
        ----------
        form : {"least-squares", "gram"}
            ‖u − Pᵀw‖² as it stands, or expanded to wᵀ(PPᵀ)w − 2(Pu)·w + ‖u‖² about the points'
            mean. Both have the same minimisers and the same optimal value.
        target_weights : array-like of shape (m,), optional
            A factor on each target's cost. Positive ones leave the minimisers as they are.

        Returns
        -------
        problem : cvxpy.Problem
            Its constraints are w ≥ 0 and Σw = 1, in that order.
        w : cvxpy.Expression of shape (m, q)
            The variable; in the Gram form, a flat variable reshaped.
        """
        from aa_cvx.qp import forms

        factors = as_sample_weight(target_weights, len(self.targets), "target_weights")
        factors = np.ones(len(self.targets)) if factors is None else factors
        if _checked(form) == "gram":
            return forms.gram(*forms.gram_data(*self._centred, factors), self.shape)
        return forms.least_squares(self.points, self.targets, factors)

    def standard_form(self, form: str = "least-squares", *, dense: bool = False) -> dict[str, Any]:
        """Write the problem as: minimise ½xᵀPx + q·x subject to Ax = b and x ≥ lb.

        The weights are ``x[:m * q]``, row by row. The points' mean is the origin.

        Parameters
        ----------
        form : {"least-squares", "gram"}
            In the first, x goes on with the m·d residuals, and the cost is the problem's. In the
            second, x is the weights alone, and the cost lacks the constant Σ‖u − mean‖².
        dense : bool
            Give P and A as arrays, for solvers that take no sparse matrices.

        Returns
        -------
        dict
            ``P``, ``q``, ``A``, ``b`` and ``lb``, as in ``qpsolvers.solve_qp(**it, solver=...)``.
        """
        from aa_cvx.qp.export import standard_form

        parts, _ = standard_form(*self._centred, _checked(form))
        return parts | {name: parts[name].toarray() for name in "PA" if dense}

    def to_mps(self, path: PathLike, form: str = "least-squares") -> None:
        """Write `standard_form` as a free-format MPS file, with the cost's constant.

        Parameters
        ----------
        path : path
            Where to write.
        form : {"least-squares", "gram"}
            In both, the optimal value is the problem's, and the first m·q columns are the
            weights. ``w3_5`` is the weight of point 5 for target 3.
        """
        from aa_cvx.qp.export import standard_form, write_mps

        write_mps(path, *standard_form(*self._centred, _checked(form)), self.shape)

    def objective(self, weights: ArrayLike) -> float:
        """Return Σ ‖u − Pᵀw‖² over the targets, for weights of shape (m, q)."""
        points, targets = self._centred
        return float(np.square(self._as_weights(weights) @ points - targets).sum())

    def gradient(self, weights: ArrayLike) -> Floats:
        """Return g = 2P(Pᵀw − u), of shape (m, q), with the points' mean as the origin.

        The choice of origin adds the same number to every entry of a row, which the constraint
        Σw = 1 absorbs; this one keeps a large offset in the data from costing digits.
        """
        points, targets = self._centred
        return 2 * (self._as_weights(weights) @ points - targets) @ points.T

    def certify(
        self, weights: ArrayLike, *, tol: float = 1e-6, feasibility_tol: float = FEASIBILITY_TOL
    ) -> Certificate:
        """Bound f(w) − f* by the gap g·w − min_j g_j, for weights from any source.

        Parameters
        ----------
        weights : array-like of shape (m, q), or (q,) for one target
            The weights w to judge, with a row for each target.
        tol : float
            The largest gap to accept, as a share of `scale`.
        feasibility_tol : float
            The largest negative weight or error in a sum to accept.

        Returns
        -------
        Certificate
        """
        weights = self._as_weights(weights)
        # A power of two changes no digit, and keeps the squares in range.
        unit = math.ldexp(1.0, math.frexp(self._radius)[1])
        points, targets = (part / unit for part in self._centred)
        with np.errstate(invalid="ignore", over="ignore"):
            gap = duality_gaps(2 * (weights @ points - targets) @ points.T, weights)
            gap = np.where(np.isfinite(gap), np.maximum(gap, 0), np.inf)
            scale = self._radius / unit * (self._radius / unit + _lengths(targets))
            relative_gaps, gap = gap / np.where(scale > 0, scale, 1.0), gap * unit * unit
        return Certificate(
            gap=gap,
            relative_gaps=relative_gaps,
            infeasibility=infeasibility(weights),
            scale=self.scale,
            tol=as_non_negative(tol, "tol"),
            feasibility_tol=as_non_negative(feasibility_tol, "feasibility_tol"),
        )

    def kkt(self, weights: ArrayLike, *, tol: float = 1e-6, duals: Duals | None = None) -> KKTTable:
        """Lay out the optimality conditions: weights, multipliers, active set, complementarity.

        Parameters
        ----------
        weights : array-like of shape (m, q), or (q,) for one target
            The weights w to judge, with a row for each target.
        tol : float
            As for `certify`. A weight this small counts as zero.
        duals : Duals, optional
            A solver's own multipliers, such as ``solution.duals``, to show beside ours.

        Returns
        -------
        KKTTable
            At an optimum its multipliers are the dual values of `to_cvxpy`'s two constraints.
        """
        weights = self._as_weights(weights).copy()
        if duals is not None and not (isinstance(duals, Duals) and duals.fits(self.shape)):
            raise InputError(
                f"duals must be the duals of a solution to this problem, of shape {self.shape}."
            )
        with np.errstate(invalid="ignore", over="ignore"):
            gradient = self.gradient(weights)
            lowest = gradient.min(axis=1)
            ours = gradient - lowest[:, None], -lowest - self._origin_slope(weights)
        return KKTTable(weights, *ours, self.certify(weights, tol=tol), duals)

    def _duals_from_normalized(self, duals: Duals, weights: Floats) -> Duals:
        """Take the multipliers of `normalized`, at these weights, to this problem's units."""
        with np.errstate(invalid="ignore", over="ignore"):
            square = np.square(self._radius or 1.0)
            of_sums = square * duals.sum_multiplier - self._origin_slope(weights)
            return Duals(square * duals.multipliers, of_sums)

    def _origin_slope(self, weights: Floats) -> Floats:
        """Return what centring takes from each row of the gradient, and so adds to ν."""
        points, targets = self._centred
        return 2 * (weights @ points - targets) @ self.points.mean(axis=0)

    @cached_property
    def scale(self) -> Floats:
        """The size r·(r + D) of each target's problem, of shape (m,).

        r is the largest distance of a point from the points' mean and D the target's distance
        from it, so f varies by at most 4·r·(r + D) over the simplex.
        """
        with np.errstate(over="ignore"):
            return self._radius * (self._radius + _lengths(self._centred[1]))

    def normalized(self) -> SimplexQP:
        """Return the problem centred and scaled to r = 1; it has the same optimal weights."""
        points, targets = self._centred
        radius = self._radius or 1.0
        return SimplexQP(points / radius, targets / radius)

    @cached_property
    def _centred(self) -> tuple[Floats, Floats]:
        # Going through the first point makes identical points exactly zero.
        offsets = self.points - self.points[0]
        mean = offsets.mean(axis=0)
        return offsets - mean, self.targets - self.points[0] - mean

    @cached_property
    def _radius(self) -> float:
        return float(_lengths(self._centred[0]).max())

    def _as_weights(self, weights: ArrayLike, name: str = "weights") -> Floats:
        matrix = np.atleast_2d(as_floats(weights, name))
        if matrix.shape != self.shape:
            hint = " They look transposed." if matrix.shape[::-1] == self.shape else ""
            raise InputError(
                f"{name} have shape {matrix.shape}, but need {self.shape}: a row for each "
                f"target and a column for each point.{hint}"
            )
        return matrix

    def __repr__(self) -> str:
        return printing.in_plain_text(self.points, self.targets)

    def _repr_latex_(self) -> str:
        return printing.in_latex(self.points, self.targets)


def _checked(form: str) -> str:
    if form not in FORMS:
        raise InputError(f"form must be 'least-squares' or 'gram', but is {form!r}.")
    return form


def _lengths(rows: Floats) -> Floats:
    """Return each row's norm, also where its square would underflow or overflow."""
    largest = np.abs(rows).max(axis=1)
    return largest * np.sqrt(squared_lengths(rows / np.where(largest > 0, largest, 1.0)[:, None]))
