"""Times us and a peer in the same run, so that only the ratio of their times matters."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """Our seconds and a peer's for one job, with a target for their ratio if there is one."""

    job: str
    peer: str
    ours: float
    theirs: float
    at_least_faster: float | None = None
    at_most_slower: float | None = None

    @property
    def met(self) -> bool:
        if self.at_least_faster:
            return self.theirs / self.ours >= self.at_least_faster
        if self.at_most_slower:
            return self.ours / self.theirs <= self.at_most_slower
        return True

    def line(self) -> str:
        if self.at_most_slower:
            speed = (
                f"{self.ours / self.theirs:.2f} times the time (target: {self.at_most_slower:g})"
            )
        else:
            target = f" (target: {self.at_least_faster:g})" if self.at_least_faster else ""
            speed = f"{self.theirs / self.ours:.1f} times faster{target}"
        return (
            f"{'ok    ' if self.met else 'MISSED'} {self.job}: {speed}\n"
            f"       ours {self.ours:.4g} s; {self.peer} {self.theirs:.4g} s"
        )


@dataclass(frozen=True)
class Bound:
    """A measured value, and the most that it may be."""

    job: str
    value: float
    most: float
    unit: str

    @property
    def met(self) -> bool:
        return self.value <= self.most

    def line(self) -> str:
        verdict = "ok    " if self.met else "MISSED"
        return f"{verdict} {self.job}: {self.value:.3g} {self.unit} (target: {self.most:g})"


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The fewest seconds that `work` takes: noise can only add to a time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
