"""A model's parameters as one unconstrained vector, read off its NumPyro statements."""

import math
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import biject_to, constraints, transforms

from .._support.compiling import outermost_jit
from ..data.batch import Size
from .parameters import Parameter, Params

Position = Float[Array | np.ndarray, " coordinate"]
_SCATTER = 0.1
_handlers = threading.RLock()


class Declared(Protocol):
    """What is needed here of a model."""

    def free_parameters(self, size: Size) -> dict[str, Parameter]: ...

    def draw_parameters(self, size: Size, **given: Array) -> Params: ...

    def log_prior(self, params: Params, size: Size) -> Array: ...


@contextmanager
def apart() -> Iterator[None]:
    """Run NumPyro statements unseen by any handler around them, and one thread at a time: all share one stack."""
    with _handlers, handlers.block():
        yield


class _Wrap(transforms.ParameterFreeTransform):
    """The real line wound round the circle, so that an angle can pass from pi to -pi."""

    codomain = constraints.circular

    def __call__(self, x: Any) -> Any:
        return wrapped(x)

    def _inverse(self, y: Any) -> Any:
        return y

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.zeros_like(x)


def wrapped(angles: Any) -> Any:
    """The same angles, from -pi to pi."""
    return (angles + math.pi) % (2 * math.pi) - math.pi


def is_circular(support: Any) -> bool:
    return isinstance(getattr(support, "base_constraint", support), type(constraints.circular))


def onto(support: Any) -> Any:
    """The transform from free coordinates to a distribution's support."""
    return _Wrap() if is_circular(support) else biject_to(support)


class Reader:
    """For `handlers.substitute`: gives each sample site its value from the coordinates that `take(count)` gives."""

    def __init__(self, take: Callable[[int], Any]) -> None:
        self._take = take
        self.log_jacobian: Any = 0.0
        self.circular: list[bool] = []  # for each coordinate that was read, whether it is an angle

    @classmethod
    def of(cls, position: Position) -> "Reader":
        def take(count: int) -> Position:
            nonlocal position
            taken, position = position[:count], position[count:]
            return taken

        return cls(take)

    def __call__(self, site: dict[str, Any]) -> Array | None:
        if not is_latent(site):
            return None
        transform = onto(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
        free = self._take(math.prod(shape)).reshape(shape)
        value = transform(free)
        self.circular += [is_circular(site["fn"].support)] * free.size
        self.log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
        return value


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def at_position(model: Declared, position: Position, size: Size, held: Params | None = None) -> Params:
    """The parameters at a position, which has coordinates for those that are neither frozen nor `held`."""
    with apart():
        return handlers.substitute(model.draw_parameters, substitute_fn=Reader.of(position))(size, **held or {})


def angles(model: Declared, position: Position, size: Size) -> np.ndarray:
    """Which coordinates repeat themselves every 2 pi."""
    if not any(is_circular(getattr(kind, "support", None)) for kind in model.free_parameters(size).values()):
        return np.zeros(len(position), bool)
    reader = Reader.of(position)
    with apart():
        handlers.substitute(model.draw_parameters, substitute_fn=reader)(size)
    return np.array(reader.circular)


def position_of(model: Declared, params: Params, size: Size, held: Collection[str] = ()) -> Position:
    """The inverse of `at_position`."""
    free = [(name, kind) for name, kind in model.free_parameters(size).items() if name not in held]
    values = {site: at for name, kind in free for site, at in kind.given(params).sites(name, params[name]).items()}
    program = handlers.trace(handlers.substitute(model.draw_parameters, values))
    with apart():
        trace = program.get_trace(size, **{name: params[name] for name in held})
    parts = [onto(site["fn"].support).inv(site["value"]).ravel() for site in trace.values() if is_latent(site)]
    # A probability that EM left at zero lies at infinity.
    return jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *parts]), posinf=20, neginf=-20)


def near_origin(model: Declared, size: Size, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Parameters of about 0, 1 or equal shares, as their supports have it. The origin itself is often a saddle."""
    count = sum(math.prod(kind.shape) for kind in model.free_parameters(size).values())
    return jax.device_get(_at_position(model, _SCATTER * rng.normal(size=count), size))


_at_position = outermost_jit(at_position, static_argnames="size")
