"""The spellings of one goal: those of AAPM TG-263, and those that trial protocols print."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_LINE_LENGTH = 1000
MAX_DOSE = 1e6
EXAMPLES = "'PTV: V68 >= 95%', 'Core: D2cc <= 25 Gy', 'BODY: Dmax <= 60' or 'Rectum: Dmean <= 30'"

_SIGNS = str.maketrans({**dict.fromkeys("≤≦⩽", "<="), **dict.fromkeys("≥≧⩾", ">="), "−": "-"})
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?"
_UNIT = r"c?gy|cc|%"
# Applied in turn, these bring the many spellings down to those of `_GOAL`.
_REWRITES = [
    (r"(?<=[0-9]),(?=[0-9]{3} ?cgy)", ""),
    (r"(?<=[0-9]),(?=[0-9]{1,2}(?![0-9]))", "."),  # 2,500 might be thousands, and is refused
    (r"=([<>])", r"\1="),
    (r"\b(less than|at most|no more than|not to exceed)\b", "<"),
    (r"\b(more than|greater than|at least)\b", ">"),
    (r"cm\^?3|ml\b", "cc"),
    (r"% ?(of )?(the )?(rx|pd|prescription|prescribed)( dose)?", "%"),
    (r"\b(max|min)imum", r"\1"),
    (r"\b(average|avg)\b", "mean"),
    (r"\b(max|min|mean|median)\.? ?(point )?dose", r"\1"),
    (rf"\b(?:d[ _]?)?max ?\(({_NUMBER} ?cc)\)", r"d\1"),
    (rf"\b(c?v|dc?)[ _]?[(\[{{] ?({_NUMBER} ?(?:{_UNIT})?) ?[)\]}}]", r"\1\2"),
]
_GOAL = re.compile(
    r"(?:(?P<aim>min|max)imi[sz]e )?"
    rf"(?:(?:d[ _]?)?(?P<statistic>max|min|mean|median)"
    rf"|g?eud ?\(? ?(?:a ?=? ?)?(?P<exponent>{_NUMBER}) ?\)?"
    rf"|(?P<letter>c?v|dc?)[ _]?(?P<argument>{_NUMBER}) ?(?P<argument_unit>{_UNIT})?)"
    rf"(?: ?[(\[] ?(?P<unit>{_UNIT}) ?[)\]])?"
    rf"(?(aim)|(?: ?:)? ?(?P<sign>[<>]) ?=? ?(?P<limit>{_NUMBER}) ?(?P<limit_unit>{_UNIT})?)"
    r"(?: ?[,;]? ?[(\[]? ?priority ?[=:]? ?(?P<priority>[0-9]{1,6}) ?[)\]]?)?"
)
_UNITS = {"gy": "Gy", "cgy": "cGy", "cc": "cc", "%": "%", None: ""}


class Amount(NamedTuple):
    number: float
    unit: str  # "Gy", "cGy", "cc" or "%", or empty where none was written


@dataclass(frozen=True)
class Statement:
    """A goal as it was written, before the case gives meaning to its name and its units."""

    structure: str
    measure: str  # "V", "CV", "D", "DC", "Dmax", "Dmin", "Dmean", "Dmedian" or "gEUD"
    argument: Amount | None
    at_most: bool
    limit: Amount  # of an aim, only the unit counts
    priority: int = 0  # 0 if it gives none
    aim: bool = False
    # Of a criterion from a protocol's file, which is skipped if the case lacks its structure:
    optional: bool = False
    definition: str = ""  # how to make the structure from others
    place: str = field(default="", compare=False)  # where it stands, for messages

    def __post_init__(self) -> None:
        by_volume = self.measure in ("V", "CV")
        dose, volume = (self.argument, self.limit) if by_volume else (self.limit, self.argument)
        if dose and dose.unit == "cc":
            raise ValueError("a dose is in Gy, cGy or % of the prescription, not in cc")
        if dose and not 0 <= dose.number <= MAX_DOSE:
            raise ValueError(f"a dose must be from 0 to {MAX_DOSE:,.0f} Gy")
        if self.measure == "gEUD":
            if not (volume and 0.01 <= abs(volume.number) <= 1000):
                raise ValueError("gEUD's a must be from 0.01 to 1000, of either sign")
        elif by_volume and not (self.limit.unit or self.aim):
            raise ValueError("a V goal's limit is a volume and needs its % sign, or cc")
        elif volume and not 0 <= volume.number <= _MOST_VOLUME.get(volume.unit, -1):
            raise ValueError("a volume must be from 0 to 100%, or in cc")
        hottest = self.measure == "Dmax" or (self.measure == "D" and volume and not volume.number)
        if (hottest and not self.at_most) or (self.measure == "Dmin" and self.at_most):
            raise ValueError("Dmin takes only >=" if self.at_most else "Dmax takes only <=")


_MOST_VOLUME = {"": 100, "%": 100, "cc": 1e9}


def parse_line(line: str, place: str) -> Statement:
    """Raises a ValueError that shows some well-formed goals."""
    try:
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError("the line is too long")
        # A name may hold colons and spaces, so try each as the one that ends it.
        for end in (*re.finditer("[:：]", line), *re.finditer(r"\s+", line.partition("#")[0])):
            name, rest = line[: end.start()].strip(), line[end.end() :].partition("#")[0]
            whole = end[0].strip() or not re.search("[:：]", name)
            if name and whole and (match := _GOAL.fullmatch(_normalised(rest))):
                return _statement(name, match, place)
        hint = ": write numbers with no comma" if re.search(r"[0-9],[0-9]{3}", line) else ""
        raise ValueError(f"malformed goal{hint}")
    except ValueError as error:
        raise ValueError(f"{error}; write it like {EXAMPLES}") from None


def _normalised(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SIGNS).lower().split())
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    return text


def _statement(name: str, match: re.Match[str], place: str) -> Statement:
    priority = int(match["priority"] or 0)
    if match["priority"] and not priority:
        raise ValueError("priorities start at 1")
    units = {match["unit"], match["limit_unit"]} - {None}
    if len(units) > 1:
        raise ValueError("the unit in brackets is not the limit's")
    limit = Amount(float(match["limit"] or 0) + 0.0, _UNITS[next(iter(units), None)])
    measure, argument = f"D{match['statistic']}", None
    if number := match["argument"] or match["exponent"]:
        measure = (match["letter"] or "").upper() or "gEUD"
        argument = Amount(float(number) + 0.0, _UNITS[match["argument_unit"]])
    at_most = match["sign"] == "<" or match["aim"] == "min"
    aim = bool(match["aim"])
    return Statement(name, measure, argument, at_most, limit, priority, aim, place=place)
