import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import OSCAR, ROOT, write_csv

from oscar_lib import SPRT, Energy
from oscar_methods import performance
from oscar_tool import detect
from oscar_tool.cli import main


def as_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_plan(capsys):
    plan, exact = as_json(capsys, "plan", "--snr-db", "-1e1", "--rate", 100), performance(SPRT(Energy(0.1)), 0.1)
    assert (plan["fixed_n"], plan["log_a"], plan["log_b"]) == (
        3716,
        pytest.approx(np.log(49)),
        pytest.approx(-np.log(49)),
    )
    expected = {
        "asn": exact.asn,
        "error": exact.p_accept_h0,
        "median": exact.quantile(0.5),
        "q95": exact.quantile(0.95),
    }
    assert {key: plan["h1"][key] for key in expected} == pytest.approx(expected)
    assert plan["h0"]["asn_seconds"] == plan["h0"]["asn"] / 100
    assert not plan["warnings"] and as_json(capsys, "plan", "--snr", 1, "--max-samples", 10)["warnings"]
    assert as_json(capsys, "plan", "--snr", 1, "--calibrate")["h0"]["error"] == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize("options", ["telegraph --flip-prob 0.04", "bank --unknown-noise", "bank --bank-of filters"])
def test_plan_says_when_it_simulates(options, capsys):
    plan = as_json(capsys, "plan", "--snr", 0.2, "--trials", 50, "--test", *options.split())
    assert "simulation of 50 trials" in plan["method"] and plan["h1"]["median"] <= plan["h1"]["q95"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("plan --snr 0", "snr"), ("plan --snr nan", "snr"), ("plan --snr-db inf", "snr_db"), ("plan", "--snr"),
        ("plan --snr 1 --pfa 0.6 --pmiss 0.4", "pfa + pmiss"), ("plan --snr 1 --rate -1", "rate"),
        ("plan --snr 1 --max-samples 50 --calibrate", "72"), ("plan --snr 1 --max-samples inf", "--max-samples"),
        ("info missing.csv", "missing.csv"), ("info .", "directory"), ("generate a.xyz", "suffix"),
        ("generate no/folder.csv", "folder"), ("detect a.csv --snr 1 --plot a.bmp", "suffix"), ("frob", "frob"),
    ],
)  # fmt: skip
def test_bad_input_gets_one_line_and_status_2(command, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    shown = capsys.readouterr()
    assert not shown.out and shown.err.count("\n") == 1 and cause in shown.err
    assert not list(tmp_path.iterdir())


def test_text_from_a_file_stays_text(tmp_path, capsys, rng):
    path = write_csv(tmp_path / "$\\frac{$.csv", *rng.standard_normal((2, 300)) + 1, header="a\x1b[2J$^$,b")
    found = as_json(capsys, "detect", path, "--snr", 1, "--plot", tmp_path / "out.svg")
    assert found["warnings"] and found["seconds"] is None
    assert "frac{$.csv" in (tmp_path / "out.svg").read_text()
    assert main(["info", str(path)]) == 0
    assert "\x1b" not in capsys.readouterr().out


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old")
    assert main(["generate", str(path), "--stage", "cantilever", "--carrier", "1e6"]) == 2
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def start(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([*OSCAR, "detect", "-", "--json", *map(str, arguments)], text=True, **pipes)


def lines(x):
    return "".join(f"{value!r}\n" for value in x.tolist())


def test_a_live_stream_is_decided_while_it_is_still_open(rng):
    x = 3 * rng.standard_normal(20)
    with start("--snr", 1, "--noise-var", 1) as process:
        process.stdin.write("signal\n" + lines(x))
        process.stdin.flush()
        assert process.wait(60) == 0
        assert json.load(process.stdout)["n"] == SPRT(Energy(1.0)).run(x).n


@pytest.mark.parametrize(("how", "replay"), [(signal.SIGINT, False), (signal.SIGTERM, True), (signal.SIGKILL, True)])
def test_a_run_locks_its_state_and_continues_exactly_once_stopped(how, replay, tmp_path, rng):
    x, state = rng.standard_normal(9000), tmp_path / "s.json"
    options = "--snr", 0.01, "--noise-var", 1, "--state", state
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    with start(*options) as process:
        signal.signal(signal.SIGINT, previous)
        process.stdin.write(lines(x[:4000]))
        process.stdin.flush()
        deadline = time.monotonic() + 60
        while not (state.exists() and json.loads(state.read_text())["chain"]["test"]["n"] == 4000):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.05)
        with pytest.raises(ValueError, match="in use by another run"):
            detect(write_csv(tmp_path / "a.csv", x[::-1]), snr=0.01, noise_var=1, state=state)
        process.send_signal(how)
        assert process.wait(60) == (-how if how == signal.SIGKILL else 130)
        assert "Traceback" not in process.stderr.read()
    found = detect(
        write_csv(tmp_path / "a.csv", x if replay else x[4000:], header=""), snr=0.01, noise_var=1, state=state
    )
    assert (found.n, found.llr) == (9000, SPRT(Energy(0.01)).run(x).llr)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options)


def test_help_and_the_core_load_nothing_heavy():
    loaded = "print([m for m in {} if m in sys.modules])"
    code = "import sys, atexit; from oscar_tool.cli import main; atexit.register(lambda: {}); main(['--help'])"
    assert python(code.format(loaded.format(("numpy", "numba", "matplotlib", "sympy")))).stdout.endswith("[]\n")
    assert (
        python(
            "import sys; from oscar_lib import *; from oscar_methods import *; from oscar_tool import *; "
            + loaded.format(("matplotlib", "sympy"))
        ).stdout
        == "[]\n"
    )


@pytest.mark.parametrize(
    ("package", "module", "extra"), [("matplotlib", "plots", "plot"), ("sympy", "theory.symbolic", "notebooks")]
)
def test_a_missing_extra_names_its_install_command(package, module, extra):
    result = python(f"import sys; sys.modules['{package}'] = None; import oscar_lib.{module}")
    assert f'pip install ".[{extra}]"' in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_work_from_a_read_only_install(home_is_writable, tmp_path):
    """Files in place of the cache folders stop even the superuser from writing there."""
    shutil.copytree(ROOT / "oscar_lib", tmp_path / "oscar_lib", ignore=shutil.ignore_patterns("__pycache__"))
    for package in (tmp_path / "oscar_lib").rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "HOME": str(home),
        "XDG_CACHE_HOME": str(home),
    }
    code = "from oscar_lib.stats import energy as e; e.Energy(1).llr([1.0]); print(len(e._advance.stats.cache_hits))"
    assert [python(code, cwd=tmp_path, env=env).stdout for _ in range(2)] == ["0\n", f"{int(home_is_writable)}\n"]
