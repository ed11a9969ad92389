"""Made-up values of a feature, for checking that two systems price alike."""

import numpy as np

from fairprice_r.data.features import Category, Feature
from fairprice_r.record import Floats


def spanning(feature: Feature, size: int, generator: np.random.Generator) -> Floats:
    """Numbers over the range, with its ends. Half are whole, as most cut points are."""
    if isinstance(feature, Category):  # Its levels are numbers, as a second model reads them.
        return generator.permutation(np.resize(np.array(feature.levels, dtype=float), size))
    values = generator.uniform(feature.low, feature.high, size)
    values[::2] = values[::2].round().clip(feature.low, feature.high)
    values[:10] = [feature.low, feature.high] * 5
    return generator.permutation(values)
