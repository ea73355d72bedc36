"""Each setting, declared once, as are the formats' keys beside their readers.

Card keys, flags, checks and the saved record follow from that.

Importing this layer loads no numpy, so that ``--help`` is instant.
"""
