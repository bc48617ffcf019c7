"""Times the same work through Larder, JuiceFS and rclone, over one S3 server with 20 ms of latency.

The table: the column "limit" is the local disk; in the cold rows it is a bare download (16 ranges at once;
4 files at once), kept nowhere. Cold rows and writes run once on an empty cache. Warm rows are medians of
three rounds, taken in turns. Each run has fresh mounts and empty caches.

The real work: programs run once on a fresh mount with an empty cache, and then again. Each result is compared
with the one on the disk. A pass that misses the deadline is ended, and shown as "over" it.

The peers get their caches switched on and sized to fit, and JuiceFS its kernel caches at 60 s.
"""
