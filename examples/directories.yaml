# Each claim of this class gets a directory of its own in the CacheMount from s3.yaml.
# Claims in other namespaces must be in that CacheMount's spec.allowedNamespaces.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: datasets}
provisioner: csi.larderfs.io
allowVolumeExpansion: true
parameters:
  mount: datasets
  mountNamespace: default
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: results}
spec:
  storageClassName: datasets
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}   # caps what is not in the bucket yet; raise it at any time
