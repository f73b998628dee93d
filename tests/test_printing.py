"""What objects print, and what `help` shows of their signatures."""

import inspect
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse

import jaxsapg as js
from jaxsapg import estimation, likelihoods, operators, priors, restoration, samplers
from tests.cli.conftest import STORED

Y = np.random.default_rng(0).uniform(1, 2, (8, 10))
KEY = jax.random.key(0)


def public(module=js):
    for name in module.__all__:
        item = getattr(module, name)
        yield from public(item) if inspect.ismodule(item) else [item]


def blur():
    return operators.Convolution(js.psf.box(3), Y.shape)


def model(theta=None):
    return js.Model(likelihoods.Gaussian(Y, sigma=0.5), priors.L1(theta))


def fit():
    return js.estimate(KEY, model(), stop=estimation.Never(), max_steps=5)


def measured(name):
    y = 100 + 4 * np.random.default_rng(0).poisson(np.linspace(1, 50, 4096)).reshape(64, 64)
    return getattr(js.noise.measure(y), name) if name else js.noise.measure(y)


def seen_by_a_method():
    seen = []

    class Spy(restoration.Method):
        def fit(self, key, problem):
            seen.append(problem)
            return restoration.Parameters(1.0)

        def apply(self, problem, parameters):
            return restoration.Estimate(problem.y)

    restoration.plan(Y, sigma=0.1, prior=Spy()).run(KEY, Y)
    return seen[0]


def own(base, *fields):
    """An instance of a user's subclass, with one setting."""
    members = dict.fromkeys(base.__abstractmethods__, lambda *_: None)
    annotations = {"strength": float} | dict.fromkeys(base.__abstractvars__, tuple)
    return type("Own", (base,), members | {"__annotations__": annotations})(*fields)


def own_observation():
    class Own(likelihoods.Observation):
        loss = loss_curvature = None

    return Own(Y)


def sapg():
    return estimation.sapg(model())


def log_joint(x, y, params):
    return -jnp.sum((x - y) ** 2) * params["a"]


CONVERGED = js.Status.converged
BLUR = "Convolution(kernel=<3×3>, shape=(8, 10))"
# For each public class, how to make one and a part of what it prints.
EXAMPLES = {
    js.Model: (model, "θ·Σ |xᵢ|"),
    js.LatentModel: (
        lambda: js.LatentModel(log_joint, Y, {"a": js.Unknown(1.0)}, Y),
        "−log_joint(x, y=<8×10>, params={'a': Unknown(initial=1)})\nUnknown: a",
    ),
    js.Unknown: (lambda: js.Unknown(2.0, lower=0.5), "Unknown(initial=2, lower=0.5)"),
    js.Status: (lambda: CONVERGED, "Converged."),
    js.Restoration: (lambda: STORED, "Restoration("),
    js.Posterior: (lambda: js.sample(KEY, model(1.0), steps=600), "Posterior(1×600 draws"),
    js.blind.KernelFit: (lambda: js.blind.KernelFit(Y, 2.0, 0.1, 1.0), "kernel=<8×10>, evidence=2"),
    js.blind.KernelPrior: (js.blind.KernelPrior, "KernelPrior(sparsity="),
    js.denoisers.Noise: (lambda: js.denoisers.Noise(Y), "Noise(std=<8×10>)"),
    js.diagnostics.RankDiagnostics: (lambda: js.diagnostics.RankDiagnostics(Y, Y, Y), "r_hat=<8"),
    estimation.SAPG: (sapg, "SAPG(unknowns=('theta',), sampler=Langevin("),
    estimation.SAPGState: (lambda: sapg().init(KEY), "steps=0)"),
    estimation.SAPGInfo: (lambda: estimation.SAPGInfo({"a": Y}, {}, {}), "score={'a': <8×10>}"),
    estimation.Fit: (fit, "steps=5, max_steps; for L1 smoothed"),
    estimation.Trace: (lambda: fit().trace.trimmed(), "Trace(step=[1 2 3 4 5], params={'theta'"),
    estimation.LastHalf: (estimation.LastHalf, "LastHalf()"),
    estimation.ThreePhase: (lambda: estimation.ThreePhase(7), "ThreePhase(burn_in=7"),
    estimation.Never: (estimation.Never, "Never()"),
    estimation.Settled: (lambda: estimation.Settled(0.01), "Settled(tolerance=0.01)"),
    estimation.RelativeChange: (lambda: estimation.RelativeChange(0.5), "(tolerance=0.5)"),
    estimation.Stopping: (lambda: own(estimation.Stopping, 2.0), "Own(strength=2)"),
    estimation.PriorChain: (lambda: estimation.PriorChain(thinning=9), "PriorChain(thinning=9)"),
    estimation.PseudoLikelihood: (estimation.PseudoLikelihood, "PseudoLikelihood()"),
    estimation.Recipe: (estimation.scale_free, "averaging=LastHalf(), stop=Settled("),
    js.io.Image: (lambda: js.io.Image(Y, "YX"), "Image(values=<8×10>, axes='YX'"),
    js.io.Scale: (lambda: js.io.Scale(0.5, "nm"), "Scale(step=0.5, unit='nm')"),
    js.io.Stored: (lambda: js.io.Stored(Y, 3, {}, {}), "Stored(result=<8×10>, seed=3"),
    likelihoods.Bernoulli: (lambda: likelihoods.Bernoulli(Y > 1.5), "Bernoulli(y=<8×10>"),
    likelihoods.ClippedGaussian: (
        lambda: likelihoods.ClippedGaussian(Y, sigma=1.0, upper=3),
        "upper=3)",
    ),
    likelihoods.CorrelatedGaussian: (
        lambda: likelihoods.CorrelatedGaussian(Y, spectrum=np.ones(Y.shape)),
        "spectrum=<8×",
    ),
    likelihoods.Gaussian: (
        lambda: likelihoods.Gaussian(Y, blur()),
        f"Gaussian(y=<8×10>, operator={BLUR}, sigma=Unknown())",
    ),
    likelihoods.GaussianMixture: (lambda: likelihoods.GaussianMixture(Y), "outlier_rate=Unknown("),
    likelihoods.Laplace: (lambda: likelihoods.Laplace(Y, scale=2), "scale=2"),
    likelihoods.Likelihood: (lambda: own(likelihoods.Likelihood, 2.0, (3,)), "shape=(3,))"),
    likelihoods.Magnitude: (lambda: likelihoods.Magnitude(Y, blur(), 1.0), "sigma=1)"),
    likelihoods.Nonlinear: (
        lambda: likelihoods.Nonlinear(likelihoods.Gaussian(Y, sigma=1.0), jnp.exp, Y),
        "forward=exp",
    ),
    likelihoods.Observation: (own_observation, "Own(y=<8×10>, operator=Identity("),
    likelihoods.Poisson: (lambda: likelihoods.Poisson(Y, gain=2), "gain=2"),
    likelihoods.Split: (lambda: likelihoods.Split(model().likelihood), "rho2=Unknown("),
    likelihoods.StudentT: (lambda: likelihoods.StudentT(Y, degrees=3), "degrees=3)"),
    likelihoods.Sum: (lambda: likelihoods.Sum(wide=model().likelihood), "'wide': Gaussian("),
    likelihoods.Transmission: (lambda: likelihoods.Transmission(Y, blur(), 9), "flux=9)"),
    js.noise.Detector: (lambda: measured(None), "Detector(photon noise (gain "),
    js.noise.Readings: (lambda: measured("readings"), "brightness=<"),
    js.noise.Variation: (lambda: js.noise.Variation(Y, Y, Y, (8, 10)), "Variation(knots=<8×10>"),
    operators.Basis: (operators.Basis, "Basis()"),
    operators.Complex: (lambda: operators.Complex(blur()), f"Complex(operator={BLUR})"),
    operators.Composition: (lambda: (2 * blur()) @ blur().T, f"(2 * {BLUR}) @ "),
    operators.Convolution: (blur, BLUR),
    operators.Decay: (lambda: operators.Decay(20, 4.0), "Decay(decay=4, shape=(20,)"),
    operators.Diagonal: (lambda: operators.Diagonal(Y), "Diagonal(weights=<8×10>"),
    operators.Downsample: (lambda: operators.Downsample(Y.shape, 2), "factor=2)"),
    operators.FanBeam: (lambda: operators.FanBeam((8, 8), np.arange(9), 20, 10), "angles=<9"),
    operators.Fourier: (lambda: operators.Fourier(Y.shape), "Fourier(shape=(8, 10)"),
    operators.FourierSampling: (lambda: operators.FourierSampling(Y > 1), "observed=<8×10>"),
    operators.Function: (lambda: operators.Function(jnp.cumsum, 4), "function=cumsum, shape=(4,)"),
    operators.Gradient: (lambda: operators.Gradient(Y.shape, axes=[1]), "axes=(1,)"),
    operators.Gram: (lambda: blur().gram(), "Gram(values=<8×6>, basis=Fourier("),
    operators.HaarFrame: (lambda: operators.HaarFrame(Y.shape, 1), "levels=1)"),
    operators.Hessian: (lambda: operators.Hessian(Y.shape), "Hessian(shape=(8, 10)"),
    operators.Identity: (lambda: operators.Identity(3), "Identity(shape=(3,))"),
    operators.Mask: (lambda: operators.Mask(Y > 1), "Mask(observed=<8×10>"),
    operators.Matrix: (lambda: operators.Matrix(Y), "Matrix(matrix=<8×10>, shape=(10,))"),
    operators.MultiCoil: (lambda: operators.MultiCoil(Y[None], Y[None] > 1), "=<1×8×10>"),
    operators.NonUniformFourier: (
        lambda: operators.NonUniformFourier(Y[:, :2] - 1.5, Y.shape),
        "frequencies=<8×2>",
    ),
    operators.Operator: (lambda: own(operators.Operator, 2.0, (3,)), "Own(strength=2, shape=(3,))"),
    operators.Probed: (lambda: operators.Probed(blur()), f"Probed(operator={BLUR})"),
    operators.Radon: (lambda: operators.Radon((8, 8), np.arange(90)), "angles=<90 items>"),
    operators.Sparse: (lambda: operators.Sparse(sparse.csr_array(Y)), "Sparse(values=<80>"),
    operators.Stack: (lambda: operators.Stack(blur(), blur()), f"({BLUR}, {BLUR})"),
    operators.Tabulated: (lambda: operators.Tabulated(blur()), f"Tabulated(operator={BLUR})"),
    operators.VaryingBlur: (lambda: operators.VaryingBlur(np.ones((2, 2, 3, 3)), Y.shape), "3×3>"),
    operators.Wavelet: (lambda: operators.Wavelet((8, 8), "db2", 1), "name='db2', levels=1)"),
    priors.L1: (priors.L1, "L1(theta=Unknown())"),
    priors.Box: (lambda: priors.Box(0, 1), "Box(lower=0, upper=1)"),
    priors.Custom: (lambda: priors.Custom(jnp.sum, jnp.add, 2.0), "theta=2, function=sum"),
    priors.Denoiser: (
        lambda: priors.Denoiser(eqx.nn.MLP(4, 4, 64, 9, key=KEY), 0.5),
        "Denoiser(denoise=MLP(",
    ),
    priors.ExponentialPower: (
        lambda: priors.ExponentialPower(np.zeros((1, 10), int), np.ones(1), np.ones(8)),
        "labels=<1×10>",
    ),
    priors.GroupL1: (lambda: priors.GroupL1(2.0, axis=1), "GroupL1(theta=2, axis=1)"),
    priors.HessianNorm: (lambda: priors.HessianNorm(2.0), "HessianNorm(theta=2)"),
    priors.Homogeneous: (lambda: own(priors.Homogeneous, 1.0, 2.0), "Own(theta=1, strength=2)"),
    priors.NonNegative: (priors.NonNegative, "NonNegative(lower=0"),
    priors.PatchMixture: (
        lambda: priors.PatchMixture(np.ones(1), np.eye(9)[None], (3, 3), grain=1.0),
        "covariances=<1×9×9>",
    ),
    priors.Penalty: (lambda: own(priors.Penalty, 2.0), "Own(strength=2)"),
    priors.Prior: (lambda: own(priors.Prior, 2.0), "Own(strength=2)"),
    priors.Quadratic: (lambda: priors.Quadratic(2.0, mean=Y), "theta=2, mean=<8×10>"),
    priors.SmoothPenalty: (lambda: own(priors.SmoothPenalty, 2.0), "Own(strength=2)"),
    priors.SpikeAndSlab: (lambda: priors.SpikeAndSlab(0.1), "share=0.1, scale=Unknown()"),
    priors.Sum: (lambda: priors.L1() + priors.Box(0, 1), "'l1': L1(theta=Unknown())"),
    priors.Term: (lambda: priors.L1(2.0).terms((3,))[0], "operator=Identity(shape=(3,)))"),
    priors.TotalGeneralisedVariation: (lambda: priors.TotalGeneralisedVariation(1, 2), "theta2=2"),
    priors.TotalVariation: (lambda: priors.TotalVariation(2, isotropic=False), "isotropic=False"),
    priors.VaryingTotalVariation: (lambda: priors.VaryingTotalVariation(cell=8), "cell=8"),
    js.psf.Blind: (lambda: js.psf.Blind(start=Y), "Blind(start=<8×10>)"),
    js.psf.Cleaned: (lambda: js.psf.Cleaned(Y, 2.0, 0.5, (0, 1)), "kernel=<8×10>, background=2"),
    js.psf.Parametric: (lambda: js.psf.Parametric("gaussian"), "family='gaussian'"),
    js.report.Source: (lambda: js.report.Source(unit="nm"), "unit='nm'"),
    restoration.Estimate: (lambda: restoration.Estimate(Y, js.Status.diverged), ", diverged)"),
    restoration.Finding: (lambda: restoration.Finding("a", "note", "Text."), "code='a'"),
    restoration.Method: (lambda: own(restoration.Method, 2.0), "Own(strength=2)"),
    restoration.Parameters: (lambda: restoration.Parameters(2.0, Y), "theta=2, learned=<8×10>"),
    restoration.Plan: (lambda: restoration.plan(Y, sigma=0.1), "8×10"),
    restoration.PlugAndPlay: (lambda: restoration.PlugAndPlay(jnp.add), "(denoise=add"),
    restoration.Problem: (seen_by_a_method, "Problem(y=<8×10>"),
    restoration.Restored: (
        lambda: restoration.Restored(Y, 1.0, 2.0, True, None, Y, None, [Y] * 9),
        "Restored(image=<8×10>, theta=1, sigma=2, converged=True, residual=<8×10>)",
    ),
    samplers.Huber: (lambda: samplers.Huber(0.2), "Huber(knee=0.2)"),
    samplers.MoreauYosida: (lambda: samplers.MoreauYosida(0.5), "MoreauYosida(width=0.5"),
    samplers.Sampler: (samplers.skrock, "integrator=Chebyshev(stages=15)"),
    samplers.State: (lambda: samplers.State(Y), "State(coordinates=<8×10>"),
    samplers.Target: (lambda: samplers.Target(model(1.0)), "Target(curvature=Gram("),
    js.selection.Comparison: (
        lambda: js.selection.Comparison(CONVERGED, 1, np.array([-2.0, 0]), np.ones(2), [model()]),
        "Comparison(best=1, scores=[-2 0], errors=[1 1], converged)",
    ),
    js.selection.Selection: (
        lambda: js.selection.Selection(CONVERGED, {"theta": 2.0}, model(), Y),
        "Selection(params={'theta': 2}, converged)",
    ),
    js.solvers.ADMM: (lambda: js.solvers.ADMM(2.0), "ADMM(penalty=2)"),
    js.solvers.FISTA: (js.solvers.FISTA, "FISTA()"),
    js.solvers.Solution: (lambda: js.solve_map(model(1.0)), "Solution(value=<8×10>, steps="),
    js.solvers.Solver: (lambda: own(js.solvers.Solver, 2.0), "Own(strength=2)"),
}
CLASSES = {item for item in public() if inspect.isclass(item) and not issubclass(item, Exception)}


def test_each_public_class_has_an_example():
    assert set(EXAMPLES) == CLASSES - {estimation.Progress}


def test_progress_prints_within_the_rule_that_sees_it():
    texts = set()

    class Spy(estimation.Stopping):
        def should_stop(self, progress):
            texts.add(repr(progress))
            return jnp.asarray(True)

    jax.eval_shape(lambda: js.estimate(KEY, model(), stop=Spy()))
    assert texts == {"Progress(steps=<scalar>, params={'theta': <scalar>})"}


@pytest.mark.parametrize("kind", EXAMPLES, ids=lambda kind: kind.__name__)
def test_each_prints_briefly_what_it_holds(kind):
    make, part = EXAMPLES[kind]
    text = repr(item := make())
    assert isinstance(item, kind) and part in text
    assert len(text) < 420 and not re.search(r"0x|Array|array\(|f32", text)
    assert "\n" not in text or kind in (js.Model, js.LatentModel, restoration.Plan)


def test_a_model_prints_as_its_formula():
    data = likelihoods.Gaussian(Y, blur(), background=1.0) + likelihoods.Laplace(Y, scale=2.0)
    prior = priors.Quadratic(operator=blur(), mean=Y) + own(priors.Prior, 2.0)
    whole = js.Model(data, priors.Quadratic())
    lines = repr(eqx.tree_at(lambda model: model.prior, whole, prior)).splitlines()
    formulas = [re.split(" {3,}", line[4:])[0] for line in lines[1:-1] if line[4] != " "]
    assert formulas == ["‖y − Ax − b‖²/2σ²", "‖y − Ax‖₁/scale", "−log p(x)", "θ·Σ ((Lx)ᵢ − mᵢ)²/2"]
    assert "shape 8×10" in lines[0] and lines[2].endswith(f"A = {BLUR}")
    assert lines[-1] == "Unknown: sigma, theta"


def test_printing_works_under_transformations_and_for_their_axes():
    texts = []

    def solved(model):
        texts.extend(map(repr, (model, js.solve_map(model))))

    jax.eval_shape(solved, model(1.0))
    assert "L1(theta=<scalar>)" in texts[0] and "steps=<scalar>" in texts[1]
    scanner = operators.MultiCoil(Y[None], Y[None] > 1)
    scan = js.Model(likelihoods.Gaussian(Y[None] + 0j, scanner), priors.L1())
    assert "complex x with shape 8×10" in repr(scan) and "Joined" not in repr(scan)
    assert "sensitivities=0" in repr(jax.tree.map(lambda _: 0, scan))


def test_odd_settings_of_a_users_part_print_too():
    odd = np.float32, optax.EmptyState(), jax.random.key(0), sparse.eye_array(9), "a\nb"
    text = "(float32, EmptyState(…), <scalar>, <9×9>, 'a\\nb')"
    assert repr(own(priors.Prior, odd)) == f"Own(strength={text})"


def test_signatures_name_their_types_briefly():
    classes = [item for item in public() if inspect.isclass(item)]
    methods = [f for kind in classes for n, f in inspect.getmembers(kind) if n[0] != "_"]
    methods += [kind.__init__ for kind in classes]
    for function in filter(inspect.isfunction, [*public(), *methods]):
        if function.__module__.startswith("jaxsapg"):
            for each in inspect.signature(function).parameters.values():
                text = str(each.replace(default=each.empty))
                assert len(text) < 100 and not re.search("jaxlib|numpy|jaxsapg", text), function
