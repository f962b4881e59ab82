"""Reading the grid: from the arguments of `compare` to checked cells."""
