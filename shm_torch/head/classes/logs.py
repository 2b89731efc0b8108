"""From the scores as they come, gaps included, to every model's logs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..imputation import Imputation, gap_columns, join_columns, silent
from ..metadata import Metadata
from ..rows.arrangement import Data
from ..rows.sampling import learning_rows
from ..state import State, flatten, restore
from .raw_scores import RAW
from .scale import ScoreReader

MOST_ENTRIES = 2**21  # of the scores, to learn the stand-ins from


@dataclass(frozen=True)
class LogReader:
    metadata: Metadata
    of_scores: ScoreReader
    imputation: Imputation | None  # if gaps are allowed
    neutral: Tensor | None  # (..., 1, K, Z): the logs of a model that knows only the base rates

    @classmethod
    def learn(cls, data: Data, metadata: Metadata, seed: int) -> "LogReader":
        truth = true_columns(data.labels, data.scores.shape[2], metadata.problem.softmax)
        reader = cls(metadata, ScoreReader.learn(data.scores, truth, metadata), None, None)
        if metadata.gappy is None:
            return reader
        some = learning_rows(data.weight, seed, max(64, MOST_ENTRIES // data.scores[0].numel()))
        gaps = metadata.problem.gaps(data.scores)
        logs = reader._logs(data.scores[some].double(), gaps[some])
        imputation = Imputation.learn(reader._clipped(logs), gaps[some], data.weight[some])
        imputation.answers = (~gaps).any(0, keepdim=True).any(1, keepdim=True)
        neutral = torch.zeros_like(logs[:1, :, :1])
        if truth is not None:
            rates = ((data.weight @ truth.double()) / data.weight.mean() + 1) / (len(truth) + 2)
            neutral[0, :, 0] = (
                rates.log() if metadata.problem.exclusive_logs else rates.logit()[-logs.shape[1] :]
            )
        # What stands in for a model without any answer must not pass for an intercept.
        return cls(metadata, reader.of_scores, imputation, neutral * imputation.answers)

    @classmethod
    def restore(cls, state: State, metadata: Metadata) -> "LogReader":
        imputation = restore(Imputation, state, "imputation_")
        return cls(metadata, ScoreReader.restore(state, metadata), imputation, state.get("neutral"))

    def tensors(self) -> dict[str, Tensor]:
        neutral = {} if self.neutral is None else {"neutral": self.neutral}
        return self.of_scores.tensors() | flatten(self.imputation, "imputation_") | neutral

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        """The logs (..., N, K, Z), and the flags of the models that had gaps in the fit."""
        if self.imputation is None:
            return self.of_scores.logs(scores), None
        gaps = silent(self.metadata.problem.gaps(scores), self.imputation)
        logs = self._logs(scores, gaps)
        filled = self.imputation(self._clipped(logs), gaps, self.neutral)
        if self.metadata.problem.exclusive_logs:
            filled = filled.log_softmax(-2)
        flagged = self.metadata.flagged
        flags = gaps[..., flagged].to(logs.dtype).mean(-2) if flagged else None
        return filled.where(gaps, logs), flags

    def hand_back(self, weights: Tensor, scores: Tensor) -> Tensor:
        """Weights (..., N, K, Z), with none left on a silent model."""
        if self.imputation is None:
            return weights
        gaps = silent(self.metadata.problem.gaps(scores), self.imputation)
        return self.imputation.hand_back(weights, gaps, neutral=True)

    def gate_columns(self, x: Tensor | None, logs: Tensor, flags: Tensor | None) -> Tensor | None:
        """x and the flags. Raw scores are features of the row as much as opinions, so beside any of
        them the gates also read the logs."""
        conventions = self.metadata.conventions
        raw = RAW in self.metadata.kinds and logs.shape[-2] == 1
        return join_columns(x, gap_columns(flags, conventions), logs[..., 0, :] if raw else None)

    def _logs(self, scores: Tensor, gaps: Tensor) -> Tensor:
        """No NaN may enter, or it would spoil the gradients."""
        return self.of_scores.logs(scores.masked_fill(gaps.mT, 0))

    def _clipped(self, logs: Tensor) -> Tensor:
        depth = self.metadata.conventions.log_depth
        return logs.clamp(-depth, depth)


def true_columns(labels: Tensor, columns: int, softmax: bool) -> Tensor | None:
    """Which of a model's columns (N, K) are of a right class. None if they are of no class."""
    if softmax:
        return labels.reshape(-1, 1).long() == torch.arange(columns, device=labels.device)
    return labels if labels.shape[1:] == (columns,) else None


@dataclass(frozen=True)
class Translator:
    """For a front end that stands in for models itself. A dropped model counts as undecided."""

    reader: LogReader  # of the models in use
    metadata: Metadata

    def logs(self, scores: Tensor) -> Tensor:
        """The log-probabilities (N, classes, Z) of scores as the head takes them."""
        scores, used = self.metadata.problem.with_classes(scores), self.metadata.used
        logs, _ = self.reader(scores if used is None else scores[:, used])
        logs = logs if logs.shape[1] > 1 else logsigmoid(torch.cat([-logs, logs], 1))
        if used is None:
            return logs
        every = logs.new_full((*logs.shape[:2], scores.shape[1]), -math.log(logs.shape[1]))
        every[..., used] = logs
        return every

    def scores(self, logs: Tensor) -> Tensor:
        """Scores that the head reads as these log-probabilities."""
        used = self.metadata.used
        scores = self.reader.of_scores.scores(logs.mT if used is None else logs.mT[:, used])
        if used is not None:
            every = scores.new_zeros(len(scores), logs.shape[2], scores.shape[2])
            every[:, used] = scores
            scores = every
        return scores.squeeze(2)
