"""The files of a market, and the flags that say how to read them."""

import argparse
from dataclasses import fields

from ..portfolio import Market, read_returns
from ..portfolio.reading.options import DECIMALS, KINDS, MISSING, Options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files = "prices or returns: CSV, TSV, Excel, Parquet or .mat files, or a folder of them"
    parser.add_argument("files", nargs="+", metavar="FILE", help=files)
    group = parser.add_argument_group("reading the files (inferred where not given)")
    benchmark = group.add_mutually_exclusive_group().add_argument
    benchmark("--benchmark", metavar="NAME", help="the column that losses are measured against")
    benchmark(
        "--no-benchmark", dest="benchmark", action="store_const", const=False, help="use none"
    )
    add, either = group.add_argument, argparse.BooleanOptionalAction
    add("--kind", choices=KINDS, help="what the numbers are")
    add("--percent", action=either, help="whether returns are in percent")
    add("--missing", choices=MISSING, default="error", help="what to do about missing values")
    add("--exclude", action="append", default=[], metavar="NAME", help="leave out a column")
    add("--table", metavar="NAME", help="a sheet or variable, or a table's number from 1")
    add("--field", metavar="NAME", help="which of Open, Close, Adj Close... to read")
    add("--no-field", dest="field", action="store_const", const=False, help="columns are assets")
    add("--day-first", action=either, help="whether 01/02/2024 is in February")
    add("--decimal", choices=DECIMALS, metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of text files, such as cp1250")


def read(args: argparse.Namespace) -> Market:
    options = {field.name: getattr(args, field.name) for field in fields(Options)}
    return read_returns(*args.files, **options)
