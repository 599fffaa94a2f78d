"""Evolution under a generator that is constant for a while."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import expm

from tncorr.common.arrays import EPSILON, Array
from tncorr.common.background import checkpoint
from tncorr.common.progress import Progress
from tncorr.engines.diagnostics import RunDiagnostics, expecting
from tncorr.engines.exact.exponential import exponential_action
from tncorr.engines.exact.generator import Generator
from tncorr.engines.exact.liouvillian import as_dense
from tncorr.engines.exact.system import ExactSystem

_LARGEST_EXPM = 4096
"""Beyond this size the few dense matrices of an exponential take gigabytes."""
_CACHE_BYTES = 2**28

_Exponentials = dict[float, Array]
"""Dense forward propagators, by their step. A backward evolution uses their transposes."""


class StaticEvolution:
    """The exponentials of one run: dense or in a Krylov space, whichever should be faster."""

    def __init__(
        self, system: ExactSystem, accuracy: float, reference: bool, progress: Progress
    ) -> None:
        self._system = system
        self._accuracy = accuracy
        self._progress = progress
        # A reference run makes each exponential as a cube, so that it rounds differently.
        self._factors_per_step = 3 if reference else 1
        self._exponentials: _Exponentials = {}
        self.diagnostics = RunDiagnostics()

    def __call__(
        self, generator: Generator, time: float, vector: Array, offsets: list[float]
    ) -> Iterator[Array]:
        """Yield the vector after each offset, under the generator as it is at `time`."""
        system = self._system
        rate = system.timeline.rate_at(time) * len(system.dims) ** 0.5
        rate += sum(source.decay + source.rate for source in generator.sources)
        self.diagnostics |= expecting(rounding=EPSILON * rate * offsets[-1])

        steps = np.diff([0.0, *offsets]).tolist()
        is_reusable = not (generator.sources or system.generator.driven)
        known = self._exponentials if is_reusable else {}
        missing = {_key(step) for step in steps if step} - known.keys()
        products = 8 + math.log2(1 + rate * max(steps))
        dense_seconds = len(missing) * (3e-5 + products * 5e-11 * generator.size**3)
        krylov_seconds = (20 + 3 * rate * offsets[-1]) * generator.seconds + 4e-5 * len(offsets)
        if generator.size <= _LARGEST_EXPM and dense_seconds <= krylov_seconds:
            return self._by_dense_steps(generator, time, vector, steps, known)

        self.diagnostics |= expecting(step=self._accuracy)
        tolerance = self._accuracy / system.side**0.5
        report = partial(self._progress.report, "evolving", total=offsets[-1])
        return exponential_action(generator.at(time).dot, vector, offsets, tolerance, report)

    def _by_dense_steps(
        self,
        generator: Generator,
        time: float,
        vector: Array,
        steps: list[float],
        known: _Exponentials,
    ) -> Iterator[Array]:
        matrix = as_dense(generator.at(time))
        if generator.backward:
            matrix = matrix.T
        for step in steps:
            checkpoint()
            key = _key(step)
            if step and key not in known:
                if len(known) * matrix.nbytes > _CACHE_BYTES:
                    known.clear()
                factor = expm(step / self._factors_per_step * matrix)
                known[key] = np.linalg.matrix_power(factor, self._factors_per_step)
            if step:
                vector = vector @ known[key] if generator.backward else known[key] @ vector
            yield vector


def _key(step: float) -> float:
    """Steps that differ only by rounding share an exponential."""
    return float(f"{step:.13e}")
