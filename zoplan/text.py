"""Text files as people save them."""

import codecs
import re

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero half of a first character, gives away."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return encoding


def decode_xml(content: bytes) -> str:
    """The text in the encoding that the file marks or declares, or else in UTF-8 or Latin-1."""
    declared = _DECLARED.match(content)
    encoding = marked_encoding(content) or (declared[1].decode() if declared else "utf-8")
    if not marked_encoding(content) and encoding.lower().startswith(("utf-16", "utf-32")):
        encoding = "utf-8"  # saved again by an editor, or its declaration could not be read
    try:
        return content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        if encoding.lower() == "utf-8":  # a legacy code page, most likely in a comment
            return content.decode("latin-1")
        raise ValueError(f"The file cannot be read as {encoding}: {error}.") from None
