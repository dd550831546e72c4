"""From a file, an array or a frame to a table. Each format is one module, and ``readers.py`` lists them."""
