import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxsapg as js
from tests import runs_script

# The bits must equal those of other processes, which compile with optimisation.
pytestmark = pytest.mark.heavy


def start(*arguments, devices=1):
    command = [sys.executable, "-m", "tests.runs_script", *map(str, arguments)]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment)


@pytest.fixture(scope="module")
def uninterrupted():
    return {"chain": runs_script.chain(), "study": runs_script.study()}


@pytest.mark.slow
def test_replicates_equal_separate_calls(uninterrupted, capsys):
    separate = [
        jax.jit(runs_script.fit)(key)["theta"] for key in jax.random.split(jax.random.key(2), 7)
    ]
    np.testing.assert_allclose(uninterrupted["study"]["theta"], separate, rtol=1e-5)
    squares = js.replicate(lambda row: row["a"] ** 2, {"a": np.arange(5)}, progress=True)
    np.testing.assert_array_equal(squares, [0, 1, 4, 9, 16])
    assert "replicates" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("run", "save"), [("chain", 8), ("study", 3)])
def test_a_run_killed_while_saving_resumes_bit_for_bit(run, save, uninterrupted, tmp_path):
    path = tmp_path / "run.npz"
    assert start("killed", path, run, save).wait(300) == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 2
    chex.assert_trees_all_equal(getattr(runs_script, run)(checkpoint=path), uninterrupted[run])
    assert list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    js.replicate(abs, np.arange(3), checkpoint=(path := tmp_path / "run.npz"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another key, model or settings"):
        js.replicate(abs, np.arange(3) + 1, checkpoint=path)
    assert path.read_bytes() == before


def assert_single_device_results(path, devices, uninterrupted):
    found = np.load(path)
    assert found["devices"] == devices
    for name, expected in (uninterrupted["chain"] | uninterrupted["study"]).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_several_devices_give_the_results_of_one(uninterrupted, tmp_path):
    assert start("devices", tmp_path / "out.npz", devices=4).wait(300) == 0
    assert_single_device_results(tmp_path / "out.npz", 4, uninterrupted)


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(uninterrupted, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start("distributed", tmp_path / f"{rank}.npz", port, rank) for rank in (0, 1)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in (0, 1):
        assert_single_device_results(tmp_path / f"{rank}.npz", 2, uninterrupted)


def denoising(prior, sigma=0.5, operator=None):
    return js.Model(js.likelihoods.Gaussian(np.eye(4), operator, sigma), prior)


@pytest.mark.filterwarnings("ignore::jaxsapg.SamplingWarning")
def test_a_checkpoint_tells_apart_models_that_hold_the_same_numbers(key, tmp_path):
    def times(factor):
        return js.operators.Function(lambda x: factor * x, (4, 4))

    def run(model):
        js.sample(key, model, steps=8, checkpoint=tmp_path / "run.npz", confirm=False)

    tv = js.priors.TotalVariation
    run(denoising(tv(2.0), operator=times(1.0)))
    run(denoising(tv(2.0), operator=times(1.0)))
    for cause, other in {
        "sigma": denoising(tv(0.5), 2.0, times(1.0)),
        "isotropic": denoising(tv(2.0, isotropic=False), operator=times(1.0)),
        "function.*factor": denoising(tv(2.0), operator=times(1.01)),
    }.items():
        with pytest.raises(ValueError, match=cause):
            run(other)
