"""The knots that mgcv draws for a thin plate spline from more than `max.knots` distinct points.

It sorts the points and calls R's `sample` after `set.seed`. Both are repeated here, so the knots
are the same, and the prices with them.
"""

from collections.abc import Iterator

import numpy as np

from fairprice_r.expression.syntax import Constant, deparse
from fairprice_r.record import Floats, Integers

_WORDS_OF_STATE = 624
# R seeds its generator from the sequence x -> 69069 x + 1, less these first values.
_DISCARDED_SEEDS = 51


def drawn_knots(points: Floats, most: int, seed: int) -> Floats:
    """At most `most` of these distinct points, which rise if they are of one variable."""
    if len(points) > most and points.shape[1] > 1:
        points = _sorted_as_text(points)
    return points if len(points) <= most else points[r_sample(len(points), most, seed)]


def _sorted_as_text(points: Floats) -> Floats:
    """As `mgcv::uniquecombs` orders points of several variables: 10 comes before 9."""
    keys = np.zeros(len(points), dtype=np.intp)
    for column in points.T:
        values, value_of_point = np.unique(column, return_inverse=True)
        texts, ranks = np.unique(
            [_as_text(value) for value in values.tolist()], return_inverse=True
        )
        _, firsts, keys = np.unique(
            keys * len(texts) + ranks[value_of_point], return_index=True, return_inverse=True
        )
    return points[firsts]


def _as_text(value: float) -> str:
    text = f"{value:.15g}"
    # Only outside this range may R prefer scientific notation.
    return text if 1e-3 <= abs(value) < 1e5 else deparse(Constant(float(text)))


def r_sample(population: int, size: int, seed: int) -> Integers:
    """R's `set.seed(seed); sample(population, size)`, counted from 0."""
    words = _mersenne_twister(seed)
    remaining = np.arange(population)
    chosen = np.empty(size, dtype=np.intp)
    for draw in range(size):
        count = population - draw
        place = _uniform_below(count, words)
        chosen[draw] = remaining[place]
        remaining[place] = remaining[count - 1]
    return chosen


def _mersenne_twister(seed: int) -> Iterator[int]:
    seeds = []
    for _ in range(_DISCARDED_SEEDS + _WORDS_OF_STATE):
        seed = (69069 * seed + 1) % 2**32
        seeds.append(seed)
    generator = np.random.MT19937()
    key = np.array(seeds[_DISCARDED_SEEDS:], dtype=np.uint32)
    generator.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": _WORDS_OF_STATE}}
    while True:
        yield from generator.random_raw(_WORDS_OF_STATE).tolist()


def _uniform_below(limit: int, words: Iterator[int]) -> int:
    """By rejection, from numbers with just enough bits, taken 16 from the top of each word."""
    bits = (limit - 1).bit_length()
    while True:
        number = 0
        for _ in range(bits // 16 + 1):
            number = (number << 16) + (next(words) >> 16)
        number %= 2**bits
        if number < limit:
            return number
