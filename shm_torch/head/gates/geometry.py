"""Coordinates for x in which distance means something.

Each column is standardised, with heavy tails winsorised so that no outlier rules, and is stretched
by how much it tells of the labels and of which model is right. Wide x is projected first.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..rows.sampling import learning_rows, uniform

MAX_COLUMNS = 256  # wider x is projected,
COMPONENTS = 48  # on this many principal directions
KNOTS = 13  # of the linear spline that maps a column
KNOT_RANGE = 2.4  # they are even over this many deviations, but the outermost take the extremes
LIGHT_TAILS = 6.0  # the most kurtosis at which a column keeps its shape: Laplace's distribution's
MOST_DEVIATIONS = 4.0
GEOMETRY_ROWS = 4096  # enough to tell a weak column from a useless one
BINS = 8
ERRORS_SHARE = 0.5  # what it counts to tell which model is right, beside telling the label
LEAST_RELEVANCE = 1e-2  # a column may matter only together with others


@dataclass(frozen=True)
class Supervision:
    """What the gates learn from, beside x."""

    weight: Tensor  # (N,)
    confidence: Tensor  # (N, *): what the models' outputs say of the row, of the order of 1
    targets: Tensor | None  # (N, *)
    errors: Tensor | None  # (N, Z): each model's
    models: int

    def what_matters(self) -> Tensor:
        """Columns (N, *) for the targets, with a variance of 1 in all, and for each model's lead
        in being right, with one of `ERRORS_SHARE`."""

        def sized(block: Tensor, variance: float) -> Tensor:
            centred = block - block.mean(0)
            return centred * (variance / (centred.square().sum(1).mean() + 1e-12)).sqrt()

        blocks = [] if self.targets is None else [sized(self.targets, 1)]
        if self.errors is not None:
            blocks.append(sized(self.errors - self.errors.mean(1, keepdim=True), ERRORS_SHARE))
        return torch.cat(blocks, 1)


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Geometry:
    SAVED_AS = ("knots", "slopes", "rises", "start", "centre", "projection")

    knots: Tensor  # (..., 1, m, KNOTS - 1): where each piece starts
    slopes: Tensor  # the same shape: 1 / the piece's length
    rises: Tensor  # the same shape
    start: Tensor  # (..., 1, m)
    centre: Tensor | None = None  # (..., 1, columns of x)
    projection: Tensor | None = None  # (..., columns of x, m)

    @classmethod
    def learn(cls, x: Tensor, supervision: Supervision, seed: int) -> tuple["Geometry", Tensor]:
        """One in which x is centred, with a mean squared length of 1; and how relevant each of its
        columns is, from 0 to 1."""
        some = learning_rows(supervision.weight, seed + 1, GEOMETRY_ROWS)
        sample, centre, projection = x[some], None, None
        if x.shape[1] > MAX_COLUMNS:
            centre, projection = _principal_directions(sample, seed)
            sample = _project(sample, centre, projection)
        sample = sample.double()

        ordered = sample.mT.contiguous().sort().values
        knots, slopes, scores = standardising_spline(ordered)
        relevance, chance = _relevance(sample, ordered, supervision.what_matters()[some])
        stretch = (relevance + LEAST_RELEVANCE) ** (1 / 3)  # a hint, not a selection
        if projection is not None:  # standardising would make the last direction equal the first
            stretch = stretch * sample.std(0).sqrt()
        rises = scores.diff() * stretch[:, None]
        z = linear_spline(sample, knots, slopes, rises)
        size = z.var(0, correction=0).sum().sqrt()
        size = size.where(size > 0, 1)
        pieces = knots[None], slopes[None], rises[None] / size
        clear = (relevance - chance).clamp_min(0) + 1e-9
        geometry = cls(*pieces, -z.mean(0, keepdim=True) / size, centre, projection)
        return geometry, (clear / clear.max()).sqrt()

    def columns(self, x: Tensor) -> Tensor:
        """x, projected if it is wide."""
        if self.centre is not None and self.projection is not None:
            x = _project(x, self.centre, self.projection)
        return x.double()

    def __call__(self, columns: Tensor) -> Tensor:
        return linear_spline(columns, self.knots, self.slopes, self.rises) + self.start

    def basis(self, x: Tensor) -> Tensor:
        """The splines' basis (..., N, m * pieces): ramps from 0 to 1, each along one piece."""
        return _ramps(self.columns(x)[..., None], self.knots, self.slopes).flatten(-2)

    def steepest_basis(self, x: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """The numbers of the ramps that count most here, and those alone of `basis(x)`."""
        rises = self.rises.flatten() * (self.slopes.flatten() > 0)
        chosen = rises.topk(min(most, int((rises > 0).sum()))).indices
        columns = self.columns(x)[:, chosen // self.knots.shape[-1]]
        return chosen, _ramps(columns, self.knots.flatten()[chosen], self.slopes.flatten()[chosen])


def standardising_spline(ordered: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For sorted columns (m, N): where each piece starts, 1 / its length, and the standard scores
    (m, KNOTS) at the pieces' ends."""
    knots, scores = _normal_scores(ordered)
    lengths = knots.diff()
    slopes = (lengths > 0) / lengths.where(lengths > 0, 1)
    return knots[:, :-1], slopes, _winsorised(ordered, knots, scores)


def _project(x: Tensor, centre: Tensor, projection: Tensor) -> Tensor:
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    return (x - centre.to(x.dtype)) @ projection.to(x.dtype)


def linear_spline(x: Tensor, knots: Tensor, slopes: Tensor, rises: Tensor) -> Tensor:
    """A sum of ramps, which unlike a table look-up every graph format can hold."""
    return _ramps(x[..., None], knots, slopes).mul_(rises).sum(-1)


def _ramps(x: Tensor, knots: Tensor, slopes: Tensor) -> Tensor:
    return (x - knots).mul_(slopes).clamp_(0, 1)  # in place, as these are the largest temporaries


def _principal_directions(x: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """By subspace iteration, on columns that are standardised unless they barely vary."""
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    variance, centre = torch.var_mean(x, 0, correction=0, keepdim=True)
    varies = variance > (4 * torch.finfo(x.dtype).eps * centre).square()
    typical = variance.masked_fill(~varies, torch.nan).nanmedian().nan_to_num(1)
    gain = (variance + typical).rsqrt() * varies
    z = ((x - centre) * gain).float()
    basis = uniform((x.shape[1], COMPONENTS + 16), seed, z) - 0.5
    for _ in range(2):
        basis = torch.linalg.qr(z.mT @ (z @ basis)).Q
    projected = (z @ basis).double()
    variances, axes = torch.linalg.eigh(projected.mT @ projected)
    axes = (axes * (variances > 1e-8 * variances[-1])).flip(1)[:, :COMPONENTS]
    return centre.double(), gain.mT.double() * (basis.double() @ axes)


def _normal_scores(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """Knots (m, KNOTS), and the normal scores of their mid-ranks: a heavy tie is no outlier."""
    count = ordered.shape[1]
    levels = torch.linspace(
        -KNOT_RANGE, KNOT_RANGE, KNOTS, dtype=ordered.dtype, device=ordered.device
    )
    levels = torch.special.ndtr(levels)
    levels[0], levels[-1] = 0, 1
    knots = ordered[:, (levels * (count - 1)).round().long()].contiguous()
    ranks = torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)
    scores = torch.special.ndtri((ranks + 1).double() / (2 * count + 2))
    return knots, scores.clamp(-3, 3)


def _winsorised(columns: Tensor, knots: Tensor, normal_scores: Tensor) -> Tensor:
    """The knots' standard scores, moved towards their normal scores as far as the tails are heavy.

    Normal scores alone would bend what is linear, and close the gaps between a column's modes.
    """
    deviation, mean = torch.std_mean(columns, 1, correction=0, keepdim=True)
    deviation = deviation.where(knots[:, -1:] > knots[:, :1], 1)
    kurtosis = ((columns - mean) / deviation).square().square().mean(1, keepdim=True)
    standard = ((knots - mean) / deviation).clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS)
    mixed = normal_scores.lerp(standard, LIGHT_TAILS / kurtosis.clamp_min(LIGHT_TAILS))
    return mixed.where(mixed.isfinite(), normal_scores)  # the squares of tiny values vanish


def _relevance(x: Tensor, ordered: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The targets' variance (m,) that each column's quantile bins explain beyond chance, and what
    chance explains."""
    count, width = x.shape
    edges = ordered[:, torch.arange(1, BINS, device=x.device) * count // BINS].contiguous()
    columns = x.mT.contiguous()
    # A value that equals an edge gets a bin of its own, so that ties do not hide the rest.
    bins = torch.searchsorted(edges, columns) + torch.searchsorted(edges, columns, right=True)
    targets = torch.nn.functional.pad(targets - targets.mean(0), (0, 1), value=1)
    sums = targets.new_zeros(width, targets.shape[1], 2 * BINS)
    index = bins[:, None].expand(-1, targets.shape[1], -1)
    sums.scatter_add_(2, index, targets.mT.contiguous().expand(width, -1, -1))
    sizes = sums[:, -1]
    explained = (sums[:, :-1].square().sum(1) / sizes.clamp_min(1)).sum(1) / count
    chance = ((sizes > 0).sum(1) - 1) * targets[:, :-1].square().sum(1).mean() / count
    return (explained - chance).clamp_min(0), chance
