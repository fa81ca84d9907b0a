"""Train an MLP on mini-batches of digits, with a limit on the loss of every class.

Most of the eights are left out of the training data, so plain training neglects them.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, one_hot

from torchlcg.nn import ConstrainedLoss

LIMIT = 0.3
RARE = 8
STEPS = 600

pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
rows = torch.arange(len(labels))
test_rows = rows[rows % 3 == 0]
train_rows = rows[(rows % 3 != 0) & ((labels != RARE) | (rows % 5 == 0))]
members = one_hot(labels).float()


def train(limited):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    criterion = ConstrainedLoss()
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2, weight_decay=0.5)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        batch = train_rows[torch.randint(len(train_rows), (64,))]
        losses = cross_entropy(model(images[batch]), labels[batch], reduction="none")
        # A sum, unlike a class's mean, exists even when the batch lacks that class.
        excess = (losses - LIMIT) @ members[batch]
        optimizer.zero_grad()
        criterion(losses.mean(), excess if limited else []).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def report(title, model):
    # Training proves nothing, so the limits are checked on all the training data.
    losses = cross_entropy(model(images[train_rows]), labels[train_rows], reduction="none")
    by_class = losses @ members[train_rows] / members[train_rows].sum(0)
    right = (model(images[test_rows]).argmax(1) == labels[test_rows]).float()
    print(
        f"{title}: mean loss {losses.mean():.3f}, worst class loss {by_class.max():.3f}; "
        f"test accuracy {right.mean():.1%}, on eights {right[labels[test_rows] == RARE].mean():.1%}"
    )


report("No limit", train(limited=False))
report(f"Each class at most {LIMIT}", train(limited=True))
