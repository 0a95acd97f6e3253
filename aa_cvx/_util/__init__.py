"""What every layer needs: argument checks, errors, threads, processes and safe files."""
