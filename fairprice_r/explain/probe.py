"""One premium of a tariff, to be priced on policies that have been altered."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np

from fairprice_r.data import features as preparation
from fairprice_r.data.features import Feature
from fairprice_r.data.frames import Frame
from fairprice_r.data.problems import refuse, rows_of
from fairprice_r.data.rows import Rows
from fairprice_r.errors import InputError, listing, suggestion
from fairprice_r.expression.factor import Values
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff.tariff import Tariff

Scale: TypeAlias = Literal["price", "log"]
_BATCH = 200_000


@dataclass(frozen=True)
class Drawn:
    rows: Rows
    weights: Floats
    positions: Integers


def whole(name: str, value: Any, least: int = 1) -> int:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


class Probe:
    def __init__(self, tariff: Tariff, premium: str, scale: Scale = "price") -> None:
        if scale not in ("price", "log"):
            raise InputError(f'scale must be "price" or "log", not {scale!r}.')
        self.contents, self.pricer, self.scale = tariff._contents, tariff._pricer(premium), scale
        self.names = [feature.name for feature in self.pricer.features]
        """The features that the premium reads."""

    def feature(self, name: str) -> Feature:
        known = {feature.name: feature for feature in self.contents.features}
        if name not in known:
            raise InputError(
                f"This tariff has no feature {name!r}.{suggestion(str(name), known)} "
                f"It has: {listing(known, 30)}."
            )
        return known[name]

    def draw(self, data: Frame, weights: Any, most: int, seed: int, *more: str) -> Drawn:
        """At most `most` of the policies, with what the premium reads and the features `more`."""
        wanted = map(self.feature, dict.fromkeys([*self.names, *more]))
        rows, problems = preparation.prepare(wanted, data, "this tariff")
        with rows_of(data):
            refuse(problems, "Correct these rows, or leave them out.")
        if not rows.size:
            raise InputError("The data has no rows to average over. Check it.")
        some = np.sort(np.random.default_rng(seed).permutation(rows.size)[: whole("rows", most)])
        drawn = Drawn(rows.take(some), inputs.weights_or_ones(weights, rows.size)[some], some)
        if (failed := np.flatnonzero(~np.isfinite(self.price(drawn.rows)))).size:
            found = self.pricer.why(self.pricer.premiums[0], drawn.rows.take(failed))
            with rows_of(data):
                refuse([problem.within(some[failed]) for problem in found], "Leave these rows out.")
        return drawn

    def price(self, rows: Rows) -> Floats:
        """NaN where there is none."""
        prices = self.pricer.score(self.pricer.premiums[0], rows)
        prices = np.where((prices > 0) & (prices < np.inf), prices, np.nan)
        return np.log(prices) if self.scale == "log" else prices

    def crossed(self, rows: Rows, settings: Mapping[str, Values], count: int) -> Floats:
        """Every row's price under each of `count` settings of some features: a line for each."""
        lines, step = [], max(_BATCH // rows.size, 1)
        for start in range(0, count, step):
            which = np.arange(start, min(start + step, count))
            copies = rows.take(np.tile(np.arange(rows.size), len(which)))
            changed = {name: values[which.repeat(rows.size)] for name, values in settings.items()}
            lines.append(self.price(copies.replace(changed)).reshape(len(which), rows.size))
        return np.concatenate(lines)
