"""Between the user's variables and the flat vectors that methods work on."""
