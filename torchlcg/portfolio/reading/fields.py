"""Tells one instrument's fields, such as Open and Close, from assets: by name, or by value."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...utils.arrays import Array
from .numbers import rough_numbers
from .table import Column
from .vocabulary import FIELDS, READABLE, SURE, key

_ROWS, _COLUMNS = 250, 24  # that are looked at
_FEW_ROWS = 20  # in fewer, four assets may keep their order by chance
_MOST = 0.9  # of the rows must show a pattern; vendors' files have faulty ones
_WIDEST_BAR = 8  # in typical moves; a day's range is about two, and assets drift far apart


class Fields(NamedTuple):
    """What the values show. Columns go by their place among those given."""

    price: int | None  # the closing price, if the values tell
    instruments: int = 1


def named_as_fields(names: list[str]) -> bool:
    # LOW and OPEN are also tickers, so one such name among others decides nothing.
    known = [key(name) for name in names if key(name) in FIELDS]
    several, most = len(known) > 2, 2 * len(known) > len(names)
    if any(name in READABLE for name in known):
        return several or most or not SURE.isdisjoint(known)
    return several and most


def valued_as_fields(names: list[str], columns: list[Column], rows: Array) -> Fields | None:
    """Looks for bars, or a price beside its change or its volume, in `rows`, the oldest first."""
    names, rows = names[:_COLUMNS], rows[-_ROWS:]
    if len(names) < 2 or len(rows) < 3 or _named_alike(names, len(rows)):
        return None
    values = np.array([rough_numbers(column[rows]) for column in columns[:_COLUMNS]])
    numeric = [at for at, own in enumerate(values) if np.isfinite(own).mean() > 0.5]
    values = values[numeric][:, np.isfinite(values[numeric]).all(0)]
    if len(numeric) < 2 or values.shape[1] < 3:
        return None
    bars = list(_bars(values))
    price = _with_change(values) if bars or len(numeric) <= 6 else None
    if price is None:
        price = _close_of(values, *bars[0]) if bars else _with_volume(values)
    if price is None and not bars:
        return None
    instruments = len({at for bar in bars for at in bar}) // 4 or 1
    return Fields(None if price is None else numeric[price], instruments)


def _named_alike(names: list[str], rows: int) -> bool:
    """Tickers, or Fund A, Fund B: such names outweigh a short run of values."""
    if rows >= _FEW_ROWS or {"o", "h", "l", "c"} <= set(map(key, names)):
        return False
    tickers = all(re.fullmatch(r"[A-Z\d.^=-]{0,6}", name) for name in names)
    return tickers or len({re.sub(r"(\d+|[ _]\w)$", "", name) for name in names}) == 1


def _bars(values: Array) -> Iterator[tuple[int, int, int, int]]:
    """The high, the low and two prices between them, among five columns side by side."""
    positive = np.flatnonzero((values > 0).all(1)).tolist()
    for at, first in enumerate(positive):
        for others in itertools.combinations(positive[at + 1 : at + 5], 3):
            four = np.array([first, *others])
            own, order = values[four], np.argsort(values[four].sum(1), kind="stable")
            low, high = own[order[0]], own[order[3]]
            inside = ((own >= low) & (own <= high)).all(0).mean() >= _MOST
            moves = np.diff(own, axis=1)
            narrow = 0 < np.median(high - low) <= _WIDEST_BAR * np.median(abs(moves))
            together = moves[order[0]] @ moves[order[3]] > 0
            if inside and narrow and together and np.ptp(own[:, 0]) > 0:  # not rebased to 100
                earlier, later = np.sort(four[order[1:3]]).tolist()
                yield four.item(order[3]), four.item(order[0]), earlier, later


def _close_of(values: Array, high: int, low: int, first: int, second: int) -> int | None:
    """A period opens near the last close. Failing that, the usual order of the columns tells."""
    after_first, after_second = (
        np.median(abs(values[opening, 1:] - values[closing, :-1]))
        for opening, closing in ((second, first), (first, second))
    )
    if max(after_first, after_second) > 1.5 * min(after_first, after_second):
        return first if after_first < after_second else second
    return second if first < min(high, low) and max(high, low) < second else None


def _with_change(values: Array) -> int | None:
    """The column whose change, in money or percent, another column gives."""
    for at in np.flatnonzero((values > 0).all(1)).tolist():
        step, others = np.diff(values[at]), np.delete(values, at, 0)[:, 1:]
        for change in (step, step / values[at, :-1], 100 * step / values[at, :-1]):
            size = np.median(abs(change))
            if size and ((abs(others - change) <= 0.02 * size).mean(1) >= _MOST).any():
                return at
    return None


def _with_volume(values: Array) -> int | None:
    """Of two columns, the steady one, if the other is large whole numbers that jump about."""
    if len(values) != 2 or values.shape[1] < _FEW_ROWS or (values <= 0).any():
        return None
    moves = np.median(abs(np.diff(np.log(values), axis=1)), 1)
    volume = values[moves.argmax()]
    counted = (volume == volume.round()).all() and np.median(volume) > 1000
    forgets = np.diff(np.log(volume)).std() > 0.5 * np.log(volume).std()  # prices wander instead
    return int(moves.argmin()) if counted and forgets and moves.max() > 5 * moves.min() else None
