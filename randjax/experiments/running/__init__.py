"""Running the grid: jobs, their compiled programs, and the scores of one run."""
