"""The published studies and the demo, written on the public interface."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fairprice_r.studies.study import Study

# Each is a module here with a function `run(quick=...)`.
STUDIES = ("lin",)


def reproduce(name: str, out: Path, **options: Any) -> "Study":
    from fairprice_r.data.folders import check_folder

    check_folder(out)
    study = importlib.import_module(f"{__name__}.{name}").run(**options)
    study.save(out)
    return study
