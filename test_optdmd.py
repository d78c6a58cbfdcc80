"""Tests against closed forms, finite differences, dense implementations, simulations and certified values.

The oracles and the problems come first. The sections after them mirror those of the module. Private names
appear only in tests of the numerical kernels and of what pickles hold.

`pytest -k test_paper` runs just the tests of the paper's two propositions and of its bias results.

Tests on other people's records skip unless the variable OPTDMD_DATA names the folder that holds them.
"""

import ast
import base64
import dataclasses
import datetime
import decimal
import doctest
import functools
import io
import itertools
import math
import os
import pickle
import re
import shutil
import signal as signals
import subprocess
import sys
import tempfile
import textwrap
import threading
import tracemalloc
import warnings
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal

import bench
import optdmd
from bench import (
    EVEN,
    FAMILIES,
    best_known,
    bursts,
    cramer_rao,
    hidden,
    lines,
    match,
    ostia,
    periodic,
    scattered,
    waves,
)
from optdmd import (
    POD,
    ConvergenceWarning,
    choose_rank,
    exact_dmd,
    fb_dmd,
    fit_modes,
    initial_eigenvalues,
    joint_dmd,
    load,
    opt_dmd,
    pod,
    resample,
    separate_dmd,
    sparsify,
    tls_dmd,
    varpro,
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:optdmd")
need = pytest.importorskip
seeds = st.integers(0, 10**6)

CLASSICAL = [exact_dmd, fb_dmd, tls_dmd]
VARIANTS = [opt_dmd, *CLASSICAL]


@pytest.fixture(autouse=True, scope="session")
def one_thread_for_each_worker():
    """The workers of pytest-xdist fill the cores, so threads of the BLAS would only wait for each other."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        need("threadpoolctl").threadpool_limits(1)


# Oracles ====================================================================================================


def matching(found, truth):
    """For each true eigenvalue, the place of the one found that goes with it."""
    return scipy.optimize.linear_sum_assignment(abs(np.subtract.outer(truth, found)) ** 2)[1]


def error(found, truth):
    assert len(found) == len(truth)
    return abs(match(found, truth) - truth).max()


def left_by(X, t, alpha, weights=None):
    """X minus its best fit by given exponentials, channel by channel if there are weights."""
    alpha = np.asarray(alpha, complex)
    if weights is None:
        return np.linalg.norm(X) * bench.misfit(bench.Case(X, t, alpha), alpha)
    Phi = np.exp((t[:, None] - np.where(alpha.real > 0, t.max(), t.min())) * alpha)
    roots = np.sqrt(np.broadcast_to(weights, X.shape) * ~np.isnan(X))
    pairs = zip(roots * np.nan_to_num(X), roots[:, :, None] * Phi, strict=True)
    return np.array([x - A @ np.linalg.lstsq(A, x, rcond=None)[0] for x, A in pairs])


def share_left_by(X, t, alpha):
    return bench.residual(bench.Case(X, t, alpha), np.asarray(alpha))


def scipy_fit(X, t, start, weights=None):
    """The local minimum over unconstrained complex eigenvalues, by MINPACK and central differences."""

    def function(x):
        return left_by(X, t, x.view(complex), weights).ravel().view(float)

    def jacobian(x):
        return np.transpose([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])

    start = np.array(start, complex).view(float)
    result = scipy.optimize.least_squares(function, start, jacobian, method="lm", xtol=1e-14, ftol=1e-14)
    return result.x.view(complex)


def poisson_rates(counts, t, rates, sizes):
    """The decay rates of greatest likelihood, by BFGS over the logarithms of all rates and sizes."""
    seen = ~np.isnan(counts)
    counts = np.nan_to_num(counts)

    def cost_and_gradient(x):
        k = np.exp(x[: len(rates)])
        B = np.exp(x[len(rates) :]).reshape(-1, len(rates))
        Phi = np.exp(-np.outer(k, t))
        mean = B @ Phi
        slope = seen * (1 - counts / mean)
        by_rate = -k * np.sum(B * (slope @ (t * Phi).T), axis=0)
        by_size = B * (slope @ Phi.T)
        return np.sum(seen * scipy.special.kl_div(counts, mean)), np.r_[by_rate, by_size.ravel()]

    start = np.log(np.r_[rates, np.ravel(sizes)])
    result = scipy.optimize.minimize(cost_and_gradient, start, jac=True, method="BFGS", tol=1e-9)
    return np.exp(result.x[: len(rates)])


def deviance(counts, mean):
    return 2 * scipy.special.kl_div(counts, mean).sum(axis=-1)


def least_deviance(counts, t, background):
    """The least deviance of one decay, perhaps on a background that is not negative, and its growth rate.

    At a maximum of the likelihood the model holds as many photons as the data. That leaves the rate and the
    background's share, for a grid and then Nelder and Mead's method.
    """

    def cost(rate, angle):
        decay = scipy.special.softmax(np.multiply.outer(rate, t), axis=-1)
        share = background * np.sin(angle)[..., None] ** 2
        return deviance(counts, counts.sum() * ((1 - share) * decay + share / len(t)))

    grid = np.reshape(np.meshgrid(-np.geomspace(0.05, 30, 20), [0.1, 0.4, 0.8]), (2, -1))
    start = grid[:, cost(*grid).argmin()]
    best = scipy.optimize.minimize(lambda x: cost(*x), start, method="Nelder-Mead", tol=1e-7)
    return best.fun, best.x[0]


def lasso(A, y, gamma):
    """The b that minimizes |y - A b|^2 + gamma |b|_1, by coordinate descent, with its optimality checked."""
    gram = A.conj().T @ A
    overlaps = A.conj().T @ y
    b = np.zeros(len(gram), complex)
    for _, j in itertools.product(range(300), range(len(b))):
        b[j] = 0
        pull = overlaps[j] - gram[j] @ b
        b[j] = pull / abs(pull) * max(abs(pull) - gamma / 2, 0) / gram[j, j].real

    pull = 2 * A.conj().T @ (y - A @ b)
    kept = b != 0
    assert_allclose(pull[kept], gamma * b[kept] / abs(b[kept]), atol=1e-6)
    assert (abs(pull[~kept]) <= gamma).all()
    return b


def check_model(fit, X, t, tolerance=1e-9):
    """The promises that every DMD makes."""
    X, predicted = np.asarray(X), fit.predict(t)
    assert predicted.shape == X.shape
    seen, unit = ~np.isnan(X), np.nanmax(abs(X))
    actual = np.linalg.norm((predicted - X)[seen] / unit) / np.linalg.norm(X[seen] / unit)
    assert fit.residual == pytest.approx(actual, abs=tolerance, rel=tolerance)
    assert np.isfinite(fit.eigenvalues).all()
    assert (fit.amplitudes >= 0).all()
    assert_allclose(np.nansum(abs(fit.modes) ** 2, axis=tuple(range(fit.modes.ndim - 1))), 1)


def coverage(trials):
    """How often 95% intervals hold the truth, for eigenvalues and for amplitudes, in pairs (fit, case).

    Each real part and each frequency counts once, unless it is fixed. A repeated eigenvalue must be listed
    with its powers rising.
    """
    eigenvalues = []
    amplitudes = []
    for fit, case in trials:
        truth = case.truth[case.truth.imag >= 0] if np.isrealobj(case.X) else case.truth
        powers = np.tril(truth[:, None] == truth, -1).sum(axis=1)
        places = matching(fit.eigenvalues + 1e3 * fit.powers, truth + 1e3 * powers)
        misses = abs((fit.eigenvalues[places] - truth).view(float))
        bars = fit.eigenvalue_errors[places].view(float)
        eigenvalues += list((misses <= 1.96 * bars)[(bars > 0) & (powers.repeat(2) == 0)])
        misses = abs(fit.amplitudes[places] - case.amplitudes)
        amplitudes += list(misses <= 1.96 * fit.amplitude_errors[places])
    return np.mean(eigenvalues), np.mean(amplitudes)


def check_error_bars(trials):
    """With 250 intervals or more of each kind, both ends are about three standard errors from 0.95."""
    of_eigenvalues, of_amplitudes = coverage(trials)
    assert 0.90 <= of_eigenvalues <= 0.99
    assert 0.90 <= of_amplitudes <= 0.99


def traced_peak(call):
    """The result of a call, and the most memory that it held."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


# Problems ===================================================================================================


TRUTH = np.array([-0.05 + 1j, -0.05 - 1j, 0.02 + 2.5j, 0.02 - 2.5j, -0.3])
COMPLEX = np.array([-0.05 + 1j, 0.02 - 2.5j, -0.3 + 0.4j])
T = np.linspace(0, 15, 76)


def signal(t=T, alpha=TRUTH, n=8, noise=0.0, seed=0, real=True):
    """Random modes, the same for any t, and noise relative to the RMS."""
    rng = default_rng(seed)
    X = rng.normal(size=(n, 2 * len(alpha))).view(complex) @ np.exp(np.outer(alpha, t))
    errors = rng.normal(size=(n, 2 * len(t))).view(complex)
    X, errors = (X.real, errors.real) if real else (X, errors / math.sqrt(2))
    return X + noise * np.sqrt(np.mean(abs(X) ** 2)) * errors


def uneven(m=76, seed=0, span=15):
    return np.sort(default_rng(seed).uniform(0, span, m))


def read_only(X):
    X = X.copy()
    X.setflags(write=False)
    return X


class Known(NamedTuple):
    """Data with their true eigenvalues and, for checks of error bars, their true amplitudes."""

    X: np.ndarray
    t: np.ndarray
    truth: np.ndarray
    amplitudes: np.ndarray | None = None  # one for each real term, pair or complex term


def with_amplitudes(clean):
    """A case without noise, and its amplitudes by linear least squares."""
    X, t, truth = clean[:3]
    amplitudes = np.linalg.norm(X @ np.linalg.pinv(np.exp(np.outer(truth, t - t.min()))), axis=0)
    return Known(X, t, truth, amplitudes[truth.imag >= 0] if np.isrealobj(X) else amplitudes)


def red(rng, n, t, memory):
    """Normal noise of variance 1 whose correlation is exp(-lag / memory), at any sorted times."""
    kept = np.exp(-np.diff(t, prepend=-np.inf) / memory)
    shocks = rng.normal(size=(len(t), n)) * np.sqrt(1 - kept**2)[:, None]
    return scipy.linalg.solve_banded((1, 0), [np.ones(len(t)), -np.roll(kept, -1)], shocks).T


def filtered(rng, n, m, numerator, denominator=(1,)):
    """White noise through a filter that has settled, scaled to variance 1."""
    noise = scipy.signal.lfilter(numerator, denominator, rng.normal(size=(n, m + 500)))[:, 500:]
    return noise / noise.std()


def with_holes(rng, X, share):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def with_spikes(rng, X, share, size):
    return X + size * rng.normal(size=X.shape) * (rng.random(X.shape) < share)


def data_file(name):
    path = Path(os.environ.get("OPTDMD_DATA", "no data"), name)
    if not path.exists():
        pytest.skip(f"set OPTDMD_DATA to a folder that holds {name}")
    return path


def nist(name):
    """x, y, the two starts and the certified values (as rows), and the residual sum of squares."""
    text = data_file(f"nist/{name}.dat").read_text()
    y, x = np.loadtxt(text.splitlines()[60:]).T
    table = np.array([row.split()[:3] for row in re.findall(r"^ *b\d+ *= *(.*)$", text, re.M)], float)
    return x, y, table.T, float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])


def record(name):
    with np.load(data_file(f"{name}.npz")) as file:
        return file["X"], file["t"]


# Linear algebra =============================================================================================


@pytest.mark.parametrize("n", [1, 2, 7, 33])
@pytest.mark.parametrize("real", [True, False])
def test_factorizations_meet_their_definitions(n, real):
    A = default_rng(n).normal(size=(n, 2 * n)).view(complex)
    A = read_only(A.real if real else A)
    U, s, Vh = optdmd._truncated_svd(A[:5], 5)
    assert_allclose(U * s @ Vh, A[:5], atol=1e-12)
    assert_allclose([U.conj().T @ U, Vh @ Vh.conj().T], [np.eye(len(s))] * 2, atol=1e-12)

    gram = A.conj().T @ A
    R = optdmd._cholesky(gram)
    assert_allclose(R.conj().T @ R, gram, atol=1e-11)
    assert optdmd._cholesky(-gram) is None

    singular = A * (np.arange(n) > 0)
    for square in A, singular:
        assert_allclose(optdmd._solve(square, A[0]), np.linalg.pinv(square) @ A[0], atol=1e-9)


@pytest.mark.parametrize("size", [4, 20_000, 300_000])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_norms_at_any_size_and_scale(size, unit):
    with np.errstate(all="ignore"):
        assert optdmd._norm(np.full((size // 2, 2), (3 + 4j) * unit).T) / unit == pytest.approx(5 * size**0.5)


# Kernels ====================================================================================================


def projected(X, t, terms, weights=None):
    """The kernels' cost and derivatives, at times from 0 to 1 and for terms (alpha, rows, multiplicity).

    The weighted data are scaled to norm 1.
    """
    terms = optdmd._Terms([optdmd._Term(*term) for term in terms], paired=np.isrealobj(X))
    layout = terms.layout
    roots = np.ones((1, len(t))) if weights is None else np.sqrt(weights)
    if np.iscomplexobj(X):
        X, roots = np.hstack([X.real, X.imag]), np.tile(roots, 2)
    H = roots * X / np.linalg.norm(roots * X)

    rows = np.empty((3 * layout.rows, H.shape[1]))  # Phi and two derivatives
    optdmd._fill_basis(terms.alpha.view(float), layout.blocks, t, 0.0, layout.rows, rows)
    sums = optdmd._zero_sums(2 * len(terms), layout.rows)
    cost, _ = optdmd._project(H, roots, rows, layout.rows, layout.links, sums)
    return cost, sums


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("real", [True, False])
def test_derivatives_match_finite_differences_and_a_dense_jacobian(real, weighted):
    t = uneven(30)
    X = signal(t, n=3, noise=0.5, real=real)
    t = (t - t[0]) / np.ptp(t)
    weights = default_rng(1).uniform(0.2, 1, X.shape) if weighted else np.ones(X.shape)
    roots = np.sqrt(weights)
    x = np.array([-1, 14, 0.5, 35, -4, 0 if real else 3.0])
    free = np.arange(5 if real else 6)
    directions = np.eye(6)[free]
    terms = zip(x.view(complex), [2, 2, 1 if real else 2], strict=True)
    cost, sums = projected(X, t, terms, weights if weighted else None)

    def alpha(x):
        return np.r_[x.view(complex), x.view(complex)[:2].conj()] if real else x.view(complex)

    def P(x, data=X):
        return left_by(data, t, alpha(x), weights).ravel().view(float) / np.linalg.norm(roots * X)

    def differences(function, x, h):
        return np.array([(function(x + d) - function(x - d)) / (2 * h) for d in h * directions])

    def gradient(x):
        return differences(lambda x: P(x) @ P(x) / 2, x, 1e-4)

    # Kaufman's Jacobian is the derivative of Phi B at fixed B, with the span of Phi projected out.
    Phi = np.exp(np.outer(t, alpha(x)))
    B = [np.linalg.lstsq(w[:, None] * Phi, w * row, rcond=None)[0] for w, row in zip(roots, X, strict=True)]
    K = np.array([P(x, B @ (t[:, None] * Phi * alpha(d)).T) for d in directions])
    J = differences(P, x, 1e-5)

    block = np.ix_(free, free)
    kaufman, full, hessian = sums[1]
    assert cost == pytest.approx(P(x) @ P(x), rel=1e-12)
    assert_allclose(sums[0][optdmd._GRADIENT, free], gradient(x), atol=1e-9)
    assert_allclose(kaufman[block], K @ K.T, atol=1e-13)
    assert_allclose(full[block], J @ J.T, atol=1e-9)
    assert_allclose(hessian[block], differences(gradient, x, 1e-3), atol=1e-7)
    assert abs(hessian - full)[block].max() > 1e-4  # the three are told apart
    assert abs(kaufman - full)[block].max() > 1e-4


def test_derivatives_of_repeated_eigenvalues_match_finite_differences():
    t = np.linspace(0, 1, 40)
    X = signal(15 * t, n=3, noise=0.5)
    x = np.array([-1, 14, -4.0])
    cost, sums = projected(X, t, [(-1 + 14j, 2, 2), (-4 + 0j, 1, 3)])

    def half_cost(x):
        wave = np.exp((x[0] + 1j * x[1]) * t)
        decay = np.exp(x[2] * t)
        Phi = np.c_[wave.real, wave.imag, t * wave.real, t * wave.imag, decay, t * decay, t**2 * decay]
        return np.linalg.lstsq(Phi, X.T, rcond=None)[1].sum() / np.sum(X**2) / 2

    def gradient(x):
        return np.array([half_cost(x + d) - half_cost(x - d) for d in 1e-4 * np.eye(3)]) / 2e-4

    hessian = np.array([gradient(x + d) - gradient(x - d) for d in 1e-3 * np.eye(3)]) / 2e-3
    assert cost == pytest.approx(2 * half_cost(x), rel=1e-12)
    assert_allclose(sums[0][optdmd._GRADIENT, :3], gradient(x), atol=1e-9)
    assert_allclose(sums[1][optdmd._HESSIAN, :3, :3], hessian, atol=1e-7)


@pytest.mark.parametrize("alpha", [-3 + 2000j, 600 + 5j, -5000 + 1j, 0j])
def test_products_of_exponentials_keep_full_accuracy(alpha):
    clock = optdmd._make_clock(np.arange(10_000))
    real, imag = optdmd._exponential_rows(np.array([alpha]), clock)
    assert clock.step
    assert_allclose(real + 1j * imag, np.exp(alpha * clock.t - max(alpha.real, 0)), rtol=2e-12, atol=1e-99)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("m", [49, 61])
@pytest.mark.parametrize("stretch", [1.0, 0.4])
def test_the_closed_form_of_the_gram_matrix_at_even_times(real, m, stretch):
    alpha = np.array([-2 + 30j, 4 - 11j, 0.3 + 150j, -7])
    widths = [2, 2, 2, 1 if real else 2]
    t = stretch * np.linspace(0, 1, m)
    rows = []
    for value, width in zip(alpha, widths, strict=True):
        z = np.exp(value * t - max(value.real, 0) * stretch)
        rows += [z.real, z.imag][:width] if real else [np.r_[z.real, z.imag], np.r_[z.imag, -z.real]]
    A = np.vstack([rows, rows * np.resize(t, len(rows[0]))])

    layout = optdmd._layout_of(tuple((width, 1) for width in widths))
    found = optdmd._even_gram(alpha, layout, t, real)
    assert_allclose(found, A @ A.T, atol=1e-11)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("even", [True, False])
def test_the_normal_equations_give_the_derivatives_that_the_kernels_give(real, even):
    rng = default_rng(0)
    t = np.arange(1500.0) if even else scattered(rng, 1500)
    alpha = np.r_[lines(rng, 20, 2, 1500), 0.001]
    X = waves(rng, t, alpha, 25, 0.5, real=real).X
    alpha, t = 1.0003 * np.ptp(t) * alpha, (t - t[0]) / np.ptp(t)
    terms = [(value, 1 if real and not value.imag else 2) for value in alpha]
    expected_cost, expected_sums = projected(X, t, terms)

    layout = optdmd._layout_of(tuple((width, 1) for _, width in terms))
    H = (X if real else np.hstack([X.real, X.imag])) / np.linalg.norm(X)
    rows = np.empty((2 * layout.rows, H.shape[1]))
    optdmd._fill_basis(alpha.view(float), layout.blocks, t, 0.0, layout.rows, rows)
    sums = optdmd._zero_sums(2 * len(terms), layout.rows)
    Phi, times = rows[: layout.rows], np.resize(t, H.shape[1])
    cost, _ = optdmd._project_by_normal_equations(H, Phi, times, rows @ rows.T, layout.links, sums)
    assert cost == pytest.approx(expected_cost, rel=1e-12)
    for found, expected in zip(itertools.chain(*sums), itertools.chain(*expected_sums), strict=True):
        assert_allclose(found, expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("first", [-70, 0, 300])
def test_fourier_sums_at_any_times_and_frequencies(even, real, first):
    t = T if even else uneven()
    series = signal(t, n=2, noise=1, real=real)
    grid = optdmd._Grid(2 * np.pi / 40, first, first + 90)
    expected = series @ np.exp(-1j * np.outer(t - t[0], grid.omega))
    found = optdmd._fourier(series, t, 0.2 if even else 0.0, grid)
    assert_allclose(found, expected, atol=(1e-12 if even else 1e-4) * abs(expected).max())


@pytest.mark.skipif(bool(os.environ.get("NUMBA_DISABLE_JIT")), reason="nothing is compiled")
def test_each_kernel_is_compiled_once_whatever_the_input_and_the_options():
    t = 2.0 * np.arange(len(T))
    X = np.rint(1000 * signal(noise=0.05))
    for name in "integers", "float32", "big-endian", "strided", "read-only", "land and gaps", "unsorted":
        for method in opt_dmd, tls_dmd:
            method(*DISGUISES[name](X, t), 5)
    for options in (
        {"loss": "huber"},
        {"weights": "noise"},
        {"confluent": True},
        {"window": (0.01, 0.1)},
        {"accuracy": 0.1},
    ):
        opt_dmd(X, t, **options)
    opt_dmd(signal(uneven(), COMPLEX, 200, 0.1, real=False), uneven())
    opt_dmd(default_rng(0).poisson(50 * np.exp(-T)), T, loss="poisson")
    joint_dmd([(X, t), (X[:2, :50], t[:50])], fixed=[0, 0])
    resample(opt_dmd(X, t, 5), X, t, trials=2, rng=0)
    varpro(np.exp(-T), exponentials, [-2.0])
    separate_dmd(X, t, 2)

    counts = {name: len(item.signatures) for name, item in vars(optdmd).items() if hasattr(item, "py_func")}
    assert max(counts.values()) == 1, counts


# Descent and varpro =========================================================================================


@pytest.mark.parametrize("jacobian", ["auto", "kaufman", "full"])
@pytest.mark.parametrize(("n", "real"), [(4, True), (4, False), (90, True), (90, False)])
def test_descent_ends_where_minpack_does(jacobian, n, real):
    t, truth = uneven(), TRUTH if real else COMPLEX
    X = signal(t, truth, n, noise=0.5, real=real)
    fit = opt_dmd(X, t, init=1.03 * truth, jacobian=jacobian)
    assert fit.converged
    assert error(fit.eigenvalues, scipy_fit(X, t, truth)) < 1e-6
    check_model(fit, X, t)


def test_newton_steps_converge_faster_in_heavy_noise():
    X = signal(alpha=TRUTH[:4], noise=3)
    steps = [opt_dmd(X, T, init=TRUTH[:4], jacobian=name).iterations for name in ("auto", "kaufman")]
    assert steps[0] < steps[1]


def test_an_unfinished_descent_warns_once_and_returns_the_best_seen():
    X, start = signal(noise=0.1), 1.1 * TRUTH
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        fit = opt_dmd(X, T, init=start, max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert (fit.converged, fit.iterations) == (False, 1)
    assert fit.residual < share_left_by(X, T, start)


def test_a_start_that_would_overflow():
    X = signal(noise=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = opt_dmd(X, T, init=[*TRUTH[:4], 800 / 15])
    check_model(fit, X, T)
    assert fit.residual <= share_left_by(X, T, TRUTH[:4])


def test_the_order_of_init_does_not_matter():
    X, rng = signal(noise=0.1), default_rng(0)
    start = TRUTH + 0.03 * rng.normal(size=10).view(complex)  # not even conjugate
    fits = [opt_dmd(X, T, init=rng.permutation(start)) for _ in range(3)]
    assert error(fits[0].eigenvalues, TRUTH) < 0.05
    assert all(np.array_equal(fit.eigenvalues, fits[0].eigenvalues) for fit in fits)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("jacobian", ["auto", "kaufman", "full"])
@pytest.mark.parametrize("name", ["Misra1a", "BoxBOD", "Gauss1", "Gauss2", "Gauss3"])
def test_varpro_on_nist(name, jacobian, start):
    x, y, table, _ = nist(name)

    def saturation(a):
        return -np.expm1(-a * x), x * np.exp(-a * x)

    def bells(a):
        u, v = (x - a[1]) / a[2], (x - a[3]) / a[4]
        e, f, g = np.exp([-a[0] * x, -(u**2), -(v**2)])
        return np.c_[e, f, g], np.c_[
            -x * e, 2 * u * f / a[2], 2 * u**2 * f / a[2], 2 * v * g / a[4], 2 * v**2 * g / a[4]
        ]

    basis, pattern, linear = saturation, None, [0]
    if name.startswith("Gauss"):
        basis, pattern, linear = bells, [(0, 0), (1, 1), (1, 2), (2, 3), (2, 4)], [0, 2, 5]
    fit = varpro(y, basis, np.delete(table[start], linear), pattern=pattern, jacobian=jacobian)
    assert fit.converged
    assert_allclose(fit.alpha, np.delete(table[2], linear), rtol=1e-7)
    assert_allclose(fit.coefficients, table[2, linear], rtol=1e-7)


def exponentials(alpha):
    Phi = np.exp(np.outer(T, alpha))
    return Phi, T[:, None] * Phi


def test_varpro_with_complex_parameters_and_many_right_hand_sides():
    X = signal(alpha=COMPLEX, noise=0.2, real=False)
    fit = varpro(X.T, exponentials, 1.05 * COMPLEX)
    assert error(fit.alpha, scipy_fit(X, T, COMPLEX)) < 1e-6
    assert_allclose(
        X.T - exponentials(fit.alpha)[0] @ fit.coefficients, left_by(X, T, fit.alpha).T, atol=1e-10
    )
    assert fit.residual == pytest.approx(share_left_by(X, T, fit.alpha))


def test_varpro_with_a_real_parameter_shared_by_complex_columns():
    def harmonics(omega):
        Phi = np.exp(1j * omega * np.outer(T, [0, 1, 2]))
        return Phi, (1j * np.outer(T, [0, 1, 2]) * Phi)[:, 1:]

    H = harmonics(1.3)[0] @ [1, 2j, 3]
    H[5] = np.nan
    fit = varpro(H, harmonics, [1.25], pattern=[(1, 0), (2, 0)])
    assert fit.alpha.dtype == float
    assert_allclose([*fit.alpha, *fit.coefficients], [1.3, 1, 2j, 3], atol=1e-10)


def test_varpro_rejects_bad_steps_and_reports_bad_bases():
    def root(a):
        return np.sqrt(a + T), 0.5 / np.sqrt(a + T)

    assert varpro(np.sqrt(0.01 + T), root, [20.0]).alpha == pytest.approx(0.01)
    with pytest.warns(ConvergenceWarning):
        assert not varpro(np.exp(-T), lambda a: (np.exp(a * T), -T * np.exp(a * T)), [-2.0]).converged
    for basis, pattern, message in (
        (root, None, "not finite"),
        (exponentials, [(1, 0)], "pattern"),
        (lambda a: (a, a), None, "76 rows"),
    ):
        with pytest.raises(ValueError, match=message):
            varpro(np.exp(-T), basis, [-1.0], pattern=pattern)


@pytest.fixture(scope="module")
def recipe():
    """The names that the examples in the docstring of `varpro` define."""
    names = {"np": np, "varpro": varpro}
    for example in doctest.DocTestParser().get_examples(varpro.__doc__):
        exec(example.source, names)
    return names


def test_the_recipe_for_an_instrument_response_undoes_a_numerical_convolution(recipe):
    t = np.linspace(-4, 30, 200)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    delays = 20 * (nodes + 1)
    response = np.exp(-(((t[:, None] - delays - 0.3) / 0.8) ** 2) / 2) / (0.8 * math.sqrt(2 * np.pi))
    sizes = np.array([[2, -1, 0.5], [1, 3, 1]])
    H = (20 * weights * response) @ np.exp(-np.outer(delays, [1 / 1.5, 1 / 9])) @ sizes
    basis = recipe["blurred_decays"](t)
    fit = varpro(H, basis, [1, 0.2, 0, 1], pattern=recipe["blurred_pattern"](2))
    assert_allclose(fit.alpha, [1 / 1.5, 1 / 9, 0.3, 0.8], rtol=1e-7)
    assert_allclose(fit.coefficients, sizes, rtol=1e-7)

    D = basis(fit.alpha)[1]
    for column, (j, k) in zip(D.T, recipe["blurred_pattern"](2), strict=True):
        h = 1e-6 * np.eye(4)[k]
        assert_allclose(column, (basis(fit.alpha + h)[0] - basis(fit.alpha - h)[0])[:, j] / 2e-6, atol=1e-7)


def test_the_recipe_comes_near_the_published_lifetimes_of_photosystem_1(recipe):
    """The longest, 6263 ps, is thirty times the record, which only shows that it is long."""
    X, t = record("fluorescence_psi")
    start = [1 / 3, 1 / 20, 1 / 60, 1 / 2000, -83, 2]
    fit = varpro(X.T, recipe["blurred_decays"](t), start, pattern=recipe["blurred_pattern"](4))
    rates = np.sort(fit.alpha[:4])[::-1]
    assert fit.converged
    assert_allclose(1 / rates[:3], [4.445, 14.69, 47.11], rtol=0.07)
    assert abs(rates[3]) < 1 / 500
    assert fit.alpha[4] == pytest.approx(-83.85, abs=0.1)


# The exponential problem ====================================================================================


# Bounds, weights and missing entries ------------------------------------------------------------------------


@given(seeds, st.sampled_from([(-np.inf, 0), (0, 0), (-0.1, -0.05)]), st.booleans(), st.booleans())
def test_a_bounded_fit_is_feasible_stationary_and_no_worse_than_the_truth(seed, growth, real, even):
    rng, band = default_rng(seed), (0.11, 0.53)
    t, alpha = (
        T if even else uneven(seed=seed),
        np.clip(rng.normal(0, 0.1, 2), *growth) + 2j * np.pi * np.array([0.11, -0.4]),
    )
    X, truth = signal(t, alpha, 3, 0.5, seed, real), np.r_[alpha, alpha.conj()] if real else alpha
    fit = opt_dmd(X, t, len(truth), growth=growth, frequency=band)

    def feasible(a):
        f = abs(a.imag / (2 * np.pi))
        return ((growth[0] <= a.real) & (a.real <= growth[1]) & (band[0] <= f) & (f <= band[1])).all()

    assert fit.converged
    assert feasible(fit.eigenvalues)
    assert fit.residual <= share_left_by(X, t, truth) * (1 + 1e-9)
    for j, step in itertools.product(range(2), 1e-5 * 1j ** np.arange(4)):
        moved = fit.eigenvalues + (
            np.kron(np.eye(2)[j], [step, step.conjugate()]) if real else np.eye(2)[j] * step
        )
        assert not feasible(moved) or share_left_by(X, t, moved) >= fit.residual - 1e-14


def test_fixed_eigenvalues_are_exact_exempt_and_certain():
    X = signal(noise=0.05)
    for start in None, [2.4j, -2.4j], TRUTH:
        fit = opt_dmd(X, T, 5, init=start, fixed=[TRUTH[0], -0.3], growth=(0, 0), frequency=(0.3, 1))
        known = np.isin(fit.eigenvalues, TRUTH[[0, 1, 4]])
        assert known.sum() == 3
        assert error(fit.eigenvalues[~known], [2.5j, -2.5j]) < 0.01
        assert_array_equal(fit.eigenvalue_errors.real, 0)
        assert_array_equal(fit.eigenvalue_errors.imag > 0, ~known)


def test_without_conjugate_pairs():
    X = signal(noise=0.1)
    assert error(opt_dmd(X, T, 5, conjugate_pairs=False).eigenvalues, opt_dmd(X, T, 5).eigenvalues) < 1e-7
    check_model(lone := opt_dmd(X, T, 1, conjugate_pairs=False), X, T)
    assert abs(lone.frequencies[0]) > 0.1


@pytest.mark.parametrize("n", [4, 80])
@pytest.mark.parametrize("kind", ["channel", "snapshot", "entry", "missing"])
@pytest.mark.parametrize("real", [True, False])
def test_weights_and_missing_entries_against_a_dense_fit(n, kind, real):
    rng, truth = default_rng(0), (TRUTH if real else COMPLEX)[:2]
    X = signal(T, truth, n, 0.3, real=real)
    weights = rng.uniform(
        0.01, 3, {"channel": (n, 1), "snapshot": 76, "entry": X.shape, "missing": (n, 1)}[kind]
    )
    if kind == "missing":
        X[rng.random(X.shape) < 0.3] = np.nan
    fit = opt_dmd(X, T, 2, weights=weights)
    assert error(fit.eigenvalues, scipy_fit(X, T, truth, weights)) < 1e-6
    assert_allclose(
        np.nan_to_num(np.sqrt(weights) * (X - fit.predict(T))),
        left_by(X, T, fit.eigenvalues, weights),
        atol=1e-8,
    )
    check_model(fit, X, T)
    check_model(fit.select([1]), X, T)


@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("project", [False, True])
def test_zero_weights_leave_data_out(n, project):
    X, bad = signal(n=n, noise=0.05), np.arange(76) % 7 == 0
    fit = opt_dmd(X + 1e3 * bad, T, 5, weights=~bad, project=project)
    assert_allclose(fit.predict(T), opt_dmd(X[:, ~bad], T[~bad], 5, project=project).predict(T), atol=1e-6)
    fit = opt_dmd(X, T, 5, weights=np.arange(n)[:, None] > 0, project=project)
    assert error(fit.eigenvalues, opt_dmd(X[1:], T, 5, project=project).eigenvalues) < 1e-8
    assert np.isnan(fit.modes[0]).all()
    assert_allclose(fit.predict(T)[1:], signal(n=n)[1:], atol=0.3)


@pytest.mark.parametrize(("rank", "band"), [(2, (0.1, 0.5)), (None, (0, 0.495))])
def test_a_term_that_flips_its_sign_leaves_pairs_whole_and_within_their_band(rank, band):
    k = np.arange(100.0)
    X = np.cos(1.5 * k) + 0.6 * (-0.97) ** k + default_rng(0).normal(0, 0.1, 100)
    fit = opt_dmd(X, k, rank, frequency=band)
    assert_allclose(np.sort(fit.frequencies), -np.sort(fit.frequencies)[::-1])
    assert abs(fit.frequencies).max() <= band[1]
    assert abs(fit.frequencies[0]) == pytest.approx(1.5 / (2 * np.pi), abs=1e-3)


@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_a_fixed_eigenvalue_stays_exact_when_another_merges_into_it(loss):
    k = np.arange(100.0)
    X = 1 + 0.05 * k + np.cos(k) + default_rng(0).normal(0, 0.05, 100)
    fit = opt_dmd(X, k, fixed=[0], confluent=True, loss=loss)
    assert sorted(fit.powers[fit.eigenvalues == 0]) == [0, 1]


# The Huber loss ---------------------------------------------------------------------------------------------


def damage_ratios(n, real, t, trials):
    errors = np.zeros(3)
    for seed in range(trials):
        rng, truth = default_rng([1, seed]), TRUTH if real else COMPLEX
        X = signal(t, truth, n, 0.1, seed, real)
        holes = np.where(rng.random(X.shape) < 0.2, np.nan, X)
        spikes = X + 20 * X.std() * rng.choice([-1, 1], X.shape) * (rng.random(X.shape) < 0.05)
        fits = (
            opt_dmd(X, t, len(truth)),
            opt_dmd(holes, t, len(truth)),
            opt_dmd(spikes, t, len(truth), loss="huber"),
        )
        errors += [np.linalg.norm(match(fit.eigenvalues, truth) - truth) for fit in fits]
    return errors[1:] / errors[0]


@pytest.mark.parametrize(
    ("n", "real", "t", "trials"), [(10, True, T, 8), (6, False, uneven(120), 8), (30, True, T, 4)]
)
def test_missing_entries_and_spikes_cost_little(n, real, t, trials):
    assert (damage_ratios(n, real, t, trials) <= [1.5, 2]).all()


def test_huber_solves_its_estimating_equations_and_ignores_spikes_in_clean_data():
    X, rng = signal(noise=0.1), default_rng(0)
    spikes = 50 * (rng.random(X.shape) < 0.05)
    fit = opt_dmd(X + spikes, T, loss="huber")
    errors = X + spikes - fit.predict(T)
    weights = np.minimum(1, 2 * np.median(abs(errors)) / abs(errors))
    assert error(fit.eigenvalues, scipy_fit(X + spikes, T, TRUTH, weights)) < 1e-6
    assert error(opt_dmd(signal() + spikes, T, 5, loss="huber").eigenvalues, TRUTH) < 1e-8


def test_huber_does_not_care_how_wild_an_outlier_is():
    X, spike = signal(noise=0.05), np.arange(8 * 76).reshape(8, 76) == 200
    mild, wild = (opt_dmd(X + size * spike, T, 5, loss="huber") for size in (100, 9.97e36))
    assert error(wild.eigenvalues, mild.eigenvalues) < 1e-6


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("share", [0.002, 0.05])
def test_outliers_do_not_add_to_the_rank(noise, share):
    for seed in range(5):
        X = signal(noise=noise, seed=seed) + 50 * (default_rng(seed).random((8, 76)) < share)
        assert error(opt_dmd(X, T, loss="huber").eigenvalues, TRUTH) < max(noise, 1e-8)


def test_everything_at_once():
    rng, t, alpha = default_rng(0), uneven(200), [0, 1j, 2.5j, -0.1 + 4j]
    clean, sigma = signal(t, alpha, 10), rng.uniform(0.02, 0.2, (10, 1))
    X = clean + sigma * rng.normal(size=clean.shape) + 30 * (rng.random(clean.shape) < 0.03)
    X[rng.random(X.shape) < 0.15] = np.nan
    fit = opt_dmd(
        X, t, fixed=[0, 1j], growth=(-np.inf, 0), frequency=(0.2, 1), weights=sigma**-2, loss="huber"
    )
    assert error(fit.eigenvalues, [*alpha, *np.conj(alpha[1:])]) < 0.01
    assert abs(fit.predict(t) - clean).max() < 0.3
    assert_allclose(
        resample(fit, X, t, trials=40, rng=0).eigenvalue_errors[5:],
        fit.eigenvalue_errors[5:],
        rtol=0.5,
        atol=3e-4,
    )


# The Poisson loss -------------------------------------------------------------------------------------------


BINS = 0.04 * np.arange(220)
RATES = np.array([2.5, 0.5])


def photons(rng, sizes, t=BINS):
    """Counts of two decays, with their sizes in each channel."""
    counts = rng.poisson(sizes @ np.exp(-np.outer(RATES, t)))
    return Known(counts * 1.0, t, -RATES + 0j, np.linalg.norm(sizes, axis=0))


@pytest.mark.parametrize(
    "sizes",
    [[[70, 30]], [[9, 4], [2, 8], [12, 1]], [[1e6, 3e5]]],
    ids=["one channel", "mostly zeros", "many"],
)
@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize("rank", [2, None])
def test_poisson_fits_maximize_the_likelihood(sizes, holes, rank):
    rng = default_rng(0)
    t = uneven(220, span=9) if holes else BINS
    X = with_holes(rng, photons(rng, sizes, t).X, holes)
    expected = -poisson_rates(X, t, RATES, sizes)
    fit = opt_dmd(X, t, rank, loss="poisson")
    assert fit.converged
    assert error(fit.eigenvalues, expected) < 1e-5
    assert error(opt_dmd(X, t, init=expected).eigenvalues, expected) > 1e-4
    check_model(fit, X, t)


def arrivals(rng, total, background, n):
    """Histograms of so many photons, of which a share arrives at any time and the rest in a decay."""
    decay = np.exp(-1.5 * BINS)
    return rng.multinomial(total, (1 - background) * decay / decay.sum() + background / len(BINS), n)


def poisson_fits(method, counts, rank, **options):
    """The model of each histogram, its growth rates, and whether it converged."""
    if method is separate_dmd:
        fits = separate_dmd(counts, BINS, rank, loss="poisson", **options)
        return fits.predict(BINS), fits.growth_rates, fits.converged
    fits = [opt_dmd(row, BINS, rank, loss="poisson", **options) for row in counts]
    return zip(*[(fit.predict(BINS), fit.growth_rates, fit.converged) for fit in fits], strict=True)


@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
@pytest.mark.parametrize("total", [5, 30, 1000, 100_000])
@pytest.mark.parametrize("strays", [0, 0.1])
def test_a_poisson_decay_has_the_likeliest_rate_however_few_the_photons(method, total, strays):
    counts = arrivals(default_rng(0), total, strays, 6)
    _, rates, converged = poisson_fits(method, counts, 1)
    assert all(converged)
    assert_allclose(np.ravel(rates), [least_deviance(row, BINS, False)[1] for row in counts], rtol=1e-4)


@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
@pytest.mark.parametrize("total", [5, 30, 1000, 100_000])
@pytest.mark.parametrize("background", [0, 0.2])
def test_a_poisson_decay_on_a_background_is_as_likely_as_a_general_minimizer_makes_it(
    method, total, background
):
    """A hundredth of a unit of deviance is a tenth of a standard error."""
    rows, allowed = (20, 6) if total == 5 else (6, 0)  # five photons leave several maxima
    counts = arrivals(default_rng(0), total, background, rows)
    models, _, _ = poisson_fits(method, counts, 2, fixed=[0])
    pairs = zip(counts, models, strict=True)
    excess = [deviance(row, model.clip(0)) - least_deviance(row, BINS, True)[0] for row, model in pairs]
    assert np.count_nonzero(np.greater(excess, 0.01)) <= allowed


@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
def test_one_late_photon_does_not_unsettle_a_poisson_fit(method):
    counts = np.array([np.bincount([0, 0, 2, 5, 6, late], minlength=len(BINS)) for late in (60, 110, 219)])
    _, rates, converged = poisson_fits(method, counts, 1)
    assert all(converged)
    assert_allclose(np.ravel(rates), [least_deviance(row, BINS, False)[1] for row in counts], rtol=1e-4)


def test_poisson_fits_of_few_counts_are_unbiased_and_beat_least_squares():
    cases = [photons(default_rng(seed), [[70, 30]]) for seed in range(150)]
    fits = [opt_dmd(case.X, BINS, init=case.truth, loss="poisson") for case in cases]
    slow = np.array([fit.growth_rates.max() for fit in fits])
    plain = np.array([opt_dmd(case.X, BINS, init=case.truth).growth_rates.max() for case in cases])
    assert abs(slow.mean() + 0.5) < 3.5 * slow.std() / math.sqrt(len(slow))
    assert slow.std() < 0.8 * plain.std()
    check_error_bars(zip(fits, cases, strict=True))


def test_a_poisson_fit_of_a_constant_is_the_mean_count():
    counts = default_rng(0).poisson(0.3, 500)
    fit = opt_dmd(counts, 1, fixed=[0], loss="poisson")
    assert_allclose(fit.amplitudes, [counts.mean()])
    assert_allclose(fit.amplitude_errors, math.sqrt(counts.mean() / 500), rtol=0.05)


def test_a_poisson_fit_takes_a_background_bounds_and_an_empty_channel():
    rng = default_rng(0)
    X = np.vstack([photons(rng, [[900, 300]]).X + rng.poisson(4, len(BINS)), 0 * BINS])
    fit = opt_dmd(X, BINS, loss="poisson", fixed=[0], growth=(-np.inf, 0), frequency=(0, 0))
    assert_allclose(np.sort(fit.growth_rates), [-2.5, -0.5, 0], rtol=0.15)
    assert_allclose(fit.predict(BINS).sum(axis=1), X.sum(axis=1), rtol=1e-6, atol=1e-9)  # true at any maximum


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": np.r_[-1, np.ones(219)]}, "negative"),
        ({"X": np.ones(220, complex)}, "real data"),
        ({"weights": np.ones(220)}, "sets the weights"),
        ({"weights": "noise"}, "sets the weights"),
    ],
)
def test_the_poisson_loss_refuses_what_are_not_plain_counts(change, message):
    with pytest.raises(ValueError, match=message):
        opt_dmd(**({"X": np.ones(220), "t": BINS, "loss": "poisson"} | change))


# Channels weighted by their noise ---------------------------------------------------------------------------


UNITS = np.array([[1e-3], [1], [40], [3e4]])


def gauges(rng, real=True):
    """Four channels whose units differ widely, and whose signal-to-noise ratios differ too."""
    clean = waves(rng, EVEN, [-0.004 + 0.3j, -0.01 + 0.9j], 4, 0, real=real)
    noise = np.array([[0.01], [0.03], [0.02], [0.2]]) * rng.normal(size=(4, 400)).view(complex)
    case = with_amplitudes(clean._replace(X=UNITS * clean.X))
    return case._replace(X=UNITS * (clean.X + (noise.real if real else noise)))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"growth": (-np.inf, 0), "project": True}])
@pytest.mark.parametrize("holes", [0, 0.1])
def test_the_unit_of_a_channel_changes_no_eigenvalue_under_noise_weights(real, options, holes):
    rng = default_rng(0)
    case = gauges(rng, real)
    X = with_holes(rng, case.X, holes)
    fit = opt_dmd(X, EVEN, weights="noise", **options)
    rescaled = opt_dmd(X / UNITS, EVEN, weights="noise", **options)
    assert error(fit.eigenvalues, case.truth) < 1e-3
    assert error(fit.eigenvalues, rescaled.eigenvalues) < 1e-8
    assert_allclose(fit.predict(EVEN) / UNITS, rescaled.predict(EVEN), atol=1e-6)
    check_model(fit, X, EVEN)


def test_noise_weights_are_the_inverse_variances_of_the_misfit():
    case = gauges(default_rng(1))
    fit = opt_dmd(case.X, EVEN, 4, weights="noise")
    weights = 1 / np.mean((case.X - fit.predict(EVEN)) ** 2, axis=1, keepdims=True)
    assert error(fit.eigenvalues, scipy_fit(case.X, EVEN, case.truth, weights)) < 1e-7


@pytest.mark.parametrize(
    "extra",
    [0 * EVEN, 60 + 0 * EVEN, 1e3 * np.exp(-0.004 * EVEN) * np.cos(0.3 * EVEN)],
    ids=["dead", "constant", "free of noise"],
)
@pytest.mark.parametrize("rank", [5, None])
def test_a_channel_without_noise_does_not_take_over(extra, rank):
    case = gauges(default_rng(2))
    fit = opt_dmd(np.vstack([case.X + UNITS, extra]), EVEN, rank, weights="noise")
    assert error(fit.eigenvalues, [0, *case.truth]) < 1e-3


def test_error_bars_under_noise_weights():
    cases = [gauges(default_rng(seed)) for seed in range(130)]
    check_error_bars((opt_dmd(case.X, EVEN, init=case.truth, weights="noise"), case) for case in cases)


# Noise ======================================================================================================


LONG = np.arange(360.0)


def buried(rng, noise, t=LONG):
    """A mean and two waves, in noise of variance 1 that is scaled to about a third of a wave."""
    n = len(noise)
    alpha = [-0.002 + 1j * rng.uniform(0.3, 0.6), 1j * rng.uniform(0.9, 1.4)]
    clean = with_amplitudes(waves(rng, t, alpha, n, 0, math.sqrt(n), real=np.isrealobj(noise)))
    mean = rng.uniform(3, 6, (n, 1))
    X = mean + clean.X + 0.25 * noise
    return Known(X, t, np.r_[0, clean.truth], np.r_[np.linalg.norm(mean), clean.amplitudes])


def pink(rng, n, m):
    """Noise whose power falls as 1 / frequency: white noise, integrated half a time."""
    k = np.arange(1, 400)
    return filtered(rng, n, m, np.cumprod(np.r_[1, (k - 0.5) / k]))


def red_at_random_times(rng):
    t = scattered(rng, len(LONG))
    return buried(rng, red(rng, 2, t, 7), t)


def red_with_a_gap(rng):
    t = np.r_[0:170, 260:450] * 1.0
    return buried(rng, red(rng, 2, t, 7), t)


def counted_decay(rng):
    return Known(rng.poisson([8 + 1500 * np.exp(-1.2 * BINS)]), BINS, np.array([0, -1.2 + 0j]), [8, 1500])


def relative_errors(rng):
    clean = 0.3 + 6 * np.exp(-0.015 * LONG) + 2 * np.exp(-0.02 * LONG) * np.cos(0.5 * LONG)
    X = clean * (1 + 0.02 * rng.normal(size=(1, len(LONG))))
    return Known(X, LONG, np.array([0, -0.015, -0.02 + 0.5j, -0.02 - 0.5j]), [0.3, 6, 1])


# For each kind of noise, a problem and the options that it needs.
NOISES = {
    "white": (lambda g: buried(g, g.normal(size=(3, 360))), {}),
    "red": (lambda g: buried(g, red(g, 1, LONG, 8)), {}),
    "red, six channels": (lambda g: buried(g, red(g, 6, LONG, 12)), {}),
    "red, shared by the channels": (
        lambda g: buried(g, 0.7 * red(g, 1, LONG, 8) + 0.3 * g.normal(size=(5, 360))),
        {},
    ),
    "pink": (lambda g: buried(g, pink(g, 2, 360)), {}),
    "blue": (lambda g: buried(g, filtered(g, 2, 360, [1, -0.8])), {}),
    "averaged": (lambda g: buried(g, filtered(g, 1, 360, [1, 2, 1])), {}),
    "a loud spell": (lambda g: buried(g, g.normal(size=(2, 360)) * np.where(LONG < 70, 2, 0.4)), {}),
    "counts": (counted_decay, {}),
    "relative": (relative_errors, {}),
    "red, complex": (lambda g: buried(g, red(g, 2, LONG, 6) + 1j * red(g, 2, LONG, 6)), {}),
    "red, random times": (red_at_random_times, {}),
    "red, a gap": (red_with_a_gap, {}),
    "red, holes": (lambda g: buried(g, with_holes(g, red(g, 3, LONG, 8), 0.1)), {}),
    "red, weighted": (
        lambda g: buried(g, [[0.3], [1], [3]] * red(g, 3, LONG, 8)),
        {"weights": [[100], [9], [1]]},
    ),
    "red, outliers": (lambda g: buried(g, with_spikes(g, red(g, 2, LONG, 8), 0.02, 30)), {"loss": "huber"}),
    "red, projected": (lambda g: buried(g, red(g, 12, LONG, 8)), {"project": True}),
}


def test_the_rank_is_right_in_98_records_of_100_and_in_11_of_12_in_each_kind_of_noise():
    shares = {}
    for kind, (make, options) in NOISES.items():
        cases = [make(default_rng(seed)) for seed in range(12)]
        shares[kind] = np.mean([len(opt_dmd(x.X, x.t, **options).eigenvalues) == len(x.truth) for x in cases])
    assert min(shares.values()) >= 11 / 12, shares
    assert np.mean(list(shares.values())) >= 0.98, shares


@pytest.mark.parametrize("kind", NOISES)
def test_error_bars_hold_in_each_kind_of_noise(kind):
    make, options = NOISES[kind]
    # Counts give few intervals. With weights the coverage is 0.97, which is harder to tell from 0.99.
    trials = {"counts": 125, "red, weighted": 300}.get(kind, 85)
    cases = [make(default_rng(seed)) for seed in range(trials)]
    check_error_bars((opt_dmd(case.X, case.t, init=case.truth, **options), case) for case in cases)


def test_assuming_white_noise_changes_the_rank_and_the_errors_but_not_a_given_fit():
    cases = [buried(default_rng(seed), red(default_rng([1, seed]), 1, LONG, 8)) for seed in range(30)]
    fits = [opt_dmd(case.X, LONG, 5, noise="white") for case in cases]
    assert coverage(zip(fits, cases, strict=True))[0] < 0.88
    assert len(opt_dmd(cases[0].X, LONG, noise="white").eigenvalues) > 7

    automatic = opt_dmd(cases[0].X, LONG, 5)
    assert_array_equal(automatic.eigenvalues, fits[0].eigenvalues)
    assert_array_equal(automatic.modes, fits[0].modes)
    assert error(automatic.eigenvalues, scipy_fit(cases[0].X, LONG, cases[0].truth)) < 1e-7


def test_many_channels_and_stored_data_get_the_same_estimate_of_the_noise(tmp_path):
    rng = default_rng(0)
    case = buried(rng, rng.normal(size=(500, 6)) @ red(rng, 6, LONG, 8) / 3 + rng.normal(size=(500, 360)) / 3)
    fit = opt_dmd(case.X, LONG)
    stored = opt_dmd(store("memmap", case.X, tmp_path), LONG)
    assert error(fit.eigenvalues, case.truth) < 2e-3
    assert_allclose(stored.eigenvalue_errors, fit.eigenvalue_errors, rtol=1e-4)
    assert "red" in stored.message


@pytest.mark.parametrize(
    "mix", [np.eye(1), np.eye(10), np.diag(2.0 ** np.arange(10)), np.ones((10, 10)) + np.eye(10)]
)
def test_nothing_stands_out_from_noise_that_is_white_in_time(mix):
    for seed in range(5):
        X = mix @ default_rng(seed).normal(size=(len(mix), len(T)))
        fit = opt_dmd(X, T)
        assert "Nothing stood out" in str(fit)
        assert fit.residual == pytest.approx(1)
        assert_array_equal(fit.predict(T), 0 * X)


@pytest.mark.parametrize("mean", [0, 10])
@pytest.mark.parametrize(("n", "memory"), [(1, 3), (1, 15), (5, 10)])
def test_a_forecast_of_red_noise_is_hardly_worse_than_its_mean(mean, n, memory):
    for seed in range(5):
        past, future = np.split(mean + red(default_rng(seed), n, np.arange(600.0), memory), [400], axis=1)
        forecast = opt_dmd(past, 1).predict(np.arange(400, 600))
        assert np.linalg.norm(future - forecast) <= 1.3 * np.linalg.norm(future - past.mean(axis=1)[:, None])


def test_a_forecast_of_waves_in_red_noise_is_nearly_as_good_as_the_noise_allows():
    t = np.arange(540.0)
    for seed in range(8):
        rng = default_rng(seed)
        noise = red(rng, 3, t, 8)
        X = buried(rng, noise, t).X
        forecast = opt_dmd(X[:, :360], 1).predict(t[360:])
        assert np.linalg.norm(X[:, 360:] - forecast) < 1.5 * np.linalg.norm(0.25 * noise[:, 360:])


def test_a_mean_in_red_noise_is_held_constant_unless_it_drifts():
    noise = 0.3 * red(default_rng(0), 2, LONG, 8)
    steady = opt_dmd(5 + noise, 1)
    assert steady.eigenvalues.tolist() == [0]
    assert_allclose(steady.predict(1e6), np.mean(5 + noise, axis=1))

    drifting = opt_dmd(5 * np.exp(-0.002 * LONG) + noise, 1)
    assert_allclose(drifting.eigenvalues, [-0.002], rtol=0.25)


@pytest.mark.parametrize("kind", ["even", "uneven", "holes"])
def test_the_drift_of_a_random_walk_is_no_term_beside_lines(kind):
    ranks = []
    for seed in range(20):
        rng = default_rng(seed)
        t = np.sort(rng.uniform(0, 400, 400)) if kind == "uneven" else np.arange(400.0)
        lines = np.cos(np.outer(np.linspace(0.4, 2.5, 6), t)).sum(axis=0)
        steps = rng.normal(size=(3, 400)) * np.sqrt(np.diff(t, prepend=-1))
        X = 20 + lines + 0.15 * steps.cumsum(axis=1)
        if kind == "holes":
            X[rng.random(X.shape) < 0.1] = np.nan
        ranks.append(len(opt_dmd(X, t).eigenvalues))
    assert ranks.count(13) >= (18 if kind == "even" else 13)  # a fifth of the others get a slow term


@pytest.mark.parametrize(("count", "noise"), [(8, 1.5), (12, 1.0)])
def test_a_comb_of_lines_in_loud_white_noise_is_no_band_of_noise(count, noise):
    t = np.arange(400.0)
    found = 0
    for seed in range(6):
        rng = default_rng(seed)
        cycles = 10 + 3 * np.arange(count) + rng.uniform(-0.4, 0.4, count)
        lines = np.cos(2 * np.pi * (np.outer(t, cycles) / 400 + rng.random(count))).sum(axis=1)
        found += len(opt_dmd(lines + rng.normal(0, noise, 400), t).eigenvalues) == 2 * count
    assert found >= 5


@pytest.mark.parametrize("noise", [1e-4, 1e-10])
def test_a_projection_leaves_the_errors_as_they_are_however_faint_the_noise(noise):
    X = signal(n=40, noise=noise)
    projected = opt_dmd(X, T, 5, project=True, noise="white").eigenvalue_errors
    assert_allclose(projected, opt_dmd(X, T, 5, noise="white").eigenvalue_errors, rtol=0.1)


def test_records_of_different_lengths_take_no_resonance_of_their_noise_for_terms():
    for seed in range(3):
        rng = default_rng(seed)
        noises = [filtered(rng, 1, m, [1], [1, -0.864, 0.8])[0] for m in (400, 300, 300, 300)]
        records = [(np.cos(0.3 * np.arange(len(noise))) + 0.05 * noise / noise.std(), 1) for noise in noises]
        assert len(joint_dmd(records)[0].eigenvalues) == 2


def test_a_long_record_may_repeat_each_of_a_few_times():
    t = np.arange(8.0).repeat(512)
    X = np.exp(-0.3 * t) + default_rng(0).normal(0, 0.01, len(t))
    assert_allclose(opt_dmd(X, t, 1).eigenvalues, [-0.3], atol=0.005)


@pytest.mark.parametrize("offset", [1e-8, 1e-7, 1e-4])
def test_a_time_that_is_nearly_repeated_does_not_open_the_band_to_aliases(offset):
    t = np.append(EVEN[:100], 3 + offset)
    for seed in range(5):
        assert_allclose(opt_dmd(tone(t, 0.08, seed), t, 2).frequencies, [0.08, -0.08], atol=1e-3)


def test_a_very_short_record_hardly_changes_the_errors_of_a_repeated_eigenvalue():
    t = EVEN / 10
    for seed in range(5):
        noise = default_rng(seed).normal(0, 0.01, (2, len(t)))
        X, short = (1 + t) * np.exp(-0.1 * t) * np.cos(2 * t) + noise
        options = {"confluent": True, "init": [-0.1 + 2j, -0.1 - 2j] * 2}
        joint, _ = joint_dmd([(X, t), (short[:8], t[:8])], **options)
        assert_allclose(joint.eigenvalue_errors, opt_dmd(X, t, **options).eigenvalue_errors, rtol=0.1)


def test_a_random_walk_is_resampled_in_long_blocks():
    blocks = []
    for seed in range(5):
        X = 5 * np.cos(0.3 * LONG) + default_rng(seed).normal(0, 0.1, len(LONG)).cumsum()
        blocks.append(resample(opt_dmd(X, LONG, 3), X, LONG, trials=3, rng=0).block)
    assert np.median(blocks) > len(LONG) / 12


def test_separate_fits_near_underflow_are_right_or_say_that_they_are_not():
    t = np.linspace(0, 10, 100)
    with pytest.warns(ConvergenceWarning):
        fits = separate_dmd([1e-305 * np.exp(-t / 4), 1e-295 * np.exp(8 * (t - 10))], t, 1)
    assert fits.converged.tolist() == [True, False]
    assert_allclose([fits.growth_rates[0, 0], fits.explained[0]], [-0.25, 1])


def test_the_loud_start_of_fading_noise_is_no_term():
    t = np.arange(400.0)
    for seed in range(8):
        noise = 0.5 * np.exp(-t / 100) * default_rng(seed).normal(size=(3, 400))
        assert len(opt_dmd(5 + np.cos(0.7 * t) + np.sin(1.9 * t) + noise, t).eigenvalues) == 5


@pytest.mark.parametrize("weights", [None, "noise"])
def test_many_terms_do_not_gain_by_emptying_the_loud_start_of_a_short_record(weights):
    t = EVEN[:150]
    for seed in range(10):
        rng = default_rng(seed)
        X = waves(rng, t, [-0.005 + 0.1j, 0.002 + 0.25j], 12, 0.05).X
        X += 0.4 * np.exp(-t / 30) * rng.normal(size=X.shape)
        assert len(opt_dmd(X, t, weights=weights).eigenvalues) <= 6


def test_a_trend_in_red_noise_is_followed():
    trend = 4 + 0.02 * LONG
    for seed in range(5):
        fit = opt_dmd(trend + 0.3 * red(default_rng(seed), 2, LONG, 5), 1)
        assert np.sqrt(np.mean((fit.predict(LONG) - trend) ** 2)) < 0.3  # the noise's own size


@pytest.mark.parametrize("growth", [2, 12])
def test_a_term_that_grows_on_a_large_mean_in_red_noise_is_left_to_grow(growth):
    for rng in map(default_rng, range(3)):
        X = 280 + 20 * np.exp(growth * (LONG / 360 - 1)) + 0.1 * red(rng, 3, LONG, 5)
        assert 360 * opt_dmd(X, LONG).growth_rates.max() == pytest.approx(growth, rel=0.1)


@pytest.mark.parametrize("sizes", [[[0, 0, 800]], [[30, 2500, 300], [60, 800, 1000], [40, 200, 1800]]])
def test_counted_decays_neither_oscillate_nor_pass_for_red_noise(sizes):
    rates = np.array([0, -3.5, -0.7])
    for seed in range(4):
        counts = default_rng(seed).poisson(sizes @ np.exp(np.outer(rates, BINS)))
        assert error(opt_dmd(counts, BINS).eigenvalues, rates[np.any(sizes, axis=0)]) < 0.2


def test_the_growing_wave_of_example_2_is_kept():
    case = hidden(default_rng(0), 512, 0.5)
    assert error(opt_dmd(case.X, case.t).eigenvalues, case.truth) < 0.02


@pytest.mark.parametrize(
    "function",
    [lambda t: 1 / (1 + t), lambda t: (1 + t) ** -0.5, scipy.special.j0],
    ids=["hyperbola", "root", "Bessel"],
)
def test_a_smooth_function_is_fitted_near_round_off_by_terms_that_do_not_cancel(function):
    t = np.linspace(0, 30, 300)
    between = t[1:] - t[1] / 2
    fit = opt_dmd(function(t), t)
    assert fit.residual < 1e-8
    assert abs(fit.predict(between) - function(between)).max() < 1e-5
    assert fit.amplitudes.max() < 100
    assert np.isfinite(fit.eigenvalue_errors).all()


def test_a_simulation_without_noise_gives_its_harmonics_and_interpolates():
    """A pulse that circles a ring has every harmonic of its period, each weaker than the last."""
    x = np.linspace(0, 2 * np.pi, 40, endpoint=False)[:, None]
    t = np.arange(150.0)
    fit = opt_dmd(np.exp(np.cos(x - 0.23 * t)), t)
    assert error(fit.eigenvalues[:7], 0.23j * np.arange(-3, 4)) < 1e-8
    assert_allclose(fit.predict(t + 0.5), np.exp(np.cos(x - 0.23 * (t + 0.5))), atol=1e-6)
    assert np.isfinite(fit.eigenvalue_errors).all()


@pytest.mark.parametrize("m", range(4, 11))
def test_a_few_good_samples_give_the_obvious_decay(m):
    t = np.linspace(10, 70, m)
    for seed in range(5):
        X = 900 * np.exp(-t / 40) * (1 + 0.01 * default_rng(seed).normal(size=m))
        assert_allclose(opt_dmd(X, t).eigenvalues, [-1 / 40], rtol=0.1)
    if m > 4:
        assert error(opt_dmd(25 + 70 * np.exp(-t / 30), t).eigenvalues, [0, -1 / 30]) < 1e-7


def test_times_that_are_coarsely_rounded_do_not_hide_a_weak_line_beside_a_large_mean():
    t = 2459300 + np.arange(0, 40, 0.03)  # single precision rounds these to quarters
    X = 12 + 0.01 * np.sin(2 * np.pi * t / 1.9) + default_rng(0).normal(0, 0.004, len(t))
    assert_allclose(np.sort(opt_dmd(X, t.astype("f4")).frequencies), [-1 / 1.9, 0, 1 / 1.9], atol=3e-3)


@pytest.mark.parametrize("memory", [1e-9, 5])
@pytest.mark.parametrize("rank", [None, 3])
def test_an_undamped_fit_keeps_a_mean_as_one_real_term(memory, rank):
    for seed in range(3):
        X = 7 + 2 * np.sin(0.45 * LONG) + 0.1 * red(default_rng(seed), 1, LONG, memory)
        fit = opt_dmd(X, LONG, rank, growth=(0, 0))
        assert fit.eigenvalues[0] == 0
        assert_allclose(fit.amplitudes, [7, 1, 1], atol=0.06)


# Standard errors in white noise -----------------------------------------------------------------------------


def repeated_fits(trials, n=3, real=True, damage=lambda rng, X: X, **options):
    """Fits of one wave under new noise each time, with their cases."""
    truth = TRUTH[:2] if real else COMPLEX[:1]
    clean = signal(T, truth, n, real=real)
    amplitude = np.linalg.norm(clean @ np.linalg.pinv(np.exp(np.outer(truth, T)))[:, 0])
    rng = default_rng(0)
    for _ in range(trials):
        noise = 0.2 * rng.normal(size=(n, 2 * len(T))).view(complex)
        X = damage(rng, clean + (noise.real if real else noise))
        yield opt_dmd(X, T, len(truth), **options), Known(X, T, truth, [amplitude])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"real": False},
        {"n": 20, "project": True},
        {"damage": lambda rng, X: with_holes(rng, X, 0.2), "init": TRUTH[:2]},
        {"damage": lambda rng, X: with_spikes(rng, X, 0.05, 20), "loss": "huber", "init": TRUTH[:2]},
    ],
    ids=["real", "complex", "projected", "holes", "outliers"],
)
def test_standard_errors_cover_the_truth(options):
    """With 1,200 intervals for eigenvalues, each end is three standard errors from 0.95."""
    of_eigenvalues, of_amplitudes = coverage(repeated_fits(600, **options))
    assert 0.93 <= of_eigenvalues <= 0.97
    assert 0.92 <= of_amplitudes <= 0.98


@pytest.mark.parametrize(("options", "factor"), [({"fixed": [0.6j]}, 1), ({"growth": (0, 0)}, 1), ({}, 2)])
def test_the_error_of_an_amplitude_has_its_textbook_value(options, factor):
    """A free growth rate doubles it, since the amplitude is taken at one end of the record."""
    X = 3 * np.cos(0.6 * np.arange(2000) + 1) + default_rng(0).normal(0, 0.2, 2000)
    assert_allclose(opt_dmd(X, 1, 2, **options).amplitude_errors, factor * 0.2 / math.sqrt(4000), rtol=0.05)


@pytest.mark.parametrize("how", ["real", "complex", "projected", "joint", "modes", "resample", "red"])
def test_the_error_of_an_amplitude_holds_the_bias_from_the_noise_of_many_channels(how):
    t, rng = np.arange(100.0), default_rng(0)
    clean = 0.12 * np.exp(1j * (0.5 * t + rng.uniform(0, 7, (2000, 1))))
    noise = red(rng, 2000, t, 2) / 2 if how == "red" else rng.normal(0, 0.7, clean.shape)
    X = clean.real + noise
    fit = {
        "complex": lambda: opt_dmd(clean + noise + 1j * noise[::-1], t, 1),
        "projected": lambda: opt_dmd(X, t, 2, project=True),
        "joint": lambda: joint_dmd([(X, t), (X[:50, ::2], t[::2])], 2)[0],
        "modes": lambda: fit_modes(X, t, [0.5j, -0.5j]),
    }.get(how, lambda: opt_dmd(X, t, init=[0.5j, -0.5j]))()
    errors = (resample(fit, X, t, trials=20, rng=0) if how == "resample" else fit).amplitude_errors
    miss = fit.amplitudes - 0.12 * math.sqrt(2000) / len(fit.amplitudes)
    assert_allclose(miss / errors, 1, atol=0.4)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("start", [45, 110])
def test_a_sensor_that_starts_after_a_transient_gets_no_huge_part_of_it(real, start):
    for rng in map(default_rng, range(4)):
        phases = np.exp(1j * rng.uniform(0, 7, (5, 2)))
        clean = 40 + phases @ np.exp(np.outer([0.5j, -0.12 + 1.4j], EVEN))
        noise = 0.05 * rng.normal(size=(5, 400)).view(complex)
        X = (clean + noise).real if real else clean + noise
        X[0, :start] = np.nan
        fit = opt_dmd(X, EVEN, 5 if real else 3)
        j = fit.growth_rates.argmin()
        assert abs(fit.predict(EVEN) - (clean.real if real else clean)).max() < 3
        assert abs(fit.amplitudes[j] - math.sqrt(5) / (1 + real)) < 2 * fit.amplitude_errors[j] < 1.5
        assert resample(fit, X, EVEN, trials=5, rng=0).amplitudes[:, j].max() < 4


def test_a_sensor_that_starts_late_keeps_a_part_that_its_data_determine():
    sizes = []
    for rng in map(default_rng, range(20)):
        X = rng.normal(np.exp(-0.05 * EVEN) * np.cos(0.5 * EVEN + np.arange(4)[:, None]), 0.02)
        X[3, :60] = np.nan
        fit = opt_dmd(X, EVEN, 2)
        sizes.append(2 * fit.amplitudes[0] * abs(fit.modes[3, 0]))
    assert np.median(sizes) == pytest.approx(1, abs=0.15)


def test_error_bars_of_eigenvalues_hold_in_a_field_whose_modes_are_half_noise():
    t = EVEN[:60]
    misses = []
    for rng in map(default_rng, range(100)):
        X = rng.normal(0.26 * np.cos(0.5 * t + rng.uniform(0, 7, (1000, 1))))
        fit = opt_dmd(X, t, init=[0.5j, -0.5j])
        misses.append((fit.eigenvalues[:1] - 0.5j).view(float) / fit.eigenvalue_errors[:1].view(float))
    assert np.std(misses) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
@pytest.mark.parametrize("n", [1, 4])
def test_error_bars_of_a_short_decay_hold_whether_or_not_its_errors_follow_it(exponent, n):
    t = np.arange(28.0)
    clean = np.exp(-0.13 * t) * np.ones((n, 1))
    size = 0.04 * clean**exponent if exponent else 0.004
    cases = [
        Known(default_rng(k).normal(clean, size), t, np.array([-0.13 + 0j]), [n**0.5]) for k in range(250)
    ]
    check_error_bars((opt_dmd(case.X, t, 1), case) for case in cases)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("omega", [0.15, 1.5])
def test_error_bars_of_pixels_hold_in_red_noise(real, omega):
    rng = default_rng(0)
    X = 3 + np.exp(1j * omega * LONG) + 0.2 * (red(rng, 600, LONG, 4) + 1j * red(rng, 600, LONG, 4))
    fits = separate_dmd(X.real if real else X, LONG, 2 + real, fixed=[0])
    assert (
        0.91
        < np.mean(abs(fits.eigenvalues[:, 1].imag - omega) < 1.96 * fits.eigenvalue_errors[:, 1].imag)
        < 0.98
    )
    assert 0.91 < np.mean(abs(fits.amplitudes[:, 0] - 3) < 1.96 * fits.amplitude_errors[:, 0]) < 0.98


def test_errors_are_infinite_without_a_spare_sample():
    assert opt_dmd([1, 0.5], 1, 1).eigenvalue_errors.tolist() == [complex(np.inf, 0)]


@pytest.mark.parametrize("real_noise", [True, False])
def test_the_error_of_many_complex_channels_in_few_snapshots_is_near_the_cramer_rao_bound(real_noise):
    t, alpha, n, sigma = np.linspace(0, 5, 14), -0.2 + 1.3j, 4000, 0.3
    z = np.exp(alpha * t)
    noise = default_rng(0).normal(0, sigma, (n, 2 * len(t))).view(complex)
    fit = opt_dmd(0.6 * z + (math.sqrt(2) * noise.real if real_noise else noise), t, 1)
    bound = sigma / (0.6 * math.sqrt(n) * np.linalg.norm(left_by((t * z)[None], t, [alpha])))
    assert 0.7 < fit.eigenvalue_errors[0].real / bound < 2


# Search =====================================================================================================


def beats_the_truth(case, give_rank=True):
    """Whether the search finds the right rank, and eigenvalues that fit as well as the true ones."""
    fit = opt_dmd(case.X, case.t, len(case.truth) if give_rank else None)
    return len(fit.eigenvalues) == len(case.truth) and fit.residual <= bench.residual(case, case.truth)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_search_reaches_the_best_known_fit(family):
    for seed in range(3):
        case = FAMILIES[family](default_rng(seed))
        fit = opt_dmd(case.X, case.t, len(case.truth), frequency=case.band)
        assert share_left_by(case.X, case.t, fit.eigenvalues) <= 1.001 * best_known(case)


@pytest.mark.parametrize("t", [T, uneven(120), np.r_[T[:30], T[46:]], np.geomspace(0.05, 15, 120)])
@pytest.mark.parametrize(("n", "noise"), [(1, 0), (1, 0.01), (6, 0.05), (150, 0.2)])
def test_the_rank_is_the_number_of_exponentials(t, n, noise):
    fit = opt_dmd(signal(t, n=n, noise=noise), t)
    assert error(fit.eigenvalues, TRUTH) < max(2 * noise, 1e-8)


def test_the_rank_of_many_equal_lines_in_one_channel():
    t, omega = np.arange(200), np.linspace(0.1, 3, 20) ** 1.03
    assert (
        error(
            opt_dmd(np.cos(np.outer(omega, t) + omega[:, None] ** 2).sum(axis=0), t).eigenvalues,
            np.r_[omega, -omega] * 1j,
        )
        < 1e-8
    )


def test_even_steps_report_the_lowest_alias_that_the_band_allows():
    t = np.r_[0:40, 50:80]
    X = np.cos(2 * np.pi * 0.9 * t)
    for options, expected in (
        ({"frequency": (0, 3)}, 0.1),
        ({"init": [5.65j, -5.65j]}, 0.1),
        ({"frequency": (0.6, 1)}, 0.9),
    ):
        assert opt_dmd(X, t, 2, **options).frequencies[0] == pytest.approx(expected)


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize("rank", [2, 3, 6])
def test_a_repeated_eigenvalue(noise, rank):
    clean = T * np.exp(-T)
    X = clean + noise * default_rng(0).normal(size=len(T))
    fit = opt_dmd(X, T, rank)
    check_model(fit, X, T, 1e-7)
    assert fit.residual <= np.linalg.norm(X - clean) / np.linalg.norm(X) + 1e-7
    assert noise or "cancel" in fit.message


def test_a_repeated_eigenvalue_at_the_nyquist_frequency():
    k = np.arange(60)
    X = np.array([k, k**0]) * (-0.98) ** k
    fit = opt_dmd(X, 1, 2)
    check_model(fit, X, k, 1e-7)
    assert fit.residual < 1e-7
    assert_allclose(fit.discrete_eigenvalues(1), -0.98, atol=1e-4)


def test_modes_at_the_level_of_round_off_have_unit_norm():
    check_model(opt_dmd(signal(n=300), T, 9), signal(n=300), T)


@pytest.mark.parametrize("real", [True, False])
def test_a_long_record_whose_head_misleads(real):
    """The growing wave is lost in the noise of the first eighth, where the search begins."""
    t, alpha = uneven(4000, span=400), [-0.02 + 1j, 0.02 + 2.5j]
    case = waves(default_rng(0), t, alpha, 3, 0.3, np.array([1, 3e-4]), real)
    assert share_left_by(case.X, t, opt_dmd(case.X, t, len(case.truth)).eigenvalues) <= bench.residual(
        case, case.truth
    )


@pytest.mark.parametrize("rank", [20, 31, 40])
def test_sparse_random_ones(rank):
    X = default_rng(rank).random((150, 100)) < 0.13
    fit = opt_dmd(X, 1, rank)
    check_model(fit, X * 1.0, np.arange(100), 1e-7)
    assert fit.residual < share_left_by(X * 1.0, np.arange(100), 2j * np.pi * np.fft.fftfreq(100)[:rank])


def test_a_million_samples_in_proportional_memory():
    case = periodic(default_rng(0), 1_000_000, 0.3)
    fit, peak = traced_peak(lambda: opt_dmd(case.X, case.t, 2))
    assert error(fit.eigenvalues, case.truth) < 1e-6
    assert peak < 30 * case.X.nbytes


@settings(max_examples=150)
@given(st.data())
def test_any_small_input_gives_an_honest_fit_or_our_own_error(data):
    shape = data.draw(st.tuples(st.integers(1, 4), st.integers(1, 9)))
    X = data.draw(
        hnp.arrays(data.draw(st.sampled_from([float, complex])), shape, elements=st.floats(-1e6, 1e6))
    )
    t = data.draw(st.just(np.arange(shape[1])) | hnp.arrays(float, shape[1], elements=st.floats(-100, 100)))
    method, rank = data.draw(st.sampled_from(VARIANTS)), data.draw(st.none() | st.integers(1, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            fit = method(X, t, rank)
        except ValueError as caught:
            assert re.search("all zero|distinct|uneven|exceeds|successor", str(caught))
        else:
            check_model(fit, X, t, 1e-6)


def test_lines_that_are_still_missing_do_not_pass_for_colour_in_heavy_white_noise():
    assert (
        sum(beats_the_truth(FAMILIES["heavy noise"](default_rng(seed)), give_rank=False) for seed in range(8))
        >= 7
    )


def test_a_tight_cluster_of_times_leaves_the_search_small():
    t = np.r_[1e-9 * np.arange(100), 1, 2, 3]
    assert opt_dmd(np.exp(-t), t, 1).eigenvalues == pytest.approx([-1])
    X = signal(t, noise=0.01)
    opt_dmd(X, t, 2)
    assert traced_peak(lambda: opt_dmd(X, t, 2))[1] < 20e6


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_red_noise_that_is_declared_white_meets_the_cap():
    X = default_rng(0).normal(size=(3, 400)).cumsum(axis=1).cumsum(axis=1)
    fit = opt_dmd(X, 1, noise="white", max_iter=3)
    assert "cap of 64" in fit.message
    assert len(fit.eigenvalues) <= 65  # the last term may be a pair


@pytest.mark.parametrize(("real", "count"), [(True, 60), (False, 90)])
def test_the_cap_rises_while_lines_stand_far_above_the_noise(real, count):
    rng = default_rng(0)
    case = waves(
        rng, np.arange(3000.0), lines(rng, count, 3, 3000), 1, 0.01, rng.uniform(0.2, 1, count), real
    )
    fit = opt_dmd(case.X, case.t)
    assert error(fit.eigenvalues, case.truth) < 1e-4
    assert "cap" not in fit.message


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_rank_that_just_equals_the_cap_draws_no_warning(noise):
    rng = default_rng(0)
    case = waves(rng, np.arange(600.0), lines(rng, 32, 3, 600), 2, noise)
    fit = opt_dmd(case.X, case.t)
    assert error(fit.eigenvalues, case.truth) < 1e-4
    assert "cap" not in fit.message


# The choice of rank -----------------------------------------------------------------------------------------


def picket_fence(rng, t, count, noise, n=1):
    """Equal steady lines on a mean, a few bins apart from near zero frequency on: together they look red."""
    omega = 2 * np.pi / np.ptp(t) * (4 + 2.7 * np.arange(count) + rng.uniform(-0.3, 0.3, count))
    X = np.cos(np.outer(omega, t) + rng.uniform(0, 7, (n, count, 1))).sum(axis=1)
    return Known(9 + X + noise * rng.normal(size=X.shape), t, np.r_[0, 1j * omega, -1j * omega])


def spectroscopy(rng):
    """Overlapping complex lines that start in phase."""
    t = np.arange(700.0)
    alpha = -rng.uniform(0.012, 0.035, 8) + 0.15j * (np.arange(8) + rng.uniform(-0.2, 0.2, 8))
    noise = 0.01 * rng.normal(size=(1, 1400)).view(complex)
    return Known(rng.uniform(0.4, 1, 8) @ np.exp(np.outer(alpha, t)) + noise, t, alpha)


def damaged(case, damage, *arguments):
    return case._replace(X=damage(default_rng(0), case.X, *arguments))


def counted(rng, X):
    return rng.poisson(3000 * X)


# For each kind of fit, a crowd and the options that it needs.
CROWDS = {
    "five lines": (lambda g: picket_fence(g, np.arange(700.0), 5, 0.02), {}),
    "eleven lines": (lambda g: picket_fence(g, LONG, 11, 0.03), {}),
    "random times": (lambda g: picket_fence(g, scattered(g, 360), 6, 0.03), {}),
    "in much noise": (lambda g: picket_fence(g, np.arange(900.0), 12, 0.5), {}),
    "complex": (spectroscopy, {}),
    "holes": (lambda g: damaged(picket_fence(g, LONG, 6, 0.03, 2), with_holes, 0.1), {}),
    "weights": (lambda g: picket_fence(g, LONG, 6, np.array([[0.01], [1]]), 2), {"weights": [[1e4], [1]]}),
    "outliers": (lambda g: damaged(picket_fence(g, LONG, 6, 0.03), with_spikes, 0.02, 3), {"loss": "huber"}),
    "counts": (lambda g: damaged(picket_fence(g, LONG, 6, 0), counted), {"loss": "poisson"}),
    "confluent": (lambda g: picket_fence(g, LONG, 6, 0.03), {"confluent": True}),
    "projected": (lambda g: picket_fence(g, LONG, 6, 0.1, 20), {"project": True}),
}


@pytest.mark.parametrize("kind", CROWDS)
def test_terms_that_hide_each_other_are_all_found(kind):
    make, options = CROWDS[kind]
    for seed in range(2):
        case = make(default_rng(seed))
        assert error(opt_dmd(case.X, case.t, **options).eigenvalues, case.truth) < 2e-3


def test_lines_a_bin_apart_keep_no_false_neighbour_and_are_not_called_one_line():
    for rng in map(default_rng, range(3)):
        omega = 2 * np.pi / 360 * (40 + np.arange(4))
        X = np.cos(np.outer(LONG, omega) + rng.uniform(0, 7, 4)).sum(axis=1) + rng.normal(0, 0.01, 360)
        fit = opt_dmd(X, LONG)
        assert error(fit.eigenvalues, 1j * np.r_[omega, -omega]) < 3e-3
        assert remarks(fit) == set()


@pytest.mark.parametrize(("m", "omega"), [(5, [1.1]), (6, [2.0]), (9, [0.7, 2.1])])
def test_waves_are_found_in_just_enough_samples(m, omega):
    X = np.sin(np.outer(np.arange(m), omega) + 0.4).sum(axis=1)
    assert error(opt_dmd(X, 1).eigenvalues, np.outer([1j, -1j], omega).ravel()) < 1e-7


@pytest.mark.parametrize("offset", [5, -200])
def test_an_offset_does_not_pass_for_part_of_a_slow_decay(offset):
    t = np.linspace(0, 1, 120)
    for rng in map(default_rng, range(3)):
        X = offset + np.exp(-1.5 * t) + np.exp(-12 * t) + rng.normal(0, 0.01, 120)
        assert_allclose(np.sort(opt_dmd(X, t).eigenvalues), [-12, -1.5, 0], rtol=0.3)


def test_a_crowd_is_found_in_a_window_and_in_several_records():
    case = picket_fence(default_rng(0), np.arange(3000.0), 6, 0.03, 2)
    carried = np.exp(1j * case.t) * (case.X - 9) + np.exp(-2j * case.t)
    inside = opt_dmd(carried, case.t, window=(0.14, 0.18))
    assert error(inside.eigenvalues, 1j + case.truth[1:]) < 1e-4
    first, _ = joint_dmd([(case.X[0], case.t), (case.X[1, ::2], case.t[::2])])
    assert error(first.eigenvalues, case.truth) < 1e-4


@pytest.mark.parametrize("kind", ["white", "red", "red, random times"])
def test_an_offset_changes_only_the_mean(kind):
    case = NOISES[kind][0](default_rng(0))
    centred = case.X - case.X.mean(axis=1, keepdims=True)
    for offset in 0, 0.3, -1000:
        fit = opt_dmd(centred + offset, case.t)
        assert error(fit.eigenvalues[fit.frequencies != 0], case.truth[1:]) < 3e-3


@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_faint_background_is_found_and_does_not_bias_the_slowest_rate(loss):
    t = np.linspace(0, 14, 300)
    clean = 2.5 + 700 * np.exp(-0.5 * t)
    for rng in map(default_rng, range(3)):
        X = rng.poisson(clean) if loss == "poisson" else clean + rng.normal(0, 4, len(t))
        fit = opt_dmd(X, t, loss=loss)
        assert len(fit.eigenvalues) == 2
        assert abs(fit.growth_rates[0] + 0.5) < 3 * fit.eigenvalue_errors[0].real


def test_a_steep_term_and_half_a_cycle_are_kept_if_noise_could_not_give_them():
    for rng in map(default_rng, range(3)):
        X = np.exp(-0.02 * EVEN) + np.exp(0.4 * (EVEN - EVEN[-1])) + rng.normal(0, 0.003, 200)
        assert error(opt_dmd(X, EVEN).eigenvalues, [-0.02, 0.4]) < 0.02
        X = 2 + np.cos(np.pi * EVEN[:50] / 49) + rng.normal(0, 0.01, 50)
        fit = opt_dmd(X, 1)
        assert len(fit.eigenvalues) == 3
        check_known_period(fit, 98, 1)


@pytest.mark.parametrize("t", [np.array([0.2, 0.4, 0.7, 1, 1.5, 2, 3, 4.5, 6, 8, 10, 12]), EVEN[:55] / 5])
def test_a_few_samples_with_errors_in_proportion_give_decays(t):
    for rng in map(default_rng, range(3)):
        clean = rng.uniform([30, 4], [50, 8], (5, 2)) @ np.exp(np.outer([-2, -0.25], t))
        fit = opt_dmd(clean * rng.normal(1, 0.08, clean.shape), t)
        assert_allclose(np.sort(fit.eigenvalues), [-2, -0.25], rtol=0.3)


def test_pulses_do_not_hide_a_faint_line_far_above_their_band():
    t = np.arange(3000.0)
    for rng in map(default_rng, range(2)):
        pulses = np.exp(-(np.subtract.outer(t, rng.uniform(0, 3000, 10)) ** 2) / 30).sum(axis=1)
        fit = opt_dmd(pulses + 0.002 * np.sin(1.7 * t) + rng.normal(0, 0.004, len(t)), t)
        assert abs(fit.eigenvalues - 1.7j).min() < 1e-3


def softening(t, seed=0):
    """A ring-down whose frequency creeps up as it dies."""
    size = np.exp(-t / 500)
    return size * np.sin(0.3 * t + 3 * size**2 + 4e-6 * t**2) + default_rng(seed).normal(0, 1e-3, len(t))


@pytest.mark.parametrize("seed", range(2))
def test_a_ring_down_that_drifts_is_called_one_line_and_not_forecast_to_grow(seed):
    t = np.arange(1200.0)
    X = softening(t, seed)
    fit = opt_dmd(X, t)
    assert fit.residual < 0.02
    assert "one line" in fit.message
    assert abs(fit.predict(t + 1500)).max() < 2 * abs(X[-100:]).max()


def test_a_line_that_carries_the_record_is_kept_although_it_starts_late():
    t = np.arange(1500.0)
    size = scipy.special.expit((t - 300) / 40)
    X = size * np.cos(0.2 * t + np.arange(3)[:, None]) + default_rng(0).normal(0, 1e-3, (3, 1500))
    assert opt_dmd(X, t).explained > 0.75


# What is plain to the eye -----------------------------------------------------------------------------------


def plain_terms(rng, m):
    """One to three lines, ring-downs or decays that m samples resolve, each in its own third of the band."""
    omega = (np.arange(3) + rng.uniform(0.3, 0.7, 3)) * 0.9
    rates = -rng.choice([0, 1], 3) * rng.uniform(2, 8, 3) / m
    if rng.random() < 0.5:
        omega[0], rates[0] = 0, -rng.uniform(3, 15) / m
    return rng.permutation(rates + 1j * omega)[: rng.integers(1, 4)]


@settings(max_examples=60)
@given(seeds, st.sampled_from(["white", "red", "rounding"]), st.sampled_from([1, 3, 40]), st.booleans())
def test_the_bare_call_follows_any_sum_that_stands_well_above_its_noise(seed, kind, n, is_even):
    rng = default_rng(seed)
    m = int(rng.integers(60, 600))
    t = np.arange(m) + (0 if is_even else rng.uniform(-0.3, 0.3, m))
    alpha = plain_terms(rng, m)
    phases = np.where(alpha.imag, rng.uniform(0, 7, (n, len(alpha))), 0)
    clean = (rng.uniform(1, 2, phases.shape) * np.exp(1j * phases) @ np.exp(np.outer(alpha, t))).real
    clean += rng.uniform(-50, 50, (n, 1))
    size = rng.uniform(0.003, 0.04)
    X = {
        "white": clean + size * rng.normal(size=clean.shape),
        "red": clean + size * red(rng, n, t, 3),
        "rounding": 3 * size * np.round(clean / (3 * size)),
    }[kind]
    fit = opt_dmd(X, t)
    assert explained_by(fit, clean, t) > 0.95
    assert abs(fit.predict(1.2 * m) - clean[:, -1]).max() < 15
    if kind != "rounding":  # which gives a wave true harmonics
        assert len(fit.eigenvalues) <= 2 * len(alpha) + 3


@pytest.mark.parametrize("noise", [0, 0.15])
def test_a_cooling_curve_in_whole_degrees_is_forecast_to_its_plateau(noise):
    t = np.arange(900.0)
    for rng in map(default_rng, range(4)):
        rate = -rng.uniform(4, 9) / 900
        fit = opt_dmd(np.round(21 + 70 * np.exp(rate * t) + rng.normal(0, noise, 900)), t)
        assert fit.predict(1400.0) == pytest.approx(21, abs=0.6)


def test_a_brief_decay_in_a_long_record_is_found():
    t = np.arange(8000.0)
    assert error(opt_dmd(default_rng(0).normal(2 + np.exp(-t / 6), 0.02), t).eigenvalues, [0, -1 / 6]) < 0.02


def test_a_ring_down_that_is_rounded_to_silence_gets_no_terms_for_its_rounding():
    t = np.arange(1400.0)
    for rng in map(default_rng, range(3)):
        X = np.round(40 * np.exp(-t / 12) * np.cos(0.5 * t + rng.uniform(0, 7)) + rng.normal(0, 0.1, 1400))
        assert len(opt_dmd(X, t).eigenvalues) == 2


@pytest.mark.parametrize(("n", "m", "count"), [(1, 900, 36), (200, 32, 11), (200, 90, 30)])
def test_many_like_tones_do_not_pass_for_white_noise(n, m, count):
    rng = default_rng(0)
    omega = 3 * (np.arange(count) + rng.uniform(0.35, 0.65, count)) / count
    X = np.cos(np.outer(omega, range(m)) + rng.uniform(0, 7, (n, count, 1))).sum(axis=1)
    assert error(opt_dmd(rng.normal(X, 0.05), 1).eigenvalues, 1j * np.r_[omega, -omega]) < 0.01


@pytest.mark.parametrize(
    "more", [lambda x: [x, 0 * x], lambda x: [x] * 15, lambda x: np.outer(range(-40, 60), x)]
)
@pytest.mark.parametrize("is_relative", [False, True])
def test_dead_and_copied_channels_change_no_eigenvalue(more, is_relative):
    t = np.arange(36.0)
    for rng in map(default_rng, range(3)):
        x = np.exp(-0.3 * t) + 0.5 * np.exp(-0.08 * t)
        x += rng.normal(0, 0.03 * x if is_relative else 0.004, 36)
        assert error(opt_dmd(more(x), t).eigenvalues, opt_dmd(x, t).eigenvalues) < 1e-6


@pytest.mark.parametrize("places", [[0], [1], [77], [199], [30, 31, 150]])
@pytest.mark.parametrize(("n", "size"), [(1, 4), (1, -9999), (4, 1e30), (300, 1e6)])
def test_outliers_are_named_and_change_no_term(places, n, size):
    X = 2 + np.cos(0.7 * EVEN + np.arange(n)[:, None]) + default_rng(0).normal(0, 0.05, (n, 200))
    expected = opt_dmd(np.delete(X, places, axis=1), np.delete(EVEN, places))
    X[0, places] += size
    fit = opt_dmd(X, EVEN)
    assert [int(k) for k in re.findall(r"snapshot (\d+)", fit.message)] == places
    assert_allclose(fit.predict(EVEN), expected.predict(EVEN), atol=0.01)
    assert len(fit.eigenvalues) == 3
    assert_allclose(
        resample(fit, X, EVEN, trials=5, rng=0).eigenvalues.mean(axis=0), fit.eigenvalues, atol=1e-3
    )
    assert reloaded(fit).message == fit.message


@pytest.mark.parametrize(
    "places", [np.s_[-3:], np.s_[:3], np.s_[90:97], default_rng(0).choice(200, 25, replace=False)]
)
@pytest.mark.parametrize(("n", "weights"), [(1, None), (20, None), (20, "noise")])
def test_flags_are_left_out_however_they_lie_and_also_by_sparsify(places, n, weights):
    clean = 10 + np.cos(0.4 * EVEN + np.arange(n)[:, None])
    X = default_rng(0).normal(clean, 0.1)
    columns = np.arange(200)[places]
    X[columns % n, columns] = -999
    fit = opt_dmd(X, EVEN, weights=weights)
    assert (len(columns) > 5) == (f"and {len(columns) - 5} more" in fit.message)
    for result in fit, sparsify(fit, X, EVEN, 1.0):
        assert_allclose(result.predict(EVEN), clean, atol=0.12)


def test_a_flag_in_one_of_several_records_is_named_with_its_record_and_left_out():
    first, second = tone(EVEN, 0.1), tone(EVEN[:120], 0.1, seed=1)
    second[30] = -999
    fits = joint_dmd([(first, EVEN), (second, EVEN[:120])])
    assert "snapshot 30 of record 1" in fits[0].message
    assert_allclose([fit.amplitudes for fit in fits], 0.5, atol=0.03)


@pytest.mark.parametrize(("period", "m", "noise"), [(12, 120, 0.05), (7, 364, 0.02), (7, 140, 1e-4)])
def test_peaks_that_recur_are_a_season_and_no_outliers(period, m, noise):
    clean = 3.0 + (np.arange(m + period) % period == 5)
    for rng in map(default_rng, range(3)):
        fit = opt_dmd(rng.normal(clean[:m], noise), 1)
        assert_allclose(fit.predict(np.arange(m, m + period)), clean[m:], atol=0.2)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: np.round(20 + 0.7 * np.sin(0.1 * np.arange(500)) + rng.normal(0, 0.05, 500)),
        lambda rng: rng.poisson(0.1, 300),
        lambda rng: np.exp(-np.arange(30) / 6) * rng.normal(1, 0.05, 30),
    ],
    ids=["a rounded wave", "rare counts", "errors in proportion"],
)
def test_the_loudest_samples_of_uneven_noise_are_no_outliers(make):
    for rng in map(default_rng, range(6)):
        assert "Left out" not in opt_dmd(make(rng), 1).message


def test_rare_events_keep_their_mean_and_ten_spikes_hide_no_wave():
    for rng in map(default_rng, range(6)):
        rain = rng.exponential(size=365) * (rng.random(365) < 0.2)
        assert opt_dmd(rain, 1).predict(400.0) == pytest.approx(rain.mean(), rel=0.2)
        X = tone(LONG, 0.1, noise=0.1)
        X[rng.choice(360, 10)] = 9
        assert_allclose(opt_dmd(X, LONG).amplitudes, 0.5, atol=0.03)


@pytest.mark.parametrize("place", [2, 6, 113, 118])
def test_a_small_spike_near_an_end_is_not_fitted_by_steep_terms(place):
    t = EVEN[:120]
    case = picket_fence(default_rng(0), t, 7, 0.003, n=30)
    case.X[3, place] += 2
    fit = opt_dmd(case.X, t)
    assert error(fit.eigenvalues, case.truth) < 1e-3
    assert f"snapshot {place}." in fit.message


def test_three_years_of_seasons_are_found_under_noise_that_the_channels_share():
    t = EVEN[:36]
    for rng in map(default_rng, range(8)):
        shared = 10 + np.cos(np.outer(t, [1, 2, 3]) * np.pi / 6 + rng.uniform(0, 7, 3)) @ [1, 0.7, 0.5]
        assert opt_dmd(rng.normal(rng.normal(shared, 0.1), 0.1, (20, 36)), t).explained > 0.95


def test_many_lines_are_found_where_the_step_grows_fourfold():
    t = np.r_[0:75:0.25, 75:500]
    omega = 2.7 * (np.arange(20) + default_rng(0).uniform(0.3, 0.7, 20)) / 20
    X = default_rng(1).normal(np.cos(np.outer(t, omega) + np.arange(20) ** 2).sum(axis=1), 0.05)
    assert error(opt_dmd(X, t).eigenvalues, 1j * np.r_[omega, -omega]) < 1e-3


@pytest.mark.parametrize("rate", [-0.8, -3])
def test_a_steep_decay_at_the_start_is_no_outlier(rate):
    fit = opt_dmd(default_rng(0).normal(np.cos(EVEN) + 50 * np.exp(rate * EVEN), 1e-3), EVEN)
    assert error(fit.eigenvalues, [1j, -1j, rate]) < 0.01
    assert "outl" not in fit.message


def test_the_first_and_last_of_times_that_repeat_get_no_terms_of_their_own():
    for rng in map(default_rng, range(2)):
        t = rng.uniform(0.002, 0.004, 3000).cumsum()
        X = 4 + np.cos(3 * t + np.arange(2)[:, None]) + rng.normal(0, 1e-3, (2, 3000))
        assert len(opt_dmd(X, t.round(2)).eigenvalues) == 3


@pytest.mark.parametrize("memory", [1e-9, 3])
@pytest.mark.parametrize("start", [-5, 10])
def test_a_straight_trend_is_found_and_forecast(memory, start):
    misses = []
    for rng in map(default_rng, range(10)):
        fit = opt_dmd(start + 0.06 * EVEN + 2 * np.cos(EVEN) + red(rng, 1, EVEN, memory), EVEN)
        misses.append(abs(fit.select(fit.frequencies == 0).predict(260.0).item() - start - 0.06 * 260))
    assert sorted(misses)[-2] < 2
    exact = opt_dmd(start + 0.06 * EVEN, EVEN)
    assert sorted(exact.powers) == [0, 1]
    assert exact.predict(1e4) == pytest.approx(start + 600)
    assert not opt_dmd(start + 0.06 * EVEN, EVEN, growth=(-np.inf, 0)).powers.any()


# Fields, holes and forecasts --------------------------------------------------------------------------------


def distance_to(fit, alpha):
    """How far the worst placed of some true eigenvalues is from any that was found."""
    return abs(np.subtract.outer(alpha, fit.eigenvalues)).min(axis=1, initial=np.inf).max()


SOLUTIONS = {
    "a viscous shock": lambda x, t: 1 - np.tanh((x - 0.2 - 0.6 * t) / 0.08),
    "a spreading drop": lambda x, t: np.exp(-((x - 0.4) ** 2) / (0.004 + 0.1 * t)) / np.sqrt(0.04 + t),
    "a drifting pulse": lambda x, t: np.exp(-(((x - 0.2 - 0.5 * t) / (0.1 + 0.05 * t)) ** 2)),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_smooth_field_with_a_little_noise_is_more_than_its_mean(name):
    t = np.linspace(0, 1, 90)
    clean = SOLUTIONS[name](np.linspace(0, 1, 70)[:, None], t)
    for rng in map(default_rng, range(2)):
        assert explained_by(opt_dmd(rng.normal(clean, 0.01 * clean.std()), t), clean, t) > 0.99


@pytest.mark.parametrize(("n", "m"), [(40, 30), (200, 50)])
def test_a_short_transient_in_white_noise_keeps_all_its_terms(n, m):
    t = np.linspace(0, 1, m)
    for rng in map(default_rng, range(3)):
        case = waves(rng, t, rng.uniform(0.9, 1.1, 3) * [-1.5, -2 + 7j, -4 + 17j], n, 0.05)
        assert error(opt_dmd(case.X, t).eigenvalues, case.truth) < 0.5


def weather(rng, n, t, memory=20):
    """Noise of variance 1 that is red in time and smooth across the channels, on a faint white floor."""
    x = np.linspace(0, 1, n)
    noise = np.exp(-((np.subtract.outer(x, x) / 0.15) ** 2)) @ red(rng, n, t, memory)
    return noise / noise.std() + 0.02 * rng.normal(size=noise.shape)


def seasons(rng, n=30, t=LONG):
    """A mean, a year of 12 steps and its weaker half, under weather."""
    case = waves(rng, t, 2j * np.pi / np.array([12, 6]), n, 0, math.sqrt(n) * np.array([1, 0.4]))
    return Known(15 + case.X + weather(rng, n, t), t, np.r_[0, case.truth])


def test_lines_are_found_under_smooth_red_noise():
    for case in map(seasons, map(default_rng, range(3))):
        assert error(opt_dmd(case.X, case.t).eigenvalues, case.truth) < 5e-3


@pytest.mark.parametrize(
    "hole", [np.s_[4, 100], np.s_[4, 150:175], np.s_[:, 150:175]], ids=["entry", "outage", "gap"]
)
def test_a_hole_changes_no_line(hole):
    for rng in map(default_rng, range(2)):
        case = seasons(rng, 12)
        case.X[hole] = np.nan
        assert error(opt_dmd(case.X, case.t).eigenvalues, case.truth) < 5e-3


@pytest.mark.parametrize("direction", [1, -1], ids=["growing", "shrinking"])
def test_lines_are_found_where_the_step_changes_fortyfold(direction):
    t = np.geomspace(0.03, 1.2, 2000)[::direction].cumsum()
    alpha = 2j * np.pi / np.array([80, 33, 17])
    for rng in map(default_rng, range(2)):
        X = np.cos(np.outer(t, alpha.imag) + rng.uniform(0, 7, 3)) @ [1, 0.8, 0.5] + 0.4 * red(rng, 1, t, 2)
        assert distance_to(opt_dmd(X, t), alpha[:2]) < 4e-3


@pytest.mark.parametrize(
    "function",
    [
        lambda t: (1 + 0.7j * t) ** -2 + 0.4 * np.exp((-0.03 - 1.2j) * t),
        lambda t: (1 + t) ** -1.5 + 0.2 * np.exp(-0.02 * t) * np.cos(t),
    ],
    ids=["complex", "real"],
)
def test_a_power_law_beside_a_line_is_followed_to_eight_digits(function):
    t = np.linspace(0, 100, 600)
    X = function(t)
    assert np.linalg.norm(opt_dmd(X, t).predict(t) - X) < 1e-8 * np.linalg.norm(X)


@pytest.mark.parametrize("growth", [2, 4])
def test_a_faint_term_that_truly_grows_keeps_its_rate_beside_a_close_doublet(growth):
    t = np.arange(800.0)
    alpha = np.array([-4, -5.5, growth]) / 800 + [0.9j, 0.905j, 2.2j]
    X = ([1, 0.8, 0.05 * math.exp(-growth)] @ np.exp(np.outer(alpha, t))).real
    fit = opt_dmd(default_rng(0).normal(X, 1e-3), t)
    assert distance_to(fit, alpha[2:]) < 0.2 / 800
    assert fit.eigenvalue_errors[abs(fit.eigenvalues - alpha[2]).argmin()].real > 0


@pytest.mark.parametrize("n", [3, 10])
def test_fast_waves_at_a_few_uneven_times_are_not_taken_for_white_noise(n):
    """In the order of the samples they look white, and their own power must not count as noise."""
    ranks = []
    for rng in map(default_rng, range(30)):
        t = np.sort(rng.uniform(0, 45, 45))
        alpha = -rng.uniform(0, 0.07, 2) + 1j * rng.uniform([0.5, 1.3], [0.9, 2.8])
        X = 2 + signal(t, alpha, n, 0.03, rng)
        ranks.append(len(opt_dmd(X, t).eigenvalues))
    assert ranks.count(5) >= 27, ranks


def swelling_tide(rng, t):
    """The strongest line swells and fades more slowly than 1,200 samples can resolve."""
    omega = np.array([0.506, 0.524, 0.263, 0.243, 0.496, 1.012])
    terms = np.cos(np.outer(omega, t) + rng.uniform(0, 7, (6, 1)))
    terms[0] *= 1 + 0.15 * np.sin(2 * np.pi * t / 2000 + rng.uniform(0, 7))
    return [1, 0.4, 0.6, 0.35, 0.2, 0.1] @ terms + 0.05 * red(rng, 1, t, 10)[0]


def test_a_side_band_that_grows_takes_over_neither_a_forecast_of_steady_lines_nor_its_band():
    t = np.arange(3600.0)
    for rng in map(default_rng, range(3)):
        X = swelling_tide(rng, t)
        fit = opt_dmd(X[:1200], t[:1200])
        assert np.linalg.norm(fit.predict(t[1200:]) - X[1200:]) < np.linalg.norm(X[1200:] - X[:1200].mean())
        members = resample(fit, X[:1200], t[:1200], trials=10, rng=rng).eigenvalues
        assert 1200 * members.real.max() < 1


def concentrations(rng, n=6):
    """Two decays at a dozen times, with errors in proportion to the values."""
    t = np.array([0.1, 0.3, 0.5, 0.8, 1.2, 1.8, 2.5, 3.5, 5, 6.5, 8, 10])
    clean = rng.uniform([20, 3], [40, 7], (n, 2)) @ np.exp(np.outer([-2, -0.3], t))
    return clean * rng.normal(1, 0.1, clean.shape), t


def test_the_sign_of_a_channel_changes_no_eigenvalue():
    for X, t in map(concentrations, map(default_rng, range(3))):
        expected = opt_dmd(X, t).eigenvalues
        for factor in -1, 1e-6 * np.c_[[1, -1, 1, -1, -1, 1]]:
            assert error(opt_dmd(factor * X, t).eigenvalues, expected) < 1e-4


def test_a_projected_fit_lies_in_the_leading_components_also_with_errors_in_proportion():
    for X, t in map(concentrations, map(default_rng, range(4))):
        fit = opt_dmd(X, t, project=True)
        U = np.linalg.svd(X)[0][:, : len(fit.eigenvalues)]
        assert_allclose(U @ U.T @ fit.modes, fit.modes, atol=1e-9)


@pytest.mark.parametrize("place", [0, 2, 3])
@pytest.mark.parametrize("holes", [0, 0.15])
def test_an_empty_channel_changes_no_term_wherever_it_lies(place, holes):
    rng = default_rng(0)
    X = with_holes(rng, waves(rng, EVEN, [0.8j], 3, 0.1).X, holes)
    fit = opt_dmd(np.insert(X, place, np.nan, axis=0), EVEN)
    assert error(fit.eigenvalues, [0.8j, -0.8j]) < 1e-3
    assert error(fit.eigenvalues, opt_dmd(X, EVEN).eigenvalues) < 1e-7


@pytest.mark.parametrize("missed", [np.s_[0, :25], np.s_[2, 25:], np.s_[1:, 25:]])
@pytest.mark.parametrize("rank", [2, 3, None])
def test_channels_may_miss_one_of_two_distant_bursts(missed, rank):
    t = np.r_[0:25, 300:325] * 1.0
    X = waves(default_rng(0), t, [1.1j], 3, 0.05).X
    X[missed] = np.nan
    assert explained_by(opt_dmd(X, t, rank), X, t) > 0.98


# Hard searches and large problems ---------------------------------------------------------------------------


# For each kind of problem: how to make it, the number of seeds, and how many of those the choice of
# rank may miss. At a given rank none may be missed.
SEARCHES = {
    "six lines": (lambda g: waves(g, EVEN, lines(g, 6, 2.5), 20, 0.05), 3, 0),
    "no two steps alike": (lambda g: waves(g, scattered(g), lines(g, 4, 2), 5, 0.05), 3, 0),
    "many channels": (lambda g: waves(g, scattered(g), lines(g, 5, 2), 150, 0.5), 3, 0),
    "a bin apart": (lambda g: waves(g, EVEN, 1j * (1 + 0.03 * np.arange(5)), 1, 1e-4), 3, 0),
    "long": (lambda g: waves(g, scattered(g, 20_000), lines(g, 4, 2, 20_000), 2, 0.03), 1, 0),
    "thirty pairs": (
        lambda g: waves(g, np.arange(6000.0) + g.uniform(0, 0.5, 6000), lines(g, 30, 2, 6000), 1, 0.02),
        1,
        0,
    ),
    "five hours a day": (FAMILIES["five hours a day"], 10, 2),
    "five short bursts": (FAMILIES["five short bursts"], 10, 0),
    "triplet": (FAMILIES["triplet, one channel"], 50, 12),  # about one in eight lacks a line
}


@pytest.mark.parametrize("kind", SEARCHES)
@pytest.mark.parametrize("give_rank", [True, False])
def test_the_search_fits_as_well_as_the_truth(kind, give_rank):
    make, count, allowed = SEARCHES[kind]
    misses = sum(not beats_the_truth(make(default_rng(seed)), give_rank) for seed in range(count))
    assert misses <= (allowed // 6 if give_rank else allowed)


def test_lines_that_die_early_are_found_at_a_given_rank():
    for rng in map(default_rng, range(15)):
        assert beats_the_truth(waves(rng, scattered(rng, 80), lines(rng, 4, 1.5, 25), 1, 0.05))


def test_the_right_aliases_are_mostly_found_in_five_bursts_of_one_channel():
    misses = 0
    for seed in range(30):
        rng = default_rng(seed)
        case = waves(rng, bursts(rng, 5, 5), 1j * rng.uniform(0.3, 4, 3), 1, 0.03, real=seed % 2)
        misses += not beats_the_truth(case)
    assert misses <= 6


def test_the_rank_of_a_triplet_is_mostly_right():
    cases = (FAMILIES["triplet, one channel"](default_rng(seed)) for seed in range(150))
    assert sum(len(opt_dmd(case.X, case.t).eigenvalues) != len(case.truth) for case in cases) <= 23


@pytest.mark.parametrize(
    ("place", "factor"), [(np.s_[:, -1], 5), (np.s_[:, -4:], 4)], ids=["the last snapshot", "the last four"]
)
def test_loud_noise_at_the_end_of_a_short_field_is_no_growing_term(place, factor):
    t = np.arange(30.0)
    ranks = []
    for rng in map(default_rng, range(100)):
        noise = rng.normal(0, 0.1, (40, 30))
        noise[place] *= factor
        ranks.append(len(opt_dmd(np.cos(0.7 * t + rng.uniform(0, 6, (40, 1))) + noise, t).eigenvalues))
    assert ranks.count(2) >= 92


def test_a_random_walk_is_always_resampled_in_the_longest_blocks():
    t = np.arange(400.0)
    for rng in map(default_rng, range(30)):
        drift = rng.normal(size=900).cumsum()[-400:]
        X = np.cos(0.1 * t) + 0.3 * drift / drift.std()
        assert resample(opt_dmd(X, t, init=[0.1j, -0.1j]), X, t, trials=2, rng=0).block == 400 // 8


def test_the_end_samples_of_blue_noise_are_no_slow_term():
    k = np.arange(400.0)
    ranks = []
    for rng in map(default_rng, range(60)):
        X = 3 + np.cos(0.5 * k + rng.uniform(0, 6, (2, 1))) + np.cos(1.9 * k)
        X += 0.3 * np.diff(rng.normal(size=(2, 400)), prepend=0)
        ranks.append(len(opt_dmd(X, k).eigenvalues))
    assert ranks.count(5) >= 59


def test_a_short_record_of_red_noise_gives_only_its_mean():
    ranks = [len(opt_dmd(5 + red(default_rng(seed), 1, EVEN[:60], 8), 1).eigenvalues) for seed in range(30)]
    assert ranks.count(1) >= 29


@pytest.mark.parametrize("loss", ["squares", "huber"])
def test_many_channels_with_holes_or_outliers_reach_the_weighted_minimum(loss):
    rng = default_rng(0)
    case = waves(rng, np.arange(400.0), lines(rng, 8, 2, 400), 600, 0.3)
    X = with_holes(rng, case.X, 0.1) if loss == "squares" else with_spikes(rng, case.X, 0.02, 3)
    fit = opt_dmd(X, case.t, 16, loss=loss)

    # At the minimum, the clipped errors are orthogonal to the derivatives of the model.
    errors = np.nan_to_num(X - fit.predict(case.t))
    if loss == "huber":
        knee = 2 * np.median(abs(errors))
        errors = np.clip(errors, -knee, knee)
    Phi = np.exp(np.outer(fit.eigenvalues, case.t))
    by_mode = errors @ Phi.T
    by_eigenvalue = np.sum(fit.modes * (errors @ (Phi * case.t / 400).T), axis=0)
    assert max(abs(by_mode).max(), abs(by_eigenvalue).max()) < 1e-5 * np.linalg.norm(errors)


def test_a_large_model_keeps_its_digits_even_if_two_terms_nearly_coincide():
    rng = default_rng(0)
    t = np.arange(1000.0)
    case = waves(rng, t, lines(rng, 30, 3, 1000), 30, 0.1)
    fit = opt_dmd(case.X, t, init=1.0001 * case.truth)
    assert error(fit.eigenvalues, case.truth) < 1e-4
    assert_allclose(fit.predict(t), case.X - left_by(case.X, t, fit.eigenvalues), atol=1e-10)

    nearly_dependent = np.r_[case.truth, -0.01, -0.0100001]
    assert_allclose(
        fit_modes(case.X, t, nearly_dependent).predict(t),
        case.X - left_by(case.X, t, nearly_dependent),
        atol=1e-7,
    )


@pytest.mark.parametrize(
    ("truth", "start"),
    [([-0.2 + 0.3j, -0.2 - 0.3j], [-0.1, -0.4]), ([-0.1, -0.4], [-0.2 + 0.2j, -0.2 - 0.2j])],
)
def test_a_descent_passes_between_two_rates_and_a_pair(truth, start):
    assert error(opt_dmd(signal(alpha=truth), T, init=start).eigenvalues, truth) < 1e-8


# Input and time =============================================================================================


def with_land_and_gaps(X, t):
    X = np.insert(np.pad(X, [(0, 0), (1, 2)], constant_values=np.nan), [0, 3], np.nan, axis=0)
    return X, np.r_[t[0] - 2, t, t[-1] + 2, t[-1] + 4]


def masked(X, t):
    X, t = with_land_and_gaps(X, t)
    return np.ma.array(np.nan_to_num(X, nan=1e30), mask=np.isnan(X)), t


def shuffled(X, t):
    order = default_rng(0).permutation(len(t))
    return X[:, order], t[order]


DISGUISES = {
    "lists": lambda X, t: (X.tolist(), t.tolist()),
    "integers": lambda X, t: (X.astype(np.int16), t.astype(np.uint8)),
    "float32": lambda X, t: (X.astype(np.float32), t.astype(np.float32)),
    "big-endian": lambda X, t: (X.astype(">f8"), t.astype(">f8")),
    "strided": lambda X, t: (np.asfortranarray(X.repeat(2, axis=1))[:, ::2], t.repeat(2)[::2]),
    "read-only": lambda X, t: (read_only(X), read_only(t)),
    "objects": lambda X, t: (X.astype(object), t.astype(object)),
    "field": lambda X, t: (X.reshape(2, -1, 2, len(t)), t),
    "DataFrame": lambda X, t: (need("pandas").DataFrame(X).rename(index="c{}".format).convert_dtypes(), t),
    "DataArray": lambda X, t: tuple(map(need("xarray").DataArray, (X, t))),
    "land and gaps": with_land_and_gaps,
    "masked": masked,
    "unsorted": shuffled,
    "repeated": lambda X, t: (np.tile(X, 2), np.tile(t, 2)),
    "column": lambda X, t: (X, t[:, None]),
    "datetime64": lambda X, t: (X, np.datetime64("2020-01-01", "ns") + t.astype("m8[s]")),
    "datetimes": lambda X, t: (X, [datetime.datetime.fromtimestamp(x, datetime.timezone.utc) for x in t]),
    "timedelta64": lambda X, t: (X, (1000 * t).astype("m8[ms]")),
    "shifted": lambda X, t: (X, t + 1.7e9),
    "huge": lambda X, t: (X * 1e200, t),
    "tiny": lambda X, t: (X * 1e-200, t),
}


@pytest.mark.parametrize("n", [8, 160])
@pytest.mark.parametrize("name", DISGUISES)
def test_disguised_input_gives_the_same_answer(name, n):
    X, t = np.rint(1000 * signal(n=n, noise=0.05)), 2.0 * np.arange(len(T))
    given_X, given_t = DISGUISES[name](X, t)
    before = pickle.dumps((given_X, given_t))
    plain = np.ma.filled(given_X.astype(float), np.nan) if name == "masked" else np.array(given_X, float)
    for method in [*VARIANTS, lambda X, t, rank: fit_modes(X, t, TRUTH / 10)]:
        fit, clean = method(given_X, given_t, 5), method(X, t, 5)
        assert_allclose(fit.eigenvalues, clean.eigenvalues, atol=1e-9)
        assert fit.residual == pytest.approx(clean.residual, rel=1e-8)
        check_model(fit, plain, given_t)
    assert error(initial_eigenvalues(given_X, given_t, 5), initial_eigenvalues(X, t, 5)) < 1e-9
    assert choose_rank(given_X, "energy") == choose_rank(X, "energy")
    s = pod(given_X, 5).s
    assert_allclose(s / s[0], (expected := np.linalg.svd(X, compute_uv=False)[:5]) / expected[0])
    assert pickle.dumps((given_X, given_t)) == before


def test_nanoseconds_neither_round_nor_overflow():
    step = need("pandas").Timedelta("1500ns")
    assert exact_dmd([8, 4, 2, 1], step).discrete_eigenvalues(1.5e-6) == pytest.approx([0.5])
    dates = np.arange("1700", "2401", dtype="M8[Y]").astype("M8[s]")
    wave = np.cos(2e-8 * (dates - dates[0]).astype(float))
    assert opt_dmd(wave[:324], dates[:324].astype("M8[ns]"), 2).predict(dates[-1]) == pytest.approx(wave[-1])


@settings(max_examples=12)
@given(seeds, st.sampled_from([1e-200, 1, 1e200]), st.sampled_from([1e-9, 1, 1e6]), st.integers(0, 2))
def test_units_order_and_layout_change_nothing(seed, size, unit, axis):
    t = uneven(seed=seed)
    X = signal(t, n=6, noise=0.05, seed=seed)
    other, times = shuffled(size * X, unit * t)
    other = np.moveaxis(other.reshape(2, 3, -1), -1, axis)
    fit, clean = opt_dmd(other, times, 5, axis=axis), opt_dmd(X, t, 5)
    assert_allclose(fit.eigenvalues * unit, clean.eigenvalues, atol=1e-7)
    assert_allclose(fit.amplitudes / size, clean.amplitudes, rtol=1e-6)
    assert_allclose(fit.eigenvalue_errors * unit, clean.eigenvalue_errors, rtol=1e-5)
    check_model(fit, other, times)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": signal().T}, "pass axis=0"),
        ({"X": signal() * np.r_[np.inf, np.ones(75)]}, "infinity"),
        ({"X": signal(n=200) * np.r_[np.inf, np.ones(75)]}, "infinity"),
        ({"X": np.zeros((0, 76))}, "empty"),
        ({"X": np.zeros((3, 76))}, "all zero"),
        ({"X": np.full((200, 76), np.nan)}, "all zero or NaN"),
        ({"X": signal().astype(str)}, "text"),
        ({"X": [[1, 2], [3]]}, "ragged"),
        ({"t": T * np.nan}, "t contains NaN"),
        ({"t": 0 * T}, "distinct"),
        ({"t": -1}, "step"),
        ({"t": T + 1j}, "real numbers"),
        ({"rank": 0}, "positive integer"),
        ({"rank": 2.0}, "positive integer"),
        ({"rank": True}, "positive integer"),
        ({"rank": 70}, "rank.*70"),
        ({"axis": 2}, "axis"),
        ({"axis": 1.0}, "an integer or a name"),
        ({"X": 3.0}, "scalar"),
        ({"X": scipy.sparse.csr_matrix(signal())}, r"X\.toarray"),
        ({"X": np.linalg.svd(signal())}, r"as POD\(U, s, Vh\)"),
        ({"X": {"u": signal()}}, "pass one of them"),
        ({"X": np.full((2, 76), None)}, "must hold numbers"),
        ({"t": T.reshape(4, 19)}, "vector of times"),
        ({"t": [datetime.timedelta(1), *T[1:]]}, "mixes kinds"),
        ({"t": np.arange(76).astype("m8[M]")}, "months and years vary"),
    ],
)
@pytest.mark.parametrize("method", [*VARIANTS, initial_eigenvalues])
def test_bad_data_are_named(method, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        method(**({"X": signal(), "t": T, "rank": 5} | change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "hubber"}, "one of 'squares', 'huber'"),
        ({"jacobian": "Kaufmann"}, "jacobian must be"),
        ({"project": "no"}, "project must be"),
        ({"tol": -1}, "tol must"),
        ({"tol": "tight"}, "tol must be a real number"),
        ({"growth": (np.inf, np.inf)}, "no range"),
        ({"init": np.ones((2, 3))}, "flat sequence"),
        ({"weights": np.zeros(76)}, "not all zero"),
        ({"weights": np.full(76, np.inf)}, "finite"),
        ({"X": pod(signal(), 5), "loss": "huber"}, "pass the snapshots"),
        ({"X": pod(signal(), 5), "window": (0, 1)}, "POD does not hold"),
        ({"max_iter": 1.5}, "max_iter must"),
        ({"frequency": (0, 1e9)}, "too wide"),
        ({"frequency": (-1, 1)}, "no range"),
        ({"frequency": 3}, "two numbers"),
        ({"growth": (1, 0)}, "no range"),
        ({"growth": (100, 200)}, "overflows"),
        ({"growth": (-np.inf, -1e300)}, "unit of t"),
        ({"frequency": (1e300, np.inf), "rank": 4}, "unit of t"),
        ({"init": [1e300, 1, 2, 3, 4]}, "unit of t"),
        ({"frequency": (0.1, 1)}, "odd number"),
        ({"growth": (0, 0), "fixed": [0], "rank": 4}, "odd number"),
        ({"growth": (0, 0), "frequency": (0, 0)}, "no room"),
        ({"fixed": [0, 1j, 2j], "rank": 3}, "counts the 5 fixed"),
        ({"noise": "red"}, "noise must be"),
        ({"confluent": "yes"}, "confluent must be"),
        ({"weights": "variance"}, 'numbers or "noise"'),
        ({"window": (0.5, 0.1)}, "no range"),
        ({"window": (-0.5, 0.1)}, "no range"),
        ({"accuracy": -1, "rank": None}, "accuracy must"),
        ({"init": [1j, -1j]}, "does not match"),
        ({"init": [np.nan] * 5}, "finite"),
        ({"weights": np.ones(8)}, "do not broadcast"),
        ({"weights": np.broadcast_to(1.0, (10**6, 10**6))}, "limit"),
        ({"weights": -np.ones(76)}, "non-negative"),
        ({"weights": T < 0.5}, "can determine"),
        ({"X": signal(real=False), "conjugate_pairs": True}, "needs real data"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        opt_dmd(**({"X": signal(), "t": T, "rank": 5} | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, fit: exact_dmd(X, T, Y=X[:, 1:]), "Y must have the shape"),
        (lambda X, fit: exact_dmd(pod(X), T, Y=X), "both as arrays"),
        (lambda X, fit: initial_eigenvalues(X, T, 6), "rank 5 only"),
        (lambda X, fit: fit_modes(X, T), "eigenvalues is empty"),
        (lambda X, fit: separate_dmd(pod(X), T, 2), "POD does not hold"),
        (lambda X, fit: joint_dmd(5), "list of pairs"),
        (lambda X, fit: pod(X, 9), "exceeds the 8"),
        (lambda X, fit: choose_rank(X, fraction=0.9), "fraction with the other rules"),
        (lambda X, fit: resample(fit.eigenvalues, X, T), "must be a DMD"),
        (lambda X, fit: resample(fit, X[1:], T), "data that were fitted"),
        (lambda X, fit: resample(fit, X, T, fraction=0.05), "still determine"),
        (lambda X, fit: resample(fit, X, T, trials=2).band(T, 95), "as 0.95 does"),
        (lambda X, fit: fit.discrete_eigenvalues(np.datetime64("2020-01-01")), "not a date"),
        (lambda X, fit: opt_dmd(X[0], T, 5).system_matrix(), "fewer modes"),
        (lambda X, fit: varpro(X.T, lambda alpha: X.T, [1.0]), "the pair"),
        (lambda X, fit: varpro(X.T, lambda alpha: (X.T, X.T), [1.0]), "with pattern"),
        (lambda X, fit: varpro(X.T, exponentials, [-1.0], pattern=[(0, 1)]), "pattern must hold"),
        (lambda X, fit: varpro(X.T, exponentials, []), "non-empty"),
        (lambda X, fit: varpro(0 * X.T, exponentials, [-1.0]), "not all zero"),
        (lambda X, fit: varpro(X[0], exponentials, -np.arange(40.0)), "too few"),
    ],
)
def test_bad_arguments_of_the_other_functions_are_named(call, message):
    X = signal()
    with pytest.raises((ValueError, TypeError), match=message):
        call(X, opt_dmd(X, T, 5))


def test_matrices_objects_and_months_are_taken_at_their_values():
    X = signal(alpha=COMPLEX, real=False)
    for disguised in X.view(np.matrix), X.astype(object):
        assert error(opt_dmd(disguised, T, 3).eigenvalues, COMPLEX) < 1e-9
    months = np.arange("2001-01", "2006-01", dtype="M8[M]")
    days = (months.astype("M8[D]") - months[0]).astype(float)
    assert_allclose(opt_dmd(np.cos(2 * np.pi * days / 365), months, 2, time_unit="D").periods, [365, -365])


def test_no_output_and_no_dependence_on_global_state(capsys):
    X, state = signal(n=200, noise=0.1), pickle.dumps(np.random.get_state())
    with np.errstate(all="raise"):
        fit = opt_dmd(X, T)
        resample(fit, X, T, trials=3)
    assert capsys.readouterr() == ("", "")
    assert pickle.dumps(np.random.get_state()) == state
    assert_array_equal(opt_dmd(X, T, progress=True).eigenvalues, fit.eigenvalues)
    resample(fit, X, T, trials=3, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert all(stage in err for stage in ("compressing", "choosing the rank", "resampling 3/3\n"))


# Labels and time --------------------------------------------------------------------------------------------


DAYS = np.arange(60.0)
DATES = np.datetime64("2020-03-01", "ns") + DAYS.astype("timedelta64[D]")
DAY = 86400


def two_waves(days=DAYS, shape=(4, 5), noise=0.0):
    """A field, time first, with periods of 7 and 17 days."""
    rng = default_rng(0)
    series = [wave(2 * np.pi * days / period) for period in (7, 17) for wave in (np.cos, np.sin)]
    X = np.tensordot(np.transpose(series), rng.normal(size=(4, *shape)), 1)
    return X + noise * rng.normal(size=X.shape)


def check_periods(fit, unit=1, rtol=1e-6):
    assert_allclose(np.sort(fit.periods[fit.frequencies > 0]) / unit, [7, 17], rtol=rtol)


def data_array(noise=0.0, time=DATES):
    coords = {"time": time, "lat": [-30.1, -10.1, 10.1, 30.1], "lon": np.arange(5)}
    return need("xarray").DataArray(two_waves(noise=noise), coords, tuple(coords), name="v")


def data_frame(index=DATES, width=3, noise=0.0):
    columns = [f"c{k}" for k in range(width)]
    return need("pandas").DataFrame(two_waves(shape=(width,), noise=noise), index, columns)


@pytest.fixture
def astropy_time():
    """The module astropy.time, kept from looking for new leap seconds."""
    with need("astropy.utils.iers").conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(leap-second|dubious year)")
        yield need("astropy.time")


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lat", "time", "lon"), ("lon", "lat", "time")])
def test_a_data_array_gives_its_times_and_their_axis(order):
    data = data_array().transpose(*order)
    fit = opt_dmd(data, rank=4)
    check_periods(fit, DAY)
    assert_allclose(fit.predict(data.time), data, atol=1e-7)
    check_periods(opt_dmd(data, 1, 4))
    check_periods(exact_dmd(data, rank=4, axis="time", time_unit="h"), 24)
    assert pod(data, 4).Vh.shape == (4, 60)
    assert choose_rank(data) == 4


def test_time_is_known_by_type_name_or_attributes():
    data = data_array()
    check_periods(opt_dmd(data.rename(time="when"), rank=4), DAY)
    check_periods(opt_dmd(data.assign_coords(time=DAYS), rank=4))
    check_periods(opt_dmd(data.drop_vars("time"), 1, 4))
    track = data.drop_vars("time").rename(time="obs").assign_coords(time=("obs", DATES))
    check_periods(opt_dmd(track, rank=4), DAY)

    undecoded = data.rename(time="k").assign_coords(k=("k", DAYS, {"units": "days since 2020-03-01"}))
    fit = opt_dmd(undecoded, rank=4)
    check_periods(fit)
    assert_allclose(fit.discrete_eigenvalues(np.timedelta64(1, "D")), np.exp(fit.eigenvalues))
    with pytest.raises(ValueError, match="days since"):
        opt_dmd(undecoded, rank=4, time_unit="h")


def test_frames_and_series_have_time_down_their_index():
    square = data_frame(width=60)
    for t, unit in (None, DAY), (square.index, DAY), (DAYS, 1), (1, 1):
        check_periods(opt_dmd(square, t, 4), unit)
    check_periods(opt_dmd(square.T, rank=4), DAY)
    check_periods(opt_dmd(square["c0"], rank=4), DAY)
    numbered = data_frame(DAYS, 60)
    check_periods(opt_dmd(numbered, rank=4))
    check_periods(opt_dmd(numbered, numbered.index, 4))
    check_periods(opt_dmd(numbered, 1, 4, axis="index"))


def test_labels_yield_to_an_axis_and_to_times_that_contradict_them():
    pandas, xarray = need("pandas"), need("xarray")
    X = two_waves(shape=(60,)).T
    check_periods(opt_dmd(pandas.DataFrame(X[:9]), DAYS, 4))
    check_periods(opt_dmd(xarray.DataArray(X), DAYS, 4))
    check_periods(opt_dmd(pandas.DataFrame(X, DATES), 1, 4, axis=1))
    check_periods(opt_dmd(pandas.DataFrame(X[:9], DATES[:9]), DAYS, 4))
    check_periods(opt_dmd(pandas.DataFrame(X, DATES, DAYS), DAYS, 4))
    data = xarray.DataArray(X, {"time": DAYS, "x": DAYS})
    check_periods(opt_dmd(data, data.x, 4))


def test_labels_that_do_not_tell_are_refused():
    data = data_array()
    with pytest.raises(TypeError, match="t is missing"):
        opt_dmd(data.values, rank=4)
    with pytest.raises(TypeError, match="t is missing"):
        opt_dmd(data.drop_vars("time"), rank=4)
    with pytest.raises(ValueError, match="single out"):
        opt_dmd(data.assign_coords(lon=np.arange(5).astype("timedelta64[s]")), rank=4)
    with pytest.raises(ValueError, match="single out"):
        opt_dmd(data.drop_vars(["time", "lon"]).rename(time="k"), rank=4)
    with pytest.raises(ValueError, match="'lat', 'lon'"):
        opt_dmd(data, rank=4, axis="day")
    with pytest.raises(ValueError, match="single out"):
        opt_dmd(data.drop_vars("time").rename(time="k"), 1, 4)
    with pytest.raises(ValueError, match="time_unit"):
        opt_dmd(data, rank=4, time_unit="M")


@pytest.mark.parametrize("dates", [DATES, DATES.astype("datetime64[D]").tolist(), DATES - DATES[0]])
def test_a_column_of_dates_gives_the_times_and_is_no_channel(dates):
    X = two_waves(shape=(2,))
    columns = {"a": X[:, 0], "when": dates, "b": X[:, 1]}
    frame = need("pandas").DataFrame(columns)
    for t in None, frame["when"]:
        fit = opt_dmd(frame, t, 4)
        check_periods(fit, DAY)
        assert_allclose(fit.predict(frame["when"]), X, atol=1e-7)
    with pytest.raises(TypeError, match="'when', 'until'"):
        opt_dmd(need("pandas").DataFrame(columns | {"until": dates}), 1, 4, axis=0)


def test_a_column_of_numbers_is_the_time_only_if_it_is_called_so_and_agrees():
    X = two_waves(shape=(2,))
    frame = need("pandas").DataFrame({"a": X[:, 0], "Time": DAYS, "b": X[:, 1]})
    for t in None, frame["Time"]:
        assert_allclose(opt_dmd(frame, t, 4).predict(DAYS), X, atol=1e-7)
    temperatures = need("pandas").DataFrame({"t": X[:, 0], "b": X[:, 1]})
    for t in DAYS, None:
        with pytest.raises(ValueError, match="does not rise"):
            opt_dmd(temperatures, t, 4, axis=0)
    assert_allclose(opt_dmd(temperatures.rename(columns={"t": "T"}), DAYS, 4).predict(DAYS), X, atol=1e-7)


def test_weights_align_by_name_and_by_label():
    data = data_array(noise=0.3)
    w = data.lat.copy(data=[1.0, 5, 0.2, 9]) * data.lon.copy(data=[3.0, 1, 1, 7, 2])
    expected = opt_dmd(data.values, 1, 4, axis=0, weights=w.values).eigenvalues
    for weights in w, w.T, w[::-1], w.to_pandas().T, w.drop_vars("lon").T:
        assert_allclose(opt_dmd(data, 1, 4, weights=weights).eigenvalues, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="dimension 'lat'"):
        opt_dmd(data, 1, 4, weights=w.assign_coords(lat=w.lat + 1))
    with pytest.raises(ValueError, match="dimension 'depth'"):
        opt_dmd(data, 1, 4, weights=need("xarray").DataArray(np.ones(5), dims="depth"))


def test_a_series_of_weights_finds_its_axis():
    pandas, frame = need("pandas"), data_frame(noise=0.3)
    by_time = np.linspace(1, 9, 60)
    cases = [
        (pandas.Series({"c2": 9, "c0": 1, "other": 4, "c1": 0.1}), [1, 0.1, 9]),
        (pandas.Series(by_time, DATES)[::-1], by_time[:, None]),
    ]
    for labelled, plain in cases:
        expected = opt_dmd(frame.values, 1, 4, axis=0, weights=plain).eigenvalues
        assert_allclose(opt_dmd(frame, 1, 4, weights=labelled).eigenvalues, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="one weight for each label"):
        opt_dmd(frame, 1, 4, weights=pandas.Series({"c0": 1, "c1": 2, "c9": 3}))


def test_rearranged_labels_are_noticed_in_successors_and_in_data_given_again():
    data = data_array(noise=0.01)[..., :4]
    fit = opt_dmd(data, rank=4, time_unit="D")
    check_periods(sparsify(fit, data, data.time, 1e-3), rtol=1e-2)
    assert_allclose(
        resample(fit, data, data.time, trials=3, rng=0).eigenvalues[0], fit.eigenvalues, atol=1e-2
    )
    for other in data.transpose("time", "lon", "lat"), data[:, ::-1]:
        with pytest.raises(ValueError, match="another order"):
            sparsify(fit, other, data.time, 1e-3)
        with pytest.raises(ValueError, match="another order"):
            exact_dmd(data[:-1], 1, 4, Y=other[1:])


@pytest.mark.parametrize(("unit", "per_day"), [("W", 1 / 7), ("D", 1), ("m", 1440), ("ms", 1000 * DAY)])
def test_dates_and_durations_count_in_the_time_unit(unit, per_day):
    X = two_waves()
    for t in DATES, DATES - DATES[0], DATES.astype("datetime64[s]").tolist():
        fit = opt_dmd(X, t, 4, axis=0, time_unit=unit)
        check_periods(fit, per_day)
        assert_allclose(fit.predict(t[9]), X[9], atol=1e-7)
    check_periods(opt_dmd(X, datetime.timedelta(days=1), 4, axis=0, time_unit=unit), per_day)
    assert_allclose(fit.discrete_eigenvalues(np.timedelta64(1, "D")), np.exp(per_day * fit.eigenvalues))


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "all_leap", "julian", "standard"])
@pytest.mark.parametrize("start", ["0001-02-01 06:00", "1582-09-20", "2300-02-01"])
def test_model_calendars_count_their_own_days(calendar, start):
    cftime = need("cftime")
    times = cftime.num2date(np.arange(400), f"days since {start}", calendar)
    fit = opt_dmd(data_array(time=times[:60]), rank=4, time_unit="D")
    check_periods(fit)
    assert_allclose(fit.predict(times[-1]), two_waves(np.array([399.0]))[0], atol=1e-6)
    assert_allclose(fit.predict(fit.t0), two_waves()[0], atol=1e-7)
    assert calendar == "standard" or fit.t0 == times[0]
    with pytest.raises(TypeError, match="calendar"):
        fit.predict(cftime.datetime(2000, 1, 1, calendar="noleap" if calendar == "360_day" else "360_day"))


def test_periods_count_from_their_start():
    months = need("pandas").period_range("2001-01", periods=60, freq="M")
    days = np.arange("2001-01", "2006-01", dtype="datetime64[M]").astype("datetime64[D]").astype(float)
    series = need("pandas").Series(np.cos(days / 50), months)
    fit = opt_dmd(series, rank=2, time_unit="D")
    assert_allclose(fit.eigenvalues, [0.02j, -0.02j], atol=1e-10)
    assert_allclose(fit.predict(months[7]), series.iloc[7])


def test_zoned_and_naive_dates_are_not_mixed():
    pandas, X = need("pandas"), two_waves()
    naive = pandas.DatetimeIndex(DATES)
    zoned = naive.tz_localize("UTC").tz_convert("Europe/Paris")  # summer time begins within the record
    forms = zoned, pandas.Series(zoned), list(zoned), zoned.to_pydatetime(), data_array(time=zoned).time
    for t in forms:
        fit = opt_dmd(X, t, 4, axis=0)
        check_periods(fit, DAY)
        assert_allclose(fit.predict(zoned.tz_convert("America/Lima")), X, atol=1e-7)
        with pytest.raises(TypeError, match="time zone"):
            fit.predict(naive)
    with pytest.warns(UserWarning, match="UTC"):
        assert_allclose(fit.predict(DATES), X, atol=1e-7)
    with pytest.raises(TypeError, match="time zone"):
        opt_dmd(X, naive, 4, axis=0).predict(zoned)
    with pytest.raises(TypeError, match="time zone"):
        opt_dmd(X, [*zoned[:30], *naive[30:]], 4, axis=0)
    with pytest.raises(ValueError, match="NaT"):
        opt_dmd(X, [*zoned[:59], pandas.NaT], 4, axis=0)


def test_astropy_dates_count_leap_seconds_and_change_scale(astropy_time):
    start = astropy_time.Time("2016-12-31 23:59:30", scale="utc")
    times = start + astropy_time.TimeDelta(DAYS, format="sec")
    fit = opt_dmd(two_waves(), times, 4, axis=0)
    check_periods(fit)
    assert abs((fit.t0 - start).sec) < 1e-8
    for t in times, times.tt, list(times.tdb):
        assert_allclose(fit.predict(t), two_waves(), atol=1e-6)
    with pytest.raises(TypeError, match="astropy"):
        fit.predict(DATES)
    ancient = astropy_time.Time(2e6 + DAYS, format="jd", scale="tt")
    check_periods(opt_dmd(two_waves(), ancient, 4, axis=0, time_unit="D"))


def test_quantities_are_converted(astropy_time):
    units, X = need("astropy.units"), two_waves()
    for t in (
        DAYS * units.day,
        list(24 * DAYS * units.hour),
        1 * units.day,
        astropy_time.TimeDelta(DAYS * units.day),
    ):
        fit = opt_dmd(X, t, 4, axis=0, time_unit="D")
        check_periods(fit)
        assert_allclose(fit.predict(48 * units.hour), X[2], atol=1e-7)
    with pytest.raises(TypeError, match="bare numbers"):
        opt_dmd(X, DAYS, 4, axis=0).predict(48 * units.hour)


def test_a_quantity_that_is_no_time_counts_in_its_own_unit():
    units, X = need("astropy.units"), two_waves()
    for t in DAYS * units.m, 1 * units.m, list(DAYS * units.m):
        fit = reloaded(opt_dmd(X, t, 4, axis=0))
        check_periods(fit)
        assert_allclose([fit.predict(2 * units.m), fit.predict(2)], X[[2, 2]], atol=1e-7)
    for call in fit.predict, fit.discrete_eigenvalues:
        with pytest.raises(ValueError, match="'km'"):
            call(2 * units.km)


def test_loadmat_gives_data_and_times_but_no_options(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"X": two_waves(), "t": DAYS, "dt": 1.0, "rank": 4})
    file = scipy.io.loadmat(tmp_path / "x.mat")
    for t in file["t"], file["dt"]:
        check_periods(opt_dmd(file["X"], t, file["rank"].item(), axis=0))
    with pytest.raises(TypeError, match="positive integer"):
        opt_dmd(file["X"], 1, file["rank"], axis=0)


COUNT = np.arange(60.0)
CIRCLE = {"a": np.cos(COUNT / 2), "b": np.sin(COUNT / 2)}


def test_a_column_called_time_is_no_channel_however_the_times_are_given():
    frame = need("pandas").DataFrame({"time": 24 * COUNT} | CIRCLE)
    fits = (
        opt_dmd(frame, 1, 2),
        opt_dmd(frame, frame["time"] / 24, 2),
        exact_dmd(frame[:-1], 1, 2, Y=frame[1:]),
    )
    for fit in fits:
        assert fit.modes.shape == (2, 2)
        assert_allclose(fit.eigenvalues, [0.5j, -0.5j], atol=1e-8)
    assert_allclose(opt_dmd(frame[::-1], rank=2).eigenvalues * 24, [0.5j, -0.5j], atol=1e-8)
    assert pod(frame).U.shape == (2, 2)


def test_dates_that_are_spelt_as_integers_are_not_taken_for_times():
    pandas = need("pandas")
    spelt = pandas.date_range("2020-01-01", periods=60).strftime("%Y%m%d").astype(int)
    frame = pandas.DataFrame({"date": spelt} | CIRCLE)
    with pytest.raises(ValueError, match="20200131"):
        opt_dmd(frame, rank=2)
    assert_allclose(opt_dmd(frame, COUNT, 2).eigenvalues, [0.5j, -0.5j], atol=1e-8)
    with pytest.raises(ValueError, match="to_datetime"):
        opt_dmd(CIRCLE["a"], counted_in("day as %Y%m%d.%f", spelt.to_numpy(float)), 2)


def test_undecoded_times_in_another_unit_than_the_fits_are_refused():
    def series(time, **attributes):
        return need("xarray").DataArray(CIRCLE["a"], {"time": ("time", time, attributes)}, "time")

    in_days = series(COUNT, units="days since 2020-01-01")
    in_hours = series(24 * COUNT, units="hours since 2020-01-01")
    fit = opt_dmd(in_days, rank=2)
    assert_allclose(fit.predict(in_days.time), in_days, atol=1e-8)
    with pytest.raises(ValueError, match="hours since"):
        fit.predict(in_hours.time)

    decoded = series(np.datetime64("2020-01-01", "ns") + COUNT.astype("m8[D]"))
    with pytest.raises(ValueError, match="as they were fitted"):
        sparsify(opt_dmd(decoded, rank=2), in_days, gamma=0.1)


def test_the_unit_of_given_eigenvalues_is_not_dropped():
    day = need("astropy.units").day
    with pytest.raises(TypeError, match="fixed has a unit"):
        opt_dmd(CIRCLE["a"], COUNT * day, 2, fixed=[0.5j] / day)


def counted_in(units, t=DAYS):
    return need("xarray").DataArray(t, dims="time", attrs={"units": units})


@pytest.mark.parametrize(
    ("units", "code"), [("hours", "h"), (b"weeks since 2000-1-1", "W"), ("minutes", "m")]
)
def test_numbers_in_a_unit_of_the_cf_conventions_count_in_it(units, code):
    X, t = two_waves(), counted_in(units)
    for fit in opt_dmd(X, t, 4, axis=0), opt_dmd(X, t, 4, axis=0, time_unit=code):
        assert_allclose(fit.predict(np.timedelta64(3, code)), X[3], atol=1e-7)
    with pytest.raises(ValueError, match="never converted"):
        opt_dmd(X, t, 4, axis=0, time_unit="us")


@pytest.mark.parametrize(("units", "code"), [("ms", "ms"), ("min", "m"), ("d", "D")])
def test_numbers_in_any_other_unit_keep_its_name_and_take_durations_with_time_unit(units, code):
    X, duration = two_waves(), np.timedelta64(3, code)
    for t in counted_in(units), need("astropy.table").Column(DAYS, unit=units):
        fit = opt_dmd(X, t, 4, axis=0)
        assert fit.to_xarray().periods.units == units
        with pytest.raises(TypeError, match="time_unit"):
            fit.predict(duration)
        assert_allclose(opt_dmd(X, t, 4, axis=0, time_unit=code).predict(duration), X[3], atol=1e-7)


@pytest.mark.parametrize("unit", ["days", "months"])
def test_numbers_from_another_epoch_are_not_predicted(unit):
    X = two_waves()
    fit = reloaded(opt_dmd(X, counted_in(f"{unit} since 2000-01-10"), 4, axis=0))
    for units in f"{unit} since 2000-01-10", "":
        assert_allclose(fit.predict(counted_in(units)), X, atol=1e-7)
    for units in f"{unit} since 2000-01-01", "years since 2000-01-10":
        with pytest.raises(ValueError, match=units):
            fit.predict(counted_in(units))


@pytest.mark.parametrize("method", [opt_dmd, exact_dmd])
def test_a_long_frame_with_named_columns_has_time_down_its_rows(method):
    make, X = need("pandas").DataFrame, two_waves(shape=(5,))
    named = make(dict(zip("abcde", X.T, strict=True)))
    for t in 1, DAYS:
        check_periods(method(named, t, 4))
    with pytest.raises(ValueError, match="as axis"):
        method(named[:5], 1, 2)

    tall = two_waves(shape=(70,)).T
    for frame in make(tall), make({str(day): column for day, column in zip(DAYS, tall.T, strict=True)}):
        with pytest.raises(ValueError, match="as axis"):
            method(frame, 1, 4)
        check_periods(method(frame, DAYS, 4))
        check_periods(method(frame, 1, 4, axis=1))


@pytest.mark.parametrize("title", ["t", "Time (s)", "time_ms", "t [min]", "Elapsed time / h", "time [a.u.]"])
def test_a_column_of_times_beats_the_numbers_of_the_rows(title):
    columns = {title: COUNT / 10} | CIRCLE
    frame = need("pandas").DataFrame(columns)
    frames = frame.drop([3, 9]), frame[::-1], frame.sort_values("a")
    for data in frames:
        fit = opt_dmd(data, rank=2)
        assert fit.modes.shape == (2, 2)
        assert_allclose(fit.eigenvalues, [5j, -5j], atol=1e-7)


def test_row_numbers_are_times_only_where_no_column_may_be():
    frame = need("pandas").DataFrame(CIRCLE | {"t_air": CIRCLE["a"], "lifetime": CIRCLE["b"]}).drop([3, 9])
    fit = opt_dmd(frame, rank=2)
    assert fit.modes.shape == (4, 2)
    assert_allclose(fit.eigenvalues, [0.5j, -0.5j], atol=1e-8)
    with pytest.raises(ValueError, match="row numbers"):
        opt_dmd(frame.assign(Zeit=np.sqrt(frame.index)), rank=2)


def test_a_column_that_is_passed_as_t_is_no_channel():
    frame = need("pandas").DataFrame(CIRCLE | {"depth": 2 * COUNT})
    for t, rate in (frame["depth"], 0.25), (2 * COUNT, 0.25), (frame["depth"] / 2, 0.5):
        fit = opt_dmd(frame, t, 2)
        assert_allclose(fit.eigenvalues.imag, [rate, -rate])
        assert fit.to_xarray().channel.values.tolist() == ["a", "b"]
        assert sparsify(fit, frame, t, 1e-3).residual < 1e-8


@pytest.mark.parametrize(("title", "t"), [("time", DAYS), ("depth", DAYS), ("when", DATES)])
def test_a_column_that_repeats_the_index_is_no_channel(title, t):
    frame = need("pandas").DataFrame(CIRCLE | {title: t}).set_index(title, drop=False)
    fit = opt_dmd(frame, rank=2, time_unit="D")
    assert fit.modes.shape == (2, 2)
    assert_allclose(fit.eigenvalues, [0.5j, -0.5j], atol=1e-8)


# Missing values ---------------------------------------------------------------------------------------------


HOLES = default_rng(1).random((60, 4, 5)) < 0.05


def check_filled_in(X, atol=1e-5):
    """The holes of X are left out, and its other values are those of the two waves."""
    assert_allclose(opt_dmd(X, 1, 4, axis=0).predict(DAYS), two_waves(), atol=atol)


def check_still_packed(X, atol=None):
    with pytest.raises(ValueError, match="reader has not applied"):
        opt_dmd(X, 1, 4, axis=0)


ENCODINGS = {
    "fill value": {"dtype": "f4", "_FillValue": 1e20},
    "missing value": {"dtype": "f8", "_FillValue": None, "missing_value": -9.5},
    "packed": {"dtype": "i2", "_FillValue": -1, "scale_factor": 5e-4, "add_offset": 9.0 - 5},
    "unsigned": {
        "dtype": "i2",
        "_Unsigned": "true",
        "_FillValue": -1,
        "scale_factor": 3e-4,
        "add_offset": -9.0,
    },
}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_netcdf_files_give_the_same_values_through_any_reader_that_unpacks_them(encoding, tmp_path):
    xarray, netcdf, h5py = need("xarray"), need("netCDF4"), need("h5py")
    path = tmp_path / "x.nc"
    data_array().where(~HOLES).to_netcdf(path, encoding={"v": ENCODINGS[encoding]}, engine="netcdf4")
    check_raw = check_still_packed if "scale_factor" in ENCODINGS[encoding] else check_filled_in
    with netcdf.Dataset(path) as file:
        check_periods(opt_dmd(file["v"], file["time"], 4), rtol=1e-3)
        with pytest.raises(TypeError, match="t is missing"):
            opt_dmd(file["v"], rank=4)
        for mask, scale in (True, True), (True, False), (False, True), (False, False):
            file.set_auto_mask(mask)
            file.set_auto_scale(scale)
            (check_filled_in if scale else check_raw)(file["v"], 1e-3)
        with pytest.raises(TypeError, match="one variable"):
            opt_dmd(file, 1, 4)
    with h5py.File(path) as file:
        check_raw(file["v"], 1e-3)
    with xarray.open_dataarray(path, mask_and_scale=False) as raw:
        check_raw(raw, 1e-3)
        check_raw(raw.load(), 1e-3)
    with xarray.open_dataarray(path) as decoded:
        check_filled_in(decoded, 1e-3)


def test_values_that_may_have_been_unpacked_by_hand_are_not_scaled_again():
    data = data_array().where(~HOLES)
    check_still_packed(data.assign_attrs(scale_factor=0.01))
    check_still_packed(data.assign_attrs(add_offset=273.15))
    check_filled_in(data.assign_attrs(scale_factor=1.0, add_offset=0.0))


def write_netcdf(path, stored, t=DAYS, units="days since 2020-03-01", **attributes):
    """A classic file whose variable v holds just these numbers, in as many records as there are."""
    with need("netCDF4").Dataset(
        path, "w", format="NETCDF3_CLASSIC" if path.suffix == ".cdf" else "NETCDF4_CLASSIC"
    ) as file:
        for name, size in ("time", None), ("y", 4), ("x", 5):
            file.createDimension(name, size)
        file.createVariable("time", "f8", ["time"])[:] = t
        file["time"].units = units
        file.createVariable("v", stored.dtype, ["time", "y", "x"])[: len(stored)] = stored
        file["v"].setncatts(attributes)
    return path


def spoiled(value, dtype="f4", scale=1, offset=0):
    stored = np.where(HOLES, value, (two_waves() - offset) / scale)
    return (np.rint(stored) if dtype[0] == "i" else stored).astype(dtype)


PACKED = {"scale_factor": np.float32(1e-3), "add_offset": np.float32(3)}
CONVENTIONS = {
    "double missing value": (spoiled(-999.9), {"missing_value": -999.9}),
    "range": (spoiled(-999), {"valid_range": np.float32([-50, 50])}),
    "minimum": (spoiled(-999), {"valid_min": np.float32(-50.1)}),
    "maximum": (spoiled(999), {"valid_max": np.float32(50)}),
    "packed range": (spoiled(20001, "i2", 1e-3, 3), PACKED | {"valid_range": np.int16([-20000, 20000])}),
    "unwritten integers": (spoiled(-32767, "i2", 1e-3, 3)[:-3], PACKED),
    "unwritten floats": (((two_waves() - 3) * 1000).astype("f4")[:-3], PACKED),
}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed", "ignore:WARNING")
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_fill_values_are_left_out_and_flags_beyond_a_range_once_they_are_masked(convention, tmp_path):
    xarray = need("xarray")
    stored, attributes = CONVENTIONS[convention]
    path, classic = (write_netcdf(tmp_path / name, stored, **attributes) for name in ("x.nc", "x.cdf"))
    with need("netCDF4").Dataset(path) as file:
        check_filled_in(file["v"], 2e-3)
    for file in (
        xarray.open_dataset(path),
        xarray.load_dataset(path),
        xarray.open_dataset(path, chunks={}),
        xarray.open_dataset(classic, engine="scipy"),
    ):
        with file:
            variable = file.v
            if any(name.startswith("valid") for name in attributes):
                for data in variable, file:
                    with pytest.raises(ValueError, match="valid range"):
                        opt_dmd(data, 1, 4)
                variable = variable.where(abs(variable) < 20)
            else:
                assert_allclose(opt_dmd(file, 1, 4).predict(DAYS)[0], two_waves(), atol=2e-3)
            check_filled_in(variable, 2e-3)
    with scipy.io.netcdf_file(classic, mmap=False) as file, pytest.raises(TypeError, match="xarray"):
        opt_dmd(file.variables["v"], 1, 4)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_valid_range_does_not_outlive_arithmetic(tmp_path):
    path = write_netcdf(tmp_path / "x.nc", two_waves(), valid_range=[-50.0, 50.0])
    with need("xarray").open_dataset(path) as file:
        assert_allclose(pod(100 * file.v, 4).s, 100 * pod(two_waves(), 4, axis=0).s)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_several_files_are_joined_by_xarray(tmp_path):
    first = write_netcdf(tmp_path / "a.nc", two_waves()[:30], DAYS[:30])
    restarted = write_netcdf(tmp_path / "b.nc", two_waves()[30:], DAYS[:30], "days since 2020-03-31")
    with need("netCDF4").MFDataset([first, restarted]) as files:
        for X, t in (files["v"], 1), (two_waves(), files["time"]):
            with pytest.raises(TypeError, match="open_mfdataset"):
                opt_dmd(X, t, 4, axis=0)
    with need("xarray").open_mfdataset([first, restarted]) as files:
        check_periods(opt_dmd(files.v, rank=4), DAY)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("encoding", ["fill value", "packed"])
def test_zarr_arrays_written_by_xarray(version, encoding, tmp_path):
    zarr = need("zarr", minversion="3")
    data = data_array().where(~HOLES)
    data.to_zarr(tmp_path / "x", zarr_format=version, encoding={"v": ENCODINGS[encoding]})
    check_filled_in(need("xarray").open_zarr(tmp_path / "x").v, 1e-3)
    if (version, encoding) == (2, "fill value"):
        check_filled_in(zarr.open(tmp_path / "x")["v"], 1e-3)
    else:  # the numbers are packed, or the fill value is in base 64
        with pytest.raises(ValueError, match="open the file with xarray"):
            opt_dmd(zarr.open(tmp_path / "x")["v"], 1, 4)


def test_a_storage_fill_value_means_missing_unless_it_may_be_data(tmp_path):
    X = two_waves()
    with need("h5py").File(tmp_path / "x.h5", "w") as file:
        check_filled_in(file.create_dataset("a", data=np.where(HOLES, -999, X), fillvalue=-999))
        rounded = file.create_dataset("b", data=np.where(HOLES, 1e20, X), dtype="f4")
        rounded.attrs["missing_value"] = [1e20, -1e20]
        check_filled_in(rounded)
        counts = np.rint(X).reshape(60, -1)
        zeros_are_data = pod(file.create_dataset("c", data=counts), axis=0)
        assert_allclose(zeros_are_data.s, np.linalg.svd(counts, compute_uv=False))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_default_fill_value_of_netcdf_is_missing_in_any_array(dtype):
    check_filled_in(np.where(HOLES, 9.969209968386869e36, two_waves()).astype(dtype))


def test_masks_of_any_library_and_inside_lists():
    X = np.where(HOLES, -999, two_waves())
    masked = need("astropy.utils.masked").Masked
    metres = need("astropy.units").m
    nested = [list(snapshot) for snapshot in np.ma.array(X, mask=HOLES)]
    container = need("astropy.nddata").NDDataArray(X, mask=HOLES)
    for data in masked(X, HOLES), masked(X * metres, HOLES), list(masked(X, HOLES)), nested, container:
        check_filled_in(data)
    frame = need("pandas").DataFrame(np.where(HOLES, np.nan, X).reshape(60, -1)).convert_dtypes()
    check_periods(opt_dmd(frame, 1, 4, axis=0))
    with pytest.raises(ValueError, match="masked"):
        opt_dmd(two_waves(), masked(DAYS, DAYS == 3), 4, axis=0)


def test_the_callers_arrays_are_left_as_they_were():
    X = np.ascontiguousarray(two_waves(shape=(3,)).T)
    inputs = X, X.T.copy().T, np.where(X > 2, np.nan, X), data_array(), data_frame()
    for data in inputs:
        before = np.array(data)
        opt_dmd(data, 1, 4)
        assert_array_equal(data, before)


# Ordinary calls, whose right values are known by construction -----------------------------------------------


MONTHS = np.arange("2015-01", "2020-01", dtype="M8[M]").tolist()
FLAGGED = default_rng(0).random((60, 5)) < 0.1


def year_wave(n=5):
    """Times x channels: 10, a wave of period 12, and faint noise."""
    noise = default_rng(n).normal(0, 0.003, (60, n))
    return 10 + np.cos(2 * np.pi * COUNT[:, None] / 12 + np.arange(n)) + noise


def check_year_wave(fit, period=12, channels=5):
    assert_allclose(abs(fit.frequencies).max() * period, 1, rtol=0.005)
    assert len(fit.modes) == channels


def in_units(units):
    return need("xarray").DataArray(year_wave(), {"time": ("time", COUNT, {"units": units})}, ("time", "x"))


def through_a_file(folder, reader, stored, **attributes):
    path, xarray = folder / "x.nc", need("xarray")
    data = xarray.DataArray(stored.astype("f4"), dims=("time", "x"), name="v", attrs=attributes)
    data.to_netcdf(path, engine="netcdf4", encoding={"v": {"_FillValue": None}})
    if reader == "loaded":
        return xarray.load_dataarray(path)
    return xarray.open_dataarray(path, chunks={})


@pytest.mark.parametrize("title", ["{1:%b %Y}", "{1:%d-%b-%y}", "{1}", "day {0}", "{0} min", "t={0}"])
@pytest.mark.parametrize("index", [None, [f"site{k}" for k in range(100)]])
def test_a_tall_frame_whose_titles_may_be_times_needs_an_axis(title, index):
    titles = [title.format(*pair) for pair in enumerate(MONTHS)]
    frame = need("pandas").DataFrame(year_wave(100).T, index, titles)
    with pytest.raises(ValueError, match="as axis"):
        opt_dmd(frame, 1, 3)
    check_year_wave(opt_dmd(frame, 1, 3, axis=1), 12, 100)


@pytest.mark.parametrize(("title", "n"), [("ch{}", 5), ("s{}", 30), ("t{}", 16), ("S20{:02}", 16)])
def test_a_tall_frame_whose_titles_are_names_has_time_down(title, n):
    frame = need("pandas").DataFrame({title.format(k): x for k, x in enumerate(year_wave(n).T)})
    check_year_wave(opt_dmd(frame, 1, 3), 12, n)


@pytest.mark.parametrize("title", ["elapsed", "time_ms", "Time (s)", "t"])
@pytest.mark.parametrize("is_clock", [True, False])
def test_a_title_like_time_yields_to_the_values_and_to_other_times(title, is_clock):
    frame = need("pandas").DataFrame(year_wave(), columns=[title, *"abcd"])
    if is_clock:
        check_year_wave(opt_dmd(frame.assign(**{title: COUNT / 10}).drop([3, 9]), rank=3), 1.2, 4)
    else:
        check_year_wave(opt_dmd(frame.set_index(COUNT.astype("M8[D]")), rank=3, time_unit="D"))
        with pytest.raises(ValueError, match="does not rise"):
            opt_dmd(frame, COUNT, 3, axis=0)


@pytest.mark.parametrize("minutes", [[0, 1, 2, 4, 8, 16, 32], range(0, 60, 5), [*range(9), *range(10, 30)]])
def test_whole_numbers_on_the_index_are_times(minutes):
    left = np.exp(-0.1 * np.array(minutes))
    frame = need("pandas").DataFrame({"reactant": left, "product": 1 - left}, list(minutes))
    assert_allclose(opt_dmd(frame["reactant"], rank=1).growth_rates, -0.1)
    for data, t in (frame, frame.index), (frame.rename_axis("minutes"), None):
        assert_allclose(opt_dmd(data, t, 2).growth_rates.min(), -0.1)


@pytest.mark.parametrize("units", ["d", "DOY", "unknown", "N/A", "Julian days", "BJD - 2457000"])
def test_a_unit_that_is_not_known_to_differ_is_accepted(units):
    check_year_wave(opt_dmd(in_units(units), rank=3, time_unit="D"))
    check_year_wave(joint_dmd([in_units(units), (year_wave().T, COUNT)], 3)[0])


@pytest.mark.parametrize(("own", "other"), [("days", "hours"), ("years", "months"), ("m", "km")])
def test_numbers_in_other_units_are_refused(own, other):
    with pytest.raises(ValueError, match="never converted"):
        opt_dmd(in_units(own), rank=3).predict(in_units(other).time)
    assert_allclose(opt_dmd(in_units(own), rank=3).predict(in_units(other).time.values), year_wave(), 0.002)
    with pytest.raises(ValueError, match="different units"):
        joint_dmd([in_units(own), in_units(other)], 3)


def test_a_quantity_inside_a_data_array_is_converted():
    t = need("xarray").DataArray(COUNT * need("astropy.units").min)
    check_year_wave(opt_dmd(year_wave().T, t, 3, time_unit="h"), 0.2)


@pytest.mark.parametrize(("factor", "shift"), [(1, -10), (1, 273), (4.6, 0)])
@pytest.mark.parametrize("reader", ["loaded", "Dask"])
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_stale_valid_range_is_refused_until_it_is_dropped(reader, factor, shift, tmp_path):
    data = through_a_file(tmp_path, reader, year_wave(), valid_range=[0.0, 50.0])
    data *= factor
    data += shift
    with pytest.raises(ValueError, match="drop the attribute"):
        opt_dmd(data, 1, 3)
    del data.attrs["valid_range"]
    assert_allclose(opt_dmd(data, 1, 3).residual, opt_dmd(data.values.T, 1, 3).residual)


@pytest.mark.parametrize("missing", [np.float32(-9999.9), -9999.9])
@pytest.mark.parametrize("reader", ["loaded", "Dask"])
@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_missing_values_in_packed_single_precision_are_left_out(reader, missing, tmp_path):
    stored = np.where(FLAGGED, -9999.9, 1000 * (year_wave() - 10))
    packing = {"scale_factor": np.float32(1e-3), "add_offset": np.float32(10)}
    fit = opt_dmd(through_a_file(tmp_path, reader, stored, **packing, missing_value=missing), 1, 3)
    assert_allclose(fit.predict(COUNT), year_wave(), atol=0.02)


@pytest.mark.parametrize("value", [1e6, 1e300, np.inf])
@pytest.mark.parametrize("place", [np.s_[2, 7], np.s_[:, 7], np.s_[2]], ids=["entry", "snapshot", "channel"])
def test_what_has_no_weight_is_as_if_missing(place, value):
    weights = np.ones((5, 60))
    weights[place] = 0
    fit = opt_dmd(np.where(weights, year_wave().T, value), 1, 3, weights=weights)
    missing = opt_dmd(np.where(weights, year_wave().T, np.nan), 1, 3)
    assert_allclose(fit.predict(COUNT), missing.predict(COUNT), atol=1e-6)
    assert_allclose(fit.residual, missing.residual)


@pytest.mark.parametrize(
    "place", [np.s_[1, 30], np.s_[:, 30], np.s_[1]], ids=["entry", "snapshot", "channel"]
)
def test_what_has_no_weight_does_not_sway_the_rank(place):
    weights = np.ones((5, 60))
    weights[place] = 0
    fit = opt_dmd(
        np.where(weights, year_wave().T, default_rng(0).normal(0, 1e33, (5, 60))), 1, weights=weights
    )
    assert error(fit.eigenvalues, np.array([0, 1j, -1j]) * np.pi / 6) < 1e-3


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_a_huge_value_is_fitted_at_a_given_rank_or_else_left_out_and_one_near_overflow_is_refused(capfd):
    X = year_wave().T
    X[4, 20] = 1e100
    assert_allclose(opt_dmd(X, 1).predict(COUNT), year_wave().T, atol=0.05)
    X[4, 20] = 1e160
    check_model(opt_dmd(X, 1, 3), X, COUNT, 1e-6)
    for options in {}, {"loss": "huber"}, {"loss": "huber", "rank": 3}:
        with pytest.raises(ValueError, match="dwarf the rest"):
            opt_dmd(X, 1, **options)
    X[4, 20] = -1e305
    for loss, rank in itertools.product(["squares", "huber"], [3, None]):
        with pytest.raises(ValueError, match="near overflow"):
            opt_dmd(X, 1, rank, loss=loss)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("unit", ["ps", "fs", "as"])
def test_the_shortest_units_of_numpy(unit):
    check_year_wave(opt_dmd(year_wave().T, np.arange(60).astype(f"m8[{unit}]"), 3, time_unit=unit))


@pytest.mark.parametrize(("library", "kind"), [("pyarrow", "table"), ("polars", "DataFrame")])
def test_arrow_and_polars_go_through_pandas(library, kind):
    dates = need("pandas").DatetimeIndex(DATES, tz="Asia/Tokyo").to_pydatetime().tolist()
    data = getattr(need(library), kind)(dict(zip("vwxyz", year_wave().T, strict=True), when=dates))
    for X, t in (data, None), (year_wave().T, data["when"]):
        with pytest.raises(TypeError, match="to_pandas"):
            opt_dmd(X, t, 3)
    check_year_wave(opt_dmd(data.to_pandas(), rank=3, time_unit="D"))


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_times_in_a_unit_of_pint_are_converted(is_wrapped):
    t = need("pint").Quantity(COUNT, "hour")
    if is_wrapped:
        t = need("xarray").DataArray(t, dims="time")
    check_year_wave(opt_dmd(year_wave().T, t, 3, time_unit="D"), 0.5)


@pytest.mark.parametrize("labels", [DATES, DAYS, DATES - DATES[0]], ids=["dates", "numbers", "durations"])
def test_a_step_neither_reverses_time_nor_closes_gaps(labels):
    series = need("pandas").Series(np.exp(-DAYS / 30), labels).rename_axis("time")
    for data in series[::-1], series[DAYS % 7 < 5], series[::-1].to_frame(), series[::-1].to_xarray():
        with pytest.raises(ValueError, match="fall or are uneven"):
            opt_dmd(data, 1.0, 1)
        assert_allclose(opt_dmd(data, rank=1, time_unit="D").growth_rates, -1 / 30)


def test_any_name_of_a_zarr_dimension_counts():
    X = year_wave()
    for data, names in (X, ["time", None]), (X.T, [None, None]):
        stored = need("zarr", minversion="3").create_array({}, data=data, dimension_names=names)
        check_year_wave(opt_dmd(stored, 1, 3))


def test_model_dates_with_or_without_a_year_zero():
    for has_year_zero in False, True:
        t = need("cftime").num2date(
            COUNT, "days since 2000-1-1", "proleptic_gregorian", has_year_zero=has_year_zero
        )
        check_year_wave(opt_dmd(year_wave().T, t, 3, time_unit="D"))


def test_a_step_may_stand_for_months():
    check_year_wave(opt_dmd(need("pandas").DataFrame(year_wave(), MONTHS), 1, 3))


def test_a_prediction_keeps_its_time_zone():
    data = data_array(time=need("pandas").DatetimeIndex(DATES, tz="UTC").tz_convert("CET"))
    fit = opt_dmd(data, rank=4)
    for t in data.time, data.indexes["time"], list(data.indexes["time"]):
        misfit = data - fit.to_xarray(t).prediction
        assert misfit.shape == data.shape
        assert abs(misfit).max() < 1e-6


@pytest.mark.parametrize(
    ("code", "seconds"), [("W", 7 * DAY), ("D", DAY), ("h", 3600), ("m", 60), ("ms", 1e-3)]
)
def test_pint_reads_the_unit_of_the_periods(code, seconds):
    units = opt_dmd(data_array(), rank=4, time_unit=code).to_xarray().periods.units
    assert need("pint").Quantity(1, units).m_as("s") == pytest.approx(seconds)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_dataset_is_fitted_as_one_field(is_lazy):
    u = data_array()
    v = u.copy(data=two_waves(DAYS + 3))
    data = need("xarray").Dataset({"u": u, "v": v.where(~HOLES, -999).assign_attrs(missing_value=-999).T})
    fit = opt_dmd(data.chunk(lat=2) if is_lazy else data, rank=4)
    check_periods(fit, DAY)
    prediction = reloaded(fit).to_xarray(u.time).prediction
    assert abs(prediction.sel(variable="u") - u).max() < 1e-6
    assert abs(prediction.sel(variable="v") - v).max() < 1e-6
    with pytest.raises(ValueError, match="same dimensions"):
        opt_dmd(data.assign(depth=u[0]), rank=4)
    check_still_packed(data.assign(u=u.assign_attrs(scale_factor=2)))


def test_tools_refuse_other_times_than_the_fitted_ones():
    X = year_wave().T
    fit = opt_dmd(X, 100 + COUNT, 3)
    for t in 60 * COUNT, COUNT / 2, 59 * np.sqrt(COUNT / 59):
        with pytest.raises(ValueError, match="as they were fitted"):
            resample(fit, X, t, trials=3)
        with pytest.raises(ValueError, match="as they were fitted"):
            sparsify(fit, X, t, 1.0)
    by_step, by_times = (resample(fit, X, t, trials=3, rng=0) for t in (1, 100 + COUNT))
    assert_allclose(by_step.eigenvalues, by_times.eigenvalues)


# Sources ====================================================================================================


class Counting:
    """An array that can only be sliced, and counts how often each entry is read."""

    def __init__(self, X, chunks=None, fail_after=math.inf):
        self.X, self.shape, self.dtype, self.chunks = X, X.shape, X.dtype, chunks
        self.reads, self.keys, self.fail_after = np.zeros(X.shape, np.int8), [], fail_after

    def __getitem__(self, key):
        self.keys.append(key)
        if len(self.keys) > self.fail_after:
            raise OSError("the disk is on fire")
        self.reads[key] += 1
        return self.X[key]


def ocean(kind, axis):
    """A field of 40 x 50 with land and a gap, and its times."""
    t = np.linspace(0, 15, 100)
    X = signal(t, n=2000, noise=0.1)
    if kind == "ill-conditioned":
        X = (
            signal(t, TRUTH[:2], 2000)
            + 1e-4 * signal(t, TRUTH[2:4], 2000, seed=1)
            + 1e-7 * signal(t, TRUTH[4:], 2000, seed=2)
        )
    X[100:700], X[:, 50] = np.nan, np.nan
    X = X.astype(np.float32 if kind == "float32" else float).reshape(40, 50, -1)
    return np.ascontiguousarray(np.moveaxis(X, -1, axis)), t


def store(kind, X, folder):
    if kind == "memmap":
        np.save(folder / "X.npy", X)
        return np.load(folder / "X.npy", mmap_mode="r")
    if kind == "h5py":
        return need("h5py").File(folder / "X.h5", "w").create_dataset("X", data=X, chunks=(7, 9, 11))
    stored = need("zarr").open(
        str(folder / "X.zarr"), mode="w", shape=X.shape, chunks=(20, 20, 25), dtype=X.dtype
    )
    stored[...] = X
    return stored


def check_like_memory(stored, X, t, axis, methods=VARIANTS):
    for method in methods:
        fit, direct = method(stored, t, 5, axis=axis), method(X, t, 5, axis=axis)
        assert error(fit.eigenvalues, direct.eigenvalues) < 1e-8
        assert_allclose(fit.predict(t), direct.predict(t), atol=1e-8)
        check_model(fit, X.astype(float), t, 1e-8)
    assert_allclose(pod(stored, 5, axis=axis).s, pod(X, 5, axis=axis).s, rtol=1e-7)


@pytest.mark.parametrize("kind", ["memmap", "h5py", "zarr"])
@pytest.mark.parametrize(("data", "axis"), [("float32", 0), ("ill-conditioned", -1)])
def test_stored_arrays(kind, data, axis, tmp_path):
    X, t = ocean(data, axis)
    check_like_memory(stored := store(kind, X, tmp_path), X, t, axis)
    assert data == "float32" or error(opt_dmd(stored, t, axis=axis).eigenvalues, TRUTH) < 1e-8


@pytest.mark.parametrize("data", ["float32", "ill-conditioned"])
def test_passes_are_counted_and_chunks_respected(data):
    X, t = ocean(data, 0)
    calls = [(2, lambda A, f=f: f(A, t, 5, axis=0)) for f in VARIANTS]
    calls += [(2, lambda A: opt_dmd(A, t, axis=0, project=True, weights=np.arange(50.0)))]
    calls += [(2, lambda A: pod(A, 5, axis=0)), (6, lambda A: pod(A, 5, axis=0, method="randomized"))]
    calls += [(2, lambda A: resample(opt_dmd(X, t, 5, axis=0), A, t, trials=3))]
    for passes, call in calls:
        call(counting := Counting(X, chunks=(10, 6, 20)))
        assert (counting.reads == passes).all()
        assert len(counting.keys) > passes
        assert all(y.start % 6 == 0 and x.start % 20 == 0 for _, y, x in counting.keys)


@pytest.mark.parametrize("mapped", [True, False])
def test_no_full_copy(mapped, tmp_path):
    t = np.linspace(0, 15, 200)
    X = np.tile(signal(t, n=1000, noise=0.1).astype(np.float32).T, 200)
    X[:, ::10] = np.nan
    opt_dmd(X[:, :500], t, 5, axis=0)
    X = store("memmap", X, tmp_path) if mapped else X
    fit, peak = traced_peak(lambda: opt_dmd(X, t, 5, axis=0))
    assert error(fit.eigenvalues, TRUTH) < 0.01
    assert peak < 0.5 * X.nbytes


@pytest.mark.parametrize(("options", "holes"), [({}, 1), ({"weights": "noise"}, 0)])
def test_a_tall_field_that_is_not_compressed_needs_no_matrix_of_channels_by_channels(options, holes):
    rng, t = default_rng(0), np.arange(30.0)
    X = np.cos(0.5 * t + rng.uniform(0, 6, (4000, 1))) + rng.normal(0, 0.1, (4000, 30))
    X[:holes, 3] = np.nan
    opt_dmd(X[:50], t, 3, **options)
    fit, peak = traced_peak(lambda: opt_dmd(X, t, 3, **options))  # a spare term prolongs the search
    assert abs(fit.eigenvalues - 0.5j).min() < 1e-3
    assert peak < 30 * X.nbytes  # that matrix alone would be 133 times X


@pytest.mark.parametrize("gaps", ["most entries", "a few channels stop early"])
def test_a_large_field_with_much_missing_is_fitted_to_its_noise(gaps):
    rng, t = default_rng(0), np.arange(300.0)
    omega = np.array([0.05, 0.1, 0.5, 1.3])
    X = 5 + sum(np.cos(w * t + rng.uniform(0, 6, (3000, 1))) * np.exp(-w * t / 300) for w in omega)
    X += rng.normal(0, 0.3, X.shape)
    if gaps == "most entries":
        X[rng.random(X.shape) < 0.85] = np.nan
    else:
        X[::100, 40:] = np.nan
    fit = opt_dmd(X, t, 9)
    assert fit.converged
    assert np.nanstd(fit.predict(t) - X) < 0.3
    assert error(fit.eigenvalues, np.r_[0, (1j - 1 / 300) * omega, (-1j - 1 / 300) * omega]) < 1e-3


def test_errors_from_and_about_stored_data():
    X, t = ocean("float32", -1)
    with pytest.raises(OSError, match="on fire"):
        opt_dmd(Counting(X, fail_after=2), t, 5)
    X[0, 0, 0] = np.nan
    huge = np.broadcast_to(X, (700, *X.shape))
    with pytest.raises(ValueError, match="scattered"):
        opt_dmd(Chunked(huge, (10, *X.shape)), t, 5)
    with pytest.raises(ValueError, match="in memory"):
        opt_dmd(Chunked(huge, (10, *X.shape), fail_after=-1), t, 5, weights=default_rng(0).random(X.shape))
    square = Counting(np.zeros((1, 1)), fail_after=0)
    square.shape = (10**6, 10**5)
    with pytest.raises(ValueError, match="project=True"):
        opt_dmd(square, 1, 5)


@pytest.mark.parametrize(("n", "weighted", "passes"), [(3100, False, 6), (3100, True, 8), (60, False, 1)])
def test_too_large_for_a_square_factor(n, weighted, passes):
    """The channels are mixtures of twelve series, so a fit of twelve channels gives the answer."""
    t = np.linspace(0, 15, 3050)
    mixing = default_rng(0).normal(size=(n, 12))
    series = signal(t, n=12, noise=0.05)
    X = mixing @ series
    weights = np.linspace(0, 1, n)[:, None] if weighted else None
    triangle = np.linalg.qr(np.sqrt(weights) * mixing if weighted else mixing, mode="r")
    direct = opt_dmd(triangle @ series, t, 5, project=True)

    counting = Counting(X)
    fit = opt_dmd(counting, t, 5, project=True, weights=weights)
    drawn = 3 if n > len(t) else 0  # channels that a compressed record reads once more, for the figure
    assert (counting.reads == counting.reads[:, :1]).all()
    assert sorted(counting.reads[:, 0]) == [passes] * (n - drawn) + [passes + 1] * drawn
    assert error(fit.eigenvalues, direct.eigenvalues) < 1e-7
    if weighted:
        assert np.isnan(fit.modes[0]).all()
        X[0] = np.nan  # its weight is 0
    check_model(fit, X, t)
    if not weighted:
        check_model(tls_dmd(Counting(X), t, 5), X, t)


class Chunked:
    """An array that can only be sliced, and counts how often each of its chunks is touched."""

    def __init__(self, X, chunks, fail_after=math.inf):
        self.X, self.shape, self.dtype, self.chunks = X, X.shape, X.dtype, chunks
        self.reads = np.zeros([math.ceil(size / chunk) for size, chunk in zip(X.shape, chunks, strict=True)])
        self.fail_after = fail_after

    def __getitem__(self, key):
        if self.reads.sum() > self.fail_after:
            raise OSError("the disk is on fire")
        pairs = zip(key, self.chunks, strict=True)
        self.reads[tuple(slice(cut.start // size, math.ceil(cut.stop / size)) for cut, size in pairs)] += 1
        return self.X[key]


@pytest.fixture(scope="module")
def large_field():
    """60 snapshots of 200 x 250 with some land, and the leading singular values."""
    X = two_waves(shape=(200, 250), noise=0.1).astype("f4")
    X[:, 20:50, 100:] = np.nan
    flat = np.nan_to_num(X.reshape(60, -1)).astype(float)
    return X, np.sqrt(np.linalg.eigvalsh(flat @ flat.T)[::-1][:4])


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"weights": 1.0 + HOLES}, {}])
def test_small_stored_data_take_every_option(options, tmp_path):
    X = np.where(HOLES, np.nan, two_waves(noise=0.1))
    np.save(tmp_path / "x.npy", X)
    expected = opt_dmd(X, 1, 4, axis=0, **options).eigenvalues
    lazy = need("dask.array").from_array(X, chunks=(7, 2, 5))
    for stored in np.load(tmp_path / "x.npy", mmap_mode="r"), Chunked(X, (1, 4, 5)), lazy:
        assert_allclose(opt_dmd(stored, 1, 4, axis=0, **options).eigenvalues, expected, rtol=1e-9)


def test_a_view_that_is_too_large_to_copy_is_refused_with_the_limit():
    windows = np.lib.stride_tricks.sliding_window_view(np.ones(400_000), 200_000)
    repeated = np.broadcast_to(np.float32(1), (200_000, 200_000))
    tall = np.broadcast_to(np.arange(50.0), (10**10, 50))
    for X in (
        windows,
        tall,
        repeated,
        repeated.T[::2],
        np.ma.array(repeated),
        need("xarray").DataArray(repeated),
    ):
        for options in {}, {"loss": "huber"}:
            with pytest.raises(ValueError, match=str(2**27)):
                opt_dmd(X, 1.0, **options)


def test_huge_stored_data_are_not_loaded_unasked():
    huge = Chunked(np.broadcast_to(1.0, (10**4, 10**6)), (10**4, 100), fail_after=-1)
    with pytest.raises(ValueError, match="in memory") as refusal:
        opt_dmd(huge, 1, 4, axis=0, loss="huber")
    assert "np.array" not in str(refusal.value)


@pytest.mark.skipif(sys.platform != "linux", reason="needs sparse files and a limit on memory")
def test_a_memory_map_that_is_too_large_is_refused_unloaded_whatever_its_shape(tmp_path):
    script = """
        import resource, numpy as np, optdmd
        resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
        for shape in (400_000_000,), (1, 400_000_000), (3, 200_000_000), (2, 2, 10**8), (40_000, 40_000):
            X = np.memmap("huge", "f4", "w+", shape=shape)
            try:
                optdmd.opt_dmd(X, 1, 2)
            except ValueError as refusal:
                print(refusal)
    """
    try:
        printed = run(
            tmp_path, script, PYTHONPATH=str(Path(optdmd.__file__).parent), OPENBLAS_NUM_THREADS="1"
        )
    finally:
        (tmp_path / "huge").unlink(missing_ok=True)
    assert len(re.findall("^.*(?:too many|limit)", printed, re.M)) == 5, printed


@pytest.mark.parametrize("chunks", [(1, 200, 250), (7, 200, 250), (1, 128, 250), (60, 9, 11), (13, 70, 60)])
def test_chunks_are_read_twice_at_most_but_for_small_ones_that_hold_a_drawn_channel(chunks, large_field):
    X, singular_values = large_field
    stored = Chunked(X, chunks)
    fit = opt_dmd(stored, 1, 4, axis=0)
    assert (stored.reads - 2).clip(0).sum() == (3 if chunks == (60, 9, 11) else 0)
    check_periods(fit, rtol=1e-3)
    assert_allclose(fit.predict(DAYS[5]), X[5], atol=0.6)
    assert_allclose(pod(stored, 4, axis=0).s, singular_values, rtol=1e-10)


def test_crosswise_chunks_of_wide_data_of_pairs_and_in_a_randomized_svd(large_field):
    X, singular_values = large_field
    stored = Chunked(X, (1, 200, 250))
    assert_allclose(pod(stored, 4, axis=0, method="randomized").s, singular_values, rtol=1e-8)
    assert stored.reads.max() == 1

    before, after = Chunked(X[:-1], (1, 200, 250)), Chunked(X[1:], (1, 200, 250))
    check_periods(exact_dmd(before, 1, 4, axis=0, Y=after), rtol=1e-2)
    assert max(before.reads.max(), after.reads.max()) <= 2

    wide = default_rng(0).normal(size=(4, 3, 200_000)) * np.arange(1, 13).reshape(4, 3, 1)
    stored = Chunked(wide, (4, 1, 200_000))
    U, s, Vh = pod(stored)
    assert stored.reads.max() <= 2
    assert abs((U * s) @ Vh - wide).max() < 1e-9


def test_the_temporary_file_is_always_removed_and_a_full_disk_is_no_error(large_field, tmp_path, monkeypatch):
    X, singular_values = large_field
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pod(Chunked(X, (1, 200, 250)), 4, axis=0)
    with pytest.raises(OSError, match="on fire"):
        pod(Chunked(X, (1, 200, 250), fail_after=30), 4, axis=0)
    assert not os.listdir(tmp_path)

    full = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: full)
    with pytest.warns(UserWarning, match="TMPDIR"):
        assert_allclose(pod(Chunked(X, (1, 200, 250)), 4, axis=0).s, singular_values, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_the_chunks_of_netcdf_variables_and_lazy_data_arrays_are_seen(large_field, tmp_path, monkeypatch):
    xarray, netcdf = need("xarray"), need("netCDF4")
    X, singular_values = large_field
    data = xarray.DataArray(X, dims=("time", "y", "x"), name="v")
    data.to_netcdf(tmp_path / "x.nc", encoding={"v": {"chunksizes": (1, 200, 250)}}, engine="netcdf4")
    snapshots = []

    class Counted:
        def __init__(self, variable):
            self.variable = variable

        def __getattr__(self, name):
            return getattr(self.variable, name)

        def __getitem__(self, key):
            snapshots.extend(range(60)[key[0]])
            return self.variable[key]

    with netcdf.Dataset(tmp_path / "x.nc") as file:
        assert_allclose(pod(Counted(file["v"]), 4).s, singular_values, rtol=1e-10)
    assert len(snapshots) == 2 * 60

    wrapper = xarray.backends.netCDF4_.NetCDF4ArrayWrapper
    read = wrapper._getitem
    monkeypatch.setattr(
        wrapper, "_getitem", lambda self, key: snapshots.extend(range(60)[key[0]]) or read(self, key)
    )
    with xarray.open_dataarray(tmp_path / "x.nc", engine="netcdf4") as lazy:
        assert_allclose(pod(lazy, 4).s, singular_values, rtol=1e-10)
    assert len(snapshots) == 4 * 60


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("order", [("y", "x", "time"), ("x", "time", "y")])
def test_a_lazily_transposed_file_is_read_by_blocks(order, large_field, tmp_path):
    xarray = need("xarray")
    X, _ = large_field
    xarray.DataArray(X[None], dims=("z", "time", "y", "x"), name="v").to_netcdf(tmp_path / "x.nc")
    expected = pod(xarray.DataArray(X[:, ::-1], dims=("time", "y", "x")).transpose(*order), 1)
    with xarray.open_dataarray(tmp_path / "x.nc") as lazy:
        found, peak = traced_peak(lambda: pod(lazy[0, :, ::-1].transpose(*order), 1))
    assert_allclose(
        found.U * found.s * found.Vh[0, 0], expected.U * expected.s * expected.Vh[0, 0], atol=1e-9
    )
    assert peak < X.nbytes


def lazy_wave(shape, chunks):
    """Noise from 0 to 1 plus cos(t), time first, which Dask makes as it goes."""
    wave = np.cos(np.arange(shape[0], dtype="f4")).reshape(-1, *[1] * (len(shape) - 1))
    return need("dask.array").random.default_rng(0).random(shape, chunks=chunks, dtype="f4") + wave


def check_lazy_wave(fit):
    assert_allclose(np.sort(fit.eigenvalues.imag), [-1, 0, 1], atol=1e-3)


@pytest.mark.parametrize("chunks", [(-1, 1, 10, -1), (2, 1, -1, -1)])
def test_dask_data_are_never_all_in_memory(chunks):
    X = lazy_wave((200, 1, 400, 600), chunks)
    check_lazy_wave(opt_dmd(X[:, :, :1], 1, 3, axis=0))
    with need("dask").config.set(num_workers=2):
        fit, peak = traced_peak(lambda: opt_dmd(X, 1, 3, axis=0))
    check_lazy_wave(fit)
    assert peak < X.nbytes


@pytest.mark.parametrize("chunks", [(-1, 30, 70), (1, -1, -1), ((5, 50, 5), (1, 199), (100, 0, 150))])
def test_dask_gives_what_numpy_gives(chunks, large_field):
    X, singular_values = large_field
    lazy = need("dask.array").from_array(np.ma.masked_invalid(X), chunks=chunks, asarray=False)
    U, s, Vh = pod(lazy, 4, axis=0)
    assert_allclose(s, singular_values, rtol=1e-10)
    assert_allclose((U * s) @ Vh[:, 5], X[5], atol=0.6)
    with pytest.raises(ValueError, match="infinity"):
        pod(lazy.map_blocks(lambda block: np.ma.filled(block, np.inf)), 4, axis=0)


def test_dask_on_a_cluster_with_little_memory_whose_workers_lack_this_module():
    da, xarray, distributed = map(need, ("dask.array", "xarray", "distributed"))
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "500MB"}
    cluster = distributed.LocalCluster(processes=True, host="127.0.0.1", dashboard_address=None, **limits)
    with cluster, distributed.Client(cluster) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        client.run(exec, "import sys; sys.modules['optdmd'] = None")
        workers = client.run(os.getpid)

        X, t = ocean("float32", 0)
        check_like_memory(xarray.DataArray(da.from_array(X, chunks=(30, 9, 25))), X, t, 0, [opt_dmd, fb_dmd])
        X, t = ocean("ill-conditioned", -1)
        lazy = da.from_array(X, chunks=(5, 25, -1))
        with distributed.get_task_stream() as stream:
            check_like_memory(lazy, X, t, -1)
        assert len({task["worker"] for task in stream.data}) == 2
        assert_allclose(pod(lazy, 4, method="randomized").s, pod(X, 4).s)
        weights = np.linspace(1, 2, 40)[:, None, None]
        expected = opt_dmd(X, t, 4, weights=weights).eigenvalues
        assert_allclose(opt_dmd(lazy, t, 4, weights=weights).eigenvalues, expected)
        with pytest.raises(ValueError, match="infinity"):
            opt_dmd(lazy / 0.0, t, 5)

        weights = np.linspace(1, 2, 300 * 400).reshape(300, 400)
        for chunks in (-1, 20, -1), (4, -1, -1):
            check_lazy_wave(opt_dmd(lazy_wave((100, 300, 400), chunks), 1, 3, axis=0, weights=weights))
        assert client.run(os.getpid) == workers  # none was restarted for lack of memory


def test_a_long_record_of_few_channels_is_copied_at_most_twice(tmp_path):
    t = np.arange(40_000.0)
    wave = np.sin(np.linspace(0, 7, 240)[:, None] - 0.4 * t).astype("f4")
    X = store("memmap", wave + default_rng(0).random(wave.shape, "f4") - np.float32(0.5), tmp_path)
    opt_dmd(X[:, :100], 1, 2)
    fit, peak = traced_peak(lambda: opt_dmd(X, 1, 2))
    assert_allclose(fit.eigenvalues, [0.4j, -0.4j], atol=1e-6)
    assert peak < 5 * X.nbytes  # a copy in double precision counts twice


# POD and rank rules =========================================================================================


def with_singular_values(s, n, m, real=True):
    rng = default_rng(0)
    U, V = (rng.normal(size=(k, 2 * len(s))).view(complex) for k in (n, m))
    return np.linalg.qr(U.real if real else U)[0] * s @ np.linalg.qr(V.real if real else V)[0].T


@pytest.mark.parametrize(
    ("n", "known", "unknown"), [(100, 4 / math.sqrt(3), 2.8587), (200, 1.9786, 2.1711), (50, 1.9786, 2.1711)]
)
def test_gavish_donoho_thresholds_are_the_published_ones(n, known, unknown):
    for threshold, noise in (unknown, None), (known * math.sqrt(max(n, 100)), 1):
        X = with_singular_values(
            np.r_[50, 1.001 * threshold, 0.999 * threshold, np.ones(min(n, 100) - 3)], n, 100
        )
        assert choose_rank(X, noise=noise) == 2


def test_rank_rules_count_neither_zero_nor_round_off():
    X = with_singular_values([4, 2, 1, 1], 30, 40)
    assert [choose_rank(X, "energy", fraction=f) for f in (0.7, 0.73, 0.95, 1)] == [1, 2, 3, 4]
    assert [choose_rank(X, "nuclear", fraction=f) for f in (0.4, 0.7, 0.8, 1)] == [1, 2, 3, 4]
    assert (
        choose_rank(X)
        == choose_rank(X.astype(np.float32))
        == choose_rank(X, noise=0)
        == choose_rank(pod(X))
        == 4
    )
    assert choose_rank(X, noise=100) == choose_rank(default_rng(0).normal(size=(50, 60))) == 1
    assert choose_rank(periodic(default_rng(0), 64, 0.03).X) == 2
    assert choose_rank(np.pad(signal(n=30, noise=0.05), [(0, 20), (0, 0)])) == 5  # dead channels


@pytest.mark.parametrize("method", ["auto", "exact", "randomized"])
@pytest.mark.parametrize("shape", [(400, 250), (40, 300)])
@pytest.mark.parametrize("decay", [0.7, 0.02])
@pytest.mark.parametrize("real", [True, False])
def test_pod(method, shape, decay, real):
    values = decay ** np.arange(40)
    X = with_singular_values(values, *shape, real)
    U, s, Vh = pod(X, 7, method=method, rng=1)
    assert_allclose(s, values[:7], rtol=1e-9, atol=1e-15)
    assert_allclose([U.conj().T @ U, Vh @ Vh.conj().T], [np.eye(7)] * 2, atol=1e-10)
    assert np.linalg.norm(X - U * s @ Vh) == pytest.approx(np.linalg.norm(values[7:]), abs=1e-14)


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.parametrize("real", [True, False])
def test_a_pod_stands_in_for_the_data(method, n, real):
    truth = TRUTH if real else COMPLEX
    X, t = with_land_and_gaps(signal(T, truth, n, 0.05, real=real), 10 * T)
    X = X.T.reshape(len(t), 2, -1)
    fit, direct = method(pod(X, axis=0), t, len(truth), axis=0), method(X, t, len(truth), axis=0)
    assert_allclose(fit.predict(t), direct.predict(t), atol=1e-7)
    assert fit.residual == pytest.approx(direct.residual)
    U, s, Vh = np.linalg.svd(signal(T, truth, n, real=real), full_matrices=False)
    assert error(method(POD(U[:, :5], s[:5], Vh[:5]), T).eigenvalues, truth) < 1e-9


# Results ====================================================================================================


WHOLE_DAYS = DATES.astype("datetime64[D]")


def small_field(shape=(3, 4), noise=0.01):
    return two_waves(DAYS, shape, noise)


def labelled_waves(times=WHOLE_DAYS):
    xarray = need("xarray")
    coords = {
        "time": times,
        "lat": ("lat", [10.0, 20, 40], {"units": "degrees_north"}),
        "lon": [100, 110, 120, 130],
        "basin": ("lon", ["a", "b", "c", "d"]),
        "depth": 5.0,
    }
    return xarray.DataArray(small_field(), coords, ("time", "lat", "lon"), name="sst")


def saved(result):
    file = io.BytesIO()
    result.save(file)
    return file.getvalue()


def reloaded(result):
    return load(io.BytesIO(saved(result)))


def edited(result, **changes):
    """The file of a result, with some arrays replaced, or removed where the change is None."""
    arrays = dict(np.load(io.BytesIO(saved(result)))) | changes
    file = io.BytesIO()
    np.savez(file, **{name: array for name, array in arrays.items() if array is not None})
    return file


@pytest.fixture
def pyplot():
    module = need("matplotlib.pyplot")
    module.switch_backend("Agg")
    yield module
    module.close("all")


@pytest.mark.parametrize("method", VARIANTS)
def test_system_matrix(method):
    case = periodic(default_rng(0), 64, 0)
    A = method(case.X, case.t, 2).system_matrix()
    assert A.dtype == float
    assert_allclose(A, [[1, -2], [1, -1]], atol=1e-9)


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("real", [True, False])
def test_select_knows_its_residual(method, n, real):
    X = signal(n=n, noise=0.1, real=real)
    fit = method(X, T, 5)
    for part in fit.select(abs(fit.frequencies) < 0.2), fit.select([0, 3, 4]).select([0, 2]), fit.select([]):
        check_model(part, X, T)
    assert_allclose(fit.select([0, 1]).predict(T) + fit.select([2, 3, 4]).predict(T), fit.predict(T))


def test_select_takes_booleans_or_distinct_indices():
    fit = opt_dmd(signal(), T, 5)
    for mask in (0, 1), slice(2), [True, True, False, False, False]:
        assert_array_equal(fit.select(mask).eigenvalues, fit.eigenvalues[:2])
    for mask in [1, 1, 0, 0, 0], None, [5], [True]:
        with pytest.raises(ValueError, match="distinct indices"):
            fit.select(mask)


def test_the_result_is_frozen_printable_and_picklable():
    fit = opt_dmd(signal(noise=1e-3), T, 5)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.residual = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.eigenvalues[0] = 0
    assert re.search(
        r"time constant +damping +frequency +period +RMS channel amplitude\n.*\+- .* 6\.283", repr(fit), re.S
    )
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(T), fit.predict(T))
    assert_array_equal(fit.predict(3.0), fit.predict([3.0])[:, 0])
    assert sorted(fit.periods) == pytest.approx(
        [-2 * np.pi, -0.8 * np.pi, 0.8 * np.pi, 2 * np.pi, np.inf], rel=1e-3
    )
    with pytest.warns(RuntimeWarning, match="overflows"):
        fit.predict(1e6)


def test_the_fields_that_stored_pickles_hold_keep_their_names():
    stored = {
        optdmd.DMD: "eigenvalues modes amplitudes t0 residual eigenvalue_errors converged iterations message "
        "_real _options _axis _overlaps _terms",
        optdmd.Ensemble: "fit eigenvalues amplitudes failed _inflation _ends _blends _covariance _noise",
        optdmd.POD: "U s Vh",
        optdmd.SeparableFit: "alpha coefficients residual converged iterations message",
        optdmd._Options: "fixed paired project growth frequency weights loss jacobian tol max_iter",
        optdmd._Overlaps: "misfit cross gram energy",
    }
    for kind, names in stored.items():
        assert " ".join(kind.__annotations__).startswith(names)


def test_land_is_missing_from_both_parts_of_a_mode():
    X = signal(T, COMPLEX, real=False)
    X[2] = np.nan
    for modes in opt_dmd(X, T, 3).modes, pod(X, 3).U:
        assert np.isnan(modes[2].real).all()
        assert np.isnan(modes[2].imag).all()


def panel(figure, title):
    (ax,) = (ax for ax in figure.axes if ax.get_title().startswith(title))
    return ax


def curves(figure, label):
    return [line.get_xydata().T for ax in figure.axes for line in ax.lines if line.get_label() == label]


def points_and_bars(ax):
    """The points of a panel, and the half-widths of any error bars, as rows (x, y)."""
    ((line, _, bars),) = ax.containers
    widths = [[math.dist(*ends) / 2 for ends in bar.get_segments() if len(ends)] for bar in bars]
    return line.get_xydata(), list(zip(*widths, strict=True))


def drawn_modes(figure):
    """The title, the name and the values of each map or curve of a mode."""
    found = []
    for ax in figure.axes:
        if ax.get_title().startswith("mode") and ax.lines:
            found.append((ax.get_title(), ax.get_ylabel(), ax.lines[0].get_ydata()))
        elif ax.get_title().startswith("mode"):
            (mesh,) = ax.collections
            found.append((ax.get_title(), mesh.colorbar.ax.get_ylabel(), mesh.get_array().filled(np.nan)))
    return found


def drawn_channels(figure, X):
    """Which rows of X the first panels show."""
    rows = [np.isclose(X.real, x, equal_nan=True).all(axis=1) for _, x in curves(figure, "data")]
    return [np.flatnonzero(row).item() for row in rows]


def table_of(fit):
    """The printed table as a list of cells for each title. Titles and cells end in the same place."""
    titles, *rows = re.search(r"^ *mode  .*", repr(fit), re.S | re.M)[0].splitlines()
    found = list(re.finditer(r"\S+( \S+)*", titles))
    starts = [0, *(title.end() for title in found)]
    return {
        title[0]: [row[start : title.end()].strip() for row in rows]
        for title, start in zip(found, starts, strict=False)
    }


@pytest.mark.parametrize(
    ("shape", "panels", "maps"),
    [((), 0, 0), ((12,), 5, 0), ((1, 12), 5, 0), ((3, 4), 5, 5), ((2, 3, 2), 10, 10)],
)
def test_plot(pyplot, shape, panels, maps):
    fit = opt_dmd(signal(n=math.prod(shape)).reshape(*shape, -1), T, 5)
    figure = fit.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title().startswith("data and model")
    points, _ = points_and_bars(panel(figure, "eigenvalues"))
    assert_allclose(sorted(points.tolist()), [[0, -0.3], [0.5 / np.pi, -0.05], [1.25 / np.pi, 0.02]])
    assert len(drawn_modes(figure)) == panels
    assert sum(values.ndim == 2 for *_, values in drawn_modes(figure)) == maps


def test_the_bars_of_a_drawn_eigenvalue_are_the_errors_of_theory(pyplot):
    m, noise = 2000, 0.1
    t = np.arange(m)
    fit = opt_dmd(2 * np.cos(t) + default_rng(0).normal(0, noise, m), t, 2)
    error = noise / 2 * math.sqrt(24 / m**3)  # the Cramer-Rao bound for a steady wave
    _, bars = points_and_bars(panel(fit.plot(), "eigenvalues"))
    assert_allclose(bars, [[error / math.tau, error]], rtol=0.1)


def steady_wave(shape, seed=0):
    """A field with a mean, an amplitude and a phase of its own in each channel; and these three."""
    mean, size, phase = default_rng(seed).uniform(1, 3, (3, *shape, 1))
    return -280 * mean + size * np.cos(2 * T + phase), -280 * mean[..., 0], size[..., 0], phase[..., 0]


@pytest.mark.parametrize(
    ("shape", "layers"),
    [
        ((9,), [np.s_[:]]),
        ((8, 9), [np.s_[:]]),
        ((2, 8, 9), [0, 1]),
        ((8, 9, 2), [np.s_[..., 0], np.s_[..., 1]]),
        ((10, 8, 9), [0, 1, 2]),
        ((2, 5, 8, 9), [(0, 0), (1, 0), (0, 1)]),
    ],
)
def test_modes_are_drawn_in_the_units_of_the_data_for_each_variable_or_level(pyplot, shape, layers):
    X, mean, size, phase = steady_wave(shape)
    _, names, values = zip(*drawn_modes(opt_dmd(X, T, 3, fixed=[0]).plot()), strict=True)
    assert names == ("value",) * len(layers) + ("amplitude", "phase at t0 (rad)") * len(layers)
    assert_allclose(
        values, [mean[k] for k in layers] + [x[k] for k in layers for x in (size, phase)], rtol=1e-6
    )


@pytest.mark.parametrize("dims", [("x",), ("y", "x")])
def test_each_variable_of_a_dataset_is_drawn_apart_under_its_name(pyplot, dims):
    X, _, size, _ = steady_wave((2, *[6] * len(dims)))
    data = need("xarray").Dataset({"u": ((*dims, "time"), X[0]), "v": ((*dims, "time"), X[1])}, {"time": T})
    titles, _, values = zip(*drawn_modes(opt_dmd(data, rank=3).plot())[2::2], strict=True)
    assert [re.search(r"variable: (\w)", title)[1] for title in titles] == ["u", "v"]
    assert_allclose(values, size, rtol=1e-6)


def test_damping_ratios_are_those_of_the_oscillators():
    t = np.linspace(0, 30, 300)
    ratios = np.array([[0.02], [0.3], [-0.01]])
    X = 1 + np.exp(-2 * ratios * t) * np.cos(2 * np.sqrt(1 - ratios**2) * t)
    fits = reloaded(separate_dmd(X, t, 3, fixed=[0]))
    assert_allclose(fits.damping_ratios, ratios * [np.nan, 1, 1], rtol=1e-6)
    fit = opt_dmd(X[0] + np.exp(-t), t, 4, fixed=[0])
    with np.errstate(all="raise"):
        assert_allclose(np.sort(fit.damping_ratios), [0.02, 0.02, 1, np.nan], rtol=1e-6)
    assert sorted(table_of(fit)["damping"]) == ["", "", "2%"]


def known_terms(n, real=True, t=T):
    """The eigenvalue, the power of t and the values of a mean, a trend, a decay and two waves, one brief."""
    c = default_rng(0).normal(size=(5, n, 2)).view(complex)
    shapes = [(0, 0), (0, 1), (-0.4, 0), (-0.02 + 2j, 0), (-0.8 + 0.9j, 0)]
    terms = [(a, k, b * t**k * np.exp(a * t) / 9**k) for (a, k), b in zip(shapes, c, strict=True)]
    return [(a, k, x.real if real else x) for a, k, x in terms]


def check_shares(fit, terms, X):
    def variation(A):
        A = np.ma.array(A, mask=np.isnan(X))
        return np.sum(abs(A - A.mean(axis=1, keepdims=True)) ** 2)

    for alpha, power, values in terms:
        is_pair = np.isrealobj(X) and alpha.imag != 0
        own = np.isclose(fit.eigenvalues.real + 1j * abs(fit.eigenvalues.imag), alpha, atol=1e-5)
        expected = [variation(values) / variation(X) / (1 + is_pair)] * (1 + is_pair)
        assert_allclose(fit.shares[own & (fit.powers == power)], expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("n", [1, 8, 200])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("holes", [False, True])
def test_shares_are_the_variances_of_the_true_terms(n, real, holes):
    terms = known_terms(n, real)
    X = sum(values for *_, values in terms)
    if holes:
        X = with_holes(default_rng(0), X, 0.1)
        X[1:2] = X[2:3, len(T) // 2 :] = np.nan
    alpha = [a for a, *_ in terms] + [a.conjugate() for a, *_ in terms if real and a.imag]
    fit = opt_dmd(X, T, init=alpha[2:], fixed=[0, 0], weights=np.arange(1.0, n + 1)[:, None])
    fits = [fit, reloaded(fit), pickle.loads(pickle.dumps(fit)), sparsify(fit, X, T, 0)]
    fits += [fit_modes(X, T, alpha, confluent=True)]
    fits += joint_dmd([(X, T), (5 * X, T)], init=alpha[2:], fixed=[0, 0])
    if not holes:
        fits += [opt_dmd(pod(X), T, init=alpha[2:], fixed=[0, 0])]
    for result in fits:
        check_shares(result, terms, X)
    assert_array_equal(fit.select([1, 2]).shares, fit.shares[1:3])


@pytest.mark.parametrize("method", CLASSICAL)
@pytest.mark.parametrize("n", [8, 200])
def test_shares_of_the_classical_variants(method, n):
    terms = known_terms(n)[2:]
    X = sum(values for *_, values in terms)
    check_shares(method(X, T, 5), terms, X)


def test_shares_and_maps_in_a_window_are_those_of_its_lines():
    t = np.arange(4000.0)
    X = 3 * np.cos(0.6 * t + 1) + np.cos(0.63 * t + 2) + 9 * np.cos(2 * t)
    fit = reloaded(opt_dmd(X, t, 4, window=(0.09, 0.105)))
    assert_allclose(fit.shares, [0.45, 0.45, 0.05, 0.05], rtol=0.03)
    assert "1 channel at 4000 times" in repr(fit)
    need("xarray")
    maps = fit.to_xarray()
    assert_allclose([maps.amplitude_maps, maps.phase_maps], [[3, 3, 1, 1], [1, -1, 2, -2]], rtol=1e-4)


def test_a_large_mean_has_no_share_and_constant_data_have_none_to_give():
    fit = opt_dmd(1e7 + np.cos(2 * T), T, 3, fixed=[0])
    assert_allclose(fit.shares, [0, 0.5, 0.5], atol=1e-6)
    assert np.isnan(opt_dmd(np.full(50, 0.1), 1, 1).shares).all()


@pytest.mark.parametrize("method", VARIANTS)
def test_maps_hold_the_amplitude_and_the_phase_of_each_channel(method):
    need("xarray")
    X, mean, size, phase = steady_wave((10, 12))
    X[0, 0] = mean[0, 0] = size[0, 0] = phase[0, 0] = np.nan
    fit = reloaded(method(X, T + 5, 3))
    maps = fit.to_xarray().transpose("mode", ...)
    assert_allclose(maps.amplitude_maps, [-mean, size, size], rtol=1e-6)
    assert_allclose(maps.phase_maps[1:], [phase, -phase], rtol=1e-6)
    assert_allclose(np.cos(maps.phase_maps[0]), np.sign(mean))
    assert_allclose(maps.shares, [0, 0.5, 0.5], atol=1e-9)
    assert_allclose(maps.damping_ratios[1:], 0, atol=1e-9)

    for k in 1, 2:  # one mode of a pair predicts half of the wave
        half = fit.select([k])
        own = half.to_xarray()
        wave = own.amplitude_maps.values * np.cos(math.tau * half.frequencies * T + own.phase_maps.values)
        assert_allclose(own.amplitude_maps[..., 0], size / 2, rtol=1e-6)
        assert_allclose(wave, half.predict(T + 5), atol=1e-6)


def test_the_maps_of_complex_data_count_each_mode_once():
    need("xarray")
    c = np.array([[2j, 0.5], [-1 + 1j, 0.1j]])
    maps = opt_dmd(c @ np.exp(np.outer([1j, -1j], T)), T, 2, fixed=[1j, -1j]).to_xarray()
    assert_allclose(maps.amplitude_maps * np.exp(1j * maps.phase_maps), c, atol=1e-9)


def test_the_heading_shows_how_the_data_were_read():
    X = signal(n=12).reshape(3, 4, -1)
    assert f"for 3 x 4 channels at {len(T)} times" in repr(reloaded(opt_dmd(X, T, 5)).select([0]))
    assert f"for 4 x {len(T)} channels at 3 times" in repr(exact_dmd(X, 1, 1, axis=0))
    assert "for 3 x 4 channels at 20 times" in repr(exact_dmd(X[..., :20], 1, 5, Y=X[..., 1:21]))


def test_an_empty_message_leaves_no_blank_line():
    fit = dataclasses.replace(opt_dmd(np.cos(T), T, 2), message="")
    assert [line.split()[0] for line in repr(fit).splitlines()] == ["DMD", "mode", "0,1"]


def test_the_table_of_a_field_is_in_the_units_of_the_data_and_fits_a_page():
    X, mean, size, _ = steady_wave((20, 30))
    X[:5] = np.nan
    noise = default_rng(1).normal(0, 0.1, X.shape)
    fit = opt_dmd(X + noise, T, 3, fixed=[0])
    table = table_of(fit)
    values, errors = np.array([cell.split(" +- ") for cell in table["RMS channel amplitude"]], float).T
    assert_allclose(values, np.sqrt([np.mean(mean[5:] ** 2), np.mean(size[5:] ** 2)]), atol=0.003)
    assert errors[0] == pytest.approx(0.1 / math.sqrt(X[5:].size), rel=0.1)
    assert table["share"][0] == "0%"
    assert float(table["share"][1][:-1]) == pytest.approx(100 - 1 / np.var(X[5:], axis=-1).mean(), abs=0.1)
    assert max(map(len, repr(fit).splitlines()[-3:])) <= 100


def explained_by(fit, X, t):
    variation = np.nansum(abs(X - np.nanmean(X, axis=1, keepdims=True)) ** 2)
    return 1 - np.nansum(abs(X - fit.predict(t)) ** 2) / variation


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("real", [True, False])
def test_explained_is_the_share_of_the_variation_about_the_means(method, n, real):
    X, t = shuffled(signal(n=n, noise=0.3, real=real) + 100 * np.arange(n)[:, None] / n, T)
    fit = method(X, t, 6)
    for result in fit, reloaded(fit).select([0, 1, 2]), sparsify(fit, X, t, 100):
        assert result.explained == pytest.approx(explained_by(result, X, t), rel=1e-7)
        printed = re.search(r"explained (\S+)", repr(result).splitlines()[0])[1]
        assert float(printed) == pytest.approx(result.explained, rel=5e-6, abs=5e-7)


def test_explained_leaves_out_holes_and_weights_and_needs_some_variation():
    X = with_holes(default_rng(0), 10 + signal(noise=0.3), 0.2)
    fit = opt_dmd(X, T, 6, weights=np.arange(1.0, 9)[:, None])
    assert fit.explained == pytest.approx(explained_by(fit, X, T))
    high = opt_dmd(X + 1e7, T, 6, fixed=[0])
    assert high.explained == pytest.approx(explained_by(high, X + 1e7, T))
    assert np.isnan(opt_dmd(np.full(50, 0.1), 1, 1).explained)
    need("xarray")
    assert fit.to_xarray().explained == fit.explained


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("n", "holes"), [(2, 0), (8, 0.1), (200, 0), (200, 0.1)])
def test_the_figure_begins_with_channels_of_the_data_and_of_the_model(pyplot, real, n, holes):
    t = 100 + T
    X = with_holes(default_rng(0), signal(n=n, noise=0.1, real=real), holes)
    whole = opt_dmd(*shuffled(X, t), 5)
    for fit in reloaded(whole), whole.select([2, 3]), sparsify(whole, X, t, 10):
        figure = fit.plot(0)
        shown = drawn_channels(figure, X)
        assert len(set(shown)) == min(n, 3)
        assert [int(ax.get_ylabel().split()[-1]) for ax in figure.axes[: len(shown)]] == shown
        model = fit.predict(t).real[shown]
        assert_allclose(curves(figure, "data"), [(t, x) for x in X.real[shown]])
        assert_allclose(curves(figure, "model"), [(t, x) for x in model], atol=1e-9)
        misfits = [line.get_ydata() for line in figure.axes[len(shown)].lines]
        assert_allclose(misfits, X.real[shown] - model, atol=1e-9)


@pytest.mark.parametrize("method", [opt_dmd, exact_dmd])
@pytest.mark.parametrize("kind", [np.array, pod, Counting, lambda X: X[::10]])
def test_the_drawn_channels_are_the_loudest_and_others_unlike_it(pyplot, method, kind):
    x = np.linspace(-3, 3, 601)[:, None]
    X = 280 + 3 * np.exp(-((x - 1) ** 2)) * np.cos(2 * T - 2 * x) + np.exp(-((x + 2) ** 2) - T / 3)
    X[:50] = np.nan
    shown = drawn_channels(method(kind(X), T, 4).plot(0), X)
    assert shown[0] == pytest.approx(400, abs=2)
    assert np.diff(np.sort(shown)).min() > 30


@pytest.mark.parametrize("method", [opt_dmd, exact_dmd])
def test_data_stored_by_snapshots_show_principal_components_for_want_of_a_third_pass(pyplot, method):
    X = signal(n=200, noise=0.1)
    U = np.linalg.svd(X - X.mean(axis=1, keepdims=True), full_matrices=False)[0][:, :3]
    whole = method(stored := Counting(X, chunks=(200, 1)), T, 5)
    assert (stored.reads == 2).all()
    for fit in reloaded(whole), sparsify(whole, X, T, 100):
        figure = fit.plot(0)
        assert figure.axes[0].get_ylabel() == "component 0"
        data, model = (np.array(curves(figure, label))[:, 1] for label in ("data", "model"))
        signs = np.sign(np.sum(data * (U.T @ X), axis=1))
        assert_allclose([data, model], (U * signs).T @ [X, fit.predict(T)], atol=0.01 * abs(data).max())


def test_a_fit_keeps_a_bounded_part_of_a_long_record(pyplot):
    t = np.arange(30_000.0)
    fit = exact_dmd([np.cos(t / 50), np.sin(t / 50)], t, 2)
    assert len(saved(fit)) < 70_000
    times, values = curves(fit.plot(0), "data")[0]
    assert (times[0], times[-1]) == (0, t[-1])
    assert min(abs(values - wave(times / 50)).max() for wave in (np.cos, np.sin)) < 1e-12


def test_pure_decays_are_shown_by_their_time_constants(pyplot):
    fit = opt_dmd(0.5 + 3 * np.exp(-T / 4) - 2 * np.exp(-T / 0.5), T, 3)
    figure = fit.plot()
    ax = panel(figure, "amplitudes")
    assert ax.get_xlabel() == "time constant"
    points, _ = points_and_bars(ax)
    assert_allclose(points[points[:, 0].argsort()[:2]], [[0.5, 2], [4, 3]])
    assert_allclose(ax.lines[0].get_ydata(), 0.5)
    assert re.search(r"growth rate +time constant +amplitude\n.* 0\.50* .* -2(\.0*)?(?!\S)", repr(fit), re.S)


def test_a_huge_error_does_not_round_a_period_to_zero():
    t = np.linspace(0, 20, 300)
    fit = opt_dmd(np.cos(2 * t) + default_rng(0).normal(0, 0.01, 300), t, 2)
    vague = dataclasses.replace(fit, eigenvalue_errors=np.full(2, 1e3j))
    assert {"0.32", "3.1"} <= set(str(vague).splitlines()[-1].split())


def test_the_table_has_one_row_for_a_real_wave_rounded_to_its_errors():
    t = 10 + EVEN
    X = 3 * np.exp(-EVEN / 80) * np.cos(2 * np.pi * EVEN / 8 + 1) + default_rng(0).normal(0, 0.01, 200)
    (row,) = zip(*table_of(opt_dmd(X, t, 2)).values(), strict=True)
    modes, *cells = re.findall(r"([^\s%]+)(?: \+- (\S+))?", " ".join(row))
    assert modes == ("0,1", "")
    assert_allclose(
        [float(value) for value, _ in cells], [100, -1 / 80, 5 / np.pi, 1 / 8, 8, 3, 1], rtol=5e-3
    )
    for value, error in filter(all, cells):
        places = [decimal.Decimal(text).as_tuple() for text in (value, error)]
        assert (places[0].exponent, len(places[1].digits)) == (places[1].exponent, 2)


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1, 3e3, 1e5, 1e12])
@pytest.mark.parametrize("noise", [0.01, 2])
def test_a_value_and_its_error_are_printed_in_one_form(unit, noise):
    fit = opt_dmd(unit * default_rng(0).normal(7, noise, 200), 1, 1, fixed=[0])
    row = str(fit).splitlines()[-1]
    *_, (value, bar, power) = re.findall(r"([-+.e\d]+) \+- ([-+.e\d]+)(?:\)(e[-+]\d+))?", row)
    assert "e" not in value + bar
    assert len(value.partition(".")[2]) == len(bar.partition(".")[2])
    assert float(bar + power) == pytest.approx(fit.amplitude_errors[0], rel=0.06)
    assert float(value + power) == pytest.approx(fit.amplitudes[0], abs=0.06 * fit.amplitude_errors[0])


def test_a_decay_whose_frequency_is_round_off_is_printed_without_a_finite_period():
    t = np.linspace(0, 5, 60)
    X = np.exp(-t) + np.cos(4 * t) + default_rng(0).normal(0, 0.01, 60)
    *_, wave, decay = str(opt_dmd(X, t, 3, conjugate_pairs=False)).splitlines()
    assert abs(float(wave.split()[-5])) == pytest.approx(np.pi / 2, rel=0.01)
    assert decay.split()[-5] == "inf"


def test_an_undamped_mean_whose_frequency_is_round_off_is_printed_without_a_finite_period():
    t = np.linspace(0, 5, 60)
    X = 1 + np.cos(4 * t) + default_rng(0).normal(0, 0.01, 60)
    assert table_of(opt_dmd(X, t, 3, conjugate_pairs=False, growth=(0, 0)))["period"][0] == "inf"


@pytest.mark.parametrize("n", [1, 7, 150])
def test_a_mean_alone_is_printed_as_explaining_nothing(n):
    for rng in map(default_rng, range(4)):
        heading = str(opt_dmd(rng.normal(3.3, 1, (n, 50)), 1, 1, fixed=[0])).splitlines()[0]
        assert float(re.search(r"explained ([-.e\d]+)", heading)[1]) == 0


def test_the_table_of_a_large_model_is_short():
    lines = repr(exact_dmd(default_rng(0).normal(size=(200, 300)), 1, 200)).splitlines()
    listed = sum(len(line.split()[0].split(",")) for line in lines[3:-1])
    assert len(lines) < 30
    assert lines[-1] == f"... and {200 - listed} weaker modes"


def jordan_orbit(t):
    """A solution of x' = A x, where A has a Jordan block of size 3 and a pair, and that A."""
    rng = default_rng(0)
    J = scipy.linalg.block_diag(-0.5 * np.eye(3) + np.eye(3, k=1), [[0, -2], [2, 0]])
    S = rng.normal(size=(5, 5))
    A = S @ J @ np.linalg.inv(S)
    return np.array([scipy.linalg.expm(A * time) @ S.sum(axis=1) for time in t]).T, A


def test_powers_of_t_in_forecasts_matrices_tables_and_files():
    t = np.linspace(0, 7, 50)
    X, A = jordan_orbit(t)
    fit = reloaded(opt_dmd(X, t + 100, 5, fixed=[-0.5] * 3))
    assert sorted(fit.powers) == [0, 0, 0, 1, 2]
    assert_allclose(fit.predict([97, 111]), jordan_orbit([-3, 11])[0], atol=1e-6)
    assert_allclose(fit.system_matrix(), A, atol=1e-6)
    assert "power of t" in repr(fit)

    part = fit.select(fit.powers != 1)
    assert part.residual == pytest.approx(np.linalg.norm(part.predict(t + 100) - X) / np.linalg.norm(X))
    with pytest.raises(ValueError, match="power 2"):
        part.system_matrix()


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_error_of_a_slope_is_that_of_linear_regression(unit):
    t = unit * np.arange(200.0)
    X = 3 + 0.05 * t / unit + default_rng(0).normal(0, 0.1, 200)
    fit = opt_dmd(X, t, 2, fixed=[0, 0], noise="white")
    line, covariance = np.polyfit(t, X, 1, cov=True)
    by_falling_power = np.argsort(-fit.powers)
    assert_allclose(fit.amplitudes[by_falling_power], line)
    assert_allclose(fit.amplitude_errors[by_falling_power], np.sqrt(covariance.diagonal()), rtol=0.02)
    assert_array_equal(fit.select([1]).amplitude_errors, fit.amplitude_errors[1:])


def test_the_table_names_the_unit_of_time():
    X = small_field()
    assert "period (day)" in repr(exact_dmd(X, WHOLE_DAYS, 4, axis=0, time_unit="D"))
    assert "frequency (1/s)" in repr(exact_dmd(X, WHOLE_DAYS, 4, axis=0))
    assert "(" not in repr(exact_dmd(X, 1.0, 4, axis=0))


def test_a_dataset_has_the_coordinates_of_the_data():
    data = labelled_waves()
    fit = tls_dmd(data, rank=4, time_unit="D")
    result = reloaded(fit).to_xarray()
    assert result.identical(fit.to_xarray())
    assert result.modes.dims == ("lat", "lon", "mode")
    for name in "lat", "lon", "basin", "depth":
        assert result[name].identical(data[name].assign_coords(t0=WHOLE_DAYS[0]))
    assert result.periods.units == "day"

    elapsed = (data.time - result.t0) / np.timedelta64(1, "D")
    model = (result.amplitudes * result.modes * np.exp(result.eigenvalues * elapsed)).sum("mode")
    assert abs(model.real - data).max() < 0.1


def test_a_dataset_of_bare_data_or_of_clashing_names():
    need("xarray")
    assert exact_dmd([4, 2, 1], 1).to_xarray().modes.dims == ("mode",)
    fit = exact_dmd(labelled_waves().rename(lat="mode", depth="periods"), rank=4)
    result = fit.to_xarray()
    assert result.modes.dims == ("mode_", "lon", "mode")
    result.eigenvalues[0] = 0
    assert fit.eigenvalues[0] != 0


@pytest.mark.parametrize("name", ["time", "when"])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_a_dataset_holds_a_prediction_on_given_dates_and_the_coordinates_of_the_data(name, order):
    data = labelled_waves().rename(time=name)
    data = data.transpose(*(data.dims[k] for k in order))
    fit = reloaded(opt_dmd(data, rank=4, time_unit="D"))
    assert "prediction" not in fit.to_xarray()

    later = DATES[:9] + np.timedelta64(70, "D")
    prediction = fit.to_xarray(later).prediction
    assert prediction.dims == data.dims
    assert prediction[name].dtype.kind == "M"
    assert_array_equal(prediction[name], later)
    assert_array_equal(prediction.basin, data.basin)
    assert prediction.lat.units == "degrees_north"
    assert_allclose(prediction.transpose(name, "lat", "lon"), two_waves(70 + DAYS[:9], (3, 4)), atol=0.05)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_prediction_of_bare_data_runs_along_time(shape):
    need("xarray")
    prediction = opt_dmd(two_waves(shape=shape).T, DAYS, 4).to_xarray([61.5, 80]).prediction
    assert prediction.dims[-1] == "time"
    assert_array_equal(prediction.time, [61.5, 80])
    assert_allclose(prediction, two_waves(np.array([61.5, 80]), shape).T, atol=1e-7)


def test_a_prediction_keeps_the_dates_of_a_model_calendar_and_the_columns_of_a_frame():
    times = need("cftime").num2date(np.arange(70), "days since 2001-02-01", "360_day")
    prediction = opt_dmd(labelled_waves(times[:60]), rank=4).to_xarray(times[60:]).prediction
    assert prediction.time.values.tolist() == times[60:].tolist()

    frame = data_frame()
    prediction = opt_dmd(frame, rank=4).to_xarray(frame.index).prediction
    assert_allclose(prediction.sel(channel="c1", time=DATES), frame["c1"], atol=1e-7)


@pytest.mark.parametrize("name", ["price in $^$", "from $5 to $9"])
def test_names_are_drawn_as_they_are_written(pyplot, name):
    frame = data_frame(DAYS).rename(columns={"c1": name})
    field = labelled_waves().rename(lon=name).rename(name)
    field.lat.attrs["units"] = name
    for data in frame, frame[name], field:
        figure = opt_dmd(data, rank=4).plot(1)
        figure.canvas.draw()
        texts = figure.findobj(pyplot.Text)
        assert not any(text.get_parse_math() for text in texts if name in text.get_text())


@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_maps_lie_on_their_coordinates(pyplot, dims):
    data = labelled_waves().transpose("time", *dims)
    fit = exact_dmd(data, rank=4)
    ax = next(ax for ax in fit.plot(1).axes if ax.get_title().startswith("mode"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lon", "lat (degrees_north)")
    assert_allclose([ax.get_xlim(), ax.get_ylim()], [(95, 135), (5, 50)])
    expected = fit.to_xarray().amplitude_maps.sel(mode=0).transpose("lat", "lon")
    assert_allclose(ax.collections[0].get_array().reshape(3, 4), expected)


def test_the_spectrum_shows_the_lines_above_the_noise(pyplot):
    fit = reloaded(opt_dmd(small_field((2,), noise=0.1), 0.5, axis=0))
    figure = fit.plot(0)
    figure.canvas.draw()
    ((frequencies, gains),) = curves(figure, "fitted terms")
    assert_allclose(np.unique(abs(frequencies)), [2 / 17, 2 / 7], rtol=0.01)
    assert gains.min() > 100 * curves(figure, "noise level")[0][1].max()
    assert not curves(fit.select([]).plot(), "noise level")


@pytest.mark.parametrize("dims", [("prediction", "step"), ("x", "prediction")])
def test_an_axis_that_is_called_prediction_makes_way_for_the_prediction(dims):
    X = need("xarray").DataArray(signal(), dims=dims)
    dataset = opt_dmd(X, T, 5).to_xarray(T)
    assert dataset.prediction.dims == tuple(dim.replace("prediction", "prediction_") for dim in dims)
    assert_allclose(dataset.prediction, X, atol=1e-9)


# Pickles and files ------------------------------------------------------------------------------------------


def without(result, *names):
    """A pickle of a result from before it had some fields."""
    copy = dataclasses.replace(result)
    for name in names:
        del vars(copy)[name]
    return pickle.dumps(copy)


def test_pickles_and_constructor_calls_without_the_newer_fields(pyplot):
    X = small_field()
    fit = exact_dmd(X, WHOLE_DAYS, 4, axis=0)
    first_fields = [getattr(fit, field.name) for field in dataclasses.fields(fit)[:14]]
    unpickled = pickle.loads(without(fit, *(field.name for field in dataclasses.fields(fit)[14:])))
    for old in optdmd.DMD(*first_fields), unpickled, reloaded(unpickled):
        assert_array_equal(old.powers, [0, 0, 0, 0])
        assert np.isnan(old.select([0]).amplitude_errors).all()
        assert_array_equal(old.predict(WHOLE_DAYS), fit.predict(WHOLE_DAYS))
        assert np.isnan(old.explained)
        assert np.isnan(old.select([0]).shares).all()
        assert_array_equal(old.damping_ratios, fit.damping_ratios)
        assert repr(old).splitlines()[0] == re.sub(
            " at 60 times|, explained .*", "", repr(fit).splitlines()[0]
        )
        assert table_of(old) == {title: cells for title, cells in table_of(fit).items() if title != "share"}
        assert old.plot(0).axes[0].get_title() == "eigenvalues"
        assert not old.modes.flags.writeable


# Written by release 6cf6b09: an ensemble with its fit, a classical fit, a POD and a result of varpro.
RELEASED_PICKLE = """
eNrNWHlYVNcVHxYVRgNilECCimgMxogajTWKPhoho04Cet0GN5w3PHhDhoHz5g1KLAoqMCogdSUKISqCGhWNWYyi057bJU03u+9bmrZp07Tp
3qZpk3vfMoxlJl/7X4fve+++u/x+55x7zrnnUh9bB5ZsR4LFYpG8PqlS9EgQ46qqVksrS60FRo8VYqc1QFwdxGc74tjMMrcKw8xJ+U/mW2E4
Gx9RBwnZjpEcyV0ueWucHr/kg0SX119ZXZvjqlKknEq/R3U7FcVZay1RJFeV16cqfpdqBas+y+ot1UdhpN3SCKNcJa6qUsnls0pe3rDCXY4Y
hi9CkmM4e3ucqts7G5KbYDSBlGYYQ+DubHuMPa4RxhqApWptNVs3TpPbNXsepO4NNMM9BNKy7XEaWC6kFxYWLv+A/bSH3aLCveJe+S7HQsvQ
36gaurduJR1IwWBG8qiCDHqa9guROjEI98lMsgwC41WYIDqGsdWVTAkfTJStsqZfpsyEnkQgiwsda49rgslyGmduY3MTHJPxBn2GBhmByV6B
9fTCE/QgdtNeAXvxFh72Yx/BPULUEQwmVdD9U/EU3tqGQRMoMxabkvGUB1sFepG2iGvZErYSg1EGBJjClbmfwFQVHhAdVobhrKz2uFU/1yjb
1Gga1+hBAtONbXhIHueI5R4zH2Zww+cQmMkMLw81+SzN5FPZ3IX3F2MXrU+z5NET9GYe7qZnaAsT4c4vmM0FepjAHBXmihqJOgseieJtPpfT
41SsMM+Q58n58DEuz3wCj2bb44fIU5gt667mgwWcZyGBXKYR+1NhURMsVkEQ2YxEbkt6cuRm/oY8PvPjBB5rgiUE8rWgUiSfu9Tv9ECBTTgo
vP2Yo7jCkXJHiJRIilKl+OBx04Y2bsOlBJYZNlyu+8TiCN6Ip1U8JQ+j+2UBO2dspc/RY7SFtSN3g50L+ASBJ1UoFDXhWQjWSEq5VApFAW1T
3aqksKhikQkr7DGOEdxpJZ/PWS7BSsfD7GuJuWJBpipLmSwVZLp9mT5VW+RUajPVKm1ArfIwJK9LygGi+T4LeGaGVQHNLCUseWgkq800UlKk
91hhTcib1nJLrCPg4JaIaYRi3RKjI1gC1nPdNhDYqMImMbDX9sG7+oBtp9Fogs328K8Sk2ULZ3ESEPUojGkClzyT86SE0OllMwTzoJQTSQTK
VCgXNQP5wO9k+wyyI56HhV+tArdtcUFt2xuzWhbYX1OhogGe0m3g3Ob2gYcZNlEzArOkx1ntg8pBKxhdVvBm24S5t2/3q943TUmruKTVBIBL
OrwRFF3OJQzLTnvpaRYcu1PxbK4pdgZ2lW1ejtcAB+Lx0DrahfXYBblRusHHNVMJ+FWoEU3OrZxzG4FajdM+vAme1lm3s/BIxe6spXTXBno+
lKIWrhO9eBk7d2CQXqG9W+kNuss9BYPR+i3/4y8Mx+x6aCk9g8dx4Gk8LuDAMuwpTllGTy+O0h2RPWw8uxwPMILWTXcuC+/+f5ABtvPd+gSB
OhV2iDbB8GsVdjZAvXY6lrBQrvRBg7mTu/hO7iawx8grjUYudM+HJp4LmwkEIufmvVpuTgvbhRjjHWuG3z4uzX4CLSq0in5RTjRZ2zjrAQLt
nDWen3Gf1KN4TMzQzS0vokc34u5qDwYraAfLW/tpO3PsfiHawFD/wXZ6iZ6kbdg/bS1ztV68PpvW0+tsSb/wEWNDgehVvIYdw+bS9hoMrsfT
9Hr6GnqYoUQbiCDLtQR6OQNP4lFRmESPs+O8515GxwSJMsCKhoPckIcIHFbhiCiHUuFRbsZjBDpCZnxGD8MWLmoX3Y+d2JueYclLW4O7cNcc
kfYJYc0n6N5qvFCRbsnDAXxh5SyV3uR1Qlg7cVsevThrJjt0B/DGdLqPNrIqpk+48wvrl5Xd50lmKF14hl6cuAH7OEz4BxznCpwg0KlCl6g5
YpnT7WEnzLN2i3bElLi9ZR7tuIBum/Deef67qKdHyVvqg+dMnU9ynU8ROG04bI+ucdpHZAc4w9l7CfSpcFbPziWsgOWw50zY8xz2eQIXDFPa
45rhou6TM+KGZnwLfa7IE8v2pgUbc9fRY3hsdr4bG3Egcn/usjTbFnqkwoXB9C3YU0MPSZsxuKCUlWanthcyWNy9jF4dn4YXJeYwE7Bl/Hra
vgGDObHiaAzmO4QI64UI86JgCkPFv0xb6bF0Vkk2YoBJ3Y6HkwQWBdcU9hF1LJedCd14Drvn0BsjMIgd/hx6buKaYgyO9e6gL0yfwBhoAJtX
TNtJr64RWNiNm5S5ZI5Az+KL+QX0Sm0qWxQZItJkIRIqC9FbrPw1/wbLYNw1lQXxy3E27MCBj+xkoX2InljAKsYjKwU8nErbNs2nV0owOIz2
YXcpk+4Qo8wcRy8l0333YECw0E7szKLdS5imeH47yzXtuCduixAFKNr8qARmkgjfoDbsm2xjVj9VggOL8CrueZyeX+Vj2xF5IPdB2izRm0tq
MzGYSs/jVXoCOxIrBFqPx1ik7sOj7N0vrLDS67hnZB22Mc6Nm+roq0/NE+jBhAzvetojCpFBIk1l2xANWYBLPN76CVxW4YqoXf7Yla3Gqbh5
6QcvmDF3lcfciwRe0kKZp6+X9Yh7ne9c08gEenYNXsC+kFEk7IifW5S1ScBnaCs24LnxCzcLG0KdvaFODG4K9R4K68VLFfNoD+1hZmN563iS
BVvxJn12bi5tLSjGg8vpgXSmWJDlrO7VMp4ow+DaEE7XICW9FTb7Umi2gM+HwS9N25g0zz4GB+AVbo5rBF5V4bqe/Eq8VW6fBDdMSwxwS9wk
cEurNhshqCe1VDa1cEdeCt23CHuFpCR2zB/Bc7msDZ/imJ8mgCpQdrRqmVLa5nSp8BmZ37s/Wwefyx48cD/PCV4j8AWjaH5dN/Q4zekeZafM
rcdy+E0vlDK/yPG/RODLKnxFlEOX069ynNsEvmbgfF3HGRteFI/YOHbOVHZDPMlU/waH+SaBb6nw7bCD6zsc5rsEvmfAfF/XN4kDvDIY3RPz
4Acc4IcEfqTCj0X5EZvJIxfYcm+/k/XSy6845NAl6Scc9qcEfmbAvmEUFYPSXdsZasDPOfSbBH6hwi9FuSggr7Bb5JXaRSLfrUguNdNX5fHz
IykHfiWvCsirC2UPm1Ipsyr80Stv6XIY1G9x6l8T+I2xg2/rGnEDF9LORXiOBtiB3B6qwuG3nP0dAr9T4fehuvpdjvIHAn/Ubx2xTfAnHecB
LnN/xLw35LT7M0f+C4G/qvC38Brw7w3wDzlU+L3Hqf5J4H3DVv+SA5woIRzp3xzpA6Lwyk5VYtiTuxo/DqurSpXYGH5V1K8oK4ryrUpcTMge
SjxvpzQrw9ibKMPZ01RJGcGHZgYY2eQIdyms/4+K67KgJPAVyU1KogZm1aQZyaUx2UYZbHdpE5JMtkYlWeO6836YkGde25TRBnCKtm6MBnx3
OPBYA3icNiE1XI17QtBZEdSwDNUizSBL17Du1cju42TNSgZ7NSjj2VO7A/qkaqfiZCWKMiHMxqvM3sfdqlWZyGUxxcw0xJykQWcZYsY0KpND
QloHZWnHoDLFEOZ+bcVUTZgHwjXPNiCnaRMeHIScHoIc9JWxecpDBuAMbX6OBjiTA9pyD+L7xavX9gXsCY55/+U/C7ZWKU+5veWZ1SwO3T4e
gsosDXK2ZqmH2dOf8yGFyqWK
"""


def test_pickles_of_the_first_release_open_and_give_the_values_that_it_gave():
    stored = pickle.loads(zlib.decompress(base64.b64decode(RELEASED_PICKLE)))
    ensemble = stored["ensemble"]
    fit = ensemble.fit
    later = np.datetime64("2020-01-01T00:00:20")
    alpha = -6.860968955765e-05 + 0.996473440988j
    assert_allclose(fit.eigenvalues, [0, alpha, alpha.conjugate()])
    assert_allclose(fit.amplitudes, [2.012086133273, 0.712511783939, 0.712511783939])
    assert_allclose(fit.eigenvalue_errors[1], 0.003026495518 + 0.003027364382j)
    assert_allclose(fit.predict(later), [2.473887298003, 0.884773806308])
    assert_allclose([fit.residual, fit.select([0]).residual], [0.017821956562, 0.454770840015])
    assert_array_equal(fit.powers, [0, 0, 0])
    assert np.isnan([*fit.amplitude_errors, fit.explained, fit.select([0]).explained]).all()

    band = [[2.417521175143, 0.644877344783], [2.530253420864, 1.124670267833]]
    assert_allclose(ensemble.eigenvalue_errors[1], 0.007477555233 + 0.004291154953j)
    assert_allclose(ensemble.amplitude_errors, [0.014497327962, 0.037162091396, 0.037162091396])
    assert_allclose(ensemble.band(later), band)
    assert "4 refits" in repr(ensemble)

    file = io.BytesIO()
    ensemble.save(file)
    assert_allclose(load(io.BytesIO(file.getvalue())).band(later), band)
    t = np.arange(12)
    X = np.round([2 + np.cos(t), np.sin(t)], 1)
    again = resample(fit, X, fit.t0 + t.astype("m8[s]"), trials=4, rng=0)
    assert_allclose(again.eigenvalues, np.tile(fit.eigenvalues, (4, 1)), atol=0.03)

    assert_allclose(stored["exact"].predict([0, 4]), [8, 0.5])
    assert isinstance(stored["pod"], POD)
    assert_allclose(stored["pod"].U * stored["pod"].s @ stored["pod"].Vh, np.diag([3, 2]))
    assert_allclose([stored["separable"].alpha, stored["separable"].coefficients], [[-0.25], [5]])


@pytest.mark.parametrize(
    "t",
    [0.5, 2**60 + np.arange(60), WHOLE_DAYS, WHOLE_DAYS.astype("datetime64[ns]") + np.timedelta64(1, "ns")],
)
@pytest.mark.parametrize("factor", [1, 1j])
def test_a_loaded_fit_is_the_same_fit(t, factor):
    X = factor * small_field()
    X[:, 0, 0] = np.nan
    whole = exact_dmd(X, t, 4, axis=0)
    for fit in whole, whole.select([2, 3]), whole.select([]):
        copy = reloaded(fit)
        assert (type(copy.t0), copy.t0, repr(copy)) == (type(fit.t0), fit.t0, repr(fit))
        assert_array_equal(copy.predict(t), fit.predict(t))
        assert copy.select(slice(1)).residual == fit.select(slice(1)).residual


def test_calendars_and_zones_survive_saving():
    xarray = need("xarray")
    pandas = need("pandas")
    need("cftime")
    model_days = xarray.date_range("2001-02-01", periods=60, calendar="360_day", use_cftime=True)
    for times in model_days, pandas.date_range("2020-01-01", periods=60, tz="Asia/Tokyo"):
        fit = tls_dmd(labelled_waves(times), rank=4, time_unit="h")
        copy = reloaded(fit)
        assert copy.t0 == fit.t0 == copy.to_xarray().t0
        assert_allclose(copy.predict(times), small_field(), atol=0.1)
        with pytest.raises(TypeError, match="same kind"):
            copy.predict(WHOLE_DAYS.tolist())


def test_numpy_alone_reads_the_file(tmp_path):
    X = small_field()
    exact_dmd(X, WHOLE_DAYS, 4, axis=0, time_unit="D").save(tmp_path / "fit")
    with np.load(tmp_path / "fit", allow_pickle=False) as file:
        arrays = dict(file)
    assert (arrays["format"], arrays["format_version"], arrays["labels.time_unit"]) == ("optdmd.DMD", 1, "D")
    elapsed = (WHOLE_DAYS[9] - arrays["t0"]) / np.timedelta64(1, "D")
    terms = arrays["amplitudes"] * elapsed ** arrays["powers"] * np.exp(arrays["eigenvalues"] * elapsed)
    assert_allclose((arrays["modes"] @ terms).real, X[9], atol=0.1)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "fit.npz"
    exact_dmd([4, 2, 1], 1).save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        exact_dmd([1, 2, 4], 1).save(str(path))
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_saving_keeps_links_and_permissions(tmp_path):
    target = tmp_path / "fit.npz"
    target.touch(0o600)
    link = tmp_path / "link.npz"
    link.symlink_to(target)
    exact_dmd([4, 2, 1], 1).save(link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert_allclose(load(target).predict(3), 0.5)


def test_a_damaged_file_is_refused_or_read_right():
    fit = exact_dmd(small_field(), WHOLE_DAYS, 4, axis=0, time_unit="D")
    whole = saved(fit)
    rng = default_rng(0)
    refusals = []
    for place in rng.choice(len(whole), 150, replace=False):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in flipped, whole[:place]:
            try:
                assert saved(load(io.BytesIO(damaged))) == whole
            except ValueError as error:
                refusals.append(str(error))
    assert len(refusals) > 230
    assert all("saved fit" in message for message in refusals)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "newer optdmd"),
        ({"format": None}, "not a saved fit"),
        ({"format": "other"}, "not a saved fit"),
        ({"labels.time_unit": None}, "damaged.*labels.time_unit"),
        ({"amplitudes": np.ones(3)}, "damaged.*amplitudes"),
        ({"axis": 3}, "damaged.*axis"),
        ({"terms": np.arange(1, 5)}, "damaged"),
        ({"t0": 1.0}, "damaged.*t0"),
        ({"labels.time_unit": "Y"}, "damaged.*time_unit"),
        ({"modes": np.array("text")}, "damaged"),
        ({"message": np.array([{}], object)}, "damaged.*allow_pickle"),
    ],
)
def test_foreign_newer_and_edited_files_are_named(changes, message, monkeypatch):
    file = edited(exact_dmd(small_field(), WHOLE_DAYS, 4, axis=0), **changes)
    monkeypatch.delattr(pickle, "load")
    with pytest.raises(ValueError, match=message):
        load(file)


def with_entry(file, name, content):
    """A compressed copy of a saved result with other bytes in one entry, and valid checksums."""
    changed = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(file)) as old,
        zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for key, value in ({key: old.read(key) for key in old.namelist()} | {f"{name}.npy": content}).items():
            new.writestr(key, value)
    return changed


def npy(array, claimed_shape=None):
    file = io.BytesIO()
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(file, header | {"shape": claimed_shape or array.shape})
    return file.getvalue() + array.tobytes()


@pytest.fixture(scope="module")
def full_file():
    """The file of an ensemble whose fit has nearly every entry."""
    data = labelled_waves()
    return saved(resample(opt_dmd(data, rank=4, weights=data.lat), data, trials=5, rng=0))


def test_every_entry_is_read_back(full_file):
    assert saved(load(io.BytesIO(full_file))) == full_file
    for options in {"accuracy": 0.1}, {"window": (0.1, 0.2)}:
        fit = opt_dmd(small_field(), 1, axis=0, **options)
        assert saved(reloaded(fit)) == saved(fit)


def test_entries_that_are_no_arrays_or_claim_more_than_they_hold_are_refused(full_file):
    for name, array in np.load(io.BytesIO(full_file)).items():
        for content in npy(array, (10**7, 10**7)), default_rng(0).bytes(200):
            with pytest.raises(ValueError, match="saved fit"):
                load(with_entry(full_file, name, content))


def test_no_room_is_taken_for_entries_that_are_unlisted(full_file):
    zeros = npy(np.zeros(2**20, complex))
    unlisted = with_entry(full_file, "junk", zeros)
    assert traced_peak(lambda: load(unlisted))[1] < len(zeros) / 10


def test_what_is_no_file_of_a_fit(tmp_path):
    fit = exact_dmd([4, 2, 1], 1)
    with pytest.raises(ValueError, match="not a saved fit"):
        load(io.BytesIO(pickle.dumps(fit)))
    with pytest.raises(FileNotFoundError):
        load(tmp_path / "absent.npz")
    for call in load, fit.save:
        for file in io.StringIO(), None:
            with pytest.raises(TypeError, match="binary mode"):
                call(file)


def test_a_file_from_before_an_option_existed_gets_its_default():
    file = io.BytesIO()
    opt_dmd(CIRCLE["a"], COUNT, 2).save(file)
    file.seek(0)
    arrays = dict(np.load(file))
    del arrays["options.noise"]
    arrays["contents"] = arrays["contents"][arrays["contents"] != "options.noise"]
    older = io.BytesIO()
    np.savez(older, **arrays)
    assert saved(load(older)) == file.getvalue()


# The optimized DMD ==========================================================================================


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("give_rank", [True, False])
def test_noise_free_recovery_and_forecast(method, n, real, give_rank):
    truth, later = TRUTH if real else COMPLEX, np.linspace(15, 30, 7)
    X = signal(T, truth, n, real=real)
    fit = method(X, T, len(truth) if give_rank else None)
    assert error(fit.eigenvalues, truth) < 1e-10
    assert fit.predict(later).dtype == X.dtype
    assert_allclose(fit.predict(later), signal(later, truth, n, real=real), atol=1e-8)
    check_model(fit, X, T)
    energy = fit.amplitudes**2 * np.exp(2 * np.outer(fit.growth_rates, T)).sum(axis=1)
    assert (np.diff(energy) <= 1e-9 * energy[0]).all()
    waves = fit.eigenvalues[fit.frequencies != 0]
    assert not real or np.array_equal(waves[::2], waves[1::2].conj())


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def orbit(blocks, m=30):
    rng, A = default_rng(0), scipy.linalg.block_diag(*blocks)
    S = rng.normal(size=A.shape)
    return S @ np.array([np.linalg.matrix_power(A, k).sum(axis=1) for k in range(m)]).T, np.linalg.eigvals(A)


@pytest.mark.parametrize("method", VARIANTS)
@pytest.mark.parametrize(
    "blocks",
    [[rotation(2)], [rotation(np.pi / 2)], [-0.8, rotation(1)], [0.8, -0.8], [0.0, 0.9, rotation(1)], [-0.8]],
)
def test_awkward_step_eigenvalues(method, blocks):
    X, mu = orbit(blocks)
    fit = method(X, 0.5, len(mu))
    assert error(fit.discrete_eigenvalues(0.5), mu) < 1e-8
    assert_allclose(fit.predict(0.5 * np.arange(30)), X, atol=1e-7)


@pytest.mark.parametrize("alpha", [TRUTH, COMPLEX, [1j, 1j, -1j], [0, 30, -30], [-0.1 + 5j * np.pi, 0]])
@pytest.mark.parametrize("n", [8, 200])
def test_fit_modes_is_linear_least_squares(alpha, n):
    X = signal(n=n, noise=0.1)
    fit = fit_modes(X, T, alpha)
    assert error(fit.eigenvalues, alpha) == 0
    assert_allclose(fit.predict(T), X - left_by(X, T, alpha), atol=1e-9)
    check_model(fit, X, T)


# The paper's two propositions -------------------------------------------------------------------------------


def truncation(X, r):
    U, s, Vh = np.linalg.svd(X, full_matrices=False)
    return (U[:, :r] * s[:r]) @ Vh[:r]


def meets_proposition_1(eigenvalues, model, X, truth):
    """Whether a fit solves the problem for X truncated to its rank, as MINPACK does from the truth."""
    truncated = truncation(X, len(truth))
    best_modes = truncated - left_by(truncated, T, eigenvalues)
    is_minimum = error(eigenvalues, scipy_fit(truncated, T, truth)) < 1e-6
    return is_minimum and abs(model - best_modes).max() < 1e-9


def meets_proposition_2(model, X, truth):
    """Whether a model's error is at most that of the best fit plus twice that of the truncation.

    That is at most three times the error of the best fit, which cannot beat the truncation.
    """
    best = np.linalg.norm(left_by(X, T, scipy_fit(X, T, truth)))
    tail = np.linalg.norm(X - truncation(X, len(truth)))
    return np.linalg.norm(X - model) <= best + 2 * tail <= 3 * best


@given(seeds, st.booleans())
def test_paper_proposition_1_the_lifted_solution_solves_the_rank_r_problem(seed, real):
    truth = TRUTH if real else COMPLEX
    X = signal(T, truth, 12, 0.1, seed, real)
    fit = opt_dmd(X, T, len(truth), project=True)
    assert meets_proposition_1(fit.eigenvalues, fit.predict(T), X, truth)
    assert error(fit.eigenvalues, opt_dmd(truncation(X, len(truth)), T, len(truth)).eigenvalues) < 1e-6


@given(seeds, st.floats(1e-4, 0.02), st.booleans())
def test_paper_proposition_2_the_factor_3_bound(seed, noise, real):
    """The noise is low, since the bound says little once the best fit leaves a third of the data."""
    truth = TRUTH if real else COMPLEX
    X = signal(T, truth, 12, noise, seed, real)
    assert meets_proposition_2(opt_dmd(X, T, len(truth), project=True).predict(T), X, truth)


@given(seeds, st.floats(0.01, 1), st.integers(2, 5))
def test_paper_proposition_2_at_any_rank_and_in_heavy_noise(seed, noise, r):
    """Here zero would meet the bound, so the fit must also beat the best r of the true terms."""
    X = signal(n=12, noise=noise, seed=seed)
    truncated = truncation(X, r)
    tail = np.linalg.norm(X - truncated) / np.linalg.norm(X)
    projected = opt_dmd(X, T, r, project=True)
    full = opt_dmd(X, T, r)
    check_model(projected, X, T)
    assert projected.residual <= 2 * tail + full.residual <= 3 * full.residual

    subsets = {2: [[0, 1], [2, 3]], 3: [[0, 1, 4], [2, 3, 4]], 4: [[0, 1, 2, 3]], 5: [[0, 1, 2, 3, 4]]}[r]
    rival = min(np.linalg.norm(left_by(truncated, T, TRUTH[subset])) for subset in subsets)
    assert np.linalg.norm(truncated - projected.predict(T)) <= rival


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("real", [True, False])
def test_paper_wrong_fits_meet_neither_proposition(seed, real):
    truth = TRUTH if real else COMPLEX
    X = signal(T, truth, 12, 0.02, seed, real)  # the most noise that the test of the bound draws
    truncated = truncation(X, len(truth))
    right = scipy_fit(truncated, T, truth)

    def best_model(alpha):
        return truncated - left_by(truncated, T, alpha)

    assert meets_proposition_1(right, best_model(right), X, truth)
    assert meets_proposition_2(best_model(right), X, truth)
    wrong_fits = {
        "zero": (right, 0 * X),
        "amplitudes a tenth too small": (right, 0.9 * best_model(right)),
        "the weakest term left out": (right, best_model(right[:-1])),
        "eigenvalues off by 2%": (1.02 * right, best_model(1.02 * right)),
    }
    for name, (alpha, model) in wrong_fits.items():
        assert not meets_proposition_1(alpha, model, X, truth), name
        assert not meets_proposition_2(model, X, truth), name
    unprojected = opt_dmd(X, T, len(truth))
    assert not meets_proposition_1(unprojected.eigenvalues, unprojected.predict(T), X, truth)


# Remarks ----------------------------------------------------------------------------------------------------


# Words that show each remark in `message`.
REMARKS = {
    "nothing": "Nothing stood out",
    "bound": "rest on a bound",
    "mean": "fixed=[0]",
    "alias": "has an alias",
    "band": "to search above",
    "outliers": "snapshot ",
    "cancellation": "confluent=True",
    "accuracy": "reaches accuracy",
    "one line": "one line",
    "missed line": "left in the misfit",
    "blurred": "are aliases",
}


def remarks(fit):
    return {name for name, words in REMARKS.items() if words in fit.message}


def tone(t, frequency, seed=0, noise=0.05):
    return np.cos(2 * np.pi * frequency * t + 1) + default_rng(seed).normal(0, noise, len(t))


@pytest.mark.parametrize(
    "kind", ["white", "red", "red, complex", "red, random times", "red, holes", "relative"]
)
@pytest.mark.parametrize("give_rank", [True, False])
def test_a_sound_fit_draws_no_warning_remark(kind, give_rank):
    case = NOISES[kind][0](default_rng(0))
    assert remarks(opt_dmd(case.X, case.t, len(case.truth) if give_rank else None)) == set()


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("white", "The noise is white."),
        ("red", "The noise is red"),
        ("pink", "The noise is red"),
        ("blue", "The noise is coloured"),
        ("a loud spell", "The noise is white, and its loudness varies."),
    ],
)
def test_the_message_names_the_noise(kind, words):
    case = NOISES[kind][0](default_rng(0))
    assert words in opt_dmd(case.X, case.t).message
    assert "The noise is" not in opt_dmd(case.X, case.t, 5, noise="white").message


def test_the_message_gives_the_memory_of_red_noise_or_says_why_it_names_no_noise():
    t = np.arange(4000.0)
    message = opt_dmd(np.cos(t) + red(default_rng(0), 2, t, 10), t, 2).message
    assert 7 <= int(re.search(r"memory of about (\d+)", message)[1]) <= 14
    assert "round-off" in opt_dmd(signal(), T).message
    assert "too short" in opt_dmd(tone(EVEN[:25], 0.1), 1).message


@pytest.mark.parametrize(
    ("tight", "loose"),
    [({"frequency": (0.05, 0.099)}, {"frequency": (0.05, 0.11)}), ({"growth": (-1, 0)}, {"growth": (-1, 1)})],
)
def test_a_term_that_rests_on_a_bound_is_remarked_on(tight, loose):
    X = np.exp(0.002 * EVEN) * tone(EVEN, 0.1)
    assert "bound" in remarks(opt_dmd(X, EVEN, 2, **tight))
    assert remarks(opt_dmd(X, EVEN, 2, **loose)) == set()
    assert "bound" not in remarks(opt_dmd(X, EVEN, 2, growth=(0, 0)))


@pytest.mark.parametrize("rank", [2, None])
def test_a_mean_outside_the_band_is_remarked_on_and_the_advice_works(rank):
    rng = default_rng(0)
    nights = np.sort(rng.choice(600, 100, replace=False) + rng.uniform(-0.15, 0.15, 100))
    X = tone(nights, 2.31)
    assert "mean" in remarks(opt_dmd(9 + X, nights, rank, frequency=(0.4, 4)))
    assert remarks(opt_dmd(X, nights, rank, frequency=(0.4, 4))) == set()
    advised = opt_dmd(9 + X, nights, rank and rank + 1, frequency=(0.4, 4), fixed=[0])
    assert_allclose(np.sort(advised.frequencies), [-2.31, 0, 2.31], atol=1e-4)
    assert remarks(advised) == set()


@pytest.mark.parametrize(("gap", "is_ambiguous"), [(250.0007, True), (3.0007, False)])
def test_a_rival_alias_is_remarked_on(gap, is_ambiguous):
    """Two visits give the frequency to about 0.005, and cannot count the cycles of a gap much over 30."""
    t = np.r_[0:150, 0:150] / 150 + np.repeat([0, gap], 150)
    for seed in range(3):
        fit = opt_dmd(tone(t, 11.4, seed, 0.15), t, 2)
        assert ("alias" in remarks(fit)) == is_ambiguous
        assert is_ambiguous or abs(fit.frequencies[0] - 11.4) < 0.01


def test_a_default_band_that_may_be_too_narrow_is_remarked_on_and_the_advice_works():
    rank = None
    t = scattered(default_rng(0))
    X = tone(t, 2.7)
    assert "band" in remarks(opt_dmd(X, t, rank))
    advised = opt_dmd(X, t, rank, frequency=(0, 4))
    assert_allclose(advised.frequencies, [2.7, -2.7], atol=1e-3)
    assert remarks(advised) == remarks(opt_dmd(tone(t, 0.2), t, rank)) == set()
    assert "band" not in remarks(opt_dmd(tone(EVEN, 0.2, noise=2), EVEN, rank))


def test_a_gaussian_envelope_is_called_one_line_but_a_true_doublet_is_not():
    t = np.arange(900.0)
    noise = default_rng(0).normal(0, 0.01, len(t))
    assert "one line" in remarks(opt_dmd(np.exp(-((t / 350) ** 2)) * np.cos(0.6 * t) + noise, t))
    assert "one line" in remarks(opt_dmd(np.cos(0.6 * t + 6e-6 * t**2) + noise, t))
    assert remarks(opt_dmd(np.cos(0.6 * t) + np.cos(0.607 * t) + noise, t)) == set()


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_line_that_a_given_rank_leaves_out_is_named_and_stands_above_the_drawn_noise(noise, pyplot):
    X = 5 * tone(LONG, 0.11, noise=noise / 5) + tone(LONG, 0.2731, noise=0)
    fit = opt_dmd(X, LONG, 2)
    assert remarks(fit) == remarks(opt_dmd(X, LONG, 2, window=(0.05, 0.3))) == {"missed line"}
    assert float(re.search(r"frequency ([\d.]+) is left", fit.message)[1]) == pytest.approx(0.2731, abs=1e-4)
    figure = fit.plot()
    ((_, power),) = curves(figure, "residual")
    ((_, level),) = curves(figure, "noise level")
    assert power.max() > 30 * level.max()


@pytest.mark.parametrize(
    ("frequencies", "blurred"),
    [([0.2, 0.8], [0.2, 0.8]), ([0.2, 1], [0, 1]), ([0.2, 0.5], [0.5]), ([0.2, 0.3], [])],
)
def test_fixed_terms_that_the_times_hide_are_remarked_on_and_have_no_finite_error(frequencies, blurred):
    X = 3 + sum(tone(EVEN, frequency) for frequency in frequencies)
    fit = opt_dmd(X, EVEN, 5, fixed=2j * np.pi * np.array([0, *frequencies]))
    assert ("blurred" in remarks(fit)) == bool(blurred)
    assert_allclose(np.unique(abs(fit.frequencies[np.isinf(fit.amplitude_errors)])), blurred)


def test_a_message_has_at_most_two_remarks_and_then_the_noise():
    X = 50 + tone(EVEN, 0.1) + tone(EVEN, 0.3, seed=1)
    sentences = re.split(r"(?<=\.) (?=[A-Z\d])", opt_dmd(X, EVEN, 2, frequency=(0.05, 0.099)).message)
    assert len(sentences) == 3
    assert sentences[-1].startswith("The noise is")


def test_a_message_speaks_of_convergence_only_if_it_failed_and_then_first():
    X = signal(noise=0.1)
    assert opt_dmd(X, T, 5).message == "The noise is white."
    with pytest.warns(ConvergenceWarning):
        assert opt_dmd(X, T, init=1.1 * TRUTH, max_iter=1).message.startswith("Not converged")
    assert opt_dmd(X, T, init=1.1 * TRUTH, max_iter=50).converged


def test_outliers_at_a_given_rank_are_named_and_both_remedies_work():
    X = tone(EVEN, 0.1)
    X[60] = 8
    assert "snapshot 60" in opt_dmd(X, EVEN, 2).message
    for fit in opt_dmd(X, EVEN, 2, loss="huber"), opt_dmd(np.where(X < 8, X, np.nan), EVEN, 2):
        assert remarks(fit) == set()
        assert_allclose(fit.amplitudes, 0.5, atol=0.02)


def test_the_advice_on_nothing_found_a_missed_line_a_rival_alias_and_hidden_fixed_terms_works():
    faint = tone(EVEN, 0.2, noise=2.3)
    assert remarks(opt_dmd(faint, EVEN)) == {"nothing"}
    assert opt_dmd(faint, EVEN, 2).frequencies[0] == pytest.approx(0.2, abs=0.003)

    two = tone(EVEN, 0.1) + tone(EVEN, 0.3, noise=0) / 3
    assert remarks(opt_dmd(two, EVEN, 2)) == {"missed line"}
    assert remarks(opt_dmd(two, EVEN, 4)) == remarks(opt_dmd(two, EVEN)) == set()

    visits = np.r_[0:150, 0:150] / 150 + np.repeat([0, 250.0007], 150)
    more = np.r_[visits, 5 + visits[:150], 40 + visits[:150]]
    assert "alias" in remarks(opt_dmd(tone(visits, 11.4, 0, 0.15), visits, 2))
    assert "alias" not in remarks(opt_dmd(tone(more, 11.4, 0, 0.15), more, 2))

    assert "blurred" in remarks(opt_dmd(two, EVEN, fixed=[0.2j * np.pi, 1.8j * np.pi]))
    assert "blurred" not in remarks(opt_dmd(two, EVEN, fixed=[0.2j * np.pi]))


def test_terms_that_the_data_tell_apart_are_not_called_one_line():
    x, t = np.linspace(0, 1, 150)[:, None], np.linspace(0, 1, 90)
    X = np.exp(t) * np.sin(x) + np.exp(-2 * t) * np.cos(x) + np.exp(1j * t) * x**2
    for rank in 3, None:
        assert "one line" not in remarks(opt_dmd(X + default_rng(0).normal(0, 1e-3, X.shape), t, rank))


def check_advised_rank(X, t):
    """The bare call explains little, and names a rank that explains as much as it says."""
    fit = opt_dmd(X, t)
    rank, percent = re.search(r"rank=(\d+)\D*([\d.]+)%", fit.message).groups()
    explained = explained_by(opt_dmd(X, t, int(rank)), X, t)
    assert explained == pytest.approx(float(percent) / 100, abs=0.05)
    assert explained > fit.explained + 0.5


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_a_fit_that_explains_little_names_a_rank_that_would_describe_the_record():
    t = EVEN[:100]
    for seed in range(3):
        check_advised_rank(9 + weather(default_rng(seed), 20, t, 60), t)
    assert "rank=" not in opt_dmd(9 + default_rng(0).normal(size=(20, 100)), t).message


@pytest.mark.parametrize(
    ("call", "stage"),
    [
        (lambda X: opt_dmd(X, T, 5, loss="huber", progress=True), "reweighting"),
        (lambda X: opt_dmd(X, T, accuracy=0.2, progress=True), "adding terms"),
        (lambda X: opt_dmd(X, T, 9, progress=True), "exchanging terms"),
        (lambda X: opt_dmd(X, T, window=(0.1, 0.3), progress=True), "choosing the rank"),
        (lambda X: joint_dmd([(X, T), (X, T)], progress=True), "choosing the rank"),
    ],
    ids=["loss", "accuracy", "rank", "window", "joint"],
)
def test_progress_shows_each_long_stage_and_ends_its_line(call, stage, capsys):
    call(signal(noise=0.1))
    out, err = capsys.readouterr()
    assert not out
    assert stage in err
    assert err.endswith("\n")


# A given accuracy -------------------------------------------------------------------------------------------


@pytest.mark.parametrize("accuracy", [1e-2, 1e-5])
@pytest.mark.parametrize(
    "function",
    [lambda t: (1 + t) ** -1.5, lambda t: (1 + 1j * t) ** -2, scipy.special.j0],
    ids=["power", "bath", "Bessel"],
)
def test_accuracy_gives_the_fewest_terms_that_reach_it(function, accuracy):
    t = np.linspace(0, 40, 250)
    X = function(t)
    fit = opt_dmd(X, t, accuracy=accuracy)
    assert np.linalg.norm(fit.predict(t) - X) <= accuracy * np.linalg.norm(X)
    assert opt_dmd(X, t, len(fit.eigenvalues) - 1).residual > accuracy
    assert "accuracy" not in remarks(fit)


@pytest.mark.parametrize(("accuracy", "rank"), [(0.3, 2), (0.03, 4), (0.003, 6), (1e-10, 8)])
@pytest.mark.parametrize(
    "options", [{}, {"weights": 1 + EVEN}, {"weights": [[1], [4], [2]]}, {"growth": (0, 0)}]
)
def test_accuracy_drops_the_lines_that_it_can_spare(accuracy, rank, options):
    rng = default_rng(0)
    X = waves(rng, EVEN, [0.4j, 1j, 1.7j, 2.3j], 3, 0, 0.1 ** np.arange(4)).X
    for data in X, with_holes(rng, X, 0.1):
        assert len(opt_dmd(data, EVEN, accuracy=accuracy, **options).eigenvalues) == rank


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_an_accuracy_that_is_out_of_reach_is_remarked_on():
    X = signal(T[:20], n=4, noise=0.1)
    fit = opt_dmd(X, T[:20], accuracy=1e-6)
    assert 1e-6 < fit.residual < share_left_by(X, T[:20], TRUTH)
    assert "accuracy" in remarks(fit)


@pytest.mark.parametrize(
    "options", [{"rank": 3}, {"init": [-1]}, {"loss": "huber"}, {"weights": "noise"}, {"confluent": True}]
)
def test_accuracy_refuses_what_contradicts_it(options):
    with pytest.raises(ValueError, match="accuracy"):
        opt_dmd(signal(), T, accuracy=0.1, **options)


# Repeated eigenvalues ---------------------------------------------------------------------------------------


def test_a_repeated_fixed_zero_is_a_polynomial_trend():
    def parabola_and_wave(t):
        return 2 - 0.3 * t + 0.01 * t**2 + np.sin(1.3 * t)

    for rank in 5, None:
        fit = opt_dmd(parabola_and_wave(T), T + 50, rank, fixed=[0, 0, 0])
        trend = fit.select(fit.eigenvalues == 0)
        assert_allclose(trend.amplitudes[np.argsort(trend.powers)], [2, 0.3, 0.01])
        assert_allclose(fit.predict([0, 150]), parabola_and_wave(np.array([-50, 100])), atol=1e-6)


# The signal, and its eigenvalues and amplitudes by rising power, with one member of each pair.
CONFLUENT = {
    "critical damping": (lambda t: (2 + 3 * t) * np.exp(-0.7 * t), [-0.7, -0.7], [2, 3]),
    "triple": (lambda t: (1 + 2 * t + t**2) * np.exp(-0.8 * t), [-0.8] * 3, [1, 2, 1]),
    "resonance": (lambda t: np.cos(2 * t) + 0.4 * t * np.sin(2 * t), [2j, 2j], [0.5, 0.2]),
    "complex": (lambda t: (1 + 1j * t) * np.exp((-0.3 - 2j) * t), [-0.3 - 2j] * 2, [1, 1]),
    "beside a wave": (lambda t: (1 + 2 * t) * np.exp(-t / 2) + np.cos(3 * t), [-0.5, -0.5, 3j], [1, 2, 0.5]),
}


def confluent_case(name, rng, noise, t=T):
    function, alpha, amplitudes = CONFLUENT[name]
    X = function(t)
    errors = noise * rng.normal(size=2 * len(t)).view(complex)
    alpha = np.array(alpha, complex)
    if np.iscomplexobj(X):
        return Known(X + errors, t, alpha, amplitudes)
    return Known(X + errors.real, t, np.r_[alpha, alpha[alpha.imag > 0].conj()], amplitudes)


@pytest.mark.parametrize("name", CONFLUENT)
@pytest.mark.parametrize(
    ("noise", "t"), [(0, T), (1e-3, T), (1e-3, np.r_[0, uneven()])], ids=["exact", "noisy", "uneven"]
)
@pytest.mark.parametrize("give_rank", [True, False])
def test_eigenvalues_that_cannot_be_told_apart_merge(name, noise, t, give_rank):
    case = confluent_case(name, default_rng(0), noise, t)
    fit = opt_dmd(case.X, t, len(case.truth) if give_rank else None, confluent=True)
    later = np.linspace(15, 18, 5)
    assert error(fit.eigenvalues, case.truth) < 3 * noise + 1e-8
    assert len(set(fit.eigenvalues)) == len(set(case.truth)) == np.count_nonzero(fit.powers == 0)
    assert fit.amplitudes.max() == pytest.approx(max(case.amplitudes), abs=10 * noise + 1e-7)
    assert_allclose(fit.predict(later), CONFLUENT[name][0](later), atol=5 * noise + 1e-7)
    assert remarks(fit) == set()
    check_model(fit, case.X, t)


@pytest.mark.parametrize("name", ["critical damping", "resonance", "complex"])
def test_terms_that_cancel_suggest_merging(name):
    case = confluent_case(name, default_rng(0), 1e-6)
    fit = opt_dmd(case.X, T, len(case.truth))
    assert not fit.powers.any()
    assert "cancellation" in remarks(fit)


@pytest.mark.parametrize("alpha", [[-0.5, -0.7], [2j, 2.1j], TRUTH[::2]])
def test_close_eigenvalues_that_the_data_resolve_stay_apart(alpha):
    case = waves(default_rng(0), T, alpha, 3, 1e-4)
    fit = opt_dmd(case.X, T, confluent=True)
    assert not fit.powers.any()
    assert error(fit.eigenvalues, case.truth) < 1e-3


def test_a_jordan_block_is_recovered_from_its_orbit():
    A = np.array([[-0.4, 1, 0], [0, -0.4, 0], [0.5, 0, -1.5]])
    X = np.transpose([scipy.linalg.expm(A * time) @ [1, 2, 3] for time in T])
    assert_allclose(opt_dmd(X, T, confluent=True).system_matrix(), A, atol=1e-7)
    assert fit_modes(X, T, [-0.4, -0.4, -1.5], confluent=True).residual < 1e-12
    assert fit_modes(X, T, [-0.4, -0.4, -1.5]).residual > 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber"},
        {"loss": "poisson"},
        {"weights": "noise"},
        {"project": True},
        {"growth": (-np.inf, 0)},
    ],
)
def test_merging_goes_with_other_options(options):
    rng = default_rng(0)
    mean = 1e4 * (rng.uniform(0.5, 1, (5, 1)) + rng.uniform(0.5, 3, (5, 1)) * T) * np.exp(-0.3 * T)
    fit = opt_dmd(rng.poisson(mean), T, 2, confluent=True, **options)
    assert sorted(fit.powers) == [0, 1]
    assert_allclose(fit.eigenvalues, -0.3, rtol=0.01)


def test_error_bars_of_merged_terms():
    cases = [confluent_case("beside a wave", default_rng(seed), 0.02) for seed in range(100)]
    check_error_bars((opt_dmd(case.X, T, init=case.truth, confluent=True), case) for case in cases)


# Windows ----------------------------------------------------------------------------------------------------


SAMPLES = np.arange(2400.0)
INSIDE = np.array([-1e-3, -4e-4]) + 2j * np.pi * np.array([0.212, 0.231])
WINDOW = (0.2, 0.25)


def crowded(rng, noise, real=True, n=1, inside=INSIDE):
    """Two lines in the window, and outside it others a hundred times as strong, some close to its edges."""
    case = with_amplitudes(waves(rng, SAMPLES, inside, n, 0, real=real))
    frequencies = [0, 0.07, 0.193, 0.258, 0.41] if real else [-0.231, 0, 0.193, 0.258, 0.41]
    outside = waves(rng, SAMPLES, -5e-4 + 2j * np.pi * np.array(frequencies), n, 0, 100, real)
    errors = noise * rng.normal(size=(n, 2 * len(SAMPLES))).view(complex)
    return case._replace(X=case.X + outside.X + (errors.real if real else errors)), case.X


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize(("n", "noise"), [(1, 0), (1, 0.01), (3, 0.01)])
@pytest.mark.parametrize("give_rank", [True, False])
def test_a_window_gives_its_own_lines_whatever_lies_outside(real, n, noise, give_rank):
    case, inside = crowded(default_rng(0), noise, real, n)
    fit = opt_dmd(case.X, 1, len(case.truth) if give_rank else None, window=WINDOW)
    assert error(fit.eigenvalues, case.truth) < 1e-3 * noise + 1e-7
    assert_allclose(fit.amplitudes, case.amplitudes[0], atol=noise + 1e-4)
    assert_allclose(fit.predict(SAMPLES), inside, atol=noise + 1e-4)
    assert fit.predict(SAMPLES).dtype == inside.dtype
    assert fit.residual < 3 * noise + 1e-4


@pytest.mark.parametrize(
    ("real", "window", "expected"),
    [
        (False, (-0.3, -0.1), [-0.231]),
        (False, (-0.02, 0.02), [0]),
        (False, (0.35, 9), [0.41]),
        (True, (0, 0.1), [-0.07, 0, 0.07]),
        (True, (0.4, 0.5), [-0.41, 0.41]),
        (True, (0.1, 0.15), []),
        (True, (0.03, 0.45), np.outer([-1, 1], [0.07, 0.193, 0.212, 0.231, 0.258, 0.41]).ravel()),
    ],
)
def test_a_window_may_be_signed_empty_wide_or_at_either_end(real, window, expected):
    fit = opt_dmd(crowded(default_rng(0), 0.01, real)[0].X, 1, window=window)
    assert_allclose(np.sort(fit.frequencies), np.sort(expected), atol=1e-5)
    assert ("nothing" in remarks(fit)) == (len(expected) == 0)


def test_a_window_with_a_rank_finds_the_six_lines_of_a_multiplet():
    fit = opt_dmd(*record("nmr_andrographolide"), 6, window=(1295, 1333))
    assert_allclose(np.sort(fit.frequencies), [1306.8, 1308.5, 1313.6, 1315.3, 1320.4, 1322.2], atol=0.5)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("lines", [1, 3])
def test_a_window_has_just_the_rank_that_is_given_and_its_strongest_lines(real, lines):
    case, _ = crowded(default_rng(0), 0.01, real)
    fit = opt_dmd(case.X, 1, lines * (1 + real), window=WINDOW)
    assert len(fit.eigenvalues) == lines * (1 + real)
    assert distance_to(fit, INSIDE[1:] if lines == 1 else INSIDE) < 1e-4


def test_a_window_follows_units_dates_layout_and_weights():
    case, inside = crowded(default_rng(0), 0.01, n=4)
    dates = np.datetime64("2021-05-01") + (6 * SAMPLES).astype("m8[h]")
    X = case.X.T.reshape(-1, 2, 2)
    for options in {}, {"weights": "noise"}, {"weights": [[1, 2], [3, 4]]}, {"growth": (-np.inf, 0)}:
        fit = opt_dmd(X, dates, axis=0, time_unit="D", window=(0.8, 1), **options)
        assert error(fit.eigenvalues / 4, case.truth) < 1e-5
        assert_allclose(fit.predict(dates), inside.T.reshape(X.shape), atol=0.01)


@pytest.mark.parametrize("real", [True, False])
def test_error_bars_in_a_window(real):
    t, alpha = SAMPLES[:1200], 2j * np.pi * np.array([0.21, 0.225, 0.24]) - 1e-3
    trials = []
    for seed in range(85):
        clean, noisy = (waves(default_rng(seed), t, alpha, 1, noise, real=real) for noise in (0, 0.3))
        fit = opt_dmd(noisy.X + 100 * np.cos(t / 2), t, len(clean.truth), window=WINDOW)
        trials.append((fit, with_amplitudes(clean)))
    check_error_bars(trials)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": uneven()}, "even times"),
        ({"t": np.r_[T[:40], T[40:] + 1]}, "even times"),
        ({"X": with_holes(default_rng(0), signal(), 0.1)}, "holes"),
        ({"weights": 1 + T}, "weights that change"),
        ({"window": (3, 4)}, "Nyquist"),
        ({"init": TRUTH[:2]}, "init"),
        ({"fixed": [0]}, "fixed"),
        ({"frequency": (0, 1)}, "frequency"),
        ({"loss": "huber"}, "loss"),
        ({"confluent": True}, "confluent"),
        ({"accuracy": 0.1}, "accuracy"),
        ({"rank": 3}, "odd number"),
    ],
)
def test_a_window_refuses_what_it_cannot_filter(change, message):
    with pytest.raises(ValueError, match=message):
        opt_dmd(**({"X": signal(), "t": T, "window": (0.1, 0.3)} | change))


# Several records --------------------------------------------------------------------------------------------


def runs(rng, noise, real=True):
    """Three records of one system that differ in length, times and channels."""
    alpha = TRUTH[::2] if real else COMPLEX
    layouts = (T, 4), (1000 + uneven(50, span=9), 1), (np.arange(0, 24, 0.3), 7)
    return [waves(rng, t, alpha, n, noise, real=real) for t, n in layouts]


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("give_rank", [True, False])
def test_records_share_their_eigenvalues_and_keep_their_modes(real, noise, give_rank):
    cases = runs(default_rng(0), noise, real)
    fits = joint_dmd([case[:2] for case in cases], len(cases[0].truth) if give_rank else None)
    for fit, case in zip(fits, cases, strict=True):
        assert error(fit.eigenvalues, case.truth) < noise + 1e-9
        assert set(fit.eigenvalues) == set(fits[0].eigenvalues)
        assert_allclose(fit.predict(case.t), case.X - left_by(case.X, case.t, fit.eigenvalues), atol=1e-9)
        check_model(fit, case.X, case.t)


@pytest.mark.parametrize("real", [True, False])
def test_a_joint_fit_minimizes_the_sum_of_the_squared_errors(real):
    cases = runs(default_rng(1), 0.2, real)
    records = [(size * case.X, case.t) for size, case in zip([1, 3, 0.5], cases, strict=True)]

    def function(x):
        return np.concatenate([left_by(X, t, x.view(complex)).ravel() for X, t in records]).view(float)

    best = scipy.optimize.least_squares(
        function, cases[0].truth.view(float), "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14
    )
    assert error(joint_dmd(records, len(cases[0].truth))[0].eigenvalues, best.x.view(complex)) < 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber"}, {"weights": 1 + T}, {"fixed": [-0.3]}, {"growth": (-np.inf, 0)}]
)
def test_records_at_the_same_times_are_fitted_as_their_channels_together(options):
    X = signal(noise=0.1)
    whole = opt_dmd(X, T, 5, noise="white", **options)
    first, second = joint_dmd([(X[:3], T), (X[3:], T)], 5, noise="white", **options)
    assert_allclose(np.vstack([first.predict(T), second.predict(T)]), whole.predict(T), atol=1e-5)
    errors = first.eigenvalue_errors[matching(first.eigenvalues, whole.eigenvalues)]
    assert_allclose(errors, whole.eigenvalue_errors, rtol=0.02)


def test_ten_like_records_divide_the_errors_by_the_root_of_ten():
    rng = default_rng(0)
    cases = [waves(rng, T, TRUTH[:1], 3, 0.2) for _ in range(10)]
    alone = np.mean([opt_dmd(case.X, T, 2).eigenvalue_errors[0] for case in cases])
    together = joint_dmd([case[:2] for case in cases])[0].eigenvalue_errors[0]
    assert together == pytest.approx(alone / math.sqrt(10), rel=0.1)


def test_records_together_show_what_none_shows_alone():
    rng = default_rng(0)
    weak = [(tone(EVEN, 0.17, seed, noise=3.5), EVEN) for seed in range(12)]
    assert sum(len(opt_dmd(*one).eigenvalues) > 0 for one in weak) < 4
    assert_allclose(joint_dmd(weak)[0].frequencies, [0.17, -0.17], atol=2e-3)

    apart = [waves(rng, T, [alpha], 2, 0.05)[:2] for alpha in TRUTH[::2]]
    assert error(joint_dmd(apart)[0].eigenvalues, TRUTH) < 0.02


def test_the_joint_rank_in_red_noise_and_in_different_units():
    rng = default_rng(0)
    records = []
    for unit, m in (1, 300), (1e4, 200), (1e-3, 250):
        t = np.arange(m) + rng.random()
        X = waves(rng, t, [0.5j, -0.005 + 1.2j], 2, 0).X + 0.1 * red(rng, 2, t, 6)
        records.append((unit * X, t))
    fit = joint_dmd(records, weights="noise")[0]
    assert error(fit.eigenvalues, [0.5j, -0.5j, -0.005 + 1.2j, -0.005 - 1.2j]) < 1e-3


def test_a_joint_fit_of_counts_and_of_a_repeated_eigenvalue():
    sizes = [[40, 10], [5, 30]]
    X = photons(default_rng(0), sizes).X
    short = np.where(np.arange(220) < [[220], [120]], X, np.nan)
    fit = joint_dmd([(X[0], BINS), (X[1, :120], BINS[:120])], 2, loss="poisson")[0]
    assert error(fit.eigenvalues, -poisson_rates(short, BINS, RATES, sizes)) < 1e-5

    first, second = joint_dmd([((1 + t) * np.exp(-t / 2), t) for t in (T, T[:30])], confluent=True)
    assert_allclose([first.eigenvalues, second.eigenvalues], -0.5)
    assert_allclose([first.amplitudes, second.amplitudes], 1)


def test_labelled_records_bring_their_own_times():
    pandas = need("pandas")
    records = []
    for start, m in ("2019-01-01", 40), ("2023-06-01", 55):
        records.append(pandas.Series(np.cos(2 * np.pi * EVEN[:m] / 9), pandas.date_range(start, periods=m)))
    for fit, series in zip(joint_dmd(records, time_unit="D"), records, strict=True):
        assert_allclose(fit.periods, [9, -9])
        assert_allclose(fit.predict(series.index), series, atol=1e-8)


@pytest.mark.parametrize(
    "levels", [[0.02, 0.02, 0.02], [0.01, 0.06, 0.02]], ids=["equal noise", "unequal noise"]
)
def test_error_bars_of_joint_fits(levels):
    rng = default_rng(0)
    trials = []
    for _ in range(90):
        cases = list(map(with_amplitudes, runs(rng, 0)))
        records = [
            (case.X + rng.normal(0, level, case.X.shape), case.t)
            for case, level in zip(cases, levels, strict=True)
        ]
        trials += zip(joint_dmd(records, init=TRUTH), cases, strict=True)
    for k in range(3):
        check_error_bars(trials[k::3])


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        ([], {}, "empty"),
        (signal(), {}, "list of pairs"),
        ([(signal(), T), signal()], {}, "record 1"),
        ([(signal(), T), (signal(), T[1:])], {}, "record 1"),
        ([(signal(), T), (signal(), np.timedelta64(1, "s"))], {}, "give them alike"),
        ([(signal(), T)], {"window": (0.1, 0.3)}, "window"),
        ([(signal(), T)], {"accuracy": 0.1}, "accuracy"),
        ([(signal(), T)], {"ranks": 5}, "'ranks'"),
    ],
)
def test_bad_records_are_named(records, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        joint_dmd(records, **options)


def test_amplitude_errors_of_joint_records_do_not_depend_on_their_units():
    rng = default_rng(0)
    k = np.arange(100.0)
    a, b = np.cos(0.7 * k + np.array([[0], [1]])) + 0.1 * rng.normal(size=(2, 100))
    expected = 0.1 * math.sqrt(2 / 100) / 2  # of half the amplitude at mid-record; at t0, up to twice that
    for unit in 1, 1000:
        first, second = joint_dmd([(a, k), (unit * b, k)], 2, weights="noise")
        for error in first.amplitude_errors[0], second.amplitude_errors[0] / unit:
            assert expected < error < 2.5 * expected


def test_the_noise_of_a_finely_sampled_record_is_read_beyond_the_band_of_a_longer_one():
    rng = default_rng(0)
    t = 0.1 * np.arange(2000)
    fine = np.cos(20 * t) + 0.3 * red(rng, 1, t, 1)
    alone = opt_dmd(fine, t, init=[20j, -20j]).eigenvalue_errors[0].imag
    for m in 199, 202:
        coarse = 0.01 * rng.normal(size=m)
        fit = joint_dmd([(fine, t), (coarse, 1.0)], init=[20j, -20j])[0]
        assert fit.eigenvalue_errors[0].imag == pytest.approx(alone, rel=0.5)


# Separate fits ----------------------------------------------------------------------------------------------


SHORT = np.linspace(0, 10, 70)


def image(rng, alpha, t=SHORT, noise=0.02, real=True):
    """A channel for each row of eigenvalues, with terms of about unit size and random phases."""
    alpha = np.asarray(alpha, complex)
    phases = np.where((alpha.imag != 0) | (not real), np.exp(1j * rng.uniform(0, 7, alpha.shape)), 1)
    X = np.einsum("pj,pjt->pt", phases * rng.uniform(1, 2, alpha.shape), np.exp(alpha[..., None] * t))
    X += noise * rng.normal(size=(len(X), 2 * len(t))).view(complex)
    return X.real if real else X


def fringes(rng, n, t=SHORT):
    """A mean and a wave whose frequency lies anywhere in the band."""
    return image(rng, np.c_[np.zeros(n), -rng.uniform(0.05, 0.3, n) + 1j * rng.uniform(1.5, 18, n)], t)


def lifetimes(rng, n):
    return rng.poisson(2 + 200 * np.exp(-SHORT / rng.uniform(1, 3, (n, 1))))


# For each kind of image, its channels, their times, the rank and the options.
IMAGES = {
    "two decays": lambda g: (image(g, -g.uniform([2, 0.2], [3, 0.4], (8, 2))), SHORT, 2, {}),
    "fringes": lambda g: (fringes(g, 8), SHORT, 3, {"fixed": [0]}),
    "a free mean": lambda g: (fringes(g, 8), SHORT, 3, {}),
    "random times": lambda g: (fringes(g, 8, t := g.uniform(0, 10, 90)), t, 3, {"fixed": [0]}),
    "holes": lambda g: (
        np.where(g.random((8, 70)) < 0.2 * np.sign(SHORT), np.nan, fringes(g, 8)),
        SHORT,
        3,
        {"fixed": [0]},
    ),
    "complex": lambda g: (image(g, g.uniform(-18, 18, (8, 2)) * 1j - 0.2, real=False), SHORT, 2, {}),
    "a long gap": lambda g: (np.where(abs(SHORT - 5) < 3.5, np.nan, fringes(g, 8)), SHORT, 3, {"fixed": [0]}),
    "near Nyquist": lambda g: (image(g, 1j * g.uniform(20.5, 21.5, (8, 1)) - 0.3), SHORT, 2, {}),
    "few counts": lambda g: (
        g.poisson(0.3 + 8 * np.exp(-SHORT), (8, 70)),
        SHORT,
        2,
        {"fixed": [0], "loss": "poisson"},
    ),
    "close tones": lambda g: (image(g, 1j * (g.uniform(2, 15, (8, 1)) + np.r_[0, 0.3])), SHORT, 4, {}),
    "counts": lambda g: (lifetimes(g, 8), SHORT, 2, {"fixed": [0], "loss": "poisson"}),
    "weights": lambda g: (fringes(g, 8), SHORT, 3, {"fixed": [0], "weights": 1 + SHORT}),
    "bounds": lambda g: (
        fringes(g, 8),
        SHORT,
        3,
        {"fixed": [0], "growth": (-0.15, 0), "frequency": (0.1, 3)},
    ),
    "a trend": lambda g: (fringes(g, 8) + 0.3 * SHORT, SHORT, 4, {"fixed": [0, 0]}),
    "init": lambda g: (image(g, -g.uniform([2, 0.2], [3, 0.4], (8, 2))), SHORT, 2, {"init": [-2, -0.3]}),
}


@pytest.mark.parametrize("kind", IMAGES)
def test_each_channel_gets_the_fit_and_the_errors_that_it_would_get_alone(kind):
    X, t, rank, options = IMAGES[kind](default_rng(0))
    fits = separate_dmd(read_only(X), t, rank, **options)
    assert fits.converged.all()
    assert_allclose(abs(fits.modes), 1)
    for k, x in enumerate(X):
        alone = opt_dmd(x, t, rank, noise="white", **options)
        own = matching(alone.eigenvalues + alone.amplitudes, fits.eigenvalues[k] + fits.amplitudes[k])
        assert_allclose(fits.eigenvalues[k], alone.eigenvalues[own], atol=1e-5)
        assert_array_equal(fits.eigenvalue_errors[k].real == 0, alone.eigenvalue_errors[own].real == 0)
        if kind != "bounds":  # whose misfit is a wave, and no white noise
            assert_allclose(fits.eigenvalue_errors[k], alone.eigenvalue_errors[own], rtol=0.01)
            assert_allclose(fits.amplitude_errors[k], alone.amplitude_errors[own], rtol=0.01)
        assert_allclose(fits.predict([3, 11])[k], alone.predict([3, 11]), rtol=1e-4)
        assert fits.residual[k] == pytest.approx(alone.residual, rel=1e-5)


@pytest.mark.parametrize("t", [np.linspace(0, 10, 200), uneven(200, span=10)], ids=["even", "uneven"])
def test_a_large_free_offset_beside_a_decay_is_not_taken_for_a_slow_wave(t):
    rng = default_rng(0)
    decays = -rng.uniform(0.5, 2, 40)
    alpha = np.c_[decays, -0.1 + 1j * rng.uniform(3, 12, 40)]
    X = 10 + image(rng, alpha, t)
    fits = separate_dmd(X, t, 4)
    assert_allclose(fits.growth_rates[:, :2], np.c_[decays, 0 * decays], rtol=0.1, atol=0.01)


def test_separate_errors_cover_the_truth():
    rng = default_rng(0)
    rates = -rng.uniform(0.3, 1, (3000, 1))
    counts = rng.poisson(2 + 200 * np.exp(rates * SHORT))
    for X, loss in (
        (counts, "poisson"),
        (2 + 200 * np.exp(rates * SHORT) + rng.normal(size=counts.shape), "squares"),
    ):
        fits = separate_dmd(X, SHORT, 2, fixed=[0], loss=loss)
        misses = abs(fits.growth_rates[:, 1] - rates[:, 0]) / fits.eigenvalue_errors[:, 1].real
        assert 0.93 < np.mean(misses < 1.96) < 0.965
        assert 0.93 < np.mean(abs(fits.amplitudes[:, 1] - 200) < 1.96 * fits.amplitude_errors[:, 1]) < 0.965


def test_a_column_means_the_same_in_every_channel():
    alpha = np.array([[-0.2 + 9j, -1, -0.1 + 3j, 5j, 0], [-0.3 + 2j, -0.1 + 12j, 5j, 0, -2]])
    fits = separate_dmd(image(default_rng(0), alpha, noise=0), SHORT, 8, fixed=[5j, 0])
    free = [
        [-1, -0.1 + 3j, -0.1 - 3j, -0.2 + 9j, -0.2 - 9j],
        [-2, -0.3 + 2j, -0.3 - 2j, -0.1 + 12j, -0.1 - 12j],
    ]
    assert_array_equal(fits.eigenvalues[:, :3], [[5j, -5j, 0]] * 2)
    assert_allclose(fits.eigenvalues[:, 3:], free, atol=1e-7)


def test_channels_that_cannot_be_fitted_stop_nothing_and_are_counted_in_one_warning():
    X = fringes(default_rng(0), 6)
    X[0], X[1], X[2, 3:] = np.nan, 0, np.nan
    with pytest.warns(ConvergenceWarning, match="3 of 6") as caught:
        fits = separate_dmd(X, SHORT, 3)
    assert len(caught) == 1
    assert fits.converged.tolist() == [False] * 3 + [True] * 3
    for values in fits.eigenvalues, fits.amplitudes, fits.modes, fits.residual, fits.predict(SHORT):
        assert np.isnan(values[:3]).all()
        assert np.isfinite(values[3:]).all()
    assert "3 of 6" in repr(fits)


def test_neither_threads_nor_storage_change_separate_fits(tmp_path, capsys):
    X = fringes(default_rng(0), 2400).reshape(40, 60, -1).transpose(2, 0, 1).copy()
    alone = separate_dmd(X, SHORT, 3, axis=0, fixed=[0], workers=1)
    assert not capsys.readouterr().err
    assert_array_equal(separate_dmd(X, SHORT, 3, axis=0, fixed=[0], workers=3).eigenvalues, alone.eigenvalues)
    assert abs(alone.predict(SHORT) - X).max() < 0.12

    lazy = need("dask.array").from_array(X, chunks=(10, 15, -1))
    for stored in store("memmap", X, tmp_path), store("h5py", X, tmp_path), lazy:
        fits = separate_dmd(stored, SHORT, 3, axis=0, fixed=[0], progress=True)
        assert_allclose(fits.eigenvalues, alone.eigenvalues, atol=1e-6)
        assert capsys.readouterr().err.endswith("100/100\n")


def test_separate_fits_take_dates_and_give_labelled_maps():
    data = data_array(noise=1e-4)
    fits = separate_dmd(data, rank=4, time_unit="D")
    maps = fits.to_xarray()
    assert_allclose(maps.periods.sel(lat=10.1, lon=3), [17, -17, 7, -7], rtol=1e-3)
    assert maps.residual.dims == ("lat", "lon")
    assert fits.t0 == DATES[0]
    assert_allclose(pickle.loads(pickle.dumps(fits)).predict(data.time), data, atol=1e-3)


def test_separate_fits_of_a_file_read_it_once_and_hold_a_bounded_part(tmp_path):
    t = np.linspace(0, 10, 4000)
    X = np.exp(-np.linspace(0.5, 1, 4000, dtype="f4")[:, None] * t.astype("f4"))
    separate_dmd(counting := Counting(X[:200]), t, 1)
    assert (counting.reads == 1).all()
    stored = store("memmap", X, tmp_path)
    fits, peak = traced_peak(lambda: separate_dmd(stored, t, 1, workers=2))
    assert_allclose(fits.growth_rates[:, 0], -np.linspace(0.5, 1, 4000), rtol=1e-5)
    assert peak < 0.75 * X.nbytes


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_an_interrupt_stops_separate_fits_and_their_threads():
    class Interrupting(Counting):
        def __getitem__(self, key):
            if len(self.keys) == 2:
                signals.raise_signal(signals.SIGINT)
            return super().__getitem__(key)

    threads = threading.active_count()
    stored = Interrupting(np.tile(fringes(default_rng(0), 100), (100, 1)))
    inherited = signals.signal(signals.SIGINT, signals.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            separate_dmd(stored, SHORT, 3)
    finally:
        signals.signal(signals.SIGINT, inherited)
    assert stored.reads.mean() < 0.5
    assert threading.active_count() <= threads


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs a rank"),
        ({"rank": 2, "loss": "huber"}, "loss must be"),
        ({"rank": 2, "loss": "poisson"}, "negative"),
        ({"rank": 2, "workers": 0}, "workers must be"),
        ({"rank": 2, "weights": "noise"}, "weights"),
        ({"rank": 1, "fixed": [1j]}, "raise it"),
    ],
)
def test_separate_dmd_refuses_what_it_cannot_do(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        separate_dmd(signal(), T, **options)


@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
@pytest.mark.parametrize(("m", "rank"), [(4, 4), (7, 9)])
def test_a_rank_that_the_samples_cannot_carry_is_refused(method, m, rank):
    with pytest.raises(ValueError, match="rank"):
        method(default_rng(0).normal(size=(3, m)), 1, rank)


def test_every_dim_pixel_of_an_image_gets_its_likeliest_rate():
    """That is the rate at which the model's mean time of arrival is the pixel's."""
    counts = default_rng(0).poisson(5 * np.exp(-2 * BINS) + 0.015, (400, len(BINS)))
    fits = separate_dmd(counts, BINS, 1, loss="poisson")
    assert fits.converged.all()
    assert_allclose(
        scipy.special.softmax(fits.growth_rates * BINS, axis=1) @ BINS,
        counts @ BINS / counts.sum(axis=1),
        rtol=1e-4,
    )


ECHOES = 4.0 * np.arange(1, 15)


def relaxing(shape, noise=2.0):
    """Pixels that decay from 100, each at its own rate."""
    rng = default_rng(0)
    return rng.normal(100 * np.exp(-ECHOES / rng.uniform(10, 40, (*shape, 1))), noise)


def rate_errors(method, X, rank, **options):
    """For each channel, the largest standard error of a growth rate."""
    if method is separate_dmd:
        return separate_dmd(X, ECHOES, rank, **options).eigenvalue_errors.real.max(axis=1)
    return np.array([opt_dmd(x, ECHOES, rank, **options).eigenvalue_errors.real.max() for x in X])


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
@pytest.mark.parametrize("end", [0, -1])
def test_a_spike_at_either_end_does_not_determine_a_rate(method, end):
    X = default_rng(0).normal(size=(500 if method is separate_dmd else 20, len(ECHOES)))
    X[:, end] = 10
    assert (rate_errors(method, X, 1) != 0).all()

    X[:, [1, -2]] = -1  # no term of frequency 0 changes its sign, so the steepest one fits best
    X[:, 2:-2] *= 0.1
    assert np.isposinf(rate_errors(method, X[:10], 1, frequency=(0, 0))).all()


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
@pytest.mark.parametrize("level", [3, -0.1, 4095])
def test_a_flat_pixel_does_not_determine_a_decay(method, level):
    X = 10 + relaxing((3,), 0.1)
    X[1] = level
    assert np.isfinite(rate_errors(method, X, 2, fixed=[0])).tolist() == [True, False, True]


@pytest.mark.parametrize("method", [opt_dmd, separate_dmd])
@pytest.mark.parametrize("options", [{"growth": (-0.01, 0)}, {"growth": (-1, -0.2)}, {"fixed": [-0.05]}])
def test_a_rate_that_the_user_holds_has_no_error(method, options):
    assert_array_equal(rate_errors(method, relaxing((3,)), 1, **options), 0)


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
@pytest.mark.parametrize("unit", [1e-35, 1e35])
def test_the_unit_of_an_image_changes_no_model_even_of_air(unit):
    X = default_rng(0).normal(size=(300, len(SHORT)))
    plain, scaled = (separate_dmd(data, SHORT, 1).predict(SHORT) for data in (X, unit * X))
    assert_allclose(scaled / unit, plain, atol=1e-3)


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e300, 1e30])
@pytest.mark.parametrize("place", [np.s_[2, 5], np.s_[2]], ids=["entry", "pixel"])
def test_one_bad_pixel_changes_no_other(value, place):
    X = relaxing((8,))
    expected = separate_dmd(np.delete(X, 2, axis=0), ECHOES, 1)
    X[place] = value
    fits = separate_dmd(X, ECHOES, 1)
    assert np.delete(fits.converged, 2).all()
    assert_allclose(np.delete(fits.eigenvalues, 2, axis=0), expected.eigenvalues, rtol=1e-5)


# For each kind of image that its model fits only roughly, its channels, the rank and the options.
ROUGH_IMAGES = {
    "stretched decays and air": lambda g: (bench._rough_image(g, 100, SHORT / 10), 2, {}),
    "two tones for one": lambda g: (image(g, 1j * g.uniform(2, 18, (100, 2)) - 0.1, noise=0.3), 2, {}),
    "dim counts": lambda g: (
        g.poisson(0.2 + 4 * np.exp(-SHORT * g.uniform(0.3, 2, (100, 1)))),
        2,
        {"fixed": [0], "loss": "poisson"},
    ),
}


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
@pytest.mark.parametrize("kind", ROUGH_IMAGES)
def test_a_rough_image_is_fitted_nearly_as_closely_as_pixel_by_pixel(kind):
    """If 98% of all pixels are, then 95 of 100 are in all but one sample in sixty."""
    X, rank, options = ROUGH_IMAGES[kind](default_rng(0))
    alone = np.array([opt_dmd(x, SHORT, rank, noise="white", **options).residual for x in X])
    assert np.sum(separate_dmd(X, SHORT, rank, **options).residual <= 1.02 * alone) >= 95


@pytest.mark.parametrize("kind", ["two decays", "holes", "complex", "counts", "weights"])
def test_each_channel_says_how_much_of_its_variation_is_explained(kind):
    X, t, rank, options = IMAGES[kind](default_rng(0))
    fits = separate_dmd(X.reshape(2, 4, -1), t, rank, **options)
    left = np.nansum(abs(X - fits.predict(t).reshape(X.shape)) ** 2, axis=1)
    variation = np.nansum(abs(X - np.nanmean(X, axis=1, keepdims=True)) ** 2, axis=1)
    assert_allclose(1 - fits.explained, (left / variation).reshape(2, 4), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_saved_maps_keep_their_labels_dates_and_empty_pixels(tmp_path):
    data = data_array(noise=0.01)
    data[:, 1, 2] = np.nan
    fits = separate_dmd(data, rank=5, fixed=[0], time_unit="D")
    fits.save(tmp_path / "maps.npz")
    copy = load(tmp_path / "maps.npz")
    assert (type(copy), copy.t0, repr(copy)) == (type(fits), DATES[0], repr(fits))
    assert_allclose(copy.predict(data.time), data, atol=0.05)

    maps = copy.to_xarray()
    assert maps.identical(fits.to_xarray())
    assert_array_equal(maps.lat, data.lat)
    assert_array_equal(maps.explained > 0.99, data.notnull().all("time"))


@pytest.mark.parametrize("kind", ["complex", "a trend"])
def test_saved_maps_of_bare_arrays_predict_the_same(kind):
    X, t, rank, options = IMAGES[kind](default_rng(0))
    for data in X.T, X[0]:
        fits = separate_dmd(data, t, rank, axis=0, **options)
        assert_array_equal(reloaded(fits).predict(t + 3), fits.predict(t + 3))


def test_one_channel_with_a_negative_count_does_not_stop_the_others_of_a_long_record():
    t = np.linspace(0, 5, 70_000)
    X = default_rng(0).poisson(20 * np.exp(-t), (3, len(t)))
    X[1, 9] = -1
    with pytest.warns(ConvergenceWarning):
        fits = separate_dmd(X, t, 1, loss="poisson")
    assert_allclose(fits.growth_rates[:, 0], [-1, np.nan, -1], rtol=0.02)


def test_a_damaged_file_of_maps_is_refused():
    fits = separate_dmd(relaxing((2, 3)), ECHOES, 1)
    whole = saved(fits)
    files = [io.BytesIO(whole[: len(whole) // 2]), edited(fits, eigenvalues=None)]
    files += [edited(fits, **{name: np.ones(5)}) for name in ("amplitudes", "residual", "explained")]
    for file in files:
        with pytest.raises(ValueError, match="saved fit"):
            load(file)


def test_maps_that_were_pickled_without_explained_give_nan():
    fits = separate_dmd(relaxing((2, 3)), ECHOES, 1)
    old = pickle.loads(without(fits, "explained"))
    for copy in old, reloaded(old):
        assert_array_equal(copy.explained, np.full((2, 3), np.nan), strict=True)
        assert_array_equal(copy.predict(ECHOES), fits.predict(ECHOES))


def test_separate_fits_start_no_more_threads_than_the_process_has_cores(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {3}, raising=False)
    monkeypatch.setattr(os, "process_cpu_count", lambda: 1, raising=False)
    started = []
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread) or start(thread))
    X = fringes(default_rng(0), 6000)
    separate_dmd(X, SHORT, 3, fixed=[0])
    assert len(started) <= 1
    separate_dmd(X, SHORT, 3, fixed=[0], workers=3)
    assert len(started) > 1


# The classical variants =====================================================================================


@pytest.mark.parametrize("seed", range(10))
def test_forward_backward_on_a_noisy_quarter_turn(seed):
    X, mu = orbit([rotation(np.pi / 2), 0.99, -0.99], 200)
    X += 1e-3 * default_rng(seed).normal(size=X.shape)
    assert error(fb_dmd(X, 1, 4).discrete_eigenvalues(1), mu) < 1e-3


@pytest.mark.parametrize("method", CLASSICAL)
@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("amplitudes", ["optimal", "first"])
def test_a_first_snapshot_of_zeros(method, n, amplitudes):
    X = signal(n=n) * (T > 0)
    fit = method(X, T, 5, amplitudes=amplitudes)
    assert error(fit.eigenvalues, TRUTH) < 1e-8
    assert fit.amplitudes.any() == (amplitudes == "optimal")
    check_model(fit, X, T)


@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("real", [True, False])
def test_classical_variants_match_dense_formulas_on_noisy_data(n, real):
    truth = TRUTH if real else COMPLEX
    X, r = signal(T, truth, n, 0.05, real=real), len(truth)
    U, s, Vh = np.linalg.svd(X[:, :-1], full_matrices=False)
    before, after = U[:, :r].conj().T @ X[:, :-1], U[:, :r].conj().T @ X[:, 1:]
    forward = after @ np.linalg.pinv(before)
    squares, W = np.linalg.eig(forward @ np.linalg.inv(before @ np.linalg.pinv(after)))
    roots = [
        W * np.sqrt(squares + 0j) * signs @ np.linalg.inv(W) for signs in itertools.product([1, -1], repeat=r)
    ]
    Z = np.linalg.svd(np.vstack([before, after]))[0]
    operators = (
        forward,
        min(roots, key=lambda A: np.linalg.norm(A - forward)),
        Z[r:, :r] @ np.linalg.inv(Z[:r, :r]),
    )
    for method, A in zip(CLASSICAL, operators, strict=True):
        mu, w = np.linalg.eig(A)
        modes = X[:, 1:] @ Vh[:r].conj().T / s[:r] @ w
        terms = np.einsum("pj,jt->ptj", modes, mu[:, None] ** np.arange(len(T)))
        for amplitudes, k in ("optimal", len(T)), ("first", 1):
            fit = method(X, T, r, amplitudes=amplitudes)
            b = np.linalg.lstsq(terms[:, :k].reshape(-1, r), X[:, :k].ravel(), rcond=None)[0]
            assert error(fit.discrete_eigenvalues(0.2), mu) < 1e-9
            assert_allclose(fit.predict(T), terms @ b, atol=1e-7)
            check_model(fit, X, T)


@pytest.mark.parametrize("method", CLASSICAL)
@pytest.mark.parametrize("n", [4, 100])
def test_explicit_pairs(method, n):
    rng = default_rng(0)
    Q, A, states = (
        np.linalg.qr(rng.normal(size=(n, 4)))[0],
        rng.normal(size=(4, 4)) / 3,
        rng.normal(size=(4, 20)),
    )
    fit = method(Q @ states, 0.1, 4, Y=Q @ A @ states)
    assert_allclose(Q @ A @ Q.T @ fit.modes, fit.modes * fit.discrete_eigenvalues(0.1), atol=1e-9)
    check_model(fit, Q @ states, 0.1 * np.arange(20))


@pytest.mark.parametrize("method", CLASSICAL)
def test_classical_variants_take_rounded_times_but_not_uneven_ones_or_holes(method):
    t = np.arange(300) / 30
    for stamps in t.round(3), t.astype(np.float32), t + 1.7e9:
        assert error(method(signal(t), stamps, 5).eigenvalues, TRUTH) < 1e-4
    assert error(method(signal(t), t.round(4) + 5, 5).eigenvalues, TRUTH) < 1e-4
    jittered = T + 0.01 * default_rng(0).normal(size=len(T))
    for times in uneven(), np.r_[T[:40], T[40:] + 1], jittered:
        with pytest.raises(ValueError, match=r"uneven.*opt_dmd"):
            method(signal(times), times, 5)
    X = signal()
    X[2, 3] = np.nan
    with pytest.raises(ValueError, match=r"missing.*opt_dmd"):
        method(X, T, 5)


@pytest.mark.parametrize(("rank", "n"), [(6, 7), (8, 10), (16, 20)])
def test_the_default_rank_when_most_singular_values_are_signal(rank, n):
    rng = default_rng(0)
    case = waves(rng, EVEN, lines(rng, rank // 2, 2), n, 0)
    assert error(exact_dmd(case.X, case.t).eigenvalues, case.truth) < 1e-8


def test_optimal_amplitudes_of_modes_that_cancel():
    k = np.arange(30)
    assert_allclose(exact_dmd(X := [0.9**k, k * 0.9**k], 1).predict(k), X, atol=1e-5)


def test_a_negligible_snapshot_is_no_basis_for_an_operator():
    with pytest.raises(ValueError, match="negligible"):
        exact_dmd([[2.2e-309, 1]], 1)


def test_algorithm_4_warps_eigenvalues_as_the_trapezoidal_rule_does():
    assert error(initial_eigenvalues(signal(), T, 5), 10 * np.tanh(TRUTH / 10)) < 1e-9
    t, states = uneven(), [np.ones(3, complex)]
    for h in np.diff(t):
        states.append(states[-1] * (1 + h * COMPLEX / 2) / (1 - h * COMPLEX / 2))
    assert error(initial_eigenvalues(states, t, 3, axis=0), COMPLEX) < 1e-9


@pytest.mark.parametrize("method", [exact_dmd, fb_dmd, tls_dmd])
def test_classical_variants_read_labels(method):
    data = labelled_waves().transpose("lat", "time", "lon")
    earlier = data.isel(time=slice(-1))
    later = data.isel(time=slice(1, None))
    for fit in (
        method(data, time_unit="D"),
        method(data, 1.0, 4, axis="time"),
        method(earlier, rank=4, Y=later, time_unit="D"),
    ):
        assert_allclose(np.sort(fit.periods), [-17, -7, 7, 17], rtol=1e-3)
        assert np.isnan(fit.amplitude_errors).all()
    assert_allclose(fit.predict(data.time), data, atol=0.1)


def test_initial_eigenvalues_read_labels_and_need_a_rank():
    start = initial_eigenvalues(labelled_waves(), rank=4, time_unit="D")
    assert_allclose(np.sort(start.imag), 2 * np.tan(np.pi / np.array([-7, -17, 17, 7])), rtol=1e-3)
    with pytest.raises(TypeError, match="rank"):
        initial_eigenvalues(labelled_waves())


# Tools on a result ==========================================================================================


@pytest.mark.parametrize(("n", "holes"), [(12, False), (12, True), (200, False)])
@pytest.mark.parametrize("real", [True, False])
def test_sparsify_keeps_the_terms_of_the_lasso_and_refits_them(n, holes, real):
    X = with_holes(default_rng(0), signal(n=n, noise=0.2, real=real), 0.2 * holes)
    seen = ~np.isnan(X)
    fit = fit_modes(X, T, [*TRUTH, 4j, -4j, 0.1])
    A = np.einsum("pj,jt->ptj", fit.modes, np.exp(np.outer(fit.eigenvalues, T)))[seen]
    y = X[seen]
    sizes = []
    for gamma in 2 * abs(A.conj().T @ y).max() * np.array([0, 0.01, 0.1, 0.6, 1.01]):
        kept = lasso(A, y, gamma) != 0
        sparse = sparsify(fit, X, T, gamma)
        refit = A[:, kept] @ np.linalg.lstsq(A[:, kept], y, rcond=None)[0]
        assert set(sparse.eigenvalues) == set(fit.eigenvalues[kept])
        assert_allclose(sparse.predict(T)[seen], refit, atol=1e-8)
        check_model(sparse, X, T)
        sizes.append(len(sparse.eigenvalues))
    assert sizes[0] == 8 > sizes[3] > sizes[4] == 0


@pytest.mark.parametrize("options", [{"weights": np.arange(76) != 7}, {"loss": "huber"}])
def test_sparsify_discounts_what_the_fit_discounted(options):
    X = signal(noise=0.01)
    X[2, 7] = 1e3
    assert_allclose(sparsify(opt_dmd(X, T, 5, **options), X, T, 0).predict(T), signal(), atol=0.05)


def test_resampled_errors_cover_the_truth():
    """Thirty members should make 94% of these 300 intervals hold, give or take 1.4%."""
    rng = default_rng(1)
    trials = []
    for fit, case in repeated_fits(150):
        errors = resample(fit, case.X, T, trials=30, rng=rng).eigenvalue_errors
        trials.append((dataclasses.replace(fit, eigenvalue_errors=errors), case))
    assert 0.90 <= coverage(trials)[0] <= 0.98


@pytest.mark.parametrize(("n", "real"), [(3, True), (3, False), (100, True)])
def test_forecast_bands_and_amplitude_errors_have_the_true_spread(n, real):
    rng, truth, later = default_rng(0), TRUTH[:4] if real else COMPLEX[:2], np.array([7.0, 15, 25])
    clean, sigma = signal(T, truth, n, real=real), rng.uniform(0.1, 0.3, (n, 1))
    copies = [clean + sigma * (z.real if real else z) for z in rng.normal(size=(300, n, 152)).view(complex)]
    fits = [opt_dmd(X, T, init=truth, weights=sigma**-2) for X in copies]
    ensembles = [resample(fit, X, T, trials=60, rng=1) for fit, X in zip(fits[:8], copies, strict=False)]
    widths = np.mean([np.diff(ensemble.band(later), axis=0)[0] for ensemble in ensembles], axis=0)
    spread = np.std([fit.predict(later).view(float) for fit in fits], axis=0)
    assert_allclose(widths.view(float) / 3.92, spread, rtol=0.25)
    amplitude_errors = np.mean([ensemble.amplitude_errors for ensemble in ensembles], axis=0)
    assert_allclose(amplitude_errors, np.std([fit.amplitudes for fit in fits], axis=0), rtol=0.25)


@pytest.mark.parametrize("n", [4, 100])
def test_bands_follow_the_noise_of_each_channel_whatever_its_weight(n):
    rng, weights = default_rng(0), np.where(np.arange(n)[:, None], 1, 1e-6)
    copies = signal(n=n) + np.geomspace(0.01, 0.3, n)[:, None] * rng.normal(size=(200, n, 76))
    fits = [opt_dmd(X, T, init=TRUTH, weights=weights) for X in copies]
    bands = [
        resample(fit, X, T, trials=30, rng=rng).band(7) for fit, X in zip(fits[:8], copies, strict=False)
    ]
    spread = np.std([fit.predict(7) for fit in fits], axis=0)
    assert_allclose(np.diff(np.mean(bands, axis=0), axis=0)[0] / 3.92, spread, rtol=0.3)


def test_members_are_matched_constrained_and_reproducible():
    t, rng = np.linspace(0, 60, 200), default_rng(0)
    X = np.array([np.cos(2 * t) + np.sin(2.3 * t), np.sin(2 * t) + np.cos(2.3 * t)]) + 0.3 * rng.normal(
        size=(2, 200)
    )
    for growth in None, (0, 0):
        fit = opt_dmd(X, t, 4, growth=growth)
        ensemble = resample(fit, X, t, rng=5)
        assert abs(ensemble.eigenvalues - fit.eigenvalues).max() < 0.02
        assert ensemble.eigenvalues.real.any() == (growth is None)
    assert_array_equal(resample(fit, X, t, rng=5).eigenvalues, ensemble.eigenvalues)
    assert_array_equal(pickle.loads(pickle.dumps(ensemble)).band(70), ensemble.band(70))
    assert "100 refits (0 failed)" in repr(ensemble)
    for other, options, message in (
        (exact_dmd(X, t, 2), {}, "opt_dmd"),
        (fit, {"fraction": 1}, "leave some out"),
    ):
        with pytest.raises(ValueError, match=message):
            resample(other, X, t, **options)


def test_failed_members_are_counted_and_left_out():
    X = signal(noise=0.3)
    fit = opt_dmd(X, T, init=opt_dmd(X, T, 5).eigenvalues, max_iter=2)
    ensemble = resample(fit, X, T, trials=50, rng=0)
    assert 0 < ensemble.failed == 50 - len(ensemble.eigenvalues)


def test_time_jitter_gives_the_spread_that_uncertain_times_cause():
    rng, clean = default_rng(0), periodic(default_rng(0), 200, 0)
    actual = [opt_dmd(periodic(rng, 200, 0, 0.5).X, clean.t, 2).eigenvalues[0].imag for _ in range(400)]
    for fraction in None, 0.7:
        ensemble = resample(
            opt_dmd(clean.X, clean.t, 2),
            clean.X,
            clean.t,
            trials=400,
            fraction=fraction,
            time_jitter=0.05,
            rng=rng,
        )
        assert ensemble.eigenvalue_errors[0].imag == pytest.approx(np.std(actual), rel=0.2)


def mean_and_wave(t):
    return np.array([3 + np.cos(0.3 * t), 2 + np.sin(0.3 * t)])


def shares_covered(memory, seeds, **options):
    """How often 95% intervals hold the true rates and frequency, and bands the true signal."""
    t = np.arange(400.0)
    times = np.linspace(0, 450, 20)
    intervals, bands = [], []
    for seed in range(seeds):
        rng = default_rng(seed)
        X = mean_and_wave(t) + 0.3 * red(rng, 2, t, memory)
        fit = opt_dmd(X, t, init=[0, 0.3j, -0.3j])
        ensemble = resample(fit, X, t, trials=25, rng=rng, **options)
        misses = (fit.eigenvalues[:2] - [0, 0.3j]).view(float)[[0, 2, 3]]
        errors = ensemble.eigenvalue_errors.view(float)[[0, 2, 3]]
        intervals.append(abs(misses) < 1.96 * errors)
        low, high = ensemble.band(times)
        bands.append((low < mean_and_wave(times)) & (mean_and_wave(times) < high))
    return np.mean(intervals), np.mean(bands)


@pytest.mark.parametrize(("memory", "least"), [(1e-3, 0.9), (8, 0.88)], ids=["white", "red"])
def test_resampled_intervals_and_bands_are_honest(memory, least):
    for share in shares_covered(memory, 60):
        assert least <= share <= 0.99


LEVELS = np.array([[0.05], [0.4]])

# For each kind of noise, how it turns a signal into measurements, and the options that it needs.
MEASUREMENTS = {
    "white": (lambda g, X: g.normal(X, LEVELS), {}),
    "red": (lambda g, X: X + LEVELS * red(g, 2, np.arange(X.shape[1]), 3), {}),
    "complex": (lambda g, X: (1 + 2j) * X + LEVELS * g.normal(size=(2, 2 * X.shape[1])).view(complex), {}),
    "weighted": (lambda g, X: g.normal(X, LEVELS), {"weights": LEVELS**-2}),
    "noise weights": (lambda g, X: g.normal(X, LEVELS), {"weights": "noise"}),
    "holes": (lambda g, X: with_holes(g, g.normal(X, LEVELS), [[0.05], [0.4]]), {}),
    "counts": (lambda g, X: g.poisson([[10], [200]] * X) * 1.0, {"loss": "poisson"}),
}


@pytest.mark.parametrize("kind", MEASUREMENTS)
def test_a_band_for_measurements_holds_the_next_ones_in_each_channel(kind):
    measure, options = MEASUREMENTS[kind]
    t = np.arange(500.0)
    misses = []
    for rng in map(default_rng, range(16)):
        past, future = np.split(measure(rng, mean_and_wave(t)), [400], axis=1)
        fit = opt_dmd(past, 1, init=[0, 0.3j, -0.3j], **options)
        low, high = resample(fit, past, 1, trials=15, rng=rng).band(t[400:], 0.95, measurements=True)
        for part in [np.real, np.imag][: 1 + np.iscomplexobj(past)]:
            inside = (part(low) <= part(future)) & (part(future) <= part(high))
            misses.append(np.where(np.isnan(future), np.nan, ~inside))
    assert_allclose(np.nanmean(misses, axis=(0, 2)), 0.05, atol=0.03)


def test_a_band_for_measurements_is_as_wide_as_the_noise_and_survives_saving():
    t = np.arange(2000.0)
    X = default_rng(0).normal(mean_and_wave(t), LEVELS)
    ensemble = resample(opt_dmd(X, t, 3), X, t, trials=10, rng=0)
    for level, deviations in (0.6827, 1), (0.9545, 2):
        low, high = reloaded(ensemble).band(1000, level, measurements=True)
        assert_allclose((high - low) / 2, deviations * LEVELS[:, 0], rtol=0.06)
    assert (np.diff(ensemble.band(1000), axis=0) < LEVELS[:, 0]).all()


def test_a_band_for_counts_widens_with_their_root():
    counts = default_rng(0).poisson(20 + 5000 * np.exp(-BINS))
    ensemble = resample(opt_dmd(counts, BINS, 2, fixed=[0], loss="poisson"), counts, BINS, trials=10, rng=0)
    t = np.array([1.0, 4, 8])
    low, high = ensemble.band(t, measurements=True)
    assert_allclose((high - low) / 3.92, np.sqrt(20 + 5000 * np.exp(-t)), rtol=0.2)


def test_an_ensemble_of_the_first_release_gives_a_band_for_measurements_or_says_why_not():
    ensemble = pickle.loads(zlib.decompress(base64.b64decode(RELEASED_PICKLE)))["ensemble"]
    t = ensemble.fit.t0
    try:
        band = ensemble.band(t, measurements=True)
    except ValueError as refusal:
        assert "resample" in str(refusal)
    else:
        assert (np.diff(band, axis=0) > np.diff(ensemble.band(t), axis=0)).all()


@pytest.mark.parametrize(
    "bounds", [{"growth": (-1, -0.004)}, {"growth": (0, 1)}, {"frequency": (0.05, 0.0999)}]
)
def test_members_stay_within_the_users_bounds(bounds):
    X = np.exp(-0.002 * EVEN) * tone(EVEN, 0.1, noise=0.2)
    members = resample(reloaded(opt_dmd(X, EVEN, 2, **bounds)), X, EVEN, trials=20, rng=0).eigenvalues
    ((name, (low, high)),) = bounds.items()
    values = members.real if name == "growth" else abs(members.imag) / (2 * np.pi)
    assert low - 1e-12 <= values.min() <= values.max() <= high + 1e-12


@pytest.mark.parametrize("growth", [-1, 0, 1])
def test_members_scatter_to_both_sides_of_a_rate_that_happens_to_be_round(growth):
    """The noise is made orthogonal to the model and its derivatives, so that the fit is the truth."""
    t = np.linspace(0, 1, 100)
    z = np.exp((growth + 40j) * t)
    tangents = np.transpose([z.real, z.imag, t * z.real, t * z.imag])
    noise = default_rng(0).normal(0, 0.1, 100)
    X = z.real + noise - tangents @ np.linalg.lstsq(tangents, noise, rcond=None)[0]
    fit = opt_dmd(X, t, init=[growth + 40j, growth - 40j])
    assert_allclose(fit.growth_rates, growth, atol=1e-10)
    shifts = resample(fit, X, t, trials=40, rng=0).eigenvalues[:, 0].real - growth
    assert min(np.sum(shifts > 1e-6), np.sum(shifts < -1e-6)) >= 8


def test_single_snapshots_would_be_overconfident_in_red_noise():
    assert shares_covered(8, 20, block=1)[0] < 0.8


def test_the_length_of_blocks():
    t = np.arange(1000.0)
    rng = default_rng(0)

    def block(memory, length=None, **options):
        X = mean_and_wave(t) + 0.1 * red(rng, 2, t, memory)
        return resample(opt_dmd(X, t, 3, **options), X, t, trials=2, block=length, rng=0).block

    assert block(1e-3) == block(10, noise="white") == 1
    assert 4 * 3 < block(3) < 12 * 3
    assert 4 * 10 < block(10) < 12 * 10
    assert block(1e-3, 7) == 7
    for length, kind in (0, ValueError), (500, ValueError), (2.5, TypeError):
        with pytest.raises(kind, match="block"):
            block(10, length)


def resonance(t):
    return np.array([[1], [2]]) * (2 + 0.3 * t + (1 + t) * np.exp(-0.2 * t) * np.cos(3 * t))


def noisy_case(name, rng):
    """Times, noisy data, and the options that suit those."""
    t = np.linspace(0, 10, 150)
    white = rng.normal(size=(2, 150))
    if name == "powers":
        options = {"fixed": [0, 0], "init": [-0.2 + 3j, -0.2 - 3j] * 2, "confluent": True}
        return t, resonance(t) + 0.05 * white, options

    decay = np.array([[1], [3]]) * (4 + 200 * np.exp(-t))
    options = {"fixed": [0], "init": [-1]}
    if name == "counts":
        return t, rng.poisson(decay), options | {"loss": "poisson"}
    if name == "units":
        return t, decay + [[0.1], [5]] * white, options | {"weights": "noise"}
    missing = rng.random((2, 150)) < [[0], [0.6]]
    return t, np.where(missing & (t > 2), np.nan, decay + white), options


@pytest.mark.parametrize("name", ["powers", "counts", "units", "holes"])
def test_an_ensemble_has_the_spread_of_fits_to_new_data(name):
    rng = default_rng(0)
    times = np.array([1.0, 6, 11])
    fits, ensembles = [], []
    for trial in range(120):
        t, X, options = noisy_case(name, rng)
        fits.append(opt_dmd(X, t, **options))
        if trial < 12:
            ensembles.append(reloaded(resample(reloaded(fits[-1]), X, t, trials=30, rng=rng)))

    def compare(estimates, values):
        assert_allclose(np.mean(estimates, axis=0), np.std(values, axis=0), rtol=0.35, atol=1e-12)

    compare([e.eigenvalue_errors.real for e in ensembles], [fit.growth_rates for fit in fits])
    compare([e.amplitude_errors for e in ensembles], [fit.amplitudes for fit in fits])
    widths = [np.diff(e.band(times), axis=0)[0] / 3.92 for e in ensembles]
    compare(widths, [fit.predict(times) for fit in fits])
    assert_allclose(ensembles[0].amplitudes.mean(axis=0), fits[0].amplitudes, rtol=0.05)


def test_tools_take_labels_and_units_from_a_loaded_fit():
    data = labelled_waves()
    fit = opt_dmd(data, rank=4, time_unit="D", weights=data.lat)
    by_labels = resample(reloaded(fit), data, trials=5, time_jitter=np.timedelta64(6, "h"), rng=0)
    by_hand = resample(fit, data.values, 1.0, trials=5, time_jitter=0.25, rng=0)
    assert_allclose(by_labels.eigenvalues, by_hand.eigenvalues)
    assert_array_equal(reloaded(by_labels).band(WHOLE_DAYS), by_labels.band(WHOLE_DAYS))
    for sparse in sparsify(fit, data, gamma=0), sparsify(fit, data.values, WHOLE_DAYS, 0):
        assert_allclose(sparse.predict(WHOLE_DAYS), data, atol=0.05)
        assert_array_equal(sparse.to_xarray().lat, data.lat)


def test_sparsify_keeps_a_trend_and_drops_a_weak_wave():
    t = 1e3 * np.arange(100)
    X = 2 + 3e-5 * t + 0.01 * np.cos(t / 1e3)
    sparse = sparsify(opt_dmd(X, t, 4, fixed=[0, 0]), X, t, gamma=5)
    assert_allclose(sparse.amplitudes[np.argsort(-sparse.powers)], np.polyfit(t, X, 1))


def test_sparsify_weighs_channels_by_their_noise():
    t = np.arange(200.0)
    clean = np.array([np.cos(t), np.sin(t)])
    X = clean + [[1e-3], [0.3]] * default_rng(0).normal(size=(2, 200))
    fit = opt_dmd(X, t, 2, weights="noise")
    X[1] *= 2  # which would move unweighted amplitudes by half
    assert_allclose(sparsify(fit, X, t, 0).predict(t)[0], clean[0], atol=0.01)


@pytest.mark.parametrize("gap", [1e-4, 3e-5, 1e-5, 3e-6])
def test_the_band_of_terms_that_cancel_is_finite(gap):
    t = np.linspace(0, 10, 60)
    X = (1 + t + t**2) * np.exp(-t) + default_rng(0).normal(0, 0.01, 60)
    fit = fit_modes(X, t, -1 - gap * np.arange(3))
    low, high = resample(fit, X, t, trials=3, rng=0).band(t)
    assert (low <= high).all()


def test_tools_refuse_fits_that_they_cannot_honour():
    t = np.arange(2000.0)
    X = default_rng(0).poisson(20 + 10 * np.cos(t))
    in_window = opt_dmd(X, t, 2, window=(0.1, 0.2))
    for call, cause in (
        (lambda: sparsify(opt_dmd(X, t, 3, loss="poisson"), X, t, 1), "poisson"),
        (lambda: sparsify(in_window, X, t, 1), "window"),
        (lambda: resample(in_window, X, t), "window"),
        (lambda: resample(joint_dmd([(X, t), (X, t)], 3)[0], X, t), "joint_dmd"),
        (lambda: resample(fit_modes(X, t, [0, 0]), X, t), "same term twice"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


# The paper's examples =======================================================================================


# Mean l2 errors (exact, fb, tls, optimized) from an independent implementation, and one bias of each setting.
EXAMPLES = [
    (lambda g: periodic(g, 64, 1e-3**0.5), [5.3e-2, 1.6e-2, 1.6e-2, 3.6e-3], "exact", np.real, -0.036),
    (lambda g: periodic(g, 1024, 1e-3**0.5), [5.2e-2, 1.3e-3, 1.3e-3, 5.2e-5], "exact", np.real, -0.036),
    (lambda g: hidden(g, 512, 0.5), [1.1, 4.4e-2, 4.4e-2, 3.5e-3], "exact", np.real, -0.80),
    (lambda g: periodic(g, 1024, 0, 0.5), [3.6e-2, 7.7e-4, 4.4e-3, 7.9e-5], "tls", np.imag, 0.003),
]


@pytest.mark.parametrize(("make", "means", "biased", "part", "bias"), EXAMPLES)
def test_paper_bias_results(make, means, biased, part, bias):
    """Margins are four standard errors (the reference had at least 100 trials) plus its rounding."""
    trials = 100
    methods = {
        "exact": exact_dmd,
        "fb": fb_dmd,
        "tls": tls_dmd,
        "optimized": functools.partial(opt_dmd, project=True),
    }
    misses = {name: [] for name in methods}
    for seed in range(trials):
        case = make(default_rng(seed))
        for name, method in methods.items():
            found = method(case.X, case.t, len(case.truth)).eigenvalues
            misses[name].append(match(found, case.truth) - case.truth)

    for name, mean in zip(methods, means, strict=True):
        errors = np.linalg.norm(misses[name], axis=1)
        assert errors.mean() == pytest.approx(
            mean, abs=4 * errors.std() * math.sqrt(2 / trials) + 0.05 * mean
        )
    shifts = part(misses[biased])[:, -2]
    assert shifts.mean() == pytest.approx(bias, abs=4 * shifts.std() * math.sqrt(2 / trials) + 5e-4)
    shifts = part(misses["optimized"])[:, -2]
    assert abs(shifts.mean()) < 4 * shifts.std() / math.sqrt(trials)


def test_gavish_donoho_gives_4_across_example_2():
    rng = default_rng(0)
    assert {choose_rank(hidden(rng, m, 2.0**-k).X) for m in (128, 256, 512) for k in range(1, 6)} == {4}


@pytest.mark.parametrize(
    ("make", "m", "sigma", "trials"), [(periodic, 64, 1e-3**0.5, 400), (hidden, 512, 0.5, 200)]
)
def test_the_error_is_at_the_cramer_rao_bound(make, m, sigma, trials):
    """With this many trials, the RMS error has a relative standard error of about 3%."""
    rng, clean = default_rng(0), make(default_rng(0), m, 0)
    fits = [opt_dmd(make(rng, m, sigma).X, clean.t, len(clean.truth), project=True) for _ in range(trials)]
    rms = np.sqrt(
        np.mean([np.sum(abs(match(fit.eigenvalues, clean.truth) - clean.truth) ** 2) for fit in fits])
    )
    assert rms == pytest.approx(cramer_rao(clean, sigma), rel=0.1)


# Real records ===============================================================================================


TIDES = {"M2": 12.420601, "S2": 12.0, "K1": 23.934470, "O1": 25.819342}  # periods in hours


def check_known_period(fit, period, precision, errors=3.5):
    """A period lies within a few standard errors of one that was found, and those errors are small."""
    j = abs(fit.frequencies - 1 / period).argmin()
    bar = fit.eigenvalue_errors[j].imag / (2 * np.pi)
    assert abs(fit.frequencies[j] - 1 / period) <= errors * bar < precision / period


def test_the_default_call_on_the_pacific_gives_a_mean_a_year_and_few_harmonics():
    fit = opt_dmd(*record("sst_oisst_pacific"))
    assert 5 <= len(fit.eigenvalues) <= 11
    assert fit.frequencies[0] == 0
    check_known_period(fit, 365.2422, 3e-3)
    check_known_period(fit, 365.2422 / 2, 3e-3)


@pytest.mark.parametrize(("name", "errors"), [("tide_honolulu_2010", 3.5), ("tide_can1998", 4)])
def test_the_default_call_on_a_year_of_tides_gives_the_main_constituents(name, errors):
    """In the second record, side lines that a year cannot resolve pull K1 by over three errors."""
    fit = opt_dmd(*record(name))
    for period in TIDES.values():
        check_known_period(fit, period, 1e-3, errors)


@pytest.mark.parametrize(
    ("name", "past", "future", "limit"),
    [
        ("sst_oisst_pacific", 240, 108, 0.85),
        ("tide_honolulu_2010", 2000, 500, 0.7),
        ("tide_can1998", 2000, 500, 0.7),
    ],
)
def test_forecasts_of_real_records_beat_their_mean(name, past, future, limit):
    X, t = record(name)
    X = X[~np.isnan(X).all(axis=1)]
    ahead = slice(past, past + future)
    forecast = opt_dmd(X[:, :past], t[:past]).predict(t[ahead])
    mean = np.nanmean(X[:, :past], axis=1, keepdims=True)
    assert np.nansum((X[:, ahead] - forecast) ** 2) <= limit**2 * np.nansum((X[:, ahead] - mean) ** 2)


@pytest.mark.parametrize(
    ("name", "past", "future", "share"),
    [("sst_oisst_pacific", 290, 58, 0.94), ("tide_can1998", 2000, 500, 0.85)],
)
def test_a_band_for_measurements_holds_most_of_the_held_out_end_of_a_real_record(name, past, future, share):
    """These are the shares that the README gives."""
    X, t = record(name)
    fit = opt_dmd(X[:, :past], t[:past])
    ahead = slice(past, past + future)
    low, high = resample(fit, X[:, :past], t[:past], trials=40, rng=0).band(t[ahead], measurements=True)
    inside = (low <= X[:, ahead]) & (X[:, ahead] <= high)
    assert inside[~np.isnan(X[:, ahead])].mean() == pytest.approx(share, abs=0.02)


def test_the_default_call_on_a_simulated_wake_leads_with_its_shedding():
    X, t = record("wake_openfoam")
    fit = opt_dmd(X, t)
    assert abs(fit.periods[:7] - 558).min() < 15
    assert "cancellation" not in remarks(fit)
    assert np.isfinite(fit.eigenvalue_errors).all()
    assert abs(fit.predict((t[1:] + t[:-1]) / 2)).max() < 2 * abs(X).max()


@pytest.mark.parametrize(("start", "stop"), [(20, 90), (30, 100)])
def test_the_default_call_on_a_simulated_ringdown_gives_its_fundamental(start, stop):
    X, t = record("ringdown_sxs0305")
    late = (start <= t) & (t <= stop)
    fit = opt_dmd(X[0, late], t[late])
    assert abs(fit.eigenvalues - (-0.085172 - 0.555782j)).min() < 1e-3
    assert np.isfinite(fit.eigenvalue_errors).all()
    assert len(fit.eigenvalues) <= 30


def test_the_default_call_on_a_magnetic_resonance_decay_fits_it_about_as_well_as_its_own_package():
    fit = opt_dmd(*record("mrs_fid"))
    assert fit.residual < 1.2 * 0.0495
    assert len(fit.eigenvalues) <= 25


def test_the_default_call_on_simulated_spectra_gives_their_three_decays_and_fourteen_lines():
    X, t = record("carotene_simulated")
    frequencies = opt_dmd(X[::5], t).frequencies
    assert (np.sum(frequencies == 0), np.sum(frequencies > 0)) == (3, 14)


@pytest.mark.parametrize(
    ("name", "periods", "rtol"),
    [
        ("velocities_hd164922", [1206, 75.77], 0.02),
        ("ecg_mitbih_100", [1 / 60], 2e-3),
        ("flow_cylinder_re100_pod", [5.585], 0.01),
    ],
)
def test_the_default_call_finds_known_periods_among_much_else(name, periods, rtol):
    assert_allclose(match(opt_dmd(*record(name)).frequencies, 1 / np.array(periods)) * periods, 1, rtol=rtol)


def test_the_default_call_on_photon_counts_gives_decays_on_a_background():
    fit = opt_dmd(*record("counts_atto550"))
    assert len(fit.eigenvalues) >= 3
    assert not fit.frequencies.any()


def test_the_default_call_on_climate_runs_gives_their_year_and_its_half():
    frequencies = opt_dmd(*record("climate_members_cesm")).frequencies
    assert_allclose(365 * match(frequencies, [1 / 365, 2 / 365]), [1, 2], rtol=0.02)


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_the_default_call_on_the_sudden_rise_of_fluorescence_names_a_rank_that_follows_it():
    check_advised_rank(*record("fluorescence_psi"))


@pytest.mark.parametrize("m", [2900, 2950, 2975, 2990, 3000])
def test_a_wake_is_followed_wherever_its_record_ends(m):
    X, t = record("flow_cylinder_re100_pod")
    assert opt_dmd(X[:, :m], t[:m]).explained > 0.9


def test_oisst_has_its_annual_and_semiannual_cycles():
    data = np.load(data_file("sst_oisst_pacific.npz"))
    fit = opt_dmd(data["X"], data["t"], 16)
    check_model(fit, data["X"].astype(float), data["t"])
    assert fit.residual <= 0.0180
    assert abs(fit.periods - 365.24).min() < 0.3
    assert abs(fit.periods - 182.62).min() < 0.3
    assert np.isnan(fit.modes[:, 0]).sum() == 259


def test_ostia_has_its_annual_cycle():
    need("h5py")
    need("iris_sample_data")
    assert abs(opt_dmd(*ostia(), 8).periods - 365.24).min() < 3


@pytest.mark.parametrize("seed", range(3))
def test_tides_from_random_hours(seed):
    data, hours = (np.load(data_file("tide_honolulu_2010.npz")), default_rng(seed).choice(8760, 1000, False))
    fit = opt_dmd(data["X"][:, hours], data["t"][hours], 15, frequency=(0, 0.1))
    assert all(abs(fit.periods - period).min() < 0.005 for period in (12.420601, 12, 23.934470, 25.819342))


def test_cylinder_harmonics():
    data = np.load(data_file("flow_cylinder_re100_pod.npz"))
    fit = opt_dmd(data["X"][:, 1500:], data["t"][1500:], 9)
    assert_allclose(np.sort(fit.frequencies), np.arange(-4, 5) / 5.585, atol=1e-4)


def test_rr_lyrae_periods():
    stars, hits = dict(np.load(data_file("rrlyrae_s82_all.npz"))), 0
    for X, t, period in zip(stars["X"][:40], stars["t"], stars["period"], strict=False):
        whole = np.isfinite(X).all(axis=0) & np.isfinite(t)
        fit = opt_dmd(X[:, whole], t[whole], 3, fixed=[0], growth=(0, 0), frequency=(1 / 1.2, 5))
        hits += abs(fit.frequencies.max() * period - 1) < 1e-4
    assert hits >= 30


@pytest.mark.parametrize("name", ["Lanczos1", "Lanczos2", "Lanczos3"])
def test_nist_lanczos_without_a_start(name):
    x, y, (*_, certified), _ = nist(name)
    assert_allclose(np.sort(-opt_dmd(y, x, 3).eigenvalues), certified[1::2], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "rank", "options"),
    [
        ("MGH17", 3, {"fixed": [0]}),
        ("ENSO", 7, {"fixed": [0, 1j * np.pi / 6, -1j * np.pi / 6], "growth": (0, 0)}),
    ],
)
def test_nist_with_known_eigenvalues(name, rank, options):
    x, y, _, squares = nist(name)
    fit = opt_dmd(y, x, rank, **options)
    assert np.sum((fit.predict(x) - y) ** 2) <= squares * (1 + 1e-8)
    assert np.isin(options["fixed"], fit.eigenvalues).all()
    errors = (
        fit.eigenvalue_errors.real
        if name == "MGH17"
        else fit.eigenvalue_errors.imag[1:] * fit.periods[1:] ** 2 / (2 * np.pi)
    )
    certified = [4.4861358114e-4, 8.9471996575e-4] if name == "MGH17" else [0.41612939130, 0.94408025976]
    assert_allclose(np.unique(errors[errors > 0]), certified, rtol=1e-5)


# The file on its own ========================================================================================


def test_no_name_is_defined_twice():
    """In a flat module, a second constant of the same name would silently replace the first."""
    names = []
    for statement in ast.parse(Path(optdmd.__file__).read_text(encoding="utf-8")).body:
        targets = [node for target in getattr(statement, "targets", []) for node in ast.walk(target)]
        names += [node.id for node in targets if isinstance(node, ast.Name)]
        names += [statement.name] if isinstance(statement, ast.FunctionDef | ast.ClassDef) else []
    assert {"opt_dmd", "DMD", "_EPS"} <= set(names)
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_the_file_opens_on_the_four_variants():
    source = Path(optdmd.__file__).read_text(encoding="utf-8")
    public = re.findall(r"^(?:def|class) ([^_]\w*)", source, re.M)
    assert public[:4] == ["opt_dmd", "exact_dmd", "fb_dmd", "tls_dmd"]


def test_the_module_docstring_names_only_what_exists():
    names = re.findall(r"`(\w+)`", optdmd.__doc__)
    assert {"_fill_basis", "_derivative_products", "_assemble"} <= set(names)
    assert [name for name in names if not hasattr(optdmd, name)] == []


def test_kernels_take_no_named_tuples_which_a_second_copy_would_be_slow_to_match():
    opt_dmd(signal(uneven()), uneven())
    separate_dmd(signal(), T, 5)
    signatures = [kernel.signatures for kernel in vars(optdmd).values() if hasattr(kernel, "py_func")]
    assert sum(map(len, signatures)) > 10
    assert not any(
        "NamedTuple" in type(kind).__name__ for own in signatures for types in own for kind in types
    )


def run(folder, script, **variables):
    """What a script prints in a new process, which must end well and say nothing on standard error."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(
        command, cwd=folder, env=environment | variables, capture_output=True, text=True, timeout=170
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def is_cached(folder, module, preamble=""):
    """Whether a new process finds a kernel in the cache. All are cached alike, so the smallest serves."""
    script = f"""
        import numpy as np, {module} as dmd
        {preamble}
        assert dmd._transpose(np.array([[1.0, 2.0]])).tolist() == [[1], [2]]
        print(dmd._transpose.stats.cache_hits.total())
    """
    return int(run(folder, script)) > 0


def test_a_renamed_copy_keeps_its_own_cache(tmp_path):
    (package := tmp_path / "package").mkdir()
    for name in "first.py", "second.py":
        shutil.copy(optdmd.__file__, package / name)
    assert not is_cached(tmp_path, "package.first")
    assert not is_cached(tmp_path, "package.second")
    assert not is_cached(package, "first")  # the same file under another name
    assert is_cached(tmp_path, "package.first")


def test_two_copies_that_are_not_in_sys_modules_run_side_by_side_twice(tmp_path):
    shutil.copy(optdmd.__file__, tmp_path / "copied.py")
    script = """
        import importlib.util, numpy as np
        for name in "first", "second":
            spec = importlib.util.spec_from_file_location(name, "copied.py")
            spec.loader.exec_module(dmd := importlib.util.module_from_spec(spec))
            print(dmd._transpose(np.eye(1)))
    """
    assert run(tmp_path, script) == run(tmp_path, script) == "[[1.]]\n[[1.]]\n"


def test_copies_in_a_zip_and_in_a_folder_work_with_nowhere_to_keep_a_cache(tmp_path):
    path = tmp_path / "code.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(optdmd.__file__, "zipped.py")
    shutil.copy(optdmd.__file__, tmp_path / "copied.py")
    (blocked := tmp_path / "__pycache__").touch()  # unlike permissions, this stops root too
    exact_dmd([4, 2, 1], 1).save(tmp_path / "fit.npz")
    script = """
        import numpy as np, copied, zipped
        assert type(zipped.load("fit.npz")) is zipped.DMD
        assert zipped.exact_dmd([8.0, 4, 2, 1], 1).residual < 1e-12
        print(copied._transpose(np.eye(1)), copied._transpose.stats.cache_path)
    """
    variables = {"PYTHONPATH": str(path), "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    assert run(tmp_path, script, **variables) == "[[1.]] None\n"


def test_a_copy_in_a_package_needs_neither_compilation_nor_optional_libraries(tmp_path):
    (package := tmp_path / "package").mkdir()
    shutil.copy(optdmd.__file__, package / "dmd.py")
    script = """
        import pickle, sys
        for name in "matplotlib", "dask", "h5py", "pandas", "xarray", "optdmd":
            sys.modules[name] = None
        import numpy as np
        from package import dmd
        t = np.sqrt(np.arange(40.0))
        fit = pickle.loads(pickle.dumps(dmd.opt_dmd(np.cos(2 * t), t)))
        print(fit.eigenvalues.imag.round(9))
    """
    assert run(tmp_path, script, NUMBA_DISABLE_JIT="1") == "[ 2. -2.]\n"


def test_threads_and_forks():
    cases = [signal(uneven(), noise=0.1, seed=seed) for seed in range(6)]
    expected = [opt_dmd(X, uneven(), 5).eigenvalues for X in cases]
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(
            [fit.eigenvalues for fit in pool.map(lambda X: opt_dmd(X, uneven(), 5), cases)], expected
        )
    if hasattr(os, "fork"):
        script = """
            import multiprocessing, numpy as np, optdmd
            X = np.cos(np.add.outer(np.arange(900), np.arange(300) / 2))
            optdmd.opt_dmd(X, 1, 2)
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(pool.apply(optdmd.opt_dmd, (X, 1, 2)).eigenvalues[0].imag.round(9))
        """
        assert run(Path(optdmd.__file__).parent, script) == "0.5\n"


def test_docstring_examples():
    functions = [item for name in optdmd.__all__ if not isinstance(item := getattr(optdmd, name), type)]
    assert all(">>>" in function.__doc__ for function in functions)
    failed, attempted = doctest.testmod(optdmd, extraglobs={"np": np})
    assert attempted > len(functions)
    assert not failed


def test_readme_examples_run_and_print_what_they_show(pyplot, tmp_path, monkeypatch, capsys):
    text = Path(__file__).with_name("README.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^ *```(\w*)\n(.*?)^ *```", text, re.S | re.M)
    monkeypatch.chdir(tmp_path)
    names = {}
    shown = 0
    for (language, code), (following, output) in itertools.pairwise([*blocks, ("", "")]):
        if language != "python":
            continue
        try:
            exec(textwrap.dedent(code), names)
        except ModuleNotFoundError as missing:
            pytest.skip(f"an example needs {missing.name}")
        printed = capsys.readouterr().out
        if following == "text":
            assert textwrap.dedent(output) in printed
            shown += 1
    assert shown


# The benchmark ==============================================================================================


def test_bench_fits_a_file_at_a_rank_of_its_own_choice(tmp_path, capsys):
    t = 30.0 * np.arange(80)
    X = waves(default_rng(0), t, [0, 2j * np.pi / 365], n=30, noise=0.01).X
    np.savez(tmp_path / "mine.npz", X=X, t=t)
    bench.main(["--data", str(tmp_path / "mine.npz")])
    printed = capsys.readouterr().out
    assert printed.endswith(f"{opt_dmd(X, t)}\n")
    assert "year" not in printed.replace(str(tmp_path), "")


def test_bench_fits_a_table_with_the_flags_given(tmp_path, capsys):
    X = np.round(np.cos(0.7 * np.arange(40)), 2)
    path = csv_file(tmp_path, "a;b\n" + csv_lines(zip(np.r_[X[:-1], -999], X, strict=True), ";"))
    bench.main(["--data", str(path), "--rank", "2", "--step", "0.5", "--variable", "a", "--missing", "-999"])
    expected = opt_dmd(np.r_[X[:-1], np.nan][None], 0.5 * np.arange(40), 2)
    assert capsys.readouterr().out.endswith(f"{expected}\n")


def test_bench_ends_with_the_cause_if_a_file_is_faulty(tmp_path):
    with pytest.raises(SystemExit, match=r"cannot fit .*record.csv: line 3: 'oops'"):
        bench.main(["--data", str(csv_file(tmp_path, "t,a\n0,1\n1,oops\n2,3\n"))])


def test_bench_finds_the_year_and_its_half_in_the_ocean(capsys):
    need("iris_sample_data")
    bench.main(["example4", "--rank", "auto"])
    periods = re.findall(r"year, \S+ days, is (\S+)\.", capsys.readouterr().out)
    assert_allclose(np.array(periods, float), [365.24, 182.62], rtol=0.01)


def test_bench_draws_a_small_picture(tmp_path):
    need("iris_sample_data")
    need("matplotlib")
    bench.main(["picture", "--figures", str(tmp_path)])
    assert 20_000 < (tmp_path / "fit.png").stat().st_size < 150_000


def test_bench_takes_the_same_step_in_numpy_as_in_the_kernels():
    t = np.linspace(0, 1, 50)
    alpha = np.array([-1 + 9j, 0.5 + 30j])
    H = waves(default_rng(0), t, alpha, n=4, noise=0.3).X
    _, hessian = bench.numpy_step(H, t, alpha)
    assert_allclose(bench._kernel_step(H, t, alpha)(), hessian, atol=1e-9)


FILE_TIMES = 0.5 * np.arange(12)
FILE_DATA = np.round(np.cos(np.outer([1, 2, 3], FILE_TIMES + 1)), 4)
FILE_HOLES = np.where(np.eye(3, 12, 2, dtype=bool), np.nan, FILE_DATA)
FILE_TABLE = np.vstack([FILE_TIMES, FILE_HOLES])
FILE_WAVE = np.round(np.cos(0.7 * np.arange(120)) + 0.3 * np.sin(np.arange(120.0) ** 2), 3)


def assert_file_reads(path, X=FILE_HOLES, t=FILE_TIMES, **flags):
    found, times = bench.read_record(path, **flags)
    assert found.shape == np.shape(X)
    assert_allclose(found, X, atol=1e-6)
    assert_allclose(times, t, atol=1e-12)


def csv_lines(table, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


def csv_file(folder, text, encoding="utf-8"):
    need("pandas")
    path = folder / "record.csv"
    path.write_bytes(text.encode(encoding))
    return path


def file_of_times(folder, heading, times):
    return csv_file(folder, f"{heading},a\n" + csv_lines(zip(times, FILE_WAVE, strict=False)))


@pytest.mark.parametrize("X", [FILE_HOLES, FILE_HOLES.T])
def test_bench_finds_the_time_axis_of_named_arrays(tmp_path, X):
    arrays = {"height": X, "time": FILE_TIMES}
    np.savez(tmp_path / "record.npz", **arrays)
    scipy.io.savemat(tmp_path / "record.mat", arrays)
    assert_file_reads(tmp_path / "record.npz")
    assert_file_reads(tmp_path / "record.mat")


def test_bench_counts_the_dates_of_an_array_in_days(tmp_path):
    np.savez(tmp_path / "record.npz", X=FILE_HOLES, t=np.datetime64("2020-01-01T00") + 12 * np.arange(12))
    assert_file_reads(tmp_path / "record.npz")


def test_bench_asks_for_the_time_axis_of_a_tall_array(tmp_path):
    path = tmp_path / "record.npy"
    np.save(path, FILE_HOLES.T)
    with pytest.raises(ValueError, match=r"\(12, 3\).*--axis"):
        bench.read_record(path)
    assert_file_reads(path, axis="first", step=0.5)


@pytest.mark.parametrize("fill", [999, -99.9])
def test_bench_takes_a_value_for_missing_only_if_told_to(tmp_path, fill):
    path = tmp_path / "record.npz"
    X = np.nan_to_num(FILE_HOLES, nan=fill).astype(np.float32)
    np.savez(path, X=X, t=FILE_TIMES)
    assert_file_reads(path, X)
    assert_file_reads(path, missing=[fill])


def test_bench_asks_which_of_two_arrays_to_fit(tmp_path):
    path = tmp_path / "record.npz"
    np.savez(path, u=FILE_DATA, v=FILE_HOLES, t=FILE_TIMES)
    with pytest.raises(ValueError, match=r"--variable.*'u', 'v'"):
        bench.read_record(path)
    assert_file_reads(path, variable=["v"])


def test_bench_refuses_a_matlab_struct(tmp_path):
    scipy.io.savemat(tmp_path / "record.mat", {"run": {"X": FILE_DATA, "t": FILE_TIMES}})
    with pytest.raises(ValueError, match="struct"):
        bench.read_record(tmp_path / "record.mat")


@pytest.mark.parametrize("suffix", [".npz", ".npy", ".mat"])
def test_bench_refuses_a_damaged_file_of_arrays(tmp_path, suffix):
    path = tmp_path / f"record{suffix}"
    path.write_bytes(b"PK\x03\x04" + 200 * b"?")
    with pytest.raises(ValueError, match="damaged"):
        bench.read_record(path)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_bench_reads_packed_netcdf(tmp_path, kind, calendar):
    need("xarray")
    path = tmp_path / "record.nc"
    with need("netCDF4").Dataset(path, "w", format=kind) as file:
        for name, length in {"time": 12, "level": 1, "x": 3, "edge": 2}.items():
            file.createDimension(name, length)
        time = file.createVariable("time", "i4", ["time"])
        time.setncatts({"units": "hours since 2000-01-01", "calendar": calendar, "bounds": "edges"})
        time[:] = 24 * FILE_TIMES
        file.createVariable("edges", "f8", ["time", "edge"])[:] = 0
        height = file.createVariable("height", "i2", ["time", "level", "x"], fill_value=-20000)
        height.setncatts({"scale_factor": 1e-4, "add_offset": 0.25})
        height[:, 0] = np.ma.array(FILE_DATA, mask=np.isnan(FILE_HOLES)).T
    assert_file_reads(path)
    assert_file_reads(path, t=24 * FILE_TIMES, time_format="number")


PLAIN_CSV = "time,a,b,c\n" + csv_lines(FILE_TABLE.T)
CSV_SPELLINGS = {
    "plain": PLAIN_CSV,
    "a byte order mark": "\ufeff" + PLAIN_CSV,
    "no heading": csv_lines(FILE_TABLE.T),
    "numbers as headings": PLAIN_CSV.replace("a,b,c", "670,672,674"),
    "tabs": PLAIN_CSV.replace(",", "\t"),
    "padding": PLAIN_CSV.replace(",", " , "),
    "decimal commas": PLAIN_CSV.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": PLAIN_CSV.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": "time,a,b,c\n"
    + csv_lines([f'"{x}"'.replace(".", ",") for x in row] for row in FILE_TABLE.T),
    "savetxt": "# made today\n# time a b c\n" + csv_lines(FILE_TABLE.T, "  "),
    "title and units": "Time series 7,,,\n\n" + PLAIN_CSV.replace("c\n", "c\ns,m,-,m\n"),
    "empty rows": PLAIN_CSV.replace("\n2.0", "\n\n,,,\n2.0"),
    "trailing commas": PLAIN_CSV.replace("\n", ",\r\n"),
    "a column of text": PLAIN_CSV.replace("\n", ",checked\n"),
    "empty cells": PLAIN_CSV.replace("nan", ""),
    "row numbers": ",t,a,b,c\n" + csv_lines([k, *row] for k, row in enumerate(FILE_TABLE.T)),
    "settings above": "Model,DL-4\n2024-05-01 10:00\nGain,2,2,5\n\n" + PLAIN_CSV,
    "oscilloscope": "x-axis,1,2,3\nsecond,Volt,Volt,Volt\n" + csv_lines(FILE_TABLE.T),
    "times last": "a,b,c,Time (s)\n" + csv_lines(np.roll(FILE_TABLE, -1, axis=0).T),
}


@pytest.mark.parametrize("spelling", CSV_SPELLINGS)
def test_bench_reads_a_table(tmp_path, spelling):
    assert_file_reads(csv_file(tmp_path, CSV_SPELLINGS[spelling]))


def test_bench_reads_complex_numbers_in_a_table(tmp_path):
    X = FILE_DATA * (1 - 2j)
    assert_file_reads(csv_file(tmp_path, csv_lines(zip(FILE_TIMES, *X, strict=True))), X)


@pytest.mark.parametrize(
    ("heading", "stamps", "days"),
    [
        ("date", ["2024-02-28", "2024-02-29 06:00", "2024-03-01T12:00:00"], [0, 1.25, 2.5]),
        ("date", ["2024-03-01", "2024-02-28", "2024-02-29"], [2, 0, 1]),
        ("when", ["28.02.2024", "29.02.2024", "02.03.2024"], [0, 1, 3]),
        ("date", ["2/28/2024 12:00 AM", "2/28/2024 6:00 PM", "3/1/2024 12:00 PM"], [0, 0.75, 2.5]),
        ("date", ["2024-03-31T00:00+01:00", "2024-03-31T07:00+02:00", "2024-03-31T23:00Z"], [0, 0.25, 1]),
        ("date", ["20240131", "20240201", "20240301"], [0, 1, 30]),
        ("date", ["202402282230", "202402290000", "202402290130"], [0, 1 / 16, 1 / 8]),
        ("date", ["20240228T223000", "20240229T000000", "20240229T013000"], [0, 1 / 16, 1 / 8]),
        ("date", ["02/28/24", "02/29/24", "03/02/24"], [0, 1, 3]),
        ("date", ["28Feb2024", "29Feb2024", "02Mar2024"], [0, 1, 3]),
        ("date", ['"Feb 28, 2024"', '"Feb 29, 2024"', '"March 2, 2024"'], [0, 1, 3]),
        ("when", ['"Wed, 28 Feb 2024"', '"Thu, 29 Feb 2024"', '"Sat, 02 Mar 2024"'], [0, 1, 3]),
        ("month", ["Dec 2023", "Jan 2024", "March 2024"], [0, 31, 91]),
        ("time", ["9:00 AM", "12:00 PM", "3:00 PM"], [0, 0.125, 0.25]),
        ("time", ["10:00:00", "10:00:43.2", "16:00:00"], [0, 0.0005, 0.25]),
        ("year,month", ["2023,12", "2024,1", "2024,3"], [0, 31, 91]),
        ("Month,Year", ["Dec,2023", "Jan,2024", "Mar,2024"], [0, 31, 91]),
        ("Date,Time", ["02/28/24,18:00", "02/29/24,00:00", "03/01/24,06:00"], [0, 0.25, 1.5]),
        ("date,year", ["2024-02-28,2024", "2024-02-29,2024", "2024-03-02,2024"], [0, 1, 3]),
    ],
)
def test_bench_counts_the_dates_of_a_table_in_days(tmp_path, heading, stamps, days):
    assert_file_reads(file_of_times(tmp_path, heading, stamps), FILE_WAVE[None, :3], days)


@pytest.mark.parametrize(
    ("text", "cause", "flags", "X", "t"),
    [
        ("t;a\n0;1,234\n1;2,345\n", "line 2.*thousands", {"decimal": ","}, [[1.234, 2.345]], [0, 1]),
        ("t;a\n0;1.234\n1;987\n", "line 2.*thousands", {"decimal": "."}, [[1.234, 987]], [0, 1]),
        ("a\n1,5\n0,25\n", "line 2.*decimal commas", {"decimal": ","}, [[1.5, 0.25]], [0, 1]),
        ("1,5\n3,2\n", "line 1.*decimal commas", {"decimal": "."}, [[1, 3], [5, 2]], [0, 1]),
        (
            "date,a\n01/02/2024,1\n01/03/2024,2\n",
            "line 2: '01/02/2024' may have day",
            {"time_format": "%d/%m/%Y"},
            [[1, 2]],
            [0, 29],
        ),
        ("t,a\n0,1\n0,2\n1,3\n", "line 3.*repeats", {"sample_times": ["t"]}, [[1, 2, 3]], [0, 0, 1]),
        ("t,a\n3,1\n0,2\n1,3\n", "may be dates", {"time_format": "number"}, [[1, 2, 3]], [3, 0, 1]),
        (csv_lines(FILE_TABLE), "more columns than rows", {"axis": "last"}, FILE_HOLES, FILE_TIMES),
        (
            csv_lines(FILE_TABLE[::-1].T),
            r"among the columns \['4'\]",
            {"sample_times": ["4"]},
            FILE_HOLES[::-1],
            FILE_TIMES,
        ),
    ],
    ids=lambda value: "".join(value) if isinstance(value, dict) else "",
)
def test_bench_refuses_an_ambiguous_table_until_a_flag_settles_it(tmp_path, text, cause, flags, X, t):
    path = csv_file(tmp_path, text)
    with pytest.raises(ValueError, match=cause):
        bench.read_record(path)
    assert_file_reads(path, X, t, **flags)


@pytest.mark.parametrize(
    ("layout", "step", "unit"),
    [
        ("%H%M", 1, "m"),
        ("%H%M", 30, "m"),
        ("%H.%M", 10, "m"),
        ("%H%M%S", 5, "s"),
        ("%y%m%d", 1, "D"),
        ("%d%m%y", 1, "D"),
        ("%Y%m", 1, "M"),
        ("%Y.%m", 1, "M"),
    ],
)
def test_bench_asks_for_the_format_of_times_that_pass_for_numbers(tmp_path, layout, step, unit):
    dates = np.datetime64("2008-11-20T08:50", unit) + np.timedelta64(step, unit) * np.arange(24)
    dates = dates.astype("datetime64[us]")
    path = file_of_times(tmp_path, "time", [date.strftime(layout) for date in dates.tolist()])
    with pytest.raises(ValueError, match="--time-format"):
        bench.read_record(path)
    days = (dates - dates[0]) / np.timedelta64(1, "D")
    assert_file_reads(path, FILE_WAVE[None, :24], days, time_format=layout)


@pytest.mark.parametrize(
    "t",
    [
        np.r_[0:30, 300:330, 1000:1030],
        np.arange(0, 1000, 50),
        np.arange(40) / 4,
        np.array([0, 1, 2, 5, 10, 20, 50, 100, 200, 500]),
        np.round(2018 + np.arange(120) / 12, 2),
        1.7e9 + 60 * np.arange(50),
    ],
)
def test_bench_keeps_plain_times(tmp_path, t):
    assert_file_reads(file_of_times(tmp_path, "time", t), FILE_WAVE[None, : len(t)], t)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("t,a\n0,1\n1,oops\n2,3\n", "line 3: 'oops' is not a number"),
        ("a,b\noops,1.5\n1,2\n2,3\n", "line 2: 'oops' is not a number"),
        ("t,a\n0,1\n1,(2)\n2,3\n", r"line 3: '\(2\)' is not a number"),
        ("t,a\n0,1\n1,2,5\n2,3\n", "line 3.*more or fewer cells"),
        ('t,a\n0,"1\n1,2\n', "line 2.*quotation mark"),
        ("t,a\n0,5,1,25\n1,0,2,75\n", "line 2.*decimal commas"),
        ("t,a\n0,1\n,2\n2,3\n", "line 3: '' stands where a time"),
        ("t;a\n0;1,5\n1;2.5\n2;3,5\n", "line 3: '2.5' is not a number like -1234,5"),
        ("t,a\n0,1\n1,2\nt,a\n2,3\n3,4\n", "line 4: 't' is not a number"),
        ("0,1,2\n0.3,0.1,0.5\n0.2,0.4,0.1\n", "number the columns"),
        ("a\n1\n\n3\n2\n", "line 4.*empty row"),
        ("date,a\n24-02-13,1\n24-02-14,2\n", "line 2.*or year first"),
        ("date,a\n2023-02-28,1\n2023-02-29,2\n", "line 3: '2023-02-29' is no date"),
        ("time,a\n22:00,1\n23:00,2\n00:00,3\n", "pass midnight"),
        ("time,a\n00:00.0,1\n00:43.2,2\n", "line 2.*--time-format"),
        ("date,a\n2024-03-09 12:00 EST,1\n2024-03-10 12:00 EDT,2\n", "line 2.*is no date"),
        ("period,a\nQ1 2024,1\nQ2 2024,2\n", "line 2: 'Q1 2024'"),
        ("time,a\nPT0H,1\nPT0.5H,2\n", "line 2.*is no date"),
    ],
)
def test_bench_names_what_is_wrong_with_a_table(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        bench.read_record(csv_file(tmp_path, text))


def test_bench_asks_for_utf_8(tmp_path):
    with pytest.raises(ValueError, match="UTF-8"):
        bench.read_record(csv_file(tmp_path, PLAIN_CSV, "utf-16"))


@pytest.mark.parametrize("name", bench._IMAGES)
def test_bench_gives_curve_fit_the_model_that_separate_dmd_fits(name):
    model, typical, m, options = bench._IMAGES[name]
    t = np.linspace(0, 1, m)
    truth = np.outer([0.8, 1, 1.2], typical)
    X = np.array([model(t, *row) for row in truth])
    rates = np.array(bench._curve_fits(model, X, t, 1.001 * truth))[:, 0]
    assert_allclose(-separate_dmd(X, t, **options).growth_rates.min(axis=1), rates, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["six close lines", "fourteen close lines", "damped multiplet", "five close decays"]
)
def test_bench_crowds_are_plainly_resolvable(name):
    case = bench._NOISES[name](default_rng(0))
    fit = opt_dmd(case.X[:, :500], case.t[:500], init=case.truth, noise="white")
    assert np.all(fit.amplitudes > 20 * fit.amplitude_errors)
    assert_allclose(match(fit.eigenvalues, case.truth), case.truth, rtol=0.01)


@pytest.mark.parametrize("name", bench._FIELDS)
def test_bench_fields_hold_the_terms_that_they_list(name):
    case = bench._FIELDS[name](default_rng(0))
    seen = ~np.isnan(case.X)
    assert seen.all() == ("holes" not in name)
    X = np.diff(case.X) if "red" in name else case.X[:, 1:]  # differences whiten red noise

    def cost(alpha):
        return np.linalg.norm(left_by(X, case.t[1:], alpha, weights=1)) ** 2

    for alpha in case.truth[case.truth.imag != 0]:
        moved = np.where(case.truth == alpha, 3j, case.truth)
        assert cost(moved) > 1.01 * cost(case.truth)


@pytest.mark.parametrize(
    ("name", "rate"),
    [
        ("heat", lambda u, u_x, u_xx, u_xxx: u_xx),
        ("Burgers", lambda u, u_x, u_xx, u_xxx: 0.1 * u_xx - u * u_x),
        ("Fisher's front", lambda u, u_x, u_xx, u_xxx: u_xx + u * (1 - u)),
        ("two solitons", lambda u, u_x, u_xx, u_xxx: -6 * u * u_x - u_xxx),
        ("breather", lambda u, u_x, u_xx, u_xxx: 1j * (u_xx / 2 + abs(u) ** 2 * u)),
    ],
)
def test_bench_simulations_solve_their_equations(name, rate):
    solution, places, times = bench._SIMULATIONS[name]
    x, h = np.linspace(*places, 20_000, retstep=True)
    for t in np.linspace(*times, 4):
        derivatives = [solution(x, t)]
        for _ in range(3):
            derivatives.append(np.gradient(derivatives[-1], h))
        u_t = (solution(x, t + 1e-6) - solution(x, t - 1e-6)) / 2e-6
        assert_allclose(rate(*derivatives)[3:-3], u_t[3:-3], atol=1e-3 * abs(u_t).max())


def test_bench_gives_a_mean_no_share_of_a_simulation(monkeypatch):
    monkeypatch.setattr(bench, "opt_dmd", lambda X, t: fit_modes(X, t, [0]))
    assert bench._score_simulation(default_rng(0), "heat", 0.01) == (1, pytest.approx(0, abs=1e-3))


def test_bench_scores_a_forecast_beside_holes():
    _, forecast, covered = bench._score_noise(bench._FIELDS["transient with holes"](default_rng(0)))
    assert 0 < forecast < 1
    assert len(covered) == 7  # a rate for the decay, and a rate and a frequency for each wave


def test_bench_rough_image_has_air_and_dim_pixels():
    X = bench._rough_image(default_rng(0), 2000, np.linspace(0, 1, 32))
    first = X[:, 0]
    assert np.mean(first < 3) == pytest.approx(0.32, abs=0.04)
    assert np.mean(first > 30) == pytest.approx(0.35, abs=0.04)
    assert X[first < 2].mean() == pytest.approx(math.sqrt(np.pi / 2), rel=0.05)  # Rayleigh's mean
