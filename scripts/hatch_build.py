"""What the build works out: the rpy2 for the user's R, and the files that go with the code."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

# Not all of data/, where a portfolio may have been left.
BUNDLED = (
    "r_scripts/*.R",
    "data/catalogue.toml",
    "data/demo/*.parquet",
    "data/demo/spec.toml",
    "data/specs/*.toml",
    "renv.lock",
)


class Extras(MetadataHookInterface):
    """No one rpy2 serves every R, and pip has no marker for R's version, so ask R itself."""

    def update(self, metadata: dict[str, Any]) -> None:
        pairing = runpy.run_path(str(Path(self.root, "fairprice_r", "r", "pairing.py")))
        rpy2 = pairing["rpy2_requirement"](pairing["r_version"]())
        metadata["optional-dependencies"] = {"r": [rpy2], **self.config["extras"]}


class Bundle(BuildHookInterface):
    """Put the R code, the data and the lock in the wheel, where fairprice_r.resources looks."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Not force-include in pyproject.toml, which leaves stale copies in an editable install.
        if version != "editable":
            for pattern in BUNDLED:
                for path in Path(self.root).glob(pattern):
                    name = path.relative_to(self.root).as_posix()
                    build_data["force_include"][name] = f"fairprice_r/_bundled/{name}"
