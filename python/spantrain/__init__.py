"""spantrain's kernels for Python. `spantrain.torch` has the functions; importing it needs PyTorch."""

from importlib.metadata import version

__version__ = version("spantrain")
