"""The base of operators and likelihoods."""

# Annotations are not postponed here, since Equinox must see `AbstractVar` itself.
from typing import TYPE_CHECKING

import equinox as eqx

from jaxsapg._core.arrays import Shape
from jaxsapg._core.printing import Printed


class Shaped(Printed):
    """It acts on signals of one `shape`, which a subclass gives as a field or as a property."""

    if TYPE_CHECKING:  # type checkers would take an abstract field for the first argument

        @property
        def shape(self) -> Shape: ...
    else:
        shape: eqx.AbstractVar[Shape]
