"""Tests against closed forms, finite differences, dense implementations and certified values."""

import dataclasses
import datetime
import doctest
import itertools
import math
import os
import pickle
import re
import shutil
import subprocess
import sys
import textwrap
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_allclose, assert_array_equal

import bench
import optdmd
from optdmd import (
    POD,
    ConvergenceWarning,
    choose_rank,
    exact_dmd,
    fb_dmd,
    fit_modes,
    initial_eigenvalues,
    opt_dmd,
    pod,
    resample,
    sparsify,
    tls_dmd,
    varpro,
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

CLASSICAL = [exact_dmd, fb_dmd, tls_dmd]
VARIANTS = [opt_dmd, *CLASSICAL]
TRUTH = np.array([-0.05 + 1j, -0.05 - 1j, 0.02 + 2.5j, 0.02 - 2.5j, -0.3])
COMPLEX = np.array([-0.05 + 1j, 0.02 - 2.5j, -0.3 + 0.4j])
T = np.linspace(0, 15, 76)
seeds = st.integers(0, 10**6)


# Helpers ====================================================================================================


def signal(t=T, alpha=TRUTH, n=8, noise=0.0, seed=0, real=True):
    """Random modes, the same for any t, and noise relative to the RMS."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2 * len(alpha))).view(complex) @ np.exp(np.outer(alpha, t))
    errors = rng.normal(size=(n, 2 * len(t))).view(complex)
    X, errors = (X.real, errors.real) if real else (X, errors / math.sqrt(2))
    return X + noise * np.sqrt(np.mean(abs(X) ** 2)) * errors


def uneven(m=76, seed=0, span=15):
    return np.sort(np.random.default_rng(seed).uniform(0, span, m))


def error(found, truth):
    assert len(found) == len(truth)
    return abs(bench.match(found, truth) - truth).max()


def misfit(X, t, alpha, weights=None):
    """X minus its best fit by given exponentials, channel by channel if there are weights."""
    Phi = np.exp((t[:, None] - np.where(np.real(alpha) > 0, t.max(), t.min())) * np.asarray(alpha, complex))
    if weights is None:
        return X - (Phi @ np.linalg.lstsq(Phi, X.T, rcond=None)[0]).T
    roots = np.sqrt(np.broadcast_to(weights, X.shape) * ~np.isnan(X))
    pairs = zip(roots * np.nan_to_num(X), roots[:, :, None] * Phi, strict=True)
    return np.array([x - A @ np.linalg.lstsq(A, x, rcond=None)[0] for x, A in pairs])


def residual(X, t, alpha):
    return np.linalg.norm(misfit(X, t, alpha)) / np.linalg.norm(X)


def scipy_fit(X, t, start, weights=None):
    """The local minimum over unconstrained complex eigenvalues, by MINPACK and central differences."""

    def function(x):
        return misfit(X, t, x.view(complex), weights).ravel().view(float)

    def jacobian(x):
        return np.transpose([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])

    start = np.array(start, complex).view(float)
    result = scipy.optimize.least_squares(function, start, jacobian, method="lm", xtol=1e-14, ftol=1e-14)
    return result.x.view(complex)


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


# Kernels and solver =========================================================================================


def posed(X, t, weights=None):
    options = optdmd._Options(np.zeros(0, complex), np.isrealobj(X), weights=weights)
    return optdmd._pose(optdmd._load_for(options, optdmd._source_of(X, -1), t, 3), options, None)[0]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("real", [True, False])
def test_derivatives_match_finite_differences_and_a_dense_jacobian(real, weighted):
    t = uneven(30)
    t, X = (t - t[0]) / np.ptp(t), signal(t, n=3, noise=0.5, real=real)
    weights = np.random.default_rng(1).uniform(0.2, 1, X.shape) if weighted else np.ones(X.shape)
    unit = np.linalg.norm(np.sqrt(weights) * X)
    x, free = np.array([-1, 14, 0.5, 35, -4, 0 if real else 3.0]), np.arange(5 if real else 6)
    point = posed(X, t, weights).evaluate(x.view(complex), np.array([2, 2, 1 if real else 2]))

    def alpha(x):
        return np.r_[x.view(complex), x.view(complex)[:2].conj()] if real else x.view(complex)

    def P(x):
        return misfit(X, t, alpha(x), weights).ravel().view(float) / unit

    def gradient(x, h=1e-4):
        return np.array([(P(x + d) @ P(x + d) - P(x - d) @ P(x - d)) / (4 * h) for d in h * np.eye(6)[free]])

    J = np.array([(P(x + d) - P(x - d)) / 2e-5 for d in 1e-5 * np.eye(6)[free]])
    hessian = np.array([(gradient(x + d) - gradient(x - d)) / 2e-3 for d in 1e-3 * np.eye(6)[free]])
    kaufman = []  # dense: the derivative of Phi B at fixed B, with the span of Phi projected out
    for d in np.eye(6)[free]:
        Phi = np.exp(np.outer(t, alpha(x)))
        roots = np.sqrt(weights)
        B = [
            np.linalg.lstsq(w[:, None] * Phi, w * row, rcond=None)[0] for w, row in zip(roots, X, strict=True)
        ]
        change = np.array(B) @ (t[:, None] * Phi * alpha(d)).T
        kaufman.append(misfit(change, t, alpha(x), weights).ravel().view(float) / unit)
    matrices = point.matrices[:, free][:, :, free]
    assert point.cost == pytest.approx(P(x) @ P(x), rel=1e-12)
    assert_allclose(point.gradient[free], gradient(x), atol=1e-9)
    assert_allclose(matrices[0], np.array(kaufman) @ np.array(kaufman).T, atol=1e-13)
    assert_allclose(matrices[1], J @ J.T, atol=1e-9)
    assert_allclose(matrices[2], hessian, atol=1e-7)
    assert abs(matrices[2] - matrices[1]).max() > 1e-4  # the three are told apart
    assert abs(matrices[0] - matrices[1]).max() > 1e-4


@pytest.mark.parametrize("alpha", [-3 + 2000j, 600 + 5j, -5000 + 1j, 0j])
def test_products_of_exponentials_keep_full_accuracy(alpha):
    clock = optdmd._make_clock(np.arange(10_000))
    expected = np.exp(alpha * clock.t - max(alpha.real, 0))
    assert clock.step
    assert_allclose(
        optdmd._complex(optdmd._rows(np.array([alpha]), clock))[0], expected, rtol=2e-12, atol=1e-99
    )


@pytest.mark.parametrize("n", [1, 2, 7, 32, 33])  # LAPACK is called directly up to 32
@pytest.mark.parametrize("real", [True, False])
def test_factorizations_meet_their_definitions(n, real):
    A = np.random.default_rng(n).normal(size=(n, 2 * n)).view(complex)
    A = read_only(A.real if real else A)
    values, W = optdmd._eig(A)
    assert_allclose(W * values @ np.linalg.inv(W), A, atol=1e-11)
    assert error(optdmd._eig(A, vectors=False)[0], values) < 1e-11
    U, s, Vh = optdmd._svd(A[:5])
    assert_allclose(U * s @ Vh, A[:5], atol=1e-12)
    assert_allclose([U.conj().T @ U, Vh @ Vh.conj().T], [np.eye(len(s))] * 2, atol=1e-12)
    R = optdmd._cholesky(gram := A.conj().T @ A)
    assert_allclose(R.conj().T @ R, gram, atol=1e-11)
    assert optdmd._cholesky(-gram) is None
    for square in A, A * (np.arange(n) > 0):  # regular, and singular
        assert_allclose(optdmd._solve(square, A[0]), np.linalg.pinv(square) @ A[0], atol=1e-9)


@pytest.mark.parametrize("size", [4, 20_000, 300_000])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_norms_at_any_size_and_scale(size, unit):
    with np.errstate(all="ignore"):
        assert optdmd._norm(np.full((size // 2, 2), (3 + 4j) * unit).T) / unit == pytest.approx(5 * size**0.5)


@pytest.mark.parametrize("real", [True, False])
def test_scan_gains_are_those_of_a_linear_refit(real):
    t = uneven(60)
    t, X = (t - t[0]) / np.ptp(t), signal(t, n=3, noise=0.3, real=real)
    problem, present = posed(X, t), [-1 + 14j, -1 - 14j][: 1 + real]
    point = problem.evaluate(np.array(present[:1]), np.array([2]))
    for new in optdmd._scan(problem, point, 2, 4):
        added = [new.alpha, new.alpha.conjugate()][: new.width if real else 1]
        gain = residual(X, t, present) ** 2 - residual(X, t, present + added) ** 2
        assert new.gain == pytest.approx(gain, rel=0.03)  # peaks are interpolated


def test_joint_gains_are_those_of_a_linear_refit():
    rng = np.random.default_rng(0)
    E, P = np.vstack([np.linalg.qr(rng.normal(size=(9, 2)))[0].T for _ in range(3)]), rng.normal(size=(4, 9))
    gains = optdmd._joint_gains(E, P)
    for a, b in itertools.product(range(3), repeat=2):
        span = scipy.linalg.orth(E[[2 * a, 2 * a + 1, 2 * b, 2 * b + 1]].T)
        assert gains[a, b] == pytest.approx(np.linalg.norm(P @ span) ** 2, rel=1e-4)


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
    assert fit.residual < residual(X, T, start)


def test_a_start_that_would_overflow():
    X = signal(noise=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = opt_dmd(X, T, init=[*TRUTH[:4], 800 / 15])
    check_model(fit, X, T)
    assert fit.residual <= residual(X, T, TRUTH[:4])


def test_the_order_of_init_does_not_matter():
    X, rng = signal(noise=0.1), np.random.default_rng(0)
    start = TRUTH + 0.03 * rng.normal(size=10).view(complex)  # not even conjugate
    fits = [opt_dmd(X, T, init=rng.permutation(start)) for _ in range(3)]
    assert error(fits[0].eigenvalues, TRUTH) < 0.05
    assert all(np.array_equal(fit.eigenvalues, fits[0].eigenvalues) for fit in fits)


@pytest.mark.parametrize(
    ("truth", "start"),
    [([-0.2 + 0.3j, -0.2 - 0.3j], [-0.1, -0.4]), ([-0.1, -0.4], [-0.2 + 0.2j, -0.2 - 0.2j])],
)
def test_a_descent_passes_between_two_rates_and_a_pair(truth, start):
    assert error(opt_dmd(signal(alpha=truth), T, init=start).eigenvalues, truth) < 1e-8


@given(seeds, st.booleans())
def test_proposition_1_the_lifted_solution_solves_the_rank_r_problem(seed, real):
    truth = TRUTH if real else COMPLEX
    X, r = signal(T, truth, 12, 0.1, seed, real), len(truth)
    U, s, Vh = np.linalg.svd(X, full_matrices=False)
    truncated = (U[:, :r] * s[:r]) @ Vh[:r]
    projected, direct = opt_dmd(X, T, r, project=True), opt_dmd(truncated, T, r)
    assert error(projected.eigenvalues, scipy_fit(truncated, T, direct.eigenvalues)) < 1e-6
    assert_allclose(projected.predict(T), truncated - misfit(truncated, T, projected.eigenvalues), atol=1e-9)


@given(seeds, st.floats(0.01, 1), st.integers(2, 5))
def test_proposition_2_the_factor_3_bound(seed, noise, r):
    X = signal(n=12, noise=noise, seed=seed)
    tail = np.linalg.norm(np.linalg.svd(X, compute_uv=False)[r:]) / np.linalg.norm(X)
    projected, full = opt_dmd(X, T, r, project=True), opt_dmd(X, T, r)
    check_model(projected, X, T)
    assert projected.residual <= 2 * tail + full.residual <= 3 * full.residual


# The four variants and their result =========================================================================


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
    rng, A = np.random.default_rng(0), scipy.linalg.block_diag(*blocks)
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


@pytest.mark.parametrize("seed", range(10))
def test_forward_backward_on_a_noisy_quarter_turn(seed):
    X, mu = orbit([rotation(np.pi / 2), 0.99, -0.99], 200)
    X += 1e-3 * np.random.default_rng(seed).normal(size=X.shape)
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
    rng = np.random.default_rng(0)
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
    jittered = T + 0.01 * np.random.default_rng(0).normal(size=len(T))
    for times in uneven(), np.r_[T[:40], T[40:] + 1], jittered:
        with pytest.raises(ValueError, match=r"uneven.*opt_dmd"):
            method(signal(times), times, 5)
    X = signal()
    X[2, 3] = np.nan
    with pytest.raises(ValueError, match=r"missing.*opt_dmd"):
        method(X, T, 5)


@pytest.mark.parametrize(("rank", "n"), [(6, 7), (8, 10), (16, 20)])
def test_the_default_rank_when_most_singular_values_are_signal(rank, n):
    rng = np.random.default_rng(0)
    case = bench.waves(rng, bench.EVEN, bench.lines(rng, rank // 2, 2), n, 0)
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


@pytest.mark.parametrize("method", VARIANTS)
def test_system_matrix(method):
    case = bench.periodic(np.random.default_rng(0), 64, 0)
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
    assert re.search(r"growth rate +frequency +period +amplitude\n.*\+- .* 6\.283", repr(fit), re.S)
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


@pytest.mark.parametrize(("shape", "images"), [((), 0), ((12,), 0), ((3, 4), 6), ((2, 3, 2), 0)])
def test_plot(shape, images):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    fit = opt_dmd(signal(n=math.prod(shape)).reshape(*shape, -1), T, 5)
    figure = fit.plot()
    figure.canvas.draw()
    assert_allclose(figure.axes[0].lines[1].get_xydata(), np.c_[fit.frequencies, fit.growth_rates])
    assert sum(len(ax.images) for ax in figure.axes) == images
    pyplot.close(figure)


# Search =====================================================================================================


@pytest.mark.parametrize("family", bench.FAMILIES)
def test_the_search_reaches_the_best_known_fit(family):
    for seed in range(3):
        case = bench.FAMILIES[family](np.random.default_rng(seed))
        fit = opt_dmd(case.X, case.t, len(case.truth), frequency=case.band)
        assert residual(case.X, case.t, fit.eigenvalues) <= 1.001 * bench.best_known(case)


def test_two_wrong_aliases_are_exchanged_together():
    """Exchanges of one term at a time would miss 11 +- 3 of these, and those of two 3 +- 2."""
    misses = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        case = bench.waves(rng, bench.bursts(rng, 5, 5), 1j * rng.uniform(0.3, 4, 3), 1, 0.03, real=seed % 2)
        misses += opt_dmd(case.X, case.t, len(case.truth)).residual > residual(*case[:3])
    assert misses <= 6


@pytest.mark.parametrize("t", [T, uneven(120), np.r_[T[:30], T[46:]], np.geomspace(0.05, 15, 120)])
@pytest.mark.parametrize(("n", "noise"), [(1, 0), (1, 0.01), (6, 0.05), (150, 0.2)])
def test_the_rank_is_the_number_of_exponentials(t, n, noise):
    fit = opt_dmd(signal(t, n=n, noise=noise, seed=3), t)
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


@pytest.mark.parametrize(
    "mix", [np.eye(1), np.eye(10), np.diag(2.0 ** np.arange(10)), np.ones((10, 10)) + np.eye(10)]
)
def test_nothing_stands_out_from_noise_that_is_white_in_time(mix):
    for seed in range(5):
        X = mix @ np.random.default_rng(seed).normal(size=(len(mix), len(T)))
        fit = opt_dmd(X, T)
        assert "Nothing stood out" in str(fit)
        assert fit.residual == pytest.approx(1)
        assert_array_equal(fit.predict(T), 0 * X)


@pytest.mark.filterwarnings("ignore::optdmd.ConvergenceWarning")
def test_coloured_noise_meets_the_cap():
    fit = opt_dmd(np.random.default_rng(0).normal(size=(3, 400)).cumsum(axis=1).cumsum(axis=1), 1)
    assert "cap of 64" in fit.message
    assert len(fit.eigenvalues) <= 64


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
    X = clean + noise * np.random.default_rng(0).normal(size=len(T))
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


def test_a_tight_cluster_of_times_does_not_widen_the_band_without_limit():
    t = np.r_[1e-9 * np.arange(100), 1, 2, 3]
    assert optdmd._band(posed(signal(t), t))[1] <= 32 * np.pi * len(t)
    assert opt_dmd(np.exp(-t), t, 1).eigenvalues == pytest.approx([-1])


@pytest.mark.parametrize("real", [True, False])
def test_a_long_record_whose_head_misleads(real):
    """The growing wave is lost in the noise of the first eighth, where the search begins."""
    t, alpha = uneven(4000, span=400), [-0.02 + 1j, 0.02 + 2.5j]
    case = bench.waves(np.random.default_rng(0), t, alpha, 3, 0.3, np.array([1, 3e-4]), real)
    assert residual(case.X, t, opt_dmd(case.X, t, len(case.truth)).eigenvalues) <= residual(*case[:3])


@pytest.mark.parametrize("rank", [20, 31, 40])
def test_sparse_random_ones(rank):
    X = np.random.default_rng(rank).random((150, 100)) < 0.13
    fit = opt_dmd(X, 1, rank)
    check_model(fit, X * 1.0, np.arange(100), 1e-7)
    assert fit.residual < residual(X * 1.0, np.arange(100), 2j * np.pi * np.fft.fftfreq(100)[:rank])


def peak_allocation(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_million_samples_in_proportional_memory():
    case = bench.periodic(np.random.default_rng(0), 1_000_000, 0.3)
    fit, peak = peak_allocation(lambda: opt_dmd(case.X, case.t, 2))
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


# Input ======================================================================================================


def read_only(X):
    X = X.copy()
    X.setflags(write=False)
    return X


def with_land_and_gaps(X, t):
    X = np.insert(np.pad(X, [(0, 0), (1, 2)], constant_values=np.nan), [0, 3], np.nan, axis=0)
    return X, np.r_[t[0] - 2, t, t[-1] + 2, t[-1] + 4]


def masked(X, t):
    X, t = with_land_and_gaps(X, t)
    return np.ma.array(np.nan_to_num(X, nan=1e30), mask=np.isnan(X)), t


def shuffled(X, t):
    order = np.random.default_rng(0).permutation(len(t))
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
    "DataFrame": lambda X, t: (pytest.importorskip("pandas").DataFrame(X).convert_dtypes(), t),
    "DataArray": lambda X, t: tuple(map(pytest.importorskip("xarray").DataArray, (X, t))),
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
    step = pytest.importorskip("pandas").Timedelta("1500ns")
    assert exact_dmd([8, 4, 2, 1], step).discrete_eigenvalues(1.5e-6) == pytest.approx([0.5])
    dates = np.arange("1700", "2401", dtype="M8[Y]").astype("M8[s]")
    wave = np.cos(2e-8 * (dates - dates[0]).astype(float))
    assert opt_dmd(wave[:324], dates[:324].astype("M8[ns]"), 2).predict(dates[-1]) == pytest.approx(wave[-1])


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
        ({"fixed": [0, 0]}, "twice"),
        ({"init": [1j, -1j]}, "does not match"),
        ({"init": [np.nan] * 5}, "finite"),
        ({"weights": np.ones(8)}, "do not broadcast"),
        ({"weights": -np.ones(76)}, "non-negative"),
        ({"weights": T < 0.5}, "can determine"),
        ({"X": signal(real=False), "conjugate_pairs": True}, "needs real data"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        opt_dmd(**({"X": signal(), "t": T, "rank": 5} | options))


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


# Real data ==================================================================================================


def test_oisst_has_its_annual_and_semiannual_cycles():
    data = np.load(data_file("sst_oisst_pacific.npz"))
    fit = opt_dmd(data["X"], data["t"], 16)
    check_model(fit, data["X"].astype(float), data["t"])
    assert fit.residual <= 0.0180
    assert abs(fit.periods - 365.24).min() < 0.3
    assert abs(fit.periods - 182.62).min() < 0.3
    assert np.isnan(fit.modes[:, 0]).sum() == 259


def test_ostia_has_its_annual_cycle():
    pytest.importorskip("iris_sample_data")
    assert abs(opt_dmd(*bench.ostia(), 8).periods - 365.24).min() < 3


@pytest.mark.parametrize("seed", range(3))
def test_tides_from_random_hours(seed):
    data, hours = (
        np.load(data_file("tide_honolulu_2010.npz")),
        np.random.default_rng(seed).choice(8760, 1000, False),
    )
    fit = opt_dmd(data["X"][:, hours], data["t"][hours], 15, frequency=(0, 0.1))
    assert all(abs(fit.periods - period).min() < 0.005 for period in (12.420601, 12, 23.934470, 25.819342))


def test_cylinder_harmonics():
    data = np.load(data_file("flow_cylinder_re100_pod.npz"))
    fit = opt_dmd(data["X"][:, 1500:], data["t"][1500:], 9)
    assert_allclose(np.sort(fit.frequencies), np.arange(-4, 5) / 5.585, atol=1e-4)


def test_rr_lyrae_periods():
    stars, hits = dict(np.load(data_file("rrlyrae_s82_all.npz"))), 0
    for X, t, period in zip(stars["X"][:100], stars["t"], stars["period"], strict=False):
        whole = np.isfinite(X).all(axis=0) & np.isfinite(t)
        fit = opt_dmd(X[:, whole], t[whole], 3, fixed=[0], growth=(0, 0), frequency=(1 / 1.2, 5))
        hits += abs(fit.frequencies.max() * period - 1) < 1e-4
    assert hits >= 75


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


# varpro =====================================================================================================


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
        X.T - exponentials(fit.alpha)[0] @ fit.coefficients, misfit(X, T, fit.alpha).T, atol=1e-10
    )
    assert fit.residual == pytest.approx(residual(X, T, fit.alpha))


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


# Ranks, PODs and tools ======================================================================================


def with_singular_values(s, n, m, real=True):
    rng = np.random.default_rng(0)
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
    assert choose_rank(X, noise=100) == choose_rank(np.random.default_rng(0).normal(size=(50, 60))) == 1
    assert choose_rank(bench.periodic(np.random.default_rng(0), 64, 0.03).X) == 2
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


@pytest.mark.parametrize("alpha", [TRUTH, COMPLEX, [1j, 1j, -1j], [0, 30, -30], [-0.1 + 5j * np.pi, 0]])
@pytest.mark.parametrize("n", [8, 200])
def test_fit_modes_is_linear_least_squares(alpha, n):
    X = signal(n=n, noise=0.1)
    fit = fit_modes(X, T, alpha)
    assert error(fit.eigenvalues, alpha) == 0
    assert_allclose(fit.predict(T), X - misfit(X, T, alpha), atol=1e-9)
    check_model(fit, X, T)


@pytest.mark.parametrize(("n", "holes"), [(12, False), (12, True), (200, False)])
@pytest.mark.parametrize("real", [True, False])
def test_sparsify_meets_its_optimality_conditions(n, holes, real):
    X = signal(n=n, noise=0.2, real=real)
    seen = np.random.default_rng(0).random(X.shape) > 0.2 * holes
    X = np.where(seen, X, np.nan)
    fit, sizes = fit_modes(X, T, [*TRUTH, 4j, -4j, 0.1]), []
    A, y = np.einsum("pj,jt->ptj", fit.modes, np.exp(np.outer(fit.eigenvalues, T)))[seen], X[seen]
    norms = np.linalg.norm(A, axis=0)
    for gamma in 2 * abs(A.conj().T @ y).max() * np.array([0, 0.01, 0.1, 0.6, 1.01]):
        b = (
            optdmd._lasso((A / norms).conj().T @ (A / norms), (A / norms).conj().T @ y, gamma / norms)[0]
            / norms
        )
        pull, kept = 2 * A.conj().T @ (y - A @ b), b != 0
        assert_allclose(pull[kept], gamma * b[kept] / abs(b[kept]), atol=1e-6)
        assert (abs(pull[~kept]) <= gamma).all()
        sparse = sparsify(fit, X, T, gamma)
        assert set(sparse.eigenvalues) == set(fit.eigenvalues[kept])
        assert_allclose(
            sparse.predict(T)[seen], A[:, kept] @ np.linalg.lstsq(A[:, kept], y, rcond=None)[0], atol=1e-8
        )
        check_model(sparse, X, T)
        sizes.append(len(sparse.eigenvalues))
    assert sizes[0] == 8 > sizes[3] > sizes[4] == 0


@pytest.mark.parametrize("options", [{"weights": np.arange(76) != 7}, {"loss": "huber"}])
def test_sparsify_discounts_what_the_fit_discounted(options):
    X = signal(noise=0.01)
    X[2, 7] = 1e3
    assert_allclose(sparsify(opt_dmd(X, T, 5, **options), X, T, 0).predict(T), signal(), atol=0.05)


# The paper's examples =======================================================================================

# Mean l2 errors (exact, fb, tls, optimized) from an independent implementation, and one bias of each setting.
EXAMPLES = [
    (lambda g: bench.periodic(g, 64, 1e-3**0.5), [5.3e-2, 1.6e-2, 1.6e-2, 3.6e-3], "exact", np.real, -0.036),
    (
        lambda g: bench.periodic(g, 1024, 1e-3**0.5),
        [5.2e-2, 1.3e-3, 1.3e-3, 5.2e-5],
        "exact",
        np.real,
        -0.036,
    ),
    (lambda g: bench.hidden(g, 512, 0.5), [1.1, 4.4e-2, 4.4e-2, 3.5e-3], "exact", np.real, -0.80),
    (lambda g: bench.periodic(g, 1024, 0, 0.5), [3.6e-2, 7.7e-4, 4.4e-3, 7.9e-5], "tls", np.imag, 0.003),
]


@pytest.mark.parametrize(("make", "means", "biased", "part", "bias"), EXAMPLES)
def test_bias_results(make, means, biased, part, bias):
    """Margins are four standard errors (the reference had at least 100 trials) plus its rounding."""
    trials = 100
    results = bench.trial_errors(make, trials)
    for result, mean in zip(results.values(), means, strict=True):
        errors = np.linalg.norm(result["eigenvalues"], axis=1)
        assert errors.mean() == pytest.approx(
            mean, abs=4 * errors.std() * math.sqrt(2 / trials) + 0.05 * mean
        )
    shifts = part(results[biased]["eigenvalues"][:, -2])
    assert shifts.mean() == pytest.approx(bias, abs=4 * shifts.std() * math.sqrt(2 / trials) + 5e-4)
    shifts = part(results["optimized"]["eigenvalues"][:, -2])
    assert abs(shifts.mean()) < 4 * shifts.std() / math.sqrt(trials)


def test_gavish_donoho_gives_4_across_example_2():
    rng = np.random.default_rng(0)
    assert {choose_rank(bench.hidden(rng, m, 2.0**-k).X) for m in (128, 256, 512) for k in range(1, 6)} == {4}


@pytest.mark.parametrize(("make", "m", "sigma"), [(bench.periodic, 64, 1e-3**0.5), (bench.hidden, 512, 0.5)])
def test_the_error_is_at_the_cramer_rao_bound(make, m, sigma):
    """With 600 trials, the RMS error has a relative standard error of about 2%."""
    rng, clean = np.random.default_rng(0), make(np.random.default_rng(0), m, 0)
    fits = [opt_dmd(make(rng, m, sigma).X, clean.t, len(clean.truth), project=True) for _ in range(600)]
    rms = np.sqrt(
        np.mean([np.sum(abs(bench.match(fit.eigenvalues, clean.truth) - clean.truth) ** 2) for fit in fits])
    )
    assert rms == pytest.approx(bench.cramer_rao(clean, sigma), rel=0.1)


# Constraints, weights, damage and error bars ================================================================


@given(seeds, st.sampled_from([(-np.inf, 0), (0, 0), (-0.1, -0.05)]), st.booleans(), st.booleans())
def test_a_bounded_fit_is_feasible_stationary_and_no_worse_than_the_truth(seed, growth, real, even):
    rng, band = np.random.default_rng(seed), (0.11, 0.53)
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
    assert fit.residual <= residual(X, t, truth) * (1 + 1e-9)
    for j, step in itertools.product(range(2), 1e-5 * 1j ** np.arange(4)):
        moved = fit.eigenvalues + (
            np.kron(np.eye(2)[j], [step, step.conjugate()]) if real else np.eye(2)[j] * step
        )
        assert not feasible(moved) or residual(X, t, moved) >= fit.residual - 1e-14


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
    rng, truth = np.random.default_rng(0), (TRUTH if real else COMPLEX)[:2]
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
        misfit(X, T, fit.eigenvalues, weights),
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
    assert_allclose(fit.predict(T)[0], signal(n=n)[0], atol=0.2)


def damage_ratios(n, real, t, trials):
    errors = np.zeros(3)
    for seed in range(trials):
        rng, truth = np.random.default_rng([1, seed]), TRUTH if real else COMPLEX
        X = signal(t, truth, n, 0.1, seed, real)
        holes = np.where(rng.random(X.shape) < 0.2, np.nan, X)
        spikes = X + 20 * X.std() * rng.choice([-1, 1], X.shape) * (rng.random(X.shape) < 0.05)
        fits = (
            opt_dmd(X, t, len(truth)),
            opt_dmd(holes, t, len(truth)),
            opt_dmd(spikes, t, len(truth), loss="huber"),
        )
        errors += [np.linalg.norm(bench.match(fit.eigenvalues, truth) - truth) for fit in fits]
    return errors[1:] / errors[0]


@pytest.mark.parametrize(
    ("n", "real", "t", "trials"), [(10, True, T, 15), (6, False, uneven(120), 15), (30, True, T, 8)]
)
def test_missing_entries_and_spikes_cost_little(n, real, t, trials):
    assert (damage_ratios(n, real, t, trials) <= [1.5, 2]).all()


def test_huber_solves_its_estimating_equations_and_ignores_spikes_in_clean_data():
    X, rng = signal(noise=0.1), np.random.default_rng(0)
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
        X = signal(noise=noise, seed=seed) + 50 * (np.random.default_rng(seed).random((8, 76)) < share)
        assert error(opt_dmd(X, T, loss="huber").eigenvalues, TRUTH) < max(noise, 1e-8)


def test_everything_at_once():
    rng, t, alpha = np.random.default_rng(0), uneven(200), [0, 1j, 2.5j, -0.1 + 4j]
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


def coverage(trials, estimate, n=3, real=True, damage=lambda X, rng: X, **options):
    truth, hits = TRUTH[:2] if real else COMPLEX[:1], []
    clean, rng = signal(T, truth, n, real=real), np.random.default_rng(0)
    for _ in range(trials):
        noise = 0.2 * rng.normal(size=(n, 152)).view(complex)
        X = damage(clean + (noise.real if real else noise), rng)
        fit = opt_dmd(X, T, len(truth), **options)
        hits.append(
            abs((fit.eigenvalues[:1] - truth[0]).view(float)) <= 1.96 * estimate(fit, X, rng)[:1].view(float)
        )
    return np.mean(hits)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"real": False},
        {"n": 20, "project": True},
        {"damage": lambda X, rng: np.where(rng.random(X.shape) < 0.2, np.nan, X)},
        {
            "damage": lambda X, rng: X + 20 * rng.normal(size=X.shape) * (rng.random(X.shape) < 0.05),
            "loss": "huber",
            "init": TRUTH[:2],
        },
    ],
)
def test_standard_errors_cover_the_truth(options):
    assert 0.93 <= coverage(1000, lambda fit, X, rng: fit.eigenvalue_errors, **options) <= 0.97


def test_errors_are_infinite_without_a_spare_sample():
    assert opt_dmd([1, 0.5], 1, 1).eigenvalue_errors.tolist() == [complex(np.inf, 0)]


def test_resampled_errors_cover_the_truth():
    def estimate(fit, X, rng):
        return resample(fit, X, T, trials=40, rng=rng).eigenvalue_errors

    assert 0.90 <= coverage(1000, estimate) <= 0.98


@pytest.mark.parametrize(("n", "real"), [(3, True), (3, False), (100, True)])
def test_forecast_bands_and_amplitude_errors_have_the_true_spread(n, real):
    rng, truth, later = np.random.default_rng(0), TRUTH[:4] if real else COMPLEX[:2], np.array([7.0, 15, 25])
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
    rng, weights = np.random.default_rng(0), np.arange(n)[:, None] > 0
    copies = signal(n=n) + np.geomspace(0.01, 0.3, n)[:, None] * rng.normal(size=(200, n, 76))
    fits = [opt_dmd(X, T, init=TRUTH, weights=weights) for X in copies]
    bands = [
        resample(fit, X, T, trials=30, rng=rng).band(7) for fit, X in zip(fits[:8], copies, strict=False)
    ]
    spread = np.std([fit.predict(7) for fit in fits], axis=0)
    assert_allclose(np.diff(np.mean(bands, axis=0), axis=0)[0] / 3.92, spread, rtol=0.3)


def test_members_are_matched_constrained_and_reproducible():
    t, rng = np.linspace(0, 60, 200), np.random.default_rng(0)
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
    rng, clean = np.random.default_rng(0), bench.periodic(np.random.default_rng(0), 200, 0)
    actual = [opt_dmd(bench.periodic(rng, 200, 0, 0.5).X, clean.t, 2).eigenvalues[0].imag for _ in range(400)]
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


# Data larger than memory ====================================================================================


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
        return (
            pytest.importorskip("h5py")
            .File(folder / "X.h5", "w")
            .create_dataset("X", data=X, chunks=(7, 9, 11))
        )
    stored = pytest.importorskip("zarr").open(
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


def test_dask_on_workers_that_lack_this_module():
    da, xarray, distributed = map(pytest.importorskip, ("dask.array", "xarray", "distributed"))
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(processes=True, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(exec, "import sys; sys.modules['optdmd'] = None")
        X, t = ocean("float32", 0)
        check_like_memory(xarray.DataArray(da.from_array(X, chunks=(30, 9, 25))), X, t, 0, [opt_dmd, fb_dmd])
        X, t = ocean("ill-conditioned", -1)
        with distributed.get_task_stream() as stream:
            check_like_memory(lazy := da.from_array(X, chunks=(5, 25, -1)), X, t, -1)
        assert len({task["worker"] for task in stream.data}) == 2
        assert_allclose(pod(lazy, 4, method="randomized").s, pod(X, 4).s)
        weights = np.linspace(1, 2, 40)[:, None, None]
        assert_allclose(
            opt_dmd(lazy, t, 4, weights=weights).eigenvalues, opt_dmd(X, t, 4, weights=weights).eigenvalues
        )
        with pytest.raises(ValueError, match="infinity"):
            opt_dmd(lazy / 0.0, t, 5)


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


def test_errors_from_and_about_stored_data():
    X, t = ocean("float32", -1)
    with pytest.raises(OSError, match="on fire"):
        opt_dmd(Counting(X, fail_after=2), t, 5)
    for options in {"loss": "huber"}, {"weights": np.random.default_rng(0).random(X.shape)}:
        with pytest.raises(ValueError, match="in memory"):
            opt_dmd(Counting(X, fail_after=0), t, 5, **options)
    X[0, 0, 0] = np.nan
    with pytest.raises(ValueError, match="scattered"):
        opt_dmd(Counting(X), t, 5)
    huge = Counting(np.zeros((1, 1)), fail_after=0)
    huge.shape = (10**6, 10**5)
    with pytest.raises(ValueError, match="project=True"):
        opt_dmd(huge, 1, 5)


@pytest.mark.parametrize("mapped", [True, False])
def test_no_full_copy(mapped, tmp_path):
    t = np.linspace(0, 15, 200)
    X = np.tile(signal(t, n=1000, noise=0.1).astype(np.float32).T, 200)
    X[:, ::10] = np.nan
    opt_dmd(X[:, :500], t, 5, axis=0)
    X = store("memmap", X, tmp_path) if mapped else X
    fit, peak = peak_allocation(lambda: opt_dmd(X, t, 5, axis=0))
    assert error(fit.eigenvalues, TRUTH) < 0.01
    assert peak < 0.5 * X.nbytes


@pytest.mark.parametrize(("n", "weighted", "passes"), [(400, False, 6), (400, True, 8), (60, False, 2)])
def test_too_large_for_a_square_factor(n, weighted, passes, monkeypatch):
    t, weights = np.linspace(0, 15, 300), np.linspace(0, 1, n)[:, None] if weighted else None
    X = signal(t, n=n, noise=0.05)
    direct = opt_dmd(X, t, 5, project=True, weights=weights)
    monkeypatch.setattr(optdmd, "_MAX_SIDE", 100)
    fit = opt_dmd(counting := Counting(X), t, 5, project=True, weights=weights)
    assert (counting.reads == passes).all()
    assert error(fit.eigenvalues, direct.eigenvalues) < 1e-7
    check_model(fit, X, t)
    check_model(tls_dmd(Counting(X), t, 5), X, t)


# The file on its own ========================================================================================

SCRIPT = """
import sys
for name in "matplotlib", "dask", "h5py", "pandas", "xarray", "optdmd":
    sys.modules[name] = None
import numpy as np, pickle
{}
t = np.sqrt(np.arange(40.0))
fit = pickle.loads(pickle.dumps(dmd.opt_dmd(np.cos(2 * t), t, 2)))
assert abs(fit.eigenvalues[0] - 2j) < 1e-9
"""


def run(folder, script, **environment):
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith("NUMBA")
    } | environment
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=170,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_a_renamed_copy_keeps_its_own_cache(tmp_path):
    (package := tmp_path / "package").mkdir()
    for name in "first.py", "second.py":
        shutil.copy(optdmd.__file__, package / name)
    count = "print(sum(dmd._basis.stats.cache_hits.values()))"
    assert run(tmp_path, SCRIPT.format("from package import first as dmd") + count) == "0\n"
    kernel = "import numpy as np, {} as dmd; dmd._rows(np.ones(1, complex), dmd._make_clock(np.arange(3)));"
    assert run(tmp_path, kernel.format("package.second") + count) == "0\n"
    assert run(package, kernel.format("first") + count) == "0\n"  # the same file under another name
    assert run(tmp_path, SCRIPT.format("from package import first as dmd") + count) == "1\n"


def test_a_copy_without_a_cache_and_without_compilation(tmp_path):
    shutil.copy(optdmd.__file__, tmp_path / "dmd.py")
    (blocked := tmp_path / "__pycache__").touch()  # unlike permissions, this stops root too
    script = "import numpy as np, dmd; print(dmd._transpose(np.eye(1)), dmd._transpose.stats.cache_path)"
    assert run(tmp_path, script, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "[[1.]] None\n"
    run(tmp_path, SCRIPT.format("import dmd"), NUMBA_DISABLE_JIT="1")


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
        assert run(Path(optdmd.__file__).parent, textwrap.dedent(script)) == "0.5\n"


def test_docstring_examples():
    functions = [item for name in optdmd.__all__ if not isinstance(item := getattr(optdmd, name), type)]
    assert all(">>>" in function.__doc__ for function in functions)
    failed, attempted = doctest.testmod(optdmd, extraglobs={"np": np})
    assert attempted > len(functions)
    assert not failed


def test_readme_examples(tmp_path, monkeypatch, capsys):
    for name in "dask.array", "matplotlib":
        pytest.importorskip(name)
    text, namespace = Path(__file__).with_name("README.md").read_text(), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    for block in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(block, namespace)
    assert re.search(r"```text\n(.*?)```", text, re.S)[1] in capsys.readouterr().out


def test_bench_fits_a_file(tmp_path, capsys):
    t = 30.0 * np.arange(80)
    np.savez(tmp_path / "mine.npz", X=signal(t, [0, 2j * np.pi / 365], 30, 0.001), t=t)
    bench.main(["--data", str(tmp_path / "mine.npz"), "--rank", "3"])
    assert re.search(r"nearest to 365.24 is 36(5\.0|4\.9)", capsys.readouterr().out)


@pytest.mark.skipif(bool(os.environ.get("NUMBA_DISABLE_JIT")), reason="nothing is compiled")
def test_each_kernel_is_compiled_once():
    """Coming last, this covers every kind of input above."""
    opt_dmd(read_only(signal(uneven()).astype(np.float32))[::2], uneven(), 5)
    counts = {
        name: len(item.signatures) for name, item in vars(optdmd).items() if hasattr(item, "signatures")
    }
    assert counts["_linearize"] == 1
    assert {name for name, count in counts.items() if count > 1} == set()
