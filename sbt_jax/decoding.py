"""From the bytes of a data or settings file to its text, however it was saved."""

import codecs
import re

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# None of these uses a digit, quote, comma, semicolon or tab as half of a character, so a wrong
# guess among them can garble a title or a note but cannot change a number.
_CODE_PAGES = ["cp1252", "cp932", "euc_jp", "cp949", "cp950", "gbk"]

# Narrower than Unicode's NFKC, which would turn a footnote mark as in 12¹ into a digit.
PLAIN_FORMS = {
    **{wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2014\u2212"), ord("-")),
    **dict.fromkeys(map(ord, "\u2018\u2019"), ord("'")),
    **dict.fromkeys(map(ord, "\u201c\u201d"), ord('"')),
    **dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff")),
}


class UnreadableError(Exception):
    """A fault that leaves nothing more to be learned from its file."""

    def __init__(self, cause: str, row: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.row = cause, row


def decode(content: bytes, save_as: str = "CSV or .xlsx") -> str:
    """The text of a file, with every kind of line end as a newline."""
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise UnreadableError(
                f"the {encoding.upper()} text is damaged, or cut off inside a character."
            ) from None
        text = content.removeprefix(codecs.BOM_UTF8).decode(_code_page(content), errors="replace")
    for line_end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028"):
        text = text.replace(line_end, "\n")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise UnreadableError(f"this is not text, or it is damaged. Save it as {save_as}.", row)
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and Latin letter.
    start = content[:4000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 2 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes) -> str:
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if re.search(rb"[\d,;\t\n][\xa0\x92][\d,;\t\r\n]", content):
        return "cp1252"  # a no-break space or an apostrophe beside a number
    if _has_full_width_numbers(content):
        return "cp932"  # rows of nothing but digits look like no language to the detector
    from charset_normalizer import from_bytes

    # Rows of plain digits would drown the few lines that hold the evidence.
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    guess = from_bytes(sample[:100_000], cp_isolation=_CODE_PAGES).best()
    return "cp1252" if guess is None else guess.encoding


def _has_full_width_numbers(content: bytes) -> bool:
    """Whether some cell is nothing but the full-width digits and point of Shift JIS."""
    return bool(re.search(rb"(?:^|[,;\t\n])(?:\x82[\x4f-\x58]|\x81\x44)+[,;\t\r\n]", content))
