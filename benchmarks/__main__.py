"""`python -m benchmarks [NAME...]` runs them, and exits 1 if a target is missed."""

import importlib
import sys

BENCHMARKS = (
    "bridge",
    "gam",
    "native_gam",
    "engine",
    "whole_fit",
    "boosting",
    "abt",
    "debiasing",
    "measures",
    "audit",
    "disparity",
    "pricing",
    "sql",
)

missed = 0
for name in sys.argv[1:] or BENCHMARKS:
    for comparison in importlib.import_module(f"benchmarks.{name}").run():
        print(comparison.line(), flush=True)
        missed += not comparison.met
sys.exit(1 if missed else 0)
