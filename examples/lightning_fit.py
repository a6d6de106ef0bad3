"""A decay fitted under Lightning's Trainer, with early stopping.

For two processes, give the Trainer `devices=2, strategy="ddp"`.
"""

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

import torchfit
from torchfit.lightning import FitModule


def decay(t, amplitude, tau, background):
    return amplitude * torch.exp(-t / tau) + background


torch.manual_seed(0)
t = torch.linspace(0, 10, 200, dtype=torch.float64)
sigma = torch.full_like(t, 0.05)
y = decay(t, 3.0, 2.0, 0.5) + sigma * torch.randn_like(t)

model = torchfit.Model(decay, amplitude=1.0, tau=torchfit.Param(0.5, lower=0), background=0.0)
trainer = Trainer(
    accelerator="cpu",
    max_epochs=100,
    callbacks=[EarlyStopping("chi2", min_delta=1e-6, patience=1)],
    enable_checkpointing=False,
    logger=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
loader = DataLoader(TensorDataset(t, y, sigma), batch_size=len(t))
trainer.fit(FitModule(model, scaling="fading"), loader)
print(f"chi2 = {trainer.callback_metrics['chi2']:.4f} after {trainer.current_epoch} epochs")

# The model is at the minimum, so this fit only adds the errors.
print(torchfit.fit(model, torchfit.Data(t, y, sigma)))
