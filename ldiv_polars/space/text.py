"""Bytes to text, for every text file that the package reads."""

import codecs
import re

from ldiv_polars.errors import InputError

# The mark of UTF-32 LE begins with that of UTF-16 LE, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_SAMPLE_BYTES = 1 << 16
# Control characters that no text file holds many of. The others pad cells, part them, or colour them.
_CONTROLS = re.compile("[\x02-\x08\x0e-\x19]")

CODE_PAGE_ADVICE = (
    "A file does not say which code page it is in: save it as UTF-8, or name the code page with "
    "encoding=, such as cp1252 for Western European Windows, "
    "cp1250 for Central European or cp1251 for Cyrillic."
)


def codec_name(encoding: str) -> str:
    """Python's own name for a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError, TypeError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16, cp1252 or shift_jis."
        ) from None
    return codecs.lookup(encoding).name.removesuffix("-sig")


def detect(data: bytes, encoding: str | None = None) -> str:
    """The codec for a file that begins with `data`. What the file marks wins over `encoding`."""
    named = None if encoding is None else codec_name(encoding)
    for mark, codec in _MARKS:
        if data.startswith(mark):
            return codec
    return _wide_codec(data[:_SAMPLE_BYTES]) or named or "utf-8"


def _wide_codec(sample: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: every separator and digit has zero bytes on one side."""
    zeros = [sample[position::4].count(0) for position in range(4)]
    if sum(zeros) * 50 <= len(sample):
        return None
    for position, codec in ((3, "utf-32-le"), (0, "utf-32-be")):
        if (
            zeros[position] == len(sample) // 4
            and min(zeros[1:3]) > 0
            and zeros[3 - position] * 4 < zeros[position]
        ):
            return codec
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if odd > 4 * even:
        return "utf-16-le"
    return "utf-16-be" if even > 4 * odd else None


def is_binary(data: bytes, encoding: str | None = None) -> bool:
    """Whether a file that begins with `data` is text in no code page at all."""
    codec, sample = detect(data, encoding), data[:_SAMPLE_BYTES]
    text = codecs.getincrementaldecoder(codec)("replace").decode(sample)
    controls = len(_CONTROLS.findall(text))
    # Text has zero bytes only where it is padded with them, or is UTF-16 or UTF-32.
    if "\ufffd" in text and b"\0" in sample and not text.startswith("\ufeff"):
        return controls > 0 or codec.startswith(("utf-16", "utf-32"))
    return 100 * (controls - 1) > len(text) or (bool(text) and not text.strip("\0"))


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text of the file called `name`, without a byte-order mark. A code page is never guessed."""
    codec = detect(data, encoding)
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        if is_binary(data, encoding):
            raise InputError(f"{name} is not a text file. Export it as CSV text.") from None
        line = data[: error.start].decode(codec, "replace").count("\n") + 1
        raise InputError(
            f"{name} is not {codec.upper()} text (first at line {line}). {CODE_PAGE_ADVICE}"
        ) from None
    # DOS programs end a text file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name} is not a text file: it holds zero bytes. Export it as UTF-8 text.")
    return text
