"""`torch.func`, forward mode, double backward and torch's modes: right, or an error, but never zeros."""

import pytest
import torch
from support.calls import (
    EVERY_FUNCTION,
    EVERY_VARIANT,
    NETS,
    RELATIVES,
    SOFT,
    SOLVERS,
    assert_all_close,
    assert_close,
    every_function,
    every_variant,
    fixed_cotangent,
    on_native,
    randn,
    sample,
    sample_net,
    with_dtypes,
)
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from greedy_ops import omp, use_backend
from greedy_ops.ops._definition import Definition

# Forward mode runs the plain definition on every back end.
pytestmark = pytest.mark.no_kernel


def small(name, dtype=torch.float64):
    return sample(name, dtype, m=5, N=6, k=2)


def assert_transform_agrees(call, transform):
    """`transform(function, tensors)` gives the same tensors for the call and the reference, not all zero."""
    tensors = tuple(call.differentiable.values())
    results = []
    for each in (call, call.exact()):
        torch.manual_seed(1)
        results.append(torch.utils._pytree.tree_leaves(transform(each.positional, tensors)))
    for actual, expected in zip(*results, strict=True):
        assert_close(actual, expected, 1e-10, floor=1.0)
    assert any(tensor.any() for tensor in results[1])


def loss_of(function):
    def loss(*tensors):
        output = function(*tensors)
        return (output * fixed_cotangent(output)).real.sin().sum()

    return loss


def like(tensors, *batch):
    return tuple(randn(*batch, *tensor.shape, dtype=tensor.dtype) for tensor in tensors)


def every(tensors):
    return tuple(range(len(tensors)))


def stacked(tensors):
    return [tensor * (1 + 0.1 * randn(3, *tensor.shape).tanh()) for tensor in tensors]


def dual_tangent(function, tensors):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(*map(forward_ad.make_dual, tensors, like(tensors)))).tangent


def double_backward(function, tensors):
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    grads = torch.autograd.grad(loss_of(function)(*leaves), leaves, create_graph=True)
    along = sum((grad * direction).real.sum() for grad, direction in zip(grads, like(leaves), strict=True))
    return grads, torch.autograd.grad(along, leaves)


def batched_gradients(function, tensors):
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    output = function(*leaves)
    return torch.autograd.grad(output, leaves, like([output], 3), is_grads_batched=True)


def vmap_over_backward(function, tensors):
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    output = function(*leaves)
    return torch.vmap(lambda g: torch.autograd.grad(output, leaves, g, retain_graph=True))(*like([output], 3))


def backward_through_vmap(function, tensors):
    leaves = [tensor.requires_grad_() for tensor in stacked(tensors)]
    output = torch.vmap(function)(*leaves)
    return output, torch.autograd.grad(output, leaves, like([output]))


def vmap_each_argument(function, tensors):
    return [
        torch.vmap(lambda t, i=i: function(*tensors[:i], t, *tensors[i + 1 :]))(many)
        for i, many in enumerate(stacked(tensors))
    ]


def gradient_of(function, tensors):
    return torch.func.grad(lambda *each: function(*each).real.sin().sum(), every(tensors))


def per_sample_gradients(function, tensors):
    return torch.vmap(gradient_of(function, tensors))(*stacked(tensors))


def gradients_of_shared_inputs(function, tensors):
    """Each sample's gradients of all inputs, where the samples differ in one of them."""
    return vmap_each_argument(gradient_of(function, tensors), tensors)


TRANSFORMS = {
    "grad": lambda f, ts: torch.func.grad(loss_of(f), every(ts))(*ts),
    "jvp": lambda f, ts: torch.func.jvp(f, ts, like(ts)),
    "dual": dual_tangent,
    "vmap": backward_through_vmap,
    "vmap-each": vmap_each_argument,
    "vmap-grad": per_sample_gradients,
    "vmap-backward": vmap_over_backward,
    "batched-grads": batched_gradients,
}
REVERSE_TRANSFORMS = {
    **{name: TRANSFORMS[name] for name in ("grad", "vmap", "vmap-each", "vmap-grad", "vmap-backward")},
    "vjp": lambda f, ts: (found := torch.func.vjp(f, *ts))[1](fixed_cotangent(found[0])),
    "shared-vmap-grad": gradients_of_shared_inputs,
    "vmap-vmap-grad": lambda f, ts: torch.vmap(torch.vmap(gradient_of(f, ts)), 1)(*stacked(stacked(ts))),
}
REAL_TRANSFORMS = {
    "jacrev-jacrev": lambda f, ts: torch.func.jacrev(gradient_of(f, ts), every(ts))(*ts),
    "jacrev": lambda f, ts: torch.func.jacrev(f, every(ts))(*ts),
    "hessian": lambda f, ts: torch.func.hessian(lambda *each: f(*each).sin().sum())(*ts),
}


@on_native
@every_variant
@pytest.mark.parametrize("transform", TRANSFORMS | REAL_TRANSFORMS)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_transforms_agree_with_the_reference(backend, name, transform):
    dtype = torch.complex128 if transform in TRANSFORMS else torch.float64
    assert_transform_agrees(small(name, dtype), (TRANSFORMS | REAL_TRANSFORMS)[transform])


@pytest.mark.parametrize("backend", ["native", "triton"], indirect=True)
@every_function
@pytest.mark.parametrize("transform", REVERSE_TRANSFORMS)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_first_derivatives_and_vmap_run_on_the_kernels(backend, name, transform, kernel_calls, monkeypatch):
    if backend == "triton" and transform not in ("vmap-grad", "vmap-backward"):
        pytest.skip("the rules are those of the C++ core, and Triton's interpreter is slow")
    monkeypatch.setattr(Definition, "gradients", lambda *_: pytest.fail("the definition gave a gradient"))
    assert_transform_agrees(small(name), REVERSE_TRANSFORMS[transform])
    directions = {direction for *_, direction in kernel_calls}
    assert directions == ({"forward"} if transform == "vmap-each" else {"forward", "backward"})


@on_native
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("transform", ["vmap-each", "shared-vmap-grad", "vmap-vmap-grad"])
def test_transforms_of_a_stack(backend, name, transform):
    """Each of two matrices serves two signals, so that a wrong order of the folded batch shows."""
    call = small(name)
    call = call.replace(A=torch.stack(stacked([call["A"]])[0].unbind()[:2]).unsqueeze(1))
    assert_transform_agrees(call, REVERSE_TRANSFORMS[transform])


@on_native
@pytest.mark.parametrize("name", ["omp", "soft_omp", "soft_iht", "soft_topk_mask", "masked_lstsq"])
def test_compiled_transforms_run_on_the_kernels(backend, name, kernel_calls):
    def compiled(function, tensors):
        mapped = torch.vmap(gradient_of(function, tensors))
        if not kernel_calls:  # our function comes first, and then the reference
            mapped = torch.compile(mapped, backend="aot_eager", fullgraph=True)
        return mapped(*stacked(tensors))

    torch.compiler.reset()
    assert_transform_agrees(small(name), compiled)
    assert {direction for *_, direction in kernel_calls} == {"forward", "backward"}


@on_native
@pytest.mark.parametrize(("name", "order"), [("soft_omp", 2), ("soft_iht", 2), ("soft_topk_mask", 3)])
def test_grad_of_grad(backend, name, order):
    def nested(function, tensors):
        def squared_gradient(loss):
            return lambda *each: torch.func.grad(loss)(*each).square().sum()

        loss = loss_of(function)
        for _ in range(order - 1):
            loss = squared_gradient(loss)
        return torch.func.grad(loss)(*tensors)

    assert_transform_agrees(small(name), nested)


@on_native
@every_function
def test_vmap_over_no_samples(backend, name):
    call = small(name)
    tensors = tuple(call.differentiable.values())
    grads = torch.vmap(gradient_of(call.positional, tensors))(*like(tensors, 0))
    assert [grad.shape for grad in grads] == [(0, *tensor.shape) for tensor in tensors]


@on_native
def test_vmap_of_omp_is_one_solve(backend, kernel_calls):
    call = small("omp")
    torch.vmap(lambda y: call(y=y))(call["y"])
    assert kernel_calls == [("native", "omp", "forward")]


@on_native
@pytest.mark.parametrize("name", RELATIVES)
@pytest.mark.parametrize("transform", ["jvp", "vmap-grad"])
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_transforms_of_somp_and_the_pursuits(backend, name, transform):
    assert_transform_agrees(small(name, torch.complex128), TRANSFORMS[transform])


@on_native
@pytest.mark.parametrize("transform", ["jvp", "vmap-grad", "hessian"])
@pytest.mark.parametrize("log", [False, True], ids=["mask", "log"])
def test_transforms_of_the_bounded_mask_at_a_whole_k(backend, transform, log):
    """Its formula has a case of its own where k scores lie above the threshold."""
    call = small("bounded_topk_mask").replace(k=torch.tensor(2.0, dtype=torch.float64), log=log)
    assert_transform_agrees(call, (TRANSFORMS | REAL_TRANSFORMS)[transform])


@with_dtypes(EVERY_VARIANT, [torch.float64])
def test_double_backward(backend, name, dtype):
    assert_transform_agrees(small(name, dtype), double_backward)


@on_native
@with_dtypes(EVERY_VARIANT, [torch.complex128])
def test_complex_double_backward(backend, name, dtype):
    assert_transform_agrees(small(name, dtype), double_backward)


@on_native
@pytest.mark.parametrize("name", [name for name in EVERY_FUNCTION if name not in SOLVERS])
@pytest.mark.parametrize("transform", ["grad", "jvp", "dual", "vmap", "vmap-grad"])
def test_transforms_of_the_registered_ops(backend, name, transform):
    call = small(name).through(getattr(torch.ops.greedy_ops, name))
    assert_transform_agrees(call, TRANSFORMS[transform])


@on_native
@pytest.mark.parametrize("name", ["omp", "iht"])
@pytest.mark.parametrize("transform", ["grad", "jvp", "vmap"])
def test_transforms_with_tol_and_full_output(backend, name, transform):
    call = small(name).replace(tol=0.3, full_output=True)
    tensors = tuple(call.differentiable.values())
    results = []
    for each in (call, call.exact()):
        torch.manual_seed(1)
        solution = TRANSFORMS[transform](lambda *ts, each=each: each.positional(*ts).solution, tensors)
        results.append(torch.utils._pytree.tree_leaves(solution))
    for actual, expected in zip(*results, strict=True):
        assert_close(actual, expected, 1e-10, floor=1.0)


@pytest.mark.parametrize("name", SOFT)
def test_a_bad_temperature_is_refused_as_in_a_batch(name):
    call = small(name)
    with pytest.raises(ValueError, match="tau must be finite"):
        torch.vmap(lambda tau: call(tau=tau))(torch.tensor([-1.0, 0.3]).double())


@on_native
@every_function
def test_an_input_changed_before_the_backward_pass_is_an_error(backend, name):
    call = small(name).tracked()
    signal = call[call.signal] * 1
    output = call(**{call.signal: signal})
    signal.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        output.sum().backward()


@every_function
def test_complex_numbers_below_a_dispatch_mode(backend, name):
    call = small(name, torch.complex128)
    with FlopCounterMode(display=False):
        results = call.run()
    assert_all_close(results, call.exact().run())


@every_function
def test_an_incoming_gradient_without_memory(backend, name):
    """`sgn` sends back zeros whose data pointer is null."""
    call = small(name).tracked()
    grads = torch.autograd.grad(call().sgn().sum(), list(call.differentiable.values()))
    assert not any(grad.any() for grad in grads)


@every_function
def test_inference_mode(backend, name):
    call = small(name).tracked()
    with torch.inference_mode():
        outputs = call(), call.map(torch.clone)()
    for output in outputs:
        assert not output.requires_grad
        assert_close(output, call.exact()())


@on_native
@pytest.mark.parametrize("name", EVERY_FUNCTION + NETS)
@pytest.mark.parametrize("reentrant", [False, True], ids=["plain", "reentrant"])
def test_activation_checkpointing(backend, name, reentrant):
    call = (sample_net(name) if name in NETS else small(name)).tracked()
    leaves = call.differentiable
    output = checkpoint(call.positional, *leaves.values(), use_reentrant=reentrant)
    output.backward(fixed_cotangent(output))
    results = {"output": output, **{key: leaf.grad for key, leaf in leaves.items()}}
    assert_all_close(results, call.exact().run())


@pytest.mark.parametrize("name", EVERY_FUNCTION)
def test_checkpointing_outside_the_block_that_chose_the_back_end_is_refused(name):
    """The recomputation runs after `use_backend` has ended, and so saves other tensors."""
    call = small(name).tracked()
    with use_backend("torch"):
        output = checkpoint(call.positional, *call.differentiable.values(), use_reentrant=False)
    with pytest.raises(torch.utils.checkpoint.CheckpointError):
        call.gradients(output, fixed_cotangent(output))


@pytest.mark.parametrize("name", EVERY_VARIANT + NETS)
def test_meta_tensors(backend, name):
    call = sample_net(name, torch.complex64) if name in NETS else small(name, torch.complex64)
    expected = call.exact()().shape
    results = call.map(lambda tensor: tensor.to("meta")).run()
    assert all(tensor.is_meta for tensor in results.values())
    assert results["output"].shape == expected and results["output"].dtype in (torch.float32, torch.complex64)
    assert all(results[key].shape == tensor.shape for key, tensor in call.differentiable.items())


@pytest.mark.parametrize("name", SOLVERS)
def test_full_output_of_meta_tensors(name):
    result = small(name).map(lambda tensor: tensor.to("meta"))(full_output=True)
    assert result.solution.shape == (2, 6) and result.status.shape == (2,) and result.status.is_meta


@pytest.mark.parametrize("name", NETS)
def test_nets_under_autocast_and_inference_mode(backend, name):
    call = sample_net(name, torch.float32)
    with torch.autocast(torch.get_default_device().type, torch.bfloat16):
        tracked = call.tracked()
        output = tracked()
    results = {"output": output, **tracked.gradients(output, fixed_cotangent(output))}
    assert_all_close(results, call.exact().run())
    with torch.inference_mode():
        assert_close(call(), output)


def test_vmap_of_omp_over_no_signals():
    assert torch.vmap(lambda y: omp(torch.eye(4, 6), y, 2))(torch.zeros(0, 4)).shape == (0, 6)
