"""Levenberg-Marquardt under Lightning's `Trainer`."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from torchfit.optim import LevenbergMarquardt

try:
    from lightning.pytorch import LightningModule
except ImportError as error:
    raise ImportError("torchfit.lightning needs Lightning: pip install lightning") from error

__all__ = ["FitModule"]


class FitModule(LightningModule):
    """Takes one step of `LevenbergMarquardt` on each batch `(x, y)` or `(x, y, sigma)`.

    Each epoch logs "chi2", the sum over the batches from before their steps, and "val_chi2" if
    there is validation data. Under DDP the processes add up their Gram matrices, and so take the
    step that one process would take on all their batches together.

    Args:
        model: Any module whose `forward(x)` has the shape of y.
        **settings: Those of `LevenbergMarquardt`, such as `scaling` or `weight_decay`.
    """

    def __init__(self, model: nn.Module, **settings: Any) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be an nn.Module, not {type(model).__name__}: "
                "wrap a function as Model(function, **starts)"
            )
        if "process_group" in settings:
            raise TypeError("FitModule takes its processes from the Trainer, not process_group")
        LevenbergMarquardt(model.parameters(), **settings)
        self.model, self._settings = model, settings
        self.automatic_optimization = False
        self.save_hyperparameters(settings)

    def forward(self, x: Any) -> Any:
        return self.model(x)

    def residuals(self, batch: Any) -> Tensor:
        """(y - f) / sigma, with the batch's rows first. Override it for batches of another form."""
        if not isinstance(batch, list | tuple) or len(batch) not in (2, 3):
            raise TypeError(f"a batch must be (x, y) or (x, y, sigma), not {batch!r:.80}")
        x, y, sigma = batch[0], batch[1], torch.as_tensor(batch[2] if len(batch) == 3 else 1)
        values = self(x)
        if values.shape != y.shape:
            raise ValueError(
                f"the model returns shape {tuple(values.shape)}, but y has shape {tuple(y.shape)}"
            )
        if sigma.ndim not in (0, y.ndim) or torch.broadcast_shapes(sigma.shape, y.shape) != y.shape:
            raise ValueError(f"sigma has shape {tuple(sigma.shape)}, but y {tuple(y.shape)}")
        if not (sigma > 0).all():
            raise ValueError("sigma must be above zero")
        return (y - values) / sigma

    def configure_optimizers(self) -> LevenbergMarquardt:
        group = torch.distributed.group.WORLD if self.trainer.world_size > 1 else None
        return LevenbergMarquardt(self.parameters(), process_group=group, **self._settings)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        rows = _own_rows(self.trainer.train_dataloader, batch_idx)
        optimizer: Any = self.optimizers()
        chi2 = optimizer.step(lambda: self.residuals(batch)[rows])
        # Every process has the whole sum already.
        self._log_sum("chi2", chi2 / self.trainer.world_size)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        loader = self.trainer.val_dataloaders
        loader = list(loader.values()) if isinstance(loader, dict) else loader
        loader = loader[dataloader_idx] if isinstance(loader, list | tuple) else loader
        residuals = self.residuals(batch)[_own_rows(loader, batch_idx)]
        self._log_sum("val_chi2", residuals.abs().double().square().sum())

    def _log_sum(self, name: str, value: Tensor) -> None:
        when: dict[str, Any] = {"on_step": False, "on_epoch": True, "prog_bar": True}
        self.log(name, value, reduce_fx="sum", sync_dist=True, batch_size=1, **when)


def _own_rows(loader: Any, index: int) -> slice:
    """A batch's rows without the repeat by which `DistributedSampler` evens out the shares."""
    batches = getattr(loader, "batch_sampler", None)
    sampler = getattr(batches or loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return slice(None)
    own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if own >= len(sampler):
        return slice(None)
    if batches is None:
        return slice(None if index < own else 0)
    if not isinstance(size := getattr(batches, "batch_size", None), int):
        raise ValueError(
            "DistributedSampler repeats points to even out the processes, and they cannot be "
            "found in batches of unknown size: give the batch sampler a batch_size"
        )
    return slice(max(0, own - index * size))
