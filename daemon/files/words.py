"""The keywords by which headers are recognised, in several languages. Add a language here."""

import re
import unicodedata


def plain_words(text: str) -> str:
    """Lower-case words without accents or punctuation: "HourUTC_Ende" gives "hour utc ende"."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def squash(text: str) -> str:
    """What is left of a name when case, spacing and punctuation do not count."""
    return plain_words(text).replace(" ", "")


class Words:
    """Keywords, as a regular expression that is matched against the `plain_words` of a text."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(rf"\b(?:{pattern})\b")

    def occur_in(self, text: str) -> bool:
        return self._pattern.search(plain_words(text)) is not None

    def are_all_of(self, text: str) -> bool:
        """Whether the whole text is one of the keywords."""
        return self._pattern.fullmatch(plain_words(text)) is not None


_TIME = (
    r"(?:date)?time(?! zone)(?:stamp)?|ts|\w*date|day|year|hours?|period|epoch|unix\w*|mtu|start|von|from|utc"
    r"|last changed|\w*zeit(?:punkt|stempel|raum)?|\w*datum|jahr|stunde|heure|fecha|hora|data|ora|tijd|tid"
    r"|时间|\w*日期|ymd|yyyymmdd|dd mm yy(?:yy)?|mm dd yy(?:yy)?"
)
TIME = Words(_TIME)
# Stricter, for columns of numbers: "Day-ahead load" is no time, even where 45000 MW looks like Excel's 2023.
ONLY_TIME = Words(rf"(?:(?:{_TIME}|stamp|end|local|mess|interval|excel|serial|in|[mun]?s|seconds)\b ?)+")
START = Words(r"start\w*|from|begin\w*|von|ab|anfang|debut|van|inicio|desde|fra")
END = Words(
    r"end|ending|ends|end(?:time|date|zeit\w*|datum)|to|until|stop|bis|ende|fin|tot|hasta|til|he|ablesezeit(?:punkt)?"
)
HOUR = Words(
    r"(?:delivery |trading |settlement ?)?"
    r"(?:hours?|hr|he|stunde|heure|hora|ora|uur|godzina|periodo?|interval)"
    r"(?: end| ending| beginning| start| starting| of day| number)?(?: utc| [a-z]{1,3}t)?"
)
PERIOD = Words(r"period[eo]?|interval|slot|quarter|hour|\w*stunde|qh|isp|ptu|mtu")
MINUTE = Words(r"minutes?|min")
YEAR = Words(r"year|yr|jahr|annee|ano|jaar")
MONTH = Words(r"month|mo|monat|mois|mes|maand")
DAY = Words(r"day|dy|tag|jour|dia|dag")
ZONE = Words(r"(?:time ?zone|tz|zeitzone|(?:utc )?offset)(?: \w+)?")
TOTAL = Words(
    r"(?:sub)?totals?|totaa?le?|sum|summe\w*|gesamt\w*|som|suma|average|avg|mean|mittel\w*|durchschnitt|moyenne"
    r"|min|max|minimum|maximum|peak|count|合计|总计"
)
SUM = Words(r"(?:sub)?totals?|totaa?le?|sum|summe\w*|gesamt\w*|som|suma|合计|总计")
COUNTER = Words(
    r"counter|cumul\w*|kumul\w*|accumulated|lifetime|odometer|total increasing|\w*zahlerstand\w*|zaehlerstand"
    r"|meterstand|meter reading|register reading|1 8 0|2 8 0"
)
UNIT = Words(r"units?|unit of measure(?:ment)?|uom|(?:mass)?einheit|unite|unidad|eenheid")
VALUE = Words(r"(?:read )?values?|val|state|wert|messwert|valeur|valor|waarde|quantity|reading|usage|volume")
ENERGY = Words(
    r"energ\w*|\w*energie|consum\w*|consomm\w*|usage|used|\w*verbrauch|\w*verbruik|forbrug|forbruk|forbrukning"
    r"|kulutus|zuzycie|\w*bezug|einspeisung|\w*ertrag|yield|\w*arbeit|\w*menge|volume|quantity|units|\w*电量"
)
POWER = Words(r"power|\w*leistung|puissance|potencia|potenza|vermogen|effekt|\w*功率")
NO_ENERGY = Words(
    r"temp\w*|\w*temperatur|cop|soc|humidity|speed|irradiance|share|percent\w*|tariff?|rate|limit"
)
FLAG = Words(r"\w*status|statut|quality|qualitat|qualite|kwaliteit|flags?|valid|validity|gultig")
VALID = Words(r"valid|validity|gultig|good")
INVALID = Words(
    r"(?:invalid[eoa]?|not valid|bad|missing|no data|ungultig\w*|fehlt|fehlend\w*|ongeldig|无效)(?: \w+){0,3}"
)
METER_ID = Words(
    r"mpan(?: core)?|mprn?|nmi|ean(?: code)?|pod|prm|pdl|cups|\w*zahl(?:punkt|ernummer)\w*|malo"
    r"|(?:meter|serial|account|site) (?:number|no|nr|serial|point|reference)|户号|表号"
)
# What numbered columns count, if not the periods of a day.
THING = Words(
    r"(?:meter|mt|sensor|building|house|home|flat|room|zone|site|customer|client|inverter|string|turbine|unit"
    r"|channel|ch|feeder|bus|node|member|scenario|column|zahler|haus|wohnung)s?"
)
TARIFF = Words(r"day|night|dag|nacht|tag|jour|nuit|ht|nt")
# Columns that say which series a row of a long table belongs to.
LABEL = Words(
    r"name|field|measurement|series|variable|metric|parameter"
    r"|(?:entity|statistic|sensor|meter|device|channel)(?: id)?"
)

MONTHS = [
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
]  # how each month's name begins
