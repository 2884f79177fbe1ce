"""The terminal interface. It holds no logic: it calls the jobs and shows their events.

`station` runs one job at a time off the screen's thread, `live` gathers what that job reports,
and each module of `panes` draws one screen.
"""
