"""The moments of one or two windows against the Chebyshev polynomials of some panels.

For two legs, the first at s and the second at s + τ, the moment is

    ∫₀^∞ dτ T_n(τ) ∫ ds T_m(s) f(s) g(s + τ).

The correlator's kink at equal times lies on the boundary τ = 0, and every kink of the integrand
is an edge of the Gauss rule, so the integration keeps its full order.
"""

from collections.abc import Hashable

import numpy as np

from tncorr.common.arrays import Array
from tncorr.numerics.polynomials import chebyshev_basis, gauss_rule, subdivide, to_legendre
from tncorr.signals.correlators.panels import Panels
from tncorr.signals.correlators.windows import Window

_POINTS_AT_ONCE = 200_000
_REMEMBERED_BYTES = 2**26

# A fit asks for the same moments at every iteration.
_remembered: dict[Hashable, Array] = {}
_remembered_bytes = 0


def single_moments(f: Window, times: Panels, accuracy: float) -> Array:
    """Shape (panel, order)."""
    return np.asarray(_across(f, None, np.zeros(1), times, accuracy)[0])


def pair_moments(f: Window, g: Window, times: Panels, lags: Panels, accuracy: float) -> Array:
    """Shape (time panel, order, lag panel, order). A `times` of degree 0 stands for all times."""
    global _remembered_bytes
    key = (
        (f.key, g.key, g.end - f.end, accuracy),
        ((times.edges - f.end).tobytes() if times.degree else None, times.degree),
        (lags.edges.tobytes(), lags.degree),
    )
    if (moments := _remembered.get(key)) is None:
        if _remembered_bytes > _REMEMBERED_BYTES:
            _remembered.clear()
            _remembered_bytes = 0
        moments = _remembered[key] = _pair_moments(f, g, times, lags, accuracy)
        _remembered_bytes += moments.nbytes + 1000
    return moments


def _order(accuracy: float) -> int:
    return min(24, int(8 - 1.25 * np.log10(accuracy)))


def _pair_moments(f: Window, g: Window, times: Panels, lags: Panels, accuracy: float) -> Array:
    # The outer variable is τ − delay, the difference of the positions in the two windows.
    delay = g.end - f.end
    lattice = None if times.degree else _lattice_overlaps(f, g)
    low = max(-delay, -g.length)
    high = f.length
    panel_edges = lags.edges - delay

    def integrand(differences: list[Array], order: int) -> tuple[Array, Array, Array]:
        edges = np.concatenate([[low, high], *(part.ravel() for part in differences)])
        edges = np.unique(np.clip(edges, low, high))
        edges = edges[np.append(np.diff(edges) > 1e-13 * (high - low), True)]
        nodes, weights = gauss_rule(edges, order)
        if lattice is None:
            values = _across(f, g, nodes.ravel(), times, accuracy)
        else:
            values = np.interp(nodes, *lattice)
        return nodes, weights, values.reshape(*nodes.shape, -1)

    own_edges = np.clip(times.edges - f.end, -f.length, 0) if times.degree else np.zeros(0)
    first = _thinned(f.mesh)
    second = _thinned(g.mesh)
    seeds = [
        panel_edges,
        g.mesh[[0, -1], None] - np.append(first, own_edges),
        second[:, None] - f.mesh[[0, -1]],
    ]
    if f.degree or g.degree or len(f.breaks) + len(g.breaks) > 4:
        seeds.append(second[:, None] - first)
    nodes, weights, values = integrand(seeds, _order(accuracy))
    if f.rough or g.rough:
        # Finely sampled smooth filters are smooth enough; others need an edge at every kink.
        tails = np.abs(to_legendre(nodes.shape[1])[-3:] @ values[..., :: times.degree + 1])
        if tails.sum(axis=(1, 2)) @ weights.sum(axis=1) > accuracy:
            smooth = np.unique(
                np.clip(
                    np.concatenate([part.ravel() for part in seeds[:1]] + [[low, high]]), low, high
                )
            )
            kinks = lattice[0] if lattice else g.mesh[:, None] - np.append(f.mesh, own_edges)
            order = (f.degree + g.degree) // 2 + 4
            nodes, weights, values = integrand(
                [subdivide(smooth, 24), kinks, *_decay_edges(f, g)], order
            )
    panel = lags.locate(nodes.mean(axis=1) + delay)
    basis = lags.basis(nodes + delay, panel[:, None]) * weights[..., None]
    moments = np.zeros((len(lags), lags.degree + 1, values.shape[2]))
    np.add.at(moments, panel, basis.swapaxes(1, 2) @ values)
    return moments.reshape(*moments.shape[:2], len(times), -1).transpose(2, 3, 0, 1)


def _lattice_overlaps(f: Window, g: Window) -> tuple[Array, Array] | None:
    """For two staircases with even steps, the corners of ∫ dx f(x) g(x + shift), a polygon."""
    if f.sharp or g.sharp or f.degree or g.degree or f.decay or g.decay:
        return None
    widths = np.concatenate([np.diff(f.mesh), np.diff(g.mesh)])
    if np.ptp(widths) > 1e-10 * widths[0]:
        return None
    first, second = (window((window.mesh[1:] + window.mesh[:-1]) / 2) for window in (f, g))
    overlaps = np.pad(np.correlate(second, first, "full") * widths.mean(), 1)
    return np.linspace(-g.length, f.length, len(overlaps)), overlaps


def _decay_edges(f: Window, g: Window) -> list[Array]:
    """Outer edges fine enough for a low-order rule on an exponential window."""
    edges = []
    if f.decay and not f.rough:
        edges.append(g.mesh[[0, -1], None] - subdivide(f.mesh, 24))
    if g.decay and not g.rough:
        edges.append(subdivide(g.mesh, 24)[:, None] - f.mesh[[0, -1]])
    return edges


def _thinned(mesh: Array) -> Array:
    return mesh if len(mesh) <= 24 else mesh[np.linspace(0, len(mesh) - 1, 5).astype(int)]


def _across(f: Window, g: Window | None, shifts: Array, times: Panels, accuracy: float) -> Array:
    """∫ dx T_m(x) f(x) g(x + shift), of shape (shift, panel, order)."""
    moments = np.zeros((len(shifts), len(times), times.degree + 1))
    if g is not None and (f.sharp or g.sharp):
        x, weight = (0 * shifts, g(shifts)) if f.sharp else (-shifts, f(-shifts))
        hit = times.locate(x + f.end)
        moments[np.arange(len(x)), hit] = weight[:, None] * times.basis(x + f.end, hit)
        return moments
    windows = [f] if g is None else [f, g]
    degree = sum(window.degree for window in windows)
    meshes = [window.mesh for window in windows]
    parts = 1
    if not (times.degree or any(window.decay for window in windows)):
        order = degree // 2 + 1
    elif any(window.rough for window in windows):
        order = degree // 2 + 4
        parts = 24
        meshes = [w.mesh if w.rough else subdivide(w.mesh, parts) for w in windows]
    else:
        order = _order(accuracy) + degree // 4
    for panel in range(len(times)):
        start, stop = times.edges[panel : panel + 2] - f.end if times.degree else (-f.length, 0)
        own = np.union1d(np.linspace(start, stop, parts + 1), np.clip(meshes[0], start, stop))
        chunk = max(1, _POINTS_AT_ONCE // (order * (len(own) + len(meshes[-1]))))
        for begin in range(0, len(shifts), chunk):
            shift = shifts[begin : begin + chunk, None]
            edges = np.tile(own, (len(shift), 1))
            low = np.full_like(shift, max(start, -f.length))
            high = np.full_like(shift, min(stop, 0))
            if g is not None:
                edges = np.sort(np.hstack([edges, meshes[1] - shift]), axis=1)
                low = np.maximum(low, -g.length - shift)
                high = np.minimum(high, -shift)
            edges = np.clip(edges, low, np.maximum(low, high))
            # Only pieces of positive width are integrated; most are outside one of the windows.
            row, piece = np.nonzero(np.diff(edges))
            x, weight = gauss_rule(
                np.stack([edges[row, piece], edges[row, piece + 1]], axis=1), order
            )
            x, weight = x[:, 0], weight[:, 0] * f(x[:, 0])
            if g is not None:
                weight = weight * g(x + shift[row])
            basis = chebyshev_basis((x - start) / (stop - start), times.degree)
            np.add.at(moments[begin:, panel], row, np.einsum("pq,pqm->pm", weight, basis))
    return moments
