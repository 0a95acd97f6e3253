"""How ``aa-cvx verify`` brings stored fits and other tools' archetypes to the prepared table."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import listed
from aa_cvx.cli.output import say
from aa_cvx.cli.preparing import STEPS, Prepared, as_rows

if TYPE_CHECKING:
    from aa_cvx.certify.verdict import Verification
    from aa_cvx.files.table import Table
    from aa_cvx.preparation import Preparation

# Rounded archetypes of the prepared rows stay within this share of their range from them.
_MARGIN = 0.1


def stored_preparation(args: argparse.Namespace, models: list[Any]) -> "Preparation | None":
    """Return the preparation that the models share, and refuse flags that say otherwise."""
    import numpy as np

    stored = next((model.preparation_ for model in models if model.preparation_), None)
    if stored is None:
        return None
    for other in (model.preparation_ for model in models):
        is_same = other is not None and str(other) == str(stored)
        if not is_same or (stored.axes is not None and not np.allclose(other.axes, stored.axes)):
            raise InputError(
                "The models' tables were prepared in different ways, so their objectives cannot "
                "be compared. Verify them one by one."
            )
    steps = stored.normalize, stored.log1p, None if stored.axes is None else len(stored.axes)
    for step, value in zip(STEPS, steps, strict=True):
        if vars(args)[step] not in (None, value):
            raise InputError(f"The model knows its own preparation: {stored}. Drop --{step}.")
    return stored


def in_prepared_columns(points: "Table", prepared: Prepared, relax: float) -> Any:
    """Return the archetypes in a file as points of the prepared table, and say how it was read.

    A tool that was given the prepared rows returns mixes of them, which lie within their range and
    must not be prepared again. Any others are in the table's own units.
    """
    import numpy as np

    from aa_cvx._util.checks import dense
    from aa_cvx.preparation import projected

    preparation, Z, rows = prepared.preparation, np.asarray(points.values), prepared.rescaled.values
    if preparation is None:
        return Z
    d, n_fitted = rows.shape[1], len(prepared.fitted.columns)
    is_scores = preparation.axes is not None and Z.shape[1] == n_fitted
    if is_scores and (n_fitted != d or points.columns == prepared.fitted.columns):
        say(f"{points.source}: its columns were taken for scores on the principal components.")
        return Z
    if Z.shape[1] != d:  # The audit says what they seem to be.
        return Z
    if not (preparation.normalize or preparation.log1p):
        return projected(preparation, Z)
    low, high = (np.ravel(dense(end)) for end in (rows.min(axis=0), rows.max(axis=0)))
    free = Z[len(prepared.given.get("fixed_archetypes", ())) :]
    beyond = np.linalg.norm(free - np.clip(free, low, high), axis=1)
    if (beyond <= (_MARGIN + relax) * np.linalg.norm(high - low)).all():
        say(f"{points.source}: its values are like the prepared rows', and were not rescaled.")
        return projected(preparation, Z)
    say(
        f"{points.source}: its values are unlike the prepared rows', so each archetype was "
        "prepared as a row is. That moves a mix of rows, so for the results of 'aa-cvx fit', give "
        "their folder."
    )
    return as_rows(preparation, Z, prepared.own, points.source)


def with_edits(found: "Verification", shown: Any, stored: Any) -> "Verification":
    """Count it as a mismatch if a folder's archetypes.csv differs from what its model holds.

    A prepared mix of rows is not the mix of the prepared rows, so the file itself is no fit.
    """
    import numpy as np

    if shown.shape != stored.shape:
        raise InputError(
            f"archetypes.csv has shape {shown.shape}, but the model beside it has {stored.shape}. "
            "Restore that file, or verify the model file alone."
        )
    size = np.abs(stored).max(axis=0)
    shares = (np.abs(shown - stored) / np.where(size > 0, size, 1)).max(axis=1)
    edited = np.flatnonzero(shares > found.feasibility_limit)
    if not len(edited):
        return found
    names = listed([name for j, name in enumerate(found.names or ()) if j in edited])
    note = (
        f"archetypes.csv differs from the model's mixes of rows for {names}, by up to "
        f"{shares.max():.2g} of a column's size (limit {found.feasibility_limit:.2g}). The "
        "distance from its place restates that in the prepared table. The other figures are the "
        "model's."
    )
    distances = shares / (found.feasibility_limit or 1) * found.distance_limit
    mismatches = np.maximum(found.mismatches, distances)
    return replace(found, mismatches=mismatches, notes=(note, *found.notes), passing_tol=None)
