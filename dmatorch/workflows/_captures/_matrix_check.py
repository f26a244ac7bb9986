"""Whether the signal lies in F's columns, and if not, which change would put it there."""

import math

import torch

from dmatorch.system import Sensing, factorise
from dmatorch.workflows._captures._noise import (
    Noise,
    energy,
    of_frames,
    of_subcarriers,
    outside,
    spread,
)

_TRIED_FRAMES, _TRIED_VALUES = 16, 2**22
_CALIBRATE = (
    "if F's values and the order of its rows are right, the array does not apply F as given, and "
    "`dmatorch calibrate CAPTURE --array ARRAY.yaml --out FITTED.yaml` learns what it does apply"
)


def check_matrix(w: torch.Tensor, sensing: Sensing, noise: Noise) -> str | None:
    """How `w (B, K, rows, M)`, which should be channels through F plus `noise`, departs from F."""
    beside = outside(w, sensing)
    if not (excess := beside.excess_db(noise)):
        return None
    share = float(beside.variance.sum() * beside.freedom / energy(w).sum())
    return (
        f"no channel explains {100 * share:.2g}% of the signal through this F, which is "
        f"{excess:.1f} dB more than noise would leave; {_cause(w, sensing, noise)}"
    )


def _cause(w: torch.Tensor, sensing: Sensing, noise: Noise) -> str:
    frames = spread(len(w), _TRIED_FRAMES)
    w, sensing = w[frames], of_frames(sensing, frames)
    noise, before = Noise(noise.variance[frames], noise.freedom), outside(w, sensing)
    if not before.excess_db(noise):
        return f"that is in a few frames only, which `residual` shows; {_CALIBRATE}"

    def fits(changed: torch.Tensor) -> bool:
        """Whether noise is all that is left, or at least a twentieth of the misfit."""
        after = outside(changed, sensing)
        return not after.excess_db(noise) or bool(20 * after.variance.sum() < before.variance.sum())

    states = w.unflatten(-1, (sensing.num_states, sensing.num_chains))
    changes = {
        "the conjugate of F fits, so conjugate F (or Y, if I and Q are mirrored)": states.conj(),
        "F fits with the order of its rows reversed": states.flip(-2),
        "F fits with the order of its rows moved up by one": states.roll(1, -2),
        "F fits with the order of its rows moved down by one": states.roll(-1, -2),
    }
    if sensing.num_chains > 1:
        by_chain = w.unflatten(-1, (sensing.num_chains, -1)).mT
        changes["F fits if the samples run chain by chain; give Y the axes C and P"] = by_chain
    for cause, changed in changes.items():
        if fits(changed.flatten(-2)):
            return cause
    turns = _ramp(w, sensing)
    if fits(_turned_back(w, sensing, turns)):
        return (
            f"F fits once the phase is turned back by {float(turns.abs().median()):.2g} of a turn "
            "a state, so the carrier has a frequency offset; remove that from Y sample by sample "
            "(--frequency-offset follows only the turn from symbol to symbol)"
        )
    if _grows_to_the_edges(w, sensing):
        return (
            "the misfit grows toward the band's edges, so the weights change with frequency; "
            "give them with --f-axes KPN or --array, or learn them with `dmatorch calibrate`"
        )
    return _CALIBRATE


def _ramp(w: torch.Tensor, sensing: Sensing) -> torch.Tensor:
    """The turns a state `(B,)` whose removal brings most of each frame into F's columns."""
    P, C, N = sensing.num_states, sensing.num_chains, sensing.num_elements
    band, peaks = spread(w.shape[1], _TRIED_VALUES // (4 * P * C * N)), []
    basis = torch.linalg.qr(of_subcarriers(sensing, band).matrix).Q.conj()
    for frame, rows in enumerate(w[:, band, 0]):
        products = rows.unsqueeze(-1) * (basis[frame] if sensing.batch_shape else basis)
        spectra = torch.fft.fft(products.unflatten(-2, (P, C)).sum(-2), 4 * P, dim=-2)
        peaks.append(spectra.abs().square().sum((0, 2)).argmax())
    turns = torch.stack(peaks).double() / (4 * P)
    for step in (1 / (4 * P) / 4**level for level in range(4)):  # Parabolas through three points.
        low, middle, high = (
            outside(_turned_back(w, sensing, turns + shift), sensing).variance
            for shift in (-step, 0, step)
        )
        move = ((low - high) / (2 * (low + high - 2 * middle))).nan_to_num()
        turns = turns + step * move.clamp(-1, 1)
    return (turns + 0.5) % 1 - 0.5


def _turned_back(w: torch.Tensor, sensing: Sensing, turns: torch.Tensor) -> torch.Tensor:
    state = torch.arange(sensing.num_samples, device=w.device) // sensing.num_chains
    return w * torch.exp(-1j * math.tau * turns[:, None, None, None] * state)


def _grows_to_the_edges(w: torch.Tensor, sensing: Sensing) -> bool:
    if (K := w.shape[1]) < 4:
        return False
    total = w.abs().square().sum((0, 2, 3))
    share = 1 - factorise(sensing).project(w).abs().square().sum((0, 2, 3)) / total
    quarter = K // 4
    middle = share[(K - quarter) // 2 : (K + quarter + 1) // 2].mean()
    return bool(min(share[:quarter].mean(), share[-quarter:].mean()) > 2 * middle)
