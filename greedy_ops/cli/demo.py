"""Recover a photograph from compressed measurements of its blocks, with solvers and with trained nets.

OMP and IHT take the blocks to be sparse in the cosine basis. The others learn from another photograph:
OMP-Net the selection weights of that basis, Linear a least-squares map, and DictionaryNet a dictionary of its
own. Both photographs ship with scikit-image: "camera" (CC0, by Lav Varshney) is recovered, and "astronaut"
(NASA, public domain) is learned from.
"""

import argparse
import statistics
import timeit
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from greedy_ops import backends, iht, nn, omp, theory, training
from greedy_ops._base.arguments import check_count
from greedy_ops.cli.paper._blocks import PIXELS, BlockCamera, blocks_of, picture_of, psnr, training_blocks
from greedy_ops.cli.paper._figures import draw_photographs
from greedy_ops.pictures import prepare_figure, read_picture, sample_picture

_MOST_LEARNED_ATOMS = 3
_OUT = "out/demo.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--image", type=Path, metavar="FILE", help="your own picture to recover, in grey")
    for flag, default, about in (
        ("-m", 20, "measurements of each 8 x 8 block"),
        ("-k", 6, f"atoms in each block, at most {_MOST_LEARNED_ATOMS} for DictionaryNet"),
        ("--epochs", 10, "of each net's training"),
        ("--seed", 0, "of the measurements and training"),
    ):
        parser.add_argument(flag, type=int, default=default, help=f"{about} (default: {default})")
    parser.add_argument("-o", "--out", type=Path, default=_OUT, metavar="FILE", help=f"default: {_OUT}")


def run(args: argparse.Namespace) -> int:
    m = check_count("-m", args.m, PIXELS, "pixels in a block", least=2)
    k = check_count("-k", args.k, m, "m")
    check_count("--epochs", args.epochs, least=0)
    original = sample_picture("camera") if args.image is None else read_picture(args.image)
    prepare_figure(args.out, args.image)
    camera = BlockCamera(m, args.seed)
    y = camera.measure(blocks_of(original))
    caption = f"{m} measurements of each block of {PIXELS} pixels, {k} atoms"
    print(f"back end: {backends.resolve(backends.requested(), 'cpu')}, {torch.get_num_threads()} thread(s)")
    print(f"{original.shape[1]} x {original.shape[0]} photograph, {len(y)} blocks; {caption}", flush=True)

    astronaut = sample_picture("astronaut")
    x_train = training_blocks(astronaut)
    y_train = camera.measure(x_train)
    linear = (torch.linalg.pinv(y_train.double()) @ x_train.double()).float()
    dictionary_net = nn.DictionaryNet(m, PIXELS, k=min(k, _MOST_LEARNED_ATOMS))
    training.fit(dictionary_net, y_train, x_train, epochs=args.epochs, seed=args.seed)
    cosine_solvers: dict[str, Callable[[Tensor], Tensor]] = {
        "OMP": lambda y: omp(camera.A, y, k),
        "IHT": lambda y: iht(camera.A, y, k),
        "OMP-Net": _trained_omp_net(camera, blocks_of(astronaut), k, args),
    }
    pixel_solvers: dict[str, Callable[[Tensor], Tensor]] = {
        "Linear": lambda y: y @ linear,
        "DictionaryNet": dictionary_net,
    }
    pictures = {"Original": original.numpy()}
    print(f"{'solver':<13} {'signals/s':>12} {'PSNR':>9}")
    for name, solve in (cosine_solvers | pixel_solvers).items():
        x, seconds = _timed(solve, y)
        picture = picture_of(x @ camera.basis if name in cosine_solvers else x, *original.shape).clamp(0, 1)
        quality = psnr(picture, original)
        pictures[f"{name}, {quality:.1f} dB"] = picture.numpy()
        print(f"{name:<13} {len(y) / seconds:>12,.0f} {quality:>6.2f} dB")

    draw_photographs(pictures, caption, args.out)
    print(f"The picture is in {args.out}")
    return 0


def _trained_omp_net(camera: BlockCamera, blocks: Tensor, k: int, args: argparse.Namespace) -> nn.OMPNet:
    net, y, x = nn.OMPNet(camera.A, k), camera.measure(blocks), blocks @ camera.basis.T
    net.tau = theory.suggest_tau(net, y).tau
    training.fit(net, y, x, epochs=args.epochs, seed=args.seed)
    net.hard = True
    return net


@torch.no_grad()
def _timed(solve: Callable[[Tensor], Tensor], y: Tensor) -> tuple[Tensor, float]:
    """The solution, and the median time of three more calls."""
    return solve(y), statistics.median(timeit.repeat(lambda: solve(y), number=1, repeat=3))
