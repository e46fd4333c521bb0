"""Monte Carlo trials, each run to its end."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from . import _checks as check
from . import gamma_bridge
from ._checks import Array
from ._display import Readable, progress_bar
from .models import Baseband, Seed
from .noise import WHITE, Noise, named
from .sprt import SPRT, require_test
from .stats.base import NO_TRACE, Statistic

BATCHES = 64  # each has its own random stream, so the workers' number and order do not matter


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Readable):
    """One entry per trial."""

    n: NDArray[np.int64]  #: stopping times
    accepted_h1: NDArray[np.bool_]
    llr: Array  #: final log-likelihood ratios
    members: Array | None = None  #: those of a bank's members, a column each, if they were kept

    @property
    def asn(self) -> float:
        return float(self.n.mean())

    @property
    def asn_se(self) -> float:
        return standard_error(self.n)

    @property
    def p_accept_h1(self) -> float:
        return float(self.accepted_h1.mean())

    @property
    def p_se(self) -> float:
        """Standard error of `p_accept_h1`, kept from zero by counting one more trial each way."""
        p = (self.accepted_h1.sum() + 1) / (self.n.size + 2)
        return math.sqrt(p * (1 - p) / self.n.size)

    def __str__(self) -> str:
        return (
            f"{self.n.size:,} simulated trials: ASN {self.asn:,.1f} ± {self.asn_se:,.1f}, "
            f"P(accept H1) {self.p_accept_h1:.4f} ± {self.p_se:.4f} (standard errors)"
        )


def standard_error(values: NDArray) -> float:
    """Of the mean."""
    return float(values.std(ddof=1)) / math.sqrt(values.size) if values.size > 1 else math.inf


@dataclass(frozen=True)
class Truth:
    """What really makes the data. The fields are the arguments of `models.Baseband`."""

    snr: float
    flip_prob: float
    model: str
    noise: Noise = WHITE
    phase_deg: float = 0.0

    @classmethod
    def of(
        cls,
        statistic: Statistic,
        snr: float,
        flip_prob: float | None = None,
        model: str | None = None,
        noise: Noise | str = "white",
        phase_deg: float = 0.0,
    ) -> "Truth":
        """Checked, and completed with the spin that `statistic` assumes."""
        own_model, own_flip_prob = statistic.spin if flip_prob is None else ("telegraph", flip_prob)
        if own_model == "gaussian" and model in ("telegraph", "interval", "sphere"):
            raise ValueError(f"model {model!r} needs true_flip_prob, as this statistic assumes none")
        truth = cls(check.non_negative("true_snr", snr), own_flip_prob, model or own_model, named(noise), phase_deg)
        truth.source(1.0, 0)  # refuses a bad model here rather than in a worker
        return truth if snr else cls(0.0, statistic.spin[1], statistic.spin[0], truth.noise)

    def source(self, noise_var: float, rng: Seed) -> Baseband:
        return Baseband(
            self.snr, self.flip_prob, noise_var, self.model, rng, noise=self.noise, phase_deg=self.phase_deg
        )

    @property
    def is_white(self) -> bool:
        """Whether all samples are independent and Gaussian, with any spin in phase."""
        return self.noise == WHITE and not self.phase_deg and (self.model == "gaussian" or self.snr == 0)


def run_trials(test: SPRT, truth: Truth, size: int, rng: np.random.Generator, start: Array | None = None) -> Array:
    """Stopping times and final ratios, shape (2, size). `start` is the statistic's state, if not the initial one."""
    statistic, low, high, deadline = test.statistic, test.log_b, test.log_a, test.max_samples or math.inf
    if statistic.by_energy and truth.is_white and start is None:
        fisher = statistic.channels == 2
        return gamma_bridge.trials(rng, size, fisher, statistic.snr, truth.snr, low, high, float(deadline), gamma_bridge.SAFETY)
    out, typical = np.empty((2, size)), 0.0
    for trial in range(size):
        source = truth.source(statistic.known_noise or 1.0, rng)
        state, n, stop = statistic.initial_state() if start is None else start.copy(), 0, False
        while not stop and n < deadline:
            chunk = int(min(512 + max(n, typical) / 4, 8192, deadline - n))
            used, llr, stop = statistic.advance(state, source.draw(chunk, statistic.channels), low, high, NO_TRACE)
            n += used
        out[:, trial] = n, llr
        typical += (n - typical) / (trial + 1)
    return out


def simulate(
    test: SPRT,
    true_snr: float = 0.0,
    trials: int = 1000,
    rng: Seed = None,
    *,
    true_flip_prob: float | None = None,
    model: str | None = None,
    noise: Noise | str = "white",
    phase_deg: float = 0.0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run `test` on simulated data until each trial has stopped.

    Parameters
    ----------
    true_snr
        Of the samples that the statistic sees; 0 is H0.
    rng
        A seed or a NumPy generator.
    true_flip_prob, model
        The spin that makes the data (see `models.Spin`). By default, the one that the statistic
        assumes; `true_flip_prob` alone means a telegraph spin.
    noise, phase_deg
        A `noise.Noise`, or one of the names in `noise.NOISES`; and the spin's angle to the in-phase channel.
    executor
        Any `concurrent.futures` executor. The result is the same with any, or none.
    progress
        Force the progress bar on or off. By default long runs show it in a terminal or notebook.
    """
    truth = Truth.of(require_test(test).statistic, true_snr, true_flip_prob, model, noise, phase_deg)
    trials = check.count("trials", trials)
    if not isinstance(rng, Seed):
        rng = check.count("rng", rng, least=0)
    batches = min(trials, BATCHES)
    sizes = [(trials + k) // batches for k in range(batches)]
    work = partial(run_trials, test, truth)
    parts = []
    with progress_bar(trials, " trials", progress) as bar:
        for part in (executor.map if executor else map)(work, sizes, np.random.default_rng(rng).spawn(batches)):
            parts.append(part)
            bar.update(part.shape[1])
    n, llr = np.concatenate(parts, axis=1)
    if n.max() > 2**53:
        raise ValueError(f"a trial took {n.max():.1e} samples, too many to count exactly: the SNR is too low")
    return Simulation(n.astype(np.int64), llr > test.midpoint, llr)
