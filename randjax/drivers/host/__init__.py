"""The driver for objectives that run as ordinary Python."""
