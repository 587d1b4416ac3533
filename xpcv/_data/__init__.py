"""The data behind ``xpcv.datasets``."""
