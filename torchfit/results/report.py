"""A result as one screen of text."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfit.problem.arrays import subscript
from torchfit.results.record import Record
from torchfit.solver.status import Status

_MOST_ROWS = 24
_STRONG = 0.9
_MOST_CORRELATED = 200


class Row(NamedTuple):
    name: str
    value: str
    note: str


class Report(NamedTuple):
    """The lines above the table of parameters, the table, and the lines below it."""

    head: list[str]
    rows: list[Row]
    foot: list[str]

    def __str__(self) -> str:
        names, values = (max(len(row[i]) for row in self.rows) for i in (0, 1))
        table = [f"  {r.name:{names}}  {r.value:{values}}  {r.note}".rstrip() for r in self.rows]
        return "\n".join([*self.head, "", *table, "", *self.foot])


def report(record: Record) -> Report:
    head = _batch_head(record) if record.naming.batch else _head(record)
    rows = list(_rows(record))
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS - 1 :] = [Row("...", f"{len(rows) - _MOST_ROWS + 1} more", "")]
    return Report(head, rows, list(_foot(record)))


def with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.8g} +/- {'unknown' if math.isnan(error) else f'{error:g}'}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    power = int(f"{max(abs(value), error):e}".partition("e")[2])
    if power - place > 15:
        return f"{value:.15g} +/- {error:.1e}"
    if -4 <= power < 7 and place < 4:
        digits = max(0, -place)
        return f"{round(value, -place) + 0.0:.{digits}f} +/- {round(error, -place):.{digits}f}"
    unit, digits = 10.0**power, power - place
    return f"({value / unit:.{digits}f} +/- {error / unit:.{digits}f})e{power}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _head(record: Record) -> list[str]:
    verdict = "Converged" if record.status[0] > 0 else "NOT CONVERGED"
    if record.status[0] > Status.SINGULAR:
        verdict = "Stopped as asked"
    chi2, prior, penalty = (
        float(t[0]) for t in (record.chi2, record.prior_chi2, record.penalty_chi2)
    )
    parts = {"data": chi2 - prior - penalty, "priors": prior, "penalty": penalty}
    split = " + ".join(
        f"{name} {part:.6g}" for name, part in parts.items() if part or name == "data"
    )
    where = f" in {record.datasets} datasets" * (record.datasets > 1)
    return [
        f"{verdict} after {_count(int(record.iterations[0]), 'iteration')}: {record.message(0)}.",
        f"chi2 {chi2:.7g}{f' ({split})' * bool(prior or penalty)}, dof {int(record.dof[0])}, "
        f"chi2/dof {float(record.redchi[0]):.4g}, {_count(int(record.points[0]), 'point')}{where}",
    ]


def _batch_head(record: Record) -> list[str]:
    status, good = record.status, record.status > 0
    lines = [f"{int(good.sum())} of {_count(len(status), 'fit')} converged."]
    for code in status.unique().tolist():
        if code != Status.CONVERGED:
            members = (status == code).nonzero()[:, 0]
            first = int(members[0])
            lines.append(
                f"  {len(members)} {Status(code).name}, as fit {first}: {record.message(first)}"
            )
    figures = {"chi2": record.chi2, "dof": record.dof, "chi2/dof": record.redchi}
    figures |= {"priors' chi2": record.prior_chi2} if record.prior_chi2.any() else {}
    figures |= {"penalty": record.penalty_chi2} if record.penalty_chi2.any() else {}
    figures["iterations"] = record.iterations
    medians = (f"{name} {_median(values[good]):.4g}" for name, values in figures.items())
    return [*lines, f"Medians of those that converged: {', '.join(medians)}"]


def _median(values: Tensor) -> float:
    return float(values.double().nanmedian())


def _rows(record: Record) -> Iterator[Row]:
    naming, covariance = record.naming, record.covariance
    values, errors = naming.values(record.free), naming.figures(covariance.variance.sqrt())
    movable = torch.from_numpy(naming.movable).to(record.free.device)[:, None]
    flags = {
        "undetermined": naming.figures(covariance.undetermined),
        "at a bound": naming.figures(record.at_bound),
        "fixed": {k: ~v for k, v in naming.figures(movable.expand_as(record.free)).items()},
    }
    shapes = {name: value.shape[naming.batch :] for name, value in values.items()}
    listed = _MOST_ROWS if sum(map(math.prod, shapes.values())) <= _MOST_ROWS else 4
    members = (record.status > 0) if naming.batch else ...
    for name, shape in shapes.items():
        label = name if name.isprintable() else ascii(name)
        whole = math.prod(shape) > listed
        for index in [()] if whole else np.ndindex(*shape):
            at = (members, *index)
            marks = {note: where[name][at] for note, where in flags.items()}
            title = f"{label} {tuple(shape)}" if whole else label + subscript(index)
            yield _row(title, values[name][at], errors[name][at], marks)


def _row(title: str, value: Tensor, error: Tensor, marks: dict[str, Tensor]) -> Row:
    if value.ndim == 0:
        text = f"{value:.8g}" if marks["fixed"] else with_error(float(value), float(error))
        return Row(title, text, ", ".join(note for note, mark in marks.items() if mark))
    if value.numel() == 0:
        return Row(title, "none", "")
    text = f"median {_median(value):.6g}, from {value.min():.6g} to {value.max():.6g}"
    notes = [] if marks["fixed"].all() else [f"median error {_median(error[~marks['fixed']]):.2g}"]
    notes += [f"{int(mark.sum())} {note}" for note, mark in marks.items() if mark.any()]
    return Row(title, text, ", ".join(notes))


def _foot(record: Record) -> Iterator[str]:
    if not record.naming.batch and (pairs := _correlations(record)):
        yield f"Strong correlations: {pairs}"
    if record.loss == "poisson":
        yield "chi2 is the Poisson deviance."
    elif record.loss != "squares":
        yield f"chi2 is the sum of the {record.loss} loss, at scale {record.loss_scale:g}."
    if not record.scaled:
        source = "the counts" if record.loss == "poisson" else "the data's own errors"
        yield f"Errors are absolute, from {source if record.weighted else 'a sigma of 1'}."
    elif (record.dof <= 0).all():
        yield "Errors are unknown: no point is left to measure the scatter that scales them."
    else:
        robust = record.loss not in ("squares", "poisson")
        yield f"Errors are scaled by {'a robust scatter' if robust else 'chi2/dof'}."
    if record.at_bound.any():
        yield "The errors take no account of the bounds; result.profile does."
    yield f"Evaluator: {record.evaluator}"
    yield from (f"Warning: {notice}" for notice in record.notices)


def _correlations(record: Record, most: int = 4) -> str:
    """The strongest among the shared parameters and those of the first datasets."""
    naming = record.naming
    _, shared, columns = record.covariance.lift.shape
    rank = np.where(naming.free < shared, -1, (naming.free - shared) % columns)
    chosen = np.sort(np.argsort(rank, kind="stable")[:_MOST_CORRELATED])
    matrix = record.covariance.matrix(naming.free[chosen])[0]
    root = matrix.diagonal().sqrt()
    correlation = (matrix / root / root[:, None]).nan_to_num(0.0).triu(1).flatten()
    strong = int((correlation.abs() > _STRONG).sum())
    pairs = []
    for place in correlation.abs().topk(min(most, strong)).indices.tolist():
        first, second = (naming.names[chosen[i]] for i in divmod(place, len(chosen)))
        pairs.append(f"{first} and {second} {correlation[place]:+.3f}")
    return ", ".join(pairs) + ", ..." * (strong > most)
