"""The user's constraints as rows G x + offset in convex sets."""
