"""A run of `fairprice price`, from its checks to its summary."""

import json
import re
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
from fairprice_r.files import inputs, sources
from fairprice_r.files.chunk import Chunk
from fairprice_r.files.formats import READABLE, STANDARD, extension
from fairprice_r.files.inputs import File
from fairprice_r.files.streaming import Piece, Stream
from fairprice_r.files.writing import atomic, check_output
from fairprice_r.tariff.tariff import Tariff
from fairprice_r.tariff.uncertainty import warn_of_omissions
from fairprice_r.version import __version__

_COUNT_OR_PERCENT = re.compile(r"\d+|\d*\.?\d+%")


@dataclass(frozen=True)
class Run:
    """The settings of `fairprice price`. `reader` holds the options of `read_table`."""

    tariff: Path
    data: str
    out: Path
    premiums: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    for_exposure: bool = False
    interval: float | None = None
    texts: tuple[str, ...] = ()
    rejects: Path | None = None
    max_rejects: str | None = None
    summary: Path | None = None
    scheduler: str | None = None
    reader: dict[str, Any] = field(default_factory=dict)

    def execute(self, fingerprints: bool) -> dict[str, Any]:
        """Write all outputs or none, and return the summary."""
        tariff = Tariff.load(self.tariff)
        tariff._pricer(self.premiums)  # Refuses an unknown premium before any data is read.
        if self.interval is not None:
            tariff._intervals(self.premiums, self.interval)  # And one that has no interval.
        self._check_max_rejects()
        with ExitStack() as outputs:
            files: list[File] = []
            if not sources.is_dataset(self.data):
                files = outputs.enter_context(inputs.opened(self.data, self.reader.get("sheet")))
            self._check_outputs(files)
            states_before = inputs.states(files)
            tally = self._price(tariff, files, outputs)
            self._refuse_too_many_rejects(tally)
            summary = {"out": str(self.out), **tally.summary()}
            if self.interval is not None:
                summary["interval"] = self._interval_summary(tariff)
            if fingerprints or self.summary:
                summary |= self._provenance(tariff, files)
            _refuse_changed(files, states_before)
            if self.summary:
                draft = outputs.enter_context(atomic(self.summary))
                draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        self._warn(tally, tariff)
        return summary

    def _price(self, tariff: Tariff, files: list[File], outputs: ExitStack) -> Tally:
        order = Order(
            tariff,
            premiums=self.premiums,
            keep=self.keep,
            for_exposure=self.for_exposure,
            interval=self.interval,
            texts=self.texts,
            rejecting=self.rejects is not None,
            many_files=len(files) > 1,
        )
        stream = Stream(files, self.reader | {"texts": self.texts})
        if self.scheduler:
            from fairprice_r.batch import cluster

            return cluster.price(order, stream, self.scheduler, self.out, self.rejects, outputs)
        if files:
            return local.price_stream(order, stream, self.out, self.rejects, outputs)
        dataset = sources.read_source(self.data, **self.reader).frame()
        piece = Piece(Chunk(dataset, dataset), file=None, start=0, size=0)
        return local.write(order, [piece], self.out, self.rejects, outputs)

    def _interval_summary(self, tariff: Tariff) -> dict[str, Any]:
        resamples = tariff._contents.resamples
        if resamples is None:
            return {"level": self.interval, "method": "delta method"}
        return {"level": self.interval, "method": "bootstrap", "resamples": len(resamples.draws)}

    def _warn(self, tally: Tally, tariff: Tariff) -> None:
        if tally.rejected:
            rejected = counted(tally.rejected)
            warn(f"Rejected {rejected} of {tally.rows:,}. {self.rejects} gives the reasons.")
        if not tally.rows:
            warn(f"{self.data} has no rows, so {self.out} has none.")
        tally.warn()
        contents = tariff._contents
        names = self.premiums or contents.default_premiums
        if self.interval is not None:
            priced = [premium for premium in contents.premiums if premium.name in names]
            warn_of_omissions(contents, priced)
        for name in names:
            if name in contents.direct_premiums:
                warn(f"{name} reads the protected attribute: charging it is direct discrimination.")

    def _check_max_rejects(self) -> None:
        if self.max_rejects is None:
            return
        if not self.rejects or not _COUNT_OR_PERCENT.fullmatch(self.max_rejects):
            raise InputError(
                "`max_rejects` goes with `rejects`, and takes a count or a share, as in 100 or "
                f"0.5%. It is {self.max_rejects!r}."
            )

    def _refuse_too_many_rejects(self, tally: Tally) -> None:
        if self.max_rejects is None:
            return
        if self.max_rejects.endswith("%"):
            allowed = tally.rows * float(self.max_rejects.removesuffix("%")) / 100
        else:
            allowed = int(self.max_rejects)
        if tally.rejected > allowed:
            raise FailedCheck(
                f"{tally.rejected:,} of {counted(tally.rows)} cannot be priced, which is over "
                f"`max_rejects={self.max_rejects!r}`, so nothing was written. Run without that "
                "option to list them."
            )

    def _check_outputs(self, files: list[File]) -> None:
        """Refuse outputs that cannot be written, or that would replace an input or each other."""
        table_extensions = READABLE.keys() - {".txt", ".dat"}
        if self.summary and extension(self.summary) in table_extensions:
            raise InputError(
                f"`summary` writes JSON, unlike {self.summary}. End its name in .json."
            )
        read = [self.tariff, *(file.path for file in files)]
        paths = {"out": self.out, "rejects": self.rejects, "summary": self.summary}
        setting_of: dict[Path, str] = {}
        for setting, path in paths.items():
            if path is None:
                continue
            is_table = setting != "summary"
            is_standard = str(path) == STANDARD
            # A cluster may write a folder of parts, which it checks itself.
            may_be_folder = setting == "out" and self.scheduler and not is_standard
            if extension(path) or not may_be_folder:
                check_output(path, inputs=read, table=is_table)
            if is_table and not is_standard and inputs.would_hold(self.data, path):
                raise InputError(
                    f"{path} would become part of {self.data}, and be priced by the next run. Put "
                    f"`{setting}` elsewhere."
                )
            target = path.expanduser().resolve()
            if target in setting_of:
                raise InputError(
                    f"`{setting_of[target]}` and `{setting}` must differ, but both are {path}. "
                    "Change one."
                )
            setting_of[target] = setting

    def _provenance(self, tariff: Tariff, files: list[File]) -> dict[str, Any]:
        """What was priced, with which tariff and version, and when."""
        tracked = progress.track(files, "Taking fingerprints")
        read = [{"file": file.name, "sha256": fingerprint.of_file(file.path)} for file in tracked]
        if not files:
            read = [{"file": self.data, "sha256": sources.dataset_fingerprint(self.data)}]
        return {
            "tariff": {"file": str(self.tariff), "sha256": tariff.fingerprint},
            "inputs": read,
            "version": __version__,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        }


def _refuse_changed(files: list[File], states_before: list[tuple[int, int] | None]) -> None:
    for file, before, now in zip(files, states_before, inputs.states(files), strict=True):
        if before != now:
            raise InputError(
                f"{file.name} changed while it was being read. Price it once it is whole."
            )
