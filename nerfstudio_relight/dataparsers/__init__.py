"""One module for each layout of capture. Nothing here may import a datamanager, the trainer or a method."""
