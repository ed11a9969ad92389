"""What a run is to write, and the pricing of one piece of its input."""

from dataclasses import dataclass, replace

import polars as pl

from fairprice_r.batch.tally import Tally
from fairprice_r.data import cells, problems
from fairprice_r.errors import InputError, listing
from fairprice_r.files.layout import unused
from fairprice_r.files.streaming import Piece
from fairprice_r.tariff.tariff import Tariff


@dataclass(frozen=True)
class Priced:
    prices: pl.DataFrame
    rejects: pl.DataFrame | None
    tally: Tally
    size: int


@dataclass(frozen=True)
class Order:
    tariff: Tariff
    premiums: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    for_exposure: bool = False
    texts: tuple[str, ...] = ()
    rejecting: bool = False
    many_files: bool = False
    retype: bool = False
    """Give a number column its type back where only rejected rows had made it text."""

    @property
    def columns(self) -> list[str]:
        """Those that pricing reads."""
        sources = [feature.source for feature in self.tariff._pricer(self.premiums).features]
        return sources + [self.tariff._contents.spec.exposure] * self.for_exposure

    @property
    def categories(self) -> list[str]:
        """Those that pricing reads as codes."""
        features = self.tariff._pricer(self.premiums).features
        return [f.source for f in features if f.kind == "category" and not f.steps.reads_numbers]

    def price(self, piece: Piece) -> Priced:
        """The kept columns and then the premiums, in the input's row order."""
        with problems.located(piece.places):
            return self._price(piece)

    def _price(self, piece: Piece) -> Priced:
        given, file = piece.chunk.given, piece.file.name if piece.file else "the data"
        kept = (
            pl.DataFrame(list(cells.pick(given, self.keep, "--keep").values()))
            if self.keep
            else given
        )
        batch = self.tariff._pricer(self.premiums).price(piece.chunk.values, self.for_exposure)
        refuse_clash(
            kept.columns, list(batch.prices), "choose the columns to pass through with --keep"
        )
        if not self.rejecting and batch.problems:
            found = [replace(p, positions=p.positions + piece.start) for p in batch.problems]
            remedy = "Correct these rows, or price the rest with --rejects FILE."
            if self.many_files or piece.start or piece.size < _size(piece):
                span = f"{piece.start + 1:,} to {piece.start + len(given):,}"
                remedy = (
                    f"The run stopped there. The counts are for rows {span} of {file}.\n{remedy}"
                )
            problems.refuse(found, remedy)
        prices = pl.DataFrame(kept.to_dict() | batch.prices)
        if self.retype:
            prices = prices.with_columns(self._numbers(kept, piece.chunk.values))
        rejects = self._rejects(piece, batch.problems, file) if self.rejecting else None
        prices = prices.filter(batch.good) if batch.problems else prices
        return Priced(prices, rejects, Tally.of(batch, piece.start, file), piece.size)

    def _numbers(self, kept: pl.DataFrame, values: pl.DataFrame) -> list[pl.Series]:
        features = self.tariff._pricer(self.premiums).features
        sources = [f.source for f in features if f.kind == "number" or f.steps.reads_numbers]
        return [
            pl.Series(column.name, cells.parse_numbers(column)[0])
            for column in cells.pick(values, sources, "this tariff").values()
            if kept.schema.get(column.name) == pl.String
            and not cells.is_among(column.name, self.texts)
        ]

    def _rejects(self, piece: Piece, found: list[problems.Problem], file: str) -> pl.DataFrame:
        reasons = problems.reasons(found)
        rows = piece.chunk.given[reasons["row"] - 1]
        reasons = reasons.with_columns(pl.col("row") + piece.start)
        if self.many_files:
            reasons = reasons.select(pl.lit(file).alias("file"), pl.all())
        return rows.with_columns(c.alias(unused(c.name, rows.columns)) for c in reasons)


def _size(piece: Piece) -> int:
    return piece.file.content.stat().st_size if piece.file else 0


def refuse_clash(columns: list[str], prices: list[str], remedy: str) -> None:
    """Letter case does not count, as it does not in Excel, SAS or SQL."""
    if clash := [name for name in columns if cells.fold(name) in prices]:
        raise InputError(
            f"The data already has a column named like a premium: {listing(clash)}. Rename it, "
            f"or {remedy}."
        )
