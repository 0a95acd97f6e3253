"""Give every backend the same problems, and judge the raw answers by their certificates."""

from aa_cvx.compare.compare import compare_backends, compare_on_problems
from aa_cvx.compare.result import Comparison
from aa_cvx.compare.suite import compare_on_suite, hard_problems

__all__ = [
    "Comparison",
    "compare_backends",
    "compare_on_problems",
    "compare_on_suite",
    "hard_problems",
]
