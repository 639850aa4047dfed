"""A sample call of every op and solver, its counterpart in the reference, and how the two are compared."""

import dataclasses
import functools
import math
import os
import subprocess
import sys
import textwrap
from collections.abc import Callable

import pytest
import torch

import greedy_ops
from greedy_ops import nn, reference

REAL = (torch.float32, torch.float64)
COMPLEX = (torch.complex64, torch.complex128)

SORTINGS = ("softsort", "soft_topk_mask", "softsort_apply")
SELECTIONS = (*SORTINGS, "bounded_topk_mask")
LEAST_SQUARES = ("masked_lstsq", "masked_lstsq-ridge", "projected_lstsq")
HARD_SOLVERS = ("omp", "iht", "iht-normalized")
SOFT_SOLVERS = ("soft_omp", "soft_iht", "soft_iht-normalized")
SOLVERS = HARD_SOLVERS + SOFT_SOLVERS
SYSTEMS = LEAST_SQUARES + SOLVERS
SOFT = SELECTIONS + SOFT_SOLVERS
EVERY_VARIANT = SELECTIONS + SYSTEMS
EVERY_FUNCTION = tuple(name for name in EVERY_VARIANT if "-" not in name)
HARD_PURSUITS = ("htp", "cosamp", "subspace_pursuit")
SOFT_PURSUITS = tuple(f"soft_{name}" for name in HARD_PURSUITS)
RELATIVES = ("somp", "mp", *HARD_PURSUITS, *SOFT_PURSUITS)
"""The solvers that run on the Triton kernels of the functions above. Only `mp` adds one, for its gradient."""
EVERY_PUBLIC = EVERY_FUNCTION + RELATIVES
NETS = ("OMPNet", "IHTNet")

every_variant = pytest.mark.parametrize("name", EVERY_VARIANT)
every_function = pytest.mark.parametrize("name", EVERY_FUNCTION)
every_public = pytest.mark.parametrize("name", EVERY_PUBLIC)
on_cpu_backends = pytest.mark.parametrize("backend", ["torch", "native"], indirect=True)
on_native = pytest.mark.parametrize("backend", ["native"], indirect=True)


def with_dtypes(names, dtypes=REAL + COMPLEX):
    """Parametrises `name` and `dtype`, without the complex types for ops that take only scores."""
    pairs = [
        pytest.param(name, dtype, id=f"{name}-{str(dtype).removeprefix('torch.')}")
        for name in names
        for dtype in dtypes
        if not (dtype.is_complex and name in ("softsort", "soft_topk_mask", "bounded_topk_mask"))
    ]
    return pytest.mark.parametrize(("name", "dtype"), pairs)


def randn(*shape, dtype=torch.float64):
    """Drawn on the CPU, so that a seed gives the same numbers on every device."""
    return torch.randn(shape, dtype=dtype, device="cpu").to(torch.get_default_device())


def gaussian_matrix(*shape, dtype=torch.float64):
    A = randn(*shape, dtype=dtype)
    return A / torch.linalg.vector_norm(A, dim=-2, keepdim=True)


def overcomplete_dct(m, n_atoms, dtype=torch.float64):
    angles = torch.outer(torch.arange(m, dtype=torch.float64) + 0.5, torch.arange(n_atoms)) * math.pi
    A = torch.cos(angles / n_atoms)
    return (A / A.norm(dim=0)).to(dtype)


def random_mask(batch, n_atoms, k):
    return randn(*batch, n_atoms).argsort(-1) < k


def measure(A, batch, k, noise=0.05):
    """Noisy measurements of k-sparse signals."""
    m, n_atoms = A.shape[-2:]
    x = randn(*batch, n_atoms, dtype=A.dtype) * random_mask(batch, n_atoms, k)
    return times(A, x) + noise * randn(*batch, m, dtype=A.dtype)


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def widen(tensor):
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def _soft_topk_mask(scores, k, *, tau, hard=False):
    return reference.softsort(scores, k, tau=tau, hard=hard).sum(-2)


def _softsort_apply(scores, values, k=None, *, tau):
    return reference.softsort(scores, k, tau=tau).to(values.dtype) @ values


def _masked_lstsq(A, y, mask, *, ridge=0.0, max_support=None):
    C = A * mask[..., None, :]
    if ridge == 0:
        return mask * times(torch.linalg.pinv(C), y)
    return mask * times(torch.linalg.inv(C.mH @ C + ridge * torch.eye(A.shape[-1], dtype=A.dtype)) @ C.mH, y)


def _projected_lstsq(A, y, rows):
    rows = rows.to(A.dtype)
    return times(rows.mT, times(torch.linalg.pinv(A @ rows.mT), y))


def _soft_pursuit(name, A, y, k, *, tau, weights, n_iter, ridge, x0=None, step=None):
    """The docstrings' formulas, with dense matrices."""

    def select(quantity, count):
        return _soft_topk_mask((weights * quantity).abs(), count, tau=tau)

    def fit(mask, guess):
        return guess + _masked_lstsq(A, y - times(A, guess), mask, ridge=ridge)

    x, q = torch.zeros_like(times(A.mH, y)) + (0 if x0 is None else x0), 0
    added = 2 * k if name == "soft_cosamp" else k
    added = added if k + added <= A.shape[-2] else max((A.shape[-2] - k) // 2, 1)
    for _ in range(n_iter):
        gradient = times(A.mH, y - times(A, x))
        if name == "soft_htp":
            u = x + gradient * (1 / A.abs().square().sum(-2).mean() if step is None else step)
        else:
            u = fit(q + select(gradient, added), x)
        q = select(u, k)
        x = q * u if name == "soft_cosamp" else fit(q, q * u)
    return x


def normalizing(solver):
    """A solver of the reference with the package's `normalize`: it runs on a copy of A with unit columns."""

    def solve(A, y, k, *, normalize=None, **options):
        if not (options.get("step") is None if normalize is None else normalize):
            return solver(A, y, k, **options)
        seen = options.get("observed")
        lengths = torch.linalg.vector_norm(A if seen is None else A * seen[..., None], dim=-2)
        lengths = torch.where(lengths == 0, 1, lengths)
        if options.get("x0") is not None:
            options["x0"] = options["x0"] * lengths
        found = solver(A / lengths[..., None, :], y, k, **options)
        units = lengths[..., None, :] if solver is reference.somp else lengths
        if isinstance(found, torch.Tensor):
            return found / (units[..., None, :] if options.get("return_path") else units)
        return found._replace(solution=found.solution / units, path=found.path / units[..., None, :])

    return solve


DEFINITIONS = {
    **{name: normalizing(getattr(reference, name)) for name in ("somp", "mp", *HARD_PURSUITS)},
    **{name: normalizing(functools.partial(_soft_pursuit, name)) for name in SOFT_PURSUITS},
    "softsort": reference.softsort,
    "soft_topk_mask": _soft_topk_mask,
    "softsort_apply": _softsort_apply,
    "bounded_topk_mask": reference.bounded_topk_mask,
    "masked_lstsq": _masked_lstsq,
    "projected_lstsq": _projected_lstsq,
    "omp": normalizing(reference.pomp),
    "iht": normalizing(reference.piht),
    "soft_omp": normalizing(reference.soft_omp),
    "soft_iht": normalizing(reference.soft_iht),
}


@dataclasses.dataclass(frozen=True)
class Call:
    """A function with its arguments. Calling it with keywords replaces some of them."""

    name: str
    function: Callable
    arguments: dict

    def __call__(self, **changes):
        return self.function(**(self.arguments | changes))

    def __getitem__(self, key):
        return self.arguments[key]

    @property
    def signal(self):
        """The argument that always carries the batch."""
        return "scores" if "scores" in self.arguments else "y"

    @property
    def tensors(self):
        return {key: value for key, value in self.arguments.items() if isinstance(value, torch.Tensor)}

    @property
    def differentiable(self):
        fixed = ("weights",) if self.name in (*HARD_SOLVERS, "mp") else ()
        if self.name in ("somp", *HARD_PURSUITS):  # the last fit forgets how its atoms were found
            fixed = ("weights", "x0")
        return {key: t for key, t in self.tensors.items() if t.dtype != torch.bool and key not in fixed}

    def replace(self, **changes):
        return dataclasses.replace(self, arguments=self.arguments | changes)

    def through(self, function):
        return dataclasses.replace(self, function=function)

    def map(self, convert):
        return self.replace(**{key: convert(tensor) for key, tensor in self.tensors.items()})

    def exact(self):
        """The same call to the reference, in double precision."""
        return self.map(widen).through(DEFINITIONS[self.name])

    def tracked(self):
        """The same call on fresh leaves that require gradients."""
        return self.replace(**{key: t.detach().requires_grad_() for key, t in self.differentiable.items()})

    def positional(self, *tensors):
        """The function of the differentiable arguments alone."""
        return self(**dict(zip(self.differentiable, tensors, strict=True)))

    def gradients(self, output, cotangent, retain_graph=False):
        """For the output of a tracked call."""
        leaves = self.differentiable
        grads = torch.autograd.grad(
            output,
            list(leaves.values()),
            cotangent.to(output.dtype),
            retain_graph=retain_graph,
            materialize_grads=True,
        )
        return dict(zip(leaves, grads, strict=True))

    def run(self, cotangent=None):
        """The output and the gradients, by name. Outputs of one shape and kind get the same cotangent."""
        call = self.tracked()
        output = call()
        cotangent = fixed_cotangent(output) if cotangent is None else cotangent
        return {"output": output.detach(), **call.gradients(output, cotangent)}


def fixed_cotangent(output):
    generator = torch.Generator().manual_seed(1)
    dtype = torch.complex64 if output.is_complex() else torch.float32
    return torch.randn(output.shape, dtype=dtype, generator=generator, device="cpu").to(output.device)


def sample(name, dtype=torch.float64, *, batch=(2,), m=8, N=11, k=3, tau=0.3, n_iter=2, A=None, **options):
    """A well-conditioned call with every optional tensor given. `options` replace or add arguments."""
    function, _, variant = name.partition("-")
    real = dtype.to_real()
    if function in SELECTIONS:
        arguments = {"scores": randn(*batch, N, dtype=real), "k": k}
        if function == "softsort_apply":
            arguments["values"] = randn(*batch, N, 2, dtype=dtype)
        if function == "bounded_topk_mask":  # rounds to k, and may be nudged even where k is N
            arguments["k"] = torch.tensor(k - 0.25, dtype=real)
    else:
        A = gaussian_matrix(m, N, dtype=dtype) if A is None else A
        m, N = A.shape[-2:]
        arguments = {"A": A, "y": measure(A, batch, k)}
    if function == "masked_lstsq":
        arguments["mask"] = random_mask(batch, N, k)
        if variant == "ridge":
            arguments |= {"mask": randn(*batch, N, dtype=real).sigmoid(), "ridge": 0.25}
    if function == "projected_lstsq":
        arguments["rows"] = randn(*batch, k, N, dtype=dtype)
    if function == "somp":
        arguments["y"] = measure(A.unsqueeze(-3), (*batch, 2), k)
    if function in HARD_PURSUITS + SOFT_PURSUITS:
        arguments |= {"n_iter": n_iter} | ({"ridge": 0.01} if function in SOFT_PURSUITS else {})
    if function.endswith("htp"):
        arguments["x0"] = 0.1 * randn(*batch, N, dtype=dtype)
    if function in SOLVERS + RELATIVES:
        signs = torch.arange(N) % 3 * 2 - 1
        arguments |= {"k": k, "weights": signs.sign() * (1 + 0.2 * randn(N, dtype=real).tanh())}
    if function.endswith("iht"):
        arguments |= {"n_iter": n_iter, "x0": 0.1 * randn(*batch, N, dtype=dtype)}
        if variant != "normalized":
            arguments["step"] = torch.tensor(2 / (1 + math.sqrt(N / m)) ** 2, dtype=real)
    if function in SOFT + SOFT_PURSUITS:
        arguments["tau"] = torch.as_tensor(tau, dtype=real)
    return Call(function, getattr(greedy_ops, function), arguments | options)


def _net_solver_call(name, dtype, **options):
    if name == "OMPNet":
        return sample("soft_omp", dtype, **options)
    return sample("soft_iht", dtype, x0=None, **options).replace(step=0.4)


def _net_of(name, call, **options):
    if name == "IHTNet":
        options |= {"n_layers": call["n_iter"], "step": call["step"]}
    return getattr(nn, name)(call["A"], call["k"], tau=call["tau"], weights=call["weights"], **options)


def build_net(name, **options):
    """A net, and measurements for it."""
    call = _net_solver_call(name, torch.float64)
    return _net_of(name, call, **options), call["y"]


def sample_net(name, dtype=torch.float64, **options):
    """A call that runs a net on its tensors, and whose reference is the paper's solver."""
    call = _net_solver_call(name, dtype, **options)
    net = _net_of(name, call)

    def run(A, y, weights, tau, **_):
        state = net.to(A.device).state_dict() | {"A": A, "weights": weights, "base_tau": tau}
        return torch.func.functional_call(net, state, y)

    return call.through(run)


def ridge_solution(A, y, mask, ridge):
    """`masked_lstsq` with a real mask, by Householder QR of the stacked system."""
    columns = A * mask.unsqueeze(-2)
    damping = (ridge**0.5 * torch.eye(A.shape[-1], dtype=A.dtype)).expand(len(y), -1, -1)
    target = torch.nn.functional.pad(y, (0, A.shape[-1])).unsqueeze(-1)
    Q, R = torch.linalg.qr(torch.cat([columns, damping], -2))
    return mask * torch.linalg.solve_triangular(R, Q.mH @ target, upper=True).squeeze(-1)


def tolerance(dtype, key="output"):
    """Relative to the largest entry. A gradient passes through the computation twice, and gets ten times."""
    return (1e-12 if dtype.to_real() == torch.float64 else 1e-5) * (1 if key == "output" else 10)


def assert_close(actual, expected, tol=None, *, key="output", floor=0.0):
    """The largest error is within `tol` of the largest expected entry, or of `floor`. NaN fails."""
    assert actual.shape == expected.shape, f"{key}: shape {tuple(actual.shape)}, not {tuple(expected.shape)}"
    if expected.numel():
        tol = tolerance(actual.dtype, key) if tol is None else tol
        error, scale = (widen(actual) - expected).abs().max().item(), max(expected.abs().max().item(), floor)
        assert error <= tol * scale, f"{key}: error {error:.2e} on a scale of {scale:.2e}, over {tol:.0e}"


def assert_all_close(actual, expected, tol=None):
    """For results of `Call.run`. A gradient may cancel to nothing, so its scale is at least 1."""
    assert actual.keys() == expected.keys()
    for key in expected:
        assert_close(actual[key], expected[key], tol, key=key, floor=0.0 if key == "output" else 1.0)


def assert_matches_reference(call):
    assert_all_close(call.run(), call.exact().run())


def assert_matches_definition(call):
    """For edge cases and per-layer parameters, which the paper and so the reference leave open."""
    with greedy_ops.use_backend("torch"):
        expected = call.run()
    assert_all_close(call.run(), expected)


def assert_finite(results):
    assert not [key for key, tensor in results.items() if not tensor.isfinite().all()]


def assert_backward_stable(call, *, least_judged=0.9):
    """Values and gradients match the reference, to within what moving the inputs by 32 eps does to it.

    This is the yardstick where a small tau or coherent atoms amplify rounding. A signal sits on a near-tie,
    and is not judged, if such a move changes its result by 0.1 % or its gradient by 1 %. At least the
    share `least_judged` of the batch must remain.
    """
    dtype = call[call.signal].dtype
    exact = call.exact()

    def nudged_by(size):
        inputs = exact.differentiable.items()
        return exact.replace(**{key: t * (1 + size * randn(*t.shape)) for key, t in inputs}).tracked()

    # Two directions, since a signal near a tie can by chance be deaf to one and to its opposite.
    calls = [nudged_by(size * torch.finfo(dtype).eps) for size in (0, 32, 32)]
    outputs = [each() for each in calls]
    call = call.tracked()
    output = call()
    assert output.shape == outputs[0].shape

    def per_signal(tensor):
        return tensor.detach().abs().flatten(call[call.signal].ndim - 1).amax(-1)

    def spread_of(centre, up, down):
        return per_signal(up - centre).maximum(per_signal(down - centre))

    def reference_gradients(cotangent):
        return [each.gradients(out, cotangent, True) for each, out in zip(calls, outputs, strict=True)]

    cotangent = fixed_cotangent(output)
    gradients = reference_gradients(cotangent)
    slopes = [each[call.signal] for each in gradients]
    scale, spread = per_signal(outputs[0]), spread_of(*outputs)
    judged = (spread <= 1e-3 * scale) & (spread_of(*slopes) <= 1e-2 * per_signal(slopes[0]).clamp(min=1))
    assert judged.double().mean() >= least_judged, "too many near-ties for this test to mean anything"
    excess = per_signal(output - outputs[0]) / (tolerance(dtype) * scale + spread).clamp(min=1e-300)
    assert (excess[judged] <= 1).all(), f"output: {excess[judged].max():.1f} times the allowed error"

    if not judged.all():
        cotangent = cotangent * judged.reshape(judged.shape + (1,) * (output.ndim - judged.ndim))
        gradients = reference_gradients(cotangent)
    expected, *nudged = gradients
    for key, grad in call.gradients(output, cotangent).items():
        spread = max((other[key] - expected[key]).abs().max().item() for other in nudged)
        scale = max(expected[key].abs().max().item(), 1.0)
        assert_close(grad, expected[key], tolerance(dtype, key) + spread / scale, key=key, floor=1.0)


def run_python(source, *, timeout=120, **variables):
    """Runs a script in a fresh interpreter, and returns what it printed. A variable of None is unset."""
    environment = {key: value for key, value in (os.environ | variables).items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(source)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
