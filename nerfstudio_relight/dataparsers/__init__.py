"""Reading capture folders into one description. Nothing here may import a datamanager, the trainer or a method."""
