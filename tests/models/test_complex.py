"""Complex signals, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsapg as js
from jaxsapg import operators as op
from jaxsapg import priors
from jaxsapg.likelihoods import Gaussian
from tests.truth import maximiser


def circular(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def test_priors_act_on_moduli(rng):
    x = circular(rng, (4, 5))
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, append=x[:, -1:])
    custom = priors.Custom(lambda u: jnp.abs(u).sum(), lambda u, t: u, 3.0)
    energies = [
        (priors.TotalVariation(2.0), 2 * np.hypot(abs(down), abs(across)).sum()),
        (priors.GroupL1(2.0, axis=1), 2 * np.linalg.norm(x, axis=1).sum()),
        (priors.Quadratic(2.0, mean=1.5), np.sum(abs(x - 1.5) ** 2)),
        (custom, 3 * abs(x).sum()),
    ]
    for prior, expected in energies:
        assert jax.jit(lambda prior: prior.energy(x))(prior) == pytest.approx(expected, rel=1e-5)
    shrunk = x * np.maximum(1 - 0.8 / abs(x), 0)
    np.testing.assert_allclose(priors.L1(2.0).prox(x, 0.4), shrunk, atol=1e-5)


def test_log_z_counts_both_parts():
    # The integral of exp(−θ|z|) over the plane is 2π/θ², for each of 4 differences.
    low, high = (priors.TotalVariation(t).on_parts().log_normaliser((2, 5)) for t in (1.0, 3.0))
    assert low - high == pytest.approx(4 * np.log(9))


@pytest.mark.slow
def test_every_verb_matches_a_complex_gaussian_model(key, rng):
    seen, sigma = rng.random((12, 15)) < 0.6, 0.3
    y = seen * circular(rng, seen.shape)
    gradient = op.Gradient(seen.shape, periodic=True)
    power = np.add.outer(*(4 * np.sin(np.pi * np.fft.fftfreq(n)) ** 2 for n in seen.shape))
    seen[0, 0], rough = True, seen & (power > 0)
    scan = op.FourierSampling(seen, dtype=complex)

    def loss(theta):
        variances = 1 / (theta * power[rough]) + sigma**2
        return np.sum(2 * np.log(variances) + abs(y[rough]) ** 2 / variances)

    model = js.Model(Gaussian(y, scan, sigma), priors.Quadratic(operator=gradient))
    fit = js.estimate(key, model)
    assert fit.converged and jnp.iscomplexobj(fit.position)
    error = 4 * float(fit.monte_carlo_error["theta"])
    assert fit.params["theta"] == pytest.approx(maximiser(loss, [1.0])[0], abs=error)

    known, variances = model.given(theta=0.5), 1 / (seen / sigma**2 + 0.5 * power)
    mean, std = np.fft.ifft2(variances * y / sigma**2, norm="ortho"), np.sqrt(variances.mean())
    np.testing.assert_allclose(js.solve_map(known, position=fit.position).value, mean, atol=1e-3)
    posterior = js.sample(key, known, position=fit.position, intervals=True)
    # About 2,000 effective draws.
    np.testing.assert_allclose(posterior.mean, mean, atol=4.5 * std / np.sqrt(1000))
    np.testing.assert_allclose(posterior.std, np.sqrt(2) * std, rtol=0.06)
    lower, upper = posterior.interval(0.9)
    assert np.mean(upper - lower) == pytest.approx(2 * 1.645 * std * (1 + 1j), rel=0.02)
    assert len(posterior.plot().axes) >= 3


@pytest.mark.slow
def test_sure_counts_both_parts(key, rng):
    y = 2 * circular(rng, 50)
    model = js.Model(Gaussian(y, op.Complex(op.Identity(50)), 1.0), priors.Quadratic())
    chosen = js.selection.select(key, model, js.selection.sure())
    assert chosen.params["theta"] == pytest.approx(1 / (np.mean(abs(y) ** 2) / 2 - 1), rel=0.03)


def test_a_bound_on_a_complex_signal_is_refused(rng):
    likelihood = Gaussian(circular(rng, 4), op.Complex(op.Identity(4)), 1.0)
    with pytest.raises(ValueError, match="for real signals"):
        js.solve_map(js.Model(likelihood, priors.NonNegative()))
