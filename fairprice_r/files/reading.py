"""One reader for every table file. The extension gives the format."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.excel_reader import read_workbook
from fairprice_r.files.formats import READABLE, Format, extension
from fairprice_r.files.inference import typed
from fairprice_r.files.r_reader import read_r
from fairprice_r.files.text_reader import TextReader

_OPTIONS: dict[Format, tuple[str, ...]] = {
    "text": ("encoding", "separator", "decimal"),
    "excel": ("decimal", "sheet"),
    "r": ("encoding", "sheet"),
}
_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "dot": "."}


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> pl.DataFrame:
    """Read CSV, TSV or .txt (gzipped too), Parquet, Arrow, Excel, .rda or .rds.

    The options are needed only where a file is ambiguous, and the error then names the one to give.
    A title or a totals row is left out with a warning. Values that a number type would change,
    such as 007, stay text.

    Args:
        path: The file. Its extension gives the format.
        encoding: Of a text file or of unmarked strings in an R file, such as "cp1252".
        separator: The character between the cells of a text file, or "tab".
        decimal: "." or ",", for numbers written as text.
        sheet: A workbook's sheet or an R file's table: its name, or its position from 1.

    Raises:
        InputError: The file is missing, damaged or ambiguous.
    """
    options = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    return Reader(Path(path).expanduser(), str(path), **options).read()


class Reader:
    """A file, with checked options. `name` is for messages."""

    def __init__(self, path: Path, name: str, **options: Any) -> None:
        self.path, self.name = path, name
        with naming(name):
            self.kind = _format(path)
            for option, value in options.items():
                if value is not None and option not in _OPTIONS.get(self.kind, ()):
                    raise InputError(
                        f"--{option} does not apply to {extension(path)} files. Leave it out."
                    )
            self.encoding, self.sheet = options.get("encoding"), options.get("sheet")
            self.separator = _separator(options.get("separator"))
            self.decimal = _decimal(options.get("decimal"))

    def text(self) -> TextReader:
        source, suffix = Path(self.name).name, extension(self.path)
        return TextReader(source, suffix, self.encoding, self.separator, self.decimal)

    def workbook(self) -> Chunk:
        data, source = self.path.read_bytes(), Path(self.name).name
        return read_workbook(data, source, sheet=self.sheet, decimal=self.decimal)

    def scan(self) -> pl.LazyFrame:
        """Any format but text. A workbook, an R file and an Arrow stream are read whole."""
        path = self.path
        if self.kind == "excel":
            return self.workbook().values.lazy()
        if self.kind == "r":
            return read_r(path.read_bytes(), sheet=self.sheet, encoding=self.encoding).values.lazy()
        with path.open("rb") as file:
            if self.kind == "arrow" and file.read(4) == b"\xff\xff\xff\xff":
                return pl.read_ipc_stream(path.read_bytes()).lazy()
        scan = pl.scan_parquet if self.kind == "parquet" else pl.scan_ipc
        return scan(path.absolute(), glob=False, hive_partitioning=False)

    def read(self) -> pl.DataFrame:
        with naming(self.name):
            if self.kind != "text":
                with damage(self.kind):
                    return self.scan().collect()
            with self.path.open("rb") as file:
                (chunk,) = self.text().chunks(file, -1, None, clean_all=True)
            return pl.DataFrame(list(map(typed, chunk.values)))


@contextmanager
def damage(kind: Format) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(
            f"It is not a valid {kind.title()} file: it is damaged, cut short or in another "
            "format. Copy or export it again."
        ) from error


@contextmanager
def naming(source: str | Path) -> Iterator[None]:
    """Put the file's name before whatever goes wrong in reading it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {source}. {error}") from error.__cause__
    except OSError as error:
        raise InputError(
            f"Cannot read {source}. {error.strerror or error}. Check its name and its permissions."
        ) from error


def _format(path: Path) -> Format:
    if path.is_dir():
        raise InputError("It is a folder. Name a file in it.")
    if not path.exists() and str(path).startswith("cas:"):
        raise InputError("It names a data set, not a file. Use load_dataset.")
    if not path.exists():
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(
            f"There is no such file.{suggestion(path.name, beside) or ' Check its name.'}"
        )
    if extension(path) not in READABLE:
        raise InputError(
            f"The extension gives a table's format, and must be one of {listing(READABLE, 30)}. "
            "Rename the file, or export it in one of these."
        )
    return READABLE[extension(path)]


def _separator(given: str | None) -> str | None:
    if given is None:
        return None
    separator = _NAMED.get(given, given)
    if len(separator) != 1 or not separator.isascii() or separator in "\"'\r\n\0":
        raise InputError(f"--separator takes one character, such as ';', or tab, not {given!r}.")
    return separator


def _decimal(given: str | None) -> str | None:
    decimal = None if given is None else _NAMED.get(given, given)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal takes '.' or ',', not {given!r}.")
    return decimal
