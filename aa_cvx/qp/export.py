"""The simplex QP for solvers outside CVXPY: as matrices, and as an MPS file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from aa_cvx._util.atomic import PathLike, atomic_write
from aa_cvx._util.checks import Floats


def standard_form(points: Floats, targets: Floats, form: str) -> tuple[dict[str, Any], float]:
    """Return P, q, A, b and lb of min ½xᵀPx + q·x, Ax = b, x ≥ lb, and the cost's constant."""
    (q, d), m = points.shape, len(targets)

    def for_each_target(block: Any) -> Any:
        return sparse.kron(sparse.eye_array(m), sparse.coo_array(block), format="csc")

    sums = for_each_target(np.ones((1, q)))
    if form == "gram":
        P, linear = for_each_target(2 * (points @ points.T)), -2 * (targets @ points.T).ravel()
        A, b, lb = sums, np.ones(m), np.zeros(m * q)
        constant = float(np.square(targets).sum())
    else:  # Minimise ‖r‖² subject to Pᵀw + r = u.
        is_residual = np.arange(m * (q + d)) >= m * q
        P, linear = sparse.diags_array(2.0 * is_residual), np.zeros(len(is_residual))
        A = sparse.block_array([[sums, None], [for_each_target(points.T), sparse.eye_array(m * d)]])
        b, lb = np.concatenate([np.ones(m), targets.ravel()]), np.where(is_residual, -np.inf, 0.0)
        constant = 0.0
    # qpsolvers asks for the matrix class, and warns of any other.
    P, A = sparse.csc_matrix(P), sparse.csc_matrix(A)
    return {"P": P, "q": linear, "A": A, "b": b, "lb": lb}, constant


def write_mps(
    path: PathLike, parts: dict[str, Any], constant: float, shape: tuple[int, int]
) -> None:
    """Write a standard form whose first columns are weights of this shape."""
    with atomic_write(path) as file:
        file.writelines(f"{line}\n".encode() for line in _mps_lines(parts, constant, *shape))


def _mps_lines(parts: dict[str, Any], constant: float, m: int, q: int) -> Iterator[str]:
    """Yield the file's lines. Python prints a float with the digits that give it back exactly."""
    d = len(parts["b"]) // m - 1
    weights, residuals = ([f"{i}_{j}" for i in range(m) for j in range(n)] for n in (q, d))
    columns = [f"w{name}" for name in weights] + [f"r{name}" for name in residuals]
    rows = [f"sum{i}" for i in range(m)] + [f"mix{name}" for name in residuals]

    def entries(matrix: Any, column: int) -> Iterator[tuple[int, float]]:
        span = slice(*matrix.indptr[column : column + 2])
        return zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)

    yield from ("NAME simplex_qp", "ROWS", " N  cost", *(f" E  {row}" for row in rows), "COLUMNS")
    for j, (column, cost) in enumerate(zip(columns, parts["q"].tolist(), strict=True)):
        yield f"    {column} cost {cost}"
        yield from (f"    {column} {rows[i]} {value}" for i, value in entries(parts["A"], j))
    # The right-hand side of the cost is minus its constant.
    yield from ("RHS", f"    rhs cost {0.0 - constant}")
    yield from (f"    rhs {row} {b}" for row, b in zip(rows, parts["b"].tolist(), strict=True))
    # A column without bounds is non-negative.
    yield from ("BOUNDS", *(f" FR bound {column}" for column in columns[m * q :]), "QUADOBJ")
    lower = sparse.tril(parts["P"], format="csc")
    for j, column in enumerate(columns):
        yield from (f"    {column} {columns[i]} {value}" for i, value in entries(lower, j))
    yield "ENDATA"
