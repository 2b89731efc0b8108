"""Check the guess at each model's kind of output against the labels."""

from collections.abc import Sequence

import torch

from ..metadata import Metadata
from ..rows.arrangement import Data
from ..rows.sampling import learning_rows
from .logs import true_columns
from .raw_scores import MOST_ENTRIES, RAW, find_raw
from .scale import ScoreReader, probabilities


def with_raw_kinds(data: Data, metadata: Metadata, doubtful: Sequence[bool], seed: int) -> Metadata:
    """Those of the `doubtful` models get the kind RAW that run backwards, or that are far from
    logits or probabilities.
    The rows are those of positive weight, with their labels as the caller gave them."""
    problem, scores = metadata.problem, data.scores.flatten(0, -3)
    labels = data.labels.reshape(len(scores), -1)
    labels = labels.clamp_min(0) if problem.softmax else labels > 0
    if not any(doubtful) or (problem.classes > 2 and len(problem.score_shape) == 1):
        return metadata
    some = learning_rows(data.weight.flatten(), seed, max(64, MOST_ENTRIES // 8 // scores.shape[2]))
    scores, truth = (
        scores[some].double(),
        true_columns(labels[some], scores.shape[2], problem.softmax),
    )
    if truth is None:
        return metadata
    logs = ScoreReader.learn(scores, None, metadata).logs(scores).mT
    if logs.shape[2] < scores.shape[2]:  # two classes, of which this is the second
        logs = torch.cat([-logs, logs], 2)
    p = probabilities(logs, problem.exclusive_logs)
    raw = find_raw(scores, logs, p, truth, problem.softmax).tolist()
    kinds = [RAW if doubtful[z] and raw[z] else kind for z, kind in enumerate(metadata.kinds)]
    return metadata._replace(kinds=kinds)
