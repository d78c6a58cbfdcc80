"""Benchmarks of optdmd beside PyDMD, and the examples of Askham and Kutz (2018).

With no arguments, runs a quick version of every part but `large`. Needs the extra `bench`.
"""

import argparse
import contextlib
import importlib.util
import multiprocessing
import os
import platform
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

import optdmd

Array = NDArray[Any]
Rng = np.random.Generator
METHODS: dict[str, Callable[..., optdmd.DMD]] = {
    "exact": optdmd.exact_dmd,
    "fb": optdmd.fb_dmd,
    "tls": optdmd.tls_dmd,
    "optimized": partial(optdmd.opt_dmd, project=True),
}
ROTATION = np.array([[1.0, -2.0], [1.0, -1.0]])  # the system of Examples 1 and 3
LENGTHS, QUARTERS = [2**k for k in range(6, 14)], [4.0**-k for k in range(1, 6)]  # of the paper's grids


# Problems with known eigenvalues ============================================================================


class Case(NamedTuple):
    X: Array
    t: Array
    truth: Array
    band: tuple[float, float] | None = None  # given only above the mean Nyquist frequency


def waves(rng: Rng, t: Array, alpha: Any, n: int, noise: float, sizes: Any = 1.0, real: bool = True) -> Case:
    """Random unit modes on n channels, with noise relative to the RMS. Real data add the conjugates."""
    alpha = np.asarray(alpha, complex)
    modes = rng.normal(size=(n, len(alpha))) + 1j * rng.normal(size=(n, len(alpha)))
    X = (sizes * modes / np.linalg.norm(modes, axis=0)) @ np.exp(np.outer(alpha, t - t.min()))
    errors = rng.normal(size=X.shape)
    if real:
        X, alpha = X.real, np.append(alpha, alpha[alpha.imag != 0].conj())
    else:
        errors = (errors + 1j * rng.normal(size=X.shape)) / np.sqrt(2)
    return Case(X + noise * np.linalg.norm(X) / np.sqrt(X.size) * errors, t, alpha)


def lines(rng: Rng, count: int, top: float, span: float = 200) -> Array:
    """Lightly damped eigenvalues, one in each of `count` bands of angular frequency below `top`."""
    return -rng.uniform(0, 2, count) / span + 1j * top / count * (
        np.arange(count) + rng.uniform(0.2, 0.8, count)
    )


def scattered(rng: Rng, m: int = 200) -> Array:
    return np.sort(rng.uniform(0, m, m))


def bursts(rng: Rng, count: int = 8, length: float = 12) -> Array:
    return np.sort((rng.uniform(0, 400, (count, 1)) + rng.uniform(0, length, (count, 20))).ravel())


def standing(rng: Rng) -> Case:
    alpha = lines(rng, 4, 2)
    X = rng.normal(size=(30, 4)) @ np.exp(np.outer(alpha, EVEN) + 6j * rng.random((4, 1))).real
    return Case(X + 0.3 * X.std() * rng.normal(size=X.shape), EVEN, np.append(alpha, alpha.conj()))


def periodic(rng: Rng, m: int, sigma: float, jitter: float = 0.0) -> Case:
    """Examples 1 and 3: z' = ROTATION z, with noise in the sensors or, in steps, in the times."""
    t, start = 0.1 * np.arange(m), np.array([1.0, 0.1])
    actual = t + 0.1 * jitter * rng.normal(size=m) if jitter else t
    X = np.column_stack([start, ROTATION @ start]) @ [np.cos(actual), np.sin(actual)]
    return Case(X + sigma * rng.normal(size=X.shape), t, np.array([1j, -1j]))


def hidden(rng: Rng, m: int, sigma: float) -> Case:
    """Example 2: a decaying wave beneath a growing one."""
    t, x = 2 * np.pi / 511 * np.arange(m), np.linspace(0, 15, 300)
    truth = np.array([1 + 1j, 1 - 1j, -0.2 + 3.7j, -0.2 - 3.7j])
    X = (np.exp(1j * np.outer(x, [1, 0.4])) @ np.exp(np.outer(truth[1::2], t))).imag
    return Case(X + sigma * rng.normal(size=X.shape), t, truth)


def field(rng: Rng, n: int, rank: int, t: Array | None = None) -> Case:
    t = np.arange(521.0) if t is None else t
    return waves(rng, t, lines(rng, rank // 2, 1.5, len(t)), n, 0.3)


EVEN, LOG = np.arange(200.0), np.geomspace(0.01, 100, 150)
DAYTIME = np.add.outer(24.0 * np.arange(25), np.arange(5)).ravel()
FAMILIES: dict[str, Callable[[Rng], Case]] = {
    "mild noise": lambda g: waves(g, EVEN, lines(g, 3, 1), 20, 0.05),
    "heavy noise": lambda g: waves(g, EVEN, lines(g, 4, 1.5), 20, 2),
    "near Nyquist": lambda g: waves(g, EVEN, lines(g, 4, np.pi), 20, 0.2),
    "random times": lambda g: waves(g, scattered(g), lines(g, 3, 1.5), 10, 0.3),
    "long gap": lambda g: waves(g, np.r_[0:80, 150:230] * 1.0, lines(g, 3, 1.5, 230), 10, 0.3),
    "one channel": lambda g: waves(g, EVEN, lines(g, 3, 2), 1, 0.2),
    "complex, two channels": lambda g: waves(g, EVEN, lines(g, 5, 4) - 2j, 2, 0.2, real=False),
    "close lines": lambda g: waves(
        g, EVEN, 1j * np.r_[g.uniform(0.3, 1.5) + np.r_[0, np.pi / 200], 2], 10, 0.3
    ),
    "weak modes": lambda g: waves(g, EVEN, lines(g, 3, 1.5), 10, 1e-3, np.array([1, 3e-2, 1e-3])),
    "beyond Nyquist": lambda g: waves(g, scattered(g, 120), lines(g, 3, 4 * np.pi, 120), 6, 0.2)._replace(
        band=(0, 2)
    ),
    "clock times, tiny values": lambda g: waves(g, 1.7e9 + 60 * EVEN, lines(g, 3, 1) / 60, 10, 0.1, 1e-9),
    "pure decays": lambda g: waves(g, EVEN, -g.uniform(0.7, 1.4, 3) * [0.005, 0.03, 0.15], 8, 0.02),
    "standing waves": standing,
    "bursts, one channel": lambda g: waves(g, bursts(g), lines(g, 3, 2, 400), 1, 0.1),
    "five short bursts": lambda g: waves(g, bursts(g, 5, 5), 1j * g.uniform(0.3, 4, 3), 2, 0.03),
    "five hours a day": lambda g: waves(g, DAYTIME, 1j * g.uniform(0.1, 1, 3), 1, 0.05),
    "far islands": lambda g: waves(g, np.r_[0:30, 300:330, 1000:1030] * 1.0, lines(g, 3, 2, 1030), 4, 0.1),
    "log times, decays": lambda g: waves(g, LOG, -g.uniform(0.7, 1.4, 4) * [0.03, 0.3, 3, 30], 3, 0.01),
    "log times, ringing": lambda g: waves(
        g, LOG, g.uniform(0.7, 1.4, 3) * [0.3, 3, 25] * (1j - 0.1), 3, 0.05
    ),
    "drift and waves": lambda g: waves(g, scattered(g), np.r_[lines(g, 2, 1), 0, -0.02, -0.15], 5, 0.05),
    "triplet, one channel": lambda g: waves(
        g, scattered(g), 1j * (g.uniform(0.3, 2) + np.r_[0, 0.016, 0.035]), 1, 0.02
    ),
    "rank 24, random times": lambda g: waves(g, scattered(g, 300), lines(g, 12, 2.5, 300), 6, 0.3),
}

# name: the problem, whether it is projected, and the yardstick with the most that our time may be of it
WORKLOADS: dict[str, tuple[Callable[[Rng], Case], bool, str, float]] = {
    "tiny": (lambda g: periodic(g, 64, 0.03), False, "peer", 1 / 10),
    "long": (lambda g: periodic(g, 8192, 0.03), False, "peer", 1 / 10),
    "hidden": (lambda g: hidden(g, 512, 0.5), True, "peer", 1 / 10),
    "rank 16": (lambda g: field(g, 2000, 16), True, "peer", 1 / 15),
    "rank 16, all data": (lambda g: field(g, 2000, 16), False, "SVD", 0.6),
    "rank 64": (lambda g: field(g, 2000, 64), True, "SVD", 1),
    "rank 128": (lambda g: field(g, 2000, 128), True, "SVD", 2),
    "tall": (lambda g: field(g, 100_000, 16), True, "X.T @ X", 2),
}


def match(found: Any, truth: Any) -> Array:
    """The eigenvalues found, in the order of the true ones that they are nearest to."""
    found = np.asarray(found)
    return found[scipy.optimize.linear_sum_assignment(abs(np.subtract.outer(truth, found)) ** 2)[1]]


def misfit(case: Case, alpha: Array) -> Array:
    """What given eigenvalues leave of the data, relative to their norm, in plain NumPy."""
    Phi = np.exp(
        np.subtract.outer(case.t, np.where(alpha.real > 0, case.t.max(), case.t.min())) * (alpha + 0j)
    )
    U, s, _ = np.linalg.svd(Phi, full_matrices=False)
    U = U[:, s > 1e-13 * s[0]]
    return (case.X - case.X @ U.conj() @ U.T) / np.linalg.norm(case.X)


def residual(case: Case, alpha: Array) -> float:
    return float(np.linalg.norm(misfit(case, alpha))) if np.isfinite(alpha).all() else np.inf


def best_known(case: Case) -> float:
    """The residual at the minimum next to the true eigenvalues, according to MINPACK."""
    real = np.isrealobj(case.X)
    start = case.truth[case.truth.imag >= 0] if real else case.truth
    moving = np.column_stack([np.ones(len(start), bool), (start.imag != 0) | (not real)]).ravel()

    def function(x: Array) -> Array:
        alpha = np.zeros(len(start), complex)
        alpha.view(float)[moving] = x / np.ptp(case.t)
        return misfit(case, np.append(alpha, alpha[(start.imag != 0) & real].conj())).ravel().view(float)

    x = start.view(float)[moving] * np.ptp(case.t)
    return float(np.linalg.norm(scipy.optimize.least_squares(function, x, method="lm", x_scale=1.0).fun))


def trial_errors(
    make: Callable[[Rng], Case], trials: int, methods: Iterable[str] = METHODS
) -> dict[str, dict[str, Array]]:
    """For each method and trial: the eigenvalues minus the truth, the residual they allow, and so on."""
    records: dict[str, list[tuple[Any, ...]]] = {name: [] for name in methods}
    for seed in range(trials):
        case = make(np.random.default_rng(seed))
        for name, record in records.items():
            start = time.perf_counter()
            fit = METHODS[name](case.X, case.t, len(case.truth))
            seconds = time.perf_counter() - start
            matrix = np.linalg.norm(fit.system_matrix() - ROTATION) if len(case.X) == 2 else np.nan
            rebuilt = optdmd.fit_modes(case.X, case.t, fit.eigenvalues).residual
            record.append((match(fit.eigenvalues, case.truth) - case.truth, matrix, rebuilt, seconds))
    keys = "eigenvalues", "system matrix", "reconstruction", "seconds"
    return {
        name: dict(zip(keys, map(np.array, zip(*rows, strict=True)), strict=True))
        for name, rows in records.items()
    }


def ostia() -> tuple[Array, Array]:
    """Monthly equatorial sea-surface temperatures (UK Met Office, Open Government Licence), and days."""
    import h5py
    import iris_sample_data

    with h5py.File(Path(iris_sample_data.path, "ostia_monthly.nc")) as file:
        X = np.moveaxis(file["surface_temperature"][...], 0, -1)
        return np.where(X < 1e10, X, np.nan)[::-1], file["time"][...] / 24


def cramer_rao(clean: Case, sigma: float) -> float:
    """The least RMS l2 error of unbiased eigenvalues, from the Fisher information of real data."""
    Phi = np.exp(np.outer(clean.truth, clean.t))
    B, upper = clean.X @ np.linalg.pinv(Phi), np.flatnonzero(clean.truth.imag > 0)
    changes = np.array(
        [2 * (unit * np.outer(B[:, j], clean.t * Phi[j])).real for j in upper for unit in (1, 1j)]
    )
    J = (changes - (changes @ np.linalg.pinv(Phi) @ Phi).real).reshape(len(changes), -1)
    return float(sigma * np.sqrt(2 * np.trace(np.linalg.inv(J @ J.T))))


# Timing, and peers that may hang ============================================================================


def timings(function: Callable[[], Any], budget: float) -> tuple[list[float], Any]:
    """Times of calls repeated for `budget` seconds, and the result. The first third only warm up."""
    times: list[float] = []
    while not times or sum(times) < budget or (len(times) < 3 and times[-1] < 2 * budget):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return times[len(times) // 3 :], result


def seconds(function: Callable[[], Any], budget: float) -> float:
    return float(np.median(timings(function, budget)[0]))


def ratio(
    first: Callable[[], Any], second: Callable[[], Any], budget: float, rounds: int
) -> tuple[float, float]:
    """Median times of two functions that take turns, so that both meet the same load."""
    times = np.median([[seconds(first, budget), seconds(second, budget)] for _ in range(rounds)], axis=0)
    return float(times[0]), float(times[1])


def confined(function: Callable[[], Any], limit: float, threads: int = 1) -> Any:
    """The result of a call in a silent child process, or a string that says why there is none."""
    if not importlib.util.find_spec("pydmd") or not hasattr(os, "fork"):
        return "needs PyDMD and fork"
    import resource

    import pydmd  # noqa: F401  (once, before the fork)
    from threadpoolctl import threadpool_limits

    def child() -> None:
        for stream in 1, 2:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        with contextlib.suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_AS, (12 << 30, 12 << 30))
        try:
            with threadpool_limits(threads):
                sender.send(function())
        except Exception as error:
            sender.send(f"crash ({type(error).__name__})")

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else f"over {limit:g} s"
    except EOFError:
        return "crash"
    finally:
        process.kill()
        process.join()


def peer(name: str, case: Case, project: bool = True, **options: Any) -> Array:
    """The eigenvalues of one of PyDMD's solvers, with its defaults."""
    import pydmd

    rank = len(case.truth)
    if name == "BOPDMD":
        return np.asarray(pydmd.BOPDMD(svd_rank=rank, use_proj=project, **options).fit(case.X, case.t).eigs)
    if name == "VarProDMD":
        return np.asarray(pydmd.VarProDMD(svd_rank=rank, exact=not project).fit(case.X, case.t).eigs)
    solver = (
        pydmd.FbDMD(svd_rank=rank)
        if name == "fb"
        else pydmd.DMD(svd_rank=rank, tlsq_rank=rank * (name == "tls"))
    )
    return np.asarray(solver.fit(case.X).eigs)


def race(
    ours: Callable[[], Any], theirs: Callable[[], Any], args: argparse.Namespace, threads: Sequence[int]
) -> tuple[float, Any, Any]:
    """Our median time, the peer's at its better number of threads (or why there is none), and its result.

    The peer first runs confined. If it is quick, it is then timed here, as a fork would inflate its time.
    """
    outcomes = {count: confined(partial(timings, theirs, 0), args.limit, count) for count in threads}
    first = {count: outcome for count, outcome in outcomes.items() if not isinstance(outcome, str)}
    if not first:
        return seconds(ours, args.budget), outcomes[threads[0]], None
    (taken,), result = min(first.values(), key=lambda outcome: outcome[0])
    if taken > args.limit / 6:
        return seconds(ours, args.budget), taken, result
    from threadpoolctl import threadpool_limits

    times = np.zeros((args.rounds, 1 + len(first)))
    for row in times:
        for column, count in enumerate(first, 1):
            with threadpool_limits(count), contextlib.redirect_stdout(None), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                row[column] = seconds(theirs, args.budget)
        row[0] = seconds(ours, args.budget)
    mine, *others = np.median(times, axis=0)
    return mine, min(others), result


def show(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


# Parts ======================================================================================================


def speed(args: argparse.Namespace) -> None:
    """Time of the default call; in brackets, the residual over that of the true eigenvalues"""
    print(f"{'':18}{'opt_dmd':>20}{'BOPDMD':>23}{'VarProDMD':>23}   our time over the yardstick's")
    for name, (make, project, yardstick, target) in WORKLOADS.items():
        case = make(np.random.default_rng(0))
        ours = partial(optdmd.opt_dmd, case.X, case.t, len(case.truth), project=project)
        floor = residual(case, case.truth)
        quality, cells, pairs = ours().residual / floor, "", []
        for solver in "BOPDMD", "VarProDMD":
            threads = (1, 2) if args.full or yardstick == "peer" else (2,)
            mine, theirs, alpha = race(ours, partial(peer, solver, case, project), args, threads)
            remark = "" if alpha is None else f" ({residual(case, alpha) / floor:.4f})"
            cells += f"{show(theirs) + remark:>23}"
            pairs.append((np.inf if alpha is None else theirs, mine))
        theirs, mine = min(pairs)
        if yardstick != "peer":
            svd = partial(np.linalg.svd, case.X, full_matrices=False)
            other: Any = svd if yardstick == "SVD" else partial(np.matmul, case.X.T, case.X)
            mine, theirs = ratio(ours, other, 3 * args.budget, args.rounds)
        verdict = f"{mine / theirs:.3f} of {yardstick}, target {target:.3g}"
        verdict = verdict if theirs < np.inf else "no peer finished"
        print(f"{name:18}{f'{show(mine)} ({quality:.4f})':>20}{cells}   {verdict}", flush=True)


def classical(args: argparse.Namespace) -> None:
    """Time of the classical variants: ours / PyDMD's (the residual that each one's eigenvalues allow)"""
    print(f"{'':18}" + "".join(f"{name:>39}" for name in ("exact", "fb", "tls")))
    for name, (make, *_) in list(WORKLOADS.items())[: None if args.full else 3]:
        case, cells = make(np.random.default_rng(0)), ""
        for variant in "exact", "fb", "tls":
            ours = partial(METHODS[variant], case.X, case.t, len(case.truth))
            mine, theirs, mu = race(ours, partial(peer, variant, case), args, (1, 2) if args.full else (1,))
            quality = "" if mu is None else f" ({residual(case, np.log(mu + 0j) / case.t[1]):.3f})"
            cell = f"{show(mine)} ({residual(case, ours().eigenvalues):.3f}) / {show(theirs)}{quality}"
            cells += f"{cell:>39}"
        print(f"{name:18}{cells}", flush=True)


def numpy_step(H: Array, t: Array, alpha: Array) -> tuple[Array, Array]:
    """The gradient and Hessian of optdmd's module docstring, for conjugate pairs, in plain NumPy."""
    Z = np.exp(np.outer(alpha, t))
    Phi = np.stack([Z.real, Z.imag], axis=1).reshape(-1, len(t))
    Q, R = np.linalg.qr(Phi.T)
    inverse, D = np.linalg.inv(R.T), t * Phi
    Y, overlap = H @ Q, D @ Q
    B, T, P, E = Y @ inverse, overlap @ inverse, H - Y @ Q.T, D - overlap @ Q.T
    C = E @ P.T
    j, d, k, c = optdmd._exponential_links(*[2] * len(alpha)).T
    CB, links = C @ B, np.eye(len(Phi))[k].T * c
    cross = T[np.ix_(d, j)] * CB[np.ix_(d, j)].T
    jj, dd = np.ix_(j, j), np.ix_(d, d)
    G = (B.T @ B)[jj] * (E @ E.T)[dd] - (inverse.T @ inverse)[jj] * (C @ C.T)[dd]
    second = ((t * D) @ P.T @ B)[np.ix_(d, j)].T * (d[:, None] == j)
    return -links @ CB[d, j], links @ (G + cross + cross.T - second) @ links.T


def scaling(args: argparse.Namespace) -> None:
    """Growth with the snapshots, the kernels beside NumPy, and bagging"""
    rng = np.random.default_rng(0)
    for kind in "even", "uneven":
        fits = []
        for m in (5000, 50_000) if args.full else (1000, 10_000):
            case = field(rng, 10, 6, np.arange(float(m)) if kind == "even" else scattered(rng, m))
            fits.append(partial(optdmd.opt_dmd, case.X, case.t, 6))
        short, long = ratio(fits[0], fits[1], args.budget, args.rounds)
        print(
            f"{m // 10} to {m} {kind} snapshots: {show(short)} to {show(long)}, "
            f"{long / short:.1f} times (target 15)"
        )
    for m, rank in (64, 2), (8192, 2), (521, 16), (521, 128):
        case = field(rng, rank, rank, np.arange(float(m)))
        options, source = optdmd._Options(np.zeros(0, complex), True), optdmd._source_of(case.X, -1)
        problem = optdmd._pose(optdmd._load_for(options, source, case.t, rank), options, None)[0]
        alpha = case.truth[: rank // 2] * (m - 1)
        kernels = partial(problem.evaluate, alpha, np.full(rank // 2, 2))
        plain = partial(numpy_step, problem.H, problem.clock.t, alpha)
        np.testing.assert_allclose(kernels().matrices[2], plain()[1], atol=1e-9)
        mine, theirs = ratio(kernels, plain, args.budget / 2, args.rounds)
        print(
            f"one step, {m} snapshots, rank {rank}: kernels {show(mine)}, NumPy {show(theirs)}, "
            f"{theirs / mine:.1f} times"
        )
    case = hidden(rng, 512, 0.5)

    def bags() -> optdmd.Ensemble:
        return optdmd.resample(optdmd.opt_dmd(case.X, case.t, 4, project=True), case.X, case.t, rng=0)

    patient = argparse.Namespace(**vars(args) | {"limit": max(args.limit, 15)})
    bagging = partial(peer, "BOPDMD", case, num_trials=100)
    mine, theirs, _ = race(bags, bagging, patient, (1, 2) if args.full else (1,))
    gain = "" if isinstance(theirs, str) else f", {theirs / mine:.0f} times (target 30)"
    print(f'a fit and 100 bags of "hidden": {show(mine)}, BOPDMD {show(theirs)}{gain}')


def search(args: argparse.Namespace) -> None:
    """How often the untuned fit is the best known one, to 0.1%"""
    seeds, totals = args.trials or (20 if args.full else 1), np.zeros(4, int)
    print(
        f"{f'of {seeds}':26}{'opt_dmd':>8}{'BOPDMD':>8}{'VarProDMD':>11}{'right rank':>12}{'median time':>13}"
    )
    for index, (name, make) in enumerate(FAMILIES.items()):
        hits, times = np.zeros(4, int), []
        for seed in range(seeds):
            case = make(np.random.default_rng([index, seed]))
            ours = partial(optdmd.opt_dmd, case.X, case.t, len(case.truth), frequency=case.band)
            taken, fit = timings(ours, 0)
            found = [fit.eigenvalues]
            found += [confined(partial(peer, x, case), args.limit / 6) for x in ("BOPDMD", "VarProDMD")]
            goal, chosen = 1.001 * best_known(case), optdmd.opt_dmd(case.X, case.t, frequency=case.band)
            hits[:3] += [not isinstance(alpha, str) and residual(case, alpha) <= goal for alpha in found]
            hits[3] += len(chosen.eigenvalues) == len(case.truth)
            times += taken
        totals += hits
        print(
            f"{name:26}{hits[0]:8}{hits[1]:8}{hits[2]:11}{hits[3]:12}{show(np.median(times)):>13}", flush=True
        )
    print(f"{f'all {seeds * len(FAMILIES)}':26}{totals[0]:8}{totals[1]:8}{totals[2]:11}{totals[3]:12}")
    print(f"A peer that crashes, refuses or takes over {args.limit / 6:.2g} s counts as a miss.")


def large(args: argparse.Namespace) -> None:
    """A float32 file as large as the paper's ocean record, at rank 16"""
    rng, t = np.random.default_rng(0), np.arange(521.0)
    alpha = lines(rng, 8, 1.5, 521)
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder, "X.npy"), "w+", np.float32, (700_000, 521))
        for start in range(0, len(X), 10_000):
            X[start : start + 10_000] = (case := waves(rng, t, alpha, 10_000, 0.3)).X
        X.flush()
        optdmd.opt_dmd(case.X, t, 16)
        for n in 70_000, 210_000, 700_000:
            fit = partial(optdmd.opt_dmd, X[:n], t, 16)
            tracemalloc.start()
            error = abs(match(fit().eigenvalues, case.truth) - case.truth).max()
            share = tracemalloc.get_traced_memory()[1] / X[:n].nbytes
            tracemalloc.stop()
            taken = float(np.median([seconds(fit, 0) for _ in range(3)]))
            print(
                f"{n:7} x 521: {show(taken)}, {1e6 * taken / n:.1f} us a channel, "
                f"peak allocation {share:.0%} of the data, eigenvalue error {error:.0e}"
            )
        del X, fit


def figure(rows: int, columns: int) -> tuple[Any, Array]:
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False)


def draw_example(
    path: Path,
    table: dict[tuple[float, int], dict[str, dict[str, float]]],
    clouds: dict[str, Array],
    truth: Array,
) -> None:
    """Mean errors against the number of snapshots, and 95% confidence ellipses of the eigenvalues."""
    variances, measures = sorted({v for v, _ in table}, reverse=True), list(next(iter(table.values())))
    canvas, axes = figure(len(measures), len(variances))
    for (row, column), ax in np.ndenumerate(axes):
        sizes = [m for v, m in table if v == variances[column]]
        for name in METHODS:
            ax.loglog(
                sizes, [table[variances[column], m][measures[row]][name] for m in sizes], "o-", label=name
            )
        ax.set(title=f"{measures[row]}, variance {variances[column]:.2g}", xlabel="snapshots")
    axes[0, 0].legend()
    canvas.savefig(f"{path}_errors.png")
    canvas, axes = figure(1, len(truth) // 2)
    angle = np.linspace(0, 2 * np.pi, 100)
    for j, ax in zip(range(0, len(truth), 2), axes[0], strict=True):
        for name, errors in clouds.items():
            points = np.array([(truth + errors)[:, j].real, (truth + errors)[:, j].imag])
            outline = np.linalg.cholesky(-2 * np.log(0.05) * np.cov(points)) @ [np.cos(angle), np.sin(angle)]
            ax.plot(*(points.mean(axis=1, keepdims=True) + outline), label=name)
        ax.plot(truth[j].real, truth[j].imag, "k+")
        ax.set(title=f"95% ellipses for {truth[j]:g}", xlabel="real part", ylabel="imaginary part")
    axes[0, 0].legend()
    canvas.savefig(f"{path}_ellipses.png")


def example(
    args: argparse.Namespace,
    name: str,
    make: Callable[..., Case],
    variances: list[float],
    sizes: list[int],
    drawn: float,
) -> None:
    """Mean errors of the four variants on a grid of noise variances and record lengths."""
    truth = make(np.random.default_rng(0), 8, 0).truth
    trials, table = args.trials or (1000 if args.full else 60 // len(truth) ** 2 + 7), {}
    print(f"{f'means of {trials} trials':38}" + "".join(f"{method:>11}" for method in METHODS))
    for variance, m in ((variance, m) for variance in variances for m in sizes):
        results = trial_errors(partial(make, m=m, sigma=variance**0.5), trials)
        measures: dict[str, dict[str, float]] = {}
        for method, result in results.items():
            pairs = np.linalg.norm(result["eigenvalues"].reshape(trials, -1, 2), axis=2).mean(axis=0)
            row = {"eigenvalues": pairs[0], "system matrix": result["system matrix"].mean()}
            if len(truth) > 2:
                row = {"dominant pair": pairs[0], "hidden pair": pairs[1]}
                row["time over exact"] = np.median(result["seconds"]) / np.median(results["exact"]["seconds"])
            for key, value in (row | {"reconstruction": result["reconstruction"].mean()}).items():
                measures.setdefault(key, {})[method] = value
        for count, (key, values) in enumerate(measures.items()):
            setting = "" if count else f"var {variance:.2g}, m {m}"
            print(
                f"{setting:22}{key:16}" + "".join(f"{value:11.2e}" for value in values.values()), flush=True
            )
        table[variance, m] = measures
        if (variance, m) == (drawn, sizes[0]):
            clouds = {method: result["eigenvalues"] for method, result in results.items()}
    if args.figures:
        draw_example(args.figures / name, table, clouds, truth)


def example1(args: argparse.Namespace) -> None:
    """Example 1: a periodic system with sensor noise"""
    variances = [10.0**-k for k in range(1, 10, 2)] if args.full else [1e-3]
    example(args, "example1", periodic, variances, LENGTHS if args.full else [64, 1024], 1e-3)


def example2(args: argparse.Namespace) -> None:
    """Example 2: hidden dynamics"""
    variances, sizes = (QUARTERS, [128, 256, 512]) if args.full else ([0.25], [128, 512])
    example(args, "example2", hidden, variances, sizes, 0.25)
    rules: list[tuple[str, float | None]] = [("gavish-donoho", None)]
    rules += [(rule, fraction) for rule in ("energy", "nuclear") for fraction in (0.9, 0.99, 0.999)]
    print(
        f"{'mean rank':20}"
        + "".join(f"{rule if not fraction else f'{rule} {fraction}':>14}" for rule, fraction in rules)
    )
    for variance, m in ((variance, m) for variance in variances for m in sizes):
        rng, trials = np.random.default_rng(0), args.trials or (1000 if args.full else 1)
        pods = (optdmd.pod(hidden(rng, m, variance**0.5).X) for _ in range(trials))
        ranks = np.mean(
            [[optdmd.choose_rank(X, rule, fraction=fraction) for rule, fraction in rules] for X in pods],
            axis=0,
        )
        print(f"{f'var {variance:.2g}, m {m}':20}" + "".join(f"{rank:14.1f}" for rank in ranks), flush=True)


def example3(args: argparse.Namespace) -> None:
    """Example 3: uncertain sample times"""
    variances, sizes = (QUARTERS, LENGTHS) if args.full else ([0.25], [64, 1024])
    example(args, "example3", lambda rng, m, sigma: periodic(rng, m, 0, sigma), variances, sizes, 0.25)


def read_record(path: Path) -> tuple[Array, Array]:
    """A user's X, with time last, and t, in time order; dates become days."""
    file = np.load(path)
    if not {"X", "t"} <= set(getattr(file, "files", ())):
        raise ValueError("it must be an .npz file with arrays named X and t")
    X, t = file["X"], np.ravel(file["t"])
    X = np.moveaxis(X, 0, -1) if X.shape[-1] != len(t) == len(X) else X
    X = X.reshape(*file["grid_shape"], -1) if "grid_shape" in file else X
    t = (t - t.min()) / np.timedelta64(1, "D") if t.dtype.kind in "mM" else t
    return (X, t[0] * np.arange(X.shape[-1])) if len(t) == 1 else (X, t)


def example4(args: argparse.Namespace) -> None:
    """Example 4: sea-surface temperature (not the paper's own data)"""
    X, t = read_record(args.data) if args.data else ostia()
    fit = optdmd.opt_dmd(X, t, args.rank)
    print(f"{args.data or 'OSTIA (UK Met Office), in days'}: shape {X.shape}\n{fit}")
    print(f"The period nearest to 365.24 is {fit.periods[np.argmin(abs(fit.periods - 365.24))]:.2f}.\n")
    X, t = X[..., np.argsort(t)], np.sort(t)
    print(
        f"{'residual':8}{'exact':>10}{'tls':>10}{'optimized':>10}{'POD bound':>10}"
        "   (exact and tls take the mean step)"
    )
    for rank in (2**k for k in range(1, 8 if args.full else 5) if 2**k < len(t) / 2):
        cells = [f"{optdmd.opt_dmd(X, t, rank).residual:.2e}"] * 4
        for column, name in enumerate(("exact", "tls", "optimized", "POD")):
            try:
                if name == "POD":
                    s = optdmd.pod(X).s
                    cells[column] = f"{np.linalg.norm(s[rank:]) / np.linalg.norm(s):.2e}"
                elif name != "optimized":
                    alpha = METHODS[name](X, np.diff(t).mean(), rank).eigenvalues
                    cells[column] = f"{optdmd.fit_modes(X, t, alpha).residual:.2e}"
            except ValueError:  # too few channels, or scattered missing entries
                cells[column] = "refused"
        print(f"{rank:<8}" + "".join(f"{cell:>10}" for cell in cells), flush=True)
    compare_samplings(args, X, t)
    if args.figures:
        fit.plot(4).savefig(args.figures / "example4_fit.png")


def compare_samplings(args: argparse.Namespace, X: Array, t: Array) -> None:
    """Every other snapshot against as many random ones: periods, and cosines between the modes."""
    subsets = (
        np.arange(0, len(t), 2),
        np.random.default_rng(0).choice(len(t), (len(t) + 1) // 2, replace=False),
    )
    even, random = (optdmd.opt_dmd(X[..., k], t[k], min(args.rank, len(k) // 2)) for k in subsets)
    # The root keeps close eigenvalues together when one fit has a term that the other lacks.
    distance = np.sqrt(abs(even.eigenvalues[:, None] - random.eigenvalues))
    partner = scipy.optimize.linear_sum_assignment(distance)[1]
    shown = np.flatnonzero(even.frequencies >= 0)
    print(f"\n{'period, even':>14}{'random':>12}{'cosine':>9}")
    for i in shown.tolist():
        cosine = abs(np.nansum(even.modes[..., i].conj() * random.modes[..., partner[i]]))
        print(f"{even.periods[i]:14.6g}{random.periods[partner[i]]:12.6g}{cosine:9.4f}")
    if args.figures and X.ndim == 3:
        canvas, axes = figure(len(shown[:4]), 2)
        for (row, column), ax in np.ndenumerate(axes):
            fit, j = (random, partner[shown[row]]) if column else (even, shown[row])
            canvas.colorbar(ax.imshow(abs(fit.modes[..., j]), aspect="auto"))
            ax.set_title(f"{('even', 'random')[column]} times: |mode|, period {fit.periods[j]:.5g}")
        canvas.savefig(args.figures / "example4_modes.png")


PARTS = {
    part.__name__: part
    for part in (example4, example1, example2, example3, search, speed, classical, scaling, large)
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    parser.add_argument(
        "--full", action="store_true", help="the paper's grids of 1,000 trials, and patient timing"
    )
    parser.add_argument("--trials", type=int, help="trials per setting of an example, or seeds per family")
    parser.add_argument(
        "--limit", type=float, help="seconds that a peer may take (default 2; 30 with --full)"
    )
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="save the examples' figures there")
    parser.add_argument("--data", type=Path, metavar="FILE.npz", help="your own X and t, for example4")
    parser.add_argument("--rank", type=int, default=8, help="for example4 (default 8)")
    args = parser.parse_args(argv)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if args.trials is not None and args.trials < 3:
        parser.error("--trials must be at least 3")
    args.limit = args.limit or (30 if args.full else 2)
    args.budget, args.rounds = (0.4, 5) if args.full else (0.1, 1)
    if args.figures:
        args.figures.mkdir(parents=True, exist_ok=True)
    print(
        f"optdmd {optdmd.__version__}, NumPy {np.__version__}, {os.cpu_count()} cores, {platform.machine()}"
    )
    print("The first fit compiles the kernels, which takes some seconds once.", flush=True)
    optdmd.opt_dmd(*FAMILIES["random times"](np.random.default_rng(0))[:2], 6)
    names = args.parts or (["example4"] if args.data else list(PARTS)[:-1])
    for count, name in enumerate(names, 1):
        print(f"\n[{count}/{len(names)}] {PARTS[name].__doc__}", flush=True)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", optdmd.ConvergenceWarning)
                PARTS[name](args)
        except ImportError as error:
            print(f'Skipped: {error}. Install what is missing with pip install ".[bench]"')
        except (OSError, TypeError, ValueError) as error:
            if not (args.data and name == "example4"):
                raise
            sys.exit(f"cannot fit {args.data}: {error}")


if __name__ == "__main__":
    main()
