"""The ``oscar`` command. Each subcommand imports what it needs only when it runs."""

import gc
import json
import os
import signal
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .options import build_parser

Output = tuple[str, dict[str, Any]]  # for people, and for programs


def _plan(
    rate: float | None = None,
    trials: int | None = None,
    seed: int = 0,
    unknown_noise: bool = False,
    true_snr: float | None = None,
    true_flip_prob: float | None = None,
    noise: str = "white",
    **options: Any,
) -> Output:
    from oscar_methods.planning.calibration import calibrate
    from oscar_methods.planning.plans import plan

    from .analysis.settings import Settings

    name, calibrated = (
        options.pop("test", "balanced" if "any_phase" in options else "fisher" if unknown_noise else "energy"),
        options.pop("calibrate", False),
    )
    if unknown_noise and name == "energy":
        raise ValueError("--test energy needs a known noise level; use --test fisher")
    settings = Settings(test=name, noise_var=None if unknown_noise else 1.0, **options)
    if settings.t_skip:  # plan for what `detect` would be left with
        if rate is None:
            raise ValueError(f"--stage {settings.stage} needs --rate, that of the recording")
        kept = settings.arriving_snr(settings.front(rate, settings.out_rates(rate)[0])) / settings.snr
        settings, true_snr = replace(settings, snr=settings.snr * kept), true_snr and true_snr * kept
    test = calibrate(settings.sprt(), trials=trials, rng=seed) if calibrated else settings.sprt()
    result = plan(
        test,
        settings.tested_rate(rate),
        trials=trials,
        rng=seed,
        true_snr=true_snr,
        true_flip_prob=true_flip_prob,
        noise=noise,
    )
    return str(result), result.to_dict()


def _info(**options: Any) -> Output:
    from .analysis.summary import info

    result = info(**options)
    return str(result), result.to_dict()


def _detect(plot: str | None = None, **options: Any) -> Output:
    from .analysis.detection import detect

    if plot is not None:  # fail now, not after hours of data
        from oscar_lib.plots import picture_format

        picture_format(plot)
        if any(Path(plot).resolve() == Path(options.get(key, "")).resolve() for key in ("path", "state", "control")):
            raise ValueError(f"--plot would overwrite {plot}")
    result = detect(**options)
    if plot is not None:
        result.plot(plot)
    return str(result), result.to_dict()


def _generate(path: str, **options: Any) -> Output:
    from .synthetic import generate

    about = generate(path, **options)
    spin = f"a spin at SNR {about['snr']:g}" if about["snr"] else "no spin"
    return (
        f"Wrote {path}: {about['samples']:,} {about['stage']} samples "
        f"at {about['rate']:g} Hz, {spin}, seed {about['seed']}",
        about,
    )


def _say(kind: str, message: object) -> None:
    from oscar_lib._display import printable

    print(f"oscar: {kind}: {printable(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status 0 for any result, 2 for bad input, 130 if interrupted."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    options: dict[str, Any] = {}
    try:
        options = vars(build_parser().parse_args(argv))
        name, as_json = options.pop("command"), options.pop("json", False)
        for key in {"snr_db", "true_snr_db"} & set(options):
            from oscar_lib._checks import from_db

            options[key.removesuffix("_db")] = from_db(options.pop(key))
        commands: dict[str, Any] = {"plan": _plan, "info": _info, "detect": _detect, "generate": _generate}
        text, fields = commands[name](**options)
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
        return 2
    except KeyboardInterrupt:
        _say("interrupted", "repeat the command to go on from the state" if "state" in options else "no result")
        return 130
    return 0


def run() -> int:
    """`main` as a whole process, where collecting garbage during imports and at exit only wastes time."""
    gc.set_threshold(500_000)
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the matrices are small, and idle threads would spin
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a checkpoint is saved
    try:
        return main()
    finally:
        gc.freeze()
