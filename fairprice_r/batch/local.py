"""Pricing a stream on this machine."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import polars as pl

from fairprice_r import progress, threads
from fairprice_r.batch.order import Order
from fairprice_r.batch.tally import Tally
from fairprice_r.data.cells import is_among
from fairprice_r.errors import listing, suggestion, warn
from fairprice_r.files.formats import is_text
from fairprice_r.files.streaming import Piece, Stream
from fairprice_r.files.writing import staged


def price_stream(
    order: Order, stream: Stream, out: Path, rejects: Path | None, outputs: ExitStack
) -> Tally:
    """Price a stream's files. The outputs appear when `outputs` closes without an error."""
    types = None
    if not all(is_text(path) for path in (out, rejects) if path):
        types = stream.common_types(order.columns, order.texts, order.categories)
        # In these formats, one bad cell turns a column of numbers into text.
        has_untyped_cells = all(reader.kind in ("text", "excel") for reader in stream.readers)
        order = replace(order, retype=has_untyped_cells and order.rejecting and not is_text(out))
    with progress.step("Pricing", stream.size) as advance:
        return write(order, stream.pieces(order.columns, types), out, rejects, outputs, advance)


def write(
    order: Order,
    pieces: Iterable[Piece],
    out: Path,
    rejects: Path | None,
    outputs: ExitStack,
    advance: progress.Advance = lambda done: None,
) -> Tally:
    """Price pieces in order into `out`. Rejected rows wait on disk until that is written."""
    tally = Tally()
    pieces = _checking_texts(pieces, order.texts)
    with tempfile.TemporaryDirectory() as folder:
        spooled: list[Path] = []

        def prices() -> Iterator[pl.DataFrame]:
            for priced in threads.mapped(order.price, threads.ahead(pieces)):
                tally.add(priced.tally)
                # The first is kept even with no rows, so that the file has its columns.
                if priced.rejects is not None and (len(priced.rejects) or not spooled):
                    spooled.append(Path(folder, str(len(spooled))))
                    priced.rejects.write_ipc(spooled[-1], compression="lz4")
                advance(priced.size)
                yield priced.prices

        with closing(prices()) as chunks:  # type: ignore[type-var]
            outputs.enter_context(staged(chunks, out))
        if rejects:
            rejected = (pl.read_ipc(path.read_bytes()) for path in spooled)
            outputs.enter_context(staged(rejected, rejects))
    return tally


def _checking_texts(pieces: Iterable[Piece], texts: Sequence[str]) -> Iterator[Piece]:
    """Pass the pieces on, with a warning for each of `texts` that is not a column."""
    for number, piece in enumerate(pieces):
        if number == 0:
            columns = piece.chunk.given.columns
            for name in dict.fromkeys(texts):
                if not is_among(name, columns):
                    hint = suggestion(name, columns) or f" Its columns: {listing(columns, 40)}."
                    warn(f"`text` names {name}, but the data has no such column.{hint}")
        yield piece
