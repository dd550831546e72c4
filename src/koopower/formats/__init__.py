"""From a file, an array or a frame to a table. ``readers.py`` lists the formats."""
