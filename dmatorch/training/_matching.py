"""Check that a receiver suits a data module's frames, and put it behind their array."""

from dataclasses import replace
from typing import Any

import torch

from dmatorch.receivers import Receiver
from dmatorch.system.hardware import DMA
from dmatorch.training._data import FrameDataModule
from dmatorch.training._resume import same

_MOST_IN_A_STEP = 2**29


def check_step_size(data: FrameDataModule, num_samples: int) -> None:
    """Refuse a step whose frames no memory holds, although each of its sizes is allowed."""
    scenario = data.training_scenario
    K, N = scenario.channels.num_subcarriers, scenario.channels.num_elements
    size = data.batch_size * K * max(scenario.num_symbols * num_samples, scenario.num_users * N)
    if size > _MOST_IN_A_STEP:
        raise ValueError(
            f"a step of {size:,} samples or channel entries is too large: the limit is "
            f"{_MOST_IN_A_STEP:,}; lower data.batch_size, and raise accumulate_grad_batches"
        )


def match(receiver: Any, data: FrameDataModule, *, from_file: bool) -> None:
    """A saved receiver, or one without an array, takes that of the data."""
    scenario = data.training_scenario
    if (N := receiver.sensing.num_elements) != scenario.channels.num_elements:
        raise ValueError(
            f"the receiver has N = {N} elements, and the data {scenario.channels.num_elements}"
        )
    if (grid := getattr(receiver, "grid", None)) != scenario.grid:
        raise ValueError(
            f"the receiver is for {grid or 'frames without a grid'}, and the data's pilots lie "
            "otherwise; set data.num_users, data.grid and data.num_symbols to match"
        )
    # Labels change neither the points that are sent nor the bits that are counted.
    if (
        receiver.constellation
        and replace(receiver.constellation, labels="gray") != scenario.constellation
    ):
        raise ValueError(
            f"the receiver decides on {receiver.constellation}, and the data are "
            f"{scenario.constellation}"
        )
    if (dma := data.dma) is not None and receiver.dma is not dma:
        if from_file or receiver.dma is None:
            _check_limits(receiver, dma)
            receiver.dma = dma
            if grid is None:
                receiver.rank_one = True
        elif not any(_same_array(receiver.dma, other) for other in (dma, dma.ideal())):
            raise ValueError("the receiver is behind another array than the data; set receiver.dma")
    for name, part in (("prior", receiver.prior), ("array", receiver.dma)):
        if (spacing := getattr(part, "spacing", data.spacing)) != data.spacing:
            raise ValueError(
                f"the receiver's {name} has the spacing {spacing}, and the data {data.spacing}; "
                "set data.spacing or data.array"
            )


def _check_limits(receiver: Receiver, dma: DMA) -> None:
    """Training must not lead F out of what the elements can take."""
    own = receiver.beamformer
    dma(own())
    arc, table = getattr(own, "arc", None), getattr(own, "table", None)
    if table is not None:
        dma(table[:, None].expand(-1, dma.num_elements))
    elif any(True for _ in own.parameters()) and (
        dma.table is not None or (dma.arc is not None and arc != dma.arc)
    ):
        raise ValueError(
            "the receiver's beamformer does not keep to the limits of the array's elements; "
            "train a new one, without model.receiver"
        )


def _same_array(own: torch.nn.Module, other: DMA) -> bool:
    return isinstance(own, DMA) and same(
        own.replace(
            waveguide=other.waveguide if own.waveguide is None else own.waveguide
        )._arguments(),
        other._arguments(),
    )
