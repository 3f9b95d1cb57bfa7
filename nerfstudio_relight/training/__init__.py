"""The parts of training that know no method by name."""
