"""Figures that take and return Matplotlib axes, and self-contained HTML reports."""

from aa_cvx.plots.comparison import (
    plot_accuracy_against_time,
    plot_gap_against_time,
    plot_performance_profile,
    plot_time_against_n,
)
from aa_cvx.plots.comparison_page import comparison_report
from aa_cvx.plots.cross_check import plot_cross_check
from aa_cvx.plots.curves import plot_convergence, plot_selection
from aa_cvx.plots.fit_comparison import plot_fit_comparison
from aa_cvx.plots.meaning import plot_enrichment, plot_significance
from aa_cvx.plots.mixtures import plot_coefficients, plot_simplex
from aa_cvx.plots.polytope import plot_polytope
from aa_cvx.plots.profiles import plot_profiles
from aa_cvx.plots.reports import fit_report, selection_report
from aa_cvx.plots.steps import animate_steps, plot_qp, plot_step

__all__ = [
    "animate_steps",
    "comparison_report",
    "fit_report",
    "plot_accuracy_against_time",
    "plot_coefficients",
    "plot_convergence",
    "plot_cross_check",
    "plot_enrichment",
    "plot_fit_comparison",
    "plot_gap_against_time",
    "plot_performance_profile",
    "plot_polytope",
    "plot_profiles",
    "plot_qp",
    "plot_selection",
    "plot_significance",
    "plot_simplex",
    "plot_step",
    "plot_time_against_n",
    "selection_report",
]
