"""Fit a model without some rows, and measure it on them by its own loss and weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aa_cvx._util.checks import Floats
from aa_cvx._util.errors import InputError
from aa_cvx._util.messages import marked
from aa_cvx.analysis.metric import row_errors
from aa_cvx.analysis.refits import refit
from aa_cvx.analysis.sample import Sample
from aa_cvx.certify.pca_floor import pca_floor
from aa_cvx.data import LocalData
from aa_cvx.estimator import ArchetypalAnalysis
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.hull import Hull
from aa_cvx.model.rules import RULE_OPTIONS


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The whole table's scale and total error. All folds are measured by them, so they add up.

    `weighted_scale` takes in the columns' weights, and `ceiling` is that of PCA for each k.
    """

    scale: Floats
    weighted_scale: Floats
    loss: Loss | None
    total: float
    ceiling: Floats

    @classmethod
    def of(cls, sample: Sample, standardize: bool, loss: Loss | None, ks: list[int]) -> "Yardstick":
        """Measure the table. Its total is the error when every row is given the columns' means."""
        weights = sample.entry_weights
        data = LocalData.of(sample.X, sample.weights, standardize, weights, sample.gaps)
        units, counts = data.units, True if weights is None else weights.any(axis=0)
        scales = units.standard_scale, np.where(counts, units.column_scale, np.inf)
        if loss is None and data.entry_weights is None:
            ceiling = np.array([1 - pca_floor(data, k) / (data.variance or 1) for k in ks])
            return cls(*scales, None, data.variance * units.scale**2, ceiling)
        centre = units.mean
        if weights is not None and len(weights) > 1:  # These are zero at the gaps.
            mass = sample.weights[:, None] * weights
            offsets = np.nan_to_num(sample.dense(np.arange(len(mass))) - centre)
            centre = centre + (mass * offsets).sum(axis=0) / np.where(mass.any(0), mass.sum(0), 1)
        if loss is not None:
            centre = Hull.within(loss.domain, loss.margin, 0).value(centre, centre)
        yardstick = cls(*scales, loss, np.nan, np.full(len(ks), np.nan))
        alone = np.ones((len(sample.weights), 1))
        return replace(yardstick, total=yardstick.mean_error(sample, alone, centre[None]))

    def mean_error(self, sample: Sample, mixes: Floats, archetypes: Floats) -> float:
        """Return the weighted mean of the rows' errors at these mixes."""
        errors = row_errors(sample, mixes, archetypes, self.scale, self.loss)
        return float(np.average(errors, weights=sample.weights[sample.present]))


@dataclass(frozen=True, eq=False)
class FoldFit:
    """The archetypes of one fit, and their mean error on the rows that were scored."""

    archetypes: Floats
    error: float
    converged: bool


def fit_without(
    template: ArchetypalAnalysis,
    sample: Sample,
    yardstick: Yardstick,
    seed: int,
    case: tuple[int, Any],
) -> FoldFit | str:
    """Fit without a fold and measure on it; with no fold, fit and measure on all the rows.

    If the model's rules do not work at this k, return why.
    """
    k, fold = case
    rows = sample.present if fold is None else np.setdiff1d(sample.present, fold)
    try:
        model = refit(
            template, sample, rows, sample.weights[rows], n_archetypes=k, random_state=seed
        )
    except (LookupError, ValueError) as error:
        if fold is not None and sample.gaps is not None and sample.gaps[rows].all(axis=0).any():
            raise InputError(
                "A column is observed in the rows of one fold only, so the other folds cannot be "
                f"fitted without them. {marked(error)}"
            ) from error
        if any(getattr(template, name) for name in RULE_OPTIONS):
            return marked(error)
        raise
    part = sample.take(rows if fold is None else fold)
    if fold is None and template.coefficient_rules:  # Rules on particular rows hold for these.
        error_of_fit = yardstick.mean_error(part, model.coefficients_, model.archetypes_)
        return FoldFit(model.archetypes_, error_of_fit, model.converged_)
    model.scale_ = yardstick.scale
    score = model.score(part.X, sample_weight=part.weights, entry_weight=part.entry_weights)
    return FoldFit(model.archetypes_, -score, model.converged_)
