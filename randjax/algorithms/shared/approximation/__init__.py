"""What `spsa`, `kiefer_wolfowitz` and `kernel_sa` share."""
