"""What fits this machine. The counts are rough, and only need to tell minutes from hours."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

_OPERATIONS_A_SECOND = 2e10  # What one core keeps up in these batched products.
_MOST_SECONDS = 1800
_BATCH_BYTES = 2**30
_MOST_STORED = 2**26


class Cost(NamedTuple):
    """Peak memory, real floating-point operations, and the size of a prior's covariances."""

    num_bytes: float
    operations: float
    stored: int = 0


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """A comparison's sizes. `matrices` is K if the weights differ by subcarrier, and else 1."""

    K: int
    T: int
    N: int
    M: int
    matrices: int
    coupled: bool
    runs: int
    points: int
    steps: int

    @property
    def frame_bytes(self) -> int:
        """The working memory of one frame, if it has a random F of its own."""
        width = max(self.M, self.N)
        return 8 * (8 * self.K * self.T * width + 6 * self.matrices * width * self.N)

    def frames_at_once(self, most: int) -> int:
        """How many frames to hold at a time."""
        return max(min(_BATCH_BYTES // self.frame_bytes, most), 1)

    def gaussian(self, examples: int) -> Cost:
        """Fitting the KN × KN covariance to several sets of examples, and training its F."""
        n, q = self.K * self.N, self.K * min(self.M, self.N)
        step = 8 * n * n * self.M + 100 * q**3
        return Cost(80 * n * (n + examples), 56 * examples * n * n + 3 * self.steps * step, n * n)

    def random_gaussian(self) -> Cost:
        """LMMSE with a system of its own for each frame."""
        n, q = self.K * self.N, self.K * min(self.M, self.N)
        frame = 2 * (8 * n * n * self.M + 8 * q * q * self.N + 3 * q**3)
        return Cost(80 * n * n, self.runs * self.points * frame + self.random_weights().operations)

    def mixture(self, examples: int, components: int) -> Cost:
        """The same for a mixture, which has N × N covariances for each of K modes."""
        entries, q = components * self.K * self.N**2, self.matrices * min(self.M, self.N)
        step = 8 * entries * self.M + 100 * components * self.K / self.matrices * q**3
        calls = 3 * self.steps + 2 * self.points * self.runs / 250 + 100
        memory = 80 * (entries + examples * self.K * self.N + components * q * q)
        return Cost(memory, 560 * examples * entries + calls * step, entries)

    def sparse(self, iterations: int) -> Cost:
        """Training and testing a prior over directions, which solves M × M systems."""
        M = min(self.M, self.N)
        frames = 3 * 64 * self.steps + self.runs * self.points + 10_000
        frame = iterations * 6 * (16 * M**3 + 32 * self.N * M * M + 2e4 * self.N)
        return Cost(64 * iterations * 6 * 8 * (8 * M * M + 500 * self.N), frames * frame)

    def interpolation(self, users: int) -> Cost:
        """Sionna's LMMSE estimator, which solves K × K systems for each user and antenna."""
        systems = users * min(self.M, self.N)
        memory = 100 * self.frames_at_once(250) * systems * self.K**2
        return Cost(memory, 2 * self.runs * self.points * systems * 30 * self.K**3)

    def exhaustive(self, candidates: int) -> Cost:
        """A detector that weighs this many `candidates` in each frame."""
        return Cost(self.frame_bytes, self.runs * self.points * candidates * 3000)

    def random_weights(self) -> Cost:
        """Coupling, solved for each state and subcarrier of a new F in each frame."""
        solves = self.coupled * self.runs * self.matrices * self.M
        return Cost(self.frame_bytes, 4 * solves * self.N**3)

    def least_squares(self, *, random: bool, iterations: int) -> Cost:
        """A receiver without a prior: each of ALS's iterations solves N × N systems."""
        N = self.N
        frame = (
            iterations * (12 * N**3 + 50 * self.K * self.T * N) + 8 * self.K * self.T * self.M * N
        )
        frame += random * 60 * self.matrices * self.M * N * N
        drawing = random * self.random_weights().operations
        return Cost(self.frame_bytes, self.runs * self.points * frame + drawing)


@dataclass
class Machine:
    """Decides which methods to run, and keeps the reasons for the others."""

    memory: float = field(default_factory=lambda: _memory())
    left_out: list[str] = field(default_factory=list)

    def obstacle(self, cost: Cost, *, patient: bool = False) -> str | None:
        """Why this is too much, if it is. With `patient`, only memory counts."""
        if cost.num_bytes > self.memory / 2:
            needed, there = cost.num_bytes / 2**30, self.memory / 2**30
            return f"it would need about {needed:,.1f} GiB of this machine's {there:,.1f} GiB"
        if cost.stored > _MOST_STORED:
            return f"it would hold {cost.stored:,} numbers, and the limit is {_MOST_STORED:,}"
        seconds = cost.operations / _OPERATIONS_A_SECOND
        if seconds > _MOST_SECONDS and not patient:
            return f"it would take about {seconds / 3600:,.1f} hours on one core"
        return None

    def admits(self, name: str, cost: Cost, *, patient: bool = False) -> bool:
        """Whether to run the method; if not, that is noted."""
        if reason := self.obstacle(cost, patient=patient):
            self.leave_out(name, reason)
        return reason is None

    def leave_out(self, name: str, reason: str) -> None:
        """Note a method that is not run."""
        self.left_out.append(f"Left out {name}: {reason}.")


def _memory() -> float:
    """The least of the machine's memory, its container's and this process's limit."""
    limits: list[float] = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
    return min((limit for limit in limits if 0 < limit < math.inf), default=16 * 2**30)
