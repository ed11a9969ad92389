"""Fitted R models: from an .rds or .RData file, or live in this process's R."""

from importlib import import_module
from pathlib import Path

from fairprice_r.files.packing import sniffed
from fairprice_r.importing.imported import Imported, Request
from fairprice_r.importing.r_files import open_model, shaped_as_r_shapes_it
from fairprice_r.r import live

_SUFFIXES = (".rds", ".rda", ".rdata")
# The module that reads each class, by its function `read(model, data)`.
READERS = {
    **dict.fromkeys(["glm", "lm", "negbin", "gam", "bam"], "r_additive"),
    "gbm": "gbm",
    "rpart": "rpart",
}


def recognises(model: object) -> bool:
    if isinstance(model, Path):
        return model.name.lower().endswith(_SUFFIXES) or sniffed(model) in _SUFFIXES
    return live.is_r_object(model)


def read(model: object, request: Request) -> Imported:
    """Read the model as inert data. Nothing that it holds is ever run."""
    content = model.read_bytes() if isinstance(model, Path) else live.serialised(model)
    opened = open_model(content, request.name)
    reader = import_module(f"fairprice_r.importing.{READERS[opened.kind]}")
    with shaped_as_r_shapes_it():
        return reader.read(opened, request.data)
