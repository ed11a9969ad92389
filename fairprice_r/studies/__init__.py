"""The published studies and the demo, written on the public interface."""

import importlib
import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairprice_r.errors import InputError, listing

if TYPE_CHECKING:
    from fairprice_r.studies.study import Study

# Each is a module here with a function `run(quick=...)`, whose arguments are its options.
# One whose data we may not fetch has the argument `data`, for the user's file, and names
# that file in `FILE`.
STUDIES = ("lin", "huang", "doumont", "fremtpl2", "abt", "illinois")


def reproduce(name: str, out: Path | None, **options: Any) -> "Study":
    """Run a study with its own options, and save its report and tariffs in the folder `out`.

    A study of the user's file takes seconds and keeps no tariff, so it alone needs no folder.
    """
    from fairprice_r.files.folders import check_folder

    module = importlib.import_module(f"{__name__}.{name}")
    known = inspect.signature(module.run).parameters
    if "data" in known and "data" not in options:
        raise InputError(
            f"The {name} study needs its data, which is not ours to hand on. Name the file after "
            f"the study, as in: fairprice reproduce {name} {module.FILE}"
        )
    if "data" in options and "data" not in known:
        raise InputError(f"The {name} study loads its own data. Leave out {options['data']}.")
    for option in options:
        if option not in known:
            raise InputError(
                f"The {name} study has no option `{option}`, only "
                f"{listing(f'`{other}`' for other in known if other != 'data')}. Leave it out."
            )
    if out:
        check_folder(out)
    elif "data" not in known:
        raise InputError(f"The {name} study needs a folder for its results. Give `out`.")
    study = module.run(**options)
    if out:
        study.save(out)
    return study
