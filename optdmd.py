"""The optimized dynamic mode decomposition (DMD), in one file.

`opt_dmd` fits snapshots X (n channels x m times), taken at any times t, by a sum of
exponentials in time, and chooses their number:

    >>> t = np.linspace(0, 30, 200)
    >>> X = np.outer([1, 2, 3], np.exp(-0.1 * t) * np.cos(2 * t))
    >>> fit = opt_dmd(X + np.random.default_rng(0).normal(0, 0.01, X.shape), t)
    >>> fit.eigenvalues.round(2)
    array([-0.1+2.j, -0.1-2.j])
    >>> fit.predict([31, 32]).shape
    (3, 2)

Map of the file
---------------
    I.   The four variants         `opt_dmd`, `exact_dmd`, `fb_dmd`, `tls_dmd`
    II.  The method of the paper   the Numba kernels, the descent, the least-squares problem and
                                   its losses, the classical operators, linear algebra
    III. Search, rank and errors   the search, the choice of rank, the noise, standard errors,
                                   and the steps from a record to a problem and back
    IV.  Other public functions    `joint_dmd`, `fit_modes`, `separate_dmd`, `sparsify`,
                                   `resample`, `pod`, `choose_rank`, `varpro`
    V.   Data and results          arrays, times and files; `DMD`, its table and figure; `load`

A call passes through six types. A `_Record` is the user's array with its times, and `_Data`
is what is kept of it in memory. A `_Problem` is the weighted least-squares problem, with a
`_Run` for each record. A `_Fit` is a set of terms for it, and has a `_Noise`. An `_Estimate`
is the last fit in the user's units, and `DMD` is the result. The parts of the paper [1]_ are:

    Phi, and its derivatives D            the kernel `_fill_basis`
    the sparse derivative products        the kernel `_derivative_products`, within `_project`
    the assembly of the Jacobian          the kernel `_assemble`, over the links of `_links_of`
    these two for large runs, in the BLAS `_project_by_normal_equations`
    Levenberg-Marquardt                   `_descend`, whose steps the kernel `_propose` decides
    Algorithm 1, the exact DMD            `_classical_dmd`, with `_forward_operator`
    Algorithm 2, the optimized DMD        `_optimize`
    Algorithm 3, the same on POD modes    `_optimize`, where `_pose` projects the runs
    Algorithm 4, the first guess          `initial_eigenvalues`

The method
----------
For r eigenvalues alpha and the coefficients B, whose columns are the scaled modes,

    minimize  f = |X - B Phi(alpha)|^2,      Phi[j, i] = exp(alpha[j] t[i]).

Here |.| is the Frobenius norm, ' the transpose and * the entrywise product. Words in italics
keep the meaning that they get here throughout the file.

Compression. f depends on X only through X'X, so any *factor* H with H'H = X'X has the same
best alpha. A tall X is read twice: once for an m x m factor, and once for the modes. The
weighted data or factor of one record are a *run*.

Real arithmetic. A *mode* is one eigenvalue with its pattern over the channels. In a *paired*
model of real data, two conjugate modes span the rows Re z and Im z of z = exp(alpha t).
Complex data become the real matrix [Re X, Im X], and a mode the two rows [Re z, Im z] and
[Im z, -Re z]. Either way a *term* has one alpha, and is a *wave* of two real rows of Phi and
two real parameters, or a real exponential of one. A repeated eigenvalue has such a *block* of
rows for each of z, t z, t^2 z and so on. Time is scaled to run from 0 to 1, so that
Im alpha = 2 pi is one cycle over the record, or one *bin* of its spectrum.

Variable projection. Let Phi = L Q, with orthonormal rows in Q. For a given alpha the best B
is H Q' inv(L), the *misfit* is P = H - H Q'Q, and the *cost* f = |P|^2 depends on alpha
alone. The derivative of Phi in one parameter has few non-zero rows: a *link* (j, d, k, c)
says that row j of dPhi/dx[k] is c D[d]. For exponentials D = t * Phi. With

    E = D - D Q'Q,     T = D Q' inv(L),     C = E P',     W = inv(Phi Phi'),

each link adds -c (C B)[d, j] to entry k of the gradient of f/2, and each two links
(j, d, k, c) and (J, e, K, s) add c s times the following to entry (k, K) of

    Kaufman's matrix         G1 = (B'B)[j, J] (E E')[d, e]
    Golub and Pereyra's      G1 + G2,   G2 = W[j, J] (C C')[d, e]
    the Hessian              G1 - G2 + T[d, J] (C B)[e, j] + T[e, j] (C B)[d, J] - S,

where S = ((t * D) P'B)[e, j] if J = d, and 0 otherwise. A step thus costs O(m r^2 + m n r),
and the mn x r Jacobian is never formed. Levenberg-Marquardt steps, solved within the bounds,
use G1 far from a minimum and the Hessian near it. All of these add up over runs, and over
channels that have weights of their own.

Search. The *gain* of a new term is the fall in cost when it is added. The *worth* of a present
one is the rise in cost without it, and its *energy* is the squared norm of its part of the
model. The search adds and exchanges terms by their gains and worths.

The choice of rank
------------------
`_of_chosen_rank` sets dead and copied channels aside if there are under 170 channels or
snapshots, and holds a mean in the model if the bounds allow one. A misfit is tested for a
variance that changes in time, and then for a spectrum that is not flat (*coloured*). If it has
neither, it is *white*. These tests need 40 snapshots and a fifth of the degrees of freedom.

Significance. Let v be the variance of the noise under a term's envelope and near its
frequency, summed over c independent channels, and estimated with d degrees of freedom. The
probability that noise gains g or more with k rows and k parameters is that of the F test,

    q = I(d v / (d v + c g); d / 2, k (c + 1) / 2),

where I is the regularized incomplete beta function. Unless the noise is white, c is 8 at most.
The search tells N terms apart: 20 rates, and for a wave 4 pi more to each bin of the band. So
p = min(N q, 1), which in coloured noise is averaged over the likely shapes of the spectrum. A
term is significant if p < 0.001, or on n < 32 values if p < 1 / n^2. Its gain does not count
the snapshot where it is largest: g = worth exp(-2 |Re alpha| step).

1. Path. It starts at the rank where the singular values of a Hankel matrix last fall
   threefold, if that fit is preferred to the mean. Terms are added by their gain, a third more
   at each step, up to the rank 6 + m / 4 or 64, and beyond it while separate lines halve the cost.
   The path ends when the misfit is white and has no peak with p < 0.03, or after three steps
   that promise little (`_path`). A fit that leaves over a tenth of the variation looks further:
   two more steps, if it has under 1,500 snapshots of up to 16 channels and no colour; and in a
   short, wide field, at a gap in the data's singular values.
2. Preference. Let a fit have a more terms than the best so far, and leave the share s of the
   degrees of freedom. It becomes the best on any one kind of evidence:
   - s > 0.2, and every term would be significant at g = worth^2 / (30 energy);
   - s > 0.7, and it divides the cost by 1.8^(a + 6). If it leaves no colour and no significant
     peak, 1.8^(b + max(7 - c - a + b, 0)) will do, for b <= a steep or crowded terms (or terms
     of under three cycles, if the misfit is not tested);
   - s > 0.7 or m < 40, and it is likelier. Each misfit is scored as an autoregression whose
     variance has a floor, and each term pays for its search (`_log_likelihood_ratio`).
3. Tests. Terms that are not significant are dropped, the weakest first. In coloured noise one
   stays if it is worth a fifth of the cost and has such evidence. Significant terms are then
   added. Unless the noise is white, each needs such evidence, but a narrow line in coloured
   noise does not. Beyond rank 64 only peaks of 20 times their background are added, up to rank
   1,024. The path's last fit is kept after all if it is white and has evidence of the second kind.
4. Outliers. Snapshots are left out, and the choice is made again, if their misfit has 20 times
   the power of its highest running median, five times that of any other snapshot, and a quarter
   of all. If over four do, they must also lie far from the channels' medians. Also left out are
   any that are not fitted, and lie 30 times further from those medians than the rest (`_outliers`).
5. In under 170 real, unweighted snapshots that span a decade without a change of sign, the choice
   is also made for errors in proportion to the data, and the likelier one is kept.
6. The mean stays if it has three standard errors or, in coloured noise, is worth a fifth of
   the cost. It may drift, or become a straight line, if that has p < 0.001 (0.01 for a line
   that is worth four times the cost). Without colour, a drift of |alpha| < 0.5 needs no test, so
   that the mean gets a rate with an error. A term that grows only to shape a line, or to follow a
   faint drift, is made to decay, as it would take over a forecast (`_spuriously_growing`).

Departures from the paper
-------------------------
- Amplitudes refer to the first time with data, not to t = 0.
- The Jacobian's second term multiplies the conjugate of the step, so its two terms are not added
  into one complex column as printed. Newton steps finish the descent.
- Algorithm 4 warps frequencies and often fails at random times, so no search starts from it.
- The forward-backward root takes its signs from the forward operator, not from 2^r trials.
- `sparsify` penalizes the squared misfit, as the source of that method does.

References
----------
.. [1] T. Askham and J. N. Kutz, "Variable projection methods for an optimized dynamic
   mode decomposition", SIAM J. Appl. Dyn. Syst. 17(1), 2018.
"""

import cmath
import collections
import contextlib
import copy
import datetime
import functools
import io
import itertools
import math
import numbers
import os
import re
import shutil
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import (
    IO,
    TYPE_CHECKING,
    Any,
    Final,
    Literal,
    NamedTuple,
    TypeVar,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numba
import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:  # optional libraries, which are imported where they are used
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

__all__ = [
    "DMD",
    "POD",
    "ConvergenceWarning",
    "Ensemble",
    "SeparableFit",
    "SeparateFits",
    "choose_rank",
    "exact_dmd",
    "fb_dmd",
    "fit_modes",
    "initial_eigenvalues",
    "joint_dmd",
    "load",
    "opt_dmd",
    "pod",
    "resample",
    "separate_dmd",
    "sparsify",
    "tls_dmd",
    "varpro",
]
__version__ = "0.5.0"


# Constants ==================================================================================================
# Types, constants and two helpers that all sections share. A threshold of one section stands there.

_Array = NDArray[Any]  # real or complex, as the data are
_Floats = NDArray[np.float64]
_Complexes = NDArray[np.complex128]
_Integers = NDArray[np.int64]
_Booleans = NDArray[np.bool_]
_Range = tuple[float, float]
_Shape = tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable)
_Value = TypeVar("_Value")

_EPS = 2.0**-52
_ROUNDOFF = 4 * _EPS  # relative rounding error of a few arithmetic operations
_AS_GOOD_AS_ZERO = 1e-13  # relative rounding error that a long computation accumulates
_HALF_DIGITS = 1e-7  # about sqrt(eps): the square of a smaller relative size is lost in rounding
_TINY = 1e-290  # sums between this and its inverse keep all digits; also added to divisors that may be 0
_IN_CACHE = 2**16  # number of array entries that fit in the processor's cache
_PART_SIZE = 2**21  # number of entries of a large array that are processed at a time
_MAX_HELD = 2**27  # most entries (1 GB) of stored data, or of their factor, to hold in memory
_BLAS_WORK = 3e6  # number of multiplications above which the BLAS is faster than the kernels


def _quiet(function: _Function) -> _Function:
    """Wrap a function so that it ignores NumPy's floating-point errors, whatever the caller's settings."""

    @functools.wraps(function)
    def shielded(*args: object, **kwargs: object) -> object:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(_Function, shielded)


def _slices(length: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of `size` indices that cover range(length); the last may be shorter."""
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


##############################################################################################################
# Part I. The four variants
##############################################################################################################

# The four variants ==========================================================================================
# Each opens its data as a record, and hands that to `_optimize` or `_classical_dmd`, which follow them here.


@_quiet
def opt_dmd(
    X: Any,
    t: Any = None,
    rank: int | None = None,
    *,
    axis: int | str | None = None,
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
    noise: str = "auto",
    accuracy: float | None = None,
    time_unit: str = "s",
    window: _Range | None = None,
    confluent: bool = False,
) -> "DMD":
    """Fit snapshots by a sum of exponentials in time: the optimized DMD.

    Parameters
    ----------
    X : array_like, DataArray, Dataset, DataFrame, Series or POD
        Snapshots along `axis`: one channel, channels x times, or fields of any shape; see the table
        in the Notes. NaN, masked entries and fill values are left out. Memory maps and h5py,
        netCDF, Zarr and Dask arrays are read by blocks; `persist` whatever all blocks of a Dask array
        share, such as a mean. A channel that has no data while a mode lasts gets 0 for its
        part of that mode, if the rest of its data cannot determine it.
    t : array_like or scalar, optional
        The sample times, in any order, or the step. By default, those in the labels of `X`.
    rank : int, optional
        The number of eigenvalues: a pair is two, and `fixed` ones count. It may exceed the
        number of channels. By default it is chosen, by the rules in this module's docstring: the fit
        has the terms that stand out from the noise. It may then hold a straight trend, as
        ``fixed=[0, 0]`` gives, and under squares it leaves out gross outliers, which `message` names.
    axis : int or str, optional
        The time axis of `X`; by default, that of the table in the Notes.
    project : bool
        Fit only the `rank` leading POD modes (Algorithm 3), not all the data (Algorithm 2).
        It has no effect with scattered holes, weights per entry, ``weights="noise"``, a loss
        other than squares, `accuracy` or `window`. Beyond 9 million entries of snapshots x
        min(channels, snapshots), only a truncated SVD is kept, and a `residual` below 1e-6 is
        not resolved. It is randomized if both sides exceed 3,000.
    init : array_like, optional
        Starting eigenvalues for a local descent, with both halves of each pair. Without
        `rank`, the `fixed` ones are added. By default the best fit is searched for, with an
        effort that depends on the sizes alone.
    fixed : array_like
        Known eigenvalues, exempt from the bounds. With pairs, conjugates are implied. One
        that is given k + 1 times has the terms up to ``t^k exp(alpha t)``, so ``[0]`` is a
        mean and ``[0, 0]`` a linear trend.
    growth : (float, float), optional
        Bounds on the real parts: ``(-inf, 0)`` is stable, and ``(0, 0)`` undamped. Growth
        by more than exp(650) over the record is never considered.
    frequency : (float, float), optional
        Bounds on ``abs(imag) / (2 pi)`` in a model of all the data, and the band that is
        searched, of at most 2 million cycles over the record. If all gaps are multiples of
        the least, the default band ends at its Nyquist frequency, and the lowest alias in the
        band is reported. Otherwise it ends at that of the smaller of the median and the mean
        step. It is never wider than 32 times that of the mean step.
    conjugate_pairs : bool, optional
        Whether eigenvalues are real or exact conjugate pairs; by default, if `X` is real.
        Even so, a term that changes sign at every step has one eigenvalue, with the imaginary
        part ``pi / step``.
    weights : array_like or "noise", optional
        Weights of the squared errors, such as cell areas or inverse variances, broadcast
        against `X` or matched by name. An entry of weight 0 or NaN counts as missing.
        "noise" weights each channel by the inverse variance of its own misfit, so that its unit
        does not matter.
    loss : {"squares", "huber", "poisson"}
        The Huber loss resists outliers; it turns linear at twice the median error. "poisson"
        is maximum likelihood for counts.
    jacobian : {"auto", "kaufman", "full"}
        Kaufman's Jacobian with Newton steps at the end, Kaufman's, or Golub and Pereyra's.
    tol : float
        Stop when a full step would change the misfit by less than `tol` times its norm.
    max_iter : int
        The most steps in a descent.
    progress : bool
        Report long passes and searches on standard error.
    noise : {"auto", "white"}
        What the choice of rank and the standard errors assume. "auto" estimates the noise's
        correlation across channels and, from 40 snapshots on, its spectrum and its variance in
        time. "white" takes it as independent, with variances inverse to the weights. Under 170
        snapshots of data of one sign that span a decade, "auto" also tries errors in proportion
        to the data for the rank. With `rank` or `init`, the eigenvalues and modes are the same
        for both, unless `window` or `confluent` is used.
    accuracy : float, optional
        In place of a rank: find the fewest terms, up to 64, whose `residual` is at most this.
    time_unit : str
        NumPy's code ("D", "h", "ms", ...) for the unit in which dates and durations count.
    window : (float, float), optional
        Fit only the lines between these frequencies, whatever lies outside. It needs even
        times, and is signed for complex data. `rank` counts the eigenvalues inside, `predict`
        gives their sum, and `residual` is their error on the filtered record, once the lines
        just outside are taken out. Up to a twentieth of the record at each end goes into the
        filter, so a line that dies within that time is lost.
    confluent : bool
        Merge eigenvalues that the data cannot tell apart into terms ``t^k exp(alpha t)``,
        as critical damping and resonance need. Equal values in `init` start out merged.
        Without it such terms are fitted by close modes with large amplitudes that nearly
        cancel, which magnifies rounding errors in `predict` and `residual`.

    Returns
    -------
    DMD
        Its `message` has up to two remarks on what may mislead, the gravest first. It then names the
        noise, unless that was declared white.

    Warns
    -----
    ConvergenceWarning
        If the fit is not stationary. It is then the best one seen.

    Notes
    -----
    ===================  ========================  =================================  ===============
    X                    values                    time axis, unless `axis` is given  times, unless
                                                                                      `t` is given
    ===================  ========================  =================================  ===============
    NumPy array, masked  as they are               the last                           none
    array, memory map,
    list
    h5py, netCDF4, Zarr  what slicing gives, less  the last; if it names its          none
    or Dask array        a declared fill value     dimensions, the one called time
    xarray DataArray     as xarray shows them; a   the dimension of `t`; else the     its coordinate
    or Dataset           Dataset is one field,     only one with dates, or marked or
                         with an axis "variable"   named as time
    pandas Series or     its numbers, less a       the only axis that has times, is   that axis or
    DataFrame            column of dates, the one  as long as `t`, or has no text;    column
                         passed as `t` and,        the rows, if they outnumber named
                         unless the index has      columns
                         dates, one titled "t" or
                         "time..."
    ===================  ========================  =================================  ===============

    Of named or labelled axes, only those as long as a vector `t` are considered. What the table does not
    settle is refused, with the remedy. So are:

    - a step for labelled times that fall, or are more uneven than months;
    - a column titled like times that does not rise, or that rises beside an index of dates;
    - numbers with a ``scale_factor`` or ``add_offset`` that their reader has not applied;
    - values outside a file's valid range, unless netCDF4 has masked them;
    - objects of polars and Arrow, which ``to_pandas()`` converts;
    - a Dataset whose variables differ in their dimensions, or that has over 2^27 entries and is not in
      Dask's chunks, as it is then copied into memory.

    Data that are not in memory are usually read twice. With more channels than snapshots, memory holds only
    the modes and a few arrays of snapshots x snapshots. Otherwise the data are loaded as doubles, and need 3
    to 12 times that size, by the rank. Further:

    - A large array with one snapshot to a chunk passes through a temporary file in ``TMPDIR`` (avoid a RAM
      disk), of 4 bytes an entry for float32, 16 for complex data and otherwise 8. It is always removed.
    - Scattered holes, weights per entry, ``weights="noise"``, `window` and the Huber and Poisson losses load
      all the data and copy them several times. They refuse files of over 2^27 entries (1 GB).
    - Other fits need ``project=True`` once snapshots x min(channels, snapshots) exceeds 2^27. If both sides
      exceed 3,000, that reads the data six to eight times.
    - Dask's workers do not need this file. ``dask.array.from_array`` drops a file's fill values and scale, so
      open packed files with xarray or netCDF4.

    Examples
    --------
    >>> t = np.sqrt(np.arange(100.0))
    >>> fit = opt_dmd(np.exp(-0.1 * t) * np.cos(2 * t), t)
    >>> fit.eigenvalues.round(8)
    array([-0.1+2.j, -0.1-2.j])
    """
    record = _open_record(X, t, axis, time_unit, progress=progress)
    (fit,) = _optimize(
        [record],
        rank,
        init,
        joint=False,
        project=project,
        fixed=fixed,
        growth=growth,
        frequency=frequency,
        conjugate_pairs=conjugate_pairs,
        weights=weights,
        loss=loss,
        jacobian=jacobian,
        tol=tol,
        max_iter=max_iter,
        noise=noise,
        accuracy=accuracy,
        window=window,
        confluent=confluent,
    )
    return fit


@_quiet
def exact_dmd(
    X: Any,
    t: Any = None,
    rank: int | None = None,
    *,
    axis: int | str | None = None,
    Y: Any = None,
    amplitudes: str = "optimal",
    time_unit: str = "s",
    progress: bool = False,
) -> "DMD":
    """Compute the exact DMD (Algorithm 1): the best linear map from a snapshot to the next.

    Noise biases its eigenvalues towards decay.

    Parameters
    ----------
    X, axis, time_unit, progress
        As in `opt_dmd`, but only whole channels and whole snapshots may be missing.
    t : array_like or scalar, optional
        The step, or times that are even to within 2% of it; by default, the labels of `X`.
    rank : int, optional
        The number of POD modes to keep; by default, what `choose_rank` gives.
    Y : array_like, optional
        The successor of each snapshot in `X`, if that is not the next one. Amplitudes and residual still
        describe `X` as a sequence.
    amplitudes : {"optimal", "first"}
        Fit the amplitudes to all snapshots, or to the first.

    Returns
    -------
    DMD
        Without standard errors. A negative step eigenvalue has the imaginary part ``pi / step``, and one of
        zero decays by the machine precision in a step.

    Examples
    --------
    >>> exact_dmd([8.0, 4.0, 2.0, 1.0], 1).discrete_eigenvalues(1).round(8)
    array([0.5+0.j])
    """
    record = _open_record(X, t, axis, time_unit, Y=Y, progress=progress)
    return _classical_dmd(_forward_operator, record, rank, amplitudes)


@_quiet
def fb_dmd(
    X: Any,
    t: Any = None,
    rank: int | None = None,
    *,
    axis: int | str | None = None,
    Y: Any = None,
    amplitudes: str = "optimal",
    time_unit: str = "s",
    progress: bool = False,
) -> "DMD":
    """Compute the forward-backward DMD, in which the biases of the two directions of time cancel.

    Its operator is ``sqrt(A inv(B))``, where A is the least-squares map from each snapshot to the next, and B
    the map back. It takes the parameters of `exact_dmd`, and returns a `DMD` without standard errors.

    Examples
    --------
    >>> k = np.arange(20)
    >>> fb_dmd([np.cos(2 * k), np.sin(2 * k)], 1).eigenvalues.imag.round(8)
    array([ 2., -2.])
    """
    record = _open_record(X, t, axis, time_unit, Y=Y, progress=progress)
    return _classical_dmd(_forward_backward_operator, record, rank, amplitudes)


@_quiet
def tls_dmd(
    X: Any,
    t: Any = None,
    rank: int | None = None,
    *,
    axis: int | str | None = None,
    Y: Any = None,
    amplitudes: str = "optimal",
    time_unit: str = "s",
    progress: bool = False,
) -> "DMD":
    """Compute the total-least-squares DMD, which allows for noise on both sides of a step.

    Its operator maps each snapshot exactly to the next, after the least change to both in the sum of squares.
    It takes the parameters of `exact_dmd`, and returns a `DMD` without standard errors.

    Examples
    --------
    >>> t = np.arange(20) / 10
    >>> tls_dmd([np.cos(t), np.sin(t)], t).periods.round(4)
    array([ 6.2832, -6.2832])
    """
    record = _open_record(X, t, axis, time_unit, Y=Y, progress=progress)
    return _classical_dmd(_total_least_squares_operator, record, rank, amplitudes)


def _optimize(records: "list[_Record]", rank: Any, init: Any, joint: bool, **keywords: Any) -> "list[DMD]":
    """Compute the optimized DMD of records that share their eigenvalues, and return a `DMD` for each.

    These are Algorithms 2 and 3 of [1]: check the options, read the data, set up the least-squares problem,
    search for a start, descend, and estimate the errors. It warns if the fit has not converged.
    """
    options = _check_options(records, joint, **keywords)
    rank, init = _check_together(records, options, rank, init)
    loaded = _read_all(records, options, rank, keywords.get("weights"))

    if options.window:  # the same steps, for a filtered record
        results = [_optimize_in_window(loaded[0], options, rank)]
    else:
        problem = _pose(loaded, options, rank)
        start = _search_start(loaded, problem, rank, init)
        choice = start.choice
        for data, outliers in zip(loaded, choice.outliers, strict=False):
            data.outliers = outliers
        if choice.outliers or (options.project and not rank):  # which only the choice can tell
            problem = _pose(loaded, options, start.terms.rank)
            start = problem.fit(start)
        fit = _descend_to_minimum(problem, start, was_searched=init is None)
        remarks = functools.partial(_remarks, loaded, None if rank else choice)
        results = list(map(_report, loaded, _estimates(loaded, problem, fit, remarks)))

    _show_progress(records[0].progress, "fitting", 1, 1)
    if not results[0].converged:
        warnings.warn(results[0].message, ConvergenceWarning, stacklevel=4)
    return results


def _classical_dmd(operator: "_Operator", record: "_Record", rank: Any, amplitudes: Any) -> "DMD":
    """Compute the DMD of Algorithm 1, with any of the three estimates of the operator for one step dt.

    Each eigenvalue mu of the operator gives the eigenvalue log(mu) / dt in continuous time.
    """
    amplitudes = _check_choice("amplitudes", amplitudes, "optimal", "first")
    if rank is not None:
        rank = _check_count("rank", rank)
    dt = _even_step(_make_clock(np.sort(record.t)))  # the times of missing snapshots fill their gaps
    data = _load_pairs(record, rank)

    pairs = _snapshot_pairs(data, dt)
    X = pairs.sequence.factor[:, pairs.before]
    Y = pairs.sequence.factor[:, pairs.after]
    if rank is None:
        factor = data.factor if data.compressed else data.factor.T
        rank = min(_gavish_donoho(factor, data.record, None), *X.shape)
    svd = _svd_above_round_off(X, rank)
    found = len(svd.s)
    if not found or svd.s[0] <= _NEGLIGIBLE:
        raise ValueError("the snapshots that have a successor are negligible beside the others; use opt_dmd")

    projected = (svd.U / svd.s).conj().T.dot(Y)
    mu, w = _eigenpairs(operator(svd.Vh, projected, svd.s))
    mu[abs(mu) <= _AS_GOOD_AS_ZERO] = _EPS  # 0 has no logarithm
    eigenvalues = np.asarray(np.log(mu) / dt, complex)
    coefficients, modes = _step_modes(data, pairs, svd, mu, w)

    if data.record.has_successors:  # the model describes X, as a sequence
        own = data.columns < data.record.m // 2
        factor = data.factor[:, own]
        clock = replace(data.clock, t=data.clock.t[own], step=0.0)
        data = replace(
            data, columns=data.columns[own], factor=factor, clock=clock, energy=_squared_norm(factor)
        )
    rows = _exponential_rows(eigenvalues * data.clock.span, data.clock)
    if amplitudes == "optimal":
        b = _optimal_multipliers(data.factor, coefficients, rows)
    else:
        b = _solve(coefficients, data.factor[:, 0])
        b = b / _complex_rows(rows[:, 0])
        b = np.where(abs(b) < 1 / _NEGLIGIBLE, b, 1 / _NEGLIGIBLE)

    message = "Direct solution."
    if found < rank:
        message += f" The snapshots have rank {found} only."
    estimate = _Estimate(
        eigenvalues=eigenvalues,
        powers=np.zeros(found, np.int64),
        rows=rows,
        coefficients=coefficients,
        modes=modes,
        multipliers=b,
        eigenvalue_errors=np.full(found, complex(math.nan, math.nan)),
        amplitude_errors=np.full(found, math.nan),
        converged=True,
        iterations=0,
        message=message,
        real=data.record.real,
    )
    return _report(data, estimate)


##############################################################################################################
# Part II. The method of the paper
##############################################################################################################

# Kernels ====================================================================================================
# Plain loops that Numba compiles on first use. It keeps the machine code on disk for later runs.


def _kernel(function: _Function, inline: str = "never") -> _Function:
    """Wrap a function for Numba to compile on first use, with a cache on disk if a folder is writable."""
    # Cache files are named after the function. Copies of this file under other names must not share them.
    function.__qualname__ = f"{__name__}.{function.__name__}"
    settings: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",  # division by zero gives infinity
        "fastmath": {"reassoc", "contract"},  # sums may be vectorized; NaN and infinity keep their meaning
        "no_cfunc_wrapper": True,  # less to compile
        "inline": inline,
    }
    # To load an entry, Numba imports this module by name. For a file in an archive, it tests no folder first.
    can_cache = __name__ in sys.modules and os.path.isfile(function.__code__.co_filename)
    try:
        return numba.njit(cache=can_cache, **settings)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**settings)(function)


def _inlined(function: _Function) -> _Function:
    """Make a Numba kernel that is inlined into its callers, which shortens the compilation of a first fit."""
    return _kernel(function, "always")


_NEGLIGIBLE = 1e-100  # treated as 0, yet its square and inverse avoid slow subnormal numbers
_MAX_GROWTH = 650.0  # largest Re alpha over the record: exp(-650) is still a normal number
_DEPENDENT = 1e-24  # share of a squared norm that is only rounding error, as in a test of linear dependence
_RIDGE = 1e-14  # relative amount added to a diagonal or variance that rounding could make 0 or negative


# Kernels take plain arrays and tuples. Numba knows a named tuple by its name, so that with two copies of this
# module in one process, it would be slow to tell which one a kernel is called with.
#
#   blocks      a line (term, width, k) for each block of Phi: the rows Re z and, if the width is 2, Im z,
#               for z = t^k exp(alpha[term] t)
#   links       a line (j, d, k, c) for each link: row j of dPhi/dx[k] is c D[d]
#   sums        (slopes, matrices, worths), added over channels and runs; their first axes are named below

_GRADIENT, _DERIVATIVE_ENERGY = range(2)  # rows of slopes: gradient of cost / 2; squared norm of B dPhi/dx[k]
_KAUFMAN, _FULL, _HESSIAN = range(3)  # the matrices of the module's docstring
_ENERGY, _ALONE, _WITH_NEXT = range(3)  # rows of worths: energy and worth of row j; worth of rows j, j + 1

_Sums = tuple[_Floats, _Floats, _Floats]  # slopes, matrices and worths
_Projection = tuple[_Floats, _Floats, _Floats]  # (B, T, W); T and W hold only if the channels share weights


@_inlined
def _fill_exponential(alpha: complex, t: _Floats, step: float, real: _Floats, imag: _Floats) -> None:
    """Write Re z to `real` and Im z to `imag`, for z = exp(alpha t) / max |exp(alpha t)| at sorted times t.

    A non-zero `step` says that t is evenly spaced by it. Each value is then computed as the product of two
    out of 2 sqrt(m) exponentials, which is as accurate and several times faster.
    """
    m = len(t)
    rate = alpha.real
    omega = alpha.imag
    peak = t[m - 1] if rate > 0 else t[0]

    stride = int(math.sqrt(m)) if step else 1
    turns = np.empty((2, stride))
    for k in range(stride):
        size = math.exp(min(rate * k * step, _MAX_GROWTH))
        turns[0, k] = size * math.cos(omega * k * step)
        turns[1, k] = size * math.sin(omega * k * step)

    for start in range(0, m, stride):
        size = math.exp(rate * (t[start] - peak))
        cosine = size * math.cos(omega * t[start])
        sine = size * math.sin(omega * t[start])
        for k in range(min(stride, m - start)):
            i = np.uint64(start + k)  # unsigned indices let the loop be vectorized
            re = cosine * turns[0, k] - sine * turns[1, k]
            im = cosine * turns[1, k] + sine * turns[0, k]
            im *= abs(im) > 2 * _ROUNDOFF * abs(omega * t[i] * re)  # or else it is sin(k pi)
            matters = abs(re) + abs(im) > _NEGLIGIBLE
            imag[i] = matters * im
            real[i] = matters * re  # last, as a block of one row has no room for Im z


@_kernel
def _fill_basis(x: _Floats, blocks: _Integers, t: _Floats, step: float, size: int, rows: _Floats) -> None:
    """Write the basis Phi to the first `size` of `rows`, and t * Phi, t^2 * Phi, ... to any further rows.

    x holds Re alpha and Im alpha of each term. Each line (term, width, k) of `blocks` gives the row Re z and,
    if the width is 2, Im z, for z = t^k exp(alpha t) / max |exp(alpha t)|. If the rows are twice as long as t
    (complex data), a block is [Re z, Im z] above [Im z, -Re z]. `step` is the spacing of t, or 0 if uneven.
    """
    m = len(t)
    first = 0
    for block in range(len(blocks)):
        term, width, power = blocks[block]
        last = first + width - 1
        alpha = complex(x[2 * term], x[2 * term + 1])
        _fill_exponential(alpha, t, step, rows[first], rows[last])

        for j in range(first, last + 1):
            for _ in range(power):
                for i in range(m):
                    rows[j, i] *= t[i]
        for i in range(rows.shape[1] - m):
            rows[first, m + i] = rows[last, i]
            rows[last, m + i] = -rows[first, i]
        first = last + 1

    for j in range(len(rows) - size):
        for part in range(rows.shape[1] // m):
            for i in range(m):
                place = np.uint64(part * m + i)
                rows[size + j, place] = rows[j, place] * t[i]


@_kernel
def _inner(A: _Floats, B: _Floats) -> _Floats:
    """Return the matrix product A B', computed from two rows of A and two of B at a time."""
    product = np.empty((len(A), len(B)))
    for p in range(0, len(A), 2):
        q = min(p + 1, len(A) - 1)
        for j in range(0, len(B), 2):
            k = min(j + 1, len(B) - 1)
            pj = pk = qj = qk = 0.0
            for i in range(A.shape[1]):
                pj += A[p, i] * B[j, i]
                pk += A[p, i] * B[k, i]
                qj += A[q, i] * B[j, i]
                qk += A[q, i] * B[k, i]
            product[p, j] = pj
            product[p, k] = pk
            product[q, j] = qj
            product[q, k] = qk
    return product


@_kernel
def _deflate(A: _Floats, Q: _Floats) -> _Floats:
    """Remove from A, in place, its projection A Q'Q onto the orthonormal rows of Q, and return A Q'."""
    Y = _inner(A, Q)
    for p in range(len(A)):
        for j in range(0, len(Q), 2):
            k = min(j + 1, len(Q) - 1)
            first = Y[p, j]
            second = Y[p, k] if k > j else 0.0
            for i in range(A.shape[1]):
                A[p, i] -= first * Q[j, i] + second * Q[k, i]
    return Y


@_kernel
def _copy(A: _Floats, place: _Floats) -> None:
    """Copy the leading rows of A into `place`, as many as both matrices have.

    Numba takes seconds to compile its own array assignment.
    """
    for j in range(min(len(A), len(place))):
        for i in range(A.shape[1]):
            place[j, i] = A[j, i]


@_kernel
def _transpose(A: _Floats) -> _Floats:
    """Return the transpose of A as a new contiguous array."""
    flipped = np.empty((A.shape[1], A.shape[0]))
    for j in range(A.shape[0]):
        for i in range(A.shape[1]):
            flipped[i, j] = A[j, i]
    return flipped


@_kernel
def _orthonormalize(Q: _Floats) -> _Floats:
    """Factor Phi = L Q by Gram-Schmidt on the rows: overwrite the argument Phi with Q, and return L.

    L is lower triangular. A row that loses half of its squared norm is orthogonalized a second time. A row
    that depends on earlier ones becomes zero, and L[j, j] = inf then makes its coefficient zero.
    """
    size, m = Q.shape
    L = np.zeros((size, size))
    for j in range(size):
        lost = left = 0.0
        for _ in range(2):
            for k in range(j):
                overlap = 0.0
                for i in range(m):
                    overlap += Q[j, i] * Q[k, i]
                for i in range(m):
                    Q[j, i] -= overlap * Q[k, i]
                L[j, k] += overlap
                lost += overlap * overlap
            left = 0.0
            for i in range(m):
                left += Q[j, i] * Q[j, i]
            if left > lost:
                break

        is_independent = left > _DEPENDENT * lost + _TINY
        L[j, j] = math.sqrt(left) if is_independent else math.inf
        factor = 1 / L[j, j]
        for i in range(m):
            Q[j, i] *= factor
    return L


@_kernel
def _back_substitute(Y: _Floats, L: _Floats) -> _Floats:
    """Overwrite Y with Y inv(L), for a lower triangular L, and return Y."""
    for p in range(len(Y)):
        for j in range(len(L) - 1, -1, -1):
            value = Y[p, j] / L[j, j]
            Y[p, j] = value
            for k in range(j):
                Y[p, k] -= value * L[j, k]
    return Y


@_inlined
def _derivative_products(
    D: _Floats, count: int, Q: _Floats, L: _Floats, P: _Floats, B: _Floats
) -> tuple[_Floats, ...]:
    """Return (E E', B'B, C B, C C', T, W), the products that make up the gradient and Hessian of the cost.

    Phi = L Q is the basis, P the misfit and B the coefficients. The first `count` rows of D are first
    derivatives of Phi, and are overwritten with E = D - D Q'Q. Then T = D Q' inv(L), C = E P' and
    W = inv(Phi Phi'). Any further rows D2 of D are second derivatives, and append the rows D2 P'B to C B.
    """
    E = D[:count]
    T = _back_substitute(_deflate(E, Q), L)
    C = _inner(D, P)
    first = C[:count]
    columns = _transpose(B)

    identity = np.zeros(L.shape)
    for j in range(len(L)):
        identity[j, j] = 1
    inverse = _transpose(_back_substitute(identity, L))

    EE = _inner(E, E)
    BB = _inner(columns, columns)
    CB = _inner(C, columns)
    CC = _inner(first, first)
    W = _inner(inverse, inverse)
    return EE, BB, CB, CC, T, W


@_inlined
def _assemble(products: tuple[_Floats, ...], energies: _Floats, links: _Integers, sums: _Sums) -> None:
    """Add to `sums` the contribution of one group of channels that share their weights.

    `sums` holds the gradient of half the cost, the Kaufman, Golub-Pereyra and Hessian matrices, and the
    energy and worth of each row of Phi; the module docstring has the formulas. `products` comes from
    `_derivative_products`, and `energies` holds the squared norms of the rows of [Phi; D].
    """
    EE, BB, CB, CC, T, W = products
    slopes, matrices, worths = sums
    rows = len(BB)
    has_second = len(CB) > len(EE)

    for a in range(len(links)):
        j, d, k, c = links[a]
        slopes[_GRADIENT, k] -= c * CB[d, j]
        slopes[_DERIVATIVE_ENERGY, k] += BB[j, j] * energies[rows + d]
        for b in range(len(links)):
            J, e, K, s = links[b]
            sign = c * s
            G1 = BB[j, J] * EE[d, e]
            G2 = W[j, J] * CC[d, e]
            mixed = T[d, J] * CB[e, j]
            mixed += T[e, j] * CB[d, J]
            S = CB[len(EE) + e, j] if has_second and d == J else 0.0
            matrices[_KAUFMAN, k, K] += sign * G1
            matrices[_FULL, k, K] += sign * (G1 + G2)
            matrices[_HESSIAN, k, K] += sign * (G1 - G2 + mixed - S)

    # Rows S are worth trace(inv(W[S, S]) BB[S, S]). For two rows, eliminate the first.
    for j in range(rows):
        if BB[j, j] > 0:
            k = min(j + 1, rows - 1)
            alone = BB[j, j] / W[j, j]
            slope = W[j, k] / W[j, j]
            shared = 2 * BB[j, k] - slope * BB[j, j]
            rest = BB[k, k] - slope * shared
            more = rest / (W[k, k] - slope * W[j, k])
            worths[_ENERGY, j] += BB[j, j] * energies[j]
            worths[_ALONE, j] += alone
            worths[_WITH_NEXT, j] += alone + (more if 0 < more < math.inf else 0.0)


@_kernel
def _project(
    H: _Floats, roots: _Floats, rows: _Floats, derivatives: int, links: _Integers, sums: _Sums
) -> tuple[float, _Projection]:
    """Solve H ~ B Phi by weighted least squares, and return (cost, (B, T, W)): one variable projection.

    The gradient, the Gauss-Newton and Hessian matrices and the worths are added to `sums`. H is already
    weighted. `roots` holds the square roots of the weights, in one row for all channels or one for each.
    `rows` is the unweighted [Phi; D], where D has `derivatives` rows of first derivatives, optionally
    followed by as many second ones. T = D pinv(Phi) and W = inv(Phi Phi') are for the last row of weights.
    """
    size = sums[2].shape[1]
    m = H.shape[1]
    channels = len(H) // len(roots)
    B = np.empty((len(H), size))
    P = np.empty((channels, m))
    weighted = np.empty(rows.shape)
    energies = np.empty((1, len(rows)))[0]  # two dimensions, so that one version of `empty` is compiled
    cost = 0.0
    for group in range(len(roots)):
        for j in range(len(rows)):
            energy = 0.0
            for i in range(m):
                value = rows[j, i] * roots[group, i]
                weighted[j, i] = value
                energy += value * value
            energies[j] = energy
        _copy(H[group * channels :], P)

        Q = weighted[:size]
        L = _orthonormalize(Q)
        coefficients = _back_substitute(_deflate(P, Q), L)
        _copy(coefficients, B[group * channels :])
        for p in range(channels):
            for i in range(m):
                cost += P[p, i] * P[p, i]

        products = _derivative_products(weighted[size:], derivatives, Q, L, P, coefficients)
        _assemble(products, energies, links, sums)
    return cost, (B, products[4], products[5])


_ZERO_CURVATURE = 0.01  # least curvature, relative to Fisher's: a count of 0 has none to bound a step
_LEAST_EXPECTED = 1e-6  # share of the mean count below which the deviance of a count of 0 is a parabola
_COUNT_STEPS = 100  # most Newton steps in a Poisson regression; a few do unless a mean is held at 0


@_kernel
def _poisson_regression(y: _Floats, Phi: _Floats, mu: _Floats, H: _Floats, roots: _Floats) -> float:
    """Fit Poisson means mu = b Phi to the counts y by Newton's method, and return the deviance.

    The deviance is 2 sum(y log(y / mu) - y + mu). A step that would make mu negative is shortened to go 90%
    of the way to 0. `mu` is the start if it is positive, and is overwritten. The single row of H and `roots`
    are overwritten with the weighted data and the square roots of the weights of a least-squares problem that
    has the deviance's gradient and curvature at the fit.
    """
    size, m = Phi.shape
    total = y.sum() + _TINY
    smallest = total
    for count in y:
        if count > 0:
            smallest = min(smallest, count)
    least = _LEAST_EXPECTED * total / m + _NEGLIGIBLE
    is_cold = mu.min() <= least
    for i in range(m if is_cold else 0):
        mu[i] = y[i] + min(smallest, total / m)
    full = np.empty(m)  # after a full step
    Q = np.empty(Phi.shape)

    change = math.inf
    for step in range(_COUNT_STEPS):
        for i in range(m):
            count = y[i]
            inverse = 1 / max(mu[i], _NEGLIGIBLE if count > 0 else least)
            is_fisher = (is_cold & (step == 0)) | ((count == 0) & (mu[i] <= least))
            curvature = 1.0 if is_fisher else max(count * inverse, _ZERO_CURVATURE)  # over Fisher's
            roots[i] = math.sqrt(curvature * inverse)
            working_response = mu[i] + (count - mu[i]) / curvature
            H[0, i] = roots[i] * working_response
        if change < _HALF_DIGITS * smallest + _DEPENDENT * total:  # the next would be round-off
            break
        for j in range(size):
            for i in range(m):
                Q[j, i] = Phi[j, i] * roots[i]
        L = _orthonormalize(Q)
        b = _back_substitute(_inner(H, Q), L)[0]

        for i in range(m):
            full[i] = 0
        for j in range(size):
            for i in range(m):
                full[i] += b[j] * Phi[j, i]
        change = negatives = 0.0
        for i in range(m):
            change += (roots[i] * (full[i] - mu[i])) ** 2
            negatives += full[i] < 0
        share = 1.0
        for i in range(m if negatives else 0):
            if full[i] < 0 and (y[i] > 0 or mu[i] > least):
                share = min(share, 0.9 * mu[i] / (mu[i] - full[i]))
        for i in range(m):
            mu[i] = (1 - share) * mu[i] + share * full[i]

    deviance = 0.0
    for i in range(m):
        count = y[i]
        expected = full[i]
        if count > 0:
            ratio = max(expected, _NEGLIGIBLE) / count
            deviance += 2 * count * (ratio - 1 - math.log(ratio))
        else:
            deviance += 2 * expected - least if expected > least else expected**2 / least
    return deviance


@_kernel
def _project_counts(
    Y: _Floats, seen: _Floats, rows: _Floats, count: int, links: _Integers, sums: _Sums, mu: _Floats
) -> tuple[float, _Projection]:
    """Fit the basis Phi to each row of counts Y by Poisson regression, and return (deviance, (B, T, W)).

    This is `_project` with the deviance as its cost: the derivatives are added to `sums`. `rows` is [Phi; D],
    with `count` first derivatives in D. `seen` is 0 at missing entries, and one constant elsewhere. `mu`
    holds zeros, or the expected counts of a nearby fit to start from, and receives those of this fit.
    """
    Phi = np.empty((sums[2].shape[1], Y.shape[1]))
    H = np.empty(Y.shape)
    roots = np.empty(Y.shape)
    deviance = 0.0
    for p in range(len(Y)):
        own = seen[p % len(seen)]
        for j in range(len(Phi)):
            for i in range(len(own)):
                Phi[j, i] = rows[j, i] * own[i]
        deviance += _poisson_regression(Y[p], Phi, mu[p], H[p : p + 1], roots[p])
        for i in range(len(own)):
            roots[p, i] *= own[i]
    return deviance, _project(H, roots, rows, count, links, sums)[1]


@_kernel
def _sweep(A: _Floats, k: int) -> None:
    """Apply the sweep operator (a Gauss-Jordan step) to the symmetric matrix A on pivot k, in place.

    Sweeping on several pivots replaces their principal submatrix by minus its inverse.
    """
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
def _bounded_step(
    x: _Floats, box: _Floats, g: _Floats, far: _Floats, near: _Floats, share: float, damping: float
) -> tuple[_Floats, float, float]:
    """Compute a Levenberg-Marquardt step d from x, with box[0] <= x + d <= box[1].

    The step approximately minimizes 2 g'd + d'M d + damping d' diag(far) d, for M = far + share (near - far).
    A parameter that reaches a bound is held there, and the others continue towards their new minimum.
    Return (x + d, the predicted fall in cost -2 g'd - d'M d, the damping that would halve the step). The
    predicted fall is NaN unless the damped M is positive definite.
    """
    n = len(x)
    A = np.zeros((n + 1, n + 1))
    M = np.zeros((n, n))
    work = np.zeros((3, n))  # unpacked, its rows would not count as contiguous, and kernels compile twice
    new = work[0]
    d = work[1]
    free = work[2]

    # Border the damped matrix with -g. Sweeps then turn that column into the minimum.
    for i in range(n):
        new[i] = x[i]
        can_fall = (x[i] > box[0, i]) | (g[i] < 0)
        can_rise = (x[i] < box[1, i]) | (g[i] > 0)
        free[i] = (far[i, i] > _TINY) & can_fall & can_rise
        for j in range(n):
            blend = (1 - share) * far[i, j] + share * near[i, j]
            A[i, j] = M[i, j] = blend
        A[i, i] += (damping + _RIDGE) * far[i, i]
        A[i, n] = A[n, i] = -g[i]
    for i in range(n):
        if free[i]:
            if not A[i, i] > 0:
                return new, math.nan, 0.0
            _sweep(A, i)

    blocked = n
    while blocked >= 0:
        fraction = 1.0
        blocked = -1
        wall = 0.0
        for i in range(n):
            ahead = A[i, n] - d[i]
            limit = box[int(ahead > 0), i]
            room = abs(limit - x[i] - d[i])
            if free[i] * abs(ahead) * fraction > room:
                fraction = room / abs(ahead)
                blocked = i
                wall = limit
        for i in range(n):
            if free[i]:
                d[i] += fraction * (A[i, n] - d[i])
                above_floor = max(x[i] + d[i], box[0, i])
                new[i] = min(above_floor, box[1, i])
        if blocked >= 0:
            new[blocked] = wall
            free[blocked] = 0
            A[blocked, n] -= d[blocked]
            _sweep(A, abs(blocked))  # `abs` hides the literal -1, for which a copy would be compiled

    slope = bend = length = 0.0
    for i in range(n):
        slope -= g[i] * d[i]
        length += far[i, i] * d[i] * d[i]
        for j in range(n):
            bend += d[i] * M[i, j] * d[j]
    return new, 2 * slope - bend, slope / (length + _TINY)


@_kernel
def _subtract_model(H: _Floats, model: _Floats, roots: _Floats, scales: _Floats, out: _Floats) -> None:
    """Write H - diag(scales) model * roots to `out`. `roots` has a row per channel, or one for all."""
    for p in range(len(H)):
        own = roots[p % len(roots)]
        for i in range(H.shape[1]):
            out[p, i] = H[p, i] - scales[p] * own[i] * model[p, i]


@_kernel
def _share_weights(P: _Floats, roots: _Floats, weights: _Floats) -> tuple[_Floats, _Floats]:
    """Approximate the weights roots^2 * weights by (scales[p] profile[i])^2, and return (scales, profile).

    There is a scale for each channel p, and a profile over the times i. The misfit P, weighted by `roots`, is
    rescaled in place so that the gradient of the cost in the model is equal under both sets of weights.
    """
    n, m = P.shape
    scales = np.zeros(n)
    profile = np.zeros(m)
    for p in range(n):
        own, further = roots[p % len(roots)], weights[p % len(weights)]
        total = 0.0
        for i in range(m):
            square = own[i] * own[i] * further[i]
            total += square
            profile[i] += square / n
            P[p, i] *= own[i] * further[i]
        scales[p] = total
    scales = np.sqrt(scales / (profile.sum() + _TINY)) + _NEGLIGIBLE
    profile = np.sqrt(profile)
    for p in range(n):
        for i in range(m):
            P[p, i] /= scales[p] * profile[i] + _TINY
    return scales, profile


# Fourier sums, and their peaks ------------------------------------------------------------------------------

_SPREAD_CELLS = 12  # grid cells over which the non-uniform FFT spreads a sample, for five digits


@_kernel
def _spread(series: _Complexes, position: _Floats, decline: float, grid: NDArray[np.complex64]) -> None:
    """Spread samples onto a periodic grid with a Gaussian: the gridding step of a non-uniform FFT.

    Add series[p, i] exp(decline (c - position[i])^2) to grid[p, c], for the cells c nearest to position[i].
    """
    size = grid.shape[1]
    for i in range(len(position)):
        cell = math.floor(position[i]) - _SPREAD_CELLS // 2 + 1
        x = cell - position[i]
        height = math.exp(decline * x * x)
        ratio = math.exp(decline * (2 * x + 1))  # of the next height to this one
        cell %= size
        for _ in range(_SPREAD_CELLS):
            for p in range(len(series)):
                grid[p, cell] += series[p, i] * height
            cell = cell + 1 if cell + 1 < size else 0
            height *= ratio
            ratio *= math.exp(2 * decline)


class _Grid(NamedTuple):
    """The angular frequencies spacing * k, for k from `first` up to, and not including, `stop`."""

    spacing: float
    first: int
    stop: int

    @property
    def omega(self) -> _Floats:
        """The angular frequencies of the grid, as an array."""
        return self.spacing * np.arange(self.first, self.stop, dtype=float)


def _fast_length(least: float) -> int:
    """Return an even length, no less than `least`, for which the FFT is fast."""
    return 2 * scipy.fft.next_fast_len(math.ceil(least / 2), real=True)


def _fourier(series: _Array, t: _Floats, step: float, grid: _Grid) -> _Complexes:
    """Compute F[p, k] = sum over i of series[p, i] exp(-1j omega[k] (t[i] - t[0])) at a grid's frequencies.

    Evenly spaced times whose `step` suits the grid need one FFT. Otherwise a non-uniform FFT gives about five
    digits: it spreads the samples onto even cells by a Gaussian, and divides out the Gaussian's transform.
    """
    period = math.tau / (grid.spacing * step) if step else 0.0  # in samples
    size = round(period)
    if size >= len(t) and math.isclose(size, period, rel_tol=_AS_GOOD_AS_ZERO):
        is_one_sided = grid.first >= 0 and grid.stop <= size // 2 + 1
        if series.dtype == float and is_one_sided:
            return np.fft.rfft(series, size)[:, grid.first : grid.stop]
        bins = np.arange(grid.first, grid.stop) % size
        return np.fft.fft(series, size).take(bins, axis=1)

    count = grid.stop - grid.first
    size = _fast_length(max(2 * count, _SPREAD_CELLS))
    half = count // 2
    phase = grid.spacing * (t - t[0])
    carrier = np.exp(-1j * (grid.first + half) * phase)
    centred = np.multiply(series, carrier, order="C")
    cells = np.zeros((len(series), size), np.complex64)
    width = 2 / 3 * _SPREAD_CELLS  # of exp(-pi x^2 / width), whose cut tails then equal its aliases
    _spread(centred, phase * (size / math.tau), -math.pi / width, cells)
    cells = scipy.fft.fft(cells, overwrite_x=True)

    bins = np.arange(-half, count - half)
    sums = cells.take(bins, axis=1)
    frequencies = bins / size
    over_gaussian = np.exp(width * np.pi * frequencies**2)
    return sums * (over_gaussian / math.sqrt(width))


def _grids(low: float, high: float, spacing: float, size: int) -> Iterator[_Grid]:
    """Yield frequency grids of at most size + 2 points that cover [low, high] and overlap by two points."""
    first = math.floor(low / spacing)
    stop = max(math.ceil(high / spacing), first + 2) + 1
    for start in range(first, stop - 2, size):
        yield _Grid(spacing, start, min(start + size + 2, stop))


def _peaks(omega: _Floats, gains: _Floats) -> tuple[_Floats, _Floats]:
    """Return (frequencies, heights) of all local maxima of `gains` on the evenly spaced grid `omega`.

    Each is refined by a parabola through three points. An end of the grid can be a maximum.
    """
    mirrored = np.concatenate([gains[1:2], gains, gains[-2:-1]])
    left = mirrored[:-2]
    right = mirrored[2:]
    k = np.flatnonzero((gains >= left) & (gains >= right))

    slope = (right[k] - left[k]) / 2
    bend = 2 * gains[k] - left[k] - right[k]
    shift = slope / (bend + _TINY)
    spacing = omega[1] - omega[0]
    places = omega[k] + shift * spacing
    heights = gains[k] + shift * slope / 2
    return places, heights


# The descent ================================================================================================
# Levenberg-Marquardt for any separable problem whose data have norm 1. It knows nothing of exponentials.

_MAX_MAGNIFICATION = 1e9  # most that cancelling terms may magnify rounding errors: seven digits remain
_ORDERS_OF_PHI = 3  # the Hessian needs Phi and its first and second derivatives
_NEAR_MINIMUM = 0.1  # Newton's method is tried once a step predicts a fall below this share of the cost
_NEWTON_SHARES = 1.0, 0.8, 0.5  # shares of the Hessian in a blend, tried until one is positive definite
_ROUNDING_SAFETY = 25  # safety factor on the estimated rounding error of a cost
_FLAT = 1e-9  # a point is stationary if a gradient step predicts a fall below this share of the cost

# For each choice of `jacobian`, the matrices to use far from a minimum, and near it.
_MATRICES = {"auto": (_KAUFMAN, _HESSIAN), "kaufman": (_KAUFMAN, _KAUFMAN), "full": (_FULL, _FULL)}

_STATIONARY, _AT_ROUNDOFF, _EXACT, _STALLED, _OUT_OF_STEPS = range(5)  # how a descent may end
_ENDINGS = (
    "Converged: the fit is stationary to the tolerance.",
    "Converged: the fit is stationary to working precision.",
    "Converged: the fit is exact to eight digits, and rounding hampers further steps.",
    "Not converged: no step lowers the residual, although the gradient is not zero.",
    "Not converged: max_iter steps were taken; raise it to go on.",
)


class _Point(NamedTuple):
    """A separable problem, linearized at the real parameters x."""

    x: _Floats
    cost: float
    magnification: float  # factor by which rounding errors in x and Phi grow: large if terms cancel
    rounding: float  # estimated rounding error of the cost
    sums: _Sums
    projections: tuple[_Projection, ...]  # one for each record

    @property
    def kaufman(self) -> _Floats:
        """Kaufman's Gauss-Newton matrix G1."""
        _, matrices, _ = self.sums
        return matrices[_KAUFMAN]

    @property
    def worths(self) -> _Floats:
        """The energy and the worths of each row of Phi, indexed by `_ENERGY`, `_ALONE` and `_WITH_NEXT`."""
        _, _, worths = self.sums
        return worths


def _zero_sums(parameters: int, rows: int) -> _Sums:
    """Return zeroed accumulators (slopes, matrices, worths), given the numbers of parameters and rows."""
    slopes = np.zeros((2, parameters))
    matrices = np.zeros((3, parameters, parameters))
    return slopes, matrices, np.zeros((3, rows))


def _links_of(blocks: Iterable[tuple[int, int, int, int, int]]) -> _Integers:
    """Return the sparse derivative of Phi as a table of links (j, d, k, c): row j of dPhi/dx[k] is c D[d].

    Each block is given as (first row of Phi, first row of D, first parameter, number of rows, number of
    parameters). A block with two parameters is analytic in alpha, so that its derivative in Im alpha is i
    times its derivative in Re alpha: the rows (Re, Im) of D become (-Im, Re).
    """
    links = []
    for row, derivative, parameter, rows, parameters in blocks:
        links += [(row + k, derivative + k, parameter, 1) for k in range(rows)]
        if parameters == 2:
            links.append((row, derivative + 1, parameter + 1, -1))
            links.append((row + 1, derivative, parameter + 1, 1))
    return np.array(links, np.int64).reshape(-1, 4)


def _project_by_normal_equations(
    H: _Floats, Phi: _Floats, t: _Floats, gram: _Floats, links: _Integers, sums: _Sums
) -> tuple[float, _Projection] | None:
    """Solve H ~ B Phi by the normal equations in the BLAS, and return (cost, (B, T, W)) as `_project` does.

    Phi is a weighted basis of exponentials, and `gram` is the Gram matrix of [Phi; t * Phi]. The derivatives
    of the cost are added to `sums`. Return None if Phi is too ill-conditioned, or the misfit too small, for
    the normal equations to be accurate.
    """
    size = len(Phi)
    energies = gram.diagonal().copy()
    try:
        W: _Array = np.linalg.inv(gram[:size, :size])
    except np.linalg.LinAlgError:
        return None
    inflation = W.diagonal() * energies[:size]
    if not 0 < inflation.min() <= inflation.max() < _TOLERATED_ERROR / _EPS:
        return None

    B = H @ Phi.T @ W
    cost = 0.0
    moments = np.empty((_ORDERS_OF_PHI, size, len(H)))  # (t^k * Phi) P'
    for channels in _slices(len(H), max(_IN_CACHE // len(t), size)):
        P = B[channels] @ Phi
        np.subtract(H[channels], P, P)
        cost += _squared_norm(P)
        for moment in moments:
            moment[:, channels] = Phi @ P.T
            P *= t
    if cost < _EPS:  # so small a misfit needs an orthogonal basis
        return None
    left_over, C = np.split(moments.reshape(-1, len(H)), [size])
    B += left_over.T @ W  # one step of refinement; P changes by rounding errors only

    T = gram[size:, :size] @ W
    EE = gram[size:, size:] - T @ gram[:size, size:]
    C[:size] -= T @ left_over
    BB = B.T @ B
    CC = _gram(C[:size])
    _assemble((EE, BB, C @ B, CC, T, W), energies, links, sums)
    return cost, (B, T, W)


@_kernel
def _rounding_errors(x: _Floats, cost: float, sums: _Sums, samples: int) -> tuple[float, float]:
    """Estimate (the magnification of rounding errors in the model, the rounding error of the cost) at x.

    For data of norm 1, the squared magnification is 1 + sum |B[:, j] Phi[j]|^2 + sum |x[k] B dPhi/dx[k]|^2,
    which is large if terms cancel. `samples` is the number of columns of Phi.
    """
    slopes, _, worths = sums
    energy = 1.0
    for j in range(worths.shape[1]):
        energy += worths[_ENERGY, j]
    moved = 0.0
    for k in range(len(x)):
        moved += x[k] * x[k] * slopes[_DERIVATIVE_ENERGY, k]

    magnification = math.sqrt(energy + moved)
    error = _ROUNDOFF * magnification  # of the model: a few roundings to an entry
    along_misfit = _EPS * math.sqrt(energy) + error / math.sqrt(samples)
    return magnification, error * error + 2 * math.sqrt(cost) * along_misfit


@_kernel
def _propose(
    x: _Floats, cost: float, sums: _Sums, bounds: _Floats, settings: tuple, damping: float
) -> tuple[_Floats, float, float]:
    """Propose a Levenberg-Marquardt step, as (new x, predicted fall in cost, damping that would halve it).

    The step respects `bounds` and a limit on its length in each parameter. It uses the far (Gauss-Newton)
    matrix of `settings`, with more damping if that is not positive definite. Near a minimum it uses instead
    the near matrix (the Hessian), or the first blend of the two that is positive definite.
    """
    far_kind, near_kind, least_reach, _, _ = settings
    slopes, matrices, _ = sums
    g = slopes[_GRADIENT]
    far = matrices[far_kind]
    near = matrices[near_kind]
    box = np.empty((2, len(x)))
    for k in range(len(x)):
        reach = least_reach + abs(x[k - k % 2]) / 2
        box[0, k] = max(bounds[0, k], x[k] - reach)
        box[1, k] = min(bounds[1, k], x[k] + reach)

    while True:
        step = _bounded_step(x, box, g, far, near, 0.0, damping)
        if not (math.isnan(step[1]) and damping < 1):
            break
        damping = 100 * damping + _RIDGE

    if far_kind != near_kind and step[1] < _NEAR_MINIMUM * cost:
        for share in _NEWTON_SHARES:
            newton = _bounded_step(x, box, g, far, near, share, damping)
            if newton[1] >= 0:
                return newton
    return step


def _descend(
    linearize: Callable[[_Floats, Any], _Point],
    problem: object,
    point: _Point,
    bounds: _Floats,
    settings: tuple,
) -> tuple[_Point, int, int]:
    """Minimize the cost by Levenberg-Marquardt within bounds, and return (last point, ending, steps taken).

    linearize(x, problem) gives the `_Point` at x, and the ending is an index into `_ENDINGS`. `settings` is
    (matrix to use far from a minimum, matrix to use near one, limit on a step, tol, max_iter). A point is
    stationary if the undamped step, within the bounds, would change the misfit P by less than tol |P|. This
    tests an angle, and so does not depend on the noise level.

    Python runs this loop for one fit, and Numba compiles it for many.
    """
    _, _, _, tol, max_iter = settings
    damping = 0.0
    steps = 0
    while True:
        x, gain, halving = _propose(point.x, point.cost, point.sums, bounds, settings, 0.0)
        if gain <= tol * tol * point.cost:
            return point, _STATIONARY, steps
        is_last = gain <= point.rounding  # the step is sound, but too small for the cost to confirm
        if steps == max_iter:
            return point, _AT_ROUNDOFF if is_last else _OUT_OF_STEPS, steps
        if damping and not is_last:
            x, gain, halving = _propose(point.x, point.cost, point.sums, bounds, settings, damping)

        trial = linearize(x, problem)
        drop = -math.inf
        if trial.magnification <= max(_MAX_MAGNIFICATION, point.magnification):
            drop = point.cost - trial.cost
        if drop > -point.rounding * is_last:
            point = trial
            steps += 1
        elif not (is_last or gain > point.rounding):  # no shorter step could show a gain
            promised = _propose(point.x, point.cost, point.sums, bounds, settings, 1.0)[1]
            is_last = promised <= _FLAT * point.cost + _ROUNDING_SAFETY * point.rounding
            if not is_last:
                return point, _STALLED, steps
        if is_last:
            return point, _AT_ROUNDOFF, steps

        if drop > gain / 2:  # much as predicted
            damping /= 5
        elif not drop >= gain / 4:
            damping = 2 * damping + max(2 * halving, _RIDGE)


# The exponential problem ====================================================================================
# What is fitted (`_Terms`), to what (a `_Run` for each record), within which bounds, and under which loss.
# Time is scaled so that the longest record lasts 1: an alpha of 2 pi i is one cycle, or one Fourier bin.


# What is given ----------------------------------------------------------------------------------------------


_SAME_STEP = 0.1  # time steps that differ by less than this share count as equal
_LATTICE_SLACK = 0.04  # in steps: times that scatter less about a lattice cannot tell its aliases apart
_MAX_CROWDING = 32  # the default band reaches at most this many times the mean Nyquist frequency
_ROUNDING_SPREAD = 1.5  # scatter of rounded times, in last digits: 1, plus the error of the fitted step
_MAX_UPDATES = 100  # most updates of a progress line, so that a log file stays short


def _precision(dtype: np.dtype) -> float:
    """Return the machine epsilon of a half or single precision dtype, and that of doubles for any other."""
    if dtype.char in "efF":
        return float(np.finfo(dtype).eps)
    return _EPS


@dataclass(slots=True)
class _Clock:
    """Sorted sample times as ``t0 + span * t``, with t from 0 to 1, or to less in a shorter record."""

    t0: Any  # a number or a datetime64, or else a date of the user's own kind: see _native_time
    span: float
    t: _Floats
    step: float  # spacing of t if it is even to rounding error, and otherwise 0
    nyquist: float  # pi / step of the lattice that t lies on (to 2%, or to rounding); infinite if none
    precision: float  # uncertainty of t, from the rounding of the times given
    distinct: int  # the number of different times

    @property
    def fills_lattice(self) -> bool:
        """Whether the times lie on an evenly spaced lattice and occupy every point of it."""
        steps = self.nyquist / math.pi
        return abs(steps - (self.distinct - 1)) < 0.5

    def within(self, span: float) -> "_Clock":
        """Return the clock with its times expressed as fractions of a longer `span`."""
        share = self.span / span
        t = self.t * share
        return _Clock(
            self.t0, span, t, self.step * share, self.nyquist / share, self.precision * share, self.distinct
        )


def _make_clock(t: _Array) -> _Clock:
    """Return the `_Clock` of sorted numeric times: scale them to [0, 1], and detect any lattice."""
    t0 = t[0].item()
    exact = np.int64 if isinstance(t0, int) else float  # integers are subtracted before they lose digits
    elapsed = np.asarray(t, exact) - np.asarray(t[0]).astype(exact)
    span = float(elapsed[-1])
    if not _TINY < span < 1 / _TINY:
        raise ValueError("at least two distinct sample times are needed, with a finite span")

    scaled = elapsed / span
    steps = len(t) - 1
    even = np.arange(steps + 1.0) / steps
    deviation = float(abs(scaled - even).max())
    if deviation <= _AS_GOOD_AS_ZERO:
        precision = max(deviation, _EPS)
        return _Clock(t0, span, scaled, 1 / steps, math.pi * steps, precision, len(t))

    precision = _EPS
    if t.dtype.kind == "f":
        precision = _precision(t.dtype) * (abs(t0) / span + 1)
    step = _lattice_step(scaled, precision)
    nyquist = math.inf if step is None else math.pi / step
    distinct = 1 + int(np.count_nonzero(np.diff(scaled)))
    return _Clock(t0, span, scaled, 0.0, nyquist, precision, distinct)


def _lattice_step(t: _Floats, precision: float) -> float | None:
    """Return the step of an evenly spaced lattice that the sorted times lie on, or None if there is none.

    The lattice may have gaps, and the times may deviate from it by a little jitter or by their rounding.
    """
    gaps = np.diff(t)
    close = np.median(gaps[gaps > 0]) * _LATTICE_SLACK / _MAX_CROWDING  # no band tells such times apart
    positive = gaps[gaps > close]
    single_steps = positive[np.rint(positive / positive.min()) == 1]
    steps_taken = np.rint(gaps / single_steps.mean())
    places = np.append(0, np.cumsum(steps_taken))
    if not places[-1] * _AS_GOOD_AS_ZERO < _LATTICE_SLACK:  # places would be lost in rounding
        return None

    centred = places - places.mean()
    step = float(centred @ t / (centred @ centred))
    blur = 2 * min(precision, _SAME_STEP * step)  # that the times' own precision may excuse
    slack = max(_LATTICE_SLACK * step, blur)

    digit = np.ptp(single_steps)  # the last one of rounded time stamps, which leave just two lengths of gap
    from_either = np.minimum(single_steps - single_steps.min(), single_steps.max() - single_steps)
    if from_either.max() < _LATTICE_SLACK * digit and digit < _SAME_STEP * step:
        slack = max(slack, _ROUNDING_SPREAD * digit)
    if np.ptp(t - places * step) <= slack:
        return step
    return None


def _exponential_rows(alpha: _Complexes, clock: _Clock, powers: _Integers | int = 0) -> _Floats:
    """Return the rows Re z and Im z of z = t^k exp(alpha t) / max |exp(alpha t)| at a clock's times.

    There are two consecutive rows for each alpha, and `powers` gives each k.
    """
    blocks = _layout_of(((2, 1),) * len(alpha)).blocks.copy()
    blocks[:, 2] = powers
    rows = np.empty((2 * len(alpha), len(clock.t)))
    x = np.array(alpha, complex).view(float)
    _fill_basis(x, blocks, clock.t, clock.step, len(rows), rows)
    return rows


class _Options(NamedTuple):
    """The checked options of `opt_dmd`, which a fit remembers for `resample` and `sparsify`."""

    fixed: _Complexes  # a value that repeats stands for the terms t^k exp(alpha t)
    paired: bool
    project: bool = False
    growth: _Range = (-math.inf, math.inf)
    frequency: _Range = (0.0, math.inf)
    weights: _Floats | None = None
    loss: str = "squares"
    jacobian: str = "auto"
    tol: float = 1e-8
    max_iter: int = 200
    noise: str = "auto"
    confluent: bool = False
    noise_weights: bool = False  # weights="noise"
    accuracy: float | None = None
    window: _Range | None = None
    joint: bool = False  # the eigenvalues were fitted to other records too
    stable: _Complexes | None = None  # eigenvalues that the choice of rank constrained not to grow
    outliers: _Integers | None = None  # indices, in time order, of snapshots the choice of rank left out

    @property
    def reweights(self) -> bool:
        """Whether the weights depend on the model."""
        return self.noise_weights or self.loss != "squares"


def _show_progress(progress: bool, stage: str, done: int, total: int | None = None) -> None:
    """If `progress` is true, overwrite one line of standard error with "stage done/total".

    With a total, the line is updated about `_MAX_UPDATES` times at most; without one, at every call.
    """
    if not progress:
        return
    finished = done == total
    if total is None or finished or done % (1 + total // _MAX_UPDATES) == 0:
        count = str(done) if total is None else f"{done}/{total}"
        blank = " " * (shutil.get_terminal_size().columns - 1)  # erases a longer line
        end = "\n" if finished else ""
        print(f"\r{blank}\roptdmd: {stage} {count}", end=end, file=sys.stderr, flush=True)


# Terms, bounds and runs -------------------------------------------------------------------------------------


class _Effort(NamedTuple):
    """The limits of a descent."""

    tol: float
    max_iter: int


class _Interval(NamedTuple):
    """The bounds on a real or imaginary part of alpha."""

    low: float
    high: float


_VANISHING = 37.0  # a decay by exp(-37) leaves nothing that double precision can see
_STEP_LIMIT = (
    2.0  # a step moves alpha at most this plus |Re alpha| / 2: exp(alpha t) changes by about its size
)
_NEARLY_EQUAL = 0.5  # distance in alpha below which the record hardly tells two eigenvalues apart
_DECISIVE_RATE = 1.0  # |Re alpha| at which a faint term comes to dominate a forecast, or fades from it
_BELOW_NYQUIST = 1e-4  # least distance of a wave from the Nyquist frequency, where Im z is round-off
_SAME_EIGENVALUE = 1e-9  # relative distance within which given eigenvalues are meant to be equal
_TIME_ERROR = 0.4  # bounds the RMS error of rounded times, in units of their precision
_DATA_ERROR = 2.0  # bounds the RMS error of values rounded a few times, in units of their precision
_MAX_PHASE_ERROR = 1e-3  # most phase error put down to rounded times; more counts as ordinary noise
_RELAXED = _Effort(1e-2, 8)  # a short descent that shows whether a change is promising
_REFINED = _Effort(1e-3, 30)  # a descent whose cost is precise enough to compare fits
_POOR_FIT = 0.1  # a fit that leaves more than this share of the variation does not describe the data
_PRECISE = 1e-7  # a cost below this share of the energy means that the data have almost no noise
_NEARLY_EXACT = 1e-18  # share of the energy below which a cost is so small that no better fit is sought
_POINTS_PER_BIN = 4  # frequencies per bin in a thorough Fourier scan; other scans take half as many
_ALIASED = 0.2  # squared cosine between two distant frequencies above which one can pass for the other
_MIRROR_REACH = 1.5  # aliases are sought over this many band widths, to cover mirror images of lines
_RIVAL_LOBE = 0.8  # side lobes above this share of the highest may equal it, as the grid is coarse
_FEW_HOLES = 0.01  # share of a channel (plus one entry) that may be interpolated during the search
_EXPENSIVE_WORK = 5e7  # multiplications above which a factorization for each channel is avoided


class _Term(NamedTuple):
    """An eigenvalue, with its conjugate if the model is paired, and the functions t^k exp(alpha t)."""

    alpha: complex
    width: int = 2  # rows of Phi for each k: Re z and Im z, or Re z alone for a real term of a paired model
    multiplicity: int = 1  # the powers k run from 0 to multiplicity - 1
    fixed: bool = False
    stable: bool = False  # whether the term is constrained to decay


_Shapes = tuple[tuple[int, int], ...]  # the width and the multiplicity of each term


class _Layout(NamedTuple):
    """Index tables that map terms to blocks, rows and links of Phi. They do not depend on the eigenvalues."""

    blocks: _Integers
    links: _Integers
    rows: int
    starts: _Integers  # the first row of each block
    block_owners: _Integers  # the term of each block
    widths: _Integers  # the number of rows of each block
    last_blocks: _Integers  # for each term, the block of its highest power
    owners: _Integers  # the term of each row

    def by_block(self, A: _Floats) -> _Floats:
        """Sum the last axis of A, which runs over the rows of Phi, within each block."""
        return np.add.reduceat(A, self.starts, -1)

    def by_parameter(self, A: _Floats) -> _Floats:
        """Sum the last axis of A, which runs over the links (j, d, k, c), by parameter k with signs c."""
        _, _, parameters, signs = self.links.T
        is_own = parameters[:, None] == np.arange(2 * len(self.last_blocks))
        return (A * signs).dot(is_own)

    def energies(self, worths: _Floats) -> _Floats:
        """Return each term's energy: the sum of |B[:, j] Phi[j]|^2 over the rows j of its highest power.

        `worths` is the third array of the sums, for one fit or a stack of fits.
        """
        return self.by_block(worths[..., _ENERGY, :]).take(self.last_blocks, -1)

    def worths(self, worths: _Floats) -> _Floats:
        """Return for each term the rise in cost if its highest power is removed and no eigenvalue moves.

        `worths` is the third array of the sums, for one fit or a stack of fits.
        """
        widths = self.widths[self.last_blocks]  # which are _ALONE and _WITH_NEXT
        return worths[..., widths, self.starts[self.last_blocks]]

    def least_worths(self, worths: _Floats) -> _Floats:
        """Estimate a lower bound on the rise in cost if a term is removed and the others are refitted.

        It is worth^2 / (2 energy) for each term: half its worth, and less if the other terms can mimic it.
        """
        return self.worths(worths) ** 2 / (2 * self.energies(worths) + _TINY)


@functools.lru_cache(maxsize=256)
def _layout_of(shapes: _Shapes) -> _Layout:
    """Return the `_Layout` of Phi for terms that are given as (width, multiplicity) pairs."""
    blocks = []
    for j, (width, multiplicity) in enumerate(shapes):
        blocks += [(j, width, power) for power in range(multiplicity)]
    table = np.array(blocks, np.int64).reshape(-1, 3)
    terms, widths, _ = table.T
    starts = widths.cumsum() - widths
    links = _links_of(np.column_stack([starts, starts, 2 * terms, widths, widths]).tolist())
    last_blocks = np.bincount(terms).cumsum() - 1
    return _Layout(table, links, int(widths.sum()), starts, terms, widths, last_blocks, terms.repeat(widths))


class _ModeTable(NamedTuple):
    """Tables of a model's modes, with conjugates adjacent. Each array's last axis runs over the modes."""

    term: _Integers
    block: _Integers
    power: _Integers
    is_conjugate: _Integers  # 1 for the conjugate of the term's alpha
    shares: _Floats  # the mode's share of its block's amplitude: 1/2 in a conjugate pair, else 1
    mixing: _Complexes  # B @ mixing gives the complex coefficients of the modes


@functools.lru_cache(maxsize=16)
def _mode_table_of(shapes: _Shapes, paired: bool) -> _ModeTable:
    """Return the tables that map the blocks of Phi to modes, for terms given as (width, multiplicity) pairs.

    A block contributes b1 Re z + b2 Im z = Re((b1 - i b2) z), so its mode has the coefficient b1 - i b2. In a
    paired model a wave is two conjugate modes, with the coefficients (b1 - i b2) / 2 and (b1 + i b2) / 2.
    """
    layout = _layout_of(shapes)
    entries: list[tuple[int, ...]] = []
    mixing = np.zeros((layout.rows, layout.rows // (2 - paired)), complex)
    for block, (term, width, power) in enumerate(layout.blocks.tolist()):
        count = width if paired else 1
        for is_conjugate in range(count):
            column = mixing[layout.starts[block] :, len(entries)]
            parts = 1, 1j if is_conjugate else -1j
            column[:width] = np.divide(parts[:width], count)
            entries.append((term, block, power, is_conjugate))
    terms, blocks, powers, conjugates = np.array(entries, np.int64).reshape(-1, 4).T
    return _ModeTable(terms, blocks, powers, conjugates, mixing.real.sum(axis=0), mixing)


class _Terms(list[_Term]):
    """The terms of a model. This class alone knows how they map to rows of Phi and to real parameters.

    The parameters x are Re alpha and Im alpha of each term in turn, including those that cannot move. The
    list and its arrays are never changed.
    """

    def __init__(self, terms: Iterable[_Term], paired: bool) -> None:
        super().__init__(terms)
        self.paired = paired
        self.alpha = np.array([term.alpha for term in self], complex)
        self.free = [j for j, term in enumerate(self) if not term.fixed]  # indices of the free terms
        self.shapes = tuple([(term.width, term.multiplicity) for term in self])
        self.layout = _layout_of(self.shapes)
        self.rows = self.layout.rows
        self.rank = self.rows if paired else self.rows // 2  # the number of eigenvalues

    def rows_for(self, rank: int) -> int:
        """Return the number of rows of Phi for `rank` eigenvalues: `rank` if paired, else twice as many."""
        if self.paired:
            return rank
        return 2 * rank

    def room(self, rank: int) -> int:
        """Return how many rows can be added to Phi before the model exceeds `rank` eigenvalues."""
        return self.rows_for(rank) - self.rows

    @property
    def folded(self) -> _Complexes:
        """The alpha of each term, reflected into the upper half plane if the model is paired."""
        return _folded(self, self.alpha)

    @property
    def waves(self) -> list[int]:
        """The indices of the free terms that have two rows of Phi, and so a frequency to fit."""
        return [j for j in self.free if self[j].width == 2]

    def mean(self) -> _Term:
        """Return a fixed constant term (alpha = 0), with one row if the model is paired and two if not."""
        return _Term(0j, width=1 if self.paired else 2, fixed=True)

    def with_alpha(self, alpha: _Complexes) -> "_Terms":
        """Return a copy of the terms with their eigenvalues replaced by `alpha`."""
        moved = zip(alpha.tolist(), self, strict=True)
        return _Terms([term._replace(alpha=new) for new, term in moved], self.paired)

    def exchanged(self, drop: Collection[int] = (), add: Iterable[_Term] = ()) -> "_Terms":
        """Return a copy of the terms with the ones at the indices `drop` removed, and `add` appended.

        A repeated term in `drop` loses only its highest power of t.
        """
        kept = self.copy()
        for j in drop:
            kept[j] = kept[j]._replace(multiplicity=kept[j].multiplicity - 1)
        return _Terms([term for term in (*kept, *add) if term.multiplicity], self.paired)

    @property
    def modes(self) -> _ModeTable:
        """The tables that map the terms to the modes that the user sees."""
        return _mode_table_of(self.shapes, self.paired)

    def coefficients(self, B: _Floats) -> _Complexes:
        """Convert real coefficients B (a column per row of Phi) to complex ones (a column per mode)."""
        return _product(B, self.modes.mixing)


def _folded(model: "_Terms | _Problem", alpha: Any) -> Any:
    """Return Re alpha + i |Im alpha| if the model is paired, and otherwise alpha. It may be an array."""
    if model.paired:
        return alpha.real + 1j * abs(alpha.imag)
    return alpha


def _paired_up(alpha: _Complexes, nyquist: float, reals: bool = True) -> list[_Term]:
    """Match eigenvalues, in any order, into conjugate pairs and real values, and return them as terms.

    After reflection into the upper half plane, the closest two are matched first, and give a wave at their
    mean. If `reals` is true, a value may also match its own conjugate, at the distance 2 |Im alpha|, and
    become a real term. A value at the Nyquist frequency, which changes sign at every step, counts as real.
    """
    folded = np.sort(alpha.real + 1j * abs(alpha.imag))
    flips = np.isclose(folded.imag, nyquist, rtol=_SAME_EIGENVALUE, atol=0)
    from_mirror = np.where(flips, 2 * _TINY, 2 * folded.imag)
    distance = abs(folded[:, None] - folded) + _TINY
    np.fill_diagonal(distance, from_mirror if reals else np.inf)

    terms = []
    unmatched = set(range(len(folded)))
    for place in np.argsort(distance, axis=None, kind="stable").tolist():
        i, j = divmod(place, len(folded))
        if not {i, j} <= unmatched:
            continue
        unmatched -= {i, j}
        if i != j:
            terms.append(_Term(complex(folded[i] + folded[j]) / 2))
        else:
            value = folded[i] if flips[i] else folded[i].real
            terms.append(_Term(complex(value), width=1))
    return terms


def _are_paired(alpha: _Complexes, nyquist: float) -> bool:
    """Whether the eigenvalues consist of real values and conjugate pairs, up to rounding.

    A value at the Nyquist frequency counts as real.
    """
    terms = _paired_up(alpha, nyquist)
    closure = [term.alpha for term in terms]
    closure += [term.alpha.conjugate() for term in terms if term.width == 2]
    distance = abs(alpha[:, None] - np.array(closure))
    furthest = max(distance.min(axis=0).max(), distance.min(axis=1).max())
    return bool(furthest <= _SAME_EIGENVALUE * (1 + abs(alpha).max()))


def _moments(A: _Complexes, B: _Complexes, t: _Floats) -> tuple[_Complexes, _Complexes, _Complexes]:
    """Return the three matrices A diag(t^k) B' for k = 0, 1, 2. B is transposed but not conjugated."""
    return A @ B.T, (A * t) @ B.T, (A * t**2) @ B.T


def _even_gram(alpha: _Complexes, layout: _Layout, t: _Floats, real: bool) -> _Floats:
    """Compute the Gram matrix of [Phi; t * Phi] for evenly spaced t and simple terms, in O(r^2 sqrt(m)).

    Each time is a start s plus an offset u, so a sum of (s + u)^k exp(beta (s + u)) splits into sums over the
    starts and sums over the offsets. Every row is Re(c z), where c is 1 or -i. `real` says that the data are.
    """
    stride = math.isqrt(len(t))
    whole = len(t) // stride * stride
    full_strides = t[:whole:stride], t[:stride]
    remainder = t[whole : whole + 1], t[: len(t) - whole]
    peaks = t[-1] * alpha.real.clip(0)[:, None]

    c = np.full(layout.rows, -1j)
    c[layout.starts] = 1
    mirrors = [np.conj, np.positive] if real else [np.conj]  # 2 Re a Re b = Re(a conj(b)) + Re(a b)
    gram = np.zeros((3, layout.rows, layout.rows))
    for mirror in mirrors:
        sums = np.zeros((3, len(alpha), len(alpha)), complex)
        for starts, offsets in full_strides, remainder:
            at_starts = np.exp(np.outer(alpha, starts) - peaks)
            at_offsets = np.exp(np.outer(alpha, offsets))
            S0, S1, S2 = _moments(at_starts, mirror(at_starts), starts)
            U0, U1, U2 = _moments(at_offsets, mirror(at_offsets), offsets)
            sums[0] += S0 * U0
            sums[1] += S1 * U0 + S0 * U1
            sums[2] += S2 * U0 + 2 * S1 * U1 + S0 * U2
        by_rows = sums[:, layout.owners[:, None], layout.owners]
        gram += (by_rows * np.outer(c, mirror(c))).real

    plain, once, twice = gram / len(mirrors)
    return np.block([[plain, once], [once, twice]])


class _Aliasing(NamedTuple):
    """The side lobes of the spectral window of the sample times and weights: a measure of aliasing."""

    shifts: _Floats  # the differences in frequency at which the lobes lie, in rising order
    heights: _Floats  # the squared cosine between two exponentials whose frequencies differ by each
    strength: float  # the greatest height


def _interpolated(A: _Floats, is_seen: _Booleans, t: _Floats) -> _Floats:
    """Return a copy of A with the entries where `is_seen` is false filled by linear interpolation in t.

    Each row holds one time series, or two side by side. A series with no seen entry is left unchanged.
    """
    series = A.reshape(-1, len(t)).copy()
    masks = np.broadcast_to(is_seen, A.shape).reshape(series.shape)
    for k in np.flatnonzero(masks.any(axis=1) & ~masks.all(axis=1)):
        seen = masks[k]
        row = series[k]
        row[~seen] = np.interp(t[~seen], t[seen], row[seen])
    return series.reshape(A.shape)


@dataclass(eq=False)
class _Run:
    """One record, as real data H that the model diag(scales) B Phi * roots should match.

    Snapshots without weight were dropped on reading. The estimate of the noise relies on that.
    """

    H: _Floats  # weighted; complex data are [Re X, Im X]
    roots: _Floats  # square roots of the weights, 0 at holes: one row for all channels, or one for each
    clock: _Clock
    channels: int  # number of channels in the data; H has fewer rows if it is compressed
    precision: float  # relative precision of the values given
    unit: float  # factor that converts the model to the user's units
    scales: _Floats | float = 1.0  # a column of factors on the rows of H, which B includes
    components: _Array | None = None  # the orthonormal time series that H was projected onto

    def __post_init__(self) -> None:
        self.t = self.clock.t
        self.is_real = self.H.shape[1] == len(self.t)
        self.is_shared = len(self.roots) == 1  # one row of weights serves all channels

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether all entries of the run have the same weight."""
        return self.is_shared and not np.count_nonzero(self.roots != self.roots[0, 0])

    def split(self, A: _Array) -> _Array:
        """Reshape an array laid out like H to (rows, 1, times), or to (rows, 2, times) for [Re, Im]."""
        return A.reshape(len(A), -1, len(self.t))

    def series(self, A: _Floats) -> _Array:
        """Convert an array laid out like H to time series: [Re, Im] becomes complex, and real data stay."""
        m = len(self.t)
        if self.is_real:
            return A
        return A[:, :m] + 1j * A[:, m:]

    @functools.cached_property
    def profile(self) -> _Floats:
        """The square root of the mean weight over the channels, for each column of H."""
        if self.is_shared:
            return self.roots[0]
        return np.sqrt(_power(self.roots) / len(self.roots))

    @property
    def time_profile(self) -> _Floats:
        """The square root of the mean weight over the channels, for each sample time."""
        return self.profile[: len(self.t)]

    @functools.cached_property
    def value_count(self) -> int:
        """The number of real data values with non-zero weight. A complex entry counts as two."""
        count = int(np.count_nonzero(self.roots))
        if self.is_shared:
            return count * self.channels
        return count

    def rows(self, alpha: _Complexes, layout: _Layout, orders: int = 1) -> _Floats:
        """Return the unweighted basis at the run's times, as [Phi; t * Phi; ...] with `orders` parts.

        The further parts are the derivatives of Phi in Re alpha.
        """
        rows = np.empty((orders * layout.rows, self.H.shape[1]))
        _fill_basis(alpha.view(float), layout.blocks, self.t, self.clock.step, layout.rows, rows)
        return rows

    def basis(self, terms: _Terms, orders: int = 1) -> _Floats:
        """Return the weighted basis Phi at the run's times, stacked as [Phi; t * Phi; ...] in `orders` parts.

        Each column is multiplied by the square root of its mean weight over the channels.
        """
        rows = self.rows(terms.alpha, terms.layout, orders)
        rows *= self.profile
        return rows

    def envelope(self, rate: float, samples: slice = slice(None)) -> _Floats:
        """Return exp(rate t) on a slice of the times, times the square root of the channels' mean weight.

        Both factors are scaled to a maximum of 1: the first within the slice, the second over the whole run.
        """
        t = self.t[samples]
        peak = t[-1] if rate > 0 else t[0]
        return self.time_profile[samples] / self.profile.max() * np.exp(rate * (t - peak))

    def orthonormal_rows(self, terms: _Terms) -> tuple[_Floats, _Floats]:
        """Return (Q, L) with Phi = L Q and orthonormal rows in Q, under the channels' mean weights."""
        Q = self.basis(terms)
        return Q, _orthonormalize(Q)

    def model(self, terms: _Terms, B: _Floats) -> _Floats:
        """Return the model's unweighted values at the run's times: B Phi, with `scales` divided out."""
        return (B / self.scales).dot(self.rows(terms.alpha, terms.layout))

    def coefficients(self, terms: _Terms, multiply: Callable[[_Array], _Array]) -> _Floats:
        """Return the least-squares coefficients B of the terms for other data X at the run's times.

        X is weighted, and projected onto POD components, as the run is. multiply(W) must return X W.
        """
        Q, L = self.orthonormal_rows(terms)
        W = self.series(Q).conj().T
        if self.components is not None:
            W = self.components.conj().T @ (self.components @ W)
        product = multiply(self.time_profile[:, None] * W)
        return _back_substitute(np.ascontiguousarray(product.real), L)

    def misfit(self, model: _Floats) -> _Floats:
        """Return the weighted residual H - scales * roots * model, given a model's unweighted values."""
        P = np.empty(self.H.shape)
        _subtract_model(self.H, model, self.roots, np.resize(self.scales, len(model)), P)
        return P

    def medians(self) -> _Floats:
        """Return unweighted model values that hold each channel at its median: a robust first guess."""
        values = self.split(self.H / (self.scales * self.roots))  # with NaN at holes
        values.sort()  # which puts NaN last
        counts = np.count_nonzero(values == values, axis=2, keepdims=True)
        middles = np.take_along_axis(values, np.dstack([counts - 1, counts]) // 2, axis=2)
        return np.nan_to_num(middles.mean(axis=2)).repeat(len(self.t), axis=1)

    def scaled(self, factor: float) -> "_Run":
        """Return the run with H and `roots` multiplied by `factor`, or the run itself if the factor is 1."""
        if math.isclose(factor, 1):
            return self
        return self.reweighted(factor)

    def reweighted(self, roots: _Array | float) -> "_Run":
        """Return the run with its weights multiplied by roots^2: a scalar, one row, or one per channel."""
        return replace(self, H=self.H * roots, roots=self.roots * roots)

    def with_scaled_misfit(self, model: _Floats, factors: _Floats) -> "_Run":
        """Return the run with its data moved so that their misfit to `model` is multiplied by `factors`."""
        fitted = self.scales * self.roots * model
        return replace(self, H=fitted + factors * (self.H - fitted))

    def averaged(self, model: _Floats, weights: _Floats | None = None) -> "_Run":
        """Return a run whose channels share one row of weights, with an unchanged cost gradient at `model`.

        The weights, times any further entrywise `weights`, are approximated by a scale for each channel times
        a profile in time, and the data are adjusted to keep the gradient. Holes take the model's value.
        """
        if weights is None and self.is_shared:
            return self
        P = self.misfit(model)
        scales, profile = _share_weights(P, self.roots, np.ones_like(P[:1]) if weights is None else weights)
        scales = scales[:, None] * self.scales
        _subtract_model(P, model, profile[None], -scales[:, 0], P)
        return replace(self, H=P, roots=profile[None], scales=scales)

    @property
    def shared(self) -> "_Run":
        """The run with one row of weights for all channels: `averaged` about the channels' medians."""
        if self.is_shared:
            return self
        return self.averaged(self.medians())

    def with_holes_filled(self) -> "_Run":
        """Return the run with its missing entries filled by linear interpolation, and with uniform weights.

        Return it unchanged unless the holes are few and all other entries have the same weight.
        """
        if self.is_uniform:
            return self
        roots = self.roots
        is_seen = roots == roots.max()
        holes = np.mean(~is_seen[roots.any(axis=1)], axis=1)
        if not 0 < holes.max() < _FEW_HOLES + 1 / len(self.t):
            return self
        H = _interpolated(self.H, is_seen, self.t)
        return replace(self, H=H, roots=np.full_like(roots[:1], roots.max()))

    def ignoring(self, snapshots: _Integers) -> "_Run":
        """Return the run with the weight 0 at the given snapshots."""
        return self.reweighted(~np.isin(np.arange(self.H.shape[1]) % len(self.t), snapshots))

    def at(self, snapshots: _Integers) -> "_Run":
        """Return the run restricted to the given snapshots, on the same scale of time."""
        span = self.clock.span
        clock = _make_clock(self.t[snapshots] * span).within(span)
        H, roots = (self.split(A)[:, :, snapshots].reshape(len(A), -1).copy() for A in (self.H, self.roots))
        return replace(self, H=H, roots=roots, clock=clock, components=None)

    def without_copies(self) -> "_Run":
        """Return the run in an orthonormal basis of its snapshots, if channels are zero or dependent.

        Only a small run whose channels share their weights is reduced; any other is returned unchanged.
        """
        X = self.series(self.H)
        if not (self.is_shared and 1 < min(X.shape) < _SHORT_RECORD):
            return self
        sizes = abs(X).max(axis=0) + _TINY  # so that one huge snapshot hides no other
        U, s, _ = _truncated_svd(X / sizes, min(X.shape))
        rank = int(np.count_nonzero(s > s[0] * max(_AS_GOOD_AS_ZERO, _DATA_ERROR * self.precision)))
        if not 0 < rank < min(len(X), len(self.t) / 2):  # a higher rank is limited by the snapshots
            return self
        H = _side_by_side(U[:, :rank].conj().T @ X, self.is_real)
        return replace(self, H=H, channels=rank, scales=1.0)

    def shortened(self) -> "_Run":
        """Return the run with a tall H replaced by a factor F with F'F = H'H and no more rows than columns.

        Return it unchanged unless its channels share their weights and H is over twice as tall as wide.
        """
        channels, columns = self.H.shape
        if not self.is_shared or channels <= 2 * columns:
            return self
        factor = _Factor(columns, _MAX_RANK)
        factor.add(self.H)
        return replace(self, H=np.ascontiguousarray(factor.result()), scales=1.0)

    def on_pod_modes(self, rank: int, rough: bool = False) -> "_Run":
        """Return the run projected onto its `rank` leading POD modes: H becomes diag(s) Vh of its SVD.

        The channels must share their weights.
        """
        _, s, Vh = _truncated_svd(self.series(self.H), rank, rough)
        return replace(self, H=_side_by_side(s[:, None] * Vh, self.is_real), scales=1.0, components=Vh)

    def highest_frequency(self, samples: slice = slice(None), length: float = 1.0) -> float:
        """Return the highest angular frequency resolved by a slice of the times that lasts `length`.

        This is the Nyquist frequency of their lattice or, without one, of the smaller of their median and
        mean steps. It is limited to `_MAX_CROWDING` times the Nyquist frequency of the mean step.
        """
        highest = self.clock.nyquist
        if not self.clock.step:
            gaps = np.diff(self.t[samples])
            gaps = np.sort(gaps[gaps > 0])
            if highest == math.inf:
                highest = math.pi / min(gaps[len(gaps) // 2], gaps.mean())
            mean_nyquist = math.pi * len(gaps) / min(length, self.t[-1])
            highest = min(highest, _MAX_CROWDING * mean_nyquist)
        return highest

    def aliasing(self, widest: float) -> _Aliasing:
        """Find the side lobes of |sum w exp(-i omega t) / sum w|^2, for the run's weights w.

        Search omega from one bin up to `widest`. Even times with uniform weights give one lobe of height 0.
        """
        if self.clock.step and self.is_uniform:
            return _Aliasing(np.zeros(1), np.zeros(1), 0.0)
        t = self.t
        squares = self.time_profile[None] ** 2
        one_bin = math.tau / t[-1]
        highest = max(min(widest, self.clock.nyquist), 2 * one_bin)
        lobes = []
        for grid in _grids(one_bin, highest, one_bin / _POINTS_PER_BIN, _IN_CACHE):
            lobes.append(_peaks(grid.omega, _power(_fourier(squares / squares.sum(), t, 0.0, grid))))
        shifts, heights = np.hstack(lobes)
        return _Aliasing(shifts, heights, min(heights.max(), 1))

    def is_large(self, rows: int) -> bool:
        """Whether projecting H onto a basis of `rows` rows is faster in the BLAS than in the kernels."""
        return rows * (rows + len(self.H)) * self.H.shape[1] > _BLAS_WORK

    def project(
        self, alpha: _Complexes, layout: _Layout, sums: _Sums, counts: bool
    ) -> tuple[float, _Projection]:
        """Fit the coefficients B of H for fixed eigenvalues `alpha`, and return (cost, (B, T, W)).

        The derivatives of the cost are added to `sums`, as in `_project`. If `counts` is true, the cost is
        the Poisson deviance. A large run with shared weights tries the normal equations in the BLAS first.
        """
        roots = self.roots
        if self.is_shared and self.is_large(layout.rows) and not counts:
            Phi = self.rows(alpha, layout)
            Phi *= roots
            t = np.resize(self.t, Phi.shape[1])
            if self.clock.step and self.is_uniform and len(layout.blocks) == len(alpha):
                gram = _even_gram(alpha, layout, self.t, self.is_real)
                gram *= roots[0, 0] ** 2
            else:
                gram = _gram(np.vstack([Phi, Phi * t]))
            if result := _project_by_normal_equations(self.H, Phi, t, gram, layout.links, sums):
                return result
        rows = self.rows(alpha, layout, _ORDERS_OF_PHI)
        if counts:
            return _project_counts(
                self.H, roots, rows, layout.rows, layout.links, sums, np.zeros_like(self.H)
            )
        return _project(self.H, roots, rows, layout.rows, layout.links, sums)


# Problems and their fits ------------------------------------------------------------------------------------


class _Choice(NamedTuple):
    """What the automatic choice of rank left out, for the result's `message`."""

    lacks_terms: bool = False  # whether the data hold more terms than the choice of rank can add
    fuller_rank: int = 0  # rank of the first fit on the path with 90% of the path's whole fall in cost
    fuller_cost_ratio: float = 1.0  # cost of the fit of rank `fuller_rank` / cost of the chosen fit
    outliers: Sequence[_Integers] = ()  # for each run, the snapshots that were left out; empty for none


@dataclass
class _Fit:
    """A fitted model: its terms, the problem linearized at them, and how the descent to them ended."""

    problem: Final["_Problem"]  # with a bare string here, a dataclass needs its module in sys.modules
    terms: _Terms
    box: _Floats  # row 0 has the least value of each parameter, and row 1 the greatest
    point: _Point
    cost: float
    ending: int
    iterations: int
    choice: _Choice = _Choice()  # noqa: RUF009 (it is immutable)

    @property
    def converged(self) -> bool:
        """Whether the descent reached a stationary or exact fit, and did not stall or run out of steps."""
        return self.ending < _STALLED

    @property
    def parts(self) -> list[tuple[_Run, _Floats]]:
        """A list of (run, its coefficients B), one for each run of the problem."""
        coefficients = [B for B, _, _ in self.point.projections]
        return list(zip(self.problem.runs, coefficients, strict=True))

    @functools.cached_property
    def noise(self) -> "_Noise":
        """The noise in the data, as estimated from the misfit."""
        return _Noise(self, _misfits_of(self))

    @functools.cached_property
    def peaks(self) -> "list[_Candidate]":
        """The waves that a Fourier scan finds in the misfit, by falling gain."""
        return _scan_waves(self, _PEAKS_PER_TERM * (len(self.terms) + _TRIES))

    @functools.cached_property
    def candidates(self) -> "list[_Candidate]":
        """The best wave and the best real terms that could be added, by falling gain per row of Phi."""
        return _scan(self, peaks=self.peaks)

    @functools.cached_property
    def energies(self) -> _Floats:
        """The energy of each term's part of the model; for a repeated term, of its highest power of t."""
        return self.terms.layout.energies(self.point.worths)

    @functools.cached_property
    def worths(self) -> _Floats:
        """For each term, the rise in cost if its highest power of t is removed and no eigenvalue moves."""
        return self.terms.layout.worths(self.point.worths)

    @property
    def least_worths(self) -> _Floats:
        """For each term, a low estimate of the rise in cost if it is removed and the others are refitted."""
        return self.terms.layout.least_worths(self.point.worths)

    @property
    def inverse_curvature(self) -> _Floats:
        """The inverse of Kaufman's Gauss-Newton matrix, with zeros for the parameters that are on a bound."""
        return _inverse_curvature(self.point.x, self.box, self.point.kaufman)

    @functools.cached_property
    def floor(self) -> float:
        """The cost that rounding alone would explain: of the data values, the times and the arithmetic."""
        runs = self.problem.runs
        of_values = _DATA_ERROR * max(run.precision for run in runs)
        time_error = _TIME_ERROR * max(run.clock.precision for run in runs)
        phase_errors = np.minimum(time_error * abs(self.terms.alpha), _MAX_PHASE_ERROR)
        of_times = np.minimum(self.energies, 1).dot(phase_errors**2)
        return of_values**2 + of_times + _ROUNDING_SAFETY * self.point.rounding

    @property
    def is_exact(self) -> bool:
        """Whether the cost is only rounding error, or so small that no better fit is worth seeking."""
        return self.cost <= self.floor or self.is_within(_NEARLY_EXACT)

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom: real data values, less coefficients and free parameters."""
        freedom = -int(np.count_nonzero(np.less(*self.box)))  # the parameters that can move
        for run in self.problem.runs:
            freedom += run.value_count - self.terms.rows * run.channels
        return freedom

    def is_within(self, share: float) -> bool:
        """Whether the cost is below `share` times both the data's energy and the energy of the free terms."""
        if self.cost >= share:
            return False
        return self.cost < share * self.energies[self.terms.free].sum()

    def is_as_sound_as(self, other: "_Fit") -> bool:
        """Whether cancelling terms magnify rounding errors tolerably, or no more than in `other`."""
        return self.point.magnification <= max(_MAX_MAGNIFICATION, other.point.magnification)

    def models(self) -> list[_Floats]:
        """Return the unweighted values B Phi of the fitted model, as one array for each run."""
        return [run.model(self.terms, B) for run, B in self.parts]

    def misfits(self) -> Iterator[_Floats]:
        """Yield the weighted misfit P of each run.

        If a run's channels have weights of their own, P is rescaled to shared ones by `_share_weights`.
        """
        for run, B in self.parts:
            if run.is_shared:
                model = B.dot(run.basis(self.terms))
                yield np.subtract(run.H, model, model)
            else:
                P = run.misfit(run.model(self.terms, B))
                _share_weights(P, run.roots, np.ones((1, P.shape[1])))
                yield P

    def exchanged(self, drop: Collection[int] = (), add: Iterable[_Term] = ()) -> "_Fit":
        """Remove the terms at the indices `drop`, append `add`, and return the fit after a short descent.

        A repeated term in `drop` loses only its highest power of t.
        """
        return self.problem.fit(self.terms.exchanged(drop, add), *_RELAXED)


@dataclass
class _Problem:
    """A weighted least-squares problem for exponentials shared by several runs, whose H have joint norm 1."""

    runs: list[_Run]
    fixed: _Terms  # the fixed terms, which every fit includes
    growth: _Interval  # bounds on Re alpha of the free terms
    band: _Interval  # bounds on |Im alpha| of the free terms
    nyquist: float  # angular Nyquist frequency of the times' lattice; infinite if there is none
    span: float  # duration of the longest record, in the user's unit
    options: _Options
    progress: bool = False
    known_variance: float = 0.0  # noise variance of an entry of H if the loss implies one, else 0
    dropped: float = 0.0  # the energy that a projection of the data has left out
    in_deviance: bool = False  # the runs hold counts, and the cost is their deviance

    def __post_init__(self) -> None:
        self.paired = self.options.paired
        self.allows_reals = self.paired and not self.band.low  # terms of one row of Phi
        self.allows_waves = self.band.high > 0 or not self.paired  # terms of two rows
        self.channels = sum(run.channels for run in self.runs)
        self.longest = max(self.runs, key=lambda run: run.t[-1])

    @property
    def has_mean(self) -> bool:
        """Whether a constant is among the fixed terms."""
        return 0 in self.fixed.alpha.tolist()

    @functools.cached_property
    def value_count(self) -> int:
        """The number of independent data values (real or complex), plus one per fixed eigenvalue given."""
        count = len(self.options.fixed)
        for run in self.runs:
            count += min(run.value_count // (2 - run.is_real), run.clock.distinct * run.channels)
        return count

    @property
    def limit(self) -> int:
        """The highest rank that may be chosen automatically, so that the misfit keeps a degree of freedom."""
        times = min(run.clock.distinct for run in self.runs)
        spare = min((self.value_count - 1) // (self.channels + 1), times - 1, _MAX_CHOSEN_RANK)
        return max(spare, len(self.options.fixed), 1)

    @property
    def lacks_room_for_reals(self) -> bool:
        """Whether the model is paired and its bounds allow at most one real eigenvalue.

        This is so if the band excludes zero frequency, or the growth rate is bounded to a single value.
        """
        slowest, fastest = self.growth
        return self.paired and (self.band.low > 0 or slowest == fastest)

    @functools.cached_property
    def scanned_band(self) -> _Interval:
        """The range of |Im alpha| that is searched."""
        return self.band_below(max(map(_Run.highest_frequency, self.runs)))

    @functools.cached_property
    def aliasing(self) -> _Aliasing:
        """The strongest aliasing in any run, over the frequency differences within the searched band."""
        low, high = self.scanned_band
        widest = high - low if self.paired else 2 * high - low
        by_run = [run.aliasing(_MIRROR_REACH * widest) for run in self.runs]
        return max(by_run, key=lambda aliasing: aliasing.strength)

    @property
    def is_aliased(self) -> bool:
        """Whether the sample times and weights let a frequency be mistaken for a distant one."""
        return self.aliasing.strength > _ALIASED

    def band_below(self, highest: float) -> _Interval:
        """Return the range (low, high) of |Im alpha|: the user's band, ended at `highest` if it is unbounded.

        If an unbounded band starts at or above `highest`, it ends at low + highest.
        """
        low, high = self.band
        if high == math.inf:
            high = highest if low < highest else low + highest
        return _Interval(low, high)

    def frequency_range(self, term: _Term) -> _Range:
        """Return the bounds (low, high) on a term's Im alpha during a descent.

        A fixed or real term keeps its value. A wave stays in the user's band, keeps its sign if the band
        excludes 0, and in a paired model does not rise through the Nyquist frequency.
        """
        omega = term.alpha.imag
        low, high = self.band
        if term.fixed or term.width == 1:
            return omega, omega
        if self.paired and max(low, abs(omega)) < self.nyquist + _BELOW_NYQUIST:
            high = max(min(high, self.nyquist - _BELOW_NYQUIST), low)
        if not low:
            return -high, high
        if omega >= 0:
            return low, high
        return -high, -low

    def box(self, terms: _Terms) -> _Floats:
        """Return the lower (row 0) and upper (row 1) bounds on Re alpha and Im alpha of each term in turn."""
        ranges = []
        for term in terms:
            low, high = self.growth
            if term.fixed:
                low = high = term.alpha.real
            elif term.stable:
                high = min(max(low, -_DECISIVE_RATE), high)
            ranges.append((low, high))
            ranges.append(self.frequency_range(term))
        return np.array(ranges, float).reshape(-1, 2).T.copy()

    def is_expensive(self, rank: int) -> bool:
        """Whether it is expensive at this rank to factor Phi for each channel that has its own weights.

        Under any loss other than least squares, every channel has its own weights.
        """
        rows = self.fixed.rows_for(rank)
        by_loss = self.options.loss != "squares"
        entries = sum(run.H.size for run in self.runs if by_loss or not run.is_shared)
        return entries * rows**2 > _EXPENSIVE_WORK

    def with_each(self, change: Callable[[_Run], _Run]) -> "_Problem":
        """Apply `change` to each run; return the problem rescaled to norm 1, or itself if none changes."""
        runs = list(map(change, self.runs))
        if runs == self.runs:
            return self
        return self.with_runs(runs)

    def with_runs(self, runs: list[_Run]) -> "_Problem":
        """Return the problem with new runs, their weights rescaled so that their H have joint norm 1.

        The unweighted model keeps its units.
        """
        unit = math.hypot(*[_norm(run.H) for run in runs]) or 1.0
        scaled = [run.scaled(1 / unit) for run in runs]
        if scaled == self.runs:
            return self
        if not all(math.isfinite(_squared_norm(run.roots)) for run in scaled):
            raise ValueError("some values of X dwarf the rest beyond what doubles can hold; mark them as NaN")
        variance = self.known_variance / unit / unit
        return replace(self, runs=scaled, known_variance=variance, dropped=self.dropped / unit / unit)

    def averaged(self, models: list[_Floats]) -> "_Problem":
        """Return the problem with weights shared by each run's channels, and the same gradient at `models`.

        See `_Run.averaged`.
        """
        pairs = zip(self.runs, models, strict=True)
        return replace(self, runs=[run.averaged(model) for run, model in pairs])

    def linearize(self, x: _Floats, layout: _Layout) -> _Point:
        """Return the `_Point` at parameters x: the cost and its derivatives over all runs, and each B."""
        sums = _zero_sums(len(x), layout.rows)
        cost = 0.0
        projections = []
        for run in self.runs:
            own, projection = run.project(x.view(complex), layout, sums, self.in_deviance)
            cost += own
            projections.append(projection)
        _show_progress(self.progress and run.is_large(layout.rows), "descending, rows", layout.rows)
        magnification, rounding = _rounding_errors(x, cost, sums, run.H.shape[1])
        return _Point(x, cost, magnification, rounding, sums, tuple(projections))

    def fit(self, start: _Terms | _Fit, tol: float | None = None, max_iter: int = 0) -> _Fit:
        """Clip the eigenvalues of `start` to their bounds, and return the fit after Levenberg-Marquardt.

        Without `tol`, take no step: only fit the coefficients and linearize at the start.
        """
        terms = start.terms if isinstance(start, _Fit) else start
        box = self.box(terms)
        if isinstance(start, _Fit) and start.problem is self:
            point = start.point
        else:
            x = np.maximum(terms.alpha.view(float), box[0])
            point = self.linearize(np.minimum(x, box[1]), terms.layout)

        ending, steps = _STATIONARY, 0
        if tol is not None:
            settings = (
                *_MATRICES[self.options.jacobian],
                _STEP_LIMIT,
                tol,
                min(max_iter, self.options.max_iter),
            )
            point, ending, steps = _descend(self.linearize, terms.layout, point, box, settings)
        if ending >= _STALLED and point.cost < _EPS:  # its matrices have too few digits to go on
            ending = _EXACT
        if isinstance(start, _Fit) and point is start.point:
            fit = copy.copy(start)  # which keeps its estimate of the noise and its scans
            fit.ending, fit.iterations = ending, steps
            return fit
        return _Fit(self, terms.with_alpha(point.x.view(complex)), box, point, point.cost, ending, steps)

    def minimum(self, start: _Terms | _Fit) -> _Fit:
        """Return the fit after Levenberg-Marquardt from `start`, with the user's tol and max_iter."""
        return self.fit(start, self.options.tol, self.options.max_iter)


# From the user's units --------------------------------------------------------------------------------------

_MAX_PHASE = 1e18  # |alpha| over the record, beyond which no digit of exp(alpha t) is known


def _check_resolved(name: str, rate: float, span: float) -> None:
    """Raise ValueError if rate * span is so large that no digit of exp(alpha t) is known."""
    if rate * span > _MAX_PHASE:
        raise ValueError(f"{name} is too large for a record of length {span:g}; check the unit of t")


def _given_terms(problem: _Problem, eigenvalues: _Complexes, fixed: bool, merged: bool = True) -> list[_Term]:
    """Convert eigenvalues in the user's units to terms in scaled time, matching conjugates if paired.

    The terms are marked `fixed` as given. If `merged`, equal eigenvalues become one repeated term.
    """
    if not len(eigenvalues):
        return []
    _check_resolved("a given eigenvalue", abs(eigenvalues).max(), problem.span)
    alpha = eigenvalues * problem.span
    if problem.paired:
        terms = _paired_up(alpha, problem.nyquist, reals=fixed or problem.allows_reals)
    else:
        terms = list(map(_Term, np.sort(alpha).tolist()))
    counts = collections.Counter(terms).items() if merged else [(term, 1) for term in terms]
    return [term._replace(fixed=fixed, multiplicity=count) for term, count in counts]


def _problem_of(runs: list[_Run], options: _Options, progress: bool = False) -> _Problem:
    """Build the `_Problem` for the runs, with the user's bounds and fixed eigenvalues in scaled time.

    The bounds on the growth rate are narrowed to the rates that double precision can tell apart.
    """
    span = runs[0].clock.span
    lowest, highest = options.frequency
    low, high = options.growth
    _check_resolved("a bound", max(lowest, -high), span)
    clocks = [run.clock for run in runs]
    first_step = min(clock.step or clock.t[clock.t > 0][0] for clock in clocks)
    nyquists = [clock.nyquist for clock in clocks]
    one_lattice = math.isclose(min(nyquists), max(nyquists), rel_tol=_SAME_EIGENVALUE)

    slowest = -_VANISHING / max(first_step, _AS_GOOD_AS_ZERO)
    low *= span
    high *= span
    if low > _MAX_GROWTH:
        raise ValueError(f"growth={options.growth} overflows within the record; lower its bound")
    growth = _Interval(min(max(low, slowest), high), min(high, _MAX_GROWTH))
    band = _Interval(math.tau * span * lowest, math.tau * span * highest)
    nyquist = nyquists[0] if one_lattice else math.inf
    problem = _Problem(runs, _Terms([], options.paired), growth, band, nyquist, span, options, progress)
    problem.fixed = _Terms(_given_terms(problem, options.fixed, fixed=True), options.paired)
    return problem


def _initial_terms(problem: _Problem, eigenvalues: _Complexes) -> _Terms:
    """Return the problem's fixed terms, followed by free terms at eigenvalues given in the user's units."""
    return problem.fixed.exchanged(add=_given_terms(problem, eigenvalues, False, problem.options.confluent))


# Losses -----------------------------------------------------------------------------------------------------
# The search and the errors know only least squares, so every other loss is turned into weights that depend on
# the model. The last descent reweights until the model stops changing or, for counts, minimizes the deviance.

_HUBER_KNEE = 2.0  # Huber's threshold / median |misfit|: 1.345 sigma of normal noise, 95% efficiency
_LEAST_HUBER_WEIGHT = 1e-6  # worse outliers are moved in, at equal gradient, so as not to swamp the cost
_LEAST_COUNT = 1e-2  # floor on an expected count, to limit a stray count's weight; the search uses 1
_MAX_RELATIVE_SNR = 1e4  # cap on a channel's signal-to-noise power ratio, relative to the median channel's
_WEIGHT_TOLERANCE = 100  # factor on tol in reweighting, whose last digits converge slowly
_FEW_ROUNDS = 4  # rounds of reweighting that give weights for a search, or show that they do not settle
_MOMENTUM = 0.35  # share of the last change by which slowly converging reweighting extrapolates
_SLOW_SETTLING = 0.8  # ratio of successive squared changes above which cheap reweighting is too slow

# What weights are for: the search must tolerate a poor model, and the errors need the loss's curvature.
_Purpose = Literal["search", "fit", "errors"]


def _huber_weights(problem: _Problem, models: list[_Floats]) -> list[_Floats]:
    """Return Huber's weights min(1, knee / |misfit|) for the entries of each run, given the runs' models.

    The knee is `_HUBER_KNEE` times the median non-zero |misfit| of all runs. The real and imaginary parts of
    a complex entry share one weight.
    """
    sizes = []
    least = _TINY  # below which misfits are round-off
    for run, model in zip(problem.runs, models, strict=True):
        sizes.append(abs(run.series(run.misfit(model))))
        typical = np.mean(run.scales) * run.profile.mean() * _norm(model) / math.sqrt(model.size)
        least = max(least, _AS_GOOD_AS_ZERO * typical)

    pooled = np.concatenate([size.ravel() for size in sizes])
    zeros = len(pooled) - int(np.count_nonzero(pooled))  # holes, dead channels, and ties with a median
    middle = min((zeros + len(pooled)) // 2, len(pooled) - 1)
    pooled.partition(middle)
    below = pooled[middle] if (zeros + len(pooled)) % 2 else pooled[:middle].max()
    knee = max(_HUBER_KNEE * (below + pooled[middle]) / 2, least)
    weights = [np.divide(knee, size.clip(knee, out=size), size) for size in sizes]
    if problem.paired:
        return weights
    return [np.tile(own, 2) for own in weights]


def _huber(problem: _Problem, models: list[_Floats], purpose: _Purpose, cheap: bool) -> _Problem:
    """Return the weighted least-squares problem that approximates Huber's loss near the given models.

    The purpose "fit" uses Huber's weights, and "search" their squares, so that gross errors hardly count. For
    "errors" the misfit is clipped, and divided by the mean slope of the clipping, so that least squares gives
    the standard errors (Huber, Ann. Statist. 1, 1973). If `cheap`, the channels share averaged weights
    for the first two purposes.
    """
    runs = []
    for run, model, weights in zip(problem.runs, models, _huber_weights(problem, models), strict=True):
        if purpose == "search":
            runs.append(run.averaged(model, weights**2) if cheap else run.reweighted(weights))
        elif purpose == "fit" and cheap:
            runs.append(run.averaged(model, weights))
        elif purpose == "fit":
            if weights.min() < _LEAST_HUBER_WEIGHT:
                run = run.with_scaled_misfit(model, np.minimum(weights / _LEAST_HUBER_WEIGHT, 1))
            runs.append(run.reweighted(np.sqrt(weights.clip(_LEAST_HUBER_WEIGHT))))
        else:
            sideways = 0 if problem.paired else weights / 2  # a clipped complex misfit can still turn
            slopes = np.where(weights < 1, sideways, 1)
            slope = slopes.mean(where=run.roots > 0)
            runs.append(run.with_scaled_misfit(model, weights / max(slope, _LEAST_HUBER_WEIGHT)))
    return problem.with_runs(runs)


def _poisson_root_weights(expected: _Floats, mean: _Floats | float, purpose: _Purpose) -> _Floats:
    """Return 1 / sqrt(max(expected, floor)), the square roots of the weights of Poisson counts.

    The floor is min(mean count, 1) for the purpose "search", and `_LEAST_COUNT` times that for any other.
    """
    least = np.minimum(mean, 1) + _TINY
    if purpose != "search":
        least *= _LEAST_COUNT
    return 1 / np.sqrt(np.maximum(expected, least))


def _poisson(problem: _Problem, models: list[_Floats], purpose: _Purpose) -> _Problem:
    """Return the least-squares problem with weights 1 / (count that `models` expect), and known variance.

    Its normal equations are the Poisson likelihood equations.
    """
    runs = []
    for run, model in zip(problem.runs, models, strict=True):
        one_count = run.roots.max() / run.unit  # in H; the user's weights are all 1 or 0
        mean = run.H.sum() / one_count / run.value_count
        runs.append(run.reweighted(_poisson_root_weights(run.unit * model, mean, purpose) / one_count))
    return replace(problem, known_variance=1.0).with_runs(runs)


def _weighted_by_noise(problem: _Problem, models: list[_Floats]) -> _Problem:
    """Return the problem with each channel weighted by the inverse variance of its misfit to `models`.

    A channel's signal-to-noise ratio is capped at `_MAX_RELATIVE_SNR` times the median one, so that it cannot
    dominate. A constant channel shows nothing of its noise, which is taken to be as large as its value.
    """
    runs = []
    for run, model in zip(problem.runs, models, strict=True):
        size = _channel_rms(run, run.H)
        spread = _channel_rms(run, run.misfit(run.medians()))
        misfit = run.misfit(model)
        if problem.options.loss == "huber":  # cut it off at twice the knee in each channel
            sizes = np.ma.masked_equal(abs(misfit), 0)
            limits = 2 * _HUBER_KNEE * np.ma.median(sizes, axis=1, keepdims=True).filled(0)
            misfit = np.clip(misfit, -limits, limits)
        least = max(_AS_GOOD_AS_ZERO, _DATA_ERROR * run.precision) * size
        noise = np.maximum(_channel_rms(run, misfit), least)

        varies = spread > least
        if varies.any():
            typical = np.quantile(spread[varies] / noise[varies], 0.5, method="lower")
            noise = np.maximum(noise, spread / (typical * math.sqrt(_MAX_RELATIVE_SNR)))
        noise = np.where(varies, noise, size)
        scales = np.where(noise > 0, 1 / noise, 1)[:, None]
        runs.append(replace(run, H=scales * run.H, scales=scales * run.scales))
    return problem.with_runs(runs)


def _channel_rms(run: _Run, A: _Floats) -> _Floats:
    """Return the root mean square of each row of A, counting only the entries that have weight in the run."""
    counts = np.count_nonzero(run.roots, axis=1)
    peaks = abs(A).max(axis=1, keepdims=True) + _TINY
    squares = _power((A / peaks).T)
    return peaks[:, 0] * np.sqrt(squares / np.maximum(counts, 1))


def _weighted(problem: _Problem, models: list[_Floats], purpose: _Purpose, cheap: bool = False) -> _Problem:
    """Return the weighted least-squares problem that approximates the user's loss near the given models.

    It applies any weights by noise level, then Huber's or Poisson weights. If `cheap`, the channels of each
    run share averaged weights.
    """
    if problem.options.noise_weights:
        problem = _weighted_by_noise(problem, models)
    if problem.options.loss == "huber":
        problem = _huber(problem, models, purpose, cheap)
    elif problem.options.loss == "poisson":
        problem = _poisson(problem, models, purpose)
    if cheap:
        return problem.averaged(models)
    return problem


def _reweight(problem: _Problem, fit: _Fit, purpose: _Purpose, tol: float, rounds: int, cheap: bool) -> _Fit:
    """Refine a fit by iteratively reweighted least squares, until the model stops changing or `rounds` end.

    Each round takes weights from the model, and makes a short descent. If `cheap`, the channels share
    averaged weights, which leads to the same fit without a factorization for each channel. That variant stops
    early, unconverged, if it is slow or diverges, as it does when much of a channel is missing.
    """
    models = ahead = fit.models()
    last_change = 1.0
    slow_rounds = momentum = 0.0
    for done in range(1, rounds + 1):
        _show_progress(problem.progress, "reweighting, round", done)
        working = _weighted(problem, ahead, purpose, cheap)
        inner_tol = max(tol, _RELAXED.tol * math.sqrt(last_change))
        fit = working.fit(fit, inner_tol, _RELAXED.max_iter)

        ahead, models = models, fit.models()
        moved = 0.0
        for run, step, new in zip(working.runs, ahead, models, strict=True):
            step -= new
            moved += np.sum(np.einsum("pt,pt,t->p", step, step, run.profile**2) * np.ravel(run.scales) ** 2)
            step *= -momentum
            step += new
        if moved <= (_WEIGHT_TOLERANCE * tol) ** 2 * fit.cost + fit.floor:
            return replace(working.fit(fit, tol, rounds), iterations=done)

        change = moved / (fit.cost + moved)
        if done > 1 and change > _MOMENTUM**2 * last_change:
            momentum = _MOMENTUM
        slow_rounds += change > _SLOW_SETTLING * last_change and fit.converged
        if cheap and slow_rounds > _FEW_ROUNDS:
            break
        last_change = change
    return replace(fit, ending=_OUT_OF_STEPS, iterations=rounds)


def _for_errors(problem: _Problem, fit: _Fit) -> _Fit:
    """Linearize a fit in the weighted least-squares problem whose standard errors match the user's loss.

    Return the fit unchanged if the weights do not depend on the model.
    """
    if not problem.options.reweights:
        return fit
    return _weighted(problem, fit.models(), "errors", problem.is_expensive(fit.terms.rank)).fit(fit)


def _fit_counts(problem: _Problem, terms: _Terms) -> _Fit:
    """Fit counts by maximum likelihood: minimize the Poisson deviance, starting from the given terms.

    The start has its rates clipped to +-`_VANISHING` if that lowers the deviance, as a term that underflows
    has no gradient. The fit returned is linearized as least squares with weights 1 / expected count.
    """
    counts = replace(problem, in_deviance=True)
    milder = terms.alpha.copy()
    milder.real[terms.free] = milder.real[terms.free].clip(-_VANISHING, _VANISHING)
    starts = map(counts.fit, [terms, terms.with_alpha(milder)])
    start = min(starts, key=lambda fit: fit.cost)
    tol = max(problem.options.tol, _HALF_DIGITS)  # to which the coefficients of counts are found
    fit = counts.fit(start, tol, problem.options.max_iter)

    weighted = _weighted(problem, fit.models(), "fit").fit(fit)
    point = weighted.point._replace(projections=fit.point.projections)
    return replace(weighted, point=point, ending=fit.ending, iterations=fit.iterations)


def _minimize(problem: _Problem, start: _Fit) -> _Fit:
    """Run the final descent: minimize the user's loss from `start`, to the user's tolerance."""
    limits = problem.options.tol, problem.options.max_iter
    if problem.options.loss == "poisson":
        return _fit_counts(problem, start.terms)
    if problem.is_expensive(start.terms.rank):
        averaged = _reweight(problem, start, "fit", *limits, cheap=True)
        if averaged.converged:
            return averaged
    if problem.options.reweights:
        return _reweight(problem, start, "fit", *limits, cheap=False)
    return problem.minimum(start)


# The classical operators ====================================================================================
# The three variants of Algorithm 1 differ in how they estimate the operator from one snapshot to the next.
# The operators take the pairs (X, Y) in the coordinates of the POD of X, divided by its singular values s.
# So X has orthonormal rows.

_Operator = Callable[[_Array, _Array, _Floats], _Array]


def _eigenpairs(A: _Array) -> tuple[_Complexes, _Complexes]:
    """Compute eigenvalues and eigenvectors as complex arrays. A real value gets the imaginary part +0."""
    values, vectors = np.linalg.eig(A)
    return values + 0j, vectors + 0j


def _forward_operator(X: _Array, Y: _Array, s: _Floats) -> _Array:
    """Compute the A that minimizes |Y - A X|, which is Y X* as X has orthonormal rows."""
    return Y.dot(X.conj().T)


def _forward_backward_operator(X: _Array, Y: _Array, s: _Floats) -> _Array:
    """Compute sqrt(A inv(B)) for the least-squares operators with Y = A X and X = B Y.

    X has orthonormal rows. Of the many square roots, this is the one near A. If none is, or none is real for
    real data, the result is A (B A)^(-1/2). A singular A is returned as it is.
    """
    forward = _forward_operator(X, Y, s)
    gains = np.linalg.svd(forward, compute_uv=False)
    size = gains[0]
    if gains[-1] <= _HALF_DIGITS * size:
        return forward  # there is no way back, and no noise to cause a bias

    backward_inverse = _solve(forward, _gram(Y), math.inf).conj().T
    root = _root_like(forward.dot(backward_inverse), forward)
    disagreement = _norm(backward_inverse - forward)
    allowed = 2 * disagreement + _AS_GOOD_AS_ZERO * size
    if _norm(root - forward) <= allowed:
        if X.dtype == complex:
            return root
        if _norm(root.imag) <= _HALF_DIGITS * size:
            return root.real

    # Where mu and -mu are both eigenvalues, their squares coincide, and no choice of signs gives the root.
    # Then the geometric mean forward (backward forward)^(-1/2) serves. The matrix under its root is positive,
    # and its eigenvalues are the squared cosines between the row spaces of X and Y.
    Q = np.linalg.qr(Y.conj().T)[0]
    overlaps = (X @ Q).conj().T
    _, cosines, Vh = np.linalg.svd(overlaps)
    inverse_root = (Vh.conj().T / cosines) @ Vh
    return forward @ inverse_root


def _root_like(square: _Array, guide: _Array) -> _Complexes:
    """Compute a square root W diag(+-sqrt(lambda)) inv(W) of a matrix W diag(lambda) inv(W).

    Each sign is the one that brings the root nearer to its diagonal entry of inv(W) guide W.
    """
    squares, W = _eigenpairs(square)
    inverse = _solve(W, np.eye(len(W)))
    guides = inverse.dot(guide).dot(W).diagonal()
    roots = np.sqrt(squares)
    opposed = (roots.conj() * guides).real < 0
    roots[opposed] *= -1
    return (W * roots).dot(inverse)


def _total_least_squares_operator(X: _Array, Y: _Array, s: _Floats) -> _Array:
    """Compute the A for which Y = A X holds after the least change to both, in the units of the data.

    With the leading left singular vectors [U1; U2] of X stacked on Y, that is U2 inv(U1).
    """
    rank = len(s)
    scale = np.concatenate([s, s])[:, None]
    stacked = scale * np.concatenate([X, Y])
    U = _truncated_svd(stacked, rank).U / scale * s
    return _solve(U[:rank].T, U[rank:].T).T


# Amplitudes for given modes ---------------------------------------------------------------------------------

_MAX_RANK_FOR_QR = 200  # the safer solution costs the fourth power of the rank
_LASSO_STEPS = 100_000  # enough unless modes are so alike that the choice between them means nothing


def _term_gram(A: _Array, Z: _Array, weights: _Array | None = None) -> _Array:
    """Compute the Gram matrix of the modes outer(A[:, j], Z[j]) under weights w.

    Entry (j, k) is the sum over channels p and times i of w[p, i] conj(A[p, j] Z[j, i]) A[p, k] Z[k, i].
    `weights` has one row for all channels, or a row for each.
    """
    if weights is None:
        return A.conj().T.dot(A) * _gram(Z).T
    if len(weights) == 1:
        return _term_gram(A, Z * np.sqrt(weights))

    is_plain = (weights == 1).all(axis=1)
    gram = _term_gram(A[is_plain], Z)
    A = A[~is_plain]
    weights = weights[~is_plain].astype(float)
    for j, z in enumerate(Z):
        in_time = _product(weights, (z.conj() * Z).T)  # for each channel
        gram[j] += A[:, j].conj() @ (A * in_time)
    return gram


def _optimal_multipliers(F: _Array, C: _Complexes, rows: _Floats) -> _Complexes:
    """Find the b that minimizes |F - C diag(b) Z|, where `rows` holds Re z and Im z for each row of Z."""
    Z = _complex_rows(rows)
    gram = _term_gram(C, Z)
    diagonal = np.diag(gram.diagonal())
    modes_cancel = _cholesky(gram - _HALF_DIGITS * diagonal) is None
    if modes_cancel and len(gram) <= _MAX_RANK_FOR_QR:
        return _multipliers_by_qr(F, C, Z)

    in_time = _product(F, Z.conj().T)
    products = np.einsum("pj,pj->j", C.conj(), in_time)
    ridge = _ROUNDOFF * diagonal  # enough to keep the matrix from being singular
    return _solve(gram + ridge, products, math.inf)


def _multipliers_by_qr(F: _Array, C: _Complexes, Z: _Complexes) -> _Complexes:
    """Find the b that minimizes |F - C diag(b) Z|, without normal equations, for modes that nearly cancel.

    In orthonormal bases of the columns of C and of the rows of Z, the problem has rank^2 equations.
    """
    U, in_space = np.linalg.qr(C)
    V, in_time = np.linalg.qr(Z.T)
    target = U.conj().T @ F @ V.conj()

    modes = in_space[:, None] * in_time
    modes = modes.reshape(-1, len(Z))
    lengths = np.linalg.norm(modes, axis=0) + _TINY
    modes /= lengths
    b = np.linalg.lstsq(modes, target.ravel(), rcond=_AS_GOOD_AS_ZERO)[0]
    return b / lengths


def _lasso(gram: _Complexes, q: _Complexes, penalty: _Floats) -> tuple[_Complexes, bool]:
    """Minimize b* gram b - 2 Re(q* b) + penalty . |b|, where gram has a unit diagonal; say if that converged.

    These are accelerated proximal gradient steps, whose momentum is dropped whenever it turns uphill
    (O'Donoghue and Candes, Found. Comput. Math. 15, 2015).
    """
    step = 1 / np.linalg.eigvalsh(gram)[-1]
    shrinkage = step * penalty / 2
    tolerance = _AS_GOOD_AS_ZERO * step * abs(q).max()

    b = ahead = np.zeros_like(q)
    streak = 0
    for _ in range(_LASSO_STEPS):
        moved = ahead - step * (gram @ ahead - q)
        kept_share = 1 - shrinkage / (abs(moved) + _TINY)
        new = moved * np.maximum(kept_share, 0)
        if abs(new - ahead).max() <= tolerance:
            return new, True

        is_uphill = np.vdot(ahead - new, new - b).real > 0
        streak = 0 if is_uphill else streak + 1
        momentum = streak / (streak + 3)
        ahead = new + momentum * (new - b)
        b = new
    return b, False


# The classical variants =====================================================================================
# Algorithm 1 of the paper. Pairs of snapshots, one step apart, are projected onto the leading POD modes of
# the earlier ones. A small operator maps each to its successor, and the three variants differ only in how
# they estimate it. Its eigenvectors give the modes, and the amplitudes are fitted last.


_Columns = slice | _Integers


class _Sequence(NamedTuple):
    """Snapshots in time order, where those at a repeated time are averaged."""

    factor: _Array
    t: _Floats  # in scaled time
    counts: _Integers | None = None  # snapshots averaged at each time; None if no time repeats


class _Pairs(NamedTuple):
    """Pairs of snapshots one step apart: column before[k] of the sequence is followed by column after[k]."""

    sequence: _Sequence
    before: _Columns
    after: _Columns


def _averaged_sequence(data: "_Data") -> _Sequence:
    """Average the snapshots that share a time, which leaves one for each distinct time."""
    if data.clock.distinct == len(data.clock.t):
        return _Sequence(data.factor, data.clock.t)
    t, starts, counts = np.unique(data.clock.t, return_index=True, return_counts=True)
    sums = np.add.reduceat(data.factor, starts, axis=1)
    return _Sequence(sums / counts, t, counts)


def _even_step(clock: _Clock) -> float:
    """Return the step of evenly spaced times, which may be rounded or repeated. Refuse uneven ones."""
    if not clock.fills_lattice:
        raise ValueError(
            "the times are uneven, by more than 2% of a step; use opt_dmd, which takes any times, or "
            "pass even times as t"
        )
    steps = clock.nyquist / math.pi  # of the lattice, in the span
    return clock.span / steps


def _snapshot_pairs(data: "_Data", dt: float) -> _Pairs:
    """Find the pairs of snapshots, a step dt apart, in which neither is missing and the first is not 0."""
    record = data.record
    if record.has_successors:
        sequence = _Sequence(data.factor, data.clock.t)
        places = np.full((2, record.m // 2), -1)  # of the snapshots of X and of Y, in the factor
        places.flat[data.columns] = np.arange(len(data.columns))
        both_present = (places >= 0).all(axis=0)
        before, after = places[:, both_present]
    else:
        sequence = _averaged_sequence(data)
        if record.kept is None and sequence.factor[0].all():  # every pair serves, so nothing need be copied
            return _Pairs(sequence, slice(-1), slice(1, None))
        gaps = np.diff(sequence.t) * data.clock.span
        before = np.flatnonzero(np.rint(gaps / dt) <= 1)
        after = before + 1

    useful = sequence.factor[:, before].any(axis=0)  # a step from zero says nothing about a linear operator
    if not useful.any():
        raise ValueError("no non-zero snapshot has a successor one step later; use opt_dmd")
    return _Pairs(sequence, before[useful], after[useful])


def _svd_above_round_off(F: _Array, rank: int) -> "_SVD":
    """Compute the `rank` leading singular triplets of F, or as many of them as are more than round-off."""
    if rank > min(F.shape):
        raise ValueError(
            f"rank={rank} exceeds the {min(F.shape)} that these channels and pairs of snapshots "
            "allow; lower it, or use opt_dmd, where it may exceed the number of channels"
        )
    svd = _truncated_svd(F, rank)
    significant = np.count_nonzero(svd.s > _AS_GOOD_AS_ZERO * svd.s[0])
    return svd.leading(int(significant))


def _load_pairs(record: "_Record", rank: int | None) -> "_Data":
    """Read and compress a record for a classical variant, which cannot leave out scattered holes."""
    if rank is None:
        data = _load(record, record.short)
    else:
        data = _load(record, rank + _OVERSAMPLING, truncate=not record.has_successors)
    _require_complete(record)
    return data


def _step_modes(
    data: "_Data", pairs: _Pairs, svd: "_SVD", mu: _Complexes, w: _Complexes
) -> tuple[_Complexes, _Complexes]:
    """Compute the exact DMD modes from the eigenpairs (mu, w) of the reduced operator for one step.

    With the earlier snapshots X = U s V* and the later ones Y, a mode is Y V w, or X V w if mu is about 0.
    Returns (the modes in the rows of `data.factor`, the modes in the channels).
    """
    mixtures = _product(svd.Vh.conj().T, w)
    annihilated = abs(mu) < _HALF_DIGITS  # too little of the mode is left to be read off afterwards
    sequence = pairs.sequence
    shape = len(sequence.t), len(mu)
    W = np.zeros(shape, complex)
    W[pairs.after] = mixtures * ~annihilated
    W[pairs.before] += mixtures * annihilated

    coefficients = _product(sequence.factor, W)
    if not data.compressed:
        return coefficients, coefficients
    if sequence.counts is not None:  # from the averages back to the data's own snapshots
        W = np.repeat(W / sequence.counts[:, None], sequence.counts, axis=0)
    return coefficients, data.multiply(W)


# Linear algebra =============================================================================================
# Norms, solves, one truncated SVD and a factor that grows by strips, all in double precision. They use SciPy
# only where NumPy fails: it carries a second BLAS, and the threads of the two fight for the cores. A star
# marks the conjugate transpose.


def _squared_norm(A: _Array) -> float:
    """Return the squared Frobenius norm, the sum of |A[i, j]|^2."""
    flat = A.ravel("K")
    if flat.dtype.kind == "c":
        flat = flat.view(float)
    return float(flat.dot(flat))


def _norm(A: _Array) -> float:
    """Return the Frobenius norm, without overflow or underflow in the squares."""
    squares = _squared_norm(A)
    if _TINY < squares < 1 / _TINY or math.isnan(squares):
        return math.sqrt(squares)
    return float(np.hypot.reduce(abs(A[A != 0])))


def _power(series: _Array) -> _Floats:
    """Return the squared norm of each column: the sum of |series[p, i]|^2 over the rows p."""
    if series.dtype == float:
        return np.einsum("pt,pt->t", series, series)
    parts = np.ascontiguousarray(series).view(float)
    squares = np.einsum("pt,pt->t", parts, parts)
    return squares[::2] + squares[1::2]


def _gram(A: _Array) -> _Array:
    """Return the Gram matrix A A* of the rows of A.

    A small real product uses the kernel `_inner`, which is faster than the BLAS on a few long rows.
    """
    if A.dtype == float and len(A) * A.size < _BLAS_WORK:
        A = np.ascontiguousarray(A)
        return _inner(A, A)
    return A.dot(A.conj().T)


def _short_gram(A: _Array) -> _Array:
    """Return the smaller of the Gram matrices of the rows and of the columns of A; their norms are equal."""
    return _gram(A if len(A) <= A.shape[1] else A.T)


def _complex_rows(rows: _Array) -> _Complexes:
    """Combine alternating real rows Re z, Im z into complex rows z, which are half as many."""
    Z = rows[1::2] * 1j
    Z += rows[::2]
    return Z


def _side_by_side(A: _Array, real: bool) -> _Floats:
    """Return A as a contiguous real matrix: A itself if `real`, and otherwise [Re A, Im A]."""
    return np.ascontiguousarray(A if real else np.hstack([A.real, A.imag]))


def _product(A: _Array, W: _Array) -> _Array:
    """Return the matrix product A W, avoiding NumPy's complex copy of a real A when W is complex."""
    if A.dtype.kind == "c" or W.dtype.kind != "c":
        return A @ W
    parts = np.ascontiguousarray(W).view(float)
    return (A @ parts).view(complex)


def _cholesky(gram: _Array) -> _Array | None:
    """Return the upper triangular R with R* R = gram, or None if `gram` is not positive definite."""
    try:
        return np.linalg.cholesky(gram).conj().T
    except np.linalg.LinAlgError:
        return None


def _qr_triangle(*strips: _Array) -> Any:
    """Stack the given matrices vertically, and return the triangular factor R of their QR factorization."""
    return np.linalg.qr(np.vstack(strips), mode="r")


def _solve(A: _Array, B: _Array, limit: float = 1 / _AS_GOOD_AS_ZERO) -> _Array:
    """Return pinv(A) B, the least-squares solution X of A X = B.

    A square system is solved by Gaussian elimination, if that gives a solution of norm below `limit`.
    """
    if A.shape[0] == A.shape[1]:
        with contextlib.suppress(np.linalg.LinAlgError):
            solution = np.linalg.solve(A, B)
            if _norm(solution) < limit:
                return solution
    return np.linalg.lstsq(A, B, rcond=None)[0]


class _SVD(NamedTuple):
    """Singular triplets, largest first: the matrix is close to ``(U * s) @ Vh``."""

    U: _Array
    s: _Floats
    Vh: _Array

    def leading(self, rank: int) -> "_SVD":
        """Return the SVD truncated to its `rank` largest singular values."""
        first = slice(rank)
        return _SVD(self.U[:, first], self.s[first], self.Vh[first])


_SPARE_VECTORS = 6  # extra vectors in subspace iteration, which speed up its convergence
_MAX_ROUNDS = 12  # most rounds of subspace iteration; it is tried if this many (half, if rough) are cheap
_TOLERATED_ERROR = 1e-10  # relative error allowed in the fast substitutes for a full SVD or QR
_MIN_SIZE_FOR_GRAM = 4096  # entries below which a full SVD is as fast as one from the Gram matrix


def _truncated_svd(A: _Array, rank: int, rough: bool = False) -> _SVD:
    """Compute the `rank` leading singular triplets of a matrix of moderate norm.

    Use the cheapest adequate method: subspace iteration, the Gram matrix, or a full SVD. The triplets are
    accurate to about ten digits or, if `rough`, only enough for an initial guess.
    """
    svd = None
    affordable = min(A.shape) / (rank + _SPARE_VECTORS)  # rounds, for the price of a direct method
    if affordable * (1 + rough) >= _MAX_ROUNDS:
        svd = _svd_by_iteration(A, rank, rough)
    if svd is None and A.size > _MIN_SIZE_FOR_GRAM:
        svd = _svd_by_gram(A, rank, rough)
    if svd is None:
        try:
            V, s, Uh = np.linalg.svd(A.T, full_matrices=False)  # quicker on the tall A.T of a wide A
        except np.linalg.LinAlgError:  # its divide and conquer fails on a rare matrix of low rank
            V, s, Uh = scipy.linalg.svd(A.T, full_matrices=False, lapack_driver="gesvd")
        svd = _SVD(Uh.T, s, V.T)
    return svd.leading(rank)


def _svd_in_range(Y: _Array, A: _Array | Callable[[_Array], _Array]) -> _SVD:
    """Compute the SVD of Q Q* A, where Q is an orthonormal basis of the range of Y.

    A may be given as the function Q -> Q* A. With Y = A V for the current right singular vectors V, this is
    one round of subspace iteration.
    """
    Q = np.linalg.qr(Y)[0]
    projected = A(Q) if callable(A) else Q.conj().T @ A
    V, s, rotation = np.linalg.svd(projected.conj().T, full_matrices=False)
    return _SVD(Q @ rotation.conj().T, s, V.conj().T)


def _svd_by_iteration(A: _Array, rank: int, rough: bool) -> _SVD | None:
    """Compute at least `rank` leading singular triplets of A by subspace iteration from a random start.

    Return None if it converges too slowly. If `rough`, stop after two rounds without testing convergence.
    """
    shape = A.shape[1], rank + _SPARE_VECTORS
    start = np.random.default_rng(0).standard_normal(shape)
    svd = _svd_in_range(A @ start, A)
    for _ in range(1, _MAX_ROUNDS):
        Y = A @ svd.Vh.conj().T
        misfits = abs(Y - svd.U * svd.s).max(axis=0)  # of A v = s u
        svd = _svd_in_range(Y, A)

        wanted = svd.s[:rank]
        contraction = (svd.s[-1] / wanted) ** 2  # of the misfits, by the round just made
        allowed = _TOLERATED_ERROR * wanted + _EPS * wanted[0]
        if rough or (misfits[:rank] * contraction <= allowed).all():
            return svd
        if contraction[-1] ** _MAX_ROUNDS > _TOLERATED_ERROR:
            break
    return None


def _svd_by_gram(A: _Array, rank: int, rough: bool) -> _SVD | None:
    """Compute the `rank` leading singular triplets of A from the eigenvectors of its smaller Gram matrix.

    Return None if squaring the singular values would leave fewer than ten digits, or four if `rough`.
    """
    if A.shape[0] > A.shape[1]:
        svd = _svd_by_gram(A.T, rank, rough)
        return svd and _SVD(svd.Vh.T, svd.s, svd.U.T)
    squares, vectors = np.linalg.eigh(_gram(A))
    leading = slice(None, -rank - 1, -1)
    s = np.sqrt(squares[leading])
    least = (_EPS / _TOLERATED_ERROR) ** (1 + rough)  # four digits will do for a start
    if not s[-1] ** 2 > least * squares[-1]:
        return None
    U = vectors[:, leading].copy()
    return _SVD(U, s, (U / s).conj().T @ A)


_OVERSAMPLING = 15  # singular values beyond the rank that a factor or a randomized SVD keeps
_GRAM_FLOOR = 1e-10  # share of a Gram matrix's trace above which an eigenvalue keeps five digits


class _Factor:
    """An accumulator of a factor F with F* F = A* A, for a matrix A that is given a strip of rows at a time.

    Summing Gram matrices is four times faster than updating a QR factorization, but loses singular values
    below 1e-8 of the largest. So a strip's Gram matrix is used only if the strip provably has `depth`
    singular values well above that level. By interlacing, it is enough to test any `depth` of its columns.
    """

    def __init__(self, width: int, depth: int) -> None:
        self.depth = min(max(depth, _OVERSAMPLING), width)
        self.gram: Any = 0.0  # of the blocks that took the fast route
        self.R: _Array = np.zeros((0, width))  # the triangular factor of the others

    def add(self, strip: _Array) -> None:
        """Add a strip of rows of A to the factor: by its Gram matrix if that is accurate, or else by QR."""
        gram = strip.conj().T @ strip
        if self._is_accurate(gram):
            self.gram += gram
        elif strip.any():
            self.R = _qr_triangle(self.R, strip)

    def result(self) -> _Array:
        """Return F with F* F = A* A for the rows of A added so far. F has no more rows than columns."""
        if np.isscalar(self.gram):
            return self.R
        is_empty = self.gram.diagonal() == 0
        self.gram[is_empty, is_empty] = self.gram.trace()  # any pivot will do for a column of zeros
        root = _cholesky(self.gram)
        if root is None:
            squares, V = np.linalg.eigh(self.gram)
            squares[squares <= 2 * _ROUNDOFF * squares[-1]] = 0
            root = (V * np.sqrt(squares)).conj().T
        root[:, is_empty] = 0
        if len(self.R):
            return _qr_triangle(self.R, root)
        return root

    def _is_accurate(self, gram: _Array) -> bool:
        """Whether a Gram matrix provably has `depth` eigenvalues above `_GRAM_FLOOR` times its trace.

        The test is a Cholesky factorization of a shifted principal submatrix. Zero columns are left out.
        """
        squares = gram.diagonal().real
        energy = squares.sum()
        if not _TINY < energy < 1 / _TINY:
            return False
        used = np.flatnonzero(squares)
        stride = max(1, len(used) // self.depth)
        probe = used[::stride][: self.depth]
        floor = _GRAM_FLOOR * energy * np.eye(len(probe))
        return _cholesky(gram[np.ix_(probe, probe)] - floor) is not None


##############################################################################################################
# Part III. The search, the rank and the errors
##############################################################################################################

# The optimized DMD ==========================================================================================
# The steps of Algorithms 2 and 3 of the paper that lie between a problem and its eigenvalues: find the terms,
# under whatever weights the loss asks for, and descend to the minimum.

_SHORT_RECORD = 170  # fewer snapshots cannot show how the noise variance changes in time
_DECADE = 10  # ratio of largest to smallest snapshot, above which errors may be in proportion to the data
_SAME_COST = 0.05  # relative change in cost from interpolating holes, within which no new search is made
_SEARCH_ROUNDS = 3  # most searches under new weights while the rank changes; after that it only wanders
_OUTLIER_ROUNDS = 6  # most rounds of leaving out the grossest remaining outliers and choosing again


def _with_relative_errors(problem: _Problem, exponent: float = 1.0) -> _Problem | None:
    """Return the problem weighted for errors in proportion to |snapshot|^exponent, or None if not applicable.

    It applies to one real, unweighted run of under 170 snapshots, too few to estimate a variance in time.
    Their norms must span a factor of ten, and successive snapshots must have positive inner products.
    """
    run, *others = problem.runs
    is_plain = not others and run.is_real and run.is_uniform and not problem.options.reweights
    if not (is_plain and len(run.t) < _SHORT_RECORD and problem.options.noise == "auto"):
        return None
    sizes = np.sqrt(_power(run.H))
    spans_decade = _NEGLIGIBLE < _DECADE * sizes.min() < sizes.max()
    if spans_decade and (run.H[:, 1:] * run.H[:, :-1]).sum(axis=0).min() > 0:
        return problem.with_runs([run.reweighted(sizes**-exponent)])
    return None


def _geometric_cost(fit: _Fit) -> float:
    """Compute the cost of a fit to one run, with the weights rescaled to a geometric mean of 1.

    This makes fits under different weights comparable: the lower it is, the higher the Gaussian likelihood.
    """
    return fit.cost * np.exp(-2 * np.log(fit.problem.runs[0].roots).mean())


def _under_likelier_errors(plain: _Fit) -> _Fit:
    """Return `plain`, or a fit whose rank is chosen anew for errors in proportion to the data, if likelier.

    The two error models are compared at the smaller of their two ranks. The relative weights serve only to
    choose the terms: the caller's last descent is under the user's own.
    """
    problem = _with_relative_errors(plain.problem)
    if problem is None or (relative := _choose_terms(problem, None)).cost > _POOR_FIT:
        return plain
    rank = min(plain.terms.rank, relative.terms.rank)
    return min(plain, relative, key=lambda fit: _geometric_cost(_search(fit.problem, rank)))


def _searchable(problem: _Problem, rank: int) -> _Problem:
    """Return a weighted least-squares problem that approximates `problem`, for the search to work on.

    A few holes are interpolated. Weights that depend on the model are computed from a rough one: the
    channels' medians or, for counts, a moving average. If weights for each channel would be too expensive at
    this rank, the channels share averaged ones.
    """
    reweights = problem.options.reweights
    if not reweights:
        problem = problem.with_each(_Run.with_holes_filled)
    is_expensive = problem.is_expensive(rank)
    if not (reweights or is_expensive):
        return problem
    if problem.options.loss == "poisson":
        models = [_moving_average(run.H, _VARIANCE_WINDOW) / run.roots.max() for run in problem.runs]
    else:
        models = [run.medians() for run in problem.runs]
    return _weighted(problem, models, "search", is_expensive)


def _find_terms(problem: _Problem, rank: int | None, start: _Terms | None, thorough: bool = True) -> _Fit:
    """Search for the best fit with `rank` eigenvalues or, if `rank` is None, choose the rank too.

    If `thorough`, a tall data matrix is first compressed to a square factor. The result is a fit to `problem`
    itself.
    """
    short = problem.with_each(_Run.shortened) if thorough else problem
    found = _search(short, rank, start, thorough) if rank else _choose_terms(short, start)
    if found.problem is problem:
        return found
    return replace(problem.fit(found), choice=found.choice)


def _search_under_loss(problem: _Problem, rank: int | None) -> _Fit:
    """Search for the best terms under any loss and holes, with `rank` eigenvalues or, if None, a chosen rank.

    The first search is in a least-squares approximation of the problem. If its weights or the values in its
    holes depend on the model, they are updated from the fit and the search is repeated, up to three times.
    """
    is_field = problem.channels > _FEW_CHANNELS  # whose holes are filled while its rank is chosen
    size = rank or (2 * _MAX_RANK if is_field else _TYPICAL_RANK)
    working = _searchable(problem, size)
    is_rough = problem.is_expensive(size) and not all(run.is_uniform for run in working.runs)
    found = _find_terms(working, rank, None, thorough=not (is_rough and rank))  # for the first weights
    tol = _RELAXED.tol / _WEIGHT_TOLERANCE
    for _ in range(_SEARCH_ROUNDS if working is not problem else 0):
        fit = _reweight(problem, found, "search", tol, _FEW_ROUNDS, problem.is_expensive(size))
        is_same = math.isclose(fit.cost, found.cost, rel_tol=_SAME_COST)
        if is_same and not (is_rough or problem.options.reweights):
            break
        found = _find_terms(fit.problem, rank, fit.terms)
        if found.terms.rank == fit.terms.rank:
            break
    return found


def _search_without_outliers(problem: _Problem) -> _Fit:
    """Choose the rank and the terms, leave out the snapshots that are outliers, and repeat until none is.

    There are six rounds at most. Returns the last fit, with the indices of the outliers in `choice.outliers`.
    """
    kept = [np.arange(len(run.t)) for run in problem.runs]
    clean = problem
    for _ in range(_OUTLIER_ROUNDS):
        fit = _search_under_loss(clean, None)
        unweighted = clean.fit(fit) if problem.options.noise_weights else fit
        found = _outliers(unweighted) or _modelled_outliers(unweighted)
        if not found:
            break
        kept = list(map(np.delete, kept, found))
        clean = problem.with_runs(list(map(_Run.at, problem.runs, kept)))
    if clean is problem:
        return fit

    # An interpolated hole, or the misfit of a poor fit, may have passed for an outlier.
    suspects = [np.delete(range(len(run.t)), own) for run, own in zip(problem.runs, kept, strict=True)]
    models = problem.with_runs(list(map(_Run.ignoring, problem.runs, suspects))).fit(fit).models()
    outliers = []
    for run, model, own in zip(problem.runs, models, suspects, strict=True):
        power = _power(run.series(run.misfit(model)))
        outliers.append(own[power[own] > _OUTLYING * np.delete(power, own).mean()])
    return replace(fit, choice=fit.choice._replace(outliers=outliers if any(map(len, outliers)) else ()))


def _of_chosen_rank(problem: _Problem) -> _Fit:
    """Fit a problem at an automatically chosen rank, by the rules in the module docstring.

    A mean is held in the model while the terms are chosen and outliers left out. Errors in proportion to the
    data are then tried, the mean is tested, spuriously growing terms are made to decay, and a linear trend is
    tested.
    """
    if not problem.options.reweights:
        problem = problem.with_each(_Run.without_copies)
    held = problem if problem.limit == problem.fixed.rank else _holding_mean(problem)
    found = _search_without_outliers(held)
    if held is not problem and problem.limit <= problem.fixed.rank + _SHORT_PATH:
        unheld = _search_under_loss(problem, None)  # the mean may have left no room
        if _DECISIVE_CUT * unheld.cost < found.cost:
            held, found = problem, unheld

    fit = _under_likelier_errors(found)
    if not found.choice.outliers:
        fit = _for_errors(held, fit)
    fit = _refine(fit.problem, fit)
    if held is not problem:
        fit = _with_mean_tested(fit)
    fit = _with_stable_lines(_refine(fit.problem, fit))
    if held.has_mean and problem.growth.high > 0:
        fit = _with_trend_tested(fit)
    return replace(fit, choice=found.choice)


def _descend_to_minimum(problem: _Problem, start: _Fit, was_searched: bool) -> _Fit:
    """Descend from `start` to the nearest minimum of the loss, to the user's tolerance, and return the fit.

    Repeated eigenvalues are merged if the options ask for it, and waves are moved to their lowest aliases.
    Unless the start `was_searched` for, the descent is also continued past double real eigenvalues.
    """
    fit = minimum = _minimize(problem, start)
    if not was_searched:
        fit = _cross_double_roots(fit)
    fit = _with_lowest_aliases(_merge_repeated(fit))
    if fit is minimum:
        return fit
    return _minimize(problem, fit)


def _eigenvalues(problem: _Problem, terms: _Terms, alpha: _Complexes) -> _Complexes:
    """Convert each term's alpha, in scaled time, to the eigenvalue of each mode in the user's unit of time.

    The last axis runs over the terms in `alpha`, and over the modes, with conjugates, in the result. Fixed
    eigenvalues come out exactly as given, and rounding takes no other outside the user's bounds.
    """
    options = problem.options
    values = alpha / problem.span
    low, high = (math.tau * frequency for frequency in options.frequency)
    if low / math.tau < options.frequency[0]:
        low = math.nextafter(low, math.inf)
    if high / math.tau > options.frequency[1]:
        high = math.nextafter(high, 0)
    omega = np.copysign(abs(values.imag).clip(low, high), values.imag)
    values = values.real.clip(*options.growth) + 1j * omega
    for j, term in enumerate(terms):
        if term.fixed:
            mirrored = options.fixed.conj() if options.paired else options.fixed
            given = np.concatenate([options.fixed, mirrored, [0]])
            value = given[np.argmin(abs(given - term.alpha / problem.span))]
            values[..., j] = value.real if options.paired and not term.alpha.imag else value

    values = values.take(terms.modes.term, -1)
    return np.where(terms.modes.is_conjugate, values.conj(), values) + 0  # which turns -0 into 0


# Search =====================================================================================================
# The cost has many local minima. For a given rank, the search is made of
#
#   starts      `_starts`: sets of terms. On even times the data's shift invariance gives one that
#               is usually right. Another adds terms where a Fourier scan of the misfit promises most.
#   moves       `_improve`: fits near the best so far, with one or two terms exchanged for others.
#   one rule    `_is_settled`: stop when no new term can gain what the weakest present one is worth. If that
#               cannot be shown, stop when the moves have failed for long enough.
#
# A problem with many channels is first searched on its leading POD components, and that fit is the start.
# Nothing is random, and the effort depends on sizes alone, so that equal data give equal fits.

# Local descents ---------------------------------------------------------------------------------------------

_CLOSE_RATES = 0.2  # relative offset within which two real rates are retried as a wave, and the reverse


def _is_better(new: _Fit, old: _Fit) -> bool:
    """Whether `new` has a lower cost than `old`, by more than their rounding errors and a relative 1e-6.

    Its terms must also cancel tolerably, or no more than those of `old` (`_Fit.is_as_sound_as`).
    """
    highest = new.cost + new.point.rounding
    lowest = (1 - _REFINED.tol**2) * old.cost - old.point.rounding
    return highest < lowest and new.is_as_sound_as(old)


def _starts_across_double_root(problem: _Problem, terms: _Terms) -> Iterator[_Terms]:
    """Yield copies of `terms` with a slow wave split into two real terms, or two close real terms joined.

    Two real terms are joined into one wave. These are starts for new descents, as a descent cannot pass
    through the double real eigenvalue that lies between a conjugate pair and two real eigenvalues.
    """
    if not problem.paired or problem.lacks_room_for_reals:
        return
    simple = [j for j in terms.free if terms[j].multiplicity == 1]
    rates = []
    for j in simple:
        rate = terms[j].alpha.real
        omega = abs(terms[j].alpha.imag)
        offset = _NEARLY_EQUAL + _CLOSE_RATES * abs(rate)
        if terms[j].width == 2 and omega < offset:
            split = [_Term(complex(rate + shift), width=1) for shift in (-offset, offset)]
            yield terms.exchanged([j], split)
        elif not omega and problem.allows_waves:
            rates.append((rate, j))

    for (slower, j), (faster, k) in itertools.pairwise(sorted(rates)):
        rate = (slower + faster) / 2
        offset = _NEARLY_EQUAL + _CLOSE_RATES * abs(rate)
        if faster - rate < offset:
            yield terms.exchanged([j, k], [_Term(complex(rate, offset))])


def _cross_double_roots(fit: _Fit) -> _Fit:
    """Continue a descent that has stopped at a double real eigenvalue, and return the best fit found.

    It restarts with a slow wave split into two real terms, or two close real terms joined into a wave, for as
    long as that lowers the cost.
    """
    for terms in _starts_across_double_root(fit.problem, fit.terms):
        trial = fit.problem.fit(terms, *_REFINED)
        if _is_better(trial, fit):
            return _cross_double_roots(trial)
    return fit


def _refine(problem: _Problem, start: _Terms | _Fit) -> _Fit:
    """Descend from `start` until the cost is accurate enough to compare fits, and return the fit.

    That takes up to 30 steps, or max_iter more on nearly noiseless data. If the descent stops at a double
    real eigenvalue, it is continued on the other side.
    """
    fit = problem.fit(start, *_REFINED)
    if _NEARLY_EXACT < fit.cost < _PRECISE and not fit.converged:
        fit = problem.fit(fit, _REFINED.tol, problem.options.max_iter)
    return _cross_double_roots(fit)


def _lowest_frequencies(problem: _Problem, terms: _Terms, omega: _Floats) -> _Floats:
    """Return `omega`, the Im alpha of each term, with each free wave aliased into [-Nyquist, Nyquist].

    A value is kept if its alias lies below the lower bound on frequency, or if the times are on no lattice.
    """
    period = 2 * problem.nyquist
    folded = omega - period * np.rint(omega / period)  # NaN if there is no lattice
    is_wave = np.array([term.width == 2 and not term.fixed for term in terms], bool)
    return np.where(is_wave & (abs(folded) >= problem.band.low), folded, omega)


def _with_lowest_aliases(fit: _Fit) -> _Fit:
    """Refit with each free wave above the Nyquist frequency moved to its lowest alias.

    Returns the given fit if it has no such wave, or if the cost would rise by over 0.1% plus rounding.
    """
    problem = fit.problem
    terms = fit.terms
    if all(abs(terms[j].alpha.imag) <= problem.nyquist for j in terms.free):
        return fit
    alpha = terms.alpha.copy()
    alpha.imag = _lowest_frequencies(problem, terms, alpha.imag)
    trial = problem.fit(terms.with_alpha(alpha), *_REFINED)
    allowed = (1 + _REFINED.tol) * fit.cost + fit.floor
    if trial.cost <= allowed:
        return trial
    return fit


# The scan ---------------------------------------------------------------------------------------------------

_WAVE_RATES = 3.0, 3.0  # least rate and ratio of the rates scanned for waves; at worst 93% of a gain shows
_REAL_RATES = 0.5, 1.6  # least rate and ratio for real terms: finer, as they differ only in their rate
_LIFETIMES = 5  # a steep term is scanned over this many times 1 / |rate|; later samples hardly count
_SMALL_SIZE = 25_000  # entries up to which a thorough scan, or a full set of singular values, is cheap
_FOURIER_ERROR = 1e-4  # bound on the relative error of `_fourier`; added to a new term's projected energy
_RESOLUTION = 3.2  # half a bin: descents from two eigenvalues closer than this reach the same minimum
_RATE_RESOLUTION = 0.55  # times the sum of two |rates|, added to _RESOLUTION: rates within 3:1 are alike
_SINC_LOBE = 0.05  # the first side lobe of any record; uneven times are not trusted to leak less
_NEAR_ALIAS = 0.6  # height of a side lobe from which peaks are added only one at a time
_LEAKAGE_MARGIN = 4  # a peak is separate if it is this many times the leakage expected from a higher one
_PEAKS_PER_TERM = 8  # peaks kept for each term wanted, as one spectral line shows at several rates
_PROMINENT = 20  # a peak this many times its background is added without a trial; noise reaches half of that


class _Candidate(NamedTuple):
    """A term that a scan of the misfit proposes to add, with its gain and its prominence."""

    term: _Term
    gain: float  # the fall in cost from adding it, with the other eigenvalues held fixed
    score: float  # the gain over the median gain of nearby peaks; 1 for a real term


def _trial_rates(problem: _Problem, first: float, ratio: float) -> list[float]:
    """Return the rates to scan, by rising |rate|: 0 and +-first * ratio^k, clipped to the growth bounds."""
    low, high = problem.growth
    steepest = max(-low, high, first * ratio)
    count = int(math.log(steepest / first, ratio)) + 1
    rungs = [first * ratio**k for k in range(count)]
    rates = [0.0, *rungs, *(-rate for rate in rungs)]
    return sorted({min(max(rate, low), high) for rate in rates}, key=abs)


def _samples_reached(t: _Floats, rate: float, length: float) -> slice:
    """Return the slice of the sorted times t within `length` of the end where exp(rate t) is largest."""
    if rate > 0:
        return slice(t.searchsorted(t[-1] - length), None)
    return slice(t.searchsorted(length, "right"))


def _wave_gains(
    run: _Run, P: _Floats, Q: _Floats | None, samples: slice, rate: float, grid: _Grid
) -> _Floats:
    """Compute, for each omega of a grid, the fall in cost from adding the wave y = exp((rate + i omega) t).

    P is the misfit of the run, Q holds the orthonormal rows of the present model, and only the samples in the
    slice `samples` count. Once Q is projected out of y, the Gram matrix of Re y and Im y follows from a = sum
    |y|^2 and b = sum y^2. If Q is None, nothing is projected out, and b is taken as 0, which it nearly is
    between zero frequency and the Nyquist frequency.
    """
    t = run.t[samples]
    step = run.clock.step
    envelope = run.envelope(rate, samples)
    is_real = run.is_real
    needs_squares = is_real and Q is not None

    def sums(rows: _Floats) -> tuple[_Floats, _Complexes]:
        """Return sum |p|^2 and sum p^2 (empty if not needed) over the inner products p of `rows` with y."""
        power = np.zeros(grid.stop - grid.first)
        square = np.zeros(len(power) if needs_squares else 0, complex)
        batch = max(_PART_SIZE // 8 // len(power), 1)
        for cut in _slices(len(rows), batch):
            series = run.series(rows[cut])
            products = _fourier(series[:, samples] * envelope, t, step, grid)
            power += _power(products)
            if needs_squares:
                square += np.einsum("pk,pk->k", products, products)
        return power, square

    whole = envelope @ envelope
    power, square = sums(P)
    if Q is None:
        return power * ((2 if is_real else 1) / (whole + _TINY))
    inside, inside_square = sums(Q if is_real else Q[::2])
    a = np.maximum(whole - inside, 0) + (_FOURIER_ERROR * whole + _TINY)
    if not is_real:
        return power / a

    doubled = grid._replace(spacing=2 * grid.spacing)
    b = _fourier(envelope[None] ** 2, t, step, doubled)[0] - inside_square
    ratio = b / np.maximum(a, (1 + _FOURIER_ERROR) * abs(b))
    overlap = (ratio.conj() * square).real
    determinant = 1 - abs(ratio) ** 2
    return 2 * (power - overlap) / (a * determinant)


def _is_small(fit: _Fit) -> bool:
    """Whether a fit is small enough for a thorough scan: at most 25,000 entries in each run's H and Phi."""
    shapes = (run.H.shape for run in fit.problem.runs)
    return all((channels + fit.terms.rows) * m <= _SMALL_SIZE for channels, m in shapes)


def _scan_grids(problem: _Problem, band: _Range, length: float, points: int) -> Iterator[_Grid]:
    """Yield evenly spaced grids of Im alpha, each of bounded size, that together cover a band of |Im alpha|.

    The spacing is about 2 pi / (points * length), which gives `points` to each Fourier bin of a stretch of
    time `length`. Negative frequencies are covered too, unless the model is paired.
    """
    clock = problem.longest.clock
    period = points * length
    if clock.step:  # a whole number of steps lets one FFT serve
        period = clock.step * _fast_length(period / clock.step + points)
    spacing = math.tau / period
    size = max(_IN_CACHE, points * len(clock.t))

    low, high = band
    if problem.paired or low:
        yield from _grids(low, high, spacing, size)
    if not problem.paired:
        yield from _grids(-high, -low if low else high, spacing, size)


def _gain_spectra(fit: _Fit) -> Iterator[tuple[float, _Floats, _Floats]]:
    """Scan a fit's misfit for new waves: yield (rate, omega, gains) for each trial rate and frequency grid.

    gains[k] is the fall in cost, summed over the runs, from adding the term alpha = rate + i omega[k]. The
    rates form a geometric sequence. A steep exponential reaches few samples and has a broad spectrum, so all
    rates together cost about as much as five Fourier transforms of the record. In a large problem without
    aliasing the present terms are not projected out, which understates the gains near them only.
    """
    problem = fit.problem
    thorough = _is_small(fit) or problem.is_aliased
    points = _POINTS_PER_BIN if thorough else _POINTS_PER_BIN // 2
    bases = [run.orthonormal_rows(fit.terms)[0] if thorough else None for run in problem.runs]
    parts = list(zip(problem.runs, fit.misfits(), bases, strict=True))

    for rung, rate in enumerate(_trial_rates(problem, *_WAVE_RATES)):
        length = min(_LIFETIMES / abs(rate), 1) if rung else 1  # the mildest rate is scanned throughout
        reached = []  # the runs in which the term reaches enough samples to have a frequency
        for run, P, Q in parts:
            samples = _samples_reached(run.t, rate, length)
            t = run.t[samples]
            if not rung or (len(t) >= _MIN_STRETCH and t[0] < t[-1]):
                reached.append((run, P, Q, samples))
        if reached:
            highest = max(run.highest_frequency(samples, length) for run, _, _, samples in reached)
            for grid in _scan_grids(problem, problem.band_below(highest), length, points):
                gains = [_wave_gains(*part, rate, grid) for part in reached]
                yield rate, grid.omega, np.sum(gains, axis=0)


def _are_alike(a: Any, b: Any, reach: float = 1.0) -> Any:
    """Whether eigenvalues a and b are so close that descents from them reach the same minimum.

    The test is |a - b| < reach (3.2 + 0.55 (|Re a| + |Re b|)), entry by entry for arrays. With a `reach`
    above 1, it tells whether two terms are close enough to affect each other.
    """
    rates = abs(a.real) + abs(b.real)
    return abs(a - b) < reach * (_RESOLUTION + _RATE_RESOLUTION * rates)


def _nearest_real(problem: _Problem, alpha: complex) -> complex:
    """Return the eigenvalue of the real term nearest to `alpha`, which lies in the upper half plane.

    It has the same rate. Its Im alpha is 0 or, for a term that changes sign at every step, the Nyquist
    frequency.
    """
    return complex(alpha.real, 0 if alpha.imag < problem.nyquist / 2 else problem.nyquist)


def _off_zero_and_nyquist(problem: _Problem, omega: _Floats) -> _Floats:
    """Return the frequencies `omega`, moved at least 0.5 away from 0 and from the Nyquist frequency.

    At those two, a conjugate pair would have only one non-zero row of Phi. Nothing moves unless the model is
    paired.
    """
    if not problem.paired:
        return omega
    nyquist = problem.nyquist
    is_near = abs(omega - nyquist) < _NEARLY_EQUAL
    return np.where(is_near, nyquist - _NEARLY_EQUAL, omega.clip(_NEARLY_EQUAL))


def _scan_waves(fit: _Fit, count: int) -> list[_Candidate]:
    """Scan a fit's misfit over rates and frequencies, and return the best new waves by falling gain.

    They are the `count` peaks of highest gain, together with the `count` of highest score. The score of a
    peak is its gain over the median gain of the peaks near it.
    """
    if not fit.problem.allows_waves:
        return []
    tables = []
    for rate, omega, on_grid in _gain_spectra(fit):
        places, gains = _peaks(omega, on_grid)
        window = min(_NEARBY_PEAKS, len(gains))
        background = scipy.ndimage.median_filter(gains, window)
        rates = np.full(len(gains), rate)
        tables.append([rates, places, gains, gains / (background + _TINY)])

    table = np.hstack(tables)
    split = min(count, table.shape[1] - 1)
    best = np.argpartition(-table[2:], split)[:, :count]
    rates, omega, gains, scores = table[:, np.unique(best)]
    alpha = rates + 1j * _off_zero_and_nyquist(fit.problem, omega)
    terms = map(_Term, alpha.tolist())
    found = map(_Candidate, terms, gains.tolist(), scores.tolist())
    return sorted(found, key=lambda candidate: -candidate.gain)


def _distinct(candidates: Iterable[_Candidate], count: int) -> list[_Candidate]:
    """Return the first `count` candidates, skipping any whose eigenvalue is close to one already taken."""
    kept: list[_Candidate] = []
    for candidate in candidates:
        if len(kept) == count:
            break
        if not any(_are_alike(candidate.term.alpha, other.term.alpha) for other in kept):
            kept.append(candidate)
    return kept


def _best_real(fit: _Fit, omega: float) -> _Candidate:
    """Return the real term whose addition lowers the cost most, among a geometric sequence of rates.

    `omega` is its Im alpha: 0, or the Nyquist frequency for a term that changes sign at every step.
    """
    alpha = np.add(_trial_rates(fit.problem, *_REAL_RATES), 1j * omega)
    gains = np.zeros(len(alpha))
    for run, P in zip(fit.problem.runs, fit.misfits(), strict=True):
        Q, _ = run.orthonormal_rows(fit.terms)
        for cut in _slices(len(alpha), 1 + _PART_SIZE // 4 // len(run.t)):
            some = alpha[cut]
            E = run.rows(some, _layout_of(((1, 1),) * len(some)))
            E *= run.profile
            inside = _power(_deflate(E, Q).T)
            outside = _power(E.T) + _DEPENDENT * inside + _TINY
            gains[cut] += _power(P @ E.T) / outside
    best = gains.argmax()
    return _Candidate(_Term(alpha.item(best), width=1), gains.item(best), 1.0)


def _scan_reals(fit: _Fit) -> Iterator[_Candidate]:
    """Yield the real exponential of highest gain, and then the best one that changes sign at every step.

    The second is yielded only if the band includes the Nyquist frequency and it passes an F test.
    """
    problem = fit.problem
    yield _best_real(fit, 0.0)
    if math.isfinite(problem.nyquist) and problem.nyquist <= problem.band.high:
        flipping = _best_real(fit, problem.nyquist)
        unknowns = 1 + problem.channels
        freedom = max(fit.freedom - unknowns, 1)
        left = max(1 - flipping.gain / (fit.cost + _TINY), 0)
        if scipy.special.betainc(freedom / 2, unknowns / 2, left) < _FALSE_ALARM:
            yield flipping


def _scan(
    fit: _Fit, room: int = sys.maxsize, count: int = 1, peaks: Sequence[_Candidate] = ()
) -> list[_Candidate]:
    """Return the best terms to add to a fit, as candidates by falling gain per row of Phi.

    They are up to `count` distinct waves and the best real terms, each of at most `room` rows. `peaks` may
    give the result of `_scan_waves`, if it is known. A real term shows as a high peak near the real axis, and
    a large problem is scanned for real terms only if it has such a peak, or no peak at all.
    """
    problem = fit.problem
    if room > 1 and not peaks:
        peaks = _scan_waves(fit, _PEAKS_PER_TERM * count)
    found = _distinct(peaks, count)
    may_be_real = _is_small(fit)
    for term, gain, _ in peaks:
        if gain > peaks[0].gain / 2:
            may_be_real |= _are_alike(term.alpha, _nearest_real(problem, term.alpha))
    has_room = room % 2 or not problem.lacks_room_for_reals
    if problem.allows_reals and ((may_be_real and has_room) or not found):
        found += _scan_reals(fit)
    return sorted(found, key=lambda candidate: -candidate.gain / candidate.term.width)


def _best_term(fit: _Fit, room: int) -> list[_Term]:
    """Return a list of the new term with the highest gain per row and at most `room` rows; empty if none."""
    if room <= 0:
        return []
    return [candidate.term for candidate in _scan(fit, room)[:1]]


def _side_lobes(problem: _Problem, alpha: _Complexes, other: complex) -> _Floats:
    """Estimate the squared cosine that uneven times give between each exponential of `alpha` and another one.

    For steady waves it is the side lobe at their difference in frequency or, if paired, also at their sum.
    The highest lobe serves for steep waves, which see only a part of the times, and for times with a near
    alias, where any line that is still missing can displace a peak.
    """
    shifts, heights, strength = problem.aliasing
    mirrors = [-other.imag, other.imag] if problem.paired else [-other.imag]
    offsets = abs(np.add.outer(mirrors, alpha.imag))
    offsets = np.minimum(offsets, abs(2 * problem.nyquist - offsets))  # the lobes of a lattice repeat
    floor = min(strength, _SINC_LOBE)
    lobes = np.interp(offsets, shifts, heights, right=strength).max(axis=0, initial=floor)
    is_steady = np.maximum(abs(alpha.real), abs(other.real)) < math.pi
    return np.where(is_steady & (strength < _NEAR_ALIAS), lobes, strength)


def _peaks_to_add(problem: _Problem, peaks: list[_Candidate], least: int, room: int) -> tuple[_Term, ...]:
    """Select the waves to add at once from `peaks`, which are sorted by falling gain.

    Peaks that leakage from a higher one could explain are skipped. Of the rest, the `least` highest are
    taken, and all of over 20 times their background, up to `room` rows of Phi. Leakage is estimated from the
    squared cosine of two exponentials, about 4 (1 + |Re a|)(1 + |Re b|) / |a + conj(b)|^2 at even times.
    Uneven times add a side lobe, which grows as a term reaches fewer samples.
    """
    alpha = np.array([peak.term.alpha for peak in peaks], complex)
    rates = abs(alpha.real)
    widths = 1 + rates
    leakage = np.zeros(len(peaks))
    separate = []
    for k, peak in enumerate(peaks):
        if peak.gain > _LEAKAGE_MARGIN * leakage[k]:
            separate.append(peak)
            offsets = alpha.imag - alpha[k].imag
            distances = np.hypot(rates + rates[k], offsets) / 2
            wings = widths[k] / (distances**2 + _TINY)
            overlaps = widths * (wings + _side_lobes(problem, alpha, peak.term.alpha))
            leakage = np.maximum(leakage, peak.gain * np.minimum(overlaps, 1))

    chosen = separate[:least]
    chosen += [peak for peak in separate[least:] if peak.score > _PROMINENT]
    return tuple(peak.term for peak in chosen[: room // 2])


# Starts -----------------------------------------------------------------------------------------------------

_TRIES = 3  # terms tried for each addition or removal, as the one with the best estimate may fail
_ROWS_PER_GUESS = 16  # for every this many rows still to add, one peak below _PROMINENT may join untried
_MIN_STACK = 64  # least rows of a delay matrix (or 3 per eigenvalue): fewer resolve close lines poorly
_SAMPLES_PER_LAG = 3  # a delay matrix has at most m / 3 lags, the depth that resolves lines best
_MAX_LAGS = 400  # a delay matrix with more lags costs more than the scan, and resolves lines less well


def _weakest(fit: _Fit) -> list[int]:
    """Return the indices of the free terms, sorted by rising worth per row of Phi."""
    return sorted(fit.terms.free, key=lambda j: fit.worths[j] / fit.terms[j].width)


def _resize(fit: _Fit, rows: int, spare_last: bool = False) -> _Fit:
    """Drop the terms of least worth, or add those of highest gain, until Phi has `rows` rows.

    A short descent follows each change, and the last fit is returned. With `spare_last`, the last term is
    dropped only if no other is free, and terms are added one at a time.
    """
    while fit.terms.rows > rows:
        order = _weakest(fit)
        older = [j for j in order if not spare_last or j < len(fit.terms) - 1]
        fit = fit.exchanged(older[:1] or order)

    while fit.terms.rows < rows:
        _show_progress(fit.problem.progress and not spare_last, "adding terms", fit.terms.rows, rows)
        room = rows - fit.terms.rows
        new: Sequence[_Term] = ()
        if room > 1 and max(room, fit.terms.rows) > _ROWS_PER_GUESS and not spare_last:
            peaks = _scan_waves(fit, _PEAKS_PER_TERM * room // 2)
            guesses = room // _ROWS_PER_GUESS  # the last few terms need a cleaner misfit
            new = _peaks_to_add(fit.problem, peaks, guesses, room - guesses)
        new = new or _best_term(fit, room)
        if not new:
            break
        fit = fit.exchanged(add=new)
    return fit


def _hankel_matrices(problem: _Problem, rank: int, entries: int) -> Iterator[tuple[_Array, int, float]]:
    """Yield block Hankel (time-delay) matrices of the largest run, as (matrix, rows per snapshot, time step).

    Each column stacks consecutive, evenly spaced snapshots, reduced to at most `rank` POD components. The
    first matrix stacks two snapshots, which gives total least squares, and needs `rank` channels. The second
    is deeper, as few channels and standing waves require, and its columns are thinned to leave about
    `entries` entries at most. If the model has a fixed mean, each row's mean is subtracted.
    """
    run = max(problem.runs, key=lambda run: run.value_count)
    t = run.t
    m = len(t)
    X = run.series(run.shared.H)
    profile = run.time_profile
    if problem.has_mean:
        X = X - np.outer(X @ profile, profile / _squared_norm(profile))
    if len(X) > rank:
        svd = _truncated_svd(X, rank, rough=True)
        X = svd.s[:, None] * svd.Vh
    if not run.is_uniform:
        X = X / (profile + _TINY)
    step = run.clock.step or float(np.median(np.diff(t)))

    depths = []
    if len(X) == rank:
        depths.append(1)
    deep = math.ceil(max(3 * rank, _MIN_STACK) / len(X))
    deep = min(deep, m // _SAMPLES_PER_LAG)
    if 1 < deep <= _MAX_LAGS:
        depths.append(deep)

    for lags in depths:
        stride = 1
        if lags > 1:
            stride += m * lags * len(X) // entries
        firsts: slice | _Integers = slice(0, m - lags, stride)
        if not (run.clock.step and run.is_uniform):
            regular = abs(np.diff(t) - step) < _SAME_STEP * step
            regular &= profile[1:] * profile[:-1] > 0
            breaks = np.append(0, np.cumsum(~regular))
            is_unbroken = breaks[lags:] == breaks[:-lags]
            firsts = np.flatnonzero(is_unbroken)[::stride]
        delayed = [X[:, lag:][:, firsts] for lag in range(lags + 1)]
        matrix = np.concatenate(delayed)
        if matrix.shape[1] >= max(m // _SAMPLES_PER_LAG // stride, 1):
            if problem.has_mean:
                matrix -= matrix.mean(axis=1, keepdims=True)
            yield matrix, len(X), step


def _starts(problem: _Problem, rank: int) -> Iterator[_Terms]:
    """Yield starting terms for a fit of a given rank: ESPRIT estimates, and last the fixed terms alone.

    Each block Hankel matrix of the data gives one estimate: the eigenvalues of its shift by one snapshot that
    lie in the band, with the fixed terms. A start may have too few terms; the caller adds the rest by scans.
    """
    low, high = problem.band
    if problem.paired:  # the scan finds real terms that change sign
        high = min(high, (1 - _SAME_EIGENVALUE) * problem.nyquist)
    rank -= problem.has_mean
    for matrix, height, step in _hankel_matrices(problem, rank, _PART_SIZE):
        if min(matrix.shape[1], len(matrix) - height) < rank:
            continue
        U = _truncated_svd(matrix, rank, rough=True).U
        found = []
        shift = _solve(U[:-height], U[height:])
        for factor in np.linalg.eigvals(shift).tolist():
            alpha = cmath.log(factor) / step if factor else math.nan
            if factor and low <= (alpha.imag if problem.paired else abs(alpha.imag)) <= high:
                found.append(_Term(alpha, width=1 if problem.paired and not alpha.imag else 2))
        yield problem.fixed.exchanged(add=found)
    yield problem.fixed


# Moves ------------------------------------------------------------------------------------------------------


def _exchanges(fit: _Fit, places: Iterable[tuple[int, ...]], tries: int) -> Iterator[_Fit]:
    """Yield trial fits in which the terms at each tuple of indices in `places` are replaced by one new term.

    The new terms are the `tries` best waves and the best real terms of a scan without the old ones. A new
    term that is close to a removed one is skipped.
    """
    for old in places:
        rest = fit.exchanged(old) if old else fit
        for new, _, _ in _scan(rest, count=tries):
            rivals = [j for j in old if fit.terms[j].width == new.width]
            if not _are_alike(new.alpha, fit.terms.folded[rivals]).any():
                yield rest.exchanged(add=[new])


def _moves(fit: _Fit, patience: int) -> Iterator[_Fit]:
    """Yield the trial fits of a local search: with a term added, or one of the three weakest replaced.

    There are at most `patience` of these. If the times have strong aliases and the data have noise, up to
    twice as many follow in which two terms are replaced by one, as two wrong aliases can support each other.
    """
    weakest = _weakest(fit)
    singles = [(), *itertools.combinations(weakest[:_TRIES], 1)]
    yield from itertools.islice(_exchanges(fit, singles, _TRIES), patience)
    if fit.problem.is_aliased and not fit.is_within(_PRECISE):
        couples = itertools.combinations(weakest, 2)
        yield from itertools.islice(_exchanges(fit, couples, _TRIES**2), 2 * patience)


# The best fit of a given rank -------------------------------------------------------------------------------

_SEARCH_WORK = 2e8  # the budget of moves is this over the multiplications of one descent step and one scan
_FEWEST_MOVES = 8  # least budget of moves, however expensive they are
_MOST_MOVES = 160  # greatest budget of moves, however cheap they are
_PATIENCE = 8  # the search stops once budget / _PATIENCE exchanges of one term have failed in a row
_REDUCED_CHANNELS = 32  # POD components or channels kept in a reduced problem, unless the rank needs more


def _gain_threshold(fit: _Fit) -> float:
    """Return the gain below which no new term can displace one of a fit's free terms.

    It is the least worth^2 / (2 energy) of a free term, times (1 - s)^2 if there are waves, where s is the
    highest side lobe of the sample times: a wave at a wrong alias leaves less to gain. It leaves next to
    nothing if it reaches under ten samples at uneven times, and the threshold is then 0.
    """
    threshold = min(fit.least_worths[fit.terms.free])
    rates = [abs(term.alpha.real) for term in fit.terms if term.width == 2]
    aliasing = fit.problem.aliasing.strength if rates else 0
    samples = max(run.clock.distinct for run in fit.problem.runs)
    if aliasing and 2 * _FEW_SAMPLES * max(rates) > samples:
        return 0.0
    return threshold * (1 - aliasing) ** 2


def _is_settled(fit: _Fit) -> bool:
    """Whether the search may stop: the fit is exact, or no new term gains enough to displace a present one.

    The threshold is `_gain_threshold`. Two upper bounds on any gain, |P|^2 and sqrt(2) |P P'| for the
    misfit P, are tried first, to save a scan.
    """
    threshold = _gain_threshold(fit) if fit.terms.free else math.inf
    if fit.cost < threshold or fit.is_exact:
        return True
    if not threshold:
        return False
    norms = [_norm(_short_gram(P)) for P in fit.misfits()]
    if math.sqrt(2) * sum(norms) < threshold:
        return True
    return all(candidate.gain < threshold for candidate in _scan(fit))


def _budget(problem: _Problem, rows: int) -> int:
    """Return how many trial fits with `rows` rows of Phi a search may make, from 8 to 160.

    The number is inversely proportional to the work of one descent step and one scan in the largest run.
    """
    low, high = problem.scanned_band
    work = 0.0
    for run in problem.runs:
        channels, samples = run.H.shape
        descent = samples * rows * (channels + rows * len(run.roots))
        points = max(samples, high - low)
        scan = (channels + rows) * points * math.log2(points)
        work = max(work, descent + scan)
    return int(min(max(_SEARCH_WORK / work, _FEWEST_MOVES), _MOST_MOVES))


def _improve(fit: _Fit, most: int = _MOST_MOVES) -> _Fit:
    """Improve a fit by local search: exchange terms at a fixed rank while that lowers the cost.

    It stops when no new term can displace a present one, when all exchanges fail, or at the first success
    after the budget of trials, which `most` caps, is spent. Returns `fit` itself if nothing is better.
    """
    if _is_settled(fit):
        return fit
    rows = fit.terms.rows
    budget = min(_budget(fit.problem, rows), most)
    patience = max(budget // _PATIENCE, 2)

    made = 0
    while True:
        for trial in _moves(fit, patience):
            made += 1
            _show_progress(fit.problem.progress, "exchanging terms, try", made)
            trial = _refine(fit.problem, _resize(trial, rows, spare_last=True))
            if _is_better(trial, fit):
                fit = trial
                break
        else:
            return fit
        if made >= budget or _is_settled(fit):
            return fit


def _leading_components(problem: _Problem, count: int) -> _Problem:
    """Return the reduced problem in which each run with many channels keeps `count` leading POD components.

    If no run has many more channels than `count`, the problem itself is returned.
    """

    def reduced(run: _Run) -> _Run:
        """Return the run on its `count` leading POD components, or unchanged if it has few channels."""
        if len(run.H) <= count * (1 + run.is_shared):
            return run
        run = run.shared.on_pod_modes(count, rough=True)
        return replace(run, channels=len(run.H))

    return problem.with_each(reduced)


def _best_fit(problem: _Problem, rank: int, first: _Terms | None, thorough: bool) -> _Fit:
    """Fit `rank` eigenvalues from several starts, beginning with `first` if given, and return the best fit.

    It returns early once the best fit so far has no term that a new one could displace. Otherwise, if
    `thorough`, the best fit is then improved by exchanging terms.
    """
    rows = problem.fixed.rows_for(rank)
    fits: list[_Fit] = []
    inherited = [] if first is None else [first]
    for start in itertools.chain(inherited, _starts(problem, rank)):
        # Building a fit from nothing costs about as much as two moves for each term.
        is_from_nothing = fits and not start.free
        if is_from_nothing and not (thorough and _budget(problem, rows) > 2 * rank):
            break
        sized = start if start.rows == rows else _resize(problem.fit(start, *_RELAXED), rows)
        fits.append(_refine(problem, sized))
        is_best = not any(_is_better(fit, fits[-1]) for fit in fits)
        if is_best and _is_settled(fits[-1]):
            return fits[-1]

    best = min(
        fits, key=lambda fit: (fit.point.magnification > _MAX_MAGNIFICATION, fit.cost + fit.point.rounding)
    )
    if thorough:
        return _improve(best)
    return best


def _search(problem: _Problem, rank: int, start: _Terms | None = None, thorough: bool = True) -> _Fit:
    """Search for the fit of lowest cost with `rank` eigenvalues: several starts, then exchanges of terms.

    `start` is tried first, and may come from a fit under other weights. Many channels are first reduced to
    their leading POD components. Unless `thorough`, there are no exchanges, and the result is only a start,
    which may be a fit to the reduced problem.
    """
    if problem.fixed.rank == rank:
        return problem.fit(problem.fixed)
    main = _leading_components(problem, max(2 * rank, _REDUCED_CHANNELS))
    fit = _best_fit(main, rank, start, thorough)
    if main is problem or not thorough:
        return fit
    return _improve(_refine(problem, fit.terms))


# Repeated eigenvalues ---------------------------------------------------------------------------------------


def _confluent_terms(problem: _Problem, cluster: list[_Term]) -> Iterator[_Term]:
    """Yield single terms t^k exp(alpha t) that could replace a cluster of close terms, with as many rows.

    There are up to two: a real term, if the cluster lies near the real axis, and a term of the cluster's own
    width, if all have the same. alpha is the cluster's mean, or the eigenvalue of its fixed term.
    """
    rows = [term.width * term.multiplicity for term in cluster]
    anchor = max(cluster, key=lambda term: term.fixed)
    if anchor.fixed:
        centre = anchor.alpha
        can_be_real = anchor.width == 1
    else:
        alpha = [_folded(problem, term.alpha) for term in cluster]
        centre = complex(np.average(alpha, weights=rows))
        can_be_real = _are_alike(centre, centre.conjugate()) and problem.allows_reals

    if problem.paired and can_be_real and sum(rows) > anchor.multiplicity:
        yield anchor._replace(alpha=complex(centre.real), width=1, multiplicity=sum(rows))
    is_of_one_kind = all(term.width == anchor.width for term in cluster)
    if len(cluster) > 1 and is_of_one_kind and (centre.imag or not problem.paired):
        yield anchor._replace(alpha=centre, multiplicity=sum(rows) // anchor.width)


def _merge_repeated(fit: _Fit, noise: "_Noise | None" = None) -> _Fit:
    """Merge close terms into t^k exp(alpha t), as long as an F test finds the rise in cost insignificant.

    Without the option `confluent`, the fit is returned as it is. `noise` is by default that of the fit.
    """
    problem = fit.problem
    if not problem.options.confluent:
        return fit
    noise = noise or fit.noise
    alpha = fit.terms.folded
    couples = itertools.product(range(len(alpha)), fit.terms.free)
    clusters = [frozenset([j, k]) for j, k in couples if _are_alike(alpha[j], alpha[k])]
    for cluster in dict.fromkeys(clusters):
        for term in _confluent_terms(problem, [fit.terms[j] for j in cluster]):
            others = [own for j, own in enumerate(fit.terms) if j not in cluster]
            start = _Terms([*others, term], problem.paired)
            merged = problem.fit(start, problem.options.tol, _REFINED.max_iter)
            parameters = max(merged.freedom - fit.freedom, 1)
            if noise.f_test(term.alpha, merged.cost - fit.cost, 0, parameters) > _FALSE_ALARM:
                return _merge_repeated(merged, noise)
    return fit


# The choice of rank -----------------------------------------------------------------------------------------
# The module's docstring states the rules. Terms that are missing look like noise, and so hide each other from
# any test of one term. Hence `_choose_terms` first builds a path of fits, and only then tests each term.

_MAX_RANK = 64  # usual end of a path; beyond it, only separate lines and prominent peaks are added
_MAX_CHOSEN_RANK = 1024  # highest rank that is ever chosen
_TYPICAL_RANK = 16  # rank assumed in estimates of work, while the true one is unknown or smaller
_FEW_CHANNELS = 16  # data with more channels count as a field
_PATH_FAILURES = 3  # a path ends after this many unpromising steps in a row
_LOOK_AHEAD = 2  # extra such steps from a poor fit, whose misfit may be many lines of equal size
_HIDING_LENGTH = 1500  # snapshots from which even 32 lines of equal size no longer hide each other
_PATH_MOVES = 32  # budget of exchanges after each early step of a path, if the times have strong aliases
_SHORT_PATH = 6  # the rank that a path may reach in any record
_SNAPSHOTS_PER_TERM = 4  # per unit of rank beyond _SHORT_PATH; with fewer, a model follows any smooth misfit
_EVIDENT_GAP = 3  # a ratio of successive singular values that noise alone does not reach
_RELIABLE_SHARE = 0.8  # of the singular values are searched for a gap; the rest fall steeply in noise too
_NEIGHBOURHOOD = 3  # `reach` for `_are_alike`: terms within 1.5 bins can shape each other's spectral lines
_FAR_ABOVE_NOISE = 30  # a term is beyond doubt if it would be significant with a gain this many times smaller
_CUT_PER_TERM = 1.8  # factor by which a true term divides the cost; in red or smooth noise it is 1.2 to 1.7
_EXTRA_CUTS = 6  # further factors of _CUT_PER_TERM required, as the first terms fit a random walk closely
_DECISIVE_CUT = 4  # a step that divides the cost by this, so halving the misfit, is not just fitting noise
_LEAST_SHARE_LEFT = 0.7  # share of the degrees of freedom; a model that leaves less can whiten any misfit
_LINES_TRIED = 5  # undamped peaks that are tried at each step in coloured noise
_FORECAST_LOSS = 0.2  # relative rise in cost without a term, at which a forecast would be a tenth worse
_NO_SLOPE = 0.2  # p-value above which a slope is not worth two descents
_TREND_ALARM = 0.01  # significance level for a trend far larger than the misfit; the slowest noise is unknown
_DOUBT = 2 * math.log(20)  # a line of large worth is dropped only if that is 20 times likelier
_COLLINEAR = 0.25  # a term worth less than this share of its energy is nearly collinear with the others
_FEW_FLEXIBLE = 0.2  # share of steep or crowded terms below which a path may pass its highest rank
_FEW_WAVES = 3  # however steep, so few cannot fit an arbitrary burst of noise
_NO_DRIFT = 0.1  # |alpha| of a mean that is constant for any forecast


def _neighbours(fit: _Fit) -> _Booleans:
    """Return the boolean matrix whose entry (j, k) says whether terms j and k lie within about 1.5 bins.

    Its diagonal is true. The distance allowed is larger for steep terms.
    """
    alpha = fit.terms.folded
    return _are_alike(alpha[:, None], alpha, _NEIGHBOURHOOD)


def _crowded(fit: _Fit) -> _Booleans:
    """Return for each term whether another term's eigenvalue lies within about 1.5 bins of its own."""
    return _neighbours(fit).sum(axis=1) > 1


def _count_flexible(fit: _Fit) -> int:
    """Count the terms that are steep (|Re alpha| > 2) or lie within about 1.5 bins of another term.

    Unlike steady, well separated waves, such terms can follow smooth noise.
    """
    is_steep = abs(fit.terms.alpha.real) > _SLOW
    return int(np.count_nonzero(is_steep | _crowded(fit)))


def _count_lines(fit: _Fit) -> int:
    """Count the waves that are spectral lines: narrower than a bin, and of over three cycles."""
    return sum(abs(alpha.real) < math.pi and _cycles(alpha) > _LINE_CYCLES for alpha in fit.terms.alpha)


def _fills_band(fit: _Fit) -> bool:
    """Whether a fit has over three waves, so steep that their broad spectral lines cover the scanned band.

    Such a model can fit any burst of noise.
    """
    rates = abs(fit.terms.alpha.real[fit.terms.waves])
    low, high = fit.problem.scanned_band
    room = (high - low) / (1 + fit.problem.paired)  # half of the frequencies that a term may have
    return len(rates) > _FEW_WAVES and math.pi * len(rates) * np.median(rates) > room


def _has_peak(fit: _Fit) -> bool:
    """Whether a scan of the misfit finds a new term that would be significant."""
    return any(fit.noise.is_significant(term, gain) for term, gain, _ in fit.candidates)


def _is_promising(fit: _Fit, candidate: _Candidate) -> bool:
    """Whether a candidate has p < 0.03 against the white noise that would be left with it in the fit."""
    left = max(1 - candidate.gain / fit.cost, _EPS)
    return fit.noise.p_value(candidate.term, candidate.gain / left) < _PROMISING


def _is_complete(fit: _Fit) -> bool:
    """Whether a fit needs no more terms: its misfit is round-off, or white noise with no promising peak.

    An inexact fit with two terms within about 1.5 bins never counts as complete, as the scan is unreliable
    near them.
    """
    if fit.is_exact:
        return True
    is_plain = fit.noise.is_white and not _crowded(fit).any()
    return is_plain and not any(_is_promising(fit, candidate) for candidate in fit.candidates)


def _is_far_above_noise(fit: _Fit) -> bool:
    """Whether every free term is far above the noise: still significant at a gain of worth^2 / (30 energy).

    The fit must also leave more than a fifth of the degrees of freedom.
    """
    worths = 2 * fit.least_worths / _FAR_ABOVE_NOISE
    weakest_first = sorted(fit.terms.free, key=worths.item)
    has_room = fit.noise.retained > _LEAST_RETAINED
    return has_room and all(fit.noise.is_significant(fit.terms[j], worths[j]) for j in weakest_first)


def _cuts_enough(new: _Fit, old: _Fit) -> bool:
    """Whether the larger fit `new` divides the cost of `old` by more than terms that only follow noise could.

    For a added terms the factor is 1.8^(a + 6). A smaller one will do if `new` leaves no colour and no
    significant peak: see the module docstring. `new` must leave 70% of the degrees of freedom.
    """
    noise = new.noise
    added = len(new.terms) - len(old.terms)
    if noise.retained < _LEAST_SHARE_LEFT:
        return False
    if old.cost > _CUT_PER_TERM ** (added + _EXTRA_CUTS) * new.cost:
        return True
    flexible = min(added, _count_flexible(new))
    if not noise.is_tested:  # then any slow wave may be red noise
        flexible = max(flexible, added - _count_lines(new))
    extra = max(_EXTRA_CUTS + 1 - noise.independent_channels - (added - flexible), 0)
    has_fallen = old.cost > _CUT_PER_TERM ** (flexible + extra) * new.cost
    return has_fallen and not (noise.is_coloured or _has_peak(new))


def _is_preferred(new: _Fit, old: _Fit, doubt: float = 0.0) -> bool:
    """Whether the choice of rank prefers the fit `new` to `old`. Unless its rank is higher, the cost decides.

    A larger fit wins if it is exact, if all its terms are far above the noise, if it divides the cost by a
    large factor, or if it has the higher penalized likelihood. `doubt` is a bonus for `new` in that last
    comparison, in units of twice the log-likelihood.
    """
    if new.terms.rank <= old.terms.rank:
        return new.cost < old.cost
    if new.is_exact or _is_far_above_noise(new) or _cuts_enough(new, old):
        return True
    is_too_free = new.noise.snapshots >= _MIN_SAMPLES and new.noise.retained < _LEAST_SHARE_LEFT
    return not is_too_free and _log_likelihood_ratio(new, old) > -doubt


def _extended(fit: _Fit, new: Iterable[_Term]) -> _Fit | None:
    """Add the terms `new` to a fit, descend briefly, and return the larger fit.

    Returns None if the cost does not fall, or if the terms cancel so much that too many digits are lost.
    """
    _show_progress(fit.problem.progress, "choosing the rank", fit.terms.rank)
    larger = fit.exchanged(add=new)
    larger = _refine(fit.problem, larger) if fit.is_within(_PRECISE) else _cross_double_roots(larger)
    if larger.cost < fit.cost and larger.is_as_sound_as(fit):
        return _merge_repeated(larger)
    return None


def _next_terms(fit: _Fit, count: int) -> list[_Term]:
    """Return the terms to add next: the `count` best separate peaks of the misfit, and all prominent ones.

    A prominent peak has over 20 times its background. Once the list would take the fit past rank 64, further
    peaks are left out if they lie within about 1.5 bins of a present term.
    """
    room = fit.terms.room(fit.problem.limit)
    if count and fit.is_within(_PRECISE):  # smooth errors show many peaks, which one term may take
        room = min(room, 2)
    best = [peak for peak in fit.candidates if peak.term.width <= room][: min(count, 1)]
    new = _peaks_to_add(fit.problem, best + fit.peaks, count, room) or [peak.term for peak in best]
    tried = max(count, _TRIES, fit.terms.room(_MAX_RANK) // 2)
    others = fit.terms.folded
    return [*new[:tried], *(x for x in new[tried:] if not _are_alike(x.alpha, others, _NEIGHBOURHOOD).any())]


def _path(fit: _Fit, variation: float) -> Iterator[_Fit]:
    """Yield fits of rising rank for the choice of rank, each step adding about a third more terms.

    The path ends at its highest rank, unless separate lines still halve the cost at each step. It also ends
    when the fit is complete, when lone outliers show, at a weak step that fills the band or fits noiseless
    data, or after three unpromising steps in a row (five if lines may hide each other).

    In coloured noise, a step is promising if gains that go on shrinking at the same ratio would use up the
    cost before the highest rank. Otherwise its best term must have p < 0.03, and only promising steps are
    yielded, without their insignificant terms. `variation` is the cost with no free term.
    """
    problem = fit.problem
    snapshots = min(run.clock.distinct for run in problem.runs)
    length = min(_MAX_RANK, _SHORT_PATH + snapshots // _SNAPSHOTS_PER_TERM)
    highest = min(length + problem.fixed.rank, problem.limit)
    is_small = snapshots < _HIDING_LENGTH and problem.channels <= _FEW_CHANNELS
    failures = 0
    last_gain = _TINY  # for each row
    is_comb = False  # the last step halved the cost, and the terms are steady, separate lines
    while (fit.terms.rank < highest or is_comb) and not _has_lone_outliers(fit):
        is_poor = fit.cost > _POOR_FIT * variation and not fit.is_exact
        may_hide = is_poor and is_small and not fit.noise.is_coloured
        if failures >= _PATH_FAILURES + _LOOK_AHEAD * may_hide or (not may_hide and _is_complete(fit)):
            return
        old = fit
        new = _next_terms(old, 1 + len(old.terms) // 3)
        if not new or not (larger := _extended(old, new)):
            return
        fit = larger
        is_cheap = fit.terms.rank <= _TYPICAL_RANK and _budget(problem, fit.terms.rows) == _MOST_MOVES
        if problem.is_aliased and is_cheap and fit.noise.is_tested and not failures:
            fit = _merge_repeated(_improve(fit, _PATH_MOVES))  # or aliases pile up
        is_noiseless = old.is_within(_PRECISE) and old.noise.is_coloured
        if _DECISIVE_CUT * fit.cost > old.cost and (is_noiseless or _fills_band(fit)):
            return

        rows = fit.terms.rows - old.terms.rows
        gain = max(old.cost - fit.cost, _TINY) / rows
        if fit.noise.is_coloured:
            to_come = min(gain / last_gain, 1) ** (np.arange(fit.terms.room(highest)) / rows)
            is_promising = gain * to_come.sum() > fit.cost
        else:
            is_promising = fit.noise.p_value(new[0], gain * new[0].width) < _PROMISING
        is_comb = 2 * fit.cost < old.cost and _count_flexible(fit) < _FEW_FLEXIBLE * len(fit.terms)
        failures = 0 if is_promising or is_comb else failures + 1
        last_gain = gain
        if fit.noise.is_coloured or _has_lone_outliers(fit):
            yield fit
        elif is_promising:
            yield _pruned(fit)  # a step may add too much


def _simpler_fits(fit: _Fit) -> Iterator[_Fit]:
    """Yield fits with insignificant terms removed, or with a wave near 0 or Nyquist made a real term.

    The weakest terms are first removed together, but never two neighbours, which may represent one spectral
    line. A term that may be worth less once the others move is tested by a refit without it.
    """
    terms = fit.terms
    noise = fit.noise
    failing = sorted(noise.insignificant(fit.worths), key=fit.worths.item)
    neighbours = _neighbours(fit)
    apart: list[int] = []
    for j in failing:
        if not neighbours[j, apart].any():
            apart.append(j)
    count = int(np.count_nonzero(fit.worths[apart].cumsum() < _FORECAST_LOSS * fit.cost))
    if not noise.is_coloured:
        count = max(count, len(apart) // 2)
    if count > 1:
        yield fit.exchanged(apart[:count])
    if failing:
        yield fit.exchanged(failing[:1])

    crowded = _crowded(fit) & (not noise.is_coloured)
    for j in sorted(terms.free, key=fit.least_worths.item)[:_TRIES]:
        if j not in failing and (crowded[j] or not noise.is_significant(terms[j], fit.least_worths[j] / 2)):
            rest = fit.problem.fit(terms.exchanged([j]), *(_RELAXED if noise.is_coloured else _REFINED))
            if not noise.is_significant(terms[j], rest.cost - fit.cost):
                yield rest

    for j in terms.waves if fit.problem.allows_reals else []:
        alpha = terms.folded.item(j)
        real = _Term(_nearest_real(fit.problem, alpha), width=1, stable=terms[j].stable)
        if _are_alike(alpha, real.alpha) and real.alpha.imag <= fit.problem.band.high:
            rest = fit.exchanged([j], [real])
            if not noise.is_significant(real, rest.cost - fit.cost):
                yield rest


def _pruned(first: _Fit) -> _Fit:
    """Remove the insignificant terms of a fit by backward elimination, within the budget of trial fits.

    In coloured noise, each removal raises the estimated noise and so invites the next. There, a term worth a
    fifth of the cost stays if the fit with it, or `first`, is preferred to the fit without it.
    """
    fit = first
    for _ in range(_budget(fit.problem, fit.terms.rows)):
        for rest in _simpler_fits(fit):
            matters = fit.noise.is_coloured and rest.cost > (1 + _FORECAST_LOSS) * fit.cost
            doubt = _DOUBT * (_count_lines(rest) < _count_lines(fit))
            if not (matters and (_is_preferred(fit, rest, doubt) or _is_preferred(first, rest))):
                fit = rest
                break
        else:
            break
    return fit


def _steady_lines(fit: _Fit) -> list[_Candidate]:
    """Return up to five distinct undamped peaks of the misfit that rise highest above their background.

    Each has more than three cycles over the record. If the bounds exclude the rate 0, the nearest is used.
    """
    mildest = _trial_rates(fit.problem, *_WAVE_RATES)[0]
    lines = [peak for peak in fit.peaks if peak.term.alpha.real == mildest]
    lines = [peak for peak in lines if _cycles(peak.term.alpha) > _LINE_CYCLES]
    return _distinct(sorted(lines, key=lambda peak: -peak.score), _LINES_TRIED)


def _is_at_cap(fit: _Fit) -> bool:
    """Whether a fit has 64 or more eigenvalues besides the user's fixed ones: the cap on a path's rank."""
    return fit.terms.rank >= _MAX_RANK + len(fit.problem.options.fixed)


def _larger_fits(fit: _Fit) -> Iterator[_Fit]:
    """Yield larger trial fits: first with all prominent peaks of the misfit added, then with one term each.

    A prominent peak has over 20 times its background, and a single term must be significant. Single terms are
    not tried from rank 64 on, nor in the smooth misfit of data without noise.
    """
    room = fit.terms.room(fit.problem.limit)
    if room <= 0 or _is_complete(fit):
        return
    clear = _next_terms(fit, 0)
    larger = _extended(fit, clear) if clear else None
    if larger and (not _is_at_cap(fit) or 2 * larger.cost < fit.cost or _is_far_above_noise(larger)):
        yield larger
    if _is_at_cap(fit) or (fit.noise.is_coloured and fit.is_within(_PRECISE)):
        return
    lines = _steady_lines(fit) if fit.noise.is_coloured else []
    for candidate in lines + fit.candidates:
        term = candidate.term
        is_apart = not _are_alike(term.alpha, fit.terms.folded, _NEIGHBOURHOOD).any()  # so its gain is known
        if term.width > room or (fit.noise.is_white and is_apart and not _is_promising(fit, candidate)):
            continue
        larger = _extended(fit, [term])
        if larger and larger.noise.is_significant(larger.terms[-1], fit.cost - larger.cost):
            yield larger


def _grown(fit: _Fit) -> _Fit:
    """Return the fit with significant terms added, for as long as any is found.

    Unless the noise was tested as white, declared white or known from counts, each larger fit must pass
    `_is_preferred` or, in coloured noise, have one more narrow spectral line.
    """
    is_trusted = fit.noise.is_assumed or fit.noise.is_white
    for larger in _larger_fits(fit):
        is_line = larger.noise.is_coloured and _count_lines(larger) > _count_lines(fit)
        if is_trusted or is_line or _is_preferred(larger, fit):
            return _grown(larger)
    return fit


def _fit_at_singular_gap(problem: _Problem, matrix: _Array, highest: int) -> _Fit | None:
    """Fit at the rank of the last threefold drop between successive singular values of `matrix`.

    Only the first `highest` drops count. Returns None if there is no such drop, or if the start at that rank
    has so many steep waves that they could fit any noise.
    """
    s = np.linalg.svd(matrix, compute_uv=False)
    highest = min(highest, problem.limit - problem.has_mean, int(_RELIABLE_SHARE * (len(s) - 1)))
    is_gap = s[:highest] > _EVIDENT_GAP * s[1 : highest + 1]
    is_resolved = s[:highest] > math.sqrt(_NEARLY_EXACT) * s[0]
    rank = problem.has_mean + 1 + int(np.flatnonzero(is_gap & is_resolved).max(initial=-1))
    if problem.lacks_room_for_reals:
        rank -= (rank - problem.fixed.rank) % 2
    if rank <= problem.fixed.rank:
        return None
    start = problem.fit(next(_starts(problem, rank)))
    if _fills_band(start) and not start.is_within(_NEARLY_EXACT):
        return None
    return _refine(problem, _search(problem, rank, start.terms, thorough=False).terms)


def _first_fit(empty: _Fit, start: _Terms | None) -> _Fit:
    """Return the fit from which the choice of rank starts: a first guess if it is preferred, else `empty`.

    `empty` has only the fixed terms. The guess descends from `start` if that has free terms. Otherwise it has
    the rank at which the singular values of a block Hankel matrix of the data drop steeply.
    """
    problem = empty.problem
    guess = None
    if start and start.free:
        guess = _refine(problem, start)
    elif stacks := list(
        _hankel_matrices(problem, _REDUCED_CHANNELS, _SMALL_SIZE)
    ):  # more columns widen no gap
        deepest, _, _ = stacks[-1]
        guess = _fit_at_singular_gap(problem, deepest, _MAX_RANK)
    if guess is None or not _is_preferred(guess, empty):
        return empty
    return _merge_repeated(guess)


def _with_all_waves_of_field(fit: _Fit) -> _Fit:
    """Return the fit at a gap in a short, wide field's singular values, if larger and far above the noise.

    Such a field may hold more waves than a path can reach. Otherwise return the given fit.
    """
    problem = fit.problem
    run = problem.runs[0]
    snapshots = len(run.t)
    if run.is_shared and min(snapshots, _MAX_RANK) <= len(run.H) and snapshots < 2 * _SHORT_RECORD:
        variation = run.series(next(problem.fit(problem.fixed).misfits()))
        full = _fit_at_singular_gap(problem, variation, _MAX_CHOSEN_RANK)
        if full and full.terms.rank > fit.terms.rank and _is_far_above_noise(full):
            return full
    return fit


def _choose_terms(problem: _Problem, start: _Terms | None) -> _Fit:
    """Choose the rank: take the preferred fit on a path of rising ranks, then drop and add terms by F tests.

    Many channels are first reduced to their leading POD components. A fit that shows outliers is returned at
    once. Otherwise the result's `choice` records what was left out, for the message.
    """
    reduced = _leading_components(problem, _REDUCED_CHANNELS)
    empty = reduced.fit(reduced.fixed)
    best = empty if _has_lone_outliers(empty) else _first_fit(empty, start)
    path = [best]
    is_good = best.cost < _POOR_FIT * empty.cost
    fit = _refine(problem, best.terms) if is_good and reduced is not problem else best
    if not (is_good and fit.noise.is_white):
        for larger in _path(best, empty.cost):
            path.append(larger)
            if _is_preferred(larger, best):
                best = fit = larger
    if _has_lone_outliers(path[-1]):
        return path[-1]
    if fit.problem is not problem:
        fit = _refine(problem, fit.terms)
    if best.cost > _POOR_FIT * empty.cost:
        fit = _with_all_waves_of_field(fit)

    last = min(path, key=lambda fit: fit.cost)
    fit = _pruned(fit)
    if (larger := _grown(fit)) is not fit:
        fit = _pruned(larger)
    if last.noise.is_white and last.terms.rank > fit.terms.rank and _cuts_enough(last, reduced.fit(fit)):
        fit = _refine(problem, last.terms)
    may_move = problem.is_aliased or not fit.noise.is_coloured  # or moves would trade weak lines for noise
    is_cheap = _budget(problem, fit.terms.rows) > _FEWEST_MOVES
    if may_move and is_cheap and (moved := _improve(fit)) is not fit:
        fit = _pruned(_merge_repeated(moved))

    gave_up = _is_at_cap(best) and (1 + _FORECAST_LOSS) * best.cost < reduced.fit(fit).cost
    enough = last.cost + _POOR_FIT * (empty.cost - last.cost)
    fuller = min(path, key=lambda fit: fit.cost > enough)
    cost_ratio = problem.fit(fuller).cost / (fit.cost + _TINY)
    fit.choice = _Choice(gave_up or (_is_at_cap(fit) and _has_peak(fit)), fuller.terms.rank, cost_ratio)
    return fit


def _holding_mean(problem: _Problem) -> _Problem:
    """Return the problem with a constant added to its fixed terms.

    It is returned unchanged if it has one, if the bounds exclude alpha = 0, or if there is a window.
    """
    slowest, fastest = problem.growth
    is_allowed = slowest <= 0 <= fastest and not (problem.band.low or problem.options.window)
    if not is_allowed or problem.has_mean:
        return problem
    return replace(problem, fixed=problem.fixed.exchanged(add=[problem.fixed.mean()]))


def _with_mean_tested(fit: _Fit) -> _Fit:
    """Test the fixed constant term of a fit, and return the fit with that term dropped, set free or kept.

    The mean is dropped unless it has three standard errors or, in coloured noise, is worth a fifth of the
    cost. Its eigenvalue is set free if its drift is significant. If the noise is not coloured, a mean that
    has no neighbour and stays near alpha = 0 is set free too, so that its drift gets a standard error. In
    coloured noise, a mean with a neighbour also stays, free, if it is then worth a fifth of the cost.
    """
    noise = fit.noise
    j = [term.fixed and not term.alpha for term in fit.terms].index(True)
    mean = fit.terms[j]
    if mean.multiplicity > 1:
        return fit
    without = fit.exchanged([j])
    gain = without.cost - fit.cost
    alarm = max(math.erfc(_SIGNIFICANT / math.sqrt(2)), noise.false_alarm)
    is_there = noise.f_test(0j, gain, mean.width, 0) < alarm
    is_there |= noise.is_coloured and gain > _FORECAST_LOSS * fit.cost
    is_crowded = _crowded(fit)[j]  # then it may stand for a slow term, and gain much more if it is free
    if not (is_there or (is_crowded and noise.is_coloured)) and (noise.is_tested or fit.terms.free):
        return without

    free = _refine(fit.problem, fit.terms.exchanged([j], [mean._replace(fixed=False)]))
    stays = not is_crowded and abs(free.terms[-1].alpha) < _NEARLY_EQUAL
    if is_there and stays and not noise.is_coloured:
        return free
    if free.noise.f_test(0j, fit.cost - free.cost, 0, mean.width) < noise.false_alarm:
        return free
    if is_there:
        return fit
    matters = noise.is_coloured and without.cost > (1 + _FORECAST_LOSS) * free.cost
    return free if matters else without


def _with_trend_tested(fit: _Fit) -> _Fit:
    """Return the fit with a straight line a + b t in place of its mean and slow terms, if b is significant.

    Slow terms have |alpha| < 2. If they have more unknowns than the line, or as many and one of them grows,
    the line replaces them unless they fit significantly better. Otherwise it must fit significantly better
    than they do. If a test fails, the given fit is returned.
    """
    terms = fit.terms
    mean = terms.mean()
    slow = [j for j, term in enumerate(terms) if abs(term.alpha) < _SLOW and not (term.fixed and term.alpha)]
    start = terms.exchanged(slow, [mean._replace(multiplicity=2)])
    is_flat = fit.noise.is_white and len(slow) <= 1 and (abs(terms.alpha[slow]) < _NO_DRIFT).all()
    if is_flat or start.rank > fit.problem.limit or any(terms[j].multiplicity > 1 for j in slow):
        return fit
    line = fit.problem.fit(start)
    if all(terms[j].fixed for j in slow) and fit.noise.f_test(0j, line.worths[-1], mean.width, 0) > _NO_SLOPE:
        return fit
    line = fit.problem.fit(line, *_RELAXED)
    alarm = fit.noise.false_alarm
    gain = fit.problem.fit(start.exchanged([len(start) - 1]), *_RELAXED).cost - line.cost
    level = _TREND_ALARM if gain > _DECISIVE_CUT * line.cost else alarm
    if line.noise.f_test(0j, gain, mean.width, 0) >= level:
        return fit

    rows = start.rows - terms.rows
    grows = (terms.alpha.real[slow] > 0).any()
    if line.freedom + grows > fit.freedom:
        is_better = fit.noise.f_test(0j, line.cost - fit.cost, max(-rows, 0), mean.width) > alarm
    else:
        is_better = line.noise.f_test(0j, fit.cost - line.cost, max(rows, 1), 0) < level
    return line if is_better else fit


def _wave_clusters(fit: _Fit) -> list[list[int]]:
    """Group the free waves into clusters by frequency, and return the indices of each cluster of two or more.

    A wave joins a cluster if it lies within about 1.5 bins of a wave in it.
    """
    alpha = fit.terms.folded
    clusters: list[list[int]] = []
    for j in sorted(fit.terms.waves, key=lambda j: alpha[j].imag):
        if clusters and _are_alike(alpha[j], alpha[clusters[-1]], _NEIGHBOURHOOD).any():
            clusters[-1].append(j)
        else:
            clusters.append([j])
    return [cluster for cluster in clusters if len(cluster) > 1]


def _are_collinear(fit: _Fit, cluster: list[int]) -> bool:
    """Whether a term with its index in `cluster` is nearly collinear with the others: worth < energy / 4."""
    return any(fit.worths[j] < _COLLINEAR * fit.energies[j] for j in cluster)


def _spuriously_growing(fit: _Fit) -> list[int]:
    """Return the indices of the growing terms (Re alpha > 0.5) whose growth is probably an artefact.

    Such a term belongs to a cluster of close waves, and only shapes the spectral line that they form. The
    energy of their sum must halve from the first half of the record to the second, and they must be nearly
    collinear. In coloured noise, where lines may be missing, it is enough that it does not double. There, any
    insignificant term counts too, and so does a slow neighbour of the mean worth under four times the cost.
    """
    run, B = fit.parts[0]
    places = []
    if fit.noise.is_coloured:
        is_slow = _are_alike(fit.terms.alpha, 0j, _NEIGHBOURHOOD) & _crowded(fit)
        places += [j for j in fit.terms.free if is_slow[j] and fit.worths[j] < _DECISIVE_CUT * fit.cost]
        places += fit.noise.insignificant(fit.worths)
    for cluster in _wave_clusters(fit):
        line = run.model(fit.terms, B * np.isin(fit.terms.layout.owners, cluster))
        early, late = map(np.sum, np.array_split(_power(run.series(line)), 2))
        is_split = 2 * late < early and _are_collinear(fit, cluster)
        if is_split or (fit.noise.is_coloured and late < 2 * early):
            places += cluster
    return [j for j in places if fit.terms[j].alpha.real > _DECISIVE_RATE / 2]


def _with_stable_lines(fit: _Fit) -> _Fit:
    """Refit with the terms of `_spuriously_growing` bound to decay, as they would ruin a forecast.

    Waves whose growth explains over a twentieth of the data's variation are left to grow. So are all terms
    of a large fit beyond rank 64, where the descents among close terms on one bound would take minutes.
    """
    problem = fit.problem
    may_decay = problem.growth.low <= 0 and fit.cost > _EPS  # an exact fit is left as it is
    is_too_large = _is_at_cap(fit) and _budget(problem, fit.terms.rows) == _FEWEST_MOVES
    if is_too_large or not (may_decay and (fit.terms.alpha.real > _DECISIVE_RATE / 2).any()):
        return fit
    effort = _Effort(problem.options.tol, _budget(problem, fit.terms.rows))
    first = fit = problem.fit(fit, *effort)
    for _ in range(_TRIES):
        places = _spuriously_growing(fit)
        if not places:
            break
        terms = [term._replace(stable=term.stable or j in places) for j, term in enumerate(fit.terms)]
        stable = problem.fit(_pruned(problem.fit(_Terms(terms, problem.paired), *effort)), *effort)
        have_met = stable.energies.max(initial=0) > max(_CANCELLING_ENERGY, fit.energies.max())
        if have_met:  # two terms, on the bound
            stable = problem.fit(stable.terms.exchanged([int(stable.energies.argmax())]), *effort)
        variation = problem.fit(_holding_mean(problem).fixed).cost
        if stable.cost - first.cost > _POOR_FIT / 2 * variation and set(places) <= set(fit.terms.waves):
            break
        fit = stable
    return fit


def _fewest_terms(problem: _Problem, is_accurate: Callable[[_Fit], bool]) -> _Fit:
    """Return the fit of lowest rank for which `is_accurate` holds or, if none is found, the largest tried.

    Terms are added greedily until it holds, up to rank 64. Full searches then lower the rank while it does.
    """
    fit = problem.fit(problem.fixed)
    while not is_accurate(fit):
        _show_progress(problem.progress, "adding terms", fit.terms.rank)
        new = _best_term(fit, fit.terms.room(min(problem.limit, _MAX_RANK)))
        if fit.cost <= fit.floor or not new:
            return fit
        fit = _refine(problem, fit.terms.exchanged(add=new))

    step = 2 if problem.lacks_room_for_reals else 1
    while fit.terms.rank - step >= max(problem.fixed.rank, 1):
        rank = fit.terms.rank - step
        smaller = problem.minimum(_search(problem, rank))
        if not is_accurate(smaller):
            break
        fit = smaller
    return fit


# Outliers ---------------------------------------------------------------------------------------------------
# A bad snapshot must not be modelled, as many steep terms can fit one spike. But peaks that recur are signal,
# and the steps of rounded data or the events of sparse data are noise. So an outlier must stand out from
# the misfit, and many must also lie beyond the rest of the data. A gross one need only be badly fitted.

_OUTLYING = 20  # an outlier has this many times the misfit's median power, which noise does not reach
_OUTLIER_WINDOW = 9  # snapshots in a running median, so that up to four in a row can stand out
_APART = 5  # ratio of an outlier's power to the loudest other snapshot's; a heavy tail has no such gap
_OUTLYING_SHARE = 0.25  # of the misfit's power; outliers that hold less do little harm
_FEW_OUTLIERS = 4  # if more stand out from the misfit, they must stand out from the data too
_FAR = 100  # times the usual squared deviation from the medians: ten standard deviations
_GROSS = 1000  # ratio of squared deviations that no decay by up to exp(-3) in a step leaves between samples
_BRIEF = 5  # snapshots; a term with a shorter time constant may be part of a spike
_FEWEST_REPEATS = 3  # separate bursts of outliers that could be a periodic signal


def _relative_deviations(run: _Run) -> _Floats:
    """Return each snapshot's squared distance from the channels' medians, over its 2/3 quantile in the run.

    All are 0 if that quantile is round-off, as in data that are mostly constant.
    """
    deviations = _power(run.series(run.misfit(run.medians())))
    usual, size = np.quantile([deviations, _power(run.series(run.H))], 2 / 3, axis=1)
    return deviations / (usual if usual > _DEPENDENT * size else math.inf)


def _are_gross(deviations: _Floats) -> _Booleans:
    """For each relative deviation, whether it is far, and all far ones are 1,000 times the largest other."""
    is_far = deviations > _FAR
    return is_far & (deviations[is_far].min(initial=math.inf) > _GROSS * deviations[~is_far].max())


def _stand_out(power: _Floats) -> _Booleans:
    """For each snapshot, whether it has 20 times the highest running median of `power`.

    Each must have five times the power of any other snapshot, and together a quarter of the total. Leading
    snapshots do not count, as a steep decay may start there.
    """
    is_loud = power > _OUTLYING * scipy.ndimage.median_filter(power, _OUTLIER_WINDOW).max()
    is_loud[: is_loud.argmin()] = False
    is_loud &= power > _APART * power[~is_loud].max(initial=0)
    has_enough = len(power) > 2 * _OUTLIER_WINDOW
    return is_loud & has_enough & (power @ is_loud > _OUTLYING_SHARE * power.sum())


def _outliers(fit: _Fit, noise: "_Noise | None" = None) -> list[_Integers]:
    """Return the indices of the outlying snapshots of each run, or an empty list if no run has any.

    They stand out from the misfit, also under errors in proportion to the data where those are possible; or
    they are gross and not fitted. The first snapshot is one if a term of large worth fits nothing else. Only
    a least-squares fit has outliers. `noise` is by default that of the fit.
    """
    noise = noise or fit.noise
    if noise.retained <= 0.5 or noise.snapshots < _FEW_SAMPLES or fit.problem.options.loss != "squares":
        return []
    relative = _with_relative_errors(fit.problem)
    for term, worth in zip(fit.terms, fit.worths, strict=True) if not relative else []:
        is_brief = term.alpha.real * fit.problem.runs[0].t[1] < -1 and len(noise.misfits) == 1
        if is_brief and worth > fit.cost and not noise.is_significant(term, worth):
            return [np.array([0])]

    found = []
    for misfit in noise.misfits if not fit.is_exact else []:
        power = _power(misfit.series)
        is_outlier = _stand_out(power)
        if relative:
            is_outlier &= _stand_out(power * relative.runs[0].profile ** 2)
        is_unfitted = power > _OUTLYING * np.median(power)
        if is_unfitted.any():
            deviations = _relative_deviations(misfit.run)
            if is_outlier.sum() > _FEW_OUTLIERS:
                is_outlier &= deviations > _OUTLYING
            is_outlier |= is_unfitted & _are_gross(deviations)
        found.append(np.flatnonzero(is_outlier))
    return found if any(map(len, found)) else []


def _modelled_outliers(fit: _Fit) -> list[_Integers]:
    """Return the outliers that show once the briefest terms of a fit are removed, as `_outliers` does.

    A few such terms can fit a spike near an end of the record exactly.
    """
    snapshots = len(fit.problem.longest.t)
    brief = [j for j in fit.terms.free if abs(fit.terms[j].alpha.real) * _BRIEF > snapshots]
    return _outliers(fit.problem.fit(fit.terms.exchanged(brief))) if brief else []


def _has_lone_outliers(fit: _Fit) -> bool:
    """Whether a fit has outliers, in too few separate bursts to be a periodic signal."""
    bursts = [int(np.sum(np.diff(own, prepend=-2) > 1)) for own in _outliers(fit)]
    return 0 < sum(bursts) < _FEWEST_REPEATS


# Noise ======================================================================================================
# One estimate of the noise, `_Noise`, is made from a fit's misfit. It decides which terms are significant,
# how sure they are, and how long the blocks of `resample` are. It starts from white noise of one size, and
# departs from that only where a test says so: the variance may have a *profile* in time, and the spectrum a
# colour. A term is then judged against the noise where it lives: under its own envelope, and near its own
# frequency. The fit itself stays least squares.

# Is it white? -----------------------------------------------------------------------------------------------

_MIN_STRETCH = 4  # fewest samples or bins that can show a level of power, or a frequency
_MAX_STRETCHES = 64  # most equal stretches of a record or spectrum that are all tested for excess power
_EXCESS_POWER = 3.6  # threshold in standard deviations, which white noise exceeds in about 1% of records
_VARIANCE_WINDOW = 17  # samples: enough for a variance, and few enough to follow a fast decay
_LEAST_VARIANCE = 1e-2  # floor on local / mean variance; less would magnify the model's own small errors


@dataclass
class _Misfit:
    """The weighted residual of a fit on one run, as real or complex time series."""

    run: _Run
    series: _Array  # channels x times
    variance_profile: Any = 1.0  # noise variance at each time, relative to its mean over all runs

    @property
    def real_values(self) -> int:
        """The number of real values in one channel: one per snapshot, or two for complex data."""
        return self.run.H.shape[1]

    @functools.cached_property
    def innovations(self) -> _Floats:
        """The squared one-step prediction error of an AR(1) model at each time, averaged over channels."""
        return _innovations(self.series)


def _misfits_of(fit: _Fit) -> list[_Misfit]:
    """Return the fit's weighted residual on each run, as a `_Misfit` of real or complex time series."""
    pairs = zip(fit.problem.runs, fit.misfits(), strict=True)
    return [_Misfit(run, run.series(P)) for run, P in pairs]


def _independent_channels(parts: list[_Array]) -> float:
    """Estimate the effective number of independent channels, trace(C)^2 / trace(C^2) (Satterthwaite).

    C is the covariance of the rows of all `parts`, which are independent channels x samples arrays. The
    estimate of trace(C^2) uses only products of different columns, and so is unbiased. The result lies
    between 1 and the number of rows.
    """
    rows = sum(map(len, parts))
    if rows == 1:
        return 1.0
    trace = square = 0.0
    for part in parts:
        m = part.shape[1]
        power = _power(part)
        gram = _short_gram(part)
        trace += power.sum() / m
        square += (_squared_norm(gram) - _squared_norm(power)) / (m * (m - 1) + _TINY)
    share = square / (trace**2 + _TINY)
    return 1 / min(max(share, 1 / rows), 1)


@_kernel
def _has_excess_power(power: _Floats, freedom: float, retained: float) -> bool:
    """Whether any stretch of `power` holds significantly more than its share of the total (chi-squared test).

    The stretches are the halves, quarters and so on; beyond `_MAX_STRETCHES`, only the two at the ends. The
    total has `freedom` degrees of freedom, and is divided by `retained`, the share of the noise that the fit
    has left. The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty, PNAS 17, 1931).
    """
    length = len(power)
    whole = power.sum() / retained
    count = 2
    while length // count >= _MIN_STRETCH:
        for k in range(0, count, 1 if count <= _MAX_STRETCHES else count - 1):
            stretch = power[length * k // count : length * (k + 1) // count]
            share = len(stretch) / length
            variance = 2 / (9 * freedom * share)
            highest_root = 1 - variance + _EXCESS_POWER * math.sqrt(variance * (1 - share))
            if stretch.sum() > share * whole * highest_root**3.0:
                return True
        count *= 2
    return False


def _lag_correlation(series: _Array) -> complex:
    """Return the lag-1 autocorrelation, pooled over the rows, without subtracting a mean."""
    earlier = series[:, :-1].conj()
    lagged = np.einsum("pt,pt", earlier, series[:, 1:])
    return lagged / (_squared_norm(series) + _TINY)


def _whitened(rows: _Array, series: _Array) -> _Array:
    """Apply to `rows` the AR(1) whitening filter estimated from `series` (the Prais-Winsten transform).

    With rho the lag-1 autocorrelation of `series`, sample i becomes rows[:, i] - rho rows[:, i - 1], and the
    first sample is multiplied by sqrt(1 - |rho|^2).
    """
    slope = _lag_correlation(series)
    white = rows.copy()
    white[:, 1:] -= slope * rows[:, :-1]
    white[:, 0] *= math.sqrt(1 - abs(slope) ** 2)
    return white


def _innovations(series: _Array) -> _Floats:
    """Return the squared one-step prediction error of an AR(1) model at each time, averaged over the rows."""
    power = _power(series)
    lagged = np.einsum("pt,pt->t", series[:, :-1].conj(), series[:, 1:])
    rho = lagged.sum() / (power.sum() + _TINY)
    carried = abs(rho) ** 2 * power
    cross = (rho.conjugate() * lagged).real
    errors = power - carried  # only the first entry stays so, as it has no predecessor
    errors[1:] = power[1:] + carried[:-1] - 2 * cross  # |x[i] - rho x[i - 1]|^2
    return np.maximum(errors, _EPS * power) / len(series)


def _moving_average(values: _Floats, window: int) -> _Floats:
    """Return the centred moving average over `window` values along the last axis, mirrored at its ends."""
    return scipy.ndimage.convolve1d(values, np.full(window, 1 / window))


# Its spectrum -----------------------------------------------------------------------------------------------

_LOCAL_BINS = 32  # number of periodogram bins from which the noise level near a term is estimated
_NEARBY_PEAKS = 25  # width, in peaks or bins, of the running median that gives a spectrum's background
_LEAST_LINE_WIDTH = 0.02  # half width in bins of an undamped line, which so gets the level of its own bin
_NEAREST_BINS = 6  # a level is at least half the mean of this many nearest bins, in case no shape fits
_MAX_LOCAL_CHANNELS = 8  # cap on independent channels: more would overstate a local level's precision
_HUMP_EXTENT = 4  # a hump in the spectrum is near its top over this many of its widths
_LINE_CYCLES = 3  # a term with fewer cycles in the record is no spectral line, and may be red noise
_MAX_EMPTIED = 4  # most bins that a row of a damped term empties; a wider line takes little from each
_STUDENT = 2.5  # a variance times 1 + this / degrees of freedom gives about Student's 95% interval
_LONG_GAP = 8  # in median steps: the part of a gap beyond this adds no usable frequency resolution

# The shapes that a spectrum may have near a term are floor + (1 + (distance / width)^2)^-steepness, in bins.
# Distances count from zero frequency, or for a hump from the term. A hump is rare at any one place, and none
# is as narrow as a line, which it would swallow. Each shape has its prior probability first.
_PRIORS, _WIDTHS, _FLOORS, _STEEPNESSES, _IS_HUMP = np.transpose(
    [
        (0.4, 1, 0, 0, False),  # flat
        (0.1, 0.125, 0, 0.5, False),  # pink
        *((0.5 / 28, 2**k, floor, 1, False) for k in range(-1, 6) for floor in (0, 0.01, 0.1, 1)),  # red
        *((0.005 / 8, 2**k, floor, 1, True) for k in range(4) for floor in (0, 0.01 * 3**k)),
    ]
)


class _Level(NamedTuple):
    """An estimate of the noise variance at a term, per real value and summed over the channels.

    It is a mixture over the shapes that the noise spectrum may have.
    """

    variances: _Floats  # one for each shape that the spectrum may have
    probabilities: _Floats  # posterior probability of each shape
    extents: _Floats  # for each shape, the share of the band over which its variance applies
    channels: float  # effective number of independent channels
    freedom: float  # degrees of freedom of the estimate

    @property
    def mean(self) -> float:
        """One variance for all spectral shapes: the squared probability-weighted mean standard deviation.

        Averaging standard deviations keeps an unlikely, steep shape from dominating.
        """
        return float(np.sqrt(self.variances) @ self.probabilities) ** 2

    def f_test(self, gain: float, rows: int, parameters: int, trials: float) -> float:
        """Return the F test's p-value for a fall in cost `gain` from more `rows` of Phi and `parameters`.

        For each shape of the spectrum it is multiplied by the number of `trials` that the shape covers
        (Bonferroni), and then averaged over the shapes.
        """
        misfit = self.freedom * self.variances / self.channels
        left = misfit / (misfit + gain + _TINY)
        added_freedom = rows * self.channels + parameters
        tails = scipy.special.betainc(self.freedom / 2, added_freedom / 2, left)
        tails *= np.maximum(trials * self.extents, 1)
        return float(np.minimum(tails, 1) @ self.probabilities)


def _cycles(alpha: complex) -> float:
    """Return (|Im alpha| - |Re alpha|) / (2 pi): the bins from zero to the near edge of a spectral line."""
    return (abs(alpha.imag) - abs(alpha.real)) / math.tau


def _independent_grid(problem: _Problem, terms: _Terms) -> _Grid:
    """Return the periodogram's frequency grid, spaced by about one bin so that its noise is independent.

    It reaches the Nyquist frequency or, for uneven times, also beyond the terms' frequencies. Long gaps do
    not count towards the resolution. Negative frequencies are included unless the model is paired.
    """
    clock = problem.longest.clock
    m = len(clock.t)
    natural = max(map(_Run.highest_frequency, problem.runs))
    if clock.step:
        spacing = math.tau / (m * clock.step)
        top = max(m // 2, int(natural / spacing))  # another run may have a shorter step
    else:
        gaps = np.diff(np.unique(clock.t))
        covered = np.minimum(gaps, _LONG_GAP * np.median(gaps)).sum()
        spacing = math.tau / covered

        fitted = abs(terms.alpha.imag).max(initial=0) + _LOCAL_BINS * spacing
        highest = min(max(natural, fitted), problem.nyquist)
        top = int(min(highest / spacing, _MAX_CROWDING * m))
    return _Grid(spacing, 0 if problem.paired else -top, top + 1)


class _Periodogram:
    """The Fourier transform of each channel of a fit's misfit, from which local noise levels are estimated.

    A `place` is a fractional index into its frequency grid.
    """

    def __init__(self, problem: _Problem, terms: _Terms, misfits: Sequence[_Misfit]) -> None:
        self.terms = terms
        self.nyquist = problem.nyquist
        self.grid = _independent_grid(problem, terms)

        parts = []
        for misfit in misfits:
            part = _fourier(misfit.series, misfit.run.t, misfit.run.clock.step, self.grid)
            parts.append(part * misfit.real_values**-0.5)
        self.transform = np.concatenate(parts)
        self.power = _power(self.transform)  # its expectation is the level

    def place(self, alpha: complex) -> float:
        """Return the fractional grid index of the frequency Im alpha, aliased and clipped to the grid."""
        omega = math.remainder(alpha.imag, 2 * self.nyquist)
        if self.terms.paired:
            omega = abs(omega)
        place = omega / self.grid.spacing - self.grid.first
        return min(max(place, 0), len(self.power) - 1)

    def half_width(self, rate: float) -> float:
        """Return the half width in bins of the spectral line of exp(rate t), as its wings show it.

        The end of the record cuts a slow exponential short, which lowers the wings by tanh(|rate| / 2).
        """
        return rate * math.tanh(rate / 2) / self.grid.spacing + _LEAST_LINE_WIDTH

    @functools.cached_property
    def untouched(self) -> _Integers:
        """The indices of the bins whose noise the fit has not absorbed, or of all bins if too few are left.

        A term absorbs its nearest bins: one for each of its rows of Phi, or a few if its line is wide.
        """
        is_free = np.ones(len(self.power), bool)
        for term in self.terms:
            count = term.width * term.multiplicity
            if _cycles(term.alpha) > 0:
                count = round(count * min(1 + self.half_width(term.alpha.real), _MAX_EMPTIED))
            is_free[_nearest(np.flatnonzero(is_free), self.place(term.alpha), count)] = False
        if np.count_nonzero(is_free) < _MIN_STRETCH:
            return np.arange(len(is_free))
        return np.flatnonzero(is_free)

    @functools.cached_property
    def background(self) -> _Floats:
        """A running median of the power in the bins not absorbed by the fit; it ignores narrow lines."""
        power = self.power[self.untouched]
        return scipy.ndimage.median_filter(power, min(_NEARBY_PEAKS, len(power)))

    def line_shape(self, alpha: complex) -> _Floats:
        """Return the share of a term's energy in each bin: a Lorentzian, mirrored for real data."""
        edges = np.arange(len(self.power) + 1).clip(0.5) - 0.5
        place = self.place(alpha)
        width = self.half_width(alpha.real)
        below = np.arctan((edges - place) / width)
        if self.terms.paired:
            below += np.arctan((edges + place) / width)
        return np.diff(below) / (below[-1] - below[0])

    def power_beside(self, power: _Floats, place: float) -> float:
        """Estimate the noise power per bin from the `_NEAREST_BINS` bins of `power` around the index `place`.

        Their sum is divided by the number of bins that the fit has not absorbed, and enlarged for its few
        degrees of freedom. These bins most affect a line that wanders or has unresolved neighbours.
        """
        first = max(round(place - _NEAREST_BINS / 2 + 0.5), 0)
        stop = first + _NEAREST_BINS
        left = float(_NEAREST_BINS)
        for term in self.terms:
            if first <= self.place(term.alpha) < stop:
                unknowns = term.width * (term.multiplicity + 1 / len(self.transform))  # to a channel
                left -= unknowns / 2 / (1 + self.half_width(term.alpha.real))
        left = max(left, 2)
        mean = float(power[first:stop].sum()) / left
        return mean * (1 + _STUDENT / (2 * left))

    def level(self, alpha: complex, mode: _Complexes | None = None) -> _Level:
        """Estimate the noise variance under the spectral line of `alpha`, in all channels or along `mode`.

        Each candidate shape of the spectrum is scaled to the nearest bins that the fit has not absorbed, and
        gets a posterior probability from Whittle's likelihood. The variance is the spectrum averaged over the
        line's Lorentzian, using the shape near the line and the periodogram itself further away.
        """
        place = self.place(alpha)
        bins = _nearest(self.untouched, place, _LOCAL_BINS)
        if mode is None:
            power = self.power
            channels = min(_independent_channels([self.transform[:, bins]]), _MAX_LOCAL_CHANNELS)
        else:
            is_mirrored = self.terms.paired and alpha.imag < 0  # the grid holds positive frequencies only
            power = _power((mode if is_mirrored else mode.conj())[None] @ self.transform)
            channels = 1.0

        start = min(bins[0], int(place))
        stop = max(bins[-1], math.ceil(place)) + 1
        centres = np.where(_IS_HUMP, place, -self.grid.first)
        distances = (np.arange(start, stop)[:, None] - centres) / _WIDTHS
        curves = _FLOORS + (1 + distances**2) ** -_STEEPNESSES
        at_bins = curves[bins - start]
        scales = power[bins] @ (1 / at_bins) / len(bins) + _TINY
        deviances = len(bins) * np.log(scales)
        deviances += np.log(at_bins).sum(axis=0)
        evidence = _PRIORS * np.exp(channels * (deviances.min() - deviances))

        shares = self.line_shape(alpha)
        within = shares[start:stop]
        least = power[_nearest(bins, place, _NEAREST_BINS)].mean() / 2
        if mode is not None and _cycles(alpha) > _LINE_CYCLES:
            least = max(least, self.power_beside(power, place))
        beyond = shares[:start] @ power[:start]
        beyond += shares[stop:] @ power[stop:]
        values = np.maximum(scales * (within @ curves), least * within.sum()) + beyond

        hump_extents = np.minimum(_HUMP_EXTENT * _WIDTHS / len(power), 1)
        probabilities = evidence / evidence.sum()
        extents = np.where(_IS_HUMP, hump_extents, 1)
        return _Level(values, probabilities, extents, channels, 2 * len(bins) * channels)


def _nearest(bins: _Integers, place: float, count: int) -> _Integers:
    """Return the `count` values of the sorted `bins` that are nearest to `place`, in increasing order."""
    middle = int(bins.searchsorted(place))
    nearby = bins[max(middle - count, 0) : middle + count]
    by_distance = np.argsort(abs(nearby - place))
    return np.sort(nearby[by_distance[:count]])


# The estimate, and the test of a term -----------------------------------------------------------------------

_FALSE_ALARM = 1e-3  # probability that noise alone adds a term; on under 32 values it is 1 / values^2
_DISTINCT_RATES = 20  # real exponentials that a long record tells apart: each counts as one more test
_MIN_SAMPLES = 40  # fewest snapshots on which the noise is tested; a shorter record is assumed white
_LEAST_RETAINED = 0.2  # share of the degrees of freedom that a misfit needs for its noise to be tested
_OVERDISPERSED = 1.5  # measured / Poisson variance above which the noise is estimated from the misfit
_SIGNIFICANT = 3  # threshold in standard errors, for a quantity that no search has selected
_SLOW = 2.0  # a rate or angular frequency below this hardly bends a term within the record
_FEW_SAMPLES = 10  # a term that lasts only this many samples has an uncertain frequency
_KEPT_POINTS = 500  # most points of a smooth curve that a result stores


class _Noise:
    """The noise as estimated from a fit's misfit (variance, change in time, colour), and tests against it."""

    def __init__(self, fit: _Fit, misfits: list[_Misfit], dropped: float = 0.0) -> None:
        """Test `misfits`, those of the fit or their projections. `dropped` is energy that the cost omits."""
        self.floor = fit.floor
        self.problem = problem = fit.problem
        self.terms = fit.terms
        self.cost = fit.cost
        self.freedom = fit.freedom
        self.value_count = sum(run.value_count for run in problem.runs)
        self.channels = problem.channels
        self.retained = max(self.freedom / self.value_count, _EPS)  # the share of the noise that is left
        measured = (fit.cost + dropped) / self.freedom if self.freedom > 0 else math.inf
        self.variance = max(measured, problem.known_variance)  # of one real value, if all are alike

        self.misfits = misfits
        self.snapshots = sum(len(run.t) for run in problem.runs) / len(problem.runs)
        independent = _independent_channels([misfit.series for misfit in self.misfits])
        self.independent_channels = min(independent, self.channels)

        self.is_exact = fit.is_exact
        is_expected = measured < _OVERDISPERSED * problem.known_variance
        self.is_assumed = problem.options.noise == "white" or is_expected or self.is_exact
        has_enough = self.snapshots >= _MIN_SAMPLES and self.retained > _LEAST_RETAINED
        self.is_tested = has_enough and not self.is_assumed
        self.is_steady = True
        self.is_coloured = False
        if self.is_tested:
            self._test()
        self.is_white = self.is_tested and self.is_steady and not self.is_coloured

    def _test(self) -> None:
        """Test the misfit for a changing variance and then, with that divided out, for a coloured spectrum.

        Set `is_steady`, `is_coloured` and, if the variance changes, each misfit's `variance_profile`.
        """
        channels = max(self.independent_channels / len(self.misfits), 1.0)  # of an average run
        freedoms = [channels * misfit.real_values for misfit in self.misfits]
        powers = [misfit.innovations for misfit in self.misfits]
        pooled = np.concatenate(powers)
        self.is_steady = not _has_excess_power(pooled, sum(freedoms), self.retained)

        for misfit, power, freedom in zip(self.misfits, powers, freedoms, strict=True):
            if not self.is_steady:
                variance = _moving_average(power, _VARIANCE_WINDOW) / pooled.mean()
                bounded = np.maximum(variance, _LEAST_VARIANCE)
                freedom *= max(np.mean(variance / bounded), 1 / len(power))  # quieter snapshots tell nothing
                misfit.variance_profile = bounded
            self.is_coloured |= _has_excess_power(self._standardized_power(misfit), freedom, self.retained)

    def _standardized_power(self, misfit: _Misfit) -> _Floats:
        """Divide a misfit by its local standard deviation; return its periodogram, summed over channels.

        The samples are treated as evenly spaced, so that any uncorrelated noise gives a flat spectrum.
        """
        if misfit.run.clock.step and self.is_steady and len(self.misfits) == 1:
            return self.periodogram.power
        steady = misfit.series / np.sqrt(misfit.variance_profile)
        if self.problem.paired:
            return _power(np.fft.rfft(steady))
        return np.fft.fftshift(_power(np.fft.fft(steady)))

    @functools.cached_property
    def periodogram(self) -> _Periodogram:
        """The periodogram of the misfits of all runs."""
        return _Periodogram(self.problem, self.terms, self.misfits)

    @functools.cached_property
    def memory(self) -> float:
        """The correlation time of the noise in snapshots, for the run where it is longest; 0 unless coloured.

        It is the larger of the sum of the squared autocorrelations, and |rho| / (1 - |rho|) for the lag-1
        rho.
        """
        longest = 0.0
        for misfit in self.misfits if self.is_coloured else []:
            power = self._standardized_power(misfit)
            square = power[1:] * power[:-1]  # the two factors have independent errors
            by_spectrum = square.mean() / power.mean() ** 2
            carried = abs(_lag_correlation(misfit.series))  # which also sees a peak of a single bin
            longest = max(longest, by_spectrum, carried / (1 - carried))
        return longest

    @functools.cached_property
    def pooled(self) -> _Level:
        """The noise level if the noise is white: one variance for all times and frequencies.

        The effective number of channels is at most total / largest, the trace of the channels' covariance
        over its top eigenvalue. The 2-norm of m samples of noise is about sqrt(m largest) + sqrt(total).
        """
        total = self.variance * self.channels
        channels = self.independent_channels
        for misfit in self.misfits if channels > 2 else []:
            strongest = _truncated_svd(misfit.series, 1, rough=True).s[0]
            excess = max(strongest - math.sqrt(total), 0)
            largest = excess**2 / (misfit.real_values * self.retained)
            channels = max(min(channels, total / (largest + _TINY)), 1)
        certain = np.ones(1)
        return _Level(total * certain, certain, certain, channels, self.freedom * channels / self.channels)

    def local_variance(self, rate: float) -> tuple[float, float]:
        """Return (relative noise variance under the envelope exp(rate t), effective number of samples in it).

        The variance profile is averaged over time, with the squared envelope as the weight.
        """
        energy = total = square = 0.0
        for misfit in self.misfits:
            envelope = misfit.run.envelope(rate)
            met = envelope**2 * misfit.variance_profile
            energy += _squared_norm(envelope)
            total += met.sum()
            square += _squared_norm(met)
        samples = total**2 / (square + _TINY)
        return total / (energy + _TINY), samples + _VARIANCE_WINDOW / 2

    def level(self, alpha: complex) -> _Level:
        """Estimate the noise variance that a term with eigenvalue `alpha` is tested against.

        It is taken near the term's frequency if the noise is coloured, and under its envelope if the variance
        changes in time. A growing term may have fitted a burst, so it gets the variance of the loudest
        stretch.
        """
        level = self.periodogram.level(alpha) if self.is_coloured else self.pooled
        if self.is_steady:
            return level
        variance, samples = self.local_variance(alpha.real)
        if alpha.real > _DECISIVE_RATE:  # it may have taken in a burst, as loud as any other
            lifetime = math.ceil(self.snapshots / alpha.real)
            variance = max(
                scipy.ndimage.uniform_filter1d(own.variance_profile, lifetime).max() for own in self.misfits
            )
        channels = min(level.channels, _MAX_LOCAL_CHANNELS)
        freedom = channels * min(level.freedom / level.channels, samples)
        return level._replace(variances=level.variances * variance, channels=channels, freedom=freedom)

    @property
    def false_alarm(self) -> float:
        """The significance level of a test: the larger of `_FALSE_ALARM` and 1 / (data values)^2."""
        return max(_FALSE_ALARM, 1 / self.value_count**2)

    def trials(self, width: int) -> float:
        """Return the Bonferroni factor: the number of distinct real terms (width 1) or waves (2) searched."""
        count = min(_DISTINCT_RATES, self.value_count / 2)
        if width == 2:
            low, high = self.problem.scanned_band
            signs = 1 if self.problem.paired else 2
            count += 2 * signs * (high - low)  # a dozen to a bin, as the rate is free too
        return count

    def price(self, terms: _Terms) -> float:
        """Return the penalty for having searched for the free terms, in units of twice the log-likelihood.

        Each of the n terms pays the chi-squared value that a search of white noise exceeds with probability
        `_PROMISING`. 2 log n! is subtracted, as the order of the terms does not matter.
        """
        price = -2 * math.lgamma(len(terms.free) + 1)  # all their orders are the same model
        for j in terms.free:
            width = terms[j].width
            price += scipy.special.chdtri(2 * width, _PROMISING / self.trials(width))
        return price

    def f_test(self, alpha: complex, gain: float, rows: int, parameters: int, trials: float = 1) -> float:
        """Return the F test's p-value for a fall in cost `gain` from more `rows` of Phi and `parameters`.

        The noise level is taken at `alpha`, and the gain is the best of `trials`. The p-value is 1 if the
        gain is rounding error or no degree of freedom is left, and otherwise 0 if the cost is rounding error.
        """
        if gain <= self.floor or self.freedom <= 0:
            return 1.0
        if self.cost <= self.floor:
            return 0.0
        return self.level(alpha).f_test(gain, rows, parameters, trials)

    def p_value(self, term: _Term, gain: float) -> float:
        """Return the p-value of a term's gain, times the number of terms searched (Bonferroni).

        The gain is first multiplied by exp(-2 |Re alpha| step), to discount the snapshot at the end where the
        term is largest, which may be an outlier.
        """
        t = self.problem.runs[0].t
        rate = term.alpha.real
        step = t[-1] - t[t.searchsorted(t[-1]) - 1] if rate > 0 else t[t.searchsorted(0, "right")]
        gain *= math.exp(-2 * abs(rate) * step)
        return self.f_test(term.alpha, gain, term.width, term.width, self.trials(term.width))

    def is_significant(self, term: _Term, gain: float) -> bool:
        """Whether the Bonferroni-adjusted p-value of a term's gain is below the significance level."""
        return self.p_value(term, gain) < self.false_alarm

    def insignificant(self, worths: _Floats) -> list[int]:
        """Return the indices of the terms not significant at `worths`, except the problem's fixed terms."""
        tested = [(j, term) for j, term in enumerate(self.terms) if term not in self.problem.fixed]
        return [j for j, term in tested if not self.is_significant(term, worths[j])]


# The likelihood of a misfit ---------------------------------------------------------------------------------

_ORDERS = 0, 1, 2, 4, 8  # orders of the autoregressions that are tried as models of the noise
_ORDER_PRICE = 4  # penalty per autoregressive coefficient, in twice the log-likelihood: double Akaike's
_PROFILE_PRICE = 2.5  # penalty per window of a variance profile, which is fitted to the same misfit
_SAMPLES_PER_ORDER = 16  # fewest samples for each coefficient of an autoregression
_PROMISING = 0.03  # probability that a search of white noise gains more than a term's penalty


def _autoregressions(series: _Array, order: int) -> Iterator[tuple[int, _Floats, _Floats]]:
    """Fit autoregressions to each row by Burg's method, and yield (p, one-step errors, their variances).

    There is one result for each order p in `_ORDERS` up to `order`; its arrays are overwritten by the next.
    The variances are relative to the innovation variance, and exceed 1 at the first p samples.
    """
    forward = series.copy()
    backward = series.copy()
    variances = np.ones(series.shape)
    yield 0, forward, variances
    for p in range(1, order + 1):
        f = forward[:, p:].copy()
        b = backward[:, p - 1 : -1].copy()
        overlap = np.einsum("pt,pt->p", b.conj(), f)
        energy = _power(f.T) + _power(b.T) + _TINY
        k = 2 * (overlap / energy)[:, None]
        forward[:, p:] = f - k * b
        backward[:, p:] = b - k.conj() * f
        variances[:, :p] /= 1 - abs(k) ** 2 + _RIDGE
        if p in _ORDERS:
            yield p, forward, variances


def _ornstein_uhlenbeck_errors(series: _Array, t: _Floats) -> Iterator[tuple[int, _Floats, _Floats]]:
    """Yield (1, one-step errors, their relative variances) of Ornstein-Uhlenbeck models at uneven times t.

    The 1 is the model's order. The correlation times tried are 1/2, 1/4, ..., down to about the mean step.
    """
    gaps = np.diff(t, prepend=-np.inf)
    for memory in 0.5 ** np.arange(1, math.log2(len(t))):
        kept = np.exp(-gaps / memory)
        errors = series - kept * np.roll(series, 1, axis=1)
        yield 1, errors, 1 - kept**2 + _RIDGE


def _deviances(series: _Array, t: _Floats, is_even: bool, floor: float, rows: int) -> tuple[_Floats, _Floats]:
    """Score each row as Gaussian noise; return (deviances, innovation variances per real value), one per row.

    A deviance is minus twice the log-likelihood, plus penalties and up to a constant, under the best of
    several autoregressions. `series` holds the misfits of one fit above those of its rival. Corresponding
    rows get the same floor on their variance, so that neither gains from a stretch that is silent in both.
    The variance may change with time at orders 0 and 1 only, as a resonance that could fade would absorb a
    damped wave. It is then averaged over twice the number of samples that `rows` rows of Phi could fit
    exactly.
    """
    m = len(t)
    parts = 2 if series.dtype == complex else 1
    window = min(max(_VARIANCE_WINDOW, 2 * rows // parts), m // 2 + 1)
    order = min(_ORDERS[-1] // parts if is_even else 1, m // _SAMPLES_PER_ORDER)
    noises = _autoregressions(series, order)
    if order and not is_even:
        noises = itertools.chain(noises, _ornstein_uhlenbeck_errors(series, t))

    deviances, levels = [], []
    for p, errors, variances in noises:
        power = abs(errors) ** 2 / variances
        level = power.mean(axis=1) + floor
        least = _LEAST_VARIANCE * np.tile(level.reshape(2, -1).mean(axis=0), 2)
        misfit = m * np.log(level + least)
        if p <= 1:
            variance = _moving_average(power, window) + least[:, None]
            price = _PROFILE_PRICE * m / window / parts
            misfit = np.minimum(misfit, np.log(variance).sum(axis=1) + price)
        misfit += np.log(variances).sum(axis=-1)
        deviances.append(parts * (misfit + _ORDER_PRICE * p))
        levels.append(level / parts)
    return np.min(deviances, axis=0), np.choose(np.argmin(deviances, axis=0), levels)


def _interpolated_misfit(run: _Run, misfit: _Floats) -> _Array:
    """Return a run's misfit as time series with its holes interpolated, as a jump to 0 would look loud."""
    return run.series(_interpolated(misfit, run.roots > 0, run.t))


def _gls_residual(run: _Run, terms: _Terms, B: _Floats) -> _Array:
    """Return a run's misfit, as time series, after one Gauss-Newton step of generalized least squares.

    The noise is modelled as AR(1) with a variance that changes in time. Ordinary least squares lets a drift
    or a noisy stretch bias all terms. A false term that absorbs it makes the others more accurate, and
    without this step would seem likely for that reason alone.
    """
    series = _interpolated_misfit(run, run.misfit(run.model(terms, B)))
    rows = run.rows(terms.alpha, terms.layout, orders=2)
    rows = run.series(rows[:: 2 - run.is_real] * run.roots.max(axis=0))

    variance = _moving_average(_innovations(series), _VARIANCE_WINDOW) + _TINY
    scales = np.sqrt(variance / variance.max() + _EPS)
    white = _whitened(series, series) / scales
    white_rows = _whitened(rows, series) / scales
    overlaps = white_rows @ white.conj().T
    step = _solve(_gram(white_rows), overlaps)
    return _interpolated_misfit(run, _side_by_side(series - step.conj().T @ rows, run.is_real))


def _log_likelihood_ratio(new: _Fit, old: _Fit) -> float:
    """Return twice the log-likelihood ratio of the larger fit `new` to `old`, less penalties for added terms.

    The misfits are compared along the leading singular vectors of their difference, each with its own noise
    model (`_deviances`). A term is penalized for the search that found it, and for the digits of each
    coefficient. The misfit of `old` is first improved by generalized least squares (`_gls_residual`).
    """
    problem = new.problem
    rows = max(new.terms.rows - old.terms.rows, 1)
    channels = sum(len(run.H) for run in problem.runs)
    lead = -rows * (channels - 1.0)  # what its modes gain from noise
    for (run, smaller), (_, larger) in zip(old.parts, new.parts, strict=True):
        before = _gls_residual(run, old.terms, smaller)
        after = _interpolated_misfit(run, run.misfit(run.model(new.terms, larger)))
        m = after.shape[1]

        count = min(rows, len(after), m)
        directions = _truncated_svd(before - after, count, rough=True).U.conj().T
        before = directions @ before
        after = directions @ after
        after *= math.sqrt(old.noise.retained / new.noise.retained)

        floor = max(new.floor, _NEARLY_EXACT) / run.value_count
        places = run.clock.nyquist * run.t[-1] / math.pi
        has_few_gaps = places < (1 + _SAME_STEP) * m  # the mean step is the lattice's
        both = np.vstack([before, after])
        deviances, variances = _deviances(both, run.t / run.t[-1], has_few_gaps, floor, rows)
        gains = np.maximum(_power(before.T) - _power(after.T), 0)
        digits = np.log1p(gains / rows / variances[count:])
        gained = deviances[:count] - deviances[count:]
        by_step = old.terms.rows * (1 - 1 / channels)  # what `_gls_residual` gains from noise
        lead += np.sum(gained + by_step - rows * digits)

    return lead + new.noise.price(old.terms) - new.noise.price(new.terms)


class _Spectrum(NamedTuple):
    """The spectrum of a fit's residual, for `DMD.plot`. Frequencies are in cycles per unit of time."""

    frequencies: _Floats
    power: _Floats  # the periodogram, averaged over groups of adjacent bins
    level: _Floats  # the estimated noise level at each frequency
    line_frequencies: _Floats  # of the fitted terms
    line_power: _Floats  # each term's worth per row of Phi, in the units of `power`


def _plotted_spectrum(noise: _Noise, worths: _Floats) -> _Spectrum:
    """Return the misfit's periodogram, its noise level and the terms' worths by frequency, for `DMD.plot`."""
    periodogram = noise.periodogram
    width = math.ceil(len(periodogram.power) / _KEPT_POINTS)
    count = len(periodogram.power) // width
    bands = periodogram.power[: count * width].reshape(count, width)
    power = bands.dot(np.full(width, 1 / width))
    places = np.arange((width - 1) / 2, count * width, width)

    if noise.is_coloured:
        median_over_mean = (1 - 1 / (9 * noise.independent_channels)) ** 3  # of a chi-squared variable
        smoothed = _moving_average(periodogram.background, width) / median_over_mean
        level = np.interp(places, periodogram.untouched, smoothed)
    else:
        level = np.full(count, power.sum() / count / noise.retained)

    one_cycle = math.tau * noise.problem.span
    frequencies = (places + periodogram.grid.first) * (periodogram.grid.spacing / one_cycle)
    lines = noise.terms.alpha.imag / one_cycle
    gains = worths / [term.width for term in noise.terms]
    return _Spectrum(frequencies, power, level, abs(lines) if noise.problem.paired else lines, gains)


# Standard errors --------------------------------------------------------------------------------------------
# To first order, noise N moves the parameters by inv(G1) times the gradient that N causes, and B by N Phi' W
# less what the moved parameters explain. Under white noise these two parts are independent.


def _inverse_curvature(x: _Floats, box: _Floats, kaufman: _Floats) -> _Floats:
    """Invert Kaufman's Gauss-Newton matrix in the parameters x that are strictly within the bounds `box`.

    The rows and columns of the other parameters are 0. The arguments may be for one fit or a stack of fits.
    """
    low, high = box.swapaxes(0, -2)
    is_off = (low < x) & (x < high)
    curvatures = kaufman.diagonal(0, -1, -2)
    scales = is_off / np.sqrt(curvatures + _TINY)
    scales = scales[..., None] * scales[..., None, :]
    unit_diagonal = np.where(np.eye(x.shape[-1]), 1 + _RIDGE, kaufman * scales)
    return np.linalg.inv(unit_diagonal) * scales


def _is_on_given_bound(problem: _Problem, x: _Floats) -> _Booleans:
    """Whether each parameter in x, of one fit or a stack, equals a user's bound on growth or frequency."""
    slowest, fastest = (rate * problem.span for rate in problem.options.growth)
    lowest, highest = problem.band
    is_held = (x == slowest) | (x == fastest)
    omega = abs(x[..., 1::2])
    is_held[..., 1::2] = (omega == highest) | (omega == (lowest or highest))
    return is_held


def _eigenvalue_errors(
    problem: _Problem, x: _Floats, box: _Floats, covariance: _Floats, energies: _Floats
) -> _Complexes:
    """Return the standard errors of each term's eigenvalue as se(Re) + i se(Im), in the user's units.

    An error is 0 if the parameter is fixed or on a bound that the user gave. It is infinite on an internal
    bound, if it spans all possible rates, or if the term is no larger than rounding errors. The arguments may
    be for one fit or a stack of fits.
    """
    low, high = box.swapaxes(0, -2)
    errors = np.sqrt(covariance.diagonal(0, -1, -2))
    is_known = (low < x) & (x < high) & (errors < abs(x) + _MAX_GROWTH)
    is_known &= energies.repeat(2, -1) > _AS_GOOD_AS_ZERO**2
    errors[~is_known] = np.inf

    errors[_is_on_given_bound(problem, x) | (low == high)] = 0
    return (errors / problem.span).view(complex)


def _amplitude_slopes(layout: _Layout, BB: _Floats, T: _Floats) -> _Floats:
    """Return the derivatives of |B[:, block]|^2 / 2 in the parameters, as a blocks x parameters matrix.

    BB is B'B and T is D pinv(Phi), for one fit or a stack. A link (j, d, k, c) changes B by -c B[:, j] T[d],
    apart from a part that vanishes with the misfit.
    """
    by_link = BB.take(layout.links[:, 0], -2)
    by_link *= T.take(layout.links[:, 1], -2)
    return -layout.by_parameter(layout.by_block(by_link).swapaxes(-1, -2))


def _amplitude_errors(
    layout: _Layout, projection: _Projection, variances: _Floats, covariance: _Floats, lead: float = 0.0
) -> _Floats:
    """Return the standard error of the amplitude |B[:, block]| of each block, for one fit or a stack of fits.

    It combines, to first order, the noise `variances` at each block and the `covariance` of the parameters.
    With a `lead`, it is the error of the amplitude at that long before the first time, scaled by the block's
    growth from then to the first time.
    """
    B, T, W = projection
    BB = B.swapaxes(-1, -2) @ B
    by_columns = layout.by_block(BB * W).swapaxes(-1, -2)
    direct = layout.by_block(by_columns).diagonal(0, -1, -2) * variances
    slopes = _amplitude_slopes(layout, BB, T)
    norms = layout.by_block(BB.diagonal(0, -1, -2))
    if lead:
        rates = 2 * layout.block_owners  # the parameter that is the growth rate of each block
        slopes[range(len(norms)), rates] -= lead * norms
    indirect = (slopes @ covariance * slopes).sum(axis=-1)
    squares = (direct + abs(indirect)) / norms
    return np.where(squares < 1 / _TINY, np.sqrt(squares), np.inf)


def _variance_inflation(fit: _Fit, profiles: list[Any]) -> tuple[_Floats, _Floats]:
    """Return variance inflation factors for noise whose size varies in time, as (parameters, amplitudes).

    Each factor is the sandwich variance under the runs' variance `profiles`, over that under constant
    variance. To first order an error is a sum of products B[:, j]' N f' of the noise N with influence
    functions f: a row of E for each link, and the rows of W Phi. The factors on amplitudes are valid for a
    single run only.
    """
    layout = fit.terms.layout
    columns = np.append(layout.links[:, 0], range(layout.rows))
    covariances = np.zeros((2, len(columns), len(columns)))  # of those products: as it is, and if steady
    for (run, B), profile in zip(fit.parts, profiles, strict=True):
        Q, E = np.split(run.basis(fit.terms, orders=2), 2)
        L = _orthonormalize(Q)
        _deflate(E, Q)
        duals = _back_substitute(Q.T.copy(), L).T
        influences = np.vstack([E[layout.links[:, 1]], duals])
        for covariance, variance in zip(covariances, [profile, 1], strict=True):
            weighted = run.split(influences) * np.sqrt(variance)
            in_time = _gram(weighted.reshape(len(columns), -1))
            covariance += _gram(B.T[columns]) * in_time

    links = len(layout.links)
    inverse = fit.inverse_curvature
    on_parameters = inverse @ layout.by_parameter(np.eye(len(columns), links)).T
    _, T, _ = fit.point.projections[-1]
    on_amplitudes = _amplitude_slopes(layout, _gram(B.T), T) @ on_parameters
    on_amplitudes[:, links:] = layout.by_block(np.eye(layout.rows)).T
    A = np.vstack([on_parameters, on_amplitudes])
    changing, steady = (A @ covariances * A).sum(axis=-1)
    factors = np.nan_to_num(abs(changing / steady), nan=1.0)
    return factors[: len(inverse)], factors[len(inverse) :]


def _scaled_covariance(covariance: _Floats, variances: Any) -> _Floats:
    """Return covariance[i, j] sqrt(variances[i] variances[j]), for one matrix or a stack.

    An entry that is 0 stays 0, even if its factor is infinite.
    """
    deviations = np.atleast_1d(np.sqrt(variances))
    scaled = covariance * deviations[..., None] * deviations[..., None, :]
    return np.where(covariance, scaled, 0)


# The diagnosis of a finished fit ============================================================================
# The noise that moves each term, on which the standard errors rest, and the tests behind `message`.

_LEAST_SIGNAL = 0.1  # share of a mode's squared norm that counts as signal, however loud the noise
_ASSUMED_NOISE = 0.1  # share of a channel's variance, if it has too few values to estimate its noise
_MAX_INFLATION = 1e3  # variance inflation factor above which a coefficient counts as undetermined
_RIVAL = 2 * math.log(100)  # rise in cost, in noise variances, that makes a fit 100 times less likely
_SMOOTH_LINE = 0.02  # share of a cluster's energy that one smooth line may miss; distinct lines beat, so more


@dataclass
class _ModeNoise:
    """The estimated noise along the modes of a fit, from which its standard errors follow.

    Noise orthogonal to the modes does not move the eigenvalues, to first order.
    """

    fit: _Fit  # the fit, under weights that all channels share
    noise: _Noise
    variances: _Floats  # of the noise along each term's mode and near its frequency, averaged over time
    colours: _Floats  # noise power of all channels near each term's frequency, over the spectrum's mean
    on_parameters: Any = 1.0  # variance inflation factors of the parameters, if the noise varies in time
    on_amplitudes: Any = 1.0  # variance inflation factors of the amplitudes, if the noise varies in time

    @functools.cached_property
    def squared_norms(self) -> list[_Floats]:
        """For each run, the squared norms of the blocks of B, above a row of estimates of them without noise.

        The noise in each channel but one adds its variance times the block's trace of W = inv(Phi Phi').
        """
        layout = self.fit.terms.layout
        levels = self.noise.variance * self.colours[layout.block_owners] * self.on_amplitudes
        norms = []
        for run, (B, _, W) in zip(self.fit.problem.runs, self.fit.point.projections, strict=True):
            squares = layout.by_block(_power(B))
            added = (run.channels - 1) * levels * layout.by_block(W.diagonal())
            norms.append(np.array([squares, np.fmax(squares - added, _LEAST_SIGNAL * squares)]))
        return norms


def _colours(fit: _Fit, misfits: list[_Misfit]) -> _Floats:
    """Return for each term the spectral power of the misfits near its frequency, over their mean power.

    The spectrum is estimated from eight random combinations of the channels.
    """
    rng = np.random.default_rng(0)
    sums = [_Misfit(x.run, rng.normal(size=(_MAX_LOCAL_CHANNELS, len(x.series))) @ x.series) for x in misfits]
    periodogram = _Periodogram(fit.problem, fit.terms, sums)
    return np.array([periodogram.level(term.alpha).mean for term in fit.terms]) / periodogram.power.mean()


def _noise_along_modes(fit: _Fit) -> _ModeNoise:
    """Return a `_ModeNoise`: the noise in the span of a fit's modes, and the variance that each term meets.

    That variance is along the term's mode. In coloured noise it is the spectral level near its frequency. In
    steady white noise it is the pooled one, unless the mode's own differs by three standard errors.
    """
    terms = fit.terms
    highest = terms.modes.block.searchsorted(terms.layout.last_blocks)
    whole = _misfits_of(fit)
    misfits = [_Misfit(misfit.run, misfit.series) for misfit in whole]
    by_run = []  # the mode of each term's highest power, in the channels of the run's misfit
    for (_, B), misfit in zip(fit.parts, misfits, strict=True):
        modes = terms.coefficients(B) * misfit.run.t[-1] ** terms.modes.power  # at their own size
        if 0 < terms.rank < len(B):
            basis = np.linalg.qr(B if terms.paired else modes)[0].conj().T
            misfit.series = basis @ misfit.series
            modes = basis @ modes
        by_run.append(modes.take(highest, 1))
    noise = _Noise(fit, misfits, fit.problem.dropped)
    flat = np.ones(len(terms))
    if noise.is_assumed or not terms or noise.freedom <= 0:
        return _ModeNoise(fit, noise, flat * noise.variance, flat)

    modes = np.concatenate(by_run)
    energies = _power(modes) + _TINY
    if noise.is_coloured:
        pairs = zip(terms, (modes / np.sqrt(energies)).T, strict=True)
        variances = np.array([noise.periodogram.level(term.alpha, mode).mean for term, mode in pairs])
        return _ModeNoise(fit, noise, variances, _colours(fit, whole) if noise.channels > 1 else flat)
    variances = np.zeros(len(terms))
    samples = 0.0
    for misfit, own in zip(misfits, by_run, strict=True):
        own_samples = misfit.real_values * noise.retained
        variances += abs(own.conj().T.dot(_gram(misfit.series)).dot(own).diagonal()) / energies / own_samples
        samples += own_samples
    if not noise.is_steady:
        under_envelopes = np.array([noise.local_variance(term.alpha.real)[1] for term in terms])
        return _ModeNoise(fit, noise, variances * (1 + _STUDENT / under_envelopes), flat)
    differs = abs(np.log(variances / noise.variance)) > _SIGNIFICANT * math.sqrt(2 / samples)
    return _ModeNoise(fit, noise, np.where(differs, variances, noise.variance), flat)


def _mode_noise_of(fit: _Fit) -> _ModeNoise:
    """Estimate the noise variance for each term of a fit, with inflation factors if it changes in time.

    The factors come from a sandwich estimator. In a short record, the size of the noise may be proportional
    to that of the data or to its square root, if that is likelier than a constant size.
    """
    likeliest = fit
    for exponent in 0.5, 1.0:
        if fit.is_exact or not (problem := _with_relative_errors(fit.problem, exponent)):
            break
        likeliest = min(likeliest, problem.fit(fit, *_RELAXED), key=_geometric_cost)
    errors = _noise_along_modes(likeliest)
    profiles = [misfit.variance_profile for misfit in errors.noise.misfits]
    if likeliest is not fit:
        profiles[0] = profiles[0] * (fit.problem.runs[0].profile / likeliest.problem.runs[0].profile) ** 2
    elif errors.noise.is_steady or not fit.terms:
        return errors
    on_parameters, on_amplitudes = _variance_inflation(fit, profiles)
    return replace(errors, fit=fit, on_parameters=on_parameters, on_amplitudes=on_amplitudes)


def _shrink_undetermined(run: _Run, terms: _Terms, B: _Floats) -> tuple[_Floats, _Floats]:
    """Shrink towards 0 the coefficients in B that missing data leave undetermined.

    Returns (the new B, the uncertainty of the squared norm of each of its blocks). A coefficient is
    undetermined if its standard error exceeds its typical size, which is that of the channels that observe
    the term, or more if its own channel varies more. That size is then the deviation of a Gaussian prior.
    """
    doubts = np.zeros(terms.rows)
    if run.is_shared:
        return B, terms.layout.by_block(doubts)
    Phi = run.rows(terms.alpha, terms.layout)
    seen = (run.roots > 0) @ (Phi**2).T / (_power(Phi.T) + _TINY)  # the share of each row's energy
    suspects = np.flatnonzero((seen < 0.5).any(axis=1) & seen.any(axis=1))
    if not len(suspects):
        return B, terms.layout.by_block(doubts)

    spreads = _channel_rms(run, run.misfit(run.medians())) ** 2
    squares = terms.layout.by_block((seen * B**2).sum(axis=0) / (seen.sum(axis=0) + _TINY))
    usual = squares.repeat(terms.layout.widths)
    usual_spreads = spreads @ seen / (seen.sum(axis=0) + _TINY) + _TINY
    B = B.copy()
    for p in suspects:
        A = Phi * run.roots[p]
        freedom = np.count_nonzero(run.roots[p]) - terms.rows
        variance = _ASSUMED_NOISE * spreads[p]
        if freedom > 0:
            variance = _squared_norm(run.H[p] - B[p] @ A) / freedom
        priors = usual * np.maximum(spreads[p] / usual_spreads, 1) + _NEGLIGIBLE
        gram = _gram(A)
        inverse = np.linalg.inv(gram + np.diag(variance / priors + _RIDGE * gram.trace()))
        posteriors = abs(variance * inverse.diagonal())
        if (posteriors > priors / 2).any():
            B[p] = inverse @ A @ run.H[p]
        doubts += posteriors + 2 * abs(B[p]) * np.sqrt(posteriors)
    return B, terms.layout.by_block(doubts)


def _unidentifiable(fit: _Fit) -> list[int]:
    """Return the indices of the fixed waves, and of any mean, whose amplitudes the times cannot determine.

    Their variance inflation factor exceeds 1,000: aliases have the same rows of Phi, and a wave at the
    Nyquist frequency has a row of zeros.
    """
    if not np.count_nonzero(fit.problem.fixed.alpha.imag):
        return []
    simple = {}
    for j, term in enumerate(fit.terms):
        if (term.fixed and term.alpha.imag) or abs(term.alpha) < _NEARLY_EQUAL:
            simple[j] = _Term(term.alpha, 2 if term.alpha.imag else term.width)
    terms = _Terms(simple.values(), fit.terms.paired)
    owners = terms.layout.owners

    gram = _gram(np.hstack([run.basis(terms) for run in fit.problem.runs]))
    energies = np.bincount(owners, gram.diagonal())[owners] + _TINY
    inflations = energies * np.linalg.inv(gram + _HALF_DIGITS * np.diag(energies)).diagonal()
    return [j for k, j in enumerate(simple) if k in owners[inflations > _MAX_INFLATION]]


def _has_mean_outside(fit: _Fit) -> bool:
    """Whether the data have a significant mean that the lower bound on frequency keeps out of the model."""
    problem = fit.problem
    if not problem.band.low or 0 in fit.terms.alpha.imag:
        return False
    mean = fit.terms.mean()
    for others in fit.terms, problem.fixed:  # aliases of the mean may have taken it from the misfit
        trial = problem.fit(others.exchanged(add=[mean]))
        if trial.noise.f_test(0j, trial.worths[-1], mean.width, 0) < _FALSE_ALARM:
            return True
    return False


def _is_one_line(fit: _Fit, noise: _Noise, cluster: list[int]) -> bool:
    """Whether the close waves at the indices `cluster` add up to one pattern times exp(polynomial(t)).

    Their sum must have rank one, to within the noise. The polynomial, which has fewer parameters than the
    waves, must reproduce all but 2% of its energy. For just two waves that are not nearly collinear, the
    remainder must also be insignificant.
    """
    run, B = fit.parts[0]
    table = fit.terms.modes
    alpha = _eigenvalues(fit.problem, fit.terms, fit.terms.alpha) * fit.problem.span
    is_own = np.isin(table.term, cluster) & ((alpha.imag > 0) | (not run.is_real))
    baseband = _exponential_rows(alpha[is_own] - 1j * alpha.imag[is_own].mean(), run.clock)
    Z = _qr_triangle(fit.terms.coefficients(B)[:, is_own]) @ _complex_rows(baseband)
    profile = run.time_profile * math.sqrt(1 + run.is_real)  # a mirror image has as much energy

    _, s, Vh = _truncated_svd(Z, 1, rough=True)
    z = s[0] * Vh[0]
    logarithm = np.log(abs(z) + _TINY) + 1j * np.unwrap(np.angle(z))
    powers = np.vander(run.t, 2 * min(len(cluster), 3) - 1)
    weights = abs(z) * profile
    smooth = np.exp(powers @ _solve(powers * weights[:, None], logarithm * weights))

    energy = _squared_norm(z * profile)
    rough = _squared_norm((z - smooth) * profile)
    term = fit.terms[cluster[0]]
    if rough > _SMOOTH_LINE * energy or noise.is_significant(term, _squared_norm(Z * profile) - energy):
        return False
    return len(cluster) > 2 or _are_collinear(fit, cluster) or not noise.is_significant(term, rough)


def _missed_line(fit: _Fit, noise: _Noise) -> complex | None:
    """Return the eigenvalue alpha of the best term that a fit lacks, if it would be significant; else None.

    It is sought only if the misfit is coloured, or its periodogram has a peak of over 20 times its mean.
    """
    power = noise.periodogram.power
    has_peak = power.max() * len(power) > _PROMINENT * power.sum()
    if not (noise.is_tested and (noise.is_coloured or has_peak)):
        return None
    fit = _leading_components(fit.problem, fit.terms.rank + _REDUCED_CHANNELS).fit(fit)
    larger = _extended(fit, [candidate.term for candidate in fit.candidates[:1]])
    if larger and larger.noise.is_significant(larger.terms[-1], fit.cost - larger.cost):
        return larger.terms[-1].alpha
    return None


def _rival_alias(fit: _Fit, noise: _Noise) -> tuple[complex, ...]:
    """Find a wave that has an alias which fits about as well, and return (alpha, alias); or () if none has.

    The aliases tried differ in frequency by a high side lobe of the sample times. One fits about as well if
    it is less than 100 times less likely.
    """
    problem = fit.problem
    if not problem.is_aliased:
        return ()
    places, heights, strength = problem.aliasing
    shifts = np.unique([places[heights > _RIVAL_LOBE * strength].min(), places[heights.argmax()]])
    for j in fit.terms.waves:
        alpha = fit.terms[j].alpha
        tolerance = _RIVAL * noise.level(alpha).mean / noise.independent_channels
        least_rise = fit.worths[j] * (_RIVAL_LOBE - strength) / 2  # as noise can halve it
        for shift in np.outer([1j, -1j], shifts).flat if least_rise <= tolerance else []:
            rival = fit.exchanged([j], [_Term(alpha + shift)])
            alias = rival.terms.folded[-1]
            is_new = abs((alias - fit.terms.folded).imag).min() > _RESOLUTION
            if is_new and abs(alias.imag) <= problem.scanned_band.high and rival.cost < fit.cost + tolerance:
                return alpha, alias
    return ()


# Windows ====================================================================================================
# A finite filter turns each exponential into itself times a known gain. So a band is filtered out, shifted
# towards zero frequency and thinned to a short record, which is fitted as any other. The lines in the
# filter's two transition bands are fitted too, and then left out.

_STOP_BAND = 1e-7  # stop-band amplitude of the filter, beyond its transition bands: 140 dB
_MIN_TRANSITION = 100  # least transition band in bins, so that the filter is under a tenth of the record


class _Filter(NamedTuple):
    """A band-pass FIR filter, with the decimation and the frequency shift that follow it.

    Every `stride`-th output is kept, and frequencies are lowered by `shift` radians per input sample.
    """

    taps: _Array
    stride: int
    shift: float

    def apply(self, X: _Array) -> _Array:
        """Filter each row of X, decimate it and shift it down in frequency. Real data stay real.

        Only outputs that use all taps are kept, so the first belongs to the time of the middle tap.
        """
        windows = np.lib.stride_tricks.sliding_window_view(X, len(self.taps), axis=1)
        filtered = np.einsum("ptk,k->pt", windows[:, :: self.stride], self.taps)
        if not self.shift:
            return filtered
        starts = self.stride * np.arange(filtered.shape[1])
        filtered = filtered * np.exp(-1j * self.shift * starts)
        if X.dtype == float:
            return 2 * filtered.real
        return filtered


def _design_filter(low: float, high: float, samples: int, real: bool) -> _Filter:
    """Design a Kaiser-window FIR filter, decimation and shift for the band (low, high) in radians per sample.

    The stride is such that whatever the decimation aliases falls outside the band. If the band is too wide to
    decimate, the filter has the single tap 1.
    """
    transition = max(high - low, _MIN_TRANSITION * math.tau / samples)
    whole = math.pi if real else math.tau
    stride = int(whole / (high - low + transition))
    centre = (low + high) / 2
    half_width = whole / max(stride, 1) / 2
    shift = centre - half_width if real else centre
    if real and shift <= 0:  # a low-pass filter needs no shift, and keeps real terms real
        stride = int(math.pi / (high + transition / 2))
        low = -high
        centre = shift = 0.0
        half_width = math.pi / max(stride, 1)
    if stride <= 1:
        return _Filter(np.ones(1), 1, 0.0 if real else shift)

    transition = 2 * half_width - (high - low)
    decibels = -20 * math.log10(_STOP_BAND)
    length, shape = scipy.signal.kaiserord(decibels, transition / math.pi)
    taps = scipy.signal.firwin(length | 1, half_width / math.pi, window=("kaiser", shape))
    if shift:
        from_middle = np.arange(len(taps)) - len(taps) // 2
        taps = taps * np.exp(-1j * centre * from_middle)
    return _Filter(taps, stride, shift)


def _with_lines_inside(fit: _Fit, band: _Interval, rank: int) -> _Fit:
    """Refit with exactly `rank` eigenvalues in a band of |Im alpha|, keeping the fit's terms outside it.

    The outside terms are held fixed while the inside ones are searched for. All then descend together, unless
    that would move a term across an edge of the band.
    """
    problem = fit.problem
    low, high = band
    outside = [term for term in fit.terms if not low <= abs(term.alpha.imag) <= high]
    held = _Terms([term._replace(fixed=True) for term in outside], problem.paired)
    inner = replace(problem, fixed=held, band=band)
    found = inner.minimum(_search(inner, held.rank + rank))
    freed = problem.fit(_Terms([term._replace(fixed=False) for term in found.terms], problem.paired))
    moved = problem.minimum(freed)
    is_inside = (low <= abs(moved.terms.alpha.imag)) & (abs(moved.terms.alpha.imag) <= high)
    if is_inside.tolist() == [not term.fixed for term in found.terms]:
        return moved
    return replace(freed, ending=found.ending, iterations=found.iterations)


# Fits to records ============================================================================================
# `_pose` maps the user's weights and scales into a problem of norm 1, and `_estimates` maps a fit back,
# through `_channel_coefficients` for the modes and `_unweighted` for the noise that their amplitudes meet.

# Reading the records ----------------------------------------------------------------------------------------


def _check_counts(has_negatives: bool) -> None:
    """Refuse the Poisson loss if the data have negative values."""
    if has_negatives:
        raise ValueError(
            'loss="poisson" needs counts, but X has negative values; pass the raw counts, with no background '
            "subtracted"
        )


def _load_for(record: "_Record", options: _Options, rank: int | None) -> "_Data":
    """Read a record into a `_Data`, compressed to a factor unless the options need the entries themselves."""
    if options.window and isinstance(record, _PODRecord):
        raise ValueError("window filters the snapshots themselves, which a POD does not hold; pass them")
    depth = _MAX_RANK if rank is None else rank + 1
    entrywise = options.reweights or bool(options.window)
    data = _load(record, depth, truncate=options.project, weights=options.weights, entrywise=entrywise)
    _check_counts(options.loss == "poisson" and data.factor.min() < 0)
    data.outliers = options.outliers
    return data


def _read_all(records: "list[_Record]", options: _Options, rank: int | None, weights: Any) -> "list[_Data]":
    """Read each record with the user's weights, and scale all times so that the longest record lasts 1."""
    loaded = []
    for record in records:
        if options.joint and options.weights is not None:
            options = options._replace(weights=_check_weights(weights, record))
        loaded.append(_load_for(record, options, rank))
    longest = max(data.clock.span for data in loaded)
    for data in loaded:
        if data.clock.span < longest:
            data.clock = data.clock.within(longest)
    return loaded


# Posing the problem -----------------------------------------------------------------------------------------


def _run_of(data: "_Data", values: _Array, paired: bool, scales: _Floats | float = 1.0) -> _Run:
    """Build a `_Run` from `values`, in place of `data.factor`, with the times and weights of `data`.

    The values are multiplied by `data.roots`, the square roots of the weights of the snapshots or entries.
    `scales` are factors on the channels that the values already include.
    """
    roots = data.roots
    if roots.min() < 1:
        values = values * roots
    if not paired:
        roots = np.tile(roots, 2)
    H = _side_by_side(values, paired)
    return _Run(H, roots, data.clock, data.channels, data.record.precision, data.record.norm, scales)


def _check_determined(problem: _Problem, rank: int) -> None:
    """Raise ValueError if a model of this rank has more unknowns than the data have independent values.

    The rank may not exceed the number of distinct times either.
    """
    times = min(run.clock.distinct for run in problem.runs)
    determined = min(problem.value_count // (problem.channels + 1), times)
    if rank > determined:
        raise ValueError(
            f"rank {rank} is more than {times} distinct times in {problem.channels} channel(s) can "
            f"determine; use a rank of at most {determined}, or more snapshots"
        )


def _energy_lost(whole: _Run, projected: _Run) -> float:
    """Compute the squared norm of the part of a run that its projection onto POD components leaves out."""
    lost = _squared_norm(whole.H) - _squared_norm(projected.H)
    if lost > _HALF_DIGITS:  # or else that difference has too few digits
        return lost
    X = whole.series(whole.H)
    V = cast(_Array, projected.components)
    return _squared_norm(X - X @ V.conj().T @ V)


def _pose(loaded: "list[_Data]", options: _Options, rank: int | None = None) -> _Problem:
    """Build the weighted least-squares problem for the loaded records, scaled to norm 1.

    Outliers get the weight 0. With the option `project`, each run whose channels share their weights is
    projected onto its `rank` leading POD modes, unless the weights depend on the model.
    """
    largest = max(data.record.norm for data in loaded)
    runs = []
    dropped = 0.0
    for data in loaded:
        if data.scales is None or data.compressed:
            run = _run_of(data, data.factor if data.weighted is None else data.weighted, options.paired)
        else:
            scales = data.scales + _NEGLIGIBLE
            run = _run_of(data, scales * data.factor, options.paired, scales)
        if data.outliers is not None:
            run = run.ignoring(data.outliers)
        lost = data.tail
        if options.project and rank and rank < len(run.H) and run.is_shared and not options.reweights:
            whole = run
            run = run.on_pod_modes(rank)
            lost += _energy_lost(whole, run)
        share = data.record.norm / largest  # each record's factor has norm 1, but all count in one unit
        runs.append(run.scaled(share))
        dropped += lost * share**2
    problem = _problem_of(runs, options, loaded[0].record.progress)
    _check_determined(problem, rank or max(len(options.fixed), 1))
    problem.dropped = dropped
    return problem.with_runs(runs)


# The start --------------------------------------------------------------------------------------------------


def _is_accurate(data: "_Data", fit: _Fit) -> bool:
    """Whether a fit's unweighted relative residual |X - model| / |X| is at most the option `accuracy`."""
    ((run, B),) = fit.parts
    B = _channel_coefficients(data, run, fit.terms, B)
    model = B @ run.rows(fit.terms.alpha, fit.terms.layout)
    misfit = data.factor - run.series(model)
    if data.seen is not None:
        misfit *= data.seen
    return _norm(misfit) <= cast(float, fit.problem.options.accuracy)


def _search_start(
    loaded: "list[_Data]", problem: _Problem, rank: int | None, init: _Complexes | None
) -> _Fit:
    """Return the fit from which the final descent starts.

    It has the eigenvalues `init` if they are given, or else the fewest terms that reach the option
    `accuracy`, or else the best terms found for `rank`. Without any of these, the rank is chosen.
    """
    if init is not None:
        terms = _initial_terms(problem, init)
        return _searchable(problem, terms.rank).fit(terms)
    if problem.options.accuracy is not None:
        return _fewest_terms(problem, functools.partial(_is_accurate, loaded[0]))
    if rank:
        return _search_under_loss(problem, rank)
    return _of_chosen_rank(problem)


# From a fit back to the records -----------------------------------------------------------------------------


def _unweighted(data: "_Data", run: _Run) -> _Run:
    """Return the run with the weights of its channels removed. It keeps those of its snapshots or entries."""
    if isinstance(run.scales, np.ndarray):
        return replace(run, H=run.H / run.scales, scales=1.0)
    if data.scales is None:
        return run
    return _run_of(data, data.factor, run.is_real)


def _channel_coefficients(data: "_Data", run: _Run, terms: _Terms, B: _Floats) -> _Floats:
    """Convert the coefficients B of a run, which may be projected or weighted, to those of `data.factor`."""
    if run.components is None and (data.scales is None or isinstance(run.scales, np.ndarray)):
        return B / run.scales
    return run.coefficients(terms, functools.partial(_product, data.factor))


def _weights_and_noise(problem: _Problem, fit: _Fit) -> tuple[_Fit, _ModeNoise]:
    """Prepare a fit for its standard errors: return (reweighted fit, the noise along its modes).

    The new weights are those under which least squares has the same standard errors as the problem's loss.
    """
    fit = shared = _for_errors(problem, fit)
    if not all(run.is_shared for run in fit.problem.runs):
        models = [run.model(fit.terms, _shrink_undetermined(run, fit.terms, B)[0]) for run, B in fit.parts]
        shared = fit.problem.averaged(models).fit(fit)
    return fit, _mode_noise_of(shared)


def _amplitude_noise(loaded: "list[_Data]", errors: _ModeNoise) -> list[_ModeNoise]:
    """Return the noise estimates for the amplitudes' errors: [errors] if it serves, else one per record.

    An amplitude belongs to one record and counts all its channels alike. So the noise is estimated anew,
    without the channels' weights, if there are any or if several records have noise that is not steady.
    """
    problem = errors.fit.problem
    runs = list(map(_unweighted, loaded, problem.runs))
    if runs == problem.runs and (len(runs) == 1 or errors.noise.is_steady):
        return [errors]
    plain = replace(problem, options=problem.options._replace(noise="auto"), known_variance=0.0, dropped=0.0)
    return [_mode_noise_of(plain.with_runs([run]).fit(errors.fit)) for run in runs]


def _standard_errors(
    loaded: "list[_Data]", fit: _Fit, errors: _ModeNoise, lead: float = 0.0
) -> tuple[_Complexes, list[_Floats]]:
    """Compute (standard errors of the eigenvalues, each run's RMS errors of the norms of the blocks of B).

    The first are per term and per unit of time. If only the share s of a mode's squared norm is signal, they
    are 1 / s times what the curvature of the cost suggests. The second include the bias from noise, and are
    infinite for amplitudes that the times cannot determine. `fit` and `errors` come from
    `_weights_and_noise`. The errors are for amplitudes at the scaled time `lead` before the first sample.
    """
    layout = fit.terms.layout
    owners = layout.block_owners
    squares, signal = sum(errors.squared_norms, np.array(_TINY))
    variances = errors.variances * (squares / signal)[layout.last_blocks] ** 2
    covariance = _scaled_covariance(fit.inverse_curvature, variances.repeat(2) * errors.on_parameters)

    amplitudes = []
    for own in _amplitude_noise(loaded, errors):
        if_steady = _scaled_covariance(covariance, 1 / own.on_parameters)
        for projection, norms in zip(own.fit.point.projections, own.squared_norms, strict=True):
            spreads = _amplitude_errors(layout, projection, own.variances[owners], if_steady, lead)
            biases = np.subtract(*np.sqrt(norms))
            amplitudes.append(np.hypot(spreads * own.on_amplitudes**0.5, biases))
            for j in _unidentifiable(fit):
                amplitudes[-1][owners == j] = np.inf
    return _eigenvalue_errors(fit.problem, fit.point.x, fit.box, covariance, fit.energies), amplitudes


def _estimates(
    loaded: "list[_Data]",
    problem: _Problem,
    fit: _Fit,
    remarks_on: Callable[[_ModeNoise], Iterable[str]],
    lead: float = 0.0,
) -> "list[_Estimate]":
    """Convert a final fit to an `_Estimate` for each record: eigenvalues, modes, standard errors and remarks.

    Each eigenvalue of a conjugate pair gets half of the wave's amplitude. The coefficients refer to the
    record's factor, and the modes to its channels. `remarks_on` yields the remarks, the gravest first, and
    `lead` is as in `_standard_errors`.
    """
    weighted, errors = _weights_and_noise(problem, fit)
    alpha_errors, block_errors = _standard_errors(loaded, weighted, errors, lead)
    failure = [] if fit.converged else [_ENDINGS[fit.ending]]
    remarks = tuple(itertools.islice(itertools.chain(failure, remarks_on(errors)), _MOST_REMARKS))

    terms = fit.terms
    table = terms.modes
    eigenvalues = _eigenvalues(problem, terms, terms.alpha)
    powers = table.power

    options = problem.options
    is_stable = [terms[j].stable for j in table.term.tolist()]
    if any(is_stable):
        options = options._replace(stable=eigenvalues[is_stable])
    is_fixed = [terms[j].fixed for j in table.term.tolist()]
    if sum(is_fixed) > len(options.fixed):  # the choice has added a mean or a trend
        options = options._replace(fixed=eigenvalues[is_fixed])

    estimates = []
    for data, (run, B), amplitude_errors in zip(loaded, fit.parts, block_errors, strict=True):
        B, doubts = _shrink_undetermined(run, terms, B)
        if doubts.any():
            squares = terms.layout.by_block(_power(B))
            sizes = np.sqrt(terms.layout.by_block(_power(B / run.scales)))
            amplitude_errors = np.hypot(amplitude_errors, sizes * (np.sqrt(1 + doubts / squares) - 1))
        coefficients = modes = terms.coefficients(_channel_coefficients(data, run, terms, B))
        if data.compressed:
            modes = terms.coefficients(run.coefficients(terms, data.multiply))
        estimates.append(
            _Estimate(
                eigenvalues=eigenvalues,
                powers=powers,
                rows=_exponential_rows(eigenvalues * data.clock.span, data.clock, powers),
                coefficients=coefficients,
                modes=modes,
                eigenvalue_errors=alpha_errors[table.term],
                amplitude_errors=amplitude_errors[table.block] * table.shares,
                converged=fit.converged,
                iterations=fit.iterations,
                message=_noise_in_words(errors),
                real=data.record.real,
                options=options._replace(outliers=data.outliers),
                spectrum=_plotted_spectrum(errors.noise, errors.fit.worths),
                remarks=remarks,
            )
        )
    return estimates


# Remarks ----------------------------------------------------------------------------------------------------
# Each names something that only the user can mend, and how.

_MOST_NAMED = 5  # the most frequencies or snapshots that one remark lists


def _frequencies_in_words(problem: _Problem, *alpha: complex) -> str:
    """Format up to five eigenvalues `alpha` as "frequency f1, f2, ...", in cycles per unit of time."""
    cycles = _folded(problem, np.array(alpha)).imag / (math.tau * problem.span)
    return "frequency " + ", ".join(f"{value:.5g}" for value in cycles[:_MOST_NAMED])


def _snapshots_in_words(loaded: "list[_Data]", outliers: Sequence[_Integers]) -> str:
    """Name the first few of each record's outliers by the user's indices, as "snapshot 3, snapshot 40"."""
    names = []
    for number, (data, own) in enumerate(zip(loaded, outliers, strict=True)):
        record = f" of record {number}" if len(loaded) > 1 else ""
        names += [f"snapshot {k}{record}" for k in data.columns[own]]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"and {len(names) - _MOST_NAMED} more"]
    return ", ".join(names)


def _on_the_choice(fit: _Fit, choice: _Choice) -> Iterator[str]:
    """Yield a remark for the user if the choice of rank stopped at its cap, or found little or nothing."""
    problem = fit.problem
    if choice.lacks_terms:
        yield (
            f"Terms are missing, as the search reached the rank's cap of {_MAX_RANK}; fit one band at a "
            "time with window=(low, high), or give a rank."
        )
        return
    if choice.fuller_cost_ratio < 0.5 and choice.fuller_rank > fit.terms.rank:
        unexplained = fit.cost / (problem.fit(_Terms([fit.terms.mean()], problem.paired)).cost + _TINY)
        if unexplained > 0.5:
            yield (
                f"Little stood out from the noise; rank={choice.fuller_rank} would explain about "
                f"{1 - choice.fuller_cost_ratio * unexplained:.0%}, as a description that may forecast badly."
            )
            return
    has_new_mean = 0 in fit.terms.alpha and not problem.has_mean
    if fit.terms.rank == problem.fixed.rank + has_new_mean and not fit.is_exact:
        remedy = "give a rank to see the likeliest terms"
        if min(problem.band.high, problem.nyquist) == math.inf:
            highest = _frequencies_in_words(problem, 1j * problem.scanned_band.high)
            remedy += f", or frequency=(low, high) to search above {highest}"
        yield f"Nothing stood out from the noise{' but the mean or fixed terms' * bool(fit.terms)}; {remedy}."


def _on_aliases(errors: _ModeNoise) -> Iterator[str]:
    """Yield remarks for the user on terms that the sample times cannot tell from their aliases."""
    fit = errors.fit
    if hidden := _unidentifiable(fit):
        where = _frequencies_in_words(fit.problem, *fit.terms.alpha[hidden])
        yield (
            f"At these times, the terms at {where} are aliases of each other or lie at the Nyquist "
            "frequency, so their amplitudes are unknown; fix fewer."
        )
    if pair := _rival_alias(fit, errors.noise):
        term, alias = (_frequencies_in_words(fit.problem, alpha) for alpha in pair)
        yield (
            f"The term at {term} has an alias at {alias} that fits about as well, which its error leaves "
            "out; narrow frequency, or sample in the gaps."
        )


def _on_bounds(fit: _Fit) -> Iterator[str]:
    """Yield remarks for the user if the given bounds exclude a significant mean, or a term rests on one."""
    if _has_mean_outside(fit):
        yield "The data have a mean outside the band, which can cause false lines; add fixed=[0]."
    low, high = fit.box
    is_held = _is_on_given_bound(fit.problem, fit.point.x) & (low < high)
    held = fit.terms.alpha[is_held[::2] | is_held[1::2]]
    if len(held) and not fit.is_exact:
        yield (
            f"{len(held)} term(s), at {_frequencies_in_words(fit.problem, *held)}, rest on a bound, and have "
            "no error bar; widen growth or frequency, or use window to ignore what lies outside a band."
        )


def _remarks(loaded: "list[_Data]", choice: _Choice | None, errors: _ModeNoise) -> Iterator[str]:
    """Yield the sentences of a fit's message that warn of what may mislead, the gravest first.

    They concern outliers, the choice of rank, bounds, aliases, a missed term, and close terms that form one
    spectral line. `choice` is None if the rank was given.
    """
    fit, noise = errors.fit, errors.noise
    if choice and choice.outliers:
        named = _snapshots_in_words(loaded, choice.outliers)
        yield f"Left out as outlying, though residual, explained and shares count them: {named}."
    elif not noise.is_white and (outliers := _outliers(fit, noise)):
        named = _snapshots_in_words(loaded, outliers)
        yield f'Outliers pull at the fit: {named}; mark bad values as NaN, or use loss="huber".'
    if choice and fit.problem.options.accuracy is None:
        yield from _on_the_choice(fit, choice)
    yield from _on_bounds(fit)
    yield from _on_aliases(errors)
    if not choice and (alpha := _missed_line(fit, noise)) is not None:
        where = _frequencies_in_words(fit.problem, alpha)
        yield f"A term at {where} is left in the misfit; raise the rank, or leave it out."
    for cluster in _wave_clusters(fit) if choice and not fit.is_exact else []:
        if _is_one_line(fit, noise, cluster):
            where = _frequencies_in_words(fit.problem, fit.terms[max(cluster, key=fit.energies.item)].alpha)
            yield (
                f"{len(cluster)} overlapping terms near {where} are probably one line that is not exactly "
                "exponential; use their sum, or fit a shorter stretch."
            )
            return


def _noise_in_words(errors: _ModeNoise) -> str:
    """Return the sentence of a fit's message that names the kind of noise its standard errors allow for."""
    noise = errors.noise
    if noise.is_exact:
        return "The misfit is round-off."
    if noise.is_assumed:
        return "The noise is that of counts." if noise.problem.options.noise == "auto" else ""
    kind = "white" if noise.is_tested else "taken as white, as the record is too short to test it"
    if noise.is_coloured:
        frequencies = abs(noise.periodogram.grid.omega)
        is_red = np.average(frequencies, weights=noise.periodogram.power) < frequencies.mean()
        kind = "red" if is_red else "coloured"
    if noise.memory >= 2:
        kind += f", with a memory of about {noise.memory:.0f} snapshots"
    if np.ndim(errors.on_parameters):
        kind += ", and its loudness varies"
    return f"The noise is {kind}."


# Fitting a window -------------------------------------------------------------------------------------------


def _with_values(data: "_Data", factor: _Array) -> "_Data":
    """Return a copy of the uncompressed `data` with the values `factor`, and equal weights at all times."""
    roots = np.ones((1, factor.shape[1]))
    return replace(data, factor=factor, roots=roots, energy=_squared_norm(factor) + _TINY)


def _undo_filter(fit: "DMD", band_filter: _Filter, step: float) -> "DMD":
    """Convert the DMD of a filtered, shifted and decimated record to that of the original record.

    The eigenvalues are shifted back in frequency, and each mode is divided by the filter's complex response
    at its eigenvalue. `step` is the time step of the original record.
    """
    shift = band_filter.shift / step
    signs = np.where(fit._real & (fit.frequencies < 0), -1, 1)  # a mirror image has the mirrored filter
    eigenvalues = fit.eigenvalues + 1j * signs * shift
    taps = band_filter.taps.real + 1j * np.outer(signs, band_filter.taps.imag)
    delays = step * np.arange(taps.shape[1])
    gains = np.sum(taps * np.exp(np.outer(eigenvalues, delays)), axis=1)  # the first output for each term

    frequencies, power, level, lines, heights = cast(_Spectrum, fit._spectrum)
    cycles = shift / math.tau
    return replace(
        fit,
        eigenvalues=eigenvalues,
        modes=fit.modes * (abs(gains) / gains),
        amplitudes=fit.amplitudes / abs(gains),
        amplitude_errors=fit.amplitude_errors / abs(gains),
        _spectrum=_Spectrum(frequencies + cycles, power, level, lines + cycles, heights),
    )


def _check_window(data: "_Data", window: _Range) -> tuple[float, float, float]:
    """Return (time step, low, high), with the window's ends in radians per step and cut at Nyquist.

    Raises ValueError if the times are uneven, there are holes or weights in time, or the band is empty.
    """
    clock = data.clock
    m = len(clock.t)
    if clock.distinct < m or not clock.fills_lattice or data.roots.min() < 1:
        raise ValueError(
            "window needs even times, without gaps, holes or weights that change in time; otherwise fit all "
            "lines, and select() those that you want"
        )
    step = _even_step(clock)
    low = max(math.tau * step * window[0], -math.pi)
    nyquist = math.pi - math.pi / m if data.record.real else math.pi  # there, a real line is its own mirror
    high = min(math.tau * step * window[1], nyquist)
    if low >= high:
        raise ValueError(
            f"window={window} holds nothing below the Nyquist frequency of these times, {0.5 / step:g}; "
            "give (low, high) in cycles per unit of t"
        )
    return step, low, high


def _report_inside(data: "_Data", estimate: "_Estimate", band: _Interval) -> "DMD":
    """Build the `DMD` of only the modes whose |Im alpha| lies in `band`, in scaled time.

    The other modes are subtracted from the data before the residual is measured.
    """
    omega = abs(estimate.eigenvalues.imag) * data.clock.span
    is_inside = (band.low * (1 - _HALF_DIGITS) <= omega) & (omega <= band.high * (1 + _HALF_DIGITS))
    others = estimate.coefficients * ~is_inside @ _complex_rows(estimate.rows)
    within = _with_values(data, data.factor - (others.real if estimate.real else others))
    fit = _report(within, estimate._replace(multipliers=is_inside))
    return replace(fit.select(is_inside[fit._terms]), _options=fit._options, _spectrum=fit._spectrum)


def _optimize_in_window(data: "_Data", options: _Options, rank: int | None) -> "DMD":
    """Compute the optimized DMD of only the spectral lines whose frequencies lie in `options.window`.

    The record is band-pass filtered, shifted and decimated, and then fitted at a chosen rank. If `rank` is
    given, the window is refitted with that many eigenvalues. The result refers to the original record.
    """
    step, low, high = _check_window(data, cast(_Range, options.window))
    band_filter = _design_filter(low, high, len(data.clock.t), options.paired)
    values = band_filter.apply(data.factor)
    clock = _make_clock(step * band_filter.stride * np.arange(values.shape[1]))
    clock.t0 = data.clock.t0
    short = _with_values(replace(data, clock=clock), values)

    problem = _pose([short], options, rank)
    share = len(clock.t) / len(data.clock.t)  # rounding and leakage are relative to the long record
    error = max(data.record.precision, _STOP_BAND if share < 1 else data.clock.precision)
    problem.runs[0].precision = error * math.sqrt(share / short.energy)
    steps = clock.span / step  # of the long record, that the short one lasts
    shift = band_filter.shift
    band = _Interval(max(low - shift, 0) * steps, (high - shift) * steps)

    fit = _descend_to_minimum(problem, _of_chosen_rank(problem), was_searched=True)
    omega = abs(fit.terms.alpha.imag[fit.terms.modes.term])
    found = np.count_nonzero((band.low <= omega) & (omega <= band.high))
    remarks = []
    if rank and found > rank:
        remarks = ["A line of the window is left in the misfit; raise the rank, or leave it out."]
    elif not (rank or found):
        remarks = ["Nothing stood out from the noise in the window; widen it, or give a rank."]
    if rank and found != rank:
        fit = _with_lines_inside(fit, band, rank)
    (estimate,) = _estimates([short], problem, fit, lambda _: remarks, len(band_filter.taps) // 2 / steps)
    return _undo_filter(_report_inside(short, estimate, band), band_filter, step)


# Checking the options ---------------------------------------------------------------------------------------

_MAX_CYCLES = 2e6  # widest band that may be scanned, in cycles over the record; more would take minutes


def _check_fixed(fixed: Any, paired: bool) -> _Complexes:
    """Validate the option `fixed`, and return it as a complex vector, with missing conjugates if `paired`."""
    if fixed is None or (isinstance(fixed, tuple) and not fixed):
        return np.zeros(0, complex)
    values = _as_vector("fixed", fixed).astype(complex)
    implied = []
    for value, count in collections.Counter(values.tolist()).items() if paired else []:
        distances = abs(values - value.conjugate())
        partners = np.count_nonzero(distances <= _SAME_EIGENVALUE * abs(value))
        implied += [value.conjugate()] * (count - partners)
    return np.append(values, implied)


def _check_init(init: Any, rank: int | None, fixed: _Complexes) -> _Complexes:
    """Validate `init` against the rank, and return the starting values of the free eigenvalues.

    If `init` lists the fixed eigenvalues too, they are removed.
    """
    free = _as_vector("init", init).astype(complex)
    for value in fixed[: len(free)]:
        lists_fixed = rank is not None and len(free) + len(fixed) > rank >= len(free)
        if lists_fixed or value in free:
            free = np.delete(free, np.argmin(abs(free - value)))
    total = len(free) + len(fixed)
    if rank not in (None, total) or not total:
        raise ValueError(
            f"init has {len(free)} free eigenvalues, which does not match rank={rank}; give one for each"
        )
    return free


def _check_room_for(rank: int, options: _Options) -> None:
    """Raise ValueError if no model of this rank can hold the fixed eigenvalues and keep within the bounds."""
    free = rank - len(options.fixed)
    if free < 0:
        raise ValueError(
            f"rank={rank} counts the {len(options.fixed)} fixed eigenvalues (a pair is two); raise it"
        )
    slowest, fastest = options.growth
    lowest, highest = options.window or options.frequency
    reals = math.inf  # that may still be added
    if lowest:
        reals = 0
    elif slowest == fastest:
        reals = 0 if slowest in options.fixed else 1

    if options.paired and free % 2 > reals:
        raise ValueError(
            f"rank={rank} leaves an odd number of free eigenvalues, but growth, frequency, window and "
            "fixed allow no further real one; change the rank by one"
        )
    if slowest == fastest and lowest == highest and free > (2 if lowest else reals):
        raise ValueError(f"growth and frequency leave no room for rank={rank}; widen one of them")


def _check_band(frequency: _Range, t: _Array) -> None:
    """Raise ValueError if a finite band of frequencies is too wide to scan over the times t.

    The limit is 2 million cycles over the record, or one for each snapshot if that is more.
    """
    low, high = frequency
    if high == math.inf:
        return
    cycles = (high - low) * (float(t.max()) - float(t.min()))
    if cycles > max(_MAX_CYCLES, len(t)):
        raise ValueError(
            f"frequency={frequency} is too wide to scan: {cycles:.3g} cycles over the record, where the "
            f"limit is {_MAX_CYCLES:.0e}; narrow it (it is in cycles per unit of t) or give init"
        )


def _check_combination(options: _Options, real: bool, rank: int | None, has_init: bool) -> None:
    """Raise ValueError if options contradict each other, or the presence of `rank` or `init`."""
    if options.loss == "poisson":
        if not options.paired:
            raise ValueError('loss="poisson" is for counts, so it needs real data and conjugate pairs')
        if options.weights is not None or options.noise_weights:
            raise ValueError('loss="poisson" sets the weights itself; mark entries to leave out as NaN')
    if options.accuracy is not None:
        if rank is not None or has_init:
            raise ValueError("accuracy chooses the rank, so it cannot go with rank or init; give one of them")
        if options.reweights or options.window or options.joint or options.confluent:
            raise ValueError(
                "accuracy is for plain least squares on one whole record; leave it out with a loss, "
                'weights="noise", window, confluent or joint_dmd'
            )
    if options.window:
        conflicts = {
            "init": has_init,
            "fixed": len(options.fixed) > 0,
            "frequency": options.frequency != (0, math.inf),
            "loss": options.loss != "squares",
            "confluent": options.confluent,
            "conjugate_pairs=False": real and not options.paired,
            "joint_dmd": options.joint,
        }
        for name in filter(conflicts.get, conflicts):
            raise ValueError(
                f"window cannot go with {name}, since it fits a filtered and shifted record; fit all lines "
                "instead, and select() those that you want"
            )


def _check_options(
    records: "list[_Record]",
    joint: bool,
    *,
    project: Any = False,
    fixed: Any = (),
    growth: Any = None,
    frequency: Any = None,
    conjugate_pairs: Any = None,
    weights: Any = None,
    loss: Any = "squares",
    jacobian: Any = "auto",
    tol: Any = 1e-8,
    max_iter: Any = 200,
    noise: Any = "auto",
    accuracy: Any = None,
    window: Any = None,
    confluent: Any = False,
) -> _Options:
    """Validate each keyword of `opt_dmd` by itself, and return them as `_Options`.

    The weights are aligned with the axes of the first record.
    """
    real = all(record.real for record in records)
    conjugate_pairs = _check_choice("conjugate_pairs", conjugate_pairs, None, False, True)
    if conjugate_pairs and not real:
        raise ValueError("conjugate_pairs=True needs real data; pass X.real, or leave it out")
    paired = real and conjugate_pairs is not False

    noise_weights = isinstance(weights, str)
    if noise_weights and weights != "noise":
        raise ValueError(f'weights must be numbers or "noise"; got {weights!r}')
    if window is not None:
        window = _check_range("window", window, 0 if paired else -math.inf)
    if accuracy is not None:
        accuracy = _check_number("accuracy", accuracy, 0, 1)

    return _Options(
        fixed=_check_fixed(fixed, paired),
        paired=paired,
        project=_check_choice("project", project, False, True) and accuracy is None and window is None,
        growth=_check_range("growth", growth, -math.inf),
        frequency=_check_range("frequency", frequency, 0),
        weights=None if noise_weights else _check_weights(weights, records[0]),
        loss=_check_choice("loss", loss, "squares", "huber", "poisson"),
        jacobian=_check_choice("jacobian", jacobian, *_MATRICES),
        tol=_check_number("tol", tol, 0, 1),
        max_iter=_check_count("max_iter", max_iter, 0),
        noise=_check_choice("noise", noise, "auto", "white"),
        confluent=_check_choice("confluent", confluent, False, True),
        noise_weights=noise_weights,
        accuracy=accuracy,
        window=window,
        joint=joint,
    )


def _check_together(
    records: "list[_Record]", options: _Options, rank: Any, init: Any
) -> tuple[int | None, _Complexes | None]:
    """Validate the options, `rank` and `init` against each other.

    Returns (rank, starting values of the free eigenvalues). Either is None if the arguments do not give it.
    """
    rank = None if rank is None else _check_count("rank", rank)
    _check_combination(options, all(record.real for record in records), rank, init is not None)
    if init is None:
        for record in records:
            _check_band(options.frequency, record.t)
    else:
        init = _check_init(init, rank, options.fixed)
        rank = len(init) + len(options.fixed)
    if rank is not None:
        _check_room_for(rank, options)
    return rank, init


##############################################################################################################
# Part IV. The other public functions
##############################################################################################################

# Relatives of opt_dmd =======================================================================================
# Several records with one set of eigenvalues, modes for given eigenvalues, and the paper's first guess.


@_quiet
def joint_dmd(
    records: Iterable[Any],
    rank: int | None = None,
    *,
    axis: int | str | None = None,
    init: ArrayLike | None = None,
    time_unit: str = "s",
    progress: bool = False,
    **options: Any,
) -> "list[DMD]":
    """Fit several records with one set of eigenvalues, and modes of their own.

    The squared errors of all records are added, so records in different units need
    ``weights="noise"``.

    Parameters
    ----------
    records : iterable
        Pairs ``(X, t)``, or labelled arrays that hold their own times. They may differ in
        length, times and channels.
    rank, axis, init, time_unit, progress, **options
        As in `opt_dmd`, but for `window` and `accuracy`. An array of `weights` must broadcast
        against each record.

    Returns
    -------
    list of DMD
        One for each record, with amplitudes at its own first time and in its own order of
        energy. All hold the same eigenvalues, with the same errors.

    Examples
    --------
    >>> t, u = np.arange(6.0), np.arange(0, 9, 0.7)
    >>> fits = joint_dmd([(2 * np.exp(-t / 4), t), (5 * np.exp(-u / 4), u)])
    >>> [(fit.growth_rates.round(8), fit.amplitudes.round(8)) for fit in fits]
    [(array([-0.25]), array([2.])), (array([-0.25]), array([5.]))]
    """
    for name in options.keys() - (_check_options.__kwdefaults__ or {}):
        raise TypeError(f"joint_dmd() got an unexpected keyword argument {name!r}; see help(opt_dmd)")
    if hasattr(records, "shape") or not isinstance(records, Iterable):
        raise TypeError("records must be a list of pairs (X, t), or of labelled arrays; for one, use opt_dmd")

    opened = []
    for item in records:
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        X, t = item if is_pair else (item, None)
        try:
            opened.append(_open_record(X, t, axis, time_unit, progress=progress))
        except (TypeError, ValueError) as error:
            raise type(error)(f"in record {len(opened)}, which must be (X, t) or labelled: {error}") from None
    if not opened:
        raise ValueError("records is empty; give at least one pair (X, t)")
    labels = [record.labels for record in opened]
    known = {own.time_unit or own.own_units.partition(" since ")[0] or None for own in labels}
    if not any(own.time_unit and not own.own_units for own in labels):  # no dates were turned into seconds
        known.discard(None)
    if len(known) > 1:
        raise ValueError("the records count time in different units, or only some have one; give them alike")
    return _optimize(opened, rank, init, joint=True, **options)


@_quiet
def fit_modes(
    X: Any,
    t: Any = None,
    eigenvalues: ArrayLike = (),
    *,
    axis: int | str | None = None,
    time_unit: str = "s",
    confluent: bool = False,
) -> "DMD":
    """Find the best modes and amplitudes for given eigenvalues.

    The `residual` measures how well the eigenvalues alone can reconstruct the data.

    Parameters
    ----------
    X, t, axis, time_unit
        As in `opt_dmd`.
    eigenvalues : array_like
        In continuous time. Unless they are real or conjugate pairs, the model is complex
        even for real data.
    confluent : bool
        Whether a repeated eigenvalue stands for the terms ``t^k exp(alpha t)``. Otherwise
        its repeats get no amplitude.

    Returns
    -------
    DMD

    Examples
    --------
    >>> t = np.linspace(0, 5, 30)
    >>> fit_modes(3 * np.exp(-t) + 0.5, t, [-1, 0]).amplitudes.round(8)
    array([3. , 0.5])
    """
    record = _open_record(X, t, axis, time_unit)
    confluent = _check_choice("confluent", confluent, False, True)
    values = _as_vector("eigenvalues", eigenvalues).astype(complex)
    if not len(values):
        raise ValueError("eigenvalues is empty; give at least one")
    data = _load(record, len(values) + 1)

    paired = data.record.real and _are_paired(values * data.clock.span, data.clock.nyquist)
    problem = _pose([data], _Options(values, paired, confluent=confluent))
    problem.fixed = _Terms(_given_terms(problem, values, fixed=True, merged=confluent), paired)

    solution = problem.fit(problem.fixed)
    (estimate,) = _estimates([data], problem, solution, _on_aliases)
    return _report(data, estimate._replace(real=paired, message="Least-squares modes for given eigenvalues."))


@_quiet
def initial_eigenvalues(
    X: Any, t: Any = None, rank: int | None = None, *, axis: int | str | None = None, time_unit: str = "s"
) -> _Complexes:
    """Estimate eigenvalues from the trapezoidal rule (Algorithm 4), as a start for ``init``.

    With an even step h, an eigenvalue alpha comes out as ``(2 / h) tanh(alpha h / 2)``. The search of
    `opt_dmd` does not depend on this estimate.

    Parameters
    ----------
    X, t, axis, time_unit
        As in `opt_dmd`, but only whole channels and whole snapshots may be missing.
    rank : int
        The number of eigenvalues, at most the rank of the snapshots. It must be given.

    Returns
    -------
    ndarray, shape (rank,)

    Examples
    --------
    >>> t = np.linspace(0, 1, 101)
    >>> initial_eigenvalues(np.exp(-2 * t), t, 1).round(4)
    array([-1.9999+0.j])
    """
    record = _open_record(X, t, axis, time_unit)
    rank = _check_count("rank", rank)
    data = _load(record, rank + 1, truncate=True)
    _require_complete(data.record)

    sequence = _averaged_sequence(data)
    F = sequence.factor
    midpoints = (F[:, 1:] + F[:, :-1]) / 2
    slopes = np.diff(F) / np.diff(sequence.t)
    U, s, Vh = _svd_above_round_off(midpoints, rank)
    if len(s) < rank:
        raise ValueError(f"the snapshots have rank {len(s)} only; lower rank={rank}, or use opt_dmd")

    A = U.conj().T @ slopes @ Vh.conj().T / s
    return np.linalg.eigvals(A) / data.clock.span + 0j


# Separate fits ==============================================================================================
# Each channel of a *batch* gets eigenvalues of its own, by the same descent in a compiled loop, and keeps the
# best of a few starts: terms that all channels share, and then terms from a coarse scan of each, begun with
# each of its best candidates in turn. A channel takes no more starts once no new term can displace one.

_COARSE_RATES = 2.0, 8.0  # least rate and ratio of the geometric sequence of rates in a batch's scan
_CLEARLY_RED = 3.5  # standard errors of a lag-one correlation, which few white pixels of an image reach
_SAMPLED_CHANNELS = 32  # whose shared fit is the first start for all channels
_SCAN_STARTS = 4  # starts from scans; with fewer, over 2% of roughly fitted channels end in a poor minimum


@_quiet
def separate_dmd(
    X: Any,
    t: Any = None,
    rank: int | None = None,
    *,
    axis: int | str | None = None,
    init: ArrayLike | None = None,
    fixed: ArrayLike = (),
    growth: _Range | None = None,
    frequency: _Range | None = None,
    weights: ArrayLike | None = None,
    loss: str = "squares",
    tol: float = 1e-8,
    max_iter: int = 200,
    time_unit: str = "s",
    workers: int | None = None,
    progress: bool = False,
) -> "SeparateFits":
    """Fit each channel (a pixel, a voxel, a qubit, a window) by exponentials of its own.

    `opt_dmd` gives all channels one set of eigenvalues. Here each minimizes the cost that it would have
    alone, with the errors of white or red noise, or of counts. The data are read once. A channel keeps
    the best of up to five starts, and takes the full search of `opt_dmd`, which is hundreds of times slower,
    only if that has not converged or if gaps give its waves aliases. Where the model is right and clear
    of the noise, the fit is that of `opt_dmd`. Where it fits only roughly, either may find the lower of two
    minima: about one channel in a hundred is left with a residual over 2% higher.

    Parameters
    ----------
    X, t, axis, fixed, growth, frequency, weights, tol, max_iter, time_unit, progress
        As in `opt_dmd`, but for a POD and ``weights="noise"``.
    rank : int, optional
        The number of eigenvalues in each channel. It must be given, unless `init` is.
    init : array_like, optional
        One set of starting eigenvalues, from which every channel only descends.
    loss : {"squares", "poisson"}
        "poisson" is maximum likelihood for counts.
    workers : int, optional
        The number of threads; by default, one for each core that the process may use. It does not change
        the results.

    Returns
    -------
    SeparateFits
        A channel that is empty, all zero or too short, or holds infinity or a negative count, has NaN and has
        not `converged`. Data in which most channels have negative counts are refused.

    Warns
    -----
    ConvergenceWarning
        Once, with the number of channels that did not converge.

    Examples
    --------
    A map of lifetimes, from photon counts on a background:

    >>> t = np.linspace(0, 12, 200)
    >>> lifetimes = np.array([[1.0, 1.5], [2.0, 3.0]])
    >>> counts = np.random.default_rng(0).poisson(5 + 1e4 * np.exp(-t / lifetimes[..., None]))
    >>> fits = separate_dmd(counts, t, 2, fixed=[0], loss="poisson")
    >>> (-1 / fits.growth_rates[..., 1]).round(1)
    array([[1. , 1.5],
           [2. , 3. ]])

    A frequency that changes, in sliding windows:

    >>> from numpy.lib.stride_tricks import sliding_window_view
    >>> k = np.arange(400)
    >>> chirp = np.cos(2 * np.pi * (0.1 * k + 1e-4 * k**2))
    >>> separate_dmd(sliding_window_view(chirp, 41)[30::100], 1, 2).frequencies[:, 0].round(3)
    array([0.11, 0.13, 0.15, 0.17])

    A Dask array is computed block by block, and fitted here. To fit on a cluster, whose workers then need
    this file, give each task whole time series and one thread:

    >>> import dask.array
    >>> def rates(chunk):
    ...     return separate_dmd(chunk, t, 2, fixed=[0], loss="poisson", workers=1).growth_rates
    >>> lazy = dask.array.from_array(counts, chunks=(1, 2, -1))
    >>> maps = lazy.map_blocks(rates, chunks=(*lazy.chunks[:-1], 2), meta=np.empty((0, 0, 0)))
    >>> (-1 / maps[..., 1].compute()).round(1)
    array([[1. , 1.5],
           [2. , 3. ]])
    """
    if isinstance(X, POD):
        raise TypeError("separate_dmd fits the channels themselves, which a POD does not hold; pass them")
    if rank is None and init is None:
        raise TypeError("separate_dmd needs a rank, or init; opt_dmd on a typical channel can choose one")
    record = _open_record(X, t, axis, time_unit)
    loss = _check_choice("loss", loss, "squares", "poisson")
    if isinstance(weights, str):
        raise ValueError(f"weights must be numbers, as each channel has its own noise; got {weights!r}")
    keywords = {"fixed": fixed, "growth": growth, "frequency": frequency, "tol": tol, "max_iter": max_iter}
    options = _check_options([record], False, weights=weights, loss=loss, **keywords)
    rank, start = _check_together([record], options, rank, init)
    workers = _usable_cores() if workers is None else _check_count("workers", workers)

    results, problem = _fit_separately(record, options, cast(int, rank), start, workers, progress)
    if failed := np.count_nonzero(~results["converged"]):
        message = f"{failed} of {record.n} channels are empty, too short, bad or not converged"
        warnings.warn(f"{message}; mask them by the result's converged", ConvergenceWarning, stacklevel=3)

    powers = results.pop("powers").max(axis=0)  # the same in all channels that were fitted
    return SeparateFits(
        **{name: array.reshape(record.shape + array.shape[1:]) for name, array in results.items()},
        t0=problem.runs[0].clock.t0,
        _powers=powers,
        _real=record.real,
        _axis=record.axis,
        _labels=record.labels,
    )


def _usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _fit_separately(
    record: "_Record", options: _Options, rank: int, init: _Complexes | None, workers: int, progress: bool
) -> tuple[dict[str, _Array], _Problem]:
    """Fit each channel with eigenvalues of its own, and return (result arrays by name, the shared problem).

    `workers` threads fit batches of channels, a few batches ahead. Channels that need the full search get it
    in the calling thread.
    """
    n = record.n
    results = _no_results(n, rank)
    pending: collections.deque[tuple[_Integers, _Batch, Future[_Integers]]] = collections.deque()
    start = None
    done = 0

    def collect() -> None:
        """Wait for the oldest batch, run the full searches that it needs, and store its results."""
        nonlocal done
        places, batch, future = pending.popleft()
        for channel in future.result()[:, None]:
            batch.settle(channel, batch.search(channel, thorough=True))
        for name, part in batch.results.items():
            results[name][places] = part
        before = _MAX_UPDATES * done // n
        done += len(places)
        share = _MAX_UPDATES * done // n
        _show_progress(progress and share > before, "fitting, per cent", share, _MAX_UPDATES)

    pool = ThreadPoolExecutor(workers)
    try:
        for places, batch in _batches(record, options, rank):
            problem = batch.problem
            if init is not None:
                start = _initial_terms(problem, init)
            elif start is None and len(batch.usable):
                stride = 1 + len(batch.usable) // _SAMPLED_CHANNELS
                start = batch.search(batch.usable[::stride], thorough=False)
            future = pool.submit(batch.try_starts, start or problem.fixed, init is not None)
            pending.append((places, batch, future))
            if len(pending) > 2 * workers:
                collect()
        while pending:
            collect()
    finally:
        pool.shutdown(cancel_futures=True)
    return results, problem


def _batches(record: "_Record", options: _Options, rank: int) -> "Iterator[tuple[_Integers, _Batch]]":
    """Read a record in one pass, and yield (flat indices of a group of channels, their `_Batch`).

    A channel with an infinite or huge value, or with a negative count, is treated as empty.
    """
    order = np.argsort(record.t, kind="stable")
    ones = np.ones((1, record.m * (1 if options.paired else 2)))
    run = _Run(ones, ones, _record_clock(record, order), 1, record.precision, 1.0)
    problem = _problem_of([run], options)
    _check_determined(problem, rank)
    roots = np.ones(1)
    if options.weights is not None:
        roots = np.sqrt(options.weights / options.weights.max())
    roots = np.moveaxis(np.broadcast_to(roots, record.array_shape), record.axis, -1)[None]

    scanned = int(np.ptp(problem.scanned_band) / math.pi)  # frequencies
    height = 1 + _IN_CACHE // max(record.m, scanned)
    record.hide_weightless(options.weights)
    negatives = 0  # channels that have a negative count
    for places, part in record.by_channels():
        for cut in _slices(len(places), height):
            values = part[cut].take(order, axis=1)
            is_bad = (abs(values) > _MAX_AMPLITUDE).any(axis=1, keepdims=True)
            if options.loss == "poisson":
                is_negative = (values < 0).any(axis=1, keepdims=True)
                negatives += is_negative.sum()
                _check_counts(2 * negatives > record.n)
                is_bad |= is_negative
            seen = ~np.isnan(values) & ~is_bad
            indices = np.unravel_index(places[cut], (1, *record.shape))
            own = roots[indices].take(order, axis=1)
            values[~seen] = 0
            yield places[cut], _Batch(problem, rank, values, own * seen)


@_inlined
def _linearize_exponentials(x: _Floats, problem: tuple) -> _Point:
    """Compute the cost, gradient and curvature matrices of one channel at the parameters x, as a `_Point`.

    This is `_Problem.linearize` in compiled form.
    """
    H, roots, mu, t, step, blocks, links, size, counts = problem
    rows = np.empty((_ORDERS_OF_PHI * size, H.shape[1]))
    _fill_basis(x, blocks, t, step, size, rows)
    sums = _compiled_zero_sums(len(x), size)
    if counts:
        cost, projection = _project_counts(H, roots, rows, size, links, sums, mu)
    else:
        cost, projection = _project(H, roots, rows, size, links, sums)
    magnification, rounding = _rounding_errors(x, cost, sums, H.shape[1])
    return _Point(x, cost, magnification, rounding, sums, (projection,))


_compiled_zero_sums = _inlined(_zero_sums)
_compiled_descend = _inlined(_descend)


@_kernel
def _descend_each(
    H: _Floats, roots: _Floats, shared: tuple, bounds: _Floats, settings: tuple, out: tuple
) -> None:
    """Run Levenberg-Marquardt separately on each row of H, which is one weighted channel of norm 1.

    `out` holds the arrays of a `_Fits`. Its x gives the starts, and it is overwritten with the results.
    """
    xs, costs, _, converged, models, B, T, W, kaufman, worths = out
    t, step, blocks, _, size, _ = shared
    Phi = np.empty((size, H.shape[1]))
    for p in range(len(xs)):
        x = xs[p]
        problem = (H[p : p + 1], roots[p : p + 1], np.zeros((1, H.shape[1])), *shared)
        start = _linearize_exponentials(x, problem)
        point, ending, _ = _compiled_descend(_linearize_exponentials, problem, start, bounds[p], settings)

        for k, value in enumerate(point.x):
            x[k] = value
        costs[p] = point.cost
        converged[p] = ending < _STALLED or point.cost < _EPS
        projection = point.projections[0]
        _copy(projection[0], B[p])
        _copy(projection[1], T[p])
        _copy(projection[2], W[p])
        _copy(point.sums[1][_KAUFMAN], kaufman[p])
        _copy(point.sums[2], worths[p])

        _fill_basis(x, blocks, t, step, size, Phi)
        for j in range(size):
            coefficient = B[p, 0, j]
            for i in range(H.shape[1]):
                models[p, i] += coefficient * Phi[j, i]


class _Fits(NamedTuple):
    """Separate fits to several channels, with one layout of terms. Each array's first axis is the channel."""

    x: _Floats  # Re alpha and Im alpha of each term
    costs: _Floats
    scales: _Floats  # a column of the factors that scale each channel's weighted data to norm 1
    converged: _Floats  # 1 or 0
    models: _Floats  # B Phi, without the weights
    B: _Floats
    T: _Floats
    W: _Floats
    kaufman: _Floats
    worths: _Floats

    def of(self, places: _Array) -> "_Fits":
        """Return the fits of the channels that `places` selects, as indices or as a mask."""
        return _Fits(*(array[places] for array in self))


def _no_results(channels: int, rank: int) -> dict[str, _Array]:
    """Allocate the result arrays of `SeparateFits` by name, one row per channel, as NaN and not converged."""
    missing = np.full((channels, rank), complex(math.nan, math.nan))
    return {
        "eigenvalues": missing,
        "eigenvalue_errors": missing.copy(),
        "modes": missing.copy(),
        "amplitudes": abs(missing),
        "amplitude_errors": abs(missing),
        "residual": abs(missing[:, 0]),
        "explained": abs(missing[:, 0]),
        "converged": np.zeros(channels, bool),
        "powers": np.zeros(missing.shape, np.int64),
    }


def _column_order(problem: _Problem, terms: _Terms, eigenvalues: _Complexes) -> _Integers:
    """Return for each channel the permutation that sorts its modes.

    Fixed eigenvalues come first, in the order given. The others follow by rising frequency, rate and power of
    t, and in a conjugate pair the positive frequency comes first.
    """
    given = _folded(problem, problem.options.fixed)
    folded = _folded(problem, eigenvalues)
    places = [
        abs(given - value).argmin() if terms[j].fixed else len(given)
        for j, value in zip(terms.modes.term, folded[0], strict=True)
    ]
    keys = -eigenvalues.imag, terms.modes.power, folded.real, folded.imag, places
    return np.lexsort(np.broadcast_arrays(*keys))


class _Batch:
    """A group of channels that are each fitted with eigenvalues of their own, and their best results so far.

    The problem has one placeholder run, which supplies the sample times for all of them.
    """

    def __init__(self, problem: _Problem, rank: int, values: _Array, roots: _Floats) -> None:
        self.problem = problem
        self.run = problem.runs[0]
        self.rank = rank
        self.rows = problem.fixed.rows_for(rank)
        self.is_poisson = problem.options.loss == "poisson"
        self.results = _no_results(len(values), rank)
        self.costs = np.full(len(values), np.inf)  # of those results

        parts = 2 - problem.paired
        self.Y = _side_by_side(values, problem.paired)
        self.roots = np.tile(roots, parts)  # under which terms are searched for
        self.counts = np.count_nonzero(self.roots, axis=1)
        self.units = abs(self.Y).max(axis=1, keepdims=True, initial=sys.float_info.min)
        if self.is_poisson:
            self.means = (self.Y.sum(axis=1) / self.counts)[:, None]
            self.roots *= _poisson_root_weights(self.Y, self.means, "search")
        self.Y /= self.units

        distinct = np.minimum(self.counts, parts * self.run.clock.distinct)
        has_enough = distinct >= 2 * self.rows - problem.fixed.rows
        self.usable = np.flatnonzero(has_enough & (self.Y * self.roots).any(axis=1))

    def bounds(self, terms: _Terms, x: _Floats) -> _Floats:
        """Return the lower and upper bounds on each channel's parameters x, as (channels, 2, parameters).

        Where a channel's Im alpha has the opposite sign to that in `terms`, its interval is negated.
        """
        box = self.problem.box(terms)
        is_mirrored = np.zeros(x.shape, bool)
        omega = x[:, 1::2]
        is_mirrored[:, 1::2] = omega * terms.alpha.imag < 0
        boxes = np.where(is_mirrored[:, None], -box[::-1], box)
        return np.ascontiguousarray(boxes)

    def descend(
        self,
        channels: _Integers,
        roots: _Floats,
        terms: _Terms,
        x: _Floats,
        tol: float,
        steps: int,
        counts: bool = False,
    ) -> _Fits:
        """Fit each of `channels` by Levenberg-Marquardt from its row of x, in at most `steps` steps.

        `terms` gives the layout and the bounds, and `roots` the square roots of the weights. With `counts`,
        the cost is the Poisson deviance.
        """
        options = self.problem.options
        clock = self.run.clock
        layout = terms.layout
        bounds = self.bounds(terms, x)
        x = x.clip(bounds[:, 0], bounds[:, 1])

        H = self.Y[channels] * roots
        scales = 1 / np.sqrt(_power(H.T) + _TINY)[:, None]
        H *= scales

        def stack(*shape: int) -> _Floats:
            """Return zeros of the given shape for each channel."""
            return np.zeros((len(x), *shape))

        rows = layout.rows
        projections = stack(1, rows), stack(rows, rows), stack(rows, rows)
        sums = stack(x.shape[1], x.shape[1]), stack(3, rows)
        fits = _Fits(x, stack(), scales, stack(), np.zeros(H.shape), *projections, *sums)
        shared = clock.t, clock.step, layout.blocks, layout.links, layout.rows, counts
        settings = *_MATRICES[options.jacobian], _STEP_LIMIT, tol, min(steps, options.max_iter)
        _descend_each(H, roots * scales, shared, bounds, settings, tuple(fits))
        return fits

    def scan(
        self, channels: _Integers, models: _Floats, room: int, choice: int
    ) -> tuple[_Complexes, _Booleans]:
        """Scan each channel's misfit to its model for a new term of at most `room` rows.

        Returns (alpha, whether the term is a wave), with an entry for each channel. `choice` 0 takes the peak
        of highest gain per row of Phi, 1 the second highest, and so on.
        """
        problem = self.problem
        run = self.run
        roots = self.roots[channels]
        series = run.series((self.Y[channels] - models) * roots**2)
        squares = roots[:, : series.shape[1]] ** 2
        gains, alpha = [], []

        if room > 1 and problem.allows_waves:
            mildest, *ladder = _trial_rates(problem, *_COARSE_RATES)
            for rate in mildest, *(rate for rate in ladder if 0 < -rate < len(run.t)):
                length = min(_LIFETIMES / (abs(rate) + _TINY), 1)
                samples = _samples_reached(run.t, rate, length)
                t = run.t[samples]
                envelope = run.envelope(rate, samples)
                energies = squares[:, samples] @ envelope[:, None] ** 2 + _TINY
                for grid in _scan_grids(problem, problem.scanned_band, length, _POINTS_PER_BIN // 2):
                    sums = _fourier(series[:, samples] * envelope, t, run.clock.step, grid)
                    omega = _off_zero_and_nyquist(problem, grid.omega)
                    per_row = np.where(omega == grid.omega, 1, 0.5)  # on an axis, one row gains nothing
                    gains.append((sums.real**2 + sums.imag**2) / energies * per_row)
                    alpha.append(rate + 1j * omega)
        pairs = sum(map(len, alpha))
        if problem.allows_reals and (room % 2 or not (pairs and problem.lacks_room_for_reals)):
            rates = np.sort(_trial_rates(problem, *_REAL_RATES)).astype(complex)
            E = _exponential_rows(rates, run.clock)[::2].T
            gains.append((series @ E) ** 2 / (squares @ E**2 + _TINY))
            alpha.append(rates)

        table = np.hstack(gains)
        best = table.argmax(axis=1)
        if choice:
            table *= table == scipy.ndimage.maximum_filter1d(table, 3)
            best = np.argsort(-table).take(choice, axis=1, mode="clip")
        return np.concatenate(alpha)[best], best < pairs

    def grown(
        self, channels: _Integers, terms: _Terms, x: _Floats, choice: int = 0
    ) -> Iterator[tuple[_Integers, _Terms, _Fits]]:
        """Add terms to each channel greedily, from the parameters x of `terms` up to the full rank.

        Yields (channels, terms, final fits) for each group of channels that end with the same layout of waves
        and real terms. The first term added is the scan's peak number `choice`, counted from 0.
        """
        room = self.rows - terms.rows
        roots = self.roots[channels]
        if room:
            fits = self.descend(channels, roots, terms, x, *_RELAXED)
            alpha, is_pair = self.scan(channels, fits.models, room, choice)
            x = np.hstack([fits.x, alpha[:, None].view(float)])
            wave = _Term(1j * (self.problem.band.low + _EPS))
            for like, chosen in (_Term(0j, width=1), ~is_pair), (wave, is_pair):
                if chosen.any():
                    yield from self.grown(channels[chosen], terms.exchanged(add=[like]), x[chosen])
            return

        tol = self.problem.options.tol
        if self.is_poisson:
            roots = np.sign(roots)
            tol = max(tol, _HALF_DIGITS)
        fits = self.descend(channels, roots, terms, x, tol, sys.maxsize, self.is_poisson)
        aliased = fits.x[:, 1::2]
        lowest = _lowest_frequencies(self.problem, terms, aliased)
        if (lowest != aliased).any():
            aliased[:] = lowest
            fits = self.descend(channels, roots, terms, fits.x, tol, sys.maxsize, self.is_poisson)
        yield channels, terms, fits

    @functools.cached_property
    def aliasing(self) -> _Floats:
        """An upper bound for each channel on the squared cosine between waves of distant frequencies.

        Uneven weights add their mean relative deviation to the cosine that the sample times give.
        """
        squares = self.roots**2
        deviations = abs(squares / squares.mean(axis=1, keepdims=True) - 1).mean(axis=1)
        return np.minimum(math.sqrt(self.problem.aliasing.strength) + deviations, 1) ** 2

    def are_settled(self, channels: _Integers, terms: _Terms, fits: _Fits) -> _Booleans:
        """Whether each channel has converged to a cost so low that no new term could displace a free one.

        The threshold is the least worth^2 / (2 energy) of its free terms, where that of a wave is first
        multiplied by (1 - s)^2 for the channel's highest side lobe s.
        """
        aliasing = np.outer(self.aliasing[channels], [term.width == 2 for term in terms])
        least_worths = terms.layout.least_worths(fits.worths) * (1 - aliasing) ** 2
        thresholds = least_worths[:, terms.free].min(axis=1, initial=np.inf)
        return (fits.converged > 0) & (fits.costs < thresholds + _NEARLY_EXACT)

    def settle(self, channels: _Integers, start: _Terms, choice: int = 0) -> _Integers:
        """Fit `channels` from `start`, filled up to the full rank by scans, and record each improved fit.

        Returns the channels for which another start might still do better. `choice` is as in `grown`.
        """
        others = [channels[:0]]
        x = np.tile(start.alpha.view(float), (len(channels), 1))
        for group, terms, fits in self.grown(channels, start, x, choice) if len(channels) else []:
            # An unfinished descent must be clearly the better one, as it costs a full search.
            costs = fits.costs * np.where(fits.converged, 1, 1 + _RELAXED.tol)
            is_better = costs < (1 - _REFINED.tol**2) * self.costs[group]
            if is_better.any():
                self.costs[group[is_better]] = costs[is_better]
                self.record(group[is_better], terms, fits.of(is_better))
            others.append(group[~self.are_settled(group, terms, fits)])
        return np.concatenate(others)

    @_quiet
    def try_starts(self, start: _Terms, is_given: bool) -> _Integers:
        """Fit all usable channels from `start` and, unless the user gave it, from up to four scans.

        Returns the channels that need the full search: those that have not converged, and well fitted ones
        whose waves may be aliases. If the start `is_given`, none is returned.
        """
        if is_given:
            return self.settle(self.usable, start)[:0]
        starts = [(self.problem.fixed, choice) for choice in range(_SCAN_STARTS)]
        starts.insert(bool(start.waves), (start, 0))  # a shared frequency seldom serves, and a scan finds it
        rest = self.usable
        for terms, choice in starts:
            rest = self.settle(rest, terms, choice)
        free = self.results["eigenvalues"][rest, self.problem.fixed.rank :]
        is_clear = self.results["explained"][rest] > 0.5
        is_aliased = free.imag.any(axis=1) & is_clear & (self.aliasing[rest] > _ALIASED)
        return rest[is_aliased | ~self.results["converged"][rest]]

    def search(self, channels: _Integers, thorough: bool) -> _Terms:
        """Run the search of `opt_dmd` on `channels` together, and return the terms that they share."""
        roots = self.roots[channels]
        shared = roots if np.ptp(roots) else roots[:1]
        run = replace(self.run, H=self.Y[channels] * roots, roots=shared, channels=len(roots))
        return _search(self.problem.with_runs([run]), self.rank, thorough=thorough).terms

    def record(self, channels: _Integers, terms: _Terms, fits: _Fits) -> None:
        """Store the sorted modes and standard errors of `channels` in `results`, in the user's units."""
        problem = self.problem
        self.record_misfits(channels, fits)
        errors, amplitude_errors = self.errors(channels, terms, fits)

        term, block, power, _, shares, _ = terms.modes
        eigenvalues = _eigenvalues(problem, terms, fits.x.view(complex))
        growth = eigenvalues.real.clip(0) * problem.span
        units = self.units[channels] * np.exp(-growth) / problem.span**power
        coefficients = terms.coefficients(fits.B[:, 0])
        by_mode = {
            "eigenvalues": eigenvalues,
            "eigenvalue_errors": errors[:, term],
            "powers": power[None],
            "modes": np.where(coefficients, coefficients / abs(coefficients), 1),
            "amplitudes": abs(coefficients) * units,
            "amplitude_errors": amplitude_errors[:, block] * shares * units,
        }
        self.results["converged"][channels] &= units.all(axis=1)  # or else an amplitude at t0 underflows
        order = _column_order(problem, terms, eigenvalues)
        for name, values in by_mode.items():
            self.results[name][channels] = np.take_along_axis(values, order, 1)

    def record_misfits(self, channels: _Integers, fits: _Fits) -> None:
        """Store the relative residual, explained variance and convergence flag of `channels` in `results`."""
        Y = self.Y[channels]
        seen = self.roots[channels] > 0
        misfits = _power(((Y - fits.models) * seen).T)

        series = self.run.series(Y)
        seen = seen[:, : series.shape[1]]
        means = series.mean(axis=1, keepdims=True, where=seen)
        variations = _power(((series - means) * seen).T)
        variations[variations < _AS_GOOD_AS_ZERO**2] = np.nan

        self.results["residual"][channels] = np.sqrt(misfits / _power(Y.T))
        self.results["explained"][channels] = 1 - misfits / variations
        self.results["converged"][channels] = fits.converged

    def colours(self, channels: _Integers, terms: _Terms, fits: _Fits) -> _Floats:
        """Return for each channel and term the noise spectrum at the term's frequency, over its mean.

        If the misfit has a significant lag-one correlation c, the noise is taken as AR(1), and the ratio is
        Re (1 + c z) / (1 - c z) with z = exp((-|Re alpha| + i Im alpha) step). Otherwise it is 1.
        """
        m = len(self.run.t)
        if self.is_poisson or m < _MIN_SAMPLES:
            return np.ones((len(channels), len(terms)))
        roots = self.roots[channels]
        series = self.run.series((self.Y[channels] - fits.models) * roots)
        lagged = np.einsum("pt,pt->p", series[:, 1:].conj(), series[:, :-1])
        pairs = np.count_nonzero(roots[:, 1:m] * roots[:, : m - 1], axis=1) + 1
        c = lagged / pairs / (_power(series.T) / np.count_nonzero(roots[:, :m], axis=1) + _TINY)
        c += (1 + c) * terms.rows / self.counts[channels]  # which the fit has taken
        c *= np.minimum((1 - 1 / m) / abs(c), 1)  # no memory outlasts the record
        c *= abs(c) > _CLEARLY_RED / np.sqrt(pairs)
        alpha = fits.x.view(complex)
        carried = c[:, None] * np.exp((1j * alpha.imag - abs(alpha.real)) / (m - 1))
        return ((1 + carried) / (1 - carried)).real

    def errors(self, channels: _Integers, terms: _Terms, fits: _Fits) -> tuple[_Complexes, _Floats]:
        """Compute each channel's standard errors, as (eigenvalues per unit of time, norms of B's blocks)."""
        colours = self.colours(channels, terms, fits)
        if self.is_poisson:  # under Fisher's weights
            units = self.units[channels]
            roots = _poisson_root_weights(units * fits.models, self.means[channels], "errors")
            roots *= units * np.sign(self.roots[channels])
            fits = self.descend(channels, roots, terms, fits.x, 0.0, 0)

        box = self.bounds(terms, fits.x)
        moving = np.count_nonzero(np.less(*box[0]))
        freedom = self.counts[channels] - terms.rows - moving
        variances = np.where(freedom > 0, fits.costs / freedom, np.inf)
        variances = np.maximum(variances[:, None], self.is_poisson * fits.scales**2)
        variances = variances * colours
        inverse = _inverse_curvature(fits.x, box, fits.kaufman)
        covariances = _scaled_covariance(inverse, variances.repeat(2, axis=1))

        energies = terms.layout.energies(fits.worths)
        errors = _eigenvalue_errors(self.problem, fits.x, box, covariances, energies)
        by_block = variances[:, terms.layout.block_owners]
        return errors, _amplitude_errors(terms.layout, (fits.B, fits.T, fits.W), by_block, covariances)


# Tools on a result ==========================================================================================
# Each takes a fit and the data that it was made from, and treats the data as the fit's options say.

_SAME_TIME = 1e-4  # share of the record's length within which two times count as equal, up to rounding


def _reopen_for(fit: "DMD", X: Any, t: Any, tool: str, progress: bool = False) -> "_Record":
    """Open X and t as a record, and check that its shape, labels and times match those of `fit`.

    A fit with a window is refused. `tool` is the name of the calling function, for the message.
    """
    if not isinstance(fit, DMD):
        raise TypeError(f"fit must be a DMD, as opt_dmd returns; got {type(fit).__name__}")
    if fit._options is not None and fit._options.window is not None:
        raise ValueError(
            f"{tool} needs a model of all the data, and one with a window leaves out the lines beyond it; "
            "use its select() and eigenvalue_errors, or fit without a window"
        )

    labels = fit._labels
    unit = labels.time_unit or "s"
    record = _open_record(X, t, fit._axis, unit, progress=progress, time_scale=labels.time_scale)
    _check_order("X", record.labels, labels)
    fitted_shape = fit.modes.shape[:-1]
    if record.shape != fitted_shape:
        raise ValueError(
            f"X has snapshots of shape {record.shape}, but the fit has {fitted_shape}; "
            "pass the data that were fitted"
        )
    is_other_unit = labels.time_unit and record.labels.time_unit not in (None, unit)
    if is_other_unit or (fit._trace and not _includes_times(record.t, fit._trace.t)):
        raise ValueError("t does not hold the times of the fit; give the times as they were fitted")
    return record


def _includes_times(t: _Array, wanted: _Array) -> bool:
    """Whether all the sorted times `wanted` occur in t, to within 1e-4 of their span.

    They may occur as they are, or shifted so that both start at the same time.
    """
    t = np.sort(t).astype(float)
    wanted = wanted.astype(float)
    slack = _SAME_TIME * np.ptp(wanted)
    for shifted in wanted, wanted - wanted[0] + t[0]:
        nearest = t.take(t.searchsorted(shifted - slack), mode="clip")
        if abs(nearest - shifted).max() <= slack:
            return True
    return False


def _rows_of(fit: "DMD", clock: _Clock) -> _Floats:
    """Evaluate z = t^k exp(alpha t) for each mode of a fit at a clock's times, as two rows Re z and Im z.

    Time is scaled, and each exponential is divided by its largest modulus.
    """
    return _exponential_rows(fit.eigenvalues * clock.span, clock, fit.powers)


# Sparse models ----------------------------------------------------------------------------------------------


@_quiet
def sparsify(fit: "DMD", X: Any, t: Any = None, gamma: float | None = None) -> "DMD":
    """Keep the few modes that matter most, and refit their amplitudes.

    The modes kept are those with non-zero b at the minimum of
    ``|X - sum_j b_j mode_j exp(alpha_j (t - t0))|^2 + gamma sum_j |b_j|``
    (Jovanovic, Schmid and Nichols, Phys. Fluids 26, 2014). A mode with a power of ``t - t0`` counts that time
    in lengths of the record. The errors are weighted as they were in `fit`, by its loss and by its weights
    over their maximum.

    Parameters
    ----------
    fit : DMD
        From any variant, but not with ``loss="poisson"`` or a ``window``.
    X, t
        The data that were fitted, as in `opt_dmd`.
    gamma : float
        The price of amplitude, in the units of `X`: the higher, the fewer modes. It must be given.

    Returns
    -------
    DMD
        The modes that are kept, each with the standard errors that it had in `fit`.

    Examples
    --------
    >>> t = np.arange(50.0)
    >>> X = 2 + 0.01 * np.cos(t)
    >>> sparsify(opt_dmd(X, t, 3), X, t, gamma=5).amplitudes.round(3)
    array([2.])
    """
    record = _reopen_for(fit, X, t, "sparsify")
    gamma = _check_number("gamma", gamma, 0)
    options = fit._options or _Options(np.zeros(0, complex), paired=False)
    if options.loss == "poisson":
        raise ValueError(
            'sparsify weighs amplitude against squared errors, which a fit with loss="poisson" does not '
            "minimize; fit again with a lower rank, or with the eigenvalues that you want as fixed"
        )
    rank = len(fit.eigenvalues)
    options = options._replace(project=False)
    data = _load_for(record, options, rank)
    if not rank:
        return fit
    if not record.labels.dims:
        record.labels = record.labels._replace(dims=fit._labels.dims, coords=fit._labels.coords)

    rows = _rows_of(fit, data.clock)
    gram, products = _normal_equations(data, options, fit, _complex_rows(rows))
    lengths = np.sqrt(gram.diagonal().real) + _TINY
    gram = gram / lengths / lengths[:, None]
    products = products / lengths

    span = data.clock.span
    at_t0 = np.exp(-span * np.maximum(fit.growth_rates, 0))  # of each z, but for its power
    b, converged = _lasso(gram, products, gamma / data.record.norm * at_t0 / lengths)
    keep = b != 0
    real = fit._real and data.record.real
    if real:
        keep |= fit._conjugates() @ keep
    gram = gram[np.ix_(keep, keep)]
    b = np.linalg.lstsq(gram, products[keep], rcond=None)[0]

    message = f"Kept {keep.sum()} of {rank} modes."
    if not converged:
        message += " Not converged: modes are too alike."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    rows = rows[keep.repeat(2)]
    reduced = None
    if data.compressed:  # in an orthonormal basis Q of the rows, the factor can have a row for each channel
        Q = np.linalg.qr(_rows_of(fit, data.clock).T)[0]
        outside = _squared_norm(data.factor - data.factor @ Q @ Q.T)
        reduced = replace(data, factor=data.multiply(Q), tail=outside), rows @ Q, fit._trace_of(keep)
    modes = np.nan_to_num(fit._flat_modes().compress(keep, axis=1), copy=False)
    estimate = _Estimate(
        eigenvalues=fit.eigenvalues[keep],
        powers=fit.powers[keep],
        rows=rows,
        coefficients=modes,
        modes=modes,
        multipliers=b / lengths[keep],
        eigenvalue_errors=fit.eigenvalue_errors[keep],
        amplitude_errors=(fit.amplitude_errors / _amplitude_units(data, fit.eigenvalues, fit.powers))[keep],
        converged=converged and fit.converged,
        iterations=fit.iterations,
        message=message,
        real=real,
        reduced=reduced,
    )
    return _report(data, estimate)


def _normal_equations(
    data: "_Data", options: _Options, fit: "DMD", Z: _Complexes
) -> tuple[_Complexes, _Complexes]:
    """Compute (G, c) of the normal equations G b = c for amplitudes in X ~ sum b[j] outer(mode j, Z[j]).

    The modes are those of `fit`, and the errors are weighted as they were in it, by its weights and its loss.
    """
    scales: _Floats | float
    if options.reweights:  # a loss, or weights="noise", gives weights that depend on the model
        model = fit._combine(fit._dynamics(data.clock.t * data.clock.span))
        model = np.nan_to_num(model) / data.record.norm
        model = _side_by_side(model, options.paired)
        (run,) = _weighted(_pose([data], options), [model], "fit").runs
        run = run.scaled(1 / np.max(run.scales * run.roots))
        scales = run.scales
        roots = run.roots[:, : Z.shape[1]]
        in_time = _product(run.series(run.H) * roots, Z.conj().T)
    else:
        scales = 1.0 if data.scales is None else data.scales
        roots = data.roots.copy()
        if data.outliers is not None:
            roots[:, data.outliers] = 0
        if len(roots) == 1:
            in_time = scales * data.multiply((Z.conj() * roots**2).T)
        else:
            in_time = scales * _product(data.factor * roots**2, Z.conj().T)

    modes = scales * np.nan_to_num(fit._flat_modes())
    products = np.einsum("pj,pj->j", modes.conj(), in_time)
    return _term_gram(modes, Z, roots**2), products


# Resampling -------------------------------------------------------------------------------------------------
# A member is a refit to a share f of the snapshots. Members vary less than fits to new data would, by the
# factor (1 - f) / f, if what they draw is independent. In noise with a memory, only long blocks are.

_SUBSET_SHARE = 0.8  # default share kept: members stay near the fit, yet omit more than the longest block
_BLOCK_MEMORIES = 8  # block length in correlation times; it captures 7/8 of the variance of red noise's mean
_MIN_BLOCKS = 8  # fewest blocks in a record (half as many on request); fewer give too uncertain a spread
_FREEDOM_PER_BLOCK = 1.5  # degrees of freedom, as blocks may start anywhere (Kunsch, Ann. Statist. 17, 1989)
_MEMBER_ACCURACY = 0.01  # a member must come within this many standard errors of its minimum
_NOISE_PROBES = 32  # random projections of a channel's misfit, which give its size to within an eighth


@_quiet
def resample(
    fit: "DMD",
    X: Any,
    t: Any = None,
    *,
    trials: int = 100,
    fraction: float | None = None,
    block: int | None = None,
    time_jitter: Any = 0.0,
    rng: Any = None,
    progress: bool = False,
) -> "Ensemble":
    """Estimate a fit's uncertainty by refitting subsets of the snapshots, or jittered times.

    Each member is a descent from `fit`, under the options of `fit`. The variance among subsets is multiplied
    by ``fraction / (1 - fraction)`` to estimate that of the full fit, and by a little more if there are
    few blocks.

    Parameters
    ----------
    fit : DMD
        All the modes of a result of `fit_modes`, or of `opt_dmd` without a ``window``.
    X, t
        The data that were fitted, as in `opt_dmd`. Stored data are compressed once, and read once more for
        the noise level of each channel.
    trials : int
        The number of refits.
    fraction : float, optional
        The share of the snapshots in each; by default 0.8, or all with `time_jitter`.
    block : int, optional
        How many consecutive snapshots are drawn together. By default 1 if the residual is white or the fit
        had ``noise="white"``; otherwise eight times the residual's memory, up to an eighth of the record.
        Noise that remembers for longer than that, as 1/f noise does, leaves the slowest terms less certain
        than they seem.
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
    record = _reopen_for(fit, X, t, "resample", progress)
    options = fit._options
    if options is None or not len(fit.eigenvalues):
        raise ValueError(
            "resample needs a whole fit with terms; get one from opt_dmd with init=fit.eigenvalues"
        )
    if options.joint:
        raise ValueError(
            "resample refits one record, but the eigenvalues of joint_dmd rest on all of them; use its "
            "eigenvalue_errors, or fit this record alone with init=fit.eigenvalues"
        )
    trials = _check_count("trials", trials, 2)
    jitter = _check_jitter(time_jitter, fit._labels)
    if fraction is None:
        fraction = 1 if jitter else _SUBSET_SHARE
    fraction = _check_number("fraction", fraction, 0, 1)
    if block is not None:
        block = _check_count("block", block)
    rng = np.random.default_rng(rng)

    rank = len(fit.eigenvalues)
    data = _load_for(record, options, rank)
    snapshots = len(data.columns)
    size = _subset_size(fraction, snapshots, rank, data.channels, jitter)

    problem, solution = _rebuild_fit(fit, data, options)
    _, along_modes = _weights_and_noise(problem, solution)
    noise = along_modes.fit.noise
    memory = max(along_modes.noise.memory, noise.memory)
    block = _block_length(block, memory, snapshots, size)
    draws = _Draws(snapshots, size, block, jitter / data.clock.span)

    refits = _refits(fit, data, problem, solution, draws, trials, rng)
    if len(refits) < 2:
        raise ValueError(f"{len(refits)} of {trials} refits converged; lower the rank or raise fraction")

    Z = _complex_rows(_rows_of(fit, data.clock))
    channel_noise = _channel_noise(data, along_modes.fit, Z)
    scatter, scatter_profile = _measurement_noise(fit, data, noise, channel_noise)
    if size == snapshots:  # members that keep all snapshots stand for the jitter alone
        channel_noise = np.zeros(data.record.n)
    covariance = _coefficient_covariance(fit, noise, Z)
    eigenvalues, amplitudes, blends = map(np.array, zip(*refits, strict=True))
    return Ensemble(
        fit=fit,
        eigenvalues=eigenvalues,
        amplitudes=amplitudes,
        failed=trials - len(refits),
        block=block,
        _inflation=draws.inflation / (len(refits) - 1),
        _ends=np.where(fit.growth_rates > 0, data.clock.span, 0.0),
        _span=data.clock.span,
        _blends=blends,
        _covariance=covariance,
        _biases=_shared_biases(fit, data, channel_noise, covariance),
        _noise=channel_noise,
        _scatter=scatter,
        _scatter_profile=scatter_profile,
    )


class _Draws(NamedTuple):
    """The resampling scheme: which snapshots each member keeps, in blocks, and how its times are jittered."""

    snapshots: int  # in the record
    size: int  # how many of them a member keeps
    block: int  # consecutive snapshots that are drawn together
    jitter: float  # the standard deviation of the errors in the times, in scaled time

    @property
    def share_left_out(self) -> float:
        """The share of the snapshots that a member leaves out; 1 if none, as jitter needs no correction."""
        return 1 - self.size / self.snapshots or 1.0

    @property
    def inflation(self) -> float:
        """The factor that turns the variance among members into the variance of the full fit.

        It is f / (1 - f) if members keep the share f < 1 of the snapshots. The spread among few blocks is
        itself uncertain, so the factor is raised until the normal 95% interval is nearly Student's.
        """
        ratio = self.size / self.snapshots / self.share_left_out
        if self.block == 1:
            return ratio
        blocks = self.snapshots / self.block
        freedom = _FREEDOM_PER_BLOCK * (blocks - 2)
        return ratio * (1 + _STUDENT / freedom)

    def draw(self, run: _Run, rng: np.random.Generator) -> _Run:
        """Draw one member's run: random blocks of snapshots keep their weight, and the times get jitter.

        Blocks start anywhere and wrap around, so that all snapshots are equally likely to be kept. Jittered
        times may be out of order, which does no harm, as a member only descends.
        """
        m = self.snapshots
        starts = rng.permutation(range(0, m, self.block))
        places = np.add.outer(starts, range(self.block))
        kept = places[places < m][: self.size]  # the last block may be short
        if self.block > 1:
            kept += rng.integers(m)
        run = replace(run, components=None).ignoring(np.setdiff1d(range(m), kept % m))
        if not self.jitter:
            return run
        deviation = self.jitter * math.sqrt(self.share_left_out)  # the inflation will undo this
        return replace(run, clock=replace(run.clock, t=rng.normal(run.t, deviation), step=0.0))


def _check_jitter(time_jitter: Any, labels: "_Labels") -> float:
    """Validate `time_jitter`, a number or a duration, and return it as a number in the fit's unit of time."""
    is_duration = isinstance(time_jitter, np.timedelta64 | datetime.timedelta)
    if is_duration or _is_from(time_jitter, "astropy", "pint"):
        time_jitter = _duration(time_jitter, labels)[()]
    return _check_number("time_jitter", time_jitter, 0)


def _subset_size(fraction: float, count: int, rank: int, channels: int, jitter: float) -> int:
    """Return round(fraction * count), the number of snapshots that each member keeps.

    Raises ValueError if they are too few to determine the fit, or if all are kept and there is no jitter.
    """
    size = round(fraction * count)
    never_varies = size == count and not jitter
    if never_varies or size * channels <= rank * (channels + 1):
        raise ValueError(
            f"fraction={fraction} keeps {size} of {count} snapshots; a subset must leave some out, and still "
            "determine the fit"
        )
    return size


def _block_length(given: int | None, memory: float, count: int, size: int) -> int:
    """Return the block length for resampling, where each member keeps `size` of `count` snapshots.

    It is `given`, which is refused if too long, or else 8 times the noise's correlation time `memory`, up to
    an eighth of the record. It is 1 if members keep all snapshots.
    """
    if size == count:
        return 1
    longest = min(size, count - size)  # the shorter part of a draw must hold a whole block
    if given is None:
        needed = math.ceil(_BLOCK_MEMORIES * memory)
        return max(min(needed, count // _MIN_BLOCKS, longest), 1)

    longest = max(min(longest, 2 * count // _MIN_BLOCKS), 1)
    if given > longest:
        raise ValueError(
            f"block={given} is too long for members that keep {size} of {count} snapshots; use at most "
            f"{longest}, or a fraction nearer to 0.5"
        )
    return given


def _rebuild_fit(fit: "DMD", data: "_Data", options: _Options) -> tuple[_Problem, _Fit]:
    """Rebuild the problem behind a `DMD`, descend from its eigenvalues, and return (problem, fit)."""
    eigenvalues = fit.eigenvalues
    given = options.fixed
    if options.paired:
        given = np.append(given, given.conj())
    matches = np.isclose(eigenvalues[:, None], given, rtol=_SAME_EIGENVALUE, atol=0)
    is_fixed = matches.any(axis=1)
    options = options._replace(fixed=eigenvalues[is_fixed])  # as often as each has powers of t

    rank = len(eigenvalues)
    problem = _pose([data], options, rank)
    terms = _initial_terms(problem, eigenvalues[~is_fixed])
    if options.stable is not None:
        held = _initial_terms(problem, options.stable)
        terms = _Terms(
            [term._replace(stable=term in held and not term.fixed) for term in terms], terms.paired
        )
    if sorted(terms.modes.power) != sorted(fit.powers):
        raise ValueError("the fit has the same term twice; fit again with each once, or with confluent=True")
    return problem, _minimize(problem, _searchable(problem, rank).fit(terms))


def _describe_refit(fit: "DMD", data: "_Data", refit: _Fit, rows: _Floats) -> list[_Array]:
    """Return [eigenvalues, amplitudes, blend] of a member `refit`, with its modes matched to those of `fit`.

    `rows` holds Re z and Im z for the time function z of each mode of `fit`. Row j of the matrix `blend`
    holds the least-squares coefficients of the j-th z in the member's own time functions.
    """
    ((run, B),) = refit.parts
    terms = refit.terms
    span = data.clock.span
    eigenvalues = _eigenvalues(refit.problem, terms, terms.alpha)
    distances = abs(fit.eigenvalues[:, None] - eigenvalues) * span
    same_power = fit.powers[:, None] == terms.modes.power
    costs = np.where(same_power, distances**2, np.inf)
    _, match = scipy.optimize.linear_sum_assignment(costs)  # close terms may have changed places

    rates = eigenvalues[match].real * span
    peak_times = np.where(rates > 0, run.t[-1], run.t[0])
    at_t0 = np.exp(-rates * peak_times)  # of each z of the run, but for its power

    def coefficients_of(B: _Floats) -> _Complexes:
        """Convert B to the complex coefficients of t^k exp(alpha t), in the order of the modes of `fit`."""
        return terms.coefficients(B)[:, match] * at_t0

    B = _channel_coefficients(data, run, terms, _shrink_undetermined(run, terms, B)[0])
    lengths = np.hypot.reduce(abs(coefficients_of(B)))
    amplitudes = lengths * data.record.norm / span**fit.powers

    series = rows if terms.paired else _complex_rows(rows)
    blend = coefficients_of(run.coefficients(terms, functools.partial(_product, series)))
    if terms.paired:  # a real model is fitted to Re z and Im z apart
        blend = _complex_rows(blend)
    blend *= np.exp(rates * (fit.growth_rates > 0))
    return [eigenvalues[match], amplitudes, blend]


def _refits(
    fit: "DMD",
    data: "_Data",
    posed: _Problem,
    solution: _Fit,
    draws: _Draws,
    trials: int,
    rng: np.random.Generator,
) -> list[list[_Array]]:
    """Refit `trials` random subsets or jittered copies of the snapshots, each by a descent from `solution`.

    Returns [eigenvalues, amplitudes, blend], as `_describe_refit` gives them, for each refit that converges.
    """
    options = posed.options
    if not draws.jitter:  # a standard error changes the misfit by its norm over the root of its entries
        sufficient = _MEMBER_ACCURACY / math.sqrt(draws.snapshots * data.channels)
        options = options._replace(tol=max(options.tol, sufficient))
    problem = replace(posed, options=options, progress=False)
    rows = _rows_of(fit, data.clock)

    refits = []
    for done in range(1, trials + 1):
        run = draws.draw(problem.runs[0], rng)
        refit = _minimize(problem.with_runs([run]), solution)
        if refit.converged:
            refits.append(_describe_refit(fit, data, refit, rows))
        _show_progress(posed.progress, "resampling", done, trials)
    return refits


def _probed_misfit(data: "_Data", Z: _Complexes, profile: _Floats) -> _Complexes:
    """Project each channel's weighted data onto up to 32 random orthonormal time series, in one pass over X.

    The series are orthogonal to the model's weighted time functions, the rows of Z * profile, so the result
    (channels x series) samples the misfit. `profile` holds the square roots of the weights in time.
    """
    rank, m = Z.shape
    probes = np.random.default_rng(0).standard_normal((_NOISE_PROBES, m))
    Q = np.linalg.qr(np.vstack([Z * profile, probes]).T)[0]
    beyond_model = Q[:, rank:].conj()
    return replace(data, basis=None).multiply(profile[:, None] * beyond_model)


def _channel_noise(data: "_Data", fit: _Fit, Z: _Complexes) -> _Floats:
    """Estimate the standard deviation of each channel's noise from its misfit, in the units of X.

    It holds for a snapshot whose weight in the run is 1. Z has the time function of each mode as a row.
    """
    (run,) = fit.problem.runs
    if data.compressed or run.components is not None:
        misfit = _probed_misfit(data, Z, run.time_profile)
        freedom: Any = misfit.shape[1]
    else:
        misfit = run.series(next(fit.misfits()) / run.scales)
        counts = np.count_nonzero(data.roots, axis=1)
        freedom = len(run.t) * (1 - len(Z) / counts)  # shared weights have filled the holes

    parts = 2 - data.record.real
    squares = _power(misfit.T) / parts
    variances = np.where(freedom > 0, squares / freedom, np.inf)
    return np.sqrt(variances) * data.record.norm


def _measurement_noise(
    fit: "DMD", data: "_Data", noise: _Noise, sizes: _Floats
) -> tuple[_Floats, _Floats | None]:
    """Estimate the noise of a new measurement, as (standard deviation of each channel, profile in time).

    The profile has two rows: times after t0, and the factor on the variance at each. For counts it is None,
    and the deviations are relative to Poisson's. `sizes` are the deviations from `_channel_noise`.
    """
    if noise.problem.known_variance:
        return np.full(data.record.n, math.sqrt(noise.variance / noise.problem.known_variance)), None
    elapsed = data.clock.t * data.clock.span
    is_seen = data.roots > 0
    factors = is_seen.sum(axis=0) / _power(data.roots)
    if data.seen is None:  # holes would pass for changes in variance
        factors *= noise.misfits[0].variance_profile
    factors = _moving_average(factors, _VARIANCE_WINDOW)

    if len(data.roots) == 1:
        sizes = sizes * data.roots.max() / noise.problem.runs[0].profile.max()
    else:
        errors = data.factor - fit._combine(fit._dynamics(elapsed)) / data.record.norm
        squares = _power((errors * is_seen / np.sqrt(factors)).T)
        freedom = (is_seen.sum(axis=1) - len(fit.eigenvalues)) * (2 - fit._real)
        sizes = data.record.norm * np.sqrt(squares / freedom.clip(0))
    stride = 1 + len(elapsed) // _KEPT_POINTS
    return sizes, np.array([elapsed[::stride], factors[::stride]])


def _shared_biases(fit: "DMD", data: "_Data", deviations: _Floats, covariance: _Complexes) -> _Floats:
    """Estimate by how much noise has enlarged each amplitude of a fit, which resampling cannot show.

    Every channel but one adds deviations[p]^2 covariance[j, j] to the squared norm of mode j's coefficients.
    """
    known = deviations[np.isfinite(deviations)] / data.record.norm
    added = _squared_norm(known) * (1 - 1 / data.channels) * (2 - fit._real) * abs(covariance.diagonal())
    norms = fit.amplitudes / _amplitude_units(data, fit.eigenvalues, fit.powers)
    return fit.amplitudes * (1 - np.sqrt(np.fmax(1 - added / norms**2, 0)))


def _coefficient_covariance(fit: "DMD", noise: _Noise, Z: _Complexes) -> _Complexes:
    """Compute the covariance of one channel's least-squares coefficients of the time functions (rows) Z.

    The noise has the spectrum and the variance in time of `noise`, scaled to a mean variance of 1. With the
    weighted Z = R' Q, the covariance is first found for the coefficients of the orthonormal rows Q, which are
    nearly independent even where terms are alike. Each gets the variance under its own envelope, and the
    spectral level at its mode's frequency.
    """
    weighted = Z * noise.problem.runs[0].time_profile
    Q, R = np.linalg.qr(weighted.T)
    spread = Q.conj().T * np.sqrt(noise.misfits[0].variance_profile)
    if noise.is_coloured:
        alphas = fit.eigenvalues * noise.problem.span
        levels = [[noise.periodogram.level(alpha).mean] for alpha in alphas]
        spread *= np.sqrt(np.divide(levels, noise.pooled.mean))
    influences = np.linalg.pinv(R) @ spread  # of the noise at each time, on each coefficient
    return _gram(influences.conj())


# The POD, and a rank for it =================================================================================

_DEFAULT_FRACTION = 0.99


@_quiet
def pod(
    X: Any,
    rank: int | None = None,
    *,
    axis: int | str | None = None,
    method: str = "auto",
    rng: Any = None,
    progress: bool = False,
) -> "POD":
    """Compute the proper orthogonal decomposition: the leading part of the SVD.

    Parameters
    ----------
    X, axis, progress
        As in `opt_dmd`, but only whole channels and snapshots may be missing. They come back as NaN.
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
    method = _check_choice("method", method, "auto", "exact", "randomized")
    record = _open_snapshots(X, axis, progress)
    short = len(X.s) if isinstance(X, POD) else record.short
    rank = short if rank is None else _check_count("rank", rank)
    if rank > short:
        raise ValueError(f"rank={rank} exceeds the {short} singular values of X; lower it")
    if isinstance(X, POD):
        U = _open_store("U", X.U).array
        s = np.array(X.s[:rank])
        Vh = np.array(X.Vh[:rank])
        return POD(U[..., :rank].copy(), s, Vh)

    is_large = short > max(_MAX_SIDE, _MIN_REDUCTION * rank)
    if method == "randomized" or (method == "auto" and is_large):
        svd = _randomized_svd(record, rank, np.random.default_rng(0 if rng is None else rng))
    else:
        _check_room(record, short**2)
        svd = _exact_svd(record, rank)
    _require_complete(record)

    rank = min(rank, record.channels, record.snapshots)
    U, s, Vh = svd.leading(rank)
    if record.live is not None and record.kept is not None:
        missing = math.nan if record.real else complex(math.nan, math.nan)
        U[~record.live] = missing
        Vh[:, ~record.kept] = missing
    return POD(U.reshape(*record.shape, rank), s, Vh)


@_quiet
def choose_rank(
    X: Any,
    rule: str = "gavish-donoho",
    *,
    noise: float | None = None,
    fraction: float | None = None,
    axis: int | str | None = None,
) -> int:
    """Choose how many singular values of the snapshots to keep.

    Parameters
    ----------
    X, axis
        As in `pod`.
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
    rule = _check_choice("rule", rule, "gavish-donoho", "energy", "nuclear")
    unused = fraction if rule == "gavish-donoho" else noise
    if unused is not None:
        raise ValueError('noise goes with rule="gavish-donoho", and fraction with the other rules')
    fraction = _DEFAULT_FRACTION if fraction is None else _check_number("fraction", fraction, _TINY, 1)
    if noise is not None:
        noise = _check_number("noise", noise, 0)

    record = _open_snapshots(X, axis)
    _check_room(record, record.short**2)
    (F,) = record.factors(record.short)
    _require_complete(record)
    F = F / record.norm
    if rule == "gavish-donoho":
        return _gavish_donoho(F, record, noise)

    s = _above_roundoff(F, record)
    sizes = s**2 if rule == "energy" else s
    tails = np.cumsum(sizes[::-1])  # what is lost by dropping the last one, two, ...
    needed = tails > (1 - fraction) * tails[-1]
    return max(1, int(np.count_nonzero(needed)))


# Any separable problem ======================================================================================
# The kernels and the descent of part II, for a basis that the user computes.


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

    Decays seen through a Gaussian instrument response, as in time-resolved fluorescence. The
    parameters are the rates, then the response's centre and its standard deviation:

    >>> from scipy.special import log_ndtr
    >>> def blurred_decays(t):
    ...     def basis(alpha):
    ...         rates, centre, width = alpha[:-2], alpha[-2], alpha[-1]
    ...         u = (t[:, None] - centre) / width
    ...         k = rates * width
    ...         Phi = np.exp(k * (k / 2 - u) + log_ndtr(u - k))
    ...         bell = np.exp(-u**2 / 2) / np.sqrt(2 * np.pi)
    ...         by_rate = width * ((k - u) * Phi - bell)
    ...         by_centre = (k * Phi - bell) / width
    ...         by_width = (k**2 * Phi - (u + k) * bell) / width
    ...         return Phi, np.hstack([by_rate, by_centre, by_width])
    ...     return basis
    >>> def blurred_pattern(n):
    ...     return [(j, j) for j in range(n)] + [(j, k) for k in (n, n + 1) for j in range(n)]
    >>> t = np.linspace(-5, 60, 400)
    >>> X = [[3, 1], [-1, 2]] @ blurred_decays(t)(np.array([1 / 4, 1 / 15, 0.5, 1.2]))[0].T
    >>> fit = varpro(X.T, blurred_decays(t), [1 / 3, 1 / 20, 0, 1], pattern=blurred_pattern(2))
    >>> (1 / fit.alpha[:2]).round(6), fit.alpha[2:].round(6)
    (array([ 4., 15.]), array([0.5, 1.2]))

    On J. Snellenburg's streak-camera record of photosystem I, this gives lifetimes of 4.22, 15.4,
    48.3 and 2,650 ps, where 4.445, 14.69, 47.11 and 6,263 are published. The last is far longer
    than that record of 200 ps can determine.
    """
    _check_choice("jacobian", jacobian, *_MATRICES)
    tol = _check_number("tol", tol, 0, 1)
    max_iter = _check_count("max_iter", max_iter, 0)
    given = _as_numbers("H", H)
    start = _as_vector("alpha0", alpha0)
    if given.ndim not in (1, 2) or not given.size or not start.size:
        raise ValueError("H must be a non-empty vector or matrix, and alpha0 a non-empty vector")

    m = len(given)
    values = _as_floats(given).reshape(m, -1).T
    kept = ~np.isnan(values).all(axis=0)
    values = values[:, kept]
    unit = _norm(values)
    if not 0 < unit < math.inf:
        raise ValueError("H must be finite, but for rows of NaN, and not all zero")

    first_Phi, first_D = _call_basis(basis, start, m)
    entries = _check_pattern(pattern, len(first_Phi), len(first_D), len(start))
    if len(first_Phi) * len(values) + len(start) > values.size:
        raise ValueError(f"H has {values.size} values, too few for so many parameters; use fewer")

    # In real arithmetic, a complex column is two rows, and a complex parameter two real ones.
    width = 2 if complex in (values.dtype, start.dtype, first_Phi.dtype, first_D.dtype) else 1
    split = 2 if start.dtype == complex else 1
    blocks = []
    for d, (j, k) in enumerate(entries):
        blocks.append((width * j, width * d, split * k, width, split))
    links = _links_of(blocks)
    data = _real_rows(values / unit, width)[::width].copy()
    roots = np.ones((1, data.shape[1]))

    def linearize(x: _Floats, _: None) -> _Point:
        Phi, D = _call_basis(basis, x.view(start.dtype), m)
        turned_complex = width == 1 and complex in (Phi.dtype, D.dtype)
        if Phi.shape != first_Phi.shape or D.shape != first_D.shape or turned_complex:
            raise ValueError("basis must return the same shapes and types for every alpha")

        peaks = abs(Phi[:, kept]).max(axis=1)
        peaks = np.repeat(peaks + _TINY, width)
        Phi = _real_rows(Phi[:, kept], width) / peaks[:, None]
        D = _real_rows(D[:, kept], width)
        D[links[:, 1]] /= peaks[links[:, 0], None]
        sums = _zero_sums(len(x), len(Phi))
        if not (np.isfinite(Phi).all() and abs(D).max() < 1 / _NEGLIGIBLE):
            return _Point(x, math.inf, math.inf, 0.0, sums, ())
        rows = np.vstack([Phi, D])
        cost, (B, T, W) = _project(data, roots, rows, len(D), links, sums)
        magnification, rounding = _rounding_errors(x, cost, sums, data.shape[1])
        projection = B / peaks * unit, T, W
        return _Point(x, cost, magnification, rounding, sums, (projection,))

    first = linearize(start.view(float), None)
    if not first.projections:
        raise ValueError("basis(alpha0) is not finite; choose another start")
    unbounded = np.outer([-math.inf, math.inf], np.ones_like(first.x))
    far, near = (_KAUFMAN, _FULL) if jacobian == "auto" else _MATRICES[jacobian]
    settings = far, near, math.inf, tol, max_iter
    point, ending, iterations = _descend(linearize, None, first, unbounded, settings)
    converged = ending < _STALLED
    message = _ENDINGS[ending]
    if not converged:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    ((B, _, _),) = point.projections
    if width == 2:
        B = B.view(complex).conj()
    coefficients = B.T.reshape(-1, *given.shape[1:])
    alpha = point.x.view(start.dtype)
    return SeparableFit(alpha, coefficients, math.sqrt(point.cost), converged, iterations, message)


def _call_basis(basis: Callable[[_Array], Any], alpha: _Array, m: int) -> tuple[_Array, _Array]:
    """Call the user's basis at alpha, check that Phi and D have m rows, and return their transposes."""
    result = basis(alpha.copy())
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("basis(alpha) must return the pair (Phi, D)")
    Phi, D = (_as_floats(_as_numbers("the result of basis", part)) for part in result)
    for part in Phi, D:
        if part.ndim not in (1, 2) or len(part) != m or not part.size:
            raise ValueError(
                f"Phi and D must have {m} rows, like H; basis returned shapes {Phi.shape} and {D.shape}"
            )
    return Phi.reshape(m, -1).T, D.reshape(m, -1).T


def _check_pattern(pattern: Any, columns: int, derivatives: int, parameters: int) -> list[list[int]]:
    """Return [j, k] for each column of D, which is the derivative of column j of Phi in parameter k."""
    if pattern is None:
        if not derivatives == parameters <= columns:
            raise ValueError(
                f"D has {derivatives} columns for {parameters} parameters; say what they are with pattern"
            )
        return [[k, k] for k in range(parameters)]

    pattern = np.asarray(pattern)
    well_formed = pattern.shape == (derivatives, 2) and pattern.dtype.kind in "iu"
    if not well_formed or (pattern < 0).any() or (pattern >= (columns, parameters)).any():
        raise ValueError(
            f"pattern must hold one (column of Phi < {columns}, parameter < {parameters}) for each of "
            f"the {derivatives} columns of D"
        )
    return pattern.tolist()


def _real_rows(Z: _Array, width: int) -> _Floats:
    """Write rows in real arithmetic: as they are (width 1), or each z as [Re z, Im z] over [Im z, -Re z]."""
    if width == 2:
        Z = np.stack([Z.real, Z.imag, Z.imag, -Z.real], axis=1)
        Z = Z.reshape(2 * len(Z), -1)
    return np.ascontiguousarray(Z, float)


##############################################################################################################
# Part V. Data and results
##############################################################################################################

# Input and time =============================================================================================
# What users pass in becomes plain numbers here: options, arrays with their missing values, times, labels and
# weights. An object is told by the package that defines its class, and is then handled by that package, which
# must be installed for the object to exist. What can be read in two ways is refused.


# Options ----------------------------------------------------------------------------------------------------


def _check_choice(name: str, value: Any, *choices: _Value) -> _Value:
    """Return the choice that equals an option's value, which must be a word, a boolean or None."""
    if isinstance(value, str | bool | np.bool_ | None) and value in choices:
        return cast(_Value, value)
    listed = ", ".join(map(repr, choices))
    raise ValueError(f"{name} must be one of {listed}; got {value!r}")


def _check_count(name: str, value: Any, least: int = 1) -> int:
    """Return an option's value as an integer of at least `least`."""
    is_integer = np.issubdtype(type(value), np.integer)
    if is_integer and value >= least:
        return int(value)
    error = ValueError if is_integer else TypeError
    wanted = "a positive integer" if least == 1 else f"an integer of at least {least}"
    raise error(f"{name} must be {wanted}; got {value!r}")


def _check_number(name: str, value: Any, low: float, high: float = sys.float_info.max) -> float:
    """Return an option's value as a float from `low` to `high`."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must lie between {low:g} and {high:.2g}; got {value}")
    return float(value)


def _check_range(name: str, bounds: Any, lowest: float) -> _Range:
    """Return an option's bounds as (low, high), neither below `lowest`. None is the widest range."""
    if bounds is None:
        return lowest, math.inf
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be two numbers, (low, high); got {bounds!r}") from None
    if not lowest <= low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"{name}={bounds!r} is no range: it needs {lowest:g} <= low <= high")
    return low, high


# Arrays and missing values ----------------------------------------------------------------------------------

_NUMBER_KINDS = "biufc"  # NumPy's codes for booleans, integers, floats and complex numbers
_NETCDF_FILL = 9.969209968386869e36  # what netCDF leaves in floats that were never written
_NETCDF_INTEGER_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "uint32": 4294967295}
_LEAST_FILL = 99  # HDF5 and Zarr always have a fill value; a smaller one, such as their default 0, is data
_PACKING_ERROR = 1e-6  # relative, of a value that was unpacked in single precision
_ZARR_NAN = "AAAAAAAA+H8="  # the text that xarray writes to Zarr 3 for a fill value of NaN


@functools.lru_cache
def _packages_of(kind: type) -> set[str]:
    """Return the names of the packages that define a class and its bases."""
    return {base.__module__.partition(".")[0] for base in kind.__mro__}


def _is_from(value: Any, *packages: str) -> bool:
    """Whether one of some packages defines the class of an object, or a base of that class."""
    return not _packages_of(value.__class__).isdisjoint(packages)


def _attributes(variable: Any) -> dict[str, Any]:
    """Return the attributes of an array of netCDF4, h5py, Zarr or xarray, such as its units."""
    if not _is_from(variable, "netCDF4"):
        return dict(getattr(variable, "attrs", {}))
    import netCDF4

    if not isinstance(variable, netCDF4.Variable):
        raise TypeError("pass one variable of one netCDF file; join several by xarray.open_mfdataset")
    return variable.__dict__


def _storage_fill(variable: Any) -> Any:
    """Return the fill value of an array of h5py or Zarr; NaN if it has none, or one that may be data."""
    fill = getattr(variable, "fillvalue", getattr(variable, "fill_value", None))
    if fill is None:
        return math.nan
    is_declared = "_ARRAY_DIMENSIONS" in _attributes(variable)  # in Zarr 2, xarray keeps _FillValue there
    is_remote = abs(complex(fill)) >= _LEAST_FILL and variable.dtype.itemsize > 1  # bytes have none to spare
    return fill if is_declared or is_remote else math.nan


def _fill_remover(name: str, variable: Any) -> Callable[[_Array], _Array]:
    """Return the function that puts NaN in place of the fill values in a slice of a numeric variable.

    Fill values and the valid range refer to the numbers in the file, so values that xarray or netCDF4 has
    unpacked are compared as (value - add_offset) / scale_factor. Packed numbers are refused here, and values
    outside the valid range by the function. That is a local one, which Dask can send to any worker.
    """
    encoding = getattr(variable, "encoding", {"dtype": variable.dtype})  # how xarray found it in a file
    declared = encoding | _attributes(variable)
    dtype = np.dtype(encoding.get("dtype", variable.dtype))
    scale = declared.get("scale_factor", 1)
    offset = declared.get("add_offset", 0)
    is_packed = scale != 1 or offset != 0
    is_unsigned = declared.get("_Unsigned") in ("true", b"true")

    is_netcdf4 = _is_from(variable, "netCDF4")
    is_unpacked = (
        variable.scale if is_netcdf4 else encoding.keys() & {"scale_factor", "add_offset", "_Unsigned"}
    )
    if (is_packed or is_unsigned) and not is_unpacked:
        raise ValueError(
            f"{name} has a scale_factor, add_offset or _Unsigned that its reader has not applied; open the "
            "file with xarray's defaults or, if you have unpacked the values yourself, drop the attribute"
        )

    is_netcdf = is_netcdf4 or is_packed or "source" in encoding
    fill = _NETCDF_INTEGER_FILLS.get(dtype.name, _NETCDF_FILL) if is_netcdf else _storage_fill(variable)
    fill = declared.get("_FillValue", fill)
    if "_FillValue" in encoding or str(fill) == _ZARR_NAN:  # which is NaN already
        fill = math.nan
    limits = declared.get("valid_min", -math.inf), declared.get("valid_max", math.inf)
    try:
        marks = np.hstack([*declared.get("valid_range", limits), fill, declared.get("missing_value", ())])
        marks = marks.real.astype(dtype if dtype.kind == "f" else float).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} has a fill value or a valid range that is no number; open the file with xarray, or drop "
            "the attribute"
        ) from None
    marks[marks < 0] += is_unsigned * 256.0**dtype.itemsize
    low, high, *fills = marks
    if "dtype" not in encoding:  # xarray has computed it, so the file's range no longer applies
        low, high = -math.inf, math.inf
    if not any(math.isfinite(x) and (is_packed or x != _NETCDF_FILL) for x in (low, high, *fills)):
        return np.asanyarray  # netCDF's default fill is left out of any array
    slack = is_packed / 2  # of a step of the packed numbers, for the rounding of unpacked ones

    def remove_fills(entries: _Array) -> _Array:
        stored = (np.asarray(entries.real, float) - offset) / scale
        missing = np.ma.getmaskarray(entries)
        for fill in fills:
            missing = missing | (abs(stored - fill) <= slack * (1 + _PACKING_ERROR * abs(fill)))
        if np.any((stored < low - slack) | (stored > high + slack), where=~missing):
            raise ValueError(
                f"{name} has values outside its valid range, {low:g} to {high:g} in the file's numbers; in "
                "xarray, mask them with where() if they are flags, or drop the attribute if it is stale"
            )
        return np.where(missing, np.nan, entries)

    return remove_fills


def _as_array(name: str, values: Any) -> _Array:
    """Read all of some values into a NumPy array, with a mask or NaN for missing ones. It may be a view."""
    if _is_from(values, "polars", "pyarrow", "scipy"):
        raise TypeError(
            f"{name} is a {type(values)}; convert the tables and times of polars or Arrow by to_pandas(), a "
            "sparse matrix by X.toarray(), and open a netCDF file with xarray"
        )
    if isinstance(values, list | tuple) and any(issubclass(kind, Sized) for kind in set(map(type, values))):
        rows = [_as_array(name, row) for row in values]  # NumPy alone would drop their masks
        if len(set(map(np.shape, rows))) > 1:
            raise ValueError(
                f"{name} is ragged: its rows must have equal lengths; pass an SVD as POD(U, s, Vh)"
            )
        values = np.ma.stack(rows)

    array = np.asanyarray(values[...] if _is_from(values, "netCDF4") else values)
    if _is_from(values, "xarray", "netCDF4", "h5py", "zarr") and array.dtype.kind in _NUMBER_KINDS:
        array = _fill_remover(name, values)(array)
    if np.ma.is_masked(array):
        return np.ma.array(np.asarray(array), mask=np.ma.getmask(array))
    return np.asarray(array)


def _as_numbers(name: str, values: Any) -> _Array:
    """Read all of some values as `_as_array` does, and refuse any that are no numbers."""
    array = _as_array(name, values)
    if array.dtype == object:
        if _is_from(values, "pandas"):
            array = values.to_numpy(object, na_value=np.nan)
        array = np.array(array.tolist())
    if array.dtype.kind not in _NUMBER_KINDS:
        raise TypeError(
            f"{name} must hold numbers, not text, dates or objects (dtype {array.dtype}); convert them by "
            "astype(float) or, of a file or a collection of variables, pass one of them"
        )
    return array


def _as_floats(values: Any) -> _Array:
    """Return an array as a plain one in double precision, with NaN for masked entries."""
    floats = np.asarray(values, complex if values.dtype.kind == "c" else float)
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, floats)
    return floats


def _as_vector(name: str, values: Any) -> _Array:
    """Return rates or other parameters as a new flat array of finite numbers in double precision."""
    if _is_from(values, "astropy", "pint"):  # its unit need not be the one that the times are converted to
        raise TypeError(f"{name} has a unit, which would be lost; give bare numbers, and rates per time_unit")
    vector = _as_floats(_as_numbers(name, values))
    if vector.squeeze().ndim > 1 or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a flat sequence of finite numbers")
    return vector.flatten()


# What a fit remembers of its input --------------------------------------------------------------------------
# Pickles and saved fits hold these two classes: never rename a field, and give new ones defaults.


class _Coordinate(NamedTuple):
    """Labels along some dimensions of a snapshot, such as latitudes or the names of columns."""

    name: str
    dims: tuple[str, ...]
    values: _Array  # numbers, text, datetime64 or timedelta64, but never objects
    units: str | None = None


class _Labels(NamedTuple):
    """The unit and calendar of a fit's times, and the names and coordinates of its snapshots."""

    time_unit: str | None = None  # a key of _SECONDS; None for bare numbers
    calendar: str | None = None  # of dates: "naive", "zoned", "astropy", or a model calendar's name
    time_scale: str | None = None  # of astropy's dates, such as "utc"
    time_dim: str | None = None  # the name of the time axis
    dims: tuple[str, ...] = ()  # the names of all axes of a snapshot, or of none
    coords: tuple[_Coordinate, ...] = ()
    name: str | None = None  # of the variable
    own_units: str = ""  # the units of times that were numbers, such as "days since 1900-01-01"


# Times ------------------------------------------------------------------------------------------------------
# Numbers stay as they are, and durations become numbers in the fit's unit. A date becomes a *stamp*: the
# datetime64 that is as far from 1970 as the date is from a fixed origin, by its own library's subtraction.
# So stamps have the right differences in any calendar, and those of dates with a time zone are in UTC.

_SECONDS = {"W": 604800.0, "D": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0}  # in each of NumPy's units
_SECONDS |= {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15, "as": 1e-18}
_UNIT_NAMES = {"W": "week", "D": "day", "h": "hour", "m": "minute", "s": "second"}  # in the CF conventions
_STAMP_ORIGIN = np.datetime64("1970-01-01")
_ORIGIN_DAY = 2440588  # the Julian day number of that date, which counts from noon
_NANOSECOND_DAYS = 106_000  # from that date, beyond which 64 bits cannot count nanoseconds
_CIVIL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"  # of cftime: their dates are ordinary ones


class _Times(NamedTuple):
    """A user's times as a plain array, with what that cannot say about them."""

    values: _Array  # numbers, stamps, or durations as timedelta64
    calendar: str | None = None  # as in _Labels
    scale: str | None = None  # of astropy's dates
    units: str = ""  # that numbers are labelled with
    in_seconds: bool = False  # the numbers were a duration of astropy or pint


def _origin(calendar: str, scale: str | None, has_year_zero: bool | None = None) -> Any:
    """Return the date whose stamp is 1970-01-01, in a calendar of cftime or in a time scale of astropy."""
    if scale:
        from astropy.time import Time

        return Time(_ORIGIN_DAY - 0.5, format="jd", scale=scale.replace("utc", "tai"))  # without leap seconds
    import cftime

    return cftime.datetime.fromordinal(_ORIGIN_DAY, calendar, has_year_zero).replace(hour=0)


def _native_time(stamp: Any, labels: _Labels) -> Any:
    """Convert a stamp back to a date of cftime or astropy, if it was one and that library is installed."""
    if labels.calendar in (None, "naive", "zoned"):
        return stamp
    days, rest = divmod(stamp - _STAMP_ORIGIN, np.timedelta64(1, "D"))
    try:
        origin = _origin(str(labels.calendar), labels.time_scale)
    except ImportError:
        return stamp
    if not labels.time_scale:
        return origin + datetime.timedelta(int(days)) + rest.item()
    from astropy.time import TimeDelta

    return getattr(origin + TimeDelta(days, rest / np.timedelta64(1, "D"), format="jd"), labels.time_scale)


def _astropy_times(t: Any, scale: str | None) -> _Times:
    """Convert astropy's dates to stamps, in `scale` or else their own, and its other objects to numbers."""
    from astropy.time import Time

    if not isinstance(t, Time):
        with contextlib.suppress(AttributeError, ValueError):  # a column or a length keeps its unit
            return _Times(_as_floats(np.asanyarray(t.to_value("s"))), in_seconds=True)
        return _Times(_as_array("t", t), units=str(getattr(t, "unit", None) or ""))
    scale = scale or t.scale
    before = _origin("astropy", scale) - t  # astropy subtracts in the scale of the first
    days = _as_floats(np.asanyarray(before.jd1))  # with NaN for masked dates
    tick = "ns" if (abs(days) < _NANOSECOND_DAYS).all() else "us"
    ticks = np.rint(np.asarray(before.jd2) * _SECONDS["D"] / _SECONDS[tick])
    return _Times(_STAMP_ORIGIN - days.astype("m8[D]") - ticks.astype(f"m8[{tick}]"), "astropy", scale)


def _object_times(objects: _Array) -> _Times:
    """Convert an array of dates or durations of Python or cftime, or of numbers, to a plain one."""
    first = objects.flat[0]
    calendar: str | None = "naive"
    origin: Any = _STAMP_ORIGIN.item()
    if isinstance(first, datetime.timedelta):
        origin, calendar = datetime.timedelta(0), None
    elif isinstance(first, datetime.datetime):
        origin = datetime.datetime(1970, 1, 1, tzinfo=first.tzinfo and datetime.timezone.utc)
        calendar = "zoned" if first.tzinfo else "naive"
    elif _is_from(first, "cftime"):
        origin = _origin(first.calendar, None, first.has_year_zero)
        calendar = "naive" if first.calendar in _CIVIL_CALENDARS else first.calendar
    elif not isinstance(first, datetime.date):
        return _Times(np.array(objects.tolist()))
    try:
        durations = np.array(objects - origin, "m8[us]")
    except TypeError:
        raise TypeError(
            "t mixes kinds of time, such as dates with and without a time zone, two calendars, or "
            "numbers and dates; convert them all to one kind"
        ) from None
    return _Times(_STAMP_ORIGIN + durations if calendar else durations, calendar)


def _convert_times(t: Any, scale: str | None = None) -> _Times:
    """Convert the times of any library to a plain array. Astropy's dates go to `scale`, if it is given."""
    units = np.array(_attributes(t).get("units", ""), str).item()  # h5py may give bytes
    if _is_from(t, "xarray") and not _is_from(t, "pandas"):
        t = copy.copy(t).data  # which may be a quantity, or pandas' dates with a time zone
    first = t[0] if isinstance(t, list | tuple) and t else t
    if first is not t and _is_from(first, "astropy", "pint"):
        t = np.stack(t)

    if _is_from(t, "astropy"):
        return _astropy_times(t, scale)
    if _is_from(t, "pint"):
        if t.check("[time]"):
            return _Times(np.asarray(t.m_as("s"), float), in_seconds=True)
        return _Times(np.asarray(t.magnitude), units=str(t.units))
    if _is_from(first, "pandas") and np.ndim(t) < 2:
        import pandas

        index = pandas.Index(t if np.ndim(t) else [t])
        if isinstance(index, pandas.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index.dtype, pandas.DatetimeTZDtype):
            return _Times(index.tz_convert(None).to_numpy().reshape(np.shape(t)), "zoned")
        t = index.to_numpy().reshape(np.shape(t))

    values = _as_array("t", t)
    if values.dtype == object and values.size:
        return _object_times(np.ma.filled(values))  # masked ones become text, which is refused
    return _Times(values, "naive" if values.dtype.kind == "M" else None, units=units)


def _read_times(t: Any, scale: str | None = None) -> _Times:
    """Convert one time or a vector of times as `_convert_times` does, and check them."""
    times = _convert_times(t, scale)
    values = np.asarray(times.values)
    if values.dtype.kind not in "iufmM":
        raise TypeError(f"t must hold real numbers, dates or durations, not {values.dtype}; convert it")
    if values.dtype in ("m8[Y]", "m8[M]"):
        raise ValueError("months and years vary in length; give t in days or as dates")
    if values.dtype in ("M8[Y]", "M8[M]"):
        values = values.astype("M8[D]")
    if np.ma.is_masked(times.values) or not np.isfinite(values).all():
        raise ValueError("t contains NaN, NaT, infinity or masked entries; drop those snapshots")
    if "%" in times.units:
        raise ValueError(
            f"t holds dates spelt as numbers, {times.units!r}; convert them by pandas.to_datetime"
        )
    if values.squeeze().ndim > 1:
        raise ValueError(f"t must be a vector of times, not of shape {values.shape}")
    return times._replace(values=values.ravel() if values.ndim else values)


def _in_unit(times: _Times, labels: _Labels) -> _Array:
    """Return durations as numbers in a fit's unit, by default seconds, and other times as they are."""
    values = times.values
    fitted = labels.own_units or labels.time_unit
    if values.dtype.kind == "m":
        tick: Any = "ms" if values.dtype == "m8[as]" else "s"  # NumPy cannot divide "as" by "s"
        values = values / np.timedelta64(1, tick) * _SECONDS[tick]
    elif not times.in_seconds:
        if fitted and times.units not in ("", fitted):
            raise ValueError(
                f"t holds numbers in {times.units!r}, but the fit counts in {fitted!r}, and numbers are "
                "never converted; decode both to dates or, if the two mean the same, pass bare numbers"
            )
        return values
    if not labels.time_unit and (fitted or times.in_seconds):
        raise TypeError("the fit's times were bare numbers, with no time_unit to convert to; give numbers")
    return np.asarray(values / _SECONDS[labels.time_unit or "s"])


def _since(t: _Array, t0: Any, unit: str | None = None) -> _Floats:
    """Return t - t0 for numbers, or for stamps in `unit`, subtracting before any digits are lost."""
    if t.dtype.kind == "M":  # whole seconds apart, as a difference in nanoseconds overflows within 300 years
        whole = t.astype("M8[s]")
        whole0 = t0.astype("M8[s]")
        rest = (t - whole) - (t0 - whole0)
        seconds = (whole - whole0).astype(float) + rest / np.timedelta64(1, "s")
        return np.asarray(seconds / _SECONDS[unit or "s"])
    exact = np.int64 if t.dtype.kind in "iu" else float
    return np.asarray(t.astype(exact) - t0, float)


def _elapsed(t: Any, t0: Any, labels: _Labels) -> _Floats:
    """Return a user's times minus a fit's first time, in the fit's unit. One time gives no axis."""
    times = _read_times(t, labels.time_scale)
    if not times.values.size:
        return np.zeros(0)
    start = _convert_times(t0)
    calendar = labels.calendar or start.calendar
    if start.calendar and not labels.calendar and times.calendar == "zoned":  # an old fit knows no zone
        calendar = "zoned"

    # Neither datetime64, as a zoned fit's own t0 is, nor one date that xarray picked out can hold a zone.
    is_numpy = _is_from(t, "numpy") or getattr(t, "dims", None) == ()
    if calendar == "zoned" and is_numpy and times.calendar == "naive":
        message = "the fit's dates had a time zone and datetime64 has none, so these times are taken as UTC"
        warnings.warn(message, UserWarning, stacklevel=4)
    elif times.calendar != calendar:
        raise TypeError(
            f"give times of the same kind as the fit's, which start at {t0}: their calendar is {calendar}, "
            f"and that of these is {times.calendar} (None for numbers; naive for dates without a time zone)"
        )
    return _since(_in_unit(times, labels), start.values, labels.time_unit)


def _duration(dt: Any, labels: _Labels) -> _Floats:
    """Return a user's number or duration in the fit's unit."""
    times = _read_times(dt)
    if times.calendar:
        raise TypeError(f"a length of time must be a number or a duration, not a date; got {dt!r}")
    return np.asarray(_in_unit(times, labels), float)


# Labelled arrays --------------------------------------------------------------------------------------------

_TIME_NAME = "t|(?i:times?|dates?|datetime|timestamp|valid_time)"  # of an axis; "T" is a temperature
_CLOCK_TITLE = _TIME_NAME + r"|\W*(t( ?[(\[/].*|_[a-z]?s|_min|_h)?|(?i:time|elapsed).*)"  # as in "t [min]"
_DATED_TITLE = (  # may name a snapshot as well as a channel, so tells no axis: "0.5", "Jan 2015", "day 3"
    r"(?i)\W*\d|t\W+\d|(time|step|frame|snap|snapshot|hour|day|week|month|year)[\W_]*\d"
    r"|.*((\b|_)(19|20)\d\d|\d:\d\d|\d ?([mun]?s|sec|min|h)"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))\b"
)


class _Axis(NamedTuple):
    """The name and the labels of one axis of a user's array."""

    name: str | None
    ticks: Any = None  # its labels, as pandas or xarray holds them; None for none, or for just 0, 1, 2, ...
    is_time: bool = False  # by its name, its attributes or its dates
    is_default: bool = False  # it is the time axis if nothing else tells

    @property
    def own_name(self) -> str | None:
        """The name, unless it is one that xarray makes up, such as dim_0."""
        return None if str(self.name).startswith("dim_") else self.name


_Axes = tuple[_Axis, ...]  # one for each axis of an array, or none


def _holds_dates(labels: Any) -> bool:
    """Whether an index, a column or a coordinate holds dates, periods or durations."""
    if labels.dtype.kind != "O" or not labels.size:
        return labels.dtype.kind in "mM"
    first = np.asarray(labels).flat[0]
    is_period = labels.dtype.name.startswith("period")
    return is_period or isinstance(first, datetime.date | datetime.timedelta) or _is_from(first, "cftime")


def _is_marked_as_time(name: Any, ticks: Any = None) -> bool:
    """Whether a name, or the attributes that the CF conventions give to a coordinate, say "time"."""
    attributes = _attributes(ticks)
    return (
        bool(re.fullmatch(_TIME_NAME, str(name)))
        or attributes.get("axis") == "T"
        or attributes.get("standard_name") == "time"
        or " since " in str(attributes.get("units"))
    )


def _make_axis(name: Any, ticks: Any = None) -> _Axis:
    """Return the axis with this name and these labels. The index that pandas makes up is no labels."""
    if name is None and getattr(ticks, "start", None) == 0 and ticks.step == 1:
        return _Axis(None)
    is_time = _is_marked_as_time(name, ticks) or (ticks is not None and _holds_dates(ticks))
    return _Axis(None if name is None else str(name), ticks, is_time)


def _xarray_axis(X: Any, dim: Any) -> _Axis:
    """Return one axis of a DataArray. Its times may be in a coordinate with another name than its own."""
    along = {name: coord for name, coord in X.coords.items() if coord.dims == (dim,)}
    axis = _make_axis(dim, along.get(dim))
    if not axis.is_time or axis.ticks is None:
        for name, coord in along.items():
            if _is_marked_as_time(name, coord) or (axis.is_time and _holds_dates(coord)):
                return _Axis(axis.name, coord, True)
    return axis._replace(is_default=dim == f"dim_{X.ndim - 1}")


def _is_time_column(column: Any) -> bool:
    """Whether a column that holds no numbers, or is titled like times, holds the times of its frame."""
    if _holds_dates(column) or (column.name != "t" and _is_marked_as_time(column.name)):
        return True
    if not re.fullmatch(_CLOCK_TITLE, str(column.name)):
        return False
    rises = column.is_monotonic_increasing or column.sort_index().is_monotonic_increasing
    if rises or _holds_dates(column.index):
        return rises
    raise ValueError(
        f"the column {column.name!r} is titled like times, but does not rise; pass it as t, or rename it if "
        "it is a channel"
    )


def _has_names(index: Any) -> bool:
    """Whether some label of a pandas index is text that cannot stand for a time."""
    return any(isinstance(label, str) and not re.match(_DATED_TITLE, label) for label in index)


def _split_frame(name: str, X: Any, t: Any) -> tuple[_Array, _Axes]:
    """Return the channels of a pandas DataFrame, and its axes. Columns that hold times are left out."""
    rows = _make_axis(X.index.name, X.index)
    repeated = getattr(t, "name", None), X.index.name
    kept = []
    for k, (title, dtype) in enumerate(X.dtypes.items()):
        if isinstance(title, str) and title in repeated:
            continue
        is_suspect = dtype.kind not in _NUMBER_KINDS or re.fullmatch(_CLOCK_TITLE, str(title))
        if not (is_suspect and _is_time_column(X.iloc[:, k])):
            kept.append(k)
        elif rows.is_time:
            raise TypeError(
                f"{name} has more than one set of times, {[rows.name or 'index', title]}; drop one, or "
                "rename it if it is a channel"
            )
        else:
            rows = _Axis(str(title), X.iloc[:, k], True)
    values = _as_numbers(name, X.iloc[:, kept])
    titles = X.columns[kept]

    # A column is no channel if it equals t or, in a table, the index.
    is_table = len(X) > len(titles) and _has_names(titles)
    clock = _read_times(t).values if np.shape(t) == X.index.shape else np.asarray(X.index if is_table else "")
    if clock.dtype.kind in _NUMBER_KINDS:
        differs = (values != clock[:, None]).any(axis=0)
        if 0 < differs.sum() < len(titles):
            values, titles = values[:, differs], titles[differs]

    by_index = t is None and rows.ticks is X.index and X.index.dtype.kind in "iuf"
    may_number_rows = by_index and not rows.name and X.index.dtype.kind == "i" and X.index.min() < len(X)
    if may_number_rows and (np.diff(values[X.index.argsort()].real, axis=0) > 0).all(axis=0).any():
        raise ValueError(
            "the index of X looks like row numbers, and a column rises with them as times would; pass that "
            "column or the index as t"
        )
    rows = rows._replace(is_time=rows.is_time or len(titles) < X.shape[1], is_default=is_table or by_index)
    columns = _make_axis(titles.name, titles)
    may_be_times = _has_names(X.index) or (by_index and columns.ticks is not None)
    return values, (rows, columns._replace(is_default=may_be_times and titles.inferred_type != "string"))


def _as_field(name: str, dataset: Any) -> Any:
    """Stack the variables of an xarray Dataset into one DataArray, along a new first axis "variable"."""
    if len({frozenset(variable.dims) for variable in dataset.values()}) != 1:
        raise ValueError(
            f"the variables of {name}, {list(dataset)}, must have the same dimensions; select such ones, "
            f"as in {name}[['u', 'v']]"
        )
    cleaned = {}
    for key, variable in dataset.items():
        if variable.chunks:
            dtype = np.result_type(variable.dtype, math.nan)
            cleaned[key] = variable.data.map_blocks(_fill_remover(key, variable), dtype=dtype)
        elif variable.size * len(dataset) <= _MAX_HELD:
            cleaned[key] = _as_numbers(key, copy.copy(variable))
        else:
            raise ValueError(
                f"{name} exceeds the limit of {_MAX_HELD} entries for a copy; pass {name}.chunk()"
            )
    return dataset.copy(data=cleaned).to_dataarray().drop_attrs(deep=False)


def _split_labels(name: str, X: Any, t: Any) -> tuple[Any, _Axes]:
    """Return the values of any array, still unread, and its axes if it has names or labels for them."""
    if _is_from(X, "xarray") and hasattr(X, "coords"):
        X = _as_field(name, X) if isinstance(X, Mapping) else copy.copy(X)  # whose caches may be filled
        return X, tuple(_xarray_axis(X, dim) for dim in X.dims)
    if _is_from(X, "pandas") and hasattr(X, "index"):
        return _split_frame(name, X, t) if X.ndim == 2 else (X, (_make_axis(X.index.name, X.index),))

    names = _attributes(X).get("_ARRAY_DIMENSIONS") or getattr(X, "dimensions", getattr(X, "dims", None))
    names = names or getattr(getattr(X, "metadata", None), "dimension_names", None)  # of Zarr 3
    if _is_from(X, "h5py") and names:  # whose dimensions are named by the scales attached to them
        names = all(names) and [dim[0].name.rpartition("/")[2] for dim in names]
    return X, tuple(map(_make_axis, names)) if names and any(names) else ()


def _check_axis(axis: Any, axes: _Axes, ndim: int) -> int:
    """Return the number, from 0, of an axis that is given by number, by name, or by pandas' word for it."""
    places: dict[Any, int] = {k: k % ndim for k in range(-ndim, ndim)}
    places.update(zip(["index", "columns"], range(len(axes)), strict=False))
    places |= {known.name: k for k, known in enumerate(axes) if known.name}
    if isinstance(axis, bool) or not isinstance(axis, str | int | np.integer) or axis not in places:
        raise ValueError(f"axis must be an integer or a name, one of {list(places)}; got {axis!r}")
    return places[axis]


def _time_axis(axes: _Axes, shape: _Shape, t: Any) -> int:
    """Find the time axis of a labelled array, by the first test that just one axis as long as t passes."""
    times = _read_times(1 if t is None else t).values
    places = [k for k, size in enumerate(shape) if size == times.size > 1] or range(len(shape))
    tests: list[Callable] = [
        lambda axis: axis.own_name in getattr(t, "dims", ()),
        lambda axis: np.array_equal(axis.ticks, times),
        lambda axis: axis.is_time,
        lambda axis: True,
        lambda axis: axis.is_default,
    ]
    for test in tests:
        found = [k for k in places if test(axes[k])]
        if len(found) == 1:
            return found[0]
    names = [axes[k].name or k for k in places]
    raise ValueError(f"the labels of X do not single out a time axis; pass one of {names} as axis")


def _plain_labels(labels: Any) -> _Array:
    """Copy an index or a coordinate into a plain array. What NumPy has no type for becomes text."""
    if _holds_dates(labels):
        times = _convert_times(labels)
        if times.calendar in (None, "naive", "zoned"):
            return np.array(times.values)
    array = np.array(labels)
    if array.dtype.kind not in "OT":  # objects, or text of any length
        return array
    elements = [x if isinstance(x, int | float) else str(x) for x in array.flat]
    return np.reshape(elements, array.shape)


def _snapshot_labels(X: Any, axes: _Axes, time_axis: int) -> _Labels:
    """Return the name of a labelled array, and the names and coordinates of its axes other than time."""
    others = axes[:time_axis] + axes[time_axis + 1 :]
    dims = tuple(axis.name or (f"dim_{k}" if k else "channel") for k, axis in enumerate(others))
    if _is_from(X, "xarray"):
        found = [(name, tuple(map(str, x.dims)), x) for name, x in getattr(X, "coords", {}).items()]
    else:
        found = [(dims[0], dims, axis.ticks) for axis in others if axis.ticks is not None]
    coords = []
    for name, own_dims, ticks in found:
        if set(own_dims) <= set(dims):
            units = str(_attributes(ticks).get("units", "")) or None
            coords.append(_Coordinate(str(name), own_dims, _plain_labels(ticks), units))
    name = getattr(X, "name", None)
    return _Labels(
        time_dim=axes[time_axis].name,
        dims=dims,
        coords=tuple(coords),
        name=None if name is None else str(name),
    )


def _is_reordered(labels: Any, others: Any) -> bool:
    """Whether two vectors of plain labels hold the same values in different orders."""
    return not np.array_equal(labels, others) and np.array_equal(np.sort(labels), np.sort(others))


# Weights ----------------------------------------------------------------------------------------------------


def _positions(axis: _Axis, own: _Axis) -> _Integers | None:
    """Find each label of an axis of X on an axis of the weights; None unless each is there once."""
    if axis.ticks is None:
        return None
    import pandas

    wanted = _plain_labels(axis.ticks)
    labels = pandas.Index(_plain_labels(own.ticks))
    if np.array_equal(labels, wanted):
        return np.arange(len(labels))
    if labels.is_unique and (places := labels.get_indexer(wanted)).min() >= 0:
        return places
    return None


def _aligned(weights: _Array, own_axes: _Axes, axes: _Axes) -> _Array:
    """Arrange labelled weights like X. Each axis is matched by name, else by labels, else by its position."""
    weights = np.array(weights, ndmin=len(axes))
    targets = []
    for k, own in enumerate(own_axes, -len(own_axes)):
        places = [j for j, axis in enumerate(axes) if axis.name == own.own_name is not None]
        if own.ticks is not None:
            places = places or [j for j, axis in enumerate(axes) if not (axis.own_name and own.own_name)]
            places = [j for j in places if _positions(axes[j], own) is not None]
        elif not own.own_name:
            places = [k % len(axes)]
        if not places or places[-1] in targets:
            raise ValueError(
                f"the dimension {own.name!r} of weights matches none of X in its name and labels; give one "
                "weight for each label of X, or a plain array"
            )
        targets.append(places[-1])
        if own.ticks is not None:
            weights = weights.take(cast(_Integers, _positions(axes[places[-1]], own)), k)
    return np.moveaxis(weights, range(-len(targets), 0), targets)


# Sources ====================================================================================================
# A *record* shows a user's array as a channels x snapshots matrix with its times, wherever it is kept.
# The array is fetched in *tiles* of whole chunks, which are cut into *parts* of bounded size, as doubles.
# A product with the matrix can take the parts as they come. A factor of it needs *strips*, which reach all
# the way across the shorter side; where the chunks lie crosswise, the tiles pass through a temporary file.
# Anything with a shape, a dtype and slices is read as it is. Storage that has its own way to tell of chunks
# is a new case in `_open_store`; nothing after that knows one kind of file from another.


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


# Storage ----------------------------------------------------------------------------------------------------

_Key = tuple[slice, ...]  # a tile, as slices of each axis of an array


class _Store(NamedTuple):
    """A user's array, left where it is, and the way to read it."""

    array: Any  # with a shape, a dtype and slices
    in_memory: bool = False
    remove_fills: Callable = np.asanyarray  # from `_fill_remover`
    chunk_starts: Sequence[Sequence[int]] = ()  # along each axis, if it has chunks
    hidden: _Booleans | None = None  # the entries of weight 0, which count as missing

    def fetch(self, key: _Key) -> _Array:
        """Read a tile into memory, in the type that it has and with its mask."""
        part = _xarray_tile(self.array, key) if _is_from(self.array, "xarray") else self.array[key]
        if _is_from(part, "dask"):
            import dask

            (culled,) = dask.optimize(part)  # so that only its own tasks travel to a cluster
            part = culled.compute()
        part = np.asanyarray(part)
        if self.hidden is None:
            return part
        return np.ma.array(part, mask=self.hidden[key])

    def decode(self, entries: _Array) -> _Array:
        """Convert fetched entries to double precision, with NaN for missing ones."""
        return _as_floats(self.remove_fills(entries))


def _xarray_tile(variable: Any, key: _Key) -> Any:
    """Slice a variable of xarray that is still in its file.

    If it was transposed, xarray holds an array of indices for each axis, and its own slicing broadcasts them
    all. That was measured to take 26 times the memory of a float32 tile, so here its private names are used.
    """
    lazy: Any = copy.copy(getattr(variable, "_data", None))
    if type(lazy).__name__ != "LazilyVectorizedIndexedArray":
        return variable[key]
    indices = []
    for index in lazy.key.tuple:
        cuts = [cut if size > 1 else slice(None) for cut, size in zip(key, index.shape, strict=True)]
        indices.append(index[tuple(cuts)])
    lazy.key = type(lazy.key)(tuple(indices))
    return lazy


def _open_store(name: str, X: Any) -> _Store:
    """Find out where an array is kept, and in what chunks. Data that are not in memory are not read."""
    if _is_from(X, "numpy", "pandas", "scipy") or not isinstance(getattr(X, "dtype", None), np.dtype):
        X = _as_numbers(name, X)
    if X.dtype.kind not in _NUMBER_KINDS:
        raise TypeError(f"{name} must hold numbers, not text, dates or objects (dtype {X.dtype})")
    if not X.shape or 0 in X.shape:
        raise ValueError(f"{name} is empty or a scalar (shape {X.shape}); it must hold snapshots")
    if isinstance(X, np.ndarray):
        owner = X  # of the memory. A memory map has none, and a broadcast array is larger than its owner
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        return _Store(X, X.size <= _PART_SIZE or (owner.base is None and owner.nbytes >= X.nbytes))
    if math.isnan(sum(X.shape)):
        raise ValueError(f"{name} has unknown chunk sizes; call compute_chunk_sizes() on it")

    remove_fills = _fill_remover(name, X)
    chunks = X.chunking() if hasattr(X, "chunking") else getattr(X, "chunks", None)
    if _is_from(X, "xarray"):
        X = getattr(X, "variable", X)  # which is sliced without its coordinates
        if chunks or X[:0].values.base is X[:0].values.base is not None:  # slices of a file share no array
            return _open_store(name, X.data)._replace(remove_fills=remove_fills)
        by_name = X.encoding.get("preferred_chunks", {})
        renamed = (length for dim, length in by_name.items() if dim not in X.dims)
        chunks = [by_name.get(dim) or next(renamed, 1) for dim in X.dims]
    starts = list(map(_chunk_starts, chunks, X.shape)) if isinstance(chunks, list | tuple) else ()
    return _Store(X, False, remove_fills, starts)


def _chunk_starts(lengths: int | Sequence[int], size: int) -> Sequence[int]:
    """Return where chunks start along an axis, from their one length or from a list of their lengths."""
    if isinstance(lengths, Sequence):
        return sorted({0, *itertools.accumulate(lengths)} - {size})
    return range(0, size, lengths)


def _longest_chunk(starts: Sequence[int], size: int) -> int:
    """Return the greatest length of a chunk along an axis."""
    if isinstance(starts, range):
        return min(starts.step, size)
    return int(np.diff([*starts, size]).max())


class _Scratch(NamedTuple):
    """A temporary file as an array. It is mapped only for a moment, so that its pages do not pile up."""

    file: IO[bytes]
    dtype: np.dtype
    shape: _Shape

    def mapped(self) -> _Array:
        """Map the whole file into memory."""
        return np.memmap(self.file, self.dtype, "r+", shape=self.shape)

    def __getitem__(self, key: Any) -> Any:
        return np.array(self.mapped()[key])


# The matrix -------------------------------------------------------------------------------------------------

_MAX_AMPLITUDE = 1e305  # of X or of one term: predictions overflow beyond it, and underflow below its inverse
_HELD_SHARE = 8  # one part in this many of stored data may be in memory at once
_MIN_REDUCTION = 4  # a reduction, by workers or by a randomized SVD, pays if it is at least this many times
_MAX_EMBEDDED = 2**19  # numbers that travel inside one graph; Dask warns of graphs of over 10 MB


class _Part(NamedTuple):
    """Some rows and columns of a record's matrix, with zeros for missing entries."""

    rows: _Integers
    columns: _Integers
    values: _Array  # or, from one of Dask's workers, a list of their products or triangular factors
    norm: float
    in_rows: Any  # how many entries of each row have data
    in_columns: Any
    seen: _Booleans | None = None  # which entries have data; None if all have, or after a reduction


def _zero_filled(rows: _Integers, columns: _Integers, values: _Array) -> _Part:
    """Count the missing entries of some values, which are NaN or netCDF's default fill, and set them to 0."""
    norm = _norm(values)
    if norm < _NETCDF_FILL / 2:  # then neither is there
        return _Part(rows, columns, values, norm, len(columns), len(rows))
    seen = ~np.isnan(values) & (values.real != _NETCDF_FILL)
    values = np.where(seen, values, 0)
    return _Part(rows, columns, values, _norm(values), seen.sum(axis=1), seen.sum(axis=0), seen)


class _Record:
    """An array of snapshots, or that and their successors, as a matrix X of n channels x m snapshots.

    `_open_record` adds the times and labels. The first pass over X finds its norm, and what is missing.
    """

    t: _Array  # numbers in the fit's unit, one for each snapshot of one array, in its order
    stamps: _Array | None = None  # if the times were dates; t then counts from the earliest
    labels = _Labels()
    axes: _Axes = ()  # of the user's array, if it has labels

    norm = math.nan
    live: _Booleans | None = None  # which channels have any data; None if nothing is missing
    kept: _Booleans | None = None  # which snapshots have
    complete = True  # no other entries are missing

    def __init__(self, stores: list[_Store], axis: int, progress: bool = False) -> None:
        self.stores = stores
        self.axis = axis  # of time in the arrays, from 0
        self.progress = progress
        self.has_successors = len(stores) == 2
        self.stored = not all(store.in_memory for store in stores)

        self.array_shape = tuple(stores[0].array.shape)
        self.shape = self.array_shape[:axis] + self.array_shape[axis + 1 :]  # of a snapshot
        self.channels = self.n = math.prod(self.shape)  # a pass leaves in `channels` how many have data
        self.snapshots = self.m = self.array_shape[axis] * len(stores)  # and likewise in `snapshots`
        self.size = self.n * self.m
        self.tall = self.n > self.m
        self.short = min(self.n, self.m)  # the number of singular values

        dtypes = [store.array.dtype for store in stores]
        self.precision = max(map(_precision, dtypes))
        self.real = np.result_type(*dtypes).kind != "c"
        self.dtype = float if self.real else complex  # of the parts

    def hide_weightless(self, weights: _Floats | None) -> None:
        """Count the entries of weight 0 as missing, whatever they hold."""
        if weights is not None and not weights.all():
            self.stores = [self.stores[0]._replace(hidden=np.broadcast_to(weights == 0, self.array_shape))]

    def dense(self) -> tuple[_Array, _Booleans | None]:
        """Read X into a new C-contiguous array. Return that, and where it has data (None: everywhere)."""
        if self.stored or self.has_successors or self.size > _PART_SIZE:
            X: _Array = np.empty((self.n, self.m), self.dtype)
            for rows, columns, values in self._read("reading"):
                X[np.ix_(rows, columns)] = values
        else:  # a small fit is spared the tiles
            store = self.stores[0]
            X = store.decode(self._as_matrix(store.fetch(()))).copy()
        (part,) = self._counted([_zero_filled(np.arange(self.n), np.arange(self.m), X)])
        return part.values, None if self.live is None else part.seen

    def by_channels(self) -> Iterator[tuple[_Integers, _Array]]:
        """Make one pass over X, and yield some rows at a time with all their values, NaN where missing."""
        self.tall = True
        with self.rearranged():
            for rows, _, values in self._read("reading"):
                yield rows, np.where(values.real == _NETCDF_FILL, np.nan, values)

    def multiply(self, W: _Array) -> _Array:
        """Compute X W in one pass."""
        product = np.zeros((self.n, W.shape[1]), np.result_type(self.dtype, W))
        for rows, (term,) in self._reduced("combining snapshots", None, W):
            product[rows] += term
        return product

    def project(self, U: _Array) -> _Array:
        """Compute U* X in one pass."""
        product = np.zeros((U.shape[1], self.m), np.result_type(self.dtype, U))
        for part in self._parts("projecting"):
            product[:, part.columns] += U[part.rows].conj().T @ part.values
        return product

    def factors(self, depth: int, scales: _Floats | None = None) -> list[_Array]:
        """Compute [F] with F* F = X* X, or X X* if X is not tall, in one pass.

        Given scales, the list also has such a factor of diag(scales) X. The leading `depth` singular values
        are accurate, however small.
        """
        width = self.m if self.tall else self.n
        sums = [_Factor(width, depth) for _ in range(1 if scales is None else 2)]
        with self.rearranged():
            for _, strips in self._reduced("compressing", scales, None):
                for factor, strip in zip(sums, strips, strict=True):
                    factor.add(strip if self.tall else strip.conj().T)
        return [factor.result() for factor in sums]

    @contextlib.contextmanager
    def rearranged(self) -> Iterator[None]:
        """Let the passes in this context read strips: from a temporary copy, if chunks lie crosswise."""
        originals = self.stores
        with contextlib.ExitStack() as files:
            files.callback(setattr, self, "stores", originals)
            if self._lies_crosswise():
                self.stores = [self._copy(store, files) for store in originals]
            yield

    def _copy(self, store: _Store, files: contextlib.ExitStack) -> _Store:
        """Copy a store's values to a temporary file. If its disk is too full, ignore the chunks instead."""
        dtype = np.dtype(np.float32 if store.array.dtype.char in "ef" else self.dtype)
        needed = self.size * dtype.itemsize
        folder = tempfile.gettempdir()
        if shutil.disk_usage(folder).free < needed:
            message = (
                f"{folder} has no room for a temporary copy of X ({needed:,} bytes), so its chunks are read "
                "many times; set TMPDIR to a larger folder, or rechunk X"
            )
            warnings.warn(message, UserWarning, stacklevel=2)
            return store._replace(chunk_starts=())

        file = files.enter_context(tempfile.TemporaryFile(prefix="optdmd-"))  # noqa: SIM115
        if sys.platform == "linux":  # claim the room now: a write to a map on a full disk ends the process
            os.posix_fallocate(file.fileno(), 0, needed // len(self.stores))
        scratch = _Scratch(file, dtype, self.array_shape)
        for key in self._each_tile("rearranging"):
            scratch.mapped()[key] = store.decode(store.fetch(key))
        return _Store(scratch)

    def _read(self, stage: str) -> Iterator[tuple[_Integers, _Integers, _Array]]:
        """Make one pass over X, and yield rows, columns and their values: tiles, cut on the longer side."""
        for key in self._each_tile(stage):
            rows, columns = self._places(key)
            matrices = [(store, self._as_matrix(store.fetch(key))) for store in self.stores]
            length = matrices[0][1].shape[not self.tall]
            step = math.ceil(length / math.ceil(len(rows) * columns.size / _PART_SIZE))
            for cut in _slices(length, step):
                down, across = (cut, slice(None)) if self.tall else (slice(None), cut)
                values = [store.decode(matrix[down, across]) for store, matrix in matrices]
                yield (
                    rows[down],
                    columns[:, across].ravel(),
                    np.hstack(values) if self.has_successors else values.pop(),
                )
            del matrices  # so that two tiles are never in memory together

    def _parts(self, stage: str) -> Iterator[_Part]:
        """Make one pass over X, and yield its parts."""
        return self._counted(itertools.starmap(_zero_filled, self._read(stage)))

    def _counted(self, parts: Iterable[_Part]) -> Iterator[_Part]:
        """Pass on parts that cover X once, and record the norm of X and which rows and columns have data."""
        by_row = np.zeros(self.n, np.int64)
        by_column = np.zeros(self.m, np.int64)
        norm = 0.0
        for part in parts:
            norm = math.hypot(norm, part.norm)
            if not norm < _MAX_AMPLITUDE:
                raise ValueError(
                    "X contains infinity, or values near overflow; rescale it, or mark bad entries as NaN"
                )
            by_row[part.rows] += part.in_rows
            by_column[part.columns] += part.in_columns
            yield part
        if norm < 1 / _MAX_AMPLITUDE:
            raise ValueError("X is all zero or NaN (or near underflow); there is nothing to fit")

        self.norm = norm
        present = int(by_row.sum())
        if present < self.size:
            self.live = by_row > 0
            self.kept = by_column > 0
            self.channels = int(self.live.sum())
            self.snapshots = int(self.kept.sum())
            self.complete = present == self.channels * self.snapshots

    def _reduced(
        self, stage: str, scales: _Floats | None, W: _Array | None
    ) -> Iterator[tuple[_Integers, Any]]:
        """Make one pass over X, and yield the rows of each part A with a list: [A W], or [A] if W is None.

        Given scales, diag(scales) A follows A. Dask's workers do this for tall strips of a Dask array, and
        send the triangles of QR factorizations in place of A and its scaled copy.
        """
        store = self.stores[0]
        is_mixed = self.has_successors or store.hidden is not None or self._lies_crosswise()
        if _is_from(store.array, "dask") and not is_mixed:
            heights = [len(self._places(key)[0]) for key in self._tiles()]
            embedded = 1 if scales is None else max(heights)  # the numbers that are sent along with a tile
            pays = heights[0] >= _MIN_REDUCTION * self.m
            if W is not None:
                embedded = 2 * W.size + 1  # it may be complex
                pays &= _MIN_REDUCTION * W.shape[1] <= self.m
            if pays and embedded <= _MAX_EMBEDDED:
                for part in self._counted(self._on_workers(stage, scales, W, _MAX_EMBEDDED // embedded)):
                    yield part.rows, part.values
                return

        for rows, columns, values, *_ in self._parts(stage):
            if W is not None:
                yield rows, [_product(values, W[columns])]
            else:
                yield rows, [values] if scales is None else [values, scales[rows] * values]

    def _on_workers(self, stage: str, scales: _Floats | None, W: _Array | None, most: int) -> Iterator[_Part]:
        """Have the user's scheduler reduce the strips of a Dask array, at `most` so many in one graph."""
        import dask

        axis, m, dtype = self.axis, self.m, self.dtype
        array, _, remove_fills, *_ = self.stores[0]
        height = max(_PART_SIZE // m, _MIN_REDUCTION * m)

        @dask.delayed  # a local function is sent by value, so the workers need not have this module
        def reduce_tile(entries: _Array, scales: _Floats | None) -> list[tuple]:
            matrix = np.moveaxis(entries, axis, -1).reshape(-1, m)
            results = []
            for start in range(0, len(matrix), height):
                cut = slice(start, start + height)
                values: _Array = np.ma.filled(remove_fills(matrix[cut]).astype(dtype), np.nan)
                seen = ~np.isnan(values) & (values.real != _NETCDF_FILL)
                values[~seen] = 0
                with np.errstate(all="ignore"):
                    peak = abs(values).max() or 1.0
                    norm = peak * np.linalg.norm(values / peak)
                    scaled = [values] if scales is None else [values, scales[cut] * values]
                    reduced = [np.linalg.qr(A, "r") if W is None else A @ W for A in scaled if norm < np.inf]
                results.append((cut, reduced, norm, seen.sum(axis=1), seen.sum(axis=0)))
            return results

        tiles = self._tiles()
        held = min(
            len(tiles) // _HELD_SHARE, _MAX_HELD // _PART_SIZE, most
        )  # a graph's results wait together
        for batch in _slices(len(tiles), max(held, 2)):
            places = [self._places(key)[0] for key in tiles[batch]]
            tasks = []
            for key, rows in zip(tiles[batch], places, strict=True):
                whole = array[key].rechunk(-1, method="tasks")
                tasks.append(reduce_tile(whole.to_delayed().item(), None if scales is None else scales[rows]))
            for rows, results in zip(places, dask.compute(*tasks), strict=True):
                for cut, *reduction in results:
                    yield _Part(rows[cut], np.arange(m), *reduction)
            _show_progress(self.progress, stage, batch.stop, len(tiles))

    def _as_matrix(self, entries: _Array) -> _Array:
        """Reshape a tile to channels x snapshots."""
        if self.axis < len(self.shape):
            entries = np.moveaxis(entries, self.axis, -1)
        return entries.reshape(-1, entries.shape[-1])

    def _places(self, key: _Key) -> tuple[_Integers, _Integers]:
        """Return the rows of X that a tile holds, and for each store the columns."""
        ranges = [np.r_[cut] for cut in key]
        period = ranges.pop(self.axis)
        grid = np.ix_([0], *ranges)  # with an axis of one entry, as a snapshot may have none
        rows = np.ravel(np.ravel_multi_index(grid, (1, *self.shape)))
        return rows, np.add.outer(range(0, self.m, self.array_shape[self.axis]), period)

    def _long_axes(self) -> list[int]:
        """Return the axes of the arrays that make up the longer side of X, those that vary fastest first."""
        if not self.tall:
            return [self.axis]
        axes = [k for k in reversed(range(len(self.array_shape))) if k != self.axis]
        array = self.stores[0].array
        if isinstance(array, np.ndarray):
            axes.sort(key=lambda k: abs(array.strides[k]))
        return axes

    def _chunks(self) -> list[Sequence[int]]:
        """Return where chunks start along each axis. Of two stores, the one with longer chunks decides."""
        known = [store.chunk_starts for store in self.stores if store.chunk_starts]
        return [min(starts, key=len) for starts in zip(map(range, self.array_shape), *known, strict=True)]

    def _lies_crosswise(self) -> bool:
        """Whether the least strip of whole chunks is too large to hold, as when each is one snapshot."""
        chunk = list(map(_longest_chunk, self._chunks(), self.array_shape))
        length = math.prod(chunk[k] for k in self._long_axes())
        allowed = min(self.size, 2 * _MAX_HELD) // _HELD_SHARE
        return length > 1 and length * self.short > max(allowed, _PART_SIZE)

    def _tiles(self) -> list[_Key]:
        """Divide the arrays into tiles. Each grows from a chunk, first across the shorter side."""
        sizes = self.array_shape
        chunks = self._chunks()
        long_axes = self._long_axes()
        short_axes = [k for k in reversed(range(len(sizes))) if k not in long_axes]
        if not self._lies_crosswise():
            for k in short_axes:
                chunks[k] = [0]

        # Small reads are mostly overhead, above all those that start a graph of Dask's.
        is_dask = _is_from(self.stores[0].array, "dask")
        least, most = (_PART_SIZE // 2, 4 * _PART_SIZE) if is_dask else (_IN_CACHE, _PART_SIZE)
        target = min(max(self.size // (2 * _HELD_SHARE), least), most) if self.stored else _PART_SIZE
        lengths = list(map(_longest_chunk, chunks, sizes))
        for k in short_axes + long_axes:
            count = max(1, target // math.prod(lengths))
            chunks[k] = chunks[k][::count]
            lengths[k] = min(count * lengths[k], sizes[k])
        cuts = [map(slice, starts, [*starts[1:], size]) for starts, size in zip(chunks, sizes, strict=True)]
        return list(itertools.product(*cuts))

    def _each_tile(self, stage: str) -> Iterator[_Key]:
        """Yield the tiles in turn, and show the progress if that is wanted."""
        tiles = self._tiles()
        for done, key in enumerate(tiles, 1):
            yield key
            _show_progress(self.progress, stage, done, len(tiles))


class _PODRecord(_Record):
    """A `POD` as a record: X is the product of U, which is read by parts, and the small matrix s Vh."""

    def __init__(self, X: POD, axis: Any) -> None:
        vectors = _open_store("U", X.U)
        *shape, rank = vectors.array.shape
        self.U = _Record([vectors], len(shape))
        self.U.tall = True  # whatever its shape, so that its factor spans the vectors
        s = _as_vector("s", np.asarray(X.s))  # without its unit, as for any X
        Vh = _as_numbers("Vh", X.Vh)
        if Vh.ndim != 2 or not rank == len(s) == len(Vh):
            raise ValueError("a POD needs U (..., k), s (k,) and Vh (k, times) with the same k")

        axis = _check_axis(-1 if axis is None else axis, (), len(shape) + 1)
        shape.insert(axis, Vh.shape[1])
        outline = np.broadcast_to(np.zeros((), np.result_type(self.U.dtype, Vh)), shape)  # never read
        super().__init__([_Store(outline, in_memory=True)], axis)
        self.dynamics = _zero_filled(np.arange(rank), np.arange(self.m), s[:, None] * _as_floats(Vh))
        self.precision = max(self.U.precision, _precision(Vh.dtype))

    def multiply(self, W: _Array) -> _Array:
        """Compute X W in one pass over U."""
        return self.U.multiply(self.dynamics.values @ W)

    def factors(self, depth: int, scales: _Floats | None = None) -> list[_Array]:
        """Compute F with F* F = X* X, whatever the shape of X; given scales, one for diag(scales) X too."""
        dynamics = self.dynamics
        factors = [F @ dynamics.values for F in self.U.factors(self.U.m, scales)]

        rows = np.arange(self.n) if self.U.live is None else np.flatnonzero(self.U.live)
        is_whole = np.broadcast_to(dynamics.in_columns == self.U.m, self.m)
        columns = np.flatnonzero(is_whole)
        list(self._counted([_Part(rows, columns, factors[0], _norm(factors[0]), len(columns), len(rows))]))
        self.complete = self.U.complete and not np.any(dynamics.in_columns * ~is_whole)
        return factors


# Opening a record -------------------------------------------------------------------------------------------
# Every public function takes its data through `_open_record`, or `_open_snapshots` if it needs no times.

_MAX_CHANNELS = 2**30  # of stored data; each mode then takes 17 GB
_MONTHS_RATIO = 1.15  # of the longest gap between times to the shortest, up to which a step may replace them


def _open_snapshots(X: Any, axis: Any, progress: bool = False, t: Any = 1, Y: Any = None) -> _Record:
    """Open a user's array or POD, and any successors Y, as a record without times. t only tells the axis."""
    if isinstance(X, POD) and Y is None:
        return _PODRecord(X, axis)
    if isinstance(X, POD) or isinstance(Y, POD):
        raise ValueError("a POD stands for a sequence; with Y, pass both as arrays")
    X, axes = _split_labels("X", X, t)
    stores = [_open_store("X", X)]
    shape = stores[0].array.shape
    if axis is None:
        axis = _time_axis(axes, shape, t) if axes else -1
    axis = _check_axis(axis, axes, len(shape))
    labels = _snapshot_labels(X, axes, axis) if axes else _Labels()

    if Y is not None:
        Y, own_axes = _split_labels("Y", Y, t)
        stores.append(_open_store("Y", Y))
        if stores[1].array.shape != shape:
            raise ValueError(f"Y must have the shape of X, {shape}; got {stores[1].array.shape}")
        if own_axes:
            _check_order("Y", _snapshot_labels(Y, own_axes, axis), labels)

    record = _Record(stores, axis, progress)
    record.axes = axes
    record.labels = labels
    if record.stored and (record.m > _MAX_HELD or record.n > _MAX_CHANNELS):
        raise ValueError(
            f"X of shape {shape} exceeds the limit of {_MAX_HELD} snapshots or {_MAX_CHANNELS} channels; "
            "pass a part of it"
        )
    return record


def _check_order(name: str, found: _Labels, expected: _Labels) -> None:
    """Refuse an array whose dimensions or labels are the expected ones, but in another order."""
    coords = {coord.name: coord.values for coord in expected.coords}
    pairs: list[Any] = [([*found.dims, str(found.time_dim)], [*expected.dims, str(expected.time_dim)])]
    pairs += [(x.values, coords[x.name]) for x in found.coords if x.dims == (x.name,) and x.name in coords]
    if any(itertools.starmap(_is_reordered, pairs)):
        raise ValueError(
            f"{name} has its dimensions or labels in another order than the data that it goes with; "
            "transpose or sort it like them"
        )


def _open_record(
    X: Any,
    t: Any,
    axis: Any,
    time_unit: Any = "s",
    *,
    Y: Any = None,
    progress: bool = False,
    time_scale: str | None = None,
) -> _Record:
    """Check a user's snapshots, times and axis against each other, and fill in from labels what is None."""
    time_unit = _check_choice("time_unit", time_unit, *_SECONDS)
    record = _open_snapshots(X, axis, progress, t, Y)
    own = record.axes[record.axis] if record.axes else _Axis(None)
    times = _read_times(_own_times(own) if t is None else t, time_scale)

    unit = next((code for code, word in _UNIT_NAMES.items() if times.units.startswith(word)), None)
    if unit and time_unit not in ("s", unit):
        raise ValueError(
            f"t holds numbers in {times.units!r}, which are never converted; leave out time_unit, or decode "
            "them to dates"
        )
    if time_unit != "s" or times.in_seconds or times.values.dtype.kind in "mM":
        unit = time_unit
    record.labels = record.labels._replace(
        time_unit=unit, calendar=times.calendar, time_scale=times.scale, own_units=times.units
    )

    values = _in_unit(times, record.labels)
    shape = record.array_shape
    count = shape[record.axis]
    if values.ndim == 0 or values.size == 1 < count:
        step = values.flat[0]
        if times.calendar or not 0 < float(step) * count < math.inf:
            raise ValueError(f"a single t is the time step and must be positive; got {step}")
        if own.ticks is not None and Y is None:
            _check_even(own.ticks)
        values = np.arange(count) * float(step)
    elif len(values) != count:
        remedy = (
            f"pass axis={shape.index(len(values))}"
            if len(values) in shape
            else "give one for each, or the step"
        )
        raise ValueError(
            f"t has length {len(values)}, but X of shape {shape} has {count} snapshots along "
            f"axis {record.axis}; {remedy}"
        )

    record.t = values
    if times.calendar:
        record.stamps = values
        record.t = _since(values, values.min(), unit)
    return record


def _own_times(axis: _Axis) -> Any:
    """Return the labels of a time axis, unless they are no times."""
    ticks = axis.ticks
    if ticks is None or not (ticks.dtype.kind in "iuf" or axis.is_time):
        raise TypeError(
            "t is missing, and X has no labels that are times, as only objects of pandas and xarray can; "
            "give the sample times or the step"
        )
    if ticks.dtype.kind in "iu" and str(ticks.name).lower().startswith("date"):
        raise ValueError(
            "the dates of X are numbers, and the differences of such as 20200131 are no lengths of time; "
            "convert them to dates, or pass them as t if they do count time"
        )
    return ticks


def _check_even(ticks: Any) -> None:
    """Refuse a step in place of labels that are times, if they fall or are more uneven than months."""
    if len(ticks) > 1 and (ticks.dtype.kind in "iuf" or _holds_dates(ticks)):
        times = _convert_times(ticks).values
        gaps = (times[1:] > times[:-1]) * np.diff(times).astype(float)
        if not 0 < gaps.max() <= _MONTHS_RATIO * gaps.min():
            raise ValueError(
                "t is a step, but the labels of the time axis fall or are uneven; leave out t to use them, "
                "or pass t=step * np.arange(snapshots) to ignore them"
            )


def _check_weights(weights: Any, record: _Record) -> _Floats | None:
    """Return a user's weights as a new array that broadcasts against X, with 0 for missing ones."""
    if weights is None:
        return None
    weights, axes = _split_labels("weights", weights, 1)
    values = _as_numbers("weights", weights)
    remedy = "give them length 1 along the axes on which they are constant, as in w[:, None]"
    if values.size > _MAX_HELD and (record.stored or values.size > record.size):
        raise ValueError(f"weights exceed the limit of {_MAX_HELD} entries; {remedy}")
    values = _as_floats(values)
    if axes and record.axes:
        values = _aligned(values, axes, record.axes)

    values = np.where(np.isnan(values) | (values == _NETCDF_FILL), 0, values)
    if not (np.isrealobj(values) and (values >= 0).all() and 0 < values.max(initial=0) < math.inf):
        raise ValueError("weights must be real, finite and non-negative, and not all zero")
    try:
        np.broadcast_to(values, record.array_shape)
    except ValueError:
        raise ValueError(
            f"weights of shape {values.shape} do not broadcast against X of shape {record.array_shape}; "
            f"{remedy}"
        ) from None
    return values


# POD and rank rules =========================================================================================
# The SVD of a record, the rules that choose how much of it to keep, and `_load`, which turns a record into
# what every variant works on: a factor of X that is small where X is tall, with the snapshots in time order.

_MAX_SIDE = 3000  # of a square factor, where a truncated SVD would do; its own SVD takes some seconds
_SAFE_DIVISOR = 1e-2  # of the largest singular value: dividing by a smaller one costs vectors orthogonality
_RANDOMIZED_ROUNDS = 3  # of two passes each; the error falls with the sixth power of the gap at the rank


def _check_room(record: _Record, entries: int) -> None:
    """Refuse a factor with too many entries to hold, unless the data themselves are in memory."""
    if record.stored and entries > _MAX_HELD:
        raise ValueError(
            f"{record.n} channels x {record.m} snapshots are too many for a full factor in memory, whose "
            f"limit is {_MAX_HELD} entries; give a rank and, in opt_dmd, project=True, or pass pod(X, rank) "
            "or a part of X"
        )


def _require_complete(record: _Record) -> None:
    """Refuse data that lack more than whole channels and whole snapshots."""
    if not record.complete:
        raise ValueError("X has scattered missing entries, which only opt_dmd can leave out")


def _exact_svd(record: _Record, rank: int) -> _SVD:
    """Compute the leading singular triplets of X in two passes, the vectors of the shorter side first."""
    (F,) = record.factors(rank)
    F /= record.norm
    if len(F) < rank:
        F = np.pad(F, [(0, rank - len(F)), (0, 0)])
    _, s, short = _truncated_svd(F, rank)

    vectors = short.conj().T
    long = record.multiply(vectors) if record.tall else record.project(vectors).conj().T
    long /= record.norm
    if s[-1] > _SAFE_DIVISOR * s[0]:
        long /= s
    else:
        long, s, rotation = np.linalg.svd(long, full_matrices=False)
        short = rotation @ short

    if record.tall:
        return _SVD(long, s * record.norm, short)
    return _SVD(short.conj().T, s * record.norm, long.conj().T)


def _randomized_svd(
    record: _Record, rank: int, rng: np.random.Generator, scales: _Floats | float = 1.0
) -> _SVD:
    """Estimate the leading singular triplets of diag(scales) X by subspace iteration, in six passes."""
    vectors = min(rank + _OVERSAMPLING, record.short)
    V = rng.standard_normal((record.m, vectors))
    with record.rearranged():
        for _ in range(_RANDOMIZED_ROUNDS):
            svd = _svd_in_range(scales * record.multiply(V), lambda Q: record.project(scales * Q))
            V = svd.Vh.conj().T
    return svd.leading(rank)


# Rank rules -------------------------------------------------------------------------------------------------

_MAX_ROUNDOFF_SIDE = 1e4  # rounding errors add up no further on a longer side, which is summed in blocks
_FEWEST_FOR_MEDIAN = 5  # singular values; the median of fewer is not noise
_NOISY_SHARE = 0.75  # of the singular values: unless more stand above round-off, the data have no noise
_FEW_VALUES = 32  # up to this many singular values may well be signal for the greater part


def _above_roundoff(F: _Array, record: _Record) -> _Floats:
    """Return the singular values of X / |X| that are more than round-off, from a factor F of norm 1."""
    s = np.linalg.svd(F, compute_uv=False)
    side = min(max(record.n, record.m), _MAX_ROUNDOFF_SIDE)
    floor = max(_ROUNDOFF * side * s[0], record.precision)
    return s[s > floor]


def _gavish_donoho(F: _Array, record: _Record, noise: float | None) -> int:
    """Count the singular values above white noise (Gavish and Donoho, IEEE Trans. Inf. Theory 60, 2014).

    F is a factor of norm 1 of X or, if X is wide, of its transpose. Its columns of zeros do not count. Unless
    the standard deviation `noise` is given, it follows from the median singular value.
    """
    s = _above_roundoff(F, record)
    used = int(np.count_nonzero(F.any(axis=0)))
    short = min(record.channels, record.snapshots, used)
    long = max(record.channels, record.snapshots)
    if record.channels > record.snapshots and len(s) == short - 1:
        short -= 1  # as after the mean snapshot is subtracted
    beta = short / long
    root = math.sqrt(beta**2 + 14 * beta + 1)
    threshold = math.sqrt(2 * (beta + 1) + 8 * beta / (beta + 1 + root))  # their equation 11

    if noise is not None:
        level = math.sqrt(long) * noise / record.norm
        return max(1, int(np.count_nonzero(s > threshold * level)))

    is_truncated = len(F) < short
    if short < _FEWEST_FOR_MEDIAN or len(s) <= _NOISY_SHARE * short or is_truncated:
        return len(s)
    padded = np.pad(s, (0, short))[:short]
    median = 1 - beta / 3 - 4 * beta**2 / 405 - beta**3 / 250  # of Marchenko and Pastur's law, to 4 digits
    level = float(np.median(padded)) / math.sqrt(median)
    fluctuation = 2 / math.sqrt(long)
    lower_edge = max(1 - math.sqrt(beta) - fluctuation, 0)  # of that law
    if short <= _FEW_VALUES and padded[-1] <= level * lower_edge / 2:
        return len(s)  # the values spread too widely for noise, so the median is signal

    count = int(np.count_nonzero(s > threshold * level))
    if count == 0 and short < 2 * _FEWEST_FOR_MEDIAN:
        return len(s)  # so few may all be signal of one size
    return max(count, 1)


# The data of a fit ------------------------------------------------------------------------------------------


@dataclass(slots=True)
class _Data:
    """What a fit keeps of a record: X / record.norm or a factor of it, with the snapshots in time order."""

    record: _Record
    clock: _Clock
    columns: _Integers  # of X, in time order and without the empty ones
    factor: _Array  # F with X = U F, for some U with orthonormal columns
    weighted: _Array | None  # such a factor of diag(scales) X, if X is compressed and has scales
    scales: _Floats | None  # a column of the square roots of the channels' weights
    roots: _Floats  # of all other weights, as in _Run
    seen: _Booleans | None  # where X has data, if it has scattered holes; it is then not compressed
    compressed: bool  # False if the factor is X itself, row for channel
    tail: float = 0.0  # what a truncated factor leaves out of the squared norm
    energy: float = 1.0  # that squared norm
    basis: _Array | None = None  # U, if the factor is truncated
    outliers: _Integers | None = None  # columns of the factor that the fit gives no weight

    @property
    def channels(self) -> int:
        """The number of independent time series, which for a POD is its rank."""
        if isinstance(self.record, _PODRecord):
            return min(self.record.channels, len(self.factor))
        return self.record.channels

    def multiply(self, W: _Array) -> _Array:
        """Compute X W / record.norm, for W with a row for each of the sorted snapshots."""
        if not self.compressed:
            return _product(self.factor, W)
        if self.basis is not None:
            return _product(self.basis, _product(self.factor, W))

        scattered = np.zeros((self.record.m, W.shape[1]), W.dtype)
        scattered[self.columns] = W
        product = self.record.multiply(scattered)
        product /= self.record.norm
        return product


def _read_entrywise(record: _Record) -> tuple[_Array, _Booleans | None]:
    """Read X itself into memory, and where it has data, unless that is too much to hold."""
    reason = (
        "scattered missing entries, weights per entry and losses other than squares need all of X in memory"
    )
    if isinstance(record, _PODRecord):
        raise ValueError(f"{reason}, which a POD is not; pass the snapshots themselves")
    if record.stored and record.size > _MAX_HELD:
        raise ValueError(
            f"{reason}, and its shape {record.array_shape} exceeds the limit of {_MAX_HELD} entries; pass a "
            "part of X, or load it first, with NaN or a mask for its missing values"
        )
    return record.dense()


def _compress(record: _Record, depth: int, truncate: bool, scales: _Floats | None) -> Sequence[Any]:
    """Return [U, F, G] with X = U F, where G is a factor of diag(scales) X and is left out without scales.

    The leading `depth` singular values are accurate. With `truncate`, a large X is cut to them, and U holds
    their vectors. Otherwise U is None, and a wide X, which a factor would not shrink, gives just [None].
    """
    entries = record.m * record.short
    is_pod = isinstance(record, _PODRecord)
    if is_pod or not truncate or entries <= _MAX_SIDE**2:
        _check_room(record, entries)
        return [None, *record.factors(depth, scales)] if record.tall or is_pod else [None]

    rank = min(depth, record.short)
    rng = np.random.default_rng(0)
    if scales is None:
        U, s, Vh = (
            _exact_svd(record, rank) if record.short <= _MAX_SIDE else _randomized_svd(record, rank, rng)
        )
        return [U, s[:, None] * Vh]
    with record.rearranged():
        _, s, Vh = _randomized_svd(record, rank, rng, scales)
        U = np.linalg.qr(record.multiply(Vh.conj().T))[0]
        return [U, record.project(U), s[:, None] * Vh]


def _split_weights(weights: _Floats, record: _Record) -> tuple[_Floats | None, _Floats | None]:
    """Return sqrt(weights / their maximum) as (scales, roots), of which one is None.

    Weights that are constant in time give scales, a column with one for each channel. Others give roots: one
    row that all channels share, or a row for each.
    """
    roots = np.sqrt(weights / weights.max()).clip(_NEGLIGIBLE * (weights > 0))
    roots = np.array(roots, ndmin=len(record.array_shape))
    roots = np.moveaxis(roots, record.axis, -1)

    first_snapshot = roots[..., :1]
    if (roots == first_snapshot).all():
        return np.broadcast_to(first_snapshot, (*record.shape, 1)).reshape(-1, 1), None
    first_channel = roots[(0,) * len(record.shape)]
    if (roots == first_channel).all():
        return None, first_channel[None]
    return None, np.broadcast_to(roots, (*record.shape, record.m)).reshape(-1, record.m)


def _record_clock(record: _Record, snapshots: _Integers) -> _Clock:
    """Return the scaled times of some snapshots of a record, which are given in time order."""
    clock = _make_clock(record.t.take(snapshots, mode="wrap"))  # successors repeat the times
    if record.stamps is not None:
        clock.t0 = _native_time(record.stamps.take(snapshots[0], mode="wrap"), record.labels)
    return clock


def _load(
    record: _Record,
    depth: int,
    *,
    truncate: bool = False,
    weights: _Floats | None = None,
    entrywise: bool = False,
) -> _Data:
    """Read a record, and keep what a fit needs: a factor from `_compress` or, if `entrywise`, X itself.

    Scattered holes and weights per entry need X itself too.
    """
    record.hide_weightless(weights)
    scales, roots = (None, None) if weights is None else _split_weights(weights, record)
    by_entry = roots is not None and len(roots) > 1

    basis, *factors = [None] if entrywise or by_entry else _compress(record, depth, truncate, scales)
    compressed = bool(factors) and record.complete
    seen: Any = None
    if not compressed:
        X, seen = _read_entrywise(record)
        basis, factors = None, [X]
    if seen is not None and (by_entry or not record.complete):
        roots = seen * (1.0 if roots is None else roots)

    columns = np.concatenate([record.t] * len(record.stores)).argsort(kind="stable")  # successors repeat t
    if record.kept is not None:
        columns = columns[record.kept[columns]]
    is_in_order = len(columns) == record.m and not np.count_nonzero(columns[1:] < columns[:-1])

    def in_order(A: Any) -> _Array:
        return np.ascontiguousarray(A) if is_in_order else A.take(columns, axis=1)

    factor = in_order(factors[0])
    factor /= record.norm
    tail = 0.0 if basis is None else 1 - _squared_norm(factor)
    return _Data(
        record=record,
        clock=_record_clock(record, columns),
        columns=columns,
        factor=factor,
        weighted=in_order(factors[1]) / record.norm if factors[1:] else None,
        scales=scales,
        roots=np.ones((1, len(columns))) if roots is None else in_order(roots),
        seen=None if record.complete else in_order(seen),
        compressed=compressed,
        tail=tail if tail > _AS_GOOD_AS_ZERO else 0.0,
        basis=basis,
    )


# Results ====================================================================================================
# Every variant fills in an _Estimate, which _report turns into the DMD that users get. A result can be
# printed, drawn, labelled and saved. Users also keep pickles of DMD, Ensemble and the named tuples in them:
# never rename or reorder a field, and give each new one a default.


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of a stationary point; the best fit seen is returned."""


class _Overlaps(NamedTuple):
    """Inner products of a fit's misfit P and its parts T, which give the residual of any subset of modes.

    A mode with the coefficients c and the time series z is one part of a complex model, c z, and two of a
    real one, Re c Re z and -Im c Im z.
    """

    misfit: float  # |P|^2 / energy
    cross: _Array  # <T[j], P>
    gram: _Array  # <T[j], T[k]>
    energy: float  # of the data
    variation: float = math.nan  # their energy about each channel's mean, over `energy`; NaN for none


class _Trace(NamedTuple):
    """A few time series of the data at a bounded number of their times, for `DMD.plot`."""

    t: _Array  # as in _Record
    values: _Array  # series x times, with NaN where there are none
    modes: _Complexes  # series x rank: the part of each mode in them
    channels: _Integers  # which they are, in a flattened snapshot; empty for principal components


_OMITTED: Any = None  # the default of an array whose length depends on other fields
_MAX_SYSTEM_CHANNELS = 20_000  # a complex matrix of this side takes 6 GB
_BY_MODE = (  # the fields of a DMD whose last axis runs over the modes
    "eigenvalues",
    "modes",
    "amplitudes",
    "powers",
    "eigenvalue_errors",
    "amplitude_errors",
    "shares",
    "_terms",
)

_File = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True, eq=False, repr=False)
class DMD:
    """The model ``sum_j amplitudes[j] modes[..., j] (t - t0)^powers[j] exp(eigenvalues[j] (t - t0))``.

    Modes are ordered by their energy over the record, conjugate pairs side by side.

    Attributes
    ----------
    eigenvalues : ndarray, shape (rank,)
        In continuous time, per unit of ``t`` (per ``time_unit``, for dates and durations).
    modes : ndarray, shape (*snapshot_shape, rank)
        Of unit norm; NaN in channels that had no data.
    amplitudes : ndarray, shape (rank,)
        Real and non-negative, at `t0`. A real wave is two modes, each with half its amplitude.
    powers : ndarray of int, shape (rank,)
        Zero, unless an eigenvalue is repeated: by ``fixed``, ``confluent=True``, or a trend that was found.
    t0 : number or date
        The first time with data.
    residual : float
        Relative Frobenius error of `predict` on the entries given, without weights.
    explained : float
        The share of the variation that the model explains: ``1 - |misfit|^2 / |X - each channel's mean|^2``,
        without weights. Unlike `residual`, it is not flattered by a large mean. It is negative if the means
        alone fit better, and NaN for constant data and in results stored by versions before 0.3. For a
        `POD`, X is what that has kept.
    shares : ndarray, shape (rank,)
        Each mode's variance in time over that of the data, both about each channel's mean, summed over the
        entries given, without weights. The two modes of a real wave have half of its share each, and a
        constant has none. Shares add up to `explained` only if the modes are uncorrelated over the record.
        With a ``window``, they refer to the filtered record. NaN for constant data and in results stored by
        versions up to 0.4.
    eigenvalue_errors : ndarray, shape (rank,)
        Standard errors of the real and imaginary parts, as one complex array, under the noise that the fit
        found. Zero for a part that is fixed, as with ``fixed=[0]``, or on a bound that you gave.
        Infinite for one that the data do not determine, or that stopped at a limit of the search's own.
        NaN for the classical variants.
    amplitude_errors : ndarray, shape (rank,)
        Standard errors of the amplitudes; NaN where the variant gives none.
    converged, iterations, message : bool, int, str
        Whether the fit is stationary, the steps of the last descent, and what to know about the result.

    Examples
    --------
    >>> t = np.arange(40.0)
    >>> fit = opt_dmd(3 * np.cos(2 * np.pi * t / 8), t, 2)
    >>> fit.periods.round(6), fit.amplitudes.round(6)
    (array([ 8., -8.]), array([1.5, 1.5]))
    >>> fit.predict([80, 84]).round(6)
    array([ 3., -3.])
    """

    eigenvalues: _Complexes
    modes: _Complexes
    amplitudes: _Floats
    t0: Any  # of the kind that the user passed in
    residual: float
    eigenvalue_errors: _Complexes
    converged: bool
    iterations: int
    message: str
    _real: bool  # predictions are the real part of the sum
    _options: _Options | None  # None unless this is a whole least-squares fit
    _axis: int  # of time in the data
    _overlaps: _Overlaps
    _terms: _Integers  # for each mode, its place in the overlaps
    amplitude_errors: _Floats = _OMITTED
    powers: _Integers = _OMITTED
    _labels: _Labels = _Labels()  # noqa: RUF009 (it is immutable)
    _spectrum: _Spectrum | None = None
    explained: float = math.nan
    _trace: _Trace | None = None
    shares: _Floats = _OMITTED
    _snapshots: int = 0  # how many were read; 0 if that was not stored

    def __post_init__(self) -> None:
        rank = len(self.eigenvalues)
        if self.amplitude_errors is _OMITTED:
            object.__setattr__(self, "amplitude_errors", np.full(rank, np.nan))
        if self.shares is _OMITTED:
            object.__setattr__(self, "shares", np.full(rank, np.nan))
        if self.powers is _OMITTED:
            object.__setattr__(self, "powers", np.zeros(rank, np.int64))
        for name in _BY_MODE:
            getattr(self, name).setflags(write=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Open a pickle. Fields that it lacks get their defaults."""
        vars(self).update(state)
        self.__post_init__()

    @property
    def growth_rates(self) -> _Floats:
        """Real parts of the eigenvalues."""
        return self.eigenvalues.real

    @property
    def frequencies(self) -> _Floats:
        """Cycles per unit time, with the sign of the eigenvalue's imaginary part."""
        return self.eigenvalues.imag / math.tau

    @property
    @_quiet
    def periods(self) -> _Floats:
        """Inverses of the frequencies; infinite for modes that do not oscillate."""
        frequencies = self.frequencies
        return np.where(frequencies == 0, np.inf, 1 / frequencies)

    @property
    @_quiet
    def damping_ratios(self) -> _Floats:
        """Fractions of critical damping, ``-Re(alpha) / |alpha|`` for each eigenvalue alpha.

        The ratio is 0 for a steady wave, 1 for a pure decay, negative for growth, and NaN where alpha is 0.
        """
        return 0 - self.eigenvalues.real / abs(self.eigenvalues)  # a plain minus would give -0.0

    @_quiet
    def discrete_eigenvalues(self, dt: Any) -> _Complexes:
        """Return ``exp(eigenvalues * dt)``, for a number or a duration `dt`."""
        return np.exp(self.eigenvalues * _duration(dt, self._labels))

    @_quiet
    def predict(self, t: Any) -> _Array:
        """Evaluate the model at any times.

        Parameters
        ----------
        t : array_like or scalar
            Times of the kind that was fitted: numbers, durations or dates.

        Returns
        -------
        ndarray
            Laid out like the data, and real if they were. A single time gives a single snapshot.
        """
        elapsed = _elapsed(t, self.t0, self._labels)
        dynamics = self._dynamics(elapsed.ravel())
        _warn_of_overflow(dynamics)
        return self._lay_out(self._combine(dynamics), elapsed)

    @_quiet
    def system_matrix(self) -> _Array:
        """Return ``A = modes J pinv(modes)``, so that ``x' = A x`` if the modes are independent.

        J has the eigenvalues on its diagonal. The modes ``t^k exp(alpha t)`` of a repeated eigenvalue put
        entries beside it, as in a Jordan form. Snapshots are flattened, and channels without data have NaN
        rows and columns.

        Examples
        --------
        >>> t = np.linspace(0, 5, 30)
        >>> opt_dmd([np.cos(t), np.sin(t)], t, 2).system_matrix().round(6) + 0
        array([[ 0., -1.],
               [ 1.,  0.]])
        """
        modes = self._flat_modes()
        channels, rank = modes.shape
        if channels > _MAX_SYSTEM_CHANNELS:
            raise ValueError(f"{channels} channels are too many for A; use the modes")
        live = ~np.isnan(modes).any(axis=1)
        if rank > live.sum():
            raise ValueError(
                f"no matrix on {live.sum()} channel(s) has {rank} eigenvalues; select() fewer modes"
            )

        inverse = np.full((rank, channels), np.nan, complex)
        inverse[:, live] = np.linalg.pinv(modes[live])
        A = modes @ self._jordan_form() @ inverse
        if self._real and self._conjugates().any(axis=1).all():
            return A.real.copy()
        return A

    @_quiet
    def select(self, mask: ArrayLike | slice) -> "DMD":
        """Return the model of some modes only, unchanged, with its own `residual` and `explained`.

        Parameters
        ----------
        mask : array_like or slice
            A boolean for each mode, or indices. With real data, keep both modes of a pair: one alone
            predicts half of their sum, and has half of the amplitude in the table and the maps. Each mode
            keeps its entry of `shares`.

        Examples
        --------
        >>> t = np.arange(40.0)
        >>> fit = opt_dmd(5 + np.cos(t), t, 3)
        >>> fit.select(fit.frequencies != 0).amplitudes.round(6)
        array([0.5, 0.5])
        """
        rank = len(self.eigenvalues)
        refusal = f"mask must be {rank} booleans, or distinct indices of modes"
        key = mask if isinstance(mask, slice) else np.ravel(mask).tolist()
        try:
            chosen = np.arange(rank)[key]
        except IndexError:
            raise ValueError(refusal) from None
        keep = np.isin(np.arange(rank), chosen)
        if keep.sum() < len(chosen):  # most likely, zeros and ones that were meant as booleans
            raise ValueError(refusal)

        arrays: dict[str, Any] = {name: getattr(self, name).compress(keep, -1) for name in _BY_MODE}
        if keep.all():
            return replace(self, **arrays)

        overlaps = self._overlaps
        dropped = np.ones(len(overlaps.cross))  # the parts that are added to the misfit
        dropped.reshape(-1, 2 if self._real else 1)[self._terms[keep]] = 0
        rise = dropped @ (2 * overlaps.cross + overlaps.gram @ dropped)
        misfit = max(overlaps.misfit + float(rise.real) / overlaps.energy, 0)
        return replace(
            self,
            residual=math.sqrt(misfit),
            explained=1 - misfit / overlaps.variation,
            _options=None,
            _spectrum=None,
            _trace=self._trace_of(keep),
            **arrays,
        )

    def plot(self, modes: int = 3) -> "Figure":
        """Draw the data with the model and the misfit, the eigenvalues, the residual's spectrum, and modes.

        The first panels show up to three channels, at up to 2,000 of the times: the one that varies most, and
        others that vary much and differ from it. Fits with a ``window``, and those stored by versions before
        0.3, lack them. Stored data whose chunks are so large that three channels would cost an eighth of a
        pass show their leading principal components instead.

        The amplitudes of the printed table are drawn by frequency or, if nothing oscillates, by time
        constant. Their bars, and those of the eigenvalues, reach one standard error to either side.

        The spectrum shows why a term was kept: its gain stands above the level of the noise at its frequency.
        A peak that is left in the residual is something that the model lacks. Subsets of a fit and the
        classical variants lack this panel. The figure needs matplotlib.

        Parameters
        ----------
        modes : int
            How many modes to draw, if there are several channels; a conjugate pair counts once. Each is drawn
            as its amplitude in the units of the data and its phase at `t0` or, if it is real, as its signed
            values. A field gets maps, on the coordinates of the data if they had any, for each of its first
            three variables or levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _draw_fit(self, _check_count("modes", modes, 0))

    def to_xarray(self, t: Any = None) -> "xarray.Dataset":
        """Return the fit as an xarray Dataset. This needs xarray.

        Parameters
        ----------
        t : array_like or scalar, optional
            Times as in `predict`. They add the variable `prediction`, laid out and labelled like the data.

        Returns
        -------
        xarray.Dataset
            Its variables are `eigenvalues`, `eigenvalue_errors`, `growth_rates`, `frequencies`, `periods`,
            `damping_ratios`, `amplitudes`, `amplitude_errors`, `shares` and `powers` along the dimension
            "mode", and `modes`, `amplitude_maps` and `phase_maps`, which also have the dimensions and
            coordinates of a snapshot. `t0` is a coordinate, and `residual`, `explained`, `converged`,
            `message` and any ``time_unit`` are attributes. If the data use one of these names, theirs gets an
            underscore at its end.

            The maps hold each channel's amplitude A, in the units of the data, and its phase p, in radians.
            With s = t - t0, a term of a real model is ``A s^power exp(growth_rate s) cos(2 pi frequency s +
            p)``. Either mode of a real wave gives the whole wave in this way, so count just one of them.
        """
        sizes = self._multiplicities() * self.amplitudes
        own = {
            "powers": self.powers,
            "shares": self.shares,
            "amplitude_maps": sizes * abs(self.modes),
            "phase_maps": np.angle(self.modes),
        }
        dataset = _as_dataset(self, own, {}).assign_attrs(
            residual=self.residual,
            explained=self.explained,
            converged=int(self.converged),  # netCDF has no booleans
            message=self.message,
        )
        if t is None:
            return dataset
        return _with_prediction(dataset, self, t)

    def save(self, file: _File) -> None:
        """Write the fit to an ``.npz`` file of plain arrays, which `load` and NumPy can read.

        Parameters
        ----------
        file : path or binary file
            A path is used as it is, with no suffix added. A file that is there stays whole if saving fails.
        """
        _save(self, file)

    @_quiet
    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.modes.shape[:-1])) or "1"
        heading = f"DMD of rank {len(self.eigenvalues)} for {shape} channel{'s' * (shape != '1')}"
        if self._snapshots:
            heading += f" at {self._snapshots} times"
        heading += f", residual {self.residual:.4g}"
        if not math.isnan(self.explained):
            heading += f", explained {round(self.explained, _EXPLAINED_DECIMALS) + 0:g}"
        return "\n".join(filter(None, [heading, self.message.strip(), *_table_of_terms(self)]))

    def _flat_modes(self) -> _Complexes:
        """Return the modes as channels x rank."""
        *shape, rank = self.modes.shape
        return self.modes.reshape(math.prod(shape), rank)

    def _conjugates(self) -> _Booleans:
        """Entry (j, k) says whether modes j and k are conjugate in time. A real mode is its own conjugate."""
        mirrored = self.eigenvalues[:, None] == self.eigenvalues.conj()
        return mirrored & (self.powers[:, None] == self.powers)

    def _partners(self) -> _Integers:
        """Find for each mode the other half of its real wave; where there is none, the mode itself."""
        partners = np.arange(len(self.powers))
        rows, columns = np.nonzero(self._conjugates() & (self.frequencies != 0) & self._real)
        partners[rows] = columns
        return partners

    def _multiplicities(self) -> _Integers:
        """Count the modes in each mode's term: 2 if both halves of a real wave are present, or else 1."""
        return 1 + (self.frequencies[self._partners()] != self.frequencies)

    def _distinct(self) -> tuple[_Integers, _Integers]:
        """Return a mode for each term, and its partner. That of a real wave has the positive frequency."""
        partners = self._partners()
        modes = np.flatnonzero(self.frequencies >= self.frequencies[partners])
        return modes, partners[modes]

    def _trace_of(self, keep: _Booleans) -> _Trace | None:
        """Return the stored time series, if there are any, with the parts of some modes only."""
        return self._trace and self._trace._replace(modes=self._trace.modes.compress(keep, -1))

    def _dynamics(self, elapsed: _Floats) -> _Complexes:
        """Compute b t^k exp(alpha t) for each mode's amplitude b, power k and eigenvalue alpha."""
        dynamics = _time_series(self.amplitudes, self.eigenvalues, elapsed)
        if self.powers.any():
            dynamics *= elapsed ** self.powers[:, None]
        return dynamics

    def _combine(self, dynamics: _Complexes) -> _Array:
        """Compute modes @ dynamics, or its real part for a real model, as channels x times."""
        modes = self._flat_modes()
        if self._real:
            return modes.real @ dynamics.real - modes.imag @ dynamics.imag
        return modes @ dynamics

    def _lay_out(self, X: _Array, elapsed: _Floats) -> _Array:
        """Reshape channels x times to the layout of the data, or to one snapshot for a single time."""
        X = X.reshape(*self.modes.shape[:-1], elapsed.size)
        if elapsed.ndim:
            return np.moveaxis(X, -1, self._axis)
        return X[..., 0]

    def _jordan_form(self) -> _Complexes:
        """Build the matrix J with A modes = modes J, where x' = A x.

        Differentiating the mode b[k] phi[k] t^k exp(alpha t) also gives one of the power k - 1. Therefore
        A phi[k - 1] = alpha phi[k - 1] + k (b[k] / b[k - 1]) phi[k].
        """
        b = self.amplitudes
        slopes = self.powers * b
        same_eigenvalue = self.eigenvalues[:, None] == self.eigenvalues
        is_lower = same_eigenvalue & (self.powers[:, None] - 1 == self.powers) & (b > 0)
        for j in np.flatnonzero(slopes * ~is_lower.any(axis=1)):
            raise ValueError(
                f"mode {j} has the power {self.powers[j]} of t, which no matrix gives without the next lower "
                "power of the same eigenvalue; select() both or neither"
            )
        return np.diag(self.eigenvalues) + np.where(is_lower, slopes[:, None] / b, 0)


def _time_series(coefficients: _Array, eigenvalues: _Complexes, elapsed: _Floats) -> _Complexes:
    """Compute b exp(alpha t) for each coefficient b and its eigenvalue alpha, along a new last axis."""
    alpha = eigenvalues * (coefficients != 0)  # a mode without amplitude cannot overflow
    half = np.exp(alpha[..., None] * elapsed / 2)  # in halves, a huge exponential can meet a tiny amplitude
    return coefficients[..., None] * half * half


def _warn_of_overflow(series: _Complexes) -> None:
    """Warn the caller of a public method if some time series are not finite."""
    if not np.isfinite(series).all():
        warnings.warn("the model overflows at some of these times", RuntimeWarning, stacklevel=4)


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
    block : int
        The number of consecutive snapshots that were drawn together.
    """

    fit: DMD
    eigenvalues: _Complexes
    amplitudes: _Floats
    failed: int
    _inflation: float  # from the members' summed squared deviations to the variance of the fit
    _ends: _Floats  # for each mode, the time after t0 at which its exponential in `_basis` has modulus 1
    _blends: _Complexes  # for each member, the fit's basis in terms of its own
    _covariance: _Complexes  # of a channel's coefficients in the fit's basis, under noise of unit size
    _noise: _Floats  # the size of the noise in each channel
    block: int = 1
    _span: float = 1.0  # the unit of time in the powers of `_basis`
    _scatter: _Floats | None = None  # of a measurement in each channel; for counts, over Poisson's
    _scatter_profile: _Floats | None = None  # some times after t0, above a factor on its square at each
    _biases: _Floats | None = None  # by how much noise has enlarged each amplitude, which all members share

    @property
    def eigenvalue_errors(self) -> _Complexes:
        """Estimated standard errors of the fit's eigenvalues, of real and imaginary parts as in `DMD`."""
        parts = self.eigenvalues.view(float)
        return self._standard_errors(parts).view(complex)

    @property
    def amplitude_errors(self) -> _Floats:
        """Estimated RMS errors of the fit's amplitudes, with their bias from the noise in many channels."""
        spreads = self._standard_errors(self.amplitudes)
        return spreads if self._biases is None else np.hypot(spreads, self._biases)

    @_quiet
    def band(self, t: Any, level: float = 0.95, *, measurements: bool = False) -> tuple[_Array, _Array]:
        """Return the two edges of a pointwise band around ``fit.predict(t)``.

        By default it is for the signal, without new noise. To first order its variance has two parts:
        the spread of the members' forecasts of the fitted signal, which is due to their eigenvalues, and the
        effect of noise on the modes at given eigenvalues, which has a closed form.

        Parameters
        ----------
        t : array_like or scalar
            As in `DMD.predict`.
        level : float
            The chance that the band covers the signal, or a measurement, at any one time and channel.
        measurements : bool
            Add each channel's noise, so that the band holds new measurements. Counts scatter as their
            expectation says. Where the weights or the size of the noise changed over the record, the noise
            beyond an end is that at the end.

        Returns
        -------
        low, high : ndarray
            Complex data get a band for the real parts and one for the imaginary parts.
        """
        level = _check_number("level", level, -math.inf)
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level}")
        fit = self.fit
        elapsed = _elapsed(t, fit.t0, fit._labels)
        t = elapsed.ravel()

        centre = fit._combine(fit._dynamics(t))
        deviation = self._forecast_errors(t)
        if _check_choice("measurements", measurements, False, True):
            deviation = np.hypot(deviation, self._measurement_errors(t, centre))
        width = scipy.special.ndtri((1 + level) / 2) * deviation
        _warn_of_overflow(self._basis(fit.eigenvalues, t))
        width = width.view(centre.dtype)
        return fit._lay_out(centre - width, elapsed), fit._lay_out(centre + width, elapsed)

    def save(self, file: _File) -> None:
        """Write the ensemble and its fit to an ``.npz`` file, as `DMD.save` does."""
        _save(self, file)

    def __repr__(self) -> str:
        fit = replace(
            self.fit, eigenvalue_errors=self.eigenvalue_errors, amplitude_errors=self.amplitude_errors
        )
        blocks = f", in blocks of {self.block} snapshots," if self.block > 1 else ""
        return f"Ensemble of {len(self.eigenvalues)} refits ({self.failed} failed){blocks} of a {fit!r}"

    @_quiet
    def _standard_errors(self, values: _Floats) -> _Floats:
        """Estimate the fit's error from each column v of members' values: sqrt(inflation |v - mean|^2)."""
        shifts = values - values[0]  # exactly 0 for what is fixed
        deviations = abs(shifts - shifts.mean(axis=0))
        return np.hypot.reduce(deviations) * math.sqrt(self._inflation)

    def _basis(self, eigenvalues: _Complexes, elapsed: _Floats) -> _Array:
        """Compute t^k exp(alpha t) for each eigenvalue, scaled to be at most about 1 on the record."""
        peaks = eigenvalues.real * self._ends
        exponents = np.outer(eigenvalues, elapsed) - peaks[:, None]
        monomials = (elapsed / self._span) ** self.fit.powers[:, None]
        return np.exp(exponents) * monomials

    def _forecast_errors(self, elapsed: _Floats) -> _Floats:
        """Standard errors of a forecast, channels x times; real and imaginary parts alternate if complex."""
        fit = self.fit
        growth = np.exp(fit.growth_rates * self._ends)
        sizes = fit.amplitudes * growth * self._span**fit.powers  # the coefficients of the fit's basis
        unit = sizes.max() or 1.0  # in which the squares neither overflow nor underflow

        own_bases = np.array([self._basis(alpha, elapsed) for alpha in self.eigenvalues])
        dynamics = (sizes / unit)[:, None] * (self._blends @ own_bases)
        deviations = dynamics - dynamics.mean(axis=0)
        forecasts = map(fit._combine, deviations)
        spread = sum(forecast.view(float) ** 2 for forecast in forecasts)
        from_eigenvalues = self._inflation * spread

        Z = self._basis(fit.eigenvalues, elapsed)
        leverage = abs(np.sum(Z.conj() * (self._covariance @ Z), axis=0))  # modes that cancel leave rounding
        if not fit._real:
            leverage = leverage.repeat(2)
        from_modes = np.outer((self._noise / unit) ** 2, leverage)
        return unit * np.sqrt(from_eigenvalues + from_modes)

    def _measurement_errors(self, elapsed: _Floats, expected: _Array) -> _Floats:
        """Standard deviations of a new measurement's noise, channels x times, given its expected value.

        Real and imaginary parts alternate along the times if the data are complex.
        """
        if self._scatter is None:
            raise ValueError(
                "this ensemble was stored before version 0.4, without the size of a measurement's noise; "
                "make it anew with resample(ensemble.fit, X, t)"
            )
        if self._scatter_profile is None:
            return self._scatter[:, None] * np.sqrt(expected.clip(0))
        factors = np.interp(elapsed, *self._scatter_profile)
        return np.outer(self._scatter, np.sqrt(factors).repeat(1 if self.fit._real else 2))


@dataclass(frozen=True, eq=False, repr=False)
class SeparateFits:
    """A model like that of `DMD` for each channel, with eigenvalues of its own; see `separate_dmd`.

    Column k means the same in every channel. The fixed modes come first, as they were given. The others
    follow by rising frequency and then by rising growth rate, with the positive frequency of a pair first.
    A channel that could not be fitted is NaN throughout.

    Attributes
    ----------
    eigenvalues, eigenvalue_errors, amplitudes, amplitude_errors : ndarray, shape (*snapshot_shape, rank)
        As in `DMD`, and so are `growth_rates`, `frequencies`, `periods` and `damping_ratios`.
    modes : ndarray, shape (*snapshot_shape, rank)
        Of modulus 1: the sign or the phase of each mode at `t0`.
    residual, explained, converged : ndarray, shape snapshot_shape
        As in `DMD`. `explained` is NaN in results stored by versions before 0.4.
    t0 : number or date
        The first sample time, which all channels share.

    Examples
    --------
    Maps go into a netCDF file through xarray, without the complex variables, which netCDF cannot hold:

    >>> import os, tempfile, xarray
    >>> t = np.arange(20.0)
    >>> fits = separate_dmd(np.exp(-t / np.array([[[2.0], [4.0]]])), t, 1)
    >>> maps = fits.to_xarray().drop_vars(["eigenvalues", "eigenvalue_errors", "modes"])
    >>> maps["rate_errors"] = maps.growth_rates.copy(data=fits.eigenvalue_errors.real)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     maps.to_netcdf(path := os.path.join(folder, "maps.nc"))
    ...     xarray.load_dataset(path).growth_rates.values.round(6).tolist()
    [[[-0.5], [-0.25]]]
    """

    eigenvalues: _Complexes
    eigenvalue_errors: _Complexes
    amplitudes: _Floats
    amplitude_errors: _Floats
    modes: _Complexes
    residual: _Floats
    converged: _Booleans
    t0: Any
    _powers: _Integers  # of t - t0, in each column
    _real: bool
    _axis: int
    _labels: _Labels
    explained: _Floats = _OMITTED

    growth_rates = vars(DMD)["growth_rates"]
    frequencies = vars(DMD)["frequencies"]
    periods = vars(DMD)["periods"]
    damping_ratios = vars(DMD)["damping_ratios"]

    def __post_init__(self) -> None:
        if self.explained is _OMITTED:
            object.__setattr__(self, "explained", np.full_like(self.residual, np.nan))

    __setstate__ = vars(DMD)["__setstate__"]
    _lay_out = vars(DMD)["_lay_out"]

    @_quiet
    def predict(self, t: Any) -> _Array:
        """Evaluate each channel's model at any times, as `DMD.predict` does."""
        elapsed = _elapsed(t, self.t0, self._labels)
        t = elapsed.ravel()
        X = np.zeros(self.residual.shape + t.shape, float if self._real else complex)
        coefficients = self.amplitudes * self.modes
        for k, power in enumerate(self._powers):
            series = _time_series(coefficients[..., k], self.eigenvalues[..., k], t) * t**power
            X += series.real if self._real else series
        _warn_of_overflow(X[~np.isnan(self.residual)])
        return self._lay_out(X, elapsed)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the attributes as maps on the coordinates of the data, as `DMD.to_xarray` does."""
        by_channel = {"residual": self.residual, "explained": self.explained, "converged": self.converged}
        return _as_dataset(self, {"powers": self._powers}, by_channel)

    def save(self, file: _File) -> None:
        """Write the fits to an ``.npz`` file, as `DMD.save` does."""
        _save(self, file)

    def __repr__(self) -> str:
        return (
            f"SeparateFits of rank {len(self._powers)} for channels of shape {self.converged.shape}, "
            f"{np.count_nonzero(self.converged)} of {self.converged.size} converged"
        )


# From an estimate to a result -------------------------------------------------------------------------------

_CANCELLING_ENERGY = 50  # times that of the data: modes that hold more must mostly cancel each other
_MOST_REMARKS = 2  # in a message, before what it says of the noise
_MOST_SERIES = 3  # channels, variables or levels: as many as a figure can show
_MOST_TIMES = 2000  # in a series, likewise
_FEWEST_CHUNKS = 24  # in a snapshot, so that those of three channels are about an eighth of the data at most
_MOST_CANDIDATES = 4096  # channels to choose the series from; in a larger field, neighbours are alike


class _Estimate(NamedTuple):
    """What a variant finds. Each array has an entry for each mode, with conjugates side by side."""

    eigenvalues: _Complexes  # per unit of time
    powers: _Integers
    rows: _Floats  # Re z and Im z of each mode at the sample times, from _exponential_rows
    coefficients: _Complexes  # C-contiguous, with data.factor close to coefficients @ z
    modes: _Complexes  # with X / record.norm close to modes @ z; _report overwrites them
    eigenvalue_errors: _Complexes
    amplitude_errors: _Floats  # at t0, in the units of the norm of a column of `modes`
    converged: bool
    iterations: int
    message: str
    real: bool  # the model is the real part of the sum
    options: _Options | None = None
    spectrum: _Spectrum | None = None
    multipliers: Any = 1.0  # of the modes; where one is 0, its mode keeps its direction
    reduced: tuple[_Data, _Floats, _Trace | None] | None = None  # data, rows and trace from `sparsify`
    remarks: tuple[str, ...] = ()  # that go before the message, the gravest first


def _amplitude_units(data: _Data, eigenvalues: _Complexes, powers: _Integers) -> _Floats:
    """Compute the factors from coefficients of `_exponential_rows`, in data of norm 1, to amplitudes at t0.

    Each is |X| / (span^power max |exp(alpha t)|), with the maximum taken over the record.
    """
    span = data.clock.span
    growth = span * data.clock.t[-1] * np.maximum(eigenvalues.real, 0)
    units = np.exp(-growth) * data.record.norm
    for power in range(powers.max(initial=0)):  # one at a time, as a power of the span may overflow
        units[powers > power] /= span
    return units


def _report(data: _Data, estimate: _Estimate) -> DMD:
    """Turn an estimate into a result: modes sorted and in the user's units, with shares and a residual."""
    squares = _power(estimate.modes)
    lengths = np.sqrt(squares) * (squares > _TINY)
    multipliers = estimate.multipliers
    peaks = lengths * abs(multipliers)
    units = _amplitude_units(data, estimate.eigenvalues, estimate.powers)
    amplitudes = peaks * units
    is_kept = (amplitudes > 1 / _MAX_AMPLITUDE) & (amplitudes < _MAX_AMPLITUDE)
    in_time = _power(estimate.rows.T)
    energies = (in_time[::2] + in_time[1::2]) * (peaks * is_kept) ** 2

    remarks = list(estimate.remarks)
    if peaks.dot(~is_kept) > _HALF_DIGITS:
        remedy = "bound growth, or start later"
        remarks.insert(0, f"A mode too steep to have an amplitude at t0 is left at 0; {remedy}.")
    if energies.sum() > _CANCELLING_ENERGY:
        remedy = "lower the rank or, for a repeated eigenvalue, use opt_dmd with confluent=True"
        remarks.append(f"Some modes nearly cancel; {remedy}.")

    coefficients = estimate.coefficients * (multipliers * is_kept)
    variation = (_squared_norm(_deviations(data.factor, data.seen)) + data.tail) / data.energy
    if variation <= _AS_GOOD_AS_ZERO**2:  # the data are constant
        variation = math.nan
    variances = _mode_variances(estimate, coefficients, data.seen)
    compared, rows, trace = estimate.reduced or (data, estimate.rows, _make_trace(data, estimate))
    overlaps = _measure_misfit(compared, coefficients, rows, estimate.real, variation)
    accuracy = estimate.options and estimate.options.accuracy
    if accuracy is not None and overlaps.misfit > accuracy**2:
        remarks.insert(0, f"No fit that was found reaches accuracy={accuracy:g}; ask for less.")

    order = _order_by_energy(estimate, energies.tolist())
    turns = multipliers + _TINY  # never 0, so that each has a phase
    to_unit_norm = turns / abs(turns) / np.where(lengths, lengths, np.inf)
    sorter = np.diag(to_unit_norm).take(order, axis=1)
    return DMD(
        eigenvalues=estimate.eigenvalues[order],
        modes=_unit_modes(data.record, estimate.modes, sorter),
        amplitudes=np.where(is_kept, amplitudes, 0)[order],
        powers=estimate.powers[order],
        t0=data.clock.t0,
        residual=math.sqrt(overlaps.misfit),
        explained=1 - overlaps.misfit / variation,
        eigenvalue_errors=estimate.eigenvalue_errors[order],
        amplitude_errors=(estimate.amplitude_errors * units)[order],
        converged=estimate.converged,
        iterations=estimate.iterations,
        message=" ".join([*remarks[:_MOST_REMARKS], estimate.message]).strip(),
        _real=estimate.real,
        _options=estimate.options,
        _axis=data.record.axis,
        _overlaps=overlaps,
        _terms=order,
        _labels=data.record.labels,
        _spectrum=estimate.spectrum,
        _trace=trace and trace._replace(modes=trace.modes.dot(sorter)),
        shares=variances[order] / (variation * data.energy),
        _snapshots=data.record.array_shape[data.record.axis],
    )


def _deviations(F: _Array, seen: _Booleans | None = None) -> _Array:
    """Subtract from each row its mean. If only some entries were seen, the others are 0 and stay so."""
    sums = F.sum(axis=1, keepdims=True)
    if seen is None:
        return F - sums / F.shape[1]
    return np.where(seen, F - sums / seen.sum(axis=1, keepdims=True), 0)


def _mode_variances(estimate: _Estimate, C: _Complexes, seen: _Booleans | None) -> _Floats:
    """Sum the squares of each mode c z about its mean in each channel, over the entries that were seen.

    With d = z - mean(z), that is the sum of |c d|^2. A mode of a real wave gets half of the wave's sum,
    |2 Re(c d)|^2 / 2 = |c d|^2 + Re (c d)^2.
    """
    D = _complex_rows(_deviations(estimate.rows))
    alpha = estimate.eigenvalues.tolist()
    is_wave = [estimate.real and value != value.conjugate() in alpha for value in alpha]
    if seen is None:
        moduli = _power(D.view(float).T)
        squares = np.einsum("jt,jt->j", D, D)
    else:  # each channel has a mean of its own
        weights = seen.astype(float)
        sums = _product(weights, D.T) / np.sqrt(weights.sum(axis=1, keepdims=True).clip(1))
        moduli = weights @ abs(D.T) ** 2 - abs(sums) ** 2
        squares = _product(weights, D.T**2) - sums**2
    return (C * (C.conj() * moduli + C * squares * is_wave)).real.sum(axis=0)


def _differing_channels(record: _Record, estimate: _Estimate) -> _Integers:
    """Choose a few channels with data, in which the model varies much and in different ways.

    A channel is a point: its coefficients, each times the standard deviation of its mode in time. Each in
    turn is the one farthest from the origin and from those chosen before.
    """
    candidates = np.arange(record.n) if record.live is None else np.flatnonzero(record.live)
    if len(candidates) <= _MOST_SERIES:
        return candidates
    candidates = candidates[:: 1 + len(candidates) // _MOST_CANDIDATES]
    spreads = _complex_rows(estimate.rows).std(axis=1) + _HALF_DIGITS  # means decide if nothing varies
    points = estimate.modes[candidates] * estimate.multipliers * spreads
    distances = _power(points.T)
    chosen = []
    for _ in range(_MOST_SERIES):
        best = distances.argmax()
        chosen.append(best)
        distances = np.minimum(distances, _power((points - points[best]).T))
        distances[best] = -1
    return candidates[chosen]


def _read_channel(record: _Record, channel: int) -> _Array:
    """Read one row of X, and no more of a stored array than the chunks that hold it."""
    if isinstance(record, _PODRecord):
        return _read_channel(record.U, channel) @ record.dynamics.values
    key: list[slice] = [slice(k, k + 1) for k in np.unravel_index(channel, record.shape)]
    key.insert(record.axis, slice(0, record.array_shape[record.axis]))
    store = record.stores[0]
    return store.decode(store.fetch(tuple(key))).ravel()


def _make_trace(data: _Data, estimate: _Estimate) -> _Trace | None:
    """Pick the time series for `DMD.plot`, with the estimate's coefficients in place of the unit modes.

    Compressed data no longer hold their channels. These are read once more or, if their chunks make up
    much of the array, principal components of the factor are shown instead.
    """
    if estimate.options and estimate.options.window:
        return None  # the data are a filtered record, at other times and frequencies than the result's
    record = data.record
    m = len(data.columns)
    shown = slice(None) if m <= _MOST_TIMES else np.arange(_MOST_TIMES) * (m - 1) // (_MOST_TIMES - 1)
    columns = data.columns[shown]
    t = record.t[columns]
    channels = _differing_channels(record, estimate)
    if not data.compressed:
        values = data.factor[channels][:, shown] * record.norm
        if data.seen is not None:
            values[~data.seen[channels][:, shown]] = np.nan
    elif np.delete(list(map(len, record._chunks())), record.axis).prod() >= min(record.n, _FEWEST_CHUNKS):
        values = np.array([_read_channel(record, channel)[columns] for channel in channels])
    else:
        F = data.factor[:, shown]
        U = _truncated_svd(_deviations(F), min(_MOST_SERIES, len(F))).U.conj().T
        return _Trace(t, U @ F * record.norm, U @ estimate.coefficients, channels[:0])
    return _Trace(t, values, estimate.modes[channels], channels)


def _measure_misfit(
    data: _Data, coefficients: _Complexes, rows: _Floats, real: bool, variation: float
) -> _Overlaps:
    """Compare the data with the model coefficients @ z, or with its real part, a block of times at a time."""
    A: _Array = coefficients.conj().view(float) if real else coefficients  # Re(c z) = Re c Re z - Im c Im z
    Z: _Array = rows if real else _complex_rows(rows)

    cost = data.tail
    cross = np.zeros(len(Z), Z.dtype)
    for times in _slices(Z.shape[1], 1 + _PART_SIZE // len(A)):
        part = Z[:, times]
        P = A.dot(part)
        np.subtract(data.factor[:, times], P, P)
        if data.seen is not None:
            P *= data.seen[:, times]
        cost += _squared_norm(P)
        in_time = P.dot(part.conj().T)
        cross += A.conj().T.dot(in_time).diagonal()

    return _Overlaps(cost / data.energy, cross, _term_gram(A, Z, data.seen), data.energy, variation)


def _order_by_energy(estimate: _Estimate, energies: list[float]) -> _Integers:
    """Sort the modes by falling energy. A conjugate pair stays together, its positive frequency first."""
    places = []
    awaited = None  # the conjugate of the last mode, unless that one completed a pair
    for j, alpha in enumerate(estimate.eigenvalues.tolist()):
        power = estimate.powers.item(j)
        if (alpha, power) == awaited:
            awaited = None  # and the mode shares the place of its leader
        else:
            leader = j
            energy = energies[j]
            if alpha.imag < 0:  # of two modes that are conjugate but for rounding, this is the second
                energy *= 1 - _HALF_DIGITS
            awaited = (alpha.conjugate(), power) if alpha.imag else None
        places.append((-energy, leader, -alpha.imag, j))
    return np.array([j for *_, j in sorted(places)], np.int64)


def _unit_modes(record: _Record, modes: _Complexes, sorter: _Complexes) -> _Complexes:
    """Multiply the modes, in place, by the matrix that sorts and scales them; shape them as snapshots."""
    for cut in _slices(len(modes), _IN_CACHE // (len(sorter) + 1)):
        modes[cut] = modes[cut].dot(sorter)

    if np.count_nonzero(sorter) < len(sorter):
        modes[:, ~sorter.any(axis=0)] = 1 / math.sqrt(record.channels)  # any direction will do
    if record.live is not None:
        modes[~record.live] = complex(math.nan, math.nan)
    return modes.reshape(*record.shape, len(sorter))


# Tables, figures and Datasets -------------------------------------------------------------------------------

_LONGEST_TABLE = 24  # rows
_MOST_DIGITS = 10  # that are printed, however small the error
_EXPLAINED_DECIMALS = 6  # that are printed, so that round-off is 0
_SHARE_DECIMALS = 4  # that are printed, down to 0.01%
_FIGURE_WIDTH = 10  # inches
_ROW_HEIGHT = 2.3  # inches, of a row of panels
_PHASE = "phase at t0 (rad)"
_LOG_MARGIN = 64  # ratio from the lowest level of the noise down to the end of the spectrum's axis
_UNITS = {  # of the variables in a Dataset that have one; {} stands for the unit of time
    "eigenvalues": "1/{}",
    "eigenvalue_errors": "1/{}",
    "growth_rates": "1/{}",
    "frequencies": "1/{}",
    "periods": "{}",
}
_VARIABLES = *_UNITS, "damping_ratios", "amplitudes", "amplitude_errors", "modes"  # of every fit's Dataset


def _with_unit(fit: DMD, title: str, per: str = "") -> str:
    """Append the unit of time to a title, if it is known: "period (day)", or with `per`, "rate (1/day)"."""
    unit = _time_unit(fit)
    return f"{title} ({per}{unit})" if unit else title


def _time_unit(fit: DMD | SeparateFits) -> str | None:
    """Name the unit of a fit's times as CF and pint do, if it has one. Unlabelled dates are in seconds."""
    unit = fit._labels.time_unit
    if fit._labels.own_units:
        return fit._labels.own_units.partition(" since ")[0]
    if unit in ("W", "D", "m"):  # to CF and pint, these are a watt, a debye and a metre
        return _UNIT_NAMES[unit]

    return unit or ("s" if isinstance(fit.t0, np.datetime64) else None)


def _time_constants(fit: DMD) -> _Floats:
    """Compute -1 / growth rate for each mode, above a row of the standard errors.

    Both are NaN unless the mode decays by more than two standard errors.
    """
    errors = fit.eigenvalue_errors.real
    round_off = _HALF_DIGITS * abs(fit.eigenvalues).max(initial=0)
    lifetimes = -1 / np.where(-fit.growth_rates > np.fmax(2 * errors, round_off), fit.growth_rates, np.nan)
    return np.array([lifetimes, errors * lifetimes * lifetimes])


def _term_amplitudes(fit: DMD) -> _Floats:
    """Compute the amplitude of each mode's whole term, above a row of the standard errors.

    It is the root mean square of the term's amplitudes in the channels that have data.
    """
    channels = np.isfinite(fit.modes[..., :1]).sum()
    return fit._multiplicities() / np.sqrt(channels) * [fit.amplitudes, fit.amplitude_errors]


def _rounded(value: float, error: float, with_error: bool = False) -> str:
    """Format a value up to the second digit of its error, perhaps followed by that error in the same form.

    A value that is smaller than its error keeps two digits. NaN is left blank.
    """
    if math.isnan(value):
        return ""
    if not sys.float_info.min < error < math.inf:
        bar = " +- inf" if with_error and error == math.inf else ""
        return f"{value + 0:g}{bar}"
    if abs(value) >= error * 10**_MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}"

    _, e, power = f"{max(abs(value), error):g}".partition("e")
    finest = min(error, abs(value)) if abs(value) > _HALF_DIGITS * error else error
    unit = 10.0 ** int(power or 0)
    _, exponent = f"{finest / unit:.1e}".split("e")
    decimals = 1 - int(exponent)
    shown = [value, error] if with_error else [value]
    scaled = np.divide(shown, unit).round(decimals) + 0
    text = " +- ".join(f"{x:.{max(decimals, 0)}f}" for x in scaled)
    if with_error and power:
        text = f"({text})"
    return text + e + power


def _cells(values: _Floats, errors: _Floats) -> list[str]:
    """Format each value with its error, if it has one, padded so that the values line up."""
    parts = [_rounded(*pair, with_error=True).partition(" +- ") for pair in zip(values, errors, strict=True)]
    width = max((len(sign + bar) for _, sign, bar in parts), default=0)
    return [text + (sign + bar).ljust(width) for text, sign, bar in parts]


def _percent(fraction: float) -> str:
    """Format a fraction as a percentage of three digits. NaN is left blank."""
    return "" if math.isnan(fraction) else f"{100 * fraction:.3g}%"


def _table_of_terms(fit: DMD) -> list[str]:
    """Format the lines of a table with a row for each term. A column without entries is left out.

    A pure decay has a time constant, and a wave that clearly decays has a damping ratio instead.
    """
    shown, partners = (modes[:_LONGEST_TABLE] for modes in fit._distinct())
    counts = 1 + (shown != partners)
    errors = fit.eigenvalue_errors[shown]
    frequencies = fit.frequencies[shown]
    frequency_errors = errors.imag / math.tau
    is_wave = abs(frequencies) > _HALF_DIGITS * np.nan_to_num(frequency_errors, posinf=0)
    lifetimes = _time_constants(fit)[:, shown]
    damping = np.where(is_wave & (lifetimes[0] > 0), fit.damping_ratios[shown], np.nan)
    lifetimes[:, is_wave] = np.nan

    columns: dict[str, Iterable] = {
        "mode": (str(j) if j == k else f"{j},{k}" for j, k in zip(shown, partners, strict=True)),
        "share": map(_percent, np.round(counts * fit.shares[shown], _SHARE_DECIMALS)),
        _with_unit(fit, "growth rate", "1/"): _cells(fit.growth_rates[shown], errors.real),
        _with_unit(fit, "time constant"): _cells(*lifetimes),
        "damping": map(_percent, damping),
    }
    if frequencies.any():
        periods = np.where(is_wave, 1 / frequencies, np.inf)
        columns[_with_unit(fit, "frequency", "1/")] = _cells(frequencies, frequency_errors)
        columns[_with_unit(fit, "period")] = map(_rounded, periods, frequency_errors * periods * periods)
    amplitudes, bars = _term_amplitudes(fit)[:, shown]
    if fit.modes.size > len(fit.powers):
        columns["RMS channel amplitude"] = _cells(amplitudes, bars)
    else:  # a real term has a sign; another has a phase, about as certain as the logarithm of its amplitude
        modes = fit.modes.take(shown)
        is_real = fit._real & (frequencies == 0)
        phases = np.where(is_real, np.nan, np.angle(modes))
        columns["amplitude"] = _cells(amplitudes * np.where(is_real, modes.real, 1), bars)
        columns["phase (rad)"] = map(_rounded, phases, bars / amplitudes)
    if fit.powers.any():
        columns["power of t"] = map(str, fit.powers[shown])

    aligned = []
    for title, entries in columns.items():
        cells = [title, *entries]
        if any(map(str.strip, cells[1:])):
            aligned.append([cell.rjust(max(map(len, cells))) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*aligned, strict=True)]
    if omitted := len(fit.powers) - counts.sum():
        lines.append(f"... and {omitted} weaker modes")
    return lines


@_quiet
def _draw_fit(fit: DMD, count: int) -> "Figure":
    """Make the figure of `DMD.plot`, with `count` modes. A row of panels with nothing to show is left out."""
    from matplotlib import pyplot

    distinct, _ = fit._distinct()
    rows: list = [(_draw_trace, fit._trace), (_draw_terms, distinct), (_draw_spectrum, fit._spectrum)]
    if fit.modes.size > len(fit.powers):
        rows += [(_draw_mode, (*layer, j)) for j in distinct[:count] for layer in _layers(fit)]
    rows = [(draw, subject) for draw, subject in rows if subject is not None]
    heights = [1 + (draw is _draw_trace) for draw, _ in rows]

    figure = pyplot.figure(figsize=(_FIGURE_WIDTH, _ROW_HEIGHT * sum(heights)), layout="constrained")
    places = figure.add_gridspec(len(rows), height_ratios=heights)
    for k, (draw, subject) in enumerate(rows):
        draw(figure.add_subfigure(places[k]), fit, subject)
    for ax in figure.axes:  # the user's names are text, whatever dollars they hold
        pyplot.setp([ax.title, ax.xaxis.label, ax.yaxis.label], parse_math=False)
    return figure


def _ruler(fit: DMD, axis: int) -> _Coordinate:
    """Return the coordinate along an axis of a snapshot: its own, or another, or else 0, 1, 2, ..."""
    dims = fit._labels.dims[axis : axis + 1]
    along = [coord for coord in fit._labels.coords if dims and coord.dims == dims]
    bare = f"axis {axis}" if fit.modes.ndim > 2 else "channel"
    counting = _Coordinate("".join(dims) or bare, (), np.arange(fit.modes.shape[axis]))
    return min(along, key=lambda coord: coord.name not in dims, default=counting)


def _place_names(fit: DMD, index: Iterable) -> Iterator[str]:
    """Name a place in a snapshot along each axis that is not sliced, as "lat: 40" and "lon: 110"."""
    for axis, k in enumerate(index):
        name, _, ticks, _ = _ruler(fit, axis)
        if not isinstance(k, slice):
            yield f"{name}: {ticks[k]:{'.5g' if ticks.dtype.kind == 'f' else ''}}"


def _draw_trace(row: "SubFigure", fit: DMD, trace: _Trace) -> None:
    """Draw the real part of each series with that of the model, and in the last panel their misfits."""
    elapsed = _since(trace.t, trace.t[0].item())
    model = (trace.modes @ fit._dynamics(elapsed)).real
    is_dated = not isinstance(fit.t0, numbers.Real)
    t = elapsed if is_dated else trace.t

    *upper, lowest = row.subplots(len(model) + 1, sharex=True)
    for k, (ax, values) in enumerate(zip(upper, trace.values.real, strict=True)):
        names: Iterable[str] = [f"component {k}"]
        if len(trace.channels):
            names = _place_names(fit, np.unravel_index(trace.channels[k], fit.modes.shape[:-1]))
        ax.plot(t, values, ".", color="0.55", markersize=4, label="data")
        ax.plot(t, model[k], color=f"C{k}", label="model")
        ax.set_ylabel("\n".join(names) or fit._labels.name, rotation=0, ha="right", va="center")
        lowest.plot(t, values - model[k], ".-", color=f"C{k}", linewidth=0.5, markersize=2)
    part = "" if fit._real else " (real parts)"
    upper[0].set_title(f"data and model{part}: explained {fit.explained:.2%}")
    upper[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    lowest.grid()
    start = re.sub(r"\.0+$", "", str(fit.t0))
    lowest.set(ylabel="misfit", xlabel=_with_unit(fit, f"time since {start}" if is_dated else "t"))


def _draw_terms(row: "SubFigure", fit: DMD, shown: _Integers) -> None:
    """Draw some modes' eigenvalues, and their terms' amplitudes by frequency or else by time constant."""
    amplitudes, bars = _term_amplitudes(fit)[:, shown]
    errors = fit.eigenvalue_errors[shown]
    places = fit.frequencies[shown]
    place_errors = errors.imag / math.tau
    label = _with_unit(fit, "frequency", "1/")
    left, right = row.subplots(1, 2)
    left.axhline(0, color="0.8")
    left.errorbar(places, fit.growth_rates[shown], errors.real, place_errors, ".")
    left.set(title="eigenvalues", xlabel=label, ylabel=_with_unit(fit, "growth rate", "1/"))

    lifetimes = _time_constants(fit)[:, shown]
    if not places.any() and (lifetimes > 0).any():
        places, place_errors = lifetimes
        label = _with_unit(fit, "time constant")
        right.set_xscale("log")
        for level in amplitudes[np.isnan(places)]:
            right.legend([right.axhline(level, linestyle="--")], ["no clear decay"])
    right.errorbar(places, amplitudes, bars, place_errors, ".")
    right.set(title="amplitudes at t0", xlabel=label, yscale="log" if amplitudes.any() else "linear")


def _draw_spectrum(row: "SubFigure", fit: DMD, spectrum: _Spectrum) -> None:
    """Draw the residual's periodogram, the level of the noise, and the gains of the terms."""
    ax = row.subplots()
    frequencies, power, level, lines, gains = spectrum
    ax.plot(frequencies, power, color="0.6", linewidth=0.8, label="residual")
    ax.plot(frequencies, level, color="C3", label="noise level")
    ax.plot(lines, gains, "o", color="C0", label="fitted terms")
    ax.set(title="spectrum of the residual", xlabel=_with_unit(fit, "frequency", "1/"), ylabel="power")
    if level.any():  # the fit empties some bins, which must not set the scale
        ax.set_yscale("log")
        ax.set_ylim(level[level > 0].min() / _LOG_MARGIN)
    ax.legend()


def _layers(fit: DMD) -> list[tuple]:
    """Index the first few maps or curves in a snapshot: one for each variable or level.

    A map spans the last two axes, but for a Dataset's variables, and axes as short as a vector's components
    if there are longer ones. Of the other axes, the first changes fastest.
    """
    shape = fit.modes.shape[:-1]
    spanned = [k for k, size in enumerate(shape) if size > 1]
    if fit._labels.dims[:1] == ("variable",):
        spanned = [k for k in spanned if k] or spanned
    spanned.sort(key=lambda k: shape[k] > _MOST_SERIES)
    choices: list[Any] = [[slice(None)] if k in spanned[-2:] else range(size) for k, size in enumerate(shape)]
    return [index[::-1] for index in itertools.islice(itertools.product(*choices[::-1]), _MOST_SERIES)]


def _drawn_axis(fit: DMD, axis: int) -> tuple[str, _Array]:
    """Return a title and positions for an axis of a snapshot: its coordinate, if that rises or falls."""
    name, _, ticks, units = _ruler(fit, axis)
    if ticks.dtype.kind in "iuf" and abs(np.sign(np.diff(ticks * 1.0)).sum()) == len(ticks) - 1:
        return f"{name} ({units})" if units else name, ticks
    return f"index along {name}", np.arange(len(ticks))


def _draw_mode(row: "SubFigure", fit: DMD, index: tuple) -> None:
    """Draw the term of fit.modes[index] in the data's units: amplitude and phase, or values if it is real."""
    *layer, j = index
    names = [f"mode {j}", *_place_names(fit, layer)]
    lifetime = _time_constants(fit)[0, j]
    if fit.frequencies[j]:
        names.append(_with_unit(fit, f"period {fit.periods[j]:.5g}"))
    elif lifetime > 0:
        names.append(_with_unit(fit, f"time constant {lifetime:.5g}"))
    if fit.powers[j]:
        names.append(f"times t^{fit.powers[j]}")

    values = fit._multiplicities()[j] * fit.amplitudes[j] * fit.modes[index]
    rulers = [_drawn_axis(fit, axis) for axis, k in enumerate(layer) if isinstance(k, slice)]
    panels = {"amplitude": abs(values), _PHASE: np.angle(values)}
    if fit._real and not fit.frequencies[j]:
        panels = {"value": values.real}
    for place, (name, part) in enumerate(panels.items(), 1):
        ax = row.add_subplot(1, len(panels), place)
        ax.set_title(", ".join(names), fontsize="medium")
        if len(rulers) == 2:
            _draw_map(ax, part, name, *rulers)
        else:
            ((label, ticks),) = rulers
            ax.plot(ticks, part, "." if name == _PHASE else ".-", markersize=3, linewidth=0.8)
            ax.set(xlabel=label, ylabel=name)


def _draw_map(ax: "Axes", values: _Floats, name: str, *rulers: tuple[str, _Array]) -> None:
    """Draw a 2-D field, with missing entries in grey. Phases get cyclic colours, and signs opposite ones."""
    from matplotlib.colors import CenteredNorm

    if re.match(r"(?i)(lon|longitude|x)( |$)", rulers[0][0]):  # which a map shows from left to right
        rulers = rulers[::-1]
        values = values.T
    (upward, y), (across, x) = rulers
    image = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True)
    if name == _PHASE:
        image.set(cmap="twilight", clim=(-math.pi, math.pi))
    elif (values < 0).any() and (values > 0).any():
        image.set(cmap="RdBu_r", norm=CenteredNorm())
    ax.figure.colorbar(image, ax=ax, label=name)
    ax.set(xlabel=across, ylabel=upward, facecolor="0.6")
    ax.yaxis.set_inverted(upward.startswith("axis"))  # a bare array is shown as a matrix is


def _as_dataset(
    fit: DMD | SeparateFits, own: dict[str, _Array], by_channel: dict[str, _Array]
) -> "xarray.Dataset":
    """Copy a fit's arrays into a Dataset, with more that run over the modes and some shaped as a snapshot."""
    import xarray

    labels = fit._labels
    *shape, rank = fit.modes.shape
    start = getattr(fit.t0, "isot", fit.t0)  # xarray cannot hold astropy's dates, so they become text
    coords: dict[str, object] = {"mode": np.arange(rank), "t0": start}
    taken = {*_VARIABLES, *own, *by_channel, *coords}

    def renamed(*names: str) -> list[str]:
        return [f"{name}_" if name in taken else name for name in names]

    for coord in labels.coords:
        (name,) = renamed(coord.name)
        units = {"units": coord.units} if coord.units else {}
        coords[name] = renamed(*coord.dims), coord.values, units

    unit = _time_unit(fit)
    dims = renamed(*labels.dims) or [f"dim_{k}" for k in range(len(shape))]
    variables: dict[str, object] = {name: (dims, array) for name, array in by_channel.items()}
    for name, array in ({name: getattr(fit, name) for name in _VARIABLES} | own).items():
        units = {"units": _UNITS[name].format(unit)} if unit and name in _UNITS else {}
        variables[name] = [*dims, "mode"][-array.ndim :], array, units

    known = {"time_unit": labels.time_unit or unit, "time_scale": labels.time_scale, "variable": labels.name}
    attrs = {name: value for name, value in known.items() if value is not None}
    return xarray.Dataset(variables, coords, attrs).copy(deep=True)


def _with_prediction(dataset: "xarray.Dataset", fit: DMD, t: Any) -> "xarray.Dataset":
    """Add a fit's prediction at some times to its Dataset. The times stay dates if they are."""
    prediction = fit.predict(t)
    times = _read_times(t, fit._labels.time_scale)
    ticks = getattr(t, "datetime64", t)
    if times.values.dtype.kind in "iuf":
        ticks = _in_unit(times, fit._labels)
    if "prediction" in {*dataset.variables, *dataset.dims}:
        dataset = dataset.rename(prediction="prediction_")
    name = fit._labels.time_dim or "time"
    if name in {*dataset.variables, *dataset.dims, "prediction"}:
        name += "_"
    dims = list(dataset.modes.dims[:-1])
    own_dims = [name] * times.values.ndim
    dims[fit._axis : fit._axis] = own_dims
    if times.calendar == "zoned" and own_dims:  # an array of NumPy's cannot hold the zone
        import pandas

        ticks = pandas.Index(t.data if _is_from(t, "xarray") else t)
    else:
        ticks = np.array(ticks).reshape(times.values.shape)
    return dataset.assign_coords({name: (own_dims, ticks)}).assign(prediction=(dims, prediction))


# Saving and loading -----------------------------------------------------------------------------------------
# A file has one plain array for each attribute that is not None, named by its path without underscores in
# front: "eigenvalues", "options.loss", "labels.coords.0.values", and for an Ensemble "fit.eigenvalues".
# The annotations of the fields say how to read them back, so a new field needs only a default.

_FORMAT_VERSION = 1  # to be raised by any change after which this code would misread a file
_FORMATS = {f"optdmd.{kind.__name__}": kind for kind in (DMD, Ensemble, SeparateFits)}  # in any module
_DTYPES: dict[Any, Any] = {
    _Array: None,
    _Floats: float,
    _Complexes: complex,
    _Integers: np.int64,
    _Booleans: bool,
}


def load(file: _File) -> DMD | Ensemble | SeparateFits:
    """Read a result that its own `save` wrote. No pickle is ever read, so no code is run.

    Parameters
    ----------
    file : path or binary file
        An open file must be able to seek.

    Returns
    -------
    DMD, Ensemble or SeparateFits

    Raises
    ------
    ValueError
        If the file is damaged, is no saved result, or has a newer format than this code knows.

    Notes
    -----
    The file is an ``.npz`` archive, which ``numpy.load`` reads too. ``format`` is "optdmd." and the name
    of the class, ``format_version`` is 1, and ``contents`` lists the other arrays. Each field of the
    result is stored under its own name, and those of an ensemble's fit as ``fit.eigenvalues`` and so on.
    Names that start with ``labels.`` hold the unit of time and the coordinates. The rest serve `DMD.select`,
    `DMD.plot`, `Ensemble.band` and `resample`.

    Examples
    --------
    >>> import io
    >>> file = io.BytesIO()
    >>> exact_dmd([8.0, 4.0, 2.0, 1.0], 1).save(file)
    >>> load(file).predict([4, 5]).round(8)
    array([0.5 , 0.25])
    """
    with _opened(file, lambda path: open(path, "rb")) as stream:
        try:
            read = functools.partial(_read_array, zipfile.ZipFile(stream))
            version = read("format_version").item()
            if version <= _FORMAT_VERSION:
                arrays = {name: read(name) for name in read("contents").tolist()}
                result = _restored(_FORMATS[read("format").item()], arrays)

                _check_whole(result)
                return result
        except Exception as error:  # what damage raises depends on where it is
            raise ValueError(
                f"the file is not a saved fit, or is damaged ({error!r:.200}); load() reads what a result's "
                "save() writes, so restore the file from a copy, or fit again"
            ) from error
    raise ValueError(
        f"the saved fit has format version {version}, but optdmd {__version__} reads versions up to "
        f"{_FORMAT_VERSION}; load it with a newer optdmd"
    )


def _flattened(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the name in the file and the value of each array in a result, or in the part of one at `path`."""
    if path.endswith("coords."):
        for k, coord in enumerate(value):
            yield from _flattened(coord, f"{path}{k}.")
    elif hasattr(value, "__match_args__"):  # the fields of a dataclass or a named tuple
        for name in value.__match_args__:
            yield from _flattened(getattr(value, name), f"{path}{name.lstrip('_')}.")
    elif value is not None:
        yield path[:-1], _convert_times(value).values if path.endswith("t0.") else value


def _read_array(archive: zipfile.ZipFile, name: str) -> _Array:
    """Read one array of an ``.npz`` file, all of its bytes first, so that their checksum is tested."""
    return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _restored(kind: Any, arrays: dict[str, _Array], path: str = "") -> Any:
    """Build the value with the annotation `kind` from the arrays at `path`: the inverse of `_flattened`."""
    if type(None) in get_args(kind):
        kind, _ = get_args(kind)
    if path.endswith("coords."):
        count = sum(name.startswith(path) and name.endswith(".values") for name in arrays)
        return tuple(_restored(_Coordinate, arrays, f"{path}{k}.") for k in range(count))
    if hasattr(kind, "__match_args__"):
        fields: dict[str, Any] = {"_options": None} if kind is DMD else {}  # the others have defaults
        for name, annotation in get_type_hints(kind).items():
            place = f"{path}{name.lstrip('_')}."
            if any(f"{other}.".startswith(place) for other in arrays):
                fields[name] = _restored(annotation, arrays, place)
        if "t0" in fields:
            fields["t0"] = _native_time(fields["t0"], fields["_labels"])
        return kind(**fields)

    array = arrays[path[:-1]]
    if get_origin(kind) is tuple:
        return tuple(array.tolist())
    if kind in _DTYPES:
        return array.astype(_DTYPES[kind] or array.dtype, "C", "safe", copy=False)
    if kind is not Any:
        return array.astype(kind, casting="safe").item()
    return array[()] if array.dtype.kind == "M" else array.item()


@_quiet
def _check_whole(result: DMD | Ensemble | SeparateFits) -> None:
    """Raise an error, of any type, unless the shapes and labels of a result agree with each other."""
    fit = result.fit if isinstance(result, Ensemble) else result
    labels = fit._labels
    sizes = dict(zip(labels.dims, fit.modes.shape, strict=False))
    shape = fit.eigenvalues.shape
    by_mode = fit.eigenvalue_errors, fit.amplitudes, fit.amplitude_errors, fit.modes
    by_fit = fit.residual, fit.explained, fit.converged
    agreements = {
        "amplitudes, errors or modes": all(x.shape[-len(shape) :] == shape for x in by_mode),
        "residual, explained or converged": set(map(np.shape, by_fit)) == {shape[:-1]},
        "axis": fit._axis in range(fit.modes.ndim),
        "t0": not labels.calendar or _read_times(fit.t0).calendar,
        "time_unit": labels.time_unit in (None, *_SECONDS),
        "coords": all(x.values.shape == tuple(map(sizes.get, x.dims)) for x in labels.coords),
    }
    for name in itertools.filterfalse(agreements.get, agreements):
        raise ValueError(f"{name} and the other arrays do not agree")
    repr(result)  # which, with the next two, uses most of the rest
    if isinstance(result, Ensemble):
        result._forecast_errors(np.zeros(1))

    if isinstance(fit, DMD):
        fit.select(slice(1, None))


def _opened(file: _File, open_path: Callable) -> contextlib.AbstractContextManager[IO[bytes]]:
    """Open a path by `open_path`, or pass on the user's own binary file, which stays open."""
    if isinstance(file, str | bytes | os.PathLike):
        return open_path(os.fsdecode(file))
    if not hasattr(file, "read") or hasattr(file, "encoding"):
        raise TypeError(f"file must be a path, or a file that is open in binary mode; got {file!r}")
    return contextlib.nullcontext(file)


@contextlib.contextmanager
def _replacement(path: str) -> Iterator[IO[bytes]]:
    """Open a new file that takes the place of `path` once it is complete, and is removed if it never is."""
    exists = os.path.exists(path)
    if exists and not os.path.isfile(path):  # a device or a pipe must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    if exists and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only; save under another name")

    target = os.path.realpath(path)  # a link keeps pointing to the file
    draft = f"{target}.{os.urandom(4).hex()}.tmp"
    try:
        with open(draft, "xb") as stream:
            if exists:
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _save(result: DMD | Ensemble | SeparateFits, file: _File) -> None:
    """Write a result to a path or to an open file."""
    kind = next(name for name, kind in _FORMATS.items() if isinstance(result, kind))
    arrays: dict[str, Any] = dict(_flattened(result), format=kind, format_version=_FORMAT_VERSION)
    with _opened(file, _replacement) as stream:
        np.savez(stream, **arrays, contents=list(arrays))  # so that a lost array cannot pass for None
