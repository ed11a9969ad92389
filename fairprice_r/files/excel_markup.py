"""What an .xlsx or .xlsm says about its cells besides their values.

fastexcel reads the values, but tells nothing of merged cells, hidden rows, number formats or
formulas that were never calculated, and each of those changes what a table means. openpyxl shows
merged cells and hidden rows only after it has built a Python object for every cell. So a sheet's
XML is searched here, and not parsed, which keeps a big plain sheet quick.

The layout is that of ECMA-376, part 1. Rows and columns count from 0.
"""

import io
import posixpath
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree import ElementTree

import polars as pl

from fairprice_r.files.excel_formats import BUILT_IN, matters

_PLACES = {"row": pl.Int64, "column": pl.Int64}
_FORMULA = r"<f(?:\s[^>]*)?(?:/>|>[^<]*</f>)\s*"
_VALUE = r"(?:<v(?:\s[^>]*)?>[^<]*</v>)?"
_ROOT_TAG_WITHIN = 4096  # Characters from the start of a sheet.
_YES = ("1", "true")
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


class Span(NamedTuple):
    """A block of cells, with both of its ends."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass(frozen=True)
class Markup:
    merged: list[Span] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    uncalculated: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=_PLACES))
    """The row and column of each formula that has no result."""
    formatted: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=_PLACES))
    """The row, column, format and number of each number whose format adds to its meaning."""


def read_markup(data: bytes, sheet: str) -> Markup | None:
    """Give a sheet's markup, or None for a workbook in another format."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            package = _Package(archive)
            xml = package.sheet(sheet)
            formats = package.formats()
    except (*_ZIP_DAMAGE, ElementTree.ParseError, LookupError, ValueError):
        return None

    # Some programs put a prefix on every tag.
    prefix = re.search(r"<(\w+:)worksheet\b", xml[:_ROOT_TAG_WITHIN])
    if prefix:
        xml = xml.replace(f"<{prefix[1]}", "<").replace(f"</{prefix[1]}", "</")
    xml = _with_references(xml)
    merged = re.findall(r"""<mergeCell\s[^>]*?ref=["']([^"']+)""", xml)
    hidden = re.findall(r"""<row r="([0-9]+)"[^>]*\shidden=["'](?:1|true)""", xml)
    return Markup(
        merged=[_span(reference) for reference in merged],
        hidden_rows=[int(row) - 1 for row in hidden],
        uncalculated=_uncalculated(xml, package.awaits_calculation),
        formatted=_formatted(xml, formats),
    )


def with_old_errors(data: bytes) -> bytes | None:
    """Copy a workbook with every error value as #N/A, since fastexcel stops at #SPILL! and others.

    Gives None if there is nothing to change.
    """
    error = re.compile(
        rb"""(\st=["']e["'][^>]*>\s*(?:<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)\s*)?"""
        rb"<(?:\w+:)?v\b[^>/]*>)[^<]*"
    )
    copy = io.BytesIO()
    changes = 0
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(copy, "w") as new:
            for name in old.namelist():
                content, count = error.subn(rb"\1#N/A", old.read(name))
                changes += count
                new.writestr(name, content)
    except (*_ZIP_DAMAGE, ValueError):
        return None
    return copy.getvalue() if changes else None


def column_letters(column: int) -> str:
    """Name a column as Excel does.

    >>> column_letters(0), column_letters(27)
    ('A', 'AB')
    """
    before, last = divmod(column, 26)
    letter = chr(ord("A") + last)
    return column_letters(before - 1) + letter if before else letter


class _Package:
    """The parts of a workbook, which name one another in files of relationships."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.names = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        book = "xl/workbook.xml"
        if book not in self.names:
            book = self.related("")["officeDocument"]
        self.book = ElementTree.fromstring(self.read(book))
        self.parts = self.related(book)

    def read(self, path: str) -> bytes:
        return self.archive.read(self.names[path.lower()])

    def related(self, path: str) -> dict[str, str]:
        """Give the paths that a part refers to, both by their identifiers and by their types."""
        folder, name = posixpath.split(path)
        links = ElementTree.fromstring(self.read(posixpath.join(folder, "_rels", f"{name}.rels")))
        paths = {}
        for link in links:
            target = posixpath.normpath(posixpath.join(folder, link.get("Target", "")))
            for key in (link.get("Id", ""), posixpath.basename(link.get("Type", ""))):
                paths[key] = target.lstrip("/")
        return paths

    def sheet(self, name: str) -> str:
        sheets = {sheet.get("name"): sheet for sheet in self.book.iterfind(".//{*}sheet")}
        links = [link for key, link in sheets[name].items() if key.endswith("}id")]
        return self.read(self.parts[links[0]]).decode(errors="replace")

    def formats(self) -> dict[str, str]:
        """Give the number format of each style in which it matters."""
        path = self.parts.get("styles", "xl/styles.xml")
        if path.lower() not in self.names:
            return {}
        styles = ElementTree.fromstring(self.read(path))
        codes = dict(BUILT_IN)
        for custom in styles.iterfind("{*}numFmts/{*}numFmt"):
            codes[custom.get("numFmtId", "")] = custom.get("formatCode", "")
        used = (codes.get(xf.get("numFmtId", ""), "") for xf in styles.iterfind("{*}cellXfs/{*}xf"))
        return {str(style): code for style, code in enumerate(used) if matters(code)}

    @property
    def awaits_calculation(self) -> bool:
        """Whether it was saved with no calculation, as by a script. Excel clears the mark."""
        settings = self.book.find("{*}calcPr")
        if settings is None:
            return False
        return settings.get("fullCalcOnLoad") in _YES or settings.get("calcOnSave", "1") not in _YES


def _with_references(xml: str) -> str:
    """Make each row and cell start with its reference, which may be left out if it is the next."""
    rows_have_them = xml.count("<row ") == xml.count('<row r="') and "<row>" not in xml
    cells_have_them = xml.count("<c ") == xml.count('<c r="') and "<c>" not in xml
    if rows_have_them and cells_have_them:
        return xml
    row = 0  # From 1, as in a reference.
    column = -1

    def referenced(tag: re.Match[str]) -> str:
        nonlocal row, column
        given = re.search(r"""\sr=["'](\w+)["']""", tag[2])
        if tag[1] == "row":
            row = int(given[1]) if given else row + 1
            column = -1
            return f'<row r="{row}"{tag[2]}>'
        column = _span(given[1]).left if given else column + 1
        return f'<c r="{column_letters(column)}{row}"{tag[2]}>'

    return re.sub(r"<(row|c)\b([^>]*)>", referenced, xml)


def _span(reference: str) -> Span:
    """Read a reference such as B2:C5, or B2."""
    corners = re.findall(r"([A-Z]+)\$?([0-9]+)", reference.upper())
    rows = [int(digits) - 1 for _, digits in corners]
    columns = [_column_number(letters) for letters, _ in corners]
    return Span(top=min(rows), left=min(columns), bottom=max(rows), right=max(columns))


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _cells(xml: str, pattern: str) -> pl.DataFrame:
    """Give the cells that match a pattern, with their places, types and stored values."""
    matches = pl.Series("xml", [xml]).str.extract_all(pattern)[0].alias("xml")
    letters = matches.str.extract('^<c r="([A-Z]+)')
    numbers = {name: _column_number(name) for name in letters.drop_nulls().unique()}
    return pl.DataFrame(
        {
            "xml": matches,
            "row": matches.str.extract('^<c r="[A-Z]+([0-9]+)').cast(pl.Int64) - 1,
            "column": letters.replace_strict(numbers, default=None, return_dtype=pl.Int64),
            "type": matches.str.extract(r"""^[^>]*\st=["'](\w+)""").fill_null("n"),
            "value": matches.str.extract("([^>]*)</v>").fill_null(""),
        }
    ).drop_nulls(["row", "column"])


def _uncalculated(xml: str, awaits_calculation: bool) -> pl.DataFrame:
    """Find the formulas with no result, or with the 0 that XlsxWriter and others put in its place.

    A script may give true results too, and then some of those in the column are not 0.
    """
    if "</f>" not in xml:
        return pl.DataFrame(schema=_PLACES)
    formulas = _cells(xml, rf"<c r=[^>]*>\s*{_FORMULA}{_VALUE}")
    is_text = pl.col("type").is_in(["str", "inlineStr"])
    lacks_result = (pl.col("value") == "") & ~is_text
    if awaits_calculation:
        is_zero = pl.col("value").cast(pl.Float64, strict=False).eq_missing(0) & ~is_text
        could_be_placeholder = is_zero | (pl.col("value") == "")
        lacks_result |= could_be_placeholder.all().over("column")
    lacking = formulas.filter(lacks_result)

    # An array formula is written in the first of its cells only.
    arrays = lacking["xml"].filter(lacking["xml"].str.contains("""t=["']array"""))
    spans = [_span(ref) for ref in arrays.str.extract("""ref=["']([^"']+)""").drop_nulls()]
    return pl.concat([lacking.select(*_PLACES), cells_of(spans).select(*_PLACES)]).unique()


def cells_of(spans: list[Span]) -> pl.DataFrame:
    """List the row and column of every cell in some blocks, beside its block's corners."""
    blocks = pl.DataFrame(spans, schema=dict.fromkeys(Span._fields, pl.Int64), orient="row")
    rows = blocks.with_columns(row=pl.int_ranges("top", pl.col("bottom") + 1)).explode("row")
    return rows.with_columns(column=pl.int_ranges("left", pl.col("right") + 1)).explode("column")


def _formatted(xml: str, formats: dict[str, str]) -> pl.DataFrame:
    if not formats:
        return pl.DataFrame(schema=_PLACES)
    styled = rf"""<c r=[^>]*\ss=["'](?:{"|".join(formats)})["'][^>]*>"""
    cells = _cells(xml, rf"{styled}\s*(?:{_FORMULA})?{_VALUE}").filter(pl.col("type") == "n")
    style = pl.col("xml").str.extract(r"""\ss=["']([0-9]+)""")
    return cells.select(
        *_PLACES,
        format=style.replace(formats),
        number=pl.col("value").cast(pl.Float64, strict=False),
    ).drop_nulls()
