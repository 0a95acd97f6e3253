"""The parts of a table that a fit does not see: its labels, and what was left out."""

from typing import Any

import numpy as np
import pandas as pd

from aa_cvx._util.text import listed
from aa_cvx.analysis.features import MOST_CATEGORIES
from aa_cvx.files.cells import MISSING, any_number, is_number
from aa_cvx.files.table import Table


def label_features(table: Table) -> dict[str, Any]:
    """Return the labels of the kept rows. Those that are many different numbers become numbers."""
    features: dict[str, Any] = {}
    for name, cells in table.labels.items():
        if table.roles.get(name) == "index":  # An identifier is no property of a row.
            continue
        labels = pd.Series(cells[np.asarray(table.kept)]).replace("", None).astype("category")
        levels = labels.cat.categories
        words = (cell for cell in levels if not is_number(cell) and cell.lower() not in MISSING)
        if len(levels) > MOST_CATEGORIES and not any(words):
            features[name] = np.append(levels.map(any_number), np.nan)[labels.cat.codes]
        else:
            features[name] = labels
    return features


def columns_left_out(table: Table) -> dict[str, str]:
    """Name the columns that were not fitted, each with its reason."""
    names = [f"{name} ({role})" for name, role in table.roles.items()]
    return {"Columns": listed(names, 60)} if names else {}


def incomplete_rows(table: Table) -> dict[str, str]:
    """Give the places of the first rows that were left out for missing values."""
    if len(table.kept) == len(table.lines):
        return {}
    places = np.delete(table.lines, table.kept)
    unit = table.unit + "s" * (len(places) > 1)
    return {"Rows with missing values": f"{unit} {listed(places.tolist(), 20)}"}
