"""Decodes text files as editors save them, and cleans text for display."""

import codecs
import os
import re
from pathlib import Path

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_TYPOGRAPHIC = str.maketrans(
    "\u201c\u201d\u201e\u2018\u2019\u201a\u2212\u2013", "\"\"\"'''--", "\u200b\u2060\ufeff"
)
# Python decodes an invalid byte as a surrogate. Windows-1252 leaves five bytes undefined.
_LEGACY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or a zero byte at the start, reveals."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return encoding


def decode_xml(content: bytes) -> str:
    """Decode XML in the encoding that it marks or declares, or else as UTF-8.

    In UTF-8, each invalid byte is read as Windows-1252. One that an old editor left in a comment
    thus changes nothing else.
    """
    encoding = marked_encoding(content) or _declared_encoding(content)
    try:
        if codecs.lookup(encoding).name in ("utf-8", "utf-8-sig", "ascii"):
            return content.decode("utf-8-sig", "surrogateescape").translate(_LEGACY_BYTES)
        return content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"The file cannot be read as {encoding}: {error}.") from None


def _declared_encoding(content: bytes) -> str:
    """Return the declared encoding, unless an editor has saved the file again as UTF-8."""
    declared = _DECLARED.match(content)
    encoding = declared[1].decode() if declared else "utf-8"
    if encoding.lower().startswith(("utf-16", "utf-32")):  # the declaration would be unreadable
        return "utf-8"
    # Text in another encoding is next to never valid UTF-8 by chance.
    is_utf8 = content.decode(errors="ignore").encode() == content
    return "utf-8" if is_utf8 and not content.isascii() else encoding


def read_text(path: str | os.PathLike[str], most_mib: int) -> str:
    """Read a text file of at most `most_mib` MiB, and normalise its line ends.

    The encoding is the marked one, or else UTF-8. Invalid bytes become U+FFFD.
    """
    with Path(path).expanduser().open("rb") as file:
        content = file.read(most_mib * 2**20 + 1)
    if len(content) > most_mib * 2**20:
        raise ValueError(f"The file may be at most {most_mib} MiB.")
    text = content.decode(marked_encoding(content) or "utf-8", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def plainly_typed(text: str) -> str:
    """Replace the spaces, quotes and dashes of word processors and web pages with ASCII ones."""
    spaced = re.sub(r"[^\S\x00-\x7f]", " ", text)
    return spaced.translate(_TYPOGRAPHIC)


def printable(text: object) -> str:
    """Return the text on one line, with a space for each character that cannot be drawn."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))
