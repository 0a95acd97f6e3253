"""Bytes in whatever encoding they were saved, to plain text."""

import codecs
import re
import unicodedata

from aa_cvx._util.errors import InputError
from aa_cvx._util.text import quoted
from aa_cvx.files.notes import Notes
from aa_cvx.files.source import SAVE_AS

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
_SAMPLE = 2**20


def decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    """Return composed (NFC) text with Unix line ends. A guessed code page adds a note."""
    encoding = encoding or _marked_encoding(content)
    text = _decode_as(content, encoding) if encoding else _decode_unmarked(content, notes)
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    if "\r" in text:  # Python's csv module on Windows often ends lines with \r\r\n.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _marked_encoding(content: bytes) -> str | None:
    """Recognise a byte-order mark, or the zero in every second byte of UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise InputError(f"It is a binary file of an unknown kind. {SAVE_AS}")
    return None


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(
            f"There is no text encoding {quoted(encoding)}. Give --encoding one such as utf-8, "
            "cp1252, cp1251, gbk or shift-jis."
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. Name the right encoding with --encoding."
        ) from None


def _decode_unmarked(content: bytes, notes: Notes) -> str:
    """Read UTF-8, or else guess. Digits are alike in all code pages, so only names are at stake."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError as error:
        first = error.start
    text = content.decode("utf-8", "surrogateescape")
    sample = text[: first + _SAMPLE]
    invalid = len(re.findall("[\udc80-\udcff]", sample))
    valid = len(re.findall("[^\x00-\x7f\udc80-\udcff]", sample))
    line_start = content.rfind(b"\n", 0, first) + 1
    encoding = _other_script(content[line_start : first + _SAMPLE])
    if valid >= invalid and (encoding is None or valid > 4 * invalid):
        encoding = "cp1252"  # UTF-8 into which a few Western letters were pasted.
        text = text.translate(
            {0xDC00 + b: bytes([b]).decode(encoding, "replace") for b in range(128, 256)}
        )
    else:
        encoding = encoding or "cp1252"
        text = content.decode(encoding, "replace")
    line = len(content[: first + 1].splitlines())
    notes.append(
        f"Line {line} is not UTF-8, and was read as {encoding}. "
        "If names look wrong, give the right code page with --encoding."
    )
    return text


def _other_script(sample: bytes) -> str | None:
    """Guess the code page if whole words are outside ASCII, which Western text's are not."""
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return None
    from charset_normalizer import from_bytes

    cells = re.split(rb'[,;"\t\r\n]', sample)[:-1]
    words = b" ".join(cell for cell in cells if not cell.isascii())
    best = from_bytes(words, cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else None
