"""One side of a diff: a premium of a tariff, a column of prices, or a user's own model."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from fairprice_r.auditing.annual import (
    Exposure,
    annual_predictor,
    annual_tariff,
    warn_if_for_exposure,
)
from fairprice_r.auditing.subject import main_premium, warn_of_scale
from fairprice_r.data import cells
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.problems import Problem, find
from fairprice_r.errors import InputError, listing, suggestion, warn
from fairprice_r.metrics.predictors import Predictor, is_predictor
from fairprice_r.record import Floats
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.tariff import Tariff

COLUMN = "column:"
"""It marks a name as that of a column, where a file has the same."""


@dataclass(frozen=True)
class Side:
    letter: str
    source: Tariff | Predictor | str
    """A string is the name of a column."""
    name: str
    """The premium, the column or the model."""
    file: Path | None = None

    @classmethod
    def of(
        cls, letter: str, given: Any, data: Frame, premium: str | None, shared_premium: str | None
    ) -> Self:
        if isinstance(given, str):
            given = _file_or_column(letter, given, column_names(data))
        file = given if isinstance(given, Path) else None
        source = Tariff.load(file) if file else given
        if isinstance(source, Tariff):
            name = premium or shared_premium or main_premium(source)
            if name not in source.premiums and name == source._contents.made_from:
                name = IMPORTED
            source._pricer(name)  # It refuses a premium that the tariff lacks.
            warn_of_scale(source)
            return cls(letter, source, name, file)
        if premium:
            raise InputError(
                f"`premium_{letter.lower()}` chooses among a tariff's premiums, but {letter} is no "
                "tariff. Leave it out."
            )
        if isinstance(source, str):
            return cls(letter, source, source)
        if is_predictor(source):
            predictor = Predictor.of(source)
            return cls(letter, predictor, predictor.name)
        raise InputError(
            f"{letter} must be a Tariff, a column's name, a function or a fitted estimator, not "
            f"{type(given).__name__}. Add stored prices to the data as a column."
        )

    def matched_to(self, other: "Side") -> Self:
        """Against a rating table, a tariff stands for the premium that the table was made from."""
        if not (isinstance(self.source, Tariff) and isinstance(other.source, Tariff)):
            return self
        made_from = other.source._contents.made_from
        if made_from is None or made_from not in self.source.premiums:
            return self
        if self.source._contents.made_from:  # Two tables are compared as they are.
            return self
        return replace(self, name=made_from)

    @property
    def title(self) -> str:
        if isinstance(self.source, str):
            return f"the column {self.name}"
        if isinstance(self.source, Predictor):
            return self.name
        return f"the {self.name} price" + (f" of {self.file}" if self.file else "")

    def price(
        self, data: Frame, exposure: Exposure, for_exposure: bool
    ) -> tuple[Floats, list[Problem]]:
        """Each row's annual price, and why some rows have none."""
        if isinstance(self.source, Tariff):
            contents = self.source._contents
            if contents.spec.exposure is not None and not contents.is_annual:
                warn(
                    f"{self.letter} takes no account of the exposure, so its prices are not annual."
                )
            batch = annual_tariff(self.source, data, exposure)._pricer(self.name).price(data)
            batch.warn()
            return batch.prices[self.name], batch.problems
        if isinstance(self.source, Predictor):
            price = annual_predictor(self.source, exposure)(data)
            problems: list[Problem] = []
        else:
            column = cells.pick(data, [self.name], f"side {self.letter}")[self.name]
            price, problems = cells.read_numbers(self.name, column)
        problems += find(self.name, "is a price and must be above 0", price <= 0)
        if not isinstance(self.source, str):
            warn_if_for_exposure(self.name, price, exposure.years, "Have it give annual prices.")
        elif for_exposure:
            with np.errstate(all="ignore"):
                price = price / exposure.years
        else:
            warn_if_for_exposure(
                self.name, price, exposure.years, "If so, add `for_exposure=True`."
            )
        return price, problems


def is_file(text: str) -> bool:
    return not text.startswith(COLUMN) and Path(text).is_file()


def _file_or_column(letter: str, text: str, columns: list[str]) -> Path | str:
    if text.startswith(COLUMN):
        return text.removeprefix(COLUMN)
    is_column = cells.is_among(text, columns)
    if is_file(text) and is_column:
        raise InputError(
            f"{text} is both a file and a column of the data. Write ./{text} for the tariff, or "
            f"{COLUMN}{text} for the column."
        )
    if not (is_file(text) or is_column):
        raise InputError(
            f"{letter} must be a tariff's file or a column of the data, but {text} is neither."
            f"{suggestion(text, columns)}\nIts columns: {listing(columns, 40)}."
        )
    return text if is_column else Path(text)
