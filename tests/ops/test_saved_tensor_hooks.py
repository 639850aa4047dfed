"""What docs/behaviour.md says of hooks on saved tensors."""

import pytest
import torch
from support.calls import EVERY_VARIANT, RELATIVES, SOLVERS, assert_all_close, on_cpu_backends, sample


def run_with_hook(call, pack):
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved):
        return call.run()


def rounding_to(dtype):
    return lambda saved: saved.to(dtype).to(saved.dtype) if saved.is_floating_point() else saved


@pytest.mark.parametrize("name", EVERY_VARIANT + RELATIVES)
def test_no_hook_changes_a_gradient(backend, name):
    options = {"normalize": False} if name in SOLVERS + RELATIVES else {}
    call = sample(name, torch.float32, m=5, N=7, k=2, **options)
    exact = call.run()
    for hook in (torch.clone, rounding_to(torch.bfloat16), rounding_to(torch.float16)):
        assert_all_close(run_with_hook(call, hook), exact, 1e-6)


@on_cpu_backends
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("tracked", ["A", "weights"])
def test_rounding_does_not_reach_an_ill_conditioned_backward_pass(backend, dtype, tracked):
    """At this temperature the layers' columns are nearly parallel."""
    call = sample("soft_omp", dtype, m=5, N=7, k=3, tau=30.0)
    call = call.replace(**{tracked: call[tracked].requires_grad_()})
    (exact,) = torch.autograd.grad(call().abs().square().sum(), call[tracked])
    with torch.autograd.graph.saved_tensors_hooks(rounding_to(torch.bfloat16), lambda saved: saved):
        x = call()
    (found,) = torch.autograd.grad(x.abs().square().sum(), call[tracked])
    assert (found - exact).norm() <= 4 * torch.finfo(torch.bfloat16).eps * exact.norm()


def test_a_hook_still_gets_all_that_is_saved(backend):
    """Offloading must move the tape, or it would save no memory."""
    call, moved = sample("soft_topk_mask").tracked(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda saved: moved.append(saved.nbytes), lambda _: None):
        call()
    assert sum(moved) >= call["scores"].nbytes
