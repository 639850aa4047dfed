"""`torch.func`, beside the batched call and autograd."""

from dataclasses import replace

from bench.cases.transforms import Transformed
from bench.race import Race, Target, each

CASES = {
    1.5: [Transformed(200, 400, 15, 1024, "omp"), Transformed(1, 1024, 32, 1024, "soft_topk_mask")],
    2: [
        Transformed(64, 256, 10, 256, "soft_omp", "func.grad"),
        Transformed(1, 1024, 32, 1024, "soft_topk_mask", "vmap(grad)"),
    ],
}


@each(
    *[
        Race(case, replace(case, batched=True), Target(most, at_most=True))
        for most in CASES
        for case in CASES[most]
    ]
)
def test_transforms(run, race):
    run(race)
