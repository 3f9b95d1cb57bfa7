"""One module for each family of image formats. Each opens a file as an `ImageFile`; `files.images` picks among them."""
