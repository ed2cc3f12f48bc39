"""Measuring, and judging each figure against its target."""

import statistics
import time
from dataclasses import dataclass

ROUNDS = 3


@dataclass(frozen=True)
class Row:
    measure: str
    detail: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self):
        is_too_high = self.at_most is not None and self.value > self.at_most
        return self.value >= (self.at_least or self.value) and not is_too_high

    def __str__(self):
        target = (
            f"≥ {self.at_least:g}"
            if self.at_least
            else f"≤ {self.at_most:g}"
            if self.at_most is not None
            else ""
        )
        verdict = "" if not target else "met" if self.met else "MISSED"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return (
            f"| {self.measure} | {value}{self.unit} | "
            f"{target}{self.unit * bool(target)} | {verdict} | {self.detail} |"
        )


def timed(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def medians(rivals, rounds=ROUNDS):
    """Return each rival's median seconds. The rivals alternate, so that noise affects all alike."""
    results = [{name: rival() for name, rival in rivals.items()} for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in rivals}


def percentile(values, share):
    return sorted(values)[min(int(len(values) * share), len(values) - 1)]


def show(seconds):
    for unit, scale in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
        if seconds * scale >= 1:
            return f"{seconds * scale:.{3 if seconds * scale < 999 else 4}g} {unit}"
    return "0"


def listed(times):
    return ", ".join(f"{name} {show(seconds)}" for name, seconds in times.items())
