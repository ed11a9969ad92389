"""Synthetic portfolios, and R in a separate process as the independent witness."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

ROOT = Path(__file__).parent.parent


def true_rate(frame):
    male = (frame["Gender"] == "Male").to_numpy()
    age = frame["Age"].to_numpy()
    kind = frame["Type"].cast(pl.String).replace_strict({"A": 0.0, "B": 0.25, "C": -0.3}).to_numpy()
    curve = (0.5 + 0.5 * male) * np.exp(-(age - 18) / 12)
    return np.exp(-1 + 0.3 * male + curve + kind + 0.15 * np.log(frame["Power"].to_numpy() / 80))


def policies(size=1500, seed=0):
    """Type is a proxy for Gender. Claims are overdispersed unless taken from `Poisson`."""
    random = np.random.default_rng(seed)
    male = random.random(size) < 0.6
    kinds = [random.choice(list("ABC"), size, p=p) for p in ([0.2, 0.6, 0.2], [0.5, 0.1, 0.4])]
    frame = pl.DataFrame(
        {
            "Gender": np.where(male, "Male", "Female"),
            "Type": np.where(male, *kinds),
            "Region": random.choice([f"R{i}" for i in range(1, 7)], size),
            "Age": random.integers(18, 80, size),
            "Power": random.lognormal(np.log(80), 0.4, size).round(1),
            "Month": random.integers(1, 13, size),
            "Doors": random.choice([2, 3, 5, 10], size),
            "Garage": random.random(size) < 0.4,
            "Years": random.uniform(0.1, 1, size).round(3),
        }
    )
    mean = true_rate(frame) * frame["Years"].to_numpy()
    claims = random.poisson(mean * random.gamma(4, 1 / 4, size))
    cost = 1000 * np.exp(0.2 * male + 0.004 * frame["Power"].to_numpy())
    return frame.with_columns(
        Claims=claims,
        Poisson=random.poisson(mean),
        Amount=random.gamma(2 * claims, cost / 2).round(2),
        Cost=random.gamma(3, mean / 3),
    )


def rscript(code, **frames):
    """Run R code that sees the frames as data frames and leaves a data frame in `result`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = ["suppressMessages(library(mgcv))"]
        for name, frame in frames.items():
            frame.write_csv(Path(folder, f"{name}.csv"))
            lines.append(
                f'{name} <- read.csv("{name}.csv", stringsAsFactors=TRUE, check.names=FALSE)'
            )
            lines += [
                f"{name}$`{column}` <- {name}$`{column}` == 'true'"
                for column, dtype in frame.schema.items()
                if dtype == pl.Boolean
            ]
        lines += [
            code,
            "exact <- function(x) if (is.double(x)) sprintf('%.17e', x) else x",
            "result <- data.frame(lapply(result, exact), check.names=FALSE)",
            "write.csv(result, 'result.csv', row.names=FALSE)",
        ]
        Path(folder, "job.R").write_text("\n".join(lines))
        done = subprocess.run(
            ["Rscript", "--vanilla", "job.R"], cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return pl.read_csv(Path(folder, "result.csv"), infer_schema_length=None, null_values="NA")


def without_r(code, *arguments):
    """Run Python where rpy2 cannot be imported and no R is on the path."""
    prelude = "import sys; sys.modules['rpy2'] = None\n"
    threads = {name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")}
    return subprocess.run(
        [sys.executable, "-c", prelude + code, *map(str, arguments)],
        env={"PATH": "", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"} | threads,
        capture_output=True,
        text=True,
    )


def fairprice_without_r(*arguments):
    return without_r("from fairprice_r.cli import main; main()", *arguments)


def worst_gap(ours, theirs):
    return float(np.max(np.abs(np.asarray(ours) / np.asarray(theirs) - 1)))
