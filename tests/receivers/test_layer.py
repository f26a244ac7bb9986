import copy
import pickle

import pytest
import torch
from torch.func import functional_call, grad, vmap
from torch.utils._python_dispatch import TorchDispatchMode

from dmatorch import DMAParafacReceiver, Estimate, LorentzianBeamformer, nmse, transmit
from tests.helpers import PRIORS, distance, make_layer, simulate

LAYERS = ("layer", "layer, rank one", "layer, rank one, decisions", *PRIORS)


def frames_for(layer, **options):
    x = simulate(**options)
    x.y = x.y + transmit(x.H, x.m, x.s, layer.training_matrix.detach().to(x.F) - x.F)
    return x


@pytest.mark.parametrize("kind", LAYERS)
def test_gradcheck_in_the_frames_and_the_phases(kind):
    layer = make_layer(kind, K=2, P=4, N=3).double()
    x = frames_for(layer, B=2, K=2, T=3, P=4, N=3)

    def run(y, phases):
        estimate = functional_call(layer, {"beamformer.phases": phases}, (y, x.pilots))
        return estimate.effective_channel, estimate.symbols, estimate.residual

    inputs = (x.y.requires_grad_(), layer.beamformer.phases.detach().requires_grad_())
    assert torch.autograd.gradcheck(run, inputs, fast_mode=kind in PRIORS)
    if kind in ("layer", "layer, rank one"):
        assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)
        modes = {"check_forward_ad": True, "check_batched_grad": True}
        assert torch.autograd.gradcheck(run, inputs, fast_mode=True, **modes)


def test_single_precision_gradients_of_a_large_batch_match_double():
    gradients = []
    for dtype in (torch.complex64, torch.complex128):
        layer = make_layer("layer", K=8, P=32, N=16).to(dtype.to_real())
        x = frames_for(layer, B=600, K=8, T=10, P=32, N=16, noise=0.8)
        y = x.y.to(dtype).requires_grad_()
        nmse(layer(y, x.pilots).effective_channel, x.G).mean().backward()
        gradients.append((y.grad, layer.beamformer.phases.grad))
    for single, double in zip(*gradients, strict=True):
        assert distance(single, double) < 1e-3


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("channel", ["random", "flat", "dead element"])
def test_gradients_are_finite_on_noiseless_qpsk(kind, dtype, channel):
    layer, x = make_layer(kind), simulate(order=4, dtype=dtype)
    if channel == "flat":
        x.H = torch.ones_like(x.H)
    elif channel == "dead element":
        x.m[:, 1] = 0
    estimate = layer(transmit(x.H, x.m, x.s, layer.training_matrix), x.pilots)
    error = nmse(estimate.effective_channel, x.H * x.m[:, None])
    (error.mean() + estimate.residual.mean() + estimate.symbols.abs().mean()).backward()
    assert estimate.valid.all()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


@pytest.mark.parametrize("kind", LAYERS)
def test_vmap_and_per_frame_gradients_match_a_loop(kind):
    layer = make_layer(kind).double()
    x = frames_for(layer, B=3)
    batched = vmap(layer)(x.y, x.pilots)
    assert isinstance(batched, Estimate)
    assert distance(batched.effective_channel, layer(x.y, x.pilots).effective_channel) < 1e-9

    def loss(phases, y, pilots, G):
        estimate = functional_call(layer, {"beamformer.phases": phases}, (y, pilots))
        return nmse(estimate.effective_channel, G)

    phases = layer.beamformer.phases
    each = vmap(grad(loss), in_dims=(None, 0, 0, 0))(phases.detach(), x.y, x.pilots, x.G)
    for i in range(3):
        (expected,) = torch.autograd.grad(loss(phases, x.y[i], x.pilots[i], x.G[i]), phases)
        assert distance(each[i], expected) < 1e-7


@pytest.mark.parametrize("kind", ["layer, rank one, decisions", "learned"])
def test_an_exported_layer_takes_any_batch_and_flags_bad_values(kind):
    layer = make_layer(kind)
    x = frames_for(layer, dtype=torch.complex64)
    batch = {0: torch.export.Dim("batch", max=10_000)}
    example = (x.y[:3].clone(), x.pilots[:3].clone())
    program = torch.export.export(layer, example, dynamic_shapes=(batch, batch)).module()
    expected = layer(x.y, x.pilots).effective_channel
    x.y[0], x.pilots[1] = torch.nan, 0
    estimate = program(x.y, x.pilots)
    assert estimate.valid.tolist() == [False, False, True, True, True, True]
    assert distance(estimate.effective_channel[2:], expected[2:]) < 1e-3


@pytest.mark.parametrize("kind", ["fixed", "layer", *PRIORS])
def test_it_survives_copies_and_casts(kind):
    def build():
        return DMAParafacReceiver(simulate().F) if kind == "fixed" else make_layer(kind)

    layer, fresh = build(), build()
    x = frames_for(layer)
    expected = layer(x.y, x.pilots).effective_channel
    for value in fresh.state_dict().values():
        value.zero_()
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x.y, x.pilots).effective_channel, expected)
    for dtype in (torch.float64, torch.float32):
        assert layer.to(dtype).training_matrix.dtype == dtype.to_complex()
        assert distance(layer(x.y, x.pilots).effective_channel, expected) < 1e-4


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.complex128])
def test_corrupting_casts_are_refused_by_name(dtype):
    layer = make_layer("learned")
    with pytest.raises(TypeError, match=str(dtype)):
        torch.nn.Sequential(layer).to(dtype)
    assert {value.dtype for value in layer.state_dict().values()} == {torch.float32}


@pytest.mark.parametrize("kind", LAYERS)
def test_autocast_changes_nothing(kind):
    layer = make_layer(kind)
    x = frames_for(layer, B=40, dtype=torch.complex64)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = layer(x.y, x.pilots).effective_channel
    assert torch.equal(inside, layer(x.y, x.pilots).effective_channel)


def test_nothing_as_large_as_a_khatri_rao_product_is_formed():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.numel())
            return result

    x = simulate(B=1, K=8, T=10, P=32, N=16)
    layer = DMAParafacReceiver(LorentzianBeamformer(32, 16))
    with Largest() as largest:
        layer(x.y, x.pilots).effective_channel.abs().sum().backward()
    assert x.y.numel() <= largest.size <= 2 * x.y.numel()  # Real views count each entry twice.


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_iterations": 0}, ValueError, "num_iterations"),
        ({"constellation": 64}, TypeError, r"QAM\(64\)"),
        ({"prior": "learned"}, TypeError, "nn.Module"),
        ({"beamformer": torch.ones(4, 2)}, TypeError, "complex64 or complex128"),
        ({"beamformer": torch.nn.Parameter(torch.ones(4, 2) + 0j)}, TypeError, "would not train"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        DMAParafacReceiver(**{"beamformer": LorentzianBeamformer(4, 2)} | options)
