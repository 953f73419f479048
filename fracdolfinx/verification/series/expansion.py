"""A sum over the products of the axes' modes: its values, its norms and its tail."""

import math
from collections.abc import Sequence

import numpy as np

from fracdolfinx.support.arrays import Floats
from fracdolfinx.verification.series.modes import Axis, transform


class Expansion:
    """u(x) = Σ aⱼ φⱼ(x): an exact solution at one time, as a callable of x with shape (3, n).

    Attributes:
        l2_norm: ‖u‖.
        h1_seminorm: ‖∇u‖, which is infinite near a Dirac mass in 2D and 3D.
        tail: Estimates of the L² norm and H¹ seminorm of what the sum leaves out. They are the
            size of its two highest polynomial degrees, so mostly far too large.
        tails_by_segment: For each axis, what each segment adds to the squares of those two.
    """

    def __init__(self, axes: Sequence[Axis], amplitudes: Floats, has_gradient: bool) -> None:
        self._axes, dim, size = axes, len(axes), axes[0].degree + 1
        energy = amplitudes**2
        slope = sum(_along(energy, i) @ axis.eigenvalues for i, axis in enumerate(axes))
        self.l2_norm = math.sqrt(energy.sum())
        self.h1_seminorm = math.sqrt(slope) if has_gradient else math.inf

        coefficients = transform(amplitudes, [axis.modes for axis in axes])
        energy, top = coefficients**2, np.array([size - 2, size - 1])
        self.tails_by_segment = []
        for i, axis in enumerate(axes):
            last = _along(energy, i).reshape(-1, size)[:, top]
            slopes = last @ (16 * top**2 - 4) / axis.widths**2
            self.tails_by_segment.append(np.array([last.sum(axis=1), slopes]))
        l2_tail, h1_tail = np.sqrt(np.hstack(self.tails_by_segment).sum(axis=1)).tolist()
        self.tail = l2_tail, h1_tail if has_gradient else math.inf

        # Powers are quicker to evaluate, and lose few digits at these degrees.
        coefficients = transform(amplitudes, [axis.modes_in_powers() for axis in axes])
        split = coefficients.reshape([n for axis in axes for n in (len(axis.widths), size)])
        by_box = split.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2))
        self._boxes = np.ascontiguousarray(by_box).reshape(-1, size**dim)

    def __call__(self, x: Floats) -> Floats:
        return self.with_gradient(x)[0]

    def with_gradient(self, x: Floats) -> tuple[Floats, Floats]:
        """u (...) and ∇u (dim, ...) at x (dim or 3, ...)."""
        x, dim = np.asarray(x, dtype=float), len(self._axes)
        points = x.reshape(len(x), math.prod(x.shape[1:]))
        terms = np.empty((1 + dim, points.shape[1]))
        step = 2**18 // self._boxes.shape[1]
        for start in range(0, points.shape[1], step):
            terms[:, start : start + step] = self._evaluate(points[:, start : start + step])
        return terms[0].reshape(x.shape[1:]), terms[1:].reshape(dim, *x.shape[1:])

    def _evaluate(self, x: Floats) -> list[Floats]:
        segments = [axis.segment(x[i]) for i, axis in enumerate(self._axes)]
        tables = [axis.powers(x[i], segments[i]) for i, axis in enumerate(self._axes)]
        boxes = np.ravel_multi_index(segments, [len(axis.widths) for axis in self._axes])
        count, size = len(boxes), self._axes[0].degree + 1
        # The first axis costs the most, and matmul is the quickest way through it.
        first = tables[0].transpose(2, 0, 1).copy()
        product = first @ self._boxes[boxes].reshape(count, size, -1)
        terms = list(product.transpose(1, 2, 0).copy())
        for values, slopes in tables[1:]:
            parts = [term.reshape(size, -1, count) for term in terms]
            terms = [np.einsum("kn,krn->rn", values, part) for part in parts]
            terms.append(np.einsum("kn,krn->rn", slopes, parts[0]))
        return [term[0] for term in terms]


def _along(tensor: Floats, axis: int) -> Floats:
    """The sums over all other axes."""
    return tensor.sum(axis=tuple(i for i in range(tensor.ndim) if i != axis))
