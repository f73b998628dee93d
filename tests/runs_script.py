"""Runs for `test_runs` to start in processes of their own: python -m tests.runs_script MODE OUT."""

import os
import signal
import sys

import jax
import numpy as np

import jaxsapg as js


def model(theta=None):
    return js.Model(js.likelihoods.Gaussian(np.arange(6.0), sigma=1.0), js.priors.L1(theta))


def chain(**options):
    posterior = js.sample(
        jax.random.key(1), model(0.5), steps=2000, chains=4, intervals=True, **options
    )
    return {
        "mean": posterior.mean,
        "std": posterior.std,
        "trace": posterior.log_density,
        "lower": posterior.interval()[0],
    }


def fit(key):
    y = jax.random.laplace(key, (200,))
    return js.estimate(key, js.Model(js.likelihoods.Gaussian(y, sigma=0.1), js.priors.L1())).params


def estimation(corrected=True, **options):
    parts = {
        "sampler": js.samplers.preconditioned(corrected=corrected),
        "stop": js.estimation.Never(),
    }
    return js.estimate(jax.random.key(3), model(), max_steps=60, **parts, **options).params


def whole_results(**options):
    def both(key):
        fit = js.estimate(key, model(), stop=js.estimation.Never(), max_steps=20)
        return fit, js.sample(key, fit.model, steps=20, confirm=False)

    return js.replicate(both, jax.random.split(jax.random.key(6), 4), batch_size=2, **options)


def pair_sums(x):
    return x[::2] + x[1::2]


def unstructured(theta=None):
    data = js.likelihoods.Gaussian(np.arange(4.0) ** 2, js.operators.Function(pair_sums, 8), 0.01)
    return js.Model(data, js.priors.TotalVariation(theta))


def unstructured_chain(**options):
    return js.sample(jax.random.key(4), unstructured(1.0), steps=400, confirm=False, **options)


def unstructured_estimation(**options):
    stop = js.estimation.Never()
    return js.estimate(jax.random.key(5), unstructured(), stop=stop, max_steps=60, **options)


def blurred(theta=None):
    y = np.kron([[0, 0.3], [0.2, 0.1]], np.ones((8, 8))) + 0.1 * np.sin(
        np.arange(256.0) ** 2
    ).reshape(16, 16)
    blur = js.operators.Convolution(js.psf.box(3), y.shape)
    return js.Model(js.likelihoods.Gaussian(y, blur, 0.07), js.priors.TotalVariation(theta))


def decays(theta=None):
    kernel = np.exp(-np.arange(12)[:, None] / np.geomspace(1, 8, 6))
    y = kernel @ np.arange(6.0) ** 2 + 0.1 * np.sin(np.arange(12.0) ** 2)
    bends = js.operators.Matrix(np.diff(np.eye(6), axis=0))
    data = js.likelihoods.Gaussian(y, js.operators.Matrix(kernel), 0.5)
    return js.Model(data, js.priors.Quadratic(theta, bends))


def default_estimation(**options):
    fit = js.estimate(jax.random.key(6), blurred(), **options)
    return fit.params | {"steps": fit.steps}


def default_chain(**options):
    posterior = js.sample(jax.random.key(7), blurred(10.0), **options)
    return {"mean": posterior.mean, "std": posterior.std, "trace": posterior.log_density}


def matrix_estimation(**options):
    fit = js.estimate(jax.random.key(8), decays(), **options)
    return fit.params | {"steps": fit.steps}


def matrix_chain(**options):
    posterior = js.sample(jax.random.key(9), decays(0.1), **options)
    return {"mean": posterior.mean, "std": posterior.std, "trace": posterior.log_density}


def study(**options):
    return js.replicate(fit, jax.random.split(jax.random.key(2), 7), batch_size=2, **options)


def die_during_save(number):
    saves, sync = iter(range(1, 10**6)), os.fsync

    def fsync(descriptor):
        if next(saves) == number:
            os.ftruncate(descriptor, 100)
            os.kill(os.getpid(), signal.SIGKILL)
        sync(descriptor)

    os.fsync = fsync


if __name__ == "__main__":
    mode, out, *rest = sys.argv[1:]
    if mode == "killed":
        die_during_save(int(rest[1]))
        globals()[rest[0]](checkpoint=out, checkpoint_seconds=0)
    if mode == "distributed":
        jax.distributed.initialize(
            f"127.0.0.1:{rest[0]}", 2, int(rest[1]), coordinator_bind_address=f"127.0.0.1:{rest[0]}"
        )
    np.savez(out, devices=jax.device_count(), **chain(devices="all"), **study(devices="all"))
