"""The `randjax` command. It imports JAX, pandas and matplotlib only once there is work to do."""

from randjax.cli.commands import main

__all__ = ["main"]
