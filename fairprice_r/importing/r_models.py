"""Fitted R models: from an .rds or .RData file, or live in this process's R."""

from importlib import import_module
from pathlib import Path

from fairprice_r.files.inputs import naming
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
    if not isinstance(model, Path):
        return _read(live.serialised(model), request)
    with naming(model):
        return _read(model.read_bytes(), request)


def _read(content: bytes, request: Request) -> Imported:
    opened = open_model(content, request.name, request.name_setting)
    reader = import_module(f"fairprice_r.importing.{READERS[opened.kind]}")
    with shaped_as_r_shapes_it():
        return reader.read(opened, request.data)
