"""Choose the number of archetypes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aa_cvx._util.checks import Floats, Indices, as_count, as_flag, draw_seed
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Grid,
    Verdict,
)
from aa_cvx._util.errors import InputError, warn
from aa_cvx._util.matching import matched, stability
from aa_cvx._util.messages import parameter
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx._util.processes import run_each
from aa_cvx.analysis.elbow import suggest
from aa_cvx.analysis.held_out import FoldFit, Yardstick, fit_without
from aa_cvx.analysis.metric import entry_loss
from aa_cvx.analysis.refits import template_of
from aa_cvx.analysis.sample import Sample
from aa_cvx.backends.registry import BackendLike
from aa_cvx.estimator import ArchetypalAnalysis

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_DEFAULT_K = 10


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Described):
    """The evidence for each k, and a suggestion. Each array has one entry for each k.

    Attributes
    ----------
    ks : ndarray of int
        The numbers of archetypes that were compared.
    explained_variance_ratio : ndarray
        The share of the variance that the fit to all the rows explains.
    pca_ceiling : ndarray
        What k − 1 principal components explain. No k archetypes can explain more. It is NaN where
        it is no bound: under a `Loss`, with gaps, or with weights on single entries.
    held_out_error, held_out_standard_error : ndarray
        The mean squared distance from rows to the hull of archetypes fitted without them, as a
        share of the total variance, and its standard error over the folds.
    stability : ndarray
        The mean of max(0, 1 − move / separation) over folds and archetypes: 1 if every fold finds
        the same archetypes, 0 if each moves as far as its nearest neighbour is.
    converged : ndarray of bool
        Whether all the fits at this k were certified.
    suggested_k : int
        The k at the elbow of the held-out error, or the best guess if there is no clear one.
    is_clear : bool
        Whether the error has a sharp elbow there and the archetypes are stable.
    reason : str
        Why that k is suggested, in words.
    measure : {"variance", "loss"}
        What the explained share and the errors are shares of. Under a likelihood or another `Loss`
        it is the loss that remains if every row is given the columns' means.
    """

    ks: Indices
    explained_variance_ratio: Floats
    pca_ceiling: Floats
    held_out_error: Floats
    held_out_standard_error: Floats
    stability: Floats
    converged: NDArray[np.bool_]
    suggested_k: int
    is_clear: bool
    reason: str
    measure: str = "variance"

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain lists and numbers, ready for JSON."""
        plain = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        return plain | {"pca_ceiling": [None if np.isnan(c) else c for c in plain["pca_ceiling"]]}

    def to_frame(self) -> pd.DataFrame:
        """Return the arrays as a table indexed by k."""
        import pandas as pd

        arrays = {name: value for name, value in vars(self).items() if np.ndim(value)}
        return pd.DataFrame(arrays, index=pd.Index(arrays.pop("ks"), name="k"))

    def _blocks(self) -> list[Block]:
        errors = zip(self.held_out_error, self.held_out_standard_error, strict=True)
        is_suggested = self.ks == self.suggested_k
        remarks = zip(
            np.where(is_suggested, "suggested", ""),
            np.where(self.converged, "", "(not certified)"),
            strict=True,
        )
        columns = {
            "k": [str(k) for k in self.ks],
            "explained": [f"{share:z.2%}" for share in self.explained_variance_ratio],
            "PCA ceiling": ["–" if np.isnan(c) else f"{c:z.2%}" for c in self.pca_ceiling],
            "held-out error": [f"{error:.2%} ± {spread:.2%}" for error, spread in errors],
            "stability": [f"{score:.2f}" for score in self.stability],
            "": [" ".join(words).strip() for words in remarks],
        }
        ceiling = "No k archetypes can explain more than the PCA ceiling."
        if np.isnan(self.pca_ceiling).all():
            ceiling = "This model has no PCA ceiling."
            del columns["PCA ceiling"]
        legend = (
            f"{ceiling} The held-out error is the share of the {self.measure} left in rows that a "
            "fit did not see, with its standard error. The stability is 1 if leaving them out "
            "never moves an archetype, and 0 if each moves as far as its nearest neighbour is."
        )
        of_loss = "The shares are of the loss when every row is given the columns' means."
        table = Grid(
            list(columns),
            list(zip(*columns.values(), strict=True)),
            of_loss if self.measure == "loss" else "",
            bold=np.flatnonzero(is_suggested).tolist(),
        )
        return [table, Details([legend]), Verdict(self.reason, self.is_clear or None)]


def select_k(
    X: Any,
    ks: Iterable[int] | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    n_folds: int = 5,
    backend: BackendLike = "active-set",
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Any,
) -> Selection:
    """Fit each k to all the rows and to cross-validation folds, and suggest one.

    More archetypes nearly always lower the held-out error e(k), so the suggestion is its elbow:
    the k at which log e(k − 1) − log e(k) is largest relative to every later such fall. The
    folds are also fitted just below and above the range, so that its ends can be suggested.
    Held-out rows are measured as `ArchetypalAnalysis.score` measures them.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The data, with a sample in each row.
    ks : iterable of int, optional
        The candidates: by default 1 to 10, or as many as the rows allow.
    sample_weight : array-like of shape (n,), optional
        Used in the fits and in the held-out error. Rows of weight zero are absent.
    entry_weight : array-like that broadcasts to X, optional
        Used in the fits and in the held-out error.
    n_folds : int
        The number of folds for the held-out error.
    backend : str, Backend or callable
        The fastest by default, since there are ``n_folds + 1`` fits for each k.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        The same integer gives the same result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes, as in joblib; -1 uses all cores.
    verbose : bool
        Show a progress bar on standard error.
    **options
        Passed to `ArchetypalAnalysis`, such as ``standardize=True`` or ``alpha=0.1``. Rules must
        work for every k, and ``coefficient_rules`` get the rows' positions in X.

    Returns
    -------
    Selection
    """
    if "n_archetypes" in options or not isinstance(options.get("init", ""), str):
        raise InputError(
            "select_k varies k, so it takes neither n_archetypes nor an array as init. "
            "Give the candidates as ks, such as range(2, 8)."
        )
    template = template_of(ArchetypalAnalysis(backend=backend, **options))
    sample = Sample.of(X, sample_weight, None, entry_weight, allow_gaps=template.missing == "model")
    seed, loss = draw_seed(random_state), entry_loss(template)
    folds = _folds(sample.present, as_count(n_folds, "n_folds", minimum=2), seed)
    fixed = template.fixed_archetypes
    fewest = 1 if fixed is None else len(np.atleast_2d(fixed)) + 1
    ks = _candidates(ks, fewest, most=len(sample.present) - len(folds[0]))
    yardstick = Yardstick.of(sample, as_flag(template.standardize, "standardize"), loss, ks)

    tried = sorted({max(ks[0] - 1, fewest), *ks, ks[-1] + 1})
    plan = [(k, fold) for k in tried for fold in [*folds, None] if fold is not None or k in ks]
    label = "Choosing k" if as_flag(verbose, "verbose") else None
    outcomes = run_each(
        partial(fit_without, template, sample, yardstick, seed), plan, n_jobs, label
    )
    fits = _by_k(plan, outcomes, ks)
    tried, total = list(fits), yardstick.total or 1
    # Each fold counts by its weight, so that the folds' plain mean is the weighted mean of rows.
    fold_weights = np.array([sample.weights[fold].sum() for fold in folds])
    factors = fold_weights / fold_weights.mean() / total
    errors = {k: factors * [fit.error for fit in fits[k][:n_folds]] for k in tried}
    stabilities = {k: _mean_stability(fits[k], yardstick.weighted_scale) for k in ks}
    measure = "variance" if loss is None else "loss"
    suggestion = suggest(errors, stabilities, measure)
    failed = sorted({k for k, _ in plan} - set(tried))
    notes = [f"The rules fail at k = {k}, so the k beside it cannot be an elbow." for k in failed]

    uncertified = [k for k in tried if not all(fit.converged for fit in fits[k])]
    if uncertified:
        warn(
            f"Some fits at k = {', '.join(map(str, uncertified))} were not certified, so their "
            f"errors may be too high. Raise {parameter('max_iter')}, or try another "
            f"{parameter('backend')}.",
            NotCertifiedWarning,
        )
    explained = np.array([1 - fits[k][-1].error / total for k in ks])
    return Selection(
        ks=np.array(ks),
        explained_variance_ratio=np.where(np.abs(explained) > 1e-12, explained, 0.0),
        pca_ceiling=yardstick.ceiling,
        held_out_error=np.array([errors[k].mean() for k in ks]),
        held_out_standard_error=np.array([errors[k].std(ddof=1) for k in ks]) / np.sqrt(n_folds),
        stability=np.array([stabilities[k] for k in ks]),
        converged=np.array([k not in uncertified for k in ks]),
        suggested_k=suggestion.k,
        is_clear=suggestion.is_clear,
        reason=" ".join([suggestion.reason, *notes]),
        measure=measure,
    )


def _by_k(
    plan: list[tuple[int, Any]], outcomes: list[Any], ks: list[int]
) -> dict[int, list[FoldFit]]:
    """Group the fits. Rules may fail just outside the range, but not at a candidate."""
    fits: dict[int, list[Any]] = {}
    for (k, _), outcome in zip(plan, outcomes, strict=True):
        if isinstance(outcome, str) and k in ks:
            raise InputError(
                f"The model and its rules could not be fitted at k = {k}: {outcome.rstrip('.')}. "
                "The rules must work for every k in ks."
            )
        fits.setdefault(k, []).append(outcome)
    return {k: found for k, found in fits.items() if not any(isinstance(o, str) for o in found)}


def _mean_stability(fits: list[FoldFit], scale: Floats) -> float:
    *folds, whole = (fit.archetypes for fit in fits)
    replicates = np.array([matched(archetypes, whole, scale) for archetypes in folds])
    return float(stability(replicates, whole, scale).mean())


def _folds(rows: Indices, n_folds: int, seed: int) -> list[Indices]:
    if n_folds > len(rows):
        raise InputError(
            f"{parameter('X')} has {len(rows)} rows of positive weight, too few for {n_folds} "
            f"folds. Use more rows or a lower {parameter('n_folds')}."
        )
    shuffled = np.random.default_rng(seed).permutation(rows)
    return [np.sort(fold) for fold in np.array_split(shuffled, n_folds)]


def _candidates(ks: Iterable[int] | None, fewest: int, most: int) -> list[int]:
    if ks is None:
        ks = range(fewest, min(fewest + _LARGEST_DEFAULT_K - 1, max(most, fewest)) + 1)
    if not isinstance(ks, Iterable) or isinstance(ks, str):
        raise InputError(f"ks must list the candidates, such as range(2, 8), but is {ks!r}.")
    chosen = set()
    for k in ks:
        if as_count(k, "Each k", minimum=fewest) > most:
            raise InputError(
                f"k = {k} is more than the {most} rows that each fold is fitted on. Use smaller k."
            )
        chosen.add(int(k))
    if not chosen:
        raise InputError("ks is empty; give the candidates, such as range(2, 8).")
    return sorted(chosen)
