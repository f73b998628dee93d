"""Samplers and solvers of other libraries under total variation. Each takes n steps at a call."""

from collections.abc import Callable
from typing import Any

import numpy as np

Steps = Callable[[int], np.ndarray]


def deepinverse(
    y: np.ndarray,
    psf: np.ndarray,
    sigma: float,
    theta: float,
    prox_iterations: int,
    stages: int | None = None,
) -> Steps:
    """MYULA with λ = σ², or with `stages` SK-ROCK, through DeepInverse's own iterators."""
    import deepinv
    import torch

    class Envelope(deepinv.optim.Prior):
        def __init__(self) -> None:
            super().__init__()
            # Its fastest setting on Langevin samples: from cold, 4 iterations are within 2 %.
            self.tv = deepinv.models.TVDenoiser(n_it_max=prox_iterations, crit=0, tau=3, rho=1)

        def grad(self, x: Any, *_: Any, **__: Any) -> Any:
            self.tv.restart = True
            return (x - self.tv(x, ths=theta * sigma**2)) / sigma**2

    data, kernel = (torch.tensor(array, dtype=torch.float32)[None, None] for array in (y, psf))
    physics = deepinv.physics.BlurFFT((1, *y.shape), kernel)
    settings = {"step_size": sigma**2 / 2, "alpha": 1.0, "sigma": sigma}
    iterator = deepinv.sampling.ULAIterator(settings)
    if stages is not None:
        longest = ((stages - 0.5) ** 2 * (2 - 0.2 / 3) - 1.5) * sigma**2 / 2
        iterator = deepinv.sampling.SKRockIterator(
            settings | {"step_size": longest, "inner_iter": stages, "eta": 0.05}
        )
    fidelity, prior, state = deepinv.optim.L2(sigma=sigma), Envelope(), {"x": data.clone()}

    @torch.no_grad()
    def steps(count: int) -> np.ndarray:
        for index in range(count):
            state.update(iterator(state, data, physics, fidelity, prior, index))
        return state["x"][0, 0].numpy()

    return steps


def pyxu(y: np.ndarray, psf: np.ndarray, sigma: float, theta: float) -> Steps:
    """ULA on Huber-smoothed TV."""
    import pyxu.operator as pxo
    from pyxu.experimental.sampler import ULA

    data = y.astype(np.float32)
    blur = pxo.Convolve(
        y.shape,
        [psf.sum(1).astype(np.float32), psf.sum(0).astype(np.float32)],
        [n // 2 for n in psf.shape],
        mode="wrap",
    )
    gradient = pxo.Gradient(y.shape, dtype=np.float32)
    huber = (theta * pxo.L21Norm(gradient.codim_shape)).moreau_envelope(sigma**2)
    energy = pxo.SquaredL2Norm(y.shape).argshift(-data) * blur / (2 * sigma**2) + huber * gradient
    draws = ULA(energy, gamma=sigma**2 / 9).samples(x0=data, rng=np.random.default_rng(0))
    return lambda count: [next(draws) for _ in range(count)][-1]


def scico(data: Any, start: np.ndarray, theta: float, rho: float, cg_steps: int) -> Steps:
    """SCICO's ADMM for total variation, on the operator of this Gaussian likelihood."""
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize import admm

    def real(z: Any) -> Any:
        return jnp.stack([z.real, z.imag]) if jnp.iscomplexobj(z) else z

    def adjoint(y: Any) -> Any:
        return data.operator.adjoint(data.masked(y[0] + 1j * y[1] if data.is_complex else y))

    y = real(data.y)
    operator = linop.LinearOperator(
        start.shape, y.shape, lambda x: real(data.masked(data.operator(x))), adjoint, jit=True
    )
    axes = tuple(range(start.ndim))
    solver = admm.ADMM(
        f=loss.SquaredL2Loss(y, operator, scale=0.5),
        g_list=[float(theta * data.sigma**2) * functional.L21Norm(l2_axis=axes[:-1])],
        C_list=[linop.FiniteDifference(start.shape, axes=axes[-2:], append=0)],
        rho_list=[float(rho * data.sigma**2)],
        x0=start,
        subproblem_solver=admm.LinearSubproblemSolver(cg_kwargs={"tol": 1e-7, "maxiter": cg_steps}),
    )

    def steps(count: int) -> np.ndarray:
        for _ in range(count):
            solver.step()
        return np.asarray(solver.x)

    return steps
