from itertools import product

import pytest
from paho.mqtt.client import topic_matches_sub

from rdr_stream.transports.mqtt_topics import check_filter, check_topic, overlaps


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
