"""From what was heard through some beams to a link's mean and the covariance of its error.

Each estimator but least squares is the Gaussian posterior under a prior covariance C of the link's rows:

    mean = Y (P^H C P + σ² I)⁻¹ P^H C,     covariance = C - C P (P^H C P + σ² I)⁻¹ P^H C.
"""

from typing import Any

import torch
from torch import Tensor

from torchhybrid.channels.arrays import Array, antenna_count, has_positions
from torchhybrid.ops.floors import DOUBLE_FLOOR
from torchhybrid.ops.linalg import DOUBLE, energy, identity, inverse_root, safe_reciprocal, shifted, squared, trace
from torchhybrid.ops.phases import phasor
from torchhybrid.runtime.checks import (
    as_level,
    as_matrices,
    common_batch,
    complex_dtype,
    device_of,
    require_covariance,
    require_finite,
    suggestion,
)
from torchhybrid.runtime.modes import exact

ESTIMATORS = ("ls", "lmmse", "omp", "sparse")
OVERSAMPLING = 2  # directions for each antenna, along each side of the array
SPARSE_STEPS = 6  # more make the prior sparser, and too sure of itself
# What each sparse prior has missed: paths near the noise, and more as the paths that it found use up the beams.
# Lower figures gain rate, and break the outage more often than the covariance says.
MISSED = {"sparse": (1.0, 1.1, 3), "omp": (3.0, 2.0, 2)}
MOST_ROWS = 4  # more rows make a fit surer, but a band's are nearly copies of each other
NEAR_THE_NOISE = 1.2  # of its energy; OMP stops at such a residual
LOADING = 1e-10  # of the beams' Gram matrix, for beams that repeat each other


def require_estimator(method: Any) -> None:
    if method not in ESTIMATORS:
        raise ValueError(f"Unknown estimator {method!r}. {suggestion(method, ESTIMATORS)}")


def _directions(array: Array, like: Tensor) -> Tensor:
    """Rows [atoms, tx] of modulus 1 on an even grid of spatial frequencies, so no convention matters."""
    atoms = like.new_ones((1, 1))
    for side in array if isinstance(array, tuple | list) else (array,):
        count = OVERSAMPLING * side if side > 1 else 1
        index = torch.arange(count, dtype=torch.float64, device=like.device)
        atoms = torch.kron(atoms, phasor(2 * torch.pi / count * index[:, None] * index[:side]))
    return atoms


def _whitening(heard_covariance: Tensor, noise: Tensor) -> Tensor:
    return inverse_root(shifted(heard_covariance, noise + 1e-14 * trace(heard_covariance)))


def _posterior(observed: Tensor, beams: Tensor, noise: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    white = _whitening(beams.mH @ prior @ beams, noise)
    seen = white @ beams.mH @ prior
    gain = white.mH @ seen
    rest = identity(prior.shape[-1], prior) - beams @ gain  # this form stays semidefinite under rounding
    return observed @ gain, rest.mH @ prior @ rest + noise[..., None, None] * gain.mH @ gain


def _gain(observed: Tensor, beams: Tensor, noise: Tensor) -> Tensor:
    """The mean gain of an entry. One that the noise hides is taken to be as large as could be hidden."""
    rows, count = observed.shape[-2:]
    heard = (energy(observed) / rows - count * noise).maximum((count / rows) ** 0.5 * noise)
    return heard / energy(beams).clamp_min(DOUBLE_FLOOR)


def _sparse_powers(observed: Tensor, seen: Tensor, noise: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Sparse Bayesian learning (Tipping, 2001): each direction's power, and how many are in effect in use."""
    powers = (gain / seen.shape[-2])[..., None].expand(*gain.shape, seen.shape[-2])
    for _ in range(SPARSE_STEPS):
        white = _whitening(seen.mH @ (powers[..., None] * seen), noise)
        atoms = seen @ white.mH
        expected = squared(atoms).sum(-1)
        powers = powers * squared(observed @ white.mH @ atoms.mH).mean(-2) * safe_reciprocal(expected)
    return powers, (powers * expected).sum(-1)


def _greedy_powers(observed: Tensor, seen: Tensor, noise: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonal matching pursuit, until the rest is noise: each picked direction's power, and their count."""
    rows, count = observed.shape[-2:]
    with torch.no_grad():
        picked, rest = torch.zeros((*gain.shape, seen.shape[-2]), dtype=torch.bool, device=gain.device), observed
        atoms, sizes = seen.expand(*gain.shape, -1, -1), squared(seen).sum(-1)
        for step in range(max(count // 2, 1)):
            going = energy(rest) > NEAR_THE_NOISE * rows * (count - step) * noise
            best = (squared(rest @ seen.mH).sum(-2) * safe_reciprocal(sizes)).masked_fill(picked, -1).argmax(-1)
            new = (torch.arange(picked.shape[-1], device=gain.device) == best[..., None]) & going[..., None]
            unit = (atoms * new[..., None]).sum(-2, keepdim=True)
            unit, picked = unit * safe_reciprocal(energy(unit)).sqrt()[..., None, None], picked | new
            rest, atoms = (part - part @ unit.mH @ unit for part in (rest, atoms))
    wide = gain[..., None] * picked
    white = _whitening(seen.mH @ (wide[..., None] * seen), noise)
    return squared(observed @ white.mH @ white @ seen.mH).mean(-2) * wide**2, picked.sum(-1)


def _sparse_prior(observed: Tensor, beams: Tensor, noise: Tensor, array: Array, method: str) -> Tensor:
    """The directions that were found, and an even floor for those that were not.

    Without the floor, the covariance is far too small just where a design puts its power.
    """
    atoms, gain, count = _directions(array, beams), _gain(observed, beams, noise), beams.shape[-1]
    powers, used = (_sparse_powers if method == "sparse" else _greedy_powers)(observed, atoms @ beams, noise, gain)
    weak, crowded, exponent = MISSED[method]
    floor = gain * (crowded * used / count) ** exponent / min(observed.shape[-2], MOST_ROWS) ** 0.5
    floor = floor + weak * used * noise / energy(beams).clamp_min(DOUBLE_FLOOR)
    return shifted(atoms.mH @ (powers[..., None] * atoms), torch.where(used < 1, gain, floor.minimum(gain)))


def _learned_prior(examples: Any, tx: int, device: torch.device) -> Tensor:
    """The covariance of the examples' rows, drawn towards a multiple of I the more, the fewer they are."""
    examples = as_matrices("examples", examples, "rows, tx", device).to(device, DOUBLE)
    if examples.shape[-1] != tx or not examples.numel():
        raise ValueError(f"examples has shape {list(examples.shape)} but must be [..., rows, {tx}], like the link.")
    require_finite("examples", examples)
    rows = examples.flatten(0, -2)
    return shifted(rows.mH @ rows, energy(rows) / len(rows)) / (len(rows) + tx)


@exact
def estimate_link(
    observed: Any,
    beams: Any,
    noise_power: Any,
    method: str = "sparse",
    *,
    prior: Any = None,
    examples: Any = None,
    array: Array | None = None,
    wideband: bool = False,
) -> tuple[Tensor, Tensor]:
    """The mean [..., rows, tx] of a link, and the covariance [..., tx, tx] of the error in each row. Differentiable.

    Args:
        observed: link @ beams + noise, [..., rows, beams].
        beams: [..., tx, beams].
        noise_power: of each entry of `observed`; a number, or a tensor over the batch.
        method: "ls" (least squares), "lmmse", or "omp" or "sparse" (Bayesian learning) for a link of few paths.
        prior, examples: for "lmmse", E[h^H h] of a row [..., tx, tx], or links [..., rows, tx] to learn it from.
            Without either, all directions are equally likely.
        array: (columns, rows) of a planar array.
        wideband: `observed` is [..., subcarrier, rows, beams]. The subcarriers share their directions, and one
            covariance [..., 1, tx, tx].

    Examples:
        >>> beams = torch.eye(16, dtype=h_ps.dtype)[:, :8]
        >>> [part.shape for part in estimate_link(h_ps @ beams, beams, 0.1)]
        [torch.Size([8, 2, 16]), torch.Size([8, 16, 16])]
    """
    require_estimator(method)
    observed = as_matrices("observed", observed, "subcarrier, " * wideband + "rows, beams", device_of(observed, beams))
    beams, shape = as_matrices("beams", beams, "tx, beams", observed.device), observed.shape
    (tx, count), dtype = beams.shape[-2:], complex_dtype([observed])
    if count != shape[-1] or not count:
        raise ValueError(f"observed is {list(shape)} and beams {list(beams.shape)}; both must end in the beams.")
    if has_positions(array) or antenna_count(array or tx) != tx:
        raise ValueError(f"array must be {tx} or (columns, rows) of as many antennas, as in beams, but is {array}.")
    if (prior is not None) + (examples is not None) > (method == "lmmse"):
        raise ValueError('Only "lmmse" takes a prior, and then either prior or examples.')
    require_finite("observed", observed)
    require_finite("beams", beams)
    observed, beams = (observed.flatten(-3, -2) if wideband else observed).to(DOUBLE), beams.to(observed.device, DOUBLE)
    noise = as_level("noise_power", noise_power, observed.device)
    common_batch({"observed": observed.shape[:-2], "beams": beams.shape[:-2], "noise_power": noise.shape})
    gain, eye = _gain(observed, beams, noise), identity(tx, beams)
    if method in ("sparse", "omp"):
        prior = _sparse_prior(observed, beams, noise, array or tx, method)
    elif examples is not None:
        prior = _learned_prior(examples, tx, observed.device)
    elif prior is not None:
        prior = require_covariance("prior", as_matrices("prior", prior, "tx, tx").to(beams.device), tx).to(DOUBLE)
    if method == "ls":
        gram = beams.mH @ beams
        inverse = torch.linalg.solve_ex(shifted(gram, LOADING * trace(gram) + DOUBLE_FLOOR), beams.mH).result
        unseen = eye - beams @ inverse
        mean, covariance = (
            observed @ inverse,
            noise[..., None, None] * inverse.mH @ inverse + gain[..., None, None] * unseen.mH @ unseen,
        )
    else:
        mean, covariance = _posterior(observed, beams, noise, gain[..., None, None] * eye if prior is None else prior)
    covariance = covariance.expand(*mean.shape[:-2], tx, tx)
    if wideband:
        mean, covariance = mean.unflatten(-2, shape[-3:-1]), covariance[..., None, :, :]
    return mean.to(dtype), covariance.to(dtype)
