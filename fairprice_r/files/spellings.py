"""The distinct texts of a column, which answer a question about any or all of its cells."""

import polars as pl

_SAMPLED = 2000


def recurring(texts: pl.Series) -> pl.Series:
    """The column with its repeats left out, if it is long and has many.

    A rating factor has a few spellings in a million rows, and finding them takes less time than
    one regular expression does. Policy numbers are left as they are.

    >>> recurring(pl.Series(["F", "M"] * 5000)).to_list()
    ['F', 'M']
    """
    if len(texts) <= _SAMPLED:
        return texts
    sample = texts.gather_every(len(texts) // _SAMPLED)
    if sample.n_unique() > 0.9 * len(sample):
        return texts
    return texts.unique(maintain_order=True)
