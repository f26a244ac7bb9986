"""The frames of a comparison: from the user's words, the receiver's record, and the defaults."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dmatorch._core.limits import check_limit
from dmatorch.system import QAM, ResourceGrid, Scenario
from dmatorch.system.channels import RecordedChannels
from dmatorch.system.hardware import DMA
from dmatorch.training import (
    FrameDataModule,
    default_shape,
    knows_its_frames,
    trained_shape,
    unseen,
)


def frames_for(
    channels: Any, receiver: Any, dma: Any, *, prior: bool, uplink: bool, options: dict[str, Any]
) -> FrameDataModule:
    """What the `options` leave open is taken from the receiver."""
    options = {name: value for name, value in options.items() if value is not None}
    if (N := options.pop("num_elements", None)) is not None:
        if "shape" in options:
            raise ValueError("give the array's shape or its number of elements, not both")
        options["shape"] = default_shape(check_limit("num_elements", N, "elements"))
    if isinstance(channels, torch.Tensor | np.ndarray):
        channels = RecordedChannels(channels.cpu() if torch.is_tensor(channels) else channels)
    if channels is None:
        channels = "clustered" if prior or uplink else "iid"
    if receiver is not None:
        if dma is None and isinstance(receiver.dma, DMA):
            dma = receiver.dma
        modelled = not isinstance(channels, os.PathLike) and channels in ("iid", "clustered")
        options = _defaults(receiver, dma, modelled, options) | options
    elif uplink:
        options = {"qam_order": 16} | options
    grid = options.get("grid")
    if isinstance(grid, ResourceGrid):
        options = {
            "num_symbols": grid.num_symbols,
            "num_subcarriers": grid.num_subcarriers,
        } | options
    elif uplink:
        options = {"num_symbols": 14} | options
    options.setdefault("batch_size", 64)
    data = FrameDataModule(channels, array=dma, **options)
    if data.test_scenario is None:
        raise ValueError("a comparison needs test frames, and num_test_frames is 0")
    if receiver is not None:
        own, N = receiver.sensing.num_elements, data.test_scenario.channels.num_elements
        if own != N:
            raise ValueError(f"the receiver has N = {own} elements, and the channels have {N}")
    return data


def test_scenario(data: FrameDataModule, receiver: Any) -> tuple[Scenario, list[str]]:
    """The test frames that the receiver has not seen, and what the user must know of them."""
    scenario, notes = data.test_scenario, list[str]()
    assert scenario is not None
    if receiver is not None and scenario.grid is not None:  # With its labels, or its PSK.
        scenario = replace(scenario, constellation=receiver.constellation)
    if receiver is None or not isinstance(source := scenario.channels, RecordedChannels):
        return scenario, notes
    fresh = unseen(receiver, source.channels)
    if len(fresh) == 0:
        raise ValueError("the receiver was trained on all the test frames; test on other ones")
    if len(fresh) < len(source):
        notes.append(f"Left out {len(source) - len(fresh)} test frames that training saw.")
        scenario = replace(scenario, channels=RecordedChannels(fresh, normalize=False))
    if not knows_its_frames(receiver):
        notes.append(
            "WARNING: this receiver has no full record of the frames that it was fitted to. "
            f"Its figures hold only if the {len(source)} test frames were not among them."
        )
    return scenario, notes


def differences(data: FrameDataModule, receiver: Any) -> list[str]:
    """A note of what was otherwise in the receiver's training, if anything."""
    trained, now = (
        re.split(r"\n|, (?![^(]*\))", record.setting or "")
        for record in (receiver.trained_for, data.trained_for)
    )
    # The waveguide has a note of its own.
    other = [part for part in trained if part and part not in now and "waveguide" not in part]
    return [f"NOTE: the receiver was trained otherwise: {'; '.join(other)}."] if other else []


def on_waveguide(receiver: Any, m: torch.Tensor | None) -> tuple[Any, list[str]]:
    """The receiver with its prior moved to the frames' waveguide, if that is another one."""
    if receiver.prior is None or m is None:
        return receiver, []
    if (expected := receiver.waveguide) is None:
        return receiver, ["The receiver does not know its prior's waveguide, and is used as it is."]
    if torch.allclose(m.to(expected), expected):
        return receiver, []
    note = "The receiver was moved to this waveguide, whose m it is given exactly."
    return receiver.for_waveguide(m), [note]


def _defaults(receiver: Any, dma: Any, modelled: bool, options: dict[str, Any]) -> dict[str, Any]:
    sensing, prior, found = receiver.sensing, receiver.prior, dict[str, Any]()
    if (grid := receiver.constellation) is not None:
        if (order := options.get("qam_order", grid.order)) != grid.order:
            raise ValueError(f"the receiver decides on {grid}, not on {order}-QAM")
        found["qam_order"] = grid.order if isinstance(grid, QAM) else 4
    if hasattr(receiver, "grid"):
        found["grid"] = receiver.grid
    if options.get("num_chains", sensing.num_chains) != sensing.num_chains:
        raise ValueError("num_chains is fixed by the receiver; leave it out")
    if modelled and getattr(dma, "frequencies", None) is None:
        found["num_subcarriers"] = sensing.num_subcarriers or getattr(
            prior, "num_subcarriers", None
        )
    if dma is None:
        found["shape"] = trained_shape(receiver)
        if modelled and found["shape"] is None:
            found["shape"] = default_shape(sensing.num_elements)
        found["spacing"] = getattr(prior, "spacing", None)
    if prior is not None and "pitch" not in options and getattr(dma, "waveguide", None) is None:
        found["waveguide"] = None if receiver.waveguide is None else receiver.waveguide.cpu()
    return {name: value for name, value in found.items() if value is not None}
