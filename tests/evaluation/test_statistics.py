import numpy as np
import pytest
import torch

from dmatorch.evaluation._statistics import RunningStatistic


def collect(values, pieces=1):
    statistic = RunningStatistic()
    for piece in np.array_split(values, pieces):
        statistic.add(torch.from_numpy(piece))
    return statistic


def test_pieces_give_numpys_mean_spread_and_quantiles():
    values = np.sort(np.random.default_rng(0).lognormal(-9, 1, 5000))
    statistic = collect(values, pieces=7)
    low, high = statistic.mean_interval()
    assert statistic.mean == pytest.approx(values.mean())
    assert (high - low) / 2 == pytest.approx(1.96 * values.std(ddof=1) / 5000**0.5, rel=1e-3)
    for level in (0.1, 0.5, 0.9):
        assert statistic.quantile(level) == pytest.approx(np.quantile(values, level), rel=0.005)


def test_the_intervals_cover_the_truth_95_times_in_100():
    rng, hits = np.random.default_rng(1), []
    for _ in range(400):
        smooth = collect(rng.exponential(size=300))
        bursts = collect((rng.random(300) < 0.03) * rng.integers(1, 10, 300) / 9)
        intervals = smooth.mean_interval(), smooth.median_interval(), bursts.rate_interval()
        truths = 1, np.log(2), 0.03 * 5 / 9
        hits.append([low <= x <= high for x, (low, high) in zip(truths, intervals, strict=True)])
    assert np.mean(hits, axis=0) == pytest.approx([0.95] * 3, abs=0.03)


def test_no_errors_still_leave_an_upper_limit():
    assert collect(np.zeros(1000)).rate_interval() == pytest.approx((0, 0.0038), abs=1e-4)


def test_an_infinite_mean_is_flagged_and_nan_is_counted():
    draws = np.random.default_rng(2).exponential(size=5000)
    assert collect(1 / draws).heavy_tailed
    assert not collect(draws).heavy_tailed
    statistic = collect(np.array([1, np.nan, 3]))
    assert (statistic.mean, statistic.undefined) == (2, 1)


def test_intervals_over_a_few_repeated_channels_cover_the_truth():
    rng, hits = np.random.default_rng(3), []
    groups = torch.arange(12).repeat(25)
    for _ in range(300):
        statistic = RunningStatistic(12)
        values = torch.from_numpy(rng.gamma(8, 1 / 8, 12)[groups] * rng.gamma(20, 1 / 20, 300))
        for part in torch.arange(300).split(128):
            statistic.add(values[part], groups[part])
        low, high = statistic.mean_interval()
        hits.append(low <= 1 <= high)
    assert np.mean(hits) == pytest.approx(0.95, abs=0.03)
