"""Flag diabetes patients for follow-up at nearly the same rate whether they are over 50 or not.

The data is from Efron, Hastie, Johnstone and Tibshirani (2004). A rate is a count, and has no
gradient, so the limit is measured on the decisions and differentiated through the probabilities.
"""

import torch
from sklearn.datasets import load_diabetes
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

import torchlcg

GAP = 0.05

features, progression = map(torch.tensor, load_diabetes(return_X_y=True, scaled=False))
x = ((features - features.mean(0)) / features.std(0)).float()
worsens = (progression > progression.median()).float()
older = (features[:, 0] > 50).float()
# The mean of `contrast * flagged` is the older patients' rate less the others'.
contrast = older / older.mean() - (1 - older) / (1 - older).mean()
everyone = x, worsens, contrast


def loss(model, batch):
    return binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])


def gap(model, batch):
    chance = model(batch[0])[:, 0].sigmoid()
    # Taking off a half changes no mean over all the data, and makes a batch's less noisy.
    return tuple((batch[2] * (each - 0.5)).mean() for each in ((chance > 0.5).float(), chance))


for title, limits in [("No limit", {}), ("Fair", {"gap": torchlcg.Constraint(gap, -GAP, GAP)})]:
    torch.manual_seed(0)
    model = nn.Linear(10, 1)
    loader = DataLoader(TensorDataset(*everyone), batch_size=64, shuffle=True)
    result = torchlcg.solve(model, limits, objective=loss, data=loader, epochs=40)
    accuracy = ((model(x)[:, 0] > 0) == worsens).float().mean()
    print(f"{title}: {result.status}, accuracy {accuracy:.1%}, gap {gap(model, everyone)[0]:.1%}")
