"""What `nr.load` returns: parameters and `render`, free of the trainer; and their files."""
