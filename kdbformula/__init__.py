"""Treatment effects by kernel-distance covariate balancing."""

__version__ = "0.1.0"
