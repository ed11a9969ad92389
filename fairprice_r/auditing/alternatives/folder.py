"""The folder that a search leaves: its page, its table, and a spec for each candidate."""

from pathlib import Path

from fairprice_r.auditing.alternatives.outcome import Outcome
from fairprice_r.errors import InputError
from fairprice_r.files.folders import check_folder, make_folder, write_text
from fairprice_r.files.writing import write_table
from fairprice_r.report.page import Report
from fairprice_r.tariff.spec_file import as_toml

PAGE = "alternatives.html"
TABLE = "candidates.csv"


def write_folder(report: Report, outcome: Outcome, folder: Path) -> None:
    """An earlier search's files are replaced or removed. Any others stay as they are."""
    folder = folder.expanduser()
    check_folder(folder, PAGE)
    specs = {
        folder / f"{name}.toml": _heading(name, premium) + as_toml(outcome.specs[name])
        for name, premium in outcome.candidates.select("name", "premium").rows()
        if name in outcome.specs
    }
    earlier = [path for path in folder.glob("*.toml") if _is_candidate(path)]
    for path in specs:
        if path.exists() and path not in earlier:
            raise InputError(
                f"A search replaces only its own specs, and {path} is not one. Move that file, or "
                "name another folder."
            )
    make_folder(folder)
    report.save(folder / PAGE)
    write_table(outcome.candidates, folder / TABLE)
    for path, text in specs.items():
        write_text(path, text)
    for path in earlier:
        if path not in specs:
            path.unlink()


def _first_line(name: str) -> str:
    return f"# The candidate {name}, from fairprice alternatives.\n"


def _heading(name: str, premium: str) -> str:
    return (
        f"{_first_line(name)}"
        f"# Its price is the premium {premium}. Remove [split] to fit it on every row.\n"
    )


def _is_candidate(path: Path) -> bool:
    """Whether a search wrote the file under this name. A user's renamed copy is not one."""
    if not path.is_file():
        return False
    return path.read_text(encoding="utf-8", errors="replace").startswith(_first_line(path.stem))
