"""Running a job that is handed in as a callable: opening its backend, and recording it."""
