"""Results as Datasets and as files."""
