"""Fit a receiver to a data module's array and waveguide, or refuse the pair."""

from dataclasses import replace
from typing import Any

import torch

from dmatorch.receivers import DMAParafacReceiver, Receiver
from dmatorch.receivers.priors import ArrayPrior
from dmatorch.system import DMA
from dmatorch.system.channels import RecordedChannels
from dmatorch.training._data import FrameDataModule
from dmatorch.training._recipe import Recipe
from dmatorch.training._recorded import knows_its_frames, unseen
from dmatorch.training._resume import same


def match(receiver: Any, data: FrameDataModule, *, from_file: bool) -> None:
    """Refuse a receiver that is for other frames. A saved or bare one takes the data's array."""
    scenario, dma = data.training_scenario, data.hardware
    if (N := receiver.sensing.num_elements) != data.dma.num_elements:
        raise ValueError(f"the receiver has N = {N} elements, and the data {data.dma.num_elements}")
    if (grid := getattr(receiver, "grid", None)) != scenario.grid:
        raise ValueError(
            f"the receiver is for {grid or 'frames without a grid'}, and the data's pilots lie "
            "otherwise; set data.num_users, data.grid and data.num_symbols to match"
        )
    # Labels change neither the points that are sent nor the bits that are counted.
    points = receiver.constellation
    if points is not None and replace(points, labels="gray") != scenario.constellation:
        raise ValueError(
            f"the receiver decides on {points}, and the data are {scenario.constellation}"
        )
    if dma is not None and receiver.dma is not dma:
        if from_file or receiver.dma is None:
            _put_behind(receiver, dma)
        elif not any(_same_array(receiver.dma, other) for other in (dma, dma.ideal())):
            raise ValueError("the receiver is behind another array than the data; set receiver.dma")
    for name, own in (("prior", getattr(receiver.prior, "dma", None)), ("array", receiver.dma)):
        if isinstance(own, DMA) and own.spacing != data.dma.spacing:
            raise ValueError(
                f"the receiver's {name} has the spacing {own.spacing}, and the data "
                f"{data.dma.spacing}; set data.spacing or data.array"
            )


def _put_behind(receiver: Any, dma: DMA) -> None:
    """Training must not lead F out of what the elements can take."""
    own = receiver.beamformer
    dma(own())
    if (table := getattr(own, "table", None)) is not None:
        dma.elements.check(table)
    elif list(own.parameters()) and (
        dma.table is not None or dma.arc not in (None, getattr(own, "arc", None))
    ):
        raise ValueError(
            "the receiver's beamformer does not keep to the limits of the array's elements; "
            "train a new one, without model.receiver"
        )
    receiver.dma = dma
    if isinstance(receiver, DMAParafacReceiver):
        receiver.rank_one = True
    if isinstance(prior := receiver.prior, ArrayPrior):  # Its waves follow the new band.
        prior.dma = prior.dma.replace(
            carrier_frequency=dma.carrier_frequency, frequencies=dma.frequencies
        )


def _same_array(own: Any, other: DMA) -> bool:
    if isinstance(own, DMA) and own.waveguide is None:
        own = own.replace(waveguide=other.waveguide)
    return isinstance(own, DMA) and same(own._arguments(), other._arguments())


def check_held_out(receiver: Receiver, data: FrameDataModule) -> None:
    """The same channels in another file or order fall on other sides of the split."""
    source = data.test_scenario and data.test_scenario.channels
    if receiver.prior is None or not isinstance(source, RecordedChannels):
        return
    if count := len(source) - len(unseen(receiver, source.channels)):
        raise ValueError(
            f"the receiver's earlier training saw {count} of these {len(source)} test frames, so "
            "its validation and test errors would be too low; give the channels in their earlier "
            "order and with the earlier num_test_frames, or give other ones"
        )


def adapt(receiver: Receiver, data: FrameDataModule, recipe: Recipe) -> None:
    """Record what the receiver is about to be trained on, but nothing that is only a default."""
    record, prior, seen = receiver.trained_for, receiver.prior, data.trained_for
    if prior is not None and record.shape not in (None, seen.shape):
        raise ValueError(
            f"the prior is for an array of shape {record.shape}, and the data have {seen.shape}; "
            "set data.shape"
        )
    if prior is None or "shape" not in data.assumed:
        record = replace(record, shape=seen.shape)
    link = (seen.link or {}) | {"phase_error": recipe.phase_error}
    if recipe.code_rate is not None:
        link["code_rate"] = recipe.code_rate
    seen = replace(seen, link=link, unrecorded=not knows_its_frames(receiver))
    receiver.trained_for = record.including(seen)
    if prior is None:
        return

    # A prior that does not learn, and knows no waveguide to be moved from, is used as it is.
    m, expected = seen.waveguide, receiver.waveguide
    learns = recipe.prior_learning_rate > 0 and any(True for _ in prior.parameters())
    differs = expected is not None and (m is None or not torch.allclose(m.to(expected), expected))
    if differs and "waveguide" in data.assumed:
        raise ValueError(
            "the prior was trained for another waveguide than these data's default; name its "
            "channels in data.channels, and the unit's m in data.waveguide"
        )
    if m is None or "waveguide" in data.assumed:
        return
    if isinstance(prior, ArrayPrior) or (learns and expected is None):
        receiver.waveguide = m
    elif differs:
        receiver.trained_for = receiver.trained_for.moved_to(m)
