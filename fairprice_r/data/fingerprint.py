"""SHA-256 fingerprints."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor


def of_arrays(rows: Rows, arrays: Iterable[np.ndarray]) -> str:
    """Of rows as a model sees them, whatever file they came from, and of numbers beside them."""
    digest = hashlib.sha256()
    for name, values in sorted(rows.columns.items()):
        if isinstance(values, Factor):
            levels = tuple(sorted(values.levels))
            digest.update(repr((name, levels)).encode())
            digest.update(_bytes(values.codes_in(levels), "<i8"))
        else:
            digest.update(repr(name).encode())
            digest.update(_bytes(values, "<f8"))
    for array in arrays:
        digest.update(_bytes(array, "<f8"))
    return digest.hexdigest()


def _bytes(array: np.ndarray, dtype: str) -> memoryview:
    return np.ascontiguousarray(array, dtype).data


def of_bytes(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
