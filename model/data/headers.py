"""What a header says beside its name: a scale such as "per 1000", or units."""

import re
from typing import NamedTuple

from .cells import plain

DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
TIME = r"(?:hour|hr|day|week|wk|month|year|yr)s?"

_MEASURE = (
    rf"(?:{TIME}|[kcmµμn]?[mgl][23²³]?|ha|t|s|h|d|y|min|ft|lbs?|"
    r"(?:kilo|centi|milli)?(?:met(?:er|re)|gram|lit(?:er|re))s?|ton(?:ne)?s?|hectares?|minutes?|seconds?)"
)
_WORDS = {"hundred thousand": 5, "hundred": 2, "thousand": 3, "million": 6, "billion": 9}
_WORD = "|".join(_WORDS)
_POWER = rf"(?:1(?:0?0?(?:[ ,.'’]?000)+|00|0{{0,2}}k)|10\^-?[0-9]+|1e[-+]?[0-9]+|{_WORD})(?![0-9]|[.,][0-9])"
# Before a measure, as in "per 100 m2" or "1000 t", a number belongs to the unit and is no scale.
_SCALE = re.compile(
    r"(?P<percent>(?<![0-9])(?<![0-9] )%|\bper ?cent(?:age)?\b|\bpct\b)"
    r"|(?P<permille>‰|\bper ?mill?e?\b)"
    rf"|(?:(?:\bper|(?:^|(?<=[(\[]))/) ?(?P<per>{_POWER})"
    rf"|\b(?:in )?(?P<of>(?:{_WORD})s?\b|1?,?000'?s\b|(?<=['’])000\b|(?<=[(\[])000(?=[)\]]))"
    rf"|(?:(?<![a-z])x|[×*·/]|(?<=[(\[])|(?=10\^)|^(?=1000+ ?n?[qm]\(?x)) ?(?P<times>{_POWER}))"
    rf"(?!s?\W*(?:of )?{_MEASURE}\b)",
    re.IGNORECASE,
)
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")
_UNIT = re.compile(
    rf"(?:in |per |1?/)?(?:{_MEASURE}|°[cf]?|deg(?:rees?)?(?: ?[cf])?|celsius|psu|pp[mt]|units?|ind\.?|"
    r"individuals|proportion|fraction|probability|dimensionless|unitless|y{4}\W?mm\W?dd)"
    rf"(?:(?: ?/ ?| per | ){_MEASURE}|\^?[-⁻][123¹²³])*",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"\((?![0-9.,]+\))[^()]*\)|\[(?![0-9.]+[,;])[^\[\]]*\]")


class Scale(NamedTuple):
    """The numbers in a column stand for 10^exponent times themselves.

    Writers disagree on "x 1000": a count is then in thousands, but a rate is per thousand. It is not `clear`.
    """

    words: str
    exponent: int
    clear: bool = True


def scale_of(header: str) -> Scale | None:
    text = _spelt_out(header)
    if not (match := _SCALE.search(text)):
        return None
    words = match[0].strip()
    if match["percent"]:
        return Scale(words, -2)
    if match["permille"]:
        # Salinity and isotope ratios have this sign as their unit.
        return None if re.search(r"\bsal(?:init|\b)|δ|delta", text, re.IGNORECASE) else Scale(words, -3)
    exponent = _exponent(match["per"] or match["of"] or match["times"])
    return Scale(words, -exponent if match["per"] else exponent, not match["times"] or exponent < 0)


def without_scale(header: str) -> str:
    """The name before a scale, or after it in "1000 qx" and "% alive"."""
    text = _spelt_out(header)
    if not (match := _SCALE.search(text)):
        return header
    return text[: match.start()].rstrip(" ([,") or text[match.end() :].strip()


def is_unit(text: str) -> bool:
    scale = scale_of(text)
    only_scale = scale is not None and _spelt_out(text).startswith(scale.words) and text[0] not in "1%"
    return bool(only_scale or text == "%" or _UNIT.fullmatch(text) or _BRACKETED.fullmatch(text))


def time_unit_of(header: str, rate: bool = False) -> str:
    """The unit of time in "age (months)", or for a rate that in "deaths per 1000 per year"."""
    pattern = rf"(?:\bper |/ ?|person.)({TIME})\b|\b({TIME})\^?[-⁻][1¹]" if rate else rf"\b({TIME})\b"
    match = re.search(pattern, header.replace("_", " "), re.IGNORECASE)
    return time_unit(match[match.lastindex or 0]) if match else ""


def time_unit(word: str) -> str:
    return next(unit for unit in DAYS_IN if unit[0] == word[0].lower())


def _spelt_out(header: str) -> str:
    text = re.sub(r"(?<=10)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "^" + power[0].translate(_SUPERSCRIPTS), header)
    return re.sub(r"[\s_]+", " ", plain(text[:300]).replace("**", "^").replace("−", "-"))


def _exponent(power: str) -> int:
    power = power.lower()
    if word := re.match(_WORD, power):
        return _WORDS[word[0]]
    if written := re.fullmatch(r"(?:10\^|1e)(.*)", power):
        return max(-99, min(int(written[1]), 99))
    return power.count("0") + 3 * power.endswith("k")
