"""The installed version. Finding it takes a while, so ``h2flow`` loads this only when asked."""

from importlib.metadata import version

__version__ = version("h2flow")
