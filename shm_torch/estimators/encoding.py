"""The path under which format 1 pickles look for their encoder. Today's is in `inputs`."""

from ..legacy.gate_encoder import GateEncoder

__all__ = ["GateEncoder"]
