"""Questions that take many fits: which k, how certain, and which backend."""

# Imported eagerly, so that the name `bootstrap` is always the function and never its module.
from aa_cvx.analysis.bootstrap import Bootstrap, bootstrap
from aa_cvx.analysis.selection import Selection, select_k
from aa_cvx.compare import (
    Comparison,
    compare_backends,
    compare_on_problems,
    compare_on_suite,
    hard_problems,
)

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
