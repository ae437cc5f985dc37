"""The vocabulary of logs: units, the names of time columns, and the words for states and faults."""

import re
import unicodedata
from collections.abc import Iterable

SECONDS_IN = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns nanoseconds",
        1e-6: "us μs usec micros microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds sek sekunden seg",
        60.0: "min mins minute minutes minuten",
        3600.0: "h hr hrs hour hours std stunden",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}

MONTHS = {
    name[:length]: number
    for number, names in enumerate(
        (
            "january januar janvier enero gennaio januari",
            "february februar février febrero febbraio februari fevereiro",
            "march märz mrz mars marzo maart mrt",
            "april avril abril aprile",
            "may mai mayo maggio mei",
            "june juni juin junio giugno",
            "july juli juillet julio luglio",
            "august août agosto augustus",
            "september septembre septiembre settembre",
            "october oktober octobre octubre ottobre outubro",
            "november novembre noviembre",
            "december dezember décembre diciembre dicembre",
        ),
        start=1,
    )
    for name in names.split()
    for length in (3, 4, None)
}

# The words for 0 and for 1. One word of the first three pairs is enough to tell a switch.
_TWO_STATES = re.findall(
    r"(\w+)/(\w+)",
    "off/on false/true closed/open close/open closed/opened shut/open stopped/running stop/run "
    "stop/start stopped/started off/running idle/running no/yes inactive/active "
    "disabled/enabled aus/ein aus/an zu/auf geschlossen/offen falsch/wahr nein/ja faux/vrai "
    "fermé/ouvert arrêt/marche cerrado/abierto falso/verdadero falso/vero chiuso/aperto",
)

_UNIT = re.compile(
    r"[-%‰1]|°?[CFKR]|°|deg ?[CFK]?|o[CF]|pH|rpm|pp[mb]|pct|percent|psi[ag]?|atm|[gl]pm|cfm|lbs?|ft"
    r"|in|gal|rad|dB|counts?|units?|celsius|kelvin|fahrenheit|volts?|(?:wt|vol|mol) ?%|%RH|Nm3?|t"
    r"|[nμumcdhkMG]?(?:m|g|[lL]|V|A|W|Wh|J|N|Pa|bar[ag]?|Hz|mol|S|Ω|[oO]hm)"
)
_TIME_WORDS = set(SECONDS_IN) - {"s", "h", "d", "min", "us", "ms", "ns", "std", "seg"}
_TIME_NAME = re.compile(
    r"(?:elapsed|sim|simulation|local|utc|unix|epoch|rel|relative|run|log|sample|event|test|record)?"
    r"(?:time|timestamp|stamp|date|dateandtime|datetime|datestamp|elapsed|epoch|unix|utc|clock|zeit"
    r"|zeitstempel|uhrzeit|datum|temps|heure|horodatage|tiempo|fecha|hora|tempo|tijd|tid|czas|время"
    r"|дата|时间|時間|時刻|日期|日時|tstamp|xvalue)+(?:utc|local|elapsed)?"
)
_STATUS = re.compile(
    r"[-?*]+|#.*|[-+]?inf(inity)?|-?nan|n/?a|null|none|missing|bad.*|err.*|.*fail.*|.*time[d ]*out"
    r"|no ?(data|value|result|sample).*|shutdown|.*off-?line|scan off|pt created|configure|invalid"
    r"|(over|under) ?(range|flow)|out of serv.*|not connect.*|intf shut|uncertain.*|questionable",
    re.IGNORECASE,
)
_TITLE = re.compile(
    r"(.*?\S)(\s*)(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})", re.S
)
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#{3})|//|%|```|~~~)")


def folded(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_unit(text: str) -> bool:
    """Whether this is a common unit, or a product or ratio of common units."""
    parts = re.split(r"[/*·.]", unicodedata.normalize("NFKC", text).strip())
    bare = [re.sub(r"(?<=[a-zA-Z])\^?-?[123]$", "", part.strip("() ")) for part in parts]
    return all(part.casefold() in SECONDS_IN or _UNIT.fullmatch(part) for part in bare)


def is_status(text: str) -> bool:
    """Whether this is what a historian or a spreadsheet writes in place of a value."""
    return bool(_STATUS.fullmatch(text.strip()))


def two_states(cells: Iterable[object]) -> dict[str, float]:
    """The numbers for a column's words, if they are such as Closed and Open."""
    words = {str(cell).strip().casefold() for cell in cells}
    pairs = [pair for pair in _TWO_STATES if words.issuperset(pair)]
    pairs = pairs or [pair for pair in _TWO_STATES[:3] if words.intersection(pair)]
    return {word: float(state) for pair in pairs for state, word in enumerate(pair)}


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def name_and_unit(title: str) -> tuple[str, str]:
    """Split "Flow (kg/s)" or "T / °C". The brackets of `der(x)` and `x[1]` are part of the name."""
    if match := _TITLE.fullmatch(title.translate(_WIDE_BRACKETS)):
        unit = (match[3] or match[4] or match[5] or "").strip()
        index = re.fullmatch(r"[\d, ]+", unit) and not (unit == "1" and match[2])
        if not index and match[1] != "der" and (match[2] or match[4] is None or is_unit(unit)):
            return match[1], unit
    if (match := re.fullmatch(r"(.+?)(?: / |, | in )(\S+)", title)) and is_unit(match[2]):
        return match[1], match[2]
    return title, ""


def time_name(name: str) -> tuple[int, str]:
    """How surely a name means time (0 to 2), and the unit that it holds, as in `time_ms`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = re.findall(r"[^\W_]+", folded(spaced))
    unit = words[-1] if words and words[-1] in SECONDS_IN else ""
    stem = "".join(word for word in words[: -1 if unit else None] if word != "in")
    if _TIME_NAME.fullmatch(stem) or (not stem and unit in _TIME_WORDS):
        return 2, unit
    # T is as often a temperature, and Ts a sample time: their values must decide.
    if stem in ("t", "ts") or (not stem and unit):
        return 1, unit
    return 0, ""
