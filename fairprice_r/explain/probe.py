"""One premium of a tariff, to be priced on policies that have been altered."""

from collections.abc import Iterable, Mapping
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
from fairprice_r.expression.variables import columns_of
from fairprice_r.metrics import inputs
from fairprice_r.record import Floats, Integers
from fairprice_r.tariff import annual
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.tariff import MAIN_MODEL, Tariff

Scale: TypeAlias = Literal["price", "log"]
_BATCH_ROWS = 200_000


@dataclass(frozen=True)
class Sample:
    """Policies drawn at random from a user's table, with their positions in it."""

    rows: Rows
    weights: Floats
    positions: Integers


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


class Probe:
    """Prices rows by one premium, as prices or as their logs."""

    def __init__(self, tariff: Tariff, premium: str, scale: Scale = "price") -> None:
        if scale not in ("price", "log"):
            raise InputError(f'scale must be "price" or "log", not {scale!r}.')
        self.contents = tariff._contents
        if premium is MAIN_MODEL and IMPORTED in tariff.premiums:
            premium = IMPORTED
        self.pricer = tariff._pricer(premium)
        self.premium = self.pricer.premiums[0]
        self.scale = scale
        self.names = [feature.name for feature in self.pricer.features if not feature.is_fixed]
        """The features that the premium reads, but for those that it holds at one value."""

    def feature(self, name: str) -> Feature:
        known = {feature.name: feature for feature in self.contents.features}
        if name not in known:
            raise InputError(
                f"This tariff has no feature {name!r}.{suggestion(str(name), known)} "
                f"It has: {listing(known, 30)}."
            )
        return known[name]

    def sample(
        self, data: Frame, size: int, seed: int, weights: Any = None, also: Iterable[str] = ()
    ) -> Sample:
        """Up to `size` policies, with the features that the premium reads and those in `also`."""
        names = dict.fromkeys([*(feature.name for feature in self.pricer.features), *also])
        needed = [self.feature(name) for name in names]
        self.pricer.require_own_group(needed, data)
        rows, problems = preparation.prepare(needed, data, "this tariff")
        with rows_of(data):
            refuse(problems, "Correct these rows, or leave them out.")
        if not rows.size:
            raise InputError("The data has no rows to average over. Check it.")

        shuffled = np.random.default_rng(seed).permutation(rows.size)
        positions = np.sort(shuffled[: whole_number("rows", size)])
        weights = inputs.weights_or_ones(weights, rows.size)
        sample = Sample(rows.take(positions), weights[positions], positions)

        unpriced = np.flatnonzero(~np.isfinite(self.price(sample.rows)))
        if unpriced.size:
            self._refuse_logs_of_negatives(sample.rows)
            reasons = self.pricer.why(self.premium, sample.rows.take(unpriced))
            problems = [reason.within(positions[unpriced]) for reason in reasons]
            with rows_of(data):
                refuse(problems, "Leave these rows out.")
        return sample

    def units(self, rows: Rows) -> dict[str, list[str]]:
        """The features that must change together, under a name for each set.

        Most stand alone. But an offset that holds the exposure, such as an earlier model's
        expected claims, is divided by the policy's years, and only that quotient is a rate.
        """
        parts = self.contents.models[self.contents.main_model].parts
        years = [n for n in self.names if "per_year" in parts and n in parts["per_year"].columns]
        if not years:
            return {name: [name] for name in self.names}
        offsets = getattr(parts[self.contents.spec.main_part], "offsets", ())
        in_offsets = {column for offset in offsets for column in columns_of(offset)}
        first_row = np.zeros(rows.size, dtype=np.intp)

        def holds_exposure(name: str) -> bool:
            held = rows.replace({name: rows[name][first_row]})
            return not annual.is_proportional(offsets, held, rows.numbers(years[0]))

        candidates = [name for name in self.names if name in in_offsets]
        carriers = list(filter(holds_exposure, candidates)) or candidates
        units = {name: [name] for name in self.names if name not in (*carriers, *years)}
        return units | {" and ".join(carriers or years): [*carriers, *years]}

    def _refuse_logs_of_negatives(self, rows: Rows) -> None:
        prices = self.pricer.score(self.premium, rows)
        if self.scale == "log" and self.pricer.may_be_negative(self.premium) and any(prices <= 0):
            raise InputError(
                f"Factors and logs need prices above 0, but {self.premium.name} gives "
                f"{np.nanmin(prices):.4g}. Use partial_dependence, or interactions with "
                '`scale="price"`.'
            )

    def price(self, rows: Rows) -> Floats:
        """Each row's price on the probe's scale, or NaN where it has none."""
        prices = self.pricer.score(self.premium, rows)
        is_signed = self.scale == "price" and self.pricer.may_be_negative(self.premium)
        prices = np.where(np.isfinite(prices) & (is_signed | (prices > 0)), prices, np.nan)
        return np.log(prices) if self.scale == "log" else prices

    def ice_curves(self, rows: Rows, settings: Mapping[str, Values], count: int) -> Floats:
        """Individual conditional expectations: each policy's price with some features replaced.

        `settings` has `count` values for each of those features. The result has a row for each
        setting and a column for each policy.
        """
        settings_per_batch = max(_BATCH_ROWS // rows.size, 1)
        batches = []
        for start in range(0, count, settings_per_batch):
            batch = np.arange(start, min(start + settings_per_batch, count))
            copies = rows.take(np.tile(np.arange(rows.size), len(batch)))
            changed = {name: values[batch.repeat(rows.size)] for name, values in settings.items()}
            prices = self.price(copies.replace(changed))
            batches.append(prices.reshape(len(batch), rows.size))
        return np.concatenate(batches)
