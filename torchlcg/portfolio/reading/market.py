"""The market that `read_returns` gives."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ...utils.files import PathLike
from .notes import Notes
from .options import Options


@dataclass(frozen=True, eq=False)
class Market:
    """Simple returns as fractions, oldest first.

    Args:
        returns: (periods, assets), float64.
        benchmark: (periods,), float64, or None.
        names: One for each asset.
        dates: The end of each period, if the files say.
        benchmark_name: The benchmark's column.
        notes: What was inferred, a sentence each.
    """

    returns: Tensor
    benchmark: Tensor | None
    names: list[str]
    dates: list[datetime] | None
    benchmark_name: str | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        periods, assets = self.returns.shape
        span = f", {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}" if self.dates else ""
        return (
            f"Market({assets} assets, {periods} periods{span}, benchmark={self.benchmark_name!r})"
        )


def read_returns(
    *paths: PathLike,
    benchmark: str | Literal[False] | None = None,
    kind: str | None = None,
    percent: bool | None = None,
    missing: str = "error",
    exclude: str | Iterable[str] = (),
    table: int | str | None = None,
    field: str | Literal[False] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Market:
    """Read prices or returns from CSV, TSV, Excel, Parquet or .mat files, or folders of them.

    What is left as None is inferred, and `Market.notes` says how. What cannot be inferred raises a
    ValueError that names the option to give. Absurd returns give a warning.

    Args:
        paths: Files or folders. Their assets are joined by date.
        benchmark: The column that is the benchmark and not an asset. By default it is
            `Index_Returns`, if there is one; False means none.
        kind: "prices", "returns", "log-returns" or "gross-returns" (1.02 for +2%).
        percent: Whether returns are in percent.
        missing: "error", "drop-rows" or "drop-assets". Nothing is ever filled in.
        exclude: Names of columns to leave out.
        table: A sheet's or variable's name, or a table's number from 1.
        field: Which of Open, Close, Adj Close and the like to read; False says that the columns
            are assets, whatever they look like.
        day_first: Whether 01/02/2024 is in February.
        decimal: The decimal mark, "." or ",".
        encoding: Of text files.

    Returns:
        A `Market`, which `optimize` takes in place of an array of returns.

    Raises:
        ValueError: If a file is damaged, ambiguous or too large. The message gives the place.
        FileNotFoundError: If a path does not exist.
    """
    from .assemble import absurd_values, assemble  # pandas is slow to import

    several = isinstance(exclude, Iterable) and not isinstance(exclude, str)
    left_out = tuple(map(str, exclude)) if several else (str(exclude),)
    options = Options(
        benchmark, kind, percent, missing, left_out, table, field, day_first, decimal, encoding
    )
    notes = Notes()
    frame, index_name = assemble(paths, options, notes)
    if warning := absurd_values(frame):
        notes.add(warning)
        warnings.warn(warning, stacklevel=2)
    names = [name for name in frame.columns if name != index_name]
    return Market(
        returns=torch.from_numpy(np.array(frame[names], order="C")),
        benchmark=torch.from_numpy(np.array(frame[index_name])) if index_name else None,
        names=names,
        dates=frame.index.to_numpy().tolist() if frame.index.dtype.kind == "M" else None,
        benchmark_name=index_name,
        notes=notes.sentences(),
    )
