"""Say which columns were fitted or left out on a guess, each time with the flag that overrides it.

Only a column that is plainly an index, by its name and its values together, passes in silence.
"""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aa_cvx._util.text import as_argument, counted, listed, quoted
from aa_cvx.files.choosing import Choice, has_index_name
from aa_cvx.files.grid import as_mask
from aa_cvx.files.notes import Notes

_NAME = re.compile(
    r"\b(zip|zipcode|post ?code|postal|postleitzahl|plz|cp|cep|t[eé]l([eé](ph|f)on[eo]?)?|phone|"
    r"mobile?|fax|seqn|ssn|isbn|ean|sku|fips|serial|respondent|participant|subject|code|c[oó]digo|"
    r"codice|key|uid|pid|identifier|rk|rank)( (no|nr|number))?$|"
    r"(user|study|customer|client|patient|person|subject|sample|record|case|item|row)id$"
)
# These name measurements too, so the column's numbers must all differ.
_NAME_IF_UNIQUE = re.compile(r"(\bno|nr|num|number|n[uú]m[eé]ro|nummer|code|номер|[号#№])$")
# What Qualtrics records about a response and PLINK about a person, by a column that gives it away.
_RECORDS = {
    "response id": r"status|progress|duration \(in seconds\)|finished|q recaptcha score|"
    r"location (latitude|longitude|accuracy)|external reference",
    "iid": r"#?fid|iid|pat|mat|sex|phenotype",
}
_WITH_UNIT = r"^\D{1,4} ?\d+[.,]\d+$|^-?\d[\d.,]* \D{1,6}$|^-?\d+[.,]\d+\D{1,6}$"
_YEAR = re.compile(r"years?|yr|jahr|année|año|ano|anno")
_SAMPLE_ROWS = 5000
# Tables with more columns than this hold genes or bands, not a form's fields.
_MOST_FIELDS = 1000


def note_guesses(choice: Choice, notes: Notes) -> None:
    """Add a note for each kind of guess. Columns that were asked for by name need none."""
    request = choice.request
    if request.is_result or request.columns is not None or request.like is not None:
        return
    if request.missing == "model" and (empty := _names(choice, _with_role(choice, "empty"))):
        notes.append(f"Left out {counted(len(empty), 'column')} with no values: {_quoted(empty)}.")
    if choice.sheet.matrix is not None:
        return
    _note_numbers_as_labels(choice, notes)
    _note_identifiers(choice, notes)
    _note_answers_in_words(choice, notes)
    for position in _with_role(choice, "text"):
        _note_numbers_in_text(choice, position, notes)
    if nameless := _names(choice, _with_role(choice, "nameless")):
        notes.append(
            f"Left out {counted(len(nameless), 'nameless column')} beside the table "
            f"({listed(nameless)}). To use one, give it a name, or list it in --columns."
        )
    if coded := _names(choice, [p for p in choice.features if choice.column(p).is_coded]):
        notes.doubt(
            f"The values of {_quoted(coded)} have labels, and their codes are fitted. Name those "
            "that are categories, not scales, in --labels, or choose with --columns."
        )


def _with_role(choice: Choice, *roles: str) -> list[int]:
    return [position for position, role in choice.roles.items() if role in roles]


def _names(choice: Choice, positions: list[int]) -> list[str]:
    return [choice.names[position] for position in positions]


def _quoted(names: list[str]) -> str:
    return listed([quoted(name) for name in names], 12)


def _note_numbers_as_labels(choice: Choice, notes: Notes) -> None:
    """Name the columns of numbers that were taken for an index or for dates."""
    guessed = [
        position
        for position in _with_role(choice, "index", "date")
        if not choice.column(position).label  # The format itself says so.
        and choice.reading(position).words.mean() < 0.5
        and not np.isnan(choice.reading(position).values).all()
        and not (choice.roles[position] == "index" and is_plain_index(choice, position))
    ]
    if not guessed:
        return
    wanted = _names(choice, sorted([*guessed, *choice.features]))
    flag = f"pass --columns {as_argument(wanted)}" if len(wanted) <= 12 else "use --columns"
    notes.append(
        f"Not fitted, since they look like an index or dates: the numbers in "
        f"{_quoted(_names(choice, guessed))}. To fit them, {flag}; to keep them out, pass "
        f"--labels {as_argument(_names(choice, guessed))}."
    )


def is_plain_index(choice: Choice, position: int) -> bool:
    """Tell whether the name and the numbers both say so. "ID" may be an inner diameter."""
    name, values = choice.column(position).name, choice.reading(position).values
    values = values[~np.isnan(values)]
    if not (choice.has_header and has_index_name(name)):
        return False
    if len(np.unique(values)) < len(values):  # pandas counts again in each table that it joins.
        return not name and _counts_rows(values)
    is_by_pandas = not name or name.lower().startswith("unnamed")
    return bool(is_by_pandas or np.ptp(values) < 2 * len(values) or values.min() >= 1000)


def _counts_rows(values: np.ndarray) -> bool:
    """Recognise a counter, which may stand still as a rank does, or start again in each group."""
    steps = np.diff(values)
    rises = np.count_nonzero(steps == 1)
    if rises < 4 or values.min() > 1:
        return False
    is_rank = steps.min() >= 0 and values[-1] <= len(values)
    starts_again = (steps == 1) | ((steps < 0) & (values[1:] == values.min()))
    return bool(is_rank or starts_again.all() or rises >= 0.75 * np.count_nonzero(steps))


def _note_identifiers(choice: Choice, notes: Notes) -> None:
    """Name the fitted columns that look like identifiers, by their names or by their numbers."""
    if choice.sheet.unit == "column":
        return
    # Part the words of CustomerNo and zip_code.
    names = [re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[_.-]", " ", n).strip().lower() for n in choice.names]
    records = "|".join(fields for sign, fields in _RECORDS.items() if sign in names)
    is_form = len(choice.features) <= _MOST_FIELDS
    found = [
        choice.names[p]
        for p in choice.features[:_MOST_FIELDS]
        if (records and re.fullmatch(records, names[p]))
        or (is_form and _identifies(choice, p, names[p]))
    ]
    if found:
        notes.doubt(
            "Fitted, but more like identifiers or records than measurements: "
            f"{_quoted(found)}. Keep them out with "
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
    if (years.min() >= 1950 and years.max() <= 2050) or _counts_rows(values):
        return True
    if count < len(values):
        return False
    steps, is_narrow = np.diff(values), high < 1.2 * low
    is_count = high - low == count - 1 and low > 1  # Not ranks.
    is_serial = low >= 1000 and (steps > 0).all() and (is_narrow or np.ptp(steps) == 0)
    # Long numbers of one length that are not rounded: the shorter, the closer they must lie.
    is_long = len(f"{low:.0f}") == len(f"{high:.0f}") and (values % 10 > 0).mean() > 0.5
    is_long &= low >= 1e9 or (low >= 1e7 and is_narrow) or (low >= 1e5 and high < 1.01 * low)
    return bool(is_count or is_serial or is_long or _NAME_IF_UNIQUE.search(name))


def _note_answers_in_words(choice: Choice, notes: Notes) -> None:
    """Warn if columns of a few words share their answers, or outnumber the fitted ones."""
    answers = {}
    for position in _with_role(choice, "text"):
        is_word = choice.reading(position).words[:_SAMPLE_ROWS]
        cells = choice.column(position).cells()[:_SAMPLE_ROWS].filter(pa.array(is_word))
        if 1 < len(words := cells.unique()) <= 0.75 * len(cells):
            answers[position] = set(words.to_pylist())
    uses = Counter(word for words in answers.values() for word in words)
    found = [p for p, words in answers.items() if 2 * sum(uses[w] > 1 for w in words) > len(words)]
    if len(answers) > len(choice.features):
        found = list(answers)
    if len(names := _names(choice, found)) > 1:
        notes.doubt(
            f"{len(names):,} of {len(choice.names):,} columns hold words, and were left out of the "
            f"fit: {_quoted(names)}. To fit answers, code them as numbers; to keep them out, name "
            "them in --labels."
        )


def _note_numbers_in_text(choice: Choice, position: int, notes: Notes) -> None:
    """Warn of a text column that may be a numeric one, with many bad cells or with a unit."""
    reading = choice.reading(position)
    words, numbers = np.flatnonzero(reading.words), (~np.isnan(reading.values)).sum()
    start = (
        f"{choice.place(words[0], position)}: {quoted(choice.cell(words[0], position))} and most"
    )
    if numbers > max(1, len(words) / 20):
        notes.doubt(
            f"{start} other cells are text, so the column is a label, although it holds "
            f"{counted(numbers, 'number')}."
        )
        return
    cells = choice.column(position).cells().take(words[:_SAMPLE_ROWS])
    if as_mask(pc.match_substring_regex(cells, _WITH_UNIT)).mean() > 0.7:
        notes.doubt(
            f"{start} other cells have text beside their number, so the column is a label. To fit "
            "it, remove the unit; to keep it as a label, name it in --labels."
        )
