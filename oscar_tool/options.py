"""The command line's options. This file imports nothing heavy, so that help is instant."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from oscar_lib._version import __version__
from oscar_methods.stats.catalogue import TESTS

STAGES = ("baseband", "frequency", "cantilever")
_NOISES = ("white", "correlated", "lockin", "offset", "drift", "pink", "spikes", "level")
_MODELS = ("telegraph", "interval", "sphere", "gaussian")
_FORMATS = "text, .lvm, .npy, .npz, HDF5, netCDF, .mat, TDMS, Parquet or WAV; - for text on standard input"

_Add = Callable[..., object]  # adds an option, as `add_argument` does

_PLAN_EXAMPLES = """\
examples:
  oscar plan --signal 4mHz --correlation-time 0.76 --noise-density 25mHz --rate 43
  oscar plan --signal 4mHz --correlation-time 0.76 --like pilot.csv
  oscar plan --time 8h --correlation-time 0.76 --like pilot.csv
  oscar plan --signal 4mHz --correlation-time 0.76 --like pilot.csv --pixels 16 --spins 2
  oscar plan --snr-db -20 --test fisher"""
_DETECT_EXAMPLES = """\
examples:
  oscar detect run.csv --signal 4mHz --correlation-time 0.76
  oscar detect night1.csv night2.csv --signal 4mHz --correlation-time 0.76 --match-gains
  oscar detect motion.h5 --stage cantilever --t-skip 0.005 --signal 0.5Hz --correlation-time 0.1,0.3,1
  oscar detect run.csv --snr 0.1 --test fisher"""

#: The options that most people need. Help lists them first, and the others under their groups' titles.
_USUAL = {
    *("--signal", "--correlation-time", "--rate", "--match-gains"),
    *("--noise-density", "--like", "--time"),
    *("--confirm", "--state", "--plot"),
}


class _Parser(argparse.ArgumentParser):
    """Leaves out options that were not given, so that the library's defaults are the only ones."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **settings,
        )
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)")  # so that -1e-3 is a value, not an option

    def group(self, title: str) -> _Add:
        """An `add_argument` that lists an option under `title`, unless it is one of the usual ones."""
        group = self.add_argument_group(title)
        return lambda flag, **settings: (self if flag in _USUAL else group).add_argument(flag, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


class _OneOrSeveral(argparse.Action):
    """Stores a single value as it is, and several as a list."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: Any, option: object = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


def whole_number(text: str) -> int:
    """The whole number in `text`, which may be written like ``1e6``."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdecimal() else int(float(text))


def _in(unit: str) -> Callable[[str], float]:
    """A reader of a number in `unit`, or in any other that is written after it."""

    def read(text: str) -> float:
        from .quantities import converted

        try:
            return converted(text, unit)
        except ValueError as error:
            raise argparse.ArgumentTypeError(error) from None

    return read


def numbers(text: str) -> tuple[float, ...]:
    """The numbers in `text`, which has commas between them."""
    return tuple(map(float, text.split(",")))


def _add_snr(add: _Add, meaning: str, prefix: str = "") -> None:
    add(f"--{prefix}snr", type=float, metavar="SNR", help=meaning)
    add(f"--{prefix}snr-db", type=float, metavar="DB", help="the same, in decibels")


def _add_spin(parser: _Parser) -> None:
    add = parser.group("the spin, per tested sample")
    add(
        "--signal",
        metavar="A",
        help="the weakest spin to find, such as 4mHz: it gives the levels +A and -A before any lock-in filter, or "
        "shifts the frequency by A; a bare number is in the channel's unit",
    )
    add(
        "--correlation-time",
        metavar="T[,T...]",
        help="the spin's autocorrelation is exp(-t/T); in seconds, or such as 760ms; give a list if it is uncertain",
    )
    _add_snr(add, "in place of --signal: the weakest spin's power over the noise's")
    add(
        "--flip-prob",
        type=numbers,
        metavar="P[,P...]",
        help="in place of --correlation-time: the chance of a flip between samples (default for the bank and balanced "
        "tests: a list from 0.001 to 0.1)",
    )


def _add_test(parser: _Parser, default: str) -> _Add:
    add = parser.group("the test")
    add("--test", choices=TESTS, help=f"default: balanced with --signal, --any-phase or --match-gains; else {default}")
    add("--pfa", type=float, help="allowed probability of a false alarm (default: 0.02)")
    add("--pmiss", type=float, help="allowed probability of missing the spin (default: 0.02)")
    add("--any-phase", action="store_true", help="allow the spin to lie at any angle between the two channels")
    add("--match-gains", action="store_true", help="allow the two channels' gains to differ by a constant factor")
    add(
        "--snr-factors",
        type=numbers,
        metavar="F[,F...]",
        help="a bank's SNRs, over the weakest (default: 1,4; for balanced, 1)",
    )
    add("--bank-of", choices=("telegraphs", "filters"), help="a bank's members (default: telegraphs)")
    add("--max-samples", type=whole_number, metavar="N", help="force a decision after this many tested samples")
    add("--calibrate", action="store_true", help="find thresholds that give exactly the allowed error rates")
    return add


def _add_reading(parser: _Parser, title: str = "reading the recording") -> _Add:
    add = parser.group(title)
    add(
        "--rate", type=_in("Hz"), metavar="HZ", help="samples per second in the recording (default: what the file says)"
    )
    add(
        "--delimiter",
        choices=("comma", "semicolon", "tab", "space", "pipe"),
        help="what separates the columns of text (default: detected)",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark of text (default: detected)")
    add("--skip-rows", type=whole_number, metavar="N", help="lines to ignore at the top")
    add("--time-unit", metavar="UNIT", help="unit of the time column, such as ms or day, if the file names none")
    add("--allow-gaps", action="store_true", help="at baseband, warn of lost rows rather than stop")
    return add


def _add_channels(add: _Add) -> None:
    add("--channel", metavar="NAME", help="the channel to test, by name or position from 1 (default: X, or the first)")
    add("--quadrature", metavar="NAME", help="the channel with noise alone (default: Y, or the second)")
    add("--control", metavar="FILE", help="a recording without a spin, in place of the quadrature channel")


def _add_chain(parser: _Parser) -> _Add:
    add = parser.group("the signal chain")
    add(
        "--stage",
        choices=STAGES,
        help="what the recording holds: a lock-in's two outputs (baseband, the default), the cantilever's frequency, "
        "or its motion",
    )
    add("--t-skip", type=_in("s"), metavar="S", help="seconds between spin reversals")
    add("--t-zero", type=_in("s"), metavar="S", help="seconds from the first sample to any reversal (default: 0)")
    add(
        "--reference",
        choices=("square", "sine"),
        help="the waveform that the frequency is correlated with (default: square); sine is sooner where the noise "
        "rises with frequency",
    )
    add(
        "--response",
        type=float,
        metavar="G",
        help="the instrument's gain at the reference frequency, such as a phase-locked loop's: the spin of --signal "
        "reaches the record G times as large (default: 1)",
    )
    add("--estimator", choices=("lockin", "music"), help="how to find the cantilever's frequency (default: lockin)")
    add("--out-rate", type=_in("Hz"), metavar="HZ", help="frequency estimates per second (default: 8 per --t-skip)")
    add("--carrier", type=_in("Hz"), metavar="HZ", help="the cantilever's frequency (default: found in the data)")
    return add


def _add_plan(parser: _Parser) -> None:
    _add_spin(parser)
    add = parser.group("the noise")
    add(
        "--time",
        metavar="T",
        help="in place of --signal or --snr: find the weakest spin that this time will settle, such as 8h",
    )
    add(
        "--noise-density",
        metavar="D",
        help="the noise: white, one-sided, in the signal's unit per root hertz, such as 25mHz; needs --rate",
    )
    add("--like", metavar="FILE", help="take the rate and the noise from this pilot recording")
    add("--noise", choices=_NOISES, help="with --snr: simulate this kind of noise (default: white)")
    add(
        "--unknown-noise",
        action="store_true",
        help="plan as if detect will have no --noise-var, and will compare the two channels",
    )
    add = parser.group("an image")
    add("--pixels", type=whole_number, metavar="N", help="plan a scan of N pixels; --pfa is then for the whole image")
    add("--spins", type=whole_number, metavar="K", help="how many of those pixels hold a spin (default: 1)")
    _add_test(parser, "energy")
    add = parser.group("how the plan is made")
    _add_snr(add, "the SNR of the spin that is really there (default: the weakest to find)", prefix="true-")
    add("--true-flip-prob", type=float, metavar="P", help="its flip probability (default: the hardest to find)")
    add("--trials", type=whole_number, metavar="N", help="simulate this many runs, unless an equation gives the answer")
    add("--seed", type=whole_number, help="seed of any simulation (default: 0)")
    _add_channels(_add_reading(parser, "reading the pilot"))
    _add_chain(parser)


def _add_info(parser: _Parser) -> None:
    parser.add_argument("path", metavar="FILE", help=_FORMATS)
    _add_reading(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw the record and its spectra to a .png, .pdf or .svg file")


def _add_detect(parser: _Parser) -> None:
    several = "; several files are one run, in the order given"
    parser.add_argument("path", metavar="FILE", nargs="+", action=_OneOrSeveral, help=_FORMATS + several)
    _add_spin(parser)
    # This is accepted only so that a command copied from `plan` gets a helpful error.
    parser.add_argument("--noise-density", help=argparse.SUPPRESS)
    add = _add_test(parser, "energy with --noise-var, or fisher without")
    add(
        "--noise-var",
        type=float,
        metavar="V",
        help="the noise variance of the tested samples (default: compare with the quadrature channel)",
    )
    _add_channels(_add_reading(parser))
    add = _add_chain(parser)
    add(
        "--cutoff",
        type=float,
        metavar="RAD",
        help="low-pass and subsample the baseband as the paper does, with this cut-off in radians per sample",
    )
    add(
        "--confirm",
        action="store_true",
        help="in a stream, read on after a spin to ten times the samples, and check them for look-alikes",
    )
    add("--state", metavar="FILE", help="save the run in this file; if it exists, go on from it, with its options")
    add("--plot", metavar="FILE", help="draw the evidence and spectra to a .png, .pdf or .svg file")


def _add_generate(parser: _Parser) -> None:
    add: _Add = parser.add_argument
    add("path", metavar="FILE", help=".csv, .txt, .tsv, .npy, .npz or .h5; - for CSV on standard output")
    add("--stage", choices=STAGES, help="what to write (default: baseband)")
    add("--samples", type=whole_number, metavar="N", help="length of the file (default: 100000 at baseband)")
    add("--rate", type=_in("Hz"), metavar="HZ", help="samples per second (default: 100, 1600 or 20000, by stage)")
    add("--seed", type=whole_number, help="seed of the random numbers (default: random, and recorded in the file)")

    add = parser.group("the spin")
    add("--signal", metavar="A", help="the spin's size, such as 4mHz")
    _add_snr(add, "in place of --signal: the SNR of the baseband samples (default: 0.1)")
    add("--no-spin", dest="spin", action="store_false", help="write noise alone")
    add("--correlation-time", metavar="T", help="the spin's correlation time, in seconds or such as 760ms")
    add("--flip-prob", type=float, metavar="P", help="in place of --correlation-time: flips per sample (default: 0.04)")
    add("--model", choices=_MODELS, help="how the spin relaxes (default: telegraph)")
    add("--phase-deg", type=float, metavar="DEG", help="at baseband, the spin's angle from i towards q (default: 0)")

    add = parser.group("the noise")
    add("--noise-density", metavar="D", help="white, one-sided, in the signal's unit per root hertz, such as 25mHz")
    add("--noise-var", type=float, metavar="V", help="in place of --noise-density: its variance (default: 1)")
    add("--noise", choices=_NOISES, help="at baseband, the kind of noise (default: white)")

    add = parser.group("the frequency and cantilever stages")
    add("--t-skip", type=_in("s"), metavar="S", help="seconds between spin reversals (default: 0.005)")
    add("--carrier", type=_in("Hz"), metavar="HZ", help="the cantilever's frequency (default: 5500)")
    add("--amplitude", type=float, help="amplitude of the cantilever's oscillation (default: 1)")
    add("--readout-noise", type=float, metavar="SD", help="white noise added to the interferometer output (default: 0)")


def build_parser() -> argparse.ArgumentParser:
    """The parser of the ``oscar`` command. It raises a ValueError for bad arguments, and does not exit."""
    parser = _Parser(prog="oscar", description="Sequential detection of a single spin in OSCAR recordings.")
    parser.add_argument("--version", action="version", version=f"oscar-sprt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, files, purpose, add_options, examples in (
        ("plan", "", "say how long a test will take, or how weak a spin a given time finds", _add_plan, _PLAN_EXAMPLES),
        ("info", "FILE ", "list a recording's sample rate, channels and units", _add_info, None),
        ("detect", "FILE [FILE ...] ", "test a recording or a live stream for a spin", _add_detect, _DETECT_EXAMPLES),
        ("generate", "FILE ", "write a simulated recording", _add_generate, None),
    ):
        description = purpose.capitalize() + "."
        usage = f"oscar {name} {files}[options]"
        command = commands.add_parser(name, help=purpose, usage=usage, description=description, epilog=examples)
        add_options(command)
        command.add_argument("--json", action="store_true", help="print one JSON object in place of the report")
    return parser
