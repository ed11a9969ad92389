"""Every kind of scorer as SQL, and a model as the product of its scorers."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from sqlglot import exp

from fairprice_r.data.rows import Rows
from fairprice_r.exporting import additive, inputs
from fairprice_r.exporting.dialects import Sql, binary, call, integer
from fairprice_r.exporting.inputs import Reading, look_up
from fairprice_r.exporting.links import mean
from fairprice_r.exporting.pieces import by_code, minus
from fairprice_r.exporting.query import Query, SqlRows, Value, refuse
from fairprice_r.exporting.trees import Forest
from fairprice_r.expression.factor import Factor
from fairprice_r.record import Floats
from fairprice_r.scoring.additive import Additive
from fairprice_r.scoring.classifier import Classifier
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.network import Layers, first_units
from fairprice_r.scoring.scorer import Scorer
from fairprice_r.scoring.tables import Tables
from fairprice_r.scoring.trees import TreeLink, Trees

# Beyond this, tanh is 1 to the last bit.
_FLAT_TANH = 20.0
# A layer's sums and activations are columns, of which a database allows some 1,600.
_MOST_UNITS = 400
_NOTHING_FIXED = Rows({}, 1)


class Scorers:
    """Writes rates into a query, and remembers the trees that it has written."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self._forests: dict[int, Forest] = {}

    def rate(self, scorer: Scorer, rows: SqlRows, fixed: Rows = _NOTHING_FIXED) -> Sql:
        """Name each row's rate. `fixed` is one row, whose columns replace those of every row."""
        query = self.query
        if isinstance(scorer, Model):
            rates = [self.rate(part, rows, fixed) for part in scorer.parts.values()]
            return reduce(self._product, rates)
        rows = {**rows, **_constants(query, fixed)}
        if isinstance(scorer, Additive):
            return query.define(additive.rate(query, scorer, rows), "rate")
        if not isinstance(scorer, Trees | Tables | Layers):
            refuse(f"a model of the kind {type(scorer).__name__}")
        readings = inputs.read(query, scorer, rows, fixed)
        offsets = additive.offsets(query, scorer.offsets, rows)
        if isinstance(scorer, Trees):
            if id(scorer) not in self._forests:
                self._forests[id(scorer)] = Forest(query, scorer)
            predictor = self._forests[id(scorer)].predictor(readings)
            predictor = query.total([predictor, *offsets], "predictor")
            return _inverse_link(query, scorer.link, predictor)
        if isinstance(scorer, Tables):
            log_rate = _tables(query, scorer, readings)
        else:
            log_rate = _network(query, scorer, readings)
        rate = _inverse_link(query, "log", log_rate)
        if not offsets:
            return rate
        return self._product(rate, mean(query, "log", query.total(offsets)))

    def propensities(self, classifier: Classifier, rows: SqlRows) -> list[Sql]:
        """P(d | x) for each group."""
        query = self.query
        one = query.dialect.number(1)
        all_odds = [self.rate(scorer, rows) for scorer in classifier.odds]
        if len(all_odds) == 1:
            unscaled = [one, all_odds[0]]
        else:
            chances = [query.dialect.divide(odds, binary(exp.Add, one, odds)) for odds in all_odds]
            unscaled = [query.define(chance, "chance") for chance in chances]
        total = query.total(unscaled, "chances")
        return [query.define(query.dialect.divide(part, total), "propensity") for part in unscaled]

    def _product(self, first: Sql, second: Sql) -> Sql:
        return self.query.define(self.query.dialect.multiply(first, second), "rate")


def _constants(query: Query, fixed: Rows) -> dict[str, Value]:
    constants = {}
    for name, values in fixed.columns.items():
        if isinstance(values, Factor):
            constants[name] = Value(integer(values.codes[0]), values.levels, values.ordered)
        else:
            constants[name] = Value(query.dialect.exact(values[0]))
    return constants


def _inverse_link(query: Query, link: TreeLink, predictor: Sql) -> Sql:
    """Without the bounds of R's GLMs."""
    dialect = query.dialect
    if link == "identity":
        return predictor
    if link == "log":
        return query.define(dialect.exp(predictor), "rate")
    one = dialect.number(1)
    odds_against = dialect.exp(exp.Neg(this=predictor))
    return query.define(dialect.divide(one, binary(exp.Add, one, odds_against)), "rate")


def _tables(query: Query, tables: Tables, readings: Sequence[Reading]) -> Sql:
    """The log rate: the intercept, and a score from each table."""
    by_variable = dict(zip((one.variable for one in tables.inputs), readings, strict=True))
    scores = [query.dialect.number(tables.intercept)]
    for term in tables.terms:
        bins: list[Sql | int] = []
        for axis in term.axes:
            reading = by_variable[axis.variable]
            if isinstance(reading, float):
                bins.append(int(axis.bins(np.array([reading]))[0]))
            elif axis.cuts is None:
                bins.append(reading)
            else:
                codes = [integer(code) for code in range(len(axis.cuts) + 1)]
                bins.append(look_up(query, reading, axis.cuts, codes, f"{axis.variable} band"))
        scores.append(query.define(_cell(query, term.scores, bins), term.label))
    return query.total(scores, "log rate")


def _cell(query: Query, table: Floats, bins: Sequence[Sql | int]) -> Sql:
    """The entry of a table, given the row's bin along each of its dimensions."""
    if not bins:
        return query.dialect.number(float(table))
    first, *rest = bins
    if isinstance(first, int):
        return _cell(query, table[first], rest)
    return by_code(first, [_cell(query, line, rest) for line in table])


def _network(query: Query, network: Layers, readings: Sequence[Reading]) -> Sql:
    """The log rate, with a column for each hidden unit."""
    dialect = query.dialect
    units = sum(layer.biases.size for layer in network.layers)
    if units > _MOST_UNITS:
        refuse(f"a network of {units:,} units, since each needs columns of its own")
    first, *others = network.layers
    starts = first_units(network.inputs)
    terms = [[dialect.number(bias)] for bias in first.biases]
    for index, (one, reading) in enumerate(zip(network.inputs, readings, strict=True)):
        weights = first.weights[starts[index] : starts[index + 1]]
        if one.levels:
            code = int(reading) if isinstance(reading, float) else reading
            added = [_cell(query, by_level, [code]) for by_level in weights.T]
        else:
            scaled = _standardised(query, network, index, reading)
            added = [binary(exp.Mul, dialect.number(weight), scaled) for weight in weights[0]]
        for of_unit, term in zip(terms, added, strict=True):
            of_unit.append(term)

    sums = [query.total(of_unit, "unit") for of_unit in terms]
    for layer in others:
        activations = [_tanh(query, total) for total in sums]
        sums = []
        for bias, weights in zip(layer.biases, layer.weights.T, strict=True):
            pairs = zip(map(dialect.number, weights), activations, strict=True)
            products = [binary(exp.Mul, weight, activation) for weight, activation in pairs]
            sums.append(query.total([dialect.number(bias), *products], "unit"))
    return sums[0]


def _standardised(query: Query, network: Layers, index: int, reading: Reading) -> Sql:
    dialect = query.dialect
    scaling = network.scaling
    number = dialect.number(reading) if isinstance(reading, float) else reading
    clipped = dialect.clip(number, scaling.lowest[index], scaling.highest[index])
    centred = minus(dialect, clipped, scaling.mean[index])
    scaled = dialect.divide(centred, dialect.number(scaling.spread[index]))
    return query.define(scaled, network.inputs[index].variable)


def _tanh(query: Query, value: Sql) -> Sql:
    """1 - 2 / (exp(2 x) + 1), since SQL Server has no TANH."""
    number = query.dialect.number
    doubled = binary(exp.Mul, number(2), query.dialect.clip(value, -_FLAT_TANH, _FLAT_TANH))
    below_one = query.dialect.divide(number(2), binary(exp.Add, call("EXP", doubled), number(1)))
    return query.define(binary(exp.Sub, number(1), below_one), "activation")
