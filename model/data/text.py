"""Read a user's text file, however it was saved."""

import codecs
import re
from itertools import islice
from os import PathLike
from pathlib import Path

from ...base.errors import InputError
from ...base.progress import announce

MAX_BYTES = 200_000_000
_PART = 100_000

# UTF-32 comes first, since one of its marks starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: str | PathLike[str]) -> bytes:
    try:
        with Path(path).open("rb") as file:
            # In parts, since one read would set aside memory for all that is allowed.
            content = b"".join(islice(iter(lambda: file.read(_PART), b""), MAX_BYTES // _PART + 1))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Check the path and its permissions.") from None
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path}: the file is larger than {MAX_BYTES // 10**6} MB. Keep only what is needed."
        )
    return content


def read_text(path: str | PathLike[str]) -> str:
    return decode(read_bytes(path), str(path))


def without_fence(text: str) -> str:
    """Text that was copied with its Markdown fence. The fence's lines stay as empty ones, to keep the count."""
    fenced = re.fullmatch(r"(\s*)(`{3,}|~{3,})[^\n`]*(\n.*\n)[ \t]*\2", text.rstrip(), re.DOTALL)
    return fenced[1] + fenced[3] if fenced else text


def decode(content: bytes, origin: str, encoding: str = "") -> str:
    """The text without a byte-order mark, its lines ending in a line feed."""
    encoding = encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding) if encoding else _decode_unmarked(content, origin)
    except LookupError:
        raise InputError(f"{origin}: unknown encoding {encoding!r}. Give one such as 'cp1250'.") from None
    except UnicodeError:
        raise InputError(f"{origin}: this is not {encoding or 'plain'} text. Save it as UTF-8.") from None
    text = re.sub(r'(?<=[^\0])\0{1,255}(?=[,;\t"\r\n])', "", text)  # the padding of fixed-width exports
    if "\0" in text:
        raise InputError(f"{origin}: this is not a text file. Save it as UTF-8 text.")
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that is half of every digit and Latin letter.
    even, odd = content[0:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else ""


def _decode_unmarked(content: bytes, origin: str) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeError:
        # Code pages differ only in letters beyond ASCII, so a wrong choice can change no number.
        text = content.decode("cp1252", errors="replace")
    if "\0" not in text:
        announce(f"{origin} is not UTF-8, so its letters are read as Western European (Windows-1252).")
    return text
