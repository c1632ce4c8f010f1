"""What a long study shows while it runs, and the folder that it leaves."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from rich.console import Console
from rich.progress import Progress

from rdr_stream.errors import InputError
from rdr_stream.formats.files.output import replacing


@contextmanager
def progress_bar(cases: float) -> Iterator[Callable[[float], None]]:
    """Yield the function that advances the bar. Only a terminal shows it."""
    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, refresh_per_second=2
    ) as progress:
        task = progress.add_task("Trials", total=cases)
        yield lambda done: progress.advance(task, done)


def prepare_folder(folder: Path) -> None:
    """Fail before the trials rather than after them."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be used as a folder: {error.strerror}. Choose another with --out."
        ) from None


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        with replacing(folder / name) as file:
            file.write(content.encode() if isinstance(content, str) else content)
