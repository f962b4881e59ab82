"""The traced loop: one program that holds the method and the objective."""
