"""The `repaired` premium in a tariff."""

import json
import zipfile

import numpy as np
import polars as pl
import pytest

import fairprice_r as fp
from tests.support import fairprice_without_r, policies, rscript, worst_gap

DATA = policies(3000).with_columns(
    Power=pl.col("Power") * pl.when(pl.col("Gender") == "Male").then(1.5).otherwise(1)
)
FORMULA = "Claims ~ Gender + Type + Age + log(Power)"
may_collapse = pytest.mark.filterwarnings("ignore:The repair collapses")


def fit(formula=FORMULA, data=DATA, protected="Gender", columns=None, **settings):
    portfolio = fp.Portfolio(data, exposure="Years", protected=protected, columns=columns)
    return fp.fit(portfolio, fp.GLM(formula, engine="python"), **settings)


def price(tariff, data=DATA):
    return tariff.price(data, "repaired")["repaired"]


@pytest.fixture(scope="module")
def tariff():
    return fit(repair=["Power", "Age"], repair_lambda=0.8)


@pytest.mark.r
def test_it_is_rs_unaware_glm_on_the_repaired_table(tariff):
    job = {"protected": "Gender", "features": ["Power", "Age"], "lambda_": 0.8}
    code = """
    fit <- glm(Claims ~ Type + Age + log(Power), poisson, d, offset = log(Years), epsilon = 1e-14)
    result <- list(rate = fitted(fit) / d$Years)
    """
    assert worst_gap(price(tariff), rscript(code, d=fp.repair(DATA, **job).data)["rate"]) < 1e-9


def test_frequency_and_severity_both_see_the_repaired_features():
    severity = fp.GLM("Amount ~ Gender + Power", engine="python")
    table = fp.repair(DATA, protected="Gender", features="Power", engine="python").data
    repaired, plain = fit(severity=severity, repair="Power"), fit(data=table, severity=severity)
    assert worst_gap(price(repaired), plain.price(table)["unaware"]) < 1e-12
    assert worst_gap(repaired.parts(DATA, "repaired"), plain.parts(table, "unaware")) < 1e-12


@pytest.mark.filterwarnings("ignore:Priced .* beyond the training range")
def test_a_later_policy_is_priced_alone_as_in_a_batch(tariff):
    later = policies(40, seed=1).with_columns(Power=np.geomspace(1, 5000, 40))
    alone = [price(tariff, later[i]).item() for i in range(40)]
    assert alone == price(tariff, later).to_list()


def test_it_reads_the_group_and_so_is_not_written_by_default(tariff):
    assert tariff.price(DATA.drop("Gender")).columns == ["unaware", "discrimination_free"]
    with pytest.raises(fp.InputError, match="needs: Gender"):
        price(tariff, DATA.drop("Gender"))


def test_the_saved_tariff_holds_only_cuts_and_grids_and_prices_without_r(tariff, tmp_path):
    path, data, out = (tmp_path / name for name in ("t.tariff", "in.parquet", "out.parquet"))
    tariff.save(path)
    DATA.write_parquet(data)
    done = fairprice_without_r("price", path, data, "--premium", "repaired", "--out", out)
    assert "direct discrimination" in done.stderr
    assert pl.read_parquet(out)["repaired"].equals(price(tariff))
    power, _ = json.loads(zipfile.ZipFile(path).read("tariff.json"))["premiums"][-1]["repairs"]
    assert power.keys() == {"kind", "scale", "cuts", "grid"}
    assert (np.shape(power["cuts"]), np.shape(power["grid"])) == ((2, 100), (2, 101))


def test_full_repair_evens_out_the_means_and_can_be_balanced():
    even = fit("Claims ~ Gender + log(Power)", repair="Power", balance="proportional")
    female, male = even.groups().select("unaware", "repaired").to_numpy()
    assert male[0] / female[0] > 1.1
    assert male[1] / female[1] == pytest.approx(1, abs=0.01)
    assert even.overview()["bias"][-1] == pytest.approx(0, abs=1e-12)


@may_collapse
def test_bands_declared_levels_and_numeric_levels_are_one_order():
    edges, words = [0, 60, 80, 100, 130, 170, 1e4], ["tiny", "small", "mid", "big", "huge", "top"]
    codes = ["1.1", "1.2", "1.9", "1.10", "1.11", "2.1"]
    rank = np.searchsorted(edges, DATA["Power"]) - 1
    data = DATA.with_columns(
        Word=np.array(words)[rank],
        Number=np.array([2, 5, 9, 10, 11, 99])[rank],
        Code=np.array(codes)[rank],
    )
    ways = [
        {"source": "Power", "bands": edges, "reference": "(100,130]"},
        {"source": "Power", "bands": [0, 50, *edges[1:]], "merge": {"[0,50]": "a", "(50,60]": "a"}},
        {"source": "Word", "levels": words, "reference": "big"},
        {"source": "Number", "categorical": True, "reference": 9},
        {"source": "Code", "levels": codes},
    ]
    tariffs = [fit("Claims ~ Gender + X", data, columns={"X": way}, repair="X") for way in ways]
    first, *others = (price(tariff, data) for tariff in tariffs)
    assert all(worst_gap(other, first) < 1e-9 for other in others)
    assert worst_gap(first, tariffs[0].price(data)["unaware"]) > 0.01


@may_collapse
def test_a_level_new_to_a_group_gets_a_level_that_the_repaired_model_knows():
    # No training row takes the lowest grid point, level 1.5, so the model has no level 1.
    levels = {"F": [1, 1, 2, 3, 4, 4], "M": [2, 2, 3, 4, 5, 5]}
    data = pl.DataFrame(
        [
            (group, level, 10.0, level + i)
            for group in levels
            for i, level in enumerate(levels[group])
        ],
        schema=["Gender", "Class", "Years", "Claims"],
        orient="row",
    )
    tariff = fit("Claims ~ Gender + factor(Class)", data, repair="Class")
    prices = price(tariff, pl.DataFrame({"Gender": list("MMFF"), "Class": [1, 2, 5, 4]}))
    assert prices[0] == prices[1] < prices[2] == prices[3]


def test_a_group_or_a_combination_that_training_lacked_is_rejected():
    seen = (pl.col("Gender") == "Male") | pl.col("Garage")
    tariff = fit(f"{FORMULA} + Garage", DATA.filter(seen), ["Gender", "Garage"], repair="Power")
    later = DATA.filter(seen).head(3)
    later = later.with_columns(Gender=pl.Series(["Male", "Female", "X"]), Garage=False)
    rejects = dict(tariff.rejects(later, "repaired").rows())
    assert rejects == {
        2: "Gender by Garage has a combination that no training row had: Female, FALSE",
        3: "Gender has a level that this tariff was not fitted on: X",
    }
    with pytest.raises(fp.InputError, match=r"Known groups: \(Female, TRUE\)"):
        price(tariff, later.head(2))


def test_an_eliminated_feature_is_not_needed_to_price():
    tariff = fit(f"{FORMULA} + Month", repair=["Month", "Power"], eliminate=1e-3)
    assert price(tariff, DATA.drop("Month")).equals(price(tariff))


def test_a_small_group_warns_of_the_coarse_grid():
    data = DATA.with_columns(
        Gender=pl.when(pl.col("Age") < 21).then(pl.lit("X")).otherwise("Gender")
    )
    with pytest.warns(fp.FairpriceWarning, match='collapses Age .* "X" has only 3'):
        fit(data=data, repair="Age")


ENDS = {"source": "Age", "bands": [0, 30, 60, 99], "merge": {"[0,30]": "ends", "(60,99]": "ends"}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"repair": "Type"}, "levels of Type have none: A, B, C. .* columns.Type.levels"),
        ({"repair": "Age", "columns": {"Age": ENDS}}, "levels of Age have none"),
        ({"repair": "Age", "columns": {"Age": {"bands": [0, 70, 99]}}}, "every row the same Age"),
        ({"repair": "Power", "relativities": {"Load": "Power / 100"}}, "imposed relativity"),
        ({"repair": "Power", "repair_lambda": 1.1}, "repair_lambda should be .* 1, not 1.1"),
        ({"premiums": "repaired"}, "Add `repair=COL`"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(fp.InputError, match=message):
        fit(**settings)


def test_cuts_that_were_saved_from_32_bit_floats_keep_their_policies():
    from fairprice_r.data.rows import Rows
    from fairprice_r.fairness.remover import Remover
    from fairprice_r.fairness.scale import Scale

    cuts = np.array([[1.2, 1.6]], dtype=np.float32).astype(float)
    remover = Remover(scale=Scale(feature="Litres"), cuts=cuts, grid=np.array([[1.0, 2.0, 3.0]]))
    rows = Rows({"Litres": np.array([1.1, 1.2, 1.6])}, 3)
    assert remover.apply(rows, np.zeros(3, dtype=int))["Litres"].tolist() == [1, 2, 3]
