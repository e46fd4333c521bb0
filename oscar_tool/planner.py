"""`plan`: how long `detect` will take, from the same options."""

from dataclasses import replace
from typing import Any

from oscar_methods.planning import plans
from oscar_methods.planning.calibration import calibrate
from oscar_methods.planning.plans import Plan

from .physical_options import PhysicalOptions
from .quantities import linear_snr


def plan(
    *,
    snr: float | None = None,
    snr_db: float | None = None,
    correlation_time: Any = None,
    rate: float | None = None,
    unknown_noise: bool = False,
    noise: str = "white",
    true_snr: float | None = None,
    true_snr_db: float | None = None,
    true_flip_prob: float | None = None,
    trials: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Plan:
    """Say how long a test will take, as ``oscar plan`` does. The arguments are that command's options."""
    if unknown_noise and options.get("test") == "energy":
        raise ValueError("--test energy needs a known noise level; use --test fisher")
    stated = PhysicalOptions.of(None, correlation_time)
    draft = stated.draft(options | {"snr": linear_snr("snr", snr, snr_db), "noise_var": None if unknown_noise else 1.0})
    true_snr = linear_snr("true_snr", true_snr, true_snr_db)
    settings = stated.complete(draft, rate, "")
    if settings.t_skip:  # plan for what `detect` would be left with
        if rate is None:
            raise ValueError(f"--stage {settings.stage} needs --rate, that of the recording")
        kept = settings.arriving_power(settings.front(rate, settings.out_rates(rate)[0])) / settings.power
        settings = replace(settings, snr=settings.power * kept)
        true_snr = true_snr and true_snr * kept
    test = replace(settings, calibrate=False).sprt()
    if settings.calibrate:
        test = calibrate(test, trials=trials, rng=seed)
    return plans.plan(
        test,
        settings.tested_rate(rate),
        trials=trials,
        rng=seed,
        true_snr=true_snr,
        true_flip_prob=true_flip_prob,
        noise=noise,
    )
