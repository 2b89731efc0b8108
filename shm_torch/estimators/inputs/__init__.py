"""From X as people have it to the dense, finite matrix that gates the head."""

from .encoder import InputEncoder
from .report import GateReport
from .supervision import EncoderSupervision

__all__ = ["EncoderSupervision", "GateReport", "InputEncoder"]
