"""The ways in which a group's effect may vary with one feature, such as with age."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fairprice_r.expression.factor import Factor, Values
from fairprice_r.record import Floats
from fairprice_r.stats.main_effects import hat_basis

# A line, and a broken line with more knots at the ends, where effects such as youth's lie.
_KNOT_QUANTILES = ((0.01, 0.99), (0.01, 0.12, 0.35, 0.65, 0.99))
_LEAST_LEVEL_SHARE = 0.04


@dataclass(frozen=True)
class ByLevel:
    """Some levels of a category each have an effect of their own. The others share one."""

    feature: str
    codes: tuple[int, ...]

    def matrix(self, features: Mapping[str, Values]) -> Floats:
        factor = features[self.feature]
        assert isinstance(factor, Factor)
        return (factor.codes[:, None] == np.array(self.codes)).astype(float)


@dataclass(frozen=True)
class Along:
    """The effect follows a broken line in a number, with a column for each knot but the first."""

    feature: str
    knots: Floats

    def matrix(self, features: Mapping[str, Values]) -> Floats:
        values = features[self.feature]
        assert not isinstance(values, Factor)
        return hat_basis(values, self.knots).toarray()[:, 1:]


Modifier = ByLevel | Along


def candidates(features: Mapping[str, Values], weights: Floats) -> Iterator[Modifier]:
    """The modifiers worth testing: one for each category, and up to two for each number."""
    for name, values in features.items():
        if isinstance(values, Factor):
            shares = values.counts(weights) / weights.sum()
            common = np.flatnonzero(shares >= _LEAST_LEVEL_SHARE)
            codes = tuple(int(code) for code in common if code != shares.argmax())
            if codes:
                yield ByLevel(name, codes)
            continue
        knot_count = 1
        for quantiles in _KNOT_QUANTILES:
            knots = np.unique(np.quantile(values, quantiles, method="nearest"))
            if len(knots) > knot_count:
                knot_count = len(knots)
                yield Along(name, knots)
