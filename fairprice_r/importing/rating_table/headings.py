"""What each column of a table is for, judged from its heading."""

import re
from dataclasses import dataclass

from fairprice_r.errors import InputError, listing, warn
from fairprice_r.expression.labels import fold
from fairprice_r.files.grids import Cell
from fairprice_r.importing.rating_table.options import Options

# The first group that a table has among its columns of numbers holds its relativities.
_RELATIVITIES = (
    re.compile(r"(.* )?(relativit\w*|multiplier\w*|rel|exp coef\w*|exp estimate)( .*)?"),
    re.compile(r"((rating|rate|premium) )?factors?|coefficients?|faktor"),
    re.compile(r"value|rate"),
)
_NAMES = re.compile(
    r"((rating|risk) )?(factor|variable|feature|term|table)( name)?|name|column|characteristic"
)
_LEVELS = re.compile(r"((factor|variable) )?(level|band)s?|level (or )?band")
_LIKELY_LEVELS = re.compile(r"value|category|class|key|label|number|range|group")
_LOWER = r"from|min|minimum|lower|low|start"
_UPPER = r"to|max|maximum|upper|high|end|up to"
_QUALIFIER = r"(?: (?:bound|limit|edge))?(?: (?P<side>incl\w*|excl\w*))?"
_FIGURES = re.compile(
    r"(earned )?exposures?( .*)?|years|weight|policies|count|n|claim count|notes?|comments?"
    r"|remarks?|description|se|std err\w*|standard error|p value|(lower|upper) (ci|95)|ci .*"
)
_SECOND = re.compile(r"(.*?) ?([12])")


@dataclass(frozen=True)
class KeyColumns:
    """Where a row names one factor, and gives its level or its band."""

    name: str | int
    """The factor, or the column that names it. Empty where only a title can."""
    levels: tuple[int, ...] = ()
    low: int | None = None
    high: int | None = None
    has_low: bool | None = None
    has_high: bool | None = None

    @property
    def columns(self) -> list[int]:
        places = [self.name, *self.levels, self.low, self.high]
        return [place for place in places if isinstance(place, int)]


def words(text: str) -> str:
    """The heading in lower case, with its words apart.

    >>> words("AgeFrom_(incl.)")
    'age from incl'
    """
    return " ".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))))


def is_header(row: list[Cell], options: Options) -> bool:
    """Whether a row heads a column of relativities."""
    if sum(map(bool, row)) < 2 or any(
        c.number is not None and c.text != options.column for c in row
    ):
        return False
    patterns = _RELATIVITIES
    return any(
        _is_chosen(c, options) or any(p.fullmatch(words(c.text)) for p in patterns) for c in row
    )


def _is_chosen(heading: Cell, options: Options) -> bool:
    return options.column is not None and fold(heading.text) == fold(options.column)


def relativity_column(
    header: list[Cell], body: list[list[Cell]], options: Options, place: str
) -> int:
    chosen = [i for i, heading in enumerate(header) if _is_chosen(heading, options)]
    if chosen:
        return chosen[-1]
    of_numbers = [
        i
        for i in _kept(header, options)
        if any(row[i].number is not None or row[i].text.endswith("%") for row in body)
    ]
    for pattern in _RELATIVITIES:
        found = [i for i in of_numbers if pattern.fullmatch(words(header[i].text))]
        if len(found) == 1 and options.column is None:
            return found[0]
        if found:
            break
    headings = listing(header[i].text for i in of_numbers) or "none"
    raise InputError(
        f"It is unclear which column under {place} holds the relativities. Its columns of numbers: "
        f'{headings}. Name one with `params={{"column": "Relativity"}}`.'
    )


def _kept(header: list[Cell], options: Options) -> list[int]:
    skipped = set(map(fold, options.skip))
    return [i for i, heading in enumerate(header) if heading and fold(heading.text) not in skipped]


def key_columns(
    header: list[Cell], relativities: int, options: Options, place: str, is_titled: bool
) -> list[KeyColumns]:
    """The factors of a table. `is_titled` says that its sheet's name can name its factor."""
    headings = {i: words(header[i].text) for i in _kept(header, options) if i != relativities}
    headings = {i: text for i, text in headings.items() if not _FIGURES.fullmatch(text)}
    if options.column is not None:
        headings = {i: t for i, t in headings.items() if not _RELATIVITIES[0].fullmatch(t)}
    keys = _tidy_keys(headings)
    if not keys:
        return _keys_by_heading(header, headings, is_titled)
    unread = [header[i].text for i in headings if not any(i in key.columns for key in keys)]
    if unread:
        warn(f"These columns under {place} are left out of the price: {listing(unread)}.")
    return keys


def _tidy_keys(headings: dict[int, str]) -> list[KeyColumns]:
    """A column names the factor, and others give the level. Those of a second factor end in 2."""
    keys = []
    for number in "12":
        own = {}
        for place, text in headings.items():
            numbered = _SECOND.fullmatch(text)
            stem, digit = numbered.groups() if numbered else (text, "1")
            if digit == number:
                own[place] = stem
        names = [place for place, text in own.items() if _NAMES.fullmatch(text)]
        levels = [i for i, t in own.items() if _LEVELS.fullmatch(t) or _LIKELY_LEVELS.fullmatch(t)]
        ends = _ends(own).get("", {})
        if names and (levels or ends):
            keys.append(KeyColumns(names[0], tuple(levels), **ends))
    return keys


def _ends(headings: dict[int, str]) -> dict[str, dict]:
    """The columns of bands' ends, by the words that name their factor: "age" for Age from."""
    found: dict[str, dict] = {}
    for place, text in headings.items():
        for end, spellings in (("low", _LOWER), ("high", _UPPER)):
            match = re.fullmatch(
                rf"(?:(?P<before>.+?) )??(?:{spellings})(?: (?P<after>.+?))??{_QUALIFIER}", text
            )
            if match and not (match["before"] and match["after"]):
                ends = found.setdefault(match["before"] or match["after"] or "", {})
                ends[end] = place
                if match["side"]:
                    ends[f"has_{end}"] = match["side"].startswith("incl")
    return found


def _keys_by_heading(
    header: list[Cell], headings: dict[int, str], is_titled: bool
) -> list[KeyColumns]:
    """Each heading is a factor's name. One such as Level or From leaves the name to the title."""
    keys: dict[int, KeyColumns] = {}
    rest = dict(headings)
    for stem, ends in _ends(headings).items():
        places = [ends[end] for end in ("low", "high") if end in ends]
        # Alone, "Max speed" or "High risk" is a factor of its own.
        if stem and len(places) == 1 and not re.search(r"\b(from|to)\b", headings[places[0]]):
            continue
        keys[places[0]] = KeyColumns(_spelt(stem, header[places[0]].text), **ends)
        for place in places:
            del rest[place]
    for place, text in rest.items():
        is_only_key = len(headings) == 1 and is_titled
        is_unnamed = _LEVELS.fullmatch(text) or (is_only_key and _LIKELY_LEVELS.fullmatch(text))
        # Beside the ends of bands, such a column only labels them.
        if not (is_unnamed and any(key.low is not None for key in keys.values())):
            keys[place] = KeyColumns("" if is_unnamed else header[place].text, (place,))
    return [keys[place] for place in sorted(keys)]


def _spelt(stem: str, heading: str) -> str:
    """These words as the heading spells them."""
    match = re.search(r"[\W_]*".join(map(re.escape, stem.split())), heading, re.IGNORECASE)
    return match[0] if match else stem
