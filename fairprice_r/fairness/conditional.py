"""Premiums that weight the groups by how likely each is for the policy, P(d | x)."""

from typing import Literal, Self

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import LearningContext, Models, Premium, average_over_groups
from fairprice_r.fairness.transport import Transport
from fairprice_r.record import Floats
from fairprice_r.scoring.classifier import Classifier


class _PropensityWeighted(Premium):
    """A premium that holds a classifier of the groups, and so also reads its features."""

    classifier: Classifier

    def columns(self, models: Models) -> frozenset[str]:
        return super().columns(models) | self.classifier.columns

    def problems(self, rows: Rows, models: Models) -> list[Problem]:
        return super().problems(rows, models) + self.classifier.problems(rows)


class AnalyticalUnaware(_PropensityWeighted):
    """What an unaware model estimates, computed from the best estimate instead of refitted.

    The price is the sum over d of mu(x, d) P(d | x).
    """

    meaning = "the best estimate averaged over the groups, by how likely each is for the policy"
    name: Literal["analytical_unaware"] = "analytical_unaware"

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls(classifier=context.classifier())

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return average_over_groups(models.by_group(rows), self.classifier.propensities(rows))


class Hyperaware(_PropensityWeighted):
    """Comes near to the corrective premium without reading the policy's group.

    The price is the sum over d of T_d(mu(x, d)) P(d | x), where T_d is the group's transport map
    (Côté, Côté and Charpentier).
    """

    meaning = "the corrective price averaged over the groups, by how likely each is for the policy"
    name: Literal["hyperaware"] = "hyperaware"
    transport: Transport

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls(classifier=context.classifier(), transport=Transport.learn(context))

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        corrective_rates = models.by_group(rows, self.transport.move)
        return average_over_groups(corrective_rates, self.classifier.propensities(rows))
