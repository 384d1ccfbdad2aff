"""Numbers typed with a unit, such as ``25 EUR``, ``£25 per month`` and ``25%``."""

import re
import unicodedata

import pandas as pd

_CURRENCIES = (
    "EUR|USD|GBP|CHF|JPY|CNY|RMB|CAD|AUD|NZD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|INR|BRL|MXN|ARS|CLP"
    "|ZAR|KES|NGN|GHS|UGX|TZS|ETB|EGP|KRW|SGD|HKD|TWD|THB|IDR|MYR|VND|PKR|BDT|ILS|AED|RUB|UAH"
)
# Only money leads its number. Any other word there makes a label, as in "Option 1" or "R1".
_LEADING = re.compile(rf"(?:{_CURRENCIES}|Rs\.?|Rp\.?|kr\.?|Fr\.|RM(?= )|[A-Z]{{0,2}}\$) ?")
# Letters that touch a number are as often part of a name, as in 4G, 3D, 2a and 1st.
_TOUCHING = re.compile(
    rf"(?:%|‰|°|(?:{_CURRENCIES}|[Ee]uros?|eur|kr|zł|Kč|p|ct|[kcm]?m|mi|miles?|ft|sqm|sqft|m[2²]"
    r"|[km]?g|lbs?|oz|ml|[lL]|s|secs?|mins?|minutes?|h|hrs?|hours?|days?|weeks?|months?|yrs?|years?"
    r"|[kM]?Wh?|[KMGT]B|[MG]bps|mpg|mph|hp|dB|円|元|원|分|時間)(?!\w))"
)
_NO_UNIT = re.compile(
    r"(?:[ap]\.?m\.?|or|and|to|jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?"
    r"|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?|option|alternative)\b",
    re.IGNORECASE,
)
_ADDRESS = re.compile(r"^ [A-Za-z]$| (?:St|Street|Rd|Road|Ave|Avenue|Lane)\.?$")
_PARTS = re.compile(
    r"(?P<sign>[-+\u2212]?)(?P<lead>[^0-9.,+\u2212-]{0,5}|[A-Za-z]{2}\. ?)"
    r"(?P<number>[-+\u2212]?[.,]?[0-9](?:[0-9.,'\u2019 ]*[0-9])?)(?P<tail>.{0,40})"
)
_DIGITS_OF_A_UNIT = re.compile(r"(?:per |/ ?)[0-9]+|(?<=m)[23]\b|CO2")
_SAME = {"minute": "min", "hr": "h", "hour": "h", "€": "eur", "euro": "eur"}
_SAME |= {"£": "gbp", "$": "usd", "yr": "year", "sec": "s", "second": "s", "percent": "%"}


def split_unit(cells: pd.Series) -> tuple[pd.Series, str] | None:
    """The numbers of these distinct texts and their one unit; None if they do not share one.

    A zero needs no unit. ``1 hour`` and ``2 hours`` have the same one.
    """
    numbers, units, is_known = [], set(), False
    for cell in cells.tolist():
        parts = _PARTS.fullmatch(" ".join(cell.split()))
        if parts is None:
            return None
        lead, tail = parts["lead"], parts["tail"]
        numbers.append(parts["sign"] + parts["number"])
        if not lead and not tail and not parts["number"].strip("0.,"):
            continue
        if lead and not (_LEADING.fullmatch(lead) or _is_symbol(lead.strip())):
            return None
        known = bool(lead or _TOUCHING.match(tail.strip()) or _is_symbol(tail.strip()[:1]))
        if not (lead or tail) or (tail and not _can_follow(tail, known)):
            return None
        is_known = is_known or known
        units.add(_canonical(f"{lead} {tail}"))
        if len(units) > 1:
            return None
    # One value alone, such as "1 Main Street", shows no scale.
    if not units or not (is_known or len(set(numbers)) > 1):
        return None
    return pd.Series(numbers, index=cells.index, dtype=str), units.pop()


def _is_symbol(text: str) -> bool:
    return len(text) == 1 and unicodedata.category(text) == "Sc"


def _can_follow(tail: str, known: bool) -> bool:
    if re.search("[0-9]", _DIGITS_OF_A_UNIT.sub("", tail)) or _NO_UNIT.match(tail.strip()):
        return False
    return known or (tail[0] == " " and tail[1].isalpha() and not _ADDRESS.search(tail))


def _canonical(unit: str) -> str:
    words = unit.replace("/", " per ").split()
    # Case tells MB from Mb and mW from MW, but not EUR from Eur.
    words = [word.rstrip(".").lower() if len(word) > 2 else word for word in words]
    words = [word.removesuffix("s") if len(word) > 2 else word for word in words]
    return " ".join(_SAME.get(word, word) for word in words)
