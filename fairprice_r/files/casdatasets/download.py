"""Downloading a data set once, into a cache that holds only whole and verified files."""

import hashlib
import os
from pathlib import Path

from fairprice_r.errors import InputError
from fairprice_r.files.casdatasets.catalogue import Dataset
from fairprice_r.files.writing import atomic
from fairprice_r.progress import step

_TIMEOUT_SECONDS = 30  # Of silence, not of the whole download.


def cache_path(dataset: Dataset) -> Path:
    import platformdirs

    folder = os.environ.get("FAIRPRICE_CACHE") or platformdirs.user_cache_dir("fairprice-r")
    return Path(folder).expanduser() / "CASdatasets" / dataset.commit[:12] / f"{dataset.name}.rda"


def is_pinned_edition(dataset: Dataset, data: bytes) -> bool:
    return dataset.sha256 in (None, hashlib.sha256(data).hexdigest())


def fetch(dataset: Dataset) -> Path:
    """Give the cached file, downloading it if it is absent or has changed."""
    path = cache_path(dataset)
    try:
        if path.is_file() and is_pinned_edition(dataset, path.read_bytes()):
            return path
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use the cache folder {path.parent}: {error.strerror}. "
            "Name another in FAIRPRICE_CACHE."
        ) from error
    with step(f"Downloading {dataset.name}"), atomic(path) as draft:
        _download(dataset, draft)
    return path


def _download(dataset: Dataset, draft: Path) -> None:
    # Not pooch.retrieve, which logs to the terminal and would cache a proxy's sign-in page.
    from pooch import HTTPDownloader

    from fairprice_r.files.r_parser import parse

    base = (os.environ.get("FAIRPRICE_DATA_URL") or dataset.url).rstrip("/")
    url = f"{base}/{dataset.commit}/{dataset.folder}/{dataset.name}.rda"

    def failure(reason: str) -> InputError:
        return InputError(
            f"Cannot download {dataset.name} from {url}: {reason}. Try again, or put "
            f"{dataset.name}.rda in a folder and name that folder in FAIRPRICE_DATA, or install "
            "the R package CASdatasets."
        )

    try:
        HTTPDownloader(timeout=_TIMEOUT_SECONDS, chunk_size=1 << 16)(url, str(draft), None)
    except (OSError, ValueError) as error:
        if getattr(error, "strerror", None):  # The disk's error, not the network's.
            raise
        response = getattr(error, "response", None)
        if response is not None:
            raise failure(f"the server answered {response.status_code}") from error
        raise failure("the server cannot be reached, or the connection broke") from error
    data = draft.read_bytes()
    if not is_pinned_edition(dataset, data):
        raise failure(f"what arrived does not have the SHA-256 checksum {dataset.sha256}")
    if dataset.sha256 is None:
        try:
            parse(data)
        except InputError as error:
            raise failure("what arrived is not a whole R data file") from error
