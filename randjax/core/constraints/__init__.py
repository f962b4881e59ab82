"""`constraints=`: each proposed point is moved into the feasible set before it is evaluated."""
