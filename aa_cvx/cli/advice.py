"""Warnings about a table that is about to be fitted."""

import argparse
from typing import TYPE_CHECKING

from aa_cvx._util.errors import DataWarning, warn
from aa_cvx._util.text import quoted

if TYPE_CHECKING:
    from aa_cvx.files.table import Table


def has_likelihood(args: argparse.Namespace) -> bool:
    """Tell whether the loss is defined on the table's own values, which cannot be standardised."""
    return args.loss not in (None, "squared", "huber")


def warn_of_scale(args: argparse.Namespace, table: "Table") -> None:
    """Warn if one column has a third of the variance, and ten times the others' usual spread."""
    if args.standardize or args.column_weights or has_likelihood(args):
        return
    import numpy as np

    sample = table.values[table.sample(2**22)].astype(np.float64)
    if isinstance(sample, np.ndarray):
        sample = sample / (np.nanmax(np.abs(sample)) or 1.0)
        spreads = np.ma.masked_invalid(sample).std(axis=0).filled(0)
    else:
        sample = sample / (np.abs(sample.data).max(initial=0) or 1.0)
        spreads = np.sqrt(np.maximum(sample.power(2).mean(axis=0) - sample.mean(axis=0) ** 2, 0))
    widest = int(spreads.argmax())
    others = np.delete(spreads, widest)
    others = others[others > 1e-13]  # Not constant columns, whose spread is only rounding.
    if not len(others) or spreads[widest] < 10 * np.median(others):
        return
    share = spreads[widest] ** 2 / (spreads**2).sum()
    if share < 1 / 3:
        return
    warn(
        f"The scale of the column {quoted(table.columns[widest])} dominates: it holds {share:.1%} "
        "of the variance, so narrower columns hardly count. If the columns have different units, "
        "pass --standardize.",
        DataWarning,
    )
