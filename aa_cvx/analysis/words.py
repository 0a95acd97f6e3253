"""A fit in words: what each archetype is like, which model it is, and what was left out."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aa_cvx._util.checks import Floats
from aa_cvx._util.text import counted
from aa_cvx.analysis.enrichment import Enrichment, ranked_features, significant_features
from aa_cvx.analysis.sample import Sample, column_names, require_results_of
from aa_cvx.estimator import ArchetypalAnalysis

# A column is worth a mention this many standard deviations from its mean.
_NOTABLE = 0.5
_MOST_MENTIONS = 3
_MOST_LETTERS = 70  # Of the names after "high" or "low", so that a survey's questions fit a line.
_MOST_PLAIN_WORDS = 4
_MOST_ROWS_NAMED = 5
_LOSSES = {
    "squared": "squared distances",
    "huber": "Huber's loss",
    "bernoulli": "the Bernoulli likelihood of yes/no answers",
    "poisson": "the Poisson likelihood of counts",
}
_RULES = {
    "constraints": "constraints on each archetype",
    "penalty": "a penalty on each archetype",
    "archetype_rules": "rules across the archetypes",
    "coefficient_rules": "rules on the coefficients",
}


def describe(
    X: Any,
    model: ArchetypalAnalysis,
    enrichment: Enrichment | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    columns: Sequence[str] | None = None,
) -> list[str]:
    """Put each archetype in words, such as "high proline and alcohol, low hue; mostly cultivar A".

    It names up to three high and three low columns, the farthest from their means first, if they
    are at least half a standard deviation away. Of very long names it gives fewer, and it passes
    over columns of weight zero.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n, d)
        The data, with a sample in each row.
    model : ArchetypalAnalysis
        A fitted model.
    enrichment : Enrichment, optional
        Adds up to three findings with q ≤ 0.05, each from another column: "mostly" for a label
        that over half of the near rows have, "more often" for other labels, and "higher" for
        numbers. Fitted features are no findings; the first three follow as "top-ranked".
    sample_weight : array-like of shape (n,), optional
        Weights the means and the standard deviations.
    columns : sequence of str, optional
        The names of the columns; the model's by default.

    Returns
    -------
    list of str
        One for each archetype.
    """
    sample = Sample.of(X, sample_weight, model)
    require_results_of(model, enrichment=enrichment)
    return points_in_words(model.archetypes_, sample, column_names(model, columns), enrichment)


def points_in_words(
    points: Floats, sample: Sample, columns: Sequence[str], enrichment: Enrichment | None
) -> list[str]:
    """Do the work of `describe` for archetypes that are given in the sample's columns."""
    units = sample.moments.units(standardize=True)
    scores = (points - units.mean) / units.column_scale * units.varies
    if sample.entry_weights is not None:
        scores *= sample.entry_weights.any(axis=0)
    profiles = [_profile(row, columns) for row in scores]
    if enrichment is None:
        return profiles
    parts = zip(profiles, _findings(enrichment), strict=True)
    return [f"{profile}; {findings}" if findings else profile for profile, findings in parts]


def model_in_words(model: ArchetypalAnalysis) -> str:
    """Say in a sentence which loss was minimised, and with which further terms."""
    lost = model.omitted_options_
    n_gaps = 0 if model.gap_values_ is None else model.gap_values_.size
    if not isinstance(model.loss, str):
        loss = f"the loss {type(model.loss).__name__}"
    else:
        loss = "a loss that was not saved" if "loss" in lost else _LOSSES[model.loss]
    weighted = "entry" if model.weighs_single_entries_ else "column"
    fixed = 0 if model.fixed_archetypes is None else len(np.atleast_2d(model.fixed_archetypes))
    terms = {
        "standardised columns": model.standardize,
        f"a weight on each {weighted}": model.column_weights_ is not None,
        f"{counted(n_gaps, 'missing value')} left out of the loss": n_gaps,
        f"a variance penalty of {model.alpha:g}": model.alpha,
        counted(fixed, "fixed archetype"): fixed,
        **{words: getattr(model, name) or name in lost for name, words in _RULES.items()},
        f"the outermost {model.peel * 100:g}% of the rows peeled": model.peel,
        f"the hull inflated by {model.relax * 100:g}%": model.relax,
        "archetypes that are actual rows": model.archetypoids,
    }
    present = [words for words, applies in terms.items() if applies]
    return f"The model is fitted by {loss}" + (f", with {_joined(present)}." if present else ".")


def rows_left_out(
    model: ArchetypalAnalysis, weights: Floats | None, name_row: Callable[[int], Any]
) -> dict[str, str]:
    """Name the first rows that the fit was given but left out, for each reason."""
    marks = {
        "Rows of weight zero": None if weights is None else weights == 0,
        "Peeled rows": model.peeled_,
    }
    texts = {}
    for reason, marked in marks.items():
        if len(rows := np.flatnonzero(np.asarray(marked))):
            first = "; ".join(str(name_row(row)) for row in rows[:_MOST_ROWS_NAMED])
            more = len(rows) - _MOST_ROWS_NAMED
            texts[reason] = first + f" and {more:,} more" * (more > 0)
    return texts


def _profile(scores: Floats, columns: Sequence[str]) -> str:
    sides = []
    for word, signed in ("high", scores), ("low", -scores):
        first = np.argsort(-signed, kind="stable")[:_MOST_MENTIONS]
        names = [_set_off(columns[j]) for j in first if signed[j] >= _NOTABLE]
        while len(names) > 1 and sum(map(len, names)) > _MOST_LETTERS:
            names.pop()
        if names:
            sides.append(f"{word} {_joined(names)}")
    return ", ".join(sides) or "near the mean in every column"


def _findings(result: Enrichment) -> list[str]:
    texts = []
    names, lists = result.features, (significant_features(result), ranked_features(result))
    for shares, found, ranked in zip(result.mean_near, *lists, strict=True):
        surest: dict[str, int] = {}
        for j in found:
            surest.setdefault(result.columns[j], j)
        phrases: dict[str, list[str]] = {"mostly": [], "more often": [], "higher": []}
        for column, j in list(surest.items())[:_MOST_MENTIONS]:
            if (label := result.labels[j]) is None:
                phrases["higher"].append(_set_off(column))
            else:
                phrases["mostly" if shares[j] > 0.5 else "more often"].append(_named(label, column))
        phrases["top-ranked"] = [_set_off(names[j]) for j in ranked[:_MOST_MENTIONS]]
        texts.append(", ".join(f"{word} {_joined(of)}" for word, of in phrases.items() if of))
    return texts


def _named(label: str, column: str) -> str:
    """Write "species setosa" or "home town = Oslo", but not "cultivar cultivar A"."""
    if not column or label.lower().startswith(f"{column.lower()} "):
        return _set_off(label)
    return f"{_set_off(column)}{' = ' if ' ' in column else ' '}{_set_off(label)}"


def _set_off(name: str) -> str:
    """Quote a name whose ends would be unclear in a sentence, such as a survey's question."""
    is_plain = 0 < len(name.split()) <= _MOST_PLAIN_WORDS and not re.search("[,;] | and ", name)
    return name if is_plain else f'"{name}"'


def _joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
