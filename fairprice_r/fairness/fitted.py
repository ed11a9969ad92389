"""The premiums that are a model's own rate."""

from typing import Literal, Self

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import Balance, LearningContext, Models, Options, Premium
from fairprice_r.record import Floats


class _Fitted(Premium):
    has_closed_form = True

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return models[self.model].rate(rows)

    def balancing(self, options: Options) -> Balance:
        """These stay exactly as their library fitted them."""
        return "none"


class BestEstimate(_Fitted):
    """mu(x, d), which estimates E[Y | x, d]."""

    meaning = "the model with the protected attribute"
    reads_protected = True
    name: Literal["best_estimate"] = "best_estimate"


class Unaware(_Fitted):
    """mu(x), which estimates E[Y | x]."""

    meaning = "the model refitted without it, so proxies can stand in"
    model = "unaware"
    name: Literal["unaware"] = "unaware"


class Imported(_Fitted):
    """The prediction of a model that its user fitted or wrote in R, unchanged."""

    meaning = "the model's own prediction"
    name: Literal["imported"] = "imported"
    role: Literal["best_estimate", "unaware"] = "best_estimate"
    """What the model is to the other premiums: "unaware" if it reads no protected column."""

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls(role="best_estimate" if "best_estimate" in context.models.by_name else "unaware")

    @property
    def model(self) -> str:  # type: ignore[override]
        return self.role

    @property
    def reads_protected(self) -> bool:  # type: ignore[override]
        return self.role == "best_estimate"
