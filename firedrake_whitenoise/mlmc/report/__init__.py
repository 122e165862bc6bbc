"""Results, tables, plots and progress."""
