"""DictionaryNet beside its rivals in the demo's setting, over three seeds: the table of training.md."""

import argparse
import statistics
from pathlib import Path

import torch
from torch import Tensor

from bench.harness.timing import thread_count
from bench.report import tables
from greedy_ops import nn, training
from greedy_ops._base.progress import progress_bar
from greedy_ops.cli.paper._blocks import PIXELS, BlockCamera, blocks_of, picture_of, psnr, training_blocks
from greedy_ops.pictures import sample_picture

MEASUREMENTS = 20
SEEDS = range(3)
PHOTOGRAPHS = ("camera", "coffee", "chelsea", "coins")
LINEAR = "linear map"


class ThroughHardOMP(nn.DictionaryNet):
    """No gradient reaches the selection, and so none reaches the weights or the temperature."""

    def _code(self, z: Tensor, *, hard: bool = True) -> Tensor:
        return super()._code(z, hard=True)


class Perceptron(nn.DictionaryNet):
    """A hidden layer of ReLUs in place of Soft-OMP, on the same parameters: the weights act as its biases."""

    THRESHOLD = 0.3  # A unit starts active for the inputs whose cosine with its atom is above this.

    def _code(self, z: Tensor, *, hard: bool = False) -> Tensor:
        scores = torch.nn.functional.normalize(z, dim=-1) @ self.projection @ self.atoms
        return z.norm(dim=-1, keepdim=True) * (scores + self.weights - 1 - self.THRESHOLD).relu()


NETS = {
    LINEAR: nn.DictionaryNet,  # untrained
    "`DictionaryNet`": nn.DictionaryNet,
    "the same through hard `omp`": ThroughHardOMP,
    "an MLP of equal size": Perceptron,
}


def decibels(name: str, seed: int) -> list[float]:
    """Trains one net on "astronaut", and returns its PSNR on each of the other photographs."""
    torch.manual_seed(seed)
    camera, blocks = BlockCamera(MEASUREMENTS, seed), training_blocks(sample_picture("astronaut"))
    net, epochs = NETS[name](MEASUREMENTS, PIXELS), 0 if name == LINEAR else None
    training.fit(net, camera.measure(blocks), blocks, epochs=epochs, seed=seed, progress=False)
    with torch.no_grad():
        return [
            psnr(picture_of(net(camera.measure(blocks_of(original))), *original.shape).clamp(0, 1), original)
            for original in map(sample_picture, PHOTOGRAPHS)
        ]


def table(results: dict[str, Tensor]) -> str:
    """`results` holds each net's PSNR by seed and photograph."""
    lines = [[LINEAR, *[f"{mean:.2f}" for mean in results[LINEAR].mean(0).tolist()]]]
    for name in list(NETS)[1:]:
        gains = (results[name] - results[LINEAR]).T.tolist()
        cells = [f"{statistics.mean(each):+.2f} ({min(each):.2f} to {max(each):.2f})" for each in gains]
        lines.append([name, *cells])
    return tables.markdown(["PSNR in dB", *PHOTOGRAPHS], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.learned_nets", description=__doc__)
    parser.add_argument("--docs", type=Path, default=Path("docs"), help="the folder of training.md")
    arguments = parser.parse_args()
    with thread_count(1):
        results = {
            name: torch.tensor([decibels(name, seed) for seed in SEEDS])
            for name in progress_bar(iterable=NETS, unit="net", shown=True)
        }
    print(block := table(results))
    tables.replace_blocks(arguments.docs / "training.md", {"photographs": block})


if __name__ == "__main__":
    main()
