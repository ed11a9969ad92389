"""What a search for alternatives found."""

from dataclasses import dataclass
from typing import Any

import polars as pl

BASELINE = "baseline"


@dataclass(frozen=True)
class Outcome:
    """Every candidate that was tried, with its figures on the held-out rows and its spec."""

    candidates: pl.DataFrame
    """A row for each candidate, the baseline first. One that failed has no figures.

    - `name` is safe as a file's name, and `description` says what is changed.
    - `kind` is "baseline", "drop", "coarsen", "repair", "blend" or "combination".
    - `premium` is the one of its spec that it charges, and `reads_group` whether that needs the
      policy's group.
    - `deviance` is the mean per year of exposure.
    - `accuracy_loss` is the rise in deviance, as a share of the baseline's.
    - `loss_within_groups` is that rise once each price is rescaled to each group's claims. It
      leaves out the accuracy that a price gains only by telling the groups apart.
    - `disparity` is the chosen measure, and `disparity_change` that less the baseline's.
    - Each of these four has an interval, from NAME_low to NAME_high.
    - `search_accuracy_loss` and `search_disparity` are cross-validated on the training rows.
    - `on_frontier` marks those that no other beats in both of these two, and `chosen` the winner.
    - `verdict` is "baseline", "alternative", "less accurate", "no fairer", "inconclusive" or
      "failed". `verdict_within_groups` is the same, by the loss within groups.
    - `note` is why it failed, or what its fit warned of that the baseline's did not.
    """
    specs: dict[str, dict[str, Any]]
    """By name, the settings from which `fit` gives the prices that were judged."""
    chosen: str | None
    """The winner on the training rows, if any was clearly fairer there and within the tolerance."""
    measure: str
    measure_meaning: str
    """A phrase that explains the measure."""
    tolerance: float
    """The largest `accuracy_loss` that counts as about as accurate."""
    flat_loss: float
    """The `accuracy_loss` of one price for all, which gives the scale of the others."""
    protected: tuple[str, ...]
    are_groups_probable: bool
    training_rows: int
    held_out_rows: int
    folds: int
    level: float
    """Of the intervals. The winner's hold by themselves, as it was named before the held-out rows
    were seen. The others' are widened so that, for each figure, they hold for all at once."""
