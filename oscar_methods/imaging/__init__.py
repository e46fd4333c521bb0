"""An image, by one sequential test for each pixel."""
