"""What a pipeline can test a search for."""

from collections.abc import Sequence

from fairprice_r.auditing.alternatives.outcome import Outcome
from fairprice_r.auditing.thresholds import Conditions, Threshold
from fairprice_r.errors import listing

CONDITIONS = Conditions(
    findings={"alternative": "`tolerance`", "inconclusive": "`tolerance`"},
    figures={},
    example="alternative",
)


def failures(outcome: Outcome, thresholds: Sequence[Threshold]) -> list[str]:
    """A condition is met if any candidate has the verdict of its name."""
    met = []
    for threshold in thresholds:
        names = outcome.candidates.filter(verdict=threshold.figure)["name"].to_list()
        if names:
            met.append(f"{threshold.text}: {listing(names)}")
    return met
