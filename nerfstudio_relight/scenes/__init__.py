"""What `nr.load` returns: trained scenes that render without the trainer, and their file formats."""
