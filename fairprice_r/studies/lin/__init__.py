"""Qi Lin (2023), Discrimination-free pricing in motor insurance, Stockholm University."""

from fairprice_r.studies.lin import ages as lin_ages
from fairprice_r.studies.lin import curves as lin_curves
from fairprice_r.studies.lin import effects as lin_effects
from fairprice_r.studies.lin import gam as lin_gam
from fairprice_r.studies.lin import gbm as lin_gbm
from fairprice_r.studies.lin import simulation as lin_simulation
from fairprice_r.studies.lin.data import PREMIUMS, split
from fairprice_r.studies.study import QUICK_COMMAND, Study
from fairprice_r.studies.tariffs import fit_tariff


def run(quick: bool = False) -> Study:
    data = split()
    gam = fit_tariff(data.train, lin_gam.SPEC)
    gbm = lin_gbm.published(data.train)
    prices = {"GAM": gam.price(data.test, PREMIUMS), "GBM": gbm.price(data.test)}
    chapters = {
        "The GAM": lin_gam.sections(gam, data, quick),
        "Boosting": lin_gbm.sections(gbm, gam, data, quick),
        "What drives the prices": lin_effects.sections(gam, gbm.tariff, data, quick),
        "From low risks to high": lin_curves.sections(prices, data.test),
        "Simulations": lin_simulation.sections(gam, data, quick),
        "Merged ages": lin_ages.sections(prices["GBM"], data),
    }
    introduction = (
        "Claim frequency on pg15training, by GAMs and by boosting. The thesis gives no seed, so "
        "its 80/20 split cannot be redrawn; ours is R's set.seed(2023); sample(100021, 80016). "
        "Figures can therefore agree, but not match. Deviances are means per row. The GBM is "
        'LightGBM at the published settings, and "free" is short for discrimination-free.'
    )
    if quick:
        introduction += (
            f" This is a run of {QUICK_COMMAND}. It cuts the backward elimination, Table 4.4, the "
            "search of settings, R's gbm, the sample for Friedman's H and the simulations, as "
            "noted by each."
        )
    return Study(
        "Lin (2023): discrimination-free pricing",
        introduction,
        [section for sections in chapters.values() for section in sections],
        {"gam": gam, "gbm": gbm.tariff},
        {sections[0].key: title for title, sections in chapters.items()},
    )
