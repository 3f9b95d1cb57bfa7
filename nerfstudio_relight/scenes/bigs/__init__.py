"""BiGS's shading: our model, and the paper's."""
