"""What an element can take, against a search over a fine list of the allowed weights."""

import itertools
import math

import pytest
import torch

from dmatorch.system import DMA, as_elements

TABLE = [0, 0.3 + 0.1j, 1j, -0.4 + 0.6j, 0.1 + 0.4j]
LIMITS = [{}, {"arc": (2.5, 4.5)}, {"arc": (-1.0, 4.0)}, {"table": TABLE}, {"bits": 1}]


def draw(*size):
    return torch.randn(size, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


def allowed(dma, count=4001):
    if dma.table is not None:
        return dma.table
    phases = torch.linspace(*(dma.arc or (0, math.tau)), count, dtype=torch.float64)
    return (1j + torch.exp(1j * phases)) / 2


@pytest.fixture(params=LIMITS, ids=str)
def dma(request):
    return DMA((1, 3), **request.param)


def test_nearest_and_best_are_those_of_a_search(dma):
    values, f = allowed(dma), draw(4, 25)
    nearest = values[(f[..., None] - values).abs().argmin(-1)]
    best = values[(f[..., None] * values).real.argmax(-1)]
    torch.testing.assert_close(dma.elements.nearest(f), nearest, atol=1e-3, rtol=0)
    torch.testing.assert_close(dma.elements.best(f), best, atol=1e-3, rtol=0)


def test_matched_weights_beat_every_combination(dma):
    g, f = draw(8, 3), torch.tensor(list(itertools.product(allowed(dma, 25).tolist(), repeat=3)))
    matched = dma.elements.matched(g)
    dma.elements.check(matched)
    assert ((g * matched).sum(-1).abs() >= (g @ f.to(g).T).abs().amax(-1) - 1e-6).all()


def test_drawn_weights_and_candidates_are_allowed_and_have_parameters(dma):
    elements = dma.elements
    drawn = elements.random((200,), torch.Generator().manual_seed(0), torch.complex128)
    for f in (drawn, elements.candidates()):
        assert (f[:, None] - allowed(dma)).abs().amin(-1).max() < 1e-3
        assert (f[:, None] - allowed(dma)).abs().amin(0).max() < 0.1
        torch.testing.assert_close(elements.weights(elements.parameters(f)), f, atol=1e-3, rtol=0)


def test_a_descent_on_the_parameters_reaches_the_nearest_weights(dma):
    elements, generator = dma.elements, torch.Generator().manual_seed(1)
    wanted = elements.random((2, 10), generator)
    parameters = elements.parameters(elements.random((2, 10), generator)).requires_grad_()
    optimiser = torch.optim.Adam([parameters], lr=0.1 * elements.scale)
    for _ in range(150):
        optimiser.zero_grad()
        errors = (elements.weights(parameters) - wanted).abs()
        errors.square().sum().backward()
        optimiser.step()
    assert errors.quantile(0.7) < 0.01  # An arc's end can be a local minimum.


def test_a_beamformer_has_its_arrays_elements(dma):
    f = draw(30).to(torch.complex64)
    torch.testing.assert_close(as_elements(dma.beamformer(2)).nearest(f), dma.elements.nearest(f))
