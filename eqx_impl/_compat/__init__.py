"""Everything that exists only so that what an earlier release stored still opens."""
