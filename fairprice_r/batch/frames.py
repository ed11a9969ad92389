"""Pricing a Dask frame."""

from collections.abc import Sequence
from typing import Any, Literal

from fairprice_r.batch.order import refuse_clash
from fairprice_r.errors import InputError, optional
from fairprice_r.tariff.tariff import Tariff


def _with_prices(part: Any, tariff: Tariff, options: dict[str, Any]) -> Any:
    return part.assign(**{name: c.to_numpy() for name, c in tariff.price(part, **options).items()})


def price_dask(
    tariff: Tariff,
    data: Any,
    premiums: str | Sequence[str] | None = None,
    *,
    bad_rows: Literal["raise", "null"] = "raise",
    for_exposure: bool = False,
) -> Any:
    """A Dask frame with the premiums added, lazily. The options are those of `Tariff.price`.

    Workers need fairprice-r, but no R. A refusal counts rows within their partition.
    """
    dask = optional("dask", "dask", "price_dask")
    if not isinstance(data, optional("dask.dataframe", "dask", "price_dask").DataFrame):
        raise InputError(
            f"price_dask needs a Dask frame, not {type(data).__name__}. Use Tariff.price."
        )
    options = {"premiums": premiums, "bad_rows": bad_rows, "for_exposure": for_exposure}
    empty = _with_prices(data._meta, tariff, options)
    names = list(tariff.price(data._meta, premiums, for_exposure=for_exposure))
    refuse_clash([str(name) for name in data.columns], names, "drop it")
    shared = dask.delayed(tariff, name=f"tariff-{tariff.fingerprint}", traverse=False)
    return data.map_partitions(_with_prices, shared, options, meta=empty)
