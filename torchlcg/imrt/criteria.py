"""PortPy's files of clinical criteria."""

import json
import re
import warnings
from typing import Any

from ..utils.arrays import as_number, as_positive
from .goal_syntax import Amount, Statement

_MEASURES = {"max_dose": "Dmax", "mean_dose": "Dmean", "dose_volume_V": "V", "dose_volume_D": "D"}
_ARGUMENTS = {"V": ("dose_gy", "dose_perc"), "D": ("volume_perc", "volume_cc")}
_LIMIT = re.compile(r"(limit|goal)_(dose_gy|dose_perc|volume_perc|volume_cc)")
_UNITS = {"gy": "Gy", "perc": "%", "cc": "cc"}
# PortPy evaluates any expression. Its own files use only multiples of the prescription.
_MULTIPLE = re.compile(r"(?:([0-9.]+)\*)?prescription_gy(?:\*([0-9.]+))?")


def read_criteria(text: str, path: str) -> tuple[list[Statement], float | None]:
    """The criteria, and the prescription in Gy. A limit has priority 1, and a goal priority 2."""
    statements, skipped, place = [], [], path
    try:
        protocol = json.loads(text)
        for number, criterion in enumerate(protocol["criteria"], 1):
            place = f"{path}, criterion {number}"
            found = _statements(criterion, place)
            statements += found
            skipped += [] if found else [f"{number} ({_kind(criterion)})"]
        place, prescription = path, None
        if "pres_per_fraction_gy" in protocol:
            factors = "pres_per_fraction_gy", "num_of_fractions"
            dose, fractions = (as_positive(protocol[key], key) for key in factors)
            prescription = round(dose * fractions, 9)
    except KeyError as error:
        raise ValueError(f"{place}: it has no {error}, which PortPy's criteria need") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{place}: these are not PortPy's criteria: {error}") from None
    if skipped:
        listed = ", ".join(skipped)
        warnings.warn(f"{path}: skipped as no limit on dose or volume: {listed}", stacklevel=5)
    return statements, prescription


def _kind(criterion: dict[str, Any]) -> str:
    return criterion["type"] if "type" in criterion else criterion["name"]


def _statements(criterion: dict[str, Any], place: str) -> list[Statement]:
    if not (measure := _MEASURES.get(_kind(criterion))):
        return []
    parameters, limits, argument = criterion["parameters"], criterion["constraints"], None
    at_most = "lower" not in (limits.get("bound_type"), limits.get("constraint_type"))
    if keys := _ARGUMENTS.get(measure):
        key = next((key for key in keys if key in parameters), keys[0])
        if not (argument := _amount(key, parameters[key])):
            return []
        if parameters.get("coldest"):  # the bound is then on the rest of the volume
            measure, at_most = ("CV", not at_most) if measure == "V" else ("DC", at_most)
    name, definition = str(parameters["structure_name"]), str(parameters.get("structure_def", ""))
    source: dict[str, Any] = {"optional": True, "definition": definition, "place": place}
    return [
        Statement(name, measure, argument, at_most, limit, 1 if key[0] == "l" else 2, **source)
        for key, value in limits.items()
        if _LIMIT.fullmatch(key) and (limit := _amount(key, value))
    ]


def _amount(key: str, value: Any) -> Amount | None:
    """None for a placeholder, such as "N/A" or -1."""
    if isinstance(value, str):
        found = _MULTIPLE.fullmatch(value.replace(" ", ""))
        factor = found and float(found[1] or 1) * float(found[2] or 1)
        return Amount(round(100 * factor, 9), "%") if factor else None
    number = as_number(value, key)
    return Amount(number, _UNITS[key.rpartition("_")[2]]) if number >= 0 else None
