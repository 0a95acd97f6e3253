"""How a fitted model measures rows: its column scale, its loss, and its view of gaps."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from aa_cvx._util.checks import Floats
from aa_cvx._util.naming import without_names
from aa_cvx.analysis.sample import Sample
from aa_cvx.data.entry_weights import of_rows
from aa_cvx.model.entry_losses import Loss
from aa_cvx.model.losses import as_loss
from aa_cvx.model.options import options_among, warn_of_omitted


def column_scale(model: Any) -> Floats:
    """Return the columns' divisors, with their weights: infinity for a column of weight zero."""
    weights = model.column_weights_
    with np.errstate(divide="ignore"):
        return model.scale_ if weights is None else model.scale_ / np.sqrt(weights)


def entry_loss(model: Any) -> Loss | None:
    """Return the model's likelihood or other `Loss`; None if it measures by distance."""
    if hasattr(model, "archetypes_"):
        warn_of_omitted(model, options_among(vars(model)), ["loss"], "rows are measured without it")
    loss = as_loss(model.loss, None)
    return loss if isinstance(loss, Loss) else None


def mixes_of(sample: Sample, model: Any) -> Floats:
    """Return `transform` of the present rows as an array, and even mixes for the absent ones."""
    plain, part = without_names(model), sample.take(sample.present)
    k = len(model.archetypes_)
    mixes = np.full((len(sample.weights), k), 1 / k)
    mixes[sample.present] = plain.transform(part.X, entry_weight=part.entry_weights)
    return mixes


def completed(sample: Sample, model: Any, mixes: Floats | None = None) -> Sample:
    """Return whole rows, in which the row's mix stands in for what the model does not trust.

    An entry with the share r < 1 of its column's mean weight keeps √r of its residual, as it does
    in the fit, and a gap keeps none. Scaling distances by those weights instead would put a row of
    which little is known near every archetype.
    """
    if sample.gaps is None and not sample.weighs_single_entries:
        return sample
    fit = (mixes_of(sample, model) if mixes is None else mixes) @ model.archetypes_
    X = sample.dense(np.arange(len(fit)))
    X = X if sample.gaps is None else np.where(sample.gaps, fit, X)
    if (weights := sample.entry_weights) is not None and len(weights) > 1:
        usual = np.ones(X.shape[1]) if model.column_weights_ is None else model.column_weights_
        doubt = 1 - np.sqrt(np.minimum(weights / np.where(usual > 0, usual, 1), 1))
        X = X + doubt * (fit - X)
    return Sample(X, sample.weights)


def distances_to_archetypes(points: Floats, model: Any) -> Floats:
    """Return the distances of m whole rows from the archetypes, as (k, m).

    They are in the model's scale. Under a `Loss`, they are each row's loss at the archetype.
    """
    scale, mean = column_scale(model), model.mean_
    if (loss := entry_loss(model)) is None:
        return cdist((model.archetypes_ - mean) / scale, (points - mean) / scale)
    points = np.clip(points, *loss.domain)
    fits = (np.broadcast_to(archetype, points.shape) for archetype in model.archetypes_)
    return np.array([loss.value(points, fit) @ scale**-2.0 for fit in fits])


def row_errors(
    sample: Sample, mixes: Floats, archetypes: Floats, scale: Floats, loss: Loss | None
) -> Floats:
    """Return Σ_j e_j·((x_j − y_j)/scale_j)² for each present row and its mix y, or its `loss`."""
    errors = []
    for rows, X in sample.blocks(len(archetypes)):
        fit, weights = mixes[rows] @ archetypes, of_rows(sample.entry_weights, rows)
        gaps = np.isnan(X)
        X = np.where(gaps, fit, X)
        values = np.square((X - fit) / scale) if loss is None else loss.value(X, fit)
        errors.append((values * ~gaps * (1.0 if weights is None else weights)).sum(axis=1))
    return np.concatenate(errors)
