"""The relighting panels, shared by the methods."""
