"""Questions that take many fits: which k, how certain, and which backend."""

# Imported eagerly, so that the name `bootstrap` is always the function and never its module.
from aa_cvx.analysis.bootstrap import Bootstrap, bootstrap
from aa_cvx.analysis.comparison import (
    Comparison,
    compare_backends,
    compare_on_problems,
    compare_on_suite,
    hard_problems,
)
from aa_cvx.analysis.selection import Selection, select_k

__all__ = [
    "Bootstrap",
    "Comparison",
    "Selection",
    "bootstrap",
    "compare_backends",
    "compare_on_problems",
    "compare_on_suite",
    "hard_problems",
    "select_k",
]
