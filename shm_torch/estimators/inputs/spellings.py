"""Read numbers, dates and category names that arrive as text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

MISSING = ""  # the tidy form of every kind of gap
PLACEHOLDERS = {MISSING, "?", "-", "--", ".", "na", "n/a", "#n/a", "null", "unknown", "missing"}
LONGEST = 200  # characters of a cell that are looked at
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_GAPS = {"nan", "none", "<na>", "nat"}  # as `str` spells them
_TRUTHS = {"true": "1", "false": "0"}
_CURRENCY = "[$€£¥₹]"
_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?) ?(?:{_CURRENCY} ?)?(?P<late_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?)(?P<exponent>e[-+]?\d+)?(?P<last_sign>-?)"
    rf" ?(?:{_CURRENCY}|(?P<unit>%|°?[^\W\d_]{{1,8}}(?:/[a-z]{{1,3}}|[23])?))?"
)
# Thousands are set off in threes, or in twos before the last three as in India.
_DIGITS = {
    ".": re.compile(r"(?P<whole>\d*|[1-9]\d{0,2}(?:[,' ]\d{2,3})*[,' ]\d{3})(?:\.(?P<part>\d+))?"),
    ",": re.compile(r"(?P<whole>\d*|[1-9]\d{0,2}(?:[.' ]\d{3})+)(?:,(?P<part>\d+))?"),
}
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+(\d{1,4})"
    r"(?:[t ,]+(\d{1,2})(:[\d:.]+) ?([ap]m)? ?(z|utc|[-+][\d:]+)?)?"
)
_YEAR_AND_MONTH = re.compile(r"[12]\d{3}-\d{2}")
_DECIMAL = re.compile(r"(-?)0*(\d+)(?:\.(\d*))?")


@dataclass(frozen=True)
class Parsed:
    values: np.ndarray  # NaN where a text could not be read
    style: str  # the decimal mark, or the order of day and month
    ambiguous: (
        str | None
    )  # a text that the other style reads differently, if no text rules that out


def tidy(text: str) -> str:
    """Without letter case, stray spaces and typographic forms."""
    text = " ".join(unicodedata.normalize("NFKC", text[:LONGEST]).casefold().split())
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return MISSING if text in _GAPS else text


def category_key(text: str) -> str:
    """One key for a tidy text in any dtype: the same for 1, 1.0, "01" and True."""
    text = _TRUTHS.get(text, text)
    if not (number := _DECIMAL.fullmatch(text)):
        return text.removesuffix(".") or text
    sign, whole, part = number.groups("")
    if len(part) > 6:  # the digits in which float32 and float64 differ
        return f"{float(text):.7g}"
    return f"{sign}{whole}.{part}".rstrip("0").removesuffix(".")


def read_numbers(texts: Sequence[str], style: str | None = None) -> Parsed:
    """Tidy texts as numbers. `style` is the decimal mark to take unless they contradict it."""
    amounts = [_AMOUNT.fullmatch(_unbracketed(_TRUTHS.get(text, text))) for text in texts]
    units = Counter(amount["unit"] for amount in amounts if amount and amount["unit"])
    # Under several units, such as those of seats 12a and 12b, the digits alone mean little.
    allowed = {None, *(unit for unit, _ in units.most_common(1))}
    amounts = [amount if amount and amount["unit"] in allowed else None for amount in amounts]
    return _choose(texts, (".", ","), style, lambda mark: [_number(a, mark) for a in amounts])


def read_dates(texts: Sequence[str], style: str | None = None) -> Parsed:
    """Tidy texts as milliseconds since 1970. A time without an offset counts as UTC."""
    styles = ("day first", "month first")
    return _choose(texts, styles, style, lambda order: [_instant(text, order) for text in texts])


def _choose(
    texts: Sequence[str],
    styles: tuple[str, str],
    preferred: str | None,
    read: Callable[[str], list[float]],
) -> Parsed:
    """The style that reads most texts. The other one fills in where it alone can."""
    first, second = styles[::-1] if preferred == styles[1] else styles
    values, others = np.array(read(first)), np.array(read(second))
    lead = np.isnan(others).sum() - np.isnan(values).sum()
    if lead < 0:
        first, values, others = second, others, values
    differing = np.flatnonzero(np.abs(values - others) > 0)
    ambiguous = texts[differing[0]] if lead == 0 and len(differing) and preferred is None else None
    return Parsed(np.where(np.isnan(values), others, values), first, ambiguous)


def _unbracketed(text: str) -> str:
    """Accountants put a negative number in brackets."""
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _number(amount: re.Match[str] | None, mark: str) -> float:
    if amount is None or not (digits := _DIGITS[mark].fullmatch(amount["digits"])):
        return np.nan
    whole = "".join(filter(str.isdigit, digits["whole"]))
    value = float(f"{whole}.{digits['part'] or 0}{amount['exponent'] or ''}")
    if not np.isfinite(value):
        return np.nan
    return -value if "-" in amount.group("sign", "late_sign", "last_sign") else value


def _instant(text: str, order: str) -> float:
    with suppress(ValueError):
        moment = datetime.fromisoformat(_as_iso(text, order))
        return 1000 * moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return np.nan


def _as_iso(text: str, order: str) -> str:
    """Raises ValueError for what is no date."""
    if _YEAR_AND_MONTH.fullmatch(text):
        return f"{text}-01"
    if not (date := _DATE.fullmatch(text)):
        raise ValueError(text)
    first, separator, second, third, hour, minutes, half, offset = date.groups("")
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or (order == "month first" and second.isdigit() and separator != "."):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if len(year) == 2 and separator != ".":  # with dots, it is more likely a version
        year = str(datetime.strptime(year, "%y").year)
    month_number = MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    zone = "" if offset.isalpha() else offset
    return f"{year}-{month_number:02}-{day:0>2}T{hours:02}{minutes}{zone}"
