"""Robust estimates of |m| and of its phases from far-field frames, each with its covariance.

Both weigh a frame by 1 / (floor + its own misfit to the far-field model). Paths that beat against
each other cause that misfit, so a frame with one dominant path counts for a great many others.
The covariances are the sandwich estimates of these M-estimators, in which the frames of one of
the `groups` count as one observation.
"""

import math
from typing import NamedTuple

import torch

from dmatorch._core.delay import delay_ramp, neighbour_product
from dmatorch._core.linalg import power

_QUIET_RATIO = 0.7  # The weakest frequency modes are noise only if they are clearly the weakest.
_ALIKE = 0.9  # Frames whose signals have a squared correlation above this saw the same channel.
_SMOOTH = 0.5  # Neighbouring subcarriers must correlate this well for a frame to have a delay.
_FLOOR = 0.01
# The weights bias |m| a little. On 10,000 and more urban frames the squared bias stayed near this
# share of the weighted variance of the elements' powers.
_BIAS = 1e-4
_MAX_STEPS, _TOLERANCE = 50, 1e-6


class Moments(NamedTuple):
    """Each frame's correlations between elements, less those of its noise.

    Frame f's noise has the covariance `level[f] · colour`, measured on `num_quiet` modes a frame.
    `signal` and `noise` are each element's mean powers `(N,)`.
    """

    modes: torch.Tensor
    level: torch.Tensor
    colour: torch.Tensor
    num_quiet: int
    signal: torch.Tensor
    noise: torch.Tensor

    def products(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        """The mean over modes of G[first] · conj(G[second]), `(F, pairs)`."""
        raw = (self.modes[..., first] * self.modes[..., second].conj()).mean(1)
        return raw - self.level[:, None] * self.colour[first, second]

    def powers(self) -> torch.Tensor:
        """Each element's power `(F, N)`."""
        elements = torch.arange(len(self.colour))
        return self.products(elements, elements).real


def measure_frames(G: torch.Tensor) -> tuple[Moments, torch.Tensor]:
    """The moments of frames `(F, K, N)`, and a label `(F,)` shared by those of one channel.

    Timing that wanders would make one channel pass for many and fill the weak modes, so each
    frame's mean delay is removed. With steady timing that costs the moments about 0.2 dB of m, so
    they take it only where it clearly empties those modes.
    """
    _, K, N = G.shape
    plain = _moments(G)
    if not neighbour_product(G).abs().mean() > _SMOOTH * (K - 1) * N:
        return plain, _group_repeats(plain)
    aligned = _moments(G * delay_ramp(G).conj())
    steady = plain.num_quiet and aligned.noise.sum() > _QUIET_RATIO * plain.noise.sum()
    return plain if steady else aligned, _group_repeats(aligned)


def _moments(G: torch.Tensor) -> Moments:
    """Split frames `(F, K, N)` into the frequency modes that hold the channel and those that don't.

    A receiver's noise is white over subcarriers and a channel of limited delay spread is not, so
    the weakest modes show the noise, with its colour (FᴴF)⁻¹, and F need not be known. Any
    channel in them is far-field too, so taking it off costs precision and adds no bias.
    """
    F, K, N = G.shape
    quiet = max(1, K // 4)
    strength, basis = torch.linalg.eigh(torch.einsum("fkn,fjn->kj", G, G.conj()) / F)
    # Sorting alone spreads the eigenvalues of white data this far.
    chance = max(0.0, 1 - math.sqrt(K / (F * N))) ** 2
    if K == 1 or strength[:quiet].mean() >= _QUIET_RATIO * chance * strength[quiet:].mean():
        signal = G.abs().square().mean((0, 1))
        return Moments(G, G.real.new_zeros(F), G.new_zeros(N, N), 0, signal, 0 * signal)
    weak, modes = (basis.mH @ G).split([quiet, K - quiet], 1)
    level = weak.abs().square().mean((1, 2))
    # Frames with long echoes leak into the weak modes, and must not set the noise's colour.
    weights = 1 / level.clamp_min(level.median()).clamp_min(1e-100)
    rows = (weak * weights.sqrt()[:, None, None]).flatten(0, 1)
    colour = rows.mT @ rows.conj() / (quiet * (weights @ level)).clamp_min(1e-100)
    noise = weak.abs().square().mean((0, 1))
    return Moments(modes, level, colour, quiet, modes.abs().square().mean((0, 1)) - noise, noise)


def _group_repeats(moments: Moments) -> torch.Tensor:
    """A label `(F,)` shared by the frames of one channel, as from a user who stands still."""
    # On a lossy waveguide the first few elements would decide alone, and make all frames alike.
    signal = moments.signal.clamp_min(0)
    weights = signal / (signal + moments.noise + 1e-3 * signal.max()).square().clamp_min(1e-30)
    rows = (moments.modes * weights.sqrt()).flatten(1).to(torch.complex64)
    total = rows.abs().square().sum(1).clamp_min(1e-30)
    # A frame that is mostly noise would otherwise resemble every other.
    signal = ((moments.powers() @ weights).float() * moments.modes.shape[1]).maximum(0.2 * total)
    rows = rows / signal.sqrt()[:, None]
    alike = torch.cat([power(piece @ rows.mH) > _ALIKE for piece in rows.split(256)])
    return alike.fill_diagonal_(True).byte().argmax(1).unique(return_inverse=True)[1]


class Lag(NamedTuple):
    """The pairs (`first`, `second`) of elements that lie one same offset apart.

    Attributes:
        products: each frame's correlation of each pair, `(F, pairs)`.
        coherence: how closely each pair's product follows the others' from frame to frame, as a
            complex correlation coefficient. Its phase is that of m[first] · conj(m[second]), up
            to one constant for the lag.
        turning: the same coefficient, real, for only the part of the variation that turns the
            mean product. Paths that move turn it; coloured noise of varying level only scales it.
    """

    first: torch.Tensor
    second: torch.Tensor
    products: torch.Tensor
    coherence: torch.Tensor
    turning: torch.Tensor


def measure_lags(moments: Moments, shape: tuple[int, int], live: torch.Tensor) -> list[Lag]:
    """The lags that have two or more pairs of live elements, shortest first."""
    D, L = shape
    index = torch.arange(D * L).view(shape)
    lags = []
    for down, along in _offsets(D, L):
        first = index[down:, max(along, 0) : L + min(along, 0)].flatten()
        second = first - (down * L + along)
        both = live[first] & live[second]
        if both.sum() >= 2:
            products = moments.products(first[both], second[both])
            lags.append(Lag(first[both], second[both], products, *_coherence(products)))
    return lags


def join_phases(lags: list[Lag], N: int) -> torch.Tensor:
    """Unit phasors `(N,)` that agree with the coherences' phases: a start for the refinement.

    Each lag's constant is free until shorter lags connect its pairs, and from then on must agree
    with them. Longer lags bridge dead elements.
    """
    links = torch.zeros(N, N, dtype=torch.complex128)
    for lag in lags:
        # The resolvent holds the relative phases within every connected part, and 0 between.
        known = torch.linalg.inv(1.001 * torch.eye(N) - _normalised(links))
        steps = lag.coherence * lag.coherence.abs()
        steps = steps * torch.exp(1j * torch.vdot(steps, known[lag.first, lag.second]).angle())
        links[lag.first, lag.second] = steps
        links[lag.second, lag.first] = steps.conj()
    return torch.exp(1j * torch.linalg.eigh(_normalised(links))[1][:, -1].angle())


def _offsets(D: int, L: int) -> list[tuple[int, int]]:
    """All short offsets and a few long ones, which keeps the cost near linear in N."""
    offsets = [(d, l) for d in range(3) for l in range(-2, 3) if (d, l) > (0, 0)]
    for length in (3, *(2**bits for bits in range(2, max(D, L).bit_length()))):
        offsets += [(0, length), (length, 0)]
    fitting = [(d, l) for d, l in offsets if d < D and abs(l) < L]
    return sorted(fitting, key=lambda offset: offset[0] ** 2 + offset[1] ** 2)


def _coherence(products: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    # The mean goes first: coloured noise, or one channel that never changes, gives constant
    # products that say nothing of m. Variation at the level of rounding does not count either.
    mean = products.mean(0)
    centred = products - mean
    spread = centred.abs().square().sum(0) + 1e-8 * products.abs().square().sum(0)
    centred = centred / spread.sqrt().clamp_min(1e-150)
    leading = torch.linalg.eigh(centred.mT @ centred.conj())[1][:, -1]
    terms = centred * leading.conj()
    across = (terms * torch.exp(-1j * torch.vdot(leading, mean).angle())).imag
    return _follow(centred, terms), _follow(across, across)


def _follow(values: torch.Tensor, terms: torch.Tensor) -> torch.Tensor:
    """The correlation over frames of each column of `values` with the sum of the other `terms`."""
    others = terms.sum(1, keepdim=True) - terms
    norms = values.norm(dim=0).clamp_min(1e-6) * others.norm(dim=0).clamp_min(1e-6)
    return (values * others.conj()).sum(0) / norms


def _normalised(links: torch.Tensor) -> torch.Tensor:
    scale = links.abs().sum(1).clamp_min(1e-150).rsqrt()
    return scale[:, None] * links * scale


def element_weights(power: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
    """Weights that sum to 1, and keep an element near its noise from spoiling every frame."""
    share = _FLOOR + noise / power
    weights = (2 * share.median() / share).clamp_max(1)
    return weights / weights.sum()


def fit_magnitudes(
    powers: torch.Tensor, gain: torch.Tensor, weights: torch.Tensor, groups: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, float]:
    """|m|, the covariance of log |m| and its squared bias, from live elements' `powers (F, N)`.

    `gain` is |m|² to start from.
    """
    N = powers.shape[1]
    # Few elements can agree by chance, so they earn a frame less weight.
    floor = _FLOOR * max(0.2, 3 / N)
    for _ in range(_MAX_STEPS):
        level = (powers / gain) @ weights
        error = powers / gain - level[:, None]
        trust = 1 / (floor * level.square() + error.square() @ weights).clamp_min(1e-300)
        scores = (trust * level)[:, None] * error
        information = (trust * level.square()).sum()
        change = scores.sum(0) / information
        gain = gain * (1 + change).clamp_min(0.5)
        if change.abs().max() < _TOLERANCE:
            break
    # The second term is how the frames' weights move with the estimate.
    jacobian = information * torch.eye(N) - 2 * scores.mT @ (scores * weights)
    influence = scores @ torch.linalg.pinv(jacobian).mT / 2
    influence = influence - influence.mean(1, keepdim=True)
    variance = trust @ (error.square() @ weights) / information
    return gain.sqrt(), _sandwich(influence, groups), _BIAS * float(variance)


class Phases(NamedTuple):
    """Unit `phasors (N,)`, their phases' covariance, and the number of phases determined.

    `misfit` is the squared relative departure from the model that persists over frames, and
    `strays` the pairs of elements that plainly do not belong to their lag.
    """

    phasors: torch.Tensor
    covariance: torch.Tensor
    rank: int
    misfit: float
    strays: list[tuple[int, int]]


def fit_phases(
    lags: list[Lag], start: torch.Tensor, weights: torch.Tensor, groups: torch.Tensor
) -> Phases:
    """Turn the phases of `start (N,)` until the pairs of each lag agree within every frame."""
    N = len(start)
    first, second = torch.cat([lag.first for lag in lags]), torch.cat([lag.second for lag in lags])
    which = torch.cat([torch.full_like(lag.first, place) for place, lag in enumerate(lags)])
    products = torch.cat([lag.products for lag in lags], 1) / (start[first] * start[second]).abs()
    q = weights[first] * weights[second]
    q = q / q.sum()
    members = torch.nn.functional.one_hot(which) * q[:, None]
    averaging = (members / members.sum(0)).to(products.dtype)
    incidence = (torch.eye(N)[first] - torch.eye(N)[second]).double()
    # Each lag's common value is free in each frame, so only differences from its mean count.
    design = incidence - (averaging.real.mT @ incidence)[which]
    rank = int(torch.linalg.matrix_rank(design.mT @ design, atol=1e-9, hermitian=True))
    energy = products.abs().square() @ q
    phase = start.angle()
    for _ in range(_MAX_STEPS):
        turned = products * torch.exp(-1j * (incidence @ phase))
        common = turned @ averaging
        strength = common.abs().square()
        residual = energy - strength @ members.sum(0)
        trust = 1 / (_FLOOR * energy + residual).clamp_min(1e-300)
        agreement = turned * common.conj()[:, which] * trust[:, None]
        hessian = design.mT @ (design * (q * (trust @ strength)[which])[:, None])
        change = _inverse(hessian, rank) @ ((agreement.imag.sum(0) * q) @ incidence)
        phase = phase + change
        if change.abs().max() < _TOLERANCE:
            break
    scores = (agreement.imag * q) @ incidence
    # Unlike the step's Hessian, the true one leaves out what a pair shares with itself.
    own = (trust @ products.abs().square()) * averaging.real.sum(1)
    shared = (agreement.real.sum(0) - own) / (1 - averaging.real.sum(1))
    jacobian = design.mT @ (design * (q * shared)[:, None]) - 2 * scores.mT @ scores
    influence = scores @ _inverse(jacobian, rank)
    departures = agreement - (trust[:, None] * strength)[:, which]
    chance = departures.abs().square().sum(0)
    persistent = departures.sum(0).abs().square() - chance
    typical = (shared @ averaging.real)[which]
    stray = (shared < 0.85 * typical) & (persistent > 25 * chance)
    strays = list(zip(second[stray].tolist(), first[stray].tolist(), strict=True))
    misfit = (q @ persistent) / (q @ shared.square()).clamp_min(1e-300)
    return Phases(
        torch.exp(1j * phase), _sandwich(influence, groups), rank, max(float(misfit), 0.0), strays
    )


def _sandwich(influence: torch.Tensor, groups: torch.Tensor) -> torch.Tensor:
    count = int(groups.max()) + 1
    sums = influence.new_zeros(count, influence.shape[1]).index_add_(0, groups, influence)
    # Where few groups hold the frames, their sums are pulled to zero by the fit itself.
    largest = sums.mT @ sums * count / max(count - 1, 1), influence.mT @ influence
    return max(largest, key=lambda covariance: float(covariance.trace()))


def _inverse(matrix: torch.Tensor, rank: int) -> torch.Tensor:
    """The inverse on the `rank` eigenvectors of largest magnitude; the others are the ramps."""
    values, vectors = torch.linalg.eigh(matrix)
    kept = values.abs().argsort(descending=True)[:rank]
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].mT
