"""From photographs or a video to a capture with cameras: `ns-relight prepare`."""
