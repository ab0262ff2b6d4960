"""The versions of the stored format, which covers events, definitions, keys and exports.

A namespace stays in the lowest format that holds its data, so that the processes of an older
release can work beside newer ones. `docs/deploying.md` lists what needs format 2.
"""

FORMAT_1 = 1
FORMAT_2 = 2

LATEST_FORMAT = FORMAT_2
"""The highest format that this release reads and writes."""
