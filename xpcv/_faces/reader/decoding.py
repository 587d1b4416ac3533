"""The encoding of a text file."""

import codecs
import re

from ..._ground import checks

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _guess_encoding(raw: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is certain."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name, True
    start = raw[:4096]
    if start.count(0) > len(start) / 3:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"), True
    try:
        raw.isascii() or raw.decode("utf-8")
    except UnicodeDecodeError:
        damaged = raw.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", damaged)) > damaged.count("\ufffd"):
            return "utf-8", True  # With a stray byte, which decoding will point to.
        if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
            return "cp1252", False  # A few accents are too little to tell code pages apart.
        # The numbers say nothing of the code page, and would drown out the few words that do.
        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[: 1 << 20]))
        matches = checks.optional_module("charset_normalizer", "cli").from_bytes(words)
        fitting = [name for match in matches for name in match.could_be_from_charset]
        fitting = [name for name in fitting if not name.startswith("utf")]
        return ("cp1252" if "cp1252" in fitting or not fitting else fitting[0]), False
    return "utf-8", True


def decode(raw: bytes, given: str | None) -> tuple[str, str, str]:
    """The text, its encoding, and how to describe that."""
    encoding, certain = (given, True) if given else _guess_encoding(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known; try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding} text; name the file's --encoding."
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"line {line} has a NUL byte, so this is no text table; remove it, or save the table "
            "as CSV, xlsx, .mat, .npy or .npz."
        )
    name = encoding.removesuffix("-sig") + ("" if certain else " (a guess; see --encoding)")
    return text.lstrip("\ufeff").rstrip("\x1a"), encoding, name
