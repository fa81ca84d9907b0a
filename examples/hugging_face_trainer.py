"""Train with the Hugging Face trainer, under a limit on the loss of a rare class.

The model is a tiny vision transformer, so that nothing is downloaded; one from `from_pretrained`
works the same way. Most of the eights are left out of the digits.
"""

import tempfile

import torch
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy
from transformers import Trainer, TrainingArguments, ViTConfig, ViTForImageClassification

from torchlcg.nn import ConstrainedLoss

RARE, LIMIT = 8, 0.3

pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 8 - 1).float().view(-1, 1, 8, 8), torch.tensor(digits)
kept = (labels != RARE) | (torch.arange(len(labels)) % 4 == 0)
images, labels = images[kept], labels[kept]

torch.manual_seed(0)
sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1}
shapes = {"image_size": 8, "patch_size": 4, "num_channels": 1, "num_labels": 10}
model = ViTForImageClassification(ViTConfig(num_attention_heads=2, **sizes, **shapes))
# As a submodule, it is in the trainer's checkpoints, and is frozen for evaluation.
model.criterion = ConstrainedLoss()


def constrained_loss(outputs, labels, num_items_in_batch=None):
    losses = cross_entropy(outputs.logits, labels, reduction="none")
    excess = ((losses - LIMIT) * (labels == RARE)).mean()
    return model.criterion(losses.mean(), {"eights": excess})


with tempfile.TemporaryDirectory() as folder:
    arguments = TrainingArguments(
        folder,
        max_steps=300,
        learning_rate=5e-3,
        per_device_train_batch_size=64,
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
        dataloader_pin_memory=False,
    )
    rows = [{"pixel_values": x, "labels": y} for x, y in zip(images, labels, strict=True)]
    Trainer(model, arguments, train_dataset=rows, compute_loss_func=constrained_loss).train()

with torch.no_grad():
    scores = model.cpu().eval()(images).logits
rare = cross_entropy(scores[labels == RARE], labels[labels == RARE])
accuracy = (scores.argmax(1) == labels).float().mean()
print(f"accuracy {accuracy:.1%}, loss on eights {rare:.3f} (limit {LIMIT})")
