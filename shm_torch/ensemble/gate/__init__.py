"""The numbers that gate the head."""

from .plan import GatePlan as GatePlan  # pickles name these here
from .plan import Part as Part
