"""The base of operators that are built around another."""

# Annotations are not postponed here, since Equinox must see `AbstractVar` itself.
from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import PyTree

from jaxsapg._core.arrays import Shape
from jaxsapg.operators._base import Operator


class Wrapper(Operator):
    """An operator that takes and gives what another does."""

    if TYPE_CHECKING:

        @property
        def operator(self) -> Operator: ...
    else:
        operator: eqx.AbstractVar[Operator]

    @property
    def shape(self) -> Shape:
        return self.operator.shape

    @property
    def is_complex(self) -> bool:
        return self.operator.is_complex

    @property
    def output_shape(self) -> PyTree[Shape]:
        return self.operator.output_shape
