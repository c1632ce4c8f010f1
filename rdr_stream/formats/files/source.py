"""A file's bytes and text, which can be read more than once even if they came from a pipe."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from rdr_stream.errors import InputError
from rdr_stream.formats.files.tally import Tally, printable, quoted

MAX_LINE = 16_000_000
"""Characters. A row of 10,000 tags takes about 200,000."""

_HEAD = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1258), 874, 932, 949, 950)),
    "gbk",
)


def _western_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Bytes that are no UTF-8 are most often Windows-1252, and may first turn up deep in a file.
codecs.register_error("rdr-western", _western_bytes)


def _open_plain(path: Path) -> IO[bytes]:
    return path.open("rb")


def _open_zip(path: Path) -> IO[bytes]:
    """Open an archive's only file. A workbook is an archive of many, and stays as it is."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
        if len(members) == 1:
            return archive.open(members[0])
    return _open_plain(path)


_PACKINGS: tuple[tuple[bytes, Callable[[Path], Any]], ...] = (
    (b"\x1f\x8b", gzip.open),
    (b"BZh[1-9]1A", bz2.open),
    (b"\xfd7zXZ", lzma.open),
    (b"PK\x03\x04", _open_zip),
)


class Text:
    """Whole lines, one at a time or in stretches. `line` is the number of the next."""

    def __init__(self, stream: IO[str], tally: Tally) -> None:
        self.line = 1
        self._stream = stream
        self._tally = tally

    def __iter__(self) -> "Text":
        return self

    def __next__(self) -> str:
        if not (line := self._rest_of_line()):
            raise StopIteration
        self.line += 1
        return line

    def stretch(self, size: int) -> str:
        text = self._stream.read(size)
        self.line += text.count("\n")
        if text and not text.endswith("\n"):
            text += self._rest_of_line()
            self.line += 1
        return text

    def _rest_of_line(self) -> str:
        line = self._stream.readline(MAX_LINE)
        if len(line) == MAX_LINE:
            raise self._tally.error(
                f"the line is longer than {MAX_LINE:,} characters. "
                "Save the file with one row or message a line.",
                self.line,
            )
        return line


class Source:
    def __init__(self, path: Path, tally: Tally) -> None:
        self._path = path
        self._tally = tally
        self._encoding = "utf-8"
        with path.open("rb") as raw:
            magic = raw.read(6)
        self._open = next((how for m, how in _PACKINGS if re.match(m, magic)), _open_plain)
        with self.binary() as stream:
            self.head = stream.read(_HEAD)

    @contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        try:
            with self._open(self._path) as stream:
                yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):
                raise
            raise self._tally.error(
                f"the packed data are damaged or cut short ({printable(str(error)[:200])}). "
                "Copy or export the file again."
            ) from None

    @contextmanager
    def text(self) -> Iterator[Text]:
        errors = "rdr-western" if self._encoding.startswith("utf-8") else "replace"
        with self.binary() as stream:
            try:
                yield Text(io.TextIOWrapper(stream, self._encoding, errors), self._tally)
            except UnicodeError as error:
                raise self._tally.error(
                    f"this is not {self._encoding} text ({error}). Give another --encoding."
                ) from None

    def lines(self) -> Iterator[str]:
        with self.text() as text:
            yield from text

    def settle_encoding(self, given: str | None, tags: Iterable[str]) -> None:
        """Go by the file's mark, else the option, else how the file spells the plant's tags."""
        marked = next((name for mark, name in _MARKS if self.head.startswith(mark)), None)
        named = given and _known_encoding(given)
        self._encoding = marked or named or self._unmarked_utf16() or self._spelling(tags)
        if not (marked or named) and self._encoding == "utf-8" and not _is_utf8(self.head):
            self._tally.note("the text is not UTF-8 and was read as Windows-1252 (see --encoding)")

    def _unmarked_utf16(self) -> str | None:
        even, odd = self.head[0::2].count(0), self.head[1::2].count(0)
        if max(even, odd) <= len(self.head) // 4:
            return None
        return "utf-16-le" if odd > even else "utf-16-be"

    def _spelling(self, tags: Iterable[str]) -> str:
        foreign = [tag for tag in tags if not tag.isascii()][:50]
        if not foreign:
            return "utf-8"
        spellings = {page: list(_encoded(foreign, page)) for page in ("utf-8", *_CODE_PAGES)}
        with self.binary() as stream:
            while block := stream.read(_HEAD) + stream.readline(_HEAD):
                if block.isascii():
                    continue
                if _is_utf8(block):
                    break
                hits = {page: sum(s in block for s in found) for page, found in spellings.items()}
                if any(hits.values()):
                    return max(hits, key=hits.__getitem__)
        return "utf-8"


def _encoded(texts: list[str], encoding: str) -> Iterator[bytes]:
    for text in texts:
        try:
            yield text.encode(encoding)
        except UnicodeEncodeError:
            continue


def _is_utf8(block: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(block)
    except UnicodeDecodeError:
        return False
    return True


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding: {quoted(name)} is not known. Give one such as utf-8, cp1252 or cp1251."
        ) from None
    return codecs.lookup(name).name


def open_source(path: Path, tally: Tally, cleanup: ExitStack) -> Source:
    """Open a file, or standard input for "-". A pipe is first copied to a temporary file."""
    try:
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise tally.error("nothing is piped in. Pipe the readings in, or name a file.")
            path = _copy(sys.stdin.buffer, cleanup)
        elif path.is_dir():
            raise tally.error("cannot be read: it is a folder. Name the files in it.")
        elif not path.is_file():
            with path.open("rb") as pipe:
                path = _copy(pipe, cleanup)
        return Source(path, tally)
    except OSError as error:
        raise tally.error(f"cannot be read: {error.strerror}. Check the path.") from None


def _copy(pipe: IO[bytes], cleanup: ExitStack) -> Path:
    path = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="rdr-"))) / "input"
    with path.open("wb") as copy:
        shutil.copyfileobj(pipe, copy)
    return path
