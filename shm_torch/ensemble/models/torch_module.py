"""A torch module gets a frame's numbers, and its tensors on its own device and in its own dtype."""

from itertools import chain
from typing import Any

from ..inputs import forms
from .adapter import Adapter
from .signature import arguments, signature_of, spread


class TorchModule(Adapter):
    def run(self, x: Any) -> Any:
        return spread(self.model, self._suited(forms.as_numbers(x)))

    def _suited(self, x: Any) -> Any:
        # Matrices tell the dtype. Norms and scales are often kept in a wider one.
        for held in chain(self.model.parameters(), self.model.buffers()):
            if held.ndim > 1 and held.is_floating_point():
                device = None if held.device.type == "meta" else held.device  # offloaded weights
                return forms.move(x, device, held.dtype if held.element_size() > 1 else None)
        return x


class Exported(TorchModule):
    """From `torch.export`. It takes each input by position or by name, just as in its export."""

    def run(self, x: Any) -> Any:
        args, kwargs = arguments(self.model, self._suited(forms.as_numbers(x)))
        spec, names = self.model._in_spec, signature_of(self.model).names
        by_position, _ = spec.unflatten([None] * spec.num_leaves)
        named = dict(zip(names, args, strict=False)) | kwargs
        return self.model(*[named.pop(name) for name in names[: len(by_position)]], **named)
