"""The engine: it handles commands, runs workers, recovers and replays, through its ports."""
