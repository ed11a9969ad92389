"""A tariff comes from scorers and a prepared portfolio, whoever fitted the scorers."""

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from fairprice_r.data.membership import Membership
from fairprice_r.scoring.additive import Additive, Term
from fairprice_r.scoring.bases import Dummies
from fairprice_r.scoring.model import Model
from fairprice_r.scoring.summary import Summary
from fairprice_r.tariff.assembling import FittedModel, assemble
from fairprice_r.tariff.prepared import prepare_as_fitted, prepare_portfolio
from fairprice_r.tariff.spec import make_spec
from tests.support import ROOT, policies, without_r

DATA = policies(600)
SPEC = {"formula": "Claims ~ Gender + Type", "exposure": "Years", "protected": "Gender"}


def rating_table(base, **relativities):
    """A model written down by hand, with a factor for each level."""
    terms, factors = [Term(label="(Intercept)")], [base]
    for column, by_level in relativities.items():
        kept = tuple(range(len(by_level)))
        basis = Dummies(variable=column, levels=tuple(by_level), kept=kept)
        terms.append(Term(label=column, bases=(basis,)))
        factors += by_level.values()
    scorer = Additive(terms=tuple(terms), coefficients=np.log(factors))
    summary = Summary(engine="by hand", formula="Claims ~ " + " + ".join(relativities))
    return FittedModel(Model(parts={"frequency": scorer}), {"frequency": summary})


TYPES = {"A": 1.0, "B": 1.5, "C": 0.8}
MODELS = {
    "best_estimate": rating_table(0.2, Gender={"Female": 1.0, "Male": 2.0}, Type=TYPES),
    "unaware": rating_table(0.3, Type=TYPES),
}


def test_scorers_written_by_hand_make_a_tariff_that_saves_and_prices(tmp_path):
    fp.Tariff(assemble(prepare_portfolio(DATA, make_spec(SPEC)), MODELS)).save(tmp_path / "t")
    prices = fp.Tariff.load(tmp_path / "t").price(pl.DataFrame({"Type": ["A", "B"]}))
    men = DATA.filter(Gender="Male")["Years"].sum() / DATA["Years"].sum()
    assert prices["unaware"].to_list() == pytest.approx([0.3, 0.45])
    assert prices["discrimination_free"].to_list() == pytest.approx(
        [0.2 * (1 + men), 0.3 * (1 + men)]
    )


def test_the_table_of_exposure_has_the_years_at_each_age():
    spec = make_spec(SPEC | {"formula": "Claims ~ Gender + Type + Age"})
    table = pl.DataFrame(assemble(prepare_portfolio(DATA, spec), MODELS).tables["exposure"])
    tabulated = table.filter(pl.col("feature") == "Age", pl.col("years") > 0)
    expected = DATA.group_by("Age").agg(pl.sum("Years"))
    assert dict(tabulated.select("number", "years").rows()) == pytest.approx(dict(expected.rows()))


def test_a_premium_that_needs_a_further_fit_is_refused_without_a_fitter():
    portfolio = prepare_portfolio(DATA, make_spec(SPEC | {"premiums": "hyperaware"}))
    with pytest.raises(fp.InputError, match="cannot be fitted from scorers alone"):
        assemble(portfolio, MODELS)


def test_a_tariffs_own_table_is_prepared_as_its_fit_prepared_it():
    spec = make_spec(SPEC | {"filter": "Age > 25", "split": {"test": 0.3, "group": "Month"}})
    fitted = prepare_portfolio(DATA, spec)
    contents = assemble(fitted.training, MODELS, test=fitted.test)
    again = prepare_as_fitted(DATA, contents)
    assert again.positions.tolist() == np.flatnonzero(DATA["Age"] > 25).tolist()
    assert again.held_out.tolist() == fitted.held_out.tolist()
    assert again.training.fingerprint() == contents.provenance.data_fingerprint
    other_claims = DATA.with_columns(Claims="Poisson")
    assert not prepare_as_fitted(other_claims, contents).held_out.any()


def test_probable_membership_counts_as_repeated_rows_would():
    random = np.random.default_rng(0)
    matrix, values = random.dirichlet([1, 1, 1], 50), random.normal(size=50)
    repeated = Membership.of_codes(np.tile([0, 1, 2], 50), 3)
    probable = Membership.of_matrix(matrix)
    assert probable.totals(values) == pytest.approx(
        repeated.totals(values.repeat(3) * matrix.ravel())
    )
    assert probable.column(1).tolist() == matrix[:, 1].tolist()
    with pytest.raises(fp.InputError, match="only as probabilities"):
        probable.codes()


def test_pricing_a_saved_tariff_imports_no_learner_and_no_r(tmp_path):
    saved = "tests/tariff/formats"
    code = """
from fairprice_r.cli import main
main(sys.argv[1:], standalone_mode=False)
packages = {name.split(".")[1] for name in sys.modules if name.startswith("fairprice_r.")}
assert "tariff" in packages and not packages & {"models", "fitting", "r"}, packages
"""
    tariff, quotes = (ROOT / saved / name for name in ("v1-gam.tariff", "policies.csv"))
    done = without_r(code, "price", tariff, quotes, "--out", tmp_path / "prices.csv")
    assert done.returncode == 0, done.stderr
