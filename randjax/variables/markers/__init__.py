"""Markers in `x0`: variables that a method sees as real coordinates, and the user as values."""

from randjax.variables.markers.choice import Choice
from randjax.variables.markers.integer import Integer
from randjax.variables.markers.marker import Marker, is_marker
from randjax.variables.markers.real import Real

__all__ = ["Choice", "Integer", "Marker", "Real", "is_marker"]
