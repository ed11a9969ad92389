import copy

import numpy as np
import polars as pl
import pytest
from scipy.stats import ks_2samp
from sklearn.metrics import mean_poisson_deviance

import fairprice_r as fp
from fairprice_r.studies import doumont
from fairprice_r.studies.doumont import conclusions as doumont_conclusions
from fairprice_r.studies.doumont import criteria as doumont_criteria
from fairprice_r.studies.doumont import data as doumont_data
from fairprice_r.studies.doumont import measures as doumont_measures
from fairprice_r.studies.doumont.data import NUMBERS, Split
from fairprice_r.studies.doumont.methods import REMOVERS, Repair, premiums_of

pytestmark = [
    pytest.mark.real_data,
    pytest.mark.filterwarnings("ignore:Priced .* beyond the training"),
]


@pytest.fixture(scope="module")
def data():
    return doumont_data.split()


@pytest.fixture(scope="module")
def small(data):
    return Split(data.train.gather_every(5), data.test)


@pytest.fixture(scope="module")
def run(small):
    """The quick study on a fifth of the training rows, and each split's figures."""
    split, measure, figures = doumont_data.split, doumont.measure, []

    def thinned(seed=None):
        if seed is None:
            return small
        other = split(seed)
        return Split(other.train.gather_every(10), other.test.gather_every(4))

    def kept(*args, **options):
        figures.append(measure(*args, **options))
        return figures[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(doumont_data, "split", thinned)
        patch.setattr(doumont, "measure", kept)
        patch.setattr(doumont, "QUICK_SPLITS", 1)
        return doumont.run(quick=True), figures


@pytest.fixture(scope="module")
def study(run):
    return run[0]


def test_the_split_keeps_the_claim_counts_in_proportion(data):
    assert (len(data.train), len(data.test)) == (130_569, 32_643)
    train, test = (np.bincount(rows["nclaims"], minlength=6) for rows in (data.train, data.test))
    assert np.abs(test - 0.2 * (train + test)).max() < 1
    assert not doumont_data.split(1).test.equals(data.test)


def test_the_deviance_is_the_sum_over_counts(data):
    rates = np.linspace(0.1, 0.2, len(data.test))
    mean = mean_poisson_deviance(data.test["nclaims"], rates * data.test["expo"].to_numpy())
    assert doumont_data.deviance(data.test, rates) == pytest.approx(mean * len(rates))


def test_chapter_2(study, tmp_path):
    study.save(tmp_path)
    deviances = study.table("deviances")
    assert len(deviances) == 4
    assert (deviances["ours"] / deviances["published"] - 1).abs().max() < 0.01
    importance = study.table("importance")
    for model in ("EBM", "GAM", "forest", "LightGBM"):
        assert importance["feature"][importance[model].arg_max()] == "ageph"
    ages = study.table("term_ageph")["score"]
    assert ages[0] > 0 > ages[len(ages) // 2]
    assert "Cut by fairprice reproduce --quick" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


def test_the_charted_moves_are_what_the_repair_does(study, small):
    after = Repair.learn(small.train, "weighted").apply(small.test)["ageph"]
    moves = small.test.select("sex", "ageph", change=after - pl.col("ageph")).unique()
    expected = {(sex, age): change for sex, age, change in moves.rows()}
    charted = study.table("age_moves").filter(repair="weighted_dir").drop("repair").rows()
    assert len(charted) == 100
    for sex, age, change in charted:
        assert change == pytest.approx(expected[sex, age])


def test_ours_and_the_range_come_from_their_own_splits(run, small):
    study, (_, other) = run
    prices = study.tariffs["ebm"].price(small.test, "unaware")["unaware"]
    women, men = (prices.filter(small.test["sex"] == sex) for sex in ("female", "male"))
    table = study.table("non_discrimination")
    masp, epr = (
        table.row(by_predicate=pl.col("figure") == f"{name}, unaware", named=True)
        for name in ("MASP", "EPR")
    )
    assert masp["ours"] == pytest.approx(ks_2samp(women, men, method="asymp").statistic)
    assert epr["ours"] == pytest.approx(men.mean() / women.mean())
    assert masp["low"] == masp["high"] == round(other["MASP"]["unaware"], 4)


@pytest.mark.parametrize("method", REMOVERS.values())
def test_a_repair_prices_later_rows_as_a_tariff_does(small, method):
    train, model = small.train.gather_every(5), fp.GLM("nclaims ~ sex + ageph + agec + power")
    portfolio = fp.Portfolio(train, exposure="expo", protected="sex")
    tariff = fp.fit(
        portfolio, model.set_params(engine="python"), repair=NUMBERS, repair_method=method
    )
    repair = Repair.learn(train, method)
    model.set_params(formula="nclaims ~ ageph + agec + power")
    model.fit(repair.after, train["nclaims"] / train["expo"], train["expo"])
    floors = train.group_by("sex").agg(pl.col(NUMBERS).min())
    rows = small.test.filter(pl.col(name) >= floors[name].max() for name in NUMBERS)
    expected = tariff.price(rows, "repaired")["repaired"]
    np.testing.assert_allclose(model.predict(repair.apply(rows)), expected, rtol=1e-8)


def test_a_decorrelated_age_gives_the_sex_away(small):
    after = Repair.learn(small.train, "correlation").after
    assert after.group_by("ageph").agg(pl.col("sex").n_unique())["sex"].max() == 1


def test_zeroing_takes_off_the_scores_in_sex_and_balances(study, small):
    tariff, rows = study.tariffs["ebm"], small.train
    prices = premiums_of(tariff, rows)
    zeroed = prices["zeroed_terms"](rows)
    assert zeroed @ rows["expo"].to_numpy() == pytest.approx(rows["nclaims"].sum())
    cells = pl.concat(
        map(tariff.summary().table, ("scores", "pair_scores")), how="diagonal_relaxed"
    )
    removed = np.zeros(len(rows))
    for cell in cells.filter(pl.col("term").str.contains("sex")).iter_rows(named=True):
        inside = pl.lit(True)
        for name, suffix in zip(cell["term"].split(":"), ("", "_2"), strict=False):
            level, lower, upper = (cell[key + suffix] for key in ("level", "lower", "upper"))
            inside &= (
                pl.col(name) == level
                if level
                else pl.col(name).is_between(lower or -1, upper or 1e9, closed="left")
            )
        removed += cell["score"] * rows.select(inside).to_series().to_numpy()
    assert np.ptp(removed) > 0.01
    assert np.ptp(np.log(prices["best_estimate"](rows) / zeroed) - removed) < 1e-9


def test_flip_gaps_agree_with_the_measure_of_tariffs(study, small):
    expected = fp.metrics.individual_fairness(study.tariffs["ebm"], small.test, resamples=0)
    ours = dict(study.table("methods").select("method", "flip_gap").rows())
    for premium, gap in expected.select("premium", "largest_gap").rows():
        assert ours[premium] == pytest.approx(gap)


def test_only_methods_that_do_not_read_sex_are_individually_fair(study):
    table = study.table("criteria")
    assert set(table.filter(individual="no (0/1)")["method"]) == {
        "best_estimate",
        "corrective",
        *REMOVERS,
    }
    assert len(table.filter(individual="yes (1/1)")) == 5
    assert table.filter(method="discrimination_free")["fixed_mix"].item() == "yes (1/1)"
    assert table.filter(method="unaware")["fixed_mix"].item() == "no (0/1)"


def test_verdicts_follow_the_figures(run):
    figures = copy.deepcopy(run[1][0])
    claim = "4.4.4.1", "The correlation remover raises the MASP"
    for masp, met in ((0.01, True), (0.9, False)):
        figures["MASP"] |= {"unaware": masp, "correlation_remover": 0.5}
        table = doumont_criteria.implications(figures, doumont_criteria.criteria(0.02))
        assert table.filter(**{"if": "unaware", "then": "parity"})["ours"].item() == (
            "yes" if met else "no"
        )
        assert doumont_conclusions.claims(figures, 0.02)[claim] is met
    verdicts = [doumont_conclusions.verdict(true, 10) for true in (2, 3, 7, 8)]
    assert verdicts == ["fails", "mixed", "mixed", "holds"]


def test_the_masp_limit_is_the_critical_value_of_the_test():
    threshold = doumont_criteria.critical_masp(pl.Series(["female"] * 8000 + ["male"] * 24000))
    women, men = np.linspace(0, 1, 8000), np.linspace(0, 1, 24000) + threshold
    assert ks_2samp(women, men, method="asymp").pvalue == pytest.approx(0.01, rel=0.1)


def test_simulated_sex_has_the_published_share_and_correlations(data):
    published = -0.3977, -0.2114, -0.0202
    for chances, correlation in zip(doumont_measures.SCENARIOS.values(), published, strict=True):
        train = doumont_measures.simulate(data, chances, seed=0).train
        women = (train["sex"] == "female").to_numpy()
        assert women.mean() == pytest.approx(0.26, abs=0.005)
        # Three standard errors of the difference between two draws.
        assert np.corrcoef(train["ageph"], women)[0, 1] == pytest.approx(correlation, abs=0.012)
        assert train.drop("sex").equals(data.train.drop("sex"))
