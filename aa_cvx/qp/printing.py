"""A simplex QP written out as mathematics, in text and in LaTeX."""

import numpy as np

from aa_cvx._util.checks import Floats

_MOST_SHOWN = 6


def in_plain_text(points: Floats, targets: Floats) -> str:
    """Write the problem for a terminal."""
    (q, d), m = points.shape, len(targets)
    each = "" if m == 1 else f", for each of the {m} rows u of U"
    return "\n".join(
        [
            f"minimise    ‖u − Pᵀw‖²  over w ∈ ℝ^{q}{each}",
            "subject to  w ≥ 0,  Σw = 1",
            _text_matrix(f"P ({q}×{d})", points),
            _text_matrix(f"{'u' if m == 1 else 'U'} ({m}×{d})", targets),
        ]
    )


def in_latex(points: Floats, targets: Floats) -> str:
    """Write the problem for a notebook."""
    q, m = len(points), len(targets)
    each = "" if m == 1 else rf"\quad\text{{for each of the {m} rows }} u \text{{ of }} U"
    return (
        r"$$\begin{aligned}"
        rf"\min_{{w \in \mathbb{{R}}^{{{q}}}}}\quad & \lVert u - P^\top w \rVert^2 {each}\\ "
        r"\text{subject to}\quad & w \ge 0,\quad \textstyle\sum_j w_j = 1\\ "
        rf"& P = {_latex_matrix(points)},\quad {'u' if m == 1 else 'U'} = {_latex_matrix(targets)}"
        r"\end{aligned}$$"
    )


def _text_matrix(name: str, matrix: Floats) -> str:
    prefix = f"{name} = "
    return prefix + np.array2string(matrix, precision=4, threshold=36, edgeitems=2, prefix=prefix)


def _shown(length: int) -> list[int | None]:
    """List the positions to print, with None for the dots."""
    return [*range(length)] if length <= _MOST_SHOWN else [0, 1, None, length - 2, length - 1]


def _latex_matrix(matrix: Floats) -> str:
    def entry(row: int | None, column: int | None) -> str:
        if row is None:
            return r"\ddots" if column is None else r"\vdots"
        if column is None:
            return r"\cdots"
        digits, _, exponent = f"{matrix[row, column]:.4g}".partition("e")
        return rf"{digits}\cdot 10^{{{int(exponent)}}}" if exponent else digits

    rows, columns = map(_shown, matrix.shape)
    body = r" \\ ".join(" & ".join(entry(row, column) for column in columns) for row in rows)
    return rf"\begin{{bmatrix}}{body}\end{{bmatrix}}"
