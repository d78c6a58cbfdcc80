"""Benchmarks of optdmd beside its peers, and the examples of Askham and Kutz (2018).

With no arguments, runs a quick version of the parts that --help does not star. Needs the extra `bench`.
With --data FILE, fits your own record. `example4` and `picture` are the places to start reading.
"""

import contextlib
import importlib.util
import io
import multiprocessing
import os
import platform
import re
import reprlib
import shutil
import subprocess
import sys
import time
import tracemalloc
import warnings
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress, product
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import scipy.io
import scipy.signal
from numpy.linalg import norm
from numpy.random import default_rng
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import gaussian_filter
from scipy.optimize import curve_fit, least_squares, linear_sum_assignment
from scipy.special import erfc

import optdmd
from optdmd import DMD, opt_dmd

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series
    from xarray import DataArray

Array = NDArray[Any]  # real or complex, as the data are
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Rng = np.random.Generator
_Arrays = dict[str, Array]
_Score = dict[str, float]
_Call = Callable[[], object]
_Model = Callable[..., Array]
_Result = TypeVar("_Result")

METHODS: dict[str, Callable[..., DMD]] = {
    "exact": optdmd.exact_dmd,
    "fb": optdmd.fb_dmd,
    "tls": optdmd.tls_dmd,
    "optimized": partial(opt_dmd, project=True),
}


# Problems with known eigenvalues ============================================================================

ROTATION = np.array([[1.0, -2.0], [1.0, -1.0]])  # the system of Examples 1 and 3
LENGTHS = [2**k for k in range(6, 14)]  # the paper's numbers of snapshots
QUARTERS = [4.0**-k for k in range(1, 6)]  # the paper's variances in Examples 2 and 3
EVEN = np.arange(200.0)
LOG = np.geomspace(0.01, 100, 150)
DAYTIME = np.add.outer(24.0 * np.arange(25), np.arange(5)).ravel()  # five hours of each day
_WEEKS = 521  # the snapshots in the paper's ocean record


class Case(NamedTuple):
    """Snapshots (channels x times), their times, and the eigenvalues that made them."""

    X: Array
    t: Array
    truth: Array
    band: tuple[float, float] | None = None  # given only above the mean Nyquist frequency


def _with_conjugates(alpha: Array) -> Array:
    """Eigenvalues, followed by the conjugates of those that are not real."""
    oscillating = alpha[alpha.imag != 0]
    return np.append(alpha, oscillating.conj())


def waves(
    rng: Rng, t: Array, alpha: ArrayLike, n: int, noise: float, sizes: float | Floats = 1.0, real: bool = True
) -> Case:
    """Random unit modes on n channels, with noise relative to the RMS. Real data add the conjugates."""
    truth = np.asarray(alpha, complex)
    shape = (n, len(truth))
    modes = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    modes = sizes * modes / norm(modes, axis=0)
    X = modes @ np.exp(np.outer(truth, t - t.min()))

    errors: Array = rng.normal(size=X.shape)
    if real:
        X = X.real
        truth = _with_conjugates(truth)
    else:
        errors = errors + 1j * rng.normal(size=X.shape)
        errors /= np.sqrt(2)

    sigma = noise * norm(X) / np.sqrt(X.size)
    return Case(X + sigma * errors, t, truth)


def lines(rng: Rng, count: int, top: float, span: float = 200) -> Array:
    """Lightly damped eigenvalues, one in each of `count` bands of angular frequency below `top`."""
    decay = rng.uniform(0, 2, count) / span
    places = np.arange(count) + rng.uniform(0.2, 0.8, count)
    return -decay + 1j * top / count * places


def scattered(rng: Rng, m: int = 200) -> Array:
    """m random times, whose mean step is 1."""
    return np.sort(rng.uniform(0, m, m))


def bursts(rng: Rng, count: int = 8, length: float = 12) -> Array:
    """Random times in `count` bursts of 20."""
    starts = rng.uniform(0, 400, (count, 1))
    offsets = rng.uniform(0, length, (count, 20))
    return np.sort(starts + offsets, axis=None)


def standing(rng: Rng) -> Case:
    """Four standing waves, so that the data's rank is half the number of eigenvalues."""
    alpha = lines(rng, 4, 2)
    shapes = rng.normal(size=(30, 4))
    phases = 6j * rng.random((4, 1))
    X = shapes @ np.exp(np.outer(alpha, EVEN) + phases).real
    errors = 0.3 * X.std() * rng.normal(size=X.shape)
    return Case(X + errors, EVEN, _with_conjugates(alpha))


def periodic(rng: Rng, m: int, sigma: float, jitter: float = 0.0) -> Case:
    """Examples 1 and 3: z' = ROTATION z, with noise in the sensors or, in steps, in the times."""
    step = 0.1
    t = step * np.arange(m)
    actual = t
    if jitter:
        actual = t + step * jitter * rng.normal(size=m)

    start = np.array([1.0, 0.1])
    shapes = np.column_stack([start, ROTATION @ start])
    X = shapes @ [np.cos(actual), np.sin(actual)]
    X += sigma * rng.normal(size=X.shape)
    return Case(X, t, np.array([1j, -1j]))


def hidden(rng: Rng, m: int, sigma: float) -> Case:
    """Example 2: a decaying wave beneath a growing one."""
    t = 2 * np.pi / 511 * np.arange(m)
    x = np.linspace(0, 15, 300)
    wavenumbers = [1, 0.4]
    truth = np.array([1 + 1j, 1 - 1j, -0.2 + 3.7j, -0.2 - 3.7j])

    shapes = np.exp(1j * np.outer(x, wavenumbers))
    dynamics = np.exp(np.outer(truth[1::2], t))
    X = (shapes @ dynamics).imag
    return Case(X + sigma * rng.normal(size=X.shape), t, truth)


def field(rng: Rng, n: int, rank: int, t: Array | None = None) -> Case:
    """Noisy waves on n channels, by default as long as the paper's ocean record."""
    if t is None:
        t = np.arange(float(_WEEKS))
    alpha = lines(rng, rank // 2, top=1.5, span=len(t))
    return waves(rng, t, alpha, n, noise=0.3)


def _close_lines(rng: Rng) -> Case:
    """Three steady waves, two of them half a Fourier bin apart."""
    first = rng.uniform(0.3, 1.5)
    half_a_bin = np.pi / len(EVEN)
    omega = np.array([first, first + half_a_bin, 2])
    return waves(rng, EVEN, 1j * omega, n=10, noise=0.3)


def _beyond_nyquist(rng: Rng) -> Case:
    """Waves of up to two cycles in a mean step, which random times can tell from their aliases."""
    t = scattered(rng, 120)
    alpha = lines(rng, 3, top=4 * np.pi, span=len(t))
    case = waves(rng, t, alpha, n=6, noise=0.2)
    return case._replace(band=(0, 2))


def _ringing(rng: Rng) -> Case:
    """Three damped waves, about a decade apart in frequency, at logarithmic times."""
    omega = rng.uniform(0.7, 1.4, 3) * [0.3, 3, 25]
    return waves(rng, LOG, omega * (1j - 0.1), n=3, noise=0.05)


def _triplet(rng: Rng) -> Case:
    """Three steady waves about half a Fourier bin apart, in one channel at random times."""
    t = scattered(rng)
    omega = rng.uniform(0.3, 2) + np.array([0, 0.016, 0.035])
    return waves(rng, t, 1j * omega, n=1, noise=0.02)


# Problems on which a search can go wrong. A family's place in this table is part of its seeds.
FAMILIES: dict[str, Callable[[Rng], Case]] = {
    "mild noise": lambda g: waves(g, EVEN, lines(g, 3, 1), 20, 0.05),
    "heavy noise": lambda g: waves(g, EVEN, lines(g, 4, 1.5), 20, 2),
    "near Nyquist": lambda g: waves(g, EVEN, lines(g, 4, np.pi), 20, 0.2),
    "random times": lambda g: waves(g, scattered(g), lines(g, 3, 1.5), 10, 0.3),
    "long gap": lambda g: waves(g, np.r_[0:80, 150:230] * 1.0, lines(g, 3, 1.5, 230), 10, 0.3),
    "one channel": lambda g: waves(g, EVEN, lines(g, 3, 2), 1, 0.2),
    "complex, two channels": lambda g: waves(g, EVEN, lines(g, 5, 4) - 2j, 2, 0.2, real=False),
    "close lines": _close_lines,
    "weak modes": lambda g: waves(g, EVEN, lines(g, 3, 1.5), 10, 1e-3, np.array([1, 3e-2, 1e-3])),
    "beyond Nyquist": _beyond_nyquist,
    "clock times, tiny values": lambda g: waves(g, 1.7e9 + 60 * EVEN, lines(g, 3, 1) / 60, 10, 0.1, 1e-9),
    "pure decays": lambda g: waves(g, EVEN, -g.uniform(0.7, 1.4, 3) * [0.005, 0.03, 0.15], 8, 0.02),
    "standing waves": standing,
    "bursts, one channel": lambda g: waves(g, bursts(g), lines(g, 3, 2, 400), 1, 0.1),
    "five short bursts": lambda g: waves(g, bursts(g, 5, 5), 1j * g.uniform(0.3, 4, 3), 2, 0.03),
    "five hours a day": lambda g: waves(g, DAYTIME, 1j * g.uniform(0.1, 1, 3), 1, 0.05),
    "far islands": lambda g: waves(g, np.r_[0:30, 300:330, 1000:1030] * 1.0, lines(g, 3, 2, 1030), 4, 0.1),
    "log times, decays": lambda g: waves(g, LOG, -g.uniform(0.7, 1.4, 4) * [0.03, 0.3, 3, 30], 3, 0.01),
    "log times, ringing": _ringing,
    "drift and waves": lambda g: waves(g, scattered(g), np.r_[lines(g, 2, 1), 0, -0.02, -0.15], 5, 0.05),
    "triplet, one channel": _triplet,
    "rank 24, random times": lambda g: waves(g, scattered(g, 300), lines(g, 12, 2.5, 300), 6, 0.3),
}


# Problems that are timed, each with whether it is fitted on its leading principal components (`project`).
WORKLOADS: dict[str, tuple[Callable[[Rng], Case], bool]] = {
    "tiny": (lambda g: periodic(g, 64, 0.03), False),
    "long": (lambda g: periodic(g, 8192, 0.03), False),
    "Example 2": (lambda g: hidden(g, 512, 0.5), True),
    "field": (lambda g: field(g, 2000, 16), True),
}


# Problems in the noise of real measurements =================================================================

_NOISY_TIMES = np.arange(600.0)
_FITTED_SHARE = 5 / 6  # of a noisy record; the rest is forecast
_SPIN_UP = 300  # steps in which a filter forgets that it began at rest


def _autoregression(rng: Rng, n: int, *coefficients: float) -> Floats:
    """n channels of variance 1 that obey x[i] = coefficients @ (x[i - 1], x[i - 2], ...) + white noise."""
    shocks = rng.normal(size=(n, _SPIN_UP + len(_NOISY_TIMES)))
    denominator = np.append(1, np.negative(coefficients))
    series = scipy.signal.lfilter([1], denominator, shocks)
    settled = series[:, _SPIN_UP:]
    return settled / settled.std()


def _tones(rng: Rng, errors: Floats, size: float = 1.5) -> Case:
    """A mean and two steady waves, added to `errors`. A wave's amplitude in a channel is about `size`."""
    omega = rng.uniform([0.25, 1.0], [0.7, 1.8])
    alpha = np.append(0, 1j * omega)
    n = len(errors)
    sizes = np.sqrt(n) * np.array([10, size, size])
    clean = waves(rng, _NOISY_TIMES, alpha, n, noise=0, sizes=sizes)
    return clean._replace(X=clean.X + errors)


def _white(rng: Rng, n: int) -> Floats:
    """n channels of white noise of variance 1."""
    return rng.normal(size=(n, len(_NOISY_TIMES)))


def _broad_peak(rng: Rng) -> Case:
    """Noise from a randomly forced oscillator, which is no term of the model."""
    radius = 0.8
    angle = rng.uniform(0.6, 1.2)
    errors = _autoregression(rng, 2, 2 * radius * np.cos(angle), -(radius**2))
    return _tones(rng, errors)


def _loud_bursts(rng: Rng) -> Case:
    """White noise that is six times louder in four spells."""
    centres = rng.choice(_NOISY_TIMES, 4)
    distance = abs(np.subtract.outer(centres, _NOISY_TIMES))
    loud = distance.min(axis=0) < 10
    sigma = np.where(loud, 3, 0.5)
    return _tones(rng, sigma * _white(rng, n=3))


def _counts(rng: Rng) -> Case:
    """Poisson counts, in three detectors, of two decays and a background."""
    rates = rng.uniform(0.8, 1.25, 3) * [0, -0.008, -0.06]
    yields = rng.uniform(0.5, 1.5, (3, 3)) * [3, 150, 600]
    expected = yields @ np.exp(np.outer(rates, _NOISY_TIMES))
    counts = rng.poisson(expected).astype(float)
    return Case(counts, _NOISY_TIMES, rates + 0j)


def _red_with_gaps(rng: Rng) -> Case:
    """Waves in red noise, with three outages of 40 steps and a tenth of the other snapshots lost."""
    case = _tones(rng, _autoregression(rng, 2, 0.85))
    kept = rng.random(len(case.t)) > 0.1
    for start in rng.integers(20, 440, size=3):
        kept[start : start + 40] = False
    return Case(case.X[:, kept], case.t[kept], case.truth)


def _decays_in_red(rng: Rng) -> Case:
    """A slow and a fast decay in five channels of red noise."""
    rates = rng.uniform(0.8, 1.25, 2) * [-0.006, -0.05]
    clean = waves(rng, _NOISY_TIMES, rates, n=5, noise=0, sizes=100)
    errors = _autoregression(rng, 5, 0.8)
    return clean._replace(X=clean.X + errors)


def _comb(rng: Rng, count: int, n: int, noise: float) -> Case:
    """Steady lines of one size, each two or three Fourier bins above the last."""
    gaps = rng.uniform(2, 3, count) * 2 * np.pi / len(_NOISY_TIMES)
    omega = rng.uniform(0.3, 2) + gaps.cumsum()
    return waves(rng, _NOISY_TIMES, 1j * omega, n, noise)


def _multiplet(rng: Rng) -> Case:
    """Thirteen damped complex lines, as in magnetic resonance, about two of their widths apart."""
    gaps = rng.uniform(0.05, 0.07, 13)
    alpha = 1j * gaps.cumsum() - 0.015
    return waves(rng, _NOISY_TIMES, alpha, n=1, noise=0.02, real=False)


_NOISES: dict[str, Callable[[Rng], Case]] = {
    "white": lambda g: _tones(g, _white(g, 3)),
    "AR(1), one channel": lambda g: _tones(g, _autoregression(g, 1, 0.8)),
    "AR(1), six channels": lambda g: _tones(g, _autoregression(g, 6, 0.95)),
    "random walk": lambda g: _tones(g, 0.15 * _white(g, 3).cumsum(axis=1)),
    "broad AR(2) peak": _broad_peak,
    "blue": lambda g: _tones(g, np.diff(_white(g, 2), prepend=0)),
    "heavy tails": lambda g: _tones(g, g.standard_t(3, (3, len(_NOISY_TIMES))) / 2),
    "loud bursts": _loud_bursts,
    "counts": _counts,
    "red with gaps": _red_with_gaps,
    "weak lines in red": lambda g: _tones(g, _autoregression(g, 4, 0.95), size=0.4),
    "decays in red": _decays_in_red,
    "red alone": lambda g: Case(_autoregression(g, 2, 0.9), _NOISY_TIMES, np.zeros(0, complex)),
    # Crowds: every term is far above the noise, but a fit that lacks some of them leaves a coloured misfit.
    "six close lines": lambda g: _comb(g, 6, n=1, noise=0.03),
    "fourteen close lines": lambda g: _comb(g, 14, n=2, noise=0.1),
    "damped multiplet": _multiplet,
    "five close decays": lambda g: waves(g, _NOISY_TIMES, -g.uniform(3, 5) / 3 ** np.arange(2, 7), 1, 1e-5),
}


def _transient(rng: Rng, n: int, m: int, real: bool = True) -> Case:
    """A short record of a decay and three slow, damped waves, in white noise."""
    decay = rng.uniform(2, 4) / m
    alpha = np.append(-decay, lines(rng, 3, top=30 / m, span=m / 3))
    return waves(rng, np.arange(float(m)), alpha, n, noise=0.15, real=real)


def _red_field(rng: Rng, n: int) -> Floats:
    """Red noise of variance 1, smooth in time and from channel to channel, on a faint white floor."""
    eddies = gaussian_filter(_autoregression(rng, n, 0.95), sigma=(n / 10, 1))
    return eddies / eddies.std() + 0.01 * _white(rng, n)


def _with_holes(rng: Rng, case: Case) -> Case:
    """A problem with NaN in 3% of its entries, and in a tenth of the record of one channel."""
    lost = rng.random(case.X.shape) < 0.03
    outage = len(case.t) // 10
    lost[0, 3 * outage : 4 * outage] = True
    return case._replace(X=np.where(lost, np.nan, case.X))


def _complex_in_red(rng: Rng) -> Case:
    """Three lines, of frequencies of either sign, under complex red noise."""
    n = 20
    alpha = lines(rng, 3, top=3, span=len(_NOISY_TIMES)) - 1.5j
    clean = waves(rng, _NOISY_TIMES, alpha, n, noise=0, sizes=np.sqrt(n), real=False)
    return clean._replace(X=clean.X + _red_field(rng, n) + 1j * _red_field(rng, n))


_FIELDS: dict[str, Callable[[Rng], Case]] = {
    "transient, 200 x 54": lambda g: _transient(g, 200, 54),
    "transient, 12 x 84": lambda g: _transient(g, 12, 84),
    "transient with holes": lambda g: _with_holes(g, _transient(g, 40, 72)),
    "complex transient": lambda g: _transient(g, 80, 48, real=False),
    "lines under red": lambda g: _tones(g, _red_field(g, 60), size=0.25),
    "lines, red and holes": lambda g: _with_holes(g, _tones(g, _red_field(g, 16), size=0.4)),
    "complex lines in red": _complex_in_red,
}


# Simulations: exact solutions of equations in x and t, which are no short sums of exponentials ==============

_VISCOSITY = 0.1


def _heat(x: Floats, t: Floats) -> Floats:
    """u_t = u_xx: a hot spot and a cold one spread into each other."""
    hot, cold = (np.exp(-((x - centre) ** 2) / (4 * t)) for centre in (-1, 2))
    return (hot - cold / 2) / np.sqrt(t)


def _burgers(x: Floats, t: Floats) -> Floats:
    """u_t + u u_x = _VISCOSITY u_xx: a hump with a steep front, by the Cole-Hopf transformation."""
    z = x / np.sqrt(4 * _VISCOSITY * t)
    return np.sqrt(4 * _VISCOSITY / (np.pi * t)) * np.exp(-(z**2)) / (0.01 + erfc(z))


def _fisher(x: Floats, t: Floats) -> Floats:
    """u_t = u_xx + u (1 - u): the travelling front of Ablowitz and Zeppetella."""
    return (1 + np.exp(x / np.sqrt(6) - 5 * t / 6)) ** -2


def _solitons(x: Floats, t: Floats) -> Floats:
    """u_t + 6 u u_x + u_xxx = 0 (Korteweg-de Vries): a tall soliton overtakes a low one."""
    above = 3 + 4 * np.cosh(2 * x - 8 * t) + np.cosh(4 * x - 64 * t)
    below = 3 * np.cosh(x - 28 * t) + np.cosh(3 * x - 36 * t)
    return 12 * above / below**2


def _breather(x: Floats, t: Floats) -> Array:
    """i u_t + u_xx / 2 + |u|^2 u = 0 (nonlinear Schroedinger): a pulse that narrows and widens in turn."""
    above = np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x)
    below = np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t)
    return 4 * np.exp(0.5j * t) * above / below


# A solution, and the ranges of x and t in which it is sampled.
_SIMULATIONS: dict[str, tuple[_Model, tuple[float, float], tuple[float, float]]] = {
    "heat": (_heat, (-6, 6), (0.2, 4)),
    "Burgers": (_burgers, (-2, 6), (1, 10)),
    "Fisher's front": (_fisher, (-10, 40), (0, 15)),
    "two solitons": (_solitons, (-6, 6), (-0.25, 0.25)),
    "breather": (_breather, (-5, 5), (0, 5)),
}


# Judging a fit, without optdmd's help =======================================================================

_RANK_CUTOFF = 1e-13  # of the largest singular value: smaller ones are rounding errors


def match(found: ArrayLike, truth: ArrayLike) -> Array:
    """The eigenvalues found, in the order of the true ones that they are nearest to."""
    found = np.asarray(found)
    distance = abs(np.subtract.outer(truth, found))
    _, order = linear_sum_assignment(distance**2)
    return found[order]


def misfit(case: Case, alpha: Array) -> Array:
    """The data minus their least-squares fit by given eigenvalues, over the norm of the data."""
    peak_times = np.where(alpha.real > 0, case.t.max(), case.t.min())  # so that nothing overflows
    elapsed = np.subtract.outer(case.t, peak_times)
    Phi = np.exp(elapsed * (alpha + 0j))

    U, s, _ = np.linalg.svd(Phi, full_matrices=False)
    U = U[:, s > _RANK_CUTOFF * s[0]]
    fitted = case.X @ U.conj() @ U.T
    return (case.X - fitted) / norm(case.X)


def residual(case: Case, alpha: Array) -> float:
    """The norm of `misfit`; infinite if an eigenvalue is not finite."""
    if not np.isfinite(alpha).all():
        return np.inf
    return float(norm(misfit(case, alpha)))


def best_known(case: Case) -> float:
    """The residual at the minimum next to the true eigenvalues, according to MINPACK."""
    span = np.ptp(case.t)
    is_real = np.isrealobj(case.X)
    start = case.truth
    if is_real:
        start = start[start.imag >= 0]
    turning = (start.imag != 0) | (not is_real)  # the eigenvalues whose imaginary parts may move

    def errors(x: Floats) -> Floats:
        alpha = x[: len(start)] + 0j
        alpha[turning] += 1j * x[len(start) :]
        if is_real:
            alpha = _with_conjugates(alpha)
        return misfit(case, alpha / span).ravel().view(float)

    x = np.append(start.real, start.imag[turning]) * span
    solution = least_squares(errors, x, method="lm", x_scale=1.0)
    return float(norm(solution.fun))


def cramer_rao(clean: Case, sigma: float) -> float:
    """The least RMS l2 error of unbiased eigenvalues, from the Fisher information of real data."""
    Phi = np.exp(np.outer(clean.truth, clean.t))
    inverse = np.linalg.pinv(Phi)
    B = clean.X @ inverse

    jacobian = []
    for j in np.flatnonzero(clean.truth.imag > 0):
        derivative = np.outer(B[:, j], clean.t * Phi[j])
        for direction in 1, 1j:
            change = 2 * (direction * derivative).real
            absorbed_by_modes = (change @ inverse @ Phi).real
            jacobian.append(np.ravel(change - absorbed_by_modes))

    J = np.array(jacobian)
    covariance = np.linalg.inv(J @ J.T)
    return float(sigma * np.sqrt(2 * np.trace(covariance)))


# Timing, and peers that may hang ============================================================================

_PEER_MEMORY = 12 << 30  # bytes; a peer that forms the whole Jacobian must not exhaust the machine


def _once(function: Callable[[], _Result]) -> tuple[float, _Result]:
    """The seconds that a single call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _seconds(function: _Call, budget: float) -> float:
    """The median time of calls that are repeated for `budget` seconds."""
    times: list[float] = []
    while sum(times) < budget:
        taken, _ = _once(function)
        times.append(taken)
    return median(times)


def interleaved(args: Namespace, *functions: _Call) -> Floats:
    """The median seconds of each function. They take turns, so that all meet the same load."""
    rounds = [[_seconds(function, args.budget) for function in functions] for _ in range(args.rounds)]
    return np.median(rounds, axis=0)


def _has_peer() -> bool:
    """Whether PyDMD is installed, and can be run in a forked process."""
    return hasattr(os, "fork") and importlib.util.find_spec("pydmd") is not None


def _send_result(function: _Call, sender: Connection) -> None:
    """Make a call with no output, one thread and limited memory, and send its result down a pipe."""
    import resource

    from threadpoolctl import threadpool_limits

    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in 1, 2:
        os.dup2(nowhere, stream)
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_AS, (_PEER_MEMORY, _PEER_MEMORY))
    with threadpool_limits(1):
        sender.send(function())


def confined(function: Callable[[], _Result], limit: float) -> _Result | str:
    """The result of a call in a child process that may take `limit` seconds, or why there is none."""
    if not _has_peer():
        return "needs PyDMD and fork"
    for name in "pydmd", "threadpoolctl":
        importlib.import_module(name)  # here, so that it does not count against the limit

    receiver, sender = multiprocessing.Pipe(duplex=False)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=_send_result, args=(function, sender))
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            return f"over {limit:g} s"
        return receiver.recv()
    except EOFError:
        return "failed"
    finally:
        process.kill()
        process.join()


def peer(name: str, case: Case, project: bool = True) -> Array:
    """The eigenvalues that PyDMD's BOPDMD or VarProDMD finds with its defaults, at the true rank."""
    import pydmd

    rank = len(case.truth)
    if name == "BOPDMD":
        solver = pydmd.BOPDMD(rank, use_proj=project)
    else:
        solver = pydmd.VarProDMD(rank, exact=not project)
    with contextlib.redirect_stdout(None), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver.fit(case.X, case.t)
    return solver.eigs


# Printing ===================================================================================================


def show(seconds: float) -> str:
    """A time to three digits, with its unit."""
    milliseconds = 1000 * seconds
    if round(milliseconds) < 1000:
        return f"{milliseconds:.3g} ms"
    return f"{seconds:.3g} s"


class _Table(NamedTuple):
    """The layout of a table: a label, and cells of one width."""

    label_width: int
    cell_width: int

    def row(self, label: str, *cells: object) -> None:
        body = "".join(str(cell).rjust(self.cell_width) for cell in cells)
        print(label.ljust(self.label_width) + body, flush=True)


def _print_ratio(label: str, first: float, second: float, remark: str = "") -> None:
    """Print two times in seconds, and the first over the second."""
    times = f"{show(first)} / {show(second)}"
    print(f"{label:48}{times:>22} = {first / second:<7.3g} {remark}".rstrip(), flush=True)


def _trials(args: Namespace, quick: int, full: int) -> int:
    """The number of trials that --trials asks for, or else a part's own number for a quick or a full run."""
    if args.trials:
        return args.trials
    return full if args.full else quick


# Parts: how often the fit is right ==========================================================================

_AS_GOOD = 1.001  # times the best known residual: a fit this near has found the same minimum
_DELAYS = 20  # copies of each channel, for a peer that cannot fit more eigenvalues than channels
_NORMAL_95 = 1.96  # standard errors to either side of a 95% interval


def _delayed_bopdmd(case: Case) -> Array:
    """BOPDMD's eigenvalues from time-delay coordinates, set up as in PyDMD's first tutorial."""
    from pydmd import BOPDMD
    from pydmd.preprocessing import hankel_preprocessing

    solver = hankel_preprocessing(BOPDMD(svd_rank=len(case.truth)), d=_DELAYS)
    solver.fit(case.X, t=case.t[: 1 - _DELAYS])
    return solver.eigs


def _score_peers(case: Case, goal: float, limit: float) -> _Score:
    """Whether each peer reaches the residual `goal`, and how many of the runs met the time limit."""
    unfinished = []

    def reaches(solver: _Model, *arguments: object) -> bool:
        outcome = confined(partial(solver, *arguments), limit)
        if isinstance(outcome, str):
            unfinished.append(outcome.startswith("over"))
            return False
        return residual(case, outcome) <= goal

    from_zero = case._replace(t=case.t - case.t.min())
    return {
        "BOPDMD": reaches(peer, "BOPDMD", case),
        "advised": reaches(peer, "BOPDMD", from_zero) or reaches(_delayed_bopdmd, from_zero),
        "VarProDMD": reaches(peer, "VarProDMD", case),
        "unfinished": sum(unfinished),
    }


def _score_ours(case: Case, goal: float) -> _Score:
    """Whether the fit with the true rank reaches `goal`, its time, and whether that rank is chosen."""
    rank = len(case.truth)
    call = partial(opt_dmd, case.X, case.t, frequency=case.band)
    taken, fit = _once(partial(call, rank))
    return {
        "opt_dmd": residual(case, fit.eigenvalues) <= goal,
        "right rank": len(call().eigenvalues) == rank,
        "median time": taken,
    }


def _search_cells(scores: list[_Score]) -> Iterator[object]:
    """A row of the table of `search`: each score summed over the problems, but the median of the times."""
    for column in scores[0]:
        values = [score[column] for score in scores]
        if column == "median time":
            yield show(median(values))
        else:
            yield sum(values)


def search(args: Namespace) -> None:
    """How often the untuned fit is the best known one, to 0.1%"""
    seeds = _trials(args, quick=1, full=20)
    with_peers = _has_peer() and not args.no_peers
    table = _Table(26, 12)
    all_scores: list[_Score] = []
    for index, (name, make) in enumerate(FAMILIES.items()):
        scores = []
        for seed in range(seeds):
            case = make(default_rng([index, seed]))
            goal = _AS_GOOD * best_known(case)
            score = _score_ours(case, goal)
            if with_peers:
                score |= _score_peers(case, goal, args.limit)
            scores.append(score)

        if not all_scores:
            table.row(f"of {seeds}", *scores[0])
        table.row(name, *_search_cells(scores))
        all_scores += scores
    table.row(f"all {len(all_scores)}", *_search_cells(all_scores))

    if with_peers:
        print(f"advised: BOPDMD with times from 0, and the better of no delays and {_DELAYS} delays.")
        print(f"unfinished: peers' runs cut off at {args.limit:g} s (--limit), which count as misses.")
    elif not args.no_peers:
        print("Skipped: the comparison needs PyDMD and fork.")


def _score_noise(case: Case) -> tuple[bool, float, list[bool]]:
    """Fit the start of a record with no rank, and forecast its end.

    Gives whether the rank is right, the forecast's error over that of each channel's mean, and whether
    each true growth rate and frequency lies in its 95% interval.
    """
    split = round(_FITTED_SHARE * len(case.t))
    past, future = np.split(case.X, [split], axis=1)
    call = partial(opt_dmd, past, case.t[:split])

    fit = call()
    right_rank = len(fit.eigenvalues) == len(case.truth)
    seen = ~np.isnan(future)
    our_error = norm((future - fit.predict(case.t[split:]))[seen])
    mean_error = norm((future - np.nanmean(past, axis=1, keepdims=True))[seen])

    is_real = np.isrealobj(case.X)
    covered = []
    if len(case.truth):
        fit = call(init=case.truth)
    for alpha in case.truth:
        if alpha == 0 or (alpha.imag < 0 and is_real):  # a mean has no interval, and a pair counts once
            continue
        nearest = np.argmin(abs(fit.eigenvalues - alpha))
        miss = fit.eigenvalues[nearest] - alpha
        reach = _NORMAL_95 * fit.eigenvalue_errors[nearest]
        covered.append(abs(miss.real) <= reach.real)
        if alpha.imag:
            covered.append(abs(miss.imag) <= reach.imag)
    return right_rank, float(our_error / mean_error), covered


def _noise_cells(scores: list[tuple[bool, float, list[bool]]]) -> list[str]:
    """A row of the table of `noise`, from the results of `_score_noise` on several records."""
    right_ranks, forecasts, intervals = zip(*scores, strict=True)
    covered = np.concatenate(intervals)
    coverage = "-"
    if len(covered):
        coverage = f"{covered.mean():.2f}"
    return [f"{np.mean(right_ranks):.2f}", coverage, f"{median(forecasts):.3g}", f"{max(forecasts):.3g}"]


def _score_simulation(rng: Rng, name: str, level: float) -> tuple[int, float]:
    """The rank chosen for a solution with noise of `level` times its spread, and the share explained.

    The share is of the variance of the solution without noise, about each channel's mean.
    """
    solution, places, times = _SIMULATIONS[name]
    t = np.linspace(*times, 120)
    clean = solution(np.linspace(*places, 100)[:, None], t)
    variance = clean.var(axis=1).mean()
    errors: Array = rng.normal(size=clean.shape)
    if np.iscomplexobj(clean):
        errors = (errors + 1j * rng.normal(size=clean.shape)) / np.sqrt(2)

    fit = opt_dmd(clean + level * np.sqrt(variance) * errors, t)
    left = np.mean(abs(fit.predict(t) - clean) ** 2)
    return len(fit.eigenvalues), 1 - left / variance


def _print_simulations(table: _Table, seeds: int) -> None:
    """Print the rank chosen for each simulation in two levels of noise, and the share explained."""
    table.row(f"simulations, of {seeds}", "rank", "explained", "worst")
    for name, level in product(_SIMULATIONS, [0.01, 0.05]):
        scores = [_score_simulation(default_rng(seed), name, level) for seed in range(seeds)]
        chosen, shares = zip(*scores, strict=True)
        table.row(
            f"{name}, {level:.0%}", f"{median(chosen):g}", f"{median(shares):.4f}", f"{min(shares):.4f}"
        )
    print("explained, worst: the median and the least share of the variance, in noise of 1% or 5%.")


def noise(args: Namespace) -> None:
    """Ranks, error bars and forecasts in realistic noise, in crowds and in fields; fits of simulations"""
    seeds = _trials(args, quick=3, full=50)
    table = _Table(22, 12)
    for kind, families in ("records", _NOISES), ("fields", _FIELDS):
        table.row(f"{kind}, of {seeds}", "right rank", "coverage", "forecast", "worst")
        all_scores = []
        for index, (name, make) in enumerate(families.items()):
            scores = [_score_noise(make(default_rng([index, seed]))) for seed in range(seeds)]
            table.row(name, *_noise_cells(scores))
            all_scores += scores
        table.row(f"all {len(all_scores)} {kind}", *_noise_cells(all_scores))
    print("right rank: as many terms as the truth has, so that a missed one counts like a false one.")
    print("coverage: of the 95% intervals of growth rates and frequencies, in a fit begun at the truth.")
    print("forecast, worst: the median and the largest error on the last sixth, over that of the mean.")
    _print_simulations(table, seeds)


# Parts: how long the fit takes ==============================================================================

_FIXED_COST = 0.002  # seconds that the choice of a rank may take on any data, however small
_LINE_COUNT = 200
_LINE_SAMPLES = 20_000

# A new user's first call, in a process of its own. It prints the seconds from the imports to the result.
_FIRST_FIT = """
import time
start = time.perf_counter()
import numpy as np
t = np.arange(200.0) ** 1.1
X = np.cos(0.3 * t + np.arange(3)[:, None]) + np.random.default_rng(0).normal(0, 0.1, (3, 200))
{}
print(time.perf_counter() - start)
"""


def speed(args: Namespace) -> None:
    """Time of the call with a rank, over that of PyDMD's two solvers"""
    for name, (make, project) in WORKLOADS.items():
        case = make(default_rng(0))
        rank = len(case.truth)
        ours = partial(opt_dmd, case.X, case.t, rank, project=project)
        fit = ours()
        print(f"{name}, {case.X.shape} at rank {rank}: residual {fit.residual:.4f}")

        for solver in "BOPDMD", "VarProDMD":
            theirs = partial(peer, solver, case, project)
            outcome = confined(theirs, args.limit)  # only a peer that finishes is safe to time here
            if isinstance(outcome, str):
                print(f"  {solver}: {outcome}; opt_dmd takes {show(*interleaved(args, ours))}")
            else:
                remark = f"its residual {residual(case, outcome):.4f}"
                try:
                    our_time, their_time = interleaved(args, ours, theirs)
                    _print_ratio(f"  opt_dmd / {solver}", our_time, their_time, remark)
                except np.linalg.LinAlgError as error:  # its path depends on the number of threads
                    print(f"  {solver}: failed ({error}); opt_dmd takes {show(*interleaved(args, ours))}")


def ranks(args: Namespace) -> None:
    """Time of the call with no rank, over that with the rank given, and over a thin SVD"""
    case = hidden(default_rng(0), 512, 0.5)
    for label, project in ("all data", False), ("projected", True):
        call = partial(opt_dmd, case.X, case.t, project=project)
        chosen, given = interleaved(args, call, partial(call, len(case.truth)))
        _print_ratio(f"Example 2, {label}: (no rank - 2 ms) / rank 4", chosen - _FIXED_COST, given)

    case = field(default_rng(0), 2000, 16)
    call = partial(opt_dmd, case.X, case.t)
    thin_svd = partial(np.linalg.svd, case.X, full_matrices=False)
    chosen, given, svd = interleaved(args, call, partial(call, len(case.truth)), thin_svd)
    _print_ratio(f"{case.X.shape}: rank 16 given / thin SVD", given, svd)
    _print_ratio(f"{case.X.shape}: no rank / thin SVD", chosen, svd)


def damage(args: Namespace) -> None:
    """Time with Huber's loss or holes, over a plain fit, on an ocean record at rank 16"""
    path = Path(os.environ.get("OPTDMD_DATA", ""), "sst_oisst_pacific.npz")
    if path.exists():
        X, t = read_record(path)
    else:
        print(f"OSTIA stands in, as the variable OPTDMD_DATA names no folder with {path.name}.")
        X, t = ostia()

    rng = default_rng(0)
    with_holes = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    with_one_hole = X.copy()
    with_one_hole.flat[rng.choice(np.flatnonzero(np.isfinite(X)))] = np.nan

    call = partial(opt_dmd, t=t, rank=16)
    damaged = {
        "Huber's loss": partial(call, X, loss="huber"),
        "10% holes": partial(call, with_holes),
        "one hole": partial(call, with_one_hole),
    }
    plain, *times = interleaved(args, partial(call, X), *damaged.values())
    for name, taken in zip(damaged, times, strict=True):
        _print_ratio(f"{name} / plain fit", taken, plain)


def spectrum(args: Namespace) -> None:
    """200 lines in 20,000 complex samples, with and without a rank"""
    rng = default_rng(0)
    t = np.arange(float(_LINE_SAMPLES))
    truth = lines(rng, _LINE_COUNT, top=3, span=_LINE_SAMPLES) - 1.5j
    X = waves(rng, t, truth, n=1, noise=0.015, real=False).X  # each line is about 5 times the noise
    half_a_bin = np.pi / _LINE_SAMPLES

    for rank in _LINE_COUNT, None:
        call = partial(opt_dmd, X, t, rank)
        found = call().eigenvalues
        taken, _ = _once(call)  # the first call may have compiled
        distance = abs(np.subtract.outer(truth, found))
        count = np.sum(np.any(distance < half_a_bin, axis=1))
        print(f"rank={rank}: {show(taken)}; {len(found)} terms find {count} lines to half a Fourier bin")


def large(args: Namespace) -> None:
    """A float32 file of 1.5 GB, as large as the paper's ocean record, at rank 16"""
    rng = default_rng(0)
    t = np.arange(float(_WEEKS))
    alpha = lines(rng, 8, top=1.5, span=_WEEKS)
    truth = _with_conjugates(alpha)
    channels = 700_000
    block = 10_000

    with TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder, "X.npy"), "w+", np.float32, (channels, _WEEKS))
        for start in range(0, channels, block):
            X[start : start + block] = waves(rng, t, alpha, block, noise=0.3).X
        X.flush()

        call = partial(opt_dmd, X, t, len(truth))
        (taken,) = interleaved(args, call)
        tracemalloc.start()  # which does not see LAPACK's own workspace
        error = abs(match(call().eigenvalues, truth) - truth).max()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(f"{show(taken)}, peak allocation {peak / X.nbytes:.0%} of the data, largest error {error:.0e}")
        del X, call  # Windows cannot remove a file that is still mapped


def _time_first_fit(statement: str, folder: str) -> float:
    """The seconds that a new process, which keeps its compiled kernels in `folder`, takes to fit."""
    command = [sys.executable, "-W", "ignore", "-c", _FIRST_FIT.format(statement)]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": folder})
    return float(output.split()[-1])


def startup(args: Namespace) -> None:
    """Time of the import and the first fit, before and after the kernels are cached, beside PyDMD's"""
    statements = ["import optdmd; optdmd.opt_dmd(X, t)"] * 2  # the second finds the cache of the first
    if _has_peer():
        statements.append("import pydmd; pydmd.BOPDMD(2).fit(X, t)")

    rounds = []
    for _ in range(args.rounds):
        with TemporaryDirectory() as folder:
            shutil.copy(optdmd.__file__, folder)
            rounds.append([_time_first_fit(statement, folder) for statement in statements])
    compiling, cached, *peers = np.median(rounds, axis=0)
    _print_ratio("empty cache / full cache", compiling, cached)
    for theirs in peers:
        _print_ratio("full cache / PyDMD's BOPDMD", cached, theirs)


# Part: a fit for each channel ===============================================================================

_PEER_CHANNELS = 200  # the time of a loop grows in proportion to the channels, so it gets only these


def _two_decays(t: Array, rate: float, size: float, slow_rate: float, slow_size: float) -> Array:
    """A fast decay and a slow one."""
    return size * np.exp(-rate * t) + slow_size * np.exp(-slow_rate * t)


def _lifetime(t: Array, rate: float, size: float, background: float) -> Array:
    """One decay on a constant background."""
    return size * np.exp(-rate * t) + background


def _fringe(t: Array, rate: float, size: float, mean: float, omega: float, phase: float) -> Array:
    """A damped wave on a mean."""
    return size * np.exp(-rate * t) * np.cos(omega * t + phase) + mean


# A model, its typical parameters, the number of samples, and the options with which optdmd fits it.
_IMAGES: dict[str, tuple[_Model, list[float], int, dict[str, Any]]] = {
    "two decays": (_two_decays, [18, 150, 2.5, 100], 64, {"rank": 2}),
    "lifetimes": (_lifetime, [6, 50, 1], 256, {"rank": 2, "fixed": [0], "loss": "poisson"}),
    "fringes": (_fringe, [2, 15, 20, 120, 2], 100, {"rank": 3, "fixed": [0]}),
}


def _curve_fits(model: _Model, X: Array, t: Array, starts: Array) -> list[Array]:
    """The parameters that SciPy's `curve_fit` finds for each row of X, each from its own start."""
    return [curve_fit(model, t, y, start)[0] for y, start in zip(X, starts, strict=True)]


def _rough_image(rng: Rng, n: int, t: Floats) -> Floats:
    """The magnitudes of n noisy pixels, whose stretched decays no sum of two exponentials quite follows.

    Three pixels in ten are air. The others are 3 to 300 times as bright as the noise.
    """
    is_tissue = rng.random((n, 1)) > 0.3
    brightness = is_tissue * 3 * 100 ** rng.random((n, 1))
    rate = rng.uniform(2, 8, (n, 1))
    stretch = rng.uniform(0.5, 1, (n, 1))
    clean = brightness * np.exp(-((rate * t) ** stretch))
    return np.hypot(rng.normal(clean), rng.normal(size=clean.shape))


def images(args: Namespace) -> None:
    """Time of a fit for each channel, beside SciPy's curve_fit begun at the true parameters"""
    n = 50_000 if args.full else 5000
    rng = default_rng(0)
    for name, (model, typical, m, options) in _IMAGES.items():
        t = np.linspace(0, 1, m)
        truth = typical * rng.uniform(0.6, 1.4, (n, len(typical)))
        clean = model(t, *truth.T[..., None])
        X = rng.poisson(clean) if "loss" in options else rng.normal(clean)

        together, alone, looped = interleaved(
            args,
            partial(optdmd.separate_dmd, X, t, **options),
            partial(opt_dmd, X[0], t, **options),
            partial(_curve_fits, model, X[:_PEER_CHANNELS], t, truth[:_PEER_CHANNELS]),
        )
        theirs = looped / _PEER_CHANNELS
        _print_ratio(f"{name}: curve_fit / separate_dmd", theirs, together / n, "for each channel")
        _print_ratio(f"{name}: one opt_dmd / curve_fit", alone, theirs)

    t = np.linspace(0, 1, 32)
    X = _rough_image(rng, n // 5, t)
    (taken,) = interleaved(args, partial(optdmd.separate_dmd, X, t, 2))
    print(f"A rough image, which the model fits poorly, takes {show(taken / len(X))} for each channel.")


# Part: the kernels ==========================================================================================
#
# This section alone reaches into private names of optdmd, which may change in any version.


def numpy_step(H: Array, t: Array, alpha: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of optdmd's module docstring, for conjugate pairs, in plain NumPy."""
    Z = np.exp(np.outer(alpha, t))
    Phi = np.stack([Z.real, Z.imag], axis=1).reshape(-1, len(t))
    Q, R = np.linalg.qr(Phi.T)
    inverse = np.linalg.inv(R.T)

    projected = H @ Q
    B = projected @ inverse
    P = H - projected @ Q.T

    D = t * Phi
    overlap = D @ Q
    T = overlap @ inverse
    E = D - overlap @ Q.T
    C = E @ P.T
    CB = C @ B

    # A pair has four links (j, d, k, c): Re alpha scales its two rows, and Im alpha swaps them.
    first_rows = np.repeat(np.arange(0, len(Phi), 2), 4)
    j = first_rows + np.tile([0, 0, 1, 1], len(alpha))
    d = first_rows + np.tile([0, 1, 1, 0], len(alpha))
    k = first_rows + np.tile([0, 1, 0, 1], len(alpha))
    c = np.tile([1, -1, 1, 1], len(alpha))
    links = np.eye(len(Phi))[:, k] * c
    jj = np.ix_(j, j)
    dd = np.ix_(d, d)
    dj = np.ix_(d, j)

    G1 = (B.T @ B)[jj] * (E @ E.T)[dd]
    G2 = (inverse.T @ inverse)[jj] * (C @ C.T)[dd]
    cross = T[dj] * CB[dj].T
    curvature = (t * D) @ P.T @ B
    S = curvature[dj].T * np.equal.outer(d, j)

    gradient = -links @ CB[d, j]
    hessian = links @ (G1 - G2 + cross + cross.T - S) @ links.T
    return gradient, hessian


def _kernel_step(H: Floats, t: Floats, alpha: Complexes) -> Callable[[], Floats]:
    """A function that computes the Hessian for conjugate pairs at even times, in optdmd's kernels."""
    roots = np.ones((1, len(t)))
    layout = optdmd._layout_of(((2, 1),) * len(alpha))  # each pair has two rows, and is not repeated

    def step() -> Floats:
        sums = optdmd._zero_sums(2 * len(alpha), layout.rows)
        rows = np.empty((3 * layout.rows, len(t)))  # Phi and two derivatives
        optdmd._fill_basis(alpha.view(float), layout.blocks, t, t[1] - t[0], layout.rows, rows)
        optdmd._project(H, roots, rows, layout.rows, layout.links, sums)
        _, matrices, _ = sums
        return matrices[-1]  # the Hessian follows its two Gauss-Newton approximations

    return step


def kernels(args: Namespace) -> None:
    """One step of the descent in plain NumPy, over the same in the compiled kernels"""
    rng = default_rng(0)
    for m, rank in (64, 2), (8192, 2), (_WEEKS, 16), (_WEEKS, 128):
        case = field(rng, rank, rank, np.arange(float(m)))
        H = case.X / norm(case.X)
        t = np.linspace(0, 1, m)
        alpha = case.truth[: rank // 2] * (m - 1)

        compiled = _kernel_step(H, t, alpha)
        plain = partial(numpy_step, H, t, alpha)
        _, hessian = plain()
        np.testing.assert_allclose(compiled(), hessian, atol=1e-9)
        _print_ratio(f"{m} snapshots, rank {rank}", *interleaved(args, plain, compiled))


# Reading a user's record ====================================================================================
#
# Each kind of file has one reader, which gives the data with time last, and the times or None. What a reader
# decides is printed. What a file leaves open is refused, with the flag that settles it.

_Contents = tuple[Any, Array | None]
_SHORTEST_RECORD = 8  # snapshots: fewer values may rise by chance, and a shorter axis is hardly time
_is_time_name = re.compile(  # perhaps with a unit; T and t_air are temperatures
    r"t(_[mun]?s| ?[(\[/].*)?"
    r"|(?i:(times?|dates?|(date|valid)_?time|time_?stamp|elapsed)([ _(\[/].*)?"
    r"|(year|month|day|hour|minute|second)s?|yr|yy|(yy|hh|dd|mm)+.?(yy|mm|dd|ss)+)"
).fullmatch


def read_record(path: Path, **flags: Any) -> tuple[Array, Array]:
    """Read the data X, with time last and NaN in the gaps, and the times t. Dates become days from the first.

    The keywords are the flags that `bench.py --help` lists for your own data, such as ``time_format="%H%M"``.
    """
    args = _make_parser().parse_args([], Namespace(**flags))
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz", ".mat"):
        X, t = _find_record(_load_arrays(path, scipy.io.loadmat if suffix == ".mat" else np.load), args)
    elif ".nc" in suffix:
        X, t = _read_netcdf(path, args)
    else:
        X, t = _read_text(path, args)

    if t is None or args.step:
        print("The snapshots are taken to be --step apart, or else 1.")
        t = (args.step or 1.0) * np.arange(X.shape[-1])
    elif t.dtype.kind in "mMO":  # durations, dates, and dates of other calendars
        print("Times count in days.")
        t = (t - t.min()).astype("timedelta64[us]") / np.timedelta64(1, "D")

    for value in args.missing:
        X = np.where(value == X, np.nan, X)
    return X, t


def _choose(names: Any, wanted: list[Any], flag: str) -> str:
    """The only name in `wanted`, which must be among `names`. Otherwise the user is asked for `flag`."""
    if len(wanted) != 1 or wanted[0] not in names:
        raise ValueError(f"no one name fits {flag}; give it one of {list(names)}")
    return wanted[0]


def _load_arrays(path: Path, load: Callable[..., Any]) -> _Arrays:
    """The named arrays that `load`, which is NumPy's or SciPy's, finds in a file. Nothing is unpickled."""
    with path.open("rb") as file:
        try:
            stored = load(file)
            if isinstance(stored, np.ndarray):
                return {"X": stored}
            return {name: stored[name] for name in stored if "__" not in name}  # not MATLAB's __header__
        except Exception as error:  # a damaged file raises any of a dozen kinds
            raise ValueError(
                "it is damaged, holds Python objects or is of MATLAB's version 7.3; "
                "save plain arrays with np.savez, or in MATLAB with -v7"
            ) from error


def _find_record(arrays: _Arrays, args: Namespace) -> _Contents:
    """Find the data and the times among named arrays: X and t, or else the only ones that could be those."""
    clocks = args.sample_times or list(filter(_is_time_name, arrays))
    others = ["X"] if "X" in arrays else [name for name in arrays if name not in clocks]
    name = _choose(arrays, args.variable or others, "--variable")
    X = arrays[name].squeeze()
    if not X.ndim:
        raise ValueError("it holds a struct or a single value; save the data as a plain array")

    t = None
    axis = args.axis
    if clocks and not args.step:
        t = arrays[_choose(arrays, clocks, "--sample-times")].squeeze()
        if not axis and len(X) == t.size != X.shape[-1]:
            axis = "first"
    elif not axis and X.shape[-1] < _SHORTEST_RECORD:
        raise ValueError(f"{name} has the shape {X.shape}; say where time is with --axis first or last")
    print(f"Of {list(arrays)}, {name} is fitted, with time on its {axis or 'last'} axis (--axis sets it).")
    return np.moveaxis(X, 0, -1) if axis == "first" else X, t


def _read_netcdf(path: Path, args: Namespace) -> _Contents:
    """Read one variable of a netCDF file as a DataArray, which xarray has unpacked, masked and dated."""
    import xarray

    with xarray.open_dataset(path, decode_coords="all", decode_times=args.time_format != "number") as file:
        X: Any = file[_choose(file, args.variable or list(file), "--variable")]
        clocks = args.sample_times or list(filter(_is_time_name, X.dims))
        t = file[_choose([*file.variables, *X.dims], clocks, "--sample-times")]
        return X.load().squeeze().transpose(..., *t.dims), t.values


# A table of text is kept as a frame of strings, indexed by line, so that a refusal can name both.

_MISSING = r"(?i)^(|nan|#?n/?a|<na>|null|none|--?|[?.])$"
_REAL = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_NUMBER = rf"(?i)nan|(\((?=.*j\)))?[-+]?{_REAL}(([-+]{_REAL})?j(?(1)\)))?"  # or complex, as in (1+2j)
_THOUSANDS = r"[-+]?[1-9]\d?\d?[.,]\d\d\d$"  # or three decimals
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Times that may begin with a letter: PT5S, Q1 2024, Wed 31 Jan 2024, January 31.
_SPELT_TIME = rf"P[T\d]+[.DHMS]|\w+\W(19|20)\d\d$|\w+\W+\d+[-/. ]\w+[-/. ]\d|(\w+\W+)?({_MONTH})[a-z]*\W*\d"
_VALUE = rf"(?i)\W{{0,2}}\d|{_SPELT_TIME}"  # how any number or time begins
_STAMP = (  # how a date, a clock time or a duration begins
    r"(?i)(?![-+\d.,ej]*[ej][-+\d]*$|\d+[.,]\d+$)"  # not a number such as 1e-3, 1-2j or 12.2015
    rf"(\d+([-/:]\d|\.\d\d?\.\d|\W*[a-z]\w*\W*\d)|{_SPELT_TIME}"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?$)"  # from 20240131 to 20240131235959
)
_CLOCK = r"(?i)(\d+:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)(?: |$)"
_DATE_FIELD = (
    r"(?i)(?:\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*)?"  # a weekday is passed over
    rf"((?<!\d)(?<!\dT)\d{{4}}|\d\d?|{_MONTH}|[a-z:])"  # any other word is kept, so that no layout fits
    r"(?:(?<=[a-z])[a-z]+|st|nd|rd|th|[TZ])?"  # the end of a month's name, or of 1st, is passed over
)
_DATE_LAYOUTS = (
    "%Y %m %d,%d %m %Y,%m %d %Y,%Y %b %d,%d %b %Y,%b %d %Y,"
    "%y %m %d,%d %m %y,%m %d %y,%d %b %y,%b %d %y,"
    "%Y %m,%m %Y,%Y %b,%b %Y,%b %y,%Y %m %d %H,%Y %m %d %H %M,%Y %m %d %H %M %S"
)


def _refuse(cells: "Series", is_wrong: ArrayLike, cause: str) -> None:
    """Raise a ValueError that names the line and the text of the first wrong cell, if there is one."""
    for place, text in cells[is_wrong].items():
        raise ValueError(f"{cells.index.name} {place}: {text!r} {cause}")


def _matches(cells: "DataFrame", pattern: str) -> "DataFrame":
    """Whether each cell begins with the regular expression."""
    return cells.apply(lambda column: column.str.match(pattern))


def _split_cells(path: Path, decimal: str | None) -> "DataFrame":
    """The cells of a text file, without empty rows, and without titles that are not as wide as the table.

    The separator is the first of semicolon, tab, bar and comma that most lines have, or else the space.
    """
    from pandas import Series, read_csv

    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if not re.fullmatch(r"[^\0\d]*\d[^\0]*", text):  # binary files and UTF-16 have null bytes
        raise ValueError("it has no numbers in UTF-8 text; save it as CSV (UTF-8), .npz, .npy, .mat or .nc")
    # Padding goes, and so does the # of a comment, which may be the heading. Lines count from 1.
    text = re.sub(r"(?im)^ *(# *(?=[a-z]))?| +(?=[,;|\t]|$)", "", f"\n{text}")
    lines = Series(text.splitlines(), dtype=object).rename_axis("line")
    lines = lines[lines.str.contains(r'[^\s,;|"]')]
    _refuse(lines, lines.str.count('"') % 2 == 1, "has a quotation mark that is not closed; remove it")

    # Nothing separates inside quotes, and the commas of 0,5 1,25 are decimal marks.
    bare = lines.str.replace(r'"[^"]*"|^(\S+ +)*(-?\d+,\d\S*( +|$)){2,}$', "", regex=True)
    sep = next((s for s in ";\t|," if s != decimal and bare.str.contains(f"[{s}]").mean() > 0.5), " ")
    cells = read_csv(
        io.StringIO("\n".join(lines)),
        sep=sep,
        names=range(1, max(lines.str.count(f"[{sep}]")) + 2),
        dtype=object,
        keep_default_na=False,
        skipinitialspace=True,
        engine="python",  # which tells a cell that is absent from one that is empty
    ).set_axis(lines.index)

    widths = cells.count(axis=1)
    is_whole = widths == max(widths.mode())
    if sep == "," and not decimal and all(bare[is_whole].str.fullmatch(r"[^.,]*\d(,\d[^.,]*)+|\D*, \D*")):
        _refuse(lines, is_whole, "may hold decimal commas; give --decimal , if so, or else --decimal .")
    _refuse(lines, is_whole.cummax() & ~is_whole, "has more or fewer cells than most; mend it or remove it")
    return cells[is_whole].dropna(axis=1)


def _below_heading(cells: "DataFrame") -> "DataFrame":
    """The columns of numbers and times under their names, without the titles, settings and units above."""
    is_value = _matches(cells, _VALUE)
    is_data = 3 * is_value.sum() > (~_matches(cells, _MISSING)).sum()
    if not any(is_data):
        raise ValueError("it has no column of numbers; give it a row for each snapshot")
    is_snapshot = is_value[is_data.idxmax()] & (is_value.sum(axis=1) >= min(2, sum(is_data)))

    def merit(line: int) -> tuple[int, bool, bool, int]:
        """The heading is the fullest row; in a tie it names the time, has no numbers, or comes last."""
        row = cells.loc[line]
        return sum(row.iloc[1:] != ""), any(map(_is_time_name, row)), not is_value.loc[line].any(), line

    heading = max(cells.index[~is_snapshot.cummax()], key=merit, default=0)
    names = list(map(str, cells))
    if heading:
        names = list(cells.loc[heading])
    elif re.fullmatch(r"0( 1( 2( \d+)*)?)?", " ".join(cells.iloc[0])):
        raise ValueError("its first row may number the columns or be a snapshot; give the columns names")
    cells.columns = [f"{name} ({j + 1})" if name in names[:j] else name for j, name in enumerate(names)]
    has_begun = (is_value.any(axis=1) & (cells.index > heading)).cummax()
    is_time = cells.columns.isin(filter(_is_time_name, names))
    return cells.loc[has_begun, list(is_value[has_begun].any() | is_time)]


def _numbers(table: "DataFrame", decimal: str | None) -> Array:
    """The numbers of a table, a row for each column. Unless the decimal mark is given, they must show it."""
    cells = table.stack().droplevel(1).replace({_MISSING: "nan", "\N{MINUS SIGN}": "-"}, regex=True)
    if not decimal:
        is_doubtful = cells.str.match(_THOUSANDS)
        decimal = max(cells[~is_doubtful].str.extract("([.,])")[0].mode(), default=None)
        is_mixed = _matches(table, _THOUSANDS).any() & _matches(table, r"-?\d+$").any()  # as 987 and 1.234
        if not decimal and (any(is_mixed) or "," in "".join(cells)):
            _refuse(cells, is_doubtful, "may have decimals or thousands; give --decimal, or write 1234")

    spelt = cells.str.translate(str.maketrans(",.", ".,")) if decimal == "," else cells
    cause = f"is not a number like -1234{decimal or '.'}5; mend it, empty it, or name columns with --variable"
    _refuse(cells, ~spelt.str.fullmatch(_NUMBER), cause)
    values = spelt.map(complex).to_numpy().reshape(table.shape).T
    return values if values.imag.any() else values.real


def _is_ordered(values: Array) -> bool:
    """Whether values never fall, or never rise."""
    rising = np.sort(values)
    return all(values == rising) or all(values == np.flip(rising))


def _dates(stamps: "Series", time_format: str | None) -> Array:
    """Dates or times of day, in UTC if they name a zone. One order of day, month and year must fit all."""
    from pandas import isna, to_datetime

    parse = partial(to_datetime, utc=True, errors="coerce")
    clocks = parse("1900-01-01 " + stamps.str.extract(_CLOCK)[0].fillna(""), format="mixed")
    fields = stamps.str.replace(_CLOCK, "", regex=True).str.findall(_DATE_FIELD).str.join(" ")
    if time_format:
        readings = [parse(stamps, format=time_format)]
    elif not any(fields):
        print("A time such as 10:30 is in hours and minutes (--time-format sets it).")
        readings = [clocks]
    else:
        since_midnight = clocks - parse("1900")
        readings = [parse(fields, format=layout) + since_midnight for layout in _DATE_LAYOUTS.split(",")]

    is_unread = min(map(isna, readings), key=sum)  # under the layout that reads the most
    _refuse(stamps, is_unread, "is no date like 2024-01-31; mend it, or give --time-format or --sample-times")
    whole = [dates.to_numpy("datetime64[us]") for dates in readings if not dates.hasnans]
    t, *others = list(filter(_is_ordered, whole)) or whole
    if not _is_ordered(t) and set(readings[0].dt.year) == {1900}:  # the year of times that have none
        raise ValueError("its times are out of order, perhaps as they pass midnight; add their dates")
    for other in others:
        _refuse(stamps, other != t, "may have day, month or year first; give --time-format, like %d/%m/%Y")
    return t


def _may_be_packed(t: Floats) -> bool:
    """Whether numbers run as clock times or dates without their separators do, such as 850, 900 or 2018.12.

    Their last two digits stay below 60, and so jump by 40 or more where the others change. With the day
    first, they are whole numbers out of order.
    """
    if any(t % 1):
        t = np.round(100 * t)
    elif not _is_ordered(t):
        return True
    steps = abs(np.diff(t))
    carries = steps[np.diff(t // 100) != 0]
    return any(carries) and max(t % 100) < 60 and min(steps) + 40 <= median(carries) < 100


def _unnamed_times(X: Array, names: list[str]) -> list[str]:
    """The name of the first row of X, as a list, if that row alone runs as times do; [] if none does."""
    if len(X) < 2 or X.shape[1] < _SHORTEST_RECORD:
        return []
    steps = np.diff(X.real)
    is_even = np.ptp(steps, axis=1) < abs(steps[:, 0]) / 10
    found = list(compress(names, is_even if any(is_even) else map(_is_ordered, X)))
    if found and (found != names[:1] or steps[0, 0] <= 0):
        raise ValueError(f"the times may be among the columns {found}; give --sample-times, or --step")
    return found


def _read_text(path: Path, args: Namespace) -> _Contents:
    """Read a table that has a snapshot in each row, with or without a heading and a column of times."""
    cells = _split_cells(path, args.decimal)
    if args.axis == "last":
        cells = cells.T.rename_axis("column")
    table = _below_heading(cells)
    numbers = partial(_numbers, decimal=args.decimal)

    stamped = list(compress(table, _matches(table, _STAMP).mean() > 0.5))
    called = list(filter(_is_time_name, table))
    plain = [name for name in table if name not in stamped + called]
    clocks = [_choose(table, [name], "--sample-times") for name in args.sample_times]
    if not (clocks or args.step):
        clocks = stamped or called or _unnamed_times(numbers(table[plain]), plain)
    channels = [name for name in plain if name not in [*clocks, "", "index"]]  # those two number the rows
    channels = [_choose(table, [name], "--variable") for name in args.variable or channels or [None]]
    print(f"From {table.index.name} {table.index[0]} on, the channels are {reprlib.repr(channels)}.")

    if not clocks:
        if len(channels) > len(table) and not args.axis:
            raise ValueError("it has more columns than rows; give --axis last if time runs across, or first")
        follows_gap = table.index.to_series().diff() > 1
        _refuse(table[channels[0]], follows_gap, "follows an empty row; remove that, or fill a gap with NaN")
        return numbers(table[channels]), None

    print(f"The times are {clocks}.")
    stamps = table[clocks].agg(" ".join, axis=1)
    _refuse(stamps, stamps.str.match(_MISSING), "stands where a time should be; mend or remove the row")
    if not args.sample_times:
        _refuse(stamps, stamps.duplicated(), "repeats a time; if it should, give --sample-times its column")
    is_date = args.time_format or len(clocks) > 1 or clocks[0] in stamped
    if is_date and args.time_format != "number":
        return numbers(table[channels]), _dates(stamps, args.time_format)

    X = numbers(table[clocks + channels])  # together, as they share a decimal mark
    t = X[0].real
    if not args.time_format and _may_be_packed(t):
        raise ValueError(
            f"times such as {stamps.iloc[-1]!r} may be dates or clock times; "
            "give --time-format, such as %H%M or %y%m%d, or else --time-format number"
        )
    return X[1:], t


# Parts: the paper's examples ================================================================================

_Measures = dict[str, _Score]  # the mean of each measure, for each method
_Grid = dict[tuple[float, int], _Measures]  # for each variance and number of snapshots
_YEAR = 365.24  # days
_DRAWN_MODES = 4


def trial_errors(
    make: Callable[[Rng], Case], trials: int, methods: Iterable[str] = METHODS
) -> dict[str, _Arrays]:
    """The measures of `_trial` for each method, each as an array over `trials` seeded problems."""
    results = {}
    for name in methods:
        rows = [_trial(METHODS[name], make(default_rng(seed))) for seed in range(trials)]
        results[name] = {measure: np.array([row[measure] for row in rows]) for measure in rows[0]}
    return results


def _trial(method: Callable[..., DMD], case: Case) -> dict[str, ArrayLike]:
    """One fit's errors in eigenvalues and system matrix, its residual with refitted modes, and its time."""
    taken, fit = _once(partial(method, case.X, case.t, len(case.truth)))
    matrix_error = np.nan
    if len(case.X) == len(ROTATION):
        matrix_error = float(norm(fit.system_matrix() - ROTATION))
    return {
        "eigenvalues": match(fit.eigenvalues, case.truth) - case.truth,
        "system matrix": matrix_error,
        "reconstruction": optdmd.fit_modes(case.X, case.t, fit.eigenvalues).residual,
        "seconds": taken,
    }


def _mean_errors(results: dict[str, _Arrays]) -> _Measures:
    """The mean errors that the paper plots, by measure and method, from the result of `trial_errors`."""
    exact_time = median(results["exact"]["seconds"])
    measures: _Measures = defaultdict(dict)
    for method, result in results.items():
        errors = result["eigenvalues"]
        by_pair = errors.reshape(len(errors), -1, 2)
        first, *second = norm(by_pair, axis=2).mean(axis=0)
        if second:
            slowness = median(result["seconds"]) / exact_time
            row = {"dominant pair": first, "hidden pair": second[0], "time over exact": slowness}
        else:
            row = {"eigenvalues": first, "system matrix": result["system matrix"].mean()}
        row["reconstruction"] = result["reconstruction"].mean()

        for measure, value in row.items():
            measures[measure][method] = value
    return measures


def figure(rows: int, columns: int) -> tuple["Figure", Array]:
    """A figure that needs no display, and its grid of axes."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False)


def _confidence_ellipse(cloud: Complexes) -> Floats:
    """The x and y of the ellipse that holds 95% of a normal cloud."""
    points = np.array([cloud.real, cloud.imag])
    chi_square = -2 * np.log(0.05)  # the quantile for two degrees of freedom
    stretch = np.linalg.cholesky(chi_square * np.cov(points))
    angle = np.linspace(0, 2 * np.pi, 100)
    outline = stretch @ [np.cos(angle), np.sin(angle)]
    return points.mean(axis=1, keepdims=True) + outline


def draw_example(path: Path, table: _Grid, clouds: _Arrays, truth: Array) -> None:
    """Mean errors against the number of snapshots, and 95% confidence ellipses of the eigenvalues."""
    variances = sorted({variance for variance, _ in table}, reverse=True)
    measures = next(iter(table.values()))
    canvas, axes = figure(len(measures), len(variances))
    for ax, (measure, variance) in zip(axes.flat, product(measures, variances), strict=True):
        sizes = [m for other, m in table if other == variance]
        for method in METHODS:
            ax.loglog(sizes, [table[variance, m][measure][method] for m in sizes], "o-", label=method)
        ax.set(title=f"{measure}, variance {variance:.2g}", xlabel="snapshots")
    ax.legend()
    canvas.savefig(f"{path}_errors.png")

    canvas, axes = figure(1, len(truth) // 2)
    for pair, ax in enumerate(axes.flat):
        alpha = truth[2 * pair]
        for method, errors in clouds.items():
            ax.plot(*_confidence_ellipse(alpha + errors[:, 2 * pair]), label=method)
        ax.plot(alpha.real, alpha.imag, "k+")
        ax.set(title=f"95% ellipses for {alpha:g}", xlabel="real part", ylabel="imaginary part")
    ax.legend()
    canvas.savefig(f"{path}_ellipses.png")


def example(
    args: Namespace,
    name: str,
    make: Callable[..., Case],
    variances: list[float],
    sizes: list[int],
    drawn: float,
) -> None:
    """Mean errors of the four variants on a grid of noise variances and record lengths.

    The ellipses are drawn for the variance `drawn` and the shortest record.
    """
    truth = make(default_rng(0), 8, 0).truth
    quick = 22 if len(truth) == 2 else 10  # the larger problem takes longer
    trials = _trials(args, quick, full=1000)
    table = _Table(38, 11)
    table.row(f"means of {trials} trials", *METHODS)

    grid: _Grid = {}
    for variance, m in product(variances, sizes):
        results = trial_errors(partial(make, m=m, sigma=variance**0.5), trials)
        grid[variance, m] = _mean_errors(results)
        if variance == drawn and m == sizes[0]:
            clouds = {method: result["eigenvalues"] for method, result in results.items()}

        setting = f"var {variance:.2g}, m {m}"
        for measure, values in grid[variance, m].items():
            cells = [f"{value:.2e}" for value in values.values()]
            table.row(f"{setting:22}{measure}", *cells)
            setting = ""

    if args.figures:
        draw_example(args.figures / name, grid, clouds, truth)


def example1(args: Namespace) -> None:
    """Example 1: a periodic system with sensor noise"""
    variances = [1e-3]
    sizes = [64, 1024]
    if args.full:
        variances = [1e-1, 1e-3, 1e-5, 1e-7, 1e-9]
        sizes = LENGTHS
    example(args, "example1", periodic, variances, sizes, drawn=1e-3)


def _compare_rank_rules(variances: list[float], sizes: list[int], trials: int) -> None:
    """The mean rank that each rule of `choose_rank` gives Example 2."""
    rules = {"gavish-donoho": optdmd.choose_rank}
    for rule, fraction in product(["energy", "nuclear"], [0.9, 0.99, 0.999]):
        rules[f"{rule} {fraction}"] = partial(optdmd.choose_rank, rule=rule, fraction=fraction)

    table = _Table(20, 14)
    table.row("mean rank", *rules)
    for variance, m in product(variances, sizes):
        rng = default_rng(0)
        chosen = []
        for _ in range(trials):
            pod = optdmd.pod(hidden(rng, m, variance**0.5).X)
            chosen.append([choose(pod) for choose in rules.values()])
        table.row(f"var {variance:.2g}, m {m}", *np.mean(chosen, axis=0).round(1))


def example2(args: Namespace) -> None:
    """Example 2: hidden dynamics"""
    variances = QUARTERS[:1]
    sizes = [128, 512]
    if args.full:
        variances = QUARTERS
        sizes = [128, 256, 512]
    example(args, "example2", hidden, variances, sizes, drawn=variances[0])
    _compare_rank_rules(variances, sizes, _trials(args, quick=1, full=1000))


def example3(args: Namespace) -> None:
    """Example 3: uncertain sample times"""

    def jittered(rng: Rng, m: int, sigma: float) -> Case:
        return periodic(rng, m, sigma=0, jitter=sigma)

    variances = QUARTERS[:1]
    sizes = [64, 1024]
    if args.full:
        variances = QUARTERS
        sizes = LENGTHS
    example(args, "example3", jittered, variances, sizes, drawn=variances[0])


def _ostia_field() -> "DataArray":
    """Monthly maps of equatorial sea-surface temperature: UK Met Office OSTIA, Open Government Licence."""
    import iris_sample_data
    import xarray

    return xarray.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc")).surface_temperature


def ostia() -> tuple[Array, Array]:
    """The OSTIA record as plain arrays: kelvin by latitude (north first), longitude and time; and days."""
    sst = _ostia_field().transpose(..., "time")
    days = sst.time.to_numpy().astype("datetime64[h]").astype(float) / 24
    return np.flipud(sst.to_numpy()), days


def _rank_residual(name: str, X: Array, t: Array, rank: int) -> float:
    """The residual of one variant at a rank, or the least that any model of that rank can have.

    The classical variants need even times, so they are given the mean step.
    """
    if name == "optimized":
        return opt_dmd(X, t, rank).residual
    if name == "POD bound":
        s = optdmd.pod(X).s
        return float(norm(s[rank:]) / norm(s))
    mean_step = np.diff(t).mean()
    alpha = METHODS[name](X, mean_step, rank).eigenvalues
    return optdmd.fit_modes(X, t, alpha).residual


def _compare_residuals(X: Array, t: Array) -> None:
    """Print the residuals of three variants at doubling ranks, beside the least that a rank allows."""
    names = ["exact", "tls", "optimized", "POD bound"]
    table = _Table(8, 10)
    table.row("residual", *names)

    for rank in 2, 4, 8, 16:
        table.row(str(rank), *(f"{_rank_residual(name, X, t, rank):.2e}" for name in names))


def compare_samplings(args: Namespace, X: Array, t: Array) -> None:
    """Fit every other snapshot, and as many random ones; print the periods, and the cosines between modes."""
    alternate = np.arange(0, len(t), 2)
    drawn = default_rng(0).choice(len(t), len(alternate), replace=False)
    rank = min(args.rank, len(alternate) // 2)
    fits = [opt_dmd(X[..., kept], t[kept], rank) for kept in (alternate, drawn)]
    even, random = fits

    # The root keeps close eigenvalues together when one fit has a term that the other lacks.
    distance = abs(np.subtract.outer(even.eigenvalues, random.eigenvalues))
    _, partners = linear_sum_assignment(np.sqrt(distance))
    pairs = [(i, j) for i, j in enumerate(partners) if even.frequencies[i] >= 0]

    table = _Table(0, 14)
    table.row("", "period, even", "random", "cosine")
    for i, j in pairs:
        products = even.modes[..., i].conj() * random.modes[..., j]
        cosine = abs(np.nansum(products))
        table.row("", f"{even.periods[i]:.6g}", f"{random.periods[j]:.6g}", f"{cosine:.4f}")

    pairs = pairs[:_DRAWN_MODES]
    if args.figures:
        canvas, axes = figure(len(pairs), 2)
        for (row, column), j in np.ndenumerate(pairs):
            fit = fits[column]
            ax: Any = axes[row, column]
            image = ax.imshow(abs(fit.modes[..., j]), aspect="auto")
            canvas.colorbar(image)
            ax.set_title(f"{'random' if column else 'even'} times: |mode|, period {fit.periods[j]:.5g}")
        canvas.savefig(args.figures / "example4_modes.png")


def _nearest_period(fit: DMD, period: float) -> int:
    """The index of the term whose period is nearest to a given one."""
    return int(np.argmin(abs(fit.periods - period)))


def example4(args: Namespace) -> None:
    """Example 4: sea-surface temperature (not the paper's own data); with a --rank, its comparisons too"""
    X, t = ostia()
    fit = opt_dmd(X, t, args.rank)
    print(f"OSTIA (UK Met Office): {len(t)} monthly maps of {X.shape[:-1]}, with times in days.")
    for name, period in ("year", _YEAR), ("half year", _YEAR / 2):
        found = fit.periods[_nearest_period(fit, period)]
        print(f"The period nearest to the {name}, {period} days, is {found:.2f}.")
    print(fit)
    if args.figures:
        fit.plot(_DRAWN_MODES).savefig(args.figures / "example4_fit.png")

    if args.rank:
        _compare_residuals(X, t)
        compare_samplings(args, X, t)


# Part: the picture of the README ============================================================================

_SEA_POINT = {"latitude": -2.5, "longitude": 355}  # in the Atlantic's tongue of cold water
_FORECAST_DAYS = 550
_LAND_COLOUR = "#c5d3b5"


def picture(args: Namespace) -> None:
    """Draw the fit of the ocean record to fit.png, in the folder --figures or else .github"""
    from matplotlib.figure import Figure

    sst = _ostia_field()
    fit = opt_dmd(sst, time_unit="D")
    canvas = Figure(figsize=(9, 5.6), layout="constrained")
    series, sizes, phases = canvas.subplots(3, height_ratios=[2, 1, 1])

    last = sst.time.to_numpy()[-1]
    days = np.arange(
        sst.time.to_numpy()[0], last + np.timedelta64(_FORECAST_DAYS, "D"), dtype="datetime64[D]"
    )
    model = fit.to_xarray(days).prediction.sel(_SEA_POINT, method="nearest")
    series.plot(sst.time, sst.sel(_SEA_POINT, method="nearest"), "k.", label="monthly data")
    series.plot(days[days <= last], model[days <= last], color="C0", label="model")
    series.plot(days[days > last], model[days > last], "--", color="C1", label="forecast")
    series.set(title="One fit of all the maps of sea-surface temperature, seen at the star", ylabel="kelvin")
    series.margins(0.01, 0.25)
    series.legend(loc="upper left", ncols=3, frameon=False, borderpad=0)

    # A real wave is a term plus its conjugate: 2 |c| cos(2 pi (t - t0) / period + arg c).
    year = _nearest_period(fit, _YEAR)
    period = fit.periods[year]
    c = fit.amplitudes[year] * fit.modes[..., year]
    warmest_day = sst.time.dt.dayofyear.item(0) - np.angle(c) / (2 * np.pi) * period

    grid = sst.longitude, sst.latitude
    image = sizes.pcolormesh(*grid, 2 * abs(c), vmin=0, cmap="magma")
    canvas.colorbar(image, label="kelvin", aspect=8, pad=0.01)
    image = phases.pcolormesh(*grid, warmest_day % _YEAR, vmin=0, vmax=_YEAR, cmap="twilight")
    bar = canvas.colorbar(image, aspect=8, pad=0.01)
    bar.set_ticks([15, 105, 196, 288], labels=["Jan", "Apr", "Jul", "Oct"])
    sizes.set_title(f"Amplitude of the yearly wave, whose period the fit finds to be {period:.0f} days")
    phases.set(title="Phase of that wave: the month of its peak", xlabel="degrees east")
    for ax in sizes, phases:
        ax.set(facecolor=_LAND_COLOUR, ylabel="degrees north", yticks=[-4, 0, 4])
        ax.text(26, 2, "Africa", ha="center", va="center", size=9)
        ax.text(296, -2, "South\nAmerica", ha="center", va="center", size=9)
        ax.plot(_SEA_POINT["longitude"], _SEA_POINT["latitude"], "w*", markersize=12, markeredgecolor="k")
    canvas.supxlabel("Data: UK Met Office OSTIA, Open Government Licence", x=0.99, ha="right", size=8)

    path = Path(args.figures or ".github", "fit.png")
    path.parent.mkdir(exist_ok=True)
    canvas.savefig(path, dpi=110)
    print(f"Drew {path}, of {path.stat().st_size // 1000} kB.")


# The command line ===========================================================================================

_QUICK = [example4, example1, example2, example3, search, noise, speed, ranks, kernels]
_OTHERS = [damage, images, spectrum, large, startup, picture]
PARTS: dict[str, Callable[[Namespace], None]] = {part.__name__: part for part in _QUICK + _OTHERS}
_FEWEST_TRIALS = 3  # for the covariance of a confidence ellipse


def _rank(text: str) -> int | None:
    """The value of --rank: a number, or None for "auto"."""
    if text == "auto":
        return None
    return int(text)


def _names(text: str) -> list[str]:
    """The value of a flag that takes names separated by commas."""
    return re.split(" *, *", text)


def _make_parser() -> ArgumentParser:
    """The parser of the command line, whose help lists the parts."""
    listing = ["parts (those with a star run only if they are named):"]
    for name, part in PARTS.items():
        mark = "*" if part in _OTHERS else " "
        listing.append(f" {mark}{name:10}{part.__doc__}")
    parser = ArgumentParser(
        description=__doc__, epilog="\n".join(listing), formatter_class=RawDescriptionHelpFormatter
    )

    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help="any of those below")
    add("--full", action="store_true", help="the paper's grids of 1,000 trials, more seeds, patient timing")
    add("--trials", type=int, help="trials per setting of an example, or seeds per family")
    add("--limit", type=float, help="seconds that a peer may take (default 2; 30 with --full)")
    add("--no-peers", action="store_true", help="run search without PyDMD")
    add("--figures", type=Path, metavar="FOLDER", help="save figures there")
    add("--rank", type=_rank, help="for example4 and --data: the number of eigenvalues, or auto (default)")

    add = parser.add_argument_group("your own data").add_argument
    add("--data", type=Path, metavar="FILE", help="fit this .npz, .npy, .mat or .nc file, or table of text")
    add("--variable", type=_names, default=[], metavar="NAME", help="the array to fit, or columns as a,b")
    add("--sample-times", type=_names, default=[], metavar="NAME", help="the array or columns of the times")
    add("--step", type=float, help="the time between snapshots, in place of the file's times")
    add("--time-format", metavar="FORMAT", help="as in %%d/%%m/%%Y or %%H%%M; number takes times as they are")
    add("--axis", choices=["first", "last"], help="the axis of time; in a table, first is down the rows")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of a table: . or ,")
    add("--missing", type=float, action="append", default=[], metavar="VALUE", help="marks a gap, like -999")
    return parser


def _parse_arguments(argv: Sequence[str] | None) -> Namespace:
    """The checked arguments, with the seconds of each timing (`budget`) and how often it is repeated."""
    parser = _make_parser()
    args = parser.parse_args(argv)
    for name in args.parts:
        if name not in PARTS:
            parser.error(f"unknown part {name!r}; choose from {', '.join(PARTS)}")
    if args.data and set(args.parts) - {"example4"}:
        parser.error("--data fits a file in place of the parts; name none")
    if args.trials is not None and args.trials < _FEWEST_TRIALS:
        parser.error(f"--trials must be at least {_FEWEST_TRIALS}")
    if args.step is not None and not 0 < args.step < np.inf:
        parser.error("--step must be positive")

    if args.full:
        args.limit = args.limit or 30
        args.budget = 0.4
        args.rounds = 7
    else:
        args.limit = args.limit or 2
        args.budget = 0.1
        args.rounds = 3
    return args


def fit_file(args: Namespace) -> None:
    """Fit the file that --data names, and print the result. A fault in it ends the program with its cause."""
    try:
        X, t = read_record(args.data, **vars(args))
        fit = opt_dmd(X, t, args.rank, axis=-1)
    except (ImportError, OSError, TypeError, ValueError) as error:
        sys.exit(f"cannot fit {args.data}: {error}")
    print(fit)
    if args.figures:
        fit.plot(_DRAWN_MODES).savefig(args.figures / "data_fit.png")


def main(argv: Sequence[str] | None = None) -> None:
    """Fit the file, or run the parts, that the command line names."""
    args = _parse_arguments(argv)
    if args.figures:
        args.figures.mkdir(parents=True, exist_ok=True)
    print(f"optdmd {optdmd.__version__}, NumPy {np.__version__}, {os.cpu_count()} {platform.machine()} cores")
    print("The first fit compiles the kernels, which takes some seconds once.", flush=True)
    if args.data:
        fit_file(args)
        return

    parts = [PARTS[name] for name in args.parts] or _QUICK
    for count, part in enumerate(parts, start=1):
        print(f"\n[{count}/{len(parts)}] {part.__doc__}", flush=True)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optdmd.ConvergenceWarning)
                part(args)
        except ImportError as error:
            print(f'Skipped: {error}. Install what is missing with pip install ".[bench]"')


if __name__ == "__main__":
    main()
