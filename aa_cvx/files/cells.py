"""One cell's text as a number, in the ways people write them."""

import math
import re

DASHES = frozenset({"-", "--", "–", "—"})
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "\\n"}
    | {"?", ".", "..", *DASHES}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)

# A code needs a space beside it, since CAD1 is a gene.
_CODES = (
    "USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|AUD|CAD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|"
    r"BRL|MXN|ZAR|KRW|ILS|AED|SAR|IDR|THB|MYR|Rs\.?|Fr\.|kr\.?|zł|Kč|Ft"
)
CURRENCY = rf"(?:US|[ACRS]|AU|CA|HK|NZ|MX)\$|[$€£¥₹₩₽₺₪]|\b(?:{_CODES})[ \xa0]|[ \xa0](?:{_CODES})$"

_CURRENCY = re.compile(CURRENCY)
_PLAIN = str.maketrans(
    "０１２３４５６７８９．，＋－％−–\u00a0\u202f\u2009’", "0123456789.,+-%--   '"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (thousands == ",")
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    return re.compile(
        rf"([+-]?) ?(?=[{decimal}]?\d)(\d*|{grouped}{lakhs})({fraction})?([eE][+-]?\d+)? ?(%?)",
        re.ASCII,
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_USUAL = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.ASCII | re.IGNORECASE)
_NO_GROUPS = str.maketrans("", "", "., '")


def read_number(cell: str, decimal: str) -> float:
    """Read a cell with the decimal mark ``"."`` or ``","``. Give NaN if it is no number so."""
    if decimal == "." and _USUAL.fullmatch(cell):
        return float(cell)
    cell, has_currency = _CURRENCY.subn("", cell)
    cell = cell.translate(_PLAIN).strip()
    if has_currency and cell in DASHES:  # How accountants write zero.
        return 0.0
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1].strip()
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None:
        return float(cell) if _INFINITY.fullmatch(cell) else math.nan
    sign, whole, fraction, exponent, percent = match.groups("")
    if percent and exponent:
        return math.nan
    power = "e-2" if percent else exponent
    return float(f"{sign}{whole.translate(_NO_GROUPS)}.{fraction[1:]}{power}")


def any_number(cell: str) -> float:
    """Read a cell with whichever decimal mark makes it a number, or give NaN."""
    number = read_number(cell, ".")
    return read_number(cell, ",") if math.isnan(number) else number


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return not math.isnan(any_number(cell))
