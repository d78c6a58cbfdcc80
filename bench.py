"""Benchmarks of optdmd beside its peers, and the examples of Askham and Kutz (2018).

With no arguments, runs a quick version of the parts that are not marked as slow. Needs the extra `bench`.
Real records are looked for in the folder named by the environment variable OPTDMD_DATA.
"""

import argparse
import codecs
import contextlib
import csv
import datetime
import importlib.util
import io
import itertools
import multiprocessing
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
import tracemalloc
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import scipy.io
import scipy.optimize
import scipy.signal
from numpy.typing import ArrayLike, NDArray

import optdmd

if TYPE_CHECKING:
    import netCDF4
    from matplotlib.figure import Figure

Array = NDArray[Any]  # real or complex, as the data are
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Rng = np.random.Generator
_Call = Callable[[], object]
_Result = TypeVar("_Result")

METHODS: dict[str, Callable[..., optdmd.DMD]] = {
    "exact": optdmd.exact_dmd,
    "fb": optdmd.fb_dmd,
    "tls": optdmd.tls_dmd,
    "optimized": partial(optdmd.opt_dmd, project=True),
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
    modes = sizes * modes / np.linalg.norm(modes, axis=0)
    X = modes @ np.exp(np.outer(truth, t - t.min()))

    errors: Array = rng.normal(size=X.shape)
    if real:
        X = X.real
        truth = _with_conjugates(truth)
    else:
        errors = errors + 1j * rng.normal(size=X.shape)
        errors /= np.sqrt(2)

    sigma = noise * np.linalg.norm(X) / np.sqrt(X.size)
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
        return self.make(np.random.default_rng(0))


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


def _random_walk(rng: Rng) -> Case:
    steps = 0.15 * _white(rng, n=3)
    return _tones(rng, steps.cumsum(axis=1))


def _broad_peak(rng: Rng) -> Case:
    """Noise from a randomly forced oscillator, which is no term of the model."""
    radius = 0.8
    angle = rng.uniform(0.6, 1.2)
    errors = _autoregression(rng, 2, 2 * radius * np.cos(angle), -(radius**2))
    return _tones(rng, errors)


def _blue(rng: Rng) -> Case:
    differences = np.diff(_white(rng, n=2), prepend=0)
    return _tones(rng, differences)


def _heavy_tails(rng: Rng) -> Case:
    errors = rng.standard_t(df=3, size=(3, len(_NOISY_TIMES)))
    return _tones(rng, errors / 2)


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


def _red_alone(rng: Rng) -> Case:
    errors = _autoregression(rng, 2, 0.9)
    return Case(errors, _NOISY_TIMES, np.zeros(0, complex))


_NOISES: dict[str, Callable[[Rng], Case]] = {
    "white": lambda g: _tones(g, _white(g, 3)),
    "AR(1), one channel": lambda g: _tones(g, _autoregression(g, 1, 0.8)),
    "AR(1), six channels": lambda g: _tones(g, _autoregression(g, 6, 0.95)),
    "random walk": _random_walk,
    "broad AR(2) peak": _broad_peak,
    "blue": _blue,
    "heavy tails": _heavy_tails,
    "loud bursts": _loud_bursts,
    "counts": _counts,
    "red with gaps": _red_with_gaps,
    "weak lines in red": lambda g: _tones(g, _autoregression(g, 4, 0.95), size=0.4),
    "decays in red": _decays_in_red,
    "red alone": _red_alone,
}


# Judging a fit, without optdmd's help =======================================================================

_RANK_CUTOFF = 1e-13  # of the largest singular value: smaller ones are rounding errors


def match(found: ArrayLike, truth: ArrayLike) -> Array:
    """The eigenvalues found, in the order of the true ones that they are nearest to."""
    found = np.asarray(found)
    distance = abs(np.subtract.outer(truth, found))
    _, order = scipy.optimize.linear_sum_assignment(distance**2)
    return found[order]


def misfit(case: Case, alpha: Array) -> Array:
    """What given eigenvalues leave of the data, relative to their norm, in plain NumPy."""
    peak_times = np.where(alpha.real > 0, case.t.max(), case.t.min())  # so that nothing overflows
    elapsed = np.subtract.outer(case.t, peak_times)
    Phi = np.exp(elapsed * (alpha + 0j))

    U, s, _ = np.linalg.svd(Phi, full_matrices=False)
    U = U[:, s > _RANK_CUTOFF * s[0]]
    fitted = case.X @ U.conj() @ U.T
    return (case.X - fitted) / np.linalg.norm(case.X)


def residual(case: Case, alpha: Array) -> float:
    """The norm of `misfit`; infinite if an eigenvalue is not finite."""
    if not np.isfinite(alpha).all():
        return np.inf
    return float(np.linalg.norm(misfit(case, alpha)))


def best_known(case: Case) -> float:
    """The residual at the minimum next to the true eigenvalues, according to MINPACK."""
    span = np.ptp(case.t)
    start = case.truth
    paired = np.zeros(len(start), bool)
    moving = np.ones((len(start), 2), bool)  # the real and the imaginary part of each eigenvalue
    if np.isrealobj(case.X):
        start = start[start.imag >= 0]
        paired = start.imag != 0
        moving = np.column_stack([np.ones_like(paired), paired])

    def errors(x: Floats) -> Floats:
        alpha = np.zeros(len(start), complex)
        alpha.view(float)[moving.ravel()] = x / span
        alpha = np.append(alpha, alpha[paired].conj())
        return misfit(case, alpha).ravel().view(float)

    x = start.view(float)[moving.ravel()] * span
    solution = scipy.optimize.least_squares(errors, x, method="lm", x_scale=1.0)
    return float(np.linalg.norm(solution.fun))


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
    return float(np.median(times))


def ratio(first: _Call, second: _Call, budget: float, rounds: int) -> _Pair:
    """Median times of two functions that take turns, so that both meet the same load."""
    first_times = []
    second_times = []
    for _ in range(rounds):
        first_times.append(seconds(first, budget))
        second_times.append(seconds(second, budget))
    return _Pair(float(np.median(first_times)), float(np.median(second_times)))


def _peak_bytes(function: _Call) -> int:
    """The most that a call has allocated at once. LAPACK's own workspace is not seen."""
    tracemalloc.start()
    try:
        function()
        _, peak = tracemalloc.get_traced_memory()
    finally:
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
        solver = pydmd.BOPDMD(svd_rank=rank, use_proj=project, **options)
        solver.fit(case.X, case.t)
    elif name == "VarProDMD":
        solver = pydmd.VarProDMD(svd_rank=rank, exact=not project)
        solver.fit(case.X, case.t)
    elif name == "fb":
        solver = pydmd.FbDMD(svd_rank=rank).fit(case.X)
    elif name == "tls":
        solver = pydmd.DMD(svd_rank=rank, tlsq_rank=rank).fit(case.X)
    else:
        solver = pydmd.DMD(svd_rank=rank).fit(case.X)
    return np.asarray(solver.eigs)


def _peer_seconds(function: _Call, budget: float, threads: int) -> float:
    """The median time of a peer's call in this process, with its chatter silenced."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(threads), contextlib.redirect_stdout(None), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return seconds(function, budget)


def race(ours: _Call, theirs: Callable[[], Array], args: argparse.Namespace, threads: Sequence[int]) -> _Race:
    """Our median time, the peer's at its better number of threads (or why there is none), and its result.

    The peer first runs confined. If it is quick, it is then timed here, as a fork would inflate its time.
    """
    finished = {}
    failures = []
    for count in threads:
        outcome = confined(partial(_once, theirs), args.limit, count)
        if isinstance(outcome, str):
            failures.append(outcome)
        else:
            finished[count], eigenvalues = outcome
    if not finished:
        return _Race(seconds(ours, args.budget), failures[0], None)

    quickest = min(finished.values())
    if quickest > _QUICK_SHARE * args.limit:
        return _Race(seconds(ours, args.budget), quickest, eigenvalues)

    our_times = []
    their_times = []
    for _ in range(args.rounds):
        their_times.append([_peer_seconds(theirs, args.budget, count) for count in finished])
        our_times.append(seconds(ours, args.budget))
    quickest = np.median(their_times, axis=0).min()
    return _Race(float(np.median(our_times)), quickest, eigenvalues)


@contextlib.contextmanager
def _baseline(args: argparse.Namespace) -> Iterator[ModuleType | None]:
    """The other optdmd.py that --baseline names, if any, imported from a copy and compiled."""
    path = getattr(args, "baseline", None)
    if path is None:
        yield None
        return

    name = "optdmd_baseline"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(path, Path(folder, f"{name}.py"))
        sys.path.insert(0, folder)
        try:
            module = importlib.import_module(name)
            _compile(module)
            yield module
        finally:
            sys.path.remove(folder)
            sys.modules.pop(name, None)


def _compile(module: ModuleType) -> None:
    """Fit once, so that no later timing includes the compilation of the kernels."""
    case = FAMILIES["random times"](np.random.default_rng(0))
    module.opt_dmd(case.X, case.t, len(case.truth))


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


def _print_ratio(label: str, times: _Pair, target: str) -> None:
    """One time over another, with the target beside it."""
    quotient = f"{show(times.first)} / {show(times.second)}"
    print(f"{label:46}{quotient:>22} = {times.quotient:<7.3g} {target}".rstrip(), flush=True)


def _trials(args: argparse.Namespace, quick: int, full: int) -> int:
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
    return np.asarray(solver.eigs)


def _score_peers(case: Case, goal: float, limit: float) -> dict[str, float]:
    """Whether each peer reaches the residual `goal`, and how many of the runs met the time limit."""
    from_zero = case._replace(t=case.t - case.t.min())
    runs = {
        "BOPDMD": partial(peer, "BOPDMD", case),
        "VarProDMD": partial(peer, "VarProDMD", case),
        "delayed": partial(_delayed_bopdmd, from_zero),
    }
    if case.t.min() != 0:
        runs["from zero"] = partial(peer, "BOPDMD", from_zero)

    reached = {}
    unfinished = 0
    for name, run in runs.items():
        outcome = confined(run, limit)
        if isinstance(outcome, str):
            reached[name] = False
            unfinished += outcome.startswith("over")
        else:
            reached[name] = residual(case, outcome) <= goal

    undelayed = reached.get("from zero", reached["BOPDMD"])
    return {
        "BOPDMD": reached["BOPDMD"],
        "advised": undelayed or reached["delayed"],
        "VarProDMD": reached["VarProDMD"],
        "unfinished": unfinished,
    }


def _score_ours(case: Case, goal: float) -> dict[str, float]:
    """Whether the fit with the true rank reaches `goal`, its time, and whether that rank is chosen."""
    rank = len(case.truth)
    call = partial(optdmd.opt_dmd, case.X, case.t, frequency=case.band)
    taken, fit = _once(partial(call, rank))
    return {
        "opt_dmd": residual(case, fit.eigenvalues) <= goal,
        "right rank": len(call().eigenvalues) == rank,
        "median time": taken,
    }


def _search_cells(scores: list[dict[str, float]]) -> list[str]:
    """Each column's count over the problems, or its median if it is the time."""
    cells = []
    for column in scores[0]:
        values = [score[column] for score in scores]
        if column == "median time":
            cells.append(show(float(np.median(values))))
        else:
            cells.append(str(sum(values)))
    return cells


def search(args: argparse.Namespace) -> None:
    """How often the untuned fit is the best known one, to 0.1%"""
    seeds = _trials(args, quick=1, full=20)
    only = getattr(args, "only", None)
    with_peers = only != "ours" and _has_peer()
    if only == "peers" and not with_peers:
        raise _Unavailable(f"--only peers {_NO_PEER}")

    table = _Table(label_width=26, cell_width=12)
    all_scores: list[dict[str, float]] = []
    for index, (name, make) in enumerate(FAMILIES.items()):
        scores = []
        for seed in range(seeds):
            case = make(np.random.default_rng([index, seed]))
            goal = _AS_GOOD * best_known(case)
            score: dict[str, float] = {}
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
        print(
            f"unfinished: peers' runs cut off at {args.limit:g} s (--limit). Like crashes, they are misses."
        )
    elif only != "ours":
        print(f"The peers are left out: the comparison {_NO_PEER}.")


class _NoiseScore(NamedTuple):
    right_rank: bool
    covered: list[bool]  # for each free part of each true eigenvalue: is it inside its 95% interval?
    forecast: float  # the RMS error of the forecast, over that of each channel's mean


def _covered(fit: optdmd.DMD, truth: Complexes) -> list[bool]:
    """Whether the 95% intervals hold each true growth rate and frequency. A mean has neither."""
    inside = []
    for alpha in truth:
        if alpha == 0 or alpha.imag < 0:
            continue
        nearest = np.argmin(abs(fit.eigenvalues - alpha))
        miss = fit.eigenvalues[nearest] - alpha
        reach = _NORMAL_95 * fit.eigenvalue_errors[nearest]
        inside.append(abs(miss.real) <= reach.real)
        if alpha.imag:
            inside.append(abs(miss.imag) <= reach.imag)
    return inside


def _score_noise(case: Case, assumption: str) -> _NoiseScore:
    """Fit the start of a record with `noise=assumption`, and forecast its end."""
    split = round(_FITTED_SHARE * len(case.t))
    past, future = np.split(case.X, [split], axis=1)
    past_times, future_times = np.split(case.t, [split])
    call = partial(optdmd.opt_dmd, past, past_times, noise=assumption)

    fit = call()
    our_error = np.linalg.norm(future - fit.predict(future_times))
    mean_error = np.linalg.norm(future - past.mean(axis=1, keepdims=True))

    covered = []
    if len(case.truth):
        covered = _covered(call(init=case.truth), case.truth)
    right_rank = len(fit.eigenvalues) == len(case.truth)
    return _NoiseScore(right_rank, covered, float(our_error / mean_error))


def _noise_cells(scores: list[_NoiseScore]) -> list[str]:
    right_rank = np.mean([score.right_rank for score in scores])
    forecasts = [score.forecast for score in scores]
    covered = [inside for score in scores for inside in score.covered]
    coverage = "-"
    if covered:
        coverage = f"{np.mean(covered):.2f}"
    return [f"{right_rank:.2f}", coverage, f"{np.median(forecasts):.3g}", f"{max(forecasts):.3g}"]


def noise(args: argparse.Namespace) -> None:
    """Ranks, error bars and forecasts in the noise of real measurements"""
    seeds = _trials(args, quick=3, full=50)
    assumptions = ["auto"]
    if args.full:
        assumptions.append("white")

    table = _Table(label_width=22, cell_width=12)
    headings = ["right rank", "coverage", "forecast", "worst"]
    titles = []
    for assumption in assumptions:
        titles += [f"noise={assumption}", "", "", ""]
    table.row("", *titles)
    table.row(f"of {seeds}", *headings * len(assumptions))

    all_scores: dict[str, list[_NoiseScore]] = {assumption: [] for assumption in assumptions}
    for index, (name, make) in enumerate(_NOISES.items()):
        cases = [make(np.random.default_rng([index, seed])) for seed in range(seeds)]
        cells = []
        for assumption in assumptions:
            scores = [_score_noise(case, assumption) for case in cases]
            cells += _noise_cells(scores)
            all_scores[assumption] += scores
        table.row(name, *cells)

    cells = []
    for scores in all_scores.values():
        cells += _noise_cells(scores)
    table.row(f"all {seeds * len(_NOISES)}", *cells)
    table.row("target", "0.90", "0.90-0.99", "", "1.3")
    print("coverage: of the 95% intervals of growth rates and frequencies, in a fit begun at the truth.")
    print("forecast, worst: the median and the largest error on the last sixth, over that of the mean.")


# Parts: how long the fit takes ==============================================================================

_FREE_SECONDS = 0.002  # what choosing the rank may cost, however small the problem
_TENFOLD_TARGET = 12  # the most that ten times the data may cost, in time and in memory
_BAGGING_LIMIT = 15  # seconds that the peer's 100 bags may take, at least


def _fit_call(case: Case, module: ModuleType = optdmd, project: bool = False) -> Callable[[], optdmd.DMD]:
    """The call that fits a problem at its true rank."""
    return partial(module.opt_dmd, case.X, case.t, len(case.truth), project=project)


def _yardstick_call(name: str, X: Array) -> _Call:
    if name == "SVD":
        return partial(np.linalg.svd, X, full_matrices=False)
    return partial(np.matmul, X.T, X)


def speed(args: argparse.Namespace) -> None:
    """Time of the call with a rank; in brackets, the residual over that of the true eigenvalues"""
    solvers = ["BOPDMD", "VarProDMD"]
    table = _Table(label_width=18, cell_width=23)
    table.row("", "opt_dmd", *solvers, remark="our time over the yardstick's")
    for name, workload in WORKLOADS.items():
        case = workload.case()
        ours = _fit_call(case, project=workload.project)
        floor = residual(case, case.truth)
        quality = ours().residual / floor
        threads = [2]
        if args.full or workload.yardstick == "peer":
            threads = [1, 2]

        cells = []
        times = _Pair(np.nan, np.inf)  # ours, and the quicker peer's
        for solver in solvers:
            mine, theirs, alpha = race(ours, partial(peer, solver, case, workload.project), args, threads)
            cell = show(theirs)
            if alpha is not None:
                cell += f" ({residual(case, alpha) / floor:.4f})"
            cells.append(cell)
            if not isinstance(theirs, str) and theirs < times.second:
                times = _Pair(mine, theirs)

        if workload.yardstick != "peer":
            yardstick = _yardstick_call(workload.yardstick, case.X)
            times = ratio(ours, yardstick, 3 * args.budget, args.rounds)

        verdict = "no peer finished"
        if np.isfinite(times.second):
            mine = times.first
            verdict = f"{times.quotient:.3f} of {workload.yardstick}, target {workload.target:.3g}"
        table.row(name, f"{show(mine)} ({quality:.4f})", *cells, remark=verdict)


def classical(args: argparse.Namespace) -> None:
    """Time of the classical variants: ours / PyDMD's (the residual that each one's eigenvalues allow)"""
    variants = ["exact", "fb", "tls"]
    names = ["tiny", "long", "hidden"]
    threads = [1]
    if args.full:
        names = list(WORKLOADS)
        threads = [1, 2]

    table = _Table(label_width=18, cell_width=39)
    table.row("", *variants)
    for name in names:
        case = WORKLOADS[name].case()
        step = case.t[1] - case.t[0]
        cells = []
        for variant in variants:
            ours = partial(METHODS[variant], case.X, case.t, len(case.truth))
            mine, theirs, multipliers = race(ours, partial(peer, variant, case), args, threads)
            our_residual = residual(case, ours().eigenvalues)
            cell = f"{show(mine)} ({our_residual:.3f}) / {show(theirs)}"
            if multipliers is not None:
                alpha = np.log(multipliers + 0j) / step
                cell += f" ({residual(case, alpha):.3f})"
            cells.append(cell)
        table.row(name, *cells)


def _time_choice(args: argparse.Namespace, name: str, case: Case, project: bool, allowance: float) -> None:
    """The call with no rank over the call with the rank that it chose: 4 times, plus `allowance` seconds."""
    call = partial(optdmd.opt_dmd, case.X, case.t, project=project)
    rank = len(call().eigenvalues)
    times = ratio(call, partial(call, rank), args.budget, args.rounds)
    target = 4 + allowance / times.second
    _print_ratio(f"{name}: rank {rank} chosen / given", times, f"target {target:.3g}")


def ranks(args: argparse.Namespace) -> None:
    """Time of the call with no rank; the target is 4 times the call with a rank, plus 2 ms"""
    for name in "tiny", "long", "hidden", "rank 16, all data":
        workload = WORKLOADS[name]
        _time_choice(args, name, workload.case(), workload.project, _FREE_SECONDS)

    case = WORKLOADS["rank 16, all data"].case()
    call = partial(optdmd.opt_dmd, case.X, case.t)
    times = ratio(call, _yardstick_call("SVD", case.X), args.budget, args.rounds)
    _print_ratio("rank 16, all data: no rank / thin SVD", times, "target 1")

    m = 1_000_000 if args.full else 100_000
    case = field(np.random.default_rng(0), n=1, rank=6, t=np.arange(float(m)))
    _time_choice(args, f"1 x {m:,}", case, project=False, allowance=0)


def _print_growth(args: argparse.Namespace, label: str, small: _Call, big: _Call) -> None:
    """How time and memory grow from one call to another with ten times the data."""
    small()  # a first call may compile
    times = ratio(big, small, args.budget, args.rounds)
    memory = _peak_bytes(big) / _peak_bytes(small)
    _print_ratio(label, times, f"memory {memory:<5.3g} target {_TENFOLD_TARGET}")


def _growth_with_size(args: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    few = 5000 if args.full else 1000
    sizes = [few, 10 * few]
    rank = 6
    problems = {
        "even snapshots": [field(rng, 10, rank, np.arange(float(m))) for m in sizes],
        "uneven snapshots": [field(rng, 10, rank, scattered(rng, m)) for m in sizes],
        "channels": [field(rng, n, rank) for n in sizes],
    }
    for kind, cases in problems.items():
        label = f"{10 * few:,} / {few:,} {kind}"
        with_rank = [_fit_call(case) for case in cases]
        without = [partial(optdmd.opt_dmd, case.X, case.t) for case in cases]
        _print_growth(args, f"{label}, rank {rank}", *with_rank)
        _print_growth(args, f"{label}, no rank", *without)


def _growth_with_runs(args: argparse.Namespace) -> None:
    """joint_dmd on runs that share three waves, each run at its own random times."""
    rng = np.random.default_rng(0)
    few = 10 if args.full else 3
    alpha = lines(rng, 3, top=1.5)
    cases = [waves(rng, scattered(rng), alpha, n=5, noise=0.3) for _ in range(10 * few)]
    runs = [(case.X, case.t) for case in cases]

    rank = 2 * len(alpha)
    small = partial(optdmd.joint_dmd, runs[:few])
    big = partial(optdmd.joint_dmd, runs)
    label = f"joint_dmd, {len(runs)} / {few} runs"
    _print_growth(args, f"{label}, rank {rank}", partial(small, rank), partial(big, rank))
    _print_growth(args, f"{label}, no rank", small, big)


def _bagging(args: argparse.Namespace) -> None:
    case = WORKLOADS["hidden"].case()
    fit = _fit_call(case, project=True)

    def ours() -> optdmd.Ensemble:
        return optdmd.resample(fit(), case.X, case.t, trials=100, rng=0)

    patient = argparse.Namespace(**vars(args))
    patient.limit = max(args.limit, _BAGGING_LIMIT)
    threads = [1, 2] if args.full else [1]
    mine, theirs, _ = race(ours, partial(peer, "BOPDMD", case, num_trials=100), patient, threads)

    label = 'a fit and 100 bags of "hidden"'
    if isinstance(theirs, str):
        print(f"{label}: {show(mine)}; BOPDMD: {theirs}")
    else:
        _print_ratio(f"{label}, BOPDMD / ours", _Pair(theirs, mine), "target 30 or more")


def scaling(args: argparse.Namespace) -> None:
    """Growth of time and memory with ten times the snapshots, channels or runs; and bagging"""
    _growth_with_size(args)
    _growth_with_runs(args)
    _bagging(args)


def large(args: argparse.Namespace) -> None:
    """A float32 file as large as the paper's ocean record, at rank 16"""
    rng = np.random.default_rng(0)
    t = np.arange(float(_WEEKS))
    alpha = lines(rng, 8, top=1.5, span=_WEEKS)
    truth = _with_conjugates(alpha)
    channels = 700_000
    block = 10_000

    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder, "X.npy"), "w+", np.float32, (channels, _WEEKS))
        for start in range(0, channels, block):
            X[start : start + block] = waves(rng, t, alpha, block, noise=0.3).X
        X.flush()

        for n in 70_000, 210_000, channels:
            call = partial(optdmd.opt_dmd, X[:n], t, len(truth))
            found = match(call().eigenvalues, truth)
            error = abs(found - truth).max()
            share = _peak_bytes(call) / X[:n].nbytes
            taken = float(np.median([seconds(call, budget=0) for _ in range(_FEWEST_CALLS)]))
            print(
                f"{n:7} x {_WEEKS}: {show(taken)}, {1e6 * taken / n:.1f} us a channel, "
                f"peak allocation {share:.0%} of the data, eigenvalue error {error:.0e}"
            )
        del X, call  # Windows cannot remove a file that is still mapped


# Parts: real records, many lines, and other versions ========================================================
#
# Some targets are relative to version 0.1.0. Their ratios appear when --baseline names its optdmd.py.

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
_SLOW_BASELINE = 30  # seconds: where the baseline takes longer, we are to be 25 times faster

_LINE_COUNT = 200
_LINE_SAMPLES = 20_000
_LINE_BAND = 0.24  # cycles a step, of either sign: above 0.25, harminv's default screening drops true lines
_HARMINV_RANGES = [5, 10, 20]  # each has 100 basis functions by default; its manual warns against many more
_NEARLY_ALL = 0.99  # of the lines: to find the last one would triple harminv's time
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
    folder = os.environ.get("OPTDMD_DATA")
    if not folder:
        raise _Unavailable("OPTDMD_DATA does not name a folder of real records")
    path = Path(folder, f"{name}.npz")
    if not path.exists():
        raise _Unavailable(f"there is no {path}")

    with np.load(path) as file:
        if name != _STARS:
            return file["X"], file["t"]
        epochs = file["n_epochs"][0]
        return file["X"][0, :, :epochs], file["t"][0, :epochs]


def records(args: argparse.Namespace) -> None:
    """Time of the call with no rank on real records; the target is about 5 s at most"""
    found = {}
    reasons = []
    for name in _RECORDS:
        try:
            found[name] = _real_record(name)
        except _Unavailable as reason:
            reasons.append(str(reason))
    if not found:
        raise _Unavailable(reasons[0])

    table = _Table(label_width=25, cell_width=13)
    table.row("", "shape", "rank", "residual", "time")
    with _baseline(args) as baseline:
        for name, (X, t) in found.items():
            times, fit = timings(partial(optdmd.opt_dmd, X, t), args.budget)
            taken = float(np.median(times))
            remark = ""
            if baseline:
                theirs = seconds(partial(baseline.opt_dmd, X, t), args.budget)
                remark = f"baseline {show(theirs)}, {theirs / taken:.3g} times ours"
                if theirs > _SLOW_BASELINE:
                    remark += ", target 25 or more"
            shape = " x ".join(map(str, X.shape))
            table.row(name, shape, len(fit.eigenvalues), f"{fit.residual:.3g}", show(taken), remark=remark)
    for message in reasons:
        print(f"Skipped: {message}.")


def damage(args: argparse.Namespace) -> None:
    """Cost of missing entries and of the Huber loss, on the Pacific record at rank 16"""
    X, t = _real_record(_PACIFIC)
    lost = np.random.default_rng(0).random(X.shape) < 0.1
    call = partial(optdmd.opt_dmd, t=t, rank=16)
    plain = partial(call, X)

    holes = partial(call, np.where(lost, np.nan, X))
    _print_ratio(
        "10% of the entries missing / complete", ratio(holes, plain, args.budget, args.rounds), "target 3"
    )
    huber = partial(call, X, loss="huber")
    _print_ratio("Huber loss / least squares", ratio(huber, plain, args.budget, args.rounds), "target 5")


def _many_lines() -> Case:
    """One complex channel with 200 lines of one size, each about 7 times the noise."""
    rng = np.random.default_rng(0)
    t = np.arange(float(_LINE_SAMPLES))
    top = 2 * np.pi * _LINE_BAND
    alpha = lines(rng, _LINE_COUNT, 2 * top, _LINE_SAMPLES) - 1j * top
    return waves(rng, t, alpha, n=1, noise=0.015, real=False)


class _Lines(NamedTuple):
    """How well a list of eigenvalues holds the true lines."""

    found: int  # true lines with an eigenvalue within half a Fourier bin
    others: int  # eigenvalues beyond those
    error: float  # the median over the true lines, in Fourier bins

    def __str__(self) -> str:
        return f"{self.found} lines found, {self.others} others, median error {self.error:.2g} bins"


def _count_lines(eigenvalues: Array, truth: Complexes) -> _Lines:
    fourier_bin = 2 * np.pi / _LINE_SAMPLES
    distance = abs(np.subtract.outer(truth, eigenvalues))
    errors = distance.min(axis=1, initial=np.inf) / fourier_bin
    found = int(np.sum(errors < 0.5))
    return _Lines(found, len(eigenvalues) - found, float(np.median(errors)))


def _harminv(samples: str, range_count: int) -> Complexes:
    """The eigenvalues that harminv reports, with its defaults, on the band cut into equal ranges."""
    edges = np.linspace(-_LINE_BAND, _LINE_BAND, range_count + 1)
    ranges = [f"{low:.6f}-{high:.6f}" for low, high in itertools.pairwise(edges)]
    command = ["harminv", "-F", "--", *ranges]  # -F: each range reports only what lies inside it
    output = subprocess.run(command, input=samples, capture_output=True, text=True, check=True).stdout

    eigenvalues = []
    for line in output.splitlines():
        frequency, decay, *_ = line.split(",")
        if frequency != "frequency":
            eigenvalues.append(-float(decay) - 2j * np.pi * float(frequency))
    return np.array(eigenvalues, complex)


def _compare_with_harminv(case: Case, our_time: float) -> None:
    """Time harminv with the fewest ranges in which it finds nearly all the lines."""
    if not shutil.which("harminv"):
        print("Skipped: harminv is not on PATH.")
        return

    samples = "\n".join(f"{z.real:.17g}{z.imag:+.17g}i" for z in case.X[0])
    for range_count in _HARMINV_RANGES:
        taken, eigenvalues = _once(partial(_harminv, samples, range_count))
        count = _count_lines(eigenvalues, case.truth)
        print(f"harminv, {range_count} ranges: {show(taken)}, {count}", flush=True)
        if count.found >= _NEARLY_ALL * _LINE_COUNT:
            break
    _print_ratio(f"rank given / harminv, {range_count} ranges", _Pair(our_time, taken), "target: near 1")


def _compare_with_window(case: Case, our_time: float, budget: float) -> None:
    """Time a window whose edges lie midway between lines."""
    first = _LINE_COUNT // 4
    stop = first + _WINDOW_LINES
    frequencies = case.truth.imag / (2 * np.pi)
    low = (frequencies[first - 1] + frequencies[first]) / 2
    high = (frequencies[stop - 1] + frequencies[stop]) / 2

    call = partial(optdmd.opt_dmd, case.X, case.t, window=(low, high))
    count = _count_lines(call().eigenvalues, case.truth[first:stop])
    print(f"window on {_WINDOW_LINES} lines, no rank: {count}")
    _print_ratio(
        "window / all lines, rank given", _Pair(seconds(call, budget), our_time), "target: far below 1"
    )


def spectrum(args: argparse.Namespace) -> None:
    """200 lines in 20,000 samples: with and without a rank, beside harminv, and through a window"""
    case = _many_lines()
    our_time, fit = _once(_fit_call(case))
    print(f"rank given: {show(our_time)}, {_count_lines(fit.eigenvalues, case.truth)}", flush=True)

    taken, fit = _once(partial(optdmd.opt_dmd, case.X, case.t))
    count = _count_lines(fit.eigenvalues, case.truth)
    print(f"no rank: {show(taken)}, {count}; target {_LINE_COUNT} found", flush=True)

    _compare_with_window(case, our_time, args.budget)
    _compare_with_harminv(case, our_time)
    with _baseline(args) as baseline:
        if baseline:
            theirs, _ = _once(_fit_call(case, baseline))
            _print_ratio("baseline / ours, rank given", _Pair(theirs, our_time), "target 6 or more")


class _Startup(NamedTuple):
    """The seconds from the import to the first result of a process."""

    empty_cache: float
    cached: float


def _time_startup(source: Path) -> _Startup:
    """Run the first fit twice on a fresh copy of a file."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(source, Path(folder, "optdmd.py"))
        script = Path(folder, "first_fit.py")
        script.write_text(_FIRST_FIT)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "cache"))}
        run = partial(subprocess.check_output, [sys.executable, str(script)], env=environment)
        empty_cache = float(run())
        cached = float(run())
    return _Startup(empty_cache, cached)


def startup(args: argparse.Namespace) -> None:
    """The import and the first fit of a new process, with an empty cache of kernels and with a full one"""
    sources = [Path(optdmd.__file__)]
    if getattr(args, "baseline", None):
        sources.append(args.baseline)

    rounds = []
    for _ in range(_FEWEST_CALLS if args.full else 1):
        rounds.append([_time_startup(source) for source in sources])
    ours, *others = [_Startup(*times) for times in np.median(rounds, axis=0)]

    _print_ratio("empty cache / full cache", _Pair(ours.empty_cache, ours.cached), "")
    for theirs in others:
        _print_ratio(
            "empty cache, ours / baseline", _Pair(ours.empty_cache, theirs.empty_cache), "target 1.2"
        )


def versions(args: argparse.Namespace) -> None:
    """Time of the call with a rank, over that of the optdmd.py that --baseline names"""
    with _baseline(args) as baseline:
        if baseline is None:
            raise _Unavailable("give --baseline FILE, another version of optdmd.py")
        for name, workload in WORKLOADS.items():
            case = workload.case()
            ours = _fit_call(case, optdmd, workload.project)
            theirs = _fit_call(case, baseline, workload.project)
            target = 1.4 if name == "tiny" else 1.2  # error bars weigh most on the smallest problem
            _print_ratio(name, ratio(ours, theirs, args.budget, args.rounds), f"target {target}")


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
    weights = optdmd._Weights(np.ones((1, len(t))), uniform=True)
    layout = optdmd._Terms(map(optdmd._Term, alpha), paired=True).layout

    def step() -> Floats:
        sums = optdmd._zero_sums(2 * len(alpha), layout.rows)
        rows = np.empty((3, layout.rows, len(t)))  # Phi and two derivatives
        optdmd._fill_basis(alpha, layout.blocks, t, t[1] - t[0], rows)
        optdmd._linearize(H, weights, rows.reshape(-1, len(t)), layout.rows, layout.links, sums)
        return sums.hessian

    return step


def kernels(args: argparse.Namespace) -> None:
    """One step of the descent in plain NumPy, over the same in the compiled kernels"""
    rng = np.random.default_rng(0)
    for m, rank in (64, 2), (8192, 2), (_WEEKS, 16), (_WEEKS, 128):
        case = field(rng, rank, rank, np.arange(float(m)))
        H = case.X / np.linalg.norm(case.X)
        t = np.linspace(0, 1, m)
        alpha = case.truth[: rank // 2] * (m - 1)

        compiled = _kernel_step(H, t, alpha)
        plain = partial(numpy_step, H, t, alpha)
        _, hessian = plain()
        np.testing.assert_allclose(compiled(), hessian, atol=1e-9)
        _print_ratio(f"{m} snapshots, rank {rank}", ratio(plain, compiled, args.budget / 2, args.rounds), "")


# Reading a user's record ====================================================================================
#
# Each format gives the data, the axis of time and, if the file has them, the times. What a file leaves open
# is either printed as a note or refused with a ValueError that says what to do.

_TIME_NAME = re.compile(
    r"(t|times?|dates?|date_?time|timestamp|years?|months?|days?|hours?|seconds)([ _(\[/].*)?"
)
_SHORTEST_RECORD = 8  # snapshots: a shorter axis is not taken for time, and fewer values may rise by chance
_NETCDF_FILL = 9.96921e36
_FILL_VALUES = [
    -99.99,
    -999,
    -999.9,
    -9999,
    -99999,
    -32767,
    -32768,
    9999,
    99999,
    1e20,
    1e30,
    1e36,
    _NETCDF_FILL,
]
_UNITS_IN_A_DAY = {"day": 1, "hour": 24, "minute": 1440, "second": 86_400}


class _Choices(NamedTuple):
    """What the user has said about the file."""

    variable: str | None
    sample_times: str | None  # a name or a step
    axis: str | None  # "first" or "last"

    @property
    def step(self) -> float | None:
        try:
            return float(self.sample_times or "")
        except ValueError:
            return None

    @property
    def time_name(self) -> str | None:
        return self.sample_times if self.step is None else None


class _Contents(NamedTuple):
    """What a file holds."""

    X: Array  # time last, and NaN where values are missing
    t: Array | None  # the times, or the step alone


def _note(text: str) -> None:
    print(f"Note: {text}.")


def _is_time_name(name: str) -> bool:
    """Whether a column is called as times are, perhaps with a unit. T and T_air are temperatures."""
    if re.match(r"T\b|T_|t_(?!m?s$)", name):
        return False
    return bool(_TIME_NAME.fullmatch(name.lower()))


def _rises(values: Array) -> bool:
    """Whether values run as sample times do."""
    if len(values) < _SHORTEST_RECORD or np.iscomplexobj(values):
        return False
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    return bool(np.all(steps >= 0) and np.sum(steps > 0) > len(steps) / 2)


def _pick(names: Sequence[str], wanted: str | None, likely: Sequence[str], flag: str) -> str | None:
    """The name that the user gave with `flag`, or else the only likely one, if there is one."""
    if wanted is not None:
        if wanted not in names:
            raise ValueError(f"{flag}: it has no {wanted!r}, only {', '.join(names)}")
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
    if t.dtype.kind == "M" and np.datetime_data(t.dtype)[0] in ("Y", "M"):
        t = t.astype("datetime64[D]")
    _note("times count in days")
    return (t - t.min()) / np.timedelta64(1, "D")


def _without_fill_values(X: Array) -> Array:
    """NaN in place of the customary marks for missing data, where they lie far outside the other values."""
    if np.iscomplexobj(X):
        return X
    marks = {value: np.isclose(X, value, rtol=1e-6) for value in np.array(_FILL_VALUES)}
    suspect = np.any(list(marks.values()), axis=0)
    others = X[np.isfinite(X) & ~suspect]
    if not others.size:
        return X

    spread = np.ptp(others)
    for value, marked in marks.items():
        far_outside = value < others.min() - spread or value > others.max() + spread
        if far_outside and marked.any():
            _note(f"{marked.sum()} entries of {value:g} are taken to be missing")
            X = np.where(marked, np.nan, X)
    return X


def read_record(
    path: Path, variable: str | None = None, sample_times: str | None = None, axis: str | None = None
) -> tuple[Array, Array]:
    """A user's X, with time last and NaN where it is masked, and t. Dates become days.

    The optional arguments are the flags of the same names.
    """
    path = Path(path)
    choices = _Choices(variable, sample_times, axis)
    if choices.step is not None and not 0 < choices.step < np.inf:
        raise ValueError(f"--sample-times: the step must be positive, not {sample_times}")
    with path.open("rb") as file:
        opening = file.read(len(b"MATLAB 5.0 MAT"))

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

    if choices.step is not None:
        t = np.array([choices.step])
    if t is None:
        _note("the file has no times, so the step is 1 (--sample-times sets it)")
        t = np.ones(1)
    if len(t) == 1:
        t = t[0] * np.arange(X.shape[-1])
    if np.isnan(t).any():
        raise ValueError("some of the times are missing")
    return _without_fill_values(X), t


# Named arrays: NumPy and MATLAB -----------------------------------------------------------------------------


def _numpy_arrays(path: Path) -> dict[str, Array]:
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


def _matlab_arrays(path: Path, opening: bytes) -> dict[str, Array]:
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
    mask = np.squeeze(mask).astype(bool)
    shape = np.squeeze(X).shape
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


def _time_axis(shape: tuple[int, ...], count: int | None, choice: str | None) -> int:
    """The axis of time, given how many times there are, if that is known."""
    last = len(shape) - 1
    if choice is not None:
        axis = 0 if choice == "first" else last
        if count not in (None, shape[axis]):
            raise ValueError(
                f"there are {count} times, but the data's {choice} axis has length {shape[axis]}"
            )
        return axis

    if count is None:
        possible = [axis for axis in sorted({0, last}) if shape[axis] >= _SHORTEST_RECORD] or [last]
    else:
        possible = [axis for axis, length in enumerate(shape) if length == count]
    if not possible:
        raise ValueError(f"there are {count} times, but the data have the shape {shape}")
    if len(possible) > 1:
        _note(f"time is taken to be axis {possible[-1]} of the shape {shape} (--axis sets it)")
    return possible[-1]


def _from_arrays(arrays: dict[str, Array], choices: _Choices) -> _Contents:
    """The record among named arrays: X and t, or else the only ones that could be those."""
    names = list(arrays)
    likely = [name for name in names if _is_time_name(name) or name == "dt"]
    if "t" in names:
        likely = ["t"]
    time_name = None
    if choices.step is None:
        time_name = _pick(names, choices.time_name, likely, "--sample-times")

    reserved = [*likely, time_name, "mask", "grid_shape"]
    likely = [name for name in names if name not in reserved and arrays[name].size > 1]
    if "X" in names:
        likely = ["X"]
    name = _pick(names, choices.variable, likely, "--variable")
    if name is None:
        raise ValueError(f"it has no array of data, only {', '.join(names) or 'nothing'}")

    X = np.atleast_1d(_as_numbers(arrays[name], name))
    if "mask" in arrays:
        X = _apply_mask(X, arrays["mask"])

    t = None
    count = None
    if time_name is not None:
        if np.squeeze(arrays[time_name]).ndim > 1:
            raise ValueError(f"{time_name} has the shape {arrays[time_name].shape}; times must be a vector")
        t = _as_times(arrays[time_name].ravel())
        count = len(t) if len(t) > 1 else None
    X = np.moveaxis(X, _time_axis(X.shape, count, choices.axis), -1)

    is_table = X.ndim == 2 and len(X) > 1
    if t is None and choices.step is None and is_table and _rises(X[0]):
        _note("the first channel only rises, so it is taken for the times (--sample-times STEP keeps it)")
        return _Contents(X[1:], X[0])
    if "grid_shape" in arrays:
        grid = arrays["grid_shape"].ravel().astype(int)
        X = X.reshape(*grid, X.shape[-1])
    return _Contents(X, t)


# netCDF -----------------------------------------------------------------------------------------------------


def _netcdf_times(variable: "netCDF4.Variable") -> Array:
    """A time coordinate, in days if it counts from a date."""
    t = _as_times(variable[...])
    units = str(getattr(variable, "units", "no stated unit"))
    unit, since, _ = units.partition(" since ")
    in_a_day = _UNITS_IN_A_DAY.get(unit.strip().lower().removesuffix("s"))
    if since and in_a_day:
        _note("times count in days")
        return t.astype(float) / in_a_day
    _note(f"times count in {units}")
    return t


def _netcdf_clock(file: "netCDF4.Dataset", choices: _Choices) -> "netCDF4.Variable | None":
    """The variable that holds the times."""
    vectors = {name: variable for name, variable in file.variables.items() if variable.ndim == 1}
    likely = []
    for name, variable in vectors.items():
        dated = " since " in str(getattr(variable, "units", ""))
        if dated or getattr(variable, "axis", None) == "T" or _is_time_name(name):
            likely.append(name)
    coordinates = [name for name in likely if name in file.dimensions]
    chosen = _pick(list(vectors), choices.time_name, coordinates or likely, "--sample-times")
    return None if chosen is None else vectors[chosen]


def _read_netcdf(path: Path, choices: _Choices) -> _Contents:
    """One variable of a netCDF file. The library masks fill values and unpacks."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        clock = _netcdf_clock(file, choices)
        auxiliary = set(file.dimensions)
        for variable in file.variables.values():
            for attribute in "bounds", "climatology", "coordinates":
                auxiliary.update(str(getattr(variable, attribute, "")).split())

        likely = []
        for name, variable in file.variables.items():
            in_time = clock is None or clock.dimensions[0] in variable.dimensions
            if in_time and variable.ndim and variable is not clock and name not in auxiliary:
                likely.append(name)
        chosen = _pick(list(file.variables), choices.variable, likely, "--variable")
        if chosen is None:
            raise ValueError("it has no variable that changes in time, outside groups")

        X = _as_numbers(file[chosen][...], chosen)
        dimensions = file[chosen].dimensions
        named = [axis for axis, name in enumerate(dimensions) if _is_time_name(name)]
        t = None
        if clock is not None:
            if clock.dimensions[0] not in dimensions:
                raise ValueError(f"{chosen} does not depend on {clock.name}")
            axis = dimensions.index(clock.dimensions[0])
            t = _netcdf_times(clock)
        elif named and choices.axis is None:
            axis = named[0]
        else:
            axis = _time_axis(X.shape, None, choices.axis)

    X = np.moveaxis(X, axis, -1)
    grid = [length for length in X.shape[:-1] if length > 1]  # a single level is no dimension of a map
    return _Contents(X.reshape(*grid, X.shape[-1]), t)


# CSV --------------------------------------------------------------------------------------------------------

_MISSING_WORDS = {"", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "?", "."}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#####+")
_UNSIGNED = r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?{_UNSIGNED}|([-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}j")
_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?\s*(?P<half>[AP]M)?"
_ZONE = r"(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)"
_STAMP = re.compile(rf"(?P<date>.*?)((T|,?\s+){_CLOCK}\s*{_ZONE}?)?", re.IGNORECASE | re.DOTALL)
_COMPACT_DATE = re.compile(r"(18|19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?")  # such as 20240131, or 202401
_DATE_FORMATS = ["%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %m"]


class _Cell(NamedTuple):
    text: str
    line: int

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {self.text!r} {cause}")


_Cells = Sequence[_Cell]


def _decode(raw: bytes) -> str:
    """Text in UTF-8, 16 or 32. Any other code page is read as Windows', which can garble only the names."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ValueError("it is not an .npz, .npy, .mat or netCDF file, nor text in a marked encoding")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _delimiter(text: str) -> str:
    """The first of the usual delimiters that most lines have. The comma is late, as numbers may hold it."""
    unquoted = re.sub(r'"[^"\n]*"', "quoted", text)
    filled = [line for line in unquoted.split("\n") if line.strip() and not line.startswith("#")]
    for delimiter in ";\t|,":
        if sum(delimiter in line for line in filled) > len(filled) / 2:
            return delimiter
    return " "


def _split_rows(text: str, delimiter: str) -> list[_Cells]:
    """The rows that hold anything, with their cells trimmed."""
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[_Cells] = []
    try:
        for texts in reader:
            row = [_Cell(text.strip().strip("\ufeff\u200b"), reader.line_num) for text in texts]
            if any(cell.text for cell in row):
                rows.append(row)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from error
    return rows


def _number(text: str, decimal_mark: str) -> complex | None:
    """The number that a cell spells with this decimal mark, NaN if it is missing, or else None."""
    text = text.lower().replace("\N{MINUS SIGN}", "-")
    if text in _MISSING_WORDS:
        return np.nan

    group_mark = "," if decimal_mark == "." else "."
    grouped = re.match(rf"[-+]?[1-9]\d?\d?([{group_mark}'\s]\d\d\d)+(?!\d)", text)
    if grouped:
        text = re.sub(r"[^-\d]", "", grouped[0]) + text[grouped.end() :]
    if group_mark in text:
        return None

    text = text.replace(decimal_mark, ".").replace("d", "e").replace("i", "j")
    if text.startswith("(") and text.endswith("j)"):
        text = text[1:-1]
    return complex(text) if _NUMBER.fullmatch(text) else None


def _is_number(cell: _Cell) -> bool:
    return bool(cell.text) and any(_number(cell.text, mark) is not None for mark in ".,")


def _calendar_day(text: str, date_format: str) -> int | None:
    """The ordinal of a date, whatever separates its fields; None if it is not in this format."""
    if _COMPACT_DATE.fullmatch(text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"
    fields = re.sub(r"[-/.,\s]+", " ", text).strip()
    try:
        return datetime.datetime.strptime(fields, date_format).toordinal()
    except ValueError:
        return None


def _stamp(cell: _Cell) -> re.Match[str]:
    """A cell's date, clock time and zone. Text with no clock time is all date."""
    stamp = _STAMP.fullmatch(cell.text)
    assert stamp is not None
    return stamp


def _is_date(cell: _Cell) -> bool:
    """Whether a cell is a date that could not be a number."""
    date = _stamp(cell)["date"]
    return not _is_number(cell) and any(_calendar_day(date, form) for form in _DATE_FORMATS)


def _is_value(cell: _Cell) -> bool:
    return _is_number(cell) or _is_date(cell)


def _is_label(cell: _Cell) -> bool:
    return bool(cell.text) and not _is_value(cell)


def _is_heading(row: _Cells) -> bool:
    """Whether a row holds only names or units. A dash stands for no unit."""
    return not any(_is_value(cell) and cell.text != "-" for cell in row)


def _seconds_of_day(stamp: re.Match[str]) -> float:
    """The seconds since midnight; in UTC, if the stamp has a zone."""
    hour = int(stamp["hour"] or 0)
    if stamp["half"]:
        hour %= 12
        if stamp["half"].upper() == "PM":
            hour += 12
    minutes = 60 * hour + int(stamp["minute"] or 0)
    if stamp["sign"]:
        offset = 60 * int(stamp["zone_hour"]) + int(stamp["zone_minute"] or 0)
        minutes -= offset if stamp["sign"] == "+" else -offset
    second = (stamp["second"] or "0").replace(",", ".")
    return 60 * minutes + float(second)


def _read_dates(cells: _Cells) -> Floats:
    """Days since the earliest of dates that share one format."""
    stamps = [_stamp(cell) for cell in cells]
    readings: dict[str, list[int]] = {form: [] for form in _DATE_FORMATS}
    for cell, stamp in zip(cells, stamps, strict=True):
        for form in list(readings):
            day = _calendar_day(stamp["date"], form)
            if day is None:
                del readings[form]
            else:
                readings[form].append(day)
        if not readings:
            raise cell.fault("is not a date like those above it; write dates as 2024-01-31 12:00")
        if bool(stamp["zone"]) != bool(stamps[0]["zone"]):
            raise cell.fault("differs from the first date in naming a time zone; give all or none a zone")

    days, *rivals = np.array(list(readings.values()))
    for rival in rivals:
        if np.any(rival != days):
            cell = cells[int(np.argmax(rival != days))]
            raise cell.fault("may have the day or the month first; write dates as 2024-01-31")

    _note("times count in days")
    clock = np.array([_seconds_of_day(stamp) for stamp in stamps])
    t = days - days.min() + clock / _UNITS_IN_A_DAY["second"]
    return t - t.min()


def _read_numbers(cells: _Cells, delimiter: str) -> Array:
    """Numbers that share one decimal mark."""
    readings: dict[str, list[complex]] = {".": [], ",": []}
    for cell in cells:
        for mark in list(readings):
            value = _number(cell.text, mark)
            if value is None:
                del readings[mark]
            else:
                readings[mark].append(value)
        if not readings and _is_number(cell):
            raise cell.fault("has another decimal mark than the numbers before it; use points throughout")
        if not readings:
            raise cell.fault(
                "is not a number; leave a missing one empty, or name the columns with --variable"
            )

    if len(readings) > 1:
        doubtful_marks = ".," if delimiter == ";" else ","  # semicolons go with points between thousands
        for cell in cells:
            if re.search(rf"\d[{doubtful_marks}]\d", cell.text):
                raise cell.fault("may hold decimals or thousands; save it with commas and decimal points")

    values = np.array(next(iter(readings.values())))
    return values if np.any(values.imag) else values.real


def _without_comments(rows: list[_Cells]) -> list[_Cells]:
    """The rows that are no comments. The last comment above the values may head them, as in `savetxt`."""
    kept: list[_Cells] = []
    heading: list[_Cell] = []
    for row in rows:
        first, *rest = row
        if not first.text.startswith("#") or _SPREADSHEET_ERROR.fullmatch(first.text):
            kept.append(row)
        elif kept:
            _note(f"line {first.line} is skipped as a comment")
        elif first.text == "#":
            heading = rest
        else:
            heading = [_Cell(first.text.lstrip("# "), first.line), *rest]

    if kept and len(heading) == len(kept[0]) and _is_heading(heading) and not _is_heading(kept[0]):
        return [heading, *kept]
    return kept


def _table_rows(rows: list[_Cells]) -> list[_Cells]:
    """The rectangle of the table, without the titles above it and without empty columns."""
    widths = Counter(len(row) for row in rows if not _is_heading(row))
    if not widths:
        raise ValueError("it has no rows of numbers")
    width = max(widths, key=lambda length: (widths[length], length))
    regular = [row for row in rows if len(row) == width]
    used = [j for j in range(width) if any(row[j].text for row in regular)]

    table: list[_Cells] = []
    for row in rows:
        cells = [row[j] for j in used if j < len(row)]
        whole = len(cells) == len(used) and not any(cell.text for cell in row[width:])
        filled = whole and all(cell.text for cell in cells[1:])
        if not table and not filled and any(map(_is_label, row)):
            _note(f"line {row[0].line} is skipped as a title")
        elif whole:
            table.append(cells)
        else:
            raise ValueError(f"line {row[0].line} has {len(row)} cells, where most lines have {width}")
    if not table:
        raise ValueError("it has no complete rows")
    return table


def _looks_like_times(cells: _Cells) -> bool:
    """Whether cells, but for a heading, are dates or rising numbers."""
    cells = cells[1:]
    if cells and all(map(_is_date, cells)):
        return True
    for mark in ".,":
        values = [_number(cell.text, mark) for cell in cells]
        if None not in values and _rises(np.real(np.array(values))):
            return True
    return False


def _time_runs_across(table: list[_Cells], axis: str | None) -> bool:
    """Whether each row of a table is a channel, and not a snapshot."""
    if axis is not None:
        return axis == "last"
    top = table[0]
    left = [row[0] for row in table]
    if len(top) < _SHORTEST_RECORD or any(map(_is_label, top[1:])):
        return False
    if len(left) < _SHORTEST_RECORD or all(map(_is_label, left[1:])):
        return True

    across = _looks_like_times(top)
    down = _looks_like_times(left)
    if across == down:
        _note("time is taken to run down the rows (--axis last turns the table)")
    return across and not down


def _named_columns(table: list[_Cells]) -> dict[str, _Cells]:
    """Each column under its heading, or under its number. A second row of headings may hold units."""
    headings = list(itertools.takewhile(_is_heading, table))
    left = [row[0] for row in table]
    if not headings and not _is_value(left[0]) and _looks_like_times(left):
        headings = table[:1]  # numbers, such as wavelengths, head the channels
    body = table[len(headings) :]
    if len(body) < 2:
        raise ValueError("it has fewer than two snapshots")

    timed = [row for row in headings if any(_is_time_name(cell.text) for cell in row)]
    names = [""] * len(body[0])
    if headings:
        names = [cell.text for cell in (timed or headings)[0]]

    columns: dict[str, _Cells] = {}
    for j, cells in enumerate(zip(*body, strict=True)):
        name = names[j]
        if not name or name in columns:
            name = f"{name} column {j + 1}".strip()
        columns[name] = cells
    return columns


def _join_dates_and_clocks(columns: dict[str, _Cells]) -> None:
    """Make one column of a column of dates and a column of clock times next to it."""
    for left, right in itertools.pairwise(list(columns)):
        if left not in columns or not _is_date(columns[left][0]):
            continue
        if re.fullmatch(_CLOCK, columns[right][0].text, re.IGNORECASE):
            pairs = zip(columns[left], columns.pop(right), strict=True)
            columns[left] = [_Cell(f"{date.text} {clock.text}", date.line) for date, clock in pairs]


def _time_column(columns: dict[str, _Cells], choices: _Choices) -> str | None:
    """The column of dates, or else one that is called as times are, or else a first one that rises."""
    names = list(columns)
    dated = [name for name in names if _is_date(columns[name][0])]
    called = [name for name in names if _is_time_name(name)]
    name = _pick(names, choices.time_name, dated or called, "--sample-times")
    if name is not None or choices.step is not None or len(names) == 1:
        return name

    first = columns[names[0]]
    if _looks_like_times(first):
        return names[0]
    if _looks_like_times(first[::-1]):
        raise ValueError(
            f"{names[0]!r} only falls; give --sample-times its name if it holds the times, or else the step"
        )
    return None


def _is_row_count(cells: _Cells) -> bool:
    """Whether cells number the rows from 0 or 1, as the index of a data frame does."""
    texts = [cell.text for cell in cells]
    numbers = [str(k) for k in range(len(cells) + 1)]
    return len(cells) >= _SHORTEST_RECORD and texts in (numbers[:-1], numbers[1:])


def _channel_columns(columns: dict[str, _Cells], time_name: str | None, variable: str | None) -> list[str]:
    """The columns that the user named, or else all but times, row numbers and text."""
    if variable is not None:
        wanted = [name.strip() for name in variable.split(",")]
        for name in wanted:
            _pick(list(columns), name, [], "--variable")
        return wanted

    channels = []
    for name, cells in columns.items():
        if name == time_name:
            continue
        if _is_row_count(cells) or _is_time_name(name) or _is_date(cells[0]):
            _note(f"{name!r} is left out, as it counts rows or time (--variable names the columns to fit)")
        elif _is_heading(cells) and any(map(_is_label, cells)):
            _note(f"{name!r} is left out, as it holds no plain numbers")
        else:
            channels.append(name)
    if not channels:
        raise ValueError("it has no column of data")
    return channels


def _check_times(times: _Cells) -> None:
    """Refuse missing times, and a table that stacks its channels one below another."""
    for cell in times:
        if cell.text.lower() in _MISSING_WORDS:
            raise cell.fault("stands where a time should be")

    distinct = {cell.text for cell in times}
    if len(distinct) <= len(times) / 2:
        raise ValueError("most of its times repeat; give each channel a column, and each snapshot one time")


def _check_no_gaps(cells: _Cells) -> None:
    """Refuse empty lines in a table without times, where they may or may not take up a step."""
    for above, below in itertools.pairwise(cells):
        if below.line > above.line + 1:
            raise below.fault(
                "follows a line with no values, which may be a gap; write NaN there, or remove it"
            )


def _read_columns(path: Path, axis: str | None) -> tuple[dict[str, _Cells], str]:
    """The named series of a CSV file, whichever way they run, and its delimiter."""
    text = _decode(path.read_bytes())
    text = re.sub(r"\r+\n?", "\n", text)
    text = text.rstrip("\x1a")  # the end of a file, in DOS
    delimiter = _delimiter(text)

    rows = _split_rows(text, delimiter)
    table = _table_rows(_without_comments(rows))
    if _time_runs_across(table, axis):
        table = list(zip(*table, strict=True))
    columns = _named_columns(table)
    _join_dates_and_clocks(columns)
    return columns, delimiter


def _read_csv(path: Path, choices: _Choices) -> _Contents:
    """A table with a snapshot to a row or to a column, with or without headings and times."""
    columns, delimiter = _read_columns(path, choices.axis)
    time_name = _time_column(columns, choices)
    channels = _channel_columns(columns, time_name, choices.variable)
    cells = [cell for name in channels for cell in columns[name]]
    listed = textwrap.shorten(", ".join(channels), width=60, placeholder=" etc")
    _note(f"the channels ({len(channels)}) are {listed}")

    if time_name is None:
        _check_no_gaps(columns[channels[0]])
        values = _read_numbers(cells, delimiter)
        return _Contents(values.reshape(len(channels), -1), None)

    _note(f"the times are {time_name!r}")
    times = columns[time_name]
    _check_times(times)
    compact = all(_COMPACT_DATE.fullmatch(cell.text) for cell in times)
    if compact or _is_date(times[0]):
        t = _read_dates(times)
        values = _read_numbers(cells, delimiter)
    else:
        numbers = _read_numbers([*times, *cells], delimiter)  # together, as they share a decimal mark
        t, values = np.split(numbers, [len(times)])
    return _Contents(values.reshape(len(channels), -1), t.real)


# Parts: the paper's examples ================================================================================

_Measures = dict[str, dict[str, float]]  # the mean of each measure, for each method
_Grid = dict[tuple[float, int], _Measures]  # for each variance and number of snapshots
_YEAR = 365.24  # days
_DRAWN_MODES = 4


def trial_errors(
    make: Callable[[Rng], Case], trials: int, methods: Iterable[str] = METHODS
) -> dict[str, dict[str, Array]]:
    """For each method and trial: the eigenvalues minus the truth, the residual they allow, and so on."""
    rows: dict[str, list[dict[str, ArrayLike]]] = {name: [] for name in methods}
    for seed in range(trials):
        case = make(np.random.default_rng(seed))
        for name in rows:
            rows[name].append(_trial(METHODS[name], case))

    columns: dict[str, dict[str, Array]] = {name: {} for name in rows}
    for name, found in rows.items():
        for measure in found[0]:
            columns[name][measure] = np.array([row[measure] for row in found])
    return columns


def _trial(method: Callable[..., optdmd.DMD], case: Case) -> dict[str, ArrayLike]:
    taken, fit = _once(partial(method, case.X, case.t, len(case.truth)))
    matrix_error = np.nan
    if len(case.X) == len(ROTATION):
        matrix_error = float(np.linalg.norm(fit.system_matrix() - ROTATION))
    return {
        "eigenvalues": match(fit.eigenvalues, case.truth) - case.truth,
        "system matrix": matrix_error,
        "reconstruction": optdmd.fit_modes(case.X, case.t, fit.eigenvalues).residual,
        "seconds": taken,
    }


def _mean_errors(results: dict[str, dict[str, Array]]) -> _Measures:
    """What the paper plots, from the result of `trial_errors`."""
    exact_time = np.median(results["exact"]["seconds"])
    measures: _Measures = {}
    for method, result in results.items():
        errors = result["eigenvalues"]
        by_pair = errors.reshape(len(errors), -1, 2)
        pair_errors = np.linalg.norm(by_pair, axis=2).mean(axis=0)

        row = {}
        if len(pair_errors) == 1:
            row["eigenvalues"] = pair_errors[0]
            row["system matrix"] = result["system matrix"].mean()
        else:
            row["dominant pair"] = pair_errors[0]
            row["hidden pair"] = pair_errors[1]
            row["time over exact"] = np.median(result["seconds"]) / exact_time
        row["reconstruction"] = result["reconstruction"].mean()

        for measure, value in row.items():
            measures.setdefault(measure, {})[method] = value
    return measures


def figure(rows: int, columns: int) -> tuple["Figure", Array]:
    """A figure that needs no display, and its grid of axes."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False)


def _draw_errors(table: _Grid) -> "Figure":
    variances = sorted({variance for variance, _ in table}, reverse=True)
    measures = list(next(iter(table.values())))
    canvas, axes = figure(len(measures), len(variances))
    for column, variance in enumerate(variances):
        sizes = [m for other, m in table if other == variance]
        for row, measure in enumerate(measures):
            ax = axes[row, column]
            for method in METHODS:
                errors = [table[variance, m][measure][method] for m in sizes]
                ax.loglog(sizes, errors, "o-", label=method)
            ax.set(title=f"{measure}, variance {variance:.2g}", xlabel="snapshots")
    axes[0, 0].legend()
    return canvas


def _confidence_ellipse(cloud: Complexes) -> Floats:
    """The x and y of the ellipse that holds 95% of a normal cloud."""
    points = np.array([cloud.real, cloud.imag])
    chi_square = -2 * np.log(0.05)  # the quantile for two degrees of freedom
    stretch = np.linalg.cholesky(chi_square * np.cov(points))
    angle = np.linspace(0, 2 * np.pi, 100)
    outline = stretch @ [np.cos(angle), np.sin(angle)]
    return points.mean(axis=1, keepdims=True) + outline


def _draw_ellipses(clouds: dict[str, Array], truth: Array) -> "Figure":
    canvas, axes = figure(1, len(truth) // 2)
    for pair, ax in enumerate(axes[0]):
        alpha = truth[2 * pair]
        for method, errors in clouds.items():
            x, y = _confidence_ellipse(alpha + errors[:, 2 * pair])
            ax.plot(x, y, label=method)
        ax.plot(alpha.real, alpha.imag, "k+")
        ax.set(title=f"95% ellipses for {alpha:g}", xlabel="real part", ylabel="imaginary part")
    axes[0, 0].legend()
    return canvas


def draw_example(path: Path, table: _Grid, clouds: dict[str, Array], truth: Array) -> None:
    """Mean errors against the number of snapshots, and 95% confidence ellipses of the eigenvalues."""
    _draw_errors(table).savefig(f"{path}_errors.png")
    _draw_ellipses(clouds, truth).savefig(f"{path}_ellipses.png")


def example(
    args: argparse.Namespace,
    name: str,
    make: Callable[..., Case],
    variances: list[float],
    sizes: list[int],
    drawn: float,
) -> None:
    """Mean errors of the four variants on a grid of noise variances and record lengths.

    The ellipses are drawn for the variance `drawn` and the shortest record.
    """
    truth = make(np.random.default_rng(0), 8, 0).truth
    quick = 22 if len(truth) == 2 else 10  # the larger problem takes longer
    trials = _trials(args, quick, full=1000)
    table = _Table(label_width=38, cell_width=11)
    table.row(f"means of {trials} trials", *METHODS)

    grid: _Grid = {}
    for variance, m in itertools.product(variances, sizes):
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


def example1(args: argparse.Namespace) -> None:
    """Example 1: a periodic system with sensor noise"""
    drawn = 1e-3
    variances = [drawn]
    sizes = [64, 1024]
    if args.full:
        variances = [10.0**-k for k in range(1, 10, 2)]
        sizes = LENGTHS
    example(args, "example1", periodic, variances, sizes, drawn)


def _compare_rank_rules(variances: list[float], sizes: list[int], trials: int) -> None:
    """The mean rank that each rule of `choose_rank` gives Example 2."""
    rules = {"gavish-donoho": partial(optdmd.choose_rank, rule="gavish-donoho")}
    for rule, fraction in itertools.product(["energy", "nuclear"], [0.9, 0.99, 0.999]):
        rules[f"{rule} {fraction}"] = partial(optdmd.choose_rank, rule=rule, fraction=fraction)

    table = _Table(label_width=20, cell_width=14)
    table.row("mean rank", *rules)
    for variance, m in itertools.product(variances, sizes):
        rng = np.random.default_rng(0)
        chosen = []
        for _ in range(trials):
            pod = optdmd.pod(hidden(rng, m, variance**0.5).X)
            chosen.append([choose(pod) for choose in rules.values()])
        cells = [f"{rank:.1f}" for rank in np.mean(chosen, axis=0)]
        table.row(f"var {variance:.2g}, m {m}", *cells)


def example2(args: argparse.Namespace) -> None:
    """Example 2: hidden dynamics"""
    drawn = QUARTERS[0]
    variances = [drawn]
    sizes = [128, 512]
    if args.full:
        variances = QUARTERS
        sizes = [128, 256, 512]
    example(args, "example2", hidden, variances, sizes, drawn)
    _compare_rank_rules(variances, sizes, _trials(args, quick=1, full=1000))


def example3(args: argparse.Namespace) -> None:
    """Example 3: uncertain sample times"""

    def jittered(rng: Rng, m: int, sigma: float) -> Case:
        return periodic(rng, m, sigma=0, jitter=sigma)

    drawn = QUARTERS[0]
    variances = [drawn]
    sizes = [64, 1024]
    if args.full:
        variances = QUARTERS
        sizes = LENGTHS
    example(args, "example3", jittered, variances, sizes, drawn)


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
        return optdmd.opt_dmd(X, t, rank).residual
    if name == "POD bound":
        s = optdmd.pod(X).s
        return float(np.linalg.norm(s[rank:]) / np.linalg.norm(s))
    mean_step = np.diff(t).mean()
    alpha = METHODS[name](X, mean_step, rank).eigenvalues
    return optdmd.fit_modes(X, t, alpha).residual


def _compare_residuals(args: argparse.Namespace, X: Array, t: Array) -> None:
    names = ["exact", "tls", "optimized", "POD bound"]
    table = _Table(label_width=8, cell_width=10)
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


def _draw_mode_pairs(pairs: list[tuple[int, int]], even: optdmd.DMD, random: optdmd.DMD) -> "Figure":
    canvas, axes = figure(len(pairs), 2)
    for row, pair in zip(axes, pairs, strict=True):
        for ax, j, fit, name in zip(row, pair, [even, random], ["even", "random"], strict=True):
            image = ax.imshow(abs(fit.modes[..., j]), aspect="auto")
            canvas.colorbar(image)
            ax.set_title(f"{name} times: |mode|, period {fit.periods[j]:.5g}")
    return canvas


def compare_samplings(args: argparse.Namespace, X: Array, t: Array) -> None:
    """Every other snapshot against as many random ones: periods, and cosines between the modes."""
    alternate = np.arange(0, len(t), 2)
    drawn = np.random.default_rng(0).choice(len(t), len(alternate), replace=False)
    rank = min(args.rank, len(alternate) // 2)
    even = optdmd.opt_dmd(X[..., alternate], t[alternate], rank)
    random = optdmd.opt_dmd(X[..., drawn], t[drawn], rank)

    # The root keeps close eigenvalues together when one fit has a term that the other lacks.
    distance = abs(np.subtract.outer(even.eigenvalues, random.eigenvalues))
    _, partners = scipy.optimize.linear_sum_assignment(np.sqrt(distance))
    pairs = [(i, j) for i, j in enumerate(partners) if even.frequencies[i] >= 0]

    table = _Table(label_width=0, cell_width=14)
    print()
    table.row("", "period, even", "random", "cosine")
    for i, j in pairs:
        products = even.modes[..., i].conj() * random.modes[..., j]
        cosine = abs(np.nansum(products))
        table.row("", f"{even.periods[i]:.6g}", f"{random.periods[j]:.6g}", f"{cosine:.4f}")

    is_map = X.ndim == 3
    if args.figures and is_map and pairs:
        canvas = _draw_mode_pairs(pairs[:_DRAWN_MODES], even, random)
        canvas.savefig(args.figures / "example4_modes.png")


def example4(args: argparse.Namespace) -> None:
    """Example 4: sea-surface temperature (not the paper's own data)"""
    if args.data:
        choices = {name: getattr(args, name, None) for name in _Choices._fields}
        X, t = read_record(args.data, **choices)
    else:
        X, t = ostia()

    fit = optdmd.opt_dmd(X, t, args.rank)
    year = fit.periods[np.argmin(abs(fit.periods - _YEAR))]
    print(f"{args.data or 'OSTIA (UK Met Office), in days'}: shape {X.shape}")
    print(fit)
    print(f"The period nearest to {_YEAR} is {year:.2f}.\n")

    order = np.argsort(t)
    X = X[..., order]
    t = t[order]
    _compare_residuals(args, X, t)
    compare_samplings(args, X, t)
    if args.figures:
        fit.plot(_DRAWN_MODES).savefig(args.figures / "example4_fit.png")


# The command line ===========================================================================================

_QUICK = [example4, example1, example2, example3, search, noise, speed, ranks, classical, scaling, kernels]
_SLOW = [records, damage, spectrum, startup, versions, large]
PARTS: dict[str, Callable[[argparse.Namespace], None]] = {part.__name__: part for part in _QUICK + _SLOW}
_FEWEST_TRIALS = 3  # for the covariance of a confidence ellipse


def _make_parser() -> argparse.ArgumentParser:
    listing = ["parts:"]
    for name, part in PARTS.items():
        mark = " (slow)" if part in _SLOW else ""
        listing.append(f"  {name:11}{part.__doc__}{mark}")
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="\n".join(listing), formatter_class=argparse.RawDescriptionHelpFormatter
    )

    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help="any of those below")
    add("--full", action="store_true", help="the paper's grids of 1,000 trials, more seeds, patient timing")
    add("--trials", type=int, help="trials per setting of an example, or seeds per family")
    add("--limit", type=float, help="seconds that a peer may take (default 2; 30 with --full)")
    add("--only", choices=["ours", "peers"], help="run one side of search")
    add("--baseline", type=Path, metavar="FILE", help="version 0.1.0 of optdmd.py, for the slow parts")
    add("--figures", type=Path, metavar="FOLDER", help="save the examples' figures there")

    add = parser.add_argument_group("your own data, for example4").add_argument
    add("--data", type=Path, metavar="FILE", help=".npz, .npy, .mat, netCDF or CSV; dates count in days")
    add("--rank", type=int, default=8, help="the number of eigenvalues (default 8)")
    add("--variable", metavar="NAME", help="the array to fit, or CSV columns separated by commas")
    add("--sample-times", metavar="NAME|STEP", help="the array or column of times, or the step between them")
    add("--axis", choices=["first", "last"], help="the axis of time; in a CSV file, first is down the rows")
    return parser


def _parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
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

    if args.data and not args.parts:
        args.parts = ["example4"]
    if not args.parts:
        args.parts = [part.__name__ for part in _QUICK]
    return args


def _run_part(name: str, args: argparse.Namespace) -> None:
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
