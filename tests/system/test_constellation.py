import pytest
import torch

from dmatorch import PSK, QAM


@pytest.mark.parametrize("order", [4, 16, 64, 256, 1024])
def test_points_have_unit_energy_and_neighbours_differ_in_one_bit(order):
    qam = QAM(order)
    points = qam.modulate(torch.arange(order), dtype=torch.complex128)
    assert points.abs().square().mean() == pytest.approx(1)
    gaps = (points[:, None] - points).abs()
    neighbours = ((gaps - qam.spacing).abs() < 1e-9).nonzero().tolist()
    side = int(order**0.5)
    assert len(neighbours) == 4 * side * (side - 1)
    assert {(a ^ b).bit_count() for a, b in neighbours} == {1}


@pytest.mark.parametrize("order", [4, 64, 1024])
def test_decisions_match_a_search_over_all_points(order, generator):
    qam = QAM(order)
    symbols = 1.5 * torch.randn(500, dtype=torch.complex128, generator=generator)
    labels = (symbols[:, None] - qam.points).abs().argmin(-1)
    assert torch.equal(qam.demodulate(symbols), labels)
    assert torch.equal(qam.nearest(symbols), qam.modulate(labels, dtype=torch.complex128))


def test_a_symbol_that_is_not_finite_gets_no_label():
    assert QAM(4).demodulate(torch.tensor([complex("nan"), complex("inf")])).tolist() == [-1, -1]


def test_bad_orders_and_labels_are_refused():
    with pytest.raises(ValueError, match="got 32"):
        QAM(32)
    with pytest.raises(ValueError, match=r"0\.\.3"):
        QAM(4).modulate(torch.tensor([4]))


EVERY_KIND = [QAM(4), QAM(64), QAM(256, labels="38.211"), PSK(2, labels="38.211"), PSK(2), PSK(8)]


@pytest.mark.parametrize("constellation", EVERY_KIND, ids=repr)
def test_soft_outputs_follow_bayes_rule_over_all_points(constellation, generator):
    z = torch.randn(50, dtype=torch.complex128, generator=generator)
    noise, labels = torch.linspace(0.05, 2, 50).double(), torch.arange(constellation.order)
    points = constellation.modulate(labels, dtype=z.dtype)
    logits = -(z[:, None] - points).abs().square() / noise[:, None]
    assert torch.allclose(constellation.log_likelihood(z, noise), logits.logsumexp(-1))
    chances = logits.softmax(-1)
    width = constellation.bits_per_symbol
    bits = torch.tensor([[int(bit) for bit in f"{label:0{width}b}"] for label in labels]).double()
    assert torch.equal(constellation.bits(points), bits.long())
    assert torch.allclose(
        constellation.llrs(z, noise), (chances @ bits / (chances @ (1 - bits))).log()
    )
    mean, variance = constellation.soft(z, noise)
    assert torch.allclose(mean, (chances * points).sum(-1))
    assert torch.allclose(variance, chances @ points.abs().square() - mean.abs().square())
    assert torch.allclose(constellation.nearest(z), points[chances.argmax(-1)])
    assert (points.abs().square().mean(), points.abs().max()) == pytest.approx(
        (1, constellation.peak)
    )


def test_psk_neighbours_differ_in_one_bit():
    labels = PSK(16).demodulate(torch.exp(2j * torch.pi * torch.arange(17) / 16))
    assert [int(step).bit_count() for step in labels[1:] ^ labels[:-1]] == [1] * 16


@pytest.mark.parametrize("order", [4, 16, 64, 1024])
def test_the_labels_of_ts_38_211_give_sionnas_points_and_soft_bits(order, generator):
    mapping = pytest.importorskip("sionna.phy.mapping")
    ours = QAM(order, labels="38.211")
    demapper = mapping.Demapper("app", "qam", ours.bits_per_symbol)
    assert torch.allclose(demapper.constellation.points.cpu(), ours.points, atol=1e-6)
    z = torch.randn(40, dtype=torch.complex64, generator=generator)
    theirs = demapper(z, torch.tensor(0.1)).cpu()
    assert torch.allclose(ours.llrs(z, 0.1).flatten(), theirs, atol=1e-3)
