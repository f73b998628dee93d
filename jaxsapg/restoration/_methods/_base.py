"""The interface of a method."""

from __future__ import annotations

import abc
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsapg._core.checks import check_kind
from jaxsapg._core.printing import Printed
from jaxsapg._core.status import Status, text_with_status
from jaxsapg.estimation import Trace
from jaxsapg.restoration._methods._drawn_errors import drawn_errors
from jaxsapg.restoration._methods._local_errors import local_errors
from jaxsapg.restoration._methods._problem import Problem


class Parameters(NamedTuple):
    """A method's estimated parameters, as its `fit` returns them.

    Attributes:
        theta: Its main parameter, which is reported as `Restoration.theta`.
        learned: Any other arrays that `apply` needs.
        status: Whether the fit converged.
        trace: The iterates of SAPG, if it ran, in the problem's units.
        shares: For a blend, the share of each part by name.
        has_least_risk: Whether θ is a minimum of the estimated error.
        raised_by: The factor by which θ was raised, since that predicts left-out data better.
        reported: Further numbers by name, in the image's units, for `Restoration.parameters`.
    """

    theta: Any
    learned: PyTree = None
    status: Status = Status.converged
    trace: Trace | None = None
    shares: dict[str, Any] | None = None
    has_least_risk: Any = False
    raised_by: Any = 1.0
    reported: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return text_with_status(self)


class Estimate(NamedTuple):
    """A restored scene and its status, as a method's `apply` returns them.

    Attributes:
        scene: The restored scene, with the problem's `shape` and in its units.
        status: Whether the iteration converged.
        unshown: What is added to the scene to predict the data, as where it was smoothed for show.
        model_error: The standard deviation of a misfit that is allowed beside the noise.
        background: The scene without its sources, if the method tells them apart.
    """

    scene: Any
    status: Status = Status.converged
    unshown: Any = 0.0
    model_error: Any = 0.0
    background: Any = None

    def __repr__(self) -> str:
        return text_with_status(self)


class Method(Printed):
    """A way to estimate a scene, which `restore` and `plan` take as `prior`.

    A subclass needs `fit` and `apply`. They must be pure, so that `Plan.run` can be compiled.

    Attributes:
        memory: What it needs, relative to total variation.
        margin: The width of frame, in pixels, that keeps it from joining opposite borders.
        sample_above: With more values than this, or than `patches_above`, a problem has patches.
    """

    memory: ClassVar[float] = 2.0
    margin: ClassVar[int] = 0
    sample_above: ClassVar[float] = float("inf")

    @abc.abstractmethod
    def fit(self, key: PRNGKeyArray, problem: Problem) -> Parameters:
        """The method's parameters for these data, with `problem.theta` if that is given."""

    @abc.abstractmethod
    def apply(self, problem: Problem, parameters: Parameters) -> Estimate:
        """The scene under these parameters."""

    def fit_apply(self, key: PRNGKeyArray, problem: Problem) -> tuple[Parameters, Estimate]:
        """The results of `fit` and then `apply`. Override it where the two share work."""
        parameters = self.fit(key, problem)
        check_kind("the result of `fit`", parameters, Parameters, "Parameters(theta)")
        return parameters, self.apply(problem, parameters)

    def std(
        self, key: PRNGKeyArray, problem: Problem, parameters: Parameters, estimate: Estimate
    ) -> tuple[Array, Status]:
        """The standard deviation of each pixel's error, and whether any chain was long enough.

        Default: the error of Wiener's filter on a Gaussian field as rough as each neighbourhood.
        Under an `operator` it is scaled to the error in predicting measurements that are left out.
        """
        if not problem.is_picture:
            std = drawn_errors(problem, estimate.scene, lambda p: self.apply(p, parameters).scene)
            return std, Status.converged
        return local_errors(problem, estimate.scene, problem.std), Status.converged
