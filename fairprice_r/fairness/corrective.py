"""The premium that gives every group the same distribution of prices."""

from typing import Literal, Self

import numpy as np

from fairprice_r.data.rows import Rows
from fairprice_r.fairness.premium import LearningContext, Models, Premium
from fairprice_r.fairness.transport import Transport
from fairprice_r.record import Floats


class Corrective(Premium):
    """Reaches demographic parity by moving each price, keeping its rank within its group.

    The price is T_d(mu(x, d)), where T_d is the transport map of the policy's own group (Côté,
    Côté and Charpentier).
    """

    meaning = "the best estimate moved so that all groups have the same distribution of prices"
    reads_protected = True
    name: Literal["corrective"] = "corrective"
    transport: Transport

    @classmethod
    def learn(cls, context: LearningContext) -> Self:
        return cls(transport=Transport.learn(context))

    def unbalanced(self, rows: Rows, models: Models) -> Floats:
        rates = models[self.model].rate(rows)
        group = models.groups.of(rows)
        prices = np.full(rows.size, np.nan)
        for code in np.unique(group[group >= 0]):
            members = group == code
            prices[members] = self.transport.move(rates[members], code)
        return prices
