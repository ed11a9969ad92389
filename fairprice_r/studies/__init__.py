"""The published studies and the demo, written on the public interface."""

import importlib
import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairprice_r.errors import InputError, listing

if TYPE_CHECKING:
    from fairprice_r.studies.study import Study

# Each is a module here with a function `run(quick=...)`, whose arguments are its options.
STUDIES = ("lin", "huang", "doumont", "fremtpl2", "abt")


def reproduce(name: str, out: Path, **options: Any) -> "Study":
    """Run a study with its own options, and save its report and tariffs in the folder `out`."""
    from fairprice_r.files.folders import check_folder

    run = importlib.import_module(f"{__name__}.{name}").run
    known = inspect.signature(run).parameters
    for option in options:
        if option not in known:
            raise InputError(
                f"The {name} study has no option `{option}`, only "
                f"{listing(f'`{other}`' for other in known)}. Leave it out."
            )
    check_folder(out)
    study = run(**options)
    study.save(out)
    return study
