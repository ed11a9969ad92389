"""Qi Lin (2023), Discrimination-free pricing in motor insurance, Stockholm University."""

import fairprice_r as fp
from fairprice_r.studies import lin_gam, lin_gbm
from fairprice_r.studies.lin_data import split
from fairprice_r.studies.study import Study


def run(quick: bool = False) -> Study:
    data = split()
    gam, gbm = fp.fit_spec(data.train, lin_gam.SPEC), lin_gbm.published(data.train)
    sections = lin_gam.sections(gam, data, quick) + lin_gbm.sections(gbm, gam, data, quick)
    introduction = (
        "Claim frequency on pg15training, by GAMs and by boosting. The thesis gives no seed, so "
        "its 80/20 split cannot be redrawn; ours is R's set.seed(2023); sample(100021, 80016). "
        "Figures can therefore agree, but not match. Deviances are means per row."
    )
    tariffs = {"gam": gam, "gbm": gbm.tariff}
    return Study("Lin (2023): discrimination-free pricing", introduction, sections, tariffs)
