"""Whether a fit on probable groups recovers a planted effect.

Run it as `python -m benchmarks.calibration.mixture [--first SEED] [PORTFOLIOS] [CASE...]`.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

import fairprice_r as fp

EFFECT = 0.3
POLICIES = 20_000
_PYTHON = {"engine": "python"}
MODELS: dict[str, dict[str, Any]] = {
    "glm": {"formula": "Claims ~ Proxy + Age", "model": "glm", "params": _PYTHON},
    "gam": {"formula": "Claims ~ Proxy + s(Age)", "model": "gam", "params": _PYTHON},
    "lightgbm": {"formula": "Claims ~ Proxy + Age", "model": "lightgbm"},
}
# The model, the variance of a gamma frailty, and whether the probabilities are calibrated.
CASES = [(model, variance, True) for model in MODELS for variance in (0.0, 2.0)]
CASES.append(("glm", 0.0, False))


def portfolio(seed: int, frailty_variance: float, is_calibrated: bool) -> pl.DataFrame:
    """Proxy predicts the group, and has no risk of its own.

    Probabilities that are not calibrated given the features are P(B | name), and ignore Proxy.
    """
    random = np.random.default_rng(seed)
    proxy = random.integers(0, 2, POLICIES)
    age = random.uniform(-1, 1, POLICIES)
    name = random.normal(0, 2, POLICIES)
    chance = expit(name + 3 * proxy - 1.5)
    is_b = random.random(POLICIES) < chance
    years = random.uniform(0.5, 1, POLICIES)
    mean = years * 0.4 * np.exp(0.3 * age + EFFECT * is_b)
    if frailty_variance:
        mean *= random.gamma(1 / frailty_variance, frailty_variance, POLICIES)
    stated = chance if is_calibrated else (expit(name + 1.5) + expit(name - 1.5)) / 2
    columns = {"Proxy": proxy, "Age": age, "Years": years, "Claims": random.poisson(mean)}
    return pl.DataFrame(columns | {"pA": 1 - stated, "pB": stated})


def trial(data: pl.DataFrame, model: str) -> dict[str, float]:
    spec = MODELS[model] | {"exposure": "Years", "probability": {"A": "pA", "B": "pB"}}
    tariff = fp.fit_spec(data, spec)
    _, relativity, low, high, _ = tariff.summary().table("group_effect").row(1)
    quotes = data.head(2000)
    without, with_proxy = (tariff.price(quotes.with_columns(Proxy=value)) for value in (0, 1))
    proxy_effects = (with_proxy / without).select(pl.all().log().mean()).row(0, named=True)
    return {"effect": np.log(relativity), "covered": low < np.exp(EFFECT) < high, **proxy_effects}


def main(portfolios: int, chosen: list[int], first_seed: int) -> None:
    warnings.simplefilter("ignore", fp.FairpriceWarning)
    print("model, frailty variance, calibrated: mean effect ± error, coverage, proxy effect kept")
    for model, variance, is_calibrated in [CASES[number] for number in chosen] or CASES:
        count = portfolios if model == "glm" and is_calibrated else max(portfolios // 3, 2)
        seeds = range(first_seed, first_seed + count)
        trials = pl.DataFrame(
            [trial(portfolio(seed, variance, is_calibrated), model) for seed in seeds]
        )
        means = trials.mean().row(0, named=True)
        errors = {name: trials[name].to_numpy().std(ddof=1) / count**0.5 for name in means}
        kept = means["discrimination_free"] / means["unaware"]
        print(
            f"{model}, {variance:g}, {is_calibrated}: {means['effect']:.3f} ± "
            f"{errors['effect']:.3f}, {means['covered']:.1%} of {count}, {kept:.0%} ± "
            f"{errors['discrimination_free'] / means['unaware']:.0%}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("portfolios", type=int, nargs="?", default=90)
    parser.add_argument("cases", type=int, nargs="*", help="Positions in CASES, from 0.")
    parser.add_argument("--first", type=int, default=0, help="The first portfolio's seed.")
    arguments = parser.parse_args()
    main(arguments.portfolios, arguments.cases, arguments.first)
