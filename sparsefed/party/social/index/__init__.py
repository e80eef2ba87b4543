"""The social party's index on disk: its members, their tags and their friends, for all shops.

Work that follows the platform's size is done once, by ``building``, and sessions only read.
``folder`` finds the newest generation, ``generation`` reads it, and ``layout`` describes its files.
The index is derived from the data files and the matching key, so it may be lost at any time.
"""
