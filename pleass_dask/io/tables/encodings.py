"""Text that is not UTF-8: find its encoding, or say that it is in doubt."""

import codecs
import re

from pleass_dask.errors import InputError
from pleass_dask.io.tables.cells import is_ascii, is_text, matches
from pleass_dask.io.tables.header import Wanted
from pleass_dask.io.tables.table_chunk import Chunk
from pleass_dask.text import plain

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY: tuple[str, ...] = (
    "cp1251",
    "gb18030",
    "cp932",
    "cp949",
    "cp950",
    "cp1250",
    "cp1253",
    "cp1254",
    "cp1255",
)
_LEGACY += ("cp1256", "cp1257", "cp874", "euc_jp", "koi8_r", "cp866", "mac_roman", "cp850")
OR_WINDOWS = "pleass-windows-1252"

_LETTER = "[À-ÖØ-öø-ÿŠšŒœŽž]"
# How Western languages use what lies past ASCII: accents within words, and lone signs.
_WESTERN = re.compile(
    rf"(?<=[A-Za-z]){_LETTER}(?![^ -~])|(?<![^ -~]){_LETTER}(?=[A-Za-z])"
    rf"|(?<=[A-Za-z]{{2}}){_LETTER}{{2}}(?![^ -~])|(?<![^ -~]){_LETTER}{{2}}(?=[A-Za-z]{{2}})"
    rf"|(?<=[A-Za-z]){_LETTER}{{2}}(?=[A-Za-z])"
    r"|(?<=\w)[²³ºª](?![^\W\d])|[£§«“](?![^ -~])(?![a-z])|(?<![^ -~])[»”](?!\w)"
    r"|(?<![^ -~])[µ°±€·\xd7\xa0\u2013\u2014](?![^ -~])"
)
_ADVICE = (
    "Name it with encoding= (--encoding): 'cp1252' for Western European, 'cp1251' for Cyrillic, "
    "'gbk' for Chinese, 'cp932' for Japanese (Shift-JIS) or 'cp949' for Korean."
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    own = error.object[error.start : error.end]
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in own), error.end


codecs.register_error(OR_WINDOWS, _as_windows_1252)


def decode(data: bytes) -> tuple[str, bool]:
    """Text, and whether some bytes were not UTF-8 and so were taken for Windows-1252."""
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        return data.decode("utf-8", OR_WINDOWS), True


def proven_encoding(start: bytes, wanted: Wanted) -> str | None:
    """What a byte-order mark shows, or the names of the columns. None: UTF-8 or Windows-1252."""
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return marked
    if 4 * (top := start[:64]).count(0) > len(top):
        return "utf-16-be" if top[::2].count(0) > top[1::2].count(0) else "utf-16-le"
    names = [plain(name) for name in wanted.required if not name.isascii()]

    def shows(text: str) -> bool:
        return all(name in plain(text) for name in names)

    if not names or shows(decode(start)[0]):
        return None
    return next((code for code in _LEGACY if shows(start.decode(code, "replace"))), None)


def doubt_in_header(error: InputError, legacy: bool) -> InputError:
    """The error for a missing column, which may be due to the encoding."""
    return (
        InputError(f"{error} The file is not UTF-8, so its encoding is in doubt. {_ADVICE}")
        if legacy
        else error
    )


def check_western(chunk: Chunk) -> str | None:
    """Refuse cells that Windows-1252 has garbled. A lone letter may be right: returns a warning."""
    warning = None
    for name, column in chunk.columns.items():
        if not is_text(column) or is_ascii(column):
            continue
        for cell in column.filter(matches(column, "(?s).*[^\\x00-\\x7f].*")).unique().to_pylist():
            if not (
                odd := re.sub(
                    "[\x00-\x7f]", "", _WESTERN.sub("", re.sub(r"(?<=\w)\u2019(?=\w)", "'", cell))
                )
            ):
                continue
            where = chunk.cell(name, column.to_numpy(False) == cell)
            message = f"{where}. The file is not UTF-8, and its encoding is in doubt. {_ADVICE}"
            if not re.fullmatch(_LETTER, odd):
                raise InputError(message)
            warning = warning or message
    return warning
