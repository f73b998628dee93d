import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import optimize, special
from skimage.restoration import denoise_tv_chambolle

from jaxsapg import operators, priors, testing
from tests.truth import assert_all_classes

SHAPE = (4, 8)
WAVELET = operators.Wavelet(SHAPE, "db2", 1)
PRIORS = {
    "tv": priors.TotalVariation(0.7),
    "anisotropic tv": priors.TotalVariation(0.4, isotropic=False),
    "multichannel tv": priors.TotalVariation(0.7, channel_axis=0),
    "hessian": priors.HessianNorm(0.3),
    "tgv": priors.TotalGeneralisedVariation(0.6, 0.4),
    "wavelet levels": priors.L1([0.8, 0.1], WAVELET, labels=WAVELET.level_labels),
    "frame": priors.L1(0.5, operators.HaarFrame(SHAPE, 1)),
    "groups": priors.GroupL1(0.9),
    "quadratic": priors.Quadratic(0.8, operators.Gradient(SHAPE), mean=0.2),
    "sum": priors.L1(0.3) + priors.TotalVariation(0.4),
}


CHECKED = PRIORS | {
    "box": priors.Box(-np.ones(8), 2),
    "non-negative": priors.NonNegative(),
    "custom": priors.Custom(
        lambda u: jnp.sum(jnp.abs(u)), lambda u, t: u - jnp.clip(u, -t, t), 0.7, degree=1
    ),
    "patches": priors.PatchMixture([0.7, 0.3], [np.eye(4), 9 * np.ones((4, 4))], (2, 2), 0.8),
    "varying": priors.VaryingTotalVariation(0.7, cell=4),
    "denoiser": priors.Denoiser(lambda x: x - jnp.tanh(x / 8), 0.5, lipschitz=1 / 8),
    "exponential power": priors.ExponentialPower(
        np.arange(8)[None] // 4, [0.6, 0.9], np.ones(4), [1.0, 2.0], np.eye(4), smoothing=0.1
    ),
}


@pytest.mark.parametrize("name", CHECKED)
def test_each_prior_passes_the_check(name):
    testing.check_prior(CHECKED[name], SHAPE)


@hypothesis.settings(max_examples=20, derandomize=True, deadline=None, database=None)
@hypothesis.given(st.floats(0.1, 5), st.floats(0.1, 5), st.floats(-9, 9, width=32))
def test_both_envelopes_of_the_l1_norm_are_hubers_function(theta, width, u):
    (term,), x = priors.L1(theta).terms((2,)), jnp.array([u, 0.5])
    expected = special.huber(theta * width, np.asarray(x)).sum() / width
    for found in (term.penalty.envelope(x, 1 / width), term.enveloped(width, 1).value(x)):
        assert float(found) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("degree", [1, 1.5])
def test_a_custom_priors_stiffness_is_one_over_the_square_of_its_scale(degree):
    def stiffness(scale):
        prior = priors.Custom(jnp.sum, jnp.subtract, scale**-degree, degree=degree)
        return float(prior.terms(SHAPE)[0].penalty.stiffness())

    assert stiffness(3.0) == pytest.approx(stiffness(1.0) / 9)


def test_no_prior_is_left_out():
    # It has no proximal map, and is checked with its sampler against all supports.
    assert_all_classes(priors, priors.Prior, [*CHECKED.values(), priors.SpikeAndSlab()])


def exponential_power(theta):
    return priors.ExponentialPower(
        [[0, 0, 1]], [0.8, 1.0], [1.0, 1.0], theta, np.eye(2), smoothing=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "value"),
    [
        (priors.TotalVariation, 2.0),
        (lambda theta: priors.L1(theta, labels=np.array([0, 1, 1])), [0.5, 2.0]),
        (lambda theta: priors.GroupL1(theta) + priors.NonNegative(), 1.5),
        (lambda theta: priors.Quadratic(theta, operators.Gradient((2, 3))), 3.0),
        (
            lambda theta: priors.Custom(
                lambda u: jnp.sum(u**2), lambda u, t: u / (1 + 2 * t), theta, degree=2
            ),
            1.0,
        ),
        (exponential_power, [1.0, 2.0]),
    ],
    ids=["tv", "l1", "groups", "quadratic", "custom", "exponential power"],
)
@pytest.mark.heavy
def test_each_closed_form_of_log_z_passes_the_check(make, value):
    testing.check_log_normaliser(make, value, (2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_no_nearby_point_beats_the_proximal_map(name, rng):
    prior, x, step = PRIORS[name], jnp.asarray(rng.normal(size=SHAPE)), 0.6
    objective = jax.jit(jax.vmap(lambda u: prior.energy(u) + jnp.sum((u - x) ** 2) / (2 * step)))
    best = prior.prox(x, step, iterations=1000)
    moves = np.concatenate(
        [
            0 * x[None],
            0.03 * (x - best)[None],
            0.03 * (best - x)[None],
            0.01 * rng.normal(size=(50, *SHAPE)),
        ]
    )
    values = objective(best[None] + moves)
    assert values[0] <= values[1:].min() + 1e-4


def test_energies_match_their_formulas(rng):
    x = rng.normal(size=SHAPE)
    down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    expected = {
        "tv": 0.7 * np.hypot(down, across).sum(),
        "anisotropic tv": 0.4 * (np.abs(down) + np.abs(across)).sum(),
        "multichannel tv": 0.7 * np.linalg.norm(across, axis=0).sum(),
        "groups": 0.9 * np.linalg.norm(x, axis=0).sum(),
        "sum": 0.3 * np.abs(x).sum() + 0.4 * np.hypot(down, across).sum(),
    }
    for name, value in expected.items():
        assert PRIORS[name].energy(x) == pytest.approx(value, rel=1e-5)


def test_tgv_is_the_value_of_its_linear_program(rng):
    x = np.cumsum(rng.normal(0.5, 1, 12))
    eye, differences = np.eye(12), np.diff(np.eye(12), axis=0)
    rows = np.block([[eye], [differences]])
    slack, target = np.eye(23), np.r_[np.diff(x), np.zeros(12)]
    cost = np.r_[np.zeros(12), np.full(12, 0.6), np.full(11, 0.9)]
    program = optimize.linprog(
        cost,
        np.block([[rows, -slack], [-rows, -slack]]),
        np.r_[target, -target],
        bounds=(None, None),
    )
    assert priors.TotalGeneralisedVariation(0.6).energy(x) == pytest.approx(program.fun, rel=2e-3)


def test_the_tv_prox_is_scikit_images(rng):
    x = rng.normal(size=(12, 10))
    expected = denoise_tv_chambolle(x, weight=0.3, eps=1e-10, max_num_iter=5000)
    np.testing.assert_allclose(
        priors.TotalVariation(0.3).prox(x, iterations=1000), expected, atol=2e-3
    )


def test_log_normalisers_count_the_penalised_directions():
    def slope(make, theta=2.0):
        return jax.grad(lambda t: make(t).log_normaliser(SHAPE))(jnp.asarray(theta)) * np.asarray(
            theta
        )

    assert slope(priors.TotalVariation) == pytest.approx(-31)
    assert slope(
        lambda t: priors.TotalVariation(t, channel_axis=0) + priors.NonNegative()
    ) == pytest.approx(-28)
    assert slope(priors.Quadratic) == pytest.approx(-16)
    np.testing.assert_allclose(
        slope(lambda t: priors.L1(t, WAVELET, labels=WAVELET.level_labels), [2.0, 3.0]), [-24, -8]
    )
    assert PRIORS["sum"].log_normaliser(SHAPE) is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.L1([1, 2, 3], labels=np.array([0, 1])), "2 groups"),
        (lambda: priors.Box(1, 0), "must be below"),
        (lambda: priors.L1().energy(np.ones(3)), "still unknown"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
