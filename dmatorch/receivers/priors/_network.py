"""The network inside the learned prior."""

import math
from typing import Any

import torch
from torch import nn


class Network(nn.Module):
    """An MLP with one residual block."""

    def __init__(self, num_inputs: int, width: int, num_outputs: int) -> None:
        super().__init__()

        def linear(inputs: int, outputs: int) -> Any:
            return nn.utils.skip_init(nn.Linear, inputs, outputs, device=torch.get_default_device())

        self.entry = linear(num_inputs, width)
        self.block = nn.Sequential(
            nn.LayerNorm(width), linear(width, width), nn.GELU(), linear(width, width)
        )
        self.exit = nn.Sequential(nn.LayerNorm(width), nn.GELU(), linear(width, num_outputs))

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        """PyTorch's usual weights, and a last layer of zeros: a flat spectrum to begin with."""
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        for layer in layers:
            draws = torch.rand(layer.weight.shape, generator=generator, device=generator.device)
            layer.weight.copy_((2 * draws - 1) / math.sqrt(layer.in_features))
            layer.bias.zero_()
        layers[-1].weight.zero_()

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        hidden = self.entry(features.to(self.entry.weight.dtype))
        return self.exit(hidden + self.block(hidden)).to(features.dtype)
