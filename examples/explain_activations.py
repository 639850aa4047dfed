"""Explain a language model's activations as sums of a few learned atoms, and show what some atoms fire on.

It needs the `transformers` extra, and downloads the model on first use. The default text is the manual that
ships with Python. The atoms come from `learn_dictionary`, or with --autoencoder from Adam, through `mp`.

    python examples/explain_activations.py [TEXT_FILE] [--autoencoder] [--device cuda] [--atoms 2048] [-k 16]
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize
from torch.utils.data import DataLoader, TensorDataset
from tqdm.auto import tqdm

from greedy_ops import learn_dictionary, mp, omp

WINDOW = 128  # tokens that the model reads together
HELD_OUT = 6  # one window in this many
EPOCHS = 5
ATOMS_SHOWN, TOKENS_SHOWN, CONTEXT = 8, 4, 7


def pythons_manual() -> str:
    """Each paragraph once, since a repeated one would be both learned from and held out."""
    paragraphs = dict.fromkeys(part for topic in topics.values() for part in topic.split("\n\n"))
    return "\n".join(" ".join(paragraph.split()) for paragraph in paragraphs)


@torch.no_grad()
def activations(model: Any, windows: Tensor, layer: int, marker: int) -> Tensor:
    """The residual stream after `layer` blocks, (windows, WINDOW, m), on the model's device.

    The first position's is far larger than any other, whatever its token, so `marker` takes that place.
    """
    marked = torch.nn.functional.pad(windows, (1, 0), value=marker).to(model.device)
    batches = tqdm(marked.split(8), desc="read", unit="batch", disable=None)
    return torch.cat([model(each, output_hidden_states=True).hidden_states[layer][:, 1:] for each in batches])


def train_autoencoder(loader: DataLoader, start: Tensor, k: int) -> Tensor:
    """The atoms (m, N) of a matching-pursuit autoencoder, whose encoder is `mp` on the decoder's own atoms.

    They start from the rows of `start`. `mp` treats them as of unit length, so Adam needs no constraint.
    """
    decoder = torch.nn.Parameter(normalize(start))
    steps, lr = EPOCHS * len(loader), 0.25 / start.shape[1] ** 0.5  # a quarter of an atom's typical entry
    optimizer = torch.optim.Adam([decoder], lr)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    batches = (y for _ in range(EPOCHS) for (y,) in loader)
    for y in tqdm(batches, total=steps, desc="train", unit="batch", disable=None):
        codes = mp(decoder.T, y, k, positive=True, full_output=True)
        assert codes.support is not None
        fits = embedding_bag(codes.support, decoder, per_sample_weights=codes.values, mode="sum")
        optimizer.zero_grad()
        ((fits - y).square().sum() / y.square().sum()).backward()
        optimizer.step()
        schedule.step()
    return normalize(decoder.detach()).T


def explain(
    states: Tensor,
    windows: Tensor,
    decode: Callable[[Tensor], object],
    n_atoms: int,
    k: int,
    autoencoder: bool = False,
) -> None:
    """Learns from most windows, and reports on the others."""
    held = torch.arange(len(windows)) % HELD_OUT == 1
    training, test = states[~held].flatten(0, 1).float(), states[held].flatten(0, 1).float()
    mean = training.mean(0)
    training, test = training - mean, test - mean

    # Any loader will do, such as one that reads activations from a disk or computes them as it goes.
    loader = DataLoader(TensorDataset(training), batch_size=512, shuffle=True)
    if autoencoder:
        atoms = train_autoencoder(loader, training[torch.randperm(len(training))[:n_atoms]], k)
        codes = mp(atoms, test, k, positive=True, full_output=True)
    else:
        atoms = learn_dictionary(loader, n_atoms, k, epochs=EPOCHS)
        codes = omp(atoms, test, k, full_output=True)
    explained = 1 - codes.residual_norm.square().sum() / (test - test.mean(0)).square().sum()
    print(f"Learned {n_atoms} atoms from {len(training)} tokens.")
    print(f"With {k} a token they explain {explained:.3f} of the variance of {len(test)} held-out tokens.")
    show_atoms(codes.solution.cpu(), windows[held], decode)


def show_atoms(x: Tensor, windows: Tensor, decode: Callable[[Tensor], object]) -> None:
    """Prints the strongest tokens of some atoms, from the busiest atom to one at a tenth of the way down."""
    x = x * x.pow(3).sum(0).sign()  # An atom's sign is arbitrary, so take that of its largest coefficients.
    ranked = x.square().sum(0).argsort(descending=True)
    for atom in ranked[:: max(len(ranked) // (10 * ATOMS_SHOWN), 1)][:ATOMS_SHOWN].tolist():
        print(f"\natom {atom}, taken by {int(x[:, atom].count_nonzero())} tokens")
        values, places = x[:, atom].topk(TOKENS_SHOWN)
        for value, place in zip(values[values > 0].tolist(), places.tolist(), strict=False):
            window, at = windows[place // WINDOW], place % WINDOW
            before, token = decode(window[max(at - CONTEXT, 0) : at]), decode(window[at : at + 1])
            print(f"  {value:6.1f}  {f'{before}[{token}]'!r}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", nargs="?", type=Path, help="a file of UTF-8 text")
    parser.add_argument(
        "--model", default="openai-community/gpt2", help="a name on Hugging Face, or a folder"
    )
    parser.add_argument("--layer", type=int, default=6, help="the number of blocks to run (default 6)")
    parser.add_argument("--tokens", type=int, default=24576, help="the most tokens to read (default 24576)")
    parser.add_argument("--atoms", type=int, help="by default 2048, or fewer for a short text")
    parser.add_argument("-k", type=int, default=16, help="the atoms that a token takes (default 16)")
    parser.add_argument("--autoencoder", action="store_true", help="train through matching pursuit, by Adam")
    parser.add_argument("--device", default="cpu", help="such as cuda (default cpu)")
    options = parser.parse_args()
    try:
        import transformers
    except ImportError:
        parser.error('this needs the package transformers: pip install ".[transformers]"')
    transformers.logging.set_verbosity_error()
    try:
        torch.zeros(1, device=options.device)
        text = pythons_manual() if options.text is None else options.text.read_text(encoding="utf-8-sig")
        config = transformers.AutoConfig.from_pretrained(options.model)
        tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    except (OSError, ValueError, RuntimeError, AssertionError) as error:
        parser.error(str(error).splitlines()[0])

    tokens = torch.tensor(tokenizer(text, add_special_tokens=False).input_ids[: max(options.tokens, 0)])
    if len(tokens) < 2 * WINDOW:
        parser.error(f"at least {2 * WINDOW} tokens are needed, got {len(tokens)}")
    windows = tokens[: len(tokens) // WINDOW * WINDOW].view(-1, WINDOW)
    n_atoms = min(2048, len(tokens) // 8) if options.atoms is None else options.atoms
    if not 1 <= options.k <= min(n_atoms, config.hidden_size) or 2 * n_atoms > windows.numel():
        parser.error(f"-k must be in 1..--atoms, and --atoms at most half of the {windows.numel()} tokens")
    if not 0 <= options.layer <= config.num_hidden_layers:
        parser.error(f"--layer must be in 0..{config.num_hidden_layers}")

    config.num_hidden_layers = options.layer + 1  # The output of the last block would be normalised.
    model = transformers.AutoModel.from_pretrained(options.model, config=config).to(options.device).eval()
    torch.manual_seed(0)
    states = activations(model, windows, options.layer, tokenizer.bos_token_id or tokenizer.eos_token_id or 0)
    explain(states, windows, tokenizer.decode, n_atoms, options.k, options.autoencoder)


if __name__ == "__main__":
    main()
