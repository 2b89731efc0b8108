"""Run base models of any kind, and put their outputs on one scale."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..estimator_outputs import align_outputs, choose_method, require_finite, votes

KINDS = ("probability", "logit")
SLACK = 0.02  # how far half precision can move a sum of probabilities from 1


def is_estimator(model: Any) -> bool:
    return not callable(model) and hasattr(model, "predict")


def run(name: str, model: Any, x: Tensor) -> Any:
    """The model's raw output: an array from an estimator, and otherwise a tensor."""
    if is_estimator(model):
        rows = x.detach().reshape(len(x), -1).cpu()
        rows = rows.float() if rows.dtype in (torch.float16, torch.bfloat16) else rows
        return np.asarray(getattr(model, choose_method(name, model))(rows.numpy()))
    output = model(x)
    output = getattr(output, "logits", output)
    if not isinstance(output, Tensor | np.ndarray):
        raise ValueError(
            f"Base model {name!r} returned a {type(output).__name__}. Wrap it in a module or "
            "function that returns its class scores as one tensor."
        )
    return output if isinstance(output, Tensor) else torch.tensor(output, device=x.device)


def as_scores(name: str, model: Any, output: Any, classes: list[Any], like: Tensor) -> Tensor:
    """A raw output as (N, 1) or (N, K), on the device of `like` and in at least float32."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    if is_estimator(model):
        known, method = getattr(model, "classes_", None), choose_method(name, model)
        if (
            known is not None
            and len(classes) == len(known) == 2
            and {*classes, *known} <= {-1, 0, 1}
        ):
            classes = sorted(known)  # -1/+1, 0/1 and bool labels mean the same
        output = align_outputs(name, output, method, known, np.array(classes))
        output = votes(output, len(classes)) if method == "predict" else output
        return torch.from_numpy(output).to(like.device, dtype)

    rows = like.shape[0]
    shapes = [(rows, len(classes))] + ([(rows,), (rows, 1)] if len(classes) == 2 else [])
    if not any(output.ndim == len(shape) and output.shape == shape for shape in shapes):
        raise ValueError(
            f"Base model {name!r} returned shape {tuple(output.shape)}, but the labels have "
            f"{len(classes)} classes, which needs {' or '.join(map(str, shapes))}. Fit on rows of "
            "every class that the model scores."
        )
    output = output[:, None] if output.ndim == 1 else output
    output = output.to(like.device, torch.promote_types(output.dtype, dtype))
    if not torch.compiler.is_compiling():  # -inf is the logit of a class that is ruled out
        require_finite(name, bool(output.amax(1).isfinite().all()))
    return output


def infer_kind(name: str, model: Any, scores: Tensor) -> str:
    if is_estimator(model):
        return "logit" if choose_method(name, model) == "decision_function" else "probability"
    probable = ((scores >= 0) & (scores <= 1)).all()
    if scores.shape[1] > 1:
        probable &= ((scores.sum(1) - 1).abs() < SLACK).all()
    return "probability" if probable else "logit"


def common_scale(name: str, scores: Tensor, kind: str) -> Tensor:
    """2p - 1, for each class; of two classes, for the second alone."""
    if kind == "logit":
        scores = scores.sigmoid() if scores.shape[1] == 1 else scores.softmax(1)
    elif not torch.compiler.is_compiling() and ((scores - 0.5).abs() > 0.5 + SLACK).any():
        raise ValueError(
            f"Base model {name!r} is taken to give probabilities, but returned values outside "
            f"[0, 1]. If they are logits, pass output_kinds={{{name!r}: 'logit'}} and fit again."
        )
    return 2 * (scores[:, -1:] if scores.shape[1] <= 2 else scores) - 1


@contextmanager
def tapped(module: nn.Module | None) -> Iterator[list[Tensor]]:
    """Collect what `module` returns in this thread."""
    seen: list[Tensor] = []
    if module is None:
        yield seen
        return
    thread = None if torch.compiler.is_compiling() else threading.get_ident()

    def keep(_module: nn.Module, _inputs: Any, output: Any) -> None:
        if thread is None or thread == threading.get_ident():
            # A copy, since the next layer may work in place. Recurrent layers return a tuple.
            seen.append((output[0] if isinstance(output, tuple) else output).clone())

    handle = module.register_forward_hook(keep)
    try:
        yield seen
    finally:
        handle.remove()
