"""The options that describe a spin and its noise in the experimenter's units, and the settings that they give."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from oscar_lib import physical

from . import quantities
from .analysis.settings import Settings
from .quantities import Given, Quantity

GivenTimes = Given | Sequence[Given]  #: one time, a list of them, or text with commas between them

_PER_SAMPLE_OPTIONS = set(Settings.__dataclass_fields__) - {"signal", "correlation_time"}
_STAND_IN = 0.01  # any value that is valid as an SNR, a signal and a flip probability


@dataclass(frozen=True)
class PhysicalOptions:
    """``--signal``, ``--correlation-time`` and ``--noise-density``, as the user gave them.

    Attributes
    ----------
    signal
        The size A of the weakest spin to find.
    correlation_times
        Of that spin, s.
    noise_density
        One-sided. Its unit is that of the amplitude, and "per √Hz" is understood.
    """

    signal: Quantity | None = None
    correlation_times: tuple[float, ...] = ()
    noise_density: Quantity | None = None

    @classmethod
    def of(
        cls, signal: Given | None, correlation_time: GivenTimes | None, noise_density: Given | None = None
    ) -> "PhysicalOptions":
        """Read the three options. Each is a number or text such as ``"4mHz"``, or None if it was left out."""
        options = cls(
            None if signal is None else quantities.amplitude("--signal", signal),
            () if correlation_time is None else _times(correlation_time),
            None if noise_density is None else quantities.density("--noise-density", noise_density),
        )
        if options.signal and options.noise_density and options.noise_density.unit and not options.signal.unit:
            raise ValueError(
                f"--noise-density is in {options.noise_density.unit}/√Hz, but --signal has no unit: give it one too"
            )
        return options

    @property
    def unit(self) -> str:
        """The unit in which the user asks, and so the one to answer in. Empty if the numbers are bare."""
        leading = self.signal or self.noise_density
        return leading.unit if leading else ""

    def with_signal(self, value: float) -> "PhysicalOptions":
        """The same options, with a signal of that `value` in the unit in which the user asks."""
        return replace(self, signal=Quantity(value, self.unit))

    def refuse_both(self, snr: object = None, flip_prob: object = None, noise_var: object = None) -> None:
        """Raise a ValueError if `snr`, `flip_prob` or `noise_var` is given beside the option that stands for it."""
        for stated, per_sample, names in (
            (self.signal, snr, "--signal or --snr"),
            (self.correlation_times, flip_prob, "--correlation-time or --flip-prob"),
            (self.noise_density, noise_var, "--noise-density or --noise-var"),
        ):
            if stated and per_sample is not None:
                raise ValueError(f"give {names}, not both: each stands for the other")

    def signal_in(self, unit: str) -> float:
        """The signal in the `unit` of the samples."""
        assert self.signal
        value = self.signal.to(unit)
        if value is None and not unit:
            raise ValueError(
                f"the recording names no unit, or one that oscar info shows to be in doubt, so --signal {self.signal} "
                "cannot be converted: give it as a bare number, in the unit that the recording's numbers are in"
            )
        if value is None:
            raise ValueError(
                f"--signal {self.signal} cannot be converted to {unit}, the unit of the samples: give it in {unit}"
            )
        return value

    def noise_density_in(self, unit: str) -> float:
        """The noise density in `unit` per √Hz. A bare number is in the signal's unit."""
        assert self.noise_density
        density = Quantity(self.noise_density.value, self.noise_density.unit or self.unit)
        value = density.to(unit)
        if value is None:
            raise ValueError(f"--noise-density {density} cannot be converted to {unit}/√Hz: give it in {unit}")
        return value

    def draft(self, options: dict[str, Any]) -> Settings:
        """Check all options before a recording is opened.

        Parameters
        ----------
        options
            The user's other options, which are fields of `Settings`.

        Returns
        -------
        Settings
            With the right test and chain, but with stand-ins for the numbers that depend on the recording.
        """
        if unknown := set(options) - _PER_SAMPLE_OPTIONS:
            raise ValueError(f"unknown option {min(unknown)!r}")
        self.refuse_both(snr=options.get("snr"), flip_prob=options.get("flip_prob"))
        fields: dict[str, Any] = {"snr": None} | options
        if self.correlation_times:
            fields["correlation_time"] = self.correlation_times
            fields["flip_prob"] = [_STAND_IN] * len(self.correlation_times)
        if self.signal:
            fields["signal"] = _STAND_IN
            takes_noise_var = options.get("test") not in (None, "balanced")
            if self.noise_density or (takes_noise_var and options.get("noise_var") is not None):
                fields["snr"] = _STAND_IN
        return Settings(**fields)

    def complete(self, draft: Settings, rate: float | None, unit: str) -> Settings:
        """Work out the per-sample numbers for one recording.

        Parameters
        ----------
        draft
            What `draft` gave.
        rate
            Of the recording, Hz, if it is known.
        unit
            Of the recording's samples; empty if it names none.

        Returns
        -------
        Settings
            `draft` itself if none of the three options was given.
        """
        fields: dict[str, Any] = {}
        if self.correlation_times:
            tested_rate = _known(draft.tested_rate(rate), "--correlation-time")
            fields["flip_prob"] = [physical.flip_prob(time, tested_rate) for time in self.correlation_times]
        if self.signal:
            unit = self.tested_unit(draft.stage, unit)
            fields["signal"] = self.signal_in(unit) * (draft.response or 1)
            if draft.snr is not None:
                fields["snr"] = fields["signal"] ** 2 / self._lossless_noise_var(draft, rate, unit)
        try:
            return replace(draft, **fields)
        except ValueError as error:  # it speaks of figures per sample, which the user did not give
            raise ValueError(f"check --signal, --correlation-time and the sample rate: with them, {error}") from None

    def as_given(self, settings: Settings) -> dict[str, Any]:
        """The options that give these `settings` again: what was stated, and not what was derived from it."""
        options = asdict(settings)
        if self.signal:
            options["snr"] = None
            options["signal"] = f"{self.signal.value!r} {self.unit}" if self.unit else self.signal.value
        if self.correlation_times:
            options["flip_prob"] = None
        return options

    def _lossless_noise_var(self, draft: Settings, rate: float | None, unit: str) -> float:
        """The noise variance of the baseband samples behind an ideal correlator, to which `Settings.snr` refers."""
        if self.noise_density:
            rate = physical.baseband_rate(draft.t_skip) if draft.t_skip else _known(rate, "--noise-density")
            return physical.noise_var(self.noise_density_in(unit), rate)
        assert draft.noise_var
        if not draft.t_skip:
            return draft.noise_var
        return draft.noise_var / draft.front(rate, draft.out_rates(rate)[0]).kept().noise

    def tested_unit(self, stage: str, unit: str) -> str:
        """The unit of the samples that the test sees, for a recording of that `stage` and `unit`."""
        if stage == "cantilever":
            return "Hz"
        if stage == "frequency" and self.unit and not unit:
            return "Hz"  # a guess, which `guesses` reports
        return unit

    def answer_unit(self, stage: str, unit: str) -> str:
        """The unit that was typed, or for bare numbers the `tested_unit` of that `stage` and `unit`."""
        return self.unit or self.tested_unit(stage, unit)

    def guesses(self, stage: str, unit: str) -> list[str]:
        """A warning for each unit that had to be guessed, with `stage` and `unit` as for `tested_unit`."""
        found = []
        if stage == "frequency" and self.unit and not unit:
            found.append(
                "the recording names no unit, so its frequencies are taken to be in Hz; "
                "to settle that, give --signal as a bare number in the recording's own unit"
            )
        if self.unit and self.noise_density and not self.noise_density.unit:
            found.append(
                f"--noise-density has no unit, so it is taken to be {self.noise_density} {self.unit}/√Hz, "
                "in the unit of --signal"
            )
        return found


def _known(rate: float | None, option: str) -> float:
    if rate is None:
        raise ValueError(f"{option} needs the sample rate, which is not known: give --rate")
    return rate


def _times(given: Any) -> tuple[float, ...]:
    if isinstance(given, str):
        has_unit = {bool(quantities.amplitude("--correlation-time", part).unit) for part in given.split(",")}
        if len(has_unit) == 2 and "." not in given:
            raise ValueError(
                f"--correlation-time {given} is ambiguous: write one time with a decimal point, as in 1.5s, "
                "or give each of several its unit, as in 1s,5s"
            )
        given = given.split(",")
    try:
        times = list(given)
    except TypeError:  # a single number
        times = [given]
    return tuple(quantities.seconds("--correlation-time", time) for time in times or [given])
