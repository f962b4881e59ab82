"""Compiled programs that outlive the process, so that a later one starts without compiling."""
