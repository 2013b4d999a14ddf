"""Population summaries: averaging, missing responses, the bootstrap, and their result."""
