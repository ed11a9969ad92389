"""A feature's way from its raw column, as lines of a rating table and back."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pydantic import ValidationError

from fairprice_r.data.columns import Column
from fairprice_r.data.features import Category, Feature, Number
from fairprice_r.errors import InputError, listing
from fairprice_r.expression.labels import loose
from fairprice_r.record import explain

EXPRESSION = "expression"
"""The setting which says that a factor is computed, and no column's name."""
OFFSET = "offset"
"""The setting which says that an expression is added to the log of the price."""
_REPEATED = ("edge", "level", "missing", "merge")
_SINGLE = ("kind", "source", "floor", "cap", "log", "closed", "fixed", "other", "ordered", "empty")
NUMERIC = ("floor", "cap", "edge", "fixed")
_CHOICES = {
    "kind": ("number", "category"),
    "closed": ("left", "right"),
    "log": ("yes", "no"),
    "ordered": ("yes", "no"),
    "empty": ("priced", "rejected"),
}


class Setting(NamedTuple):
    factor: str
    setting: str
    value: str
    level: str | None = None
    """The level that a merged value takes."""


def settings_of(feature: Feature, *, in_expression: bool) -> Iterator[Setting]:
    """What the tables do not show of a feature. Of one in an expression, they show nothing."""
    steps = feature.steps
    pairs: list[tuple[str, object]] = [
        ("kind", feature.kind if in_expression else None),
        ("source", feature.source if feature.source != feature.name else None),
        ("floor", steps.floor),
        ("cap", steps.cap),
        ("log", "yes" if steps.log else None),
        *(("edge", edge) for edge in steps.bands or ()),
        ("closed", steps.closed if steps.bands else None),
        *(("missing", text) for text in steps.missing),
        ("empty", "priced" if feature.may_be_missing and in_expression else None),
    ]
    if isinstance(feature, Number):
        pairs.append(("fixed", feature.fixed))
    else:
        pairs.append(("other", feature.other))
        if in_expression:
            pairs.append(("ordered", "yes" if feature.ordered else None))
            pairs += [("level", level) for level in feature.levels]
    for setting, value in pairs:
        if value is not None:
            yield Setting(feature.name, setting, str(value))
    for value, level in steps.merge.items():
        yield Setting(feature.name, "merge", value, level)


class Preparation:
    """One column's settings, as read from a file."""

    def __init__(self, name: str, settings: Sequence[Setting]) -> None:
        self.name = name
        self._values: dict[str, dict[str, None]] = {}
        self._merge: dict[str, str] = {}
        for _, setting, value, level in settings:
            self._check(setting, value)
            self._values.setdefault(setting, {})[value] = None
            if setting == "merge":
                if not level:
                    raise InputError(f"{name} merges {value} into no level. Fill in its level.")
                self._merge[value] = level

    def _check(self, setting: str, value: str) -> None:
        if setting not in (*_SINGLE, *_REPEATED):
            known = listing([*_SINGLE, *_REPEATED], 20)
            raise InputError(f"{self.name} has the unknown setting {setting}. Choose from {known}.")
        earlier = self._values.get(setting, {})
        if value in earlier or (earlier and setting in _SINGLE):
            raise InputError(f"{self.name} has the setting {setting} twice, as {value}. Keep one.")
        if value not in _CHOICES.get(setting, [value]):
            raise InputError(
                f"The setting {setting} of {self.name} cannot be {value or 'empty'}. Write "
                f"{' or '.join(_CHOICES[setting])}."
            )

    def one(self, setting: str, convert: Callable[[str], Any] = str) -> Any:
        """A setting's value, or None."""
        return next(map(convert, self._values.get(setting, [])), None)

    @property
    def is_logged(self) -> bool:
        return bool(self.one("log") == "yes")

    def _steps(self, **given: Any) -> Column:
        fields = {
            "source": self.one("source"),
            "floor": self.one("floor", float),
            "cap": self.one("cap", float),
            "log": self.is_logged,
            "bands": sorted(map(float, self._values.get("edge", []))) or None,
            "closed": self.one("closed") or "right",
            "missing": tuple(self._values.get("missing", ())),
            "merge": self._merge,
        }
        try:
            return Column(**fields | given)
        except ValidationError as error:
            raise explain(error, f"the preparation of {self.name}", Column) from None

    def number(self, span: Sequence[float]) -> Number:
        """`span` holds raw values that reach into every band."""
        steps = self._steps()
        if steps.is_category or self.one("kind") == "category":
            raise InputError(
                f"{self.name} is prepared as a category, but a table has bands of it. Give it "
                "levels in every table, or remove those settings."
            )
        return Number(
            name=self.name,
            steps=steps,
            low=min(span, default=1.0),
            high=max(span, default=100.0),
            has_range=False,
            fixed=self.one("fixed", float),
            may_be_missing=self.one("empty") == "priced",
        )

    def category(self, listed: Sequence[str], **steps: Any) -> Category:
        """`listed` are its levels in the tables, and `steps` what the tables say of its bands."""
        levels = tuple(dict.fromkeys([*self._values.get("level", []), *listed]))
        if not levels or self.is_logged or self.one("kind") == "number":
            raise InputError(
                f"{self.name} must be either a number, or a category with levels. Make its "
                "settings and its tables agree."
            )
        feature = Category(
            name=self.name,
            steps=self._steps(**steps),
            levels=levels,
            ordered=self.one("ordered") == "yes",
            other=self.one("other"),
            may_be_missing=self.one("empty") == "priced",
        )
        if feature.other not in (None, *levels):
            raise InputError(f"{self.name} has no level {feature.other} for other values. Add it.")
        if feature.steps.bands:
            reached = {*feature.steps.band_labels(), *self._merge.values(), feature.other or ""}
            for level in levels:
                if loose(level) not in map(loose, reached):
                    raise InputError(
                        f"The edges of {self.name} give no level {level}. Change its edges and "
                        "its levels together."
                    )
        return feature
