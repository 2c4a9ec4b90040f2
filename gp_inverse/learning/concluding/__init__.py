"""After the rounds: the `Result`, in memory and in the run directory."""
