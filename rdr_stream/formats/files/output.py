"""Writing a user's file whole or not at all."""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from rdr_stream.errors import InputError


def is_device(path: Path) -> bool:
    """Tell whether the path is a pipe, /dev/null or their like, which must not be replaced."""
    exists = os.path.exists(path)
    return exists and (path.parent == Path("/dev") or not (path.is_file() or path.is_dir()))


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of `path` only if the block ends without an error."""
    try:
        if is_device(path):
            with path.open("ab") as device:
                yield device
        else:
            with _draft(Path(os.path.realpath(path))) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written: {error.strerror or error}. Check that its folder exists, "
            "may be written to and has room, and that no program has the file open."
        ) from None


@contextmanager
def _draft(target: Path) -> Iterator[IO[bytes]]:
    if target.exists():
        # Fail before the work rather than after it, and leave a write-protected file alone.
        target.open("r+b").close()
    draft = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def refuse_overwriting(target: Path, others: Iterable[Path]) -> None:
    """Raise InputError if `target` is one of the others, under whatever name."""
    for other in others:
        if not is_device(target) and _same_file(target, other):
            raise InputError(
                f"{target}: this command also uses that file, and writing would destroy it. "
                "Choose another name."
            )


def _same_file(target: Path, other: Path) -> bool:
    try:
        found = os.fstat(sys.stdin.fileno()) if str(other) == "-" else other.stat()
        return os.path.samestat(target.stat(), found)
    except (OSError, AttributeError):
        return os.path.realpath(target) == os.path.realpath(other)


@contextmanager
def standard_output() -> Iterator[IO[bytes]]:
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python would try the buffer again on its way out, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"standard output: cannot be written: {error.strerror}.") from None
