"""What serves only to open files of earlier formats."""

from .paths import register_old_paths

__all__ = ["register_old_paths"]
