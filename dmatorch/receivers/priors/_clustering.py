"""The directions, over elements or over subcarriers, that example channels take."""

import torch

from dmatorch._core.linalg import nonzero, power

_ROUNDS = 8


def strongest_directions(G: torch.Tensor, per_frame: int) -> torch.Tensor:
    """The strongest `per_frame` unit vectors `(frames · per_frame, N)` in each frame's rows."""
    if G.shape[1] > G.shape[2]:  # Whichever Gram matrix is the smaller.
        return torch.linalg.eigh(G.mH @ G).eigenvectors[..., -per_frame:].mH.flatten(0, 1)
    strongest = torch.linalg.eigh(G @ G.mH).eigenvectors[..., -per_frame:]
    return _unit((strongest.mH @ G).flatten(0, 1))


def cluster_directions(
    directions: torch.Tensor, count: int, generator: torch.Generator | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """k-means for unit vectors whose phase means nothing: the centres, and each vector's label."""
    generator = generator or torch.Generator().manual_seed(0)
    order = torch.randperm(len(directions), generator=generator, device=generator.device)
    centres = directions[order.repeat(-(-count // len(order)))[:count].to(directions.device)]
    for _ in range(_ROUNDS):
        overlap = directions @ centres.mH
        labels = power(overlap).argmax(-1)
        # One power iteration on each cluster's covariance; an empty cluster keeps its centre.
        aligned = directions * overlap.gather(1, labels[:, None]).conj()
        centres = _unit((1e-3 * centres).index_add(0, labels, aligned))
    return centres, labels


def _unit(vectors: torch.Tensor) -> torch.Tensor:
    return vectors / nonzero(power(vectors).sum(-1, keepdim=True)).sqrt()
