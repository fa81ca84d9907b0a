"""Fine-tune a pretrained encoder under a constraint, beside Adam with tuned dual ascent.

all-MiniLM-L6-v2, which is downloaded, learns which of six standard modules a line of Python comes
from, while the loss on the rarest of them is at most 0.6. Accuracy is on lines that were held out.
"""

import copy
import importlib
import inspect

import torch
from torch.nn.functional import cross_entropy
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from torchlcg.nn import ConstrainedLoss
from torchlcg.optim import LCG

from .measure import arguments, header, row

NAME = "sentence-transformers/all-MiniLM-L6-v2"
MODULES = "argparse", "tarfile", "difflib", "mailbox", "doctest", "ipaddress"
LINES, HELD_OUT, RARE_LINES = 330, 80, 80  # of each module; the first is the rare one
LIMIT, BATCH, LR, TOKENS = 0.6, 16, 3e-4, 14
LAYERS = 3  # the first of its six, to halve the time


def load():
    """Token ids and labels, to train on and to test."""
    tokenizer, parts = AutoTokenizer.from_pretrained(NAME), ([], [])
    for label, name in enumerate(MODULES):
        source = inspect.getsource(importlib.import_module(name))
        lines = sorted({line.strip() for line in source.splitlines() if len(line.strip()) > 35})
        chosen = [(lines[at], label) for at in torch.randperm(len(lines))[:LINES]]
        parts[0].extend(chosen[HELD_OUT : None if label else HELD_OUT + RARE_LINES])
        parts[1].extend(chosen[:HELD_OUT])
    options = {"padding": "max_length", "truncation": True, "max_length": TOKENS}
    return [
        (torch.tensor(tokenizer(list(texts), **options).input_ids), torch.tensor(labels))
        for texts, labels in (zip(*part, strict=True) for part in parts)
    ]


def scores(model, ids):
    return model(ids, attention_mask=ids > 0).logits


def dual_ascent(rate):
    multiplier = torch.zeros(())

    def lagrangian(loss, excess):
        nonlocal multiplier
        multiplier = (multiplier + rate * excess.detach()).relu()
        return loss + multiplier * excess

    return lagrangian


def train(model, criterion, ids, labels, steps):
    """With Adam on `criterion`, or with optim.LCG if there is none."""
    share = (labels == 0).float().mean()

    def values():
        rows = torch.randint(len(ids), (BATCH,))
        losses = cross_entropy(scores(model, ids[rows]), labels[rows], reduction="none")
        return losses.mean(), ((losses - LIMIT) * (labels[rows] == 0)).mean() / share

    if criterion is None:
        optimizer = LCG(model.parameters())
        for _ in range(steps):
            optimizer.step(values)
        return
    optimizer = torch.optim.Adam(model.parameters(), LR, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        criterion(*values()).backward()
        optimizer.step()
        schedule.step()


def main():
    steps = 5 if arguments(__doc__).quick else 360
    torch.manual_seed(0)
    (ids, labels), (test_ids, test_labels) = load()
    pretrained = AutoModelForSequenceClassification.from_pretrained(
        NAME, num_labels=len(MODULES), num_hidden_layers=LAYERS
    )
    pretrained.base_model.embeddings.requires_grad_(False)
    methods = {f"Adam, dual rate {rate}": dual_ascent(rate) for rate in (0.003, 0.01)}
    methods |= {"Adam, `ConstrainedLoss`": ConstrainedLoss(), "`optim.LCG`": None}
    header("Method", "Test accuracy", f"Loss on the rare class (limit {LIMIT})")
    for name, criterion in methods.items():
        torch.manual_seed(1)
        model = copy.deepcopy(pretrained).train()
        train(model, criterion, ids, labels, steps)
        with torch.no_grad():
            right = scores(model.eval(), test_ids).argmax(1) == test_labels
            rare = cross_entropy(scores(model, ids[labels == 0]), labels[labels == 0])
        row(name, f"{right.float().mean():.1%}", f"{rare:.3f}")


if __name__ == "__main__":
    main()
