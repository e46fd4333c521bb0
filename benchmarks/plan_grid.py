"""Plans from 0 to -70 dB and for flip probabilities from 1e-4 to 0.45, beside real runs.

The runs are on noise and spins from tests/instrument.py, with which the planner shares no code. Where they would be
too long, they are made for the nearest spin that is affordable, and their length is carried over by the law

    length ∝ T · w · (1 + w) / h²,   where w² = 1 + h

Here T is the spin's correlation time, and h = snr · (1 - flip_prob) / flip_prob its peak density over the noise's.
That is the SNR⁻² law with its first correction. Each cell has a seed of its own. `Energy` and `Fisher` are left out,
as their plans are computed, or simulated exactly. The whole grid takes about 40 minutes.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oscar_lib import SPRT, physical
from oscar_lib.simulation import standard_error
from oscar_methods import Balanced, BalancedSignal, Bank, Filtered, Plan, Telegraph, plan

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from instrument import Instrument, whole_runs

PFA, PMISS = 0.02, 0.05
LEVELS_DB = (0, -10, -20, -30, -40, -55, -70)
FLIP_PROBS = (1e-4, 0.04, 0.45)
LONGEST_RUN = 1e6  # samples
SAMPLES = 1e8  # for the runs of a cell under one hypothesis; three times as many if they serve several cells
WEAKEST_AFFORDABLE = 0.05  # peak density
STRONGEST_FOR_THE_LAW = 50  # peak density; a stronger spin's test lasts a few blocks, and jumps with their rounding
PILOT = 8000  # correlation times


def of_a_signal(snr: float, flip_prob: float, **options: bool) -> BalancedSignal:
    return BalancedSignal(math.sqrt(snr), flip_prob, **options)


def bank_of(member: Callable[..., Any]) -> Callable[[float, float], Bank]:
    return lambda snr, flip_prob: Bank([member(snr, flip_prob / each) for each in (1, 3, 10)])


STATISTICS: dict[str, Callable[[float, float], Any]] = {
    "telegraph": Telegraph,
    "unknown-noise": partial(Telegraph, noise_var=None),
    "bank": bank_of(Telegraph),
    "filters": bank_of(Filtered),
    "balanced": Balanced,
    "balanced-bank": bank_of(Balanced),
    "balanced-match-gains": partial(Balanced, match_gains=True),
    "signal": of_a_signal,
    "signal-bank": bank_of(of_a_signal),
    "any-phase": partial(of_a_signal, any_phase=True),
    "match-gains": partial(of_a_signal, match_gains=True),
    "like": of_a_signal,
}


class Runs(NamedTuple):
    length: float
    relative_error: float
    wrong: int
    count_: int


def instrument(name: str, flip_prob: float) -> Any:
    """White noise, but for the pilot, which has passed four poles with a fifth of the spin's correlation time."""
    return Instrument(time_constant=physical.correlation_time(flip_prob, 1) / 5 if name == "like" else 0)


@cache
def noise_for(name: str, flip_prob: float) -> Any:
    if name == "like":
        samples = round(PILOT * max(physical.correlation_time(flip_prob, 1), 10))
        return instrument(name, flip_prob).pilot(samples, np.random.default_rng(1))
    return 1.0 if name in ("signal", "signal-bank", "any-phase", "match-gains") else "white"


def planned(name: str, snr: float, flip_prob: float, seed: int) -> Plan:
    return plan(SPRT(STATISTICS[name](snr, flip_prob), PFA, PMISS), noise=noise_for(name, flip_prob), rng=seed)


@cache
def real_runs(name: str, snr: float, flip_prob: float, samples: float) -> list[Runs]:
    found = planned(name, snr, flip_prob, 0)
    count = int(np.clip(samples / found.h0.asn, 200, 500))
    correlation_time = physical.correlation_time(found.h1_flip_prob or flip_prob, 1)
    chunks = instrument(name, flip_prob).chunks(correlation_time, np.random.default_rng([2, count]))
    channels = found.test.statistic.channels
    ends = whole_runs(found.test, ((noise[:channels], spin[:channels]) for noise, spin in chunks), snr**0.5, count)
    summaries = []
    for results, wrong in zip(ends, ("H1", "H0"), strict=True):
        n = np.array([result.n for result in results])
        errors = sum(result.decision == wrong for result in results)
        summaries.append(Runs(n.mean(), standard_error(n) / n.mean(), errors, count))
    return summaries


def peak_density(snr: float, flip_prob: float) -> float:
    return snr * (1 - flip_prob) / flip_prob


def law(snr: float, flip_prob: float) -> float:
    peak = peak_density(snr, flip_prob)
    width = math.sqrt(1 + peak)
    return physical.correlation_time(flip_prob, 1) * width * (1 + width) / peak**2


def carried_over(name: str, snr: float, flip_prob: float) -> list[Runs]:
    """Matching the gains costs more for a fast spin, so for it a slow one is sped up less."""
    faster = max(flip_prob, 0.01 if "match-gains" in name else 0.04)
    stronger = max(peak_density(snr, flip_prob), WEAKEST_AFFORDABLE) / peak_density(1, faster)
    factor = law(snr, flip_prob) / law(stronger, faster)
    return [runs._replace(length=runs.length * factor) for runs in real_runs(name, stronger, faster, 3 * SAMPLES)]


def grid(names: list[str], flip_probs: list[float]) -> None:
    print("test, flip probability, dB | plan's CPU s | reference | for H0 and H1: excess ± runs' (plan's) error; rates")
    for name in names:
        planned(name, 0.1, 0.04, 0)  # compiles
        for flip_prob in flip_probs:
            flip_prob = min(flip_prob, 0.25) if "match-gains" in name else flip_prob
            noise_for(name, flip_prob)
            for level in LEVELS_DB:
                snr = 10 ** (level / 10)
                start = time.process_time()
                found = planned(name, snr, flip_prob, seed=1 - level)
                spent = time.process_time() - start
                is_real = found.h0.asn < LONGEST_RUN or peak_density(snr, flip_prob) > STRONGEST_FOR_THE_LAW
                both = real_runs(name, snr, flip_prob, SAMPLES) if is_real else carried_over(name, snr, flip_prob)
                cells = [
                    f"{outlook.asn / runs.length - 1:+.1%} ± {runs.relative_error:.1%} "
                    f"({outlook.asn_error / outlook.asn:.1%}); {outlook.error:.4f} for {runs.wrong} of {runs.count_}"
                    for outlook, runs in zip((found.h0, found.h1), both, strict=True)
                ]
                reference = "runs" if is_real else "law"
                print(f"{name}, {flip_prob:g}, {level}", f"{spent:.1f}", reference, *cells, sep=" | ", flush=True)


def scatter(names: list[str], seeds: int = 12) -> None:
    print("test, dB | for H0 and H1: scatter between seeds over the stated error, of the length and the error rate")
    for name in names:
        for level in (-10, -60):
            plans = [planned(name, 10 ** (level / 10), 0.04, seed) for seed in range(seeds)]
            cells = []
            for outlooks in zip(*((found.h0, found.h1) for found in plans), strict=True):
                figures = np.array([(each.asn, each.error, each.asn_error, each.error_se) for each in outlooks])
                ratios = figures[:, :2].std(axis=0, ddof=1) / figures[:, 2:].mean(axis=0)
                cells.append(f"{ratios[0]:.2f}, {ratios[1]:.2f}")
            print(f"{name}, {level}", *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tests", nargs="+", choices=STATISTICS, default=list(STATISTICS), help="only these rows")
    parser.add_argument("--flip-probs", nargs="+", type=float, default=FLIP_PROBS, help="only these columns")
    parser.add_argument("--scatter", action="store_true", help="compare the stated errors with that between seeds")
    arguments = parser.parse_args()
    if arguments.scatter:
        scatter(arguments.tests)
    else:
        grid(arguments.tests, arguments.flip_probs)
