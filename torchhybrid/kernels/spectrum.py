"""Eigenvalues of a small Hermitian matrix: Householder's reduction, then QL steps with implicit shifts.

At 16 x 16, LAPACK spends most of its time on overhead.
"""

import math

import numpy as np

from torchhybrid.kernels.compiling import Array, loop
from torchhybrid.kernels.matrices import blank, scaled, squared, trace

MOST_STEPS = 60  # for one eigenvalue, which takes about two
ROUNDING = 1e-16


@loop
def _tridiagonalise(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The diagonal, the real subdiagonal, the reflectors as rows of norm √2, and the phases that make it real."""
    size = len(matrix)
    main, sub, reflectors = np.zeros(size), np.zeros(size), blank(size, size)
    phases, moved = np.ones(size, np.complex128), np.zeros(size, np.complex128)
    for k in range(size - 1):
        norm, head = 0.0, math.sqrt(squared(matrix[k + 1, k]))
        for i in range(k + 1, size):
            norm += squared(matrix[i, k])
        norm, phase = math.sqrt(norm), matrix[k + 1, k] * (1 / head) if head > 1e-140 else 1 + 0j
        if norm < 1e-140:
            continue
        sub[k], phases[k + 1], unit = norm, -phase * phases[k], 1 / math.sqrt(norm * (norm + head))
        for i in range(k + 1, size):
            reflectors[k, i] = (matrix[i, k] + phase * (norm * (i == k + 1))) * unit
        along = 0.0
        for i in range(k + 1, size):
            total = 0j
            for j in range(np.uint64(k + 1), np.uint64(size)):
                total += matrix[i, j] * reflectors[k, j]
            moved[i] = total
            along += (reflectors[k, i].conjugate() * total).real / 2
        for i in range(k + 1, size):
            moved[i] -= along * reflectors[k, i]
        for i in range(k + 1, size):
            own, other = reflectors[k, i], moved[i]
            for j in range(np.uint64(k + 1), np.uint64(i + 1)):
                matrix[i, j] -= own * moved[j].conjugate() + other * reflectors[k, j].conjugate()
                matrix[j, i] = matrix[i, j].conjugate()
    for i in range(size):
        main[i] = matrix[i, i].real
    return main, sub, reflectors, phases


@loop
def _diagonalise(main: Array, sub: Array) -> Array:
    """The eigenvectors as rows; `main` becomes the eigenvalues. The matrix has a trace of 1."""
    size = len(main)
    vectors = np.zeros((size, size))
    for i in range(size):
        vectors[i, i] = 1
    for first in range(size):
        for _ in range(MOST_STEPS):
            last = first
            while last < size - 1 and abs(sub[last]) > ROUNDING * (abs(main[last]) + abs(main[last + 1]) + ROUNDING):
                last += 1
            if last == first:
                break
            ratio = (main[first + 1] - main[first]) / (2 * sub[first])
            bulge = main[last] - main[first] + sub[first] / (ratio + math.copysign(math.sqrt(ratio * ratio + 1), ratio))
            sine, cosine, change = 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):
                across, kept = sine * sub[i], cosine * sub[i]
                sub[i + 1] = radius = math.sqrt(across * across + bulge * bulge)
                sine, cosine = (across / radius, bulge / radius) if radius > 0 else (0.0, 1.0)
                lower = main[i + 1] - change
                radius = (main[i] - lower) * sine + 2 * cosine * kept
                change, bulge = sine * radius, cosine * radius - kept
                main[i + 1] = lower + change
                for n in range(size):
                    own, other = vectors[i, n], vectors[i + 1, n]
                    vectors[i, n], vectors[i + 1, n] = cosine * own - sine * other, sine * own + cosine * other
            main[first] -= change
            sub[first], sub[last] = bulge, 0.0
    return vectors


@loop
def spectrum(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors of a semidefinite matrix."""
    size, scale = len(matrix), max(trace(matrix), 1e-300)
    main, sub, reflectors, phases = _tridiagonalise(scaled(1 / scale, matrix))
    rows = _diagonalise(main, sub)
    values, real, imag = np.empty(size), np.empty((size, size)), np.empty((size, size))
    for place in range(size):
        top = 0
        for i in range(size):
            top = i if main[i] > main[top] else top
        values[place], main[top] = main[top] * scale, -np.inf
        for i in range(size):
            real[i, place], imag[i, place] = phases[i].real * rows[top, i], phases[i].imag * rows[top, i]
    along_real, along_imag = np.empty(size), np.empty(size)
    for k in range(size - 2, -1, -1):
        for n in range(size):
            along_real[n] = along_imag[n] = 0
        for i in range(k + 1, size):
            x, y = reflectors[k, i].real, reflectors[k, i].imag
            for n in range(size):
                along_real[n] += x * real[i, n] + y * imag[i, n]
                along_imag[n] += x * imag[i, n] - y * real[i, n]
        for i in range(k + 1, size):
            x, y = reflectors[k, i].real, reflectors[k, i].imag
            for n in range(size):
                real[i, n] -= x * along_real[n] - y * along_imag[n]
                imag[i, n] -= x * along_imag[n] + y * along_real[n]
    vectors = blank(size, size)
    for i in range(size):
        for n in range(size):
            vectors[i, n] = complex(real[i, n], imag[i, n])
    return values, vectors
