"""The paths that released pickles name, where the code now lives elsewhere."""

import sys

from .. import ensemble, layer
from ..ensemble.module import _load_header
from ..layer import options, solution
from ..layer.module import _make_room


def register_old_paths() -> None:
    sys.modules["shm_torch.options"] = options
    sys.modules["shm_torch.solution"] = solution
    vars(layer)["_make_room"] = _make_room
    vars(ensemble)["_load_header"] = _load_header
