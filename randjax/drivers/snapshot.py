"""Another import path for `randjax.save_state` and `randjax.load_state`."""

from randjax.drivers.checkpoints.snapshot import load_state, save_state

__all__ = ["load_state", "save_state"]
