"""What several methods share. Nothing here can be named as a method."""
