"""Train with Lightning's automatic optimisation, under a limit on the size of the weights.

The criterion is a submodule, so Lightning moves it, checkpoints it and freezes it for validation.
"""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torchlcg.nn import ConstrainedLoss

LIMIT = 60


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        self.criterion = ConstrainedLoss()

    def squared_norm(self):
        return sum(each.square().sum() for each in self.network.parameters())

    def training_step(self, batch):
        loss = cross_entropy(self.network(batch[0]), batch[1])
        return self.criterion(loss, {"size": self.squared_norm() - LIMIT})

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters())
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-2, total_steps=steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16).float(), torch.tensor(digits)
model = Classifier()
trainer = lightning.Trainer(max_epochs=15, gradient_clip_val=1.0, barebones=True, devices=1)
trainer.fit(model, DataLoader(TensorDataset(images, labels), batch_size=64, shuffle=True))

accuracy = (model.network(images).argmax(1) == labels).float().mean()
print(f"accuracy {accuracy:.1%}, squared norm {model.squared_norm():.1f} (limit {LIMIT})")
