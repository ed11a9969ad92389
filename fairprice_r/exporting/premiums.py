"""Each premium as SQL: the twin of its `price` in `fairprice_r.fairness`."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from sqlglot import exp

from fairprice_r.data.rows import Rows
from fairprice_r.exporting.dialects import Sql, binary, case, integer, is_null
from fairprice_r.exporting.inputs import code_in, look_up
from fairprice_r.exporting.pieces import by_code, minus
from fairprice_r.exporting.query import Query, SqlRows, refuse
from fairprice_r.exporting.repairs import moved, repaired
from fairprice_r.exporting.scorers import Scorers
from fairprice_r.fairness.blended import Blended
from fairprice_r.fairness.conditional import AnalyticalUnaware, Hyperaware
from fairprice_r.fairness.corrective import Corrective
from fairprice_r.fairness.discrimination_free import DiscriminationFree
from fairprice_r.fairness.fitted import BestEstimate, Imported, Unaware
from fairprice_r.fairness.no_protected_effect import NoProtectedEffect
from fairprice_r.fairness.premium import Models, Premium
from fairprice_r.fairness.repaired import Repaired
from fairprice_r.fairness.transport import Transport
from fairprice_r.record import Floats

# Each knot of a transport map takes some 100 bytes of SQL, for every point that it is applied at.
_MOST_KNOTS = 50_000


def premium_sql(query: Query, premium: Premium, models: Models, rows: SqlRows) -> Sql:
    """Name each row's annual rate as it is charged. The caller checks that it is a valid price."""
    return _Premiums(query, models, rows).price(premium)


class _Premiums:
    def __init__(self, query: Query, models: Models, rows: SqlRows) -> None:
        self.query = query
        self.dialect = query.dialect
        self.models = models
        self.rows = rows
        self.scorers = Scorers(query)

    def price(self, premium: Premium) -> Sql:
        price = self._unbalanced(premium)
        if premium.scale != 1:
            price = self.dialect.multiply(price, self.dialect.number(premium.scale))
        return self.query.define(minus(self.dialect, price, -premium.shift), premium.name)

    def _unbalanced(self, premium: Premium) -> Sql:
        query = self.query
        match premium:
            case BestEstimate() | Unaware() | Imported():
                return self.scorers.rate(self.models[premium.model], self.rows)
            case DiscriminationFree():
                return self._mean(self._by_group(), premium.shares)
            case NoProtectedEffect():
                logs = self._by_group(lambda rate, _group: self.dialect.ln(rate))
                return query.define(self.dialect.exp(self._mean(logs, premium.shares)), "rate")
            case AnalyticalUnaware():
                return self._by_propensity(self._by_group(), premium)
            case Hyperaware():
                transport = premium.transport
                self._check_size(
                    premium.name, transport, [p.group for p in self.models.groups.points]
                )
                rates = self._by_group(lambda rate, group: moved(query, transport, rate, group))
                return self._by_propensity(rates, premium)
            case Corrective():
                return self._corrective(premium)
            case Repaired():
                rows = repaired(query, premium.repairs, self.rows, self._own_group())
                return self.scorers.rate(self.models[premium.model], rows)
            case Blended():
                return self._mean([self.price(part) for part in premium.parts], premium.weights)
            case _:
                return refuse(f"the premium {premium.name}")

    def _by_group(self, transform: Callable[[Sql, int], Sql] | None = None) -> list[Sql]:
        """mu(x, d) for each group d, as `Models.by_group` has it."""
        groups = self.models.groups
        rates: list[list[Sql]] = [[] for _ in groups.members]
        weights: list[list[float]] = [[] for _ in groups.members]
        for point, variant in zip(groups.points, groups.variants(1), strict=True):
            rate = self.scorers.rate(self.models["best_estimate"], self.rows, Rows(variant, 1))
            rates[point.group].append(transform(rate, point.group) if transform else rate)
            weights[point.group].append(point.weight)
        return [self._mean(*of_group) for of_group in zip(rates, weights, strict=True)]

    def _mean(self, values: Sequence[Sql], weights: Sequence[float] | Floats) -> Sql:
        terms = [
            value if weight == 1 else binary(exp.Mul, self.dialect.number(weight), value)
            for value, weight in zip(values, weights, strict=True)
        ]
        return self.query.total(terms, "mean")

    def _by_propensity(self, rates: Sequence[Sql], premium: AnalyticalUnaware | Hyperaware) -> Sql:
        propensities = self.scorers.propensities(premium.classifier, self.rows)
        pairs = zip(rates, propensities, strict=True)
        return self.query.total([self.dialect.multiply(*pair) for pair in pairs], "mean")

    def _corrective(self, premium: Corrective) -> Sql:
        groups = range(len(premium.transport.maps))
        self._check_size(premium.name, premium.transport, groups)
        own = self._own_group()
        rate = self.scorers.rate(self.models[premium.model], self.rows)
        prices = [moved(self.query, premium.transport, rate, group) for group in groups]
        return self.query.define(by_code(own, prices), "rate")

    def _check_size(self, name: str, transport: Transport, groups: Sequence[int]) -> None:
        knots = np.sum([len(transport.maps[group].before) for group in groups])
        if knots > _MOST_KNOTS:
            refuse(f"the premium {name}, whose transport maps would take {knots:,} branches")

    def _own_group(self) -> Sql:
        """The row's group. A row in none is rejected."""
        query = self.query
        groups = self.models.groups
        codes = []
        for column, levels in groups.levels.items():
            value = self.rows[column]
            if column in groups.bands:
                bands = [integer(code) for code in range(len(levels))]
                cuts = groups.bands[column].cuts
                codes.append(look_up(query, value.sql, cuts, bands, column, closed_right=True))
            else:
                codes.append(code_in(query, value, levels))
        if not codes:
            return integer(0)
        branches = []
        for group, member in enumerate(groups.members):
            pairs = zip(codes, map(integer, member), strict=True)
            is_member = reduce(partial(binary, exp.And), [binary(exp.EQ, *pair) for pair in pairs])
            branches.append((is_member, integer(group)))
        own = query.define(case(branches), "group")
        reason = f"{' by '.join(groups.levels)} has a combination that no training row had"
        query.reject(is_null(own), reason)
        return own
