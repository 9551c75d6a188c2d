"""The plain form of a name, for the command line."""

from fracjax._data.names import plain

__all__ = ["plain"]
