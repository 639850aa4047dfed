"""What must not reach a gradient: a NaN signal that the loss leaves out, and autocast."""

import pytest
import torch
from support.calls import (
    EVERY_VARIANT,
    RELATIVES,
    SOLVERS,
    assert_all_close,
    assert_close,
    fixed_cotangent,
    on_cpu_backends,
    on_native,
    sample,
    sample_net,
)

from greedy_ops import Status
from greedy_ops.operators import Operator

every_call = pytest.mark.parametrize("name", EVERY_VARIANT + RELATIVES)


def through_an_operator(call):
    def solve(A, **arguments):
        return call.function(
            Operator(A.shape, lambda x: x @ A.T, lambda r: r @ A, dtype=A.dtype), **arguments
        )

    return call.through(solve)


def assert_leaves_out_the_first_signal(call, key, flaw=torch.nan):
    """The loss of each signal is formed before the first is dropped, so its incoming gradient is NaN."""

    def gradients(call):
        call = call.tracked()
        losses = call().flatten(1).square().sum(-1)
        return losses, call.gradients(losses[1:].sum(), torch.tensor(1.0))

    spoilt = call[key].clone()
    spoilt[0, ..., 0] = flaw
    losses, found = gradients(call.replace(**{key: spoilt}))
    assert losses[0].isnan()
    expected = gradients(call)[1]
    if call.name in ("omp", "somp"):  # the signal's own gradient may be NaN
        found["y"], expected["y"] = found["y"][1:], expected["y"][1:]
    assert_all_close(found, expected)


@every_call
def test_a_nan_signal_that_the_loss_leaves_out_adds_nothing(backend, name):
    call = sample(name, m=5, N=7, k=2)
    assert_leaves_out_the_first_signal(call, call.signal)


@on_cpu_backends
@pytest.mark.parametrize(
    ("name", "key"), [("soft_iht", "x0"), ("soft_htp", "x0"), ("projected_lstsq", "rows")]
)
def test_nor_does_infinity_in_another_input_of_a_signal(backend, name, key):
    assert_leaves_out_the_first_signal(sample(name), key, torch.inf)


@on_cpu_backends
@pytest.mark.parametrize("name", SOLVERS + RELATIVES)
@pytest.mark.no_kernel
def test_nor_through_an_operator(backend, name, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", 0)
    assert_leaves_out_the_first_signal(through_an_operator(sample(name)), "y")


@pytest.mark.parametrize("name", ["OMPNet", "IHTNet"])
def test_nor_in_a_net(backend, name):
    assert_leaves_out_the_first_signal(sample_net(name, m=5, N=7, k=2), "y")


@on_cpu_backends
@pytest.mark.parametrize("name", SOLVERS + RELATIVES)
@pytest.mark.no_kernel
def test_a_signal_that_is_set_aside_is_still_reported(backend, name):
    call = sample(name, full_output=True)
    call["y"][0, ..., 0] = torch.nan
    result = call.tracked()()
    assert result.status[0] == Status.INVALID and result.status[1] != Status.INVALID
    assert result.residual_norm[0].isnan() and result.solution[0].isnan().all()


def assert_ignores_autocast(call):
    expected, tracked = call.run(), call.tracked()
    output = tracked()
    with torch.autocast(output.device.type):
        assert_all_close(call.run(), expected)
        assert_all_close({"output": output, **tracked.gradients(output, fixed_cotangent(output))}, expected)


@every_call
def test_a_backward_pass_ignores_autocast(backend, name):
    assert_ignores_autocast(sample(name, torch.float32, m=5, N=7, k=2))


@on_native
@pytest.mark.parametrize("name", SOLVERS + RELATIVES)
@pytest.mark.parametrize("most_read", [0, 1 << 20])
@pytest.mark.no_kernel
def test_so_does_that_through_an_operator(backend, name, most_read, monkeypatch):
    monkeypatch.setattr("greedy_ops.operators._products.SMALL_OPERATOR", most_read)
    assert_ignores_autocast(through_an_operator(sample(name, torch.float32)))


@on_native
def test_the_callers_own_backward_pass_keeps_its_autocast(backend):
    call, seen = sample("projected_lstsq", torch.float32).tracked(), []
    A = call["A"] * 2
    A.grad_fn.register_hook(lambda *_: seen.append(torch.is_autocast_enabled("cpu")))
    with torch.autocast("cpu"):
        call(A=A).sum().backward()
        assert seen == [True] and torch.is_autocast_enabled("cpu")


@on_native
@pytest.mark.parametrize("name", ["projected_lstsq", "soft_htp"])
def test_a_graph_compiled_under_autocast_has_the_exact_gradient(backend, name):
    call = sample(name, torch.float32)
    expected, tracked = call.run(), call.tracked()
    with torch.autocast("cpu"):
        output = tracked.through(torch.compile(call.function, backend="aot_eager", fullgraph=True))()
    for key, gradient in tracked.gradients(output, fixed_cotangent(output)).items():
        assert_close(gradient, expected[key], key=key, floor=1.0)


@on_cpu_backends
@pytest.mark.parametrize("name", ["soft_omp", "soft_iht", "softsort_apply"])
def test_nan_in_one_matrix_or_in_one_signals_values(backend, name):
    call = sample(name)
    key = "values" if name == "softsort_apply" else "A"
    own = call[key].expand(len(call[call.signal]), -1, -1)
    assert_leaves_out_the_first_signal(call.replace(**{key: own}), key)
