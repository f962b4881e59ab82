"""What checkpoints, results folders and the cache share: safe writes, and fingerprints."""
