"""Whether the archetypes fit the data better than they fit shuffled copies of it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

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
from aa_cvx.analysis.metric import entry_loss
from aa_cvx.analysis.refits import child_generator, quick_template_of, refit, sample_for_refits
from aa_cvx.analysis.sample import Sample
from aa_cvx.analysis.t_ratio import LARGEST_K, in_components, t_ratio
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model.options import options_among
from aa_cvx.model.rules import Rules, singles_out_rows

# Values within this share of each other are a tie, which counts against the data.
_TIE = 1e-6
# A refit that leaves this much more variance than the model did has found another optimum.
_OTHER_OPTIMUM = 1.01
# A refit this close to the model differs only by its looser tolerance, so the model's values count.
_SAME_T_RATIO, _SAME_VARIANCE = 1e-2, 1e-3
# The options that speak of the table's own columns.
_IN_COLUMNS = ("fixed_archetypes", "constraints", "penalty", "archetype_rules")
_WHAT_IT_SHOWS = {
    "components": "A small p for the t-ratio shows that the rows have sharper corners than "
    "independent components would. Clusters and skewed data have them too, so it does not prove "
    "that the rows fill a simplex. A small p for the explained variance shows only that the "
    "columns depend on each other.",
    "columns": "A small p shows only that the columns depend on each other. A correlated cloud "
    "gives one too, so it is no evidence of corners.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Significance(Described):
    """Two permutation tests: of the t-ratio, and of the explained variance.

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
        The same share for each table whose columns were shuffled.
    archetypes : ndarray of shape (k, d)
        The archetypes of the model that was tested.
    note : str
        Why there is no t-ratio. It is empty if there is one.
    shuffled : {"components", "columns"}
        What was shuffled for `null`.
    why_columns : str
        Why that is the columns, if the components were asked for.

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
    shuffled: str = "columns"
    why_columns: str = ""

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
            (
                name,
                f"{value:#.3g}, against a median of {np.nanmedian(null):#.3g} with the {shuffled} "
                f"shuffled; p = {p:.3g}.",
            )
            for name, (value, null, p, shuffled) in statistics_of(self).items()
        ]
        tables = counted(len(self.null), "shuffled table")
        meaning = (
            "The t-ratio is the volume of the archetypes' simplex over that of the rows' convex "
            "hull, in the first k − 1 principal components."
        )
        tested = "explained variance" if self.t_ratio is None else "t-ratio"
        is_higher = self.p_value <= LEVEL
        return [
            Terms(figures, f"Compared with {tables}:"),
            *filter(None, [self.why_columns]),
            self.note or Details([meaning]),
            Verdict(
                f"The {tested} is {'' if is_higher else 'not '}significantly higher than with the "
                f"{self.shuffled} shuffled, at the level {LEVEL}.",
                is_higher or None,
            ),
            _WHAT_IT_SHOWS[self.shuffled],
        ]


def statistics_of(result: Significance) -> dict[str, tuple[float, Floats, float, str]]:
    """Return each statistic by name: its value, its null values, its p, and what was shuffled."""
    if not isinstance(result, Significance):
        raise InputError(f"Pass the result of significance, not a {type(result).__name__}.")
    variance = (
        result.explained_variance_ratio,
        result.variance_null,
        result.variance_p_value,
        "columns",
    )
    if result.t_ratio is None:
        return {"Explained variance": variance}
    volume = result.t_ratio, result.null, result.p_value, result.shuffled
    return {"t-ratio": volume, "Explained variance": variance}


def significance(
    X: Any,
    model: ArchetypalAnalysis,
    n_permutations: int = 999,
    random_state: Any = None,
    *,
    null: str = "components",
    sample_weight: ArrayLike | None = None,
    entry_weight: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    **options: Any,
) -> Significance:
    """Test the fit against refits to shuffled copies of the data.

    The t-ratio asks whether the rows have corners. They are projected onto their first k − 1
    principal components, each of which is shuffled separately, and every refit is made there. The
    explained variance asks only whether the columns depend on each other, so for it the columns
    are shuffled. If b of the B shuffled tables reach the data's value, p = (1 + b)/(1 + B).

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
    null : {"components", "columns"}
        What is shuffled for the t-ratio. With columns, any correlation can make it significant.
        They are also used, and the result says so, if k = 2, if there are gaps or weights on
        single entries, or if the model has a likelihood, fixed archetypes or rules on archetypes.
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
    if null not in _WHAT_IT_SHOWS:
        raise InputError(f"null must be 'components' or 'columns', but is {null!r}.")
    if "n_archetypes" in options:
        raise InputError("significance tests the model's own k. Fit another model for another k.")
    template, seed = quick_template_of(model, **options), draw_seed(random_state)
    _require_testable(given, template, k)
    sample = given.take(given.present)

    refitted = _fit(template, sample, child_generator(seed, 0))
    observed = _measure(refitted, sample, k <= LARGEST_K)
    observed = _confirmed(observed, model, refitted, sample)
    has_volume = not np.isnan(observed.t_ratio)
    wants_components = has_volume and null == "components"
    obstacle = _against_components(refitted, sample) if wants_components else ""
    by_components = wants_components and not obstacle

    def shuffles(*task: Any, first_stream: int, what: str) -> list[_Measures]:
        streams = [child_generator(seed, first_stream + i) for i in range(n_permutations)]
        label = f"Shuffling {what}" if as_flag(verbose, "verbose") else None
        return run_each(partial(_shuffle, *task), streams, n_jobs, label)

    with_volume = has_volume and not by_components
    nulls = shuffles(template, sample, with_volume, first_stream=1, what="columns")
    volume, volume_nulls, fits = observed, nulls, [observed]
    if by_components:
        with single_threaded_blas():
            components = in_components(sample, refitted)
        assert components is not None
        # The components already have the model's scale, and lack the rows that it peeled.
        flat, rows = clone(template).set_params(standardize=False, peel=0.0), components[0]
        volume = _measure(_fit(flat, rows, child_generator(seed, 0)), rows, True)
        if np.isclose(observed.t_ratio, volume.t_ratio, rtol=_SAME_T_RATIO, atol=0):
            volume = replace(volume, t_ratio=observed.t_ratio)
        volume_nulls = shuffles(
            flat, rows, True, first_stream=1 + n_permutations, what="components"
        )
        fits.append(volume)
    _warn_of_failures(model, fits, [nulls, volume_nulls] if by_components else [nulls])

    variance_null = np.array([fit.explained for fit in nulls])
    return Significance(
        t_ratio=volume.t_ratio if has_volume else None,
        null=np.array([fit.t_ratio for fit in volume_nulls]) if has_volume else variance_null,
        explained_variance_ratio=observed.explained,
        variance_null=variance_null,
        archetypes=model.archetypes_.copy(),
        note="" if has_volume else _why_no_volume(k),
        shuffled="components" if by_components else "columns",
        why_columns=obstacle
        and f"The columns were shuffled, not the components, since {obstacle}.",
    )


def _against_components(model: ArchetypalAnalysis, sample: Sample) -> str:
    """Say why a model cannot be tested in shuffled components, if it cannot."""
    if len(model.archetypes_) == 2:
        return "two archetypes have one component, which shuffling leaves as it is"
    if entry_loss(model) is not None:
        return "the model's loss is that of the columns' own values"
    if sample.gaps is not None or sample.weighs_single_entries:
        return "components have no place for gaps, or for weights on single entries"
    if not options_among(model.get_params(deep=False)).keys().isdisjoint(_IN_COLUMNS):
        return "the model has fixed archetypes or rules that speak of the columns"
    return ""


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


def _fit(
    template: ArchetypalAnalysis, sample: Sample, rng: np.random.Generator
) -> ArchetypalAnalysis:
    with single_threaded_blas():  # So that the bits do not depend on the number of workers.
        return refit(template, sample, sample.present, sample.weights, random_state=rng)


def _measure(model: ArchetypalAnalysis, sample: Sample, with_volume: bool) -> _Measures:
    with single_threaded_blas():
        ratio = t_ratio(sample, model) if with_volume else np.nan
    return _Measures(ratio, float(model.explained_variance_ratio_), model.converged_)


def _confirmed(
    found: _Measures, own: ArchetypalAnalysis, refitted: ArchetypalAnalysis, sample: Sample
) -> _Measures:
    """Take the statistics of the user's `own` model, where those of the refit agree with them."""
    in_same_hull = copy.copy(refitted)
    in_same_hull.archetypes_ = own.archetypes_
    ratio = _measure(in_same_hull, sample, not np.isnan(found.t_ratio)).t_ratio
    if np.isclose(ratio, found.t_ratio, rtol=_SAME_T_RATIO, atol=0):
        found = replace(found, t_ratio=ratio)
    if np.isclose(own.explained_variance_ratio_, found.explained, rtol=_SAME_VARIANCE, atol=0):
        found = replace(found, explained=float(own.explained_variance_ratio_))
    return found


def _shuffle(
    template: ArchetypalAnalysis, sample: Sample, with_volume: bool, rng: np.random.Generator
) -> _Measures:
    try:
        shuffled = sample.shuffled(rng)
        return _measure(_fit(template, shuffled, rng), shuffled, with_volume)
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
    model: ArchetypalAnalysis, fits: list[_Measures], tests: list[list[_Measures]]
) -> None:
    """Report on the `fits` to the data, the first in its own columns, and on each test's tables."""
    for nulls in tests:
        if all(null.error for null in nulls):
            raise InputError(f"No shuffled table could be fitted. The first gave {nulls[0].error}")
    observed, nulls = fits[0], [null for nulls in tests for null in nulls]
    errors = [null.error for null in nulls if null.error]
    if errors:
        warn(
            f"{len(errors)} of {len(nulls)} shuffled tables could not be fitted. They count as "
            f"reaching the data, so the p-values may be too high. The first gave {errors[0]}",
            SolverWarning,
        )
    if n_uncertified := sum(not fit.converged for fit in [*fits, *nulls]):
        warn(
            f"{n_uncertified} of the {len(nulls) + len(fits)} fits in the test of significance "
            "were not certified, and count as they ended. Allow more iterations.",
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
