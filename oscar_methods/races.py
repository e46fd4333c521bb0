"""Trials of many tests on one simulated recording, which is cheaper than drawing the noise anew for each."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.models import Seed, Spin
from oscar_lib.simulation import Simulation, Truth
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import NO_TRACE, Data

from .stats.bank import members_of

# A statistic may work through all that it is given, even beyond its decision. So it is given a quarter of its mean
# trial at a time, plus a few samples. These sizes were chosen for speed.
CHUNK = 1 << 16  #: samples that are drawn at a time
_PIECES_PER_TRIAL = 4
_SHORTEST_PIECE = 512

Key = TypeVar("Key")


class Entry(NamedTuple):
    """One contestant of a `race`: a test, how many trials it gets, and the spin that it meets.

    Parameters
    ----------
    test
        The sequential test.
    trials
        How many times to run it.
    true_snr
        The SNR of the spin in the data, as a linear power ratio. Give 0 for noise alone.
    flip_prob
        The probability that this spin flips between one sample and the next.
    model
        Its relaxation model; see `oscar_lib.models.Spin`.

    Examples
    --------
    A test that meets a spin of half the SNR that it was designed for:

    >>> from oscar_methods import Telegraph
    >>> entry = Entry(SPRT(Telegraph(0.1, 0.04)), trials=100, true_snr=0.05, flip_prob=0.04)
    >>> entry.model
    'telegraph'
    """

    test: SPRT
    trials: int
    true_snr: float
    flip_prob: float
    model: str = "telegraph"


def race(entries: Mapping[Key, Entry], rng: Seed = None) -> dict[Key, Simulation]:
    """Run each entry's trials back to back along the same white noise, with its own spin added.

    One entry's trials are independent of each other, as in `simulate`. Those of different entries are not.

    Parameters
    ----------
    entries
        The contestants, under any keys.
    rng
        A seed or a NumPy generator.

    Returns
    -------
    dict
        A `Simulation` under each key. Its `members` holds the last log-likelihood ratio of each member of a bank.

    Examples
    --------
    >>> from oscar_methods import Filtered, Telegraph
    >>> statistics = {"exact": Telegraph(0.1, 0.04), "paper": Filtered(0.1, 0.04)}
    >>> entries = {name: Entry(SPRT(statistic), 100, 0.1, 0.04) for name, statistic in statistics.items()}
    >>> for name, trials in race(entries, rng=1).items():
    ...     print(f"{name}: {trials.asn:.0f} ± {trials.asn_se:.0f} samples")
    exact: 274 ± 24 samples
    paper: 1557 ± 121 samples
    """
    rng = np.random.default_rng(rng)
    noise_sources = rng.spawn(2)  # in-phase and quadrature
    # Entries with the same flip probability and model share one spin, which each scales to its own SNR.
    kinds = dict.fromkeys((entry.flip_prob, entry.model) for entry in entries.values())
    spins = {kind: Spin(*kind, rng=rng.spawn(1)[0]) for kind in kinds}
    runners = {key: _Runner(entry.test, entry.trials) for key, entry in entries.items()}
    while running := [key for key, runner in runners.items() if not runner.done]:
        channels = max(entries[key].test.statistic.channels for key in running)
        in_phase_noise, *quadrature = (source.standard_normal(CHUNK) for source in noise_sources[:channels])
        by_truth = defaultdict(list)
        for key in running:
            entry = entries[key]
            by_truth[entry.true_snr, (entry.flip_prob, entry.model)].append(runners[key])
        needed = {kind for snr, kind in by_truth if snr}
        signals = {kind: spins[kind].draw(CHUNK) for kind in needed}
        for (snr, kind), group in by_truth.items():
            in_phase = in_phase_noise
            if snr:
                in_phase = in_phase_noise + math.sqrt(check.non_negative("true_snr", snr)) * signals[kind]
            for runner in group:
                runner.feed((in_phase, *quadrature))
    truths = {key: Truth(entry.true_snr, entry.flip_prob, entry.model) for key, entry in entries.items()}
    return {key: runner.result(str(truths[key])) for key, runner in runners.items()}


class _Runner:
    """One test, which starts afresh on the next sample whenever it stops."""

    def __init__(self, test: SPRT, trials: int) -> None:
        self.test = test
        self.trials = check.count("trials", trials)
        self.thresholds = (test.log_b, test.log_a)
        self.total = 0  # samples used in all trials
        # The trial in progress
        self.state = test.statistic.initial_state()
        self.n = 0
        # The finished trials
        self.lengths: list[int] = []
        self.ratios: list[float] = []
        self.member_ratios: list[Array] = []

    @property
    def done(self) -> bool:
        """Whether all its trials are finished."""
        return len(self.lengths) == self.trials

    def feed(self, data: Data) -> None:
        """Take a chunk whose noise has a variance of 1."""
        statistic = self.test.statistic
        deadline = self.test.max_samples or math.inf
        if statistic.known_noise not in (None, 1):
            data = (data[0] * math.sqrt(statistic.known_noise or 1),)
        start = 0
        while start < data[0].size and not self.done:
            mean_length = self.total / (len(self.lengths) + 1)
            size = int(min(_SHORTEST_PIECE + mean_length / _PIECES_PER_TRIAL, deadline - self.n))
            piece = tuple(x[start : start + size] for x in data[: statistic.channels])
            used, llr, stop = statistic.advance(self.state, piece, *self.thresholds, NO_TRACE)
            start += used
            self.n += used
            self.total += used
            if stop or self.n == deadline:
                self._finish_trial(llr)

    def _finish_trial(self, llr: float) -> None:
        self.lengths.append(self.n)
        self.ratios.append(llr)
        self.member_ratios.append(members_of(self.test.statistic, self.state, llr).ratios)
        self.state = self.test.statistic.initial_state()
        self.n = 0

    def result(self, drawn: str) -> Simulation:
        """The finished trials, whose data was `drawn` from that model."""
        llr = np.array(self.ratios)
        return Simulation(
            np.array(self.lengths), llr > self.test.midpoint, llr, np.array(self.member_ratios), drawn=drawn
        )
