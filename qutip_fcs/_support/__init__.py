"""What every layer uses: errors, memory, threads, progress and compilation."""
