"""What the user has said about the files, and how messages point to an option."""

from dataclasses import dataclass

KINDS = ("prices", "returns", "log-returns", "gross-returns")
MISSING = ("error", "drop-rows", "drop-assets")
DECIMALS = (".", ",")


@dataclass(frozen=True)
class Options:
    """The keywords of `read_returns`, checked. None means: infer it."""

    benchmark: str | bool | None
    kind: str | None
    percent: bool | None
    missing: str
    exclude: tuple[str, ...]
    table: int | str | None
    field: str | bool | None
    day_first: bool | None
    decimal: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        for name, choices in (
            ("kind", (None, *KINDS)),
            ("missing", MISSING),
            ("decimal", (None, *DECIMALS)),
            ("percent", (None, True, False)),
            ("day_first", (None, True, False)),
        ):
            if (value := getattr(self, name)) not in choices:
                listed = ", ".join(map(repr, choices))
                raise ValueError(f"{name} must be one of {listed}, not {value!r}")
        if not isinstance(self.encoding, str | None):
            raise TypeError(f"encoding must be a string, not {self.encoding!r}")
        for name in ("benchmark", "field"):
            if (value := getattr(self, name)) is not False and not isinstance(value, str | None):
                raise TypeError(f"{name} must be a column's name, not {value!r}")
        if isinstance(self.table, bool) or not isinstance(self.table, int | str | None):
            raise TypeError(f"table must be a name or a number from 1, not {self.table!r}")
        if self.percent and self.kind == "prices":
            raise ValueError(f"{option('percent', True)} is for returns, not for prices")
        try:
            "".encode(self.encoding or "utf-8")  # also refuses codecs that are not for text
        except LookupError:
            raise ValueError(f"encoding {self.encoding!r} is not a known text encoding") from None


def option(name: str, value: str | bool) -> str:
    """An option as Python and the command line spell it. Capitals stand for the user's value."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value if value.isupper() else repr(value)} (--{flag} {value})"
