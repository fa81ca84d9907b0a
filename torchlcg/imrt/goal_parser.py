"""Reads goals from strings and files."""

import codecs
import os
import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from ..utils.files import PathLike
from .case import Case
from .goals import Goal

Goals = PathLike | Goal | Iterable[str | Goal]

MAX_FILE_BYTES = 2**20
MAX_LINE_LENGTH = 1000
MAX_DOSE = 1e6

_EXAMPLES = "'PTV: V68 >= 95%', 'Core: D5 <= 25 Gy', 'BODY: Dmax <= 60' or 'Rectum: Dmean <= 30'"
_SIGNS = str.maketrans({**dict.fromkeys("≤≦⩽", "<="), **dict.fromkeys("≥≧⩾", ">="), "−": "-"})
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,3})?"
_DECIMAL_COMMA = re.compile(r"(?<=[0-9]),(?=[0-9]{1,2}(?![0-9]))")  # 2,500 might be thousands
_HINTS = {
    r"[0-9]\s*(cc|cm3|cm³|ml)\b": ": volumes are in %, not in cc",
    r"[0-9],[0-9]{3}": ": write numbers with no comma",
}
_GOAL = re.compile(
    rf"(?:d[ _]?(?P<statistic>max|min|mean)"
    rf"|(?P<letter>[dv])[ _]?(?P<argument>{_NUMBER}) ?(?P<argument_unit>c?gy|%)?)"
    rf" ?(?P<sign>[<>]) ?=? ?(?P<limit>{_NUMBER}) ?(?P<limit_unit>c?gy|%)?"
    r"(?: ?[,;]? ?[(\[]? ?priority ?[=:]? ?(?P<priority>[0-9]{1,6}) ?[)\]]?)?"
)


def parse_goals(goals: Goals, case: Case | None = None) -> list[Goal]:
    """Goals from a list of strings, one string of lines, or the path of a file of them.

    With a `case`, names are matched to its structures, ignoring letter case and spaces.
    Goals without a priority rank after all that have one.
    """
    parsed: list[Goal] = []
    for place, line in _lines(goals):
        try:
            goal = line if isinstance(line, Goal) else _parse_line(line)
            if case is not None:
                goal = replace(goal, structure=_find_structure(goal.structure, case.structures))
        except ValueError as error:
            text = str(line)
            shown = text if len(text) <= 80 else text[:77] + "..."
            raise ValueError(f"{place}, {shown!r}: {error}") from None
        parsed.append(goal)
    if not parsed:
        raise ValueError(f"no goals were given; write one a line, such as {_EXAMPLES}")
    last = max(goal.priority for goal in parsed) + 1
    return [goal if goal.priority else replace(goal, priority=last) for goal in parsed]


def _lines(goals: Goals) -> Iterable[tuple[str, str | Goal]]:
    """Each goal, with where it stands."""
    label = "goal"
    if isinstance(goals, os.PathLike) or (isinstance(goals, str) and _names_a_file(goals)):
        label, goals = f"{goals}, line", _read_text(Path(goals))
    if isinstance(goals, str | Goal):
        goals = [goals]
    if not isinstance(goals, Iterable) or isinstance(goals, dict):
        raise TypeError(f"goals must be a list of strings or a path, not {type(goals).__name__}")
    lines: list[str | Goal] = []
    for item in goals:
        if isinstance(item, str):
            lines += [line.strip() for line in item.replace("\ufeff", "").splitlines() or [""]]
        elif isinstance(item, Goal):
            lines.append(item)
        else:
            raise TypeError(f"each of goals must be a string, not {type(item).__name__}")
    for number, line in enumerate(lines, 1):
        if isinstance(line, Goal) or (line and not line.startswith("#")):
            yield f"{label} {number}", line


def _names_a_file(text: str) -> bool:
    """Whether `text` is meant as a path, so that a mistyped one is not called a malformed goal."""
    return os.path.exists(text) or bool(re.fullmatch(r"[^<>=≤≥\0\n]{1,250}\.[A-Za-z]{1,5}", text))


def _read_text(path: Path) -> str:
    if not path.exists():
        raise FileNotFoundError(f"there is no goals file {path}")
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is too large for a goals file: over {MAX_FILE_BYTES:,} bytes")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _parse_line(line: str) -> Goal:
    """The goal on `line`, with priority 0 if it gives none."""
    try:
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError("the line is too long")
        # A name may hold colons, so try each colon as the one that ends it.
        for colon in re.finditer("[:：]", line):
            name, rest = line[: colon.start()].strip(), line[colon.end() :].partition("#")[0]
            rest = unicodedata.normalize("NFKC", rest).translate(_SIGNS).lower()
            rest = _DECIMAL_COMMA.sub(".", rest)
            if name and (match := _GOAL.fullmatch(" ".join(rest.split()))):
                return _goal(name, match)
        hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line, re.I))
        raise ValueError(f"malformed goal{next(hints, '')}")
    except ValueError as error:
        raise ValueError(f"{error}; write it like {_EXAMPLES}") from None


def _goal(name: str, match: re.Match[str]) -> Goal:
    sign = 1 if match["sign"] == "<" else -1
    priority = int(match["priority"] or 0)
    if match["priority"] and not priority:
        raise ValueError("priorities start at 1")
    if match["letter"] == "v":
        if match["limit_unit"] != "%":
            raise ValueError("a V goal's limit is a share of the volume and needs its % sign")
        level = _dose(match["argument"], match["argument_unit"])
        return Goal(name, "V", sign, level, _percent(match["limit"], "%"), priority)
    level = _dose(match["limit"], match["limit_unit"])
    percent = _percent(match["argument"], match["argument_unit"]) if match["letter"] else None
    metric = "D" + (match["statistic"] or "")
    if percent == 0:
        metric, percent = "Dmax", None
    if (metric, sign) in (("Dmax", -1), ("Dmin", 1)):
        raise ValueError(f"{metric} takes only {'<=' if sign < 0 else '>='}")
    return Goal(name, metric, sign, level, percent, priority)


def _dose(number: str, unit: str | None) -> float:
    if unit == "%":
        raise ValueError("a dose is in Gy or cGy, not in %")
    dose = float(Decimal(number).scaleb(-2 if unit == "cgy" else 0))
    if not 0 <= dose <= MAX_DOSE:
        raise ValueError(f"a dose must be from 0 to {MAX_DOSE:,.0f} Gy")
    return abs(dose)


def _percent(number: str, unit: str | None) -> float:
    if unit not in (None, "%") or not 0 <= float(number) <= 100:
        raise ValueError("a share of the volume must be from 0 to 100%")
    return abs(float(number))


def _find_structure(name: str, known: Collection[str]) -> str:
    if name in known:
        return name
    matches = [other for other in known if _folded(other) == _folded(name)]
    if len(matches) != 1:
        kind, names = "ambiguous" if matches else "unknown", ", ".join(matches or known)
        raise ValueError(f"{kind} structure {name[:80]!r}; the case has {names}")
    return matches[0]


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())
