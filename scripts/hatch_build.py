"""Put the R code, the data and the lock file in the wheel, where fairprice_r.resources looks."""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Bundle(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # Not force-include in pyproject.toml, which leaves stale copies in an editable install.
        if version != "editable":
            for name in ("r_scripts", "data", "renv.lock"):
                build_data["force_include"][name] = f"fairprice_r/_bundled/{name}"
