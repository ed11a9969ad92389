"""The study's results as Markdown tables."""

import numpy as np
import polars as pl


def of_learners(rows: pl.DataFrame) -> str:
    base = rows.filter(scenario="base")
    booster = rows.filter(learner="lightgbm")
    return f"{_kept(base, 'learner')}\n\n{_kept(booster, 'scenario')}\n"


def _kept(rows: pl.DataFrame, by: str) -> str:
    lines = []
    for (name,), own in rows.group_by(by, maintain_order=True):
        cells = [_mean(own.filter(group_effect=setting)["kept"]) for setting in ("plain", "auto")]
        lines.append([str(name), *cells])
    return markdown([by.capitalize(), "Kept, plain", "Kept, by default"], lines)


def _mean(values: pl.Series) -> str:
    """With its standard error, and the number of portfolios."""
    error = np.std(values.to_numpy(), ddof=1) / np.sqrt(len(values))
    return f"{values.to_numpy().mean():.0%} ± {100 * error:.0f} ({len(values)})"


def of_audits(rows: pl.DataFrame) -> str:
    rows = rows.with_columns(
        covered=pl.col("truth").is_between("low", "high"), found=pl.col("verdict") == "above"
    )
    proxies = rows.filter(effect="proxy")
    lines = []
    for (name,), own in proxies.group_by("scenario", maintain_order=True):
        fair = own.filter(price="Fair")
        unaware = own.filter(price="Unaware")
        lines.append(
            [
                str(name),
                str(len(fair)),
                f"{unaware['truth'].abs().to_numpy().mean():.1%}",
                _share(unaware["found"]),
                _share(unaware["covered"]),
                _share(fair["found"]),
                _share(fair["covered"]),
            ]
        )
    header = ["Scenario", "Portfolios", "Unaware: true effect", "Found", "Covered"]
    by_scenario = markdown([*header, "Fair: false alarms", "Covered"], lines)

    lines = []
    for (price, effect), own in rows.group_by("price", "effect", maintain_order=True):
        level = f"{own['level'].to_numpy().mean():.1%}"
        lines.append(
            [str(price), str(effect), str(len(own)), _share(own["found"]), _share(own["covered"])]
        )
        lines[-1].append(level)
    header = ["Price", "Effect", "Portfolios", "Found", "Covered", "Mean stated level"]
    return f"{by_scenario}\n\n{markdown(header, sorted(lines))}\n"


def _share(outcomes: pl.Series) -> str:
    return f"{outcomes.to_numpy().mean():.1%}"


def markdown(header: list[str], lines: list[list[str]]) -> str:
    rows = [f"| {' | '.join(cells)} |" for cells in (header, *lines)]
    return "\n".join([rows[0], "|---" * len(header) + "|", *rows[1:]])
