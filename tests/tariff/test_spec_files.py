"""Specs as editors save them, and as nobody should. FUZZ_ROUNDS sets the length of the fuzzing."""

import contextlib
import copy
import os
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fairprice_r as fp
from fairprice_r.fitting.learners import load_spec
from fairprice_r.tariff.spec_file import MOST_BYTES, read_settings
from tests.support import policies
from tests.tariff.mutations import mutate

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "40"))
TEXT = '''# Rhône
formula = """
Claims ~ Gender + Region + Band
  + Power"""
exposure = "Years"
protected = ["Gender"]
filter = "Age >= 19"
model = "glm"
premiums = ["no_protected_effect"]
repair = ["Power"]
total = 100
params = { engine = "python", family = "poisson", max_iterations = 50 }
split = { test = 0.2, seed = 1 }
relativities = { Type = { A = 1, B = 1.1, C = 0.9 }, Season = "1 + Month / 50" }

[columns]
Band = { source = "Age", bands = [18, 40, 65, inf], closed = "left" }
Power = { floor = 30, cap = 200, log = true }
Region = { reference = "Rhône", merge = { R1 = "Rhône" } }
'''
SETTINGS = tomllib.loads(TEXT)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "spec.toml"
    return lambda data: (path.write_bytes(data), read_settings(path))[1]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_as_editors_save_it(read, encoding, ending):
    assert read(TEXT.replace("\n", ending).encode(encoding)) == SETTINGS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('a = 1\nb = "Łódź"'.encode("cp1250"), r"not UTF-8 \(line 2\).*Save it again as UTF-8"),
        ("exposure = \u201cYears\u201d".encode(), "curly quote"),
        ('exposure = "Years\u201d\na = 1'.encode(), "curly quote"),
        ('exposure = "Years\u201d'.encode(), "curly quote"),
        ("exposure\xa0= 'Years'".encode(), "special space"),
        ("total = \u20131".encode(), "long dash"),
        (rb'exposure = "C:\Users\Years"', "backslash"),
        (rb'exposure = "C:\data"', "backslash"),
        (rb"{\rtf1\ansi exposure = 1}", "formatted document"),
        (b"total = " + b"9" * 5000, "not valid TOML"),
        (b"total = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=range(11),
)
def test_the_cause_is_named(read, data, message):
    with pytest.raises(fp.InputError, match=message) as caught:
        read(data)
    assert "--encoding" not in str(caught.value)


def test_size(read):
    with pytest.raises(fp.InputError, match="16,777,216 bytes at most"):
        read(b"#" * (MOST_BYTES + 1))


def test_curly_quotes_inside_the_formula():
    with pytest.raises(fp.InputError, match="curly quote"):
        load_spec(SETTINGS | {"formula": "Claims ~ Gender + s(Age, bs=\u201ccr\u201d)"})


def test_the_extension_that_notepad_adds(tmp_path):
    (tmp_path / "spec.toml.txt").write_text("")
    with pytest.raises(fp.InputError, match=r"Did you mean .*spec\.toml\.txt"):
        read_settings(tmp_path / "spec.toml")


@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.binary(max_size=3)), min_size=5))
def test_any_bytes_are_refused_or_read_as_toml(read, changes):
    whole = TEXT.encode()
    for at, piece in changes:
        data = whole[:at] + piece + whole[at + 1 :]
        with contextlib.suppress(fp.InputError):
            settings = read(data)
            with contextlib.suppress(UnicodeError, tomllib.TOMLDecodeError):
                assert repr(settings) == repr(tomllib.loads(data.decode()))
            load_spec(settings)


@pytest.mark.r  # A change may take the engine away, and R is the default.
@pytest.mark.filterwarnings("ignore::fairprice_r.errors.FairpriceWarning")
def test_changed_settings_are_refused_or_give_a_tariff_that_opens(tmp_path):
    random, data, fitted = np.random.default_rng(0), policies(300), 0
    for _ in range(3 * ROUNDS):
        settings = copy.deepcopy(SETTINGS)
        change = mutate(random, settings)
        try:
            tariff = fp.fit_spec(data, settings)
        except fp.FairpriceError:
            continue
        except Exception as error:
            error.add_note(change)
            raise
        tariff.save(tmp_path / "t")
        assert fp.Tariff.load(tmp_path / "t").spec == tariff.spec, change
        fitted += 1
    assert 0 < fitted < 3 * ROUNDS


def test_a_setting_is_called_idle_only_where_the_user_gave_it():
    settings = {"formula": "Claims ~ Gender", "exposure": "Years", "protected": "Gender"}
    with pytest.warns(fp.FairpriceWarning, match="`repair_lambda` has no effect"):
        load_spec(settings | {"repair_lambda": 0.5})
    checked = load_spec(settings)
    assert load_spec(dict(checked)) == checked  # Any warning here would be an error.
