"""The columns of a wide table that hold the qualities and the units of its other columns."""

import string
from collections.abc import Iterator

from rdr_stream.formats.files.layout.names import (
    QUALITY_NAMES,
    UNIT_NAMES,
    Suffix,
    Tags,
    role_word,
    split_suffix,
    split_unit,
)

_HEADINGS: dict[Suffix, tuple[str, ...]] = {"quality": QUALITY_NAMES, "unit": UNIT_NAMES}


def is_heading(name: str, role: Suffix) -> bool:
    # pandas numbers repeated names: Quality, Quality.1. But Q1 is a flow.
    word = role_word(name)
    stem = word.rstrip(string.digits)
    return stem in _HEADINGS[role] and (len(stem) > 2 or stem == word)


def stem_of(name: str) -> str:
    """Return what "F1.Value [t/h]", "F1 Quality" and "F1" have in common."""
    return split_suffix(split_unit(name)[0])[0]


def companions(
    header: list[str], values: dict[int, str], tags: Tags, role: Suffix
) -> Iterator[tuple[int, int]]:
    """Yield each column of values, given with its tag, and that of its qualities or its units."""
    taken = set(values)
    free = {n: name for n, name in enumerate(header) if n not in taken}
    bare = [n for n, name in free.items() if is_heading(name, role)]
    for n in bare:
        # One quality speaks for the whole row. Otherwise each is for the values on its left.
        if len(bare) == 1 and role == "quality":
            yield from ((owner, n) for owner in values)
        elif n - 1 in taken:
            yield n - 1, n
        elif n - 2 in taken and any(is_heading(header[n - 1], other) for other in _HEADINGS):
            yield n - 2, n
    by_name = {stem_of(header[n]): n for n in values} | {tag: n for n, tag in values.items()}
    for n, name in free.items():
        stem, suffix = split_suffix(name)
        if suffix == role and (owner := by_name.get(tags.find(stem) or stem)) is not None:
            yield owner, n
