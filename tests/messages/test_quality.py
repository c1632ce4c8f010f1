import pytest

from rdr_stream.formats.quality import parse_quality, state_word


@pytest.mark.parametrize(
    ("convention", "codes"),
    [
        ("opc-ua", {0: "good", 0x00A60000: "good", 0x40900000: "uncertain", 2**31: "bad"}),
        ("opc-ua", {-(2**31): "bad", "0x80310000": "bad"}),
        ("opc-da", {192: "good", 216: "good", 68: "uncertain", 0: "bad", 24: "bad", 500: "stale"}),
        ("opc-da", {"192.0": "good", 0x800002C0: "bad"}),
        ("boolean", {1: "good", 0: "bad"}),
        (None, {"OK": "good", "Good_LocalOverride": "good", False: "bad", "Comm Fail": "bad"}),
        (None, {"Questionable": "uncertain", "StatusGood (0x0)": "good"}),
    ],
)
def test_codes_and_words(convention, codes):
    assert {code: parse_quality(code, convention) for code in codes} == codes


@pytest.mark.parametrize(
    ("value", "convention"), [(0, None), (192, "boolean"), ("fine", "opc-ua"), (0.5, "opc-da")]
)
def test_what_is_unclear_is_never_taken_as_good(value, convention):
    with pytest.raises(ValueError, match="quality"):
        parse_quality(value, convention)


def test_state_words():
    for word in ("I/O Timeout", "Bad Input", "Comm Fail", "Shutdown", "Bad", " SCAN OFF "):
        assert state_word(word) == "bad"
    for word in ("Good", "12,5", "pump"):
        assert state_word(word) is None
