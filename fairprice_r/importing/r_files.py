"""A fitted R model, from a file or from the running R, as inert data.

The file is parsed in Python. R's own readRDS and load never see it: before R 4.4 they can run code
that a file holds (CVE-2024-27322).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import polars as pl

from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.files import r_parser
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import NoColumn, Value

CLASSES = ("glm", "lm", "negbin", "gam", "bam", "gbm", "rpart")
_SAVE_AGAIN = "Copy it again, or save the model in R with saveRDS(model, file)."
_DEEPEST = 3  # Of lists within lists that are searched for models.


@dataclass(frozen=True)
class RModel:
    """A model's list, and the objects that were saved beside it."""

    value: Value
    workspace: dict[str, Value] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """Its own class, which is one of `CLASSES`."""
        return _class_of(self.value)

    def argument(self, name: str) -> Value | None:
        """An argument of the call that fitted it, as it was written."""
        call = self.value.get("call")
        return call.get(name) if call else None


def open_model(content: bytes, name: str | None, setting: str) -> RModel:
    """Find the model in an .rds or .RData file.

    Args:
        content: The file's bytes.
        name: Which object to take, if there are several: "fit", or "fits$frequency" in a list.
        setting: The setting by which the user gives `name`.
    """
    try:
        node, native = r_parser.parse(content)
    except InputError:
        raise InputError(f"It is not an R file, or it is damaged. {_SAVE_AGAIN}") from None
    root = Value(node, None, native)
    with shaped_as_r_shapes_it():
        workspace = dict(root.items()) if node.kind == Kind.PAIRLIST else {}
        objects = workspace or {"": root}
        models = {
            path: model for key, value in objects.items() for path, model in _models(value, key, 0)
        }
        if not models:
            held = listing(
                f"{key or 'an object'} ({value.description})" for key, value in objects.items()
            )
            raise InputError(
                f"It holds no model that can be imported, only {held}. The classes that can are: "
                f"{listing(CLASSES)}."
            )
        return RModel(_chosen(models, name, setting), workspace)


@contextmanager
def shaped_as_r_shapes_it() -> Iterator[None]:
    """Refuse a model whose parts are missing, or not what R's fitting functions leave."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(
            f"The model lacks its part {error}, without which R cannot predict from it either. "
            "Save it again with that part."
        ) from error
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        NoColumn,
        TypeError,
        ValueError,
        pl.exceptions.PolarsError,
    ) as error:
        raise InputError(
            f"The model is damaged: its parts are not as R leaves them. {_SAVE_AGAIN}"
        ) from error


def _class_of(value: Value) -> str:
    """Its first class, but for those that the butcher package adds as it strips a model."""
    return next((name for name in value.classes if not name.startswith("butchered_")), "")


def _models(value: Value, path: str, depth: int) -> Iterator[tuple[str, Value]]:
    if not value.is_list:
        return
    classes = value.classes
    # A subclass, such as svyglm or mlm, may predict in a way of its own.
    if _class_of(value) in CLASSES:
        yield path, value
    elif classes in ([], ["list"]) and depth < _DEEPEST:
        for position, (name, item) in enumerate(value.items(), 1):
            part = name or str(position)
            yield from _models(item, f"{path}${part}" if path else part, depth + 1)


def _chosen(models: dict[str, Value], name: str | None, setting: str) -> Value:
    if name in models:
        return models[name]
    if name is None and len(models) == 1:
        return next(iter(models.values()))
    if list(models) == [""]:
        raise InputError(f"It holds one model, which has no name. Leave out `{setting}`.")
    held = listing((f"{path} ({model.description})" for path, model in models.items()), 30)
    if name is None:
        problem = f"It holds {len(models)} models: {held}."
    else:
        problem = f'It has no model "{name}", only {held}.{suggestion(name, models)}'
    raise InputError(f"{problem} Choose one with `{setting}=NAME`.")
