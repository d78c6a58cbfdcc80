"""Benchmarks of optdmd beside its peers, and the examples of Askham and Kutz (2018).

With no arguments, runs a quick version of the parts that are not marked as slow. Needs the extra `bench`.
Real records are looked for in the folder named by the environment variable OPTDMD_DATA.
"""

import contextlib
import csv
import importlib.util
import inspect
import io
import multiprocessing
import os
import platform
import re
import shutil
import subprocess
import sys
import textwrap
import time
import tracemalloc
import warnings
import zipfile
import zlib
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import chain, pairwise, product, takewhile
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median, multimode
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from unittest.mock import patch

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
    import netCDF4
    from matplotlib.figure import Figure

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


class _Unavailable(Exception):
    """A part cannot run here, for the reason given."""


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
    first = rng.uniform(0.3, 1.5)
    half_a_bin = np.pi / len(EVEN)
    omega = np.array([first, first + half_a_bin, 2])
    return waves(rng, EVEN, 1j * omega, n=10, noise=0.3)


def _beyond_nyquist(rng: Rng) -> Case:
    t = scattered(rng, 120)
    alpha = lines(rng, 3, top=4 * np.pi, span=len(t))
    case = waves(rng, t, alpha, n=6, noise=0.2)
    return case._replace(band=(0, 2))


def _ringing(rng: Rng) -> Case:
    omega = rng.uniform(0.7, 1.4, 3) * [0.3, 3, 25]
    return waves(rng, LOG, omega * (1j - 0.1), n=3, noise=0.05)


def _triplet(rng: Rng) -> Case:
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


class _Workload(NamedTuple):
    """A problem that is timed."""

    make: Callable[[Rng], Case]
    project: bool
    yardstick: str  # "peer", "SVD" or "X.T @ X"
    target: float  # the most that our time may be of the yardstick's

    def case(self) -> Case:
        return self.make(default_rng(0))


WORKLOADS = {
    "tiny": _Workload(lambda g: periodic(g, 64, 0.03), False, "peer", 1 / 4),
    "long": _Workload(lambda g: periodic(g, 8192, 0.03), False, "peer", 1 / 10),
    "hidden": _Workload(lambda g: hidden(g, 512, 0.5), True, "peer", 1 / 10),
    "rank 16": _Workload(lambda g: field(g, 2000, 16), True, "peer", 1 / 15),
    "rank 16, all data": _Workload(lambda g: field(g, 2000, 16), False, "SVD", 0.6),
    "rank 64": _Workload(lambda g: field(g, 2000, 64), True, "SVD", 1),
    "rank 128": _Workload(lambda g: field(g, 2000, 128), True, "SVD", 2),
    "tall": _Workload(lambda g: field(g, 100_000, 16), True, "X.T @ X", 2),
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
    """Three outages of 40 steps, and a tenth of the other snapshots lost."""
    case = _tones(rng, _autoregression(rng, 2, 0.85))
    kept = rng.random(len(case.t)) > 0.1
    for start in rng.integers(20, 440, size=3):
        kept[start : start + 40] = False
    return Case(case.X[:, kept], case.t[kept], case.truth)


def _decays_in_red(rng: Rng) -> Case:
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
    """3% of the entries lost, and a tenth of the record in one channel."""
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
    """What given eigenvalues leave of the data, relative to their norm, in plain NumPy."""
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

_FEWEST_CALLS = 3  # for a median, unless one call takes over twice the budget
_PEER_MEMORY = 12 << 30  # bytes; a peer that forms the whole Jacobian must not exhaust the machine
_QUICK_SHARE = 1 / 6  # of the time limit: a peer this quick is worth timing again
_NO_PEER = "needs PyDMD and fork"


class _Pair(NamedTuple):
    """The seconds that two calls take."""

    first: float
    second: float

    @property
    def quotient(self) -> float:
        return self.first / self.second


class _Race(NamedTuple):
    ours: float  # seconds
    theirs: float | str  # seconds, or why the peer did not finish
    eigenvalues: Array | None  # the peer's


def timings(function: Callable[[], _Result], budget: float) -> tuple[list[float], _Result]:
    """Times of calls repeated for `budget` seconds, and the result. The first third only warm up."""
    times = []
    while True:
        start = time.perf_counter()
        result = function()
        taken = time.perf_counter() - start
        times.append(taken)

        enough_calls = len(times) >= _FEWEST_CALLS or taken >= 2 * budget
        if enough_calls and sum(times) >= budget:
            warm_up = len(times) // 3
            return times[warm_up:], result


def _once(function: Callable[[], _Result]) -> tuple[float, _Result]:
    """The time of a single call, and its result."""
    (taken,), result = timings(function, budget=0)
    return taken, result


def seconds(function: _Call, budget: float) -> float:
    """The median time of a call."""
    times, _ = timings(function, budget)
    return median(times)


def ratio(first: _Call, second: _Call, budget: float, rounds: int) -> _Pair:
    """Median times of two functions that take turns, so that both meet the same load."""
    times = [(seconds(first, budget), seconds(second, budget)) for _ in range(rounds)]
    return _Pair(*np.median(times, axis=0))


def _peak_bytes(function: _Call) -> int:
    """The most that a call has allocated at once. LAPACK's own workspace is not seen."""
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _has_peer() -> bool:
    return hasattr(os, "fork") and importlib.util.find_spec("pydmd") is not None


def _send_result(function: _Call, threads: int, sender: Connection) -> None:
    """The child's side of `confined`."""
    import resource

    from threadpoolctl import threadpool_limits

    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in 1, 2:
        os.dup2(nowhere, stream)
    with contextlib.suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_AS, (_PEER_MEMORY, _PEER_MEMORY))

    try:
        with threadpool_limits(threads):
            sender.send(function())
    except Exception as error:
        sender.send(f"crash ({type(error).__name__})")


def confined(function: Callable[[], _Result], limit: float, threads: int = 1) -> _Result | str:
    """The result of a call in a silent child process, or a string that says why there is none."""
    if not _has_peer():
        return _NO_PEER
    for name in "pydmd", "threadpoolctl":
        importlib.import_module(name)  # here, so that it does not count against the limit

    receiver, sender = multiprocessing.Pipe(duplex=False)
    context = multiprocessing.get_context("fork")
    process = context.Process(target=_send_result, args=(function, threads, sender))
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            return f"over {limit:g} s"
        return receiver.recv()
    except EOFError:
        return "crash"
    finally:
        process.kill()
        process.join()


def peer(name: str, case: Case, project: bool = True, **options: object) -> Array:
    """The eigenvalues of one of PyDMD's solvers, with its defaults. `options` go to BOPDMD."""
    import pydmd

    rank = len(case.truth)
    if name == "BOPDMD":
        solver = pydmd.BOPDMD(rank, use_proj=project, **options)
        solver.fit(case.X, case.t)
    elif name == "VarProDMD":
        solver = pydmd.VarProDMD(rank, exact=not project)
        solver.fit(case.X, case.t)
    elif name == "fb":
        solver = pydmd.FbDMD(rank).fit(case.X)
    else:
        solver = pydmd.DMD(rank, tlsq_rank=rank if name == "tls" else 0).fit(case.X)
    return solver.eigs


def race(ours: _Call, theirs: Callable[[], Array], args: Namespace, threads: Sequence[int]) -> _Race:
    """Our median time, the peer's at its better number of threads (or why there is none), and its result.

    The peer first runs confined. If it is quick, it is then timed here, as a fork would inflate its time.
    """
    finished = {}
    for count in threads:
        outcome = confined(partial(_once, theirs), args.limit, count)
        if not isinstance(outcome, str):
            finished[count], eigenvalues = outcome
    if not finished:
        return _Race(seconds(ours, args.budget), str(outcome), None)

    quickest = min(finished.values())
    if quickest > _QUICK_SHARE * args.limit:
        return _Race(seconds(ours, args.budget), quickest, eigenvalues)

    from threadpoolctl import threadpool_limits

    rounds = []
    for _ in range(args.rounds):
        times = [seconds(ours, args.budget)]
        for count in finished:
            with threadpool_limits(count), contextlib.redirect_stdout(None), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                times.append(seconds(theirs, args.budget))
        rounds.append(times)
    our_time, *their_times = np.median(rounds, axis=0)
    return _Race(our_time, min(their_times), eigenvalues)


def _compile(module: ModuleType) -> None:
    """Fit once, so that no later timing includes the compilation of the kernels."""
    _fit_call(FAMILIES["random times"](default_rng(0)), module)()


# Printing ===================================================================================================


def show(value: float | str) -> str:
    """Seconds to three digits, with their unit. A string passes through."""
    if isinstance(value, str):
        return value
    milliseconds = 1000 * value
    if round(milliseconds) < 1000:
        return f"{milliseconds:.3g} ms"
    return f"{value:.3g} s"


class _Table(NamedTuple):
    """The layout of a table: a label, cells of one width, and a remark."""

    label_width: int
    cell_width: int

    def row(self, label: str, *cells: object, remark: str = "") -> None:
        body = "".join(str(cell).rjust(self.cell_width) for cell in cells)
        line = f"{label.ljust(self.label_width)}{body}   {remark}"
        print(line.rstrip(), flush=True)


def _print_ratio(label: str, times: _Pair, target: str = "") -> None:
    """One time over another, with the target beside it."""
    quotient = f"{show(times.first)} / {show(times.second)}"
    print(f"{label:46}{quotient:>22} = {times.quotient:<7.3g} {target}".rstrip(), flush=True)


def _print_times(args: Namespace, label: str, first: _Call, second: _Call, target: str = "") -> None:
    """The same for two calls, which are timed in turns."""
    _print_ratio(label, ratio(first, second, args.budget, args.rounds), target)


def _trials(args: Namespace, quick: int, full: int) -> int:
    """The number of trials asked for, or else a part's own."""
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
    """Each column's count over the problems, or its median if it is the time."""
    for column in scores[0]:
        values = [score[column] for score in scores]
        if column == "median time":
            yield show(median(values))
        else:
            yield sum(values)


def search(args: Namespace) -> None:
    """How often the untuned fit is the best known one, to 0.1%"""
    seeds = _trials(args, quick=1, full=20)
    only = getattr(args, "only", None)
    with_peers = only != "ours" and _has_peer()
    if only != "ours" and not with_peers:
        print(f"Skipped: the comparison {_NO_PEER}.")
        if only:
            return

    table = _Table(26, 12)
    all_scores: list[_Score] = []
    for index, (name, make) in enumerate(FAMILIES.items()):
        scores = []
        for seed in range(seeds):
            case = make(default_rng([index, seed]))
            goal = _AS_GOOD * best_known(case)
            score: _Score = {}
            if only != "peers":
                score |= _score_ours(case, goal)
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


def _score_noise(case: Case, assumption: str) -> tuple[bool, float, list[bool]]:
    """Fit the start of a record with `noise=assumption`, and forecast its end.

    Gives whether the rank is right, the forecast's error over that of each channel's mean, and whether
    each true growth rate and frequency lies in its 95% interval.
    """
    split = round(_FITTED_SHARE * len(case.t))
    past, future = np.split(case.X, [split], axis=1)
    call = partial(opt_dmd, past, case.t[:split], noise=assumption)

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
    table.row(f"simulations, of {seeds}", "rank", "explained", "worst")
    for name, level in product(_SIMULATIONS, [0.01, 0.05]):
        scores = [_score_simulation(default_rng(seed), name, level) for seed in range(seeds)]
        chosen, shares = zip(*scores, strict=True)
        table.row(
            f"{name}, {level:.0%}", f"{median(chosen):g}", f"{median(shares):.4f}", f"{min(shares):.4f}"
        )
    table.row("target", "", "", "0.90")
    print("explained, worst: the median and the least share of the variance, in noise of 1% or 5%.")


def noise(args: Namespace) -> None:
    """Ranks, error bars and forecasts in realistic noise, in crowds and in fields; fits of simulations"""
    seeds = _trials(args, quick=3, full=50)
    table = _Table(22, 12)
    assumptions = ["auto"]
    if args.full:
        assumptions.append("white")
    groups = {"records": _NOISES, "fields": _FIELDS}
    for assumption, (kind, families) in product(assumptions, groups.items()):
        table.row(f"noise={assumption}, of {seeds}", "right rank", "coverage", "forecast", "worst")
        all_scores = []
        for index, (name, make) in enumerate(families.items()):
            scores = [_score_noise(make(default_rng([index, seed])), assumption) for seed in range(seeds)]
            table.row(name, *_noise_cells(scores))
            all_scores += scores
        table.row(f"all {len(all_scores)} {kind}", *_noise_cells(all_scores))
    table.row("target", "0.90", "0.90-0.99", "", "1.3")
    print("right rank: as many terms as the truth has, so that a missed one counts like a false one.")
    print("coverage: of the 95% intervals of growth rates and frequencies, in a fit begun at the truth.")
    print("forecast, worst: the median and the largest error on the last sixth, over that of the mean.")
    _print_simulations(table, seeds)


# Parts: how long the fit takes ==============================================================================

_YARDSTICKS: dict[str, Callable[..., object]] = {
    "SVD": partial(np.linalg.svd, full_matrices=False),
    "X.T @ X": lambda X: X.T @ X,
}
_TENFOLD_TARGET = 12  # the most that ten times the data may cost, in time and in memory


def _fit_call(case: Case, module: ModuleType = optdmd, project: bool = False) -> Callable[[], DMD]:
    """The call that fits a problem at its true rank."""
    return partial(module.opt_dmd, case.X, case.t, len(case.truth), project=project)


def speed(args: Namespace) -> None:
    """Time of the call with a rank; in brackets, the residual over that of the true eigenvalues"""
    solvers = ["BOPDMD", "VarProDMD"]
    table = _Table(18, 23)
    table.row("", "opt_dmd", *solvers, remark="our time over the yardstick's")
    for name, (make, project, yardstick, target) in WORKLOADS.items():
        case = make(default_rng(0))
        ours = _fit_call(case, project=project)
        floor = residual(case, case.truth)

        cells = []
        quotients = []
        for solver in solvers:
            mine, theirs, alpha = race(ours, partial(peer, solver, case, project), args, [1, 2])
            cell = show(theirs)
            if alpha is not None:
                cell += f" ({residual(case, alpha) / floor:.4f})"
                quotients.append(mine / float(theirs))
            cells.append(cell)

        quotient = max(quotients, default=np.nan)  # beside the quicker peer
        if yardstick != "peer":
            work = partial(_YARDSTICKS[yardstick], case.X)
            quotient = ratio(ours, work, 3 * args.budget, args.rounds).quotient
        quality = ours().residual / floor
        verdict = f"{quotient:.3f} of {yardstick}, target {target:.3g}"
        table.row(name, f"{show(mine)} ({quality:.4f})", *cells, remark=verdict)


def classical(args: Namespace) -> None:
    """Time of the classical variants: ours / PyDMD's (the residual that each one's eigenvalues allow)"""
    variants = ["exact", "fb", "tls"]
    names = ["tiny", "long", "hidden"]
    if args.full:
        names = list(WORKLOADS)

    table = _Table(18, 39)
    table.row("", *variants)
    for name in names:
        case = WORKLOADS[name].case()
        step = case.t[1] - case.t[0]
        cells = []
        for variant in variants:
            ours = partial(METHODS[variant], case.X, case.t, len(case.truth))
            mine, theirs, multipliers = race(ours, partial(peer, variant, case), args, [1, 2])
            our_residual = residual(case, ours().eigenvalues)
            cell = f"{show(mine)} ({our_residual:.3f}) / {show(theirs)}"
            if multipliers is not None:
                alpha = np.log(multipliers + 0j) / step
                cell += f" ({residual(case, alpha):.3f})"
            cells.append(cell)
        table.row(name, *cells)


def ranks(args: Namespace) -> None:
    """Time of the call with no rank; the target is 4 times the call with a rank, plus 2 ms"""
    m = 1_000_000 if args.full else 100_000
    series = _Workload(partial(field, n=1, rank=6, t=np.arange(float(m))), False, "", 0)
    workloads = WORKLOADS | {"one channel": series}
    for name in "tiny", "long", "hidden", "rank 16, all data", "one channel":
        workload = workloads[name]
        X, t, *_ = workload.case()
        call = partial(opt_dmd, X, t, project=workload.project)
        rank = len(call().eigenvalues)
        _print_times(args, f"{name}: rank {rank} chosen / given", call, partial(call, rank))
        if workload.yardstick == "SVD":
            svd = partial(_YARDSTICKS["SVD"], X)
            _print_times(args, f"{name}: no rank / thin SVD", call, svd, "target 1")


def _print_growth(args: Namespace, label: str, small: _Call, big: _Call) -> None:
    """How time and memory grow from one call to another with ten times the data."""
    small()  # a first call may compile
    memory = _peak_bytes(big) / _peak_bytes(small)
    _print_times(args, f"tenfold / {label}", big, small, f"memory {memory:<5.3g} target {_TENFOLD_TARGET}")


def scaling(args: Namespace) -> None:
    """Growth of time and memory with ten times the snapshots, channels or runs"""
    rng = default_rng(0)
    few = 5000 if args.full else 1000
    alpha = lines(rng, 3, top=1.5)
    rank = 2 * len(alpha)

    def calls(m: int) -> Iterator[Callable[..., object]]:
        for n, t in (10, np.arange(float(m))), (10, scattered(rng, m)), (m, None):
            case = field(rng, n, rank, t)
            yield partial(opt_dmd, case.X, case.t)
        runs = [waves(rng, scattered(rng), alpha, n=5, noise=0.3)[:2] for _ in range(m // 200)]
        yield partial(optdmd.joint_dmd, runs)

    kinds = "even snapshots", "uneven snapshots", "channels", "snapshots in runs"
    for kind, small, big in zip(kinds, calls(few), calls(10 * few), strict=True):
        for given in rank, None:
            label = f"{few:,} {kind}, rank {given or 'auto'}"
            _print_growth(args, label, partial(small, given), partial(big, given))


def large(args: Namespace) -> None:
    """A float32 file as large as the paper's ocean record, at rank 16"""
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

        for n in 70_000, 210_000, channels:
            call = partial(opt_dmd, X[:n], t, len(truth))
            found = match(call().eigenvalues, truth)
            error = abs(found - truth).max()
            share = _peak_bytes(call) / X[:n].nbytes
            taken = median(seconds(call, budget=0) for _ in range(_FEWEST_CALLS))
            print(
                f"{n:7} x {_WEEKS}: {show(taken)}, {1e6 * taken / n:.1f} us a channel, "
                f"peak allocation {share:.0%} of the data, eigenvalue error {error:.0e}"
            )
        del X, call  # Windows cannot remove a file that is still mapped


# Part: a fit for each channel ===============================================================================

_PEER_CHANNELS = 200  # the peers' time grows in proportion to the channels, so they get only these
_NEARLY_AS_GOOD = 1.02  # times the residual of the full search


def _lifetime(t: Array, rate: float, size: float, background: float) -> Array:
    return size * np.exp(-rate * t) + background


def _fringe(t: Array, rate: float, size: float, mean: float, omega: float, phase: float) -> Array:
    return size * np.exp(-rate * t) * np.cos(omega * t + phase) + mean


# A model and its typical parameters, of which the first is a rate of decay; the rank; and the loss.
_IMAGES: dict[str, tuple[_Model, list[float], int, str]] = {
    "decays": (_lifetime, [6, 30, 10], 2, "squares"),
    "counts": (_lifetime, [6, 300, 10], 2, "poisson"),
    "fringes": (_fringe, [2, 15, 20, 60, 2], 3, "squares"),
}


def _curve_fits(model: _Model, X: Array, t: Array, starts: Array, is_counts: bool) -> Array:
    """Each channel's rate and its standard error, by SciPy."""
    found = []
    for y, start in zip(X, starts, strict=True):
        sigma = None
        if is_counts:
            sigma = np.sqrt(model(t, *start))
        best, covariance = curve_fit(model, t, y, start, sigma, absolute_sigma=is_counts)
        found.append([best[0], covariance[0, 0] ** 0.5])
    return np.transpose(found)


def _xarray_fits(model: _Model, X: Array, t: Array, starts: Array) -> list[Array]:
    """The same by xarray, which has no weights for each channel."""
    from xarray import DataArray

    _, *names = inspect.signature(model).parameters
    p0 = dict(zip(names, DataArray(starts.T, dims=["parameter", "channel"]), strict=True))
    fits = DataArray(X, {"t": t}, ["channel", "t"]).curvefit("t", model, p0=p0)
    rates = fits.curvefit_coefficients.data[:, 0]
    variances = fits.curvefit_covariance.data[:, 0, 0]
    return [rates, variances**0.5]


def _our_fits(X: Array, **options: Any) -> list[Array]:
    """The same by `separate_dmd`, which needs no start. Column 0 is the fixed mean."""
    fits = optdmd.separate_dmd(X, **options)
    return [-fits.growth_rates[:, 1], fits.eigenvalue_errors[:, 1].real]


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


def _compare_with_loop(args: Namespace, X: Floats, t: Floats, rank: int) -> None:
    """The time of `separate_dmd` beside a loop over `opt_dmd`, and how often it fits as closely."""
    few = X[:_PEER_CHANNELS]
    optdmd.separate_dmd(few, t, rank)  # a first call may compile
    times, fits = timings(partial(optdmd.separate_dmd, X, t, rank), args.budget)
    loop_times, looped = timings(lambda: [opt_dmd(y, t, rank).residual for y in few], args.budget)

    each = _Pair(median(loop_times) / len(few), median(times) / len(X))
    is_close = fits.residual[: len(few)] <= _NEARLY_AS_GOOD * np.array(looped)
    _print_ratio("rough image, a pixel: opt_dmd / separate_dmd", each)
    print(f"In {is_close.mean():.1%} of {len(few)} pixels, the residual is at most 2% above opt_dmd's.")


def images(args: Namespace) -> None:
    """A fit for each channel: separate_dmd on all cores, beside peers that start from the truth"""
    n = 50_000 if args.full else 5000
    t = np.linspace(0, 1, 120)
    rng = default_rng(0)
    table = _Table(26, 12)
    for name, (model, typical, rank, loss) in _IMAGES.items():
        truth = typical * rng.uniform(0.6, 1.4, (n, len(typical)))
        clean = model(t, *truth.T[..., None])
        is_counts = loss == "poisson"
        X = rng.poisson(clean) if is_counts else rng.normal(clean)

        options: dict[str, Any] = {"t": t, "rank": rank, "fixed": [0], "loss": loss}
        ours = partial(_our_fits, X, **options)
        few = model, X[:_PEER_CHANNELS], t, truth[:_PEER_CHANNELS]
        calls: dict[str, Callable[[], Iterable[Array]]] = {
            "separate_dmd": ours,
            "curve_fit": partial(_curve_fits, *few, is_counts),
            "xarray's curvefit": partial(_xarray_fits, *few),
        }
        table.row(name, "a fit", "over ours", "coverage")
        times = []
        for solver, call in calls.items():
            rates, errors = call()
            covered = abs(rates - truth[: len(rates), 0]) <= _NORMAL_95 * errors
            taken = seconds(call, args.budget) / len(rates)
            times.append(taken)
            table.row(f"  {solver}", show(taken), f"{taken / times[0]:.3g}", f"{covered.mean():.2f}")

        tenth = partial(_our_fits, X[: n // 10], **options)
        _print_growth(args, f"{n // 10:,} channels", tenth, ours)
        single = partial(opt_dmd, X[0], **options)
        theirs = partial(_curve_fits, model, X[:1], t, truth[:1], is_counts)
        _print_times(args, "one channel, opt_dmd / curve_fit", single, theirs)
    print("coverage: of the 95% intervals of the rate. xarray fits the counts without weights.")

    echoes = np.linspace(0, 1, 32)
    _compare_with_loop(args, _rough_image(rng, n // 5, echoes), echoes, rank=2)


# Parts: real records, many lines, and other versions ========================================================

_PACIFIC = "sst_oisst_pacific"
_STARS = "rrlyrae_s82_all"  # a catalogue of short records
_RECORDS = [
    _PACIFIC,
    "tide_honolulu_2010",
    "tide_can1998",
    "flow_cylinder_re100_pod",
    "wake_openfoam",
    "fluorescence_psi",
    "ringdown_sxs0305",
    _STARS,
]

_LINE_COUNT = 200
_LINE_SAMPLES = 20_000
_LINE_BAND = 0.24  # cycles a step, of either sign: above 0.25, harminv's default screening drops true lines
_HARMINV_RANGES = 10  # of 100 basis functions each: with fewer, harminv misses many of the lines
_WINDOW_LINES = 5

# A new user's first call, in a process of its own. It prints the seconds from the import to the result.
_FIRST_FIT = """
import time
start = time.perf_counter()
import numpy as np
import optdmd
t = np.arange(200.0) ** 1.1
noise = np.random.default_rng(0).normal(0, 0.1, (3, 200))
optdmd.opt_dmd(np.cos(0.3 * t) + noise, t)
print(time.perf_counter() - start)
"""


def _real_record(name: str) -> tuple[Array, Array]:
    """X and t of a record in the folder OPTDMD_DATA. Of the catalogue of stars, the first star."""
    path = Path(os.environ.get("OPTDMD_DATA", ""), f"{name}.npz")
    if not path.exists():
        raise _Unavailable(f"OPTDMD_DATA does not name a folder that holds {path.name}")

    with np.load(path) as file:
        if name != _STARS:
            return file["X"], file["t"]
        epochs = file["n_epochs"][0]
        return file["X"][0, :, :epochs], file["t"][0, :epochs]


def records(args: Namespace) -> None:
    """Time of the call with no rank on real records; the target is about 5 s at most"""
    table = _Table(25, 13)
    table.row("", "shape", "rank", "residual", "time")
    for name in _RECORDS:
        try:
            X, t = _real_record(name)
        except _Unavailable as reason:
            print(f"Skipped: {reason}.")
        else:
            times, fit = timings(partial(opt_dmd, X, t), args.budget)
            taken = show(median(times))
            table.row(name, X.shape, len(fit.eigenvalues), f"{fit.residual:.3g}", taken)


def damage(args: Namespace) -> None:
    """Cost of missing entries and of the Huber loss, on the Pacific record at rank 16"""
    X, t = _real_record(_PACIFIC)
    lost = default_rng(0).random(X.shape) < 0.1
    call = partial(opt_dmd, t=t, rank=16)
    plain = partial(call, X)

    holes = partial(call, np.where(lost, np.nan, X))
    _print_times(args, "10% of the entries missing / complete", holes, plain, "target 3")
    huber = partial(call, X, loss="huber")
    _print_times(args, "Huber loss / least squares", huber, plain, "target 5")


def _harminv(samples: Complexes) -> Complexes:
    """The eigenvalues that harminv reports, with its defaults, on the band cut into equal ranges."""
    edges = np.linspace(-_LINE_BAND, _LINE_BAND, _HARMINV_RANGES + 1)
    ranges = [f"{low:.6f}-{high:.6f}" for low, high in pairwise(edges)]
    command = ["harminv", "-F", "--", *ranges]  # -F: each range reports only what lies inside it
    text = "\n".join(f"{z:.17g}" for z in samples).replace("j", "i")
    output = subprocess.check_output(command, input=text, text=True)
    frequency, decay = np.loadtxt(output.splitlines(), comments="f", delimiter=",", usecols=(0, 1)).T
    return -decay - 2j * np.pi * frequency


def _time_lines(label: str, solver: Callable[[], Array], truth: Complexes) -> float:
    """Time a call, and print how many true lines have one of its eigenvalues within half a Fourier bin."""
    taken, eigenvalues = _once(solver)
    fourier_bin = 2 * np.pi / _LINE_SAMPLES
    distance = abs(np.subtract.outer(truth, eigenvalues))
    errors = distance.min(axis=1, initial=np.inf) / fourier_bin
    print(
        f"{label}: {show(taken)}, {sum(errors < 0.5)} of {len(truth)} lines found "
        f"by {len(eigenvalues)} terms, median error {median(errors):.2g} bins"
    )
    return taken


def spectrum(args: Namespace) -> None:
    """200 lines in 20,000 samples: with and without a rank, beside harminv, and through a window"""
    rng = default_rng(0)
    t = np.arange(float(_LINE_SAMPLES))
    top = 2 * np.pi * _LINE_BAND
    truth = lines(rng, _LINE_COUNT, 2 * top, _LINE_SAMPLES) - 1j * top
    X = waves(rng, t, truth, n=1, noise=0.015, real=False).X  # each line is about 7 times the noise

    def fit(**options: Any) -> Array:
        return opt_dmd(X, t, **options).eigenvalues

    ours = _time_lines("rank given", partial(fit, rank=_LINE_COUNT), truth)
    _time_lines("no rank", fit, truth)
    inside = truth[truth.imag > 0][:_WINDOW_LINES]
    window = 0, 2 * _LINE_BAND * _WINDOW_LINES / _LINE_COUNT
    _time_lines("window", partial(fit, window=window), inside)

    if shutil.which("harminv"):
        theirs = _time_lines("harminv", partial(_harminv, X[0]), truth)
        _print_ratio("rank given / harminv", _Pair(ours, theirs), "target: near 1")
    else:
        print("Skipped: harminv is not on PATH.")


def _time_startup(source: str) -> _Pair:
    """The seconds of a first fit with a fresh copy of a file, and of the same in a second process."""
    with TemporaryDirectory() as folder:
        shutil.copy(source, Path(folder, "optdmd.py"))
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        run = partial(
            subprocess.check_output, [sys.executable, "-c", _FIRST_FIT], cwd=folder, env=environment
        )
        return _Pair(float(run()), float(run()))


def startup(args: Namespace) -> None:
    """The import and the first fit of a new process, with an empty cache of kernels and with a full one"""
    for name, source in ("ours", optdmd.__file__), ("baseline", getattr(args, "baseline", None)):
        if source:
            rounds = [_time_startup(source) for _ in range(_FEWEST_CALLS if args.full else 1)]
            _print_ratio(f"{name}, empty cache / full cache", _Pair(*np.median(rounds, axis=0)))


def versions(args: Namespace) -> None:
    """Time of the call with a rank, over that of the optdmd.py that --baseline names"""
    if not getattr(args, "baseline", None):
        raise _Unavailable("give --baseline FILE, another version of optdmd.py")

    name = "optdmd_baseline"
    with TemporaryDirectory() as folder, patch("sys.path", [folder, *sys.path]):
        shutil.copy(args.baseline, Path(folder, f"{name}.py"))
        sys.modules.pop(name, None)
        baseline = importlib.import_module(name)
        _compile(baseline)
        for name, workload in WORKLOADS.items():
            call = partial(_fit_call, workload.case(), project=workload.project)
            _print_times(args, name, call(optdmd), call(baseline))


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
    """The call that does the same in optdmd's kernels, for even times, and gives the Hessian."""
    roots = np.ones((1, len(t)))
    layout = optdmd._Terms(map(optdmd._Term, alpha), paired=True).layout

    def step() -> Floats:
        sums = optdmd._zero_sums(2 * len(alpha), layout.rows)
        rows = np.empty((3 * layout.rows, len(t)))  # Phi and two derivatives
        optdmd._fill_basis(alpha.view(float), layout.blocks, t, t[1] - t[0], layout.rows, rows)
        optdmd._project(H, roots, rows, layout.rows, layout.links, sums)
        return sums[1][optdmd._HESSIAN]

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
        _print_times(args, f"{m} snapshots, rank {rank}", plain, compiled)


# Reading a user's record ====================================================================================
#
# Each format gives the data, the axis of time and, if the file has them, the times. What a file leaves open
# is either printed as a note or refused with a ValueError that says what to do.

_TIME_NAME = re.compile(
    r"(?!T\b|T_|t_(?!m?s$))"  # T and T_air are temperatures
    r"(?i:t|times?|dates?|date_?time|timestamp|years?|months?|days?|hours?|seconds)([ _(\[/].*)?"
)
_SHORTEST_RECORD = 8  # snapshots: a shorter axis is not taken for time, and fewer values may rise by chance
_NINES = np.array([99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999])
_FILL_VALUES = np.r_[_NINES, -_NINES, -99, -32767, -32768, 1e20, 1e30, 1e36, 9.96921e36]  # the last: netCDF's
_Contents = tuple[Array, Array | None]  # X, with time last and NaN for gaps; the times, or the step alone
_DAY = np.timedelta64(1, "D")
_UNITS_IN_A_DAY = {"day": 1, "hour": 24, "minute": 1440, "second": 86_400}


class _Choices(NamedTuple):
    """What the user has said about the file."""

    variable: str | None
    time_name: str | None
    step: float | None
    axis: str | None  # "first" or "last"


def _note(text: str) -> None:
    print(f"Note: {text}.")


def _is_time_name(name: str) -> bool:
    """Whether a column is called as times are, perhaps with a unit."""
    return bool(_TIME_NAME.fullmatch(name))


def _rises(values: Array) -> bool:
    """Whether values run as sample times do."""
    if len(values) < _SHORTEST_RECORD or np.iscomplexobj(values):
        return False
    steps = np.diff(values[~np.isnan(values)])
    return all(steps >= 0) and sum(steps > 0) > len(steps) / 2


def _pick(names: Collection[str], wanted: str | None, likely: Sequence[str], flag: str) -> str | None:
    """The name that the user gave with `flag`, or else the only likely one, if there is one."""
    if wanted:
        if wanted not in names:
            raise ValueError(f"{flag}: {wanted!r} is not among {', '.join(names)}")
        return wanted
    if len(likely) > 1:
        raise ValueError(f"choose one of {', '.join(likely)} with {flag} NAME")
    return likely[0] if likely else None


def _as_numbers(values: Array, name: str) -> Array:
    """Floating-point values, with NaN for masked ones."""
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{name} holds {values.dtype} values, not numbers")
    if values.dtype.kind in "biu":
        values = values.astype(float)
    return np.ma.filled(values, np.nan)


def _as_times(t: Array) -> Array:
    """Numbers as they are; dates and durations in days since the earliest."""
    if t.dtype.kind in "US":
        t = t.astype("datetime64")
    if t.dtype.kind not in "mM":
        return _as_numbers(t, "the array of times")
    t = t + 0 * _DAY  # months and years become days
    _note("times count in days")
    return (t - t.min()) / _DAY


def _without_fill_values(X: Array) -> Array:
    """NaN in place of the customary marks for missing data, where they lie far outside their channel."""
    if np.iscomplexobj(X):
        return X
    with np.errstate(over="ignore"):
        suspect = np.isin(X.astype(np.float32), _FILL_VALUES.astype(np.float32))
    others = np.isfinite(X) & ~suspect
    if not others.any():
        return X

    low = X.min(axis=-1, keepdims=True, where=others, initial=np.inf)
    high = X.max(axis=-1, keepdims=True, where=others, initial=-np.inf)
    distance = np.maximum(low - X, X - high)
    far = distance > np.maximum(high - low, abs(X) / 10)
    alone_negative = (X < 0) & (low >= 0)
    marked = suspect & (far | alone_negative)
    for value, count in Counter(X[marked]).items():
        _note(f"{count} entries of {value:g} are taken to be missing")
    return np.where(marked, np.nan, X)


def read_record(
    path: Path, variable: str | None = None, sample_times: str | None = None, axis: str | None = None
) -> tuple[Array, Array]:
    """A user's X, with time last and NaN where it is masked, and t. Dates become days.

    The optional arguments are the flags of the same names.
    """
    path = Path(path)
    try:
        step = float(sample_times or "")
    except ValueError:
        choices = _Choices(variable, sample_times, None, axis)
    else:
        choices = _Choices(variable, None, step, axis)
        if not 0 < step < np.inf:
            raise ValueError(f"--sample-times: the step must be positive, not {sample_times}")
    with path.open("rb") as file:
        opening = file.read(16)

    if not opening:
        raise ValueError("the file is empty")
    if opening.startswith((b"PK", b"\x93NUMPY")) or path.suffix in (".npz", ".npy"):
        X, t = _from_arrays(_numpy_arrays(path), choices)
    elif path.suffix.lower() == ".mat":
        X, t = _from_arrays(_matlab_arrays(path, opening), choices)
    elif opening.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")) or path.suffix == ".nc":
        X, t = _read_netcdf(path, choices)
    else:
        X, t = _read_csv(path, choices)

    if choices.step:
        t = np.array([choices.step])
    if t is None:
        _note("the file has no times, so the step is 1 (--sample-times sets it)")
        t = np.ones(1)
    if len(t) == 1:
        t = t * np.arange(X.shape[-1])
    if np.isnan(t).any():
        raise ValueError("some of the times are missing")
    return _without_fill_values(X), t


# Named arrays: NumPy and MATLAB -----------------------------------------------------------------------------


def _numpy_arrays(path: Path) -> _Arrays:
    """The arrays of an .npz or .npy file. Those that only pickle could read are left out."""
    arrays = {}
    try:
        with path.open("rb") as stream:
            file = np.load(stream)
            if isinstance(file, np.ndarray):
                return {"X": file}
            for name in file.files:
                try:
                    arrays[name] = file[name]
                except ValueError:
                    _note(f"{name} is left out, as it holds Python objects")
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            "it is damaged, or is not a NumPy file of plain arrays (no pickle is read)"
        ) from error

    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError("it is a spreadsheet or a zip archive; save the table as CSV")
    return arrays


def _matlab_arrays(path: Path, opening: bytes) -> _Arrays:
    """The numeric variables of a .mat file. Those of version 7.3 are HDF5, with their axes reversed."""
    if opening.startswith(b"MATLAB 7.3"):
        import h5py

        with h5py.File(path) as file:
            stored = {name: item[...].T for name, item in file.items() if isinstance(item, h5py.Dataset)}
    else:
        try:
            stored = scipy.io.loadmat(path)
        except (scipy.io.matlab.MatReadError, ValueError, IndexError, OSError, zlib.error) as error:
            raise ValueError(f"it is damaged, or is not a MATLAB file ({error})") from error

    arrays = {}
    for name, array in stored.items():
        if not isinstance(array, np.ndarray):
            continue
        if array.dtype.names == ("real", "imag"):
            arrays[name] = array["real"] + 1j * array["imag"]
        elif array.dtype.kind in "biufc":
            arrays[name] = array
    if not arrays:
        raise ValueError("it has no numeric arrays; structs, cells and tables are not read")
    return arrays


def _apply_mask(X: Array, mask: Array) -> Array:
    """NaN where a mask is true. It covers all of X, or one snapshot."""
    mask = mask.squeeze().astype(bool)
    shape = X.squeeze().shape
    if mask.shape == shape[:-1]:
        mask = mask[..., None]
    elif mask.shape not in (shape, shape[1:]):
        _note(f"mask is not applied, as its shape {mask.shape} does not fit the data's {X.shape}")
        return X
    mask = np.broadcast_to(mask, shape).reshape(X.shape)

    masked = np.where(mask, np.nan, X)
    if np.isnan(masked).all():  # the mask marks the values that are present
        return X
    _note(f"the {mask.sum()} entries where mask is true are left out")
    return masked


def _time_axis(shape: tuple[int, ...], count: int, choice: str | None) -> int:
    """The axis of time, given how many times there are. One time is a step, which fits any axis."""
    last = len(shape) - 1
    possible = list(range(len(shape)))
    if choice:
        possible = [0 if choice == "first" else last]
    elif count == 1:
        possible = [axis for axis in sorted({0, last}) if shape[axis] >= _SHORTEST_RECORD] or [last]

    possible = [axis for axis in possible if count in (1, shape[axis])]
    if not possible:
        raise ValueError(f"there are {count} times, but the data have the shape {shape}")
    if len(possible) > 1:
        _note(f"time is taken to be axis {possible[-1]} of the shape {shape} (--axis sets it)")
    return possible[-1]


def _from_arrays(arrays: _Arrays, choices: _Choices) -> _Contents:
    """The record among named arrays: X and t, or else the only ones that could be those."""
    likely = [name for name in arrays if _is_time_name(name) or name == "dt"]
    if "t" in arrays:
        likely = ["t"]
    time_name = None if choices.step else _pick(arrays, choices.time_name, likely, "--sample-times")

    reserved = [*likely, time_name, "mask", "grid_shape"]
    likely = [name for name in arrays if name not in reserved and arrays[name].size > 1]
    if "X" in arrays:
        likely = ["X"]
    name = _pick(arrays, choices.variable, likely, "--variable")
    if not name:
        raise ValueError(f"it has no array of data, only {', '.join(arrays) or 'nothing'}")

    X = np.atleast_1d(_as_numbers(arrays[name], name))
    if "mask" in arrays:
        X = _apply_mask(X, arrays["mask"])

    t = None
    count = 1
    if time_name:
        t = arrays[time_name]
        if t.squeeze().ndim > 1:
            raise ValueError(f"{time_name} has the shape {t.shape}; times must be a vector")
        t = _as_times(t.ravel())
        count = len(t)
    X = np.moveaxis(X, _time_axis(X.shape, count, choices.axis), -1)

    is_table = X.ndim == 2 and len(X) > 1
    if not (time_name or choices.step) and is_table and _rises(X[0]):
        _note("the first channel only rises, so it is taken for the times (--sample-times STEP keeps it)")
        return X[1:], X[0]
    if "grid_shape" in arrays:
        X = X.reshape(*map(int, arrays["grid_shape"].flat), X.shape[-1])
    return X, t


# netCDF -----------------------------------------------------------------------------------------------------


def _netcdf_times(clock: "netCDF4.Variable") -> Array:
    """A time coordinate, in days if it counts from a date."""
    t = _as_times(clock[...])
    units = getattr(clock, "units", "no stated unit")
    for unit, in_a_day in _UNITS_IN_A_DAY.items():
        if re.match(rf"(?i)\s*{unit}s?\s+since ", str(units)):
            t = t.astype(float) / in_a_day
            units = "days"
    _note(f"times count in {units}")
    return t


def _netcdf_clock(file: "netCDF4.Dataset", choices: _Choices) -> str | None:
    """The name of the variable that holds the times."""
    vectors = []
    likely = []
    for name, variable in file.variables.items():
        if variable.ndim == 1:
            vectors.append(name)
            dated = " since " in str(getattr(variable, "units", ""))
            if dated or getattr(variable, "axis", None) == "T" or _is_time_name(name):
                likely.append(name)
    coordinates = [name for name in likely if name in file.dimensions]
    return _pick(vectors, choices.time_name, coordinates or likely, "--sample-times")


def _read_netcdf(path: Path, choices: _Choices) -> _Contents:
    """One variable of a netCDF file. The library masks fill values and unpacks."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        clock = _netcdf_clock(file, choices)
        along = file[clock].dimensions[0] if clock else None
        auxiliary = {clock, *file.dimensions}
        in_time = []
        for name, variable in file.variables.items():
            for attribute in "bounds", "climatology", "coordinates":
                auxiliary.update(str(getattr(variable, attribute, "")).split())
            if variable.ndim and along in (None, *variable.dimensions):
                in_time.append(name)
        likely = [name for name in in_time if name not in auxiliary]
        chosen = _pick(in_time, choices.variable, likely, "--variable")
        if not chosen:
            raise ValueError("it has no variable that changes in time, outside groups")

        variable = file[chosen]
        X = _as_numbers(variable[...], chosen)
        named = list(map(_is_time_name, variable.dimensions))
        t = None
        if clock:
            axis = variable.dimensions.index(along)
            t = _netcdf_times(file[clock])
        elif any(named) and not choices.axis:
            axis = named.index(True)
        else:
            axis = _time_axis(X.shape, 1, choices.axis)
    return np.moveaxis(X, axis, -1).squeeze(), t  # a single level is no dimension of a map


# CSV --------------------------------------------------------------------------------------------------------

_MISSING_WORDS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "?", "."}
_COMMENT = re.compile(r"#(?!([A-Z/0]+[!?]|N/A|####+)$)")  # but not a spreadsheet's error, such as #REF!
_UNSIGNED = r"((\d+|[1-9]\d?\d?([,'\s]\d\d\d)+)(\.\d*)?|\.\d+)(e[-+]?\d+)?"  # perhaps in groups of three
_IMAGINARY = rf"([-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}j"
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}|{_IMAGINARY}|\({_IMAGINARY}\)")
_AS_PYTHON = {".": str.maketrans("di", "ej"), ",": str.maketrans("di,.", "ej.,")}  # for each decimal mark
_ROW_NAME = re.compile(r"(?i)column 1|unnamed.*|index|idx|row|id|no\.?|sample")
_TIME_LAYOUT = re.compile(r"(?i)(yy|hh|dd|mm).?(yy|mm|dd|ss)")  # a heading such as hhmm or yyyy.mm
_TIME_HINT = re.compile(r"(?i)time|elapsed|epoch|sec|yy|hh|[ _(\[/]([mun]?s|min|h)\b")
_CALENDAR = ["year|yr|yy(yy)?", "month|mon?|mm", "day|dd|dy", "hour|hr|hh", "min(ute)?|mm", "sec(ond)?|ss"]

# These patterns only tell times from other text. Reading them is left to pandas.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_GAP = r"([-/.,\s]+|(?<!\d)|(?!\d))"
_FIELD = rf"(\d\d?|({_MONTHS})[a-z]*)"
_FULL_DATE = rf"\d{{4}}({_GAP}{_FIELD}){{1,2}}|({_FIELD}{_GAP}){{2}}\d{{4}}|\d{{8}}"
_SHORT_DATE = rf"({_FIELD}{_GAP}){{2}}\d\d|{_FIELD}{_GAP}\d{{4}}|(?!\d){_FIELD}{_GAP}\d\d"
_CLOCK = r"\d+(:\d\d?){1,2}([.,]\d+)?\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[-+]\d\d:?(\d\d)?)?"
_DURATION = (
    r"-?(\d[\d.]* ?(days?|hours?|h|min(utes?)?|sec(onds?)?|[mun]?s),? ?)+[-+\d:.]*"
    r"|-?P(T?\d[\d.,]*[YMWDHS])+"  # ISO 8601
)
_STAMP = re.compile(
    rf"(?i)(?P<date>(?P<full>{_FULL_DATE})|{_SHORT_DATE})?\.?((^|T|_|,?\s+)(?P<clock>{_CLOCK}))?"
    rf"|(?P<duration>{_DURATION})"
)
_COMPACT = re.compile(  # from 202401 to 20240131T235959
    r"(18|19|20)\d\d(0[1-9]|1[0-2])([0-3]\d([T_ ]?([01]\d|2[0-4])([0-5]\d){0,2}Z?)?)?"
)
_DATE_ORDERS = "dmY mdY dbY bdY Ymd Ybd Ym Yb mY bY dmy mdy dby bdy by ymd bd"  # in the codes of strftime
_RARE_ORDERS = "ymd", "bd"
_CENTURY = 36_525  # days

# Spellings that pandas refuses or misreads, such as the fractions of ISO 8601, and others that it reads.
_RESPELLINGS = {
    r"(?<=\d),": ".",
    r"^\d+:\d+$": r"\g<0>:00",  # hours and minutes
    r"^\d+:\d+\.\d+$": r"0:\g<0>",  # minutes and seconds
    r"(?<=\d)H": "h",
    r"(?<=\d)S": "s",
    r"(T.*\d)M": r"\1m",  # before the T it is a month, which has no length
    r"^(-?)P(0Y)?(0M)?([^T]*)T?": r"\1\4",
}

# Times that pass for numbers. The zeros make up six decimals; as %w, a zero is each week's Sunday.
_PACKED_LAYOUTS = """
    %H%M.000000 %H%M%S.%f %H.%M0000 %H.%M%S00 %y%m.000000 %Y.%m0000 %G%V.%w00000 19%y%j.000000 20%y%j.000000
    %y%m%d.000000 %d%m%y.000000 %m%d%y.000000 %Y%m%d.000000 %d%m%Y.000000 %m%d%Y.000000 %Y%m.000000
    %y%m%d%H.000000 %y%m%d%H%M.000000 %y%m%d%H%M%S.000000 %Y%m%d.%H%M%S
"""
_CLOCK_HINT = re.compile(r"(?i)hh.?mm|mm.?ss| 0[1-9]\.?\d\d")  # in a heading, or in the first time after it
_CLEAR_GAIN = np.log(6)  # in roughness: the schedule 30, 40, 50, 100 gains log 5 if it is read as a clock

_COMMA_NUMBER = re.compile(
    r"(?i)(?<!\S)[-+\N{MINUS SIGN}]?(0|[1-9]\d*(\.\d{3})*),(\d{3}\.)?\d+(e[-+]?\d+)?(?!\S)"
)
_SPLIT_NUMBER = re.compile(  # signs that a comma is no delimiter
    r"(?m),0\d|-0,"  # it would leave a padded or a negative zero
    r"|\d +\D?\d+,\d"  # or two numbers in one cell
    r"|^[^\W\d][^\s,]*( ([(\[/]|in ).*)?\n"  # or one name heads numbers
    r"((-?\d+(,\d)?\b\s*)+|(-?\d+,\d\d\b\s*){1,40})\Z"  # with too few decimals to show a padded zero
)


class _Cell(str):
    """The text of a cell, which knows its line in the file."""

    line: int

    def __new__(cls, text: str, line: int) -> "_Cell":
        cell = super().__new__(cls, text)
        cell.line = line
        return cell

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {self!r} {cause}")


_Cells = Sequence[_Cell]
_Rows = list[_Cells]
_Columns = dict[str, _Cells]


def _decode(raw: bytes) -> str:
    """Text in UTF-8, 16 or 32. Any other code page is read as Windows', which can garble only the names."""
    for encoding in "utf-32", "utf-16":
        mark = "".encode(encoding)
        if raw.startswith((mark, mark[::-1])):  # in either order of bytes
            return raw.decode(encoding)
    if b"\0" in raw:
        raise ValueError("it is not an .npz, .npy, .mat or netCDF file, nor text in a marked encoding")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _has_commas_in_numbers(text: str) -> bool:
    """Whether 1,5 is one number: each comma allows that, some call for it, and they do not follow times."""
    if re.search(",(?! )", _COMMA_NUMBER.sub("", text)) or not _SPLIT_NUMBER.search(text):
        return False
    return not _looks_like_times(re.findall(r"(?m)^(-?\d+|\w+ \w+ \w+),\d+$", text))


def _delimiter(text: str) -> str:
    """The first of the usual delimiters that most lines have. The comma is late, as numbers may hold it."""
    unquoted = re.sub(r'"[^"\n]*"', "quoted", text)
    filled = re.findall(r"(?m)^(?!#).*\S.*\n?", unquoted)  # the lines, but for comments and blank ones
    for delimiter in ";\t|" if _has_commas_in_numbers("".join(filled)) else ";\t|,":
        if sum(delimiter in line for line in filled) > len(filled) / 2:
            return delimiter
    return " "


def _split_rows(text: str, delimiter: str) -> _Rows:
    """The rows that hold anything, with their cells trimmed."""
    text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: _Rows = []
    try:
        for texts in reader:
            row = [_Cell(text.strip().strip("\ufeff\u200b"), reader.line_num) for text in texts]
            if any(row):
                rows.append(row)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from error
    return rows


def _number(text: str, decimal_mark: str) -> complex | None:
    """The number that a cell spells with this decimal mark, NaN if it is missing, or else None."""
    text = text.lower().replace("\N{MINUS SIGN}", "-")
    if text in _MISSING_WORDS:
        return np.nan

    text = text.translate(_AS_PYTHON[decimal_mark])
    if _NUMBER.fullmatch(text):
        return complex(re.sub(r"[,'\s]", "", text))
    return None


def _is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, or a missing one."""
    return any(_number(cell, mark) is not None for mark in ".,")


def _stamp(cell: str) -> re.Match[str] | None:
    """The parts of a date, a clock time or a duration that could not be a number."""
    if _is_number(cell):
        return None
    return _STAMP.fullmatch(cell)


def _is_date(cell: _Cell) -> bool:
    """Whether a cell is beyond doubt a date, with its year in full."""
    stamp = _stamp(cell)
    return bool(stamp and stamp["full"])


def _is_label(cell: _Cell) -> bool:
    return not (_is_number(cell) or _stamp(cell) or _COMPACT.fullmatch(cell))


def _has_integers(cells: Iterable[_Cell]) -> bool:
    return any(cell.lstrip("-").isdigit() for cell in cells)


def _names_time(row: _Cells) -> bool:
    return any(map(_is_time_name, row))


def _is_heading(row: _Cells) -> bool:
    """Whether a row holds only names or units. A dash stands for no unit."""
    return not any((_is_number(cell) and cell not in ("", "-")) or _is_date(cell) for cell in row)


def _calendar_cell(fields: Sequence[str], line: int) -> _Cell:
    """The date of a year, a month, and as many of day, hour, minute and second as there are."""
    defaults = ["", "", "1", "0", "0", "0"]
    return _Cell("{}-{}-{} {}:{}:{}".format(*fields, *defaults[len(fields) :]), line)


def _read_days(cells: _Cells, dates: list[str]) -> Floats:
    """The days of dates whose fields share one order."""
    import pandas

    field = rf"(?i)(?<!\d)\d{{4}}|\d\d?|{_MONTHS}"
    fields = [
        " ".join(re.findall(field, date)) + " 1900" for date in dates
    ]  # a year for those that have none
    readings: list[Floats] = []
    longest = 0  # the most dates, from the top, that any order reads
    for order in _DATE_ORDERS.split():
        layout = "%" + " %".join(order) + (" %Y" if order == "bd" else " 1900")
        found = pandas.to_datetime(fields, format=layout, errors="coerce")
        if found.hasnans:
            longest = max(longest, found.isna().argmax())
            continue
        days = found.to_numpy("datetime64[D]").astype(float)
        days -= days[0]
        if "y" in order:
            days = np.unwrap(days, period=_CENTURY)
        # 01/03/21, 02/03/21 are days in a row, not years: a rare order must not stretch the record.
        travel = [abs(np.diff(reading)).sum() for reading in (days, *readings)]
        if order not in _RARE_ORDERS or travel[0] == min(travel):
            readings.append(days)
    if not readings:
        raise cells[longest].fault("is not a date like the others; write dates as 2024-01-31 12:00")
    if np.ptp(readings, axis=0).any():
        raise cells[0].fault("may have the day or the month first, or the year; write dates as 2024-01-31")
    return readings[0]


def _read_clock(text: str) -> float:
    """A duration or a time of day, in days; in UTC, if it names a zone."""
    import pandas

    for pattern, replacement in _RESPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    if re.search(r":.*[-+a-zA-Z]", text):
        return pandas.Timestamp(f"1970-01-01 {text}").timestamp() / _UNITS_IN_A_DAY["second"]
    return pandas.Timedelta(text) / _DAY


def _read_stamps(cells: _Cells, first: re.Match[str]) -> Floats:
    """Days since the earliest of dates, clock times or durations."""
    dates = []
    t = np.zeros(len(cells))
    for k, cell in enumerate(cells):
        stamp = _stamp(cell)
        if not stamp or bool(stamp["date"]) != bool(first["date"]):
            raise cell.fault("is not a date or a time like those above it")
        if bool(stamp["zone"]) != bool(first["zone"]):
            raise cell.fault("differs from the first date in naming a time zone; give all or none a zone")
        dates.append(stamp["date"])
        try:
            t[k] = _read_clock(stamp["clock"] or stamp["duration"] or "0:00")
        except ValueError as error:
            raise cell.fault("is no valid time; write it as 13:30:00, or as a number") from error

    if first["date"]:
        t += _read_days(cells, dates)
    elif first["clock"]:
        _note("clock times such as 10:30 are hours and minutes")
        steps = np.diff(t)
        if steps.min() < 0 < steps.max():  # they may pass midnight
            t = np.unwrap(t, period=1)
            steps = np.diff(t)
        if steps.min() < 0 < steps.max():
            raise cells[int(steps.argmin()) + 1].fault("is out of order, so its day is open; add the dates")
    _note("times count in days")
    return t - t.min()


def _roughness(t: Floats) -> float:
    """The total variation of the logarithm of the step. It is 0 for even times, in any unit."""
    steps = abs(np.diff(t))
    return abs(np.diff(np.log(steps[steps > 0]))).sum()


def _unpacked(numbers: Floats, top: str = "") -> Floats:
    """Days, if numbers such as 0850 or 210301 run more smoothly as times; or else the numbers themselves.

    Plain numbers often pass for clock times by chance. So the roughness of those counts twice, unless the
    `top` of the column, its heading and first cell, hints at a clock.
    """
    best = numbers
    least = _roughness(numbers)
    for layout in _PACKED_LAYOUTS.split():
        width = len(time.strftime(layout))
        try:
            dates = [datetime.strptime(f"{number:0{width}f}", layout) for number in numbers]
        except ValueError:
            continue
        days = np.array([(date - dates[0]) / timedelta(1) for date in dates])
        weight = 1
        if layout.startswith("%H"):
            days = np.unwrap(days, period=1)
            weight = 1 if _CLOCK_HINT.search(top) else 2
        roughness = weight * _roughness(days)
        if roughness < least - _CLEAR_GAIN:
            best = days
            least = roughness
    return best


def _read_numbers(columns: list[_Cells], delimiter: str) -> Array:
    """Columns of numbers that share one decimal mark, as rows."""
    readings: dict[str, list[complex]] = {".": [], ",": []}
    for cell in chain(*columns):
        for mark in list(readings):
            value = _number(cell, mark)
            if value is None:
                del readings[mark]
            else:
                readings[mark].append(value)
        if readings:
            continue
        if _is_number(cell):
            raise cell.fault("has another decimal mark than the numbers before it; use points throughout")
        raise cell.fault("is not a number; leave a missing one empty, or name the columns with --variable")

    mark = next(iter(readings))
    doubtful = r"\d[.,]\d" if delimiter == ";" else r"\d,\d"  # semicolons go with points between thousands
    for cells in columns:
        marked = [cell for cell in cells if re.search(doubtful, cell)]
        if len(readings) > 1 and marked:
            first = marked[0]
            if delimiter != ";" or _has_integers(cells) or len(marked) < _SHORTEST_RECORD:
                raise first.fault("may hold decimals or thousands; save it with commas and decimal points")
            if "," in first:
                mark = ","
            _note(f"{first} is taken to have three decimals")

    values = np.reshape(readings[mark], (len(columns), -1))
    return values if values.imag.any() else values.real


def _without_comments(rows: _Rows) -> _Rows:
    """The rows that are no comments. The last comment above the values may head them, as in `savetxt`."""
    kept: _Rows = []
    heading: list[_Cell] = []
    for row in rows:
        first, *rest = row
        if not _COMMENT.match(first):
            kept.append(row)
        elif kept:
            _note(f"line {first.line} is skipped as a comment")
        else:
            heading = rest if first == "#" else [_Cell(first.lstrip("# "), first.line), *rest]

    if kept and len(heading) == len(kept[0]) and _is_heading(heading) and not _is_heading(kept[0]):
        return [heading, *kept]
    return kept


def _without_preamble(rows: _Rows) -> _Rows:
    """The rows from the table's heading on. Instruments write settings above it, such as "Rate,1000"."""
    start = 0
    for k, (row, below) in enumerate(pairwise(rows), start=1):
        words_follow = _is_label(below[0])
        heading_follows = words_follow and _is_heading(below)
        if _is_heading(row):
            if words_follow and not heading_follows and not _names_time(row):
                start = k
        elif row[0] and not _is_label(row[0]) and len(row) == len(below) and not heading_follows:
            if start:
                _note(f"the table begins on line {rows[start][0].line}")
            return rows[start:]
        elif words_follow:
            start = k
    return rows


def _table_rows(rows: _Rows) -> _Rows:
    """The rectangle of the table, without the titles above it and without empty columns."""
    widths = multimode(len(row) for row in rows if not _is_heading(row))
    if not widths:
        raise ValueError("it has no rows of numbers")
    width = max(widths)
    regular = [row for row in rows if len(row) == width]
    used = [j for j in range(width) if any(row[j] for row in regular)]

    table: _Rows = []
    for row in rows:
        cells = [row[j] for j in used if j < len(row)]
        whole = len(cells) == len(used) and not any(row[width:])
        filled = whole and all(cells[1:])
        if not table and not filled and any(map(_is_label, row)):
            _note(f"line {row[0].line} is skipped as a title")
        elif whole:
            table.append(cells)
        else:
            raise ValueError(f"line {row[0].line} has {len(row)} cells, where most lines have {width}")
    if not table:
        raise ValueError("it has no complete rows")
    return table


def _looks_like_times(cells: Sequence[str]) -> bool:
    """Whether cells, but for a heading, are dates, clock times, durations or rising numbers."""
    cells = cells[1:]
    if all(map(_stamp, cells)):
        return len(set(cells)) > len(cells) / 2
    for mark in ".,":
        values: Any = [_number(cell, mark) for cell in cells]
        if None not in values and _rises(_unpacked(np.real(values))):
            return True
    return False


def _is_numbered(row: _Cells) -> bool:
    return all(cell == str(j) for j, cell in enumerate(row))


def _time_runs_across(table: _Rows, axis: str | None) -> bool:
    """Whether each row of a table is a channel, and not a snapshot."""
    if axis:
        return axis == "last"
    top = table[0]
    left = [row[0] for row in table]
    if len(top) < _SHORTEST_RECORD or any(map(_is_label, top[1:])):
        return False
    if len(left) < _SHORTEST_RECORD or all(map(_is_label, left[1:])):
        return True

    few_numbered_channels = _is_numbered(top) and len(top) < min(len(left), 2 * _SHORTEST_RECORD)
    across = _looks_like_times(top) and not few_numbered_channels
    down = _looks_like_times(left)
    if across == down:
        _note("time is taken to run down the rows (--axis last turns the table)")
    return across and not down


def _has_numbers_for_names(table: _Rows) -> bool:
    """Whether numbers head the channels, such as wavelengths or a data frame's 0, 1, 2."""
    top, *body = table
    is_timed = _looks_like_times([row[0] for row in table])
    if not _is_numbered(top):
        return is_timed and (_is_label(top[0]) or not top[0])

    # A snapshot may be 0, 1 as well, so two of three signs must agree.
    is_wide = len(top) > 2
    starts_times = is_timed and _number(body[0][0], ".") != 0
    all_decimals = not _has_integers(chain(*body))
    return sum([is_wide, not starts_times, all_decimals]) >= 2


def _named_columns(table: _Rows) -> _Columns:
    """Each column under its heading, or under its number. A second row of headings may hold units."""
    headings = list(takewhile(_is_heading, table))
    if not headings and _has_numbers_for_names(table):
        _note(f"line {table[0][0].line} is taken to name the channels")
        headings = table[:1]
    body = table[len(headings) :]
    if len(body) < 2:
        raise ValueError("it has fewer than two snapshots")

    names = next(chain(filter(_names_time, headings), headings), [""] * len(body[0]))

    columns: _Columns = {}
    for j, cells in enumerate(zip(*body, strict=True)):
        name = names[j]
        if not name or name in columns:
            name = f"{name} column {j + 1}".strip()
        columns[name] = cells
    return columns


def _join_dates_and_clocks(columns: _Columns) -> None:
    """Make one column of a column of dates and a column of clock times next to it."""
    for (left, dates), (right, clocks) in pairwise(list(columns.items())):
        stamp = _stamp(dates[0])
        is_day = stamp and stamp.lastgroup == "date"
        if is_day and re.fullmatch(_CLOCK, clocks[0], re.IGNORECASE):
            pairs = zip(dates, columns.pop(right), strict=True)
            columns[left] = [_Cell(f"{date} {clock}", date.line) for date, clock in pairs]


def _join_calendar(columns: _Columns) -> list[str]:
    """Make one column of those of a year, a month and any finer fields, and list its name."""
    parts: list[str] = []
    for pattern in _CALENDAR:
        found = [name for name in columns if re.fullmatch(pattern, name.lower()) and name not in parts]
        if not found:
            break
        parts.append(found[0])
    if len(parts) < 2:
        return []
    years = columns[parts[0]]
    if len(set(years)) == len(years):  # in a yearly record, mm is rain
        return []

    rows = zip(*map(columns.pop, parts), strict=True)
    name = "-".join(parts)
    columns[name] = [_calendar_cell(row, row[0].line) for row in rows]
    return [name]


def _time_column(columns: _Columns, choices: _Choices) -> str | None:
    """The column of dates, or else one that is called as times are, or else one that runs as they do."""
    dated = [name for name in columns if _is_date(columns[name][0])]
    if not dated and not choices.time_name:
        dated = _join_calendar(columns)
    called = list(filter(_is_time_name, columns))
    name = _pick(columns, choices.time_name, dated or called, "--sample-times")
    if name or choices.step or len(columns) == 1:
        return name

    first, *others = columns
    cells = columns[first]
    running = [name for name in others if _looks_like_times(columns[name])]
    if _is_row_count(cells) and len(others) > 1:
        better = [name for name in running if _ROW_NAME.fullmatch(first) or _TIME_HINT.search(name)]
        if len(better) == 1:
            return better[0]
    if _looks_like_times(cells):
        return first
    if _looks_like_times(cells[::-1]):
        raise ValueError(
            f"{first!r} only falls; give --sample-times its name if it holds the times, or else the step"
        )
    return next((name for name in running if _stamp(columns[name][0]) or _TIME_LAYOUT.match(name)), None)


def _is_row_count(cells: _Cells) -> bool:
    """Whether cells number the rows from near 0, as a data frame's index does, with few gaps."""
    if len(cells) < _SHORTEST_RECORD or not all(map(str.isdecimal, cells)):
        return False
    numbers = list(map(int, cells))
    return numbers == sorted(set(numbers)) and numbers[-1] < 1.5 * len(cells)


def _channel_columns(columns: _Columns, time_name: str | None, variable: str | None) -> list[str]:
    """The columns that the user named, or else all but times, row numbers and text."""
    if variable:
        wanted = re.split(r"\s*,\s*", variable.strip())
        for name in wanted:
            _pick(columns, name, [], "--variable")
        return wanted

    channels = []
    for name, cells in columns.items():
        if name == time_name:
            continue
        if _is_row_count(cells) or _is_time_name(name) or _stamp(cells[0]):
            _note(f"{name!r} is left out, as it counts rows or time (--variable names the columns to fit)")
        elif _is_heading(cells) and any(map(_is_label, cells)):
            _note(f"{name!r} is left out, as it holds no plain numbers")
        else:
            channels.append(name)
    if not channels:
        raise ValueError("it has no column of data")
    return channels


def _read_csv(path: Path, choices: _Choices) -> _Contents:
    """A table with a snapshot to a row or to a column, with or without headings and times."""
    text = re.sub(r"\r+\n?", "\n", _decode(path.read_bytes()))
    text = text.rstrip("\x1a")  # the end of a file, in DOS
    delimiter = _delimiter(text)

    rows = _without_comments(_split_rows(text, delimiter))
    table = _table_rows(_without_preamble(rows))
    if _time_runs_across(table, choices.axis):
        table = list(zip(*table, strict=True))
    columns = _named_columns(table)
    _join_dates_and_clocks(columns)

    time_name = _time_column(columns, choices)
    names = _channel_columns(columns, time_name, choices.variable)
    channels = [columns[name] for name in names]
    listed = textwrap.shorten(", ".join(names), width=60, placeholder=" etc")
    _note(f"the channels ({len(names)}) are {listed}")
    if time_name:
        _note(f"the times are {time_name!r}")
        return _read_timed(time_name, columns[time_name], channels, delimiter)

    for above, cell in pairwise(channels[0]):
        if cell.line > above.line + 1:
            raise cell.fault(
                "follows a line with no values, which may be a gap; write NaN there, or remove it"
            )
    return _read_numbers(channels, delimiter), None


def _read_timed(name: str, times: _Cells, channels: list[_Cells], delimiter: str) -> _Contents:
    """The channels and their times, which must all be there and must mostly differ."""
    for cell in times:
        if cell.lower() in _MISSING_WORDS:
            raise cell.fault("stands where a time should be")
    if all(map(_COMPACT.fullmatch, times)):
        times = [_calendar_cell(re.findall(r"^\d{4}|\d\d", cell), cell.line) for cell in times]

    stamp = _stamp(times[0])
    if stamp:
        t = _read_stamps(times, stamp)
        X = _read_numbers(channels, delimiter)
    else:
        numbers = _read_numbers([times, *channels], delimiter)  # together, as they share a decimal mark
        plain = numbers[0].real
        if len(set(plain)) < len(set(times)):
            raise ValueError(
                "some times differ only in zeros, as 2018.1 and 2018.10 do; write months as 2018-01"
            )
        t = _unpacked(plain, f"{name} {times[0]}")
        if t is not plain:
            _note(
                "the times are taken to be written as 210301 for a date or 0850 for 8:50, and count in days"
            )
        X = numbers[1:]
    if len(set(t)) <= len(t) / 2:
        raise ValueError("most of its times repeat; give each channel a column, and each snapshot one time")
    return X, t


# Parts: the paper's examples ================================================================================

_Measures = dict[str, _Score]  # the mean of each measure, for each method
_Grid = dict[tuple[float, int], _Measures]  # for each variance and number of snapshots
_YEAR = 365.24  # days
_DRAWN_MODES = 4


def trial_errors(
    make: Callable[[Rng], Case], trials: int, methods: Iterable[str] = METHODS
) -> dict[str, _Arrays]:
    """For each method and trial: the eigenvalues minus the truth, the residual they allow, and so on."""
    results = {}
    for name in methods:
        rows = [_trial(METHODS[name], make(default_rng(seed))) for seed in range(trials)]
        results[name] = {measure: np.array([row[measure] for row in rows]) for measure in rows[0]}
    return results


def _trial(method: Callable[..., DMD], case: Case) -> dict[str, ArrayLike]:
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
    """What the paper plots, from the result of `trial_errors`."""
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


def ostia() -> tuple[Array, Array]:
    """Monthly equatorial sea-surface temperatures (UK Met Office, Open Government Licence), and days."""
    import h5py
    import iris_sample_data

    with h5py.File(Path(iris_sample_data.path, "ostia_monthly.nc")) as file:
        temperature = file["surface_temperature"]
        land = temperature.attrs["_FillValue"]
        X = np.moveaxis(temperature[...], 0, -1)
        days = file["time"][...] / 24
    X = np.where(land == X, np.nan, X)
    return np.flipud(X), days  # north at the top


def _rank_residual(name: str, X: Array, t: Array, rank: int) -> float:
    """The residual of one variant at a rank, or the least that any model of that rank can have."""
    if name == "optimized":
        return opt_dmd(X, t, rank).residual
    if name == "POD bound":
        s = optdmd.pod(X).s
        return float(norm(s[rank:]) / norm(s))
    mean_step = np.diff(t).mean()
    alpha = METHODS[name](X, mean_step, rank).eigenvalues
    return optdmd.fit_modes(X, t, alpha).residual


def _compare_residuals(args: Namespace, X: Array, t: Array) -> None:
    names = ["exact", "tls", "optimized", "POD bound"]
    table = _Table(8, 10)
    table.row("residual", *names, remark="(exact and tls take the mean step)")

    highest = 128 if args.full else 16
    rank = 2
    while rank <= highest and rank < len(t) / 2:
        cells = []
        for name in names:
            try:
                cells.append(f"{_rank_residual(name, X, t, rank):.2e}")
            except ValueError:  # too few channels, or scattered missing entries
                cells.append("refused")
        table.row(str(rank), *cells)
        rank *= 2


def compare_samplings(args: Namespace, X: Array, t: Array) -> None:
    """Every other snapshot against as many random ones: periods, and cosines between the modes."""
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
    if args.figures and X.ndim == 3 and pairs:
        canvas, axes = figure(len(pairs), 2)
        for (row, column), j in np.ndenumerate(pairs):
            fit = fits[column]
            ax: Any = axes[row, column]
            image = ax.imshow(abs(fit.modes[..., j]), aspect="auto")
            canvas.colorbar(image)
            ax.set_title(f"{'random' if column else 'even'} times: |mode|, period {fit.periods[j]:.5g}")
        canvas.savefig(args.figures / "example4_modes.png")


def example4(args: Namespace) -> None:
    """Example 4: sea-surface temperature (not the paper's own data)"""
    if args.data:
        X, t = read_record(args.data, *map(vars(args).get, ["variable", "sample_times", "axis"]))
    else:
        X, t = ostia()

    fit = opt_dmd(X, t, args.rank)
    year = min(fit.periods, key=lambda period: abs(period - _YEAR), default=np.nan)
    print(f"{args.data or 'OSTIA (UK Met Office), in days'}: shape {X.shape}")
    print(f"The period nearest to {_YEAR} is {year:.2f}.")
    print(fit)
    if args.figures:
        fit.plot(_DRAWN_MODES).savefig(args.figures / "example4_fit.png")

    if args.rank is not None:  # the paper's comparisons are at given ranks
        order = np.argsort(t)
        for compare in _compare_residuals, compare_samplings:
            print()
            compare(args, X[..., order], t[order])


# The command line ===========================================================================================

_QUICK = [example4, example1, example2, example3, search, noise, speed, ranks, classical, scaling, kernels]
_SLOW = [records, damage, spectrum, startup, versions, large, images]
PARTS: dict[str, Callable[[Namespace], None]] = {part.__name__: part for part in _QUICK + _SLOW}
_FEWEST_TRIALS = 3  # for the covariance of a confidence ellipse


def _rank(text: str) -> int | None:
    if text == "auto":
        return None
    return int(text)


def _make_parser() -> ArgumentParser:
    listing = ["parts:"]
    for name, part in PARTS.items():
        mark = " (slow)" if part in _SLOW else ""
        listing.append(f"  {name:11}{part.__doc__}{mark}")
    parser = ArgumentParser(
        description=__doc__, epilog="\n".join(listing), formatter_class=RawDescriptionHelpFormatter
    )

    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help="any of those below")
    add("--full", action="store_true", help="the paper's grids of 1,000 trials, more seeds, patient timing")
    add("--trials", type=int, help="trials per setting of an example, or seeds per family")
    add("--limit", type=float, help="seconds that a peer may take (default 2; 30 with --full)")
    add("--only", choices=["ours", "peers"], help="run one side of search")
    add("--baseline", type=Path, metavar="FILE", help="another optdmd.py, for versions and startup")
    add("--figures", type=Path, metavar="FOLDER", help="save the examples' figures there")

    add = parser.add_argument_group("your own data, for example4").add_argument
    add("--data", type=Path, metavar="FILE", help=".npz, .npy, .mat, netCDF or CSV; dates count in days")
    add(
        "--rank",
        type=_rank,
        default=8,
        help="the number of eigenvalues (default 8), or auto: the fit chooses",
    )
    add("--variable", metavar="NAME", help="the array to fit, or CSV columns separated by commas")
    add("--sample-times", metavar="NAME|STEP", help="the array or column of times, or the step between them")
    add("--axis", choices=["first", "last"], help="the axis of time; in a CSV file, first is down the rows")
    return parser


def _parse_arguments(argv: Sequence[str] | None) -> Namespace:
    """The checked arguments, with the seconds of each timing (`budget`) and how often it is repeated."""
    parser = _make_parser()
    args = parser.parse_args(argv)
    for name in args.parts:
        if name not in PARTS:
            parser.error(f"unknown part {name!r}; choose from {', '.join(PARTS)}")
    if args.trials is not None and args.trials < _FEWEST_TRIALS:
        parser.error(f"--trials must be at least {_FEWEST_TRIALS}")
    if args.baseline and not args.baseline.is_file():
        parser.error(f"--baseline: there is no file {args.baseline}")

    if args.full:
        args.limit = args.limit or 30
        args.budget = 0.4
        args.rounds = 5
    else:
        args.limit = args.limit or 2
        args.budget = 0.1
        args.rounds = 1

    usual = _QUICK
    if args.data:
        usual = [example4]
    args.parts = args.parts or [part.__name__ for part in usual]
    return args


def _run_part(name: str, args: Namespace) -> None:
    """Run a part, or say why it cannot run. A fault in the user's file ends the program with its cause."""
    users_file = args.data and name == "example4"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optdmd.ConvergenceWarning)
            PARTS[name](args)
    except _Unavailable as reason:
        print(f"Skipped: {reason}.")
    except ImportError as error:
        advice = f'{error}. Install what is missing with pip install ".[bench]"'
        if users_file:
            sys.exit(f"cannot fit {args.data}: {advice}")
        print(f"Skipped: {advice}")
    except (OSError, TypeError, ValueError) as error:
        if not users_file:
            raise
        sys.exit(f"cannot fit {args.data}: {error}")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the parts that the command line names."""
    args = _parse_arguments(argv)
    if args.figures:
        args.figures.mkdir(parents=True, exist_ok=True)

    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"optdmd {optdmd.__version__}, NumPy {np.__version__}, {machine}")
    print("The first fit compiles the kernels, which takes some seconds once.", flush=True)
    _compile(optdmd)

    for count, name in enumerate(args.parts, start=1):
        print(f"\n[{count}/{len(args.parts)}] {PARTS[name].__doc__}", flush=True)
        _run_part(name, args)


if __name__ == "__main__":
    main()
