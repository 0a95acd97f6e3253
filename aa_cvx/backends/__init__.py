"""Solvers of the simplex QP, behind one interface."""

from aa_cvx.backends.active_set import ActiveSet
from aa_cvx.backends.cvxpy_backend import CvxpyBackend
from aa_cvx.backends.gradient_flow import GradientFlow
from aa_cvx.backends.interface import Answer, Backend, Work
from aa_cvx.backends.projected_gradient import ProjectedGradient
from aa_cvx.backends.registry import available_backends, get_backend, register_backend
from aa_cvx.backends.solution import Solution, Timing, solve

__all__ = [
    "ActiveSet",
    "Answer",
    "Backend",
    "CvxpyBackend",
    "GradientFlow",
    "ProjectedGradient",
    "Solution",
    "Timing",
    "Work",
    "available_backends",
    "get_backend",
    "register_backend",
    "solve",
]
