import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg._core.observed import Observed
from jaxsapg._storage.programs import forget_programs, kept_jit, programs_in
from jaxsapg.restoration._plan import Grid


def test_a_program_is_traced_once_for_all_runs_and_again_if_it_differs_or_is_damaged(tmp_path):
    traces = []

    def energy(prior, x):
        traces.append(1)
        return {"energy": prior.energy(x)}

    def run(prior, x):
        """As a new process would, with nothing in memory."""
        traces.clear()
        forget_programs()
        with programs_in(tmp_path):
            found = kept_jit(energy)(prior, x)["energy"]
        assert float(found) == pytest.approx(float(prior.energy(x)), rel=1e-6)
        return len(traces)

    x, variation = jnp.arange(12.0).reshape(3, 4), js.priors.TotalVariation
    assert [run(variation(theta), x) for theta in (1.0, 2.0)] == [1, 0]
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:-9])
    assert [run(variation(1.0), x) for _ in range(2)] == [1, 0]
    assert run(variation(1.0), x.T) == run(variation(1.0, spacing=(1, 3)), x) == 1


def test_a_program_with_a_function_in_it_is_not_kept(tmp_path):
    with programs_in(tmp_path):
        assert kept_jit(lambda f, x: f(x))(lambda x: 2 * x, jnp.ones(())) == 2
    assert not list(tmp_path.iterdir())


def test_pictures_of_nearly_one_size_share_a_grid_that_is_little_larger():
    def side(length):
        image = Observed(np.zeros(length), None, np.ones(9), (0,), None)
        return Grid.around(image, periodic=False).shape[0]

    assert len({side(length) for length in range(480, 545)}) == 3
    assert all(1 <= side(length) / (length + 8) < 1.13 for length in range(60, 5000, 7))


@pytest.mark.slow
def test_the_package_loads_its_parts_on_first_use():
    script = """
import sys, jaxsapg
assert "jax" not in sys.modules and set(jaxsapg.__all__) <= set(dir(jaxsapg))
import jaxsapg.cli
assert not {"scipy", "dask", "zarr", "matplotlib"} & set(sys.modules)
assert jaxsapg.runs.sample is jaxsapg.sample
"""
    subprocess.run([sys.executable, "-c", script], check=True)
