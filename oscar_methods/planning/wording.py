"""A `Plan` in words, as ``oscar plan`` prints it."""

import math
from typing import TYPE_CHECKING

from oscar_lib._display import duration, samples

from ..stats.bank import Bank

if TYPE_CHECKING:
    from .measured_noise import MeasuredNoise
    from .plans import Outlook, Plan


def describe(plan: "Plan") -> str:
    """Write the report: the answer, what it is for, a table, the fixed-size tests and the method.

    Parameters
    ----------
    plan
        The plan.

    Returns
    -------
    str
        Paragraphs, with a blank line between them.
    """
    paragraphs = _answer(plan), _setting(plan), _table(plan), _fixed_sizes(plan), _methods(plan)
    return "\n\n".join("\n".join(lines) for lines in paragraphs)


def frequency(cycles_a_sample: float, rate: float | None) -> str:
    """Write a frequency.

    Parameters
    ----------
    cycles_a_sample
        The frequency.
    rate
        Samples a second, if known.

    Returns
    -------
    str
        In hertz if the rate is known.
    """
    return f"{cycles_a_sample:.2g} cycles a sample" if rate is None else f"{cycles_a_sample * rate:.3g} Hz"


def _length(n: float, rate: float | None) -> str:
    return f"{samples(n, None)} samples" if rate is None else duration(n / rate)


def _snr(snr: float) -> str:
    return f"{snr:.3g} ({10 * math.log10(snr):.1f} dB)"


def _answer(plan: "Plan") -> list[str]:
    sentences = []
    if plan.settles_within is not None:
        time = duration(plan.settles_within)
        signal = plan.experiment.signal
        if signal is None:
            sentences.append(f"The weakest SNR that {time} will settle is {_snr(plan.snr)}.")
        else:
            sentences.append(f"The weakest signal that {time} will settle is {plan.experiment.with_unit(signal)}.")
        sentences.append('"Settle" means that 95% of runs reach a decision within that time, with a spin and without.')
    sentences.append(
        f"On average the test takes {_length(plan.h0.asn, plan.rate)} if there is no spin, "
        f"and {_length(plan.h1.asn, plan.rate)} if there is one."
    )
    return sentences


def _setting(plan: "Plan") -> list[str]:
    test = plan.test
    statistic = test.statistic
    sentences = []
    if asked := str(plan.experiment):
        sentences.append(f"The plan is for {asked}.")
        derived = f"the SNR is {_snr(plan.snr)}"
        if plan.flip_probs:
            derived += " and the flip probability " + " or ".join(f"{each:.3g}" for each in plan.flip_probs)
        per_sample = "Per sample" if plan.rate is None else f"Per sample, at {plan.rate:g} samples a second"
        sentences.append(f"{per_sample}, {derived}.")

    if plan.true_snr is not None or plan.true_flip_prob is not None or isinstance(statistic, Bank):
        spin = f"The spin under H1 has an SNR of {plan.h1_snr:.3g}"
        if plan.h1_flip_prob is not None:
            spin += f" and a flip probability of {plan.h1_flip_prob:.3g}"
        sentences.append(spin + ".")
    if plan.measured_noise is not None:
        sentences += _pilot(plan.measured_noise, plan.rate)
    elif not plan.in_white_noise or statistic.blockwise:
        sentences.append(f"The figures are for {plan.noise} noise.")

    sentences.append(f"Statistic: {statistic}")
    sentences.append(f"Thresholds: log B = {test.log_b:.3f}, log A = {test.log_a:.3f}")
    if test.max_samples:
        sentences.append(f"Deadline, in samples: {samples(test.max_samples, plan.rate)}")
    return sentences


def _pilot(noise: "MeasuredNoise", rate: float | None) -> list[str]:
    sentences = [
        f"The noise is that of a pilot of {_length(noise.samples, rate)}, "
        f"which leaves the lengths uncertain by {noise.length_error:.0%} (one standard error).",
    ]
    if noise.cutoff is None:
        sentences.append("It shows no low-pass filter near the spin's frequencies.")
    else:
        cutoff = frequency(noise.cutoff, rate)
        sentences.append(f"It shows a low-pass filter of order {noise.poles} that halves the power at {cutoff}.")
        sentences.append("The spin is taken to pass that filter too.")
    sentences.append("The noise density and the SNR are those of white noise that would hide the spin equally well.")
    return sentences


def _error_rate(outlook: "Outlook") -> str:
    if outlook.error_se > 0.01 * outlook.error:
        return f"{outlook.error:.3g} ± {outlook.error_se:.1g}"
    return f"{outlook.error:.3g}"


def _table(plan: "Plan") -> list[str]:
    both = plan.h0, plan.h1
    rows = [
        ("", "no spin (H0)", "spin (H1)"),
        ("expected samples", *(samples(outlook.asn, plan.rate) for outlook in both)),
        ("half of runs stop by", *(samples(outlook.median, plan.rate) for outlook in both)),
        ("95% of runs stop by", *(samples(outlook.q95, plan.rate) for outlook in both)),
        ("error rate allowed", f"{plan.test.pfa:.3g}", f"{plan.test.pmiss:.3g}"),
        ("error rate achieved", *map(_error_rate, both)),
    ]
    label_width = max(len(row[0]) for row in rows) + 3
    width = max(len(row[1]) for row in rows) + 3
    return [f"{label:<{label_width}}{h0:<{width}}{h1}" for label, h0, h1 in rows]


def _fixed_sizes(plan: "Plan") -> list[str]:
    if not plan.in_white_noise:
        accuracy = plan.fixed_method
    elif plan.test.statistic.by_energy:
        accuracy = "exact"
    else:
        accuracy = "approximate"
    sentences = _fixed_size(plan, "The paper's fixed-size test", plan.fixed_n, accuracy)
    if plan.own_fixed_n != plan.fixed_n:
        sentences += _fixed_size(plan, "A fixed-size test on this statistic", plan.own_fixed_n, accuracy)
    return sentences


def _fixed_size(plan: "Plan", name: str, n: int | None, accuracy: str) -> list[str]:
    if n is None:
        return [f"{name} did not reach these error rates in this noise, at any length that was simulated."]
    time = "" if plan.rate is None else f", or {duration(n / plan.rate)}"
    return [
        f"{name} takes {n:,} samples{time} ({accuracy}).",
        f"  That is {n / plan.h0.asn:.2f} times the mean length without a spin, and {n / plan.h1.asn:.2f} with one.",
    ]


def _methods(plan: "Plan") -> list[str]:
    if plan.h0.method == plan.h1.method:
        return [f"Method: {plan.method}"]
    return [f"Method under H0: {plan.h0.method}", f"Method under H1: {plan.h1.method}"]
