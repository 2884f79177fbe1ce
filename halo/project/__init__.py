"""Project files: TOML in, a checked model and goal out."""

from halo.project.project import Project, ProjectLike, load, parse_project

__all__ = ["Project", "ProjectLike", "load", "parse_project"]
