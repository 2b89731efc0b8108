"""From X as people have it to the dense, finite matrix that gates the head."""

from .encoder import InputEncoder
from .evidence import Evidence
from .report import GateReport

__all__ = ["Evidence", "GateReport", "InputEncoder"]
