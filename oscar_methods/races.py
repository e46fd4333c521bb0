"""Trials of many tests on one simulated recording, which is cheaper than drawing the noise anew for each."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.models import Seed, Spin
from oscar_lib.simulation import Simulation
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import NO_TRACE, Data

from .stats.bank import members_of

CHUNK = 1 << 16
Key = TypeVar("Key")


class Entry(NamedTuple):
    """A test, how many trials it gets, and the spin that it meets; see `models.Spin`."""

    test: SPRT
    trials: int
    true_snr: float
    flip_prob: float
    model: str = "telegraph"


class _Runner:
    """One test, started afresh on the next sample whenever it stops."""

    def __init__(self, test: SPRT, trials: int) -> None:
        self.test, self.trials, self.thresholds = test, check.count("trials", trials), (test.log_b, test.log_a)
        self.lengths: list[int] = []
        self.ratios: list[float] = []
        self.members: list[Array] = []
        self.state, self.n, self.used = test.statistic.initial_state(), 0, 0

    @property
    def done(self) -> bool:
        return len(self.lengths) == self.trials

    def feed(self, data: Data) -> None:
        statistic, deadline, start = self.test.statistic, self.test.max_samples or math.inf, 0
        if statistic.known_noise not in (None, 1):
            data = (data[0] * math.sqrt(statistic.known_noise or 1),)
        while start < data[0].size and not self.done:
            # A statistic may work through all that it is given, so it gets a fraction of a mean trial.
            size = int(min(512 + self.used / (len(self.lengths) + 1) / 4, deadline - self.n))
            piece = tuple(x[start : start + size] for x in data[: statistic.channels])
            used, llr, stop = statistic.advance(self.state, piece, *self.thresholds, NO_TRACE)
            start, self.n, self.used = start + used, self.n + used, self.used + used
            if stop or self.n == deadline:
                self.lengths.append(self.n)
                self.ratios.append(llr)
                self.members.append(members_of(statistic, self.state, llr).ratios)
                self.state, self.n = statistic.initial_state(), 0

    def result(self) -> Simulation:
        llr = np.array(self.ratios)
        return Simulation(np.array(self.lengths), llr > self.test.midpoint, llr, np.array(self.members))


def race(entries: Mapping[Key, Entry], rng: Seed = None) -> dict[Key, Simulation]:
    """Run each entry's trials back to back along the same white noise, with its own spin added.

    One entry's trials are independent of each other, as in `simulate`. Different entries' are not.
    """
    rng = np.random.default_rng(rng)
    in_phase, quadrature = rng.spawn(2)
    kinds = dict.fromkeys((entry.flip_prob, entry.model) for entry in entries.values())
    spins = {kind: Spin(*kind, rng=rng.spawn(1)[0]) for kind in kinds}
    runners = {key: _Runner(entry.test, entry.trials) for key, entry in entries.items()}
    while running := [key for key, runner in runners.items() if not runner.done]:
        channels = max(entries[key].test.statistic.channels for key in running)
        i, *q = (source.standard_normal(CHUNK) for source in (in_phase, quadrature)[:channels])
        by_truth = defaultdict(list)
        for key in running:
            entry = entries[key]
            by_truth[entry.true_snr, (entry.flip_prob, entry.model)].append(runners[key])
        signals = {kind: spins[kind].draw(CHUNK) for kind in {kind for snr, kind in by_truth if snr}}
        for (snr, kind), group in by_truth.items():
            x = i + math.sqrt(check.non_negative("true_snr", snr)) * signals[kind] if snr else i
            for runner in group:
                runner.feed((x, *q))
    return {key: runner.result() for key, runner in runners.items()}
