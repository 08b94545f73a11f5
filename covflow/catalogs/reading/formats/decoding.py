"""From bytes as any editor saves them to UTF-8 with one kind of line end."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from covflow.catalogs.reading.formats.table import UnreadableFile
from covflow.errors import InputError
from covflow.files import Location

CHUNK_BYTES = 1 << 19
LONGEST_LINE = 1 << 24

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # begins like that of UTF-16, so it comes first
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_COMMENTED = re.compile(rb"""(?:[^#"']|"[^"]*"|'[^']*')*#""")


def decode_text(data: bytes, path: Location) -> str:
    r"""The text of a file, without byte-order mark and with \n for every line end.

    A code page cannot be told from the bytes, so one is let pass only in `#` comments.

    >>> decode_text("seed = 1\r\n".encode("utf-16"), "run.toml")
    'seed = 1\n'
    """
    lines = b"".join(line_chunks(io.BytesIO(data), str(path))).split(b"\n")
    for number, line in enumerate(lines, 1):
        try:
            line.decode()
        except UnicodeDecodeError as error:
            if not _COMMENTED.match(line[: error.start]):
                raise InputError(
                    f"{path}, line {number}: {line.decode(errors='replace').strip()!r:.80} is in "
                    "a code page that cannot be told from the file. Save the file as UTF-8."
                ) from None
    return b"\n".join(lines).decode(errors="replace")


def line_chunks(stream: IO[bytes], path: str, encoding: str | None = None) -> Iterator[bytes]:
    """Runs of whole lines in UTF-8. Bytes of an undeclared code page pass as they are."""
    rest = b""
    for data in _utf8_chunks(stream, path, encoding):
        if b"\0" in data:
            raise UnreadableFile(
                f"{path}: the file holds zero bytes, so it is damaged, or neither text nor "
                "another format that covflow reads."
            )
        data = rest + data
        # A final \r may be the first half of \r\n.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        rest = data[end:]
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{path}: a line is longer than the limit of {LONGEST_LINE:,} bytes.")
        if end:
            yield _plain(data[:end])
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield _plain(rest + b"\n")


def _plain(lines: bytes) -> bytes:
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Files that were joined have marks in the middle too.
    return lines if lines.isascii() else lines.replace(codecs.BOM_UTF8, b"")


def _utf8_chunks(stream: IO[bytes], path: str, encoding: str | None) -> Iterator[bytes]:
    data = stream.read(max(CHUNK_BYTES // 16, 4))  # little, for those who want only the header
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_encoding(data[:400])
    decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)()
    try:
        while data:
            yield decoder.decode(data).encode() if decoder else data
            data = stream.read(CHUNK_BYTES)
        if decoder:
            yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise UnreadableFile(f"{path}: the file is not valid {encoding} ({error}).") from None


def _unmarked_encoding(head: bytes) -> str:
    """In UTF-16, every other byte of Latin text is zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
