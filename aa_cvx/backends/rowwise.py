"""Give a backend rows that each have their own Gram matrix."""

import numpy as np
from scipy import sparse

from aa_cvx._util.checks import Floats
from aa_cvx.backends.cvxpy_backend import CvxpyBackend, exclusive_cvxpy
from aa_cvx.backends.interface import Answer, Backend, call_backend
from aa_cvx.qp.rowwise import RowwiseQP


def call_for_each_row(backend: Backend, qp: RowwiseQP, accuracy: float, start: Floats) -> Answer:
    m, q = start.shape
    if isinstance(backend, CvxpyBackend):
        from aa_cvx.backends.compiled_form import compiled_form

        size, parts = max(1, backend.entry.batch_variables // q), []
        for first in range(0, m, size):
            rows = slice(first, first + size)
            count = len(start[rows])
            G = sparse.bsr_array((qp.gram[rows], np.arange(count), np.arange(count + 1))).tocsc()
            with exclusive_cvxpy():
                form = compiled_form(backend.solver, (count, q))
                options = backend.entry.options(accuracy, None) | backend.options
                parts.append(form.solve(G, qp.linear[rows].ravel(), options, start[rows]))
    else:
        only = np.arange(1)
        parts = [
            call_backend(backend, qp.row(i).pose(only), accuracy, None, start[[i]])
            for i in range(m)
        ]
    return Answer(np.concatenate([part.weights for part in parts]))
