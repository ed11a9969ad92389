"""An R model's `terms` object, as checked and frozen expression trees."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.syntax import Call, Name, Node, deparse, walk
from fairprice_r.files.r_language import to_tree
from fairprice_r.files.r_parser import Kind
from fairprice_r.files.r_vectors import Value
from fairprice_r.importing import r_freezing, r_witness
from fairprice_r.importing.r_columns import ColumnInUse, with_listed_levels
from fairprice_r.importing.r_files import RModel
from fairprice_r.importing.r_script import Script, names_in, own_variable
from fairprice_r.importing.r_training import LOGICAL_LEVELS, Training
from fairprice_r.importing.r_variables import RVariable, without_wrapper

OFFSET_ARGUMENT = "(offset)"


@dataclass(frozen=True, kw_only=True)
class RTerms:
    """All that a model computes from the columns of a row."""

    variables: tuple[RVariable, ...]
    """Those that some term reads, in R's order."""
    offsets: tuple[RVariable, ...]
    """The offset() terms, and the call's `offset` argument."""
    features: tuple[Feature, ...]
    response: str | None
    weights: str | None

    def on_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """R's own value of each variable and offset, under its label. None may be a matrix."""
        every = (*self.variables, *self.offsets)
        values = r_witness.evaluated(every, frame)
        return pl.DataFrame({v.label: x for v, x in zip(every, values, strict=True)})


def read_terms(
    model: RModel,
    terms: Value,
    data: pl.DataFrame | None,
    levels: Mapping[str, Sequence[str]],
    confirms: r_freezing.Confirms | None = None,
) -> RTerms:
    """Read and check a model's variables.

    Args:
        model: The model.
        terms: Its terms object.
        data: Rows that the user gave, which may be the training rows.
        levels: The levels of each variable that is a category, by its label.
        confirms: For a model with no model frame: whether these variables and offsets, on these
            rows, give its stored fitted values.
    """
    training = Training(model)
    script = _script(model, terms, training, data)
    variables, offsets = _recorded(model, terms, levels)
    every = [replace(v, node=script.resolved(v.node, v.label)) for v in (*variables, *offsets)]
    for variable in every:
        _refuse_what_is_no_column(variable, script, training, data)
        variable.check()
    _warn_of_doubtful_names(every, script)

    names = dict.fromkeys(name for variable in every for name in variable.columns)
    columns = [ColumnInUse(n, [v for v in every if n in v.columns], training) for n in names]
    features = tuple(column.feature(data) for column in columns)
    every = [_knowing(variable, features) for variable in every]
    doubtful = {column.name for column in columns if column.is_in_doubt}
    doubtful |= _choices_to_prove(columns, features, training, data)
    in_doubt = [v for v in every if r_freezing.needs_rows(v) or doubtful & set(v.columns)]
    every = r_freezing.freeze(every, in_doubt, training, data, features, confirms)
    r_freezing.refuse_other_meanings([v for v in every if not _is_among(v, in_doubt)], training)

    has_response = terms.listed("response") == [1]
    return RTerms(
        variables=tuple(every[: len(variables)]),
        offsets=tuple(every[len(variables) :]),
        features=features,
        response=_shown(_listed(terms, "variables")[0] if has_response else None, script),
        weights=_shown(model.argument("weights"), script),
    )


def labels_of(terms: Value) -> list[str]:
    """The name of each variable in the model frame, the response included."""
    variables = _listed(terms, "variables")
    classes = terms.attribute("dataClasses")
    recorded = classes.listed("names") if classes else []
    if len(recorded) >= len(variables):
        return recorded[: len(variables)]
    trees = map(to_tree, variables)
    return [tree.name if isinstance(tree, Name) else deparse(tree) for tree in trees]


def products_of(terms: Value) -> dict[str, dict[str, int]]:
    """Each term's variables by their labels, with R's code: 1 for contrasts, 2 for all levels."""
    term_labels = terms.listed("term.labels")
    if not term_labels:
        return {}
    codes = terms.attribute("factors").numbers()  # type: ignore[union-attr]
    labels = labels_of(terms)
    return {
        term: {label: int(code) for label, code in zip(labels, column, strict=True) if code}
        for term, column in zip(term_labels, codes.T, strict=True)
    }


def _knowing(variable: RVariable, features: Sequence[Feature]) -> RVariable:
    """With what R knew of the columns that are factors."""
    categories = [feature for feature in features if isinstance(feature, Category)]
    return replace(
        variable,
        node=with_listed_levels(variable.node, {f.name: f.levels for f in categories}),
        category_columns=frozenset(f.name for f in categories),
        ordered_columns=frozenset(f.name for f in categories if f.ordered),
    )


def _choices_to_prove(
    columns: Sequence[ColumnInUse],
    features: Sequence[Feature],
    training: Training,
    data: pl.DataFrame | None,
) -> set[str]:
    """The results of `ifelse` that are read as numbers, but may in R have been factors.

    Only the fitted rows can show which they were. Without those, this warns and gives none.
    """
    names = [
        column.name
        for column, feature in zip(columns, features, strict=True)
        if isinstance(feature, Number) and column.may_be_chosen_as_ranks
    ]
    if data is not None and training.row_names is not None and len(data) == len(training.row_names):
        return set(names)
    for name in names:
        warn(
            f"The model does not record whether {name} was a number or a factor, and it is taken "
            "to be a number. Of a factor, R's ifelse() takes the ranks, and these prices are then "
            "wrong. To check it, import the whole model with the very rows that it was fitted on "
            f"as `data`. If it was a factor, write as.integer({name}) there and fit again."
        )
    return set()


def _is_among(variable: RVariable, others: Sequence[RVariable]) -> bool:
    return any(variable.label == other.label for other in others)


def _listed(terms: Value, attribute: str) -> list[Value]:
    """The arguments of the call list(...) in which R keeps a formula's variables."""
    call = terms.attribute(attribute)
    if call is None:
        raise KeyError(f"terms, with its {attribute}")
    return [item for _, item in call.items()[1:]]


def _recorded(
    model: RModel, terms: Value, levels: Mapping[str, Sequence[str]]
) -> tuple[list[RVariable], list[RVariable]]:
    """The variables and the offsets, as R would evaluate them on new rows."""
    labels = labels_of(terms)
    expressions = _listed(terms, "predvars" if terms.attribute("predvars") else "variables")
    recorded = terms.attribute("dataClasses")
    classes = dict(zip(recorded.listed("names"), recorded.texts(), strict=True)) if recorded else {}

    def variable(label: str, expression: Value) -> RVariable:
        data_class = classes.get(label)
        known = LOGICAL_LEVELS if data_class == "logical" else levels.get(label)
        node = without_wrapper(to_tree(expression))
        return RVariable(label, node, data_class, tuple(known) if known else None)

    in_terms = {label for product in products_of(terms).values() for label in product}
    pairs = list(zip(labels, expressions, strict=True))
    variables = [variable(*pair) for pair in pairs if pair[0] in in_terms]
    offsets = [variable(*pairs[int(position) - 1]) for position in terms.listed("offset")]
    argument = model.argument("offset")
    if argument is not None:
        offsets.append(variable(OFFSET_ARGUMENT, argument))
    elif OFFSET_ARGUMENT in classes:
        raise InputError(
            "The model was fitted with an `offset =` argument, which only its call records, and "
            "the call was stripped. Save the model again with its part 'call'."
        )
    return variables, offsets


def _script(model: RModel, terms: Value, training: Training, data: pl.DataFrame | None) -> Script:
    tables = (training.data, training.frame, training.summaries)
    columns = {name for table in tables if table for name in table.columns}
    columns |= set(data.columns if data is not None else ())
    variables = _listed(terms, "variables")
    columns |= {str(v.text(v.node.content)) for v in variables if v.node.kind == Kind.SYMBOL}

    # With no `data`, the response shows the table's name, as in d$Claims ~ d$Age.
    named = model.argument("data") or variables[0]
    if named.node.kind == Kind.CALL and not model.argument("data"):
        table = _indexed_table(to_tree(named))
    else:
        table = named.text(named.node.content) if named.node.kind == Kind.SYMBOL else None
    return Script(
        environment=terms.attribute(".Environment"),
        workspace=model.workspace,
        table=table,
        columns=columns,
        row_count=training.row_count,
    )


def _indexed_table(response: Node) -> str | None:
    for node, _ in walk(response):
        if isinstance(node, Call) and node.function in ("$", "[", "[[") and node.arguments:
            return next(iter(names_in(node.arguments[0])), None)
    return None


def _refuse_what_is_no_column(
    variable: RVariable, script: Script, training: Training, data: pl.DataFrame | None
) -> None:
    """Refuse a name that is missing where all the columns are to be seen."""
    is_summarised = training.summaries and variable.label != OFFSET_ARGUMENT
    if training.data or is_summarised or data is not None:
        for name in variable.columns:
            if name not in script.columns:
                raise own_variable(name, variable.label)


def _warn_of_doubtful_names(variables: Sequence[RVariable], script: Script) -> None:
    """A name alone in its term must be a column. Beside another, it may be a constant."""
    alone = {variable.columns[0] for variable in variables if len(variable.columns) == 1}
    names = dict.fromkeys(name for variable in variables for name in variable.columns)
    doubtful = [name for name in names if name not in alone and name not in script.columns]
    if doubtful:
        warn(
            f"The model does not hold its data, so these are taken to be columns: "
            f"{listing(doubtful)}. If one is a variable of the script that fitted the model, "
            "write its value in the formula and fit again."
        )


def _shown(expression: Value | None, script: Script) -> str | None:
    """The left side or the weights as text. Pricing needs neither, so neither is refused."""
    if expression is None or expression.node.kind not in (Kind.SYMBOL, Kind.CALL):
        return None
    try:
        return deparse(script.resolved(to_tree(expression), ""))
    except InputError:
        return None
