"""Trials that take a few hundred strides, however many samples they stand for.

The members of a test are driven by one Brownian motion in several dimensions, with the correlations of `spectra`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from oscar_lib._checks import Array
from oscar_lib.simulation import Simulation, standard_error
from oscar_lib.sprt import SPRT
from oscar_lib.theory import wald

from ..stats.bank import members_of
from . import passbands as spectra
from .ratio_paths import Mover, log_mean, running_sum

Flags = NDArray[np.bool_]
_BATCH = 16  # strides drawn together; more once most trials have ended


def leader(movers: Sequence[Mover]) -> int:
    """The member that decides: the first up to log A, or else the last down to log B."""
    return int(np.argmax([mover.drift for mover in movers]))


def typical_length(test: SPRT, mover: Mover) -> float:
    time = wald.brownian_exit(mover.drift, mover.spreads[0] ** 2, test.log_b, test.log_a)[2]
    return min(time * (1.7 if mover.phases > 1 else 1), test.max_samples or math.inf)


@dataclass(frozen=True)
class Model:
    """A test under one truth."""

    test: SPRT
    movers: Sequence[Mover]
    true_snr: float
    flip_prob: float

    @property
    def _correlations(self) -> Array:
        return spectra.correlations(members_of(self.test.statistic).statistics, self.true_snr, self.flip_prob)

    def _times(self) -> Iterator[Array]:
        """Batches of times: short strides while the quick members are alive, and the end of every block."""
        length, deadline = (
            typical_length(self.test, self.movers[leader(self.movers)]),
            self.test.max_samples or math.inf,
        )
        blocks = [mover.block for mover in self.movers if mover.block]
        smooth = [0.1 / mover.spreads[0] ** 2 for mover in self.movers if not mover.block]
        shortest, now = max(min([length / 40, *smooth]), length / 1e5, 1), 0.0
        while now < deadline:
            batch: list[float] = []
            while len(batch) < _BATCH * (4 if now > 2 * length else 1) and now < deadline:
                stride = max(shortest, min(now / 12, max(length, now) / 40)) if smooth else math.inf
                now = min(
                    math.ceil(now + stride) if smooth else math.inf, deadline, *((now // b + 1) * b for b in blocks)
                )
                batch.append(now)
            yield np.array(batch, dtype=float)

    def _decide(self, paths: list[Array], strides: Array) -> tuple[Flags, Flags, Array]:
        """Whether H1 and whether H0 would be accepted at each time, and the ratio there."""
        statistic, ratios = self.test.statistic, np.array(paths)
        below, above = np.array([mover.margins(strides) for mover in self.movers], np.float32).transpose(1, 0, 2)[
            ..., None
        ]
        weights = members_of(statistic).weights

        def combined(ratios: Array, near: float) -> Array:
            """Accurate `near` that level."""
            if statistic.blockwise or len(ratios) == 1:
                return (ratios + np.log(weights, dtype=np.float32)[:, None, None]).max(axis=0)
            return log_mean(ratios - near, weights, 0) + near

        test, top = self.test, ratios.max()
        high, low = (
            combined(ratios + above, min(test.log_a, top)) >= test.log_a,
            (ratios - below).max(axis=0) <= test.log_b,
        )
        return high, low, combined(ratios[:, -1:], min(test.midpoint, top))[0]

    def run(self, pulls: Array, rng: np.random.Generator, start: Sequence[Array] = ()) -> tuple[Array, Flags, Array]:
        """Stopping times, decisions and the final motion. `pulls`, shape (members, planes, trials), is its drift."""
        (members, planes, trials), (values, vectors) = pulls.shape, np.linalg.eigh(self._correlations)
        root = ((vectors * np.sqrt(values.clip(min=0))) @ vectors.T).astype(np.float32)
        carried = [mover.start(trials, rng) for mover in self.movers]
        for rows, ratios in zip(carried, start, strict=False):
            rows[: len(ratios)] = ratios[:, None]
        n, accepted, final = np.empty(trials), np.empty(trials, dtype=bool), np.empty(pulls.shape)
        alive, before = np.arange(trials), 0.0
        motion: NDArray = np.zeros((1, *pulls.shape), np.float32)
        for times in self._times():
            strides = np.diff(times, prepend=before)
            steps = root @ rng.standard_normal((times.size, members, planes * alive.size), dtype=np.float32)
            steps = steps.reshape(-1, *motion.shape[1:]) * np.sqrt(strides, dtype=np.float32)[:, None, None, None]
            if pulls.any():
                steps += (pulls[..., alive] * strides[:, None, None, None]).astype(np.float32)
            motion = running_sum(motion[-1], steps)
            paths = [m.path(times, motion[:, k, : len(m.spreads)], carried[k]) for k, m in enumerate(self.movers)]
            high, low, last = self._decide(paths, strides)
            if times[-1] == self.test.max_samples:
                high[-1] |= ~low[-1] & (last > self.test.midpoint)
                low[-1] = True
            over = (high | low).any(axis=0)
            at, done = (high | low).argmax(axis=0)[over], alive[over]
            n[done], accepted[done], final[..., done] = (
                times[at],
                high[at, over],
                np.moveaxis(motion[at, :, :, over], 0, -1),
            )
            if over.all():
                break
            alive, motion, before = alive[~over], motion[-1:, ..., ~over], times[-1]
            carried = [rows[:, ~over] for rows in carried]
        return n, accepted, final

    def _no_pull(self, trials: int) -> Array:
        return np.zeros((len(self.movers), max(len(mover.spreads) for mover in self.movers), trials))

    def trials(self, trials: int, rng: np.random.Generator, start: Sequence[Array] = ()) -> Simulation:
        n, accepted, _ = self.run(self._no_pull(trials), rng, start)
        mover, early = self.movers[leader(self.movers)], n != self.test.max_samples
        if not mover.block and early.any():
            # Spread each stop over its stride, and all of them as widely as the true variance would.
            grid, mean = np.unique(n), n[early].mean()
            widths = np.minimum(np.diff(grid, prepend=0), grid / 12)[np.searchsorted(grid, n[early])]
            n[early] += widths * rng.uniform(-0.5, 0.5, widths.size)
            n = mean + (n - mean) * mover.stretch if early.all() else n
        return Simulation(np.rint(n).clip(1, self.test.max_samples).astype(np.int64), accepted, np.zeros(trials))

    def rare_decision(self, trials: int, rng: np.random.Generator) -> tuple[bool, float, float]:
        """Whether H1 is the unlikely decision; its probability and standard error, by importance sampling.

        Each trial is pulled so that one member's drift turns round, and weighted by the chance of that without a pull.
        """
        to_h1, planes = self.movers[leader(self.movers)].drift < 0, self._no_pull(1).shape[1]
        tilts, shares = [], []
        for k, (mover, weight) in enumerate(zip(self.movers, members_of(self.test.statistic).weights, strict=True)):
            turned = mover.directions[: (mover.phases if to_h1 else 1) * ((mover.drift < 0) == to_h1)]
            for direction in turned:
                for strength in (2, 1) if self.test.max_samples else (2,):  # a deadline needs only the midpoint
                    tilts.append(np.zeros((len(self.movers), planes)))
                    drift = mover.signal * direction[0] - mover.toll
                    tilts[-1][k, : direction.size] = -strength * drift / mover.spreads[0] * direction
                    shares.append((weight if to_h1 else 1) / len(turned))
        tilt, share = np.array(tilts), np.array(shares) / sum(shares)
        pull = self._correlations @ tilt
        n, accepted, final = self.run(np.moveaxis(pull[rng.choice(share.size, trials, p=share)], 0, -1), rng)
        exponents = np.tensordot(tilt, final, 2) - np.outer((tilt * pull).sum(axis=(1, 2)), n) / 2
        weights = np.exp(np.where(accepted == to_h1, -logsumexp(exponents, axis=0, b=share[:, None]), -np.inf))
        return to_h1, float(weights.mean()), standard_error(weights)
