"""The search that serves classes and numbers: settings, their learners, and one blend of them."""
