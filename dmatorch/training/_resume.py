"""Resume a run exactly where it stopped, and refuse to resume it under other settings."""

import os
from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch

from dmatorch.files import receiver_record
from dmatorch.receivers import Receiver
from dmatorch.training._recorded import frame_hashes

# What decides the steps of a run and its validation score, but for the run's length.
_TRAINER = (
    "accumulate_grad_batches",
    "world_size",
    "precision",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "limit_val_batches",
)
_DATA = (
    *("shape", "spacing", "num_symbols", "num_pilots", "qam_order", "power_spread_db"),
    *("max_frequency_offset", "distance", "speed", "frame_interval", "sequence_length"),
    *("frame_phase", "augment", "blend", "batch_size", "steps_per_epoch", "seed"),
)
_IN_EVERY_DUMP = [
    *{"num_states": 32, "num_iterations": 2, "rank_one": True}.items(),
    *{"decisions": False, "prior": None}.items(),
]


def trainer_settings(trainer: lightning.Trainer) -> dict[str, Any]:
    """Those that must stay the same. `world_size` is the number of processes."""
    return {name: str(plain(getattr(trainer, name))) for name in _TRAINER}  # 1 is not 1.0.


def data_settings(data: Any) -> dict[str, Any]:
    """Those of a `FrameDataModule`. A file of channels may move, but not change."""
    scenario, dma, frames = data.validation_scenario, data.dma, data.trained_for.frames
    m, source = scenario.waveguide, scenario.channels
    seen = 0 if frames is None else int(frames.sum())
    settings = {
        "channels": f"{type(source).__name__} {seen % 2**32:08x}",
        **{name: plain(getattr(data, name)) for name in _DATA},
        "waveguide": "random" if m is None else f"{int(frame_hashes(m[None, None])):x}",
        "waveguide gain": m if m is None else m.abs().mean().cpu(),
        "carrier_frequency": dma.carrier_frequency,
        "frequencies": None if dma.frequencies is None else dma.frequencies - dma.carrier_frequency,
        "num_subcarriers": source.num_subcarriers,
        "num_validation_frames": data._num_validation,
    }
    for name, value in getattr(source, "__dict__", {}).items():
        if isinstance(value, int | float | str | tuple | None):
            settings[f"channels.{name.lstrip('_')}"] = str(value)
    return settings


def check_same_run(part: str, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Compare what both know, since an earlier release recorded less."""
    for name in saved:
        if name in current and not same(old := saved[name], new := current[name]):
            change = f"= {old}, and this run {new}"
            if "tensor" in change:
                change = "other than this run's"
            raise ValueError(
                f"the checkpoint has {part}.{name} {change}; resume with the config.yaml of that "
                "run, or start a new one from the checkpoint as model.receiver"
            )


def check_same_receiver(saved: Mapping[str, Any], receiver: Receiver, *, given: bool) -> None:
    """Compare a record with `receiver`, but for what training changes.

    The data's settings cover the prior's array. Its options and examples count only if it was
    `given`: a new one is made from the same recipe again, perhaps by a later release.
    """
    current = receiver_record(receiver)
    fixed = ["beamformer.table_pairs", "beamformer.pairs"]
    if given and current["prior"] is not None and current["prior"]["kind"] != "custom":
        fixed += [name for name, _ in receiver.named_buffers() if name.startswith("prior.")]

    def structure(record: Mapping[str, Any]) -> dict[str, Any]:
        changing = ("version", "trained_for", "state", "training_matrix")
        parts = {name: value for name, value in record.items() if name not in changing}
        if (prior := record["prior"]) is not None:
            parts["prior"] = {
                "kind": prior["kind"],
                **(prior.get("arguments", {}) if given else {}),
            }
        return parts | {name: record["state"][name] for name in fixed if name in record["state"]}

    check_same_run("model.receiver", structure(saved), structure(current))


def reopen_epoch(checkpoint: dict[str, Any], accumulated: int) -> None:
    """Let a run that a limit stopped within an epoch take that epoch's other steps.

    Lightning counts such an epoch as done. Batches whose gradients were only `accumulated` are
    taken again, since no checkpoint holds those. A limit on time counts anew.
    """
    checkpoint.get("callbacks", {}).pop("Timer", None)
    loop = checkpoint["loops"]["fit_loop"]
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    if batches["is_last_batch"] or (done := batches["current"]["processed"]) == 0:
        return
    for counts in (batches["total"], batches["current"]):
        counts.update(dict.fromkeys(counts, counts["processed"] - done % accumulated))
    for counts in epochs.values():
        counts["processed"] = counts["completed"] = counts["started"] - 1


def upgrade_config(recipe: dict[Any, Any]) -> None:
    """Let the config.yaml that an earlier release saved mean what it meant then."""
    if recipe.pop("pretraining", None) is not None:
        raise ValueError("pretraining is now the script experiments/pretrain.py of the source")
    model, trainer = recipe.get("model"), recipe.get("trainer")
    if not isinstance(model, dict) or not isinstance(trainer, dict) or "barebones" not in trainer:
        return  # Written by hand: a saved one has every key.
    if not model.get("receiver"):
        model.setdefault("rank_one", None)
    elif "table_values" in model:  # Nobody asked for the defaults that stand beside a receiver.
        recipe["model"] = {key: v for key, v in model.items() if (key, v) not in _IN_EVERY_DUMP}
    logger = trainer.get("logger")  # The first release wrote the default one, with its folder.
    if isinstance(logger, dict) and list(logger.get("init_args") or ()) == ["save_dir"]:
        trainer["logger"] = None


def same(old: Any, new: Any) -> bool:
    """Tensors need only be close, since another machine may round otherwise."""
    if isinstance(old, torch.Tensor) and isinstance(new, torch.Tensor):
        return old.shape == new.shape and torch.allclose(old.to(new), new, rtol=1e-5, atol=5e-5)
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return old.keys() == new.keys() and all(same(old[name], new[name]) for name in old)
    return torch.is_tensor(old) == torch.is_tensor(new) and plain(old) == plain(new)


def plain(value: Any) -> Any:
    """`value` without NumPy's types, paths and enums, which would save and then not load."""
    if isinstance(value, np.generic | np.ndarray | torch.Tensor):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "value", value)
