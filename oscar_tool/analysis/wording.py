"""The report of a detection, in words. It is made from the JSON result alone, so the two cannot disagree."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

from oscar_lib._display import duration, printable, samples, significant
from oscar_methods.bounds import Bounds
from oscar_methods.planning.experiment import listed

from ..readers import labels
from .settings import CONFIRM

Fields = dict[str, Any]  # what `Detection.to_dict` gives

SNR_NOTE = "stopping on the evidence biases this estimate: upwards after H1, downwards after H0"
FLIP_RATES_NOTE = "this assumes equal flip rates: a spin that stays mostly in one state can be missed"
SHORT_RECORD_NOTE = (
    "so short a record cannot show whether noise is added after a slow lock-in filter, which also causes misses: "
    "check a longer one with plan --like"
)
_LABEL_WIDTH = 17


def report(found: Fields) -> str:
    """The report that ``oscar detect`` prints, from the fields that ``--json`` would print."""
    rows = {
        "Decision": _decision(found),
        "Channels": _channels(found),
        "Sample rate": f"{found['rate']:,.6g} Hz, from {printable(found['rate_source'])}"
        if found["rate"]
        else "unknown",
        "Looked for": _looked_for(found),
        "Noise": _noise(found),
        "Per sample": _per_sample(found),
        "Chain keeps": _chain_keeps(found),
        "Samples used": f"{found['n']:,}" + ("" if found["seconds"] is None else f" ({duration(found['seconds'])})"),
        "Samples checked": _checked(found),
        "Fixed-size test": _fixed_size(found),
        "Evidence": f"{found['llr']:.2f} (no spin at {found['log_b']:.2f}, a spin at {found['log_a']:.2f})",
        **_size_of_the_spin(found),
        "Phase": _phase(found),
        "Ruled out": _ruled_out(found),
        "Data favours": _favoured(found),
        "Still to expect": _remaining(found),
    }
    indent = " " * _LABEL_WIDTH
    return "\n".join(
        label.ljust(_LABEL_WIDTH) + textwrap.indent(text, indent).lstrip(" ") for label, text in rows.items() if text
    )


def bounds(found: Bounds, doubtful: bool, unit: str = "") -> str:
    """The bounds that were `found`, in `unit`, with their confidence or with the caution that they are `doubtful`."""
    low, high = (f"{significant(value, 3):g}" for value in (found.low, found.high))  # 2950, and not 2.95e+03
    reach = f"{low} to {high}" if found.high < math.inf else f"at least {low}"
    if doubtful:
        return f"{_with_unit(reach, unit)} (given the warnings, these bounds do not hold)"
    return f"{_with_unit(reach, unit)} ({found.level:.0%} confidence, at any stopping time)"


def counted_warnings(warnings: list[str]) -> str:
    """How many `warnings` there are, in words."""
    return "1 warning" if len(warnings) == 1 else f"{len(warnings)} warnings"


def labelled(name: str, unit: str) -> str:
    """A channel's `name` with its `unit`, unless it holds that already."""
    return name if not unit or unit == labels.parse(name).unit else f"{name} ({unit})"


def _about(n: float, rate: float | None) -> str:
    """An approximate number of samples, to two digits, and its duration."""
    return f"{significant(n, 2):,.0f}" + (f" ({duration(n / rate)})" if rate else "")


def _with_unit(number: str, unit: str | None) -> str:
    return f"{number} {printable(unit)}" if unit else number


def _either(values: Iterable[float]) -> str:
    """Such as "0.3, 1 or 3"."""
    return listed([f"{value:.3g}" for value in sorted(values)], "or")


def _decision(found: Fields) -> str:
    text = {"H0": "H0, no spin", "H1": "H1, a spin is present", "undecided": "undecided, more data is needed"}[
        found["decision"]
    ]
    if found["truncated"]:
        text += ", forced by the deadline"
        if not found["parameters"]["calibrate"]:
            text += ", so the error rates may not hold"
    if found["provisional"]:
        text += ", provisionally"
    if found["doubtful"]:
        text += f" (doubtful: {counted_warnings(found['warnings'])})"
    elif found["warnings"]:
        text += f" (with {counted_warnings(found['warnings'])})"
    return text


def _channels(found: Fields) -> str:
    names = ", ".join(found["channels"])
    first = found["channels"][0]
    return printable(names if labelled(first, found["unit"]) == first else f"{names} (in {found['unit']})")


def _checked(found: Fields) -> str | None:
    read = samples(found["n_read"], found["tested_rate"])
    if found["provisional"]:
        needed = samples(CONFIRM * found["n"], found["tested_rate"])
        return f"{read}; look-alikes may not show before {needed}:\ngive further files, or --confirm for a stream"
    if found["n_read"] > found["n"]:
        return f"{read}; after the decision, later samples and files are only checked"
    return None


def _spin(found: Fields, snr: float | None, with_flips: bool) -> str:
    """The weakest spin that the test is designed for, in the terms in which the user described it."""
    if found["signal"]:
        text = "a signal of " + _with_unit(f"{found['signal']:.4g}", found["signal_unit"]) + " or more"
    else:
        text = f"an SNR of {snr:.3g} or more"
    if with_flips and found["correlation_time"]:
        return f"{text}, with a correlation time of {_either(found['correlation_time'])} s"
    if with_flips:
        return f"{text}, with a flip probability of {_either(found['flip_prob'])} per sample"
    return f"{text}, at any flip rate"


def _looked_for(found: Fields) -> str:
    options = found["parameters"]
    follows_flips = options["test"] not in ("energy", "fisher")
    text = f"{_spin(found, options['snr'], follows_flips)}, by the {options['test']} test"
    if found["flip_prob"] and not follows_flips:
        option = "--correlation-time" if found["correlation_time"] else "--flip-prob"
        is_averaged = options["t_skip"] and options["cutoff"] is None
        text += f";\n{option} has no effect on this test" + (" beyond what the chain keeps" if is_averaged else "")
    return text


def _noise(found: Fields) -> str | None:
    if found["snr"] is None:
        return "not measured yet: the recording is too short, or too smooth, for this correlation time"
    if found["noise_density"] is None:
        return None
    density = _with_unit(f"{found['noise_density']:.3g}", found["signal_unit"])
    return f"{density}/√Hz, measured at the spin's frequencies"


def _per_sample(found: Fields) -> str | None:
    """What was derived from the experimenter's figures."""
    derived = []
    if found["signal"] and found["snr"]:
        derived.append(f"SNR {found['snr']:.3g} ({10 * math.log10(found['snr']):.1f} dB)")
    if found["correlation_time"]:
        derived.append(f"flip probability {_either(found['flip_prob'])}")
    return ", ".join(derived)


def _chain_keeps(found: Fields) -> str | None:
    if found["snr_kept"] == 1:
        return None
    measures_noise = found["signal"] and found["parameters"]["test"] == "balanced"
    what = "the spin's power" if measures_noise else "the SNR"
    when = " at the least favourable phase" if found["parameters"].get("any_phase") else ""
    return f"{found['snr_kept']:.0%} of {what}{when}; the test is designed for that"


def _fixed_size(found: Fields) -> str | None:
    if found["fixed_n"] is None:
        return None
    if found["own_fixed_n"] == found["fixed_n"]:
        return f"would take {samples(found['fixed_n'], found['tested_rate'])}"
    own, papers = (_about(found[key], found["tested_rate"]) for key in ("own_fixed_n", "fixed_n"))
    noise = " in white noise" if found["parameters"]["test"] == "balanced" else ""
    return f"would take about {own}{noise}; the paper's would take {papers}"


def _size_of_the_spin(found: Fields) -> dict[str, str]:
    keys = {"Signal": "signal_bounds", "From all read": "signal_bounds_all"}
    rows = {}
    for label, key in (keys if found["signal"] else {"SNR": "snr_bounds"}).items():
        if limits := found[key]:
            high = math.inf if limits["high"] is None else limits["high"]
            rows[label] = bounds(Bounds(limits["low"], high, limits["level"]), found["doubtful"], found["signal_unit"])
    if not rows and found["snr_estimate"] and not found["signal"]:
        return {"SNR estimate": f"{found['snr_estimate']['value']:.3g}; {SNR_NOTE}"}
    return rows


def _phase(found: Fields) -> str | None:
    if found["phase_deg"] is None or found["decision"] != "H1":
        return None
    return f"{found['phase_deg']:.0f}° ± {found['phase_deg_se']:.0f}° from the first channel towards the second"


def _ruled_out(found: Fields) -> str | None:
    if found["decision"] != "H0":
        return None
    if found["doubtful"]:
        return "nothing for certain: given the warnings, the miss rate does not hold"
    spins = found["ruled_out"]
    if spins is None:
        return "only what the bounds exclude: the miss rate does not hold at this deadline"
    phase = "at any phase" if spins["phase"] == "any" else "in phase only"
    text = f"{_spin(found, spins['min_snr'], bool(spins['flip_probs']))}, {phase}"
    return f"{text};\n{found['ruled_out_note']}" if found["ruled_out_note"] else text


def _favoured(found: Fields) -> str | None:
    spin = found["favoured"]
    if spin is None or found["decision"] == "H0":
        return None
    per_sample = f"SNR {spin['snr']:.3g}, flip probability {spin['flip_prob']:.3g}"
    if "correlation_time" in spin:
        return f"a correlation time of {spin['correlation_time']:.3g} s ({per_sample})"
    if spin["flips_per_second"]:
        return f"{per_sample} ({spin['flips_per_second']:.3g} flips a second)"
    return per_sample


def _remaining(found: Fields) -> str | None:
    if found["remaining"] is None:
        return None
    h0, h1 = (_about(found["remaining"][key]["n"], found["tested_rate"]) for key in ("h0", "h1"))
    text = f"about {h0} more samples if there is no spin, and {h1} if there is one"
    if found["remaining_h1_range"]:
        least, most = (_about(n, found["tested_rate"]) for n in found["remaining_h1_range"])
        text += f";\nthe latter runs from {least} to {most}, depending on which spin it is"
    return text
