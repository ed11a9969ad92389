"""A portfolio of a few kinds of policy, in which every premium has a true value in closed form."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl

ZONES = ["Z1", "Z2", "Z3", "Z4", "Z5", "Z6"]
BASE = np.array([0.4, 0.55, 0.7, 0.9, 1.2, 1.6])


@dataclass
class World:
    groups: pl.DataFrame
    joint: np.ndarray  # P(d, x)
    rates: np.ndarray  # mu(x, d), a line per group

    @classmethod
    def of(cls, **attributes):
        groups = pl.DataFrame(list(product(*attributes.values())), list(attributes), orient="row")
        d, x = np.ogrid[: len(groups), : len(ZONES)]
        joint = np.exp(0.9 * np.sin(2.1 * d + 1.3 * x * (1 + d)))
        return cls(groups, joint / joint.sum(), BASE * (1 + 0.4 * d) * (1 + 0.03 * d * x))

    @property
    def cells(self):
        return self.groups.join(
            pl.DataFrame({"Zone": ZONES}), how="cross", maintain_order="left_right"
        )

    def sample(self, size, seed=0):
        random = np.random.default_rng(seed)
        cell = random.choice(self.joint.size, size, p=self.joint.ravel())
        years = random.uniform(0.5, 1.5, size)
        return self.cells[cell].with_columns(
            Years=years, N=random.poisson(self.rates.ravel()[cell] * years)
        )

    def truth(self):
        """Each premium for each of `cells`."""
        shares, given = self.joint.sum(axis=1), self.joint / self.joint.sum(axis=0)
        geometric = np.exp(shares @ np.log(self.rates))
        # The barycentre by brute force: every group's quantile function on a fine grid of ranks.
        ranks = (np.arange(200_000) + 0.5) / 200_000
        zone_at = np.array([(row / row.sum()).cumsum().searchsorted(ranks) for row in self.joint])
        barycentre = shares @ np.take_along_axis(self.rates, zone_at, axis=1)
        corrective = np.array([np.bincount(z, barycentre) / np.bincount(z) for z in zone_at])
        prices = {
            "best_estimate": self.rates,
            "unaware": (given * self.rates).sum(axis=0),
            "discrimination_free": shares @ self.rates,
            "analytical_unaware": (given * self.rates).sum(axis=0),
            "no_protected_effect": geometric
            * (self.joint * self.rates).sum()
            / (self.joint * geometric).sum(),
            "corrective": corrective,
            "hyperaware": (given * corrective).sum(axis=0),
        }
        return pl.DataFrame(
            {n: np.broadcast_to(p, self.rates.shape).ravel() for n, p in prices.items()}
        )
