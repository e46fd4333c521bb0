"""Wald's sequential probability ratio test, for any statistic (section 3.1 of the paper).

After each sample, look at the log-likelihood ratio Λ. Accept H1 (a spin) if Λ ≥ log A, accept H0 (no spin) if
Λ ≤ log B, and otherwise take another sample. In NumPy:

>>> import numpy as np
>>> from oscar_lib import Energy
>>> x = np.random.default_rng(1).standard_normal(10_000)
>>> pfa = pmiss = 0.02
>>> log_a = np.log((1 - pmiss) / pfa)
>>> log_b = np.log(pmiss / (1 - pfa))
>>> llr = Energy(snr=0.1).llr(x)
>>> n = 1 + np.argmax((llr >= log_a) | (llr <= log_b))

`SPRT` stops at the same sample, without computing the rest:

>>> SPRT(Energy(snr=0.1), pfa, pmiss).run(x).n == int(n)
True
"""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from . import _checks as check
from ._checks import Array
from ._display import Readable
from .chain.stage import Stateful
from .stats.base import NO_TRACE, Data, Statistic, require_finite, settle

_NEVER = 1e30  # stands for an infinite threshold, and can still be squared and averaged
_BLOCK = 1 << 16  # samples checked and tested together, to stay in the processor's cache; it only affects speed


@dataclass(frozen=True, repr=False)
class Result(Readable):
    """Where a test stands.

    Attributes
    ----------
    decision
        "H0" (no spin), "H1" (spin) or "undecided".
    n, llr
        The number of samples used, and Λ after the last of them.
    truncated
        Whether the deadline forced the decision.
    favoured
        For a `Bank`, the member whose Λ is highest.
    """

    decision: str
    n: int
    llr: float
    truncated: bool = False
    favoured: Statistic | None = None

    def __str__(self) -> str:
        verdict = {"H0": "H0 (no spin)", "H1": "H1 (spin)"}.get(self.decision, self.decision)
        text = f"{verdict} after {self.n:,} samples, log-likelihood ratio {self.llr:.3f}"
        if self.truncated:
            text += ", forced by the deadline"
        if self.favoured:
            text += f"; the data favours {self.favoured}"
        return text


@dataclass(frozen=True)
class SPRT:
    """Accept H1 once the log-likelihood ratio reaches `log_a`, and H0 once it falls to `log_b`.

    Parameters
    ----------
    statistic
        How evidence accumulates: `Energy`, `Fisher`, or any other `Statistic`.
    pfa, pmiss
        Allowed probabilities of a false alarm and of a miss.
    max_samples
        A deadline (section 3.2.2). A test still open there accepts H1 if Λ is above the midpoint of the thresholds,
        and otherwise H0. This raises the error rates; `oscar_methods.calibrate` restores them.
    thresholds
        (log_b, log_a), in place of those that follow from `pfa` and `pmiss`.

    Examples
    --------
    >>> from oscar_lib import Energy
    >>> test = SPRT(Energy(snr=1.0), pfa=0.02, pmiss=0.02)
    >>> test.run([2.0, -3.0, 2.5, -2.0, 1.0, 0.5])
    H1 (spin) after 4 samples, log-likelihood ratio 4.426

    Data that arrives in chunks goes to a `Stream`:

    >>> stream = test.start()
    >>> stream.update([2.0, -3.0])
    undecided after 2 samples, log-likelihood ratio 2.557
    >>> stream.update([2.5, -2.0, 1.0, 0.5])
    H1 (spin) after 4 samples, log-likelihood ratio 4.426
    """

    statistic: Statistic
    pfa: float = 0.02
    pmiss: float = 0.02
    max_samples: int | None = None
    thresholds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.statistic, Statistic):
            raise ValueError(f"statistic must be one such as Energy(snr=0.1), got {self.statistic!r}")
        settle(self, pfa=check.probability("pfa", self.pfa), pmiss=check.probability("pmiss", self.pmiss))
        if self.pfa + self.pmiss >= 1:
            raise ValueError(f"pfa + pmiss must be below 1, which a coin achieves; got {self.pfa} + {self.pmiss}")
        if self.max_samples is not None:
            settle(self, max_samples=check.count("max_samples", self.max_samples))
        if self.thresholds is not None:
            given = tuple(check.vector("thresholds", self.thresholds).clip(-_NEVER, _NEVER).tolist())
            if len(given) != 2 or not given[0] < 0 < given[1]:
                raise ValueError(f"thresholds must be (log_b, log_a) with log_b < 0 < log_a, got {given}")
            settle(self, thresholds=given)

    @property
    def log_b(self) -> float:
        """The lower threshold, at which H0 is accepted."""
        return (self.thresholds or self.statistic.thresholds(self.pfa, self.pmiss))[0]

    @property
    def log_a(self) -> float:
        """The upper threshold, at which H1 is accepted."""
        return (self.thresholds or self.statistic.thresholds(self.pfa, self.pmiss))[1]

    @property
    def midpoint(self) -> float:
        """The threshold at the deadline."""
        return (self.log_a + self.log_b) / 2

    def start(self) -> "Stream":
        """A fresh run, to be fed chunk by chunk."""
        return Stream(self)

    def run(self, *channels: ArrayLike) -> Result:
        """Test the `channels` of a whole record: ``run(x)``, or ``run(i, q)`` for in-phase and quadrature."""
        return self.start().update(*channels)


class Stream(Stateful):
    """A run of `test` in progress. Its result is the same, to the last bit, however the data is cut."""

    carried = ("memory", "n", "llr", "stopped")

    def __init__(self, test: SPRT) -> None:
        self.test = test
        self.memory = test.statistic.initial_state()  #: the statistic's state
        self.n = 0  #: samples used
        self.llr = 0.0  #: Λ after the last of them
        self.stopped = False  #: whether Λ has reached a threshold
        self._thresholds = test.log_b, test.log_a

    @property
    def is_over(self) -> bool:
        """Whether the test has reached a threshold or its deadline."""
        return self.stopped or self.n == self.test.max_samples

    @property
    def result(self) -> Result:
        """Where the test stands."""
        truncated = not self.stopped and self.n == self.test.max_samples
        if self.stopped:
            decision = "H1" if self.llr >= self.test.log_a else "H0"
        elif truncated:
            decision = "H1" if self.llr > self.test.midpoint else "H0"
        else:
            decision = "undecided"
        favoured = self.test.statistic.favoured(self.memory) if self.n else None
        return Result(decision, self.n, self.llr, truncated, favoured)

    def update(self, *channels: ArrayLike, trace: Array = NO_TRACE) -> Result:
        """Take the next chunk of the `channels`, and return where the test stands.

        Samples after a decision change nothing, and nor does a chunk that is refused. If `trace` is given, an array
        as long as the chunk, Λ after each sample used is written to it.
        """
        statistic = self.test.statistic
        data = statistic.samples(*channels)
        if trace.size not in (0, data[0].size):
            raise ValueError(f"trace must be as long as the chunk, {data[0].size}, got {trace.size}")
        n_before = self.n
        before = self.memory, self.n, self.llr, self.stopped  # to go back to, if the chunk is refused
        self.memory = self.memory.copy()
        try:
            for start in range(0, data[0].size, _BLOCK):
                block = tuple(x[start : start + _BLOCK] for x in data)
                for name, x in zip(statistic.names, block, strict=True):
                    check.all_finite(name, x, n_before + start)
                self.feed(block, trace[start : start + _BLOCK])
        except BaseException:
            self.memory, self.n, self.llr, self.stopped = before
            raise
        return self.result

    def feed(self, data: Data, trace: Array = NO_TRACE) -> None:
        """`update` for `data` and a `trace` that the caller has already checked."""
        if self.is_over:
            return
        if self.test.max_samples:
            data = tuple(x[: self.test.max_samples - self.n] for x in data)
        trace = trace[: data[0].size]
        used, self.llr, self.stopped = self.test.statistic.advance(self.memory, data, *self._thresholds, trace)
        self.n += used
        require_finite(self.test.statistic, self.llr, self.n)


def require_test(test: SPRT) -> SPRT:
    """Refuse a `test` that is not an `SPRT`, such as a bare statistic."""
    if not isinstance(test, SPRT):
        raise ValueError(f"test must be an SPRT, such as SPRT(Energy(snr=0.1)); got {test!r}")
    return test


def fixed_sample_size(test: SPRT) -> int:
    """The length of the fixed-size test that has the same error rates as a sequential one (section 2.4.4).

    Parameters
    ----------
    test
        Gives the statistic, `pfa` and `pmiss`.

    Returns
    -------
    int
        The smallest number of samples, or of pairs. It is exact for `Energy` and `Fisher`. For a statistic of
        `oscar_methods` it is approximate: the paper's test behind its low-pass filter, counted in unfiltered samples.

    Examples
    --------
    The Fisher test, which needs no noise level, takes twice as long as the energy test:

    >>> from oscar_lib import Energy, Fisher
    >>> fixed_sample_size(SPRT(Energy(snr=0.1))), fixed_sample_size(SPRT(Fisher(snr=0.1)))
    (3716, 7431)
    """
    return require_test(test).statistic.fixed_size(test.pfa, test.pmiss)
