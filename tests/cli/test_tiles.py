import json
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pytest
import tifffile
from dask.distributed import LocalCluster
from scipy import ndimage

import jaxsapg as js
from jaxsapg._storage import limits
from jaxsapg.cli import main
from jaxsapg.io import Image, Scale, read_image, write_image
from tests.restoration.test_tiles import distance, scene

FLAGS = ["--psf", "gaussian:0.7", "--out", "out"]
OUT = Path("out")
pytestmark = pytest.mark.usefixtures("in_scratch")


def stored(name, shape, axes, rng):
    y = ndimage.gaussian_filter(scene(shape, rng) * 1.0, [0.7 * (a in "ZYX") for a in axes])
    y = (y + rng.normal(size=shape)).astype(np.float32)
    scales = {letter: Scale(0.2, "µm") for letter in axes if letter in "ZYX"}
    write_image(name, y, like=Image(y, axes, scales=scales))
    return y


@pytest.mark.slow
@pytest.mark.parametrize("name", ["y.tif", "y.zarr"])
def test_a_file_too_large_is_streamed_through_tiles(name, rng, monkeypatch):
    y = stored(name, (2, 96, 112), "TYX", rng)
    whole = np.stack([js.restore(frame, psf="gaussian:0.7").image for frame in y])
    monkeypatch.setattr(limits, "MOST_VALUES", y.size - 1)
    monkeypatch.setattr("jaxsapg.restoration._tiles._layout._MOST_VALUES", 90**2)
    for flags in (FLAGS, [*FLAGS, "--force"]):
        assert main(["restore", name, *flags]) == 0
    summary = json.loads((OUT / "result.json").read_text())
    assert summary["converged"] and max(summary["settings"]["tiles"]) > 1
    assert {path.name for path in OUT.iterdir()} == {*summary["files"], "result.json"}
    result = read_image(OUT / name.replace("y", "restored"), lazy=True)
    assert result.axes == "TYX" and result.spacing == (0.2, 0.2)
    assert distance(result.values, whole) < 0.1 * summary["sigma"]


def test_a_cluster_that_does_not_answer_is_named(rng, capsys):
    stored("y.tif", (32, 32), "YX", rng)
    with LocalCluster(0, host="127.0.0.1", dashboard_address=None, protocol="tcp") as cluster:
        closed = cluster.scheduler_address
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        assert main(["restore", "y.tif", *FLAGS, "--scheduler", closed]) == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.heavy
def test_a_run_on_two_workers_is_killed_and_resumes(rng):
    y = stored("y.zarr", (24, 160, 160), "ZYX", rng)

    def finished():
        return {path: path.stat().st_mtime_ns for path in OUT.glob(".jaxsapg-tiles/0/*.npz")}

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(2, **options) as cluster:
        command = ["restore", "y.zarr", *FLAGS, "--tile", "32"]
        command += ["--scheduler", cluster.scheduler_address]
        run = subprocess.Popen([sys.executable, "-m", "jaxsapg", *command])
        deadline = time.monotonic() + 600
        while len(finished()) < 3 and run.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        run.kill()
        run.wait()
        before = finished()
        assert 3 <= len(before) < 25 and not (OUT / "restored.tif").exists()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jaxsapg.cli._main._discard_tiles", lambda _: None)
            assert main(command) == 0
    assert len(finished()) == 25 and finished().items() >= before.items()
    whole = js.restore(y, psf="gaussian:0.7")
    assert distance(tifffile.imread(OUT / "restored.tif"), whole.image) < 0.1 * whole.sigma
