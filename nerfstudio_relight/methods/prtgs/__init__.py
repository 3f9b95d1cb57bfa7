"""`ns-train prtgs`."""
