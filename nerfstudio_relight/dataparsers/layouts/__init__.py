"""One module for each layout of capture folder. docs/data.md lists their files and fields.

Each has `matches`, which recognizes the layout; `read`, which gives its `Capture`; and `LOOKED_FOR`, which says in
words what `matches` looks for. In a list of frames, a `Path` stands for a frame whose image is missing.
"""
