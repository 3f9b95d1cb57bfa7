"""Reading and writing text and pictures, safely."""
