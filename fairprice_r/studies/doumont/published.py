"""The figures of Doumont's chapters 3 and 4, beside ours and our range over splits."""

from dataclasses import replace

import polars as pl

from fairprice_r.studies.doumont.measures import SCENARIOS, Figures
from fairprice_r.studies.doumont.methods import ZEROED
from fairprice_r.studies.study import Figure, Section, beside

# A row for each measure: the subjects' figures, spelt as they were printed.
_Published = dict[str, dict[str, str]]

_BEST = "best_estimate"
_UNAWARE = "unaware"
_DIRS = "classical_dir", "weighted_dir", "conditional_dir"


def _row(figures: str, *subjects: str) -> dict[str, str]:
    return dict(zip(subjects, figures.split(), strict=True))


def _with_extra(deviances: dict[str, str], best: str = "17687.33") -> _Published:
    """Test deviances, and how far each is above that of the best estimate."""
    extra = {
        method: f"{float(deviance) - float(best):.2f}"
        for method, deviance in deviances.items()
        if method != _BEST
    }
    return {"Test deviance": deviances, "Extra test deviance": extra}


_NON_DISCRIMINATION = {
    "Share of exposure": {"men": "0.74"},
    "Correlation with being a woman": {"power": "-0.1597"},
    **_with_extra(_row("17687.33 17704.94 17707.87", _BEST, _UNAWARE, ZEROED)),
    "Training deviance": _row("70335.59 70415.77", _BEST, _UNAWARE),
    "MASP": _row("0.1681 0.0416 0.0317", _BEST, _UNAWARE, ZEROED),
    "Training MASP": _row("0.1724 0.0416", _BEST, _UNAWARE),
    "MASP at age 45": {ZEROED: "0.2388"},
    "EPR": _row("0.9213 0.9760", _BEST, _UNAWARE),
}
_REPAIRS = {
    "MASP": _row("0.0749 0.0244 0.0244 0.0181", "correlation_remover", *_DIRS),
    "Training MASP": _row("0.0172 0.0172 0.0171", *_DIRS),
    "EPR": {"correlation_remover": "1.0077"},
    **_with_extra(_row("17700.36 17700.36 17699.14", *_DIRS)),
    "Training deviance": _row("70426.95 70426.95 70419.57", *_DIRS),
}
_SIMULATED = {
    f"{measure} at {scenario}": _row(figures, _UNAWARE, "repaired")
    for measure, row in {
        "Correlation": ["-0.3977 0.0000000000", "-0.2114 0.0000000000", "-0.0202 0.0000000000"],
        "MASP": ["0.3172 0.1926", "0.1641 0.1114", "0.0172 0.0239"],
        "EPR": ["0.8376 0.9566", "0.9111 0.9913", "0.9940 0.9944"],
    }.items()
    for scenario, figures in zip(SCENARIOS, row, strict=True)
}
_POST_PROCESSING = {"MASP": {"corrective": "0.0222"}, **_with_extra({"corrective": "17704.16"})}


def sections(ours: Figures, others: list[Figures]) -> list[Section]:
    def table(published: _Published) -> pl.DataFrame:
        return pl.DataFrame(
            _line(measure, subject, figure, ours, others)
            for measure, row in published.items()
            for subject, figure in row.items()
        )

    found = [
        Section(
            "non_discrimination",
            "The non-discrimination methods (Tables 3.1, 4.1, 4.4, 4.7 and 4.8)",
            table(_NON_DISCRIMINATION),
            f"{ZEROED} is the thesis's model with no protected effect: the EBM with its centred "
            "terms in sex set to zero, rescaled to the training claims. Extra deviance is over the "
            "best estimate's, and depends far less on the split. MASP and EPR count rows, on the "
            "test set unless named otherwise. EPR is men's mean over women's.",
        ),
        Section(
            "repairs",
            "The repairs (Tables 4.3, 4.4, 4.7 and 4.8)",
            table(_REPAIRS),
            "Each is the unaware EBM on ageph, agec and power as repaired; dir is the disparate "
            "impact remover. A repair is learnt on the training rows, and reads sex to price. "
            "The correlation remover shifts whole numbers by a different fraction for each sex, so "
            "a repaired value gives the sex away to a model with fine bins.",
        ),
        Section(
            "simulated",
            "Simulated sex (Tables 4.5 and 4.6)",
            table(_SIMULATED),
            "A scenario gives the chance of being a man below the median age, and from it on. Sex "
            "is drawn anew for each split; repaired is after the correlation remover. Correlations "
            "are of age with being a woman, in training: the thesis's text codes men as 1, but its "
            "signs are those of this coding. After repair it prints about 1e-14, taken here as 0.",
        ),
        Section(
            "post_processing",
            "The Wasserstein post-processing (Table 4.9)",
            table(_POST_PROCESSING),
            "This is the product's corrective premium. It reads sex to price.",
        ),
    ]
    # At five digits, a deviance just outside its range would seem to be inside.
    formats = dict.fromkeys(("published", "low", "high"), ",.7g")
    return [replace(section, formats=formats) for section in found]


def _line(
    measure: str, subject: str, published: str, ours: Figures, others: list[Figures]
) -> dict[str, object]:
    digits = len(published.partition(".")[2])
    values = [round(figures[measure][subject], digits) for figures in others]
    low, high = min(values), max(values)
    figure = Figure(f"{measure}, {subject}", published, ours[measure][subject], (low, high))
    line = beside([figure]).row(0, named=True)
    # The range has its own columns.
    verdict = line.pop("verdict").partition(" over splits")[0]
    return line | {"low": low, "high": high, "verdict": verdict}
