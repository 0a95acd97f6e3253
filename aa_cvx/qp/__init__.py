"""The simplex QP: its definition, its two uses in archetypal analysis and its certificate."""

from aa_cvx.qp.certificate import Certificate
from aa_cvx.qp.kkt import Duals, KKTTable
from aa_cvx.qp.problem import SimplexQP
from aa_cvx.qp.steps import a_step, b_step

__all__ = ["Certificate", "Duals", "KKTTable", "SimplexQP", "a_step", "b_step"]
