"""What the user has said about a file."""

from dataclasses import dataclass
from numbers import Integral

from rcgrid.data.files.missing import MissingCodes
from rcgrid.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_table`, which documents them."""

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    header: int | None
    names: tuple[str, ...] | None
    skip: frozenset[int]
    text: tuple[str, ...]
    missing: MissingCodes
    value_labels: bool
    as_labels: tuple[str, ...]
    as_codes: tuple[str, ...]
    drop_non_answers: tuple[str, ...]
    drop_by: tuple[str, ...]
    blank_non_answers: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal= must be "." or ",", not {self.decimal!r}.')
        separator = self.separator
        if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
            raise DataError(f'separator= must be one character, such as ";", not {separator!r}.')
        if not all(isinstance(line, Integral) and line > 0 for line in self.skip):
            raise DataError("skip= must list line numbers, counted from 1, as in skip=[2, 3].")
        if self.header is not None and not (isinstance(self.header, Integral) and self.header >= 0):
            raise DataError(f"header= must be a line number, counted from 1, not {self.header!r}.")
        if self.header == 0 and self.names is None:
            raise DataError(
                "header=0 says that the file has no column names, so give them with names=. "
                "Lines count from 1: if the names are on the first line, pass header=1."
            )
        if self.drop_by and not self.drop_non_answers:
            raise DataError("drop_by= needs drop_non_answers=, which names the choice column.")
        for one, other in ("as_labels", "as_codes"), ("drop_non_answers", "blank_non_answers"):
            if both := set(getattr(self, one)) & set(getattr(self, other)):
                raise DataError(f"{min(both)!r} is in both {one}= and {other}=. Keep one.")

    def check_suits(self, kind: str) -> None:
        """Refuse an argument that this kind of file would ignore."""
        suits = {
            "sheet": ["Excel"],
            "encoding": ["text", "Stata", "SPSS"],
            "separator": ["text"],
            "decimal": ["text", "Excel"],
            "header": ["text", "Excel"],
            "skip": ["text", "Excel"],
        }
        for name, kinds in suits.items():
            if kind not in kinds and getattr(self, name) not in (None, frozenset()):
                raise DataError(f"{name}= does not apply to {kind} files. Leave it out.")
