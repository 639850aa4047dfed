"""What only a real device can show. These run under `--device cuda`."""

import contextlib

import pytest
import torch
from support.calls import assert_all_close, assert_close, every_variant, sample
from torch.utils.checkpoint import checkpoint

import greedy_ops
from greedy_ops import use_backend
from greedy_ops.operators import Operator, PartialFourier

SIZES = {"batch": (1024,), "m": 200, "N": 600, "k": 15}


def without_waits(name, **sizes):
    """A call that needs nothing from the host."""
    call = sample(name, torch.float32, **sizes)
    if name.startswith("masked"):
        return call.replace(max_support=call["A"].shape[-1] if "ridge" in name else sizes["k"])
    return call.replace(tol=1.0) if name in ("omp", "iht", "iht-normalized") else call


def require_memory(gigabytes):
    torch.cuda.empty_cache()
    if torch.cuda.mem_get_info()[0] < gigabytes * 2**30:
        pytest.skip(f"needs {gigabytes} GiB of free device memory")


@every_variant
def test_many_programs_of_several_warps_agree_with_plain_pytorch(gpu, name):
    call = sample(name, **SIZES | {"batch": (256,)})
    with use_backend("torch"):
        expected = call.run()
    assert_all_close(call.run(), expected, 1e-9)


@every_variant
def test_results_repeat_bit_for_bit(gpu, name):
    call = sample(name, torch.float32, **SIZES)
    first = call.run()
    for _ in range(5):
        assert all(torch.equal(tensor, first[key]) for key, tensor in call.run().items())


@every_variant
def test_a_device_that_is_not_the_current_one(gpu, name):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    call = sample(name)
    with torch.cuda.device(0):
        results = call.map(lambda tensor: tensor.to("cuda:1")).run()
    assert {tensor.device.index for tensor in results.values()} == {1}
    assert_all_close({key: tensor.to(gpu) for key, tensor in results.items()}, call.exact().run())


@every_variant
def test_a_cuda_graph_replays_on_new_input(gpu, name):
    call = without_waits(name, **SIZES | {"batch": (64,)})
    cotangent = torch.randn_like(call())

    def step():
        # Hard IHT with a tolerance is differentiated in plain PyTorch, which is not what is captured here.
        return {"output": call()} if "tol" in call.arguments else call.run(cotangent)

    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step()  # compiles
    torch.cuda.current_stream().wait_stream(side)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        captured = step()
    call[call.signal].copy_(call[call.signal].roll(1, 0))
    graph.replay()
    assert_all_close(captured, step())


def test_offsets_past_2_to_the_31_in_the_mask(gpu):
    require_memory(36)
    scores = torch.randn(2**21 + 8, 1024, requires_grad=True)
    mask = greedy_ops.soft_topk_mask(scores, 8, tau=0.1)
    (grad,) = torch.autograd.grad(mask, scores, scores.detach())
    last = scores.detach()[-4:].requires_grad_()
    expected = greedy_ops.soft_topk_mask(last, 8, tau=0.1)
    assert_close(mask[-4:], expected)
    assert_close(grad[-4:], torch.autograd.grad(expected, last, last.detach())[0])


def test_offsets_past_2_to_the_31_in_softsort(gpu):
    require_memory(10)
    scores = torch.randn(2**11 + 1, 1024)
    assert_close(greedy_ops.softsort(scores, tau=0.1)[-1], greedy_ops.softsort(scores[-1], tau=0.1))


@pytest.mark.parametrize("name", ["omp", "iht", "soft_omp", "soft_iht"])
def test_offsets_past_2_to_the_31_in_a_solution(gpu, name):
    require_memory(12)
    call = sample(name, torch.float32, batch=(8,), m=16, N=1024, k=2)
    call = call.replace(x0=None) if "x0" in call.arguments else call
    assert_close(call(y=call["y"].repeat(2**18 + 1, 1))[-8:], call())


@contextlib.contextmanager
def waits_forbidden():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_masked_lstsq_counts_its_support_in_the_forward_pass_only(gpu):
    call = sample("masked_lstsq", torch.float32).tracked()
    output = call()
    with waits_forbidden():
        call.gradients(output, torch.ones_like(output))


def test_a_checkpoint_is_recomputed_on_the_back_end_of_its_forward_pass(gpu, kernel_calls):
    scores = torch.randn(4, 16, requires_grad=True)
    with use_backend("torch"):
        checkpoint(
            greedy_ops.soft_topk_mask, scores, 3, tau=0.3, use_reentrant=False
        ).square().sum().backward()
    assert scores.grad.isfinite().all() and not kernel_calls


def test_repeated_frequencies_are_summed_in_a_fixed_order(gpu):
    A = PartialFourier(64, torch.arange(4096, device="cpu") % 8).to(gpu)
    r = torch.randn(16, 4096, dtype=torch.complex64)
    first = A.adjoint(r)
    assert all(torch.equal(A.adjoint(r), first) for _ in range(10))
    assert_close(first, r.cdouble() @ A(torch.eye(64, dtype=torch.complex128)).mH)


def test_positive_omp_on_an_operator_is_captured(gpu, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    call = sample("omp", torch.float32, weights=None, positive=True, k=2)
    matrix = call["A"]
    call = call.replace(
        A=Operator(matrix.shape, lambda x: x @ matrix.T, lambda r: r @ matrix, dtype=matrix.dtype)
    )
    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        expected = call()
    with torch.cuda.graph(graph, stream=side):
        captured = call()
    graph.replay()
    assert_close(captured, expected)
