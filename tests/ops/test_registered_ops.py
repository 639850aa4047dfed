"""`torch.ops.greedy_ops.*`, called directly: each op differentiates, and none trusts its arguments."""

import pytest
import torch
from support.calls import (
    EVERY_FUNCTION,
    LEAST_SQUARES,
    SELECTIONS,
    assert_all_close,
    assert_close,
    on_cpu_backends,
    on_native,
    randn,
    sample,
)
from torch.utils._python_dispatch import TorchDispatchMode

from greedy_ops import backends
from greedy_ops._base.contract import REVISION

OPS = torch.ops.greedy_ops
PUBLIC = [name for name in SELECTIONS + LEAST_SQUARES if "-" not in name]
HARD = ["_omp_v4_forward", "_somp_forward", "_mp_forward", "_iht_v2_forward", "_hard_pursuit_v2_forward"]
SOFT = [
    f"_{name}_{direction}"
    for name in (*EVERY_FUNCTION, "support_fit", "mp_values")
    for direction in ("forward", "backward")
    if name not in ("omp", "iht")
]
RAW = SOFT + HARD
ON_EACH_BACKEND = [  # only the C++ core takes a pursuit whole
    (backend, name)
    for backend in backends.NAMES
    for name in RAW
    if backend == "native" or "pursuit" not in name
]
ALIASES = ["_omp_forward", "_omp_v2_forward", "_omp_v3_forward", "_iht_forward", "_hard_pursuit_forward"]


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.arguments, self.ops = {}, []

    def __torch_dispatch__(self, op, types, arguments=(), keywords=None):
        if op.namespace == "greedy_ops":
            self.arguments.setdefault(op.overloadpacket.__name__, list(arguments))
            self.ops.append(op)
        return op(*arguments, **(keywords or {}))


def raw_call(op_name, dtype=torch.float64):
    """A raw op, and the arguments that a sample call of the public function gives it."""
    name = op_name[1:].rpartition("_")[0].partition("_v")[0]
    call = sample(
        {"support_fit": "omp", "mp_values": "mp", "hard_pursuit": "htp"}.get(name, name), dtype, m=4, N=6, k=2
    )
    if name == "omp":
        call = call.replace(observed=randn(2, 4) > -1)
    if op_name in HARD:
        call = call.replace(tol=torch.tensor([0.01, 0.02]), full_output=name == "omp")
    with Recorder() as recorder:
        call() if op_name in HARD else call.run()
    arguments = recorder.arguments[op_name]
    return getattr(OPS, op_name).default, torch.utils._pytree.tree_map_only(
        torch.Tensor, torch.detach, arguments
    )


def test_these_tests_cover_every_registered_op():
    registered = {name for name in torch._C._dispatch_get_all_op_names() if name.startswith("greedy_ops::")}
    assert {name.removeprefix("greedy_ops::").partition(".")[0] for name in registered} == {
        *PUBLIC,
        *RAW,
        *ALIASES,
    }


@on_native
@pytest.mark.parametrize("name", PUBLIC)
def test_opcheck_of_public_ops(backend, name):
    arguments = sample(name, torch.complex128, m=4, N=6, k=2).tracked().arguments
    keywords = {key: arguments.pop(key) for key in ("tau",) if key in arguments}
    if name == "softsort_apply":
        arguments["k"] = arguments.pop("k")
    torch.library.opcheck(getattr(OPS, name).default, tuple(arguments.values()), keywords)
    if keywords:
        torch.library.opcheck(getattr(OPS, name).number, tuple(arguments.values()), {"tau": 0.3})


@on_native
@pytest.mark.parametrize("op_name", RAW)
def test_opcheck_of_raw_ops(backend, op_name):
    op, arguments = raw_call(op_name)
    if op_name.endswith("forward"):
        arguments[0].requires_grad_()
    torch.library.opcheck(op, tuple(arguments))


@pytest.mark.parametrize(("backend", "op_name"), ON_EACH_BACKEND, indirect=["backend"])
def test_fake_outputs_describe_the_real_ones(backend, op_name):
    op, arguments = raw_call(op_name, torch.complex64)
    torch.library.opcheck(op, tuple(arguments), test_utils="test_faketensor")
    assert op(*arguments)


@pytest.mark.parametrize("name", SELECTIONS + LEAST_SQUARES)
def test_public_ops_differentiate(backend, name):
    call = sample(name, torch.complex128)
    assert_all_close(call.through(getattr(OPS, call.name)).run(), call.exact().run())


@on_native
@pytest.mark.parametrize("op_name", SOFT)
def test_raw_ops_differentiate(backend, op_name):
    op, arguments = raw_call(op_name)
    first = arguments[0].requires_grad_()

    def with_its_own_tape(t):
        if op_name.endswith("_forward"):
            return op(t, *arguments[1:])[0]
        *rest, grad, kept, _, needs = arguments[1:]
        forward = getattr(OPS, op_name.replace("_backward", "_forward"))
        result, *tape = forward(t.detach(), *rest, REVISION, True)
        return op(t, *rest, grad, None if kept is None else result, tape, needs)[0]

    assert torch.autograd.gradcheck(with_its_own_tape, [first], fast_mode=True)


def corruptions(tensor):
    yield tensor[None]
    yield tensor.to(torch.float16 if tensor.dtype != torch.float16 else torch.float32)
    yield tensor.to(torch.int16)
    for dim in range(tensor.ndim):
        shape = list(tensor.shape)
        shape[dim] += 5
        yield tensor.new_zeros(shape)


@pytest.mark.parametrize(("backend", "op_name"), ON_EACH_BACKEND, indirect=["backend"])
def test_a_wrong_shape_or_type_is_an_error(backend, op_name):
    op, arguments = raw_call(op_name)
    names = [argument.name for argument in op._schema.arguments]
    n_tensors = sum(isinstance(value, torch.Tensor) for value in arguments)
    accepted = []

    def attempt(position, value):
        try:
            op(*arguments[:position], value, *arguments[position + 1 :])
        except (ValueError, TypeError):
            return
        accepted.append((names[position], getattr(value, "shape", value)))

    for position, value in enumerate(arguments):
        if isinstance(value, torch.Tensor):
            for corrupted in corruptions(value):
                attempt(position, corrupted)
        elif names[position] in ("k", "L", "T", "kept", "max_support"):
            attempt(position, -1)
            attempt(position, 0 if names[position] == "L" else 100)
        elif names[position] == "tape":
            attempt(position, [*value, arguments[0]])
            for index, part in enumerate(value):
                for corrupted in corruptions(part):
                    attempt(position, [*value[:index], corrupted, *value[index + 1 :]])
        elif names[position] in ("needs", "backend"):
            attempt(position, value[:-1])
    # A size that no other argument fixes makes another valid call.
    free = {
        "_softsort_forward": [("scores", (7, 6)), ("scores", (2, 11))],
        "_soft_topk_mask_forward": [("scores", (7, 6)), ("scores", (2, 11))],
        "_bounded_topk_mask_forward": [("scores", (7, 6)), ("scores", (2, 11))],
        "_softsort_apply_forward": [("values", (2, 6, 7))],
        "_projected_lstsq_forward": [("columns", (2, 7, 4))],
        "_support_fit_forward": [("A", (1, 4, 11)), ("support", (2, 7))],
        "_support_fit_backward": [("A", (1, 4, 11))],
        "_mp_forward": [("k", 100)],
        "_mp_values_forward": [("A", (1, 4, 11)), ("support", (2, 7))],
        "_mp_values_backward": [("A", (1, 4, 11))],
        "_somp_forward": [("y", (2, 7, 4))],
    }
    assert n_tensors >= 2 and accepted == free.get(op_name, [])


@on_native
@pytest.mark.parametrize("op_name", RAW)
def test_raw_ops_take_any_stride(backend, op_name):
    op, arguments = raw_call(op_name)
    spread = torch.utils._pytree.tree_map_only(
        torch.Tensor, lambda t: torch.stack([t, t], -1)[..., 1], arguments
    )
    assert_close(op(*spread)[0], op(*arguments)[0])


@pytest.mark.parametrize("backend", ["native", "triton"], indirect=True)
@pytest.mark.parametrize("op_name", [name for name in RAW if name.endswith("backward")])
def test_a_forged_tape_stays_inside_its_buffers(backend, op_name):
    """The gradients are then meaningless. A stray index would crash, or be caught by the sanitizers."""
    op, arguments = raw_call(op_name)
    shapes = [grad.shape for grad in op(*arguments)]
    for forged in (-1, 1, 2, 6, 2**30, -(2**30)):
        tape = [
            randn(*part.shape, dtype=part.dtype)
            if part.is_floating_point() or part.is_complex()
            else torch.full(part.shape, forged).to(part.dtype)
            for part in arguments[-2]
        ]
        assert [grad.shape for grad in op(*arguments[:-2], tape, arguments[-1])] == shapes


@on_native
@pytest.mark.parametrize("op_name", ["_soft_omp_backward", "_soft_iht_backward"])
def test_a_forged_subset_stays_inside_its_row(backend, op_name):
    op, arguments = raw_call(op_name)
    shapes = [grad.shape for grad in op(*arguments)]
    tape = [part.clone() for part in arguments[-2]]
    (integers,) = (part for part in tape if part.dtype == torch.int32)
    for position in (0, 6, 30):
        integers[..., -1] = 1 << 1 | 1 << position  # the subset has one bit for each position
        assert [grad.shape for grad in op(*arguments[:-2], tape, arguments[-1])] == shapes


@on_cpu_backends
@pytest.mark.parametrize("name", ["soft_omp", "soft_iht"])
def test_a_hook_may_round_the_saved_tensors(backend, name):
    call = sample(name, torch.float64, tau=0.01)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda saved: saved.float().double() if saved.is_floating_point() else saved, lambda saved: saved
    ):
        rounded = call.run()
    assert_all_close(rounded, call.run(), 1e-3)


@on_native
@pytest.mark.parametrize("max_support", [None, 3])
def test_only_an_op_that_waits_is_kept_out_of_cuda_graphs(backend, max_support):
    with Recorder() as recorder:
        sample("masked_lstsq", max_support=max_support).run()
    assert [torch.Tag.cudagraph_unsafe in op.tags for op in recorder.ops] == [max_support is None] * 2
