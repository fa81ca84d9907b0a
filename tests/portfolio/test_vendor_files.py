"""Files as vendors and terminals write them, and errors whose advice can be followed."""

import re
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchlcg.portfolio import read_returns
from torchlcg.portfolio.reading import workbooks

RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2023-01-02", periods=40, name="Date")
CLOSE = pd.Series(80 * np.exp(RNG.normal(0, 0.02, 40).cumsum()), DAYS).round(2)
OPEN = (CLOSE.shift().fillna(80) * np.exp(RNG.normal(0, 0.003, 40))).round(2)
FIELDS = {
    "o": OPEN,
    "h": (np.maximum(OPEN, CLOSE) * RNG.uniform(1, 1.01, 40)).round(2),
    "l": (np.minimum(OPEN, CLOSE) * RNG.uniform(0.99, 1, 40)).round(2),
    "c": CLOSE,
    "v": pd.Series(RNG.integers(10**4, 10**5, 40), DAYS),
    "p": (100 * CLOSE.pct_change()).fillna(0.5).round(2),
    "d": CLOSE.diff().fillna(0.1).round(2),
}
RETURNS = CLOSE.pct_change()[1:].to_numpy()
GREEK = "Άνοιγμα", "Υψηλό", "Χαμηλό", "Κλείσιμο", "Όγκος", "Ποσοστό", "Διαφορά"
UNKNOWN = dict(zip(FIELDS, GREEK, strict=True))


def bars(order):
    return pd.DataFrame({UNKNOWN[field]: FIELDS[field] for field in order})


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "ALFA.csv").write_text(text, encoding="utf-8")
        return read_returns(tmp_path / "ALFA.csv", **options)

    return write_and_read


def assert_is_the_one_asset(market, name="ALFA", periods=39):
    assert market.names == [name]
    np.testing.assert_allclose(market.returns[:, 0], RETURNS[:periods], atol=1e-12)


@pytest.mark.parametrize(
    "order", ["ohlcv", "ochl", "cohlvp", "lhco", "vhloc", "cp", "dcv", "cv", "hlc", "chlv"]
)
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_fields_in_an_unknown_language_are_told_by_their_values(read, order, style):
    assert_is_the_one_asset(read(bars(order)[::-1].to_csv(**style)))


def test_a_few_rows_of_bars_are_enough(read):
    assert_is_the_one_asset(read(bars("ohlc")[:5].to_csv()), periods=4)


def test_a_row_per_ticker_in_an_unknown_language(read):
    both = pd.concat([bars("ochl").assign(Τίτλος="A"), (2 * bars("ochl")).assign(Τίτλος="B")])
    assert_is_the_one_asset(read(both.to_csv(), exclude="B"), "A")


@pytest.mark.parametrize("names", ["PE_RATIO PX_LAST EPS", "Rendement Clôture Bêta", "甲 終値 乙"])
def test_a_word_for_the_close_marks_the_others_as_fields(read, names):
    table = pd.DataFrame(dict(zip(names.split(), (OPEN / 4, CLOSE, OPEN / 9), strict=True)))
    assert_is_the_one_asset(read(table.to_csv()))


@pytest.mark.parametrize("rows", [4, 12, 40])
@pytest.mark.parametrize("spread", [0, 0.01, 0.3])
@pytest.mark.parametrize("count", [3, 5])
def test_assets_that_move_together_stay_assets(read, rows, spread, count):
    rng, names = np.random.default_rng(rows), ["Alder", "Birch", "Cedar", "Larch", "Maple"]
    for _ in range(10):
        moves = rng.normal(0, 0.02, (rows, 1)) + rng.normal(0, 0.01, (rows, 5))
        prices = 100 * np.exp(moves.cumsum(0) - moves[0] + spread * rng.permutation(5))
        assert (
            read(pd.DataFrame(prices, DAYS[:rows], names).iloc[:, :count].to_csv()).names
            == names[:count]
        )


def test_crsp_codes_are_gaps_and_a_quote_is_a_price(read):
    table = pd.DataFrame({"PERMNO": 7, "PRC": CLOSE, "RET": CLOSE.pct_change().astype(object)})
    table.iloc[0, 2], table.iloc[-1, 2], table.iloc[3, 1] = "C", -99.0, -CLOSE.iloc[3]
    text = pd.concat([table, table.assign(PERMNO=8)]).to_csv(date_format="%Y%m%d")
    assert_is_the_one_asset(read(text, missing="drop-rows", exclude="8"), "7", 38)
    assert_is_the_one_asset(read(text, exclude=["RET", "8"]), "7")


def test_overlapping_downloads_and_dates_still_to_come(read):
    text = pd.concat([CLOSE[:30], CLOSE[20:]]).rename("ALFA").to_csv()
    market = read(text + "2023-03-01,\n2023-03-02\n")
    assert_is_the_one_asset(market)
    assert all(words in " ".join(market.notes) for words in ("10 rows that repeat", "last 2 dates"))


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), [2, 0, 3, 1]])
@pytest.mark.parametrize("form", ["%m/%d/%y", "%d-%b-%y"])
def test_two_digit_years_are_in_the_past(read, order, form):
    now = datetime.now().year
    dates = [datetime(now - age, 12, 30) for age in (99, 70, 30, 1)]
    returns = pd.Series([0.1, -0.1, 0.2, -0.2], pd.Index(dates, name="Date"), name="A")
    assert read(returns.iloc[order].to_csv(date_format=form)).dates == dates


def test_dates_in_order_may_span_more_than_a_century(read):
    dates = [datetime(year, 12, 31) for year in range(1891, 2020, 7)]
    returns = pd.Series(RETURNS[:19], pd.Index(dates, name="Date"), name="A")
    assert read(returns.to_csv(date_format="%m/%d/%y")).dates == dates


@pytest.mark.parametrize("epoch", [0, 1])
def test_an_old_workbook(tmp_path, epoch, monkeypatch):
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    book.dates_1904 = bool(epoch)
    sheet, style = book.add_sheet("Sheet1"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for row, (day, price) in enumerate([("Date", "Close"), *CLOSE.items()]):
        sheet.write(row, 0, day, style)
        sheet.write(row, 1, price)
    book.save(str(path := tmp_path / "ALFA.xls"))
    assert_is_the_one_asset(market := read_returns(tmp_path))
    assert market.dates == list(DAYS[1:])
    monkeypatch.setattr(workbooks, "MAX_CELLS", 20)
    with pytest.raises(ValueError, match="too large"):
        read_returns(path)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match="damaged"):
        read_returns(path)


def test_a_workbook_with_statistics_on_top_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "History"
    top = [["Summary"], ["Price"], ["Most", 90, DAYS[3], "Up", 2], ["Least", 70, DAYS[5]], []]
    for sheet, rows in ((book.active, top), (book.create_sheet("Peers"), [])):
        for row in [*rows, ["Date", "Close"], *(CLOSE if rows else OPEN).items()]:
            sheet.append(row)
    book.save(tmp_path / "ALFA.xlsx")
    assert_is_the_one_asset(read_returns(tmp_path / "ALFA.xlsx"))
    book.active.delete_rows(3, 50)
    book.save(tmp_path / "ALFA.xlsx")
    with pytest.raises(ValueError, match="'History' has no rows of numbers"):
        read_returns(tmp_path / "ALFA.xlsx")


def spoilt(frame, column):
    frame = frame.astype(object)
    frame.iloc[7, column] = "oops"
    return frame


NAMED = pd.DataFrame({"Close": CLOSE, "Adj Close": CLOSE})
UNCLEAR = bars("ochl").assign(Άνοιγμα=(CLOSE + FIELDS["l"]) / 2, Κλείσιμο=(CLOSE + FIELDS["l"]) / 2)
ADVISED = {
    "a word in a field": (spoilt(NAMED, 1), "Close"),
    "a word in an asset": (spoilt(NAMED.set_axis(["A", "B"], axis=1), 1), "B"),
    "a word for a ticker": (spoilt(NAMED.assign(Ticker="A"), 1), "Close"),
    "no telling the close": (UNCLEAR, "Κλείσιμο"),
    "two instruments": (bars("ohlc").join(3 * bars("ohlc").add_suffix("Β")), None),
    "no high and low": (bars("ocv"), "Κλείσιμο"),
    "quotes": (pd.DataFrame({"Bid": CLOSE, "Ask": CLOSE + 0.1}), "Bid"),
    "no closing price": (pd.DataFrame({"Open": OPEN, "High": OPEN, "Low": OPEN}), "Open"),
    "prices among returns": (pd.DataFrame({"A": OPEN.pct_change(), "B": CLOSE})[1:], "B"),
    "a gap": (pd.DataFrame({"A": CLOSE, "B": OPEN[3:]}), None),
}


@pytest.mark.filterwarnings("ignore:.*absurd")
@pytest.mark.parametrize("case", ADVISED)
def test_every_option_that_an_error_advises_works(read, case):
    frame, name = ADVISED[case]
    with pytest.raises(ValueError) as caught:
        read(frame.to_csv())
    advice = re.findall(r"(\w+)=(\S+) \(--", str(caught.value))
    assert advice
    for option, value in advice:
        value = {"NAME": name, "False": False}.get(value, value.strip("'"))
        assert read(frame.to_csv(), **{option: value}).returns.numel()
