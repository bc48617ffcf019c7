"""Times the same work through Larder and its peers, over one S3 server with 20 ms of latency.

table: the column "limit" is the local disk; in the cold rows it is a bare download (16 ranges at once;
4 files at once), kept nowhere. Cold rows and writes run once on an empty cache. Warm rows are medians of
three rounds, taken in turns. Each run has fresh mounts and empty caches.

work: programs run once on a fresh mount with an empty cache, and then again. Each result is compared
with the one on the disk. A pass that misses the deadline is ended, and shown as "over" it.

scale: the server is behind a proxy (bench.pacer) that gives each request 100 ms to its first byte, and each
connection 3 MB/s either way. The limit is a bare transfer of one range or part on each of 64 connections, or
one flat listing. Each figure has a fresh mount, a write counts until it is in the bucket, and each result is
compared with the disk. A peer that misses the deadline counts as taking just that long. Where the limit
is well above 6 s a GiB, the machine's CPU has decided and not the model: the server needs much of it for writes.

bounds: what Larder uploads for an append, and its peak memory with many readers on the scale model.

Larder has its default settings. JuiceFS and rclone get their caches switched on and sized to fit, and their
kernel caches at 60 s. On the scale model each peer is set up for the limit's 64 connections:
  juicefs  --max-uploads 64 --buffer-size 1024 --max-readahead 256
  rclone   64 read streams of 4 MiB; 64 upload parts of 16 MiB, sent at once and with no MD5 of the whole file
  s5cmd    cp with 64 parts at once, each a 64th of the file, to or from the local disk; ls with a wildcard
  runai    Run:ai's model streamer with its defaults, which use more. It only reads, into memory
  s3torch  s3torchconnector's client with parts of 8 MiB and a target of 25.6 Gbit/s. It reads into memory
The last two run without PyTorch: they fetch a model's bytes, and make no tensors of them.
"""
