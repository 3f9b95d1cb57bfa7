"""What several test files share: scenes, captures, commands and assertions."""
