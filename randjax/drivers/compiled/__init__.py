"""The driver for JAX objectives, and the batching of its loop over seeds."""
