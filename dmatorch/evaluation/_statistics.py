"""Means, medians and their 95% intervals, in memory that does not grow with the runs."""

import math

import torch
from scipy.special import stdtrit

RATES = ("ser", "ber", "bler")
_Z = 1.959964
_DECADES, _BINS_PER_DECADE = 20, 500  # From 1e-20 to 1e20 in steps of 0.02 dB.


class RunningStatistic:
    """Collects one non-negative value per frame. NaN values are counted and left out.

    Frames that repeat one channel are not independent. Given the `num_groups` of such channels,
    the intervals come from the spread between the groups.
    """

    def __init__(self, num_groups: int = 0) -> None:
        self.count = self.undefined = 0
        self._sum = self._squares = 0.0
        self._least, self._largest = math.inf, 0.0
        size = 2 * _DECADES * _BINS_PER_DECADE + 1
        self._histogram = torch.zeros(size, dtype=torch.int64, device="cpu")
        # Each group's sum and its count of frames.
        self._groups = torch.zeros(2, num_groups, dtype=torch.float64, device="cpu")

    def add(self, values: torch.Tensor, groups: torch.Tensor | None = None) -> None:
        """Take in a batch, and the group of each frame if there are groups."""
        values = values.detach().cpu().double().flatten()
        self.undefined += int(values.isnan().sum())
        if groups is not None:
            both = torch.stack([values.where(~values.isnan(), 0), (~values.isnan()).double()])
            self._groups.index_add_(1, groups, both)
        values = values[~values.isnan()]
        if len(values) == 0:
            return
        if values.min() < 0:
            raise ValueError(f"a metric must not be negative, got {values.min().item()}")
        self.count += len(values)
        self._sum += values.sum().item()
        self._squares += values.square().sum().item()
        self._least = min(self._least, values.min().item())
        self._largest = max(self._largest, values.max().item())
        bins = ((values.log10() + _DECADES) * _BINS_PER_DECADE).round()
        size = len(self._histogram)
        self._histogram += torch.bincount(bins.clamp(0, size - 1).long(), minlength=size)

    def columns(self, name: str, bits: int) -> dict[str, float]:
        """Those that `Results` describes, for the metric `name`; a symbol has `bits`."""
        low, high = self.rate_interval() if name in RATES else self.mean_interval()
        found = {"": self.mean, "_low": low, "_high": high}
        if name == "lost_bits":  # Statistics are of values that cannot be negative.
            name = "bit_information"
            found = {"": bits - self.mean, "_low": bits - high, "_high": bits - low}
        if name.endswith("_db"):
            found["_median"] = self.quantile(0.5)
            found["_median_low"], found["_median_high"] = self.median_interval()
            found["_p10"], found["_p90"] = self.quantile(0.1), self.quantile(0.9)
            found = {key: -math.inf if x == 0 else 10 * math.log10(x) for key, x in found.items()}
            found["_heavy_tailed"] = int(self.heavy_tailed)
        found["_undefined"] = self.undefined
        return {name + suffix: value for suffix, value in found.items()}

    @property
    def mean(self) -> float:
        """NaN without values."""
        return self._sum / self.count if self.count else math.nan

    @property
    def heavy_tailed(self) -> bool:
        """Whether one frame holds so much of the sum that the mean and its interval mislead."""
        largest = max(self._largest, float(self._groups[0].max()) if self._grouped else 0)
        return largest > self._sum * max(0.03, 20 / max(self._independent, 1))

    def mean_interval(self) -> tuple[float, float]:
        """The normal interval of the mean's logarithm, which stays positive."""
        if self._independent <= 1 or not math.isfinite(self._sum):
            return math.nan, math.nan
        factor = math.exp(self._z * self._standard_error / self.mean) if self._sum else 1.0
        return self.mean / factor, self.mean * factor

    def rate_interval(self) -> tuple[float, float]:
        """Wilson's interval for a mean of shares, which stays honest with few errors or none.

        Errors cluster in frames, so the effective count of trials comes from the frames' spread.
        """
        if self._independent <= 1:
            return math.nan, math.nan
        p, error = self.mean, self._standard_error
        trials = p * (1 - p) / error**2 if error > 0 and 0 < p < 1 else self._independent
        weight = self._z**2 / trials
        half = math.sqrt(max(weight * p * (1 - p), 0) + weight**2 / 4)
        centre = p + weight / 2
        return max((centre - half) / (1 + weight), 0.0), min((centre + half) / (1 + weight), 1.0)

    def quantile(self, level: float) -> float:
        """The value below which the share `level` of frames lies, to 0.01 dB."""
        if self.count == 0:
            return math.nan
        rank = min(max(math.ceil(level * self.count), 1), self.count)
        index = int(torch.searchsorted(self._histogram.cumsum(0), rank))
        value = 10 ** (index / _BINS_PER_DECADE - _DECADES) if index else 0.0
        return min(max(value, self._least), self._largest)

    def median_interval(self) -> tuple[float, float]:
        """From the order statistics, so it holds for any distribution."""
        half = _Z / (2 * math.sqrt(max(self._independent, 1)))
        return self.quantile(0.5 - half), self.quantile(0.5 + half)

    @property
    def _grouped(self) -> bool:
        return bool(self._groups[1].any())

    @property
    def _independent(self) -> float:
        """As many independent frames would say as much, if a group's frames were all the same."""
        sizes = self._groups[1]
        return float(sizes.sum() ** 2 / sizes.square().sum()) if self._grouped else self.count

    @property
    def _z(self) -> float:
        """Many frames can be very few channels, which takes Student's quantile."""
        return float(stdtrit(max(self._independent - 1, 1), 0.975)) if self._grouped else _Z

    @property
    def _standard_error(self) -> float:
        if not self._grouped:
            return math.sqrt(max(self._squares / self.count - self.mean**2, 0) / (self.count - 1))
        (sums, sizes), n = self._groups, self._independent
        squares = float((sums - sizes * self.mean).square().sum())
        return math.sqrt(squares * n / (n - 1)) / self.count
