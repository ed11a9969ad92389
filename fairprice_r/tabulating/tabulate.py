"""From a premium and some policies to rating tables."""

import math
from pathlib import Path

import numpy as np

from fairprice_r import progress
from fairprice_r.data import cells as columns
from fairprice_r.data import features
from fairprice_r.data.features import Category
from fairprice_r.data.forks import guarded
from fairprice_r.data.frames import Frame, column_names
from fairprice_r.data.problems import find, numbered, refuse, rows_of
from fairprice_r.errors import InputError, counted, listing, warn
from fairprice_r.explain.probe import whole_number
from fairprice_r.exporting.made_up_policies import check_policies_path, staged_policies
from fairprice_r.files.writing import check_output
from fairprice_r.ratebook.writing import check_path
from fairprice_r.record import Floats
from fairprice_r.scoring.tables import Tables
from fairprice_r.tabulating import exact, page
from fairprice_r.tabulating.dimensions import cell_count
from fairprice_r.tabulating.fit import fit_tables
from fairprice_r.tabulating.loss import Loss
from fairprice_r.tabulating.tabulation import TARIFF_ENDING, Tabulation, contents_of
from fairprice_r.tabulating.target import Target
from fairprice_r.tariff.contents import Contents
from fairprice_r.tariff.prepared import PreparedPortfolio, prepare_as_fitted
from fairprice_r.tariff.spec import IMPORTED
from fairprice_r.tariff.tariff import Tariff

_DEFAULT_CELLS = 200
_DEFAULT_PAIRS = 5
# What the default budget leaves for bands and pairs, however many levels there are.
_CELLS_BESIDE_LEVELS = 100
_HELD_OUT_SHARE = 0.2
_FEWEST_ROWS = 20
# A larger change than this, for one policy in twenty, is warned of.
_LARGE_CHANGE = 0.1


@guarded
def tabulate(
    tariff: Tariff | str | Path,
    data: Frame,
    premium: str | None = None,
    *,
    cells: int | None = None,
    pairs: int | None = None,
    claims: "Frame | None" = None,
    seed: int = 0,
    out: str | Path | None = None,
    test_policies: str | Path | None = None,
) -> Tabulation:
    """Turn a premium into a base rate times one-way and two-way tables.

    A premium that is such a product already is tabulated exactly. Otherwise the tables minimise the
    squared error of the log price, weighted by exposure, with numbers cut at round edges. They
    collect the premium's total on `data`, and are judged on rows that they were not fitted on.

    Args:
        tariff: The tariff, or its file.
        data: The policies. With their groups and claims, the report has fairness and deviance.
        premium: Its name. By default "imported" if the tariff has it, else "discrimination_free".
        cells: The most relativities, in all tables together. By default an exact table has as many
            as it needs. Any other has 200, or 100 more than the categories have levels.
        pairs: The most two-way tables. By default as many as an exact table needs, or else 5.
        claims: The table of claims, if the tariff was fitted with one.
        seed: Chooses the fifth of the rows that is held out, unless the tariff held out its own.
        out: A file to write: .xlsx for people, .csv for machines, or .tariff.
        test_policies: A file to write made-up policies to, with the tables' prices, against which
            `diff` checks a rating engine's answers.

    Returns:
        A tariff of the tables, whose default premium is `imported`. `save` writes it as `out` does,
        `relativities` lists its cells, and `report` says what was lost.

    Raises:
        InputError: If the tariff lacks the premium, the data lacks a column or has a row with no
            price above 0, or tables must be fitted on fewer than 20 rows.

    Examples:
        >>> tables = fp.tabulate(tariff, cells, premium="unaware")
        >>> tables.report.table("tables").rows()
        [('Car', 2)]
        >>> tables.price(quotes)["imported"].round(3).to_list()
        [0.11, 0.14]
    """
    if not isinstance(tariff, Tariff | str | Path):
        raise InputError(f"`tariff` must be a Tariff or its file, not a {type(tariff).__name__}.")
    source = tariff if isinstance(tariff, Tariff) else Tariff.load(tariff)
    target = target_of(source, premium)
    cells = None if cells is None else whole_number("`cells`", cells)
    pairs = None if pairs is None else whole_number("`pairs`", pairs, least=0)
    seed = whole_number("`seed`", seed, least=0)
    if out is not None:
        check_name(Path(out))
        check_output(out, inputs=[] if isinstance(tariff, Tariff) else [Path(tariff)])
    check_policies_path(test_policies, [out, tariff])

    contents = source._contents
    with rows_of(data, claims):
        portfolio = _portfolio(contents, target, data, claims)
        before = _prices(target, portfolio)

    with progress.step("Choosing the tables"):
        own = exact.read_off(target, contents, portfolio.rows, portfolio.years)
        if own is not None and _is_allowed(own.scorer, cells, pairs):
            judged = np.ones(len(portfolio), dtype=bool)
            scorer = own.scorer
        else:
            own = None
            judged = _held_out(portfolio, seed)
            scorer = _fitted(target, portfolio, before, ~judged, cells, pairs, seed)

    is_exact = own is not None
    has_groups = _has_groups(portfolio)
    loss = _loss(contents, scorer, portfolio, before, judged, has_groups)
    left_out = [feature.name for feature in target.features if feature.name not in scorer.columns]
    name = target.premium.name
    report = page.report(name, scorer, loss, own, left_out, _notes(portfolio, loss, is_exact))
    _warn(contents, scorer, loss)

    about = {"Premium": name, "Made from the tariff": source.fingerprint, "Tables": report.lead}
    about |= {one.question: f"{one.answer}. {one.detail}" for one in report.parts[0].statements}
    tables = contents_of(scorer, contents, name, portfolio, has_groups)
    tabulation = Tabulation(tables, report, is_exact, about)
    with staged_policies(tabulation, [IMPORTED], test_policies):
        if out is not None:
            tabulation.save(out)
    return tabulation


def target_of(tariff: Tariff, premium: str | None) -> Target:
    """The premium that is named, or else the default one."""
    if premium is None:
        usual = tariff._contents.default_premiums or tariff.premiums
        premium = "discrimination_free" if "discrimination_free" in usual else usual[0]
    if not isinstance(premium, str):
        raise InputError(f"`premium` must be the name of one premium, not {premium!r}.")
    return Target(tariff._pricer(premium))


def check_name(out: Path) -> None:
    if out.suffix.lower() != TARIFF_ENDING:
        check_path(out)


def _portfolio(
    contents: Contents, target: Target, data: Frame, claims: "Frame | None"
) -> PreparedPortfolio:
    """The policies, which need only the columns that the premium reads."""
    column_names(data)  # It refuses what is no frame.
    target.pricer.require_own_group(target.features, data)
    columns.pick(data, features.sources(target.features), "this tariff")
    spec = contents.spec
    if not all(columns.has(data, name) for name in spec.probability.values()):
        spec = spec.replace(probability={})
    readable = tuple(
        feature
        for feature in contents.features
        if feature.is_fixed
        or columns.has(data, feature.source)
        or (spec.probability and feature.name in spec.protected)
    )
    if not len(data):
        raise InputError("There are no policies to tabulate on. Check the data.")
    portfolio = prepare_as_fitted(data, contents.replace(spec=spec, features=readable), claims)
    if not len(portfolio):
        raise InputError("The tariff's filter leaves no policies to tabulate on. Check the data.")
    if spec.exposure is not None and not columns.has(data, spec.exposure):
        warn(f"The data has no {spec.exposure}, so each policy counts for one year in the total.")

    # The tariff's own held-out rows may have a level that it was not fitted on.
    is_readable = np.ones(len(portfolio), dtype=bool)
    needed = features.sources(target.features)
    for problem in portfolio.unreadable:
        if problem.column in needed:
            is_readable[problem.positions] = False
    if not is_readable.all():
        warn(f"Left out {counted(int((~is_readable).sum()))} that the premium cannot price.")
    return portfolio.take(is_readable)


def _prices(target: Target, portfolio: PreparedPortfolio) -> Floats:
    name = target.premium.name
    batch = target.pricer.price_rows(portfolio.rows, [])
    prices = batch.prices[name]
    fault = "is 0 or less, which no product of relativities can be"
    with numbered(portfolio.positions):
        refuse(batch.problems + find(name, fault, prices <= 0), "Leave these rows out.")
    return prices


def _is_allowed(scorer: Tables, cells: int | None, pairs: int | None) -> bool:
    """Whether exact tables are within the user's limits. It warns if they are not."""
    pair_count = sum(len(term.axes) == 2 for term in scorer.terms)
    if cells is not None and cell_count(scorer) > cells:
        warn(f"The tables would be exact with `cells={cell_count(scorer)}`.")
        return False
    if pairs is not None and pair_count > pairs:
        warn(f"The tables would be exact with `pairs={pair_count}`.")
        return False
    return True


def _held_out(portfolio: PreparedPortfolio, seed: int) -> np.ndarray:
    size = len(portfolio)
    if size < _FEWEST_ROWS:
        raise InputError(
            f"Fitting tables to this premium needs {_FEWEST_ROWS} policies or more, but the data "
            f"has {size}. Give the portfolio that they are to price."
        )
    if portfolio.held_out.sum() >= _FEWEST_ROWS:
        return portfolio.held_out
    return np.random.default_rng(seed).permutation(size) < size * _HELD_OUT_SHARE


def _fitted(
    target: Target,
    portfolio: PreparedPortfolio,
    prices: Floats,
    is_fitted: np.ndarray,
    cells: int | None,
    pairs: int | None,
    seed: int,
) -> Tables:
    """Fitted tables, with the base rate at which they collect the same total."""
    if cells is None:
        levels = sum(len(f.levels) for f in target.features if isinstance(f, Category))
        cells = max(_DEFAULT_CELLS, levels + _CELLS_BESIDE_LEVELS)
    pairs = _DEFAULT_PAIRS if pairs is None else pairs
    rows, years = portfolio.rows, portfolio.years
    scorer = fit_tables(target, rows, years, is_fitted, cells, pairs, seed)
    shortfall = (prices @ years) / (scorer.rate(rows) @ years)
    return scorer.replace(intercept=scorer.intercept + math.log(shortfall))


def _has_groups(portfolio: PreparedPortfolio) -> bool:
    protected = portfolio.groups.columns
    return bool(protected) and protected <= set(portfolio.rows.columns)


def _loss(
    contents: Contents,
    scorer: Tables,
    portfolio: PreparedPortfolio,
    before: Floats,
    judged: np.ndarray,
    has_groups: bool,
) -> Loss:
    test = portfolio.take(judged)
    by_group = None
    model = contents.models.get("best_estimate")
    if has_groups and model is not None and model.columns <= set(test.rows.columns):
        with np.errstate(all="ignore"):
            by_group = contents.pricing_models.by_group(test.rows)
        if not np.isfinite(by_group).all():
            by_group = None
    return Loss(
        before=before[judged],
        after=scorer.rate(test.rows),
        years=test.years,
        observed=test.observed if test.outcomes is not None and _is_rate(contents) else None,
        power=contents.spec.deviance_power,
        membership=test.membership if has_groups and len(test.membership.policies) else None,
        labels=contents.groups.labels,
        by_group=by_group,
    )


def _is_rate(contents: Contents) -> bool:
    """Whether a price times the portfolio's `years` can be set against the claims."""
    return contents.is_annual or contents.spec.exposure is None


def _notes(portfolio: PreparedPortfolio, loss: Loss, is_exact: bool) -> str:
    notes = f"They collect the premium's total on {counted(len(portfolio))} of the data."
    if is_exact:
        return notes
    if loss.observed is None:
        notes += " There are no claims to judge the deviance by."
    if portfolio.groups.columns and loss.membership is None:
        notes += " The data does not give the groups, so fairness was not measured."
    return notes


def _warn(contents: Contents, scorer: Tables, loss: Loss) -> None:
    read = sorted(scorer.columns & contents.groups.columns)
    if read:
        warn(f"The tables read {listing(read)}, so charging them is direct discrimination.")
    if loss.change_for(0.95) > _LARGE_CHANGE:
        warn(
            f"The tables move one price in twenty by {loss.change_for(0.95):.0%} or more. Allow "
            "more `cells` or `pairs`, or export the premium as SQL."
        )
    shift = loss.shift()
    if shift is not None and shift.is_proxy:
        warn(f"A proxy came back. {page.moved(shift)} Allow more `cells`, and audit the tables.")
