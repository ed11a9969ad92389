"""Premiums that weight the groups by how likely each is for the policy, P(d | x)."""

from typing import Literal, Self

from fairprice_r.data.problems import Problem
from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import LearningContext, Models, Premium, mixed
from fairprice_r.fairness.transport import Transport
from fairprice_r.record import Floats
from fairprice_r.scoring.classifier import Classifier


class _Conditional(Premium):
    classifier: Classifier

    def columns(self, models: Models) -> frozenset[str]:
        return super().columns(models) | self.classifier.columns

    def problems(self, rows: Rows, models: Models) -> list[Problem]:
        return super().problems(rows, models) + self.classifier.problems(rows)


class AnalyticalUnaware(_Conditional):
    meaning = "the best estimate averaged over the groups, by how likely each is for the policy"
    name: Literal["analytical_unaware"] = "analytical_unaware"

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls(classifier=context.classifier())

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return mixed(models.by_group(rows), self.classifier.propensities(rows))


class Hyperaware(_Conditional):
    meaning = "the corrective price averaged over the groups, by how likely each is for the policy"
    name: Literal["hyperaware"] = "hyperaware"
    transport: Transport

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls(classifier=context.classifier(), transport=Transport.learn(context))

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        return mixed(models.by_group(rows, self.transport.move), self.classifier.propensities(rows))
