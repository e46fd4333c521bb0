"""The options of a detection, which the command line, the JSON report and the state file share."""

import math
from dataclasses import dataclass
from functools import partial

from oscar_lib import _checks as check
from oscar_lib.chain.correlator import TURN_EVERY
from oscar_lib.chain.lowpass import subsampling
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic, settle
from oscar_lib.stats.energy import Energy
from oscar_lib.stats.fisher import Fisher
from oscar_methods.stats.balanced import Balanced
from oscar_methods.stats.bank import FLIP_PROBS, SNR_FACTORS, Bank
from oscar_methods.stats.catalogue import TESTS
from oscar_methods.stats.filtered import Filtered
from oscar_methods.stats.telegraph import Telegraph

from .front import Front, default_out_rates, power_after_flips

STAGES = ("baseband", "frequency", "cantilever")
MEMBERS = {"telegraphs": Telegraph, "filters": Filtered}


@dataclass(frozen=True)
class Settings:
    """Each field is the option of ``oscar detect`` with the same name; docs/recordings.md explains them.

    `snr`, `noise_var`, `flip_prob` and `max_samples` refer to the samples that the test sees; `snr` to those
    that a lossless lock-in and correlator would give it.
    """

    snr: float
    test: str | None = None
    pfa: float = 0.02
    pmiss: float = 0.02
    noise_var: float | None = None
    flip_prob: float | tuple[float, ...] | None = None
    snr_factors: tuple[float, ...] | None = None
    bank_of: str | None = None
    max_samples: int | None = None
    calibrate: bool = False
    stage: str = "baseband"
    t_skip: float | None = None
    t_zero: float = 0.0
    out_rate: float | None = None
    carrier: float | None = None
    estimator: str = "lockin"
    cutoff: float | None = None
    any_phase: bool = False

    def __post_init__(self) -> None:
        usual = "balanced" if self.any_phase else "fisher" if self.noise_var is None else "energy"
        test = check.one_of("test", self.test or usual, TESTS)
        settle(self, test=test, stage=check.one_of("stage", self.stage, STAGES))
        for name in ("snr", "pfa", "pmiss", "noise_var", "t_skip", "t_zero", "out_rate", "carrier", "cutoff"):
            if getattr(self, name) is not None:
                settle(self, **{name: check.finite(name, getattr(self, name))})
        for name in ("flip_prob", "snr_factors"):
            if getattr(self, name) is not None:
                settle(self, **{name: tuple(check.vector(name, getattr(self, name)).tolist())})
        if self.max_samples is not None:
            settle(self, max_samples=check.count("max_samples", self.max_samples))
        for name in ("noise_var", "t_skip", "out_rate"):
            if getattr(self, name) is not None:
                check.positive(name, getattr(self, name))
        if test == "bank":
            settle(self, flip_prob=self.flip_prob or FLIP_PROBS, snr_factors=self.snr_factors or SNR_FACTORS)
            settle(self, bank_of=check.one_of("bank_of", self.bank_of or "telegraphs", MEMBERS))
        elif test == "balanced" and not self.bank_of:
            settle(self, flip_prob=self.flip_prob or FLIP_PROBS)
        elif self.snr_factors or self.bank_of:
            raise ValueError("--snr-factors and --bank-of need --test bank")
        if self.any_phase and test != "balanced":
            raise ValueError("--any-phase needs --test balanced")
        if test == "telegraph" and len(self.flip_probs) != 1:
            raise ValueError("--test telegraph needs one --flip-prob; if it is unknown, use --test bank")
        if test == "energy" and self.noise_var is None:
            raise ValueError("--test energy needs --noise-var; if it is unknown, use --test fisher")
        if (self.stage == "baseband") != (self.t_skip is None) or (self.t_zero and self.t_skip is None):
            raise ValueError(
                "--t-skip, the time between reversals in seconds, goes with --stage frequency or cantilever"
            )
        if self.stage != "cantilever" and (self.out_rate or self.carrier or self.estimator != "lockin"):
            raise ValueError("--out-rate, --carrier and --estimator need --stage cantilever")
        SPRT(self.statistic(), self.pfa, self.pmiss)

    @property
    def flip_probs(self) -> tuple[float, ...]:
        return self.flip_prob if isinstance(self.flip_prob, tuple) else ()

    def statistic(self) -> Statistic:
        if self.test == "bank":
            return Bank.grid(
                self.snr, self.flip_probs, self.snr_factors or (), self.noise_var, MEMBERS[self.bank_of or ""]
            )
        if self.test == "balanced":
            member = partial(Balanced, any_phase=self.any_phase)
            bank = Bank.grid(self.snr, self.flip_probs, self.snr_factors or (1.0,), member=member)
            return bank if len(bank.members) > 1 else bank.members[0]
        if self.test == "telegraph":
            return Telegraph(self.snr, self.flip_probs[0], self.noise_var)
        return Fisher(self.snr) if self.test == "fisher" else Energy(self.snr, self.noise_var or math.nan)

    def sprt(self) -> SPRT:
        return self.calibrated(SPRT(self.statistic(), self.pfa, self.pmiss, self.max_samples))

    def calibrated(self, test: SPRT) -> SPRT:
        if not self.calibrate:
            return test
        from oscar_methods.planning.calibration import calibrate  # slow to import

        return calibrate(test)

    def out_rates(self, rate: float | None) -> list[float | None]:
        """Those that the frequency estimator may run at, best first; None if there is no estimator."""
        if self.t_skip and rate is None:
            raise ValueError(f"--stage {self.stage} needs the sample rate, which is not in the file: give --rate")
        if self.stage != "cantilever" or self.out_rate:
            return [self.out_rate]
        return list(default_out_rates(rate or 0.0, self.t_skip or 0.0, self.estimator))

    def front(self, rate: float | None, out_rate: float | None) -> Front:
        return Front(
            rate or 0.0, self.t_skip or 0.0, self.t_zero, out_rate, self.estimator, self.carrier, self.any_phase
        )

    def arriving_snr(self, front: Front, control: bool = False) -> float:
        """What is left of `snr` behind `front`; with `any_phase`, at the least favourable `t_zero`."""
        kept = front.kept_at_worst() if self.any_phase else front.kept()
        # A flip within a period cancels part of it. The tests that follow the spin lose nothing by that.
        by_energy = self.test in ("energy", "fisher") and self.cutoff is None
        unflipped = power_after_flips(max(self.flip_probs, default=0.0) * by_energy)
        snr = kept.snr(self.snr * unflipped, against_quadrature=self.statistic().channels == 2 and not control)
        if snr < self.snr / 20:
            raise ValueError("the correlator keeps almost none of the spin: give it more samples per --t-skip")
        return snr

    def tested_rate(self, rate: float | None) -> float | None:
        """Of the samples that the test sees, Hz, for a recording of that rate."""
        rate = rate if self.t_skip is None else 1 / (2 * self.t_skip * (1 + self.any_phase / (4 * TURN_EVERY)))
        return rate and rate / (1 if self.cutoff is None else subsampling(self.cutoff))
