"""AdamW, its schedule and gradient clipping, in ways that work under Lightning's switches."""

import math
from collections.abc import Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler

from dmatorch.receivers import Receiver

_CLIP = 4.0  # One badly faded frame can give a huge gradient.


def scheduled_optimiser(
    receiver: Receiver, settings: Mapping[str, Any], trainer: lightning.Trainer
) -> OptimizerLRScheduler:
    """The prior learns at its own rate, and all else at that of F. The hardware is as it is."""
    own, layers, rest = (list[torch.Tensor]() for _ in range(3))
    for name, value in receiver.named_parameters():
        if name.startswith("prior."):
            (layers if name.endswith("weight") and value.ndim > 1 else rest).append(value)
        elif not name.startswith("dma."):
            own.append(value)
    groups = [
        {"params": parameters, "lr": settings[rate], "weight_decay": decay}
        for parameters, rate, decay in (
            (own, "learning_rate", 0.0),
            (layers, "prior_learning_rate", settings["weight_decay"]),
            (rest, "prior_learning_rate", 0.0),
        )
        if parameters and settings[rate] > 0
    ]
    if not groups:
        raise ValueError("there is nothing to train: no parameter has a learning rate above 0")
    # A fused optimiser would leave the gradients scaled until after they are clipped.
    scaled = getattr(trainer.precision_plugin, "scaler", None) is not None
    fused = not scaled and not any(value.is_complex() for value in receiver.parameters())
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.98), fused=fused)
    total = trainer.estimated_stepping_batches
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _share(step, total))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def clip(optimizer: torch.optim.Optimizer, limit: float | None, algorithm: str | None) -> None:
    """As Lightning would, but to 4 by default."""
    limit = _CLIP if limit is None else limit
    parameters = [value for group in optimizer.param_groups for value in group["params"]]
    if limit <= 0:
        return
    if algorithm != "value":
        torch.nn.utils.clip_grad_norm_(parameters, limit)
        return
    for gradient in (value.grad for value in parameters if value.grad is not None):
        (torch.view_as_real(gradient) if gradient.is_complex() else gradient).clamp_(-limit, limit)


def _share(step: int, total: float) -> float:
    """Warm up, hold, and fall linearly to 0 over the last 70% of the steps."""
    if not 0 < total < math.inf:
        return min((step + 1) / 100, 1)
    return max(min((step + 1) / min(100, total / 10), 1, (1 - step / total) / 0.7), 0)
