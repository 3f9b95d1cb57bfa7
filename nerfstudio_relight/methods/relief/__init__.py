"""How `ns-train bigs` fits a relief to a single view."""
