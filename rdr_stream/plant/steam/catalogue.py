"""The steam functions' names and units, and the words for a state that they cannot take."""

from enum import IntEnum
from typing import NamedTuple


class Quantity(NamedTuple):
    noun: str
    unit: str


_P, _T = Quantity("a pressure", "bar"), Quantity("a temperature", "degC")
_H, _S = Quantity("an enthalpy", "kJ/kg"), Quantity("an entropy", "kJ/(kg K)")
_X, _RHO = Quantity("a steam quality", "kg/kg"), Quantity("a density", "kg/m3")


class Signature(NamedTuple):
    takes: tuple[Quantity, ...]
    gives: Quantity


STEAM = {
    "h_pT": Signature((_P, _T), _H),
    "s_pT": Signature((_P, _T), _S),
    "rho_pT": Signature((_P, _T), _RHO),
    "h_px": Signature((_P, _X), _H),
    "s_px": Signature((_P, _X), _S),
    "h_ps": Signature((_P, _S), _H),
    "T_ph": Signature((_P, _H), _T),
    "Tsat_p": Signature((_P,), _T),
    "psat_T": Signature((_T,), _P),
}


class Side(IntEnum):
    """The side of saturation to which a function of pressure and temperature is held."""

    EITHER = 0
    WATER = 1
    STEAM = 2


class Trouble(IntEnum):
    NONE = 0
    RANGE = 1
    UNSATURATED = 2
    QUALITY = 3
    BOILED = 4
    CONDENSED = 5
    UNDECIDED = 6


_SATURATED = "For a saturated state, use h_px or s_px"
_WORDS = {
    Trouble.RANGE: "lies outside IAPWS-IF97, which covers 0 to 800 degC up to 1000 bar absolute,"
    " and 2000 degC up to 500 bar",
    Trouble.UNSATURATED: "lies off the saturation line, which runs from 0.0061 to 220.64 bar"
    " absolute and from 0 to 373.946 degC",
    Trouble.QUALITY: "has a steam quality outside 0 to 1",
    Trouble.BOILED: "is on the wrong side of saturation: it is steam, and the guesses make it"
    f" water. {_SATURATED}",
    Trouble.CONDENSED: "is on the wrong side of saturation: it is water, and the guesses make it"
    f" steam. {_SATURATED}",
    Trouble.UNDECIDED: f"is too near saturation to tell water from steam. {_SATURATED}",
}


def explain(name: str, arguments: list[float], trouble: int) -> str:
    takes = zip(arguments, STEAM[name].takes, strict=False)
    shown = ", ".join(f"{value:.5g} {what.unit}".removesuffix(" kg/kg") for value, what in takes)
    return f"{name}({shown}) {_WORDS[Trouble(trouble)]}"
