import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from jaxsapg.cli import main
from tests.restoration.test_time import frames, noisy
from tests.restoration.test_traces import traces

pytestmark = pytest.mark.usefixtures("in_scratch")


def run(*words):
    return main(["restore", *words, "--out", "out", "--no-cache", "--force"])


@pytest.mark.parametrize(("speed", "is_named"), [(0, True), (20, False)])
def test_the_flag_is_named_where_it_would_help(speed, is_named, calls):
    y = noisy(frames(speed), 10).astype(np.float32)
    tifffile.imwrite("y.tif", y, imagej=True, metadata={"axes": "TYX"})
    assert run("y.tif") == 0 and len(calls) == len(y)
    assert ("--time-axis 0" in Path("out/report.html").read_text()) == is_named


@pytest.mark.parametrize("axis", [0, -1])
def test_the_flag_makes_one_call_for_all_frames(axis, calls):
    np.save("y.npy", y := np.moveaxis(frames(1), 0, axis))
    assert run("y.npy", f"--time-axis={axis}", "--psf", "gaussian:1") == 0
    assert [(call["time_axis"], call["y"].shape) for call in calls] == [(axis % 3, y.shape)]


def test_each_column_of_a_wide_table_is_a_trace(calls, rng):
    np.savetxt("y.csv", rng.normal(size=(40, 30)), delimiter=",")
    assert run("y.csv", "--psf", "decay") == 0
    assert [(call["channel_axis"], call["prior"]) for call in calls] == [(1, "points")]


@pytest.mark.slow
@pytest.mark.heavy
def test_spikes_and_their_probabilities_come_back_under_the_tables_header():
    x, _, y = traces()
    table = np.c_[np.arange(len(y)) / 25, y]
    np.savetxt("y.csv", table, delimiter=",", header="time,left,right", comments="")
    assert run("y.csv", "--psf", "decay") == 0
    found = np.genfromtxt("out/nonzero.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(np.c_[found["left"], found["right"]] > 0.5, x > 0)
    assert "sources.csv" in json.loads(Path("out/result.json").read_text())["files"]
