"""A `vmap` that puts the seeds on the last axis, which is several times faster on a CPU."""
