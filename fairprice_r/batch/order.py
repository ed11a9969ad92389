"""What a run is to write, and the pricing of one piece of its input."""

from dataclasses import dataclass, replace

import polars as pl

from fairprice_r.batch.tally import Tally
from fairprice_r.data import cells, problems
from fairprice_r.data.features import sources
from fairprice_r.errors import InputError, listing
from fairprice_r.files.layout import unused
from fairprice_r.files.streaming import Piece
from fairprice_r.tariff.pricing import Pricer
from fairprice_r.tariff.tariff import Tariff


@dataclass(frozen=True)
class Priced:
    """The result for one piece."""

    prices: pl.DataFrame
    rejects: pl.DataFrame | None
    tally: Tally
    size: int
    """The bytes of input that it stands for."""


@dataclass(frozen=True)
class Order:
    """A tariff, with the premiums to compute and the columns to pass through."""

    tariff: Tariff
    premiums: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    for_exposure: bool = False
    interval: float | None = None
    texts: tuple[str, ...] = ()
    rejecting: bool = False
    """Set bad rows aside, where otherwise they would stop the run."""
    many_files: bool = False
    retype: bool = False
    """Give a number column its type back where only rejected rows had made it text."""

    @property
    def _pricer(self) -> Pricer:
        return self.tariff._pricer(self.premiums)

    @property
    def columns(self) -> list[str]:
        """The columns that pricing reads."""
        names = sources(self._pricer.features)
        if self.for_exposure:
            names.append(self._pricer.exposure())
        return names

    @property
    def categories(self) -> list[str]:
        """The columns that pricing reads as codes."""
        features = self._pricer.features
        return [f.source for f in features if f.kind == "category" and not f.steps.reads_numbers]

    def price(self, piece: Piece) -> Priced:
        """The kept columns and then the premiums, in the input's row order."""
        with problems.located(piece.places):
            return self._price(piece)

    def _price(self, piece: Piece) -> Priced:
        file = piece.file.name if piece.file else "the data"
        kept = piece.chunk.given
        if self.keep:
            kept = pl.DataFrame(list(cells.pick(kept, self.keep, "`keep`").values()))
        batch = self._pricer.price(piece.chunk.values, self.for_exposure)
        added = batch.prices
        if self.interval is not None:
            added = added | self.tariff._intervals(self.premiums, self.interval).columns(batch)
        remedy = "choose the columns to pass through with `keep`"
        refuse_clash(kept.columns, list(added), remedy)
        if batch.problems and not self.rejecting:
            self._refuse(piece, batch.problems, file)
        prices = pl.DataFrame(kept.to_dict() | added)
        if self.retype:
            prices = prices.with_columns(self._retyped(kept, piece.chunk.values))
        if batch.problems:
            prices = prices.filter(batch.good)
        rejects = self._rejects(piece, batch.problems, file) if self.rejecting else None
        return Priced(prices, rejects, Tally.of(batch, piece.start, file), piece.size)

    def _refuse(self, piece: Piece, found: list[problems.Problem], file: str) -> None:
        in_file = [replace(p, positions=p.positions + piece.start) for p in found]
        remedy = "Correct these rows, or price the rest with `rejects=FILE`."
        if self.many_files or not _is_whole_file(piece):
            span = f"{piece.start + 1:,} to {piece.start + len(piece.chunk.given):,}"
            remedy = f"The run stopped there. The counts are for rows {span} of {file}.\n{remedy}"
        problems.refuse(in_file, remedy)

    def _retyped(self, kept: pl.DataFrame, values: pl.DataFrame) -> list[pl.Series]:
        """As numbers, the kept columns that are text although the tariff reads numbers in them."""
        features = self._pricer.features
        numeric = sources(f for f in features if f.kind == "number" or f.steps.reads_numbers)
        retyped = []
        for column in cells.pick(values, numeric, "this tariff").values():
            is_text = kept.schema.get(column.name) == pl.String
            if is_text and not cells.is_among(column.name, self.texts):
                numbers, _ = cells.parse_numbers(column)
                retyped.append(pl.Series(column.name, numbers))
        return retyped

    def _rejects(self, piece: Piece, found: list[problems.Problem], file: str) -> pl.DataFrame:
        """The bad rows as they came, each with its place in the file and what is wrong with it."""
        reasons = problems.reasons(found)
        rows = piece.chunk.given[reasons["row"] - 1]
        reasons = reasons.with_columns(pl.col("row") + piece.start)
        if self.many_files:
            reasons = reasons.select(pl.lit(file).alias("file"), pl.all())
        return rows.with_columns(c.alias(unused(c.name, rows.columns)) for c in reasons)


def _is_whole_file(piece: Piece) -> bool:
    if piece.start > 0:
        return False
    return piece.file is None or piece.size >= piece.file.content.stat().st_size


def refuse_clash(columns: list[str], prices: list[str], remedy: str) -> None:
    """Refuse a column named like a premium. Case does not count, as in Excel, SAS or SQL."""
    if clash := [name for name in columns if cells.fold(name) in prices]:
        raise InputError(
            f"The data already has a column named like a premium: {listing(clash)}. Rename it, "
            f"or {remedy}."
        )
