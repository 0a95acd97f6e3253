"""Give a backend rows that each have their own Gram matrix."""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends.cvxpy_backend import CvxpyBackend
from aa_cvx.backends.interface import Answer, Backend, call_backend, joined
from aa_cvx.backends.projected_gradient import ProjectedGradient
from aa_cvx.qp.gram import GramQP
from aa_cvx.qp.rowwise import RowwiseQP


def call_for_each_row(backend: Backend, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
    """Run a backend once on every row: in one batch if it can, and otherwise row by row.

    A batch goes past `Backend.solve`, so a subclass with a `solve` of its own never gets one.
    """
    is_stock = type(backend).solve in (CvxpyBackend.solve, ProjectedGradient.solve)
    needs_points = isinstance(backend, CvxpyBackend) and backend.form == "least-squares"
    if isinstance(backend, CvxpyBackend | ProjectedGradient) and is_stock and not needs_points:
        return backend._solve_rowwise(qp, accuracy, start)
    answers = [_call_for_row(backend, qp.row(i), accuracy, start[[i]]) for i in range(len(start))]
    return joined(np.concatenate([answer.weights for answer in answers]), answers)


def _call_for_row(backend: Backend, row: GramQP, accuracy: float, start: Floats) -> Answer:
    """Pose a row as a nearest-point problem, and ask for a gap of `accuracy` in the row's units.

    A cost that slopes where it does not curve would have its target at infinity. The term
    δ‖w − start‖² brings the target near, and changes the gap by at most 4δ.
    """
    delta = accuracy / 8
    near = GramQP(row.gram + delta * np.eye(len(row.gram)), row.linear + delta * start)
    posed = near.pose(np.arange(1))
    return call_backend(backend, posed, accuracy / max(2 * posed.scale[0], 1.0), None, start)
