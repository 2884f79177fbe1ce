"""Passive networks between the channels and the elements, as (outputs, inputs) matrices."""
