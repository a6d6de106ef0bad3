"""The 27 NIST StRD nonlinear regression problems, and their scoring."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np


def _waves(xp, x, b):
    pairs = ((12.0, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(
        c * xp.cos(2 * math.pi * x / t) + s * xp.sin(2 * math.pi * x / t) for t, c, s in pairs
    )


def _peaks(xp, x, b):
    return b[0] * xp.exp(-b[1] * x) + sum(
        b[i] * xp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5)
    )


def _cubics(xp, x, b):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


# Keys are file names, or the stem that a family of files shares.
FORMULAS = {
    "Bennett5": lambda xp, x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda xp, x, b: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut": lambda xp, x, b: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, x, b: b[0] * x ** b[1],
    "ENSO": _waves,
    "Eckerle4": lambda xp, x, b: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _peaks,
    "Hahn1": _cubics,
    "Kirby2": lambda xp, x, b: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos": lambda xp, x, b: sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda xp, x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, x, b: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, x, b: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": lambda xp, x, b: b[0] * (1 - xp.exp(-b[1] * x)),
    "Misra1b": lambda xp, x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, x, b: b[0] - b[1] * x[..., 0] * xp.exp(-b[2] * x[..., 1]),
    "Rat42": lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, x, b: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / math.pi,
    "Thurber": _cubics,
}


@dataclass
class Problem:
    name: str
    formula: Callable  # formula(xp, x, b), with xp numpy or torch
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray
    rss: float


def problems(folder: Path) -> Iterator[Problem]:
    for path in sorted((folder / "nist").glob("*.dat")):
        text, name = path.read_text(), path.stem
        rows = re.findall(r"^ +b\d+ = +(\S+) +(\S+) +(\S+) +(\S+) *$", text, re.M)
        table = np.array(rows, float).T
        data = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
        x, y = (data[:, 1:], np.log(data[:, 0])) if name == "Nelson" else (data[:, 1], data[:, 0])
        rss = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
        formula = FORMULAS.get(name) or FORMULAS[name[:-1]]
        yield Problem(name, formula, x, y, table[:2], table[2], table[3], rss)


def digits(found, certified) -> float:
    """Correct digits of the worst entry, from 0 to the 11 that NIST certifies."""
    error = np.max(np.abs((np.asarray(found) - certified) / certified))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0
