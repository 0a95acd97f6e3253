"""Give a backend rows that each have their own Gram matrix."""

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx.backends.cvxpy_backend import CvxpyBackend
from aa_cvx.backends.interface import Answer, Backend, call_backend
from aa_cvx.qp.rowwise import RowwiseQP


def call_for_each_row(backend: Backend, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
    if isinstance(backend, CvxpyBackend) and backend.form != "least-squares":
        return backend.solve_each(qp.gram, qp.linear, accuracy, start)
    only = np.arange(1)
    parts = [
        call_backend(backend, qp.row(i).pose(only), accuracy, None, start[[i]])
        for i in range(len(start))
    ]
    return Answer(np.concatenate([part.weights for part in parts]))
