"""Shrink one layer's cache of keys and values by attention matching, and compare with keeping the top keys.

Each head keeps the k keys whose weighted columns of exp(q k) best give the softmax's denominators. That is
non-negative OMP on a tall matrix, and the weights become biases of the logits. It needs the `transformers`
extra, and downloads the model on first use.

    python examples/compact_cache.py [--layer 5] [-k 200] [--device cuda]
"""

import argparse
from pydoc_data.topics import topics

import torch
from torch import Tensor

from greedy_ops import omp

CACHED, QUERIES = 1024, 8192  # tokens


@torch.no_grad()
def read(name: str, layer: int, device: str) -> tuple[Tensor, Tensor]:
    """The logits (heads, QUERIES, CACHED) of later tokens for the start of a text, and the start's values."""
    from transformers import AutoModel, AutoTokenizer

    model, seen = AutoModel.from_pretrained(name).to(device).eval(), []
    model.h = model.h[: layer + 1]
    model.h[layer].attn.c_attn.register_forward_hook(lambda _module, _inputs, output: seen.append(output[0]))
    text = " ".join(" ".join(topics.values()).split())
    tokens = AutoTokenizer.from_pretrained(name)(text, verbose=False, return_tensors="pt").input_ids
    for window in tokens[:, : CACHED + QUERIES].to(device).split(CACHED, 1):
        model(window, use_cache=False)
    queries, keys, values = torch.cat(seen).unflatten(1, (3, model.config.n_head, -1)).permute(1, 2, 0, 3)
    return queries[:, CACHED:] @ keys[:, :CACHED].mT / keys.shape[-1] ** 0.5, values[:, :CACHED]


def compare(logits: Tensor, values: Tensor, k: int) -> dict[str, float]:
    """Each method's relative error of the attention output. Half of the queries are held out to judge it."""
    known, held_out = logits[:, ::2], logits[:, 1::2]
    A = (known - known.amax(-1, keepdim=True)).exp()
    matched = omp(A, A.sum(-1), k, positive=True, full_output=True)
    assert matched.support is not None and matched.values is not None
    top = known.softmax(-1).sum(1).topk(k).indices

    def attention(logits: Tensor, keys: Tensor, weights: Tensor) -> Tensor:
        return (logits.take_along_dim(keys.unsqueeze(1), -1) + weights.log().unsqueeze(1)).softmax(-1)

    exact, errors = held_out.softmax(-1) @ values, {}
    methods = {
        "top k keys": (top, torch.ones_like(matched.values)),
        "OMP's keys": (matched.support, matched.values),
    }
    for method, (keys, weights) in methods.items():
        own = values.take_along_dim(keys.unsqueeze(-1), 1)
        # The values can also be fitted anew, so that the kept keys stand in for the others.
        shares = attention(known, keys, weights).double()
        damped = shares.mT @ shares + 1e-3 * torch.eye(k, device=logits.device)
        refitted = own + torch.linalg.solve(
            damped, shares.mT @ (known.softmax(-1) @ values - shares @ own.double())
        )
        for label, kept in ((method, own), (f"{method}, values refitted", refitted.float())):
            errors[label] = float((attention(held_out, keys, weights) @ kept - exact).norm() / exact.norm())
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", default="openai-community/gpt2", help="a model of GPT-2's family")
    parser.add_argument("--layer", type=int, default=5)
    parser.add_argument("-k", type=int, default=200, help=f"how many of each head's {CACHED} keys to keep")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    print(f"The error of the attention output, with {args.k} of {CACHED} keys in each head:")
    for method, error in compare(*read(args.model, args.layer, args.device), args.k).items():
        print(f"  {method:<30}{error:.3f}")


if __name__ == "__main__":
    main()
