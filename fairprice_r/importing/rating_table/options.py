"""What a user may say about a rating table, where its file leaves room for doubt."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError

from fairprice_r.record import Record, explain

_Names = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda given: given.split(",") if isinstance(given, str) else given),
]


class Options(Record):
    base_rate: float | None = Field(None, gt=0, allow_inf_nan=False)
    """For a file that has none."""
    column: str | None = None
    """The heading of the relativities, where a table has several such columns."""
    closed: Literal["left", "right"] | None = None
    """Which end a band includes, where two bands share an edge and the file does not say."""
    categories: _Names = ()
    """The factors whose levels are labels in the data, although they look like bands."""
    numbers: _Names = ()
    """The factors that are numbers in the data, although their names say that they are bands."""
    skip: _Names = ()
    """The sheets and the columns that are no part of the price."""
    decimal: Literal[".", ","] | None = None

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> Self:
        try:
            return cls(**params)
        except ValidationError as error:
            raise explain(error, "the rating table's parameters", cls) from None
