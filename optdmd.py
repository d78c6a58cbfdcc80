"""The optimized dynamic mode decomposition, in one file.

Given snapshots X (n channels x m times) taken at any times t, `opt_dmd` solves

    minimize  f = |X - B Phi(alpha)|^2,      Phi[j, i] = exp(alpha[j] t[i]),

for r eigenvalues alpha and the coefficients B, whose columns are the scaled modes [1].
Below, |.| is the Frobenius norm, ' the transpose and * the entrywise product.

Compression. f depends on X only through X'X, so any factor H with H'H = X'X has the
same best alpha. A tall X is read twice: once for an m x m factor, once for the modes.

Real arithmetic. A conjugate pair spans the same space as the two rows Re z and Im z of
z = exp(alpha t). Complex data become the real matrix [Re X, Im X], and an eigenvalue
the two rows [Re z, Im z] and [Im z, -Re z]. Either way a *term* of the model is two
real rows of Phi (one, for a real rate) with two real parameters, Re and Im alpha.

Variable projection. Let Phi = L Q, with orthonormal rows in Q. For a given alpha the
best B is H Q' inv(L), the residual is P = H - H Q'Q, and f = |P|^2 depends on alpha
alone. The derivative of Phi in one parameter has few non-zero rows: a *link*
(j, d, k, c) says that row j of dPhi/dx[k] is c D[d]. For exponentials D = t * Phi. With

    E = D - D Q'Q,     T = D Q' inv(L),     C = E P',     W = inv(Phi Phi'),

each link adds -c (C B)[d, j] to entry k of the gradient of f/2, and each two links
(j, d, k, c) and (J, e, K, s) add c s times the following to entry (k, K) of

    Kaufman's matrix         G1 = (B'B)[j, J] (E E')[d, e]
    Golub and Pereyra's      G1 + G2,   G2 = W[j, J] (C C')[d, e]
    the Hessian              G1 - G2 + T[d, J] (C B)[e, j] + T[e, j] (C B)[d, J] - S,

where S = ((t * D) P'B)[e, j] if J = d, and 0 otherwise. A step thus costs
O(m r^2 + m n r), and the mn x r Jacobian is never formed. Levenberg-Marquardt steps,
solved within the bounds, use G1 far from a minimum and the Hessian near it.

Search. On even times, the shift invariance of the data gives a start that is usually
right, and a bound on what any further exponential could gain says so cheaply.
Otherwise terms are added where a Fourier scan of P promises most, and then exchanged
for as long as that lowers f.

The sections follow the data: results, input, small matrices, compression, kernels,
solver, search, the variants, tools on a result.

References
----------
.. [1] T. Askham and J. N. Kutz, "Variable projection methods for an optimized dynamic
   mode decomposition", SIAM J. Appl. Dyn. Syst. 17(1), 2018.
"""

import cmath
import datetime
import functools
import itertools
import math
import numbers
import operator
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "DMD",
    "POD",
    "ConvergenceWarning",
    "Ensemble",
    "SeparableFit",
    "choose_rank",
    "exact_dmd",
    "fb_dmd",
    "fit_modes",
    "initial_eigenvalues",
    "opt_dmd",
    "pod",
    "resample",
    "sparsify",
    "tls_dmd",
    "varpro",
]
__version__ = "0.1.0"

_Array = NDArray[Any]
_Range = tuple[float, float]
_Terms = tuple[_Array, _Array]  # alpha in scaled time, and the number of real rows of each
_Map = Callable[[_Array], _Array]
_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")

_EPS = 2.0**-52
_BLOCK = 2**21  # entries of a large array that are handled at a time
_MAX_SIDE = 3000  # of a square factor, where a truncated SVD would do
_MAX_FACTOR = 2**27  # entries of a factor of data that are not in memory
_MAX_GROWTH = 650.0  # growth rate times span; exp(-650) is still a normal number
_MAX_SWELL = 1e9  # magnification of rounding errors by terms that cancel
_MAX_CYCLES = 2e6  # width of the scanned band times the span
_MAX_RANK = 64  # that the significance test may choose
_FALSE_ALARM = 1e-3  # level of that test
_ALIASED = 0.2  # squared cosine at which a distant frequency can pass for the true one


def _quiet(function: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """Shield a function from the caller's floating-point error settings."""

    @functools.wraps(function)
    def shielded(*args: _Args.args, **kwargs: _Args.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return shielded


# Results ====================================================================================================
# Users keep pickles of these classes, the private ones too: never rename a field, and give new ones defaults.


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of a stationary point; the best fit seen is returned."""


class POD(NamedTuple):
    """A thin or truncated SVD, ``X = (U * s) @ Vh``, which may stand in for `X`.

    Attributes
    ----------
    U : ndarray, shape (*snapshot_shape, rank)
    s : ndarray, shape (rank,)
    Vh : ndarray, shape (rank, times)
    """

    U: _Array
    s: _Array
    Vh: _Array


class SeparableFit(NamedTuple):
    """The result of `varpro`: ``H`` is close to ``Phi(alpha) @ coefficients``.

    Attributes
    ----------
    alpha, coefficients : ndarray
        The nonlinear and the linear parameters.
    residual : float
        Frobenius norm of the misfit, relative to that of ``H``.
    converged, iterations, message : bool, int, str
        Whether `alpha` is stationary, the number of steps, and why they stopped.
    """

    alpha: _Array
    coefficients: _Array
    residual: float
    converged: bool
    iterations: int
    message: str


class _Options(NamedTuple):
    """The checked options of `opt_dmd`, which a fit remembers for `resample`."""

    fixed: _Array
    paired: bool
    project: bool = False
    growth: _Range = (-math.inf, math.inf)
    frequency: _Range = (0.0, math.inf)
    weights: _Array | None = None
    loss: str = "squares"
    jacobian: str = "auto"
    tol: float = 1e-8
    max_iter: int = 200


class _Overlaps(NamedTuple):
    """Inner products of a fit's misfit and terms (or their real rows), for the residual of any subset."""

    misfit: float  # squared, and relative
    cross: _Array
    gram: _Array
    energy: float  # of the data


def _as_times(t: Any) -> _Array:
    """Times as integers, floats or datetime64; durations become seconds."""
    if isinstance(t, np.ma.MaskedArray) and np.ma.is_masked(t):
        raise ValueError("t has masked entries; drop those snapshots")
    t = np.asarray(t)
    if t.dtype == object and t.size:
        sample = t.flat[0]
        if all(hasattr(x, "asm8") for x in t.flat):  # pandas, which has nanoseconds
            return _as_times(np.reshape([x.asm8 for x in t.flat], t.shape))
        if getattr(sample, "tzinfo", None):
            utc = [x.astimezone(datetime.timezone.utc) for x in t.flat]
            t = np.reshape([x.replace(tzinfo=None) for x in utc], t.shape)
        if isinstance(sample, datetime.date):
            t = t.astype("datetime64[us]")
        elif isinstance(sample, datetime.timedelta):
            t = t.astype("timedelta64[us]")
        elif all(isinstance(x, numbers.Real) for x in t.flat):
            t = t.astype(float)
    if t.dtype.kind not in "iufmM":
        raise TypeError(f"t must hold real numbers, dates or durations, not {t.dtype}")
    if t.dtype.kind in "mM" and np.datetime_data(t.dtype)[0] in ("Y", "M"):
        if t.dtype.kind == "m":
            raise ValueError("months and years vary in length; give t in days or as dates")
        t = t.astype("datetime64[D]")
    if t.dtype.kind == "m":
        t = t / np.timedelta64(1, "s")
    if np.count_nonzero(np.isfinite(t)) < t.size:
        raise ValueError("t contains NaN, NaT or infinity; drop those snapshots")
    if t.ndim > 1 and t.size not in t.shape:
        raise ValueError(f"t must be a vector of times, not of shape {t.shape}")
    return t.ravel() if t.ndim > 1 else t


def _since(t: _Array, t0: Any) -> _Array:
    """t - t0 in double precision, subtracting before any digits are lost."""
    if (t.dtype.kind == "M") != isinstance(t0, np.datetime64):
        raise TypeError(f"give times of the same kind as the fit's first time, {t0!r}")
    if t.dtype.kind == "M":  # whole seconds apart, as nanoseconds overflow within 300 years
        whole, whole0, second = t.astype("datetime64[s]"), t0.astype("datetime64[s]"), np.timedelta64(1, "s")
        return np.asarray((whole - whole0) / second + ((t - whole) - (t0 - whole0)) / second)
    if t.dtype.kind in "iu" and isinstance(t0, int):
        return np.asarray(t.astype(np.int64) - t0, float)
    return np.asarray(t.astype(float, copy=False) - float(t0))


@dataclass(frozen=True, eq=False, repr=False)
class DMD:
    """The model ``sum_j amplitudes[j] modes[..., j] exp(eigenvalues[j] (t - t0))``.

    Modes are ordered by their energy over the record, conjugate pairs side by side.

    Attributes
    ----------
    eigenvalues : ndarray, shape (rank,)
        In continuous time, per unit of ``t`` (per second, for dates and durations).
    modes : ndarray, shape (*snapshot_shape, rank)
        Of unit norm; NaN in channels that had no data.
    amplitudes : ndarray, shape (rank,)
        Real and non-negative, at `t0`.
    t0 : number or numpy.datetime64
        The first sample time.
    residual : float
        Relative Frobenius error of `predict` on the entries given, without weights.
    eigenvalue_errors : ndarray, shape (rank,)
        Standard errors of the real and imaginary parts, as one complex array. They
        assume independent noise, with variance inversely proportional to the weights.
        Zero for a part that is fixed or on a bound, infinite for one that the data do
        not determine, and NaN for the classical variants.
    converged, iterations, message : bool, int, str
        Whether the fit is stationary, the steps of the last descent, and why it stopped.
    """

    eigenvalues: _Array
    modes: _Array
    amplitudes: _Array
    t0: Any
    residual: float
    eigenvalue_errors: _Array
    converged: bool
    iterations: int
    message: str
    _real: bool
    _options: _Options | None
    _axis: int
    _overlaps: _Overlaps
    _terms: _Array  # of the overlaps, that the modes are

    def __post_init__(self) -> None:
        for array in self.eigenvalues, self.modes, self.amplitudes, self.eigenvalue_errors:
            array.setflags(write=False)

    @property
    def growth_rates(self) -> _Array:
        """Real parts of the eigenvalues."""
        return self.eigenvalues.real

    @property
    def frequencies(self) -> _Array:
        """Cycles per unit time, with the sign of the eigenvalue's imaginary part."""
        return self.eigenvalues.imag / (2 * np.pi)

    @property
    @_quiet
    def periods(self) -> _Array:
        """Inverses of the frequencies; infinite for modes that do not oscillate."""
        return np.where(self.frequencies == 0, np.inf, 1 / self.frequencies)

    @_quiet
    def discrete_eigenvalues(self, dt: Any) -> _Array:
        """Return the factors by which the modes change in a time `dt`."""
        return np.exp(self.eigenvalues * _as_times(dt))

    @_quiet
    def predict(self, t: Any) -> _Array:
        """Evaluate the model at any times, laid out like the data.

        A single time gives a single snapshot. The result is real for real data.
        """
        elapsed = _since(_as_times(t), self.t0)
        # In two halves, so that a tiny amplitude can meet a huge exponential.
        half = np.exp(np.outer(self.eigenvalues * (self.amplitudes > 0), elapsed / 2))
        dynamics = self.amplitudes[:, None] * half * half
        if not np.isfinite(dynamics).all():
            warnings.warn("the model overflows at some of these times", RuntimeWarning, 3)
        return self._lay_out(self._combine(dynamics), elapsed.ndim)

    @_quiet
    def system_matrix(self) -> _Array:
        """Return ``A = modes diag(eigenvalues) pinv(modes)``, so that ``x' = A x``.

        Snapshots are flattened. Channels without data have NaN rows and columns.
        """
        modes = self._flat_modes()
        live = ~np.isnan(modes).any(axis=1)
        if len(modes) > 20_000:
            raise ValueError(f"{len(modes)} channels are too many for A; use the modes")
        if len(self.eigenvalues) > live.sum():
            raise ValueError(
                f"no matrix on {live.sum()} channel(s) has {len(self.eigenvalues)} "
                "eigenvalues; select() fewer modes"
            )
        inverse = np.full(modes.shape[::-1], np.nan, complex)
        inverse[:, live] = np.linalg.pinv(modes[live])
        A = (modes * self.eigenvalues) @ inverse
        closed = np.isin(self.eigenvalues.conj(), self.eigenvalues).all()
        return A.real.copy() if self._real and closed else A

    @_quiet
    def select(self, mask: ArrayLike) -> "DMD":
        """Return the model of some modes only, unchanged, with its own residual.

        `mask` holds a boolean for each mode, or indices. With real data, keep both
        members of a pair: one alone predicts half of their sum.
        """
        keep = np.zeros(len(self.eigenvalues), bool)
        try:
            chosen = np.arange(len(keep))[mask if isinstance(mask, slice) else np.ravel(mask).tolist()]
        except IndexError:
            chosen = None
        if chosen is None or len(np.unique(chosen)) < len(chosen):
            raise ValueError(f"mask must be {len(keep)} booleans, or distinct indices of modes")
        keep[chosen] = True
        misfit, cross, gram, energy = self._overlaps
        dropped = np.ones(len(cross) // (1 + self._real))
        dropped[self._terms[keep]] = 0
        dropped = dropped.repeat(1 + self._real)
        residual = math.sqrt(max(misfit + (dropped @ (2 * cross + gram @ dropped)).real / energy, 0))
        names = "eigenvalues", "modes", "amplitudes", "eigenvalue_errors", "_terms"
        members = {name: getattr(self, name)[..., keep] for name in names}
        return replace(self, residual=residual, _options=self._options if keep.all() else None, **members)

    def plot(self, modes: int = 3) -> Any:
        """Draw the eigenvalues, the amplitude spectrum and the leading `modes` modes.

        Needs matplotlib, and returns its figure. A conjugate pair is drawn once.
        """
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
        mirrored = self._real & np.isin(self.eigenvalues.conj(), self.eigenvalues)
        shown = np.flatnonzero(~(mirrored & (self.frequencies < 0)))
        rows = 1 + len(shown[: _check_count("modes", modes, 0)])
        figure, axes = pyplot.subplots(rows, 2, figsize=(10, 2.5 * rows), squeeze=False, layout="constrained")
        plane, spectrum = axes[0]
        plane.axhline(0, color="0.8", zorder=0)
        plane.plot(self.frequencies, self.growth_rates, "o")
        plane.set(title="eigenvalues", xlabel="frequency", ylabel="growth rate")
        spectrum.vlines(self.frequencies[shown], 0, self.amplitudes[shown])
        spectrum.plot(self.frequencies[shown], self.amplitudes[shown], "o")
        spectrum.set(title="amplitudes at t0", xlabel="frequency")
        spectrum.set_yscale("log" if self.amplitudes.any() else "linear")
        for ax in plane, spectrum:
            ax.locator_params("x", nbins=5)
        for j, pair in zip(shown, axes[1:], strict=False):
            mode = self.modes[..., j].squeeze()
            top = np.nanmax(abs(mode))
            for ax, part in zip(pair, ("real", "imag"), strict=True):
                values = getattr(mode, part)
                if mode.ndim == 2:  # a diverging scale would flatten a mean field
                    signed = np.nanmin(values) <= 0 <= np.nanmax(values)
                    scale = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {}
                    figure.colorbar(ax.imshow(values, aspect="auto", **scale))
                    ax.set_facecolor("0.6")
                else:
                    ax.plot(values.ravel(), ".-" if mode.size < 50 else "-")
                    ax.set(xlabel="channel", ylim=(-1.1 * top, 1.1 * top))
                ax.set_title(f"mode {j}, period {self.periods[j]:.5g}: {part} part")
        return figure

    def __repr__(self) -> str:
        def column(values: _Array, errors: _Array) -> list[str]:
            bars = [f" +- {error:.1e}" if error > 0 else "" for error in errors]
            pad = max(map(len, bars), default=0)
            return [f"{x + 0:.6g}{bar:{pad}}" for x, bar in zip(values, bars, strict=True)]

        rank, errors = len(self.eigenvalues), self.eigenvalue_errors
        columns = [
            ["mode", *map(str, range(rank))],
            ["growth rate", *column(self.growth_rates, errors.real)],
            ["frequency", *column(self.frequencies, errors.imag / (2 * np.pi))],
            ["period", *(f"{x:.6g}" for x in self.periods)],
            ["amplitude", *(f"{x:.4g}" for x in self.amplitudes)],
        ]
        padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
        rows = ["   ".join(cells) for cells in zip(*padded, strict=True)] if rank else []
        if rank > 24:
            rows[21:] = [f"... and {rank - 20} weaker modes"]
        return "\n".join([f"DMD of rank {rank}, residual {self.residual:.4g}", self.message, *rows])

    def _flat_modes(self) -> _Array:
        return self.modes.reshape(math.prod(self.modes.shape[:-1]), len(self.eigenvalues))

    def _combine(self, dynamics: _Array) -> _Array:
        """Channels x times, from a time series for each mode."""
        modes = self._flat_modes()
        if self._real:
            return modes.real @ dynamics.real - modes.imag @ dynamics.imag
        return modes @ dynamics

    def _lay_out(self, X: _Array, time_axes: int) -> _Array:
        """Channels x times in the layout of the data."""
        X = X.reshape(*self.modes.shape[:-1], X.shape[1])
        return np.moveaxis(X, -1, self._axis) if time_axes else X[..., 0]


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Refits of one model to resampled data; see `resample`.

    Attributes
    ----------
    fit : DMD
        The original fit.
    eigenvalues, amplitudes : ndarray, shape (members, rank)
        Each member's values, in the order of the modes of `fit`.
    failed : int
        The number of refits that did not converge and are left out.
    """

    fit: DMD
    eigenvalues: _Array
    amplitudes: _Array
    failed: int
    _inflation: float  # from the members' summed squared deviations to the variance of the fit
    _ends: _Array  # for each mode, the time after t0 at which its exponentials below have modulus 1
    _blends: _Array  # for each member, the fit's exponentials in terms of its own
    _covariance: _Array  # of a channel's coefficients, under noise of unit variance
    _noise: _Array  # standard deviation in each channel

    @property
    def eigenvalue_errors(self) -> _Array:
        """Estimated standard errors of the fit's eigenvalues, of real and imaginary parts as in `DMD`."""
        return self._spread(self.eigenvalues.view(float)).view(complex)

    @property
    def amplitude_errors(self) -> _Array:
        """Estimated standard errors of the fit's amplitudes."""
        return self._spread(self.amplitudes)

    @_quiet
    def band(self, t: Any, level: float = 0.95) -> tuple[_Array, _Array]:
        """Return the two edges of a pointwise confidence band for ``fit.predict(t)``.

        The band is for the signal, without new noise. To first order its variance is the
        sum of two independent parts: the spread of the members' forecasts, and the
        effect of noise on the modes at given eigenvalues, which has a closed form.
        Complex data get a band for the real parts and one for the imaginary parts.
        """
        if not 0 < _check_number("level", level, -math.inf) < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level}")
        fit, elapsed = self.fit, _since(_as_times(t), self.fit.t0)
        Z, own = (
            np.exp(alpha[..., None] * elapsed.ravel() - (alpha.real * self._ends)[..., None])
            for alpha in (fit.eigenvalues, self.eigenvalues)
        )
        unit = (sizes := fit.amplitudes * np.exp(fit.growth_rates * self._ends)).max() or 1.0
        series = (sizes / unit)[:, None] * (self._blends @ own)
        spread = self._inflation * sum(fit._combine(x).view(float) ** 2 for x in series - series.mean(0))
        leverage = np.einsum("it,ij,jt->t", Z.conj(), self._covariance, Z).real.repeat(2 - fit._real)
        variance = spread + np.outer((self._noise / unit) ** 2, leverage)
        width = scipy.special.ndtri((1 + level) / 2) * unit * np.sqrt(variance)
        width = fit._lay_out(width if fit._real else width.view(complex), elapsed.ndim)
        centre = fit.predict(t)
        return centre - width, centre + width

    def __repr__(self) -> str:
        table = repr(replace(self.fit, eigenvalue_errors=self.eigenvalue_errors))
        return f"Ensemble of {len(self.eigenvalues)} refits ({self.failed} failed) of a {table}"

    @_quiet
    def _spread(self, values: _Array) -> _Array:
        shifts = values - values[0]  # exactly 0 for what is fixed
        return np.hypot.reduce(abs(shifts - shifts.mean(axis=0))) * math.sqrt(self._inflation)


# Input ======================================================================================================


def _check_choice(name: str, value: Any, *choices: Any) -> None:
    if not ((value is None or isinstance(value, (str, bool, np.bool_))) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def _check_count(name: str, value: Any, least: int = 1) -> int:
    whole = not isinstance(value, bool) and isinstance(value, (int, np.integer))
    if whole and value >= least:
        return int(value)
    what = "a positive integer" if least == 1 else f"an integer of at least {least}"
    raise (ValueError if whole else TypeError)(
        f"{name} must be {what}; got {value if whole else repr(value)}"
    )


def _check_number(name: str, value: Any, low: float, high: float = sys.float_info.max) -> float:
    if not isinstance(value, (float, numbers.Real)):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:.2g}; got {value}")
    return float(value)


def _check_range(name: str, bounds: Any, lowest: float) -> _Range:
    if bounds is None:
        return lowest, math.inf
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be two numbers, (low, high); got {bounds!r}") from None
    if not (lowest <= low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"{name}={bounds!r} is no range: it needs {lowest:g} <= low <= high")
    return low, high


def _as_numbers(name: str, values: Any) -> _Array:
    """A NumPy array of numbers, possibly masked, without a copy where none is needed."""
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    try:
        masked = isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values))
        array = np.ma.stack(values) if masked else np.asanyarray(values)
    except ValueError:
        remedy = "; pass an SVD as POD(U, s, Vh)" * (name == "X" and isinstance(values, tuple))
        raise ValueError(f"{name} is ragged: its rows must have equal lengths{remedy}") from None
    if array.dtype == object and hasattr(values, "iloc"):  # nullable pandas columns
        array = values.to_numpy(dtype=object, na_value=np.nan)
    if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
        array = array.astype(complex)
        array = array if array.imag.any() else array.real
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not text or objects (dtype {array.dtype})")
    return np.asarray(array) if isinstance(array, np.matrix) else array


def _as_floats(values: Any) -> _Array:
    """A plain array in double precision, with NaN for masked entries."""
    dtype = complex if values.dtype.kind == "c" else float
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(values.astype(dtype), np.nan))
    return np.asarray(values, dtype)


def _as_vector(name: str, values: Any) -> _Array:
    vector = _as_floats(_as_numbers(name, values))
    if (vector.ndim > 1 and vector.size not in vector.shape) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a flat sequence of finite numbers")
    return vector.flatten()


def _squares(A: _Array) -> float:
    """The sum of the squared moduli. At middling sizes, the BLAS would lose time waking its threads."""
    flat = A.ravel("K").view(float)
    return float(np.einsum("i,i", flat, flat) if 1e4 < flat.size < 2e5 else flat.dot(flat))


def _norm(A: _Array) -> float:
    """Frobenius norm, safe from overflow and underflow."""
    norm = math.sqrt(_squares(A))
    if 1e-140 < norm < 1e140 or not A.size:
        return norm
    flat = A.ravel("K").view(float)
    peak = float(abs(flat).max())
    return peak * math.sqrt(_squares(flat / peak)) if 0 < peak < math.inf else norm


def _clean(block: _Array) -> tuple[_Array, _Array | None, float]:
    """Return a block with zeros for NaN, where it had data (None: everywhere), its norm."""
    if (norm := _norm(block)) < math.inf:
        return block, None, norm
    seen = ~np.isnan(block)
    block = np.where(seen, block, 0)
    return block, seen, _check_finite(_norm(block))


def _check_finite(norm: float) -> float:
    if not norm < 1e305:
        raise ValueError(
            "X contains infinity, or values near overflow; rescale it, or mark bad entries as NaN"
        )
    return norm


def _report(progress: bool, stage: str, done: int, total: int) -> None:
    """Show progress on standard error, in at most a hundred updates of one line."""
    if progress and (done == total or done % (1 + total // 100) == 0):
        end = "\n" if done == total else ""
        print(f"\roptdmd: {stage} {done}/{total}", end=end, file=sys.stderr, flush=True)


def _open(name: str, X: Any) -> Any:
    """X as something with a shape, a dtype and slicing, leaving stored data where they are."""
    if hasattr(X, "dims") and hasattr(X, "variable"):  # xarray
        X = X.data if X.chunks or getattr(X, "_in_memory", True) else X
    if type(X) is not np.ndarray or X.dtype.kind not in "biufc":
        dtype = getattr(X, "dtype", None)
        sliceable = isinstance(dtype, np.dtype) and hasattr(X, "__getitem__")
        if isinstance(X, np.ndarray) or hasattr(X, "iloc") or hasattr(X, "toarray") or not sliceable:
            X = _as_numbers(name, X)
        elif X.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers, not text or objects (dtype {dtype})")
        elif any(map(math.isnan, X.shape)):
            raise ValueError(f"{name} has unknown chunk sizes; call compute_chunk_sizes() on it")
    if not X.shape or 0 in X.shape:
        raise ValueError(f"{name} is empty or a scalar (shape {X.shape}); it must hold snapshots")
    return X


def _precision(X: Any) -> float:
    """Relative spacing of the numbers in X, once they are in double precision."""
    return {"e": 2.0**-10, "f": 2.0**-23, "F": 2.0**-23}.get(X.dtype.char, _EPS)  # half and single


def _sample_times(t: Any, source: "_Source") -> _Array:
    """The time of each snapshot of one array, from a vector of times or a step."""
    t, shape = _as_times(t), source.arrays[0].shape
    m = shape[source.axis]
    if t.ndim == 0:
        if t.dtype.kind == "M" or not 0 < float(t) * m < math.inf:
            raise ValueError(f"a single t is the time step and must be positive; got {t}")
        return float(t) * np.arange(m)
    if len(t) != m:
        matches = [k for k, size in enumerate(shape) if size == len(t)]
        remedy = f"pass axis={matches[0]}" if matches else "give one time for each, or the step"
        raise ValueError(
            f"t has length {len(t)}, but X of shape {tuple(shape)} has {m} snapshots along "
            f"axis {source.axis}; {remedy}"
        )
    return t


@dataclass(slots=True)
class _Clock:
    """Sorted sample times as ``t0 + span * t``, with t from 0 to 1."""

    t0: Any
    span: float
    t: _Array
    step: float  # of t, if it is even to the last digits, and otherwise 0
    nyquist: float  # pi over the step of a lattice that t is on, to 2% or up to rounding; else infinite
    blur: float  # of t, from the rounding of the times given
    distinct: int


def _make_clock(t: _Array) -> _Clock:
    t0, m = t[0] if t.dtype.kind == "M" else t[0].item(), len(t)
    elapsed = _since(t, t0)
    if not 1e-290 < (span := float(elapsed[-1])) < 1e290:
        raise ValueError("at least two distinct sample times are needed, with a finite span")
    scaled = elapsed / span
    if not np.count_nonzero(abs(scaled - np.arange(float(m)) / (m - 1.0)) > 4 * _EPS):
        return _Clock(t0, span, scaled, 1 / (m - 1), math.pi * (m - 1), _EPS, m)
    blur = _precision(t) * (abs(t0) / span + 1) if t.dtype.kind == "f" else _EPS
    gaps = np.diff(scaled)
    shortest = gaps[(gaps > 0) & (gaps < 1.5 * gaps[gaps > 0].min())]
    k = np.append(0, np.cumsum(np.rint(gaps / shortest.mean())))  # places on a lattice, whose step is h
    h, digit = float((k - k.mean()) @ scaled / (k.var() * m)), float(np.ptp(shortest))
    strays = abs(abs(shortest - shortest.min() - digit / 2) - digit / 2).max()
    rounded = digit < 0.1 * h and strays < 1e-3 * digit  # rounding leaves just two kinds of gap
    slack = max(0.04 * h, min(2 * blur, 0.2 * h), 1.5 * digit * rounded)
    nyquist = math.pi / h if k[-1] < 1e9 and np.ptp(scaled - k * h) <= slack else math.inf
    return _Clock(t0, span, scaled, 0.0, nyquist, blur, 1 + int(np.count_nonzero(gaps)))


def _split_weights(weights: _Array | None, source: "_Source") -> tuple[Any, Any]:
    """Square roots of the weights: of channels (n,), and of snapshots (1, m) or entries."""
    if weights is None:
        return None, None
    shape = tuple(source.arrays[0].shape)
    padded = (1,) * (len(shape) - weights.ndim) + weights.shape
    if len(padded) > len(shape) or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
        raise ValueError(
            f"weights of shape {weights.shape} do not broadcast against X of shape {shape}; "
            "give them length 1 along the axes on which they are constant, as in w[:, None]"
        )
    roots = np.moveaxis(np.sqrt(weights / weights.max()).reshape(padded), source.axis, -1)
    if (roots == roots[..., :1]).all():
        return np.broadcast_to(roots[..., 0], source.shape).flatten(), None
    if (roots == roots[(slice(1),) * len(source.shape)]).all():
        return None, roots[(0,) * len(source.shape)][None]
    return None, np.broadcast_to(roots, (*source.shape, source.m)).reshape(source.n, source.m)


# Small matrices =============================================================================================
# A small fit is spent on calls, not on arithmetic. So the path that every fit takes goes straight to LAPACK,
# and prefers `dot` to `@`, `count_nonzero` to `any`, and lists to arrays with one entry for each mode.


@functools.cache
def _routine(name: str, dtype: Any) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def _lapack(name: str, A: _Array, *args: Any) -> Any:
    """The results of a LAPACK routine; None if it fails, or if A is so large that SciPy's threads wake."""
    if 0 < A.size <= 1024 and not (results := _routine(name, A.dtype)(A, *args))[-1]:
        return results[:-1]
    return None


def _svd(A: _Array) -> tuple[_Array, _Array, _Array]:
    """The thin SVD."""
    V, s, U = _lapack("gesvd", A.T, True, False) or np.linalg.svd(A.T, full_matrices=False)
    return U.T, s, V.T


def _eig(A: _Array, vectors: bool = True) -> tuple[list[complex], Any]:
    """The eigenvalues and, if asked for, the eigenvectors."""
    if not (A.dtype.kind == "f" and _squares(A) < math.inf and (found := _lapack("geev", A, False, vectors))):
        mu, W = np.linalg.eig(A) if vectors else (np.linalg.eigvals(A), None)
        return (mu + 0j).tolist(), W if W is None else W + 0j
    real, imag, _, parts = found
    values, W = list(map(complex, real.tolist(), imag.tolist())), parts.astype(complex) if vectors else None
    for j, value in enumerate(values):
        if value.imag > 0 and W is not None:  # a pair's two columns hold a real and an imaginary part
            W.imag[:, j] = parts[:, j + 1]
            W[:, j + 1] = W[:, j].conj()
    return values, W


def _cholesky(gram: _Array) -> _Array | None:
    """The upper Cholesky factor, or None if there is none."""
    try:
        return found[0] if (found := _lapack("potrf", gram)) else np.linalg.cholesky(gram).conj().T
    except np.linalg.LinAlgError:
        return None


def _solve(A: _Array, B: _Array, limit: float = 1e12) -> _Array:
    """pinv(A) B, the quick way if A is square and the result is below `limit`. B must be real if A is."""
    try:
        if A.shape[0] == A.shape[1]:
            X = found[2] if (found := _lapack("gesv", A, B)) else np.linalg.solve(A, B)
            if _norm(X) < limit:
                return X
    except np.linalg.LinAlgError:
        pass
    return np.linalg.lstsq(A, B, rcond=None)[0]


# Compression ================================================================================================


class _Factor:
    """Accumulates F with F*F = A*A from blocks of rows of A.

    Summing Gram matrices is four times faster than QR, but rounds away singular values
    below 1e-8 of the largest. A block takes that route only if it provably has `depth`
    singular values well above this level: by interlacing, it does if any `depth` of its
    columns do.
    """

    def __init__(self, size: int, depth: int) -> None:
        self.depth = min(max(depth, 16), size)
        self.gram: Any = np.zeros(())
        self.R: Any = np.zeros((0, size))

    def add(self, block: _Array) -> None:
        gram = block.conj().T @ block
        squares = gram.diagonal().real
        used, total = np.flatnonzero(squares), squares.sum()
        if 1e-250 < total < 1e250:
            probe = used[:: max(1, len(used) // self.depth)][: self.depth]
            if _cholesky(gram[np.ix_(probe, probe)] - 1e-10 * total * np.eye(len(probe))) is not None:
                self.gram = self.gram + gram
                return
        if block.any():
            self.R = np.linalg.qr(np.vstack([self.R, block]), mode="r")

    def result(self) -> _Array:
        if not self.gram.ndim:
            return self.R
        used = np.flatnonzero(self.gram.diagonal())
        gram = self.gram if len(used) == len(self.gram) else self.gram[np.ix_(used, used)]
        if (root := _cholesky(gram)) is None:
            squares, V = np.linalg.eigh(gram)
            root = (V * np.sqrt(np.where(squares > 8 * _EPS * squares[-1], squares, 0))).conj().T
        F = np.zeros((len(used), len(self.gram)), gram.dtype)
        F[:, used] = root
        return cast(_Array, np.linalg.qr(np.vstack([self.R, F]), mode="r")) if len(self.R) else F


class _Source:
    """One array of snapshots, or two joined in time, as a channels x times matrix.

    The matrix is read in blocks cut across its longer side. Every pass replaces NaN by
    zero, and the first one also records `norm`, `live`, `kept` and `complete`.
    """

    def __init__(self, arrays: list[Any], axis: int, progress: bool) -> None:
        first, ndim = arrays[0], len(arrays[0].shape)
        if not -ndim <= _check_count("axis", axis, -64) < ndim:
            raise ValueError(f"axis={axis} is out of range for X of shape {first.shape}")
        self.arrays, self.axis, self.progress = arrays, int(axis) % ndim, progress
        self.shape = (*first.shape[: self.axis], *first.shape[self.axis + 1 :])
        self.n, self.m = math.prod(self.shape), first.shape[self.axis] * len(arrays)
        self.real, self.stored, self.precision = True, False, _EPS
        for X in arrays:
            self.real &= X.dtype.kind != "c"
            self.stored |= not isinstance(X, np.ndarray) or bool(getattr(X, "filename", None))
            self.precision = max(self.precision, _precision(X))
        self.norm = math.nan
        self.live: _Array | None = None  # the channels with any data; None for all
        self.kept: _Array | None = None  # the snapshots with any data; None for all
        self.complete = True  # no other entries are missing
        self.channels, self.snapshots = self.n, self.m  # how many have data

    def dense(self) -> tuple[_Array, _Array | None]:
        """The whole matrix, and where it has data (None: everywhere)."""
        if not self.stored:
            X, seen, norm = _clean(self._read([slice(None)] * len(self.shape), slice(0, self.m)))
            self._record(norm, *(() if seen is None else (seen.sum(axis=1), seen.sum(axis=0))))
            return X, seen
        X = np.empty((self.n, self.m), float if self.real else complex)
        for rows, columns, block in self.blocks("reading"):
            X[rows, columns] = block
        return X, None

    def blocks(self, stage: str) -> Iterator[tuple[_Array, slice, _Array]]:
        """One pass, as (channels, snapshots, entries)."""
        first, norm = math.isnan(self.norm), 0.0
        by_row, by_column = np.zeros(self.n if first else 0, int), np.zeros(self.m, int)
        tiles = list(itertools.product(*self._cuts()))
        for done, (*region, columns) in enumerate(tiles, 1):
            rows = np.zeros(1, int)
            for cut, size in zip(region, self.shape, strict=True):
                rows = np.add.outer(rows * size, np.arange(cut.start, cut.stop)).ravel()
            block = self._read(region, columns)
            if first or self.live is not None:
                block, seen, block_norm = _clean(block)
            if first:
                norm = math.hypot(norm, block_norm)
                by_row[rows] += block.shape[1] if seen is None else seen.sum(axis=1)
                by_column[columns] += len(block) if seen is None else seen.sum(axis=0)
            yield rows, columns, block
            _report(self.progress, stage, done, len(tiles))
        if first:
            self._record(norm, by_row, by_column)

    def times(self, W: _Array) -> _Array:
        """X @ W."""
        if self.real and W.dtype == complex:
            return self.times(np.ascontiguousarray(W).view(float)).view(complex)
        product = np.zeros((self.n, W.shape[1]), float if self.real else complex)
        for rows, columns, block in self.blocks("combining snapshots"):
            product[rows] += block @ W[columns]
        return product

    def project(self, U: _Array) -> _Array:
        """U* @ X."""
        product = np.zeros((U.shape[1], self.m), float if self.real else complex)
        for rows, columns, block in self.blocks("projecting"):
            product[:, columns] += U[rows].conj().T @ block
        return product

    def factors(self, depth: int, scales: Sequence[_Array | None] = (None,)) -> list[_Array]:
        """For each scaling of the channels, F with F*F = X*X (if X is wide, X X*)."""
        sums = [_Factor(min(self.n, self.m), depth) for _ in scales]
        for rows, _, block in self.blocks("compressing"):
            for total, scale in zip(sums, scales, strict=True):
                scaled = block if scale is None else scale[rows, None] * block
                total.add(scaled if self.n > self.m else scaled.conj().T)
        return [total.result() for total in sums]

    def _record(self, norm: float, *counts: _Array) -> None:
        self.norm = _check_finite(norm)
        if norm < 1e-305:
            raise ValueError("X is all zero or NaN (or near underflow); there is nothing to fit")
        if counts and (present := counts[0].sum()) < self.n * self.m:
            self.live, self.kept = counts[0] > 0, counts[1] > 0
            self.channels, self.snapshots = (int(np.count_nonzero(count)) for count in counts)
            self.complete = present == self.channels * self.snapshots

    def _read(self, region: Sequence[slice], columns: slice) -> _Array:
        """One block, by plain slicing."""
        each, parts = self.m // len(self.arrays), []
        for k, X in enumerate(self.arrays):
            cut = slice(max(columns.start - k * each, 0), min(columns.stop - k * each, each))
            if cut.start < cut.stop:
                part = _as_floats(X[(*region[: self.axis], cut, *region[self.axis :])])
                if self.axis < len(region):
                    part = np.moveaxis(part, self.axis, -1)
                parts.append(part.reshape(-1, part.shape[-1]))
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def _cuts(self) -> list[list[slice]]:
        """Slices of each axis, time last, whose products are blocks of whole chunks.

        Only where such a block would be most of the array are chunks cut through.
        """
        X, sizes, total = self.arrays[0], [*self.shape, self.m], self.n * self.m
        axes = [*range(self.axis), *range(self.axis + 1, len(sizes)), self.axis]
        chunks = getattr(X, "chunks", None)
        if not (isinstance(chunks, tuple) and np.shape(chunks[0]) == ()):
            chunks = (1,) * len(sizes)
        free = list(range(len(self.shape)))[::-1] if self.n > self.m else [len(self.shape)]
        if isinstance(X, np.ndarray):
            free.sort(key=lambda k: abs(X.strides[axes[k]]))
        tile = [min(chunks[axes[k]], size) if k in free else size for k, size in enumerate(sizes)]
        budget = min(max(total // 16, 2**16), _BLOCK) if self.stored else _BLOCK
        if math.prod(tile) > max(budget, min(total // 2, 16 * _BLOCK)):
            tile = [1 if k in free else size for k, size in enumerate(sizes)]
            budget = max(budget, min(total // 16, 16 * _BLOCK))
        for k in free:
            tile[k] = min(sizes[k], tile[k] * max(1, budget // math.prod(tile)))
        return [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(sizes, tile, strict=True)
        ]


class _DaskSource(_Source):
    """The same passes as graphs of Dask's own operations, for the user's scheduler."""

    def __init__(self, arrays: list[Any], axis: int, progress: bool) -> None:
        import dask.array

        super().__init__(arrays, axis, progress)
        self.da: Any = dask.array
        X = self.da.concatenate([self.da.moveaxis(self.da.asarray(X), axis, -1) for X in arrays], -1)
        X = self.da.ma.filled(X.astype(float if self.real else complex), np.nan)
        cut = 0 if self.n > self.m else X.ndim - 1
        X = X.rechunk({k: "auto" if k == cut else -1 for k in range(X.ndim)}, block_size_limit=2**26)
        X = X.reshape(self.n, self.m)
        seen = ~self.da.isnan(X)
        self.X = self.da.where(self.da.isfinite(X), X, 0)

        def hypot(x: Any, axis: Any, keepdims: Any) -> Any:  # being local, it travels to workers by value
            return np.hypot.reduce(x, axis, keepdims=keepdims, initial=0)

        norm = self.da.where(seen, abs(X), 0)
        for k in (1, 0) if self.n > self.m else (0, 1):
            norm = self.da.reduction(norm, hypot, hypot, axis=k, keepdims=True, dtype=float)
        self.survey = norm.sum(), seen.sum(axis=1), seen.sum(axis=0)

    def dense(self) -> tuple[_Array, None]:
        return self._compute("reading", self.X)[0], None

    def times(self, W: _Array) -> _Array:
        return self._compute("combining snapshots", self.X.dot(W))[0]

    def project(self, U: _Array) -> _Array:
        return self._compute("projecting", self.da.dot(U.conj().T, self.X))[0]

    def factors(self, depth: int, scales: Sequence[_Array | None] = (None,)) -> list[_Array]:
        scaled = [self.X if scale is None else self.X * scale[:, None] for scale in scales]
        tall = [X if self.n > self.m else X.conj().T for X in scaled]
        return self._compute("compressing", *(self.da.linalg.tsqr(X)[1] for X in tall))

    def _compute(self, stage: str, *graphs: Any) -> list[_Array]:
        _report(self.progress, stage, 0, 1)
        results = self.da.compute(*graphs, *(self.survey if math.isnan(self.norm) else ()))
        if survey := results[len(graphs) :]:
            self._record(*survey)
        _report(self.progress, stage, 1, 1)
        return [np.ascontiguousarray(result) for result in results[: len(graphs)]]


class _PODSource(_Source):
    """A `POD`, as the product of a source of spatial vectors and a small matrix."""

    def __init__(self, X: POD, axis: int) -> None:
        self.U, s, Vh = _source_of(X.U, -1), _as_vector("s", X.s), _as_numbers("Vh", X.Vh)
        if Vh.ndim != 2 or not self.U.m == len(s) == len(Vh):
            raise ValueError("a POD needs U (..., k), s (k,) and Vh (k, times) with the same k")
        self.Vh, self.seen, _ = _clean(s[:, None] * _as_floats(Vh))
        shape = list(self.U.shape)
        shape.insert(_check_count("axis", axis, -64) % (len(shape) + 1), Vh.shape[1])
        super().__init__([np.broadcast_to(0.0, shape)], axis, False)
        self.real, self.stored = self.U.real and self.Vh.dtype != complex, True
        self.precision = max(self.U.precision, _precision(Vh))

    def times(self, W: _Array) -> _Array:
        return self.U.times(self.Vh @ W)

    def factors(self, depth: int, scales: Sequence[_Array | None] = (None,)) -> list[_Array]:
        """Factors of X* X, whatever the shape."""
        if self.U.n > self.U.m:
            factors = self.U.factors(self.U.m, scales)
        else:
            factors = [self.U.dense()[0] * (1 if scale is None else scale[:, None]) for scale in scales]
        seen = np.ones(self.Vh.shape, bool) if self.seen is None else self.seen
        live, kept = np.ones(self.n, bool) if self.U.live is None else self.U.live, np.all(seen, axis=0)
        self._record(_norm(factors[0] @ self.Vh), live * np.sum(kept), kept * np.sum(live))
        self.complete = self.U.complete and bool((seen == kept).all())
        return [F @ self.Vh for F in factors]


def _source_of(X: Any, axis: int, Y: Any = None, progress: bool = False) -> _Source:
    if isinstance(X, POD) and Y is None:
        return _PODSource(X, axis)
    if isinstance(X, POD) or isinstance(Y, POD):
        raise ValueError("a POD stands for a sequence; with Y, pass both as arrays")
    arrays = [_open("X", X)] if Y is None else [_open("X", X), _open("Y", Y)]
    if arrays[0].shape != arrays[-1].shape:
        raise ValueError(f"Y must have the shape of X, {arrays[0].shape}; got {arrays[-1].shape}")
    is_dask = "dask" in sys.modules and any(type(array).__module__.startswith("dask") for array in arrays)
    return (_DaskSource if is_dask else _Source)(arrays, axis, progress)


def _power_iteration(
    times: _Map, project: _Map, m: int, size: int, rng: np.random.Generator
) -> Iterator[tuple[_Array, _Array, _Array, _Array]]:
    """Ever better `size` leading singular triplets of A, from A @ V and U* @ A.

    With each (U, s, Vh) come the norms of A v - s u for the triplets of the round before.
    """
    V, previous = rng.standard_normal((m, size)), None
    while True:
        Y = times(V)
        misfit = np.full(size, np.inf) if previous is None else abs(Y - previous).max(axis=0)
        Q = np.linalg.qr(Y)[0]
        V, s, rotation = np.linalg.svd(project(Q).conj().T, full_matrices=False)
        U = Q @ rotation.conj().T
        yield U, s, V.conj().T, misfit
        previous = U * s


def _leading(A: _Array, k: int, rough: bool = False) -> tuple[_Array, _Array, _Array]:
    """The k leading singular triplets of a matrix of moderate norm, the cheapest way.

    They are accurate to about ten digits or, if `rough`, good enough for a start.
    """
    if min(A.shape) >= max(100, 12 * (k + 6)):
        rng = np.random.default_rng(0)
        rounds = _power_iteration(A.__matmul__, lambda U: U.conj().T @ A, A.shape[1], k + 6, rng)
        for done, (U, s, Vh, misfit) in enumerate(itertools.islice(rounds, 12)):
            if (rough and done) or (misfit[:k] * (s[-1] / s[:k]) ** 2 <= 1e-11 * s[:k] + _EPS * s[0]).all():
                return U[:, :k], s[:k], Vh[:k]
            if done and s[-1] > 0.35 * s[k - 1]:
                break  # the gap is too narrow for quick convergence
    if A.size > 4096:
        wide = A if len(A) <= A.shape[1] else A.T
        squares, U = np.linalg.eigh(_gram(wide))
        squares, U = squares[::-1][:k], np.ascontiguousarray(U[:, ::-1][:, :k])
        if squares[-1] > (1e-12 if rough else 1e-6) * squares[0]:
            s = np.sqrt(squares)
            Vh = (U / s).conj().T @ wide
            return (U, s, Vh) if wide is A else (Vh.T, s, U.T)
    U, s, Vh = _svd(A)
    return U[:, :k], s[:k], Vh[:k]


def _exact_svd(source: _Source, k: int) -> tuple[_Array, _Array, _Array]:
    """The k leading singular triplets in two passes: the short side first, then the long."""
    (F,) = source.factors(k)
    F = np.pad(F / source.norm, [(0, max(0, k - len(F))), (0, 0)])
    _, s, short = _leading(F, k)
    tall = source.n > source.m
    long = source.times(short.conj().T) if tall else source.project(short.conj().T).conj().T
    long /= source.norm
    if s[-1] > 1e-2 * s[0]:
        long /= s
    else:  # dividing by s would cost the weak vectors their orthogonality
        long, s, rotation = np.linalg.svd(long, full_matrices=False)
        short = rotation @ short
    return (long, s * source.norm, short) if tall else (short.conj().T, s * source.norm, long.conj().T)


def _randomized_svd(
    source: _Source, k: int, rng: np.random.Generator, weights: _Array | float = 1.0
) -> tuple[_Array, _Array, _Array]:
    """The same, approximately, in six passes, with the channels scaled by `weights`."""
    rounds = _power_iteration(
        lambda V: weights * source.times(V),
        lambda U: source.project(weights * U),
        source.m,
        min(k + 15, source.n, source.m),
        rng,
    )
    U, s, Vh, _ = next(itertools.islice(rounds, 2, None))
    return U[:, :k], s[:k], Vh[:k]


def _truncate(source: _Source, k: int, scale: _Array | None) -> tuple[_Array, _Array, _Array]:
    """Orthonormal U that spans the k leading POD modes, U* X, and the truncated factor of scale * X."""
    k, rng = min(k, source.n, source.m), np.random.default_rng(0)
    if scale is None:
        small = min(source.n, source.m) <= _MAX_SIDE
        U, s, Vh = _exact_svd(source, k) if small else _randomized_svd(source, k, rng)
        return U, (F := s[:, None] * Vh), F
    _, s, Vh = _randomized_svd(source, k, rng, scale[:, None])
    U = np.linalg.qr(source.times(Vh.conj().T))[0]
    return U, source.project(U), s[:, None] * Vh


@dataclass(slots=True)
class _Data:
    """What the variants know of X / source.norm, with the snapshots in time order."""

    source: _Source
    clock: _Clock
    columns: _Array  # of X, without the gaps
    F: _Array  # a factor of X: X = U F, with orthonormal columns in U
    weighted: _Array  # the same, with the channels weighted
    weights: _Array | None  # square roots, of snapshots (one row) or of entries (F is X)
    seen: _Array | None  # where F has data, if not everywhere (F is X)
    lift: _Map | None  # W -> X W, unless F is X
    tail: float  # what a truncated F leaves out of the squared norm
    energy: float = 1.0  # that squared norm

    @property
    def channels(self) -> int:
        """The number of independent time series, which for a POD is its rank."""
        count = self.source.channels
        return min(count, len(self.F)) if isinstance(self.source, _PODSource) else count


def _check_room(source: _Source, entries: int) -> None:
    if source.stored and entries > _MAX_FACTOR and not isinstance(source, _PODSource):
        raise ValueError(
            f"{source.n} channels x {source.m} snapshots are too many for a full factor in memory; "
            "give a rank (and project=True in opt_dmd), or pass pod(X, rank) in place of X"
        )


def _compress(
    source: _Source, scale: _Array | None, depth: int, truncate: bool
) -> tuple[_Array, _Array, _Map | None, _Array | None]:
    """Return a factor of X, one of scale * X, the map W -> X W, and where X has data.

    The leading `depth` singular values are kept accurate. With `truncate`, the others
    are dropped if there is no room for them.
    """
    n, m = source.n, source.m
    entries, is_pod = m * min(n, m), isinstance(source, _PODSource)
    if truncate and entries > _MAX_SIDE**2 and not is_pod:
        U, F, weighted = _truncate(source, depth, scale)
        return F, weighted, lambda W: U @ (F @ W), None
    _check_room(source, entries)
    if n > m or is_pod:
        factors = source.factors(depth, (None,) if scale is None else (None, scale))
        return factors[0], factors[-1], source.times, None
    X, seen = source.dense()
    return X, X if scale is None else scale[:, None] * X, None, seen


def _load(
    source: _Source,
    t: _Array,
    depth: int,
    *,
    truncate: bool = False,
    weights: _Array | None = None,
    entrywise: bool = False,
) -> _Data:
    """Read the data once, and keep what a fit needs. With `entrywise`, that is X itself."""
    scale, roots = _split_weights(weights, source)
    entrywise = entrywise or (roots is not None and len(roots) > 1)
    if not entrywise:
        F, weighted, times, seen = _compress(source, scale, depth, truncate)
    if (entrywise or not source.complete) and source.stored:
        raise ValueError(
            "scattered missing entries, weights per entry and the Huber loss need all of X in "
            "memory, not by blocks or as a POD; pass np.array(X) or a part of it to opt_dmd"
        )
    if entrywise or (not source.complete and times is not None):
        (F, seen), times = source.dense(), None
    if entrywise or not source.complete:
        roots = np.ones(F.shape) * (1 if roots is None else roots)
        roots *= (1 if scale is None else scale[:, None]) * (True if seen is None else seen)
        weighted = F
    columns = np.arange(len(t)) if source.kept is None else np.flatnonzero(source.kept)
    order: Any = slice(None)
    if len(columns) < len(t) or np.count_nonzero(t[1:] < t[:-1]):
        order = columns = columns[np.argsort(t[columns], kind="stable")]

    def lift(W: _Array) -> _Array:
        scattered = np.zeros((source.m, W.shape[1]), W.dtype)
        scattered[columns] = W
        product = cast(_Map, times)(scattered)
        product /= source.norm
        return product

    unit = F[:, order] / source.norm
    tail = 1 - _squares(unit) if truncate and times else 0.0
    return _Data(
        source,
        _make_clock(t[order]),
        columns,
        unit,
        unit if weighted is F else weighted[:, order] / source.norm,
        None if roots is None else roots[:, order],
        None if source.complete or seen is None else seen[:, order],
        lift if times else None,
        tail if tail > 1e-13 else 0.0,
    )


# Kernels ====================================================================================================
# All are real, and take C-contiguous arrays with time along the rows, so that each is
# compiled once. They call no BLAS: Numba would use SciPy's, whose threads fight NumPy's.
# `width[j]` is the number of rows of Phi that term j has.


def _kernel(function: Callable[_Args, _Result], inline: str = "never") -> Callable[_Args, _Result]:
    """Compile on first use, with a cache on disk where there is room for one."""
    # Numba names cache files after the function, and imports the module to load them.
    function.__qualname__ = f"{__name__}.{function.__name__}"
    flags = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "inline": inline}
    jit: Any = functools.partial(numba.njit, fastmath={"reassoc", "contract"}, **flags)
    try:
        return cast(Callable[_Args, _Result], jit(cache=__name__ in sys.modules)(function))
    except RuntimeError:  # no writable folder
        return cast(Callable[_Args, _Result], jit(function))


def _inlined(function: Callable[_Args, _Result]) -> Callable[_Args, _Result]:
    """A kernel with one caller, as part of which it is compiled, to shorten the first fit."""
    return _kernel(function, "always")


@_kernel
def _basis(x: _Array, width: _Array, t: _Array, step: float, parts: int, Phi: _Array) -> None:
    """Fill Phi[0] with the rows of the terms, and Phi[1], Phi[2], ... with t times those before.

    Term j is z = exp((x[2j] + i x[2j+1]) t) over its largest modulus, for sorted t. If `step` is not 0,
    t is even, and each z is the product of two out of 2 sqrt(m) exponentials, at no loss of accuracy.
    """
    m, row = len(t), 0
    run = int(math.sqrt(m)) if step else 1
    turns = np.empty((2, run))
    for j in range(len(width)):
        rate, omega, last = x[2 * j], x[2 * j + 1], row + width[j] - 1
        peak, real, imag = t[m - 1] if rate > 0 else t[0], Phi[0, row], Phi[0, last]
        for k in range(run):
            size = math.exp(min(rate * k * step, 700.0))
            turns[0, k], turns[1, k] = size * math.cos(omega * k * step), size * math.sin(omega * k * step)
        for start in range(0, m, run):
            size = math.exp(rate * (t[start] - peak))
            re0, im0 = size * math.cos(omega * t[start]), size * math.sin(omega * t[start])
            for k in range(min(run, m - start)):
                at = np.uint64(start + k)  # unsigned indices let the loop be vectorized
                re, im = re0 * turns[0, k] - im0 * turns[1, k], re0 * turns[1, k] + im0 * turns[0, k]
                im *= abs(im) > 2e-15 * abs(omega * t[at] * re)  # sin(k pi) is not a row
                normal = abs(re) + abs(im) > 1e-100  # subnormal numbers are slow
                imag[at], real[at] = normal * im, normal * re
        for order in range(len(Phi)):
            for i in range(m if order else 0):
                Phi[order, last, i] = Phi[order - 1, last, i] * t[i]
                Phi[order, row, i] = Phi[order - 1, row, i] * t[i]
            for i in range(m * (parts - 1)):
                Phi[order, row, m + i], Phi[order, last, m + i] = Phi[order, last, i], -Phi[order, row, i]
        row = last + 1


@_kernel
def _inner(A: _Array, B: _Array) -> _Array:
    """A B', two rows of each at a time."""
    product = np.empty((len(A), len(B)))
    for p in range(0, len(A), 2):
        q = min(p + 1, len(A) - 1)
        for j in range(0, len(B), 2):
            k = min(j + 1, len(B) - 1)
            pj = pk = qj = qk = 0.0
            for i in range(A.shape[1]):
                pj, pk = pj + A[p, i] * B[j, i], pk + A[p, i] * B[k, i]
                qj, qk = qj + A[q, i] * B[j, i], qk + A[q, i] * B[k, i]
            product[p, j], product[p, k], product[q, j], product[q, k] = pj, pk, qj, qk
    return product


@_kernel
def _deflate(A: _Array, Q: _Array) -> _Array:
    """Overwrite A with A - A Q'Q, and return A Q'."""
    Y = _inner(A, Q)
    for p in range(len(A)):
        for j in range(0, len(Q), 2):
            k = min(j + 1, len(Q) - 1)
            first, second = Y[p, j], Y[p, k] * (k - j)
            for i in range(A.shape[1]):
                A[p, i] -= first * Q[j, i] + second * Q[k, i]
    return Y


@_kernel
def _transpose(A: _Array) -> _Array:
    flipped = np.empty((A.shape[1], A.shape[0]))
    for j in range(A.shape[0]):
        for i in range(A.shape[1]):
            flipped[i, j] = A[j, i]
    return flipped


@_kernel
def _orthonormalize(Q: _Array) -> _Array:
    """Overwrite Phi with Q, where Phi = L Q, by Gram-Schmidt, and return the triangle L.

    A row that loses half of its energy is treated twice. One that depends on those above it becomes zero,
    and infinity in L zeroes its coefficient.
    """
    L = np.empty((len(Q), len(Q)))
    for j in range(len(Q)):
        row = Q[j : j + 1]
        whole = left = _inner(row, row)[0, 0]
        for k in range(len(Q)):
            L[j, k] = 0
        for _ in range(2):
            overlaps, left = _deflate(row, Q[:j]), _inner(row, row)[0, 0]
            for k in range(j):
                L[j, k] += overlaps[0, k]
            if left > whole / 2:
                break
        L[j, j] = norm = math.sqrt(left) if left > 1e-24 * whole + 1e-280 else math.inf
        for i in range(Q.shape[1]):
            Q[j, i] /= norm
    return L


@_kernel
def _back_substitute(Y: _Array, L: _Array) -> _Array:
    """Overwrite Y with Y inv(L)."""
    for p in range(len(Y)):
        for j in range(len(L) - 1, -1, -1):
            value = Y[p, j] = Y[p, j] / L[j, j]
            for k in range(j):
                Y[p, k] -= value * L[j, k]
    return Y


@_inlined
def _derivative_products(D: _Array, q: int, Q: _Array, L: _Array, P: _Array, B: _Array) -> Any:
    """The small matrices E E', B'B, C B, C C', T and W, overwriting D[:q] with E.

    The other rows of D, if any, are second derivatives, and give further rows of C B.
    """
    E, inverse = D[:q], np.empty((len(L), len(L)))
    T = _back_substitute(_deflate(E, Q), L)
    for i in range(inverse.size):
        inverse[i // len(L), i % len(L)] = i % (len(L) + 1) == 0
    C, B, inverse = _inner(D, P), _transpose(B), _transpose(_back_substitute(inverse, L))
    return _inner(E, E), _inner(B, B), _inner(C, B), _inner(C[:q], C[:q]), T, _inner(inverse, inverse)


@_inlined
def _assemble(products: Any, links: _Array, gradient: _Array, matrices: _Array) -> None:
    """Add to the gradient, and to Kaufman's matrix, Golub and Pereyra's and the Hessian."""
    EE, BB, CB, CC, T, W = products
    for a in range(len(links)):
        j, d, k, c = links[a, 0], links[a, 1], links[a, 2], links[a, 3]
        gradient[k] -= c * CB[d, j]
        for b in range(len(links)):
            J, e, K, sign = links[b, 0], links[b, 1], links[b, 2], c * links[b, 3]
            G1, G2 = BB[j, J] * EE[d, e], W[j, J] * CC[d, e]
            S = CB[len(EE) + e, j] if d == J and len(CB) > len(EE) else 0.0
            matrices[0, k, K] += sign * G1
            matrices[1, k, K] += sign * (G1 + G2)
            matrices[2, k, K] += sign * (G1 - G2 + T[d, J] * CB[e, j] + T[e, j] * CB[d, J] - S)


@_kernel
def _linearize(x: _Array, rows: _Array, q: int, links: _Array, weights: _Array, out: Any) -> float:
    """Project the data onto the weighted Phi and differentiate. `rows` is [Phi; D], q of D first-order.

    `weights` has one row for all channels, or one for each. `out` is (B, P, worth, gradient, matrices) of a
    `_Point`, with the data in P and zeros elsewhere. Returns the sum over links of |x[k] B[:, j] D[d]|^2.
    """
    B, P, worth, gradient, matrices = out
    r, channels, sensitivity = B.shape[1], len(P) // len(weights), 0.0
    scaled, norms = np.empty(rows.shape), np.empty((1, len(rows)))[0]
    for g in range(len(weights)):
        for j in range(len(rows)):
            square = 0.0
            for i in range(rows.shape[1]):
                value = scaled[j, i] = rows[j, i] * weights[g, i]
                square += value * value
            norms[j] = square
        Q, misfit = scaled[:r], P[g * channels : (g + 1) * channels]
        L = _orthonormalize(Q)
        coefficients = _back_substitute(_deflate(misfit, Q), L)
        products = _derivative_products(scaled[r:], q, Q, L, misfit, coefficients)
        _assemble(products, links, gradient, matrices)
        BB, W = products[1], products[5]
        for a in range(len(links)):
            j, value = links[a, 0], x[links[a, 2]]
            sensitivity += value * value * BB[j, j] * norms[r + links[a, 1]]
        for j in range(r):
            for p in range(channels):
                B[g * channels + p, j] = coefficients[p, j]
            if BB[j, j] > 0:
                k = min(j + 1, r - 1)
                slope, alone = W[j, k] / W[j, j], BB[j, j] / W[j, j]
                more = (BB[k, k] - slope * (2 * BB[j, k] - slope * BB[j, j])) / (W[k, k] - slope * W[j, k])
                worth[0, j] += BB[j, j] * norms[j]
                worth[1, j] += alone
                worth[2, j] += alone + (more if 0 < more < math.inf else 0.0)
    return sensitivity


@_kernel
def _sweep(A: _Array, k: int) -> None:
    """Sweep the symmetric A on pivot k. Sweeping a block turns it into minus its inverse."""
    pivot = 1 / A[k, k]
    for i in range(len(A)):
        if i != k:
            factor = A[i, k] * pivot
            for j in range(len(A)):
                A[i, j] -= factor * A[k, j]
            A[i, k] = factor
    for j in range(len(A)):
        A[k, j] *= pivot
    A[k, k] = -pivot


@_kernel
def _bounded_step(model: Any, share: float, damping: float, new: _Array) -> tuple[float, float]:
    """Minimize 2 g'd + d'(M + damping diag(G)) d, where M = G + share (N - G), for x + d within limits.

    A term moves by at most `reach` plus half its rate. The step heads for the minimum; a parameter that
    meets its limit stays there, and the others turn to their new minimum. Puts x + d in `new`. Returns the
    gain that M predicts (NaN unless it is positive definite), and the damping that would halve the step.
    `model` is (x, limits, reach, g, G, N).
    """
    x, limits, reach, g, G, N = model
    n = len(x)
    A, work = np.empty((n + 1, n + 1)), np.empty((4, n))
    low, high, d, free = work[0], work[1], work[2], work[3]
    for i in range(n):
        new[i], d[i], radius = x[i], 0.0, reach + abs(x[i - i % 2]) / 2
        low[i], high[i] = max(limits[0, i], x[i] - radius), min(limits[1, i], x[i] + radius)
        free[i] = (G[i, i] > 1e-200) & ((x[i] > low[i]) | (g[i] < 0)) & ((x[i] < high[i]) | (g[i] > 0))
        for j in range(n):
            A[i, j] = G[i, j] + share * (N[i, j] - G[i, j])
        A[i, i] += (damping + 1e-14) * G[i, i]
        A[i, n] = A[n, i] = A[n, n] = -g[i]
    for i in range(n):
        if free[i]:
            if not A[i, i] > 0:
                return math.nan, 0.0
            _sweep(A, i)  # the last column becomes the minimum over the free parameters
    k = n
    while k >= 0:
        fraction, k, wall = 1.0, -1, 0.0
        for i in range(n):
            limit = high[i] if A[i, n] > d[i] else low[i]
            if free[i] * abs(A[i, n] - d[i]) * fraction > abs(limit - x[i] - d[i]):
                fraction, k, wall = abs((limit - x[i] - d[i]) / (A[i, n] - d[i])), i, limit
        for i in range(n):
            if free[i]:
                d[i] += fraction * (A[i, n] - d[i])
                new[i] = wall if i == k else min(max(x[i] + d[i], low[i]), high[i])
        if k >= 0:
            free[k], A[k, n] = 0, A[k, n] - d[k]
            _sweep(A, abs(k))
    slope = bend = length = 0.0
    for i in range(n):
        slope, length = slope - g[i] * d[i], length + G[i, i] * d[i] * d[i]
        for j in range(n):
            bend += d[i] * (G[i, j] + share * (N[i, j] - G[i, j])) * d[j]
    return 2 * slope - bend, slope / (length + 1e-300)


@_kernel
def _spread(rows: _Array, z: _Array, position: _Array, grid: _Array) -> None:
    """Add rows * z, at real positions, to a periodic grid, spread over 12 cells by exp(-pi x^2 / 8)."""
    for i in range(len(z)):
        cell = math.floor(position[i]) - 5
        x = cell - position[i]
        height, ratio = math.exp(-math.pi / 8 * x * x), math.exp(-math.pi / 8 * (2 * x + 1))
        cell %= len(grid)
        for _ in range(12):
            re, im = z[i].real * height, z[i].imag * height
            for p in range(rows.shape[1]):
                grid[cell, p] += complex(rows[i, p] * re, rows[i, p] * im)
            cell = cell + 1 if cell + 1 < len(grid) else 0
            height, ratio = height * ratio, ratio * math.exp(-math.pi / 4)


def _rows(
    alpha: _Array, clock: _Clock, width: _Array | None = None, parts: int = 1, orders: int = 1
) -> _Array:
    """The rows of `_basis`, stacked; by default, Re z and Im z for each alpha."""
    width = np.array([2] * len(alpha), np.int64) if width is None else width
    Phi = np.empty((orders, sum(width.tolist()), parts * len(clock.t)))
    _basis(alpha.view(float), width, clock.t, clock.step, parts, Phi)
    return Phi.reshape(-1, Phi.shape[2])


def _gram(A: _Array) -> _Array:
    """The inner products of the rows of A. On a few long ones, the kernel is faster than the BLAS."""
    if A.size <= 2000:
        return A.dot(A.conj().T)
    return _inner(A, A) if len(A) <= 8 and A.dtype == float and A.flags.carray else A @ A.conj().T


def _complex(rows: _Array) -> _Array:
    """Each z from its rows Re z and Im z."""
    return rows[::2] + 1j * rows[1::2]


def _link_block(row: int, derivative: int, parameter: int, width: int, split: int) -> list[tuple[int, ...]]:
    """Links of a term with `width` rows to a parameter of `split` real parts; Im alpha swaps the rows."""
    cases = itertools.product(range(width), range(split))
    return [(row + k, derivative + (k ^ im), parameter + im, 1 - 2 * im * (1 - k)) for k, im in cases]


@functools.lru_cache(maxsize=256)
def _exponential_links(*width: int) -> _Array:
    rows = itertools.accumulate(width, initial=0)
    blocks = [_link_block(row, row, 2 * j, w, w) for j, (w, row) in enumerate(zip(width, rows, strict=False))]
    return np.array([link for block in blocks for link in block], np.int64).reshape(-1, 4)


# Solver =====================================================================================================


@dataclass(slots=True)
class _Point:
    """A separable problem with data of norm 1, linearized at the real parameters x."""

    x: _Array
    limits: _Array  # lower and upper, of x
    width: _Array  # of each exponential term, whose parameters are Re alpha and Im alpha
    cost: float
    swell: float  # by which rounding errors in x and Phi are magnified: large if terms cancel
    noise: float  # the rounding error of the cost
    B: _Array
    P: _Array
    worth: _Array  # of each row: its energy, and the rise in cost without it, and without the next one too
    gradient: _Array
    matrices: _Array

    @property
    def alpha(self) -> _Array:
        return self.x.view(complex)

    @property
    def rows(self) -> int:
        return self.B.shape[1]


def _make_point(
    x: _Array, limits: _Array, width: _Array, rows: _Array, r: int, links: _Array, H: _Array, weights: _Array
) -> _Point:
    """Run `_linearize` on r rows of Phi and their derivatives, which for exponentials are of two orders."""
    P, worth, q = H.copy(), np.zeros((3, r)), r if len(width) else len(rows) - r
    out = np.zeros((len(H), r)), P, worth, np.zeros(len(x)), np.zeros((3, len(x), len(x)))
    sensitivity, energy = _linearize(x, rows, q, links, weights, out), 1 + sum(worth[0].tolist())
    cost, swell = _squares(P), math.sqrt(energy + sensitivity)
    along = energy**0.5 + 4 * swell / P.shape[1] ** 0.5  # the part of the rounding errors that lies along P
    noise = (4 * _EPS * swell) ** 2 + 2 * _EPS * math.sqrt(cost) * along
    return _Point(x, limits, width, cost, swell, noise, *out)


def _safe(new: _Point, old: _Point) -> bool:
    """Whether the terms of a new point cancel tolerably, or no more than those of the old one."""
    return new.swell <= max(_MAX_SWELL, old.swell)


class _Descent(NamedTuple):
    point: _Point
    converged: bool
    iterations: int
    message: str


# The matrices of `_assemble` to use far from a minimum, and near it.
_MATRICES = {"kaufman": (0, 0), "full": (1, 1), "auto": (0, 2)}
_STATIONARY = "Converged: the fit is stationary to the tolerance."
_EXHAUSTED = "Converged: the fit is stationary to working precision."
_STALLED = "Not converged: no step lowers the residual, although the gradient is not zero."
_OUT_OF_STEPS = "Not converged: max_iter steps were taken; raise it to go on."


def _propose(point: _Point, matrices: tuple[int, int], damping: float) -> tuple[_Array, float, float]:
    """The step of `_bounded_step` with the best matrix that is positive definite."""
    reach = 2.0 if len(point.width) else math.inf  # changes an exponential by about its own size
    far, near = point.matrices[matrices[0]], point.matrices[matrices[1]]
    model, x = (point.x, point.limits, reach, point.gradient, far, near), point.x.copy()
    while math.isnan((step := _bounded_step(model, 0.0, damping, x))[0]) and damping < 1:
        damping = 100 * damping + 1e-12  # the matrix is singular, up to rounding
    if step[0] < 0.1 * point.cost and matrices[0] != matrices[1]:  # near a minimum
        for share in 1.0, 0.8, 0.5:
            if (newton := _bounded_step(model, share, damping, y := x.copy()))[0] >= 0:
                return y, newton[0], newton[1]
    return x, step[0], step[1]


def _descend(
    evaluate: Callable[[_Array], _Point | None],
    point: _Point,
    matrices: tuple[int, int],
    tol: float,
    max_iter: int,
) -> _Descent:
    """Levenberg-Marquardt, for `opt_dmd` and `varpro` alike.

    A point is stationary if the undamped step, within the bounds, would change the
    misfit P by less than tol |P|. That is a test of angles, whatever the noise level.
    `evaluate` may return None to reject a step.
    """
    damping = 0.0
    for iteration in itertools.count():
        x, gain, stiffness = _propose(point, matrices, 0.0)
        if gain <= tol**2 * point.cost:
            return _Descent(point, True, iteration, _STATIONARY)
        if gain <= point.noise:  # the step is sound, but too small for the cost to confirm
            last = evaluate(x) if iteration < max_iter else None
            if last and last.cost <= point.cost + point.noise:
                return _Descent(last, True, iteration + 1, _EXHAUSTED)
            return _Descent(point, True, iteration, _EXHAUSTED)
        if iteration == max_iter:
            break
        while True:
            if damping:
                x, gain, stiffness = _propose(point, matrices, damping)
            trial = evaluate(x) if gain > 0 else None
            drop = point.cost - trial.cost if trial and _safe(trial, point) else -math.inf
            if drop > gain / 2:
                damping /= 5
            elif drop < gain / 4:
                damping = 2 * damping + max(2 * stiffness, 1e-14)
            if trial and drop > 0:
                point = trial
                break
            if not gain > point.noise:
                flat = _propose(point, matrices, 1.0)[1] <= 1e-9 * point.cost + 100 * point.noise
                return _Descent(point, flat, iteration, _EXHAUSTED if flat else _STALLED)
    return _Descent(point, False, max_iter, _OUT_OF_STEPS)


@dataclass(slots=True)
class _Problem:
    """An exponential fit, in scaled time, to weighted real data H of norm 1."""

    H: _Array
    weights: _Array  # of Phi: one row, or one for each row of H
    clock: _Clock
    parts: int  # 1 for conjugate pairs; 2 for complex data, as [Re X, Im X]
    fixed: _Terms  # which lead every set of terms
    growth: _Range
    band: _Range  # of |Im alpha|
    options: _Options
    channels: int  # that H stands for
    source: _Source  # for its precision, and whether to report progress
    uniform: bool  # the weights are all the same

    def evaluate(self, alpha: _Array, width: _Array) -> _Point:
        """The point nearest to these terms that meets the bounds."""
        box: list[float] = []
        fixed, nyquist = len(self.fixed[0]), self.clock.nyquist
        for j, (a, rows) in enumerate(zip(alpha.tolist(), width.tolist(), strict=True)):
            low, high = self.band
            if self.parts == 1 and max(low, abs(a.imag)) < nyquist + 1e-4:
                high = max(min(high, nyquist - 1e-4), low)  # there, Im z would be round-off
            band = (-high, high) if not low else (low, high) if a.imag >= 0 else (-high, -low)
            for x, limits, free in (
                (a.real, self.growth, j >= fixed),
                (a.imag, band, j >= fixed and rows == 2),
            ):
                box += (min(max(x, limits[0]), limits[1]), *limits) if free else (x, x, x)
        table = np.array(box, float).reshape(-1, 3).T.copy()
        return self._at(table[0], table[1:], width)

    def _at(self, x: _Array, limits: _Array, width: _Array) -> _Point:
        rows, links = _rows(x, self.clock, width, self.parts, 3), _exponential_links(*width.tolist())
        return _make_point(x, limits, width, rows, len(rows) // 3, links, self.H, self.weights)

    def basis(self, point: _Point) -> _Array:
        return _rows(point.x, self.clock, point.width, self.parts)

    def descend(self, point: _Point, tol: float, max_iter: int) -> _Descent:
        matrices, steps = _MATRICES[self.options.jacobian], min(max_iter, self.options.max_iter)
        return _descend(lambda x: self._at(x, point.limits, point.width), point, matrices, tol, steps)

    def relax(
        self, point: _Point, drop: Sequence[int] = (), add: Sequence[complex] = (), width: int = 2
    ) -> _Point:
        """A short descent from the terms of a point, without some and with others of one width."""
        keep = [j for j in range(len(point.width)) if j not in drop]
        alpha = np.concatenate([point.alpha[keep], np.array(add, complex)])
        widths = np.concatenate([point.width[keep], np.full(len(add), width, np.int64)])
        return self.descend(self.evaluate(alpha, widths), 1e-2, 8).point

    def reweighted(self, factors: _Array) -> "_Problem":
        """The problem with further weights. Coefficients keep their units."""
        factors = factors / (_norm(self.H * factors) or 1)
        return replace(self, H=self.H * factors, weights=self.weights * factors, uniform=False)

    def shrunk(self, point: _Point, factors: _Array) -> "_Problem":
        """The problem whose data are nearer to the model at a point: their misfit is multiplied."""
        model = self.weights * (point.B @ self.basis(point))
        return replace(self, H=model + factors * (self.H - model))

    def floor(self, point: _Point) -> float:
        """The cost that the rounding of data and times would explain."""
        blur = self.clock.blur * max(map(abs, point.x.tolist()), default=0)
        return (2 * self.source.precision + blur) ** 2 + 25 * point.noise

    def freedom(self, point: _Point) -> int:
        """Degrees of freedom of the misfit."""
        entries = np.count_nonzero(self.weights) * (self.channels if len(self.weights) == 1 else 1)
        return int(entries - point.rows * self.channels - sum(map(operator.lt, *point.limits.tolist())))

    @property
    def profile(self) -> _Array:
        """A weight for each column of H; with `levels`, an outer product close to `weights`."""
        return self.weights[0] if len(self.weights) == 1 else np.sqrt(np.mean(self.weights**2, axis=0))

    @property
    def levels(self) -> _Array:
        return np.linalg.norm(self.weights, axis=1, keepdims=True) / _norm(self.profile) + 1e-150

    @property
    def rigid(self) -> bool:
        """Whether the bounds leave room for one real eigenvalue at most, in a model of pairs."""
        return self.parts == 1 and (self.band[0] > 0 or self.growth[0] == self.growth[1])


def _better(new: _Point, old: _Point) -> bool:
    return _safe(new, old) and new.cost + new.noise < (1 - 1e-6) * old.cost - old.noise


def _cross(problem: _Problem, point: _Point) -> _Point:
    """Carry a descent through a double real eigenvalue, where two rates become a pair or the reverse."""
    if problem.parts == 2 or problem.rigid:
        return point
    x, groups, rates = point.x.tolist(), [], []
    for j in range(len(problem.fixed[0]), len(point.width)):
        if point.width.item(j) == 2:
            groups.append(([j], x[2 * j], abs(x[2 * j + 1])))
        elif problem.band[1] and not x[2 * j + 1]:
            rates.append((x[2 * j], j))
    for (a, j), (b, k) in itertools.pairwise(sorted(rates)):
        groups.append(([j, k], (a + b) / 2, (b - a) / 2))
    for members, rate, gap in groups:
        if gap < (offset := 0.5 + abs(rate) / 5):
            new = [rate + 1j * offset] if len(members) == 2 else [rate - offset, rate + offset]
            trial = problem.descend(problem.relax(point, members, new, len(members)), 1e-4, 30).point
            if _better(trial, point):
                return _cross(problem, trial)
    return point


def _refine(problem: _Problem, point: _Point) -> _Point:
    """Descend until the cost is known well enough to compare fits."""
    return _cross(problem, problem.descend(point, 1e-4, 30).point)


def _unalias(problem: _Problem, point: _Point) -> _Point:
    """Move frequencies into the Nyquist band, where the bounds and the data allow it."""
    x = point.x.tolist()
    for j in range(len(problem.fixed[0]), len(point.width)):
        folded = math.remainder(x[2 * j + 1], 2 * problem.clock.nyquist)
        if abs(folded) >= problem.band[0] and point.width[j] == 2:
            x[2 * j + 1] = folded
    if x == point.x.tolist():
        return point
    trial = problem.descend(problem.evaluate(np.array(x).view(complex), point.width), 1e-4, 30).point
    return trial if trial.cost <= 1.001 * point.cost + problem.floor(point) else point


def _huber_weights(problem: _Problem, point: _Point | None = None) -> _Array:
    """min(1, c / |misfit|), where c is twice the median misfit: 1.345 sigma for normal noise.

    Before there is a fit, the misfit is that of each channel's median.
    """
    H, seen, shape = problem.H, problem.weights > 0, (len(problem.H), problem.parts, -1)
    if point:
        model = point.B @ problem.basis(point)
    else:
        values = np.where(seen | ~seen.any(axis=1, keepdims=True), H / (problem.weights + ~seen), np.nan)
        model = np.nanmedian(values.reshape(shape), axis=2).repeat(len(problem.clock.t), axis=1)
    size = np.tile(np.hypot.reduce(abs(H - problem.weights * model).reshape(shape), axis=1), problem.parts)
    informative = size[seen & H.any(axis=1, keepdims=True) & (size > 0 if point is None else True)]
    rounding = 1e-12 * (abs(problem.weights * model).mean() or np.median(abs(H[H != 0]))) + 1e-300
    threshold = max(2 * np.median(informative) if informative.size else 0, rounding)
    return threshold / np.maximum(size, threshold)


def _discount(problem: _Problem, point: _Point) -> tuple[_Problem, _Point]:
    """The problem under the squares of Huber's weights, where gross errors hardly count, and its fit."""
    for _ in range(3):
        working = problem.reweighted(_huber_weights(problem, point))
        point = working.relax(point)
    return working, _refine(working, point)


def _minimize(problem: _Problem, point: _Point, huber: _Array | None) -> tuple[_Descent, _Array | None]:
    """The last descent. Given first Huber weights, reweight until they settle, and return the last."""
    tol, max_iter = problem.options.tol, problem.options.max_iter
    if huber is None:
        return problem.descend(point, tol, max_iter), None
    point = problem.reweighted(huber).evaluate(point.alpha, point.width)
    for iteration in range(1, max_iter + 1):
        least, previous = np.maximum(huber, 1e-6), huber  # a wilder value is drawn in, at the same pull
        weighted = problem.shrunk(point, huber / least).reweighted(np.sqrt(least))
        point = weighted.descend(weighted.evaluate(point.alpha, point.width), tol, 1).point
        huber = _huber_weights(problem, point)
        if _squares(point.P * (huber / previous - 1)) <= 1e4 * tol**2 * point.cost + 1e-26 * point.swell**2:
            return weighted.descend(point, tol, max_iter)._replace(iterations=iteration), previous
    return _Descent(point, False, max_iter, _OUT_OF_STEPS), huber


# Search =====================================================================================================


class _Candidate(NamedTuple):
    gain: float  # by which the term would lower the cost, the others staying as they are
    alpha: complex
    width: int


def _fourier(columns: _Array, z: _Array, t: _Array, omega: _Array) -> _Array:
    """S[k, p] = sum(columns[:, p] z exp(i omega[k] t)), for even omega and any t, to about five digits.

    A Gaussian spreads the samples onto a grid for the FFT, which is then divided by the Gaussian's transform.
    """
    count = len(omega)
    size = min(c << max(math.ceil(math.log2(2 * count / c)), 3) for c in (2, 3, 5))
    k, grid = np.arange(count) - count // 2, np.zeros((size, columns.shape[1]), complex)
    position = t * ((omega[1] - omega[0]) * size / (2 * np.pi))
    _spread(np.ascontiguousarray(columns), z * np.exp(1j * omega[count // 2] * t), position, grid)
    S = np.fft.ifft(grid, axis=0, norm="forward").take(k, axis=0)
    S *= np.exp(8 * np.pi / size**2 * k[:, None] ** 2) / math.sqrt(8)
    return S


def _pair_gains(columns: _Array, sides: _Array, z: _Array, t: _Array, omega: _Array) -> _Array:
    """For each omega, the gain from adding the rows Re y and Im y, where y = z exp(i omega t).

    `columns` is [P' Q'], and the two columns of `sides` mark which is which. Once Q is projected out of y,
    the Gram matrix of its two rows follows from a = sum |y|^2 and b = sum y^2.
    """
    power, square = np.zeros((len(omega), 2)), np.zeros((len(omega), 2), complex)
    for start in range(0, len(sides), batch := max(1, _BLOCK // 8 // len(omega))):
        S, side = _fourier(columns[:, start : start + batch], z, t, omega), sides[start : start + batch]
        power += (S.real**2 + S.imag**2) @ side
        square += (S * S) @ side
    whole = _squares(z)
    a = np.maximum(whole - power[:, 1], 0) + (1e-4 * whole + 1e-300)  # covers the FFT's error
    b = _fourier(np.ones((len(t), 1)), z * z, t, 2 * omega)[:, 0] - square[:, 1]
    ratio = b / np.maximum(a, 1.0001 * abs(b))
    return 2 * (power[:, 0] - (ratio.conj() * square[:, 0]).real) / (a * (1 - abs(ratio) ** 2))


def _rates(problem: _Problem, first: float, ratio: float) -> list[float]:
    """0 and a geometric ladder of growth and decay rates, within the bounds, the mildest first."""
    low, high = problem.growth
    ladder = [first * ratio**k for k in range(int(math.log(max(-low, high, 9) / first, ratio)) + 1)]
    return sorted({min(max(rate, low), high) for rate in [0.0, *ladder, *(-x for x in ladder)]}, key=abs)


def _band(problem: _Problem, window: slice = slice(None), length: float = 1.0) -> _Range:
    """The range of |Im alpha| to scan, for a term that reaches a window of the times, of a given length."""
    (low, high), nyquist = problem.band, problem.clock.nyquist
    if high < math.inf:
        return low, high
    if not problem.clock.step:
        gaps = np.diff(problem.clock.t[window])
        gaps = np.sort(gaps[gaps > 0])
        nyquist = nyquist if nyquist < math.inf else math.pi / min(gaps[len(gaps) // 2], gaps.mean())
        nyquist = min(nyquist, 32 * math.pi * len(gaps) / length)
    return low, nyquist if low < nyquist else low + nyquist


def _grids(low: float, high: float, length: float, m: int) -> Iterator[_Array]:
    """Frequencies, four to a Fourier bin, in pieces of bounded size with a point beyond either end."""
    steps, piece = math.ceil(abs(high - low) * length / (math.pi / 2)) + 1, max(2**15, m)
    for start in range(0, steps, piece):
        yield low + np.arange(start - 1, min(start + piece, steps) + 1) * ((high - low) / max(steps - 1, 1))


def _strips(problem: _Problem) -> Iterator[tuple[float, slice, _Array]]:
    """Cover the allowed eigenvalues by (a rate, the samples that it reaches, frequencies).

    A steep exponential reaches few samples and has a broad spectrum, so all rates together cost about as
    much as five Fourier transforms of the whole record.
    """
    t = problem.clock.t
    for count, rate in enumerate(_rates(problem, 3, 3)):
        length = min(1, 5 / abs(rate)) if rate else 1
        start, stop = np.searchsorted(t, 1 - length), np.searchsorted(t, length, "right")
        window = slice(start, None) if rate > 0 else slice(stop)
        if len(t[window]) < 4 or t[window][0] == t[window][-1]:
            if count:
                continue
            window, length = slice(None), 1
        low, high = _band(problem, window, length)
        for sign in (1, -1)[: problem.parts]:
            yield from ((rate, window, omega) for omega in _grids(sign * low, sign * high, length, len(t)))


def _peaks(omega: _Array, gains: _Array, count: int) -> Iterator[tuple[float, float]]:
    """Place and height of the highest peaks, each from a parabola through three points."""
    left, middle, right = gains[:-2], gains[1:-1], gains[2:]
    k = np.union1d(np.flatnonzero((middle >= left) & (middle >= right)), [0, len(middle) - 1])
    slope, bend = right[k] - left[k], 2 * middle[k] - left[k] - right[k]
    shift = slope / (2 * bend + 1e-300) * ((k > 0) & (k < len(middle) - 1))
    heights, places = middle[k] + shift * slope / 4, omega[k + 1] + shift * (omega[1] - omega[0])
    return ((places[j], heights[j]) for j in np.argsort(-heights)[:count])


def _alike(a: complex, b: complex) -> bool:
    """Whether two exponentials are so close that descents from them will meet."""
    return abs(a - b) < 3.2 + 0.55 * (abs(a.real) + abs(b.real))


def _gain_maps(problem: _Problem, P: _Array, Q: _Array) -> Iterator[tuple[float, _Array, _Array]]:
    """For each strip: its rate, its frequencies, and the gain from a term of two rows at each."""
    m, profile = len(problem.clock.t), problem.profile
    columns = np.vstack([P, Q]).T.reshape(problem.parts, m, -1).copy()
    sides = np.repeat(np.eye(2), [len(P), len(Q)], axis=0)
    for rate, window, omega in _strips(problem):
        t = problem.clock.t[window]
        z = profile[:m][window] * np.exp(rate * (t - t[-1 if rate > 0 else 0])) + 0j
        if problem.parts == 2:
            z, t = np.append(z, -1j * z), np.append(t, t)
        yield rate, omega, _pair_gains(columns[:, window].reshape(len(t), -1), sides, z, t, omega)


def _scan_pairs(problem: _Problem, P: _Array, Q: _Array, count: int) -> list[_Candidate]:
    """The `count` best distinct terms of two rows."""
    nyquist, found = problem.clock.nyquist, []
    for rate, omega, gains in _gain_maps(problem, P, Q):
        for place, gain in _peaks(omega, gains, count):
            if problem.parts == 1:  # at either end of the Nyquist band, a pair would have one row only
                place = nyquist - 0.5 if abs(place - nyquist) < 0.5 else max(place, 0.5)
            found.append(_Candidate(gain, complex(rate, place), 2))
    distinct: list[_Candidate] = []
    for candidate in sorted(found, key=lambda candidate: -candidate.gain):
        if len(distinct) < count and not any(_alike(candidate.alpha, other.alpha) for other in distinct):
            distinct.append(candidate)
    return distinct


def _scan_singles(problem: _Problem, point: _Point, P: _Array, Q: _Array) -> Iterator[_Candidate]:
    """The best real rate, and the best one that changes sign at every step, if that stands out."""
    rates = np.array(_rates(problem, 0.5, 1.6))
    for omega in 0, problem.clock.nyquist:
        if problem.band[0] <= omega <= problem.band[1] and omega < math.inf:
            gains = []
            for alpha in np.array_split(rates + 1j * omega, 1 + len(rates) * P.shape[1] * 4 // _BLOCK):
                E = _rows(alpha, problem.clock, np.ones(len(alpha), np.int64)) * problem.profile
                within = (_deflate(E, Q) ** 2).sum(axis=1)
                gains += list(((E @ P.T) ** 2).sum(axis=1) / ((E**2).sum(axis=1) + 1e-20 * within + 1e-300))
            k = int(np.argmax(gains))
            if not omega or _stands_out(problem, point, point.cost - gains[k], 1):
                yield _Candidate(gains[k], rates[k] + 1j * omega, 1)


def _unexplained(problem: _Problem, point: _Point) -> tuple[_Array, _Array]:
    """The misfit P and the orthonormal rows Q of a point, for one row of weights."""
    P, Q = point.P, problem.basis(point) * problem.profile
    _orthonormalize(Q)
    if len(problem.weights) > 1:  # channels differ in their weights, and Q is for their average
        P = P * problem.weights / (problem.levels * problem.profile + 1e-300)
    return P, Q


def _joint_gains(E: _Array, P: _Array) -> _Array:
    """The gain from adding any two terms at once, where each has two orthonormal rows of E.

    With Y = E P' and C = Eb Ea', term b adds tr(R' inv(I - C C') R) to term a, where R = Yb - C Ya.
    """
    n, Y = len(E) // 2, E @ P.T
    times = functools.partial(np.einsum, "ij...,kj...->ik...")  # A B', for 2 x 2 matrices on the first axes
    C, YY = ((A @ A.T).reshape(n, 2, n, 2).transpose(1, 3, 0, 2) for A in (E, Y))
    own, mixed = np.einsum("ijaa->ija", YY), times(C, YY)
    RR = own[..., None] - mixed - mixed.swapaxes(0, 1) + times(times(C, own[:, :, None]), C)
    (a, b), (_, d) = (1 + 1e-6) * np.eye(2)[..., None, None] - times(C, C)
    return np.asarray(np.trace(own) + (d * RR[0, 0] + a * RR[1, 1] - 2 * b * RR[0, 1]) / (a * d - b * b))


def _scan_couples(problem: _Problem, point: _Point, count: int) -> Iterator[list[complex]]:
    """Distinct couples of terms that gain most together, out of the mild ones that gain most alone."""
    (P, Q), rate = _unexplained(problem, point), _rates(problem, 3, 3)[0]
    maps = itertools.takewhile(lambda strip: strip[0] == rate, _gain_maps(problem, P, Q))
    omega, gains = np.hstack([(omega[1:-1], gains[1:-1]) for _, omega, gains in maps])
    alpha = rate + 1j * omega[np.argsort(-gains)[: min(128, 2 + 2 * _BLOCK // P.shape[1])]]
    E = _rows(alpha, problem.clock, parts=problem.parts) * problem.profile
    _deflate(E, Q)
    for k in range(0, len(E), 2):
        _orthonormalize(E[k : k + 2])
    gains = _joint_gains(E, P)
    for _ in range(count):
        couple = alpha[list(divmod(int(np.argmax(gains)), len(alpha)))]
        yield couple.tolist()
        alike = np.outer(*(abs(alpha - member) < 3.2 for member in couple))
        gains[alike | alike.T] = 0


def _scan(problem: _Problem, point: _Point, room: int, count: int = 1) -> list[_Candidate]:
    """Terms that could fill part of `room` rows, the best gain per row first."""
    P, Q = _unexplained(problem, point)
    found = _scan_pairs(problem, P, Q, count) if room > 1 and (problem.parts == 2 or problem.band[1]) else []
    if problem.parts == 1 and (not problem.rigid or room % 2 or not found):
        found += _scan_singles(problem, point, P, Q)
    return sorted(found, key=lambda candidate: -candidate.gain / candidate.width)


def _stands_out(problem: _Problem, point: _Point, cost: float, rows: int, P: _Array | None = None) -> bool:
    """Whether white noise would hardly let `rows` more rows bring the cost of a point down to `cost`.

    This is the F test, with its chance multiplied by the number of terms that the scan tells apart. Channels
    count as fewer if the noise P is uneven or correlated across them (Satterthwaite's approximation).
    """
    channels = float(problem.channels)
    samples = (problem.freedom(point) - rows) / channels - rows
    if cost >= point.cost or point.cost <= problem.floor(point) or samples <= 0:
        return False
    if P is not None and cost > 0:
        channels = 1 / min(max((_norm(P @ P.T) / cost) ** 2 - 1 / samples, 1 / channels), 1)
    low, high = _band(problem)
    terms = 20 + (rows > 1) * problem.parts * 2 * (high - low)
    ratio = max(cost, 0) / point.cost
    chance = scipy.special.betainc(samples * channels / 2, rows * (channels + 1) / 2, ratio)
    return bool(terms * chance < _FALSE_ALARM)


def _worth(problem: _Problem, point: _Point) -> list[tuple[float, float, int]]:
    """For each free term: the rise in cost without it, its energy, and its index."""
    worth, row, terms = point.worth.tolist(), 0, []
    for j, width in enumerate(point.width.tolist()):
        terms.append((worth[width][row], sum(worth[0][row : row + width]), j))
        row += width
    return terms[len(problem.fixed[0]) :]


def _weakest(problem: _Problem, point: _Point) -> list[int]:
    """The free terms, the one that is worth least per row first."""
    return [j for *_, j in sorted(_worth(problem, point), key=lambda term: term[0] / point.width[term[2]])]


def _resize(problem: _Problem, point: _Point, rows: int, spare_last: bool = False) -> _Point:
    """Drop the weakest terms, or add the most promising, until Phi has `rows` rows."""
    while point.rows > rows:
        order = _weakest(problem, point)
        older = [j for j in order if not spare_last or j < len(point.width) - 1]
        point = problem.relax(point, older[:1] or order)
    while point.rows < rows:
        _report(problem.source.progress and not spare_last, "adding terms", point.rows, rows)
        base = point
        for new in _scan(problem, base, rows - base.rows, 3):
            if _safe(point := problem.relax(base, [], [new.alpha], new.width), base):
                break
    return point


def _filled(problem: _Problem) -> _Array:
    """H for one row of weights: an entry that weighs less moves towards its channel's mean."""
    H, weights, shape = problem.H, problem.weights, (len(problem.H), problem.parts, -1)
    if len(weights) == 1:
        return H
    mean = (H * weights).reshape(shape).sum(axis=2) / ((weights**2).reshape(shape).sum(axis=2) + 1e-300)
    mean, even = mean.repeat(len(problem.clock.t), axis=1), problem.levels * problem.profile
    return even * (mean + (H - weights * mean) / np.maximum(weights, even + 1e-300))


def _delay_stacks(problem: _Problem, rank: int) -> Iterator[tuple[_Array, int, float]]:
    """Runs of evenly spaced snapshots as columns, the rows to a snapshot, and the step.

    Runs of two give total least squares. Few channels and standing waves need the longer ones that follow.
    """
    t, m, X = problem.clock.t, len(problem.clock.t), _filled(problem)
    X, profile = X if problem.parts == 1 else X[:, :m] + 1j * X[:, m:], problem.profile[:m]
    if len(X) > rank:
        _, s, Vh = _leading(X, rank, rough=True)
        X = s[:, None] * Vh
    X = X if problem.uniform else X / (profile + 1e-300)
    step = problem.clock.step or float(np.median(np.diff(t)))
    many = min(-(-max(3 * rank, 64) // len(X)), m // 3)
    for lags in [1] * (len(X) == rank) + [many] * (many > 1):
        stride = 1 + (lags > 1) * m * lags * len(X) // _BLOCK
        first: Any = slice(0, m - lags, stride)
        if not (problem.clock.step and (problem.uniform or profile.all())):
            regular = (abs(np.diff(t) - step) < 0.1 * step) & (profile[1:] * profile[:-1] > 0)
            breaks = np.append(0, np.cumsum(~regular))
            first = np.flatnonzero(breaks[lags:] == breaks[:-lags])[::stride]
        stack = np.concatenate([X[:, k:][:, first] for k in range(lags + 1)])
        if stack.shape[1] >= max(m // 3 // stride, 1):
            yield stack, len(X), step


def _head(problem: _Problem, rank: int) -> _Problem | None:
    """The problem on the first eighth of a long record, in its own scaled time."""
    m, k = len(problem.clock.t), len(problem.clock.t) // 8
    if k < max(256, 8 * rank) or problem.clock.t[k - 1] < 0.03:
        return None
    early = np.tile(np.arange(m) < k, problem.parts)
    H, weights = problem.H.compress(early, axis=1), problem.weights.compress(early, axis=1)
    clock = _make_clock(problem.clock.t[:k])
    if (unit := _norm(H)) < 1e-3 or clock.distinct < 8 * rank:
        return None
    growth, band = ((low * clock.span, high * clock.span) for low, high in (problem.growth, problem.band))
    fixed = problem.fixed[0] * clock.span, problem.fixed[1]
    H, weights = H / unit, weights / unit
    return replace(problem, H=H, weights=weights, clock=clock, fixed=fixed, growth=growth, band=band)


def _starts(problem: _Problem, rank: int) -> Iterator[_Point]:
    """A fit to the head of the record; then the eigenvalues of each stack's shift that lie in the band."""
    if head := _head(problem, rank):
        fit, fixed = _search(head, rank, effort=0), len(problem.fixed[0])
        yield problem.evaluate(np.append(problem.fixed[0], fit.alpha[fixed:] / head.clock.span), fit.width)
    low, high = problem.band
    if problem.parts == 1:  # the scan finds real terms that change sign
        high = min(high, (1 - 1e-9) * problem.clock.nyquist)
    for stack, block, step in _delay_stacks(problem, rank):
        if min(stack.shape[1], len(stack) - block) >= rank:
            U = _leading(stack, rank, rough=True)[0]
            alpha, width = problem.fixed[0].tolist(), problem.fixed[1].tolist()
            for mu in filter(None, _eig(_solve(U[:-block], U[block:]), vectors=False)[0]):
                a = cmath.log(mu) / step
                if low <= (a.imag if problem.parts == 1 else abs(a.imag)) <= high:
                    alpha.append(a)
                    width.append(1 if problem.parts == 1 and not a.imag else 2)
            yield problem.evaluate(np.array(alpha, complex), np.array(width, np.int64))


def _aliasing(problem: _Problem) -> float:
    """The largest squared cosine between two distant frequencies, as these times and weights see them."""
    if (clock := problem.clock).step and problem.uniform:
        return 0.0
    squares, (low, high) = problem.profile[: len(clock.t)] ** 2, _band(problem)
    grids = _grids(6, max(min(1.5 * (problem.parts * high - low), clock.nyquist), 12), 1, len(squares))
    z = np.ones(len(squares), complex)
    peak = max(abs(_fourier(squares[:, None], z, clock.t, omega)).max() for omega in grids)
    return float(peak / squares.sum()) ** 2


def _margin(problem: _Problem, point: _Point) -> float:
    """The gain below which no new term can displace a present one.

    A term is worth less than the cost of its removal if others can nearly mimic it, and nothing if an alias
    can, as one may for a term that reaches few samples at uneven times.
    """
    aliasing = _aliasing(problem)
    if aliasing > _ALIASED or (aliasing and max(abs(point.alpha.real)) > problem.clock.distinct / 20):
        return 0.0
    return min(loss**2 / (energy + 1e-300) for loss, energy, _ in _worth(problem, point)) / 2


def _settled(problem: _Problem, point: _Point) -> bool:
    """Whether no exchange can help, judged without a scan: two rows gain at most sqrt(2) |P P'|."""
    if len(point.width) == len(problem.fixed[0]) or point.cost <= problem.floor(point):
        return True
    margin, P = _margin(problem, point), point.P
    if point.cost < margin:
        return True
    return 2 * point.cost**2 < len(P) * margin**2 and 2**0.5 * _norm(P @ P.T) < margin


def _exchanges(problem: _Problem, point: _Point, breadth: int) -> Iterator[_Point]:
    """Fits with one term more, or with another in place of a weak one."""
    candidates = _scan(problem, point, 3, breadth)
    if max(candidate.gain for candidate in candidates) < _margin(problem, point):
        return
    for new, j in itertools.zip_longest(candidates, _weakest(problem, point)[:breadth]):
        if new:
            yield problem.relax(point, [], [new.alpha], new.width)
        if j is not None:
            old, rest = complex(point.alpha[j]), problem.relax(point, [j])
            old = complex(old.real, abs(old.imag)) if problem.parts == 1 else old
            for other in _scan(problem, rest, 2, 3):
                if other.width != point.width[j] or not _alike(other.alpha, old):
                    yield problem.relax(rest, [], [other.alpha], other.width)


def _double_exchanges(problem: _Problem, point: _Point) -> Iterator[_Point]:
    """Fits with others in place of two terms: where aliases abound, two wrong ones prop each other up."""
    terms = [j for j in _weakest(problem, point) if point.width[j] == 2]
    if len(terms) > 1 and _aliasing(problem) > _ALIASED:
        for old in itertools.combinations(terms, 2):
            rest = problem.relax(point, old)
            yield from (problem.relax(rest, [], new) for new in _scan_couples(problem, rest, 3))


def _budget(problem: _Problem, rows: int) -> int:
    """How many exchanges are worth trying: fewer as they get dearer. It depends on sizes alone."""
    (k, m), (low, high) = problem.H.shape, _band(problem)
    work = m * rows * (k + rows * len(problem.weights)) + 10 * (k + rows) * max(m, high - low)
    return int(min(max(2e8 / work, 8), 160))


def _improve(problem: _Problem, point: _Point, effort: float = 1.0) -> _Point:
    """Make exchanges while they lower the cost, until an eighth of the budget in a row has failed."""
    left = budget = math.ceil(effort * _budget(problem, point.rows))
    patience, shown = max(budget // 8, 2), problem.source.progress and effort == 1
    while left > 0 and not _settled(problem, point):
        singles = itertools.islice(_exchanges(problem, point, 3 + patience // 8), patience)
        doubles = itertools.islice(_double_exchanges(problem, point), patience * (effort == 1))
        for trial in itertools.chain(singles, doubles):
            left -= 1
            _report(shown, "exchanging terms", budget - left, budget + 2 * patience)
            trial = _refine(problem, _resize(problem, trial, point.rows, spare_last=True))
            if _better(trial, point):
                point = trial
                break
        else:
            break
    return point


def _coarse(problem: _Problem, size: int) -> _Problem | None:
    """A cheaper stand-in for a problem with many channels: `size` leading POD components."""
    if len(problem.H) <= (2 * size if len(problem.weights) == 1 else size):
        return None
    _, s, Vh = _leading(_filled(problem), size, rough=True)
    H, unit = np.ascontiguousarray(s[:, None] * Vh), _norm(s)
    return replace(problem, H=H / unit, weights=problem.profile[None] / unit, channels=len(s))


def _search(problem: _Problem, rank: int, effort: float = 1.0) -> _Point:
    """The best fit that can be found with `rank` eigenvalues."""
    rows, fits = rank * problem.parts, []
    if sum(problem.fixed[1].tolist()) == rows:
        return problem.evaluate(*problem.fixed)
    if coarse := _coarse(problem, max(2 * rank, 24)):
        rough = _search(coarse, rank, effort)
        return _improve(problem, _refine(problem, problem.evaluate(rough.alpha, rough.width)), effort)
    for start in _starts(problem, rank):
        if start.rows != rows:
            start = _resize(problem, problem.relax(start), rows)
        fits.append(_refine(problem, start))
        if _settled(problem, fits[-1]) and not _better(fits[0], fits[-1]):
            return fits[-1]
    if not (fits and problem.clock.step) or effort * _budget(problem, rows) > 2 * rank:
        fits.append(_refine(problem, _resize(problem, problem.evaluate(*problem.fixed), rows)))
    best = min(fits, key=lambda fit: (fit.swell > _MAX_SWELL, fit.cost + fit.noise))
    return _improve(problem, best, effort)


def _evident_terms(problem: _Problem, limit: int) -> _Point:
    """A fit of the rank at which the singular values of a delay stack fall by a factor of three, if any."""
    rank = fixed = sum(problem.fixed[1].tolist()) // problem.parts
    for stack, _, _ in list(_delay_stacks(problem, _MAX_RANK // 2))[-1:]:
        s = np.linalg.svd(stack, compute_uv=False)[: min(limit, 3 * min(stack.shape) // 4) + 1]
        falls = (s[:-1] > 3 * s[1:]) & (s[:-1] > 1e3 * _EPS * s[0])
        rank = int((1 + np.flatnonzero(falls)).max(initial=fixed))
    return _search(problem, rank - (rank - fixed) % 2 * problem.rigid)


def _choose_terms(
    problem: _Problem, limit: int, point: _Point | None = None, raw: _Problem | None = None
) -> _Point:
    """The best fit, of rank `limit` at most, in which every free term stands out from the noise.

    Terms are added until several in a row fail the test, since those still missing pass for noise. Then
    the weakest are dropped until the rest pass. If `problem` discounts the outliers of a `raw` one, they
    are judged anew with each term, before one could be spent on them.
    """
    if point is None and (coarse := _coarse(problem, _MAX_RANK if len(problem.weights) == 1 else 32)):
        rough = _choose_terms(coarse, limit)
        point = _refine(problem, problem.evaluate(rough.alpha, rough.width))
    best = point = point or _evident_terms(problem, limit)
    rows = limit * problem.parts
    while point.rows < min(rows, best.rows + 6 + best.rows // 4) and point.cost > problem.floor(point):
        _report(problem.source.progress, "choosing the rank", point.rows, rows)
        if not (found := _scan(problem, point, min(rows - point.rows, 3))):
            break
        previous, point = point, _refine(problem, problem.relax(point, [], [found[0].alpha], found[0].width))
        if _stands_out(problem, previous, point.cost, found[0].width, point.P):
            point = _improve(problem, point, effort=0.15) if point.rows <= 16 else point
            if raw:
                problem, point = _discount(raw, point)
            best = point
    point = _improve(problem, best)
    while order := _weakest(problem, point):
        smaller = [_improve(problem, _refine(problem, problem.relax(point, order[:1])), effort=0.15)]
        if problem.parts == 1 and point.width[order[0]] == 2:  # a real term may do for a pair
            singles = _scan(problem, smaller[0], 1)[:1]
            smaller += [_refine(problem, problem.relax(smaller[0], [], [new.alpha], 1)) for new in singles]
        for fit in smaller:
            if not _stands_out(problem, fit, point.cost, point.rows - fit.rows, point.P):
                point = fit
                break
        else:
            break
    return point


# The optimized DMD ==========================================================================================


def _term_gram(A: _Array, Z: _Array, roots: _Array | None) -> _Array:
    """Inner products of the terms outer(A[:, j], Z[j]), times `roots`: one row, or one for each channel."""
    if roots is None:
        return A.conj().T.dot(A) * _gram(Z).conj()
    groups = zip(np.split(A, len(roots)), roots, strict=True)
    return np.asarray(sum(_term_gram(group, Z * row, None) for group, row in groups))


def _order(eigenvalues: list[complex], energy: list[float]) -> list[int]:
    """Modes by falling energy. Conjugates that come side by side stay so."""
    keys: list[tuple[float, int, float, int]] = []
    for j, a in enumerate(eigenvalues):
        partner = j and a.imag and a == eigenvalues[j - 1].conjugate() and keys[-1][1] == j - 1
        keys.append((keys[-1][0], j - 1, -a.imag, j) if partner else (-energy[j], j, -a.imag, j))
    return [key[-1] for key in sorted(keys)]


class _Verdict(NamedTuple):
    """What a solver knows of its result."""

    converged: bool
    iterations: int
    message: str
    real: bool
    options: _Options | None = None


def _compare(data: _Data, C: _Array, rows: _Array, real: bool) -> _Overlaps:
    """Compare F with the model C Z, or with its real part, where Z has the real `rows`."""
    A, Z = (C.conj().view(float), rows) if real else (C, _complex(rows))
    P = A.dot(Z)
    np.subtract(data.F, P, P)
    if data.seen is not None:
        P *= data.seen
    cross, gram = A.conj().T.dot(P.dot(Z.conj().T)).diagonal().copy(), _term_gram(A, Z, data.seen)
    return _Overlaps((_squares(P) + data.tail) / data.energy, cross, gram, data.energy)


def _lengths(rows: _Array) -> list[float]:
    """The norm of each z, from its rows Re z and Im z; 0 if that is near underflow."""
    squares = (_gram(rows).diagonal() if rows.size <= 2000 else np.einsum("jt,jt->j", rows, rows)).tolist()
    return [math.sqrt(x) if x > 1e-290 else 0.0 for x in map(operator.add, squares[::2], squares[1::2])]


def _unit_modes(data: _Data, C: _Array, S: _Array, lift: _Map, amplitudes: _Array) -> _Array:
    """The columns of C S, which have norm 1 or 0, as snapshots of norm 1. Corrects the amplitudes."""
    modes = lift(S) if data.lift else C.dot(S)
    if data.lift or 0 in amplitudes.tolist():  # a factor does not tell the length of a mode at round-off
        lengths = np.array(_lengths(modes.view(float).T))
        amplitudes *= lengths
        modes /= lengths
        modes[:, lengths == 0] = data.source.channels**-0.5  # any direction will do
    if data.source.live is not None:
        modes[~data.source.live] = complex(math.nan, math.nan)
    return modes.reshape(*data.source.shape, len(S))


def _model(
    data: _Data, alpha: _Array, errors: Any, rows: _Array, C: _Array, b: Any, lift: _Map, verdict: _Verdict
) -> DMD:
    """The result for eigenvalues alpha and F = C diag(b) Z, where Z has the real `rows`.

    `lift(S)` gives the columns of C S as snapshots. It is called only if they are not so already.
    """
    values, message, lost = alpha.tolist(), verdict.message, 0.0
    in_space, in_time = _lengths(C.view(float).T), _lengths(rows)
    at_t0, energy = [0.0] * len(b), [0.0] * len(b)
    kept, S = np.zeros((len(b), len(b)), complex), np.zeros((len(b), len(b)), complex)
    for j, a in enumerate(values):
        peak = in_space[j] * abs(b[j])
        amplitude = peak * math.exp(min(-a.real * data.clock.span, 0)) * data.source.norm
        if 1e-305 < amplitude < 1e305:
            kept[j, j], at_t0[j], energy[j] = b[j], amplitude, peak * peak * in_time[j] ** 2
        else:
            lost = max(lost, peak)
    if lost > 1e-8:
        message += " A mode too steep to have a representable amplitude at t0 is left at 0."
    if sum(energy) > 50:
        message += " Some modes nearly cancel: the rank is too high, or an eigenvalue is repeated."
    overlaps, order = _compare(data, C.dot(kept), rows, verdict.real), _order(values, energy)
    for place, j in enumerate(order):  # S sorts the modes, and gives them norm 1 and the phase of b
        S[j, place] = cmath.rect(1 / (in_space[j] or math.inf), math.atan2(b[j].imag, b[j].real))
    amplitudes = np.array([at_t0[j] for j in order])
    return DMD(
        eigenvalues=np.array([values[j] for j in order], complex),
        modes=_unit_modes(data, C, S, lift, amplitudes),
        amplitudes=amplitudes,
        t0=data.clock.t0,
        residual=math.sqrt(overlaps.misfit),
        eigenvalue_errors=np.array([errors[j] for j in order], complex),
        converged=verdict.converged,
        iterations=verdict.iterations,
        message=message,
        _real=verdict.real,
        _options=verdict.options,
        _axis=data.source.axis,
        _overlaps=overlaps,
        _terms=np.array(order, int),
    )


def _pair_up(alpha: _Array, nyquist: float, singles: bool = True) -> _Terms:
    """Real terms and conjugate pairs near the given eigenvalues, whatever their order."""
    folded = np.sort(alpha.real + 1j * abs(alpha.imag))
    flips = np.isclose(folded.imag, nyquist, rtol=1e-9, atol=0)
    distance = abs(folded[:, None] - folded) + 1e-300
    np.fill_diagonal(distance, np.where(flips, 2e-300, 2 * folded.imag) if singles else np.inf)
    terms, width, left = [], [], set(range(len(folded)))
    for i, j in (divmod(k, len(folded)) for k in np.argsort(distance, None, "stable").tolist()):
        if {i, j} <= left:
            left -= {i, j}
            terms.append((folded[i] + folded[j]) / 2 if i != j or flips[i] else folded[i].real)
            width.append(1 if i == j else 2)
    return np.array(terms, complex), np.array(width, np.int64)


def _check_resolved(name: str, rate: float, clock: _Clock) -> None:
    if rate * clock.span > 1e18:
        raise ValueError(f"{name} is too large for a record of length {clock.span:g}; check the unit of t")


def _terms(eigenvalues: _Array, clock: _Clock, paired: bool, singles: bool = True) -> _Terms:
    if not len(eigenvalues):
        return eigenvalues, np.zeros(0, np.int64)
    _check_resolved("a given eigenvalue", abs(eigenvalues).max(), clock)
    if paired:
        return _pair_up(eigenvalues * clock.span, clock.nyquist, singles)
    return np.sort(eigenvalues * clock.span), np.full(len(eigenvalues), 2, np.int64)


def _begin(problem: _Problem, eigenvalues: _Array) -> _Point:
    """The point with the fixed terms and these free eigenvalues."""
    free = _terms(eigenvalues, problem.clock, problem.parts == 1, singles=not problem.band[0])
    return problem.evaluate(np.append(problem.fixed[0], free[0]), np.append(problem.fixed[1], free[1]))


def _unscale(problem: _Problem, alpha: complex, free: bool) -> complex:
    """An eigenvalue per unit of time, where rounding neither moves a fixed value nor breaks a bound."""
    options, a = problem.options, alpha / problem.clock.span
    if not free:
        given = np.append(options.fixed, options.fixed.conj() if options.paired else [])
        a = complex(given[np.argmin(abs(given - a))])
        return a if alpha.imag or not options.paired else complex(a.real)
    (slowest, fastest), (low, high) = options.growth, options.frequency
    omega = min(max(abs(a.imag), 2 * math.pi * low), 2 * math.pi * high)
    if not low <= omega / (2 * math.pi) <= high:
        omega = math.nextafter(omega, math.inf if omega / (2 * math.pi) < low else 0)
    return complex(min(max(a.real, slowest), fastest), math.copysign(omega, a.imag))


def _expand(problem: _Problem, point: _Point) -> tuple[_Array, list[int], _Array]:
    """The eigenvalues, the term of each, and the matrix from B to their complex coefficients."""
    eigenvalues: list[complex] = []
    mixing, owner, row = np.zeros((point.rows, point.rows // problem.parts), complex), [], 0
    for j, (alpha, width) in enumerate(zip(point.alpha.tolist(), point.width.tolist(), strict=True)):
        a, members = _unscale(problem, alpha, j >= len(problem.fixed[0])), width // problem.parts
        for sign in (1, -1)[:members]:
            mixing[row + width - 1, len(eigenvalues)] = -1j * sign / members
            mixing[row, len(eigenvalues)] = 1 / members  # last, as a real term has this row only
            eigenvalues.append(complex(a.real, sign * a.imag + 0))
            owner.append(j)
        row += width
    return np.array(eigenvalues, complex), owner, mixing


def _scaled_growth(data: _Data, growth: _Range) -> _Range:
    """The user's bounds in scaled time, within what double precision can tell apart."""
    t, low, high = data.clock.t, growth[0] * data.clock.span, growth[1] * data.clock.span
    fastest = min(_MAX_GROWTH, max(_MAX_GROWTH + math.log(data.source.norm), 5))
    slowest = -37 / max(data.clock.step or float(t[t > 0][0]), 1e-14)  # gone by the second sample
    if low > fastest:
        raise ValueError(f"growth={growth} overflows within the record; lower its bound")
    return min(max(low, slowest), high), min(high, fastest)


def _pose(data: _Data, options: _Options, rank: int | None) -> tuple[_Problem, _Array | None, float]:
    """The least-squares problem, projected onto `rank` POD modes if the options ask for it.

    Also returns the projection's right singular vectors, and the energy it drops over the energy it keeps.
    """
    H, weights, clock, Vh, dropped = data.weighted, data.weights, data.clock, None, data.tail
    if weights is None:
        weights = np.ones((1, H.shape[1]))
    else:  # a channel without weight still gets its part of each mode
        faint = 1e-30 if data.seen is None else 1e-30 * data.seen
        weights = np.where(np.any(weights, axis=1, keepdims=True), weights, faint)
        H = H * weights
    if not (unit := _norm(H)):
        raise ValueError("X is zero wherever the weights are not; there is nothing to fit")
    if options.project and rank and rank < len(H) and len(weights) == 1:
        _, s, Vh = _leading(H, rank)
        if (lost := unit**2 - _squares(s)) < 1e-8 * unit**2:
            lost = _squares(H - (H @ Vh.conj().T) @ Vh)
        H, unit, dropped = s[:, None] * Vh, _norm(s), (dropped + lost) / _squares(s)
    if not options.paired:
        H, weights = np.hstack([H.real, H.imag]), np.tile(weights, 2)
    H, weights = np.ascontiguousarray(H / unit), np.ascontiguousarray(weights / unit)
    _check_resolved("a bound", max(options.frequency[0], -options.growth[1]), clock)
    band = 2 * math.pi * clock.span * options.frequency[0], 2 * math.pi * clock.span * options.frequency[1]
    fixed, growth = _terms(options.fixed, clock, options.paired), _scaled_growth(data, options.growth)
    parts, channels, uniform = 2 - options.paired, data.channels, data.weights is None
    problem = _Problem(H, weights, clock, parts, fixed, growth, band, options, channels, data.source, uniform)
    return problem, Vh, dropped


def _rank_limit(data: _Data, rank: int, fixed: int) -> int:
    """The largest rank that the samples determine, with no more unknowns than values."""
    times, n, entries = data.clock.distinct, data.channels, math.inf
    if data.weights is not None:
        times = len(np.unique(data.clock.t[data.weights.any(axis=0)]))
        entries = int(np.count_nonzero(data.weights)) * (n if len(data.weights) == 1 else 1)
    if rank > (limit := int(min((min(times * n, entries) + fixed) // (n + 1), times))):
        raise ValueError(
            f"rank {rank} is more than {times} distinct times in {n} channel(s) can determine; use a rank of "
            f"at most {limit}, or more snapshots"
        )
    return limit


def _rank_cap(data: _Data, rank: int | None, fixed: int) -> int:
    """The largest rank that the significance test may choose; less if each channel has its own weights."""
    entries = 1 if data.weights is None or len(data.weights) == 1 else data.weights.size
    free = min(max(int(1e4 / math.sqrt(entries)), 24), _MAX_RANK)
    return max(min(_rank_limit(data, rank or max(fixed, 1), fixed) - 1, free + fixed), fixed, 1)


def _coefficients(problem: _Problem, point: _Point, times: _Map, Vh: _Array | None = None) -> _Array:
    """The best B for the snapshots that `times` combines, projected onto Vh if that is given."""
    Q = problem.basis(point) * (profile := problem.profile)
    L, m = _orthonormalize(Q), len(problem.clock.t)
    W = (Q if problem.parts == 1 else Q[:, :m] - 1j * Q[:, m:]).T
    W = W if Vh is None else Vh.conj().T @ (Vh @ W)
    return _back_substitute(np.ascontiguousarray(times(profile[:m, None] * W).real), L)


def _noise(problem: _Problem, point: _Point, huber: _Array | None) -> _Point:
    """The point whose misfit is the noise to go with Kaufman's matrix.

    By Huber's formula, that of his loss is the clipped misfit over the mean slope of the clipping.
    """
    if huber is None:
        return point
    point = problem.shrunk(point, huber).evaluate(point.alpha, point.width)
    slope = np.where(huber < 1, huber * (1 - 1 / problem.parts), 1)[problem.weights > 0].mean()
    return replace(point, P=point.P / slope, cost=point.cost / slope**2)


def _standard_errors(problem: _Problem, point: _Point, dropped: float) -> list[complex]:
    """For each term, the roots of variance diag(inv(G1)) in its free parameters, per unit of time."""
    freedom, A, (low, high) = problem.freedom(point), point.matrices[0].copy(), point.limits.tolist()
    variance = (point.cost + dropped) / freedom if freedom > 0 else math.inf
    free, errors = [k for k, x in enumerate(point.x.tolist()) if low[k] < x < high[k]], [0.0] * len(A)
    for k in free:
        A[k, k] = max(A.item(k, k), 1e-16 * point.matrices.item(0, k, k), 1e-300)
        _sweep(A, k)
    for k in free:
        square = -A.item(k, k)
        errors[k] = math.sqrt(square * variance) / problem.clock.span if 0 < square < 1e290 else math.inf
    return list(map(complex, errors[::2], errors[1::2]))


def _look_again(problem: _Problem, point: _Point, huber: _Array | None, how: str, cap: int) -> _Point | None:
    """After the last descent, a reason to repeat it: an alias, or a better fit once outliers are known."""
    if huber is not None:
        problem, point = _discount(problem, point)
    if how == "init":
        found = _cross(problem, point)
    elif huber is None:
        found = point
    else:
        found = _improve(problem, point) if how == "rank" else _choose_terms(problem, cap, point)
    return None if (found := _unalias(problem, found)) is point else found


def _optimize(data: _Data, options: _Options, rank: int | None, init: _Array | None) -> DMD:
    """Algorithms 2 and 3, from checked input to the result."""
    fixed, how = len(options.fixed), "init" if init is not None else "rank" if rank else "test"
    cap = _rank_cap(data, rank, fixed)
    problem, Vh, dropped = _pose(data, options, rank)
    huber = _huber_weights(problem) if options.loss == "huber" else None
    working = problem if huber is None else problem.reweighted(huber)  # as in `_discount`
    if init is not None:
        point = _begin(working, init)
    elif rank:
        point = _search(working, rank)
    elif huber is None:
        point = _choose_terms(problem, cap)
    else:
        point = _choose_terms(working, cap, working.evaluate(*working.fixed), problem)
    if not rank and options.project and point.rows:
        problem, Vh, dropped = _pose(data, options, point.rows // problem.parts)
        point = problem.evaluate(point.alpha, point.width)
    descent, huber = _minimize(problem, point, huber)
    if other := _look_again(problem, descent.point, huber, how, cap):
        descent, huber = _minimize(problem, other, huber)
    point, converged, iterations, message = descent
    if not rank and point.rows == fixed * problem.parts:
        message = "Nothing stood out from the noise" + (" but the fixed terms." if fixed else ".")
    elif not rank and point.rows >= (cap - 1) * problem.parts and point.cost > problem.floor(point):
        message += f" The rank reached its cap of {cap}; the noise may be coloured, so consider giving one."
    _report(problem.source.progress, "fitting", 1, 1)
    errors = _standard_errors(problem, _noise(problem, point, huber), dropped)
    verdict = _Verdict(converged, iterations, message, data.source.real, options)
    return _result(data, problem, point, Vh, errors, verdict)


def _result(
    data: _Data, problem: _Problem, point: _Point, Vh: _Array | None, errors: list[complex], verdict: _Verdict
) -> DMD:
    """The DMD at a point, with modes in the units of the data."""
    eigenvalues, owner, mixing = _expand(problem, point)
    direct = len(problem.weights) > 1 or (Vh is None and data.weighted is data.F)
    B = point.B if direct else _coefficients(problem, point, data.F.__matmul__, Vh)
    if len(problem.weights) > 1:
        counts = np.count_nonzero(problem.weights, axis=1)
        if thin := np.count_nonzero((counts > 0) & (counts < point.rows)):
            remark = f" {thin} channel(s) have too few values to determine their part of the modes."
            verdict = verdict._replace(message=verdict.message + remark)

    def lift(S: _Array) -> _Array:
        full = _coefficients(problem, point, cast(_Map, data.lift), Vh)
        return (full @ (mixing @ S).view(float)).view(complex)

    rows, C = _rows(eigenvalues * data.clock.span, data.clock), B.dot(mixing.view(float)).view(complex)
    return _model(data, eigenvalues, [errors[j] for j in owner], rows, C, [1.0] * len(owner), lift, verdict)


def _check_weights(weights: Any) -> _Array | None:
    if weights is None:
        return None
    weights = _as_floats(_as_numbers("weights", weights))
    if weights.dtype == complex or (weights < 0).any() or np.isinf(weights).any() or not (weights > 0).any():
        raise ValueError("weights must be real, finite and non-negative, and not all zero")
    return np.where(np.isnan(weights), 0, weights)


def _check_fixed(fixed: Any, paired: bool) -> _Array:
    """The fixed eigenvalues, with their conjugates if pairs are wanted."""
    if fixed is None or (isinstance(fixed, tuple) and not fixed):
        return np.zeros(0, complex)
    values = _as_vector("fixed", fixed).astype(complex)
    if len(np.unique(values)) < len(values):
        raise ValueError("fixed holds an eigenvalue twice; give each one once")
    lonely = ~np.isclose(values.conj()[:, None], values, rtol=1e-12, atol=0).any(axis=1)
    return np.append(values, values[lonely].conj()) if paired else values


def _check_start(rank: Any, init: Any, options: _Options) -> tuple[int | None, _Array | None]:
    """The rank and the starts of the free eigenvalues, if they agree with the options."""
    rank, fixed = None if rank is None else _check_count("rank", rank), options.fixed
    if init is not None:
        init = _as_vector("init", init).astype(complex)
        for value in fixed[: len(init)]:  # init may list the fixed ones too
            if (rank is not None and len(init) + len(fixed) > rank >= len(init)) or value in init:
                init = np.delete(init, np.argmin(abs(init - value)))
        if rank not in (None, len(init) + len(fixed)) or not len(init) + len(fixed):
            raise ValueError(
                f"init has {len(init)} free eigenvalues, which does not match rank={rank}; give one for each"
            )
        rank = len(init) + len(fixed)
    if rank is None:
        return None, None
    if (free := rank - len(fixed)) < 0:
        raise ValueError(f"rank={rank} counts the {len(fixed)} fixed eigenvalues (a pair is two); raise it")
    (slowest, fastest), (lowest, highest) = options.growth, options.frequency
    reals = 0 if lowest else math.inf if slowest < fastest else int(slowest not in fixed)
    if options.paired and free % 2 > reals:
        raise ValueError(
            f"rank={rank} leaves an odd number of free eigenvalues, but growth, frequency and "
            "fixed allow no further real one; change the rank by one"
        )
    if slowest == fastest and lowest == highest and free > (2 if lowest else reals):
        raise ValueError(f"growth and frequency leave no room for rank={rank}; widen one of them")
    return rank, init


def _check_band(frequency: _Range, t: _Array) -> None:
    low, high = frequency
    cycles = (high - low) * float(_since(t.max(keepdims=True), t.min())[0]) if high < math.inf else 0
    if cycles > max(_MAX_CYCLES, len(t)):
        raise ValueError(
            f"frequency={frequency} is too wide to scan: {cycles:.3g} cycles over the record, "
            f"where the limit is {_MAX_CYCLES:.0e}; narrow it (it is in cycles per unit of t) or give init"
        )


@_quiet
def opt_dmd(
    X: Any,
    t: Any,
    rank: int | None = None,
    *,
    axis: int = -1,
    project: bool = False,
    init: ArrayLike | None = None,
    fixed: ArrayLike = (),
    growth: _Range | None = None,
    frequency: _Range | None = None,
    conjugate_pairs: bool | None = None,
    weights: ArrayLike | None = None,
    loss: str = "squares",
    jacobian: str = "auto",
    tol: float = 1e-8,
    max_iter: int = 200,
    progress: bool = False,
) -> DMD:
    """Fit snapshots by a sum of exponentials in time: the optimized DMD.

    Parameters
    ----------
    X : array_like or POD
        Snapshots along `axis`: one channel, channels x times, or fields of any shape.
        NaN or masked entries are left out. Memory maps, h5py, Zarr and Dask arrays are
        read by blocks.
    t : array_like or scalar
        The sample times, in any order, or the step. Dates and durations count in seconds.
    rank : int, optional
        The number of eigenvalues: a pair is two, and `fixed` ones count. It may exceed
        the number of channels. By default, terms are kept if white noise would give so
        large a gain with a chance below 0.001, up to 64 of them (down to 24 for large data
        with missing entries, weights per entry or the Huber loss).
    axis : int
        The time axis of `X`.
    project : bool
        Fit only the `rank` leading POD modes (Algorithm 3), not all the data
        (Algorithm 2). Missing entries, weights per entry and the Huber loss leave no POD
        to project onto, and are always fitted in full.
    init : array_like, optional
        Starting eigenvalues for a local descent, with both members of each pair. Without
        `rank`, the `fixed` ones are added. By default the best fit is searched for.
    fixed : array_like
        Known eigenvalues, exempt from the bounds. With pairs, conjugates are implied.
    growth : (float, float), optional
        Bounds on the real parts: ``(-inf, 0)`` is stable, and ``(0, 0)`` undamped.
    frequency : (float, float), optional
        Bounds on ``abs(imag) / (2 pi)``, and the band that is searched. By default the
        search reaches the Nyquist frequency of the lattice that the times lie on, or
        else of the smaller of their median and mean steps.
    conjugate_pairs : bool, optional
        Whether eigenvalues are real or exact conjugate pairs; by default, if `X` is real.
    weights : array_like, optional
        Weights of the squared errors, such as cell areas or inverse variances,
        broadcast against `X`. NaN counts as 0.
    loss : {"squares", "huber"}
        The Huber loss resists outliers. It turns linear at twice the median error.
    jacobian : {"auto", "kaufman", "full"}
        Kaufman's Jacobian, Golub and Pereyra's, or Kaufman's with Newton steps at the end.
    tol : float
        Stop when a full step would change the misfit by less than `tol` times its norm.
    max_iter : int
        The most steps in a descent.
    progress : bool
        Report long passes and searches on standard error.

    Returns
    -------
    DMD

    Warns
    -----
    ConvergenceWarning
        If the fit is not stationary. It is then the best one seen.

    Examples
    --------
    >>> t = np.sqrt(np.arange(100.0))
    >>> fit = opt_dmd(np.exp(-0.1 * t) * np.cos(2 * t), t)
    >>> fit.eigenvalues.round(8)
    array([-0.1+2.j, -0.1-2.j])
    """
    source = _source_of(X, axis, progress=progress)
    t = _sample_times(t, source)
    _check_choice("project", project, False, True)
    _check_choice("conjugate_pairs", conjugate_pairs, None, False, True)
    _check_choice("loss", loss, "squares", "huber")
    _check_choice("jacobian", jacobian, *_MATRICES)
    if conjugate_pairs and not source.real:
        raise ValueError("conjugate_pairs=True needs real data; pass X.real, or leave it out")
    paired = source.real and (conjugate_pairs is None or bool(conjugate_pairs))
    options = _Options(
        _check_fixed(fixed, paired),
        paired,
        bool(project),
        _check_range("growth", growth, -math.inf),
        _check_range("frequency", frequency, 0),
        _check_weights(weights),
        loss,
        jacobian,
        _check_number("tol", tol, 0, 1),
        _check_count("max_iter", max_iter, 0),
    )
    rank, start = _check_start(rank, init, options)
    if start is None:
        _check_band(options.frequency, t)
    fit = _optimize(_load_for(options, source, t, rank), options, rank, start)
    if not fit.converged:
        warnings.warn(fit.message, ConvergenceWarning, 3)
    return fit


def _load_for(options: _Options, source: _Source, t: _Array, rank: int | None) -> _Data:
    depth = _MAX_RANK if rank is None else rank + 1
    huber = options.loss == "huber"
    return _load(source, t, depth, truncate=options.project, weights=options.weights, entrywise=huber)


@_quiet
def fit_modes(X: Any, t: Any, eigenvalues: ArrayLike, *, axis: int = -1) -> DMD:
    """Find the best modes and amplitudes for given eigenvalues.

    The `residual` measures how well the eigenvalues alone can reconstruct the data.

    Parameters
    ----------
    X, t, axis
        As in `opt_dmd`.
    eigenvalues : array_like
        In continuous time. Unless they are real or conjugate pairs, the model is complex
        even for real data.

    Returns
    -------
    DMD

    Examples
    --------
    >>> t = np.linspace(0, 5, 30)
    >>> fit_modes(3 * np.exp(-t) + 0.5, t, [-1, 0]).amplitudes.round(8)
    array([3. , 0.5])
    """
    source, values = _source_of(X, axis), _as_vector("eigenvalues", eigenvalues).astype(complex)
    if not len(values):
        raise ValueError("eigenvalues is empty; give at least one")
    data = _load(source, _sample_times(t, source), len(values) + 1)
    _rank_limit(data, len(values), len(values))
    alpha = values * data.clock.span
    terms, width = _pair_up(alpha, data.clock.nyquist)
    distance = abs(alpha[:, None] - np.append(terms, terms[width == 2].conj()))
    closed = max(distance.min(axis=0).max(), distance.min(axis=1).max()) <= 1e-9 * (1 + abs(alpha).max())
    problem = _pose(data, _Options(values, paired := bool(source.real and closed)), None)[0]
    verdict = _Verdict(True, 0, "Least-squares modes for given eigenvalues.", paired, problem.options)
    return _result(data, problem, problem.evaluate(*problem.fixed), None, [0j] * len(values), verdict)


# The classical variants =====================================================================================


def _complete(source: _Source) -> None:
    if not source.complete:
        raise ValueError("X has scattered missing entries, which only opt_dmd can leave out")


def _above_roundoff(F: _Array, source: _Source) -> _Array:
    """The singular values of X that are more than round-off, from a factor F of norm 1."""
    s = np.linalg.svd(F, compute_uv=False)
    return s[s > max(4 * _EPS * min(max(source.n, source.m), 1e4) * s[0], source.precision)]


def _gavish_donoho(F: _Array, source: _Source, noise: float | None) -> int:
    """How many singular values stand above white noise (Gavish and Donoho, IEEE Trans. Inf. Theory 60, 2014).

    F is a factor of norm 1 of X or, if X is wide, of its transpose. Its columns of zeros do not count.
    """
    n, m = source.channels, source.snapshots
    s, short, long = _above_roundoff(F, source), min(n, m, int(F.any(axis=0).sum())), max(n, m)
    short -= n > m and len(s) == short - 1  # as after the mean snapshot is subtracted
    beta = short / long
    factor = math.sqrt(2 * (beta + 1) + 8 * beta / (beta + 1 + math.sqrt(beta**2 + 14 * beta + 1)))
    if noise is not None:
        return max(1, int((s > factor * math.sqrt(long) * noise / source.norm).sum()))
    if short <= 4 or 4 * len(s) <= 3 * short or len(F) < short:  # the median is signal, round-off or cut off
        return len(s)
    angle = (np.arange(1000) + 0.5) * np.pi / 1000  # for the median of Marchenko and Pastur's law
    x = 1 + beta - 2 * math.sqrt(beta) * np.cos(angle)
    mass = np.sin(angle) ** 2 / x
    median, padded = np.interp(mass.sum() / 2, np.cumsum(mass) - mass / 2, x), np.pad(s, (0, short))[:short]
    level = np.median(padded) / math.sqrt(median)
    if short <= 32 and padded[-1] <= level * max(1 - math.sqrt(beta) - 2 / math.sqrt(long), 0) / 2:
        return len(s)  # the last of a few values is far below that law's edge, so the median is signal
    return int((s > factor * level).sum()) or (1 if short >= 10 else len(s))


@_quiet
def choose_rank(
    X: Any,
    rule: str = "gavish-donoho",
    *,
    noise: float | None = None,
    fraction: float | None = None,
    axis: int = -1,
) -> int:
    """Choose how many singular values of the snapshots to keep.

    Parameters
    ----------
    X, axis
        As in `opt_dmd`.
    rule : {"gavish-donoho", "energy", "nuclear"}
        The optimal hard threshold for white noise, or the fewest singular values that
        hold a `fraction` of the sum of their squares, or of their sum.
    noise : float, optional
        The standard deviation of the noise, for "gavish-donoho". By default it follows
        from the median singular value. Where that is not white noise (four channels or
        fewer, up to 32 singular values that spread too widely, noise-free data, a
        truncated POD), everything above round-off is kept.
    fraction : float, optional
        For "energy" and "nuclear"; 0.99 by default.

    Returns
    -------
    int
        At least 1, and never counting round-off.

    Examples
    --------
    >>> x, t = np.ogrid[0:6:50j, 0:9:80j]
    >>> choose_rank(np.sin(x - t) + np.random.default_rng(0).normal(0, 0.1, (50, 80)))
    2
    """
    _check_choice("rule", rule, "gavish-donoho", "energy", "nuclear")
    if (fraction if rule == "gavish-donoho" else noise) is not None:
        raise ValueError('noise goes with rule="gavish-donoho", and fraction with the other rules')
    fraction = 0.99 if fraction is None else _check_number("fraction", fraction, 1e-300, 1)
    noise = None if noise is None else _check_number("noise", noise, 0)
    source = _source_of(X, axis)
    _check_room(source, min(source.n, source.m) ** 2)
    (F,) = source.factors(min(source.n, source.m))
    _complete(source)
    if rule == "gavish-donoho":
        return _gavish_donoho(F / source.norm, source, noise)
    s = _above_roundoff(F / source.norm, source)
    left = np.cumsum((s**2 if rule == "energy" else s)[::-1])
    return max(1, int((left > (1 - fraction) * left[-1]).sum()))


@_quiet
def pod(
    X: Any,
    rank: int | None = None,
    *,
    axis: int = -1,
    method: str = "auto",
    rng: Any = None,
    progress: bool = False,
) -> POD:
    """Compute the proper orthogonal decomposition: the leading part of the SVD.

    Parameters
    ----------
    X, axis, progress
        As in `opt_dmd`. Channels and snapshots without data come back as NaN.
    rank : int, optional
        The number of singular values; by default, all.
    method : {"auto", "exact", "randomized"}
        "exact" reads `X` twice, using Gram matrices where they are accurate enough and QR
        elsewhere. "randomized" reads it six times and needs no square factor. "auto" is
        exact unless there are over 3,000 channels and snapshots and the rank is small.
    rng : int or numpy.random.Generator, optional
        For the randomized method; by default a fixed seed.

    Returns
    -------
    POD

    Examples
    --------
    >>> U, s, Vh = pod([[3.0, 0, 0], [0, 0, 4.0]])
    >>> s.round(8)
    array([4., 3.])
    """
    _check_choice("method", method, "auto", "exact", "randomized")
    source = _source_of(X, axis, progress=progress)
    short = len(X.s) if isinstance(X, POD) else min(source.n, source.m)
    if (rank := short if rank is None else _check_count("rank", rank)) > short:
        raise ValueError(f"rank={rank} exceeds the {short} singular values of X; lower it")
    if isinstance(X, POD):
        return POD(_open("U", X.U)[..., :rank].copy(), np.array(X.s[:rank]), np.array(X.Vh[:rank]))
    if method == "randomized" or (method == "auto" and short > max(_MAX_SIDE, 4 * rank)):
        U, s, Vh = _randomized_svd(source, rank, np.random.default_rng(0 if rng is None else rng))
    else:
        _check_room(source, short**2)
        U, s, Vh = _exact_svd(source, rank)
    _complete(source)
    if source.live is not None and source.kept is not None:
        rank = min(rank, source.channels, source.snapshots)
        U[~source.live] = Vh[:, ~source.kept] = np.nan if source.real else complex(np.nan, np.nan)
    return POD(U[:, :rank].reshape(*source.shape, rank), s[:rank], Vh[:rank])


def _averaged(data: _Data) -> tuple[_Array, _Array, _Map]:
    """F and t with repeated times averaged, and the map of weights back to all snapshots."""
    if data.clock.distinct == len(data.clock.t):
        return data.F, data.clock.t, lambda W: W
    t, first, counts = np.unique(data.clock.t, return_index=True, return_counts=True)
    F = np.add.reduceat(data.F, first, axis=1) / counts
    return F, t, lambda W: np.repeat(W / counts[:, None], counts, axis=0)


def _time_step(clock: _Clock) -> float:
    """The step of evenly spaced times, which may be rounded or repeated."""
    if not abs(clock.nyquist / math.pi - (clock.distinct - 1)) < 0.5:
        raise ValueError(
            "the times are uneven, by more than 2% of a step; use opt_dmd, which takes any times, or "
            "pass the step as t to treat them as even"
        )
    return clock.span * math.pi / clock.nyquist


def _leading_above_roundoff(F: _Array, rank: int) -> tuple[_Array, _Array, _Array]:
    if rank > min(F.shape):
        raise ValueError(
            f"rank={rank} exceeds the {min(F.shape)} that these channels and pairs of snapshots "
            "allow; lower it, or use opt_dmd, where it may exceed the number of channels"
        )
    U, s, Vh = _leading(F, rank)
    rank = rank if s[-1] > 1e-13 * s[0] else int(np.count_nonzero(s > 1e-13 * s[0]))
    return U[:, :rank], s[:rank], Vh[:rank]


@_quiet
def initial_eigenvalues(X: Any, t: Any, rank: int, *, axis: int = -1) -> _Array:
    """Estimate eigenvalues from the trapezoidal rule (Algorithm 4), as a start for `init`.

    With an even step h, an eigenvalue alpha comes out as ``(2 / h) tanh(alpha h / 2)``.
    The search of `opt_dmd` does not depend on this estimate.

    Parameters
    ----------
    X, t, axis
        As in `opt_dmd`.
    rank : int
        The number of eigenvalues, at most the rank of the snapshots.

    Returns
    -------
    ndarray, shape (rank,)

    Examples
    --------
    >>> t = np.linspace(0, 1, 101)
    >>> initial_eigenvalues(np.exp(-2 * t), t, 1).round(4)
    array([-1.9999+0.j])
    """
    source, rank = _source_of(X, axis), _check_count("rank", rank)
    data = _load(source, _sample_times(t, source), rank + 1, truncate=True)
    _complete(source)
    F, t, _ = _averaged(data)
    U, s, Vh = _leading_above_roundoff((F[:, 1:] + F[:, :-1]) / 2, rank)
    if len(s) < rank:
        raise ValueError(f"the snapshots have rank {len(s)} only; lower rank={rank}, or use opt_dmd")
    A = U.conj().T @ (np.diff(F) / np.diff(t)) @ Vh.conj().T / s
    return np.linalg.eigvals(A) / data.clock.span + 0j


# The operators below take pairs in the coordinates of their POD, divided by the singular
# values s, so that X has orthonormal rows.


def _forward(X: _Array, Y: _Array, s: _Array) -> _Array:
    """The least-squares operator."""
    return Y.dot(X.conj().T)


def _forward_backward(X: _Array, Y: _Array, s: _Array) -> _Array:
    """The square root of (forward operator) inv(backward operator) that is near the first.

    Each root takes its sign from the forward operator, in the same eigenbasis. That fails
    if mu and -mu are both eigenvalues, as their squares coincide. The geometric mean
    forward (backward forward)^(-1/2) then serves: its root is of a positive matrix.
    """
    forward, gram = _forward(X, Y, s), _gram(Y)
    sizes = _svd(forward)[1].tolist()
    if sizes[-1] <= 1e-7 * sizes[0]:
        return forward  # there is no way back, and no noise to cause a bias
    other = _solve(forward, gram, math.inf).conj().T
    squares, W = _eig(forward.dot(other))
    inverse, roots = _solve(W, np.eye(len(W))), map(cmath.sqrt, squares)
    guides = inverse.dot(forward).dot(W).diagonal().tolist()
    signed = [-x if (x.conjugate() * y).real < 0 else x for x, y in zip(roots, guides, strict=True)]
    A = (W * signed).dot(inverse)
    near = _norm(A - forward) <= 2 * _norm(other - forward) + 1e-12 * sizes[0]
    if near and (X.dtype == complex or _norm(A.imag) <= 1e-9 * sizes[0]):
        return A if X.dtype == complex else A.real
    _, cosines, Vh = np.linalg.svd(np.linalg.qr(Y.conj().T)[0].conj().T @ X.conj().T)
    return forward @ (Vh.conj().T / cosines) @ Vh


def _total_least_squares(X: _Array, Y: _Array, s: _Array) -> _Array:
    """The operator that needs the least change to both X and Y."""
    r, scale = len(s), np.concatenate([s, s])[:, None]
    U = _leading(scale * np.concatenate([X, Y]), r)[0] / scale * s
    return _solve(U[:r].T, U[r:].T).T


def _snapshot_pairs(data: _Data, dt: float) -> tuple[_Array, Any, Any, _Map]:
    """Snapshots F, its columns before and after a step, and a map back as in `_averaged`."""
    if len(data.source.arrays) == 2:
        place = np.full((2, data.source.m // 2), -1)
        place.flat[data.columns] = np.arange(len(data.columns))
        (before, after), F, back = place[:, (place >= 0).all(axis=0)], data.F, cast(_Map, np.asarray)
    else:
        F, t, back = _averaged(data)
        if data.source.kept is None and np.count_nonzero(F[0]) == len(t):
            return F, slice(-1), slice(1, None), back
        before = np.flatnonzero(np.diff(t) * data.clock.span < 1.5 * dt)
        after = before + 1
    useful = F[:, before].any(axis=0)  # a step from zero says nothing about a linear operator
    if not useful.any():
        raise ValueError("no non-zero snapshot has a successor one step later; use opt_dmd")
    return F, before[useful], after[useful], back


def _amplitudes(F: _Array, C: _Array, rows: _Array, first: bool) -> _Array:
    """The b for which (C * b) Z is nearest to F, or to its first snapshot; Z has the real `rows`."""
    if first:
        b = _solve(C, F[:, 0]) / _complex(rows[:, 0])
        return np.where(abs(b) < 1e150, b, 1e150)
    gram = C.conj().T.dot(C) * _complex(_gram(rows).view(complex).conj()).T
    ridge = np.diag(gram.diagonal())
    if len(gram) <= 200 and _cholesky(gram - 1e-8 * ridge) is None:  # terms cancel
        (U, left), (V, right) = np.linalg.qr(C), np.linalg.qr(_complex(rows).T)
        terms = (left[:, None] * right).reshape(-1, len(gram))
        sizes = np.linalg.norm(terms, axis=0) + 1e-300
        return np.linalg.lstsq(terms / sizes, (U.conj().T @ F @ V.conj()).ravel(), rcond=1e-12)[0] / sizes
    products = _complex(rows.dot(F.conj().T)).dot(C).diagonal().conj()
    return _solve(gram + 4 * _EPS * ridge, products, math.inf)


def _classical(
    variant: Callable[..., _Array], source: _Source, t: Any, rank: int | None, amplitudes: str
) -> DMD:
    """Algorithm 1, with any of the three operators."""
    _check_choice("amplitudes", amplitudes, "optimal", "first")
    t, pairs = _sample_times(t, source), len(source.arrays) == 2
    if source.stored:
        _time_step(_make_clock(np.sort(t)))  # before a long pass
    depth = min(source.n, source.m) if rank is None else _check_count("rank", rank) + 15
    data = _load(source, np.tile(t, 2) if pairs else t, depth, truncate=bool(rank) and not pairs)
    _complete(source)
    dt = _time_step(data.clock if source.kept is None else _make_clock(np.sort(t)))
    F, before, after, back = _snapshot_pairs(data, dt)
    if rank is None:
        rank = min(_gavish_donoho(data.F if data.lift else data.F.T, source, None), *F[:, before].shape)
    U, s, Vh = _leading_above_roundoff(F[:, before], rank)
    if not (len(s) and s[0] > 1e-100):
        raise ValueError("the snapshots that have a successor are negligible beside the others; use opt_dmd")
    V, Y = Vh.conj().T, F[:, after]
    mu, w = _eig(variant(Vh, (U / s).conj().T.dot(Y), s))
    # The step annihilates a mode whose eigenvalue is 0, so that one is taken from before it.
    null, C = [abs(value) < 1e-6 for value in mu], Y.dot(V).dot(w)
    eigenvalues = np.array([cmath.log(value if abs(value) > 1e-13 else _EPS) / dt for value in mu])
    if any(null):
        C[:, null] = (U * s) @ w[:, null]

    def lift(S: _Array) -> _Array:
        W = np.zeros((F.shape[1], len(S)), complex)
        W[after] = V @ (w * np.logical_not(null) @ S)
        W[before] += V @ (w * null @ S)
        return cast(_Map, data.lift)(back(W))

    if pairs:  # the model describes X, as a sequence
        own = data.columns < source.m // 2
        clock = replace(data.clock, t=data.clock.t[own], step=0.0)
        data = replace(data, F=data.F[:, own], clock=clock, energy=_squares(data.F[:, own]))
    rows = _rows(eigenvalues * data.clock.span, data.clock)
    b = _amplitudes(data.F, C, rows, amplitudes == "first")
    message = "Direct solution." + (f" The snapshots have rank {len(s)} only." if len(s) < rank else "")
    verdict = _Verdict(True, 0, message, source.real)
    return _model(
        data, eigenvalues, [complex(math.nan, math.nan)] * len(mu), rows, C, b.tolist(), lift, verdict
    )


@_quiet
def exact_dmd(
    X: Any,
    t: Any,
    rank: int | None = None,
    *,
    axis: int = -1,
    Y: Any = None,
    amplitudes: str = "optimal",
    progress: bool = False,
) -> DMD:
    """Compute the exact DMD (Algorithm 1): the best linear map from a snapshot to the next.

    Noise biases its eigenvalues towards decay.

    Parameters
    ----------
    X, axis, progress
        As in `opt_dmd`, but only whole channels and whole snapshots may be missing.
    t : array_like or scalar
        The step, or times that are even to within 2% of it.
    rank : int, optional
        The number of POD modes to keep; by default that of `choose_rank`.
    Y : array_like, optional
        The successor of each snapshot in `X`, if that is not the next one. Amplitudes and
        residual still describe `X` as a sequence.
    amplitudes : {"optimal", "first"}
        Fit the amplitudes to all snapshots, or to the first.

    Returns
    -------
    DMD
        A negative step eigenvalue has the imaginary part ``pi / step``, and one of zero
        decays by the machine precision in a step.

    Examples
    --------
    >>> exact_dmd([8.0, 4.0, 2.0, 1.0], 1).discrete_eigenvalues(1).round(8)
    array([0.5+0.j])
    """
    return _classical(_forward, _source_of(X, axis, Y, progress), t, rank, amplitudes)


@_quiet
def fb_dmd(
    X: Any,
    t: Any,
    rank: int | None = None,
    *,
    axis: int = -1,
    Y: Any = None,
    amplitudes: str = "optimal",
    progress: bool = False,
) -> DMD:
    """Compute the forward-backward DMD, in which the biases of two directions cancel.

    Parameters
    ----------
    X, t, rank, axis, Y, amplitudes, progress
        As in `exact_dmd`.

    Returns
    -------
    DMD

    Examples
    --------
    >>> k = np.arange(20)
    >>> fb_dmd([np.cos(2 * k), np.sin(2 * k)], 1).eigenvalues.imag.round(8)
    array([ 2., -2.])
    """
    return _classical(_forward_backward, _source_of(X, axis, Y, progress), t, rank, amplitudes)


@_quiet
def tls_dmd(
    X: Any,
    t: Any,
    rank: int | None = None,
    *,
    axis: int = -1,
    Y: Any = None,
    amplitudes: str = "optimal",
    progress: bool = False,
) -> DMD:
    """Compute the total-least-squares DMD, which allows for noise on both sides of a step.

    Parameters
    ----------
    X, t, rank, axis, Y, amplitudes, progress
        As in `exact_dmd`.

    Returns
    -------
    DMD

    Examples
    --------
    >>> t = np.arange(20) / 10
    >>> tls_dmd([np.cos(t), np.sin(t)], t).periods.round(4)
    array([ 6.2832, -6.2832])
    """
    return _classical(_total_least_squares, _source_of(X, axis, Y, progress), t, rank, amplitudes)


# Any separable model ========================================================================================


def _links(pattern: Any, columns: int, derivatives: int, size: int, parts: int, split: int) -> _Array:
    """The links of `varpro`: each column is `parts` rows, each parameter `split` real ones."""
    if pattern is None and not derivatives == size <= columns:
        raise ValueError(f"D has {derivatives} columns for {size} parameters; say what they are with pattern")
    pattern = np.asarray([(k, k) for k in range(size)] if pattern is None else pattern)
    valid = pattern.shape == (derivatives, 2) and pattern.dtype.kind in "iu"
    if not valid or (pattern < 0).any() or (pattern >= (columns, size)).any():
        raise ValueError(
            f"pattern must hold one (column of Phi < {columns}, parameter < {size}) for each of "
            f"the {derivatives} columns of D"
        )
    entries = enumerate(pattern.tolist())
    blocks = [_link_block(parts * j, parts * d, split * k, parts, split) for d, (j, k) in entries]
    return np.array(blocks, np.int64).reshape(-1, 4)


def _call_basis(basis: Callable[[_Array], Any], alpha: _Array, m: int) -> list[_Array]:
    """The user's Phi and D, with samples along the rows."""
    result = basis(alpha.copy())
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("basis(alpha) must return the pair (Phi, D)")
    arrays = [_as_floats(_as_numbers("the result of basis", A)) for A in result]
    if any(A.ndim not in (1, 2) or len(A) != m or not A.size for A in arrays):
        shapes = " and ".join(str(A.shape) for A in arrays)
        raise ValueError(f"Phi and D must have {m} rows, like H; basis returned shapes {shapes}")
    return [A.reshape(m, -1).T for A in arrays]


def _real_rows(A: _Array, parts: int) -> _Array:
    """For complex models, each row z as the rows [Re z, Im z] and [Im z, -Re z]."""
    if parts == 2:
        A = np.stack([A.real, A.imag, A.imag, -A.real], axis=1).reshape(2 * len(A), -1)
    return np.ascontiguousarray(A, float)


@_quiet
def varpro(
    H: ArrayLike,
    basis: Callable[[_Array], Any],
    alpha0: ArrayLike,
    *,
    pattern: ArrayLike | None = None,
    jacobian: str = "auto",
    tol: float = 1e-8,
    max_iter: int = 200,
) -> SeparableFit:
    """Minimize ``|H - Phi(alpha) B|`` over alpha and B, by variable projection.

    Parameters
    ----------
    H : array_like, shape (m,) or (m, n)
        One or many right-hand sides. Rows that are NaN throughout are left out.
    basis : callable
        ``basis(alpha)`` returns ``(Phi, D)``, both with m rows. The columns of ``D`` are
        the non-zero derivatives of the columns of ``Phi``.
    alpha0 : array_like
        The start. If it is real, so are the parameters; if it is complex, ``Phi`` must be
        analytic in them.
    pattern : sequence of (int, int), optional
        ``pattern[i] = (j, k)`` says that ``D[:, i]`` is the derivative of ``Phi[:, j]`` in
        ``alpha[k]``. By default, column j depends on parameter j alone.
    jacobian : {"auto", "kaufman", "full"}
        "auto" uses Kaufman's Jacobian far from the minimum and the full one near it.
    tol, max_iter
        As in `opt_dmd`.

    Returns
    -------
    SeparableFit

    Examples
    --------
    >>> x = np.linspace(0, 4, 20)[:, None]
    >>> def basis(alpha):
    ...     return 1 / (1 + alpha * x), -x / (1 + alpha * x) ** 2
    >>> fit = varpro(5 / (1 + 2 * x[:, 0]), basis, [1.0])
    >>> fit.alpha.round(8), fit.coefficients.round(8)
    (array([2.]), array([5.]))
    """
    _check_choice("jacobian", jacobian, *_MATRICES)
    tol, max_iter = _check_number("tol", tol, 0, 1), _check_count("max_iter", max_iter, 0)
    given, start = _as_numbers("H", H), _as_vector("alpha0", alpha0)
    if given.ndim not in (1, 2) or not given.size or not start.size:
        raise ValueError("H must be a non-empty vector or matrix, and alpha0 a non-empty vector")
    values = _as_floats(given).reshape(len(given), -1).T
    kept = ~np.isnan(values).all(axis=0)
    if not 0 < (unit := _norm(values := values[:, kept])) < math.inf:
        raise ValueError("H must be finite, but for rows of NaN, and not all zero")
    Phi, D = _call_basis(basis, start, len(given))
    parts = 2 if complex in (values.dtype, start.dtype, Phi.dtype, D.dtype) else 1
    links = _links(pattern, len(Phi), len(D), len(start), parts, start.itemsize // 8)
    if len(Phi) * len(values) + len(start) > values.size:
        raise ValueError(f"H has {values.size} values, too few for so many parameters; use fewer")
    data, sizes = _real_rows(values / unit, parts)[::parts].copy(), [(Phi.shape, D.shape)]
    box, ones = np.repeat([[-np.inf], [np.inf]], start.nbytes // 8, axis=1), np.ones((1, data.shape[1]))

    def evaluate(x: _Array) -> _Point | None:
        Phi, D = _call_basis(basis, x.view(start.dtype), len(given))
        if (Phi.shape, D.shape) not in sizes or (parts == 1 and complex in (Phi.dtype, D.dtype)):
            raise ValueError("basis must return the same shapes and types for every alpha")
        peaks = np.repeat(abs(Phi[:, kept]).max(axis=1) + 1e-300, parts)
        Phi, D = _real_rows(Phi[:, kept], parts) / peaks[:, None], _real_rows(D[:, kept], parts)
        D[links[:, 1]] /= peaks[links[:, 0], None]
        if not (np.isfinite(Phi).all() and abs(D).max() < 1e140):
            return None
        point = _make_point(x, box, np.zeros(0, int), np.vstack([Phi, D]), len(Phi), links, data, ones)
        return replace(point, B=point.B / peaks * unit)

    if (first := evaluate(start.view(float))) is None:
        raise ValueError("basis(alpha0) is not finite; choose another start")
    matrices = (0, 1) if jacobian == "auto" else _MATRICES[jacobian]
    point, converged, iterations, message = _descend(evaluate, first, matrices, tol, max_iter)
    if not converged:
        warnings.warn(message, ConvergenceWarning, 3)
    B = point.B if parts == 1 else point.B.view(complex).conj()
    B = B.T.reshape(-1, *given.shape[1:])
    return SeparableFit(point.x.view(start.dtype), B, math.sqrt(point.cost), converged, iterations, message)


# Tools on a result ==========================================================================================


def _source_for(fit: DMD, X: Any, progress: bool = False) -> _Source:
    """X, laid out like the data of a fit."""
    if not isinstance(fit, DMD):
        raise TypeError(f"fit must be a DMD, as opt_dmd returns; got {type(fit).__name__}")
    source = _source_of(X, fit._axis, progress=progress)
    if source.shape != fit.modes.shape[:-1]:
        raise ValueError(
            f"X has snapshots of shape {source.shape}, but the fit has {fit.modes.shape[:-1]}; "
            "pass the data that were fitted"
        )
    return source


def _lasso(gram: _Array, q: _Array, penalty: _Array) -> tuple[_Array, bool]:
    """Minimize b* gram b - 2 Re(q* b) + penalty . |b|, where gram has a unit diagonal.

    Accelerated proximal gradient steps, restarted whenever they turn uphill.
    """
    step, b = 1 / np.linalg.eigvalsh(gram)[-1], np.zeros_like(q)
    ahead, streak = b, 0
    for _ in range(100_000):
        moved = ahead - step * (gram @ ahead - q)
        new = moved * np.maximum(1 - step * penalty / 2 / (abs(moved) + 1e-300), 0)
        if abs(new - ahead).max() <= 1e-12 * step * abs(q).max():
            return new, True
        streak = 0 if np.vdot(ahead - new, new - b).real > 0 else streak + 1
        ahead, b = new + streak / (streak + 3) * (new - b), new
    return b, False


def _normal_equations(data: _Data, options: _Options, fit: DMD, Z: _Array) -> tuple[_Array, _Array]:
    """The Gram matrix of the terms outer(mode, z) and their products with X, under the weights of the fit."""
    modes, roots = np.nan_to_num(fit._flat_modes()), np.ones((1, Z.shape[1]))
    roots = roots if data.weights is None else data.weights
    if options.loss == "huber":
        peaks = fit.amplitudes * np.exp(data.clock.span * fit.growth_rates.clip(0)) / data.source.norm
        size = roots * abs(data.F - np.nan_to_num(fit._combine(peaks[:, None] * Z)))
        threshold = 2 * np.median(size[size > 0] if size.any() else 1)
        roots = roots * np.sqrt(threshold / np.maximum(size, threshold))
    if len(roots) > 1:
        return _term_gram(modes, Z, roots), ((data.F * roots**2) @ Z.conj().T * modes.conj()).sum(axis=0)
    scale = _split_weights(options.weights, data.source)[0]
    scale = 1 if scale is None else scale[:, None]
    products = (data.lift or data.F.__matmul__)((Z.conj() * roots**2).T)
    return _term_gram(scale * modes, Z, roots), (products * scale**2 * modes.conj()).sum(axis=0)


@_quiet
def sparsify(fit: DMD, X: Any, t: Any, gamma: float) -> DMD:
    """Keep the few modes that matter most, and refit their amplitudes.

    The modes kept are those with non-zero b at the minimum of
    ``|X - sum_j b_j mode_j exp(alpha_j (t - t0))|^2 + gamma sum_j |b_j|``
    (Jovanovic, Schmid and Nichols, Phys. Fluids 26, 2014). The errors are weighted as they
    were in `fit`, by its `weights` over their maximum and by its loss.

    Parameters
    ----------
    fit : DMD
        From any variant.
    X, t
        The data that were fitted.
    gamma : float
        The price of amplitude, in the units of `X`: the higher, the fewer modes.

    Returns
    -------
    DMD

    Examples
    --------
    >>> t = np.arange(50.0)
    >>> X = 2 + 0.01 * np.cos(t)
    >>> sparsify(opt_dmd(X, t, 3), X, t, gamma=5).amplitudes.round(3)
    array([2.])
    """
    source, gamma = _source_for(fit, X), _check_number("gamma", gamma, 0)
    options = (fit._options or _Options(np.zeros(0), False))._replace(project=False)
    data = _load_for(options, source, _sample_times(t, source), len(fit.eigenvalues))
    if not len(fit.eigenvalues):
        return fit
    clock, modes = data.clock, np.nan_to_num(fit._flat_modes())
    rows, real = _rows(fit.eigenvalues * clock.span, clock), fit._real and source.real
    gram, q = _normal_equations(data, options, fit, _complex(rows))
    if data.lift:  # split the snapshots into their part in the span of the rows, and the rest
        Q = np.linalg.qr(rows.T)[0]
        rest = _squares(data.F - data.F @ Q @ Q.T)
        data, rows = replace(data, F=data.lift(Q), lift=None, tail=rest), rows @ Q
    norms = np.sqrt(gram.diagonal().real) + 1e-300
    gram, q = gram / norms / norms[:, None], q / norms
    at_t0 = np.exp(-clock.span * fit.growth_rates.clip(0))
    b, converged = _lasso(gram, q, gamma / source.norm * at_t0 / norms)
    keep = b != 0
    if real:
        keep |= np.isin(fit.eigenvalues.conj(), fit.eigenvalues[keep])
    b = np.linalg.lstsq(gram[np.ix_(keep, keep)], q[keep], rcond=None)[0] / norms[keep]
    message = f"Kept {keep.sum()} of {len(keep)} modes."
    if not converged:
        message += " Not converged: modes are too alike."
        warnings.warn(message, ConvergenceWarning, 3)
    verdict = _Verdict(converged and fit.converged, fit.iterations, message, real)
    alpha, errors, modes = fit.eigenvalues[keep], fit.eigenvalue_errors[keep], modes[:, keep].copy()
    return _model(data, alpha, errors, rows[keep.repeat(2)], modes, b.tolist(), np.asarray, verdict)


def _perturb(
    problem: _Problem, usable: _Array, size: int, jitter: float, rng: np.random.Generator
) -> tuple[_Problem, Any]:
    """The problem on `size` of the `usable` snapshots, with errors in their times, and its columns of H."""
    t, m = problem.clock.t, len(problem.clock.t)
    chosen = np.zeros((problem.parts, m))
    chosen[:, rng.permutation(usable)[:size]] = 1
    problem = problem.reweighted(chosen.ravel())
    if not jitter:
        return problem, slice(None)
    order = np.argsort(t := t + jitter * rng.standard_normal(m))
    columns = np.append(order, order + m)[: problem.parts * m]
    H, weights = problem.H.take(columns, axis=1), problem.weights.take(columns, axis=1)
    return replace(problem, H=H, weights=weights, clock=replace(problem.clock, t=t[order], step=0.0)), columns


def _member(data: _Data, problem: _Problem, point: _Point, columns: Any, fit: DMD, Z: _Array) -> list[_Array]:
    """A refit's eigenvalues and amplitudes, matched to those of `fit`, and Z in terms of its exponentials."""
    (eigenvalues, _, mixing), clock, B = _expand(problem, point), problem.clock, point.B
    order = columns if isinstance(columns, slice) else columns[: len(clock.t)]
    distance = abs((fit.eigenvalues[:, None] - eigenvalues) * clock.span)
    match = scipy.optimize.linear_sum_assignment(distance**2)[1]
    if data.weighted is not data.F:
        B = _coefficients(problem, point, data.F[:, order].__matmul__)
    eigenvalues, mixing = eigenvalues.take(match), mixing.take(match, axis=1)
    rates = eigenvalues.real * clock.span
    mixing *= np.exp(-np.maximum(rates * clock.t[0], rates * clock.t[-1]))  # undoes the scaling of `_basis`
    blend = _coefficients(problem, point, Z[:, order].__matmul__) @ mixing
    blend = (_complex(blend) if problem.parts == 1 else blend) * np.exp(rates * (fit.growth_rates > 0))
    return [eigenvalues, np.hypot.reduce(abs(B @ mixing)) * data.source.norm, blend]


def _channel_noise(data: _Data, problem: _Problem, point: _Point, Z: _Array) -> _Array:
    """The standard deviation of each channel's noise where `profile` is 1, from its own misfit.

    Of compressed data, 32 random components of the misfit are read.
    """
    (rank, m), profile = Z.shape, problem.profile[: Z.shape[1]]
    if len(problem.weights) > 1:
        P = point.P / problem.levels
        samples = np.count_nonzero(problem.weights, axis=1) / problem.parts - rank
    else:
        samples = min(np.count_nonzero(profile) - rank, 32 if data.lift else m)
        probes = np.random.default_rng(0).standard_normal((samples if data.lift else 0, m))
        Q = np.linalg.qr(np.vstack([Z * profile, probes * (profile > 0)]).T)[0]
        if data.lift:
            P = data.lift(profile[:, None] * Q[:, rank:].conj())
        else:
            P = data.F * profile - data.F @ (profile[:, None] * Q.conj()) @ Q.T
    squares = np.einsum("pt,pt->p", P.view(float), P.view(float)) / (2 - data.source.real)
    return np.where(samples > 0, np.sqrt(squares / samples), np.inf) * data.source.norm


def _subset_size(fraction: float, m: int, rank: int, channels: int, jitter: float) -> int:
    if ((size := round(fraction * m)) == m and not jitter) or size <= rank * (1 + 1 / channels):
        raise ValueError(
            f"fraction={fraction} keeps {size} of {m} snapshots; a subset must leave some out, and still "
            "determine the fit"
        )
    return size


@_quiet
def resample(
    fit: DMD,
    X: Any,
    t: Any,
    *,
    trials: int = 100,
    fraction: float | None = None,
    time_jitter: Any = 0.0,
    rng: Any = None,
    progress: bool = False,
) -> Ensemble:
    """Estimate a fit's uncertainty by refitting subsets of the snapshots, or jittered times.

    Each member is a descent from `fit`, under the options of `fit`. The variance among
    subsets is multiplied by ``fraction / (1 - fraction)`` to estimate that of the full fit.

    Parameters
    ----------
    fit : DMD
        From `opt_dmd` or `fit_modes`.
    X, t
        The data that were fitted. `X` is compressed once, and read once more for the noise
        level of each channel.
    trials : int
        The number of refits.
    fraction : float, optional
        The share of the snapshots in each; by default 0.8, or all with `time_jitter`.
    time_jitter : float or duration
        The standard deviation of the errors in the sample times.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result.
    progress : bool
        Report progress on standard error.

    Returns
    -------
    Ensemble

    Examples
    --------
    >>> t = np.arange(100.0)
    >>> X = np.cos(t) + np.random.default_rng(0).normal(0, 0.1, 100)
    >>> ensemble = resample(opt_dmd(X, t, 2), X, t, rng=0)
    >>> low, high = ensemble.band(120.0)
    >>> bool(low < np.cos(120) < high)
    True
    """
    source, trials = _source_for(fit, X, progress), _check_count("trials", trials, 2)
    if (options := fit._options) is None or not len(fit.eigenvalues):
        raise ValueError("resample needs a whole fit from opt_dmd; get one with init=fit.eigenvalues")
    if isinstance(time_jitter, np.timedelta64 | datetime.timedelta):
        time_jitter = float(_as_times(time_jitter))
    jitter = _check_number("time_jitter", time_jitter, 0)
    fraction = (1 if jitter else 0.8) if fraction is None else _check_number("fraction", fraction, 0, 1)
    rank = len(fit.eigenvalues)
    data, rng = _load_for(options, source, _sample_times(t, source), rank), np.random.default_rng(rng)
    problem, span = _pose(data, options, rank)[0], data.clock.span
    profile = problem.profile[: len(data.clock.t)]
    usable = np.flatnonzero(profile)
    size = _subset_size(fraction, m := len(usable), rank, data.channels, jitter)
    share = 1 - size / m if size < m else 1  # the jitter is scaled by its root, so as not to be inflated
    given = np.isin(fit.eigenvalues, np.append(options.fixed, options.fixed.conj() if options.paired else []))
    huber = _huber_weights(problem) if options.loss == "huber" else None
    (point, *_), huber = _minimize(problem, _begin(problem, fit.eigenvalues[~given]), huber)
    Z, members = _complex(rows := _rows(fit.eigenvalues * span, data.clock)), []
    noise = np.zeros(source.n)
    if size < m:
        noise = _channel_noise(data, problem, _noise(problem, point, huber), Z)
    if not jitter:  # members need only be within a hundredth of a standard error of their minimum
        problem.options = options._replace(tol=max(options.tol, 0.01 / math.sqrt(m * data.channels)))
    for done in range(1, trials + 1):
        member, columns = _perturb(problem, usable, size, jitter * math.sqrt(share) / span, rng)
        start = member.evaluate(point.alpha, point.width)
        if (refit := _minimize(member, start, None if huber is None else huber[:, columns])[0]).converged:
            members.append(_member(data, member, refit.point, columns, fit, rows if options.paired else Z))
        _report(progress, "resampling", done, trials)
    if len(members) < 2:
        raise ValueError(f"{len(members)} of {trials} refits converged; lower the rank or raise fraction")
    eigenvalues, amplitudes, blends = map(np.array, zip(*members, strict=True))
    covariance = np.linalg.pinv((Z * profile) @ (Z * profile).conj().T, hermitian=True)
    failed, inflation = trials - len(members), size / m / share / (len(members) - 1)
    ends = span * (fit.growth_rates > 0)
    return Ensemble(fit, eigenvalues, amplitudes, failed, inflation, ends, blends, covariance, noise)
