"""Where the files that ship beside the code are."""

from pathlib import Path


def resource(*parts: str) -> Path:
    """Locate `r_scripts/...`, `data/...` or `renv.lock`, in a wheel or in a checkout."""
    package = Path(__file__).parent
    bundled = package / "_bundled"
    return (bundled if bundled.is_dir() else package.parent).joinpath(*parts)
