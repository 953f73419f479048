"""The solution within a subspace, and the estimate of its error.

The exact solution is Σ φ(B) A⁻¹b over the loads, where φ(θ) = y(1/θ − σ) / θ and y(λ) is how a mode
evolves. With T = Y Θ Yᵀ, the subspace gives V Y φ(Θ) YᵀVᵀb. Their difference is exactly

    φ(B) r₀ + Σₖ ψₖ(B) rₖ,    ψₖ(θ) = Σⱼ Yₖⱼ (YᵀVᵀb)ⱼ (φ(θ) − φ(θⱼ)) / (θ − θⱼ),

where r₀ and rₖ are what the subspace lacks of A⁻¹b and of Bvₖ. In L², each term is at most
max √θ |ψₖ(θ)| times the defect ‖rₖ‖_A, and the maximum is found by sampling the spectrum's range.
"""

from dataclasses import dataclass

import numpy as np

from fracdolfinx.methods.modal.lanczos.loads import Propagator
from fracdolfinx.methods.modal.lanczos.subspace import Subspace
from fracdolfinx.support.arrays import Floats

ROUNDING = 2e-15
_SAMPLES = np.concatenate([np.geomspace(1e-7, 0.1, 19), np.linspace(0.15, 0.97, 10), [1.001]])
_BEYOND = np.array([0.7, 0.3, 0])
_COINCIDENT = 1e-13  # a sample this near a Ritz value gives no divided difference


@dataclass(frozen=True)
class RitzPairs:
    """The eigenpairs of T, as approximate modes of (K, M).

    Attributes:
        inverses: θ = 1 / (λ + σ), rising.
        rotation: Y.
        coordinates: Of each load, in modes that are orthonormal in M.
    """

    eigenvalues: Floats
    inverses: Floats
    rotation: Floats
    coordinates: Floats

    @classmethod
    def of(cls, subspace: Subspace) -> "RitzPairs":
        inverses, rotation = np.linalg.eigh(subspace.projected)
        inverses = np.maximum(inverses, 1e-17 * inverses.max(initial=0))
        eigenvalues = np.maximum(1 / inverses - subspace.shift, subspace.lower_bound)
        coordinates = subspace.coordinates @ rotation / np.sqrt(inverses)
        return cls(eigenvalues, inverses, rotation, coordinates)

    def in_basis(self, amplitudes: Floats) -> Floats:
        """From coefficients of the modes to those of V."""
        return amplitudes / np.sqrt(self.inverses) @ self.rotation.T


def error_terms(
    subspace: Subspace, ritz: RitzPairs, propagator: Propagator, evolved: Floats, norms: Floats
) -> Floats:
    """The bound on each term of the error, by time and direction.

    Args:
        evolved: `propagator` at the Ritz values.
        norms: What the error is measured against, by time.
    """
    shift, lowest = subspace.shift, ritz.eigenvalues[-1]
    within = np.maximum(
        1 / (ritz.inverses[-1] * _SAMPLES) - shift, subspace.lower_bound * (lowest < 0)
    )
    beyond = lowest * _BEYOND if lowest > 0 else within[-1:]
    samples = np.concatenate([within, beyond])
    inverses = 1 / (samples + shift)
    sampled = propagator(samples)
    at_samples = (sampled / inverses)[..., None]
    at_ritz = (evolved / ritz.inverses)[..., None, :]

    gaps = inverses[:, None] - ritz.inverses
    gaps[np.abs(gaps) < _COINCIDENT * ritz.inverses] = np.inf
    factors = (ritz.coordinates * np.sqrt(ritz.inverses))[:, None, None, :] / gaps
    psi = ((at_samples - at_ritz) * factors).sum(axis=0) @ ritz.rotation.T
    blur = (np.abs(sampled) / inverses)[..., None] + (np.abs(evolved) / ritz.inverses)[..., None, :]
    noise = ROUNDING * (blur * np.abs(factors)).sum(axis=(0, 3))
    psi = np.maximum(np.abs(psi) - noise[..., None], 0)
    weights = np.concatenate([np.abs(at_samples[..., 0]).transpose(1, 2, 0), psi], axis=-1)
    weights *= np.sqrt(inverses)[:, None]

    # A slower mode that the basis has yet to find would outlast the rest. It is ruled out down to
    # an amplitude of rtol times the data's; below that, rounding could have put it there.
    reach = np.tensordot(np.linalg.norm(ritz.coordinates, axis=1), np.abs(sampled), axes=1)
    discount = norms[:, None] / np.maximum(reach[:, len(within) :], norms[:, None])
    weights[:, len(within) :] *= discount[..., None] * ~subspace.solved
    return weights.max(axis=1) * subspace.defects
