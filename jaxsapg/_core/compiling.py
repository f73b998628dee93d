"""`jit`, made to give its first answer sooner.

On a CPU each program gets the options under which XLA compiles soonest, so no setting of JAX
changes. JAX takes them only from the outermost `jit`; a call within a transformation goes without.
"""

import contextlib
import functools
import os
import threading
import types
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, cast

import equinox as eqx
import jax

from jaxsapg._core.arrays import Function
from jaxsapg._core.host import is_eager
from jaxsapg._core.threads import as_here

_LEVEL = "xla_backend_optimization_level"
# The older code generator takes two thirds of the time. Most of its kernels run as fast.
_LOOPS = {"xla_cpu_use_fusion_emitters": False, _LEVEL: 2}
# Unoptimised code compiles in a third of that again, and runs several times slower.
_BRIEF = _LOOPS | {_LEVEL: 0, "xla_cpu_parallel_codegen_split_count": 1}
# The threads of the enclosing `meanwhile` blocks.
_WAITING: ContextVar[tuple[threading.Thread, ...]] = ContextVar("waiting", default=())


def filter_jit(function: Function) -> Function:
    """`eqx.filter_jit`."""
    return cast(Function, _Jitted(eqx.filter_jit, function, is_brief=False))


def brief_jit(function: Function) -> Function:
    """The same for the few passes over the data that begin or end a long computation."""
    return cast(Function, _Jitted(eqx.filter_jit, function, is_brief=True))


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`."""
    return _Jitted(functools.partial(jax.jit, **options), function, is_brief=False)


def compile_ahead(function: Any, *arguments: Any) -> None:
    """Compile one of these functions for such arguments, without running it."""
    function.compile_ahead(*arguments)


@contextlib.contextmanager
def meanwhile(compile_others: Callable[[], Any]) -> Iterator[None]:
    """If the block has to compile a program, another thread compiles those that it needs next.

    That thread starts when the first is traced, since only one can run Python at a time. A block
    that finds its code compiled pays nothing.
    """

    def quietly() -> None:
        with contextlib.suppress(Exception):  # the block itself will meet the same error
            compile_others()

    thread = threading.Thread(target=as_here(quietly))
    token = _WAITING.set((*_WAITING.get(), thread) if is_eager() else ())
    try:
        yield
    finally:
        _WAITING.reset(token)
    if thread.ident is not None:
        thread.join()


def _start_others() -> None:
    for thread in _WAITING.get():
        if thread.ident is None:
            thread.start()


class _Jitted:
    def __init__(self, transform: Callable[..., Any], function: Callable[..., Any], is_brief: bool):
        functools.update_wrapper(self, function)

        @functools.wraps(function)
        def traced(*arguments: Any, **named: Any) -> Any:
            result = function(*arguments, **named)
            if not is_brief:
                _start_others()
            return result

        self._nested, self._lock = transform(function), threading.Lock()
        self._made = functools.cache(lambda: transform(traced, compiler_options=_options(is_brief)))

    def _outermost(self) -> Any:
        with self._lock:
            return self._made()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        function = self._outermost() if is_eager(arguments, named) else self._nested
        return function(*arguments, **named)

    def __get__(self, instance: Any, _owner: type) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def compile_ahead(self, *arguments: Any) -> None:
        self._outermost().lower(*arguments).compile()


@functools.cache
def _options(is_brief: bool) -> dict[str, Any]:
    """Less those that the user has set, and those that this release of XLA lacks."""
    if jax.default_backend() != "cpu":
        return {}
    flags, wanted = os.environ.get("XLA_FLAGS", ""), _BRIEF if is_brief else _LOOPS
    options = {name: value for name, value in wanted.items() if name not in flags}
    if _is_accepted(options):
        return options
    return {name: value for name, value in options.items() if _is_accepted({name: value})}


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
