"""How the labels line up with a model's output: one for each row, label, pixel or token."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate

from .inputs.forms import tensors

SAME_TOKENS = " Models that label tokens must split the text alike, and as the labels do."


@dataclass(frozen=True)
class Layout:
    """A *position* is what has a label of its own within a row: a pixel or a token."""

    position_dims: int = 0  # 2 for pixels, 1 for tokens, 0 for a label for each row
    class_axis: int = -1  # 1 or -1, in the outputs that have one
    bare: bool = False  # two classes, and a result without a class axis
    multilabel: bool = False  # or several targets of a regression
    # Where a segmenter's logits are smaller than the mask, they are enlarged to the size of this
    # image of x, or else to this fixed size.
    size_of: str | None = None
    size: list[int] | None = None

    def enlarged(self, outputs: dict[str, Any], x: Any, size: list[int] | None) -> dict[str, Any]:
        """The outputs at the size of the masks. `size` is theirs, if there are any."""
        if self.size is None:
            return outputs
        if size is None:
            image = None if self.size_of is None else tensors(x).get(self.size_of)
            size = self.size if image is None else list(image.shape[2:])
        mode = "bilinear" if len(size) == 2 else "trilinear"
        return {
            name: output
            if list(output.shape[2:]) == size or output.ndim != len(size) + 2
            else interpolate(output, size, mode=mode, align_corners=False)
            for name, output in outputs.items()
        }

    def read_outputs(self, outputs: dict[str, Any], leading: list[int] | None) -> dict[str, Any]:
        """Each as (N, positions..., columns). `leading` is the labels' shape, if there are any."""
        other = "the labels" if leading else "another model's output"
        outputs = {name: self._classes_last(name, output) for name, output in outputs.items()}
        for name, output in outputs.items():
            found = list(output.shape[: self.position_dims + 1])
            leading = leading or found
            if found != leading:
                raise ValueError(
                    f"Base model {name!r} scored {tuple(found)} rows or positions, against "
                    f"{tuple(leading)} in {other}. Wrap it in a function that brings its output to "
                    f"the same size.{SAME_TOKENS if self.position_dims == 1 else ''}"
                )
        return outputs

    def _classes_last(self, name: str, output: Any) -> Any:
        if not isinstance(output, Tensor) and not self.position_dims:
            return output
        if output.ndim - self.position_dims not in (1, 2) or not isinstance(output, Tensor):
            raise ValueError(
                f"Base model {name!r} returned shape {tuple(output.shape)}, but the labels need "
                f"{self.position_dims + 2} dimensions. Wrap it in a function that reshapes this."
            )
        has_classes = output.ndim == self.position_dims + 2
        return output.movedim(self.class_axis, -1) if has_classes else output.unsqueeze(-1)

    def labels_last(self, labels: np.ndarray) -> np.ndarray:
        """Labels as (N, positions...), with a last axis of labels if there are several."""
        if labels.ndim == self.position_dims + 2:
            labels = np.moveaxis(labels, self.class_axis, -1)
            if labels.shape[-1] == 1:
                return labels[..., 0]
        return labels

    def restore(self, values: Tensor, leading: list[int], trailing: int = 0) -> Tensor:
        """The head's (rows, [columns], trailing...) in the shape of a model's output."""
        values = values.unflatten(0, leading)
        has_columns = values.ndim > len(leading) + trailing
        if self.bare:
            return values
        values = values if has_columns else values.unsqueeze(len(leading))
        return values.movedim(len(leading), 1) if self.class_axis == 1 else values


def is_ignored(labels: np.ndarray, ignore_index: int | None) -> np.ndarray:
    if ignore_index is None or labels.dtype.kind not in "iuf":
        return np.zeros(labels.shape, bool)
    return labels == ignore_index


def find_layout(
    labels: tuple[int, ...], shapes: dict[str, tuple[int, ...]], token_shapes: list[Any], x: Any
) -> Layout:
    """From the shapes of a batch's labels, of the outputs that are tensors, and of token ids."""
    maps = {name: shape for name, shape in shapes.items() if len(shape) in (4, 5)}
    size = list(labels[2 - len(next(iter(maps.values()))) :]) if maps else []
    small = [name for name, shape in maps.items() if _is_smaller(shape, labels, size)]
    if not small:
        return _layout_of(labels, shapes, token_shapes)
    enlarged = shapes | {name: (*shapes[name][:2], *size) for name in small}
    images = [path for path, leaf in tensors(x).items() if list(leaf.shape[2:]) == size]
    layout = _layout_of(labels, enlarged, token_shapes)
    return replace(layout, size_of=images[0] if images else None, size=size)


def _is_smaller(output: tuple[int, ...], labels: tuple[int, ...], size: list[int]) -> bool:
    """Whether an output is a coarser map (N, K, ...) than the labels, and no (N, ..., K)."""
    if len(labels) < len(output) - 1 or output[:-1] == labels or len(size) != len(output) - 2:
        return False
    pairs = list(zip(output[2:], size, strict=True))
    return all(own <= wanted for own, wanted in pairs) and list(output[2:]) != size


def _layout_of(
    labels: tuple[int, ...], shapes: dict[str, tuple[int, ...]], token_shapes: list[Any]
) -> Layout:
    if not shapes:
        return Layout(multilabel=len(labels) == 2 and labels[1] > 1)
    name = max(shapes, key=lambda name: (np.prod(shapes[name]), len(shapes[name])))
    output, target = shapes[name][1:], labels[1:]
    if target[:1] == (1,) and len(target) >= len(output):  # labels with a channel of their own
        target = target[1:]
    class_axis = 1 if len(output) > 2 else -1

    if output == target:
        if len(output) == 1 and labels not in token_shapes:
            return Layout(multilabel=True)
        if len(output) > 2:
            return Layout(len(output) - 1, class_axis, multilabel=True)
        return Layout(len(output), bare=True)
    for axis in (class_axis, -class_axis):
        if (output[1:] if axis == 1 else output[:-1]) == target and output:
            return Layout(len(target), axis)
    tokens = SAME_TOKENS if len(output) == 2 else ""
    raise ValueError(
        f"Base model {name!r} returned shape {shapes[name]}, which does not go with labels of "
        f"shape {labels}. Outputs (N, K) take labels (N,), or (N, K) of 0/1; (N, K, H, W) take "
        "(N, H, W); (N, L, K) take (N, L). Pick its columns with class_columns, or wrap the "
        "model in a function that pools or resizes. "
        f"Several inputs go in a tuple, as ((a, b), labels).{tokens}"
    )
