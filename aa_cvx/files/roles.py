"""Decide which columns are measurements, and which only label the rows."""

import re

import numpy as np

from aa_cvx.files.grid import Column
from aa_cvx.files.numbers import Reading

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b|\d{4}-\d\d$|\d{1,2}[ -]\w{3,9}[ -]\d{2,4}$")
_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z]I[dD]")
_INDEX_NAME = re.compile(r"|unnamed: 0(\.\d)?|\.\.\.1|level_0|index|idx|row(names?)?|n[or]\.?|#")
_DATE_NAME = re.compile(r"(.*[ _.-])?(date|datum|datetime|timestamp)([ _.-].*)?")
# A spreadsheet's day numbers from 1927 to 2119, yyyymmdd, and Unix seconds or finer.
_DATE_RANGES = ((1e4, 8e4), (1800_01_01, 2200_01_01), (1e8, 1e19))
# Fewer rows than this may count upward by chance.
_LEAST_COUNTED_ROWS = 20


def label_reason(column: Column, reading: Reading, *, first: bool, has_header: bool) -> str:
    """Return why a column is a label ("text", "date", "index" or "empty"), or "" if it is not.

    A column in which at least half of the filled cells are numbers is never text, so that a few
    bad cells get an error instead of removing it.
    """
    numbers = reading.values[~np.isnan(reading.values)]
    words = np.flatnonzero(reading.words)
    if not len(numbers) and not len(words):
        return "empty"
    if len(numbers) < len(words):
        return "date" if _DATE.match(column.cells()[words[0]].as_py()) else "text"
    name = column.name.lower()
    if _DATE_NAME.fullmatch(name) and any(
        low <= numbers.min() and numbers.max() <= high for low, high in _DATE_RANGES
    ):
        return "date"
    if not (np.isfinite(numbers) & (numbers == numbers.round())).all():
        return ""
    if _ID_NAME.fullmatch(column.name):
        return "index"
    if has_header and _INDEX_NAME.fullmatch(name):
        # An index with no name may repeat, as pandas leaves it after joining tables.
        is_unnamed = first and (not name or name.startswith("unnamed"))
        if is_unnamed or (name and len(np.unique(numbers)) == len(numbers)):
            return "index"
    counts_rows = numbers[0] in (0, 1) and (np.diff(reading.values) == 1).all()
    enough = len(numbers) >= _LEAST_COUNTED_ROWS
    return "index" if first and counts_rows and enough else ""
