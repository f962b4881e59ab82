"""The built-in methods, one to a file, and the wrappers that compose them."""
