"""Resume a run exactly where it stopped, and refuse to resume it under other settings."""

import os
from collections.abc import Mapping
from typing import Any

import lightning
import numpy as np
import torch

from dmatorch.files import CHECKPOINT_KEY, receiver_record

TRAINER_KEY = "dmatorch_trainer"
# What decides the steps of a run and its validation score, but for the run's length.
_TRAINER = ["accumulate_grad_batches", "limit_train_batches", "limit_val_batches", "world_size"]
_TRAINER += ["precision", "gradient_clip_val", "gradient_clip_algorithm"]
_IN_EVERY_DUMP = {
    "num_states": 32,
    "num_iterations": 2,
    "rank_one": True,
    "decisions": False,
    "prior": None,
}


def trainer_settings(trainer: lightning.Trainer) -> dict[str, Any]:
    """Those that must stay the same. `world_size` is the number of processes."""
    return {name: str(plain(getattr(trainer, name))) for name in _TRAINER}  # 1 is not 1.0.


def resume(module: Any, checkpoint: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run than the `ReceiverModule`'s, and prepare it for that."""
    record, given = checkpoint[CHECKPOINT_KEY], "prior" not in module.hparams
    saved = {"loss": "nmse", "code_rate": None} | checkpoint.get("hyper_parameters", {})
    saved.pop("rank_one", None)  # The record says what it came to.
    if not given and "rank_one" not in module._stated and "rank_one" in record:
        module.receiver.rank_one = module.hparams["rank_one"] = record["rank_one"]
    check_same_run("model", saved, module.hparams)

    current, fixed = (
        receiver_record(module.receiver),
        ["beamformer.table_pairs", "beamformer.pairs"],
    )
    # A new prior is made from the same recipe again, perhaps by a later release.
    if given and current["prior"] is not None and current["prior"]["kind"] != "custom":
        fixed += [name for name, _ in module.receiver.prior.named_buffers("prior")]
    check_same_run("model.receiver", *(_structure(one, fixed, given) for one in (record, current)))
    check_same_run("trainer", checkpoint.get(TRAINER_KEY, {}), trainer_settings(module.trainer))
    checkpoint.get("callbacks", {}).pop("Timer", None)  # A limit on time counts anew.
    if "loops" in checkpoint:
        _reopen_epoch(checkpoint["loops"]["fit_loop"], module.trainer.accumulate_grad_batches)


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


def _structure(record: Mapping[str, Any], fixed: list[str], given: bool) -> dict[str, Any]:
    """A receiver's record without what training changes. The data cover the prior's array."""
    changing = ("version", "trained_for", "state", "training_matrix")
    parts = {name: value for name, value in record.items() if name not in changing}
    if (prior := record["prior"]) is not None:
        parts["prior"] = {"kind": prior["kind"], **(prior.get("arguments", {}) if given else {})}
    return parts | {name: record["state"][name] for name in fixed if name in record["state"]}


def _reopen_epoch(loop: dict[str, Any], accumulated: int) -> None:
    """Let a run that a limit stopped within an epoch take that epoch's other steps.

    Lightning counts such an epoch as done. Batches whose gradients were only `accumulated` are
    taken again, since no checkpoint holds those.
    """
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
        recipe["model"] = dict(item for item in model.items() if item not in _IN_EVERY_DUMP.items())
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
