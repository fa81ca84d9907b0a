"""From a table in any layout to one column of numbers per asset, oldest row first."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import vocabulary as words
from .dates import are_digit_dates, mostly_dates, parse_dates, row_name
from .limits import MAX_NUMBERS, require_within
from .notes import Notes, listing, quoted
from .numbers import decimal_mark, is_number, is_prose, parse_numbers
from .options import Options, option
from .table import Column, Table, as_text
from .vocabulary import key


@dataclass
class Block:
    """The numbers of one table."""

    place: str
    frame: pd.DataFrame  # by date if the table has dates, else by position; NaN where missing
    lines: pd.Series  # each row's place in the file, where it has just one
    line_word: str
    kind: str | None  # as far as the table's own words say
    says_percent: bool
    fractions: list[str]  # the columns that had percent signs
    excluded: list[str]

    def at(self, name: str, label: object) -> str:
        line = f", {self.line_word} {self.lines[label]}" if label in self.lines.index else ""
        return f"{self.place}{line} ({row_name(label)}), column {quoted(name)}"


def is_one_asset(table: Table) -> bool:
    """Whether the columns are Open, High, Close and the like, and not assets."""
    return len(table.header) == 1 and _are_fields(
        [name for name in table.header[0] if key(name) not in {"", *words.DATE, *words.PERIOD}]
    )


def _are_fields(names: list[str]) -> bool:
    # LOW and OPEN are also tickers, so one such name among others decides nothing.
    known = [key(name) for name in names if key(name) in words.FIELDS]
    if any(name in words.READABLE for name in known):
        return len(known) > 2 or 2 * len(known) > len(names) or "close" in known
    return len(known) > 2 and 2 * len(known) > len(names)


def read_block(table: Table, options: Options, notes: Notes) -> Block:
    names = table.header[-1] if table.header else [""] * len(table.columns)
    free = list(range(len(names)))
    index = _take_index(table, names, free, options, notes)
    ticker_at = _ticker_column(table, names, free, index)
    if ticker_at is not None:
        free.remove(ticker_at)
    remarks = [at for at in free if is_prose(table.columns[at])]
    if remarks and len(remarks) < len(free):
        labels = listing(quoted(names[at] or f"column {at + 1}") for at in remarks)
        notes.add(f"left out {labels}, for holding words and no numbers", table.place)
        free = [at for at in free if at not in remarks]
    if not free:
        raise ValueError(f"{table.place} has no column of prices or returns")
    assets, field = _assets(table, names, free, ticker_at is not None, options, notes)

    excluded = [name for name in assets if name in options.exclude]
    assets = {name: at for name, at in assets.items() if name not in excluded}
    mark = decimal_mark(table, [table.columns[at] for at in assets.values()], options, notes)
    parsed = {
        name: parse_numbers(table, table.columns[at], name if ticker_at is None else field, mark)
        for name, at in assets.items()
    }
    frame = pd.DataFrame({name: values for name, (values, _) in parsed.items()}, index=index)
    fractions = [name for name, (_, signed) in parsed.items() if signed]
    lines = pd.Series(table.lines, index=index)
    if ticker_at is None:
        _require_once(table, index, "the date")
        _note_order(table, index, notes)
    else:
        frame = _spread(table, frame.iloc[:, 0], table.columns[ticker_at])
        notes.add(f"one row per date and {quoted(names[ticker_at])}", table.place)
        excluded = [name for name in frame.columns if name in options.exclude]
        frame, lines = frame.drop(columns=excluded), lines.iloc[:0]
        fractions = list(frame.columns) if fractions else []

    excluded += [names[at] for at in remarks]
    kind = "prices" if key(field) in words.ADJUSTED + words.CLOSE else None
    if key(field) in words.RETURN or key(table.name) in (words.ASSETS_TABLE, words.INDEX_TABLE):
        kind = "returns"
    says_percent = bool(re.search(r"(?i)\bin (%|per ?cent\b)|[(\[](%|percent)[)\]]", table.title))
    says_percent |= all("%" in names[at] for at in assets.values())
    frame = frame.sort_index()
    return Block(
        table.place, frame, lines, table.line_word, kind, says_percent, fractions, excluded
    )


def _is_counter(column: Column, name: str) -> bool:
    """Row numbers, or labels such as T1, T2."""
    found = [re.fullmatch(r"([^\d.,-]*)(\d{1,5})", as_text(cell)) for cell in column]
    numbers = [int(match[2]) for match in found if match]
    if len(numbers) < len(column) or len(numbers) < 2:
        return False
    steps = set(np.diff(numbers).tolist())
    if key(name) in ("", "unnamed0") and numbers[0] < 1000:
        return steps == {1} or (name != "" and min(steps) > 0)
    return steps == {1} and numbers[0] in (0, 1)


def _take_index(
    table: Table, names: list[str], free: list[int], options: Options, notes: Notes
) -> pd.Index:
    """The rows' dates, or else their positions. Removes from `free` the columns that say so."""
    columns = table.columns
    unnamed = "unnamed0" if table.header and not names[0] else names[0]
    if len(free) > 1 and _is_counter(columns[0], unnamed):
        notes.add("the first column only numbers the rows", table.place)
        free.remove(0)
    first = free[0]
    found = [
        at for at in free if key(names[at]) in words.DATE and (at == first or names[at] != "DATA")
    ]
    found += [first] if key(names[first]) in words.PERIOD and not names[first].isupper() else []
    found = found or [at for at in free[:4] + free[-1:] if mostly_dates(columns[at])]
    unnamed_last = [at for at in free[-1:] if table.header and not names[at]]
    found = found or [at for at in (first, *unnamed_last) if are_digit_dates(columns[at])]
    if not found:
        notes.add("no dates, so the rows are taken as oldest first", table.place)
        return pd.RangeIndex(len(table.lines))
    free.remove(found[0])
    dates = columns[found[0]]
    for at in [at for at in free if key(names[at]) == "time" and ":" in str(columns[at][0])]:
        free.remove(at)
        pairs = zip(dates, columns[at], strict=True)
        dates = np.array([f"{as_text(day)} {time}" for day, time in pairs], dtype=object)
    return parse_dates(table, dates, options, notes)


def _ticker_column(table: Table, names: list[str], free: list[int], index: pd.Index) -> int | None:
    """The column that says which asset a row is about, if the table has one."""
    if not isinstance(index, pd.DatetimeIndex) or len(table.header) > 1:
        return None
    repeated = 3 * index.duplicated().sum() >= len(index)
    samples = {at: table.columns[at][:50] for at in free}
    texts = [at for at in free if all(cell != "" and not is_number(cell) for cell in samples[at])]
    for word in words.TICKER:
        for at in free:
            if key(names[at]) == word and (repeated or at in texts):
                return at
    return texts[0] if repeated and texts else None


def _assets(
    table: Table, names: list[str], free: list[int], is_long: bool, options: Options, notes: Notes
) -> tuple[dict[str, int], str]:
    """The column to read for each asset, and the field that they hold, if they are fields."""
    pairs = _tickers_and_fields(table, names, free, is_long or options.field is not None)
    if pairs is None:
        field, labels = "", [(_asset_name(table, names, at, free), at) for at in free]
    else:
        field = _pick_field(table, [field for _, field in pairs], options, notes)
        labels = [(pair[0], at) for pair, at in zip(pairs, free, strict=True) if pair[1] == field]
        if lacking := {ticker for ticker, _ in pairs} - {ticker for ticker, _ in labels}:
            raise ValueError(
                f"{table.place} has no {quoted(field)} for {listing(map(quoted, sorted(lacking)))};"
                f" choose another column with {option('field', 'NAME')}"
            )
    assets: dict[str, int] = {}
    for name, at in labels:
        if assets.setdefault(name, at) != at and name not in options.exclude:
            raise ValueError(
                f"{table.place}: duplicate name {quoted(name)} in columns {assets[name] + 1} and"
                f" {at + 1}; rename or remove one"
            )
    return ({field: assets[table.name]} if is_long else assets), field


def _asset_name(table: Table, names: list[str], at: int, free: list[int]) -> str:
    if table.header and not names[at]:
        raise ValueError(f"{table.place}: column {at + 1} has no name in the header")
    if len(free) == 1 and (not table.header or key(table.name) == words.INDEX_TABLE):
        return table.name
    return names[at] or f"Asset{at - free[0] + 1}"


def _tickers_and_fields(
    table: Table, names: list[str], free: list[int], expect_fields: bool
) -> list[tuple[str, str]] | None:
    """Each column's ticker and field, or None if the columns are plain assets."""
    if len(table.header) == 2:
        upper, last = [], ""
        for name in table.header[0]:  # a merged cell has its text in the first column only
            upper.append(last := name or last)
        pairs = [(upper[at], names[at]) for at in free]
        known = [sum(key(pair[side]) in words.FIELDS for pair in pairs) for side in (0, 1)]
        return pairs if known[1] >= known[0] else [(ticker, field) for field, ticker in pairs]
    if _are_fields([names[at] for at in free]):
        return [(table.name, names[at]) for at in free]
    split = [pair for at in free if (pair := _split_name(names[at]))]
    if len(split) == len(free) and len({field for _, field in split}) > 1:
        tickers = [ticker for ticker, _ in split]
        if len(set(tickers)) < len(tickers):
            return split
    return [(table.name, names[at]) for at in free] if expect_fields else None


def _split_name(name: str) -> tuple[str, str] | None:
    """The ticker and field of AAPL.Close, Adj Close_AAPL or ('Close', 'AAPL')."""
    name = name.strip("()'")
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"', '|[-._ :]+", name)]
    pairs = [pair for cut in cuts for pair in (cut, cut[::-1]) if key(pair[1]) in words.FIELDS]
    return max(pairs, key=lambda pair: len(pair[1]), default=None)


def _pick_field(table: Table, fields: list[str], options: Options, notes: Notes) -> str:
    fields = list(dict.fromkeys(fields))
    by_key = {key(field): field for field in reversed(fields)}
    wanted = words.READABLE if options.field is None else (key(options.field),)
    chosen = next((by_key[word] for word in wanted if word in by_key), None)
    if chosen is None and (len(fields) > 1 or options.field is not None):
        lacks = "column of closing prices" if options.field is None else repr(options.field)
        raise ValueError(
            f"{table.place} has no {lacks}; choose among {listing(map(quoted, fields))} with"
            f" {option('field', 'NAME')}"
        )
    if len(fields) > 1:
        caution = (
            ", which may not allow for splits and dividends" if key(chosen) in words.CLOSE else ""
        )
        notes.add(f"read the column {quoted(chosen)}{caution}", table.place)
    return chosen or fields[0]


def _require_once(table: Table, labels: pd.Index, what: str) -> None:
    if labels.has_duplicates:
        second = int(labels.duplicated().argmax())
        label = labels[second]
        text = f"{row_name(label[0])} {quoted(label[1])}" if labels.nlevels > 1 else row_name(label)
        first = table.lines[list(labels).index(label)]
        raise ValueError(
            f"{table.at(second)}: {what} {text} is a duplicate of {table.line_word} {first};"
            " remove one"
        )


def _note_order(table: Table, index: pd.Index, notes: Notes) -> None:
    if isinstance(index, pd.DatetimeIndex):
        order = "are out of order, so the rows were sorted"
        if index.is_monotonic_decreasing:
            order = "run newest first, so the rows were reversed"
        notes.add(
            f"dates {'run oldest first' if index.is_monotonic_increasing else order}", table.place
        )


def _spread(table: Table, values: pd.Series, column: Column) -> pd.DataFrame:
    """One column per ticker, in the order in which they first appear."""
    tickers = [as_text(cell) for cell in column]
    if "" in tickers:
        raise ValueError(f"{table.at(tickers.index(''))}: the ticker is missing")
    order = list(dict.fromkeys(tickers))
    require_within(len(order) * values.index.nunique(), MAX_NUMBERS, "numbers", table.place)
    labels = pd.MultiIndex.from_arrays([values.index, tickers])
    _require_once(table, labels, "the date and ticker")
    return values.set_axis(labels).unstack()[order]
