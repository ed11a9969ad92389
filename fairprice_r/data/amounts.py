"""Claim amounts by policy, from a column or from a second table with a row per claim."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from fairprice_r.data import cells
from fairprice_r.data.frames import Frame
from fairprice_r.data.keys import comparable as comparable
from fairprice_r.data.problems import find, refuse, row_name
from fairprice_r.data.storage import plain
from fairprice_r.errors import InputError, counted, listing
from fairprice_r.record import Floats, Integers


@dataclass(frozen=True)
class Amounts:
    """Each policy's total of claim amounts, before and after the cap on each claim."""

    full: Floats
    capped: Floats
    count: Floats
    """How many claims each amount is the sum of."""

    def take(self, index: np.ndarray) -> "Amounts":
        return Amounts(self.full[index], self.capped[index], self.count[index])


@dataclass(frozen=True)
class Mismatch:
    """Claims and amounts that do not pair up, and what the fit does about them."""

    kind: str
    claims: float
    amount: float
    where: str
    """Rows by number alone, since a tariff keeps this and must hold no policy's label."""
    shown_where: str
    """The same, as the user's own program shows the rows."""
    treatment: str

    def describe(self) -> str:
        worth = f", worth {self.amount:,.2f}" if self.amount else ""
        return f"{self.kind.capitalize()}: {self.claims:,g}{worth} ({self.shown_where})."


def join(
    policies: pl.Series, claims: Frame, key: str, column: str, cap: float | None
) -> tuple[Amounts, list[Mismatch]]:
    """Add up each policy's claims. `policies` is the portfolio's `key` column."""
    raw = cells.pick(claims, [key, column], "the table of claims")
    paid = plain(raw[column])
    values, unreadable = cells.parse_numbers(paid)
    refuse(
        find(column, "must be a finite number", unreadable, paid)
        + find(column, "must not be negative", values < 0, paid),
        "Correct these rows of the table of claims, or net recoveries off their claims.",
        "claims",
    )
    values = np.nan_to_num(values)
    owners = _owners(policies, raw[key], key)
    has_no_policy = owners < 0
    is_counted = ~has_no_policy & (values > 0)

    def per_policy(per_claim: Floats) -> Floats:
        totals = np.bincount(owners[is_counted], per_claim[is_counted], minlength=len(policies))
        return totals.astype(float)

    amounts = Amounts(
        full=per_policy(values),
        capped=per_policy(np.minimum(values, cap or np.inf)),
        count=per_policy(np.ones(len(values))),
    )
    if not has_no_policy.any():
        return amounts, []
    first = int(np.argmax(has_no_policy))
    mismatch = Mismatch(
        kind="claims with no policy",
        claims=int(has_no_policy.sum()),
        amount=values[has_no_policy].sum(),
        where=f"the first is row {first + 1:,} of the table of claims",
        shown_where=f"the first is {row_name(first, 'claims', of='the table of claims')}",
        treatment="They are left out.",
    )
    return amounts, [mismatch]


def _owners(policies: pl.Series, claims: pl.Series, key: str) -> Integers:
    """The row of each claim's policy, or -1 if it has none, given both tables' keys."""
    policy_keys, claim_keys = comparable(policies, claims)
    refuse(
        find(key, "is missing", policy_keys.is_null().to_numpy())
        or find(key, "repeats", policy_keys.is_duplicated().to_numpy(), policies),
        "Each policy row needs a key of its own, or its claims would be counted twice. Make one, "
        "such as policy and year together, in both tables.",
    )
    owners = claim_keys.replace_strict(
        policy_keys, np.arange(len(policy_keys)), default=-1, return_dtype=pl.Int64
    ).to_numpy()
    if not (owners >= 0).any():
        raise InputError(
            f"No claim's {key} is in the portfolio. Claims have {listing(claim_keys.head(3))}; "
            f"policies have {listing(policy_keys.head(3))}. Check `policy_id`."
        )
    return owners


def mismatches(claims: Floats, amounts: Amounts, positions: np.ndarray) -> list[Mismatch]:
    """Where the claim counts disagree with the amounts. `positions` are the rows in the data."""

    def where(rows: np.ndarray) -> tuple[str, str]:
        opening = f"in {counted(int(rows.sum()))}, the first is"
        first = positions[rows][0]
        return f"{opening} row {first + 1:,}", f"{opening} {row_name(first)}"

    found = []
    unpaid = claims > amounts.count
    if unpaid.any():
        treatment = (
            "They count in the frequency but not in the severity, so the premium charges the "
            "average cost for them. If they cost nothing, take them out of the claim count."
        )
        count = (claims - amounts.count)[unpaid].sum()
        found.append(Mismatch("claims with no amount", count, 0, *where(unpaid), treatment))

    unclaimed = (claims == 0) & (amounts.full > 0)
    if unclaimed.any():
        treatment = "They are left out of the severity, but are part of the observed total."
        count = np.maximum(amounts.count, 1)[unclaimed].sum()
        worth = amounts.full[unclaimed].sum()
        found.append(Mismatch("amounts with no claim", count, worth, *where(unclaimed), treatment))

    extra = (claims > 0) & (amounts.count > claims)
    if extra.any():
        treatment = "They count in the severity but not in the frequency."
        count = (amounts.count - claims)[extra].sum()
        found.append(Mismatch("amounts beyond the claim count", count, 0, *where(extra), treatment))
    return found
