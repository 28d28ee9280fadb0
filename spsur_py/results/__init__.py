"""Labels, summaries, tables and plots."""
