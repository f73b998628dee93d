"""Rival commands, failed writes and Ctrl-C."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from jaxsapg.cli import _main, _outputs, main

Y = np.random.default_rng(0).normal(100, 5, (40, 48)).astype(np.float32)
COMMAND = ["restore", "y.npy", "--out", "out"]
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs locks and signals")


@pytest.fixture(autouse=True)
def _input(in_scratch):
    np.save("y.npy", Y)


def written():
    return sorted(path.name for path in Path("out").iterdir())


def meanwhile(monkeypatch, action):
    """While the next command restores its image."""
    restore = _main.restore

    def busy(y, **arguments):
        monkeypatch.setattr(_main, "restore", restore)
        action()
        return restore(y, **arguments)

    monkeypatch.setattr(_main, "restore", busy)


def test_a_second_command_for_one_folder_is_refused_even_by_force(calls, monkeypatch, capsys):
    statuses = []
    meanwhile(monkeypatch, lambda: statuses.append(main([*COMMAND, "--force"])))
    assert main(COMMAND) == 0 and statuses == [2] and len(calls) == 1
    assert "another jaxsapg is writing to out" in capsys.readouterr().err
    assert main([*COMMAND, "--force"]) == 0


def test_a_file_that_appears_during_the_run_is_not_replaced(calls, monkeypatch):
    meanwhile(monkeypatch, lambda: Path("out/report.html").write_text("mine"))
    assert main(COMMAND) == 2 and written() == ["report.html"]
    assert Path("out/report.html").read_text() == "mine"


def test_a_full_disk_is_named_and_leaves_the_earlier_results(calls, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert main(COMMAND) == 0
    earlier = {path: path.read_bytes() for path in Path("out").iterdir()}
    np.save("y.npy", Y + 1)
    monkeypatch.setattr(os, "fsync", full)
    assert main([*COMMAND, "--force"]) == 2
    assert "out/restored.tif: No space left" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == earlier


def test_tiles_do_not_start_on_a_disk_that_cannot_take_them(monkeypatch, capsys):
    usage = shutil.disk_usage(".")._replace(free=Y.nbytes)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert main([*COMMAND, "--tile", "32"]) == 2 and not Path("out").exists()
    assert "are needed, and the disk has" in capsys.readouterr().err


def test_a_header_that_cannot_be_written_does_not_cost_the_result(calls, monkeypatch):
    def refusing(path, values, like):
        if like.format:
            raise KeyError("a bad card")
        write(path, values, like=like)

    fits.writeto("y.fits", Y)
    write = _outputs.write_image
    monkeypatch.setattr(_outputs, "write_image", refusing)
    assert main(["restore", "y.fits", "--out", "out"]) == 0
    np.testing.assert_array_equal(tifffile.imread("out/restored.tif"), 2 * Y)
    summary = json.loads(Path("out/result.json").read_text())
    assert "restored.fits" not in summary["files"]
    assert any("restored.fits could not be written" in text for text in summary["warnings"])


def test_ctrl_c_while_the_files_are_put_in_place_leaves_all_of_them(calls, monkeypatch):
    def interrupted(path, target, replace=Path.replace):
        if Path(target).parent.name == "out":
            signal.raise_signal(signal.SIGINT)
        return replace(path, target)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(Path, "replace", interrupted)
    status = main(COMMAND)
    signal.signal(signal.SIGINT, before)
    assert status == 130
    assert written() == [
        "report.html",
        "restored.png",
        "restored.tif",
        "result.json",
    ]


@pytest.mark.slow
def test_one_ctrl_c_ends_the_command_within_a_computation_that_never_returns():
    script = """
import signal, jax, jaxsapg.__main__, jaxsapg.cli._main
def endless(y, **_):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
    loop(3.0).block_until_ready()
    print(flush=True)
    loop(0.0).block_until_ready()
jaxsapg.cli._main.restore = endless
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxsapg.__main__.run()
"""
    words = [sys.executable, "-c", script, *COMMAND, "--no-cache"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130 and not process.stderr.read()
        finally:
            process.kill()
    assert not list(Path().glob("out/*"))
