"""The command line's options. This file imports nothing heavy, so that help is instant."""

import argparse
import re
from typing import Any, NoReturn

from oscar_lib._version import __version__
from oscar_methods.stats.catalogue import TESTS

STAGES = ("baseband", "frequency", "cantilever")
_NOISES = ("white", "correlated", "lockin", "offset", "drift", "pink", "spikes", "level")


class _Parser(argparse.ArgumentParser):
    """Leaves out options that were not given, so that the library's defaults are the only ones."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)")  # so that -1e-3 is a value

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def whole_number(text: str) -> int:
    """Accepts 1e6 too."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(text) if text.isdecimal() else int(float(text))


def numbers(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split(",")))


def _add_snr(group: Any, required: bool, meaning: str, prefix: str = "") -> None:
    either = group.add_mutually_exclusive_group(required=required)
    either.add_argument(f"--{prefix}snr", type=float, metavar="SNR", help=f"power ratio of {meaning}")
    either.add_argument(f"--{prefix}snr-db", type=float, metavar="DB", help="the same in decibels")


def _add_test(parser: argparse.ArgumentParser, default: str) -> Any:
    group = parser.add_argument_group("the test")
    add = group.add_argument
    _add_snr(group, True, "the samples that the test sees; for a bank, the weakest to detect")
    add("--test", choices=TESTS, help=f"default: {default}")
    add("--pfa", type=float, help="allowed false-alarm probability (0.02)")
    add("--pmiss", type=float, help="allowed miss probability (0.02)")
    add(
        "--flip-prob",
        type=numbers,
        metavar="P[,P...]",
        help="spin flips per tested sample; for a bank, or a balanced one, its grid (0.001 to 0.1)",
    )
    add("--snr-factors", type=numbers, metavar="F[,F...]", help="a bank's SNRs, as multiples of --snr (1,4)")
    add("--bank-of", choices=("telegraphs", "filters"), help="a bank's members (telegraphs)")
    add("--any-phase", action="store_true", help="balanced: the spin may lie at any angle between the channels")
    add("--max-samples", type=whole_number, metavar="N", help="deadline, in tested samples")
    add("--calibrate", action="store_true", help="find thresholds that achieve the error rates exactly")
    return add


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    parser.add_argument(
        "path",
        metavar="FILE",
        help="text, .lvm, .npy, .npz, HDF5, netCDF, .mat, TDMS, Parquet or WAV; - for text on standard input",
    )
    add = parser.add_argument_group("reading the file").add_argument
    add("--rate", type=float, metavar="HZ", help="sample rate, if the file has none")
    add("--delimiter", choices=("comma", "semicolon", "tab", "space", "pipe"), help="default: detected")
    add("--decimal", choices=("point", "comma"), help="default: detected")
    add("--skip-rows", type=whole_number, metavar="N", help="lines to ignore at the top")
    add("--time-unit", metavar="UNIT", help="of the time column, such as ms or day, if the file names none")
    add("--allow-gaps", action="store_true", help="at baseband, only warn of lost rows")
    return add


def _add_chain(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("the signal chain").add_argument
    add("--stage", choices=STAGES, help="what the recording holds (baseband)")
    add("--t-skip", type=float, metavar="S", help="time between spin reversals")
    add("--t-zero", type=float, metavar="S", help="time of any reversal after the first sample (0)")
    add("--estimator", choices=("lockin", "music"), help="of the cantilever's frequency (lockin)")
    add("--out-rate", type=float, metavar="HZ", help="frequency samples per second (16 per reference period)")
    return add


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="oscar", description="Sequential detection of a single spin in OSCAR recordings.")
    parser.add_argument("--version", action="version", version=f"oscar-sprt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        sub.add_argument("--json", action="store_true", help="print one JSON object in place of the report")
        return sub

    plan = command("plan", "say how long a test will take, and its error rates")
    add = _add_test(plan, "energy")
    add(
        "--unknown-noise",
        action="store_true",
        help="telegraph or bank with the quadrature channel as noise reference",
    )
    add("--rate", type=float, metavar="HZ", help="of the recording, to give durations")
    add("--trials", type=whole_number, metavar="N", help="simulate this many plain trials, unless an equation serves")
    add("--seed", type=whole_number, help="of that simulation (0)")
    add("--true-flip-prob", type=float, metavar="P", help="of the spin under H1 (the designed one; a bank's weakest)")
    add("--noise", choices=_NOISES, help="plan for this kind of noise, by plain simulation (white)")
    _add_snr(plan, False, "that spin", "true-")
    _add_chain(plan)

    info = command("info", "list a recording's sample rate, channels and units")
    _add_reading(info)
    info.add_argument("--plot", metavar="FILE", help="draw the record and its spectra to a .png, .pdf or .svg file")

    detect = command("detect", "test a recording or a live stream for a spin")
    add = _add_test(detect, "energy with --noise-var, otherwise fisher")
    add(
        "--noise-var",
        type=float,
        metavar="V",
        help="noise variance of the tested samples; without it, the quadrature channel is used",
    )
    add = _add_reading(detect)
    add("--channel", metavar="NAME", help="channel to test, by name or position from 1 (X, or the first)")
    add("--quadrature", metavar="NAME", help="quadrature channel (Y, or the second)")
    add("--control", metavar="FILE", help="a recording without a spin, in place of the quadrature channel")
    add = _add_chain(detect)
    add("--carrier", type=float, metavar="HZ", help="cantilever frequency (found in the data)")
    add("--cutoff", type=float, metavar="RAD", help="low-pass and subsample the baseband; radians per sample")
    detect.add_argument("--state", metavar="FILE", help="continue from this checkpoint, and keep it up to date")
    detect.add_argument("--plot", metavar="FILE", help="draw the evidence and spectra to a .png, .pdf or .svg file")

    generate = command("generate", "write a simulated recording")
    add = generate.add_argument
    add("path", metavar="FILE", help=".csv, .txt, .tsv, .npy, .npz or .h5; - for CSV on standard output")
    add("--stage", choices=STAGES, help="what to write (baseband)")
    _add_snr(generate, False, "the baseband samples, one per reference period (0.1)")
    add("--no-spin", dest="spin", action="store_false", help="noise only")
    add("--flip-prob", type=float, metavar="P", help="spin flips per baseband sample (0.04)")
    add("--noise-var", type=float, metavar="V", help="baseband noise variance (1)")
    add(
        "--model",
        choices=("telegraph", "interval", "sphere", "gaussian"),
        help="of spin relaxation (telegraph)",
    )
    add("--noise", choices=_NOISES, help="at baseband, what is wrong with the noise (white)")
    add("--phase-deg", type=float, metavar="DEG", help="at baseband, the spin's angle from i towards q (0)")
    add("--samples", type=whole_number, metavar="N", help="length of the file (100000 at baseband)")
    add("--rate", type=float, metavar="HZ", help="sample rate (100, 1600 or 20000, by stage)")
    add("--t-skip", type=float, metavar="S", help="time between spin reversals (0.005)")
    add("--carrier", type=float, metavar="HZ", help="cantilever frequency (5500)")
    add("--amplitude", type=float, help="of the cantilever's oscillation (1)")
    add("--readout-noise", type=float, metavar="SD", help="white noise added to the interferometer output (0)")
    add("--seed", type=whole_number, help="default: random, and recorded in the file")
    return parser
