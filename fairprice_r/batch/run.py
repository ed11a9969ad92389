"""A run of `fairprice price`, from its checks to its summary."""

import json
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fairprice_r import progress
from fairprice_r.batch import local
from fairprice_r.batch.order import Order
from fairprice_r.batch.tally import Tally
from fairprice_r.data import fingerprint
from fairprice_r.errors import FailedCheck, InputError, counted, warn
from fairprice_r.fairness import PREMIUMS
from fairprice_r.files import inputs
from fairprice_r.files import sources as sources
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.formats import READABLE, STANDARD, extension
from fairprice_r.files.inputs import File
from fairprice_r.files.streaming import Piece, Stream
from fairprice_r.files.writing import atomic, check_output
from fairprice_r.tariff.tariff import Tariff
from fairprice_r.version import __version__


@dataclass(frozen=True)
class Run:
    tariff: Path
    data: str
    out: Path
    premiums: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    for_exposure: bool = False
    texts: tuple[str, ...] = ()
    rejects: Path | None = None
    max_rejects: str | None = None
    summary: Path | None = None
    scheduler: str | None = None
    reader: dict[str, Any] = field(default_factory=dict)

    def execute(self, fingerprints: bool) -> dict[str, Any]:
        """Write all outputs or none, and return the summary."""
        tariff = Tariff.load(self.tariff)
        tariff._pricer(self.premiums)
        most = self._most_rejects()
        with ExitStack() as outputs:
            named = sources.is_dataset(self.data)
            sheet = self.reader.get("sheet")
            files = [] if named else outputs.enter_context(inputs.opened(self.data, sheet))
            self._check(files)
            before = inputs.states(files)
            flags = bool(self.rejects), len(files) > 1
            order = Order(tariff, self.premiums, self.keep, self.for_exposure, self.texts, *flags)
            tally = self._price(order, files, outputs)
            if tally.rows - tally.priced > most(tally.rows):
                raise FailedCheck(
                    f"{tally.rows - tally.priced:,} of {counted(tally.rows)} cannot be priced, "
                    f"which is over --max-rejects {self.max_rejects}, so nothing was written. Run "
                    "without that option to list them."
                )
            summary = {"out": str(self.out), **tally.summary()}
            if fingerprints or self.summary:
                summary |= self._provenance(tariff, files)
            for file, old, new in zip(files, before, inputs.states(files), strict=True):
                if old != new:
                    raise InputError(
                        f"{file.name} changed while it was being read. Price it once it is whole."
                    )
            if self.summary:
                draft = outputs.enter_context(atomic(self.summary))
                draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        if summary["rejected"]:
            rejected = counted(summary["rejected"])
            warn(f"Rejected {rejected} of {tally.rows:,}. {self.rejects} gives the reasons.")
        if not tally.rows:
            warn(f"{self.data} has no rows, so {self.out} has none.")
        tally.warn()
        for name in (name for name in self.premiums if PREMIUMS[name].reads_protected):
            warn(f"{name} reads the protected attribute: charging it is direct discrimination.")
        return summary

    def _price(self, order: Order, files: list[File], outputs: ExitStack) -> Tally:
        stream = Stream(files, self.reader | {"texts": self.texts})
        written = (self.out, self.rejects, outputs)
        if self.scheduler:
            from fairprice_r.batch import cluster

            return cluster.price(order, stream, self.scheduler, *written)
        if files:
            return local.price_stream(order, stream, *written)
        table = sources.read_source(self.data, **self.reader).frame()
        return local.write(order, [Piece(Chunk(table, table), None, 0, 0)], *written)

    def _most_rejects(self) -> Callable[[int], float]:
        """For a number of rows."""
        if self.max_rejects is None:
            return lambda rows: rows
        if not (self.rejects and (found := re.fullmatch(r"(\d+)|(\d*\.?\d+)%", self.max_rejects))):
            raise InputError(
                "--max-rejects goes with --rejects, and takes a count or a share, as in 100 or "
                f"0.5%. It is {self.max_rejects!r}."
            )
        return lambda rows: int(found[1]) if found[1] else rows * float(found[2]) / 100

    def _check(self, files: list[File]) -> None:
        given = {"--out": self.out, "--rejects": self.rejects, "--summary": self.summary}
        if self.summary and extension(self.summary) in READABLE.keys() - {".txt", ".dat"}:
            raise InputError(
                f"--summary writes JSON, unlike {self.summary}. End its name in .json."
            )
        read = [self.tariff, *(file.path for file in files)]
        seen: dict[Path, str] = {}
        for flag, path in ((flag, path) for flag, path in given.items() if path):
            if flag != "--out" or not self.scheduler or extension(path) or str(path) == STANDARD:
                check_output(path, inputs=read, table=flag != "--summary")
            if flag != "--summary" and str(path) != STANDARD and inputs.would_hold(self.data, path):
                raise InputError(
                    f"{path} would become part of {self.data}, and be priced by the next run. Put "
                    f"{flag} elsewhere."
                )
            if (other := seen.setdefault(path.expanduser().resolve(), flag)) != flag:
                raise InputError(
                    f"{other} and {flag} must differ, but both are {path}. Change one."
                )

    def _provenance(self, tariff: Tariff, files: list[File]) -> dict[str, Any]:
        each = progress.track(files, "Taking fingerprints")
        found = [{"file": file.name, "sha256": fingerprint.of_file(file.path)} for file in each]
        if not files:
            found = [{"file": self.data, "sha256": sources.dataset_fingerprint(self.data)}]
        return {
            "tariff": {"file": str(self.tariff), "sha256": tariff.fingerprint},
            "inputs": found,
            "version": __version__,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        }
