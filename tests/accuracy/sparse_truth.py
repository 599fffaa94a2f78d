"""The truth for every quantity, from `dense` on sparse matrices. Nothing comes from the package."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from math import factorial

import dense
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator, eigs, expm_multiply


class Detector(dense.Detector):
    """One that does not depend on time, and so builds each of its matrices once."""

    @cached_property
    def _derivatives(self):
        return [dense.Detector.derivative(self, order) for order in (1, 2, 3)]

    def derivative(self, order, time=0.0):
        return self._derivatives[min(order, 3) - 1]

    def tilt(self, x):
        if self.dark_rate is not None:
            return np.expm1(x) * self.derivative(1)
        return x * self.derivative(1) + x**2 / 2 * self.derivative(2)


@dataclass
class Truth(dense.System):
    drive: tuple | None = None
    """A term of the Hamiltonian, and the function of time that multiplies it."""

    def __post_init__(self):
        super().__post_init__()
        self.driven, self._static = self.drive is not None, super().liouvillian()
        self._driving = self.driven and dense.System(self.drive[0]).liouvillian()
        self.trace = np.eye(self.hamiltonian.shape[0]).ravel()

    def liouvillian(self, time=0.0):
        if not self.driven:
            return self._static
        # Two products take less time than one sum of matrices.
        static, driving = map(aslinearoperator, (self._static, self._driving))
        return static + self.drive[1](time) * driving

    def without_white_noise(self):
        detectors = {
            name: each if each.dark_rate is not None else replace(each, efficiency=np.inf)
            for name, each in self.detectors.items()
        }
        return replace(self, detectors=detectors)

    def follow(self, generator, vector, duration):
        """Under a generator that is a function of the Liouvillian."""
        if self.driven:
            static, varying = generator(self._static), generator(self._static + self._driving)
            varying -= static
            slope = lambda t, y: static @ y + self.drive[1](t) * (varying @ y)  # noqa: E731
            return dense.solve(slope, vector + 0j, 0, duration)
        return dense.exponential(duration * generator(self._static), vector + 0j)

    def curve(self, vector, start, times):
        """The vector at each of some evenly spaced times."""
        vectors = [self.propagate(vector + 0j, start, times[0])]
        if not self.driven and len(times) > 1:
            return expm_multiply(self._static, vectors[0], 0, times[-1] - times[0], len(times))
        for begin, end in pairwise(times):
            vectors.append(self.propagate(vectors[-1], begin, end))
        return vectors

    @cached_property
    def rest(self):
        """The unique steady state, flattened."""
        mixed = self.trace / self.trace.sum()
        return linalg.solve(self._static + np.outer(mixed, self.trace), mixed)

    def steady(self):
        return self.rest.reshape(self.hamiltonian.shape)

    def integral(self, source, omega):
        """∫₀^∞ e^{(𝓛 + iω)τ} dτ on the part of `source` that decays."""
        shifted = np.outer(self.rest, self.trace) - self._static - 1j * omega * np.eye(len(source))
        return linalg.solve(shifted, source - (self.trace @ source) * self.rest)

    def log_moment(self, rho, name, x, duration):
        """With no duration, its growth."""
        tilt = self.detectors[name].tilt(x)
        if duration is None:
            return eigs(self._static + tilt, 1, which="LR", v0=self.rest, ncv=60)[0].real.item()
        return np.log(
            self.trace @ self.follow(lambda flow: flow + tilt, rho.ravel(), duration)
        ).real

    def series(self, rho, terms, duration):
        """The Taylor coefficients in x of the trace, under 𝓛 + Σₖ xᵏ terms[k]."""
        size = len(terms)
        raising = sum(
            sparse.kron(sparse.eye_array(size, k=-k), term) for k, term in enumerate(terms)
        )
        moved = self.follow(
            lambda flow: (sparse.kron(sparse.eye_array(size), flow) + raising).tocsr(),
            np.kron(np.eye(size)[0], rho.ravel()),
            duration,
        )
        return (moved.reshape(size, -1) @ self.trace).real

    def cumulants(self, rho, name, order, duration):
        if duration is None:
            return np.array(
                [self.polyspectrum(name * k, [0] * k).real for k in range(1, order + 1)]
            )
        terms = [self.detectors[name].derivative(k) / factorial(k) for k in range(1, order + 1)]
        series = self.series(rho, [0 * terms[0], *terms], duration)
        return np.array(
            [
                dense.cumulant(lambda part: series[len(part)] * factorial(len(part)), range(k))
                for k in range(1, order + 1)
            ]
        )

    def polyspectrum(self, names, omegas):
        """By perturbation theory in sources that oscillate with these frequencies, of sum zero."""
        states, rates, legs = {(): self.rest}, {}, range(len(names))
        for subset in (s for size in legs for s in combinations(legs, size + 1)):
            source = np.zeros_like(self.rest)
            for part in (s for size in range(len(subset)) for s in combinations(subset, size + 1)):
                others = states[tuple(leg for leg in subset if leg not in part)]
                if len({names[leg] for leg in part}) == 1:
                    source += self.detectors[names[part[0]]].derivative(len(part)) @ others
                source -= rates.get(part, 0) * others
            rates[subset] = self.trace @ source
            if len(subset) < len(names):
                states[subset] = self.integral(source, -sum(omegas[leg] for leg in subset))
        return rates[tuple(legs)]
