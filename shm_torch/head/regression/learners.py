"""The corrections that the blend chooses among. Each is a ridge regression on every fold, fitted
to the residuals of that fold's plain stack.

Under a loss other than squares they are also fitted to its pseudo-residuals, as in gradient
boosting. Either way the blend weighs them under the loss itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..gates.features import Gates, squared_distances
from ..linear.ridge import fit_ridge
from ..rows.folds import Folds
from ..search.learners import Coefficients, Learner
from ..search.settings import Setting
from .formula import OWN_GATES, Deviations, NumberInputs
from .rows import NumberRows

MOST_DIRECTIONS = 16  # with more models, the gates weigh the main ways in which they differ
MOST_SPLINES = 384
WEIGHTS_RIDGE = 4.0  # at C = 1 and strength 1
SPLINES_RIDGE = 50.0  # a rise of the height of the errors is as unlikely as so many rows' errors
# Of the prior, around 0, on a learner's weight in the blend. The more variants, the firmer.
LONE_PRECISION, WEIGHTS_PRECISION, OFFSET_PRECISION = 5.0, 10.0, 30.0


@dataclass(frozen=True)
class Corrections:
    """Fits learners for the T targets in `own`, in each row's own unit."""

    rows: NumberRows
    own: slice
    inputs: NumberInputs  # around the held-out plain stack
    deviations: Deviations
    gates: Gates
    folds: Folds
    plain: Tensor  # (F + 1, N, K)
    plain_weights: Tensor  # (K, Z): of the final one
    noise: Tensor  # (K, 1)
    weight: Tensor  # (N,)

    @cached_property
    def residuals(self) -> Tensor:
        """(N, F + 1, versions, T)"""
        loss, noise = self.rows.loss, self.noise[self.own]
        errors = self.rows.errors(self.plain)[:, self.own]
        versions = [errors] if self.rows.metadata.quantiles is None else []
        if loss.degree != 2:
            slope, curvature = loss.derivatives(torch.zeros_like(errors), errors / noise)
            versions.append(-slope * noise / curvature.mean(-1, keepdim=True).clamp_min(0.2))
        return torch.stack(versions, 1).permute(3, 0, 1, 2)

    def __call__(self, settings: Sequence[Setting]) -> list[Learner]:
        """The learners of settings that have the same gate."""
        if settings[0].features == "none":
            return []
        if settings[0].features == "offset":
            return self._offsets(settings) + self._splines(settings[0])
        return self._gated_weights(settings)

    def signed_weights(self) -> list[Learner]:
        """Weigh the models anew with either sign, so that the blend holds unconstrained stacking.
        That a model is silent counts too."""
        flags, fits = self.inputs.outputs.flags, []
        contrasts = torch.stack([self._contrasts(target) for target in self._targets])
        for place, target in enumerate(self._targets):
            scaled = self.inputs.deviations[:, target] @ contrasts[place]
            columns = scaled if flags is None else torch.cat([scaled, flags], 1)
            fits.append(
                self._ridge(columns, self.residuals[..., place], [contrasts.shape[1] / 2])[0]
            )
        learners = []
        for held_out, final in _by_version(fits):
            w0, W, silence = final.tensor_split([1, 1 + contrasts.shape[1]])
            coefficients = {"W": torch.einsum("tzd,dt->tz", contrasts, W)[None], "w0": w0}
            coefficients |= {} if flags is None else {"silence": silence}
            learners.append(Learner(coefficients, held_out, LONE_PRECISION))
        return learners

    def zero(self) -> Coefficients:
        gates, (_, count, width) = (
            self.inputs.features.gates,
            self.deviations.gain[:, self.own].shape,
        )
        zero = {"W": gates.new_zeros(gates.shape[1] + OWN_GATES, count, width)}
        zero["w0"] = gates.new_zeros(1, count)
        if self.gates.geometry is not None:
            zero["splines"] = gates.new_zeros(self.gates.geometry.knots.numel(), count)
        if self.inputs.outputs.flags is not None:
            zero["silence"] = gates.new_zeros(self.inputs.outputs.flags.shape[1], count)
        return zero

    @property
    def _targets(self) -> range:
        return range(self.rows.targets.shape[1])[self.own]

    def _contrasts(self, target: int) -> Tensor:
        """Combinations (Z + 1, Z + 1) of the deviations, of about the size of 1: each model against
        a mean of them all, and last the level. The plain stack cancels in the former, as it must:
        it differs from fold to fold, and a learner would take that for a signal."""
        gain = self.deviations.gain[0, target]
        mean = pad(self.plain_weights[target] + (gain[:-1] / gain.max()).square() / 100, (0, 1))
        return gain.diag() - (mean / mean.sum()).outer(pad(gain[:-1], (0, 1)))

    def _gated_weights(self, settings: Sequence[Setting]) -> list[Learner]:
        """Let one gate move weight between the models, and change their sum."""
        inputs, gate = self.inputs, settings[0].features
        columns, count = self.gates.columns(gate), inputs.features.gates.shape[1]
        columns += range(count, count + OWN_GATES) if gate == "confidence" else []
        ridges, fits, directions = [WEIGHTS_RIDGE * each.ridge for each in settings], [], []
        for place, target in enumerate(self._targets):
            g = torch.cat([inputs.features.gates, inputs.confidence[:, target]], 1)[:, columns]
            deviations = inputs.deviations[:, target]
            directions.append(_leading(deviations, self._contrasts(target)))
            lifted = (g[..., None] * (deviations @ directions[-1])[:, None]).flatten(1)
            fits.append(self._ridge(lifted, self.residuals[..., place], ridges))
        learners = []
        for setting, of_setting in zip(settings, zip(*fits, strict=True), strict=True):
            for held_out, final in _by_version(of_setting):
                W = self.zero()["W"]
                lifted = final[1:].unflatten(0, (len(columns), -1))
                W[columns] = torch.einsum("gdt,tzd->gtz", lifted, torch.stack(directions))
                learners.append(
                    Learner({"W": W, "w0": final[:1]}, held_out, WEIGHTS_PRECISION, 0, setting)
                )
        return learners

    def _offsets(self, settings: Sequence[Setting]) -> list[Learner]:
        """For each width of RBF, a regressor of x that corrects the plain stack, and one that takes
        its place. The targets share the factorisations."""
        landmarks, distances = self.gates.landmarks, self.inputs.features.distances
        assert landmarks is not None and distances is not None
        gammas, count = self.rows.metadata.conventions.gammas, len(self._targets)
        level = self.inputs.deviations[:, self.own, -1]
        wanted, corrects = self.residuals, self.residuals.shape[2]
        if self.rows.metadata.quantiles is None:
            wanted = torch.cat([wanted, wanted[:, :, :1] + level[:, None, None]], 2)
        without_level = self.zero()["W"][:1]
        without_level[0, :, -1] = -1

        learners, between = [], squared_distances(landmarks, landmarks)
        for width, gamma in enumerate(gammas):
            features, penalty = distances.mul(-gamma).exp_(), between.mul(-gamma).exp_()
            fits = self._ridge(features, wanted.flatten(2), [s.ridge for s in settings], penalty)
            for setting, (held_out, final) in zip(settings, fits, strict=True):
                versions = zip(held_out.split(count), final.split(count, 1), strict=True)
                for version, (values, fitted) in enumerate(versions):
                    w0 = fitted.new_zeros(1 + len(gammas) * len(landmarks), count)
                    w0[0], w0[1 + width :: len(gammas)] = fitted[0], fitted[1:]
                    coefficients = {"w0": w0}
                    if version >= corrects:
                        coefficients["W"], values = without_level, values - level.mT
                    learners.append(Learner(coefficients, values, OFFSET_PRECISION, 0, setting))
        return learners

    def _splines(self, setting: Setting) -> list[Learner]:
        """A linear spline in each column of x."""
        geometry, x, count = self.gates.geometry, self.inputs.x, len(self._targets)
        assert geometry is not None and x is not None
        chosen, basis = geometry.steepest_basis(x, MOST_SPLINES)
        ((held_out, final),) = self._ridge(basis, self.residuals.flatten(2), [SPLINES_RIDGE])
        learners = []
        for values, fitted in zip(held_out.split(count), final.split(count, 1), strict=True):
            splines = self.zero()["splines"].index_copy_(0, chosen, fitted[1:])
            coefficients = {"w0": fitted[:1], "splines": splines}
            learners.append(Learner(coefficients, values, LONE_PRECISION, 0, setting))
        return learners

    def _ridge(
        self, columns: Tensor, wanted: Tensor, ridges: list[float], penalty: Tensor | None = None
    ) -> list[tuple[Tensor, Tensor]]:
        if penalty is None:
            penalty = torch.eye(columns.shape[1], dtype=columns.dtype, device=columns.device)
        return list(fit_ridge(columns, wanted, self.weight, self.folds, penalty, ridges))


def _by_version(fits: Sequence[tuple[Tensor, Tensor]]) -> list[tuple[Tensor, Tensor]]:
    """From each target's fit to all versions of its residuals, each version's held-out values
    (T, N) and coefficients (D, T)."""
    held_out, final = (torch.stack(each, -1) for each in zip(*fits, strict=True))
    return list(zip(held_out.mT, final.unbind(1), strict=True))


def _leading(deviations: Tensor, contrasts: Tensor) -> Tensor:
    """The contrasts (Z + 1, D), or of many their principal directions."""
    if contrasts.shape[1] <= MOST_DIRECTIONS:
        return contrasts
    scaled = deviations @ contrasts
    variances, axes = torch.linalg.eigh(scaled.mT @ scaled / len(scaled))
    return contrasts @ (axes / variances.clamp_min(1).sqrt())[:, -MOST_DIRECTIONS:]
