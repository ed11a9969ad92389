"""What a bootstrap leaves in a tariff: its models and premiums, as learnt from each resample."""

from functools import cached_property

from pydantic import Field

from fairprice_r.fairness import AnyPremium
from fairprice_r.record import FloatArray, Record
from fairprice_r.scoring.model import Model


class Resample(Record):
    coefficients: dict[str, dict[str, FloatArray]]
    """By model, then by part. They go with the terms of `Resamples.models`."""
    models: dict[str, Model] = {}
    """Those that have terms of their own, as one on repaired features has."""
    premiums: tuple[AnyPremium, ...]


class Resamples(Record):
    seed: int
    clusters: str | None = None
    """The column whose rows were resampled together."""
    models: dict[str, Model]
    """The native engine's fits on the training rows as they are."""
    draws: tuple[Resample, ...] = Field(min_length=2)

    @cached_property
    def models_by_draw(self) -> list[dict[str, Model]]:
        return [
            {
                name: self.models[name].with_coefficients(new)
                for name, new in draw.coefficients.items()
            }
            | draw.models
            for draw in self.draws
        ]
