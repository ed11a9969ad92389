"""Which reader a file gets, and with which options."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.files import columnar
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.excel_reader import read_workbook
from fairprice_r.files.formats import COMPRESSIONS, READABLE, Format, extension
from fairprice_r.files.inputs import File, naming
from fairprice_r.files.layout import usable_names
from fairprice_r.files.packing import sniffed
from fairprice_r.files.r_reader import read_r
from fairprice_r.files.sas_reader import read_sas
from fairprice_r.files.text_reader import TextReader

_OPTIONS: dict[Format, tuple[str, ...]] = {
    "text": ("encoding", "separator", "decimal"),
    "excel": ("decimal", "sheet"),
    "r": ("encoding", "sheet"),
    "sas": ("encoding",),
}
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "dot": "."}


class Reader:
    """A file, with checked options."""

    def __init__(self, file: File, texts: Collection[str] = (), **options: Any) -> None:
        """`texts` names the columns of a workbook to give as the spreadsheet shows them."""
        self.texts = texts
        self.path = file.content
        self.name = file.name
        self.source = Path(file.name).name
        options |= file.options
        with naming(self.name):
            self.kind = _format(self.path)
            for option, value in options.items():
                if value is not None and option not in _OPTIONS.get(self.kind, ()):
                    raise InputError(
                        f"`{option}` does not apply to {extension(self.path) or 'R'} files. "
                        "Leave it out."
                    )
            self.encoding = options.get("encoding")
            self.sheet = options.get("sheet")
            self.separator = _separator(options.get("separator"))
            self.decimal = _decimal(options.get("decimal"))

    def text(self) -> TextReader:
        suffix = extension(self.path)
        return TextReader(self.source, suffix, self.encoding, self.separator, self.decimal)

    def scan(self) -> pl.LazyFrame:
        """A Parquet or an Arrow file."""
        return columnar.scan(self.path, self.kind, self.source)

    def whole(self, needed: Collection[str] | None) -> Chunk:
        """All the rows. An unclear decimal mark is refused in the `needed` columns, or in all."""
        if self.kind == "text":
            with self.path.open("rb") as file:
                (chunk,) = self.text().chunks(file, -1, needed, clean_all=True)
            return chunk
        if self.kind == "excel":
            data = self.path.read_bytes()
            return read_workbook(
                data,
                self.source,
                sheet=self.sheet,
                decimal=self.decimal,
                needed=needed,
                texts=self.texts,
            )
        if self.kind == "r":
            return read_r(self.path.read_bytes(), sheet=self.sheet, encoding=self.encoding)
        if self.kind == "sas":
            return _with_usable_names(read_sas(self.path, encoding=self.encoding), self.source)
        with refusing_damage(self.kind):
            table = self.scan().collect()
        return Chunk(table, table)


def _with_usable_names(chunk: Chunk, source: str) -> Chunk:
    """SAS, too, allows a name such as *."""
    names = usable_names(chunk.given.columns, source)
    given = pl.DataFrame(dict(zip(names, chunk.given, strict=True)))
    values = pl.DataFrame(dict(zip(names, chunk.values, strict=True)))
    return Chunk(given, values, chunk.shown_rows)


@contextmanager
def refusing_damage(kind: Format) -> Iterator[None]:
    """Turn a library's failure to read a Parquet or an Arrow file into a refusal."""
    try:
        yield
    except PermissionError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(
            f"It is not a valid {kind.title()} file: it is damaged, cut short or in another "
            "format. Copy or export it again."
        ) from error


def _format(path: Path) -> Format:
    if not path.exists() and str(path).startswith("cas:"):
        raise InputError("It names a data set, not a file. Use load_dataset.")
    if not path.exists():
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(
            f"There is no such file.{suggestion(path.name, beside) or ' Check its name.'}"
        )
    kind = READABLE.get(extension(path))
    # R's save and saveRDS take any name, and .dat is a common one.
    if kind in (None, "text") and sniffed(path) in (".rda", ".rds"):
        return "r"
    if kind is None:
        plain = [suffix for suffix in READABLE if not suffix.endswith(COMPRESSIONS)]
        raise InputError(
            f"The extension gives a table's format, and must be one of {listing(plain, 30)}, or "
            f"for a packed table .zip, {listing(COMPRESSIONS)}. Rename the file, or export it in "
            "one of these."
        )
    return kind


def _separator(given: str | None) -> str | None:
    if given is None:
        return None
    separator = _NAMED.get(given, given)
    if len(separator) != 1 or not separator.isascii() or separator in "\"'\r\n\0":
        raise InputError(f"`separator` takes one character, such as ';', or tab, not {given!r}.")
    return separator


def _decimal(given: str | None) -> str | None:
    decimal = None if given is None else _NAMED.get(given, given)
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` takes '.' or ',', not {given!r}.")
    return decimal
