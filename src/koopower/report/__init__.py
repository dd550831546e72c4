"""What the user sees: the terminal table, figures, TensorBoard, the HTML page and CSV files."""
