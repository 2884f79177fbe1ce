"""What halo does with a backend. Each job is recorded, and can be resumed and replayed."""
