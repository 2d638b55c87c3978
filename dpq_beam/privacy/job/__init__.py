"""A whole job: its checked settings, its plan, and the five stages that every engine calls."""
