"""How far the archetypes move when the rows are drawn again."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from aa_cvx._util.checks import Floats, as_count, as_flag, as_positive, draw_seed
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Verdict,
)
from aa_cvx._util.errors import InputError, SolverWarning, warn
from aa_cvx._util.matching import matching_order, stability
from aa_cvx._util.messages import Message, marked
from aa_cvx._util.processes import run_each
from aa_cvx.analysis.archetype_table import archetype_table
from aa_cvx.analysis.metric import column_scale
from aa_cvx.analysis.refits import child_generator, refit, sample_for_refits, template_of
from aa_cvx.analysis.sample import Sample, archetype_names, column_names
from aa_cvx.estimator import ArchetypalAnalysis

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Described):
    """Archetypes refitted to resampled rows, in the data's units and the model's order.

    Attributes
    ----------
    archetypes : ndarray of shape (k, d)
        The fitted model's archetypes.
    replicates : ndarray of shape (m, k, d)
        Those of the m replicates that succeeded, each matched to `archetypes`.
    stability : ndarray of shape (k,)
        The mean of max(0, 1 − move / separation): 1 for an archetype that never moves, and 0 for
        one that always moves as far as its nearest neighbour is.
    confidence : float
        The share of the replicates that each interval holds.
    failures : dict
        For each replicate that raised an error or was not certified, its number and the reason.
    names, columns : tuple of str
        The names of the archetypes and of the columns.
    arch_coefficients : tuple of scipy.sparse.csr_array of shape (k, n)
        Each replicate's archetypes as mixes of the rows of X.
    """

    archetypes: Floats
    replicates: Floats
    stability: Floats
    confidence: float
    failures: dict[int, str]
    names: tuple[str, ...]
    columns: tuple[str, ...]
    arch_coefficients: tuple[Any, ...] = ()

    @property
    def n_replicates(self) -> int:
        """How many replicates were tried, the failed ones included."""
        return len(self.replicates) + len(self.failures)

    @cached_property
    def lower(self) -> Floats:
        """The lower ends of the percentile intervals, of shape (k, d)."""
        return np.quantile(self.replicates, (1 - self.confidence) / 2, axis=0)

    @cached_property
    def upper(self) -> Floats:
        """The upper ends of the percentile intervals, of shape (k, d)."""
        return np.quantile(self.replicates, (1 + self.confidence) / 2, axis=0)

    @cached_property
    def standard_error(self) -> Floats:
        """The standard deviation over the replicates, of shape (k, d)."""
        return self.replicates.std(axis=0, ddof=1)

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as plain lists and numbers, ready for JSON."""
        return {
            "n_replicates": self.n_replicates,
            "confidence": self.confidence,
            **{name: values.tolist() for name, values in self._intervals().items()},
            "stability": self.stability.tolist(),
            "failures": {str(index): reason for index, reason in self.failures.items()},
        }

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each archetype and column, with its estimate and interval."""
        import pandas as pd

        arrays = {"estimate": self.archetypes, **self._intervals()}
        index = pd.MultiIndex.from_product(
            [self.names, self.columns], names=["archetype", "column"]
        )
        return pd.DataFrame({name: values.ravel() for name, values in arrays.items()}, index)

    def _intervals(self) -> dict[str, Floats]:
        return {"lower": self.lower, "upper": self.upper, "standard_error": self.standard_error}

    def _blocks(self) -> list[Block]:
        scores = ", ".join(f"{n} {s:.2f}" for n, s in zip(self.names, self.stability, strict=True))
        summary = (
            f"Bootstrap with {self.confidence * 100:g}% intervals from {len(self.replicates)} "
            f"replicates. Stability: {scores}."
        )
        verdict = Verdict(summary, None)
        if self.failures:
            failures = Message(_describe_failures(self.failures, self.n_replicates))
            verdict = Verdict(f"{summary} {failures}", False)
        intervals = self.lower, self.upper
        table = archetype_table(self.archetypes, self.names, self.columns, intervals=intervals)
        legend = (
            "The brackets hold percentile intervals, which show how much the fit depends on the "
            "sample. They lean inward, since no resample is more extreme than the data. The "
            "stability is 1 for an archetype that never moves, and 0 for one that always moves as "
            "far as its nearest neighbour is."
        )
        return [verdict, Details([table, legend])]


def bootstrap(
    model: ArchetypalAnalysis,
    X: Any,
    n_replicates: int = 200,
    *,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    confidence: float = 0.95,
    warm_start: bool = False,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Bootstrap:
    """Refit the model to rows drawn with replacement, and give intervals for its archetypes.

    Each replicate's archetypes are paired with the model's by the assignment with the least
    summed squared distance, in the model's scale. A replicate's hull lies within the data's, so
    the intervals lean inward: they show how much the fit depends on the sample, and do not reach
    extremes that were never observed.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model, which is not changed. The replicates take all its settings and its backend.
        Its ``coefficient_rules`` get the drawn rows' positions in X.
    X : array-like or sparse matrix of shape (n, d)
        The data that it was fitted on.
    n_replicates : int
        How many times to draw the rows and refit.
    sample_weight : array-like of shape (n,), optional
        The weights that it was fitted with. Rows of positive weight are drawn with equal
        probability, and keep their weights.
    entry_weight : array-like that broadcasts to X, optional
        The weights that it was fitted with. They are needed only if they differ between rows.
    confidence : float
        The share of the replicates that each interval holds.
    warm_start : bool
        Start each replicate once, at the model's archetypes. That is faster, but does not show
        whether a different solution would have won.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        The same integer gives exactly the same result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes, as in joblib; -1 uses all cores.
    verbose : bool
        Show a progress bar on standard error.

    Returns
    -------
    Bootstrap
        Failed replicates are left out of the intervals, listed in ``failures`` and warned of.
    """
    sample = sample_for_refits(model, X, sample_weight, entry_weight)
    n_replicates = as_count(n_replicates, "n_replicates", minimum=2)
    if as_positive(confidence, "confidence") >= 1:
        raise InputError(f"confidence must be below 1, such as 0.95, but is {confidence!r}.")
    template, seed, reference = template_of(model), draw_seed(random_state), model.archetypes_
    template.set_params(n_archetypes=len(reference))
    if as_flag(warm_start, "warm_start"):
        template.set_params(init=reference)
    streams = [child_generator(seed, index) for index in range(n_replicates)]
    label = "Bootstrap" if as_flag(verbose, "verbose") else None
    outcomes = run_each(partial(_replicate, template, sample), streams, n_jobs, label)
    failures = {index: found for index, found in enumerate(outcomes) if isinstance(found, str)}
    if n_replicates - len(failures) < 2:
        raise InputError(f"No intervals can be given. {_describe_failures(failures, n_replicates)}")
    if failures:
        warn(_describe_failures(failures, n_replicates), SolverWarning)
    scale = column_scale(model)
    points, mixes = [], []
    for archetypes, weights in (found for found in outcomes if not isinstance(found, str)):
        order = matching_order(archetypes, reference, scale)
        points.append(archetypes[order])
        mixes.append(weights[order])
    replicates = np.array(points)
    return Bootstrap(
        archetypes=reference.copy(),
        replicates=replicates,
        stability=stability(replicates, reference, scale),
        confidence=float(confidence),
        failures=failures,
        names=tuple(archetype_names(model)),
        columns=tuple(column_names(model)),
        arch_coefficients=tuple(mixes),
    )


def _describe_failures(failures: dict[int, str], n_replicates: int) -> str:
    """Count the failed replicates and give the first one's reason."""
    index, reason = next(iter(failures.items()))
    return (
        f"{len(failures)} of {n_replicates} replicates failed and were left out. "
        f"The first was replicate {index}: {marked(reason)}"
    )


def _replicate(
    template: ArchetypalAnalysis, sample: Sample, rng: np.random.Generator
) -> tuple[Floats, Any] | str:
    """Return one replicate's archetypes with their weights on all the rows, or why it failed."""
    present = sample.present
    rows, counts = np.unique(rng.choice(present, len(present)), return_counts=True)
    try:
        model = refit(template, sample, rows, counts * sample.weights[rows], random_state=rng)
    except Exception as error:  # A user's backend or rule may raise anything.
        return Message(f"{type(error).__name__}: {marked(error)}")
    if not model.converged_:
        return str(model.certificate_)
    drawn = model.sparse_arch_coefficients_
    shape = drawn.shape[0], len(sample.weights)
    mixes = sparse.csr_array((drawn.data, rows[drawn.indices], drawn.indptr), shape)
    return model.archetypes_, mixes
