"""Charts as plain records, and the three things done with them: drawing, making interactive, and storing."""
