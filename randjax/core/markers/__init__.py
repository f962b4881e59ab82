"""Markers in `x0`: variables that a method sees as real coordinates, and the user as values."""

from randjax.core.markers.choice import Choice
from randjax.core.markers.integer import Integer
from randjax.core.markers.marker import Marker, is_marker
from randjax.core.markers.real import Real

__all__ = ["Choice", "Integer", "Marker", "Real", "is_marker"]
