"""Lin's merged age bands: the end of chapter 5 of the thesis."""

import numpy as np
import polars as pl

from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.studies.lin import gbm as lin_gbm
from fairprice_r.studies.lin.data import BEST, Claim, accuracy, judged, years
from fairprice_r.studies.splits import Split
from fairprice_r.studies.study import Section

_AGE = pl.col("Age")
MERGED = {"none": _AGE, "over 70": _AGE.clip(upper_bound=71), "under 30": _AGE.clip(29)}


def sections(gbm: pl.DataFrame, data: Split) -> list[Section]:
    """`gbm` holds the test prices with no ages merged."""
    lines = []
    for merged, age in MERGED.items():
        train = data.train.with_columns(age)
        test = data.test.with_columns(age)
        prices = {"GAM": lin_gam.native(train).price(test, BEST)[BEST]}
        if merged == "none":
            prices["GBM"] = gbm[BEST]
        else:
            prices["GBM"] = lin_gbm.fitted(train, gender=True).predict(test)
        for model, price in prices.items():
            expected_claims = pl.Series(price) * years(test)
            per_year = np.average(price, weights=years(test))
            deviance = accuracy(pl.DataFrame({BEST: price}), test)["deviance"].item()
            lines.append((model, merged, per_year, expected_claims.mean(), deviance))
    columns = ["model", "merged", "claims_per_year", "claims_per_policy", "test_deviance"]
    table = pl.DataFrame(lines, schema=columns, orient="row").sort("model", maintain_order=True)
    claims: list[Claim] = []
    for model in ("GAM", "GBM"):
        _, old, young = table.filter(model=model)["claims_per_year"]
        claims += [
            Claim(
                f"{model}: with over 70 merged, the proportion is 0.16",
                round(old, 2) == 0.16,
                f"{old:.5f}",
            ),
            Claim(f"{model}: with under 30 merged, it is lower", young < old, f"{young:.5f}"),
        ]
    note = (
        "Everyone in a band gets one age, 71 or 29, and the best estimate is refitted: the GAM by "
        "the native engine, the GBM at the published settings. Claims are those predicted for the "
        "test rows."
    )
    reading = (
        'The thesis does not define its "proportion". We read it as predicted claims per year of '
        "exposure. Any model that balances gives about the portfolio's frequency, however ages "
        "are merged, so these verdicts say little. The deviance shows what merging costs."
    )
    return [
        Section(
            "merged_ages",
            "Refits with ages merged",
            table,
            note,
            formats=dict.fromkeys(columns[2:], ".5f"),
        ),
        judged("age_claims", "The thesis's claims", claims, reading),
    ]
