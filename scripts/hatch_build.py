"""Put the R code, the data and the lock file in the wheel, where fairprice_r.resources looks."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# Not all of data/, where a portfolio may have been left.
BUNDLED = (
    "r_scripts/*.R",
    "data/catalogue.toml",
    "data/demo/*.parquet",
    "data/demo/spec.toml",
    "data/specs/*.toml",
    "renv.lock",
)


class Bundle(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Not force-include in pyproject.toml, which leaves stale copies in an editable install.
        if version != "editable":
            for pattern in BUNDLED:
                for path in Path(self.root).glob(pattern):
                    name = path.relative_to(self.root).as_posix()
                    build_data["force_include"][name] = f"fairprice_r/_bundled/{name}"
