"""Recognises units of power and energy in headers, cells and titles."""

import re
from typing import NamedTuple


class UnitOfMeasure(NamedTuple):
    """A unit of power or energy, with its conversion factor."""

    name: str
    factor: float  # to kW, or to kWh for energy
    is_energy: bool


_UNITS = {
    unit.name.lower(): unit
    for unit in (
        UnitOfMeasure("W", 1e-3, False),
        UnitOfMeasure("kW", 1, False),
        UnitOfMeasure("MW", 1e3, False),
        UnitOfMeasure("GW", 1e6, False),
        UnitOfMeasure("Wh", 1e-3, True),
        UnitOfMeasure("kWh", 1, True),
        UnitOfMeasure("MWh", 1e3, True),
        UnitOfMeasure("GWh", 1e6, True),
        UnitOfMeasure("MJ", 1 / 3.6, True),
        UnitOfMeasure("GJ", 1e3 / 3.6, True),
        UnitOfMeasure("Btu", 2.9307107e-4, True),
        UnitOfMeasure("kBtu", 0.29307107, True),
        UnitOfMeasure("MMBtu", 293.07107, True),
        UnitOfMeasure("therms", 29.307107, True),
    )
}
UNIT_NAMES = ", ".join(unit.name for unit in _UNITS.values())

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
# A word of its own, or joined to a name where no other word could be meant: kWhDelivered, PowerW, loadkw.
_WORD = re.compile(
    r"(?i:(?<![^\W_])(?:[kmg]wh?|wh)(?![^\W_])|[kmg]wh|(?:(?<=power)|(?<=load)|(?<=demand))[km]?w(?![a-z]))"
    r"|kW(?![a-z])|(?<![A-Z])MW(?![a-z])|(?<![A-Z])Wh(?![a-z])|(?<=[(\[])W(?=[ ,])|(?<![^\W_])[MG]J(?![^\W_])"
)
_PHASE = re.compile(r"(?i)[\s_-]*(?:[(\[]|(?<=[\s_-]))(?:phase )?(?:[abc]|l[123])[)\]]?$")
_NOT_A_PHASE = re.compile(r"(?i)current|stromstärke|amp|temp")
_MULTIPLE = re.compile(r"[(\[]\s*(?:in |[x×*]\s?)?(10+|0\.0*1)\s?[kMG]?W|(万)\s?kW", re.IGNORECASE)
_SPELLED = {
    r"(?<![^\W_])watt(?=s?\b|s?_|[ _-]?(?:hour|stunde|heure|uur))(?:s(?!t))?": "W",
    r"kilo[ _-]?(?:watt(?:s(?!t))?|W)|千瓦|кВт": "kW",
    r"mega[ _-]?(?:watt(?:s(?!t))?|W)|兆瓦|МВт": "MW",
    r"giga[ _-]?(?:watt(?:s(?!t))?|W)": "GW",
    r"\bk W": "kW",  # tools that split camel case make "K Wh" of kWh
    r"(?<=W)[ _·⋅*.-]?(?:hours?|hrs?|stunden?|heures?|uur|h|ч)(?![^\W_])|(?<=W)时": "h",
}
_NOT_POWER = re.compile(
    rf"(?<![a-z])(?:{_CURRENCY}|per|pro|prix|costs?|kosten)(?![a-z])|price|preis|prijs|precio|co2|intensity"
    r"|/\s?(?:[kmg]?wh?|m[2²3³]|kwp)(?![a-z])",
    re.IGNORECASE,
)


def parse_unit(text: str) -> UnitOfMeasure | None:
    """The unit of power or energy that the text names. Any other quantity gives None."""
    text = text.strip("()[]{} ").removeprefix("in ")
    if text in ("mW", "mWh"):
        return UnitOfMeasure(text, 1e-6, text == "mWh")
    name = re.sub(r"[\s_-]", "", _with_symbols(text).lower())
    name = re.sub(r"(?:(?<=w)|(?<=wh))(?:el|th|e|ac|dc)$", "", name)
    name, _, period = name.replace("per", "/").partition("/")
    unit = _UNITS.get({"therm": "therms", "maw": "mw"}.get(name, name))
    if unit is None or not period:
        return unit
    if unit.is_energy and period in ("h", "hr", "hour"):
        return UnitOfMeasure(f"{unit.name}/h", unit.factor, False)
    return unit if re.fullmatch(r"\d+min|1/[24]h|hh|halfhour|d|day|tag|interval", period) else None


def _with_symbols(text: str) -> str:
    """The text with spelled-out units as symbols: "kilowatt hours" gives "kWh"."""
    for spelled, symbol in _SPELLED.items():
        text = re.sub(spelled, symbol, text, flags=re.IGNORECASE)
    return text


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


def rules_out_power(name: str) -> bool:
    """Whether the name rules out power and energy, whatever unit stands near it, as in "Price (MWh)"."""
    return _NOT_POWER.search(name) is not None


def header_unit(header: str) -> UnitOfMeasure | None:
    """The unit of power or energy that a header gives its column."""
    header = _with_symbols(header)
    name, written = split_header(header)
    if written.upper() in ("", "A", "C") and not _NOT_A_PHASE.search(header):
        name, written = split_header(_PHASE.sub("", header))  # a phase, and not amperes or Celsius
    if rules_out_power(name):
        return None
    if not written and (word := _WORD.search(header)):  # "kWh.mean", as dashboards name a query
        written = word[0]
    unit, multiple = parse_unit(written), _MULTIPLE.search(header)
    if unit and multiple:
        times = float(multiple[1] or 10_000)
        return UnitOfMeasure(f"{times:g} {unit.name}", times * unit.factor, unit.is_energy)
    return unit


def ends_in_unit(name: str) -> bool:
    name = _with_symbols(name)
    return split_header(name)[0] != name or any(word.end() == len(name) for word in _WORD.finditer(name))


def title_unit(titles: list[str]) -> UnitOfMeasure | None:
    """The unit that a line above the table states, as in "Unit: kWh" or "All values in MW"."""
    stated = r"(?i)(?:\b(?:units?|einheit|unité|unidad|eenheid|uom|in)\b[\s:=]*|[(\[])([a-z]+)(?![\w/])"
    units = {unit for title in titles for word in re.findall(stated, title) if (unit := parse_unit(word))}
    return units.pop() if len(units) == 1 else None


def without_brackets(header: str) -> str:
    return _BRACKETS.sub("", header).strip()
