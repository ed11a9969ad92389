"""Folders of output."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fairprice_r.errors import InputError
from fairprice_r.files.writing import atomic, draft_name


def check_folder(folder: Path, mark: str | None = None) -> None:
    """Refuse, before long work, a folder that could not be made or written to.

    Output with everyday names, such as data.csv, could replace a user's own files. With `mark`,
    the folder must be new, empty, or hold that file from an earlier run.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"`out` must be a folder that can be written to, unlike {existing}.")
    if not mark or existing != folder:
        return
    if any(folder.iterdir()) and not (folder / mark).exists():
        raise InputError(
            f"`out` must be a new or empty folder, but {folder} has files. Name another."
        )


def refuse_inputs_within(folder: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output folder that holds one of the inputs."""
    for path in inputs:
        if folder.expanduser().resolve() in path.resolve().parents and path.exists():
            raise InputError(f"`out` would overwrite files beside {path}. Name another folder.")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None


@contextmanager
def beside(path: Path) -> Iterator[Path]:
    """Yield a new hidden folder next to `path`, and remove it afterwards."""
    target = path.expanduser().resolve()
    folder = draft_name(target)
    make_folder(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged_folder(folder: Path, mark: str) -> Iterator[Path]:
    """Yield a folder to fill, which replaces `folder` if the block ends without error."""
    check_folder(folder, mark)
    target = folder.expanduser().resolve()
    with beside(target) as draft, beside(target) as old:
        yield draft
        try:
            (draft / mark).touch()
            if target.exists():
                target.rename(old / target.name)
            draft.rename(target)
        except OSError as error:
            raise InputError(f"Cannot write the folder {folder}: {error.strerror}.") from None
        finally:
            if not target.exists() and (old / target.name).exists():
                (old / target.name).rename(target)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def copy_folder(source: Path, target: Path) -> None:
    for path in sorted(source.rglob("*.*")):
        copy = target / path.relative_to(source)
        make_folder(copy.parent)
        with atomic(copy) as draft:
            shutil.copyfile(path, draft)
