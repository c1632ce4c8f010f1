"""The one error that a user's mistake raises, and the one warning."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, setting or argument is wrong.

    The message stands alone: it gives the file, the place, the cause and the remedy. The commands
    print it without a traceback and exit with status 2.
    """


class UnusedReadingsWarning(UserWarning):
    """Readings were not used. The message counts them by cause."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return '; did you mean "T1"?' for the nearest known name, or a full stop if none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name[:200].casefold(), folded, n=1, cutoff=0.5)
    return f'; did you mean "{folded[nearest[0]]}"?' if nearest else "."
