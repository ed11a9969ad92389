"""Doumont (2024), Non-life insurance pricing under ethical constraints."""

import warnings

import fairprice_r as fp
from fairprice_r import progress
from fairprice_r.studies.doumont import conclusions as doumont_conclusions
from fairprice_r.studies.doumont import criteria as doumont_criteria
from fairprice_r.studies.doumont import curves as doumont_curves
from fairprice_r.studies.doumont import data as setting
from fairprice_r.studies.doumont import published as doumont_published
from fairprice_r.studies.doumont.measures import Figures, measure
from fairprice_r.studies.doumont.methods import Methods
from fairprice_r.studies.doumont.models import chapter_2, ebm_sections
from fairprice_r.studies.study import CUT, Study

SPLITS = 9
QUICK_SPLITS = 2
_CHAPTERS = {
    "deviances": "Four models",
    "terms": "The EBM",
    "non_discrimination": "Published figures",
    "methods": "Criteria and conclusions",
    "profile_unaware": "Non-discrimination",
    "prices_best_estimate": "Prices by sex",
    "ages_before": "Repaired ages",
}


def run(quick: bool = False) -> Study:
    data = setting.split()
    splits = QUICK_SPLITS if quick else SPLITS
    models = chapter_2(data, quick)
    with warnings.catch_warnings():
        # Any split can leave the oldest driver or the strongest car among the test rows.
        warnings.filterwarnings("ignore", "Priced .* beyond the training", fp.FairpriceWarning)
        with progress.step("Fitting the methods of chapters 3 and 4"):
            methods = Methods.learn(data.train, quick)
            ours = measure(data, methods, setting.SEED, quick)
        curves = doumont_curves.sections(data, methods)
        seeds = range(setting.SEED + 1, setting.SEED + 1 + splits)
        others = [_repeat(seed) for seed in progress.track(seeds, f"Redoing {splits} other splits")]
    masp_limit = doumont_criteria.critical_masp(data.test[setting.PROTECTED])
    sections = [
        *models,
        *ebm_sections(methods.tariff),
        *doumont_published.sections(ours, others),
        *doumont_criteria.sections(ours, others, masp_limit),
        doumont_conclusions.section(ours, others, masp_limit),
        *curves,
    ]
    title = "Doumont (2024): pricing under ethical constraints"
    return Study(title, _introduction(splits, quick), sections, {"ebm": methods.tariff}, _CHAPTERS)


def _repeat(seed: int) -> Figures:
    """The figures on another split, with the cheaper EBM."""
    data = setting.split(seed)
    with progress.shown_by(progress.silent):
        return measure(data, Methods.learn(data.train, quick=True), seed, quick=True)


def _introduction(splits: int, quick: bool) -> str:
    text = (
        "Claim frequency on beMTPL97. The thesis has 163,231 policies and the public file "
        f"163,212, and it gives no seed for its stratified 80/20 split; ours is {setting.SEED}. "
        "Figures can therefore agree, but not match. Deviances are sums over the rows.\n"
        f"low and high are a figure's range over {splits} other splits, on which every method is "
        "refitted with a cheaper EBM of one outer bag. That model is noisier, so the range is "
        "not the split's alone. Even a faithful figure falls outside such a range "
        f"{2 / (splits + 1):.0%} of the time."
    )
    if quick:
        text += (
            f"\n{CUT}: {SPLITS - splits} of the {SPLITS} other splits; all but one of the "
            "EBM's outer bags on our split too; most of the forest's trees; repeats of the "
            "permutations."
        )
    return text
