"""Units of power and energy, and where headers keep them."""

import re
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    factor: float  # to kW, or to kWh for energy
    is_energy: bool


_UNITS = {
    unit.name.lower(): unit
    for unit in (
        Unit("W", 1e-3, False),
        Unit("kW", 1, False),
        Unit("MW", 1e3, False),
        Unit("GW", 1e6, False),
        Unit("Wh", 1e-3, True),
        Unit("kWh", 1, True),
        Unit("MWh", 1e3, True),
        Unit("GWh", 1e6, True),
        Unit("MJ", 1 / 3.6, True),
        Unit("GJ", 1e3 / 3.6, True),
        Unit("Btu", 2.9307107e-4, True),
        Unit("kBtu", 0.29307107, True),
        Unit("MMBtu", 293.07107, True),
        Unit("therms", 29.307107, True),
    )
}
UNIT_NAMES = ", ".join(unit.name for unit in _UNITS.values())

_PREFIXES = {"": "", "kilo": "k", "mega": "m", "giga": "g"}
_CURRENCY = (
    r"[€$£¥]|euros?|usd|eur|gbp|chf|dkk|sek|nok|pln|czk|huf|cny|rmb|yuan|aud|cad|cents?|ct|pence|øre|öre"
)
_POWER_OR_ENERGY = r"[kmg]?wh?(?:[_ ]?(?:el|th|e|ac|dc))?|[mg]j|(?:k|mm)?btu|therms|(?:kilo|mega)?watts?"
_RATIO = rf"(?:{_CURRENCY}|p|[kg]?g(?:co2(?:eq?)?)?|t|{_POWER_OR_ENERGY}|m3|m³|k?m|l)"
_ANY_UNIT = (
    rf"{_RATIO}(?:\s?/\s?|[_ ]per[_ ])[\w²³ ]{{1,8}}|{_RATIO}[_ ](?:[km]wh|m2)|{_POWER_OR_ENERGY}|{_CURRENCY}"
    r"|%|[°º℃] ?[cf]?|deg_? ?[cf]|celsius|m[3³]|k?va(?:rh?)?|kwp"
)
UNIT_IN_CELL = rf"(?i:{_ANY_UNIT}|k?v|a|hz|bar)"

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_SUFFIX = re.compile(rf"(?:[\s_,./-]+(?:in[\s_])?((?i:{_ANY_UNIT}|c))|(?<=[a-zA-Z])([kKM]Wh?))$")
_WORD = re.compile(r"(?<![^\W_])(?:[kmg]wh?|wh)(?![^\W_])", re.IGNORECASE)
_NOT_POWER = re.compile(
    rf"(?<![a-z])(?:{_CURRENCY}|per|pro|prix|costs?|kosten)(?![a-z])|price|preis|prijs|precio|co2|intensity"
    r"|/\s?(?:[kmg]?wh?|m[2²3³]|kwp)(?![a-z])",
    re.IGNORECASE,
)


def parse_unit(text: str) -> Unit | None:
    """The unit of power or energy that the text names. Any other quantity gives None."""
    text = text.strip("()[]{} ").removeprefix("in ")
    if text in ("mW", "mWh"):
        return Unit(text, 1e-6, text == "mWh")
    name = re.sub(r"[\s_-]", "", text.lower())
    name = re.sub(r"(|kilo|mega|giga)watts?(h?)(?:ours?)?", lambda m: f"{_PREFIXES[m[1]]}w{m[2]}", name)
    name = re.sub(r"(?:(?<=w)|(?<=wh))(?:el|th|e|ac|dc)$", "", name)
    name, _, period = name.replace("per", "/").partition("/")
    unit = _UNITS.get({"therm": "therms", "maw": "mw"}.get(name, name))
    if unit is None or not period:
        return unit
    if unit.is_energy and period in ("h", "hr", "hour"):
        return Unit(f"{unit.name}/h", unit.factor, False)
    return unit if re.fullmatch(r"\d+min|1/[24]h|hh|halfhour|d|day|tag|interval", period) else None


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units."""
    return bool(_BRACKETS.fullmatch(cell) or re.fullmatch(UNIT_IN_CELL, cell) or parse_unit(cell))


def split_header(header: str) -> tuple[str, str]:
    """The name and the unit as written: "Heat Load (kW)" gives "Heat Load" and "kW"."""
    for match in reversed(list(_BRACKETS.finditer(header))):
        if re.fullmatch(UNIT_IN_CELL, match[1].strip()) or parse_unit(match[1]):
            return (header[: match.start()] + header[match.end() :]).strip(), match[1].strip()
    if suffix := _SUFFIX.search(header):
        return header[: suffix.start()], suffix[1] or suffix[2]
    return header, header if parse_unit(header) else ""


def is_no_power(name: str) -> bool:
    """Whether the name rules out power and energy, whatever unit stands near it, as in "Price (MWh)"."""
    return _NOT_POWER.search(name) is not None


def header_unit(header: str) -> Unit | None:
    """The unit of power or energy that a header gives its column."""
    header = re.sub(r"(?i)\bk (?=wh?\b)", "k", header)  # tools that split camel case make "K Wh" of kWh
    name, written = split_header(header)
    if is_no_power(name):
        return None
    if not written and (word := _WORD.search(header)):  # "kWh.mean", as dashboards name a query
        written = word[0]
    return parse_unit(written)


def title_unit(titles: list[str]) -> Unit | None:
    """The unit that a line above the table states, as in "Unit: kWh" or "All values in MW"."""
    stated = r"(?i)(?:\b(?:units?|einheit|unité|unidad|eenheid|uom|in)\b[\s:=]*|[(\[])([a-z]+)(?![\w/])"
    units = {unit for title in titles for word in re.findall(stated, title) if (unit := parse_unit(word))}
    return units.pop() if len(units) == 1 else None


def without_brackets(header: str) -> str:
    return _BRACKETS.sub("", header).strip()
