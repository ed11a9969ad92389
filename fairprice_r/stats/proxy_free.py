"""What each group would pay on average under a price free of proxies, estimated from the claims.

The discrimination-free price is h(x) = sum over d of P*(d) mu(x, d). In the model of
`group_effect`, h(x) / mu(x, d) depends on the groups' effects alone and not on the baseline. So the
mean of h over group a is estimated by

    M(a) = sum over a of w y h(x) / mu(x, d), over the sum over a of w

which is the group's observed claims with its own effect replaced by the average one. No model of
the features' risk enters, so none can shrink it. Its error is that of the claims in the group plus
that of the effects, by the delta method, row by row. The two largely cancel where the features say
little about the group.

Where a policy has only probabilities p(d), mu(x, d) becomes the sum over d of p(d) mu(x, d), and
the policy counts in group a with the weight w p(a).
"""

from dataclasses import dataclass

import numpy as np

from fairprice_r.record import Floats
from fairprice_r.stats.group_effect import GroupEffect


@dataclass(frozen=True)
class RelativeMeans:
    """Each group's mean over the mean of all, and their covariance."""

    means: Floats
    covariance: Floats


def neutral_factor(effect: GroupEffect, mix: Floats) -> Floats:
    """h(x) / mu(x, d) for each policy, where `mix` is P*."""
    return np.exp(effect.by_group) @ mix / np.exp(effect.own)


def proxy_free_means(effect: GroupEffect, mix: Floats, rows: np.ndarray) -> RelativeMeans:
    """M(a) / M for each group, on the rows of a mask. Every group must have some of them."""
    factor = neutral_factor(effect, mix)
    membership = effect.membership * (effect.weights * rows)[:, None]
    shares = membership.sum(axis=0) / membership.sum()
    averaging = membership / membership.sum(axis=0)
    neutral_rate = effect.rate * factor
    means = neutral_rate @ averaging

    # The derivative of log(h / mu) by beta is B averaged as in h, less the policy's own B.
    parts_of_mix = np.exp(effect.by_group) * mix
    parts_of_mix /= parts_of_mix.sum(axis=1, keepdims=True)
    parts_of_own = effect.membership * np.exp(effect.by_group - effect.own[:, None])
    contrast_gap = (parts_of_mix - parts_of_own) @ effect.contrasts
    slopes = np.vstack(
        [(contrast_gap.T * (column * neutral_rate)) @ averaging for column in effect.basis.T]
    )
    residual = neutral_rate - effect.baseline * np.exp(effect.own) * factor
    influence = averaging * residual[:, None] + effect.influence @ slopes

    overall = shares @ means
    relative = means / overall
    relative_influence = (influence - np.outer(influence @ shares, relative)) / overall
    return RelativeMeans(relative, relative_influence.T @ relative_influence)
