apiVersion: v2
name: larder
description: A bucket behind a PersistentVolumeClaim, as fast as the node's own SSD
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [csi, cache, s3, storage]
