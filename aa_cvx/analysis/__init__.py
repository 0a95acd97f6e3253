"""Questions about a fit: which k, how certain, whether it is real, and what it means."""

# Imported eagerly, so that a name such as `bootstrap` is always the function and never its module.
from aa_cvx.analysis.annotated import fit_anndata
from aa_cvx.analysis.bootstrap import Bootstrap, bootstrap
from aa_cvx.analysis.enrichment import Enrichment, enrichment
from aa_cvx.analysis.selection import Selection, select_k
from aa_cvx.analysis.significance import Significance, significance
from aa_cvx.analysis.words import describe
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
    "Enrichment",
    "Selection",
    "Significance",
    "bootstrap",
    "compare_backends",
    "compare_on_problems",
    "compare_on_suite",
    "describe",
    "enrichment",
    "fit_anndata",
    "hard_problems",
    "select_k",
    "significance",
]
