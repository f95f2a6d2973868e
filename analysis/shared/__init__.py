"""What several analyses need."""
