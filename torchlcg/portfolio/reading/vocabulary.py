"""The column names that data vendors use, as `key` leaves them."""

import re
import unicodedata


def key(name: object) -> str:
    """A name without case, accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", str(name)).casefold())


def _keys(words: str) -> tuple[str, ...]:
    return tuple(map(key, words.split()))


DATE = {
    *_keys("date dates datetime timestamp tradedate tradingdate datadate exchangedate asof"),
    *_keys("caldt dlycaldt mthcaldt observationdate asofdate datum data fecha tarih дата"),
    *_keys("日期 交易日期 日付 날짜 일자"),
}
# These are also tickers, so they name the dates only in the first column.
PERIOD = {"time", "day", "week", "month", "quarter", "year", "period"}
TICKER = (
    *_keys("ticker symbol permno tic asset security instrument stock fund isin ric code tscode"),
    *_keys("id name variable 股票代码 代码"),
)

ADJUSTED = (
    *_keys("adjclose adjustedclose closeadj adjusted adjprice adjustedprice clôtureajustée"),
    *_keys("totreturnindexgrossdvds cierreajustado fechamentoajustado 調整後終値 修正後終値"),
)
CRSP_RETURN = _keys("ret dlyret mthret retx dlyretx mthretx")
RETURN = ("return", "returns", *CRSP_RETURN[:3], "totalreturn", *CRSP_RETURN[3:])
# No asset is called one of these, so a single one shows that the columns are fields.
_SURE_CLOSE = (
    *_keys("close closelast closeprice closingprice lastprice pxlast dlyclose dlyprc mthprc"),
    *_keys("prccd prccm zamkniecie schlusskurs schluss clôture fermeture dernier cierre último"),
    *_keys("fechamento chiusura slotkoers slutkurs stängningskurs sluttkurs lukkekurs kapanış"),
    *_keys(
        "päätöskurssi záróár kursśredni закрытие ценазакрытия 收盘 收盘价 收盤 收盤價 終値 종가"
    ),
    *_keys("单位净值 基準価額 إغلاق الإغلاق"),
)
CLOSE = (
    *_SURE_CLOSE,
    *_keys("last price prices prc nav settle kurs koers cours prix precio preço prezzo cena цена"),
    *_keys("zuletzt letzter şimdi terakhir"),
)
SURE = {*ADJUSTED, *_SURE_CLOSE, *CRSP_RETURN[1:]} - {"adjusted"}
READABLE = (*ADJUSTED, *RETURN, *CLOSE, "value")  # best first
FIELDS = {
    *READABLE,
    *_keys("open high low volume vol vwap openint change turnover bid ask dividends dividend"),
    *_keys("stocksplits capitalgains prevclose trades adjopen adjhigh adjlow adjvolume divcash"),
    *_keys("splitfactor dividendamount splitcoefficient marketcap pxopen pxhigh pxlow pxvolume"),
    *_keys("pxbid pxask otwarcie najwyzszy najnizszy wolumen zmiana erster eröffnung hoch tief"),
    *_keys("volumen umsatz stuecke ouverture plushaut plusbas apertura abertura máximo mínimo"),
    *_keys(
        "máxima mínima massimo minimo открытие объём 开盘 最高 最低 成交量 始値 高値 安値 出来高"
    ),
    *_keys("max min mid offer geld brief quantity qty shares sharesoutstanding"),
    *_keys("开盘价 最高价 最低价 시가 고가 저가 거래량"),
}
SUMMARY = {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median", "stdev"}
# The names of sheets that say what they hold, and not whose it is.
DATA_SHEET = {*READABLE, *_keys("data history pricehistory quotes")}
ASSETS_TABLE, INDEX_TABLE = "assetsreturns", "indexreturns"
