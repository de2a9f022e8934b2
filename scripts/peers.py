"""PE-AltMin, MO-AltMin and WMMSE as a Python user runs them today: NumPy and pymanopt, one channel at a time.

The first two are written from Yu, Shen, Zhang and Letaief (2016): random starts, the top singular vectors as the
targets, equal power, and an outer tolerance of 1e-3. `benchmark.py` times them.
"""

from collections.abc import Callable

import numpy as np
import pymanopt
from pymanopt.manifolds import ComplexCircle
from pymanopt.optimizers import ConjugateGradient

TOLERANCE = 1e-3

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]


def pe_altmin(target: np.ndarray, analog: np.ndarray) -> np.ndarray:
    while True:
        left, _, right = np.linalg.svd(analog.conj().T @ target, full_matrices=False)
        baseband = left @ right
        rotated = target @ baseband.conj().T
        before = np.linalg.norm(rotated - analog) ** 2
        analog = np.exp(1j * np.angle(rotated))
        if before - np.linalg.norm(rotated - analog) ** 2 <= TOLERANCE:
            return analog @ baseband


def _best_analog(target: np.ndarray, analog: np.ndarray, baseband: np.ndarray) -> tuple[np.ndarray, float]:
    manifold = ComplexCircle(analog.size)

    @pymanopt.function.numpy(manifold)
    def cost(point: np.ndarray) -> float:
        return float(np.linalg.norm(point.reshape(analog.shape) @ baseband - target) ** 2)

    @pymanopt.function.numpy(manifold)
    def gradient(point: np.ndarray) -> np.ndarray:
        return 2 * ((point.reshape(analog.shape) @ baseband - target) @ baseband.conj().T).ravel()

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    result = ConjugateGradient(verbosity=0).run(problem, initial_point=analog.ravel())
    return result.point.reshape(analog.shape), result.cost


def mo_altmin(target: np.ndarray, analog: np.ndarray) -> np.ndarray:
    while True:
        baseband = np.linalg.pinv(analog) @ target
        before = np.linalg.norm(analog @ baseband - target) ** 2
        analog, after = _best_analog(target, analog, baseband)
        if before - after <= TOLERANCE:
            return analog @ baseband


def design(fit: Fit, channel: np.ndarray, streams: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The precoder, of unit power, and the combiner for one channel, with as many chains as streams."""
    left, _, right = np.linalg.svd(channel, full_matrices=False)
    precoder, combiner = (
        fit(target, np.exp(2j * np.pi * rng.random(target.shape)))
        for target in (right[:streams].conj().T, left[:, :streams])
    )
    return precoder / np.linalg.norm(precoder), combiner


def wmmse(channel: np.ndarray, tolerance: float = 1e-4) -> np.ndarray:
    """Shi, Razaviyayn, Luo and He (2011) for single-antenna users [user, tx], at unit power and noise.

    It starts from the matched filter, and finds the multiplier by bisection on one eigendecomposition.
    """
    precoder, before = channel.conj().T / np.linalg.norm(channel), -np.inf
    while True:
        received = channel @ precoder
        filters = received.diagonal() / (1 + (abs(received) ** 2).sum(1))
        weights = 1 / (1 - (filters.conj() * received.diagonal()).real)
        if (rate := np.log2(weights).sum()) - before <= tolerance:
            return precoder
        values, vectors = np.linalg.eigh((channel.conj().T * (weights * abs(filters) ** 2)) @ channel)
        target = vectors.conj().T @ (channel.conj().T * (weights * filters))
        powers = (abs(target) ** 2).sum(1)
        low, high = 0.0, powers.sum() ** 0.5
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if (powers / (values + middle) ** 2).sum() > 1 else (low, middle)
        precoder, before = vectors @ (target / (values + high)[:, None]), rate
