"""Run folders: what training stores, and what can be done with it later."""
