"""Every measure of fairness, without intervals, against one boosted fit on the same policies."""

from collections.abc import Callable
from functools import partial

import fairprice_r as fp
from benchmarks.harness import Comparison, best_time
from fairprice_r import metrics
from fairprice_r.studies.lin import data as lin_data
from fairprice_r.studies.lin import gbm as lin_gbm

ROWS = 1_000_000


def run() -> list[Comparison]:
    train = lin_data.split().train
    tariff = lin_gbm.published(train).tariff
    data = train.sample(ROWS, with_replacement=True, seed=0)
    years = data["Exppdays"] / 365
    gender = data["Gender"]
    rate = data["Numtppd"] / years
    features = data.select(tariff.features()["column"].to_list())
    formula = lin_gbm.SPEC["formula"].replace("Group1", "factor(Group1)")
    fit = best_time(partial(fp.LightGBM(formula, **lin_gbm.params()).fit, data, rate, years), 1)

    prices = tariff.price(data, tariff.premiums)
    by_group = tariff.by_group(data)
    arguments_of: dict[Callable[..., object], tuple[object, ...]] = {
        metrics.masp: (prices, gender),
        metrics.conditional_masp: (prices, gender, data["Age"]),
        metrics.disparate_impact: (prices, gender),
        metrics.demographic_unfairness: (prices, gender),
        metrics.calibration: (rate, prices, gender),
        metrics.individual_fairness: (tariff, data),
        metrics.proxy_discrimination: (prices, by_group),
        metrics.proxy_attribution: (prices, by_group, features.drop("Gender")),
    }
    work = {
        measure.__name__: partial(measure, *arguments, weights=years, resamples=0)
        for measure, arguments in arguments_of.items()
    }
    work["proxy_vulnerability"] = partial(metrics.proxy_vulnerability, tariff, data)
    times = {name: best_time(measure, 1) for name, measure in work.items()}
    peer = "fitting Lin's LightGBM model"
    each = [
        Comparison(f"{name}, a million policies", peer, time, fit, at_least_faster=1)
        for name, time in times.items()
    ]
    return [
        *each,
        Comparison("All of them together", peer, sum(times.values()), fit, at_least_faster=1),
    ]
