"""The transfer step, which carries the contraction of a chain across one site.

An overlap ⟨top| operator |bottom⟩ is contracted from left to right. All that lies left of a bond
is summed up in an environment E, and a step adds the next site to it:

      ╭───┬── top ─── 0          ╭───┬── 0
      │   │    │                 │   │
      │ E ├── core ── 1    =     │ E'├── 1
      │   │    │                 │   │
      ╰───┴─ bottom ─ 2          ╰───┴── 2

The numbers in each diagram are the axes of the result. An MPS tensor has the axes (left bond,
site, right bond), and a core (left bond, out, in, right bond). Nothing is conjugated here. To go
from right to left, pass `tensor.T` and `mirrored_core(core)`.

`kernels/sandwich.py` holds the compiled form of the same step.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from tncorr.common.arrays import Array

# These are matrix products, because `cached_einsum` would add 5 to 30 % to a correlator or a mean
# value: the tensors are small, and their shapes keep changing.


def step(environment: Array, top: Array, core: Array, bottom: Array) -> Array:
    """Carry an environment across one site, as drawn above."""
    opened = open_step(environment, core_matrix(core), bottom)
    return attach_top(opened, top)


def purified_step(environment: Array, top: Array, core: Array, bottom: Array) -> Array:
    """Take a `step` where the core's site may be followed by an ancilla, which is summed over."""
    tops = top.reshape(len(top), core.shape[1], -1, top.shape[2])
    bottoms = bottom.reshape(len(bottom), core.shape[2], -1, bottom.shape[2])
    levels = range(tops.shape[2])
    return np.asarray(sum(step(environment, tops[:, :, k], core, bottoms[:, :, k]) for k in levels))


def plain_step(environment: Array, top: Array, bottom: Array) -> Array:
    """Carry an environment across a site that has no operator. Its middle bond has dimension 1."""
    return attach_top(attach_bottom(environment, bottom), top)


def attach_bottom(environment: Array, bottom: Array) -> Array:
    """Contract a tensor with the last axis of an environment of one, two or three axes.

    ╭───┬── 0
    │ E │      1
    │   │      │
    ╰───┴── bottom ── 2
    """
    bond, size, right = bottom.shape
    product: Array = environment.reshape(-1, bond) @ bottom.reshape(bond, size * right)
    return product.reshape(*environment.shape[:-1], size, right)


def open_step(environment: Array, matrix: Any, bottom: Array) -> Array:
    """Take a step without the top tensor. `matrix` is a `core_matrix`, and may be sparse.

    ╭───┬── 0  1a
    │   │      │
    │ E ├──── core ─── 1b     Axis 1 merges these two legs, as (out, right bond).
    │   │      │
    ╰───┴─── bottom ── 2
    """
    left = len(environment)
    bond, _, right = bottom.shape
    attached = (environment.reshape(-1, bond) @ bottom.reshape(bond, -1)).reshape(left, -1, right)
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix @ attached)
    # A sparse matrix multiplies only matrices, so both bonds go into the columns.
    columns = attached.swapaxes(0, 1).reshape(-1, left * right)
    opened: Array = matrix @ columns
    return opened.reshape(-1, left, right).swapaxes(0, 1)


def attach_top(opened: Array, top: Array) -> Array:
    """Complete an `open_step`, or an `attach_bottom` if the network has no operator.

    ╭───┬── top ─── 0
    │   │    │
    │   ╰────┴─╮
    │  opened  ├─── 1      Without an operator, this bond has dimension 1.
    ╰──────────┴─── 2
    """
    left, size, right = top.shape
    product: Array = top.reshape(left * size, right).T @ opened.reshape(left * size, -1)
    return product.reshape(right, -1, opened.shape[-1])


def product_step(row: Array, site: Array, tensor: Array) -> Array:
    """Take the step of an overlap with a product vector, whose factor here is `site`.

    ╭─────╮    site
    │ row │     │
    ╰─────┴── tensor ── 0
    """
    contracted: Array = row @ (site @ tensor)
    return contracted


def trace_step(rows: Array, tensor: Array) -> Array:
    """Trace out one site: a `product_step` with the identity, which picks component 0.

    ╭──────╮     tr
    │ rows │     │            Several rows may be stacked on a further axis in front.
    ╰──────┴── tensor ── 0
    """
    traced: Array = rows @ tensor[:, 0]
    return traced


def partial_traces(
    tensors: Iterable[Array], log_scale: float = 0.0
) -> tuple[list[Array], list[float]]:
    """Trace out the first 0, 1, 2, … tensors of exp(log_scale) times an MPS.

    Each trace is a row on the bond that follows. Its size may be exponential in the number of
    sites, so the rows are returned with unit norm, beside the logarithms of their norms.
    """
    row = np.ones(1)
    rows = [row]
    logarithms = [log_scale]
    for tensor in tensors:
        row = trace_step(row, tensor)
        norm = max(math.sqrt(row @ row), math.ulp(0))
        row = row / norm
        rows.append(row)
        logarithms.append(logarithms[-1] + math.log(norm))
    return rows, logarithms


def core_matrix(core: Array) -> Array:
    """Return a core as the matrix with the rows (out, right bond) and columns (left bond, in)."""
    left, out, into, right = core.shape
    return core.transpose(1, 3, 0, 2).reshape(out * right, left * into)


def mirrored_core(core: Array) -> Array:
    """Return a core with its two bonds exchanged."""
    return core.transpose(3, 1, 2, 0)


def mirrored(tensors: list[Array]) -> list[Array]:
    """Return the tensors of an MPS as seen from its other end."""
    return [tensor.T for tensor in reversed(tensors)]
