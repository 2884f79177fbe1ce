"""The gain of the whole set-up against time: tracked within a run, and across a break in one."""
