"""The classifier of groups, on portfolios whose shares are known exactly."""

import numpy as np
import pytest

from fairprice_r.data.membership import Membership
from fairprice_r.data.rows import Rows
from fairprice_r.expression.factor import Factor
from fairprice_r.models.trees.classifier import classify

POLICIES_PER_REGION = 3000
REGION = np.repeat([0, 1], POLICIES_PER_REGION)
ROWS = Rows({"Region": Factor(REGION, ("North", "South"))}, len(REGION))
WHOLE_YEARS = np.ones(len(REGION))
TWO_GROUPS = np.array([[0.8, 0.2], [0.3, 0.7]])
THREE_GROUPS = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
every_table = pytest.mark.parametrize("shares", [TWO_GROUPS, THREE_GROUPS], ids=["two", "three"])


def known_groups(shares):
    """Each region's policies, dealt out to the groups in exactly these shares."""
    counts = np.round(shares * POLICIES_PER_REGION).astype(int)
    return np.concatenate([np.repeat(np.arange(len(line)), line) for line in counts])


def learnt(membership, years=WHOLE_YEARS, columns=("Region",)):
    """The propensities, with a line for each region and a column for each group."""
    classifier = classify(ROWS, columns, membership, years)
    return classifier.propensities(ROWS)[:, [0, -1]].T


@every_table
def test_known_groups_give_each_regions_shares(shares):
    membership = Membership.of_codes(known_groups(shares), shares.shape[1])
    assert learnt(membership) == pytest.approx(shares, abs=0.03)


@every_table
def test_probable_groups_give_each_regions_mean_probabilities(shares):
    # Each policy is halfway between its region's shares and certainty, so the means are the shares.
    certain = np.eye(shares.shape[1])[known_groups(shares)]
    membership = Membership.of_matrix((certain + shares[REGION]) / 2)
    assert learnt(membership) == pytest.approx(shares, abs=0.03)


def test_the_shares_are_of_exposure():
    group = known_groups(TWO_GROUPS)
    years = np.where(group == 0, 0.25, 1.0)
    exposure = TWO_GROUPS * [0.25, 1.0]
    shares = exposure / exposure.sum(axis=1, keepdims=True)
    assert learnt(Membership.of_codes(group, 2), years) == pytest.approx(shares, abs=0.03)


def test_with_no_feature_every_policy_gets_the_portfolios_shares():
    membership = Membership.of_matrix(THREE_GROUPS[REGION])
    overall = np.tile(THREE_GROUPS.mean(axis=0), (2, 1))
    assert learnt(membership, columns=()) == pytest.approx(overall, rel=1e-12)


def test_a_group_of_under_ten_policies_gets_its_overall_share():
    group = (np.arange(len(REGION)) < 9).astype(int)
    assert learnt(Membership.of_codes(group, 2))[:, 1] == pytest.approx(9 / len(REGION), rel=1e-12)
