"""Every kernel and each of its branches against the reference, with every access audited.

The limits that choose a branch are lowered, so that small problems reach them all.
"""

import math

import pytest
import torch
from support.calls import (
    EVERY_VARIANT,
    SYSTEMS,
    assert_close,
    assert_matches_definition,
    assert_matches_reference,
    gaussian_matrix,
    randn,
    random_mask,
    sample,
    with_dtypes,
)
from support.launches import launched, values_of
from triton_checks.compilation import kernel_names

from greedy_ops.backends.plain import linalg
from greedy_ops.kernels import _batch, _tiles
from greedy_ops.kernels.math import _field, _qr, _ranking
from greedy_ops.kernels.ops import masked_lstsq, soft_topk_mask
from greedy_ops.solvers._problem import PerLayer

pytestmark = [
    pytest.mark.parametrize("backend", ["triton"], indirect=True),
    pytest.mark.usefixtures("backend", "fresh_tiles"),
]

VARIANTS = [name for name in EVERY_VARIANT if "iht" not in name]  # IHT has test_iht_kernels.py
SORTING = {"measure_gaps", "scan_runs"}
MASKED = {"pack_support", "masked_solve", "spread_solution"}
THINNING = {"mark_independent"}
ON_GRAM = {"omp_on_gram", "omp_if_declined", "screen_atoms"}  # in test_omp.py and test_omp_screening.py
LSTSQ = {"fit_prefixes", "lstsq_backward"}
KERNELS = {
    "softsort": {"rank_head", "softsort_forward", "softsort_row_sums", "softsort_column_sums"},
    "soft_topk_mask": {"mask_forward", "mask_backward"},
    "bounded_topk_mask": {"bounded_forward", "bounded_backward"},
    "softsort_apply": SORTING,
    "masked_lstsq": MASKED,
    "masked_lstsq-ridge": MASKED,
    "projected_lstsq": LSTSQ,
    "omp": {"omp_by_qr"} | {"fit_prefixes"},
    "soft_omp": {"soft_pursuit", "soft_pursuit_backward"},
}
SOFT_OMP_LAYERS = {"soft_row", "extend_fit", "solve_prefixes", "extend_fit_backward", "soft_row_backward"}
IHT = {
    *("iterate_hard", "iterate_soft", "reverse_soft", "threshold", "threshold_backward"),
    *("search_direction", "safeguard", "search_backward", "write_scores", "write_mask_gradient"),
}


def assert_inference_matches(call):
    with torch.no_grad():
        assert_close(call(), call.exact()())


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(_tiles, "MAX_BLOCK", 8)
    monkeypatch.setattr(_qr, "MAX_BLOCK", 8)


@pytest.fixture
def small_heads(monkeypatch):
    for module, limit in ((_ranking, "MAX_RANKED"), (soft_topk_mask, "MAX_HEAD")):
        monkeypatch.setattr(module, limit, 2)


@pytest.mark.no_kernel
def test_the_noise_level_is_that_of_the_definition():
    assert _field.NOISE.value == linalg.NOISE


@pytest.mark.no_kernel
def test_the_tables_here_name_every_kernel():
    assert (
        set().union({"renew_gram", "sweep_steps"}, IHT, THINNING, ON_GRAM, SOFT_OMP_LAYERS, *KERNELS.values())
        == kernel_names()
    )


@with_dtypes(VARIANTS, (torch.float32, torch.complex128))
def test_rows_that_fit_a_block(launches, name, dtype):
    assert_matches_reference(sample(name, dtype, m=4, N=7, k=2))
    assert launched(launches) == KERNELS[name]
    assert not any(values_of(launches, "LONG"))


@with_dtypes(VARIANTS, (torch.float64, torch.complex64))
def test_rows_longer_than_a_block(launches, short_blocks, name, dtype):
    m = 2 if name == "masked_lstsq-ridge" else 9
    assert_matches_reference(sample(name, dtype, m=m, N=18, k=2))
    assert launched(launches) == KERNELS[name]
    if name == "softsort_apply":
        assert set(values_of(launches, "OUTERMOST")) == {False, True}
    else:
        assert all(values_of(launches, "LONG")) and values_of(launches, "LONG")


@pytest.mark.parametrize("name", VARIANTS)
def test_batches_of_several_programs(launches, monkeypatch, name):
    monkeypatch.setattr(_tiles, "PER_WARP", 32)
    monkeypatch.setattr(_qr, "PER_WARP", 32)
    assert_matches_reference(sample(name, batch=(5,), m=2, N=5, k=2))
    assert (
        any(
            n > rows
            for n, rows in zip(values_of(launches, "n_rows"), values_of(launches, "ROWS"), strict=True)
        )
        or name == "softsort_apply"
    )


@pytest.mark.parametrize("name", ["soft_topk_mask", "softsort", "softsort_apply"])
@pytest.mark.parametrize("k", [5, 7])
def test_a_head_formed_in_chunks_with_ties_across_blocks(launches, short_blocks, name, k):
    scores = (2 * randn(3, 20)).round() / 2
    scores[1, 3:] = -math.inf
    scores[2, :9] = -math.inf
    assert_matches_definition(sample(name, batch=(3,), N=20, k=k, scores=scores, tau=[0.5, 0.3, 0.0]))
    assert launched(launches) == KERNELS[name]


@pytest.mark.parametrize("name", ["soft_topk_mask", "softsort"])
def test_the_real_limits_on_block_and_head(launches, name):
    assert_matches_reference(sample(name, torch.float32, batch=(1,), N=_tiles.MAX_BLOCK + 5, k=5, tau=0.05))
    assert all(values_of(launches, "LONG"))


@with_dtypes(("softsort", "soft_topk_mask"), (torch.float64, torch.complex64))
def test_a_head_too_large_for_a_program(launches, small_heads, name, dtype):
    assert_matches_reference(sample(name, dtype, batch=(1,), m=4, N=6, k=6 if name == "softsort" else 3))
    expected = {"softsort": KERNELS[name] - {"rank_head"}, "soft_topk_mask": SORTING}
    assert launched(launches) == expected[name]


@pytest.mark.parametrize("name", ["soft_omp", "omp"])
def test_parameters_by_layer_and_paths(launches, name):
    call = sample(name, m=4, N=7, k=2, return_path=True)
    by_layer = {
        key: torch.stack([call[key], 1.3 * call[key] + 0.1])
        for key in ("weights", "tau", "step")
        if key in call.arguments
    }

    def solve(**arguments):
        return call.function(**(arguments | {key: PerLayer(arguments[key]) for key in by_layer}))

    assert_matches_definition(call.replace(**by_layer).through(solve))
    assert launched(launches) == KERNELS[name]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64], ids=str)
def test_each_signal_takes_the_narrower_form_of_a_ridge_problem(launches, dtype):
    counts = torch.tensor([[0], [2], [3], [4], [7]])
    mask = (randn(5, 7).argsort(-1) < counts) * randn(5, 7, dtype=dtype.to_real())
    assert_matches_reference(sample("masked_lstsq-ridge", dtype, batch=(5,), m=3, N=7, mask=mask))
    assert values_of(launches, "DUAL") == [False, True] * 2
    assert {arguments["k"] for name, arguments in launches if name == "masked_solve"} == {3}


@pytest.mark.parametrize(("dtype", "m"), [(torch.float64, 3), (torch.complex128, 2)], ids=str)
def test_a_wide_support_is_thinned_to_its_independent_columns(launches, monkeypatch, dtype, m):
    monkeypatch.setattr(masked_lstsq, "MAX_WIDTH", 1)
    A = gaussian_matrix(2, 1, m, 9, dtype=dtype)
    A[..., 0], A[..., 2] = 0, 2 * A[..., 1]
    mask = torch.arange(9) < torch.tensor([[[8], [3]], [[0], [7]]])
    call = sample("masked_lstsq", dtype, batch=(2, 2), m=m, N=9, A=A, mask=mask, max_support=8)
    assert_matches_definition(call)
    assert launched(launches) == MASKED | THINNING
    assert {arguments["k"] for name, arguments in launches if name == "masked_solve"} == {m}
    assert not call.replace(max_support=7).run()["y"][0, 0].any()
    A[1, 0, 0, 6] = math.inf
    spoiled = call.replace(A=A, max_support=7)()
    assert spoiled.isnan().all(-1).tolist() == [[True, False], [False, True]]


def test_a_support_past_its_bound_stays_inside_the_buffers(launches):
    mask = torch.cat([random_mask((1,), 40, 2), random_mask((1,), 40, 40)])
    call = sample("masked_lstsq", m=3, N=40, mask=mask, max_support=2)
    results = call.run()
    assert results["output"][1].isnan().all() and not results["y"][1].any()
    assert_close(results["output"][0], call.exact()()[0])


@pytest.mark.parametrize("matrices", [(), (2, 1)], ids=["one matrix", "groups"])
@pytest.mark.parametrize("name", [name for name in SYSTEMS if "-" not in name and name in VARIANTS])
def test_inference_works_through_a_batch_in_parts(launches, monkeypatch, name, matrices):
    monkeypatch.setattr(_batch, "WORKSPACE_BYTES", 1)
    batch = (2, 2) if matrices else (2,)
    call = sample(name, batch=batch, A=gaussian_matrix(*matrices, 3, 5), k=1, n_iter=1)
    if "weights" in call.arguments:
        call = call.replace(weights=randn(*batch, 5))
    assert_inference_matches(call)
    assert set(values_of(launches, "n_rows")) == {1}


@pytest.mark.no_kernel
@pytest.mark.parametrize(("groups", "batch", "most"), [(1, 100, 40), (5, 15, 7), (3, 21, 4), (4, 4, 100)])
def test_parts_cover_the_batch_within_the_workspace(groups, batch, most):
    found = list(_batch.parts(groups, batch, _batch.WORKSPACE_BYTES // most))
    assert [signal for _, signals in found for signal in range(batch)[signals]] == list(range(batch))
    for matrices, signals in found:
        assert len(range(batch)[signals]) <= most
        assert {signal * groups // batch for signal in range(batch)[signals]} == set(range(groups)[matrices])


@pytest.mark.parametrize("name", ["softsort", "soft_topk_mask", "softsort_apply", "soft_omp"])
def test_a_bad_temperature_that_the_host_cannot_see_gives_a_row_of_nan(launches, monkeypatch, name):
    monkeypatch.setattr("greedy_ops.ops._primitive.check_values", lambda name, tensor: None)
    call = sample(name, batch=(4,), m=4, N=7, k=2, tau=[0.3, -1.0, math.inf, math.nan])
    output = call()
    assert output[1:].isnan().all()
    assert_close(output[0], call.replace(tau=0.3).exact()()[0])


@pytest.mark.parametrize("name", ["softsort", "soft_topk_mask", "softsort_apply", "soft_omp"])
@pytest.mark.parametrize("forgery", [-(2**30), 2**30])
def test_a_forged_tape_leads_to_no_access_outside_a_tensor(
    interpreted, exposed_tape, launches, name, forgery
):
    call = sample(name, m=4, N=7, k=2, n_iter=1).tracked()
    inputs = {tensor.untyped_storage().data_ptr() for tensor in call.tensors.values()}

    def forge(tensor):
        return tensor if tensor.untyped_storage().data_ptr() in inputs else torch.full_like(tensor, forgery)

    with torch.autograd.graph.saved_tensors_hooks(forge, lambda tensor: tensor):
        output = call()
    call.gradients(output, torch.ones_like(output))
    assert launched(launches) == KERNELS[name]
