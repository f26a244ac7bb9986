"""Refuse to resume under other settings: the optimiser and the best score would be stale."""

from collections.abc import Mapping
from typing import Any

import torch

from dmatorch.files import receiver_record
from dmatorch.receivers import Receiver
from dmatorch.system.channels import ChannelSource
from dmatorch.training._batches import on_cpu
from dmatorch.training._history import sketches

_PROBES = 64


def check_same_run(part: str, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Compare what both know, since an earlier release recorded less."""
    for name in saved:
        if name in current and not same(old := saved[name], new := current[name]):
            plain = "tensor" not in f"{old}{new}"
            change = f"= {old}, and this run {new}" if plain else "other than this run's"
            raise ValueError(
                f"the checkpoint has {part}.{name} {change}; resume with the config.yaml of that "
                "run, or start a new one from the checkpoint as model.receiver"
            )


def check_same_receiver(saved: Mapping[str, Any], receiver: Receiver, *, given: bool) -> None:
    """Compare a record with `receiver`, but for what training changes.

    The examples behind a prior count only if it was `given`: a new one is fitted to the same data
    again, perhaps by a later release.
    """
    current = receiver_record(receiver)
    fixed = ["beamformer.table_pairs", "beamformer.pairs"]
    if given and current["prior"] is not None and current["prior"]["kind"] != "custom":
        fixed += [name for name, _ in receiver.named_buffers() if name.startswith("prior.")]
    check_same_run("model.receiver", _structure(saved, fixed), _structure(current, fixed))


def signature(source: ChannelSource) -> torch.Tensor | None:
    """A few numbers that change with any parameter of `source`; None if its draws never repeat."""
    count = max(min(_PROBES, 2**20 // (source.num_subcarriers * source.num_elements)), 2)
    with on_cpu():
        H, again = (source.sample(count, generator=torch.Generator().manual_seed(0)) for _ in "12")
    if not torch.equal(H, again):
        return None
    return torch.cat([sketches(H).float().mean(0).flatten(), H.abs().mean().log()[None].cpu()])


def _structure(record: Mapping[str, Any], fixed: list[str]) -> dict[str, Any]:
    later = {"kind": "parafac", "rank_one": False, "dma": None, "constellation": None}
    changing = ("version", "history", "state", "training_matrix")
    return (
        later
        | {name: value for name, value in record.items() if name not in changing}
        | {name: record["state"][name] for name in fixed if name in record["state"]}
    )


def same(old: Any, new: Any) -> bool:
    """Tensors need only be close, since another machine may round otherwise."""
    if isinstance(old, torch.Tensor) and isinstance(new, torch.Tensor):
        return old.shape == new.shape and torch.allclose(old.to(new), new, rtol=1e-5, atol=5e-5)
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return old.keys() == new.keys() and all(same(old[name], new[name]) for name in old)
    return isinstance(old, torch.Tensor) == isinstance(new, torch.Tensor) and old == new
