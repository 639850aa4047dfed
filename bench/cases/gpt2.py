"""Real data: GPT-2's token embeddings, and its activations and attention on Python's manual.

The model is downloaded on first use. The activations take half a minute of two cores, so they are kept in
the user's cache folder.
"""

import contextlib
import functools
import importlib
import os
import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any
from unittest import mock

import pytest
import torch
from torch import Tensor

MODEL = "openai-community/gpt2"
LAYER = 6  # of 12
WINDOW = 128  # tokens that the model reads together
TOKENS = 24576


def _transformers() -> Any:
    """transformers needs the package `kernels`, which our folder of that name hides in the project's root."""
    root = Path(__file__).resolve().parents[2]
    with mock.patch.object(sys, "path", [entry for entry in sys.path if Path(entry).resolve() != root]):
        with contextlib.suppress(ImportError):  # Older versions do without it.
            importlib.import_module("kernels")
        return pytest.importorskip("transformers")


def _model() -> Any:
    """GPT-2, cut off where `LAYER` blocks have run."""
    try:
        model = _transformers().AutoModel.from_pretrained(MODEL)
    except OSError:
        pytest.skip(f"{MODEL} cannot be downloaded")
    model.h, model.ln_f = model.h[:LAYER], torch.nn.Identity()
    return model.eval()


@functools.cache
def embeddings() -> Tensor:
    """The token embeddings, (50257, 768), as the model holds them."""
    return _model().wte.weight.detach()


def _tokens() -> tuple[Tensor, int]:
    """The text, and the token that marks a start."""
    # The topics repeat one another. A repeated paragraph would put the same rows on both sides of a split.
    paragraphs = dict.fromkeys(part for topic in topics.values() for part in topic.split("\n\n"))
    text = "\n".join(" ".join(paragraph.split()) for paragraph in paragraphs)
    tokenizer = _transformers().AutoTokenizer.from_pretrained(MODEL)
    return torch.tensor(tokenizer(text, verbose=False).input_ids[:TOKENS]), tokenizer.bos_token_id


@torch.no_grad()
def attention(n_queries: int, n_keys: int) -> Tensor:
    """exp(q k) less each row's maximum for the heads of block `LAYER`: (12, n_queries, n_keys).

    The keys are those of the start of the text, and the queries those of what follows.
    """
    model, seen = _model(), []
    model.h[-1].attn.c_attn.register_forward_hook(lambda _module, _inputs, output: seen.append(output[0]))
    for window in _tokens()[0][: n_keys + n_queries].split(n_keys):
        model(window.unsqueeze(0), use_cache=False)
    queries, keys, _ = torch.cat(seen).unflatten(1, (3, model.config.n_head, -1)).permute(1, 2, 0, 3)
    logits = queries[:, n_keys:] @ keys[:, :n_keys].mT / keys.shape[-1] ** 0.5
    return logits.sub_(logits.amax(-1, keepdim=True)).exp_()


@torch.no_grad()
def _compute_activations() -> Tensor:
    model, (tokens, marker) = _model(), _tokens()
    # The first position has an activation some 30 times as long as any other, so a marker takes that place.
    windows = torch.nn.functional.pad(tokens.view(-1, WINDOW), (1, 0), value=marker)
    states = [model(batch, use_cache=False).last_hidden_state[:, 1:] for batch in windows.split(8)]
    return torch.cat(states).flatten(0, 1)


@functools.cache
def activations() -> Tensor:
    """The residual stream after `LAYER` blocks, less its mean: (`TOKENS`, 768), in the order of the text."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "greedy-ops"
    python = f"{sys.version_info.major}.{sys.version_info.minor}"  # each has its own manual
    path = folder / f"gpt2-layer{LAYER}-window{WINDOW}-tokens{TOKENS}-python{python}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        torch.save(_compute_activations(), partial)
        partial.replace(path)
    states = torch.load(path).float()  # a copy for another machine may be in float16
    return states - states.mean(0)
