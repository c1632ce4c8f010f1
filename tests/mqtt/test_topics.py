from itertools import product

import pytest
from paho.mqtt.client import topic_matches_sub

from rdr_stream.daemon.settings import Settings
from rdr_stream.transports.mqtt.topics import check_filter, check_topic, overlaps


def rows(*levels):
    return ["/".join(row) for length in (1, 2, 3) for row in product(levels, repeat=length)]


def test_filters_overlap_exactly_when_paho_finds_a_topic_that_matches_both():
    topics = rows("a", "b", "$SYS")
    filters = [text for text in rows("a", "$SYS", "+", "#") if "#/" not in text]
    matched = {text: {t for t in topics if topic_matches_sub(text, t)} for text in filters}
    for first, second in product(filters, repeat=2):
        assert overlaps(first, second) == bool(matched[first] & matched[second]), (first, second)
        check_filter(first)


@pytest.mark.parametrize("text", ["", "a/#/b", "a#", "a/b+", "a\0", "$share/group/a"])
def test_wrong_filters(text):
    with pytest.raises(ValueError):
        check_filter(text)


@pytest.mark.parametrize("text", ["", "a/+", "a/#", "$SYS/a"])
def test_wrong_topics(text):
    with pytest.raises(ValueError):
        check_topic(text)


def settings(*filters, **output):
    sources = [{"topic": text} for text in filters]
    return Settings(plants="a.toml", mqtt={}, sources=sources, output=output)


@pytest.mark.parametrize(
    ("filters", "output", "reason"),
    [
        (["a/#/b"], {}, r"sources\[1\].topic: .* whole last level"),
        (["a/+/x", "b", "a/1/#"], {}, r"sources\[3\].topic: .* sources\[1\].topic matches too"),
        (["site/flows/#"], {"results": "site"}, "lies under output.results"),
        (["rdr/events"], {}, "lies under output.events"),
        (["a"], {"events": "b/+"}, "output.events: .* cannot hold"),
    ],
)
def test_settings_that_would_lose_or_double_readings_are_refused(filters, output, reason):
    with pytest.raises(ValueError, match=reason):
        settings(*filters, **output)


@pytest.mark.parametrize("text", ["#", "rdr/#", "rdr/results-of-the-lab"])
def test_a_filter_may_lie_around_or_beside_the_output(text):
    assert settings(text).topics_on("mqtt") == {0: text}
