"""Faults in a capture, found before training; and the repair of a run that has moved."""
