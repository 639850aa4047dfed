"""Learn a dictionary from one noisy photograph, denoise it, and fill in a copy that lacks half its pixels.

Noise is added to the image, so that the results can be measured against it. The default ships with
scikit-image: "camera" (CC0, by Lav Varshney).

    python examples/restore_photograph.py [IMAGE] [--sigma 25] [--output restored.png]
"""

import argparse
import math
from collections.abc import Callable

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import embedding_bag, fold, pad

from greedy_ops import Result, learn_dictionary, omp, problems
from greedy_ops.pictures import prepare_figure, read_picture, sample_picture

SIDE, N_ATOMS, K = 8, 256, 16
PATCHES_AT_ONCE = 60_000


def read_grey(path: str | None, longest: int) -> Tensor:
    """The image's brightness, from 0 to 255."""
    return 255 * (sample_picture("camera", longest) if path is None else read_picture(path, longest))


def windows(picture: Tensor) -> Tensor:
    """A view of all overlapping patches, as (rows, columns, SIDE, SIDE)."""
    return picture.unfold(0, SIDE, 1).unfold(1, SIDE, 1)


def add_up(picture: Tensor, atoms: Tensor, code: Callable[[Tensor], Result]) -> tuple[Tensor, Tensor]:
    """Fits each patch less its mean. Returns the sum and the number of the fits that cover each pixel."""
    total, patches = torch.zeros_like(picture), windows(picture)
    step = max(PATCHES_AT_ONCE // patches.shape[1], 1)
    for top in range(0, len(patches), step):
        y = patches[top : top + step].reshape(-1, SIDE * SIDE)
        means = y.nanmean(1, keepdim=True)
        x = code(y - means)
        assert x.support is not None  # as it is for every hard solver
        fits = embedding_bag(x.support, atoms.T.contiguous(), per_sample_weights=x.values, mode="sum") + means
        strip = total[top : top + step + SIDE - 1]
        strip += fold(fits.T, strip.shape, SIDE)[0]
    return total, windows(pad(torch.ones(patches.shape[:2]), [SIDE - 1] * 4)).sum((2, 3))


def learn(noisy: Tensor, tol: float) -> Tensor:
    patches = windows(noisy)
    chosen = torch.randperm(patches.shape[0] * patches.shape[1])[:PATCHES_AT_ONCE]
    y = patches[chosen // patches.shape[1], chosen % patches.shape[1]].flatten(1)
    return learn_dictionary(y - y.mean(1, keepdim=True), N_ATOMS, K, tol=tol)


def denoise(noisy: Tensor, atoms: Tensor, tol: float, sigma: float) -> Tensor:
    """Elad and Aharon's method: the mean of the fits and the noisy picture, which weighs 30 / sigma."""
    total, count = add_up(noisy, atoms, lambda y: omp(atoms, y, K, tol=tol, full_output=True))
    return (total + 30 / sigma * noisy) / (count + 30 / sigma)


def fill_in(holed: Tensor, atoms: Tensor) -> Tensor:
    """Missing pixels are NaN. A constant atom corrects the mean of those that a patch has."""
    atoms = pad(atoms, (1, 0), value=1 / SIDE)

    def code(y: Tensor) -> Result:
        return omp(atoms, y, 8, tol=20.0, observed=~y.isnan(), rule="residual", full_output=True)

    total, count = add_up(holed, atoms, code)
    return torch.where(holed.isnan(), total / count, holed)


def psnr(picture: Tensor, clean: Tensor) -> float:
    return 10 * (255**2 / (picture - clean).square().mean()).log10().item()


def mosaic(atoms: Tensor) -> Tensor:
    """The atoms as tiles, each at full contrast, from the smoothest to the roughest."""
    tiles, count = (atoms / atoms.abs().amax(0)).T.reshape(-1, SIDE, SIDE), math.isqrt(N_ATOMS)
    roughness = (
        tiles.diff(dim=1).square().sum((1, 2)) + tiles.diff(dim=2).square().sum((1, 2))
    ) / tiles.square().sum((1, 2))
    tiles = pad(127.5 * (1 + tiles[roughness.argsort()]), (0, 1, 0, 1), value=255)
    return tiles.view(count, count, SIDE + 1, SIDE + 1).transpose(1, 2).reshape(count * (SIDE + 1), -1)


def draw(panels: dict[str, Tensor], path: str) -> None:
    figure = Figure(figsize=(12, 8.6), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=255)
        axes.set_title(title, fontsize=14)
        axes.set_axis_off()
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?", help="any file that Pillow reads; colour becomes grey")
    parser.add_argument("--sigma", type=float, default=25.0, help="the noise to add, where white is 255")
    parser.add_argument("--size", type=int, default=768, help="shrink a longer side to this (default 768)")
    parser.add_argument("--output", default="restored.png", help="the figure to write (default restored.png)")
    options = parser.parse_args()
    if not 0 < options.sigma < math.inf or options.size < 1:
        parser.error("--sigma and --size must be above 0")
    try:
        clean = read_grey(options.image, options.size)
        if math.prod(max(side - SIDE + 1, 0) for side in clean.shape) < N_ATOMS:
            raise ValueError(
                f"an image of {clean.shape[1]} x {clean.shape[0]} pixels has fewer than {N_ATOMS} patches"
            )
        prepare_figure(options.output, options.image)
    except (OSError, ValueError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")

    torch.manual_seed(0)
    sigma, tol = options.sigma, 1.15 * SIDE * options.sigma  # a little over the norm of a patch's noise
    noisy = clean + sigma * torch.randn_like(clean)
    holed = torch.where(torch.rand_like(clean) < 0.5, clean, torch.nan)
    atoms = learn(noisy, tol)
    cosines = problems.overcomplete_dct((SIDE, SIDE), N_ATOMS)

    def scored(title: str, picture: Tensor) -> dict[str, Tensor]:
        print(title := f"{title}: {psnr(picture, clean):.2f} dB")
        return {title: picture}

    panels = scored(f"Noisy, sigma = {sigma:g}", noisy)
    panels |= scored("Denoised with cosines", denoise(noisy, cosines, tol, sigma))
    panels |= scored("Denoised with learned atoms", denoise(noisy, atoms, tol, sigma))
    panels |= {"Atoms learned from the noisy picture": mosaic(atoms)}
    panels |= scored("Half the pixels missing", holed.nan_to_num())
    panels |= scored("Filled in with learned atoms", fill_in(holed, atoms))
    draw(panels, options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
