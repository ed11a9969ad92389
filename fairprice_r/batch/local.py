"""Pricing a stream on this machine."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import polars as pl

from fairprice_r import progress, threads
from fairprice_r.batch.order import Order
from fairprice_r.batch.tally import Tally
from fairprice_r.files.formats import is_text
from fairprice_r.files.streaming import Piece, Stream
from fairprice_r.files.writing import staged


def price_stream(
    order: Order, stream: Stream, out: Path, rejects: Path | None, outputs: ExitStack
) -> Tally:
    """The files appear when `outputs` closes without an error."""
    types = None
    if not all(is_text(path) for path in (out, rejects) if path):
        types = stream.common_types(order.columns, order.texts, order.categories)
        untyped = all(reader.kind in ("text", "excel") for reader in stream.readers)
        order = replace(order, retype=untyped and order.rejecting and not is_text(out))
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
    tally = Tally()
    with tempfile.TemporaryDirectory() as folder:
        spooled: list[Path] = []

        def prices() -> Iterator[pl.DataFrame]:
            for priced in threads.mapped(order.price, threads.ahead(pieces)):
                tally.add(priced.tally)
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
