"""Whether the archetypes fit the data better than they fit its columns shuffled apart."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats, as_count, as_flag, draw_seed
from aa_cvx._util.description import (
    Block,
    Described,
    Details,
    Terms,
    Verdict,
)
from aa_cvx._util.errors import InputError, SolverWarning, warn
from aa_cvx._util.messages import marked, parameter
from aa_cvx._util.not_certified import NotCertifiedWarning
from aa_cvx._util.processes import run_each
from aa_cvx._util.text import counted
from aa_cvx._util.threads import single_threaded_blas
from aa_cvx.analysis.enrichment import LEVEL
from aa_cvx.analysis.refits import child_generator, quick_template_of, refit, sample_for_refits
from aa_cvx.analysis.sample import Sample
from aa_cvx.analysis.t_ratio import LARGEST_K, t_ratio
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model.rules import Rules, singles_out_rows

# Values within this share of each other are a tie, which counts against the data.
_TIE = 1e-6
# A refit that leaves this much more variance than the model did has found another optimum.
_OTHER_OPTIMUM = 1.01
# A refit this close to the model differs only by its looser tolerance, so the model's values count.
_SAME_T_RATIO, _SAME_VARIANCE = 1e-2, 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Significance(Described):
    """Two permutation tests of the hypothesis that the columns are independent.

    Attributes
    ----------
    t_ratio : float or None
        The volume of the archetypes' simplex over that of the data's hull, in the first k − 1
        principal components. None if it is out of reach, and `note` then says why.
    null : ndarray of shape (B,)
        The t-ratios of the shuffled tables. If `t_ratio` is None, it is `variance_null`.
    explained_variance_ratio : float
        The share of the data's variance that the fit explains.
    variance_null : ndarray of shape (B,)
        The same share for each shuffled table.
    archetypes : ndarray of shape (k, d)
        The archetypes of the model that was tested.
    note : str
        Why there is no t-ratio. It is empty if there is one.

    Notes
    -----
    Where a shuffled table gave no value, its entry is NaN and counts as reaching the data's.
    """

    t_ratio: float | None
    null: Floats
    explained_variance_ratio: float
    variance_null: Floats
    archetypes: Floats
    note: str = ""

    @property
    def p_value(self) -> float:
        """(1 + b)/(1 + B), where b of `null` reach the t-ratio; if none, `variance_p_value`."""
        return self.variance_p_value if self.t_ratio is None else _p_value(self.t_ratio, self.null)

    @property
    def variance_p_value(self) -> float:
        """(1 + b)/(1 + B), where b of `variance_null` reach the explained variance."""
        return _p_value(self.explained_variance_ratio, self.variance_null)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes and the p-values as plain lists and numbers, ready for JSON."""
        values = {"p_value": self.p_value, "variance_p_value": self.variance_p_value, **vars(self)}
        del values["archetypes"]
        return {name: np.asarray(value).tolist() for name, value in values.items()}

    def _blocks(self) -> list[Block]:
        figures = [
            (name, f"{value:#.3g}, against a median of {np.nanmedian(null):#.3g}; p = {p:.3g}.")
            for name, (value, null, p) in statistics_of(self).items()
        ]
        tables = counted(len(self.null), "table")
        meaning = (
            "The t-ratio is the volume of the archetypes' simplex over that of the rows' convex "
            "hull, in the first k − 1 principal components."
        )
        tested = "explained variance" if self.t_ratio is None else "t-ratio"
        is_higher = self.p_value <= LEVEL
        return [
            Terms(figures, f"Compared with {tables} whose columns were shuffled separately:"),
            self.note or Details([meaning]),
            Verdict(
                f"The fit's {tested} is {'' if is_higher else 'not '}significantly higher than in "
                f"the shuffled tables, at the level {LEVEL}.",
                is_higher or None,
            ),
            "A small p shows that the columns depend on each other. Clusters and curves can give "
            "one too, so it does not prove that the rows fill a simplex.",
        ]


def statistics_of(result: Significance) -> dict[str, tuple[float, Floats, float]]:
    """Return each statistic that was tested, by name: its value, its null values and its p."""
    if not isinstance(result, Significance):
        raise InputError(f"Pass the result of significance, not a {type(result).__name__}.")
    variance = result.explained_variance_ratio, result.variance_null, result.variance_p_value
    if result.t_ratio is None:
        return {"Explained variance": variance}
    volume = result.t_ratio, result.null, result.p_value
    return {"t-ratio": volume, "Explained variance": variance}


def significance(
    X: Any,
    model: ArchetypalAnalysis,
    n_permutations: int = 999,
    random_state: Any = None,
    *,
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Any,
) -> Significance:
    """Test the fit against refits to the data with each column shuffled separately.

    The statistics are the t-ratio and the explained variance. If b of the B shuffled tables reach
    the data's value, p = (1 + b)/(1 + B). A small p shows that the columns depend on each other,
    which clusters and curves do as well as a simplex.

    The data is refitted exactly as the shuffled tables are, which keeps the p-values valid: from
    one start, to a tolerance of 1e-4, and by ``"active-set"`` unless the model has rules. The
    statistics are the model's own where this refit confirms them, and else the refit's.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The data that the model was fitted on.
    model : ArchetypalAnalysis
        Fitted, with k ≥ 2. The refits take its other settings. It is not changed.
    n_permutations : int
        The number B of shuffled tables.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None
        The same integer gives exactly the same result for any `n_jobs`.
    sample_weight : array-like of shape (n,), optional
        The weights that it was fitted with. They stay in place while the columns are shuffled.
    entry_weight : array-like that broadcasts to X, optional
        The weights that it was fitted with. They are needed only if they differ between rows. Each
        moves with its entry, while gaps and entries of weight zero stay in place.
    n_jobs : int, optional
        The number of worker processes, as in joblib; -1 uses all cores.
    verbose : bool
        Show a progress bar on standard error.
    **options
        Settings of `ArchetypalAnalysis` for every refit, such as ``n_init="auto"``.

    Returns
    -------
    Significance
    """
    given, k = sample_for_refits(model, X, sample_weight, entry_weight), len(model.archetypes_)
    n_permutations = as_count(n_permutations, "n_permutations")
    if "n_archetypes" in options:
        raise InputError("significance tests the model's own k. Fit another model for another k.")
    template, seed = quick_template_of(model, **options), draw_seed(random_state)
    _require_testable(given, template, k)
    sample = given.take(given.present)

    observed = _measure(template, sample, k <= LARGEST_K, child_generator(seed, 0), model)
    has_volume = not np.isnan(observed.t_ratio)
    streams = [child_generator(seed, 1 + index) for index in range(n_permutations)]
    label = "Shuffling" if as_flag(verbose, "verbose") else None
    nulls = run_each(partial(_shuffle, template, sample, has_volume), streams, n_jobs, label)
    _warn_of_failures(model, observed, nulls)

    variance_null = np.array([null.explained for null in nulls])
    return Significance(
        t_ratio=observed.t_ratio if has_volume else None,
        null=np.array([null.t_ratio for null in nulls]) if has_volume else variance_null,
        explained_variance_ratio=observed.explained,
        variance_null=variance_null,
        archetypes=model.archetypes_.copy(),
        note="" if has_volume else _why_no_volume(k),
    )


def _require_testable(sample: Sample, template: ArchetypalAnalysis, k: int) -> None:
    """Refuse the cases in which shuffling cannot change the statistics, or breaks the model."""
    if k < 2:
        raise InputError("One archetype has no shape whose significance to test. Use two or more.")
    counts = True if sample.entry_weights is None else sample.entry_weights.any(axis=0)
    if np.count_nonzero(sample.moments.units(standardize=False).varies & counts) < 2:
        raise InputError(
            "The test of significance shuffles the columns against each other, so it needs at "
            "least two that vary and have weight."
        )
    rules, n = Rules(coefficient_rules=template.coefficient_rules), len(sample.weights)
    if rules.coefficient_rules and singles_out_rows(rules, np.arange(n), (n, k)):
        raise InputError(
            "The model's coefficient_rules single out particular rows, and a table whose columns "
            "are shuffled no longer has those rows. Test a model without such rules."
        )


@dataclass(frozen=True)
class _Measures:
    t_ratio: float = np.nan
    explained: float = np.nan
    converged: bool = True
    error: str = ""


def _measure(
    template: ArchetypalAnalysis,
    sample: Sample,
    with_volume: bool,
    rng: np.random.Generator,
    own: ArchetypalAnalysis | None = None,
) -> _Measures:
    """Fit the table and take the statistics: those of the user's `own` model, where they agree."""
    with single_threaded_blas():  # So that the bits do not depend on the number of workers.
        model = refit(template, sample, sample.present, sample.weights, random_state=rng)
        ratio = t_ratio(sample, model) if with_volume else np.nan
        found = _Measures(ratio, float(model.explained_variance_ratio_), model.converged_)
        if own is None:
            return found
        in_same_hull = copy.copy(model)
        in_same_hull.archetypes_ = own.archetypes_
        ratio = t_ratio(sample, in_same_hull) if with_volume else np.nan
    if np.isclose(ratio, found.t_ratio, rtol=_SAME_T_RATIO, atol=0):
        found = replace(found, t_ratio=ratio)
    if np.isclose(own.explained_variance_ratio_, found.explained, rtol=_SAME_VARIANCE, atol=0):
        found = replace(found, explained=float(own.explained_variance_ratio_))
    return found


def _shuffle(
    template: ArchetypalAnalysis, sample: Sample, with_volume: bool, rng: np.random.Generator
) -> _Measures:
    try:
        return _measure(template, sample.shuffled(rng), with_volume, rng)
    except Exception as error:  # A user's backend or rule may raise anything.
        return _Measures(error=f"{type(error).__name__}: {marked(error)}")


def _p_value(observed: float, null: Floats) -> float:
    n_below = int(np.count_nonzero(null < observed - _TIE * abs(observed)))
    return (1 + len(null) - n_below) / (1 + len(null))


def _why_no_volume(k: int) -> str:
    reason = (
        f"the volume of a hull in {k - 1} dimensions takes too long"
        if k > LARGEST_K
        else f"in the model's scale the rows span fewer than the {k - 1} dimensions of the simplex"
    )
    return f"There is no t-ratio, since {reason}."


def _warn_of_failures(
    model: ArchetypalAnalysis, observed: _Measures, nulls: list[_Measures]
) -> None:
    errors = [null.error for null in nulls if null.error]
    if len(errors) == len(nulls):
        raise InputError(f"No shuffled table could be fitted. The first gave {errors[0]}")
    if errors:
        warn(
            f"{len(errors)} of {len(nulls)} shuffled tables could not be fitted. They count as "
            f"reaching the data, so the p-values may be too high. The first gave {errors[0]}",
            SolverWarning,
        )
    if n_uncertified := sum(not fit.converged for fit in [observed, *nulls]):
        warn(
            f"{n_uncertified} of the {len(nulls) + 1} fits in the test of significance were not "
            "certified, and count as they ended. Allow more iterations.",
            NotCertifiedWarning,
        )
    if 1 - observed.explained > _OTHER_OPTIMUM * (1 - model.explained_variance_ratio_) + 1e-4:
        warn(
            f"The test of significance refitted the data and explained {observed.explained:.1%} of "
            f"the variance, where the model explains {model.explained_variance_ratio_:.1%}. Its "
            "p-values hold, but for other archetypes. Give it more starts with "
            f"{parameter('n_init')}, and the model's own rows and weights.",
            SolverWarning,
        )
