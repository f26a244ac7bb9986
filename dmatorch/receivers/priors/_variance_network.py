"""The trained part of `GeometricPrior`: one step on the maps of log-variances.

A map has a cell for each beamwidth, and the directions within a cell are that cell's channels.
Weights are shared by all cells and all maps, so none of them has the size of an array or a frame.
"""

import math
from typing import NamedTuple

import torch
from torch import nn
from torch.nn.functional import layer_norm, relu

from dmatorch.receivers.priors._directions import OVERSAMPLING, DirectionGrid

NUM_FACTS = 12
_WIDTH = 48
_DIRECTIONS = OVERSAMPLING**2
_SHARED = 6  # Maps of evidence that is pooled over the modes.
_PLACES = 8
_BOUND = 14.0  # On a log-variance.


class LogVariances(NamedTuple):
    """Log-variances of R groups of modes, relative to each group's power.

    Attributes:
        directions: `(B, R, rows, columns)`; zeros spread the power evenly.
        diffuse: `(B, R)`, of the part that is independent from element to element.
        errors: `(B, R, 2)`, log-factors on the two terms of the predicted error.
        memory: the network's last activations.
    """

    directions: torch.Tensor
    diffuse: torch.Tensor
    errors: torch.Tensor | None = None
    memory: torch.Tensor | None = None


class VarianceNetwork(nn.Module):
    """Sparse Bayesian learning's update v ← v·√(q/s), plus a correction that starts at zero."""

    def __init__(self) -> None:
        super().__init__()
        sizes = {
            "own": (3 * _DIRECTIONS, _WIDTH),
            "facts": (NUM_FACTS, _WIDTH),
            "shared": (_SHARED * _DIRECTIONS + _PLACES + _WIDTH, _WIDTH),
            "neighbours": (9 * _WIDTH, _WIDTH),
            "row": (2 * _WIDTH, _WIDTH),
            "column": (2 * _WIDTH, _WIDTH),
            "frame": (2 * _WIDTH, _WIDTH),
            "to_cells": (_WIDTH, _WIDTH),
            "group": (3 * _WIDTH + NUM_FACTS, _WIDTH),
            "to_group": (_WIDTH, _WIDTH),
            "mix": (_WIDTH, _WIDTH),
            "remember": (_WIDTH, _WIDTH),
            "cell_output": (_WIDTH, _DIRECTIONS + 2 + _SHARED),
            "group_output": (_WIDTH, 4),
        }
        self.layers = nn.ModuleDict(
            {name: nn.utils.skip_init(nn.Linear, *size) for name, size in sizes.items()}
        )

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        """Random weights under which the step is the classical one."""
        for name, layer in self.layers.items():
            assert isinstance(layer, nn.Linear)
            size = 0.0 if name.endswith("output") else 0.7 / math.sqrt(layer.in_features)
            layer.weight.copy_(size * torch.randn(layer.weight.shape, generator=generator))
            layer.bias.zero_()

    def forward(
        self,
        grid: DirectionGrid,
        maps: LogVariances,
        evidence: torch.Tensor,
        share: torch.Tensor,
        counts: torch.Tensor,
        facts: torch.Tensor,
    ) -> LogVariances:
        """The next maps, from each direction's `evidence` q/s and `share` v·s of the fit.

        `counts (R,)` are the modes in each group, and `facts (B, R, NUM_FACTS)` describe it.
        """

        def layer(name: str, *inputs: torch.Tensor) -> torch.Tensor:
            x = torch.cat(inputs, -1) if len(inputs) > 1 else inputs[0]
            module = self.layers[name]
            return nn.functional.linear(x, module.weight.to(x), module.bias.to(x))  # type: ignore[arg-type]

        shared = _pooled(evidence, share * counts[:, None, None])
        old, ratio = _cells(maps.directions), _cells((evidence + 0.02).log())
        own = layer("own", old / 4, ratio, _cells((share + 1e-5).log() / 3 + 2))
        own = own + layer("facts", facts)[:, :, None, None]
        if maps.memory is not None:
            own = own + maps.memory
        own = relu(own)

        places = _places(grid).expand(len(own), -1, -1, -1)
        cells = relu(layer("shared", shared.flatten(-2), places, own.mean(1)))
        around = [cells.roll((i, j), (1, 2)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        whole = cells.mean((1, 2)), cells.amax((1, 2))
        lines = layer("row", cells.mean(2), cells.amax(2)) + layer("frame", *whole).unsqueeze(1)
        columns = layer("column", cells.mean(1), cells.amax(1))
        cells = cells + relu(layer("neighbours", *around) + lines[:, :, None] + columns[:, None])

        overall = cells.mean((1, 2)).unsqueeze(1).expand(-1, own.shape[1], -1)
        strong = (_cells(share).sum(-1).flatten(2) + 1e-6).unsqueeze(-2)
        fitted = (strong / strong.sum(-1, keepdim=True) @ own.flatten(2, 3)).squeeze(-2)
        group = relu(layer("group", own.mean((2, 3)), fitted, overall, facts))
        own = own + layer("to_cells", cells).unsqueeze(1)
        own = layer_norm(own + layer("to_group", group)[:, :, None, None], (_WIDTH,))
        own = relu(layer("mix", own))

        sizes = [_DIRECTIONS, 1, 1, _SHARED]
        offsets, keep, follow, gains = layer("cell_output", own).split(sizes, -1)
        level, diffuse, errors = layer("group_output", group).split([1, 1, 2], -1)
        new = torch.addcmul(offsets, old, 1 + keep / 4).addcmul(ratio, 0.5 + follow / 2)
        new = new + (gains.movedim(1, 3) / 2 @ shared).movedim(3, 1) + level[..., None, None]
        return LogVariances(
            _directions(new.clamp(-_BOUND, _BOUND)),
            _BOUND * torch.tanh((2 * diffuse.squeeze(-1) - 5) / _BOUND),
            _BOUND * torch.tanh(errors / _BOUND),
            layer("remember", own),
        )


def _pooled(evidence: torch.Tensor, share: torch.Tensor) -> torch.Tensor:
    """The evidence and the share over all modes, and over each row and column of directions too."""
    both = torch.stack([(evidence * share).sum(1), share.sum(1)], 1)
    maps = []
    for pool in (both, both.mean(-1, keepdim=True), both.mean(-2, keepdim=True)):
        seen, expected = (pool + 1e-6).unbind(1)
        relative = expected / expected.mean((1, 2), keepdim=True)
        maps += [(seen / expected + 0.02).log(), (relative + 1e-3).log() / 3]
    return _cells(torch.stack(torch.broadcast_tensors(*maps), 1)).movedim(1, 3)


def _places(grid: DirectionGrid) -> torch.Tensor:
    """Each cell's direction cosines, with ripples along which a site can be learned."""
    features = []
    for cosines in (grid.rows.cosines, grid.columns.cosines):
        cosine = cosines.unflatten(0, (-1, OVERSAMPLING)).mean(1)
        ripples = [2 * cosine, (4 * cosine).cos(), (4 * cosine).sin(), (8 * cosine).cos()]
        features.append(torch.stack(ripples, -1))
    return torch.cat(torch.broadcast_tensors(features[0].unsqueeze(1), features[1]), -1)


def _cells(maps: torch.Tensor) -> torch.Tensor:
    """`(B, R, rows, columns)` as `(B, R, cells, cells, directions in a cell)`."""
    split = maps.unflatten(3, (-1, OVERSAMPLING)).unflatten(2, (-1, OVERSAMPLING))
    return split.transpose(3, 4).flatten(-2)


def _directions(cells: torch.Tensor) -> torch.Tensor:
    """The inverse of `_cells`."""
    return cells.unflatten(-1, (OVERSAMPLING, -1)).transpose(3, 4).flatten(4).flatten(2, 3)
