"""Find the frames of a recording that are snapshots of one channel.

Two frames lie 1 − |aᴴb|² / (‖a‖²‖b‖²) apart, whatever their phase and scale. Each frame is set
beside its nearest earlier one. Repeats show as a crowd of small distances, which ends abruptly.
Independent frames can be just as alike, as in line of sight, but their distances thin out slowly.
"""

import math

import numpy as np
import torch

from dmatorch._core.delay import delay_ramp
from dmatorch._core.linalg import power, unit_power

_FARTHEST = 0.1  # Two snapshots at an SNR of 20 dB lie 0.02 apart.
_ROUNDING = 1e-12
_CHANCE = 0.01  # Of taking independent frames for repeats.
_CROWD = 20
_SKETCH, _BLOCK, _ROUNDS = 48, 512, 6


def repeat_groups(channels: torch.Tensor) -> torch.Tensor:
    """For each frame of `channels (frames, K, N)`, the index of its channel's first snapshot.

    Snapshots may differ by a phase, a scale, a timing offset and noise 20 dB down, and need not be
    adjacent. Frames with very few entries must agree more closely. The result is on the CPU.

    >>> H = torch.randn(3, 2, 4, dtype=torch.complex64)
    >>> repeat_groups(torch.cat([H, 2j * H[1:]])).tolist()
    [0, 1, 2, 1, 2]
    """
    size = math.prod(channels.shape[1:])
    with torch.device("cpu"):
        first = _groups(channels, size, aligned=False)
        if channels.shape[1] > 1:  # Not at first, since a frame's mean delay can be a noisy thing.
            leaders, place = first.unique(return_inverse=True)
            rest = channels if len(leaders) == len(first) else channels[leaders.to(channels.device)]
            first = leaders[_groups(rest, size - 1, aligned=True)][place]
        return first


def even_sample(numbers: torch.Tensor, most: int) -> torch.Tensor:
    """The places, in order, of at most `most` of these frames' `numbers`, spread over them all.

    A sample of a sample and later frames is the sample of all frames, and no period in a recording
    matches its steps, since the frames are ranked by their multiples of the golden ratio.
    """
    return (numbers.double() * (math.sqrt(5) - 1) / 2 % 1).argsort()[:most].sort().values


def _groups(channels: torch.Tensor, size: int, aligned: bool) -> torch.Tensor:
    """Of frames with `size` free entries, `aligned` in time or as they are."""
    if (count := len(channels)) < 2 or size < 2:
        return torch.arange(count)
    generator = torch.Generator().manual_seed(0)
    rows = _directions(channels, aligned, generator)
    nearest, distances = _nearest_earlier(rows, generator)
    # Two isotropic frames lie within x of each other with probability x^(size − 1).
    by_chance = max((_CHANCE / count**2) ** (1 / (size - 1)), _ROUNDING)
    reach = _reach(distances.sort().values, min(_FARTHEST, by_chance))
    first = _leaders(rows, nearest, distances <= reach)
    leaders, place = first.unique(return_inverse=True)
    if len(leaders) < count:  # The search can miss a channel's very first snapshot.
        nearest, distances = _nearest_earlier(rows[leaders], generator)
        first = leaders[_leaders(rows[leaders], nearest, distances <= reach)][place]
    return first


def _leaders(rows: torch.Tensor, nearest: torch.Tensor, repeats: torch.Tensor) -> torch.Tensor:
    first, vectors = np.arange(len(rows)), rows.numpy()
    for frame in repeats.nonzero().flatten().tolist():
        # A slowly moving user links every frame to the last, so stay near a group's first.
        leader = first[int(nearest[frame])]
        if 1 - abs(np.vdot(vectors[leader], vectors[frame])) ** 2 <= _FARTHEST:
            first[frame] = leader
    return torch.from_numpy(first)


def _directions(channels: torch.Tensor, aligned: bool, generator: torch.Generator) -> torch.Tensor:
    """Each frame as a short unit vector. A random projection keeps distances to about 15%."""
    size = channels[0].numel()
    sketch = torch.randn(size, _SKETCH, dtype=torch.complex128, generator=generator)
    parts = []
    for part in channels.detach().split(max(2**20 // size, 1)):
        rows = unit_power(part.to("cpu", torch.complex128))
        rows = (rows * delay_ramp(rows).conj() if aligned else rows).flatten(1)
        rows = rows @ sketch if size > _SKETCH else rows
        parts.append(rows / power(rows).sum(1, keepdim=True).sqrt())
    return torch.cat(parts).nan_to_num()


def _nearest_earlier(
    exact: torch.Tensor, generator: torch.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """The index of each row's nearest earlier one, and its distance, which is 1 if there is none.

    A long recording is sorted several times by the random direction that each row lies closest
    to, which brings repeats together, and only blocks of neighbours are compared.
    """
    rows, (count, width) = exact.to(torch.complex64), exact.shape
    nearest, best = torch.arange(count), torch.zeros(count, dtype=torch.float32)
    exhaustive = count <= 4 * _BLOCK
    for _ in range(1 if exhaustive else _ROUNDS):
        blocks = [torch.arange(count)]
        if not exhaustive:
            size = (width, min(count // 128, 256))
            pivots = torch.randn(size, dtype=rows.dtype, generator=generator)
            pivots = pivots / power(pivots).sum(0).sqrt()
            found = [power(part @ pivots).max(1) for part in rows.split(_BLOCK)]
            blocks = list(torch.cat([2 * i + value for value, i in found]).argsort().split(_BLOCK))
        for block in blocks:
            index = block.sort().values
            overlap, position = power(rows[index] @ rows[index].mH).tril(-1).max(1)
            better = overlap > best[index]
            nearest[index[better]], best[index[better]] = index[position[better]], overlap[better]
    distances = (1 - power((exact * exact[nearest].conj()).sum(1))).clamp(min=_ROUNDING)
    return nearest, torch.where(nearest == torch.arange(count), 1, distances)


def _reach(distances: torch.Tensor, limit: float) -> float:
    """The largest of the sorted `distances`, up to `limit`, that is one between repeats."""
    reach = _ROUNDING
    # Exact copies and noisy ones are two crowds, so look again above each that is found.
    while len(distances := distances[distances > reach]) > 1:
        edges, count = distances[:-1], torch.arange(1, len(distances))
        crowd = count - torch.searchsorted(distances, edges / 4)
        after = torch.searchsorted(distances, 2 * edges) - count
        others_are_far = distances[(count + len(distances)) // 2] > 3 * edges
        # Too few for a crowd, they must stand far from all other frames.
        alone = (count < _CROWD) & (distances[1:] > edges * _CHANCE ** -(1 / count).clamp(min=0.5))
        clear = ((crowd >= 6 * after + _CROWD) & others_are_far | alone) & (edges <= limit)
        if not clear.any():
            break
        reach = float(edges[(clear * crowd / (after + 1)).argmax()])
    return reach
