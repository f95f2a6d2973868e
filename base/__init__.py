"""What every layer needs: errors, progress, array types, and compiling with its cache."""
