"""Compiled programs, reused within a process and between processes.

The cache may cost time, never correctness. A program is found in one of two ways:

- By what was traced (`drafts`). This holds for any code, but the tracing has to be done.
- By the source files (`keys`, `sources`), with no tracing, if all its code is installed.

Callers use `functions` for a function of pytrees, and `programs` for a program that they build.
"""
