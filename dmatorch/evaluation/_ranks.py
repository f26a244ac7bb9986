"""The processes that `torchrun` or SLURM's `srun` started for one job."""

import os
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from dmatorch.evaluation._setting import Method

_PATIENCE = timedelta(hours=12)  # One process may take long over a batch while the others wait.


def join_ranks() -> tuple[int, int]:
    """This process's rank and the number of processes, which it joins if it has not yet."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    if "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        distributed.init_process_group("gloo", timeout=_PATIENCE)
        return join_ranks()
    # A batch script has the job's SLURM_NTASKS too, but only srun's step really starts that many.
    if (count := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        from lightning.fabric.plugins.environments import SLURMEnvironment

        if SLURMEnvironment.detect():
            nodes = os.environ.get("SLURM_STEP_NODELIST", "127.0.0.1")
            host = os.environ.get("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(nodes))
            port = os.environ.get("MASTER_PORT") or 15000 + int(os.environ["SLURM_JOB_ID"]) % 10000
            distributed.init_process_group(
                "gloo",
                init_method=f"tcp://{host}:{port}",
                timeout=_PATIENCE,
                world_size=count,
                rank=int(os.environ["SLURM_PROCID"]),
            )
            return join_ranks()
    return 0, 1


def gather(value: Any, num_ranks: int) -> list[Any]:
    """Every process's `value`, in the order of their ranks."""
    values = [value] * num_ranks
    if num_ranks > 1:
        try:
            distributed.all_gather_object(values, value)
        except RuntimeError as error:
            raise ConnectionError(
                f"another process of this job has stopped, so there is no result: {error}"
            ) from error
    return values


def check_same_sweep(methods: list[Method], options: object, num_ranks: int) -> None:
    """Processes that each drew a random F of their own would share a mean of different things."""
    parts = [tensor.flatten()[:64].cpu() for method in methods for tensor in method._tensors()]
    sample = torch.cat([torch.zeros(1, dtype=torch.complex128, device="cpu"), *parts])
    words = repr((options, [method.name for method in methods], len(sample)))
    for their_words, theirs in gather((words, sample), num_ranks):
        if their_words != words or not torch.allclose(theirs, sample, atol=1e-2):
            raise ValueError(
                "the processes of this job run different sweeps: their options, receivers or F "
                "differ. Seed them alike, or pass distributed=False for a sweep in each"
            )
