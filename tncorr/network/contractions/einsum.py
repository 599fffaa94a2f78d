"""Contractions of several tensors, in an order that opt_einsum finds once for given shapes."""

from collections.abc import Callable
from functools import lru_cache

from tncorr.common.arrays import Array


def cached_einsum(subscripts: str, *tensors: Array) -> Array:
    """Return `np.einsum(subscripts, *tensors)`, computed pair by pair with matrix products.

    A call costs some tens of microseconds more than those products, and some hundreds when the
    shapes are new. So it does not suit an inner loop over small tensors.
    """
    shapes = tuple(tensor.shape for tensor in tensors)
    return _expression(subscripts, shapes)(*tensors)


@lru_cache(maxsize=4096)
def _expression(subscripts: str, shapes: tuple[tuple[int, ...], ...]) -> Callable[..., Array]:
    import opt_einsum

    expression: Callable[..., Array] = opt_einsum.contract_expression(subscripts, *shapes)
    return expression
