"""Each mistake in a plant file gets one message, with the place, the cause and the remedy."""

import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdr_stream import InputError, load_plant
from rdr_stream.plant.load import compile_plant
from rdr_stream.plant.schema import MAX_ENTRIES

BASE = {
    "name": "p",
    "sensors": {"F1": {"sigma": 1}, "F2": {"sigma": 1}, "TI-1.PV": {"variable": "T1", "sigma": 1}},
    "equations": {"e": "F1 = F2"},
}


def message(changes):
    table = BASE | {
        key: BASE.get(key, {}) | new if isinstance(new, dict) else new
        for key, new in changes.items()
    }
    with pytest.raises(InputError) as refusal:
        compile_plant(table, "p.toml")
    assert "\n" not in str(refusal.value) and len(str(refusal.value)) < 400
    return str(refusal.value)


def test_an_unknown_name_suggests_the_nearest():
    assert message({"equations": {"duty": "F1 * T2 = 3"}}) == (
        'p.toml: equations.duty: unknown name "T2"; did you mean "T1"? '
        "Declare it under [variables]."
    )


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ("F1 + F2", 'has no "="'),
        ("F1 = 2 F2", "expected an operator such as * or + at character 8"),
        ("F1 = 0,5 * F2", "with a decimal point"),
        ("dT1/dt = F1", "Write a derivative as der(T1)"),
        ("F1 = (F2", 'expected an operator or ")"'),
        ("F1 = sqr(F2)", 'did you mean "sqrt"'),
        ("F1 = max(F2)", "takes two arguments"),
        ("F1 = __import__('os')", 'unknown function "__import__"'),
        ("F1 = F2 / 0", "division by zero"),
        ("F1 = 9^9^9^9", "has no value"),
        ("F1 = F1", "depends on no variable"),
        ("F1 = 'TI-1.PV'", 'is a tag. Write its variable, "T1"'),
        ("der(der(F1)) = F2", "Name the first derivative"),
        ("der(F1) <= F2", "an inequality cannot hold der()"),
        ("F1 = " + "(" * 5000 + "F2" + ")" * 5000, "nested more than 64 deep"),
        ("F1 = " + "-" * 5000 + "F2", "nested more than 64 deep"),
        ("F1 = F2" + " + F2" * 50_000, "over the limit of 200,000 characters"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_equations(equation, words):
    found = message({"equations": {"e": equation}})
    assert found.startswith("p.toml: equations.e: ") and words in found


def test_a_long_sum_is_not_deep():
    equations = {"e": "F1 * T1 = F2" + " + F2 * T1" * 3000}
    assert compile_plant(BASE | {"equations": equations}).balances.names == ("e",)


NODE = '\nnodes.n = { in = ["F1"], out = ["F2"] }'
TANK = '\nequations.e = "der(T1) = F1 - F2"'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sensors.F1 = { sigam = 1 }", 'sensors.F1.sigam: unknown key; did you mean "sigma"'),
        ("sensors.FI-2.PV = { sigma = 1 }", 'If "FI-2.PV" is one name, put it in quotes'),
        ("sensors.F1 = {}", "sensors.F1: sigma is missing"),
        ("sensors.F1 = { sigma = 1, min = 0 }", "does it belong under [variables]?"),
        ("sensors.F1 = 1", "must be a table, but is 1. Its keys are variable, sigma"),
        ("correlations.r = 0.5", "Write [[correlations]]"),
        ('sensors.101.sigma = 1\nequations.e = "F1 = 101 + F2"', "single quotes: '101'"),
        ('sensors.F1-2.sigma = 1\nequations.e = "F1-2 = F2"', "single quotes: 'F1-2'"),
        ("variables.T1.constant = true", "T1.constant: is only for a plant with der()"),
        ('variables = { F1.unit = "degC", F2.unit = "K" }', "Write F1 + 273.15"),
        ('variables = { F1.unit = "m3/d", F2.unit = "km3/d" }' + NODE, "different amounts"),
        ('variables = { F1.unit = "bpd", F2.unit = "Mbbl/d" }' + NODE, "different amounts"),
        ('variables = { F1.unit = "wt%", F2.unit = "mol%" }' + NODE, "measure different things"),
        (
            'variables = { T1.unit = "m3", F1.unit = "m3/h" }\nequations.e = "der(T1) / 3600 = F1"',
            "Write 3600 * der(T1)",
        ),
        ("sensors.F1.sigma = 0", "must be a number above zero or a percentage"),
        ("sensors.F1.sigma = nan", "must be a number above zero"),
        ('scan.period = "soon"', 'scan.period: "soon" is not a duration'),
        ('estimator.method = "welsh"', 'did you mean "welsch"'),
        ("estimator.horizon = 0", "estimator.horizon: must be greater than or equal to 1"),
        ("estimator.false_alarms = 50", "must be below the 30 samples"),
        ("format = 2", "Upgrade rdr-stream"),
        ("variables.F1 = { min = 2, max = 1 }", "no value lies between"),
        ("parameters.F1 = 2", "parameters.F1: is also a variable"),
        ('nodes.n = { in = ["F1"], out = ["F1"] }', '"F1" stands twice'),
        (
            'variables.F1.unit = "t/h"\nsensors.F1 = { sigma = 1, unit = "m3/h" }',
            "measure different things",
        ),
        (
            'variables.F1.unit = "t/h"\nsensors.F1 = { sigma = 1, unit = "tons/h" }',
            "different amounts",
        ),
        ('variables.F1.unit = "t/h"\nsensors.F1 = { sigma = 1, unit = "m^9^9^9" }', "unknown unit"),
        (
            'variables = { F1.unit = "t/h", F2.unit = "m3/h" }' + NODE,
            "nodes.n: cannot add F2 to F1",
        ),
        ('variables = { F1.unit = "Nm3/h", F2.unit = "m3/h" }' + NODE, "measure different things"),
        ('variables = { F1.unit = "t/h", F2.unit = "kg/h" }', "Write 1000 * F1"),
        ('variables = { T1.unit = "m3", F1.unit = "m3/h" }' + TANK, "Write 3600 * der(T1)"),
        ("variables.T1.constant = true" + TANK, "is under der() but has constant = true"),
        ("estimator.horizon = 1" + TANK, "must be from 2 to 200"),
        (
            'correlations = [{ sensors = ["F1", "F3"], r = 0.1 }]',
            'correlations[1]: unknown tag "F3"',
        ),
        (
            'correlations = [{ sensors = ["F1", "F2", "TI-1.PV"], r = -0.9 }]',
            "contradict each other",
        ),
    ],
)
def test_bad_tables(text, words):
    assert words in message(tomllib.loads(text))


def test_limits_on_tags():
    many = dict.fromkeys(map(str, range(MAX_ENTRIES + 1)), 1.0)
    assert "at most 200000 items" in message({"parameters": many})
    assert "1 to 500 characters" in message({"sensors": {"x" * 501: {"sigma": 1}}})
    assert "control character" in message({"sensors": {"a\x1b[2J": {"sigma": 1}}})


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("period = 5s", "Put durations and percentages in quotes"),
        ('F1 = { sigma = 1 unit = "t/h" }', "comma between the keys"),
        ("sigma = 2,5", "Write decimals with a point"),
        ("name = “x”", "straight quotes"),
        ("enabled = True", "lower case"),
        ('tag = "Area\\Pump"', "single quotes"),
        ("a = 1\na = 2", "only once"),
        ("a = " + "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda text: text[:16],
)
def test_toml_mistakes_get_their_remedy(tmp_path, line, remedy):
    (tmp_path / "p.toml").write_text(line + "\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"p.toml: not valid TOML: .*{remedy}"):
        load_plant(tmp_path / "p.toml")


@pytest.mark.parametrize("raw", ["Расход".encode("cp1251"), "é".encode() + b" \xff"])
def test_another_code_page_is_refused_rather_than_garbled(tmp_path, raw):
    (tmp_path / "p.toml").write_bytes(b"# " + raw + b'\nname = "' + raw + b'"\n')
    with pytest.raises(InputError, match=r"p\.toml: line 2: .* Save it as UTF-8"):
        load_plant(tmp_path / "p.toml")


TOKENS = ["F1", "F2", "T1", "der(", "exp(", "max(", "(", ")", ",", "0", "1e308", "2", *"+-*/^=<'"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(TOKENS), max_size=9))
def test_any_equation_loads_or_is_refused_at_its_place(tokens):
    try:
        plant = compile_plant(BASE | {"equations": {"e": "F1 = " + " ".join(tokens)}}, "p.toml")
    except InputError as error:
        assert str(error).startswith("p.toml: equations.e: ")
    else:
        assert plant.balances.names or plant.dynamics.names
