"""Each way that IHT and Soft-IHT run, and which problems take it, with every access audited.

The limits that choose a way are lowered, so that small problems reach them all.
"""

import math
from unittest import mock

import pytest
import torch
from support.calls import (
    assert_all_close,
    assert_close,
    assert_matches_reference,
    fixed_cotangent,
    gaussian_matrix,
    overcomplete_dct,
    randn,
    sample,
)
from support.launches import launched, values_of

from greedy_ops import iht, use_backend
from greedy_ops._base import modes
from greedy_ops.kernels import _batch, _tiles
from greedy_ops.kernels.math import _products, _ranking
from greedy_ops.kernels.solvers import _iht, _iht_tile, _iht_whole, _soft_iht_whole, soft_iht
from greedy_ops.kernels.solvers import iht as hard_iht
from greedy_ops.operators import Dictionary
from greedy_ops.solvers._problem import PerLayer
from greedy_ops.solvers.iht import IHT
from greedy_ops.solvers.soft_iht import SOFT_IHT

pytestmark = [
    pytest.mark.parametrize("backend", ["triton"], indirect=True),
    pytest.mark.usefixtures("backend"),
]

LAYERED = [(_batch, "MAX_MATRIX_BYTES", 0), (hard_iht, "MAX_GRAM_BYTES", 0)]
LIMITS = {
    "whole": [(hard_iht, "MAX_GRAM_BYTES", 0)],
    "gram": [(hard_iht, "SHARING", 1), (hard_iht, "TINY_READS", 0)],
    "layers": LAYERED,
    "long": [(_tiles, "MAX_BLOCK", 4)],
    "sorted": [*LAYERED, (_iht, "MAX_HEAD", 1), (_ranking, "MAX_RANKED", 1)],
}
both_steps = pytest.mark.parametrize("step", ["", "-normalized"], ids=["fixed", "normalized"])


def ways(*names):
    return pytest.mark.parametrize("way", names, indirect=True)


@pytest.fixture
def way(request, monkeypatch):
    for limit in LIMITS[request.param]:
        monkeypatch.setattr(*limit)
    return request.param


def assert_hard_ran(launches, way, step):
    names = launched(launches)
    if way in ("whole", "gram"):
        assert names == {"iterate_hard"}
        assert {gram is not None for gram in values_of(launches, "gram")} == {way == "gram"}
        return
    search = {"search_direction", "safeguard"} if step else set()
    ranking = {"write_scores", "measure_gaps", "scan_runs"} if way == "sorted" else {"rank_head"}
    assert names == {"threshold"} | search | ranking
    assert set(values_of(launches, "LONG")) == {way == "long"}


def assert_soft_ran(launches, way, step):
    names = [name for name, _ in launches]
    if way == "whole":
        assert names == ["iterate_soft", "reverse_soft"]
        return
    search = {"search_direction", "safeguard", "search_backward"} if step else set()
    sorting = {"write_scores", "write_mask_gradient", "measure_gaps", "scan_runs"}
    assert set(names) == {"threshold", "threshold_backward"} | search | (
        sorting if way == "sorted" else set()
    )
    assert set(values_of(launches, "LONG")) == {way == "long"}


def assert_same_result(call):
    """The definition judges what the reference leaves open: supports, counts and parameters by layer."""
    result = call(full_output=True)
    with use_backend("torch"):
        expected = call(full_output=True)
    for field in ("iterations", "support", "status"):
        assert torch.equal(getattr(result, field), getattr(expected, field)), field
    for field in ("values", "path") if call.arguments.get("return_path") else ("values",):
        ours, theirs = getattr(result, field), getattr(expected, field)
        assert torch.equal(ours.isnan(), theirs.isnan())
        assert_close(ours.nan_to_num(), theirs.nan_to_num())
    return result


def by_layer(call):
    """The call of two layers, with parameters that differ between them."""
    keys = [key for key in ("weights", "tau", "step") if key in call.arguments]
    layered = {key: torch.stack([call[key], 1.3 * call[key] + 0.1]) for key in keys}
    layered["weights"][1] = layered["weights"][1].roll(1) * (1 + torch.arange(call["A"].shape[-1]) % 2)

    def solve(**arguments):
        return call.function(**(arguments | {key: PerLayer(arguments[key]) for key in keys}))

    return call.replace(**layered).through(solve)


def overshooting(name, of_A=1.0, of_y=1.0, **options):
    """Two signals, of which the first takes its second move back. A and y are scaled by `of_A` and `of_y`."""
    A = overcomplete_dct(4, 8) * (1 + torch.arange(8) % 3)
    call = sample(name, batch=(64,), A=A, k=2, n_iter=3, return_path=True, **options)
    call = call.replace(A=of_A * A, y=of_y * call["y"], x0=of_y / of_A * call["x0"])
    path = call.exact()()
    stayed = (path[:, 1] == path[:, 0]).all(-1)
    chosen = torch.stack([stayed.nonzero()[0, 0], (~stayed).nonzero()[0, 0]])
    return call.replace(y=call["y"][chosen], x0=call["x0"][chosen])


@both_steps
@ways(*LIMITS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_hard_iterates(launches, way, step, dtype):
    call = sample(f"iht{step}", dtype, m=5, N=7, k=2, return_path=True)
    assert_close(call(), call.exact()())
    assert_hard_ran(launches, way, step)


@both_steps
@ways("whole", "layers", "long", "sorted")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64], ids=str)
def test_soft_iterates_and_gradients(launches, way, step, dtype):
    assert_matches_reference(sample(f"soft_iht{step}", dtype, m=5, N=7, k=2))
    assert_soft_ran(launches, way, step)


@ways("whole", "gram")
def test_products_of_several_tiles_in_several_programs(launches, monkeypatch, way):
    monkeypatch.setattr(_products, "BYTES_A_WARP", 16)
    monkeypatch.setattr(_tiles, "PER_WARP", 32)
    for module in (_iht_whole, _soft_iht_whole):
        monkeypatch.setattr(module, "whole_tile", _iht_tile.whole_tile.__wrapped__)
    sizes = {"batch": (3, 1), "A": gaussian_matrix(3, 1, 10, 9), "k": 5, "n_iter": 2}
    call = sample("iht-normalized", **sizes)
    assert_close(call(), call.exact()())
    assert_hard_ran(launches, way, True)
    if way == "whole":
        assert_matches_reference(sample("soft_iht", **sizes | {"n_iter": 1}))
    assert set(values_of(launches, "ROWS")) == {2}
    for constant, whole in {"ROW_TERMS": 5, "ATOM_TERMS": 5, "APPLY_TERMS": 9, "APPLY_SPAN": 10}.items():
        assert all(size < whole for size in values_of(launches, constant))


@ways("layers")
def test_layers_of_several_programs(launches, monkeypatch, way):
    monkeypatch.setattr(_tiles, "PER_WARP", 32)
    assert_matches_reference(sample("soft_iht-normalized", batch=(5,), m=2, N=5, k=2, n_iter=1))
    assert_soft_ran(launches, way, True)
    assert set(values_of(launches, "ROWS")) == {4}


@both_steps
@ways("whole", "gram", "layers")
def test_hard_parameters_by_layer(launches, way, step):
    assert_same_result(by_layer(sample(f"iht{step}", m=4, N=7, k=2, return_path=True)))
    assert_hard_ran(launches, way, step)


@both_steps
@ways("whole", "layers")
def test_soft_parameters_by_layer_and_the_whole_path(launches, way, step):
    call = by_layer(sample(f"soft_iht{step}", m=4, N=7, k=2, return_path=True, x0=None))
    with use_backend("torch"):
        expected = call.run()
    assert_all_close(call.run(), expected)
    assert_soft_ran(launches, way, step)


@both_steps
@ways(*LIMITS)
def test_each_signal_stops_at_its_own_tolerance(launches, way, step):
    call = sample(f"iht{step}", batch=(4,), n_iter=3, x0=None, return_path=True)
    y = call["y"] / call["y"].norm(dim=-1, keepdim=True)
    y[3, 0] = math.nan
    result = assert_same_result(call.replace(y=y, tol=torch.tensor([1.1, 0.95, 1e-3, 0.5])))
    assert result.iterations.tolist()[:3] == [0, 1, 3]
    assert_hard_ran(launches, way, step)


@both_steps
@ways("whole", "gram", "layers")
@pytest.mark.parametrize("return_path", [False, True])
def test_launches_end_once_every_signal_has_stopped(launches, way, step, return_path):
    """A start within the tolerance is no solution, so both signals take one iteration."""
    call = sample(f"iht{step}", m=4, N=7, k=2, n_iter=20, tol=1e3)
    assert assert_same_result(call.replace(return_path=return_path)).iterations.tolist() == [1, 1]
    assert_hard_ran(launches, way, step)
    assert max(values_of(launches, "layer"), default=1) == 1


def test_a_program_ends_once_its_signals_have_stopped(interpreted):
    call, accesses = sample("iht-normalized", m=4, N=7, k=2, tol=1e3), []
    for n_iter in (1, 20):
        observer = mock.Mock(interpreted.Observer)
        with interpreted.observed_by(observer):
            call(n_iter=n_iter)
        accesses.append(observer.access.call_count)
    assert accesses[0] == accesses[1] > 0


@ways("layers")
def test_the_host_does_not_ask_while_a_graph_is_captured(launches, monkeypatch, way):
    monkeypatch.setattr(modes, "at_hand", lambda tensor: False)
    monkeypatch.setattr(modes, "captured", lambda tensor: True)
    sample("iht", m=4, N=7, k=2, n_iter=4, tol=1e3)()
    assert values_of(launches, "layer") == [0, 1, 2, 3]


@ways("whole", "gram", "layers")
def test_a_hard_move_is_taken_back(launches, way):
    call = overshooting("iht-normalized")
    assert_close(call(), call.exact()())
    assert_same_result(call.replace(n_iter=2))
    assert_hard_ran(launches, way, True)


@ways("whole", "layers", "sorted")
def test_gradients_pass_through_a_move_that_is_taken_back(launches, way):
    assert_matches_reference(overshooting("soft_iht-normalized", tau=0.05))
    assert_soft_ran(launches, way, True)


# The iterates' squares leave the range of float32 in the first two, and those of A^H y in the last two.
extreme_units = pytest.mark.parametrize(
    ("of_A", "of_y"), [(1e-11, 1e11), (1e12, 1e-12), (1e-12, 1e-12), (1e11, 1e11)]
)


@extreme_units
@pytest.mark.parametrize(
    ("way", "dtype"), [("gram", torch.complex64), ("layers", torch.float32)], indirect=["way"], ids=str
)
def test_a_hard_move_is_taken_back_in_any_units(way, dtype, of_A, of_y):
    call = overshooting("iht-normalized", of_A, of_y).replace(n_iter=2)
    single = call.replace(
        weights=call["weights"].float(), **{key: call[key].to(dtype) for key in ("A", "y", "x0")}
    )
    assert_close(single(), call.exact()())


@extreme_units
@pytest.mark.parametrize(
    ("way", "dtype"), [("whole", torch.complex64), ("layers", torch.float32)], indirect=["way"], ids=str
)
def test_a_soft_move_and_its_gradients_in_any_units(way, dtype, of_A, of_y):
    call = overshooting("soft_iht-normalized", of_A, of_y, tau=0.05 * of_y / of_A, normalize=False)
    call = call.replace(n_iter=2)
    call = call.map(torch.Tensor.float).replace(**{key: call[key].to(dtype) for key in ("A", "y", "x0")})
    expected = call.exact().run()
    for key, result in call.run().items():
        assert_close(result, expected[key], key=key)


@ways("whole", "gram")
def test_a_tie_with_the_last_support_goes_to_the_lower_index(launches, way):
    """The second iterate's scores are (1, 0, 0, 1), and the first held the last entry."""
    x = iht(
        torch.eye(4),
        torch.tensor([2.0, 0, 0, 1]),
        1,
        step=0.5,
        n_iter=2,
        x0=[0, 0, 0, 1.0],
        weights=PerLayer(torch.tensor([[0.5, 1, 1, 1], [1, 1, 1, 1]])),
        return_path=True,
    )
    assert x.tolist() == [[0, 0, 0, 1], [1, 0, 0, 0]]
    assert_hard_ran(launches, way, False)


def test_a_given_gram_matrix_makes_the_steps_but_not_the_residual(launches):
    """With G = 0 in its place, the iterates are multiples of A^H y, and the second fits y exactly."""
    A, y, step = torch.eye(4)[None], torch.tensor([[0.0, 2, 0, 0]]), torch.tensor([[0.5]])
    path, _, _, iterations = IHT(
        A=A, y=y, step=step, gram=0 * A, tol=torch.tensor([1e-3]), k=1, n_iter=3, kept=3
    )
    assert path[0, :, 1].tolist() == [1, 2, 2] and iterations.tolist() == [2]


@pytest.mark.parametrize(("k", "useful"), [(2, True), (3, False)])
def test_a_dictionary_lends_its_gram_matrix_if_that_has_fewer_rows_to_read(launches, k, useful):
    call = sample("iht", m=4, N=7, k=k)
    assert_close(call(A=Dictionary(call["A"])), call.exact()())
    assert_hard_ran(launches, "gram" if useful else "whole", False)


@pytest.mark.parametrize("matrices", [(), (2, 1)], ids=["one matrix", "groups"])
@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("iht", "whole"),
        ("iht", "gram"),
        ("iht", "layers"),
        ("soft_iht-normalized", "whole"),
        ("soft_iht", "layers"),
    ],
    indirect=["way"],
)
def test_inference_works_through_a_batch_in_parts(launches, monkeypatch, name, way, matrices):
    monkeypatch.setattr(_batch, "WORKSPACE_BYTES", 1)
    batch = (2, 2) if matrices else (2,)
    call = sample(name, batch=batch, A=gaussian_matrix(*matrices, 3, 5), k=1, weights=randn(*batch, 5))
    assert_close(call(), call.exact()())
    assert set(values_of(launches, "n_rows")) == {1}


@ways("whole", "layers")
def test_a_bad_temperature_that_the_host_cannot_see_gives_a_row_of_nan(launches, monkeypatch, way):
    monkeypatch.setattr("greedy_ops.ops._primitive.check_values", lambda name, tensor: None)
    monkeypatch.setattr("greedy_ops.solvers.soft_iht.warn_if_diverged", lambda *_: None)  # a GPU skips it
    call = sample("soft_iht", batch=(4,), m=4, N=7, k=2, tau=[0.3, -1.0, math.inf, math.nan])
    output = call()
    assert output[1:].isnan().all()
    assert_close(output[0], call.replace(tau=0.3).exact()()[0])


@both_steps
@ways("whole", "layers", "long")
def test_a_head_that_no_longer_fits_its_scores_leaves_the_gradients_finite(exposed_tape, launches, way, step):
    call = sample(f"soft_iht{step}", m=4, N=7, k=2, n_iter=1)
    call = call.tracked()
    head_shape = (2, 2 if step else 1, 2)

    def spoil(tensor):
        return 1.001 * tensor if tensor.shape == head_shape else tensor

    with torch.autograd.graph.saved_tensors_hooks(spoil, lambda tensor: tensor):
        output = call()
    assert all(grad.isfinite().all() for grad in call.gradients(output, fixed_cotangent(output)).values())
    assert_soft_ran(launches, way, step)


@ways("whole", "layers")
@pytest.mark.parametrize("forgery", [-(2**30), 2**30])
def test_a_forged_tape_leads_to_no_access_outside_a_tensor(interpreted, exposed_tape, launches, way, forgery):
    call = sample("soft_iht", m=4, N=7, k=2, n_iter=1).tracked()
    inputs = {tensor.untyped_storage().data_ptr() for tensor in call.tensors.values()}

    def forge(tensor):
        return tensor if tensor.untyped_storage().data_ptr() in inputs else torch.full_like(tensor, forgery)

    with torch.autograd.graph.saved_tensors_hooks(forge, lambda tensor: tensor):
        output = call()
    call.gradients(output, torch.ones_like(output))
    assert_soft_ran(launches, way, False)


@pytest.mark.no_kernel
@pytest.mark.parametrize(
    ("shape", "dtype", "batch", "hard", "soft"),
    [
        ((1, 256, 1024), torch.float64, 128, "gram", "whole"),
        ((1, 128, 512), torch.complex128, 256, "gram", "whole"),
        ((1, 36, 256), torch.complex64, 2048, "gram", "whole"),
        ((4096, 256, 1024), torch.float32, 4096, "whole", "whole"),
        ((1, 256, 1024), torch.float32, 4096, "gram", "layers"),
        ((1, 1024, 2048), torch.float32, 64, "gram", "layers"),
        ((1, 1024, 2048), torch.float32, 1, "gram", "layers"),
        ((1, 64, 8192), torch.float32, 64, "layers", "layers"),
    ],
)
def test_which_problems_take_one_launch(shape, dtype, batch, hard, soft):
    A = torch.empty(shape, dtype=dtype, device="meta")
    problem = {"A": A, "y": A.new_empty(batch, shape[1]), "k": 16, "n_iter": 100}
    assert hard_iht.route(IHT.signature.call(**problem)) == hard
    assert soft_iht.route(SOFT_IHT.signature.call(**problem)) == soft
