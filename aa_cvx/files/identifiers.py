"""Warn of fitted columns that look like identifiers, by their names or by their numbers."""

import re

import numpy as np
import pyarrow.compute as pc

from aa_cvx._util.text import as_argument, listed, quoted
from aa_cvx.files.choosing import Choice
from aa_cvx.files.notes import Notes

_NAME = re.compile(
    r"\b(zip|zipcode|post ?code|postal|postleitzahl|plz|cp|cep|t[eé]l([eé](ph|f)on[eo]?)?|phone|"
    r"mobile?|fax|seqn|ssn|isbn|ean|sku|fips|serial|respondent|participant|subject|code|c[oó]digo|"
    r"codice|key|uid|pid|identifier)( (no|nr|number))?$|"
    r"(user|study|customer|client|patient|person|subject|sample|record|case|item|row)id$"
)
# These name measurements too, so the column's numbers must all differ.
_NAME_IF_UNIQUE = re.compile(r"(\bno|nr|num|number|n[uú]m[eé]ro|nummer|code|номер|[号#№])$")
# What Qualtrics records about each response.
_SURVEY_RECORD = re.compile(
    r"status|progress|duration \(in seconds\)|finished|location (latitude|longitude|accuracy)|"
    r"q recaptcha score|external reference"
)
_YEAR = re.compile(r"years?|yr|jahr|année|año|ano|anno")
_SAMPLE_ROWS = 5000
# Tables with more columns than this hold genes or bands, not a form's fields.
_MOST_FIELDS = 1000


def doubt_identifiers(choice: Choice, notes: Notes) -> None:
    """Add a note that names them, with the flag that keeps them out."""
    if len(choice.features) > _MOST_FIELDS or choice.sheet.unit == "column":
        return
    # Part the words of CustomerNo and zip_code.
    names = [re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[_.-]", " ", n).strip().lower() for n in choice.names]
    is_survey = "response id" in names
    found = [
        choice.names[p]
        for p in choice.features
        if (is_survey and _SURVEY_RECORD.fullmatch(names[p])) or _identifies(choice, p, names[p])
    ]
    if found:
        notes.append(
            "Fitted, but more like identifiers or records than measurements: "
            f"{listed([*map(quoted, found)], 12)}. Keep them out with "
            f"--labels {as_argument(found)}, or choose with --columns."
        )


def _identifies(choice: Choice, position: int, name: str) -> bool:
    """Tell whether a column of whole numbers only tells rows apart, or dates them."""
    values = choice.reading(position).values[:_SAMPLE_ROWS]
    values = values[~np.isnan(values)]
    if len(values) < 3 or values.min() < 0 or (values != values.round()).any():
        return False
    low, high, count = values.min(), values.max(), len(np.unique(values))
    if count == 1:
        return False
    if _NAME.search(name) or (_YEAR.fullmatch(name) and low >= 1500 and high <= 2200):
        return True
    text = choice.column(position).text
    has_zeros = r"^(0|\+)\d{3,}$"
    if text and pc.any(pc.match_substring_regex(text[:_SAMPLE_ROWS], has_zeros)).as_py():
        return True
    if len(values) < 8:
        return False
    years = values if high < 1e4 else values // 1e4  # Dates may be written as 20240131.
    if years.min() >= 1950 and years.max() <= 2050:
        return True
    if count < len(values):
        return False
    steps, is_narrow = np.diff(values), high < 1.2 * low
    is_count = high - low == count - 1 and (low > 1 or (steps == 1).all())  # Not ranks.
    is_serial = low >= 1000 and (steps > 0).all() and (is_narrow or np.ptp(steps) == 0)
    # Long numbers of one length that are not rounded: the shorter, the closer they must lie.
    is_long = len(f"{low:.0f}") == len(f"{high:.0f}") and (values % 10 > 0).mean() > 0.5
    is_long &= low >= 1e9 or (low >= 1e7 and is_narrow) or (low >= 1e5 and high < 1.01 * low)
    return bool(is_count or is_serial or is_long or _NAME_IF_UNIQUE.search(name))
