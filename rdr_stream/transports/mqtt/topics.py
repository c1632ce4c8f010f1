"""MQTT topic names and filters."""

from collections.abc import Mapping
from itertools import combinations, product, zip_longest
from urllib.parse import quote

_LONGEST = 4096


def check_apart(filters: Mapping[str, str], outputs: Mapping[str, str]) -> None:
    """Raise ValueError if readings would be doubled or lost. The keys name the settings."""
    for (first, one), (second, other) in combinations(filters.items(), 2):
        # A broker may deliver such a message once for each filter.
        if overlaps(one, other):
            raise ValueError(
                f"{second}: {other!r} matches topics that {first} matches too; narrow one of them"
            )
    for (source, text), (output, topic) in product(filters.items(), outputs.items()):
        if f"{text}/".startswith(output_filter(topic).removesuffix("#")):
            raise ValueError(
                f"{source}: {text!r} lies under {output}, and the daemon never reads its own "
                "output; move one of them"
            )


def output_filter(topic: str) -> str:
    """Return the filter that matches all that the daemon publishes to an output topic."""
    return f"{topic.removesuffix('/')}/#"


def check_filter(text: str) -> None:
    """Raise ValueError unless a broker would take `text` as a subscription."""
    _check_text(text)
    *inner, last = text.split("/")
    if "#" in inner or any(
        len(level) > 1 and ("#" in level or "+" in level) for level in (*inner, last)
    ):
        raise ValueError(f"in {text!r}, + must fill a whole level, and # the whole last level")
    if text.startswith(("$share/", "$queue/")):
        raise ValueError(f"{text!r} is a shared subscription, which would split a plant's readings")


def check_topic(text: str) -> None:
    """Raise ValueError unless a broker would take messages on `text`."""
    _check_text(text)
    if "+" in text or "#" in text or text.startswith("$"):
        raise ValueError(f"{text!r} is published to, so it cannot hold + or #, or begin with $")


def _check_text(text: str) -> None:
    if not 0 < len(text) <= _LONGEST or not text.isprintable():
        raise ValueError(f"an MQTT topic has 1 to {_LONGEST} printable characters: {text!r:.80}")


def overlaps(first: str, second: str) -> bool:
    """Whether some topic matches both filters. A topic is a filter that matches only itself."""
    # A wildcard in the first level does not match the broker's own topics.
    if first.startswith("$") != second.startswith("$"):
        return False
    for ours, theirs in zip_longest(first.split("/"), second.split("/")):
        if "#" in (ours, theirs):
            return True
        if ours is None or theirs is None or (ours != theirs and "+" not in (ours, theirs)):
            return False
    return True


def topic_safe(name: str) -> str:
    """Percent-encode what a broker refuses in a topic, and the percent sign itself."""
    return "".join(
        quote(char) if char in "+#%" or not char.isprintable() else char for char in name
    )
