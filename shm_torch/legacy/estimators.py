"""Evaluate format 1 estimators, whose head is a sum of affine maps held as arrays."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..estimator_outputs import align_outputs, read_multilabel_outputs, require_finite, votes

BLOCK_ROWS = 2**14  # bounds the memory that the features take


def base_outputs(stacker: Any, names: list[str], X: Any) -> list[np.ndarray]:
    outputs, classes = [], stacker.base_classes_  # None for multilabel targets
    for name, model, method in zip(names, stacker.estimators_, stacker.stack_method_, strict=True):
        if classes is None:
            outputs.append(read_multilabel_outputs(name, model, method, X))
        else:
            raw, known = getattr(model, method)(X), getattr(model, "classes_", None)
            outputs.append(align_outputs(name, raw, method, known, classes))
        require_finite(name, not np.isnan(outputs[-1]).any())
    return outputs


def head_table(stacker: Any, outputs: list[np.ndarray], x: np.ndarray) -> np.ndarray:
    """What a format 1 stacker hands to its `final_estimator_`."""
    classes = stacker.base_classes_
    blocks = [
        votes(block, len(classes)) if method == "predict" and classes is not None else block
        for block, method in zip(outputs, stacker.stack_method_, strict=True)
    ]
    return np.hstack([*blocks, x])


def explain_planes(
    classifier: Any, outputs: np.ndarray, inputs: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, contributions and offset of an `Explanation`."""
    x = outputs[:, :0] if classifier.encoder_ is None else classifier.encoder_.transform(inputs)
    planes = np.tile(classifier.constant_, (len(x), 1, 1))  # (N, K, Z + 1), the offset last
    for start in range(0, len(x), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        for state, affine in classifier.members_:
            planes[rows] += np.tensordot(_features(x[rows], state), affine[:, :-1], (1, 1))
            planes[rows] += affine[:, -1]

    by_class = outputs.reshape(len(outputs), -1, classifier.n_blocks_).swapaxes(1, 2)
    scaled = (by_class - classifier.output_centre_) / classifier.output_unit_
    if len(classifier.constant_) == 1:
        planes, scaled = planes[:, 0], scaled[:, 0]
    return planes[..., :-1], planes[..., :-1] * scaled, planes[..., -1]


def _features(x: np.ndarray, state: dict[str, np.ndarray]) -> np.ndarray:
    """A member's state is empty (no gate), a scale (linear gate), or landmarks (RBF gate)."""
    if not state:
        return np.zeros((len(x), 1))
    if "unit" in state:
        return (x - state["centre"]) / state["unit"]
    columns = zip(x.T, state["knots"], state["scores"], strict=True)
    normal_scores = np.column_stack([np.interp(*column) for column in columns])
    z = (normal_scores - state["origin"]) * state["scale"]
    return np.exp(-cdist(z, state["landmarks"], "sqeuclidean"))
