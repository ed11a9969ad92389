"""Pricing a Dask frame."""

from collections.abc import Sequence
from typing import Any, Literal

from fairprice_r.batch.order import refuse_clash
from fairprice_r.errors import InputError, optional
from fairprice_r.tariff.tariff import Tariff


def _with_prices(part: Any, tariff: Tariff, options: dict[str, Any]) -> Any:
    prices = tariff.price(part, **options)
    return part.assign(**{name: column.to_numpy() for name, column in prices.items()})


def price_dask(
    tariff: Tariff,
    data: Any,
    premiums: str | Sequence[str] | None = None,
    *,
    bad_rows: Literal["raise", "null"] = "raise",
    for_exposure: bool = False,
    interval: float | None = None,
) -> Any:
    """Add a tariff's premiums to a Dask frame, lazily. Workers need fairprice-r, but no R.

    Args:
        tariff: A fitted or a loaded tariff.
        data: A Dask frame of policies.
        premiums: The names of the premiums to add. By default, those that do not read a protected
            column.
        bad_rows: "raise" refuses a partition that has a row which cannot be priced, and counts
            rows within that partition. "null" leaves such a row's prices missing.
        for_exposure: Also add each premium times the policy's exposure.
        interval: Also add each price's standard error, and its interval at this level.

    Returns:
        A Dask frame with the columns of `data`, then each premium as an annual rate.

    Raises:
        InputError: Dask is not installed; `data` is no Dask frame, lacks a column or has one named
            like a premium; or the tariff has no such premium. Bad rows are refused only when the
            result is computed.

    >>> import dask.dataframe
    >>> import pandas as pd
    >>> import fairprice_r as fp
    >>> book = pd.DataFrame({"Gender": ["F", "M"] * 50, "Claims": [1, 0, 0, 2] * 25, "Years": 1.0})
    >>> spec = {"formula": "Claims ~ Gender", "exposure": "Years", "protected": "Gender"}
    >>> tariff = fp.fit_spec(book, spec | {"params": {"engine": "python"}})
    >>> policies = dask.dataframe.from_pandas(book, npartitions=2)
    >>> priced = price_dask(tariff, policies, "best_estimate").compute()
    >>> priced["best_estimate"].head(2).round(2).to_list()
    [0.5, 1.0]
    """
    dask = optional("dask", "dask", "price_dask")
    dask_dataframe = optional("dask.dataframe", "dask", "price_dask")
    if not isinstance(data, dask_dataframe.DataFrame):
        raise InputError(
            f"price_dask needs a Dask frame, not {type(data).__name__}. Use Tariff.price."
        )
    options: dict[str, Any] = {
        "premiums": premiums,
        "bad_rows": bad_rows,
        "for_exposure": for_exposure,
        "interval": interval,
    }
    empty = _with_prices(data._meta, tariff, options)
    names = list(tariff.price(data._meta, **options))
    refuse_clash([str(name) for name in data.columns], names, "drop it")
    shared = dask.delayed(tariff, name=f"tariff-{tariff.fingerprint}", traverse=False)
    return data.map_partitions(_with_prices, shared, options, meta=empty)
