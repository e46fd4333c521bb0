"""The ``oscar`` command. Each subcommand imports what it needs only when it runs."""

import gc
import json
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .options import build_parser

Output = tuple[str, dict[str, Any]]  # the report for people, and the fields of the one for programs

_BAD_INPUT = 2
_INTERRUPTED = 130  # as a shell reports a process that Ctrl-C has ended


def _plan(**options: Any) -> Output:
    from .planner import plan

    result = plan(**options)
    return str(result), result.to_dict()


def _check_picture(plot: str | None, options: dict[str, Any]) -> None:
    """Fail now, and not after hours of data, if the picture cannot be written or would replace an input."""
    if plot is None:
        return
    from oscar_lib.plots import picture_format

    picture_format(plot)
    recordings = options["path"] if isinstance(options["path"], list) else [options["path"]]
    inputs = [*recordings, options.get("state", ""), options.get("control", "")]
    if any(Path(plot).resolve() == Path(each).resolve() for each in inputs):
        raise ValueError(f"--plot would overwrite {plot}")


def _info(plot: str | None = None, **options: Any) -> Output:
    from .analysis.summary import info

    _check_picture(plot, options)
    result = info(**options, plot=plot)
    return str(result), result.to_dict()


def _detect(plot: str | None = None, **options: Any) -> Output:
    from .analysis.detection import detect

    _check_picture(plot, options)
    result = detect(**options)
    if plot is not None:
        result.plot(plot)
    return str(result), result.to_dict()


def _generate(path: str, **options: Any) -> Output:
    from .quantities import linear_snr
    from .synthetic import generate

    if "snr_db" in options:
        options["snr"] = linear_snr("snr", options.get("snr"), options.pop("snr_db"))
    about = generate(path, **options)
    samples = f"{about['samples']:,} {about['stage']} samples at {about['rate']:g} Hz"
    spin = f"a spin at SNR {about['snr']:.3g}" if about["snr"] else "no spin"
    return f"Wrote {path}: {samples}, {spin}, seed {about['seed']}", about


_COMMANDS: dict[str, Callable[..., Output]] = {"plan": _plan, "info": _info, "detect": _detect, "generate": _generate}


def _say(kind: str, message: object) -> None:
    from oscar_lib._display import printable

    print(f"oscar: {kind}: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``oscar`` command within this process.

    Parameters
    ----------
    argv
        The words after ``oscar``. By default they are those of the command line.

    Returns
    -------
    int
        The exit status: 0 for any result, 2 for bad input, and 130 if the command was interrupted.
    """
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a terminal that lacks a character must not cost the result
    options: dict[str, Any] = {}
    try:
        options = vars(build_parser().parse_args(argv))
        name = options.pop("command")
        as_json = options.pop("json", False)
        text, fields = _COMMANDS[name](**options)
        for warning in fields.get("warnings", ()):
            _say("warning", warning)
        data_on_stdout = name == "generate" and options["path"] == "-"
        print(
            json.dumps(fields, indent=2, allow_nan=False) if as_json else text,
            file=sys.stderr if data_on_stdout else sys.stdout,
            flush=True,
        )
    except BrokenPipeError:  # the reader has all it wants, as `detect -` has at its decision
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, ModuleNotFoundError) as error:
        _say("error", error)
        return _BAD_INPUT
    except KeyboardInterrupt:
        _say("interrupted", "repeat the command to go on from the state" if "state" in options else "no result")
        return _INTERRUPTED
    return 0


def run() -> int:
    """Run `main` as a process of its own, and return its exit status."""
    gc.set_threshold(500_000)  # collecting garbage during the imports only wastes time
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the matrices are small, and idle threads would spin
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a checkpoint is saved
    try:
        return main()
    finally:
        gc.freeze()  # nor is it worth collecting at exit
